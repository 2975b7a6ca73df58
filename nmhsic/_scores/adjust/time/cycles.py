"""Find and take off the cycles that no calendar names, and the slowest movements."""

import functools
import math
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray, namespace, to_host
from nmhsic._common.whitening import gram_schmidt
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.timeline import Timeline
from nmhsic._scores.adjust.time.autoregression import MOST_LAGS
from nmhsic._scores.adjust.time.effects import Series

_FEWEST_CYCLES_OF_A_PERIOD = 3
_Z_SCORE_OF_A_PERIOD = 4.0
_SLOTS_FOR_PERIODS = 2**14
"""The search for a hidden period looks at only this many of the first slots."""
_CHANCE_OF_A_LINE = 0.1
"""White noise has about this chance that some frequency is taken for a spectral line."""
_SLOWEST_PER_ROOT = 0.3
"""This many times √n of the lowest frequencies are removed, since trends hide among them."""
_N_SLOW, _LIMIT_OF_SLOW = 2, 1.5
"""The two highest of those are spared, unless their power exceeds this multiple of the mean."""
_MOST_COSINES, _MOST_WAVES, _ROWS_PER_WAVE = 24, 8, 50
"""These bound the functions of uneven times, which no Fourier transform takes off at once."""
_CELLS_PER_ROW, _FREQUENCIES_AROUND = 4, 201
"""Uneven times are rounded to so fine a grid, and a peak is compared with so many neighbours."""


def hidden_period(series: Series) -> int | None:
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
    periods = np.arange(MOST_LAGS, length // _FEWEST_CYCLES_OF_A_PERIOD + 1)
    counts = (length - 1) // periods
    repeated = np.repeat(periods, counts)
    return repeated, repeated * (1 + np.arange(len(repeated)) - np.searchsorted(repeated, repeated))


def remove_spectral_lines(series: Series, backend: ArrayBackend) -> Series:
    """Remove the frequencies that stand out of the periodogram, as in Fisher's (1929) test.

    They are cycles of any other length. The lowest frequencies always go: two series may share a
    trend that the autoregression has only dampened, and that is too weak to see in either.
    """
    from scipy.fft import next_fast_len

    xp, length = namespace(series.values), series.values.shape[1]
    padded = next_fast_len(length, real=True)
    spectrum = xp.fft.rfft(series.values, n=padded, axis=1)
    power = xp.real(spectrum) ** 2 + xp.imag(spectrum) ** 2
    limits = np.full(power.shape[1], _limit_of_lines(power.shape[1]))
    n_slowest = _count_slowest(length)
    limits[n_slowest : n_slowest + _N_SLOW] = _LIMIT_OF_SLOW
    limits += math.log(power.shape[0])  # since any of the functions may show a line
    limits[:n_slowest] = -1.0
    is_line = power > backend.upload(limits) * xp.mean(power, axis=1, keepdims=True)
    # All functions lose the same lines, or some mixture of them could be left with little else.
    is_line = xp.any(is_line, axis=0, keepdims=True)
    lines = xp.fft.irfft(xp.where(is_line, spectrum, xp.zeros_like(spectrum)), n=padded, axis=1)
    values = series.values - lines[:, :length] * backend.upload(1.0 * series.is_present)
    return replace(series, values=values)


def _limit_of_lines(count: int) -> float:
    """Return the multiple of their mean that so many powers of white noise seldom reach."""
    return math.log(count / _CHANCE_OF_A_LINE)


def _count_slowest(n: int) -> int:
    """Count the lowest frequencies that always go, the constant among them."""
    return max(round(_SLOWEST_PER_ROOT * math.sqrt(n)) - _N_SLOW, 1)


def remove_waves(series: Series, timeline: Timeline, backend: ArrayBackend) -> Series:
    """Regress a series with uneven steps on a smooth trend and on waves, in its exact times.

    What two series have in common would otherwise change in both by more over a longer step.
    """
    assert timeline.instants is not None
    present = np.flatnonzero(series.is_present)
    times, labels = timeline.instants[present], timeline.series[present]
    values, sizes = to_host(series.values)[:, present], np.bincount(labels).clip(1)
    count = min(2 * _count_slowest(len(times)), _MOST_COSINES)
    functions = np.vstack([times, times**2, np.cos(np.pi * np.c_[1:count] * times)])
    basis = np.empty((0, len(times)))
    for _ in range(1 + min(len(times) // _ROWS_PER_WAVE, _MOST_WAVES)):
        for function in functions:
            function -= (np.bincount(labels, function) / sizes)[labels]
        functions -= functions @ basis.T @ basis
        functions = gram_schmidt(functions @ functions.T, 1e-9 * len(times)) @ functions
        values, basis = values - values @ functions.T @ functions, np.vstack([basis, functions])
        if (frequency := _outstanding_frequency(times, values)) is None:
            break
        # The products with the time make up for a small error in the frequency.
        wave = np.array([np.cos(frequency * times), np.sin(frequency * times)])
        functions = np.vstack([wave, wave * times])
    on_slots = np.zeros(series.values.shape)
    on_slots[:, present] = values
    return replace(series, values=backend.upload(on_slots))


def _outstanding_frequency(times: HostArray, values: HostArray) -> float | None:
    """Return the angular frequency at which the first two functions' periodograms peak, if any.

    ``times`` runs from 0 to 1, and ``values`` has the shape (functions, rows).
    """
    from scipy.fft import next_fast_len, rfft
    from scipy.ndimage import uniform_filter1d

    n_cells = _CELLS_PER_ROW * len(times)
    cells, size = np.rint(times * n_cells).astype(np.intp), next_fast_len(2 * n_cells, real=True)
    power = np.array([np.abs(rfft(np.bincount(cells, row), size)) ** 2 for row in values[:2]])
    logs = np.log(power[:, 1:] + 1e-200)
    # The power of noise is exponential, whose log falls short of its mean's by Euler's constant.
    excess = (logs - uniform_filter1d(logs, _FREQUENCIES_AROUND) - np.euler_gamma).max(axis=0)
    if math.exp(min(excess.max(), 100)) < _limit_of_lines(len(excess)):
        return None
    return 2 * np.pi * (1 + int(excess.argmax())) * n_cells / size
