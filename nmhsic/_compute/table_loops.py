"""Numba loops over stacks of small tables, for which a call of BLAS costs more than its work.

Each is described where `ArrayBackend` has the same name. A table's width is a multiple of `LANES`.
"""

from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.compiled import inlined, loop
from nmhsic._compute.lanes import LANES, load, repeat, store, sum_lanes, transposed


@loop
def _multiply(left: HostArray, right: HostArray, out: HostArray) -> None:
    """Write the matrix product of ``left`` and ``right`` into ``out``.

    Five rows of the product are kept in registers. At the edge, the last row is repeated.
    """
    last, width = len(left) - 1, right.shape[1]
    for i in range(0, len(left), 5):
        j, k, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last), min(i + 4, last)
        for start in range(0, width, LANES):
            a = b = c = d = e = repeat(0.0)
            for inner in range(left.shape[1]):
                values, at = load(right, inner * width + start), np.uint64(inner)
                a = a + values * repeat(left[np.uint64(i), at])
                b = b + values * repeat(left[np.uint64(j), at])
                c = c + values * repeat(left[np.uint64(k), at])
                d = d + values * repeat(left[np.uint64(m), at])
                e = e + values * repeat(left[np.uint64(n), at])
            for row, total in ((i, a), (j, b), (k, c), (m, d), (n, e)):
                store(out, row * width + start, total)


@loop
def _columns_of(functions: HostArray, rank: int, multiple: int) -> HostArray:
    """Transpose each margin's first functions, and pad their number to a ``multiple``."""
    n_margins, n_groups, _, width = functions.shape
    columns = np.zeros((n_margins, n_groups, width, -(-rank // multiple) * multiple))
    for m in range(n_margins):
        for g in range(n_groups):
            for b in range(width):
                for k in range(rank):
                    columns[m, g, b, k] = functions[m, g, k, b]
    return columns


@inlined
def _copy_corner(source: HostArray, target: HostArray) -> None:
    for a in range(target.shape[0]):
        for b in range(target.shape[1]):
            target[a, b] = source[a, b]


@loop
def project_tables(
    tables: HostArray, left: HostArray, left_of: HostArray, right: HostArray, right_of: HostArray
) -> HostArray:
    n_pairs, n_groups, _, width = tables.shape
    columns = _columns_of(right, right.shape[2], LANES)
    half, padded = np.empty((left.shape[2], width)), np.empty((left.shape[2], columns.shape[3]))
    out = np.empty((n_pairs, n_groups, left.shape[2], right.shape[2]))
    for p in range(n_pairs):
        for g in range(n_groups):
            _multiply(left[left_of[p], g], tables[p, g], half)
            _multiply(half, columns[right_of[p], g], padded)
            _copy_corner(padded, out[p, g])
    return out


@loop
def decompose_tables(
    tables: HostArray,
    left: HostArray,
    left_of: HostArray,
    right: HostArray,
    right_of: HostArray,
    row_depth: int,
    column_depth: int,
) -> tuple[HostArray, HostArray, HostArray, HostArray]:
    n_pairs, n_groups, height, width = tables.shape
    rank = left.shape[2] - 1
    of_right = _columns_of(right, rank, LANES)
    half, padded = np.empty((rank, width)), np.empty((rank, of_right.shape[3]))
    smooth, squares = np.empty((n_pairs, n_groups, rank, rank)), np.empty((n_pairs, n_groups))
    rows = np.empty((n_pairs, n_groups, row_depth, height))
    columns = np.empty((n_pairs, n_groups, column_depth, width))
    for p in range(n_pairs):
        for g in range(n_groups):
            table, x, y = tables[p, g], left[left_of[p], g], right[right_of[p], g]
            _multiply(x[:rank], table, half)
            _multiply(half, of_right[right_of[p], g], padded)
            _copy_corner(padded, smooth[p, g])
            for k in range(column_depth):
                for b in range(width):
                    columns[p, g, k, b] = half[k, b] * y[rank, b]
            total = repeat(0.0)
            for a in range(height):
                of_row = repeat(0.0)
                for b in range(0, width, LANES):
                    cells = load(table, a * width + b) * load(y, rank * width + b)
                    of_row = of_row + cells * cells
                total = total + of_row * repeat(x[rank, a] * x[rank, a])
                for k in range(row_depth):
                    of_row = repeat(0.0)
                    for b in range(0, width, LANES):
                        of_row = of_row + load(table, a * width + b) * load(y, k * width + b)
                    rows[p, g, k, a] = sum_lanes(of_row) * x[rank, a]
            squares[p, g] = sum_lanes(total)
    return smooth, rows, columns, squares


@loop
def sums_of_squares(
    tables: HostArray,
    left: HostArray,
    left_of: HostArray,
    middle: HostArray,
    right: HostArray,
    right_of: HostArray,
) -> HostArray:
    n_pairs, n_groups, height, width = tables.shape
    half, cells = np.empty((middle.shape[2], width)), np.empty((height, width))
    of_left, out = _columns_of(left, left.shape[2], 1), np.zeros(n_pairs)
    for p in range(n_pairs):
        for g in range(n_groups):
            _multiply(middle[p, g], right[right_of[p], g], half)
            _multiply(of_left[left_of[p], g], half, cells)
            table, even, odd = tables[p, g], repeat(0.0), repeat(0.0)
            for cell in range(0, height * width, LANES):  # two sums in turn halve the latency
                values = load(cells, cell)
                even, odd = odd, even + values * values * load(table, cell)
            out[p] += sum_lanes(even + odd)
    return out


@loop
def merge_cells(tables: HostArray, rows: HostArray, columns: HostArray, size: int) -> HostArray:
    """Add up rows, transpose, and add up rows again, so that all the sums are of whole vectors."""
    n_pairs, height, width = tables.shape
    side = -(-size // LANES) * LANES
    half, padded = np.empty((side, width)), np.empty((side, side))
    merged = np.empty((n_pairs, size, size), tables.dtype)
    for p in range(n_pairs):
        table = tables[p]
        half.fill(0)
        padded.fill(0)
        for a in range(height):
            for b in range(0, width, LANES):
                at = rows[p, a] * width + b
                store(half, at, load(half, at) + load(table, a * width + b))
        for a in range(0, side, LANES):
            for b in range(0, width, LANES):
                for k, column in enumerate(transposed(_square(half, a * width + b, width))):
                    at = columns[p, b + k] * side + a
                    store(padded, at, load(padded, at) + column)
        _copy_corner(padded, merged[p])
    return merged


@inlined
def _square(matrix: HostArray, at: int, width: int) -> tuple[Any, ...]:
    """Load a vector at a flat position, and the seven below it."""
    return (
        load(matrix, at), load(matrix, at + width),
        load(matrix, at + 2 * width), load(matrix, at + 3 * width),
        load(matrix, at + 4 * width), load(matrix, at + 5 * width),
        load(matrix, at + 6 * width), load(matrix, at + 7 * width),
    )  # fmt: skip
