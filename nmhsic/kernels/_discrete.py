"""The discrete kernel."""

from dataclasses import dataclass

from nmhsic._common.arrays import Array, namespace
from nmhsic._data.sample import Variable
from nmhsic.kernels._base import FittedKernel, Kernel


@dataclass(frozen=True)
class FittedDiscrete(FittedKernel):
    label = "discrete"

    def gram(self, left: Array, right: Array) -> Array:
        equal = left[:, :1] == right[:, :1].T
        for column in range(1, left.shape[1]):
            equal &= left[:, column, None] == right[:, column][None, :]
        return namespace(left).astype(equal, left.dtype)


@dataclass(frozen=True)
class FittedConstant(FittedKernel):
    """Stands in for any kernel on a constant variable, and leaves the product unchanged."""

    label = "constant"

    def gram(self, left: Array, right: Array) -> Array:
        xp = namespace(left)
        return xp.ones_like(left[:, :1]) * xp.ones_like(right[:, :1].T)


@dataclass(frozen=True)
class Discrete(Kernel):
    """1 where two rows are equal, otherwise 0. The default for text and categories."""

    _domain = "labels"

    def _fit(self, variable: Variable, rows: Array) -> FittedKernel:
        return FittedDiscrete()
