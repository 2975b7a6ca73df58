"""A Gaussian kernel's features of a scalar, looked up in a table rather than computed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._compute import feature_loops
from nmhsic._compute.lanes import LANES

_STEP = 1 / 32
"""In bandwidths. Cubic interpolation then errs by about 1e-8."""
_LEAST_REACH, _MOST_REACH = 64.0, 1024.0
_ROWS_PER_NODE = 64


@dataclass(frozen=True)
class Tabulated:
    function: Callable[[HostArray], HostArray]
    """From points to values of shape (rank, rows). It serves the points outside the table."""
    start: float
    table: HostArray
    """With a row for each node, padded to whole lanes."""
    offset: HostArray
    """A column that has been taken off the function."""
    covers_all: bool

    @classmethod
    def of(
        cls, function: Callable[[HostArray], HostArray], low: float, high: float, n: int
    ) -> "Tabulated | None":
        """Tabulate for ``n`` points from ``low`` to ``high``, unless they are too few for it to
        pay.
        """
        reach = np.clip(n * _STEP / _ROWS_PER_NODE, _LEAST_REACH, _MOST_REACH)
        # The median, which many rows may share, is a node.
        first, last = math.floor(max(low, -reach) / _STEP), math.ceil(min(high, reach) / _STEP)
        nodes = _STEP * np.arange(first - 2, last + 4)
        if len(nodes) > n:
            return None
        values = function(nodes[:, None])
        table = np.zeros((len(nodes), -(-len(values) // LANES) * LANES))
        table[:, : len(values)] = values.T
        return cls(function, nodes[0], table, np.zeros((len(values), 1)), max(-low, high) <= reach)

    def __call__(self, points: Array) -> HostArray:
        points = to_host(points)
        values, column = np.empty((len(self.offset), len(points))), points.ravel()
        if feature_loops.interpolate(column, self.start, _STEP, self.table, values):
            outside = np.flatnonzero(self.misses(points))
            values[:, outside] = self.function(points[outside]) - self.offset
        return values

    def misses(self, points: HostArray) -> HostArray:
        end = self.start + (len(self.table) - 4) * _STEP
        return (points[:, 0] < self.start + 2 * _STEP) | (points[:, 0] > end)

    @property
    def at_nodes(self) -> HostArray:
        return self.table[:, : len(self.offset)].T

    def less(self, column: HostArray) -> "Tabulated":
        table = self.table.copy()
        table[:, : len(column)] -= column.T
        return replace(self, table=table, offset=self.offset + column)

    def weights(self, points: HostArray) -> HostArray:
        """Any smooth function's sum over points in the table is its weighted sum over the nodes."""
        weights = np.zeros(len(self.table))
        feature_loops.add_weights(points.ravel(), self.start, _STEP, weights)
        return weights
