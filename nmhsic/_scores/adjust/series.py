"""Turn variables in time order into the scores of their innovations, at any lag."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, take, to_host
from nmhsic._common.runner import Runner
from nmhsic._common.whitening import gram_schmidt
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample, Sums, Variable, add_sums, surveyed
from nmhsic._data.timeline import Timeline
from nmhsic._scores.adjust.forecasts import find_forecasts, with_nan
from nmhsic._scores.adjust.innovations import FEWEST_FOR_A_PANEL, Series, innovations
from nmhsic._scores.nulls.sandwich import Clustering
from nmhsic._scores.scores.fit import fit_scores
from nmhsic._scores.sums.by_unit import ScoredRows, ScoreSummary, SummariseScores
from nmhsic._scores.units import MOST_CLUSTERS
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._product import Default

PREDICTABLE = "determined by its own past"
_LEAST_VARIANCE = 1e-10
"""A score that has less variance left than this is only rounding error."""
_ROWS_PER_BLOCK = 2**12
_ROWS_WORTH_THREADS = 20_000


@dataclass(frozen=True)
class Innovations:
    """What is new in one variable. Both arrays follow the slots of the timeline."""

    variable: Variable
    values: Array
    """The map describes a pair by these. Their shape is (slots, columns), with NaN in absent rows.

    They are the errors of forecasts, or rounded scores where some column cannot be forecast.
    """
    scores: Series | None
    """They are uncorrelated and have unit variance. A predictable variable has none."""
    is_ordered: bool = False
    label: str = "constant"

    @property
    def is_predictable(self) -> bool:
        """Whether there are rows with a past, and that past determines them."""
        return self.scores is None and self.variable.n_missing < self.values.shape[0]


@dataclass(frozen=True)
class ClusteredSlots:
    """Each slot's cluster and any weight, both of shape (slots,)."""

    codes: HostArray
    clustering: Clustering
    weights: HostArray | None = None


def laid_out(sample: MemorySample, timeline: Timeline) -> list[Array]:
    """Return each variable with the shape (slots, columns), and NaN in the empty slots."""
    rows, is_empty = timeline.rows, timeline.rows < 0
    if len(rows) == sample.n and np.all(rows[1:] > rows[:-1]):
        return [as_float64(array) for array in sample.arrays]
    return [with_nan(as_float64(take(array, rows.clip(0))), is_empty) for array in sample.arrays]


def find_innovations(
    sample: MemorySample,
    kernels: Sequence[Kernel],
    timeline: Timeline,
    seed: int,
    backend: ArrayBackend,
) -> list[Innovations]:
    """Filter each variable twice: first its values, and then the scores of what is left.

    The first step removes trends, cycles and autocorrelation. The second does the same for the
    spread and the shape, and so removes most clustering of volatility.
    """
    runner = backend.runner if len(timeline) > _ROWS_WORTH_THREADS else Runner()
    backend, arrays = replace(backend, runner=Runner()), laid_out(sample, timeline)

    def of_variable(m: int) -> Innovations:
        values, n_fitted, n_forecast = arrays[m], 0, 0
        if kernels[m] == Default():
            found = find_forecasts(values, sample.variables[m], timeline, backend)
            values, n_fitted, n_forecast = found.errors, found.n_fitted, len(found.forecasts)
        variable = surveyed(sample.variables[m], values)
        if variable.n_missing == len(timeline) or variable.is_constant:
            return Innovations(variable, values, None)
        alone = MemorySample((variable,), len(timeline), 0, [values])
        scores = fit_scores(alone, [kernels[m]], seed, backend)[0]
        raw = scores.evaluate(values)
        series = Series(raw[1:, :], to_host(raw[0, :]) > 0, n_fitted)
        whitened = whitened_innovations(series, timeline, backend)
        if whitened and n_forecast < variable.width:
            rank = 1 if scores.is_ordered else whitened.values.shape[0]
            # Unrounded, the tiny errors at the steps without a change would reveal the level.
            rounded = backend.xp.round(2 * whitened.values[:rank, :].T) / 2
            values = with_nan(rounded, ~whitened.is_present)
            zeros = np.zeros(rank)
            variable = surveyed(
                Variable(variable.name, zeros, zeros, zeros, (None,) * rank), values
            )
        return Innovations(variable, values, whitened, scores.is_ordered, scores.label)

    return list(runner.map(of_variable, range(len(kernels)), len(kernels), "series"))


def whitened_innovations(
    scores: Series, timeline: Timeline, backend: ArrayBackend
) -> Series | None:
    """Filter scores, and orthonormalise them by Gram–Schmidt. Return None if nothing is left."""
    found = innovations(scores, timeline, backend)
    basis = gram_schmidt(to_host(found.values @ found.values.T) / max(found.n, 1), _LEAST_VARIANCE)
    return replace(found, values=backend.upload(basis) @ found.values) if len(basis) else None


def scored_series(
    found: Mapping[int, tuple[Series, bool]],
    lags: int,
    slots: ClusteredSlots,
    backend: ArrayBackend,
) -> ScoredRows:
    """Prepare to sum the variables' scores within clusters, at every lag up to ``lags``.

    ``found`` holds each variable's scores, with whether they are ordered. The variable m, as it was
    ``lag`` steps earlier, gets the position `lagged(m, lag, lags)`.
    """
    xp, length = backend.xp, len(slots.codes)
    variables, scores = {}, {}
    for m, (series, is_ordered) in found.items():
        rank = series.values.shape[0]
        padded = xp.zeros(
            (1 + rank, length + 2 * lags), dtype=xp.float64, device=backend.like.device
        )
        padded[0, lags : lags + length] = backend.upload(1.0 * series.is_present)
        padded[1:, lags : lags + length] = series.values
        summary = ScoreSummary(rank, is_ordered, series.n_fitted / series.n)
        for lag in range(-lags, lags + 1):
            variables[lagged(m, lag, lags)] = summary
            scores[lagged(m, lag, lags)] = padded[:, lags - lag : lags - lag + length]
    clusters = backend.upload(slots.codes)
    weights = None if slots.weights is None else backend.upload(slots.weights)

    def sum_blocks(summarise: SummariseScores, wanted: Sequence[int]) -> Sums:
        def of_task(task: list[slice]) -> Sums:
            return add_sums(
                summarise(
                    {m: scores[m][:, rows] for m in wanted},
                    clusters[rows],
                    None if weights is None else weights[rows],
                )
                for rows in task
            )

        blocks = spans(length, _ROWS_PER_BLOCK if backend.is_host else backend.tile // 256)
        tasks = [blocks[some] for some in spans(len(blocks), min(16, len(blocks) // 4))]
        return add_sums(backend.runner.map(of_task, tasks, len(tasks), "summing rows"))

    return ScoredRows(variables, slots.clustering, backend, sum_blocks)


def lagged(m: Any, lag: Any, lags: int) -> Any:
    """Return the position of variable m at a lag, among all the variables at all their lags.

    ``m`` and ``lag`` may be arrays, which are broadcast.
    """
    return m * (2 * lags + 1) + lags + lag


def independent_stretches(timeline: Timeline) -> ClusteredSlots:
    """Return each slot's cluster: its series if there are many, and otherwise a stretch of time.

    A stretch takes in all the series, so that shocks which they share do no harm.
    """
    is_filled = timeline.rows >= 0
    if timeline.n_series >= FEWEST_FOR_A_PANEL:
        codes = timeline.series % MOST_CLUSTERS
    else:
        steps = timeline.steps[is_filled]
        steps = np.sort(steps) if timeline.n_series > 1 else steps
        # Both the number and the length of the stretches must grow with the rows.
        count = min(round(3 * math.sqrt(len(steps))), 256)
        edges = np.unique(steps[np.arange(1, count) * len(steps) // count])
        codes = np.searchsorted(edges, timeline.steps, side="right")
    sizes = np.bincount(codes[is_filled])
    return ClusteredSlots(codes, Clustering(len(sizes), float(sizes @ (sizes - 1) / sizes.sum())))
