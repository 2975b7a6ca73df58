"""Resamples of any statistic that is made of sums of products of the variables' features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, ArrayOrNumber, HostArray, spans, take, to_host
from nmhsic._compute.problem import require_memory
from nmhsic._data.sample import Sums, add_sums
from nmhsic._features.subsets import Subsets
from nmhsic._features.table import ROWS_PER_BLOCK, FeatureTable, Summarise
from nmhsic._inference.resampling.resampler import Resampler

_LARGEST_BATCH = 16
_COST_OF_A_MOVE = 5
"""In shuffled rows, whose features need not be evaluated again."""


@dataclass(frozen=True)
class Statistic:
    variables: Sequence[int]
    summarise: Summarise
    finish: Callable[[Sums], HostArray]
    """From the sums to a value, or a row of them, for each resample of the batch."""
    size: int
    """How many sums one resample needs."""
    cells: int
    """The most combinations of codes in one of them."""
    tolerance: Callable[[ArrayOrNumber], ArrayOrNumber]
    """How far rounding can move a value."""

    @classmethod
    def of_subsets(cls, subsets: Subsets) -> "Statistic":
        """Give a value for each subset."""
        return cls(
            subsets.variables,
            subsets.summarise,
            subsets.statistics,
            subsets.total_size,
            subsets.most_cells,
            tolerance=lambda values: 1e-7 * values + 1e-12,
        )


def shuffle_all_rows(
    table: FeatureTable,
    statistic: Statistic,
    held_rows: HostArray | None = None,
    moving: Sequence[int] | None = None,
) -> Resampler:
    """Resample by reordering the ``moving`` variables, by default all but the first."""
    moving = statistic.variables[1:] if moving is None else moving
    problem, backend = table.problem, table.problem.backend
    xp, n = backend.xp, problem.n
    varying = [m for m in statistic.variables if m in table.features]
    width = table.width(varying)
    require_memory(problem, 2 * 8 * n * width, "Resampling the features", 'null="spectral"')
    values, codes = table.held(varying)
    free = None if held_rows is None else problem.free_rows(held_rows)

    def evaluate(orders: HostArray) -> Array:
        batch = len(orders)
        if free is not None:
            full = np.tile(np.arange(n), (batch, len(moving), 1))
            full[:, :, free] = free[orders]
            orders = full
        indices = backend.upload(orders)

        def in_place(array: Array, rows: slice) -> Array:
            shape = (*array.shape[:-2], batch, rows.stop - rows.start)
            return xp.broadcast_to(array[..., rows], shape)

        def summarise(rows: slice) -> Sums:
            moved = {
                m: backend.gather_columns(array[..., 0, :], indices[:, moving.index(m), rows])
                if m in moving
                else in_place(array, rows)
                for m, array in values.items()
            }
            return statistic.summarise(moved, None if codes is None else in_place(codes, rows))

        blocks = spans(n, max(4 * backend.tile // (batch * width), 1024))
        return backend.upload(statistic.finish(add_sums(map(summarise, blocks))))

    unmoved = np.tile(np.arange(n if free is None else len(free)), (1, len(moving), 1))
    observed = to_host(evaluate(unmoved))[0]
    return Resampler(
        evaluate,
        observed,
        statistic.tolerance(observed),
        cost=n * (10 * len(varying) + width),
        held_rows=held_rows,
        n_variables=1 + len(moving),
        batch=_batch_size(table, statistic, n),
    )


def move_unusual_rows(table: FeatureTable, statistic: Statistic, rare: Sequence[int]) -> Resampler:
    """Permute only the ``rare`` variables, which mostly take one value, by moving their others.

    A resample's sums are those with these variables at their modes throughout, plus a change in
    the few rows where an unusual value lands. That is exact, at a cost that does not grow with n.
    """
    problem, backend, centring = table.problem, table.problem.backend, table.centring
    xp, modes = backend.xp, {m: table.modes[m].point for m in rare}
    variables = [m for m in statistic.variables if m in table.features]
    summarise = statistic.summarise

    def sums_at(points: dict[int, Array], groups: Array | None, batch: int, usual: bool) -> Sums:
        if usual:
            points = points | {
                m: xp.broadcast_to(mode, points[m].shape) for m, mode in modes.items()
            }
        rows = None if groups is None else backend.xp.reshape(groups, (batch, -1))
        return summarise(centring.values(points, groups, batch), rows)

    def survey(points: list[Array], groups: Array | None) -> Sums:
        block = {m: points[m] for m in variables}
        unusual = {}
        for m, mode in modes.items():
            rows = xp.nonzero(xp.any(points[m] != mode, axis=1))[0]
            where = [] if groups is None else [xp.take(groups, rows)]
            unusual["points", m], unusual["groups", m] = [xp.take(points[m], rows, axis=0)], where
        as_given = {
            ("given", key): total for key, total in sums_at(block, groups, 1, False).items()
        }
        return sums_at(block, groups, 1, True) | as_given | unusual

    sums = problem.sum_blocks(survey, table.width(variables), ROWS_PER_BLOCK)
    choices = {m: xp.concat([modes[m], *sums.pop(("points", m))]) for m in rare}
    their_groups = [
        to_host(xp.concat(pieces)) if (pieces := sums.pop(("groups", m))) else None for m in rare
    ]
    counts = [choices[m].shape[0] - 1 for m in rare]
    given = {
        key[1]: sums.pop(key) for key in list(sums) if isinstance(key, tuple) and key[0] == "given"
    }
    observed = statistic.finish(given)[0]
    sampler = _RowSampler(problem.n, problem.all_groups())
    size = sum(counts)
    batch = _batch_size(table, statistic, size)

    def draw(rng: np.random.Generator, count: int) -> tuple[HostArray, list[Array], HostArray]:
        """Return rows, their points, and each rare variable's choice in them.

        Spare slots stay usual.
        """
        rows = np.zeros((count, size), dtype=np.int64)
        chosen = np.zeros((len(rare), count, size), dtype=np.int64)
        for b in range(count):
            landed = [
                sampler.rows(rng, *arguments)
                for arguments in zip(counts, their_groups, strict=True)
            ]
            distinct, slots = np.unique(np.concatenate(landed), return_inverse=True)
            rows[b, : len(distinct)] = distinct
            for j, of_variable in enumerate(np.split(slots, np.cumsum(counts)[:-1])):
                chosen[j, b, of_variable] = 1 + np.arange(len(of_variable))
        nowhere = rows[0, :1]
        wanted = [
            rows.ravel() if m in variables and m not in rare else nowhere
            for m in range(problem.n_variables)
        ]
        return rows, problem.points_at(wanted), chosen

    def evaluate(drawn: tuple[HostArray, list[Array], HostArray]) -> Array:
        rows, points, chosen = drawn
        values = []
        for some in spans(len(rows), batch):
            block = {
                m: points[m][some.start * size : some.stop * size, :]
                for m in variables
                if m not in rare
            }
            block |= {m: take(choices[m], chosen[j, some].ravel()) for j, m in enumerate(rare)}
            groups = (
                None
                if sampler.groups is None
                else backend.upload(sampler.groups[rows[some].ravel()])
            )
            new, old = (
                sums_at(block, groups, some.stop - some.start, usual) for usual in (False, True)
            )
            values.append(statistic.finish({key: sums[key] + new[key] + -old[key] for key in sums}))
        return backend.upload(np.concatenate(values))

    # On Dask every batch costs a pass over the data.
    per_pass = backend.max_memory // (8 * 32 * size * (len(variables) + len(rare)))
    return Resampler(
        evaluate,
        observed,
        statistic.tolerance(observed),
        cost=size * (60 * len(variables) + 2 * table.width(variables)),
        draw=draw,
        batch=batch if problem.is_in_memory else max(per_pass, 1),
    )


def can_move_unusual_rows(table: FeatureTable, rare: Sequence[int]) -> bool:
    problem = table.problem
    if any(m not in table.modes for m in rare):
        return False
    unusual = sum(table.modes[m].n_unusual for m in rare)
    if not problem.is_in_memory:
        return unusual <= problem.n and not problem.sample.is_grouped
    return _COST_OF_A_MOVE * unusual <= problem.n


class _RowSampler:
    """Draws the distinct rows on which a variable's unusual values land, each within its group."""

    def __init__(self, n: int, groups: HostArray | None) -> None:
        self.n, self.groups = n, groups
        if groups is not None:
            self.by_group = np.argsort(groups, kind="stable")
            self.sizes = np.bincount(groups)
            self.starts = np.cumsum(self.sizes) - self.sizes

    def rows(
        self, rng: np.random.Generator, count: int, their_groups: HostArray | None
    ) -> HostArray:
        if their_groups is None:
            return rng.choice(self.n, count, replace=False)
        # Shuffle the groups in which the values are not rare after all.
        is_crowded = 4 * np.bincount(their_groups, minlength=len(self.sizes)) > self.sizes
        slots = np.flatnonzero(is_crowded[their_groups])
        slots = slots[np.argsort(their_groups[slots], kind="stable")]
        sizes = self.sizes[is_crowded]
        group, offsets = np.repeat(np.flatnonzero(is_crowded), sizes), np.cumsum(sizes) - sizes
        places = self.starts[group] + np.arange(len(group)) - np.repeat(offsets, sizes)
        places = places[np.argsort(2 * group + rng.random(len(group)))]
        turn = np.arange(len(slots)) - np.searchsorted(their_groups[slots], their_groups[slots])
        landed = np.empty(count, dtype=np.int64)
        landed[slots] = places[np.searchsorted(group, their_groups[slots]) + turn]
        # Elsewhere draw again until all differ. That favours no row, so it is uniform.
        again = np.flatnonzero(~is_crowded[their_groups])
        while len(again):
            landed[again] = self.starts[their_groups[again]] + rng.integers(
                self.sizes[their_groups[again]]
            )
            again = np.delete(np.arange(count), np.unique(landed, return_index=True)[1])
        return self.by_group[landed]


def _batch_size(table: FeatureTable, statistic: Statistic, rows: int) -> int:
    if statistic.cells > table.problem.n:  # each resample occupies cells of its own
        return 1
    width = table.width(m for m in statistic.variables if m in table.features)
    affordable = 8 * table.problem.backend.tile // (statistic.size + 2 * width * rows)
    return int(np.clip(affordable, 1, _LARGEST_BATCH))
