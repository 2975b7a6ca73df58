"""A kernel's features on a column's bins, and what an interval needs to know of their errors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray, spans, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._scores.scores.bins import Bins, ByColumn
from nmhsic._scores.scores.margins import reciprocal
from nmhsic.kernels._base import FittedKernel

_SHARE_OF_VARIANCE = 0.9995
"""The features that are dropped then hardly change a strength."""
_STEP = 0.1
"""This is the step in the log bandwidth, for derivatives by differences."""
_COLUMNS_AT_ONCE = 32
"""The Gram matrices of so many columns' bins take 1 MB."""


@dataclass(frozen=True)
class BinFeatures:
    """One column's kernel features f, with a value for each of its bins."""

    values: HostArray
    """The features at the bins' means, the leading one first, of shape (features, width)."""
    share_between: float
    """The share of their variance that lies between the bins, and not within them."""
    derivative: HostArray
    """With this matrix W, the kernel's derivative by the log bandwidth is fᵀWf′.

    It is square, but padded with zeros to the shape (features, width).
    """
    bandwidth_influence: HostArray
    """The influence of a row in each bin on the log bandwidth, of shape (width,)."""


def fit_bin_features(
    bins: Mapping[int, Bins], kernels: Mapping[int, FittedKernel | None], backend: ArrayBackend
) -> dict[int, BinFeatures]:
    """Return the features of some columns' kernels. Without one they are the bins' indicators."""
    found, alike = {}, dict[tuple[int, bool], list[int]]()
    for m, column in bins.items():
        if kernels[m] is None:
            values, zeros = np.eye(column.count, column.width), np.zeros(column.width)
            found[m] = BinFeatures(values, 1.0, 0 * values, zeros)
        else:
            alike.setdefault((column.width, kernels[m] is column.kernel), []).append(m)
    runs = [some[run] for some in alike.values() for run in spans(len(some), _COLUMNS_AT_ONCE)]

    def fit(run: list[int]) -> Iterator[tuple[int, BinFeatures]]:
        return zip(
            run, _fit([bins[m] for m in run], [kernels[m] for m in run], backend), strict=True
        )

    for fitted in backend.runner.map(fit, runs, len(runs), "columns"):
        found.update(fitted)
    return found


def _fit(columns: list[Bins], kernels: list[Any], backend: ArrayBackend) -> list[BinFeatures]:
    """Fit columns of one width, whose kernels are all the default or all named.

    The arrays here start with the axes (columns, bins). An unused bin has no share of the rows.
    """
    means, shares, ranges = (
        np.array([getattr(c, name) for c in columns]) for name in ("means", "shares", "ranges")
    )
    counts, is_default = np.array([c.count for c in columns]), kernels[0] is columns[0].kernel
    means = np.where(shares > 0, means, means[:, :1])
    points = [kernel.encode(some[:, None]) for kernel, some in zip(kernels, means, strict=True)]
    if is_default:
        squared = (np.array(points) - np.array(points).mT) ** 2
        grams = np.exp(-0.5 * squared)
    else:
        grams = np.array(
            [to_host(k.gram(some, some)) for k, some in zip(kernels, points, strict=True)]
        )
    roots, centred = np.sqrt(shares), grams - grams @ shares[:, :, None]
    centred -= shares[:, None, :] @ centred
    variances, vectors = backend.principal_axes(centred * roots[:, :, None] * roots[:, None, :])
    left_over = np.cumsum(variances[:, ::-1], axis=1)[:, ::-1]
    ranks = np.count_nonzero(left_over >= (1 - _SHARE_OF_VARIANCE) * left_over[:, :1], axis=1).clip(
        1, counts
    )
    variances, vectors = variances[:, : ranks.max()].clip(1e-300), vectors[:, : ranks.max()]
    is_kept, deviations = np.arange(ranks.max()) < ranks[:, None], np.sqrt(variances)[:, :, None]
    variances, vectors = variances * is_kept, vectors * is_kept[:, :, None]
    leading = vectors * deviations * reciprocal(roots)[:, None, :]

    # Sheppard's correction: a feature that changes by d across a bin varies by d²/12 within it.
    filled = np.minimum(ranges / _slopes(means[:, None], counts)[:, 0].clip(1e-300), 1)
    within = np.vecdot(
        variances, np.vecdot(_slopes(leading, counts) ** 2, (filled**2 * shares)[:, None])
    )
    shares_between = 1 / (1 + within / 12 / np.vecdot(variances, variances).clip(1e-300))

    derivatives, influences = np.zeros(leading.shape), np.zeros(shares.shape)
    if is_default:  # its bandwidth was estimated
        duals = vectors * roots[:, None, :] / deviations
        duals -= duals.sum(axis=2, keepdims=True) * shares[:, None, :]
        derivatives[:, :, : ranks.max()] = duals @ (grams * squared) @ duals.mT
        quantiles = [k.encode(c.quantiles)[:, 0] for k, c in zip(kernels, columns, strict=True)]
        influences = _influences_on_bandwidths(np.array(points)[:, :, 0], quantiles, shares)
    return [
        BinFeatures(leading[i, :rank], shares_between[i], derivatives[i, :rank], influences[i])
        for i, rank in enumerate(ranks.tolist())
    ]


def _slopes(values: HostArray, counts: HostArray) -> HostArray:
    """Return `numpy.gradient` of values (columns, functions, bins), over each column's own bins."""
    last, bins = counts[:, None, None] - 1, np.arange(values.shape[2])
    before, after = np.minimum((bins - 1).clip(0), last), np.minimum(bins + 1, last)
    changes = np.take_along_axis(values, after, 2) - np.take_along_axis(values, before, 2)
    return changes / (after - before).clip(1)


@dataclass(frozen=True)
class FeatureStacks:
    """The fields of all columns' `BinFeatures`, ready to be picked for a side of a batch."""

    values: ByColumn
    share_between: ByColumn
    derivative: ByColumn
    bandwidth_influence: ByColumn

    @classmethod
    def of(cls, features: Mapping[int, BinFeatures]) -> "FeatureStacks":
        """Stack the features of some columns, whose positions are the keys."""
        widths = {m: len(column.bandwidth_influence) for m, column in features.items()}
        arrays = (
            {m: np.atleast_1d(getattr(column, field.name)) for m, column in features.items()}
            for field in fields(cls)
        )
        return cls(*(ByColumn(by_column, widths) for by_column in arrays))


def _influences_on_bandwidths(
    points: HostArray, quantiles: list[HostArray], shares: HostArray
) -> HostArray:
    """Return the influence functions of the log median gap between rows, as (columns, bins).

    The bins' means and each column's quantiles are in bandwidths, so the median gap is √2. A row
    raises it if few others lie that near.
    """
    radii = np.array([0, *(2**0.5 * np.exp([-_STEP, 0, _STEP]))])[:, None]
    near = [
        (some.searchsorted(means + radii, "right") - some.searchsorted(means - radii)) / len(some)
        for means, some in zip(points, quantiles, strict=True)
    ]
    tied, narrower, within, wider = np.moveaxis(np.array(near), 1, 0)
    # Where most gaps are zero, the median is that of the others.
    within = within - tied / 2 * np.c_[np.vecdot(tied, shares) > 0.5]
    densities = np.vecdot(wider - narrower, shares) / (2 * _STEP)
    centred = (within - np.c_[np.vecdot(within, shares)]) * (shares > 0)
    return -2 * centred / np.c_[densities.clip(0.05)]
