"""Adjust a series for its own past, its trend and its seasons, and for any given series.

What is left is the scores of its innovations. The filter in `time/` runs twice. On the
values it removes trends, cycles and autocorrelation. On the scores of what is left it does the same
for the spread and the shape, and so removes most clustering of volatility.

A conditional test regresses on the given series and on the last values in between, as in the
momentary conditional independence test of Runge and others (2019).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, take, to_host, with_nan
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.sample import MemorySample, Variable, surveyed
from nmhsic._data.timeline import Timeline
from nmhsic._scores.adjust.basis import MOST_INDICATORS
from nmhsic._scores.adjust.given import Regressions
from nmhsic._scores.adjust.roughness import Roughness
from nmhsic._scores.adjust.time.effects import Series, TimeFactor, absorb, unbroken_lengths
from nmhsic._scores.adjust.time.forecasts import Forecasts, find_forecasts
from nmhsic._scores.adjust.time.innovations import Filter
from nmhsic._scores.design import FEWEST_STEPS, Design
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

    It starts with the first score of the last innovation, and ends with a last value.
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


def adjust_series(design: Design, m: int, series_filter: Filter) -> Innovations | None:
    """Return the innovations of series m, or None if it has none.

    It raises `TooFewRowsError` if too few of its rows follow each other without a gap.
    """
    sample, kernel, backend = design.sample.gathered(), design.kernels[m], series_filter.backend
    forecasts = Forecasts(sample.arrays[m], {}, [])
    if kernel == Default():
        forecasts = find_forecasts(sample.arrays[m], sample.variables[m], series_filter)
    variable = surveyed(sample.variables[m], forecasts.errors)
    if variable.n_missing == sample.n:
        raise TooFewRowsError(_too_many_gaps(variable))
    if variable.is_constant:
        return None
    if design.is_conditional:
        columns = _past_of(design, m, forecasts, series_filter.timeline)
        factors = forecasts.factors
        if design.given and not forecasts.forecasts:  # only its scores can show its seasons
            _, plain = _plain_scores(design, m, variable, forecasts, backend)
            factors = series_filter(_as_series(plain)).factors
        regressors = [*columns, *_given(design, columns, factors, backend)]
        found = _regressed(design, m, _Column(variable, forecasts.errors), regressors, backend)
        if found is None:
            return None
        scores, values, roughness = found
    else:
        scores, values = _plain_scores(design, m, variable, forecasts, backend)
        columns, factors, roughness = [], forecasts.factors, None
    if not (series := series_filter(replace(_as_series(values), factors=factors))).n:
        raise TooFewRowsError(_too_many_gaps(variable))
    presence = backend.upload(1.0 * series.is_present[None])
    scores, values = _orthonormal(scores, presence, series.values, series.n_fitted, backend)
    if not scores.rank:
        return None
    past = values[:0, :]
    if design.is_conditional:
        past = _stacked_past(values, columns, series.factors, backend)
    shown, has_forecasts = (variable, forecasts.errors), len(forecasts.forecasts) >= variable.width
    if design.is_conditional or not has_forecasts:
        step = 1e-6 if has_forecasts else 0.5
        shown = _rounded_scores(variable.name, scores, values, series.is_present, step)
    return Innovations(scores, values, shown, past, roughness)


def _plain_scores(
    design: Design, m: int, variable: Variable, forecasts: Forecasts, backend: ArrayBackend
) -> tuple[Scores, Array]:
    """Return the scores of a series' errors of forecast, and their values on the slots."""
    alone = MemorySample((variable,), design.sample.n, 0, [forecasts.errors])
    scores = fit_scores(alone, {0: design.kernels[m]}, design.seed, backend)[0]
    return scores, scores.evaluate(Block(alone.arrays))


def _orthonormal(
    scores: Scores, presence: Array, values: Array, n_fitted: int, backend: ArrayBackend
) -> tuple[Scores, Array]:
    """Make scores orthonormal again after a fit, and put the constant ``presence`` before them."""
    n = max(float(backend.xp.sum(presence)), 1.0)
    matrix, scores = scores.orthonormalised(to_host(values @ values.T) / n, _LEAST_VARIANCE)
    scores = replace(scores, share_fitted=scores.share_fitted + n_fitted / n)
    return scores, backend.xp.concat([presence, backend.upload(matrix) @ values])


def _as_series(values: Array) -> Series:
    """Take scores of shape (1 + rank, slots), whose constant marks the slots that they have."""
    return Series(values[1:, :], to_host(values[0, :]) > 0)


def delayed(values: Array, delay: int, before: float = 0.0) -> Array:
    """Return values of shape (functions, slots) as they were so many slots earlier."""
    if not delay:
        return values
    xp, length = namespace(values), values.shape[1]
    return xp.concat([xp.full_like(values[:, :delay], before), values[:, : length - delay]], axis=1)


def given_pasts(
    members: Sequence[tuple[Scores, Array]], past: Array, backend: ArrayBackend
) -> list[tuple[Scores, Array]]:
    """Regress some series' scores on the same ``past``, on the slots where all are present.

    Each series has been adjusted for its own past, with curves. This takes off what the others'
    pasts explain, with straight lines. The scores have the shape (1 + rank, slots), and the past
    (functions, slots).
    """
    xp, presence = backend.xp, members[0][1][:1, :]
    for _, values in members[1:]:
        presence = presence * values[:1, :]
    regressors = xp.concat([presence, past * presence])
    gram = to_host(regressors @ regressors.T)
    scales = np.sqrt(np.diagonal(gram)).clip(1e-100)
    inverse = np.linalg.pinv(gram / scales / scales[:, None], 1e-10, hermitian=True)
    projector = backend.upload(inverse / scales / scales[:, None])
    found = []
    for scores, values in members:
        left = values[1:, :] * presence
        left = left - left @ regressors.T @ projector @ regressors
        found.append(_orthonormal(scores, presence, left, past.shape[0], backend))
    return found


def _past_of(design: Design, m: int, forecasts: Forecasts, timeline: Timeline) -> list[_Column]:
    """Return what stands for a series' past: a linear forecast, and its last one or two values.

    The forecast reaches further back, and carries the trend.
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
            column = forecasts.levels[j][:, None] if j in forecasts.levels else values[:, j : j + 1]
            columns.append(_Column(single, column, delay, is_category))
    return columns


def _given(
    design: Design, past: Sequence[_Column], factors: Sequence[TimeFactor], backend: ArrayBackend
) -> list[_Column]:
    """Return the given series as far back as any lag needs, with the time and the ``factors``.

    The tested series has lost its trend and the effects of those factors. Unless the given ones
    lose theirs too, their own effect is underrated, and what is left of it looks like dependence.
    """
    sample, timeline = design.sample.gathered(), design.timeline
    assert timeline is not None
    if not design.given:
        return []
    # The regression absorbs the largest factor, and takes the others only up to a limit. For any
    # beyond that, it gets a copy of each given series from which their effects are already gone.
    large = sorted(factors, key=lambda factor: -factor.codes.max())[1:]
    large = [factor for factor in large if factor.codes.max() > MOST_INDICATORS]
    columns, reach = [], (design.lags or 0) + max(column.delay for column in past)
    for j in design.given:
        column = _Column(sample.variables[j], sample.arrays[j], 0, design.is_category(j))
        known = to_host(column.values[:, 0])
        versions = [column]
        if large and not column.is_category:
            series = Series(backend.upload(np.nan_to_num(known)[None]), known == known)
            centred = with_nan(absorb(series, large, backend).values.T, known != known)
            versions.append(replace(column, values=centred))
        # A label of the series is the same at every lag.
        delays = range(reach + 1 if np.any(np.abs(np.diff(known)) > 0) else 1)
        columns += [replace(version, delay=delay) for version in versions for delay in delays]
    times = timeline.steps if timeline.instants is None else timeline.instants
    number = replace(Variable.of_codes("time", 2), levels=(None,))
    columns.append(_Column(number, backend.upload(1.0 * times[:, None])))
    for codes in (factor.codes for factor in factors if factor not in large):
        labels = Variable.of_codes("time", codes.max() + 1)
        columns.append(_Column(labels, backend.upload(1.0 * codes[:, None]), is_category=True))
    return columns


def _regressed(
    design: Design, m: int, tested: _Column, regressors: Sequence[_Column], backend: ArrayBackend
) -> tuple[Scores, Array, Roughness] | None:
    """Return the scores of a series' residuals, their values on the slots and the fit's roughness.

    It returns None if nothing is left.
    """
    sample, timeline, columns = design.sample, design.timeline, [tested, *regressors]
    assert timeline is not None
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
    # With fewer rows in each, a series' last values and its mean would give its next value away.
    # So a typical row's series needs two rows, or three with given series.
    lengths = np.bincount(timeline.series[slots])
    if lengths @ lengths < (2.5 if design.given else 1.5) * len(slots):
        raise TooFewRowsError(
            f"The series of {tested.variable.name!r} are too short to condition on their pasts. "
            "Leave out `time`, and pass only `clusters`."
        )
    arrays = [take(column.values, slots - column.delay) for column in columns]
    variables = tuple(map(surveyed, (column.variable for column in columns), arrays))
    table = MemorySample(variables, len(slots), 0, arrays)
    given = {
        j: columns[j].is_category for j in range(1, len(columns)) if not variables[j].is_constant
    }
    if variables[0].is_constant or not given:
        return None
    # Two series share what they are given, but not their pasts, so those need curves less.
    regressions = Regressions(table, design.seed, backend, is_lenient=bool(design.given))
    if not (found := regressions.adjust({0: design.kernels[m]}, given, {}, len(design.given))):
        return None
    scores, roughness = found[0]
    values = ScoreTable({0: scores}, table, Units((len(slots),), (0.0,)), backend).values([0])[0][0]
    sources, presence = np.zeros(sample.n, np.int64), np.zeros(sample.n)
    sources[slots], presence[slots] = np.arange(len(slots)), 1.0
    return scores, take(values, sources, axis=1) * backend.upload(presence), roughness


def _stacked_past(
    innovations: Array,
    columns: Sequence[_Column],
    factors: Sequence[TimeFactor],
    backend: ArrayBackend,
) -> Array:
    """Return `Innovations.past`, from a series' scores and the columns of its past.

    Each column is standardised, and is 0 in its gaps. It loses the same ``factors`` as the
    scores, or a regression on it would bring their effects back.
    """
    xp, stop = namespace(innovations), min(1 + _SCORES_OF_A_PAST, innovations.shape[0])
    rows = [delayed(innovations[1:stop, :], 1)]
    for column in columns:
        known = to_host(column.values)[:, 0]
        low, high = np.nanmin(known), np.nanmax(known)
        scaled = np.nan_to_num((known - np.nanmean(known)) / (high - low or 1.0))
        series = Series(
            backend.upload(scaled[None] / (scaled[known == known].std() or 1.0)), known == known
        )
        rows.append(delayed(absorb(series, factors, backend).values, column.delay))
    return xp.concat(rows)


def _rounded_scores(
    name: str, scores: Scores, values: Array, is_present: HostArray, step: float
) -> tuple[Variable, Array]:
    """Return what the picture shows of a series whose innovations are not its forecasts' errors.

    If it has no forecasts, it needs a coarse ``step``. Otherwise the tiny scores at the steps
    without a change would reveal the level.
    """
    rank = 1 if scores.is_ordered else scores.rank
    rows = with_nan(namespace(values).round(values[1 : 1 + rank, :].T / step) * step, ~is_present)
    return surveyed(Variable.of_numbers(name, rank), rows), rows


def _too_many_gaps(variable: Variable) -> str:
    return (
        f"Too few rows follow each other without a gap to test the innovations of {variable.name!r}"
        ". If there are many short series, leave out `time` and pass only `clusters`."
    )
