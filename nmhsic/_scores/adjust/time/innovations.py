"""What is new in a series at each step: the part that its own past and the calendar do not give.

Testing the innovations of two series, and not the series themselves, goes back to Haugh (1976).
Every choice here looks at one variable alone, so none of them can create dependence.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, spans, take, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.timeline import Timeline
from nmhsic._scores.units import FEWEST_FOR_A_PANEL

_MOST_LAGS = 26
"""This reaches just beyond a day of hours, and two years of months."""
_ROWS_PER_LAG = 8
_SHARE_OF_ROWS_KEPT = 0.75
"""Each lag costs a row after every gap, so many gaps leave room for few lags."""
_ROWS_FOR_FITTING = 10_000
_COST_OF_A_LAG = 3.0
"""This is the information criterion's penalty, where Akaike's has 2.

It is higher because every function loses as many rows as the longest order among them.
"""
_ROWS_PER_EFFECT = 1.8
"""A cycle that comes round twice has enough, even after the lags have taken some rows."""
_FEWEST_CYCLES_OF_A_PERIOD = 3
_Z_SCORE_OF_AN_EFFECT = 2.6
"""The test is lenient, since a missed season biases the products and a needless one does not."""
_Z_SCORE_OF_A_PERIOD = 4.0
_SLOTS_FOR_PERIODS = 2**14
"""The search for a hidden period looks at only this many of the first slots."""
_CHANCE_OF_A_LINE = 0.1
"""White noise has about this chance that some frequency is taken for a spectral line."""
_SLOWEST_PER_ROOT = 0.3
"""This many times √n of the lowest frequencies are always removed, since trends hide among them."""
_RIDGE = 1e-11
_ROWS_IN_CACHE = 2**14


@dataclass(frozen=True)
class Series:
    """One or more functions of a variable, along the slots of a timeline."""

    values: Array
    """Its shape is (functions, slots), and it is 0 where the variable is absent."""
    is_present: HostArray
    """Its shape is (slots,)."""
    n_fitted: int = 0
    """This counts the coefficients, such as seasonal means, that the tests must allow for."""

    @property
    def n(self) -> int:
        return int(np.count_nonzero(self.is_present))


def unbroken_lengths(is_present: HostArray) -> HostArray:
    """Count the present slots that lead up to each slot without a break, itself included."""
    slots = np.arange(len(is_present))
    return slots - np.maximum.accumulate(np.where(is_present, -1, slots))


def innovations(series: Series, timeline: Timeline, backend: ArrayBackend) -> Series:
    """Take off an autoregression, and then whatever cycles and fixed effects are left.

    That order is safe because a linear filter turns a cycle into a cycle of the same length. A
    short cycle is also taken off first, or the lags would be spent on copying it, noise and all.
    """
    for codes in timeline.seasons:
        if codes.max() < _MOST_LAGS:
            series = _remove_means(series, codes, backend)
    series = _remove_autoregression(series, timeline, backend)
    for codes in _fixed_effects(timeline):
        series = _remove_means(series, codes, backend)
    if (period := _hidden_period(series)) is not None:
        series = _remove_means(series, timeline.steps % period, backend)
    return _remove_spectral_lines(series, backend)


def _remove_autoregression(series: Series, timeline: Timeline, backend: ArrayBackend) -> Series:
    """Return the residuals on a trend, on all functions' last values and on each one's own lags."""
    xp, history = backend.xp, unbroken_lengths(series.is_present)
    most = _most_lags(history)
    rows = np.flatnonzero(history > most)
    if len(rows) < _ROWS_PER_LAG:
        return replace(series, values=0 * series.values, is_present=history < 0)
    # An odd stride is seldom in step with a season.
    rows = rows[:: len(rows) // _ROWS_FOR_FITTING | 1]
    count, length = series.values.shape
    windows = take(series.values, (rows - np.arange(most + 1)[:, None]).ravel(), axis=1)
    trend = timeline.steps / max(timeline.steps.max(), 1)
    on_trend, on_last, on_lags = _fit_autoregression(
        to_host(windows).reshape(count, most + 1, -1), trend[rows]
    )

    order = max(len(lags) for lags in on_lags)
    is_present = history > order
    mask, line, of_line, of_last = map(backend.upload, (1.0 * is_present, trend, on_trend, on_last))
    residuals = xp.zeros_like(series.values)
    for block in spans(length - order, _ROWS_IN_CACHE if backend.is_host else backend.tile):
        start, stop = block.start + order, block.stop + order
        errors = series.values[:, start:stop] - of_line[:, :1] - of_line[:, 1:] * line[start:stop]
        if order:
            errors -= of_last @ series.values[:, start - 1 : stop - 1]
        for j, lags in enumerate(on_lags):
            for lag, coefficient in enumerate(lags[1:].tolist(), start=2):
                errors[j, :] -= coefficient * series.values[j, start - lag : stop - lag]
        residuals[:, start:stop] = errors * mask[start:stop]
    return replace(series, values=residuals, is_present=is_present)


def _most_lags(history: HostArray) -> int:
    """Choose the longest order to try, from the slots' `unbroken_lengths`.

    It is at least 1, and grows while most rows that have one earlier step have that many.
    """
    at_least = np.cumsum(np.bincount(history.clip(0, _MOST_LAGS + 1), minlength=3)[::-1])[::-1]
    affordable = np.count_nonzero(at_least[2:] >= _SHARE_OF_ROWS_KEPT * at_least[2])
    return int(max(min(affordable, at_least[2] // _ROWS_PER_LAG), 1))


def _fit_autoregression(
    windows: HostArray, trend: HostArray
) -> tuple[HostArray, HostArray, list[HostArray]]:
    """Fit each function by least squares, with the order that an information criterion prefers.

    ``windows`` has the shape (functions, 1 + lags, rows), with the present values first. Returns
    the coefficients of 1 and the trend, of shape (functions, 2); those of the last values, of shape
    (functions, functions); and each function's coefficients of its own lags.
    """
    from scipy.linalg import solve_triangular

    count, depth, n = windows.shape
    on_trend, on_last, on_lags = np.zeros((count, 2)), np.zeros((count, count)), []
    sizes = np.append(2, 2 + count + np.arange(depth - 1))
    for j, window in enumerate(windows):
        # Differences are far less collinear than the lags of a random walk are.
        differences = -np.diff(window[1:], axis=0)
        design = np.vstack([np.ones(n), trend, windows[:, 1], differences, window[0]])
        gram = design @ design.T
        factor = np.linalg.cholesky(gram + np.diag(_RIDGE * np.diagonal(gram) + 1e-200))
        unexplained = np.cumsum(factor[-1, ::-1] ** 2)[::-1][sizes]
        order = int(np.argmin(n * np.log(unexplained) + _COST_OF_A_LAG * sizes))
        size = sizes[order]
        found = solve_triangular(factor[:size, :size].T, factor[-1, :size], check_finite=False)
        on_trend[j], lags = found[:2], np.zeros(order)
        if order:
            lags = np.diff(found[2 + count :], prepend=0, append=0)
            on_last[j] = found[2 : 2 + count]
            on_last[j, j] += lags[0]
        on_lags.append(lags)
    return on_trend, on_last, on_lags


def _fixed_effects(timeline: Timeline) -> list[HostArray]:
    """Return the factors whose levels may have different means, as codes of shape (slots,)."""
    of_series = [timeline.series] if timeline.n_series > 1 else []
    if timeline.n_series < FEWEST_FOR_A_PANEL:
        return [*of_series, *timeline.seasons]
    return [*of_series, *timeline.seasons, np.unique(timeline.steps, return_inverse=True)[1]]


def _remove_means(series: Series, codes: HostArray, backend: ArrayBackend) -> Series:
    """Centre the functions within the levels of a factor, if an F test sees their means differ.

    ``codes`` has the shape (slots,).
    """
    sizes, n = np.bincount(codes, series.is_present), series.n
    count = int(np.count_nonzero(sizes))
    if count < 2 or n < _ROWS_PER_EFFECT * count:
        return series
    xp, on_device = backend.xp, backend.upload(codes)
    sums = to_host(backend.sums_by_code(on_device, len(sizes), series.values)).T
    means, of_all = sums / sizes.clip(1), sums.sum(axis=1) ** 2 / n
    between = np.vecdot(sums, means) - of_all
    within = to_host(xp.vecdot(series.values, series.values)) - between - of_all
    ratios = between / (count - 1) / (within.clip(0) / (n - count) + 1e-200)
    standard_error = math.sqrt(2 / (count - 1) + 2 / (n - count))
    # Many means cost many degrees of freedom, so they need more evidence.
    if (ratios.max() - 1) / standard_error < _Z_SCORE_OF_AN_EFFECT * (1 + count / n):
        return series
    fitted = backend.gather_columns(backend.upload(means), on_device)
    values = series.values - fitted * backend.upload(1.0 * series.is_present)
    return replace(series, values=values, n_fitted=series.n_fitted + count)


def _hidden_period(series: Series) -> int | None:
    """Return the period at whose multiples the autocorrelations add up to most, if beyond chance.

    This finds a cycle with sharp edges, whose many harmonics are too weak to see one by one.
    """
    from scipy.fft import irfft, next_fast_len, rfft

    length = min(len(series.is_present), _SLOTS_FOR_PERIODS)
    periods, multiples = _periods_and_multiples(length)
    if not len(periods):
        return None
    rows = np.vstack(
        [
            series.is_present[:length],
            to_host(series.values[: min(2, series.values.shape[0]), :length]),
        ]
    )
    size = next_fast_len(2 * length, real=True)
    counts, *products = irfft(np.abs(rfft(rows, size)) ** 2, size)
    standard_errors = np.sqrt(np.bincount(periods, counts[multiples]).clip(1))
    z_scores = [
        np.bincount(periods, sums[multiples]) * counts[0] / max(sums[0], 1e-200) / standard_errors
        for sums in products
    ]
    best = np.max(z_scores, axis=0)
    return int(best.argmax()) if best.max() > _Z_SCORE_OF_A_PERIOD else None


@functools.lru_cache(maxsize=4)
def _periods_and_multiples(length: int) -> tuple[HostArray, HostArray]:
    """List each period that fits into ``length`` slots often enough, once for each multiple.

    Returns the periods and those multiples, as two vectors of one length.
    """
    periods = np.arange(_MOST_LAGS, length // _FEWEST_CYCLES_OF_A_PERIOD + 1)
    counts = (length - 1) // periods
    repeated = np.repeat(periods, counts)
    return repeated, repeated * (1 + np.arange(len(repeated)) - np.searchsorted(repeated, repeated))


def _remove_spectral_lines(series: Series, backend: ArrayBackend) -> Series:
    """Remove the frequencies that stand out of the periodogram, as in Fisher's (1929) test.

    They are cycles of any other length. The lowest frequencies always go: two series may share a
    trend that the autoregression has only dampened, and that is too weak to see in either.
    """
    from scipy.fft import next_fast_len

    xp, length = namespace(series.values), series.values.shape[1]
    padded = next_fast_len(length, real=True)
    spectrum = xp.fft.rfft(series.values, n=padded, axis=1)
    power = xp.real(spectrum) ** 2 + xp.imag(spectrum) ** 2
    limit = math.log(power.shape[1] / _CHANCE_OF_A_LINE) * xp.mean(power, axis=1, keepdims=True)
    is_line = power > limit
    is_line[:, : round(_SLOWEST_PER_ROOT * math.sqrt(length))] = True
    lines = xp.fft.irfft(xp.where(is_line, spectrum, xp.zeros_like(spectrum)), n=padded, axis=1)
    values = series.values - lines[:, :length] * backend.upload(1.0 * series.is_present)
    return replace(series, values=values)
