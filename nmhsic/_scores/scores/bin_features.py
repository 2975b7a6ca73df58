"""A kernel's features on a column's bins, and what an interval needs to know of their errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from nmhsic._common.arrays import HostArray, spans, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._scores.scores.bins import Bins, ByColumn
from nmhsic._scores.scores.margins import reciprocal
from nmhsic.kernels._base import FittedKernel

Outcome = TypeVar("Outcome")

_SHARE_OF_VARIANCE = 0.9995
"""The features that are dropped then hardly change a strength."""
_STEP = 0.1
"""This is the step in the log bandwidth, for derivatives by differences."""
_CELLS_AT_ONCE = 2**17
"""The Gram matrices of the columns that are fitted together take 1 MB."""


def fit_bin_features(
    bins: Mapping[int, Bins], kernels: Mapping[int, FittedKernel | None], backend: ArrayBackend
) -> dict[int, HostArray]:
    """Return each column's features, of shape (features, width), with the leading one first.

    Without a kernel they are the bins' indicators.
    """
    found = _for_each(bins, kernels, backend, lambda block: block.each(block.features))
    return {m: found[m] if m in found else np.eye(c.count, c.width) for m, c in bins.items()}


@dataclass(frozen=True)
class FeatureStacks:
    """The features f of all columns, for their strengths and the intervals of those."""

    values: ByColumn
    """Each column's have the shape (features, width)."""
    slopes: ByColumn
    """With these numbers w, the kernel's derivative by the log bandwidth is Σ w·f·f′."""
    share_between: ByColumn
    """The share of their variance that lies between the bins, and not within them."""
    bandwidth_influence: ByColumn
    """The influence of a row in each bin on the log bandwidth, of shape (width,)."""

    @classmethod
    def of(
        cls,
        bins: Mapping[int, Bins],
        kernels: Mapping[int, FittedKernel | None],
        backend: ArrayBackend,
    ) -> "FeatureStacks":
        found = _for_each(bins, kernels, backend, _Block.for_intervals)
        for m in bins.keys() - found.keys():
            count, width = bins[m].count, bins[m].width
            found[m] = np.eye(count, width), np.zeros(count), np.ones(1), np.zeros(width)
        widths = {m: column.width for m, column in bins.items()}
        return cls(*(ByColumn({m: found[m][i] for m in bins}, widths) for i in range(4)))


def _for_each(
    bins: Mapping[int, Bins],
    kernels: Mapping[int, FittedKernel | None],
    backend: ArrayBackend,
    finish: Callable[["_Block"], Sequence[Outcome]],
) -> dict[int, Outcome]:
    """Fit the columns that have a kernel, in blocks, and return what ``finish`` makes of each."""
    alike: dict[tuple[int, bool], list[int]] = {}
    for m, column in bins.items():
        if kernels[m] is not None:
            alike.setdefault((column.width, kernels[m] is column.kernel), []).append(m)
    runs = [
        some[run]
        for (width, _), some in alike.items()
        for run in spans(len(some), _CELLS_AT_ONCE // width**2)
    ]

    def fit(run: list[int]) -> Sequence[Outcome]:
        return finish(_Block([bins[m] for m in run], [kernels[m] for m in run], backend.on_host))

    fitted = zip(runs, backend.runner.map(fit, runs, len(runs), "columns"), strict=True)
    return {m: one for run, outcomes in fitted for m, one in zip(run, outcomes, strict=True)}


class _Block:
    """The principal axes of columns of one width, whose kernels are all the default or all named.

    The arrays start with the axis of the columns. An unused bin has no share of the rows.
    """

    def __init__(self, columns: list[Bins], kernels: list[Any], backend: ArrayBackend) -> None:
        self._columns, self._kernels = columns, kernels
        self._is_default = kernels[0] is columns[0].kernel
        self._counts = np.array([column.count for column in columns])
        self._shares = shares = np.array([column.shares for column in columns])
        means = np.array([column.means for column in columns])
        self._means = means = np.where(shares > 0, means, means[:, :1])
        if self._is_default:
            centres, scales = np.array([(k.centre[0], k.scale) for k in kernels]).T[:, :, None]
            self._points = (means - centres) / scales
            self._squared = (self._points[:, :, None] - self._points[:, None, :]) ** 2
            self._grams = np.exp(-0.5 * self._squared)
        else:
            points = (k.encode(some[:, None]) for k, some in zip(kernels, means, strict=True))
            grams = (k.gram(some, some) for k, some in zip(kernels, points, strict=True))
            self._grams = np.array([to_host(gram) for gram in grams])
        roots, centred = np.sqrt(shares), self._grams - self._grams @ shares[:, :, None]
        centred -= shares[:, None, :] @ centred
        centred *= roots[:, :, None] * roots[:, None, :]
        variances, vectors = backend.principal_axes(centred)
        left_over = np.cumsum(variances[:, ::-1], axis=1)[:, ::-1]
        is_needed = left_over >= (1 - _SHARE_OF_VARIANCE) * left_over[:, :1]
        self._ranks = np.count_nonzero(is_needed, axis=1).clip(1, self._counts)
        most = self._ranks.max()
        is_kept = np.arange(most) < self._ranks[:, None]
        self._variances = variances[:, :most].clip(0) * is_kept
        self._vectors = vectors[:, :most] * is_kept[:, :, None]
        deviations = np.sqrt(self._variances)[:, :, None]
        self.features = self._vectors * deviations * reciprocal(roots)[:, None, :]
        """They have the shape (columns, features, bins), and are 0 beyond a column's rank."""

    def each(self, by_feature: HostArray) -> list[HostArray]:
        """Split an array of shape (columns, features, …), and keep each column's own features."""
        return [by_feature[i, :rank] for i, rank in enumerate(self._ranks.tolist())]

    def for_intervals(self) -> list[tuple[HostArray, HostArray, HostArray, HostArray]]:
        """Return each column's entries in the `FeatureStacks`."""
        features, slopes = self.features.copy(), np.zeros(self._variances.shape)
        influences = np.zeros(self._shares.shape)
        if self._is_default:  # its bandwidth was estimated
            derivatives, influences = self._derivatives(), self._influences_on_bandwidths()
            # A rotation of the features keeps the kernel, and can make its derivative diagonal.
            for rank in set(self._ranks.tolist()):
                own = self._ranks == rank, slice(rank)
                slopes[own], rotations = np.linalg.eigh(derivatives[own][:, :, :rank])
                features[own] = rotations.mT @ features[own]
        between = self._shares_between()[:, None]
        return list(zip(self.each(features), self.each(slopes), between, influences, strict=True))

    def _shares_between(self) -> HostArray:
        """Apply Sheppard's correction: a change of d across a bin is a variance of d²/12 in it."""
        ranges, variances = np.array([column.ranges for column in self._columns]), self._variances
        steps = _gradients(self._means[:, None], self._counts)[:, 0]
        weights = np.minimum(ranges / steps.clip(1e-300), 1) ** 2 * self._shares
        within = np.vecdot(_gradients(self.features, self._counts) ** 2, weights[:, None]) / 12
        return 1 / (1 + np.vecdot(variances, within) / np.vecdot(variances, variances).clip(1e-300))

    def _derivatives(self) -> HostArray:
        """Return the matrices W for which the kernels' derivatives are fᵀWf′."""
        duals = self._vectors * np.sqrt(self._shares)[:, None, :]
        duals /= np.sqrt(self._variances.clip(1e-300))[:, :, None]
        duals -= duals.sum(axis=2, keepdims=True) * self._shares[:, None, :]
        return duals @ (self._grams * self._squared) @ duals.mT

    def _influences_on_bandwidths(self) -> HostArray:
        """Return the influence functions of the log median gap between rows, as (columns, bins).

        In bandwidths, the median gap is √2. A row raises it if few others lie that near.
        """
        radii, shares = np.array([0, *(2**0.5 * np.exp([-_STEP, 0, _STEP]))])[:, None], self._shares
        lows, highs, near = self._points[:, None] - radii, self._points[:, None] + radii, []
        for kernel, column, low, high in zip(
            self._kernels, self._columns, lows, highs, strict=True
        ):
            rows = (column.quantiles - kernel.centre) / kernel.scale
            near.append((rows.searchsorted(high, "right") - rows.searchsorted(low)) / len(rows))
        tied, narrower, within, wider = np.moveaxis(np.array(near), 1, 0)
        # Where most gaps are zero, the median is that of the others.
        within = within - tied / 2 * (np.vecdot(tied, shares) > 0.5)[:, None]
        densities = np.vecdot(wider - narrower, shares) / (2 * _STEP)
        centred = (within - np.vecdot(within, shares)[:, None]) * (shares > 0)
        # A quantile's influence is −(indicator − ½)/density, and a row is in its gaps twice.
        # The floor keeps a median that lies between clumps from having a vast one.
        return -2 * centred / densities.clip(0.05)[:, None]


def _gradients(values: HostArray, counts: HostArray) -> HostArray:
    """Return `numpy.gradient` of values (columns, functions, bins), over each column's own bins."""
    is_inside = np.arange(1, values.shape[2]) < counts[:, None, None]
    changes, sides = np.zeros(values.shape), np.zeros((len(values), 1, values.shape[2]))
    steps = np.diff(values) * is_inside
    for ends in (slice(1, None), slice(-1)):  # each step counts for the bins at both its ends
        changes[..., ends] += steps
        sides[..., ends] += is_inside
    return changes / sides.clip(1)
