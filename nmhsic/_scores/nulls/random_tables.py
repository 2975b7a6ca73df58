"""The exact null distribution of a pair's surprise, from random tables with the same margins."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.random import stream
from nmhsic._common.runner import Runner
from nmhsic._inference.resampling.sequential import ENOUGH_TO_STOP, sequential_counts
from nmhsic._scores.combine import log_sum
from nmhsic._scores.findings import Findings, Question
from nmhsic._scores.nulls.table import MARGIN_OF_BOUND, TableNull

_FIRST_ROUND = 128
"""So many tables settle most p-values above 0.15 in one round."""
_CELLS_PER_ROUND = 2**18
"""A round's tables then take 2 MB."""
_CELLS_PER_PAIR = 2**23
"""This bounds the work on one pair, so that larger tables get fewer draws."""
_CELLS_THAT_DECIDE_NOTHING = 2**24
"""A map spends about a tenth of a second on p-values that cannot change any of its findings."""
_LEAST_RATIO = 0.02
"""Even on a dozen real rows, an exact p-value is seldom further below the large-sample one."""
_CELLS_TO_SET_UP, _CELLS_OF_A_DRAW = 2**17, 256
"""Each pair and each of its draws cost as much as so many more cells."""
_FEWEST_DRAWS = 199
"""However large its tables, a pair's p-value can then reach 0.005."""
_PADDING = 8
"""The compiled loops take rows of tables whose lengths are multiples of this."""
_ROWS_PER_CELL_TO_SHUFFLE = 8
"""With more rows than this, drawing each cell's count is quicker than shuffling the rows."""


def choose_to_permute(
    found: Findings, question: Question, count_cells: Callable[[HostArray], HostArray]
) -> HostArray:
    """Mark the pairs whose bounds are to be replaced. ``count_cells`` takes their positions.

    A joint test needs none once a pair is decisive. A map needs those that could become findings,
    and spends a budget on the others, starting just above the level.
    """
    is_chosen = question.is_worth_permuting(found)
    if question.wants_strongest:
        return is_chosen & ~question.is_beyond_permutations(found.log_pvalue).any()
    if question.adjust is None or not len(bounds := np.flatnonzero(is_chosen)):
        return is_chosen
    cells, large_sample = count_cells(bounds), found.log_pvalue[bounds] - math.log(MARGIN_OF_BOUND)
    most_draws, at_best = _affordable_draws(cells, question.n_resamples), found.log_pvalue.copy()
    at_best[bounds] = np.maximum(
        large_sample + math.log(_LEAST_RATIO), -math.log(question.n_resamples + 1)
    )
    is_found, could_be = (
        question.adjust(some)[bounds] <= math.log(question.alpha)
        for some in (found.log_pvalue, at_best)
    )
    draws = np.clip(ENOUGH_TO_STOP * np.exp(-large_sample), _FIRST_ROUND, most_draws)
    costs = (_CELLS_TO_SET_UP + draws * (cells + _CELLS_OF_A_DRAW)) * (is_found | ~could_be)
    is_below = found.log_pvalue[bounds] <= math.log(question.alpha)
    order = np.lexsort((large_sample, is_below, costs > 0))
    is_chosen[bounds[order[np.cumsum(costs[order]) > _CELLS_THAT_DECIDE_NOTHING]]] = False
    return is_chosen


def permute_pairs(
    observed: Sequence[tuple[int, TableNull, HostArray]],
    found: Findings,
    n_resamples: int,
    seed: int,
    runner: Runner,
) -> None:
    """Replace bounds by permutation p-values, where enough draws are affordable.

    Each pair comes with its position in ``found``, its null and its `TableNull.log_terms`.
    """
    known: dict[Hashable, tuple[float, int]] = {}  # pairs of rare events often have one table

    def permute(pair: tuple[int, TableNull, HostArray]) -> None:
        i, null, log_terms = pair
        n_draws = int(_affordable_draws(math.prod(map(len, _occupied(null))), n_resamples))
        if found.log_pvalue[i] <= -math.log(n_draws + 1):
            return
        log_surprise = float(log_sum(log_terms)[0])
        key = (null.x.fingerprint(), null.y.fingerprint(), round(log_surprise, 9))
        if key not in known:
            known[key] = permutation_pvalue(null, log_surprise, n_draws, seed)
        pvalue, found.n_resamples[i] = known[key]
        found.log_pvalue[i], found.is_bound[i] = math.log(pvalue), 0
        if found.parts:
            for name, values in null.parts(log_terms, found.log_pvalue[i : i + 1]).items():
                found.parts[name][i] = values[0]

    for _ in runner.map(permute, observed, len(observed), "permutations"):
        pass


def _affordable_draws(cells: HostArray | int, n_resamples: int) -> HostArray:
    """Say how many tables to draw for pairs, which depends on their sizes alone."""
    return np.minimum(np.maximum(_CELLS_PER_PAIR // cells, _FEWEST_DRAWS), n_resamples)


def permutation_pvalue(
    null: TableNull, log_surprise: float, n_draws: int, seed: int
) -> tuple[float, int]:
    """Return one pair's p-value, and the number of tables that it rests on.

    The draws depend on the margins and the seed alone.
    """
    groups, rows, columns = _occupied(null)
    cells = len(groups) * len(rows) * len(columns)
    null = replace(
        null, x=null.x.trimmed(groups, rows), y=null.y.trimmed(groups, columns, _PADDING)
    )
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
