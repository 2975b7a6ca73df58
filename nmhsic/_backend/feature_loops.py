"""Numba loops that look up one variable's features, and sum features by code."""

import numpy as np

from nmhsic._backend.compiled import loop
from nmhsic._common.arrays import HostArray


@loop
def interpolate(
    points: HostArray, start: float, step: float, table: HostArray, out: HostArray
) -> HostArray:
    """Cubic interpolation, where table[j] is the value at start + j·step.

    Returns the positions of the points that the table does not cover.
    """
    outside = np.empty(len(points), np.int64)
    n_outside = 0
    for i in range(len(points)):
        position = (points[i] - start) * (1 / step)
        if not 1.0 <= position < len(table) - 2.0:
            outside[n_outside] = i
            n_outside += 1
            continue
        j = int(position)
        t = position - j
        inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
        a, b, c, d = inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)
        before, low, high, after = table[j - 1], table[j], table[j + 1], table[j + 2]
        for k in range(table.shape[1]):
            out[k, i] = a * before[k] + b * low[k] + c * high[k] + d * after[k]
    return outside[:n_outside]


@loop
def outer_sums(codes: HostArray, left: HostArray, right: HostArray, out: HostArray) -> None:
    column = np.empty(len(right))
    for i in range(len(codes)):
        for b in range(len(right)):
            column[b] = right[b, i]
        cell = out[codes[i]]
        for a in range(len(left)):
            factor, total = left[a, i], cell[a]
            for b in range(len(column)):
                total[b] += factor * column[b]


@loop
def gather_columns(table: HostArray, indices: HostArray, out: HostArray) -> None:
    for k in range(len(table)):
        row, picked = table[k], out[k]
        for i in range(len(indices)):
            picked[i] = row[indices[i]]
