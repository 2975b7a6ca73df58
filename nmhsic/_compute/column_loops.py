"""Numba loops that set up columns. `ArrayBackend` describes what they compute."""

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.compiled import inlined, nan_aware_loop, reduction

_NEGLIGIBLE = 1e-11
"""A Cholesky factor ends once it leaves only this share of the trace."""


@inlined
def _count_gaps(ordered: HostArray, limit: float) -> tuple[int, float, float]:
    """Count the gaps up to a limit. Also return the largest of those, and the least of the rest."""
    count, below, above, first = 0, 0.0, np.inf, 0
    for last in range(1, len(ordered)):
        while ordered[last] - ordered[first] > limit:
            first += 1
        count += last - first
        below = max(below, ordered[last] - ordered[first])
        if first:
            above = min(above, ordered[last] - ordered[first - 1])
    return count, below, above


@nan_aware_loop
def _median_gap(ordered: HostArray) -> tuple[float, bool]:
    """Narrow two gaps of a sorted vector down on the median, by guessing from their counts."""
    n = len(ordered)
    total = n * (n - 1) // 2
    n_low, _, low = _count_gaps(ordered, 0.0)
    if n_low == total:
        return 0.0, True
    is_tied = n_low > total // 2
    wanted = 1 + (n_low + (total - n_low) // 2 if is_tied else total // 2)
    high, n_high = ordered[-1] - ordered[0], total
    # The median gap of normal values is 0.7 of the distance between their quartiles.
    guess, side = 0.7 * (ordered[3 * n // 4] - ordered[n // 4]), 0
    short, over = wanted - 0.5 - n_low, n_high - wanted + 0.5
    while low < high:
        count, below, above = _count_gaps(ordered, guess if low <= guess < high else low)
        # An end that stays twice counts half, or it might stay for long (the Illinois rule).
        if count >= wanted:
            high, over, short, side = below, count - wanted + 0.5, short / (1 + (side > 0)), 1
        else:
            low, short, over, side = above, wanted - 0.5 - count, over / (1 + (side < 0)), -1
        share = short / (short + over)
        is_wide = high > 16 * low  # as beside an outlier, where a line would creep
        guess = np.sqrt(low) * np.sqrt(high) if is_wide and side > 0 else low + share * (high - low)
    return low, is_tied


@nan_aware_loop
def median_gaps(values: HostArray, ends: HostArray) -> tuple[HostArray, HostArray]:
    """Run `_median_gap` on vectors that lie end to end."""
    gaps, are_tied = np.empty(len(ends)), np.empty(len(ends), np.bool_)
    for m in range(len(ends)):
        gaps[m], are_tied[m] = _median_gap(values[ends[m - 1] if m else 0 : ends[m]])
    return gaps, are_tied


@reduction
def principal_axes(matrices: HostArray) -> tuple[HostArray, HostArray]:
    """Decompose the pivoted Cholesky factors L, which are short for a smooth kernel.

    If LLᵀ has the eigenvector v, then LᵀL, the matrix, has Lᵀv with the same eigenvalue.
    """
    count, width, _ = matrices.shape
    values, vectors = np.zeros((count, width)), np.zeros((count, width, width))
    factor = np.empty((width, width))
    for m in range(count):
        left, rank = np.diag(matrices[m]).copy(), 0
        least = _NEGLIGIBLE * left.sum()
        while rank < width and left.sum() > least:
            pivot, row = left.argmax(), factor[rank]
            scale = 1 / np.sqrt(left[pivot])
            row[:] = matrices[m, pivot]
            for k in range(rank):
                for b in range(width):
                    row[b] -= factor[k, pivot] * factor[k, b]
            for b in range(width):
                row[b] *= scale
                left[b] -= row[b] * row[b]
            rank += 1
        if rank:
            found, small = np.linalg.eigh(factor[:rank] @ factor[:rank].T)
            axes = small.T @ factor[:rank]
            for k in range(rank):
                if found[k] > 0:
                    values[m, rank - 1 - k] = found[k]
                    vectors[m, rank - 1 - k] = axes[k] / np.sqrt(found[k])
    return values, vectors
