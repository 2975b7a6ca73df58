"""The exact null distribution of a pair's surprise, from random tables with the same margins."""

import math
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.random import stream
from nmhsic._inference.resampling.sequential import sequential_counts
from nmhsic._scores.combine import log_sum
from nmhsic._scores.nulls.table import TableNull

_FIRST_ROUND = 128
"""So many tables settle most p-values above 0.15 in one round."""
_CELLS_PER_ROUND = 2**18
"""A round's tables then take 2 MB."""
_CELLS_PER_PAIR = 2**23
"""This bounds the work on one pair, so that larger tables get fewer draws."""
_FEWEST_DRAWS = 199
"""However large its tables, a pair's p-value can then reach 0.005."""
_ROWS_PER_CELL_TO_SHUFFLE = 8
"""With more rows than this, drawing each cell's count is quicker than shuffling the rows."""


def affordable_draws(null: TableNull, n_resamples: int) -> int:
    """Say how many tables to draw for one pair, which depends on their size alone."""
    groups, rows, columns = _occupied(null)
    cells = len(groups) * len(rows) * len(columns)
    return min(n_resamples, max(_CELLS_PER_PAIR // cells, _FEWEST_DRAWS))


def permutation_pvalue(
    null: TableNull, log_surprise: float, n_draws: int, seed: int
) -> tuple[float, int]:
    """Return one pair's p-value, and the number of tables that it rests on.

    The draws depend on the margins and the seed alone.
    """
    groups, rows, columns = _occupied(null)
    cells = len(groups) * len(rows) * len(columns)
    null = replace(null, x=null.x.trimmed(groups, rows), y=null.y.trimmed(groups, columns))
    x, y = (side.counts[0].astype(np.int64) for side in (null.x, null.y))
    most_at_once = max(_CELLS_PER_ROUND // cells, 1)
    rng = stream(seed, "tables")

    def draw(_: HostArray, count: int) -> HostArray:
        statistics = null.components(random_tables(x, y, min(count, most_at_once), rng))[1]
        log_surprises = log_sum(null.log_terms(statistics))
        return log_surprises[:, None] >= log_surprise - 1e-6 * (1 + log_surprise)

    (reached,), (used,) = sequential_counts(draw, 1, n_draws, _FIRST_ROUND)
    return (1 + reached) / (1 + used), used


def random_tables(x: HostArray, y: HostArray, count: int, rng: np.random.Generator) -> HostArray:
    """Draw tables of shape (count, groups, a, b), with margins (groups, a) and (groups, b).

    `scipy.stats.random_table` does this for one group at a time, which is slow for hundreds.
    """
    shape = (count, *x.shape, y.shape[1])
    # The draws must not depend on which member comes first, nor on empty bins.
    is_swapped = x[x > 0].tolist() > y[y > 0].tolist()
    if x.sum() <= _ROWS_PER_CELL_TO_SHUFFLE * np.sum((x > 0).sum(axis=1) * (y > 0).sum(axis=1)):
        return _by_shuffling(x, y, shape, is_swapped, rng)
    return _cell_by_cell(y, x, count, rng).mT if is_swapped else _cell_by_cell(x, y, count, rng)


def _by_shuffling(
    x: HostArray, y: HostArray, shape: tuple[int, ...], is_swapped: bool, rng: np.random.Generator
) -> HostArray:
    """Draw tables of this shape by permuting one side's bins among the rows of each group."""
    rows = np.repeat(np.arange(x.size), x.ravel()) * y.shape[1]
    columns = np.repeat(np.arange(y.size) % y.shape[1], y.ravel())
    fixed, moved = (columns, rows) if is_swapped else (rows, columns)
    cells, sizes = np.tile(moved, (shape[0], 1)), x.sum(axis=1)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):  # groups of one size are shuffled together
        members = starts[sizes == size, None] + np.arange(size)
        cells[:, members] = rng.permuted(cells[:, members], axis=-1)
    cells += fixed + math.prod(shape[1:]) * np.arange(shape[0])[:, None]
    return np.bincount(cells.ravel(), np.ones(cells.size), math.prod(shape)).reshape(shape)


def _cell_by_cell(x: HostArray, y: HostArray, count: int, rng: np.random.Generator) -> HostArray:
    """Draw tables of shape (count, groups, a, b), one cell after another.

    Each count is hypergeometric, given the cells above it and to its left.
    """
    tables = np.zeros((count, *x.shape, y.shape[1]))
    left_in_columns = np.tile(y, (count, 1, 1))
    for a in np.flatnonzero(x.any(axis=0)):
        left_in_row, to_the_right = np.tile(x[:, a], (count, 1)), left_in_columns.sum(axis=2)
        for b in np.flatnonzero(y.any(axis=0)):
            to_the_right -= left_in_columns[..., b]
            counts = rng.hypergeometric(left_in_columns[..., b], to_the_right, left_in_row)
            tables[..., a, b] = counts
            left_in_row -= counts
            left_in_columns[..., b] -= counts
    return tables


def _occupied(null: TableNull) -> tuple[HostArray, HostArray, HostArray]:
    """Return the groups that a permutation can change, and the bins in use there."""
    x, y = (side.counts[0] > 0 for side in (null.x, null.y))
    groups = np.flatnonzero((x.sum(axis=1) > 1) & (y.sum(axis=1) > 1))
    return groups, np.flatnonzero(x[groups].any(axis=0)), np.flatnonzero(y[groups].any(axis=0))
