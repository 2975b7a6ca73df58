"""The one form in which every test gets at a variable's features."""

from collections.abc import Callable
from dataclasses import dataclass

from nmhsic._common.arrays import Array


@dataclass(frozen=True)
class FeatureMap:
    """A function from a block of rows to their features. It holds no rows itself."""

    evaluate: Callable[[Array], Array]
    """From points of shape (rows, columns) to features of shape (rank, rows)."""
    rank: int
