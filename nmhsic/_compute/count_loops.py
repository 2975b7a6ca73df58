"""Numba loops behind the tables of counts.

Each is described where `ArrayBackend` has the same name. Indices are unsigned, which spares Numba's
test for negative ones.
"""

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.compiled import nan_aware_loop
from nmhsic._compute.lanes import LANES, count_less, load, repeat

_ROWS_AT_ONCE = 2048
"""The cell numbers of this many rows take 4 kB, and so stay in the fastest cache."""


@nan_aware_loop
def assign_bins(values: HostArray, cuts: HostArray, codes: HostArray) -> None:
    """Write the bin of each value into ``codes``.

    A value is compared with every eighth cut at once, and then with the eight cuts of its run.
    """
    padded = np.full(max(len(cuts) + 1, LANES**2), np.inf)
    padded[: len(cuts)] = cuts
    pivots = padded[LANES - 1 :: LANES].copy()
    first = load(pivots, 0)
    for i in range(len(values)):
        value = repeat(values[i])
        below = count_less(first, value)
        for k in range(LANES, len(pivots), LANES):
            below += count_less(load(pivots, k), value)
        below = LANES * below + count_less(load(padded, LANES * below), value)
        codes[i] = len(cuts) if np.isnan(values[i]) else below


@nan_aware_loop
def _count_rows(
    x: HostArray, y: HostArray, width: int, cells: HostArray, counts: HostArray
) -> None:
    """Add the rows with bins ``x`` and ``y`` to the flat table ``counts``.

    Loads limit the speed. So a vectorised loop first writes the rows' cell numbers into the buffer
    ``cells``, from which they are read four at a time.
    """
    for i in range(len(x)):
        cells[i] = np.uint16(x[i] * width + y[i])
    fours = cells.view(np.uint64)
    for i in range(len(x) // 4):
        four = fours[i]
        for shift in (0, 16, 32, 48):
            counts[np.uint16(four >> np.uint64(shift))] += np.uint32(1)
    for i in range(len(x) // 4 * 4, len(x)):
        counts[cells[i]] += np.uint32(1)


@nan_aware_loop
def count_cells(codes: HostArray, groups: HostArray, pairs: HostArray, tables: HostArray) -> None:
    """Fill ``tables``, of shape (pairs, groups, rows, columns). ``groups`` may be empty."""
    _, _, height, width = tables.shape
    flat, cells = tables.reshape(len(tables), -1), np.empty(_ROWS_AT_ONCE, np.uint16)
    row, size = np.uint64(width), np.uint64(height * width)
    for k in range(len(pairs)):
        x, y, counts = codes[pairs[k, 0]], codes[pairs[k, 1]], flat[k]
        for cell in range(len(counts)):
            counts[cell] = 0
        if len(groups):
            for i in range(len(x)):
                counts[np.uint64(groups[i]) * size + x[i] * row + y[i]] += np.uint32(1)
        else:
            for start in range(0, len(x), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                _count_rows(x[rows], y[rows], np.uint16(width), cells, counts)
