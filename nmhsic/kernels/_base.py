"""What a kernel is before and after it has seen its variable."""

from abc import ABC, abstractmethod
from typing import ClassVar

from nmhsic._common.arrays import Array, as_float64, namespace, spans
from nmhsic._data.columns import Domain
from nmhsic._data.sample import Variable


class FittedKernel(ABC):
    """A kernel with every parameter settled for one variable."""

    exceeds_its_diagonal = False
    """Such a kernel has no features, so landmarks cannot stand for it."""

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in a report."""

    @property
    def bandwidth(self) -> float | None:
        return None

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def is_thread_safe(self) -> bool:
        return True

    def encode(self, rows: Array) -> Array:
        """Turn rows into the float64 points, of the same shape, that ``gram`` takes."""
        return as_float64(rows)

    @abstractmethod
    def gram(self, left: Array, right: Array) -> Array:
        """Return the kernel between every left and every right point, as a new matrix."""

    def diagonal(self, points: Array) -> Array:
        """Return k(x, x) for every point."""
        xp = namespace(points)
        blocks = (points[rows, :] for rows in spans(points.shape[0], 32))
        return xp.concat([xp.linalg.diagonal(self.gram(block, block)) for block in blocks])

    def rescaled(self, factor: float) -> "FittedKernel":
        """Return the same kernel with its bandwidth, if it has one, multiplied by ``factor``."""
        return self


class Kernel(ABC):
    """The common type of the kernels in this module.

    For a kernel of your own, pass a function of two batches; do not subclass this.
    """

    _domain: ClassVar[Domain]

    @abstractmethod
    def _fit(self, variable: Variable, rows: Array) -> FittedKernel:
        """Settle the parameters, given a random sample of the variable's rows."""
