"""Resamples of ‖FᵀG‖²/n, for two variables' centred features with a row for each observation."""

import math

import numpy as np

from nmhsic._common.arrays import Array, ArrayOrNumber, HostArray, as_float64, spans, take, to_host
from nmhsic._compute.problem import Problem
from nmhsic._inference.resampling.resampler import Resampler, norm_tolerance

_MOST_CORRELATIONS = 1024
"""Each pair of features takes one inverse FFT, so very many cost more than the random shifts."""


def cross_resampler(
    problem: Problem, fixed: Array, moved: Array, null: str, held_rows: HostArray | None = None
) -> Resampler:
    """Return a resampler for features of shape (n, rank), which reorders the rows of ``moved``."""
    backend, n = problem.backend, problem.n
    xp, products = backend.xp, fixed.shape[1] * moved.shape[1]
    if null == "shift" and can_shift_at_once(problem, fixed.shape[1], moved.shape[1]):
        return shift_at_once(problem, fixed.T, moved.T)
    held_cross: ArrayOrNumber = 0.0
    if held_rows is not None and not problem.sample.is_grouped:
        held_cross = as_float64(take(fixed, held_rows).T @ take(moved, held_rows))
        fixed, moved = (take(side, problem.free_rows(held_rows)) for side in (fixed, moved))
    width, n_free = max(fixed.shape[1], moved.shape[1], 1), fixed.shape[0]
    blocks = spans(n_free, max(backend.tile // width, 256))

    def evaluate(orders: HostArray) -> Array:
        indices = backend.upload(orders)
        statistics = []
        for batch in spans(len(orders), backend.tile // (max(n, width) * width)):
            cross = held_cross + sum(
                as_float64(fixed[rows, :].T @ backend.gather(moved, indices[batch, 0, rows]))
                for rows in blocks
            )
            statistics.append(xp.sum(cross * cross, axis=(1, 2)) / n)
        return xp.concat(statistics)

    observed = float(to_host(evaluate(np.arange(n_free)[None, None]))[0])
    tolerance = _tolerance(problem, fixed, moved, observed)
    return Resampler(evaluate, observed, tolerance, n * products / 4, held_rows)


def can_shift_at_once(problem: Problem, first_rank: int, second_rank: int) -> bool:
    """Say whether `shift_at_once` applies, pays and fits in memory."""
    needed = 8 * problem.n * (4 * (first_rank + second_rank) + 16 * problem.backend.runner.workers)
    return (
        not problem.sample.is_grouped
        and 0 < first_rank * second_rank <= _MOST_CORRELATIONS
        and needed <= problem.backend.max_memory
    )


def shift_at_once(problem: Problem, fixed: Array, moved: Array) -> Resampler:
    """Return a resampler that looks up all n circular shifts, for features of shape (rank, n).

    For any two features, the sums of products at all shifts are one cross-correlation by FFT.
    """
    from scipy.fft import next_fast_len

    backend, n = problem.backend, problem.n
    xp = backend.xp
    # Where n has a large prime factor, padding with zeros and folding back is quicker.
    length = n if next_fast_len(n, real=True) == n else next_fast_len(2 * n, real=True)
    first, second = (
        [xp.fft.rfft(as_float64(side[a, :]), n=length) for a in range(side.shape[0])]
        for side in (fixed, moved)
    )

    def squares(spectrum: Array) -> Array:
        """Return one fixed feature's part of the statistic at each shift, of shape (n,)."""
        total: ArrayOrNumber = 0.0
        conjugate = xp.conj(spectrum)
        for other in second:
            sums = xp.fft.irfft(conjugate * other, n=length)
            total += (sums if length == n else sums[:n] + sums[length - n :]) ** 2
        return total

    statistics: ArrayOrNumber = sum(backend.runner.map(squares, first, len(first), "shifting")) / n
    observed = float(to_host(statistics[:1])[0])
    return Resampler(
        evaluate=lambda offsets: take(statistics, offsets),
        observed=observed,
        tolerance=_tolerance(problem, fixed, moved, observed),
        cost=1.0,
        draw=lambda rng, count: (rng.random(count) * n).astype(np.int64),
        batch=n,
    )


def _tolerance(problem: Problem, fixed: Array, moved: Array, observed: float) -> float:
    """Return how far rounding can move the statistic of these features."""
    norms = (float(to_host(problem.backend.xp.linalg.vector_norm(side))) for side in (fixed, moved))
    return norm_tolerance(
        problem.n, observed, problem.backend.rounding * math.prod(norms) / problem.n
    )
