"""Count the tables of many pairs, a batch of equal shapes at a time."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, spans, take, to_host
from nmhsic._common.runner import Runner
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample, Sample, Sums, add_sums
from nmhsic._scores.scores.bins import Bins

Outcome = TypeVar("Outcome")

_BYTES_PER_BATCH = 2**26
"""Smaller batches spend more time in the interpreter, where threads wait for each other."""
_BYTES_BESIDE_A_TABLE = 6000
"""The sums and the nulls of one table take about this much."""
_FEWEST_PAIRS_FOR_A_THREAD = 512
_INCREMENTS_PER_BATCH = 5 * 10**7
"""On many rows, this keeps a batch short enough for Ctrl-C and the progress bar."""
_ROWS_PER_BLOCK = 2**16
"""A thread assigns so many rows to bins at a time."""
_COPIES_OF_A_TABLE = 16
"""Memory must allow for these, since workers and partial sums each hold their own."""


@dataclass(frozen=True)
class Batch:
    """Some pairs whose tables have the same shape."""

    positions: HostArray
    """The positions of these pairs among all that were asked for."""
    pairs: HostArray
    """Each pair's two columns, perhaps the other way round, in the shape (pairs, 2)."""
    shape: tuple[int, int, int]
    """The shape of a pair's tables: the groups, and the widths of its two members."""


@dataclass(frozen=True)
class Side:
    """The distinct margins on one side of a batch. A complete column has only one."""

    columns: HostArray
    """The column of each margin, of shape (margins,)."""
    counts: HostArray
    """The rows in each bin, of shape (margins, groups, bins)."""
    of_pair: HostArray
    """Each pair's position among the margins, of shape (pairs,)."""

    @classmethod
    def of(cls, columns: HostArray, tables: Array, axis: int, has_gaps: bool) -> "Side":
        """Sum tables, of shape (pairs, groups, width of x, width of y), over the other's axis."""
        xp, of_pair = namespace(tables), np.arange(len(columns))
        if not has_gaps:
            columns, first, of_pair = np.unique(columns, return_index=True, return_inverse=True)
            tables = take(tables, first)
        ones = xp.ones(tables.shape[axis], dtype=xp.float64, device=tables.device)
        sums = as_float64(tables) @ ones if axis == 3 else ones @ as_float64(tables)
        return cls(columns, to_host(sums), of_pair)


@dataclass(frozen=True)
class Tables:
    """A batch's tables. A row that lacks either member of a pair is not counted."""

    counts: Array
    """The rows in each cell, on the device, of shape (pairs, groups, width of x, width of y)."""
    x: Side
    y: Side
    batch: Batch


def in_batches(
    sample: Sample, bins: Mapping[int, Bins], pairs: HostArray, backend: ArrayBackend
) -> list[Batch]:
    """Split pairs, of shape (pairs, 2), into batches whose members are of the same two kinds.

    Columns that follow each other in ``bins`` share their batches.
    """
    kinds, places = np.zeros((2, len(sample.variables)), dtype=np.int64)
    counts = Counter[int]()
    for m, column in bins.items():
        has_gaps = sample.variables[m].n_missing > 0
        # The last two bits hold the flags, so that the kinds sort by their widths.
        kinds[m] = kind = 4 * column.width + 2 * column.is_ordered + has_gaps
        places[m] = counts[kind]
        counts[kind] += 1
    pairs = np.where(kinds[pairs[:, :1]] > kinds[pairs[:, 1:]], pairs[:, ::-1], pairs)
    batches = []
    for alike in _grouped(kinds[pairs[:, 0]] * (kinds.max() + 1) + kinds[pairs[:, 1]]):
        x, y = pairs[alike[0]]
        shape = (sample.n_groups, bins[x].width, bins[y].width)
        n_bytes = math.prod(shape) * backend.bytes_per_count(sample.n) + _BYTES_BESIDE_A_TABLE
        size = min(
            min(_BYTES_PER_BATCH, backend.max_memory // _COPIES_OF_A_TABLE) // n_bytes,
            _INCREMENTS_PER_BATCH // sample.n_stored,
            max(len(alike) // backend.runner.workers, _FEWEST_PAIRS_FOR_A_THREAD),
        )
        runs = (alike[run] for run in _in_squares(places[pairs[alike]], max(size, 1)))
        batches += [Batch(run, pairs[run], shape) for run in runs]
    return batches


def _in_squares(pairs: HostArray, size: int) -> Iterator[HostArray]:
    """Yield the positions of at most ``size`` pairs at a time, from whole squares of the map.

    A batch then has few distinct columns, and many batches have the very same ones on one side.
    """
    rows, columns = (pairs // math.isqrt(size)).T
    run: list[HostArray] = []
    length = 0
    for square in _grouped(rows * (columns.max() + 1) + columns):
        if run and length + len(square) > size:
            yield np.concatenate(run)
            run, length = [], 0
        run.append(square)
        length += len(square)
    yield np.concatenate(run)


def _grouped(keys: HostArray) -> list[HostArray]:
    """Return the positions of each distinct key."""
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def map_tables(
    analyse: Callable[[Tables], Outcome],
    sample: Sample,
    bins: Mapping[int, Bins],
    batches: Sequence[Batch],
    backend: ArrayBackend,
) -> Iterator[Outcome]:
    """Count and analyse each batch's tables.

    If a byte for each value fits in memory, the columns are cut once. Otherwise, and on Dask, each
    pass over the rows adds up as many tables as fit.
    """
    counter = _Counter(backend, {m: bins[m].cuts for m in sorted(bins)}, sample.is_grouped)
    runner = backend.runner

    def finish(batch: Batch, tables: Array) -> Outcome:
        if has_gaps := any(sample.variables[m].n_missing for m in batch.pairs[0]):
            tables[:, :, -1, :] = tables[:, :, :, -1] = 0
        x, y = (Side.of(batch.pairs[:, k], tables, 3 - k, has_gaps) for k in (0, 1))
        return analyse(Tables(tables, x, y, batch))

    if isinstance(sample, MemorySample) and 2 * sample.n * len(bins) <= backend.max_memory:
        coded = counter.encode(sample.arrays)
        yield from runner.map(
            lambda batch: finish(batch, counter.count(coded, batch)), batches, len(batches), "pairs"
        )
        return
    counter = replace(counter, backend=replace(backend, runner=Runner()))
    sizes = np.cumsum([8 * len(batch.pairs) * math.prod(batch.shape) for batch in batches])
    passes = sizes * _COPIES_OF_A_TABLE // backend.max_memory
    for numbers in np.split(np.arange(len(batches)), np.flatnonzero(np.diff(passes)) + 1):
        chosen = [batches[i] for i in numbers]
        tables = sample.sum_partitions(counter.partition_counter(chosen))
        counted = zip(chosen, tables.values(), strict=True)
        yield from runner.map(lambda both: finish(*both), counted, len(chosen), "pairs")


@dataclass(frozen=True)
class _Counter:
    """It counts rows into tables. It holds no rows, so it can be sent to Dask's workers."""

    backend: ArrayBackend
    cuts: dict[int, HostArray]
    """Each variable's cuts, in the rising order of the variables' positions."""
    is_grouped: bool

    def encode(self, arrays: Sequence[Array]) -> tuple[Array, Array | None]:
        """Return the bins of the rows, of shape (columns, rows), and their groups."""
        backend, n = self.backend, arrays[0].shape[0]
        xp = backend.xp
        codes = xp.empty((len(self.cuts), n), dtype=xp.uint8, device=backend.like.device)
        cuts = {m: backend.upload(column) for m, column in self.cuts.items()}

        def fill(rows: slice) -> None:
            for i, m in enumerate(cuts):
                codes[i, rows] = backend.assign_bins(arrays[m][rows, 0], cuts[m])

        blocks = spans(n, _ROWS_PER_BLOCK if backend.is_host else backend.tile)
        for _ in backend.runner.map(fill, blocks, len(blocks), "summing rows"):
            pass
        return codes, arrays[-1][:, 0] if self.is_grouped else None

    def count(self, coded: tuple[Array, Array | None], batch: Batch) -> Array:
        """Count what `encode` returned, into the shape (pairs, groups, width of x, width of y)."""
        pairs = np.searchsorted(np.fromiter(self.cuts, np.int64), batch.pairs)
        return self.backend.count_cells(*coded, pairs, batch.shape)

    def partition_counter(self, batches: Sequence[Batch]) -> Callable[[list[Array]], Sums]:
        """Return a function that counts one partition's rows into each batch's tables."""

        def of_block(arrays: list[Array]) -> Sums:
            coded = self.encode(arrays)
            return {i: as_float64(self.count(coded, batch)) for i, batch in enumerate(batches)}

        def of_partition(arrays: list[Array]) -> Sums:
            size = self.backend.max_memory // (_COPIES_OF_A_TABLE * len(self.cuts))
            blocks = spans(arrays[0].shape[0], size)
            return add_sums(of_block([array[rows, :] for array in arrays]) for rows in blocks)

        return of_partition
