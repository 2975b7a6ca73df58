"""Take a trend and an autoregression off a series."""

from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, spans, take, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.timeline import Timeline
from nmhsic._scores.adjust.time.effects import Series, unbroken_lengths
from nmhsic._scores.units import is_panel

MOST_LAGS = 26
"""This reaches just beyond a day of hours, and two years of months."""
_ROWS_PER_LAG = 8
_SHARE_OF_ROWS_KEPT = 0.75
"""Each lag costs a row after every gap, so many gaps leave room for few lags."""
_ROWS_FOR_FITTING = 10_000
_COST_OF_A_LAG = 3.0
"""This is the information criterion's penalty, where Akaike's has 2.

It is higher because every function loses as many rows as the longest order among them.
"""
_RIDGE = 1e-11
_ROWS_IN_CACHE = 2**14


def remove_autoregression(series: Series, timeline: Timeline, backend: ArrayBackend) -> Series:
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
    # The sandwich of a panel allows for any memory, so there a lag must repay the rows it costs.
    n_left = [np.count_nonzero(history > lags) - timeline.n_series for lags in range(most + 1)]
    on_trend, on_last, on_lags = _fit_autoregression(
        xp.reshape(windows, (count, most + 1, -1)),
        backend.upload(np.vstack([np.ones(len(rows)), trend[rows]])),
        np.clip(n_left, 1e-100, None) if is_panel(timeline) else np.ones(most + 1),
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


def less_last_value(series: Series, backend: ArrayBackend) -> Series:
    """Return each function's residuals on its own last value, which is a rough filter."""
    xp, is_present = backend.xp, unbroken_lengths(series.is_present) > 1
    mask = backend.upload(1.0 * is_present)
    now, last = series.values * mask, xp.roll(series.values, 1, axis=1) * mask
    slopes = xp.vecdot(now, last) / (xp.vecdot(last, last) + 1e-200)
    return replace(series, values=now - slopes[:, None] * last, is_present=is_present)


def _most_lags(history: HostArray) -> int:
    """Choose the longest order to try, from the slots' `unbroken_lengths`.

    It is at least 1, and grows while most rows that have one earlier step have that many.
    """
    at_least = np.cumsum(np.bincount(history.clip(0, MOST_LAGS + 1), minlength=3)[::-1])[::-1]
    affordable = np.count_nonzero(at_least[2:] >= _SHARE_OF_ROWS_KEPT * at_least[2])
    return int(max(min(affordable, at_least[2] // _ROWS_PER_LAG), 1))


def _fit_autoregression(
    windows: Array, trend: Array, n_left: HostArray
) -> tuple[HostArray, HostArray, list[HostArray]]:
    """Fit each function by least squares, with the order that an information criterion prefers.

    ``windows`` has the shape (functions, 1 + lags, rows), with the present values first, and
    ``trend`` has the constant and the trend as its two rows. The error at each order is divided by
    ``n_left``. Returns the coefficients of 1 and the trend, of shape (functions, 2); those of the
    last values, of shape (functions, functions); and each function's coefficients of its own lags.
    """
    from scipy.linalg import solve_triangular

    count, depth, n = windows.shape
    on_trend, on_last, on_lags = np.zeros((count, 2)), np.zeros((count, count)), []
    # Order 0 takes the constant and the trend, order 1 all last values, and each further one more.
    sizes = np.append(2, 2 + count + np.arange(depth - 1))
    for j in range(count):
        # Differences are far less collinear than the lags of a random walk are.
        differences = windows[j, 1:-1, :] - windows[j, 2:, :]
        design = namespace(trend).concat([trend, windows[:, 1, :], differences, windows[j, :1, :]])
        gram = to_host(design @ design.T)
        factor = np.linalg.cholesky(gram + np.diag(_RIDGE * np.diagonal(gram) + 1e-200))
        # The factor's last row holds the present value's coordinates on the regressors in turn.
        unexplained = np.cumsum(factor[-1, ::-1] ** 2)[::-1][sizes]
        order = int(np.argmin(n * np.log(unexplained / n_left) + _COST_OF_A_LAG * sizes))
        size = sizes[order]
        found = solve_triangular(factor[:size, :size].T, factor[-1, :size], check_finite=False)
        on_trend[j], lags = found[:2], np.zeros(order)
        if order:
            # A difference's coefficient adds to one lag and subtracts from the next.
            lags = np.diff(found[2 + count :], prepend=0, append=0)
            on_last[j] = found[2 : 2 + count]
            on_last[j, j] += lags[0]
        on_lags.append(lags)
    return on_trend, on_last, on_lags
