"""Rank millions of pairs by a quick estimate of their strength, so that only the best are tested.

With a kernel's features f and g, HSIC² is ‖mean f·gᵀ‖². A few leading features hold nearly all of
it, so one matrix product in single precision gives it for every pair of two sets of columns.
Passing over a pair can only lose a finding, so no error rate depends on this step.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, to_host
from nmhsic._compute import for_work
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample
from nmhsic._scores.adjust.series import delayed
from nmhsic._scores.engine import Engine
from nmhsic._scores.scores.bin_features import fit_bin_features
from nmhsic._scores.scores.bins import can_be_binned, fit_bins
from nmhsic._scores.scores.coded import stacked_rank
from nmhsic._scores.scores.fit import Block, fit_scores
from nmhsic._scores.survey import weights_in

_SHARE_KEPT = 0.97
"""The leading features hold this share of a column's HSIC with itself. A normal one needs three."""


@dataclass(frozen=True)
class Sketch:
    """The leading features of some columns, scaled so that a column's strength with itself is 1."""

    columns: HostArray
    """These are their numbers in the whole table, of shape (columns,)."""
    features: Array
    """They have the shape (rank, columns, rows), and are 0 in a missing row.

    They and the presence are multiplied by the roots of any weights, whose mean is 1.
    """
    presence: Array | None
    """It has the shape (columns, rows), and is None if the columns have no gaps."""
    traces: Array
    """The product of two of these, of shape (columns,), is what chance adds to n·strength²."""

    @classmethod
    def of(
        cls,
        columns: Sequence[int],
        values: Array,
        groups: Array | None,
        weights: Array,
        worth: float,
        backend: ArrayBackend,
    ) -> "Sketch":
        """Centre and scale ``values`` of shape (1 + rank, columns, rows), the constant first.

        Each stored row is ``worth`` so many independent ones, on average.
        """
        xp, features, weighted = backend.xp, values[1:, :, :], values * weights
        n = xp.sum(weighted[0, :, :], axis=1)
        if groups is None:
            means = (xp.sum(weighted[1:, :, :], axis=2) / n)[:, :, None]
        else:
            flat = xp.reshape(xp.astype(weighted, xp.float64), (-1, values.shape[2]))
            sums = backend.sums_by_code(groups, int(xp.max(groups)) + 1, flat).T
            sums = xp.reshape(backend.gather_columns(sums, groups), values.shape)
            means = xp.astype(sums[1:, :, :] / xp.clip(sums[0, :, :], min=1e-12), xp.float32)
        presence = values[0, :, :] * xp.sqrt(weights)
        features = (features - means) * presence
        by_column = xp.permute_dims(features, (1, 0, 2))
        covariances = by_column @ by_column.mT / n[:, None, None]
        norms = xp.sqrt(xp.sum(covariances**2, axis=(1, 2))) + 1e-12
        traces = xp.sum(xp.vecdot(features, features), axis=0) / (n * norms * worth**0.5)
        has_gaps = float(xp.min(values[0, :, :])) < 1
        scaled = features / xp.sqrt(norms)[:, None]
        return cls(np.array(columns), scaled, presence if has_gaps else None, traces)

    @property
    def n_bytes(self) -> int:
        rank, count, n = self.features.shape
        return 4 * (rank + (self.presence is not None)) * count * n


def sketch(engine: Engine, places: Mapping[int, int]) -> list[Sketch]:
    """Sketch some columns. ``places`` gives each one's position in the design, by its number."""
    design = engine.design
    backend = for_work(design.backend, float("inf"))
    xp, alike = backend.xp, dict[int, dict[int, Array]]()
    stored, counts = design.sample.distinct()
    groups = stored.arrays[-1][:, 0] if stored.is_grouped else None
    weights = np.ones(stored.n) if counts is None else counts
    if design.is_survey:
        weights = weights * to_host(weights_in(stored.arrays))
    on_device = backend.upload((weights / weights.mean()).astype(np.float32))
    worth = (design.n_effective or design.sample.n) / stored.n
    numbers = {m: number for number, m in places.items()}
    for m, values in _leading_features(engine, stored, list(numbers), backend):
        alike.setdefault(values.shape[0], {})[numbers[m]] = xp.astype(
            values, xp.float32, copy=False
        )
    return [
        Sketch.of(
            list(some), xp.stack(list(some.values()), axis=1), groups, on_device, worth, backend
        )
        for some in alike.values()
    ]


def _leading_features(
    engine: Engine, stored: MemorySample, variables: list[int], backend: ArrayBackend
) -> Iterator[tuple[int, Array]]:
    """Yield each variable's features, of shape (1 + rank, rows), which are 0 in a missing row."""
    if (adjusted := engine.adjusted) is not None:
        series = {m: found.values for m, found in adjusted.series.items()}
        values = series or replace(adjusted.table, sample=stored).values(variables)[0]
        for m in variables:
            yield m, backend.upload(_principal(adjusted.table.scores[m].metric)) @ values[m]
        return
    # Such pairs are measured by their tables of bins, which see detail that a few scores miss.
    design, xp = engine.design, backend.xp
    sample, kernels = design.sample, design.kernels
    binned = [
        m
        for m in variables
        if can_be_binned(sample.variables[m]) and kernels[m]._domain in ("auto", "numbers")
    ]
    bins = fit_bins(sample, binned, design.seed, backend)
    fitted = {m: column.fitted(sample.variables[m], kernels[m]) for m, column in bins.items()}
    for m, table in fit_bin_features(bins, fitted, backend).items():
        shares = bins[m].shares
        if fitted[m] is None:  # the indicators are not yet on their principal axes
            variances, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
            table, variances = vectors.T[::-1] * (shares > 0), variances[::-1]
        else:
            variances = table**2 @ shares
        table = np.vstack([shares > 0, _leading(table, variances)]).astype(np.float32)
        codes = backend.assign_bins(stored.arrays[m][:, 0], backend.upload(bins[m].cuts))
        yield m, backend.gather_columns(backend.upload(table), xp.astype(codes, xp.int64))
    others = {m: kernels[m] for m in set(variables) - set(binned)}
    for m, scores in fit_scores(sample, others, design.seed, backend).items():
        yield m, backend.upload(_principal(scores.metric)) @ scores.evaluate(Block(stored.arrays))


def _principal(metric: HostArray) -> HostArray:
    """Return the map from the constant and scores with this metric to it and leading features."""
    variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(metric))
    leading = _leading((vectors * np.sqrt(variances.clip(0))).T, variances)
    return np.vstack([np.eye(1, 1 + len(metric)), np.pad(leading, [(0, 0), (1, 0)])])


def _leading(features: HostArray, variances: HostArray) -> HostArray:
    """Keep enough of some features, whose variances fall, and pad them for stacking."""
    squares = np.cumsum(variances**2)
    needed = 1 + squares.searchsorted(_SHARE_KEPT * squares[-1])
    return np.eye(stacked_rank(needed), len(features)) @ features


def squared_strengths(first: Sketch, second: Sketch, lags: int) -> Array:
    """Estimate the pairs' squared strengths at their best lags, as (first's, second's columns)."""
    xp = namespace(first.features)

    def at(lag: int) -> Array:
        (f, p), (g, q) = _earlier(first, max(lag, 0)), _earlier(second, max(-lag, 0))
        sums = xp.reshape(f @ g.T, (*first.features.shape[:2], *second.features.shape[:2]))
        sums *= sums
        n = _count_rows(p, q, f.shape[1])
        # Under independence, the sum of squares has the mean n times the product of the traces.
        return (xp.sum(sums, axis=(0, 2)) / n - first.traces[:, None] * second.traces) / n

    return functools.reduce(xp.maximum, map(at, range(-lags, lags + 1)))


def _earlier(sketch: Sketch, delay: int) -> tuple[Array, Array | None]:
    """Return all the features in one matrix, and any presence, as they were so many steps ago."""
    flat = namespace(sketch.features).reshape(sketch.features, (-1, sketch.features.shape[2]))
    return delayed(flat, delay), None if sketch.presence is None else delayed(
        sketch.presence, delay
    )


def _count_rows(first: Array | None, second: Array | None, n: int) -> Array | float:
    """Count each pair's complete rows, but at least 1, from the two sides' presence."""
    if first is None:
        return float(n) if second is None else namespace(second).vecdot(second, second)
    xp = namespace(first)
    return (
        xp.vecdot(first, first)[:, None] if second is None else xp.clip(first @ second.T, min=1.0)
    )


class Candidates:
    """The pairs with the greatest estimates so far."""

    def __init__(self, count: int, lags: int, backend: ArrayBackend) -> None:
        self._count, self._lags, self._runner = count, lags, backend.runner
        self.pairs, self._estimates = np.empty((0, 2), np.int64), np.empty(0)

    def compare(
        self, sketches: Sequence[Sketch], others: Sequence[Sketch], is_within: bool
    ) -> None:
        """Offer the pairs between two lists of sketches, and perhaps those within the first."""
        tiles = list(itertools.product(others, sketches))
        tiles += itertools.combinations_with_replacement(sketches, 2) if is_within else []
        for pairs, estimates in self._runner.map(self._best_of, tiles, len(tiles), "pairs"):
            pairs, estimates = np.vstack([self.pairs, pairs]), np.append(self._estimates, estimates)
            # Ties go to the earlier columns, whatever the order of the tiles.
            best = np.lexsort((*pairs.T[::-1], -estimates))[: self._count]
            self.pairs, self._estimates = pairs[best], estimates[best]

    def _best_of(self, tile: tuple[Sketch, Sketch]) -> tuple[HostArray, HostArray]:
        """Return the pairs of a tile that could still be among the best, and their estimates."""
        (first, second), known = tile, self._estimates
        estimates = squared_strengths(first, second, self._lags)
        xp, least = namespace(estimates), known[-1] if len(known) == self._count else -np.inf
        rows, columns = xp.nonzero(estimates >= float(least))
        found = to_host(xp.take(xp.reshape(estimates, (-1,)), rows * estimates.shape[1] + columns))
        pairs = np.column_stack([first.columns[to_host(rows)], second.columns[to_host(columns)]])
        is_kept = pairs[:, 0] < pairs[:, 1] if first is second else np.ones(len(found), bool)
        if is_kept.sum() > self._count:
            is_kept &= found >= np.partition(found[is_kept], -self._count)[-self._count]
        return np.sort(pairs[is_kept], axis=1), found[is_kept]
