"""Gram matrices that the user has computed."""

from dataclasses import dataclass

from nmhsic._common.arrays import Array, namespace
from nmhsic._data.gram import exceeds_diagonal
from nmhsic._data.sample import Variable
from nmhsic.kernels._base import FittedKernel, Kernel


@dataclass(frozen=True)
class FittedPrecomputed(FittedKernel):
    """Points are row numbers."""

    entries: Array
    """The matrix, flattened."""
    size: int
    exceeds_its_diagonal: bool = False
    label = "precomputed"

    def gram(self, left: Array, right: Array) -> Array:
        xp = namespace(left)
        positions = xp.astype(left, xp.int64) * self.size + xp.astype(right, xp.int64).T
        return xp.reshape(xp.take(self.entries, xp.reshape(positions, (-1,))), positions.shape)


@dataclass(frozen=True)
class Precomputed(Kernel):
    """The variable is passed as its own n × n Gram matrix."""

    _domain = "gram"

    def _fit(self, variable: Variable, rows: Array) -> FittedKernel:
        matrix = variable.gram
        assert matrix is not None  # the domain "gram" was read
        entries = namespace(matrix).reshape(matrix, (-1,))
        return FittedPrecomputed(entries, matrix.shape[0], exceeds_diagonal(matrix))
