"""Adjust a series for its own past, its trend and its seasons, and for any given series.

What is left is the scores of its innovations. The filter of `innovations.py` runs twice. On the
values it removes trends, cycles and autocorrelation. On the scores of what is left it does the same
for the spread and the shape, and so removes most clustering of volatility.

A conditional test regresses on the given series and on the last values in between, as in the
momentary conditional independence test of Runge and others (2019).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, take, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.sample import MemorySample, Variable, surveyed
from nmhsic._data.timeline import Timeline
from nmhsic._scores.adjust.forecasts import Forecasts, find_forecasts
from nmhsic._scores.adjust.given import Regressions
from nmhsic._scores.adjust.innovations import Series, innovations, unbroken_lengths
from nmhsic._scores.adjust.roughness import Roughness
from nmhsic._scores.design import FEWEST_STEPS, Design, with_nan
from nmhsic._scores.scores.fit import Block, Scores, fit_scores
from nmhsic._scores.sums.by_unit import ScoreTable
from nmhsic._scores.units import Units
from nmhsic.kernels import Discrete
from nmhsic.kernels._product import Default

_LEAST_VARIANCE = 1e-10
"""A score that has less variance left than this is only rounding error."""
_ROWS_FOR_TWO_STEPS = 1000
"""With fewer, the regressions could not follow two past values of every series."""
_SCORES_OF_A_PAST = 2
"""A series' last innovation stands in its past by its first scores, a trend and a U shape."""


@dataclass(frozen=True)
class Innovations:
    """What is new in one series. The arrays follow the slots of the timeline."""

    scores: Scores
    values: Array
    """The scores, with the constant first, of shape (1 + rank, slots)."""
    shown: tuple[Variable, Array]
    """A pair's picture shows these rows, of shape (slots, columns), which are NaN where absent."""
    past: Array
    """In a conditional test, what stands for its past, of shape (functions, slots).

    It starts with the first scores of the last value and of the last innovation, and ends with a
    last value.
    """
    roughness: Roughness | None = None


@dataclass(frozen=True)
class _Column:
    """One column of a regression, whose values lie along the slots, with NaN where it is absent."""

    variable: Variable
    values: Array
    delay: int = 0
    """The regression takes it as it was so many steps earlier."""
    is_category: bool = False


def adjust_series(design: Design, m: int, backend: ArrayBackend) -> Innovations | None:
    """Return the innovations of series m, or None if it has none.

    It raises `TooFewRowsError` if too few of its rows follow each other without a gap.
    """
    sample, timeline, kernel = design.sample.gathered(), design.timeline, design.kernels[m]
    assert timeline is not None
    forecasts = Forecasts(sample.arrays[m], [], 0)
    if kernel == Default():
        forecasts = find_forecasts(sample.arrays[m], sample.variables[m], timeline, backend)
    variable = surveyed(sample.variables[m], forecasts.errors)
    if variable.n_missing == sample.n:
        raise TooFewRowsError(_too_many_gaps(variable))
    if variable.is_constant:
        return None
    roughness = None
    if design.is_conditional:
        columns = _past_of(design, m, forecasts, timeline)
        tested = _Column(variable, forecasts.errors)
        if (found := _regressed(design, m, tested, columns, timeline, backend)) is None:
            return None
        scores, values, roughness = found
    else:
        alone = MemorySample((variable,), sample.n, 0, [forecasts.errors])
        scores = fit_scores(alone, {0: kernel}, design.seed, backend)[0]
        values = scores.evaluate(Block(alone.arrays))
    series = Series(values[1:, :], to_host(values[0, :]) > 0, forecasts.n_fitted)
    if not (series := innovations(series, timeline, backend)).n:
        raise TooFewRowsError(_too_many_gaps(variable))
    covariance = to_host(series.values @ series.values.T) / series.n
    matrix, scores = scores.orthonormalised(covariance, _LEAST_VARIANCE)
    if not scores.rank:
        return None
    presence = backend.upload(1.0 * series.is_present[None])
    values = backend.xp.concat([presence, backend.upload(matrix) @ series.values])
    scores = replace(scores, share_fitted=scores.share_fitted + series.n_fitted / series.n)
    past = values[:0, :]
    if design.is_conditional:
        of_values = fit_scores(sample, {m: kernel}, design.seed, backend)[m]
        past = _stacked_past(of_values.evaluate(Block(sample.arrays)), values, columns)
    shown = variable, forecasts.errors
    if len(forecasts.forecasts) < variable.width:
        shown = _rounded_scores(variable.name, scores, values, series.is_present)
    return Innovations(scores, values, shown, past, roughness)


def delayed(values: Array, delay: int, before: float = 0.0) -> Array:
    """Return values of shape (functions, slots) as they were so many slots earlier."""
    if not delay:
        return values
    xp, length = namespace(values), values.shape[1]
    return xp.concat([xp.full_like(values[:, :delay], before), values[:, : length - delay]], axis=1)


def given_pasts(members: Sequence[Array], past: Array, backend: ArrayBackend) -> list[Array]:
    """Regress some series' scores on the same ``past``, on the slots where all are present.

    Each series has been adjusted for its own past, with curves. This takes off what the others'
    pasts explain, with straight lines. The scores have the shape (1 + rank, slots), and the past
    (functions, slots).
    """
    xp, presence = backend.xp, members[0][:1, :]
    for values in members[1:]:
        presence = presence * values[:1, :]
    regressors = xp.concat([presence, past * presence])
    gram = to_host(regressors @ regressors.T)
    scales = np.sqrt(np.diagonal(gram)).clip(1e-100)
    inverse = np.linalg.pinv(gram / scales / scales[:, None], 1e-10, hermitian=True)
    projector = backend.upload(inverse / scales / scales[:, None])
    found = []
    for values in members:
        scores = values[1:, :] * presence
        found.append(xp.concat([presence, scores - scores @ regressors.T @ projector @ regressors]))
    return found


def _past_of(design: Design, m: int, forecasts: Forecasts, timeline: Timeline) -> list[_Column]:
    """Return what stands for a series' past: a linear forecast, and its last one or two values.

    The forecast reaches further back, and carries the trend and the seasons.
    """
    sample = design.sample.gathered()
    variable, values = sample.variables[m], sample.arrays[m]
    n = np.count_nonzero(timeline.rows >= 0)
    depth = 2 if n >= max(_ROWS_FOR_TWO_STEPS, 8 * timeline.n_series) else 1
    number = replace(variable.columns(np.zeros(1, int)), levels=(None,))
    columns = [_Column(number, forecast[:, None]) for forecast in forecasts.forecasts]
    for delay in range(depth, 0, -1):
        for j, levels in enumerate(variable.levels):
            is_category = levels is not None or design.kernels[m] == Discrete()
            single = variable.columns(np.array([j]))
            columns.append(_Column(single, values[:, j : j + 1], delay, is_category))
    return columns


def _regressed(
    design: Design,
    m: int,
    tested: _Column,
    past: Sequence[_Column],
    timeline: Timeline,
    backend: ArrayBackend,
) -> tuple[Scores, Array, Roughness] | None:
    """Regress a series on its past, and on the given series as far back as any lag needs.

    Return its scores, their values on the slots and the fit's roughness, unless nothing is left.
    """
    sample, reach = design.sample.gathered(), max(column.delay for column in past)
    columns = [tested, *past]
    for j in design.given:
        column = _Column(sample.variables[j], sample.arrays[j], 0, design.is_category(j))
        steps = np.diff(to_host(column.values[:, 0]))
        # A label of the series is the same at every lag.
        n_lags = (design.lags or 0) + reach if np.any(np.abs(steps) > 0) else 0
        columns += [replace(column, delay=delay) for delay in range(n_lags + 1)]
    reach = max(column.delay for column in columns)
    slots = np.flatnonzero(unbroken_lengths(timeline.rows >= 0) > reach)
    for column in columns:
        slots = slots[~np.isnan(to_host(column.values[:, 0]))[slots - column.delay]]
    if len(slots) < FEWEST_STEPS:
        raise TooFewRowsError(
            f"Only {len(slots)} rows of {tested.variable.name!r} have the {reach} earlier steps "
            f"that the test needs, and it takes {FEWEST_STEPS}. Pass fewer `lags`, or leave out "
            "`time`."
        )
    arrays = [take(column.values, slots - column.delay) for column in columns]
    variables = tuple(map(surveyed, (column.variable for column in columns), arrays))
    table = MemorySample(variables, len(slots), 0, arrays)
    given = {
        j: columns[j].is_category for j in range(1, len(columns)) if not variables[j].is_constant
    }
    if variables[0].is_constant or not given:
        return None
    regressions = Regressions(table, design.seed, backend)
    if not (found := regressions.adjust({0: design.kernels[m]}, given, {}, 1 + len(design.given))):
        return None
    scores, roughness = found[0]
    values = ScoreTable({0: scores}, table, Units(len(slots), 0.0), backend).values([0])[0][0]
    sources, presence = np.zeros(sample.n, np.int64), np.zeros(sample.n)
    sources[slots], presence[slots] = np.arange(len(slots)), 1.0
    return scores, take(values, sources, axis=1) * backend.upload(presence), roughness


def _stacked_past(of_values: Array, of_innovations: Array, columns: Sequence[_Column]) -> Array:
    """Return `Innovations.past`, from a series' two sets of scores and the columns of its past.

    Each column is scaled to the range 1, and is 0 in its gaps.
    """
    xp, stop = namespace(of_values), min(1 + _SCORES_OF_A_PAST, of_innovations.shape[0])
    rows = [delayed(of_values[1:2, :], 1), delayed(of_innovations[1:stop, :], 1)]
    for column in columns:
        known = to_host(column.values)
        low, high = np.nanmin(known), np.nanmax(known)
        scaled = (column.values.T - float(low / 2 + high / 2)) / (float(high - low) or 1.0)
        rows.append(
            delayed(xp.where(xp.isnan(scaled), xp.zeros_like(scaled), scaled), column.delay)
        )
    return xp.concat(rows)


def _rounded_scores(
    name: str, scores: Scores, values: Array, is_present: HostArray
) -> tuple[Variable, Array]:
    """Return what the picture shows of a series that has no forecasts, and hence no errors.

    Unrounded, the tiny scores at the steps without a change would reveal the level.
    """
    rank = 1 if scores.is_ordered else scores.rank
    rows = with_nan(namespace(values).round(2 * values[1 : 1 + rank, :].T) / 2, ~is_present)
    zeros = np.zeros(rank)
    return surveyed(Variable(name, zeros, zeros, zeros, (None,) * rank), rows), rows


def _too_many_gaps(variable: Variable) -> str:
    return (
        f"Too few rows follow each other without a gap to test the innovations of {variable.name!r}"
        ". If there are many short series, leave out `time` and pass only `clusters`."
    )
