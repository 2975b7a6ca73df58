"""Linear forecasts of a variable's continuous columns, each from its own past."""

from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, take, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Variable
from nmhsic._data.timeline import Timeline
from nmhsic._scores.adjust.innovations import Series, innovations
from nmhsic._scores.adjust.residuals import is_nearly_discrete
from nmhsic._scores.design import with_nan

_PILOT_ROWS = 2000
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
    forecasts: list[Array]
    """There is one of shape (slots,) for each continuous column, perhaps on the log scale."""
    n_fitted: int
    """This counts the seasonal and other means in the forecast that has the most."""


def find_forecasts(
    rows: Array, variable: Variable, timeline: Timeline, backend: ArrayBackend
) -> Forecasts:
    """Forecast a variable whose ``rows`` have the shape (slots, columns), with NaN for gaps."""
    xp, is_present = backend.xp, ~to_host(backend.xp.isnan(rows[:, 0]))
    present = np.flatnonzero(is_present)
    drawn = present[:: len(present) // _PILOT_ROWS | 1]
    pilot, before = (to_host(take(rows, at.clip(0))) for at in (drawn, drawn - 1))
    columns = [rows[:, j] for j in range(rows.shape[1])]
    forecasts, has_all, n_fitted = [], is_present, 0
    for j, levels in enumerate(variable.levels):
        if levels is not None or is_nearly_discrete(np.unique(pilot[:, j], return_counts=True)[1]):
            continue
        column, pilot_column = columns[j], pilot[:, j]
        if variable.low[j] > 0 and _is_multiplicative(before[:, j], pilot_column):
            column, pilot_column = xp.log(column), np.log(pilot_column)
        centre, unit = float(np.median(pilot_column)), float(np.ptp(pilot_column))
        scaled = xp.where(xp.isnan(column), xp.zeros_like(column), (column - centre) / unit)
        found = innovations(Series(scaled[None, :], is_present), timeline, backend)
        is_exact = float(xp.max(xp.abs(found.values))) < _LEAST_ERROR
        columns[j] = found.values[0, :] * (0.0 if is_exact else unit)
        forecasts.append(column - columns[j])
        has_all, n_fitted = has_all & found.is_present, max(n_fitted, found.n_fitted)
    return Forecasts(with_nan(xp.stack(columns, axis=1), ~has_all), forecasts, n_fitted)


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
