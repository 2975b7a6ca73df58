"""Linear forecasts of a variable's continuous columns, each from its own past."""

from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, take, to_host, with_nan
from nmhsic._data.sample import Variable
from nmhsic._scores.adjust.residuals import is_nearly_discrete
from nmhsic._scores.adjust.time.effects import Series, TimeFactor
from nmhsic._scores.adjust.time.innovations import Filter

_PILOT_ROWS = 2000
_FINEST_DIFFERENCE = 1e-9
"""Values are rounded to this share of their spread, so that rounding error decides nothing."""
_LEAST_ERROR = 1e-5
"""An error below this share of the series' range is only rounding, in a deterministic series."""
_GAIN_OF_LOGARITHMS = 0.9
"""Logarithms are taken only if they shrink the steps' standard deviation by at least this factor.
"""


@dataclass(frozen=True)
class Forecasts:
    """One variable's forecasts one step ahead, and their errors."""

    errors: Array
    """This is the variable, with each forecast column replaced by its error.

    Its shape is (slots, columns), and it is NaN where any of the forecasts is missing.
    """
    levels: dict[int, Array]
    """These are its numeric columns by position, of shape (slots,), and perhaps as logarithms.

    The continuous ones have lost their fixed effects and their short seasons.
    """
    forecasts: list[Array]
    """These are the forecasts of the continuous ones."""
    factors: tuple[TimeFactor, ...] = ()
    """The effects of these were taken off some column."""


def find_forecasts(rows: Array, variable: Variable, series_filter: Filter) -> Forecasts:
    """Forecast a variable whose ``rows`` have the shape (slots, columns), with NaN for gaps."""
    xp = series_filter.backend.xp
    present = np.flatnonzero(is_present := ~to_host(xp.isnan(rows[:, 0])))
    drawn = present[:: len(present) // _PILOT_ROWS | 1]
    pilot, before = (to_host(take(rows, at.clip(0))) for at in (drawn, drawn - 1))
    columns = [rows[:, j] for j in range(rows.shape[1])]
    levels, forecasts, has_all, factors = {}, [], is_present, dict[TimeFactor, None]()
    for j in [j for j, labels in enumerate(variable.levels) if labels is None]:
        column, pilot_column = columns[j], pilot[:, j]
        if variable.low[j] > 0 and _is_multiplicative(before[:, j], pilot_column):
            column, pilot_column = xp.log(column), np.log(pilot_column)
        centre, unit = float(np.median(pilot_column)), float(np.ptp(pilot_column))
        grain = _FINEST_DIFFERENCE * float(np.quantile(np.abs(pilot_column - centre), 0.9) or unit)
        if not grain:
            continue
        distinct = np.unique(np.round((pilot_column - centre) / grain), return_counts=True)
        column = xp.round((column - centre) / grain) * (grain / unit)
        if is_nearly_discrete(distinct[1]):
            columns[j] = levels[j] = column * unit + centre
            continue
        scaled = xp.where(xp.isnan(column), xp.zeros_like(column), column)
        of_levels = series_filter.levels(Series(scaled[None, :], is_present))
        found = series_filter.innovations(of_levels)
        is_exact = float(xp.max(xp.abs(found.values))) < _LEAST_ERROR
        columns[j] = found.values[0, :] * (0.0 if is_exact else unit)
        levels[j] = with_nan(of_levels.values.T * unit, ~is_present)[:, 0]
        forecasts.append(levels[j] - columns[j])
        has_all, factors = has_all & found.is_present, factors | dict.fromkeys(found.factors)
    errors = with_nan(xp.stack(columns, axis=1), ~has_all)
    return Forecasts(errors, levels, forecasts, tuple(factors))


def _is_multiplicative(before: HostArray, after: HostArray) -> bool:
    """Say whether a positive series' steps are likelier on the log scale (Box and Cox 1964).

    The arrays hold the values at both ends of some steps, and have the shape (steps,).
    """
    ends = np.array([before, after])[:, ~np.isnan(before)] / after.max()
    if not ends.size:
        return False
    logs = np.log(ends.clip(1e-300))
    in_logs = np.std(logs[1] - logs[0]) * np.exp(logs.mean())
    return bool(in_logs < _GAIN_OF_LOGARITHMS * np.std(ends[1] - ends[0]))
