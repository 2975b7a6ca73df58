"""Linear splines of one column, with nodes that follow its distribution."""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nmhsic._common.arrays import Array, HostArray
from nmhsic._compute.array import ArrayBackend

SMALLEST_SPAN = 1e-290
"""Over a smaller range than this, the slope of a spline could overflow."""
_SHARE_OF_AN_ATOM = 0.05
"""The commonest value gets an indicator of its own if it holds more than this share of the rows."""
_NODES_FOR_SCORES = 17
"""So few nodes keep the transformation to normal scores smooth."""
_MOST_SKEW, _MOST_KURTOSIS = 1.0, 5.0
"""Within these standardised third and fourth moments, a column needs no transformation."""


@dataclass(frozen=True)
class LinearSplines:
    """These functions are straight between their common nodes, and constant beyond the ends."""

    backend: ArrayBackend
    nodes: Array
    table: Array
    """This holds each spline's values at the nodes, in the shape (functions, nodes)."""
    slopes: Array
    """This holds the slopes to the right of the nodes, in the same shape."""

    @classmethod
    def through(cls, backend: ArrayBackend, nodes: HostArray, table: HostArray) -> "LinearSplines":
        """Join the values in ``table``, of shape (functions, nodes), at the ascending nodes."""
        slopes = np.zeros(table.shape)
        slopes[:, :-1] = np.diff(table) / np.diff(nodes)
        arrays = (backend.upload(np.ascontiguousarray(array)) for array in (nodes, table, slopes))
        return cls(backend, *arrays)

    def __len__(self) -> int:
        return self.table.shape[0]

    def __call__(self, values: Array) -> Array:
        """Evaluate the splines at a vector of values, into the shape (functions, rows)."""
        return self.backend.piecewise_linear(self.nodes, self.table, self.slopes, values)


class Distribution:
    """This is the winsorised empirical distribution of one column.

    ``values`` is a vector of random rows out of the column's ``n``, and ``low`` and ``high`` are
    the extremes of all of them. The methods return nodes, and the values of functions at those
    nodes, for `LinearSplines.through`.
    """

    def __init__(
        self, values: HostArray, n: int, low: float = -np.inf, high: float = np.inf
    ) -> None:
        self.n, self.tail = n, min(0.15 / math.sqrt(n), 0.01)
        ordered = np.sort(values)
        first, middle, last = _quantiles(ordered, np.array([self.tail, 0.5, 1 - self.tail]))
        if last - first > SMALLEST_SPAN:  # so that a few outliers cannot steer a fit
            low, high = max(low, 2 * first - middle), min(high, 2 * last - middle)
        elif math.isinf(low):
            low, high = ordered[0], ordered[-1] + (ordered[0] == ordered[-1])
        self.ends = np.array([low, high])
        self.ordered = ordered.clip(low, high)
        self.distinct, self.counts = np.unique(self.ordered, return_counts=True)
        unit = (self.ordered - low) / (high - low)  # first, so that no square overflows
        self.mean = low + (high - low) * unit.mean()
        self.deviation = (high - low) * (unit.std() or 1)

    @functools.cached_property
    def is_near_normal(self) -> bool:
        """Say whether the column is neither very skewed nor heavy-tailed."""
        z = self._standardised(self.ordered)
        return bool(abs(np.mean(z * z * z)) < _MOST_SKEW and np.mean((z * z) ** 2) < _MOST_KURTOSIS)

    def line(self) -> tuple[HostArray, HostArray]:
        """Return two nodes, and the standardised column at them."""
        return self.ends, self._standardised(self.ends)

    def normal_scores(self) -> tuple[HostArray, HostArray]:
        """Return nodes, and at them the rising function that makes the column about normal."""
        from scipy.special import ndtri

        nodes, shares = self.mid_ranks()
        return nodes, ndtri(shares)

    def mid_ranks(self) -> tuple[HostArray, HostArray]:
        """Return nodes, and their mid-ranks on a scale from 0 to 1."""
        nodes = self._nodes(_NODES_FOR_SCORES)
        ranks = sum(np.searchsorted(self.ordered, nodes, side) for side in ("left", "right")) / 2
        return nodes, np.add(ranks, 0.5) / (len(self.ordered) + 1)

    def basis(self, count: int) -> tuple[HostArray, HostArray]:
        """Return nodes, and up to ``count`` functions at them, of shape (functions, nodes).

        The line comes first. Then may come a parabola, and the indicator of an atom. The rest are
        the eigenvectors of a penalty on second differences, which resemble ever faster cosines.
        """
        nodes = self._nodes(int(np.clip(max(1.3 * self.n**0.5, min(count, self.n / 10)), 25, 161)))
        atoms = np.empty(0)
        commonest = int(self.counts.argmax())
        if self.counts[commonest] > _SHARE_OF_AN_ATOM * len(self.ordered) and count < len(nodes):
            # Rows at a common value, such as 0, may be unlike those beside it.
            atoms = self.distinct[commonest, None]
            nodes = np.union1d(nodes, self.distinct[max(commonest - 1, 0) : commonest + 2])
        gaps = np.diff(nodes)
        second_differences = np.diff(np.diff(np.eye(len(nodes)), axis=0) / gaps[:, None], axis=0)
        second_differences /= (1 / gaps[1:] + 1 / gaps[:-1])[:, None]
        penalty = second_differences.T @ second_differences
        cosines = np.linalg.eigh(penalty)[1].T[2:] * math.sqrt(len(nodes))
        line = self._standardised(nodes)
        # The cosines are straight at both ends, and so slow to follow a parabola.
        square = [line**2] if len(self.distinct) > count and self.is_near_normal else []
        return nodes, np.vstack([line, *square, nodes == atoms[:, None], cosines])[:count]

    def _nodes(self, count: int) -> HostArray:
        """Return about ``count`` ascending nodes: quantiles or distinct values, and both ends."""
        inner = self.distinct
        if len(inner) > count:
            inner = _quantiles(self.ordered, _probabilities(count, self.tail))
        nodes = np.union1d(inner, self.ends)
        # Nodes that differ by rounding only, or underflow, would make steep pieces.
        floor = max(1e-200 * (nodes[-1] - nodes[0]), 1e-10 * SMALLEST_SPAN)
        least = np.maximum(1e-13 * np.abs(nodes[1:]), floor)
        inner = nodes[1:-1]
        is_apart = (nodes[2:] - inner > least[1:]) & (inner - nodes[0] > least[:-1])
        return np.union1d(inner[is_apart], self.ends)

    def _standardised(self, values: HostArray) -> HostArray:
        return (values - self.mean) / self.deviation


def _quantiles(ordered: HostArray, probabilities: HostArray) -> HostArray:
    """Return the order statistics of a sorted vector at these probabilities."""
    return ordered[(probabilities * len(ordered)).astype(int)]


@functools.lru_cache(maxsize=16)
def _probabilities(count: int, tail: float) -> HostArray:
    """Return ``count`` probabilities from ``tail`` to 1 − ``tail``, at which to put nodes.

    They are a compromise between even steps of probability and even steps of a normal variable, so
    that the tails get more nodes than their share of the rows.
    """
    reach = -NormalDist().inv_cdf(tail)
    scores = np.linspace(-reach, reach, 201)
    shares = np.array([NormalDist().cdf(score) for score in scores])
    steps = shares + scores / (2 * reach)
    return np.interp(np.linspace(steps[0], steps[-1], count), steps, shares)
