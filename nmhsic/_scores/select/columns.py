"""The columns among which to select, each held as a byte for every row and a table of scores."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, to_host
from nmhsic._common.whitening import sweep
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample
from nmhsic._scores.scores.bins import MOST_LEVELS, can_be_binned, fit_bins
from nmhsic._scores.scores.margins import reciprocal

_RANKS = (2, 3, 5, 8, 16, 32)
"""Columns are padded to one of these numbers of scores, so that many can be stacked."""
_DEGREE, _MOST_DEGREE = 4, 6
"""A candidate has polynomials up to the first degree, and a chosen column up to the other."""
_CELLS_PER_BLOCK = 2**18
"""The scores of so many cells fit in the cache."""


@dataclass(frozen=True)
class Coded:
    """One column's bins. The last of its ``width`` codes stands for a missing value."""

    codes: Array
    width: int
    values: HostArray | None
    """An ordered column has a bounded measure of each bin's value."""


def code_columns(
    sample: MemorySample, columns: Sequence[int], seed: int, backend: ArrayBackend
) -> dict[int, Coded]:
    """Cut single columns into fine bins, so that even near copies can be told apart."""
    variables, coded = sample.variables, {}
    ordered = [m for m in columns if variables[m].is_numeric or variables[m].is_ordered]
    binned = [m for m in ordered if can_be_binned(variables[m])]
    for m, bins in fit_bins(sample, binned, seed, backend, MOST_LEVELS).items():
        codes = backend.assign_bins(sample.arrays[m][:, 0], backend.upload(bins.cuts))
        coded[m] = Coded(codes, bins.width, bins.values)
    for m in (m for m in columns if m not in coded):
        levels = np.nan_to_num(to_host(as_float64(sample.arrays[m][:, 0])), nan=-1).astype(int)
        counts = np.bincount(levels[levels >= 0], minlength=1)
        places = np.argsort(np.argsort(-counts, kind="stable")).clip(None, _RANKS[-1] - 1)
        width = 1 << (int(places.max()) + 1).bit_length()
        codes = np.append(places, width - 1).astype(np.uint8)[levels]  # rare levels are joined
        coded[m] = Coded(backend.upload(codes), width, None)
    return coded


@dataclass(frozen=True)
class _Stack:
    """Some columns with the same number of scores."""

    codes: Array
    """They have the shape (columns, rows)."""
    starts: Array
    """Each column's first place in the table, of shape (columns, 1)."""
    table: Array
    """All the columns' scores in each of their bins, in single precision: (rank, bins)."""


class Columns:
    """The scores of all the candidates, which are orthonormal under the rows' weights.

    The candidates are numbered in the order of their stacks. ``numbers`` has their own numbers.
    """

    def __init__(self, coded: Mapping[int, Coded], weights: Array, backend: ArrayBackend) -> None:
        self.backend, self._n, xp = backend, weights.shape[0], backend.xp
        self._shares = dict(_shares_of(coded, weights, backend))
        tables = _tables(coded, self._shares, _DEGREE, backend.on_host)
        self.numbers = sorted(coded, key=lambda j: len(tables[j]))
        self._coded, self._stacks, self.variances = coded, [], []
        for _, alike in itertools.groupby(self.numbers, lambda j: len(tables[j])):
            some = list(alike)
            starts = np.cumsum([0, *(coded[j].width for j in some)])[:-1, None]
            table = np.hstack([tables[j] for j in some]).astype(np.float32)
            codes = xp.stack([coded[j].codes for j in some])
            self._stacks.append(_Stack(codes, backend.upload(starts), backend.upload(table)))
            self.variances.append(1.0 * np.logical_or.reduceat(table != 0, starts[:, 0], axis=1).T)
        self.scores_of = functools.lru_cache(2)(self._scores_of)
        # The scores, of four bytes each, are held if they take at most a quarter of the budget.
        n_bytes = 4 * self._n * sum(variances.size for variances in self.variances)
        self._is_held = n_bytes <= backend.max_memory / 4

    def __len__(self) -> int:
        return len(self.numbers)

    def is_ordered(self, i: int) -> bool:
        return self._coded[self.numbers[i]].values is not None

    def codes_of(self, i: int) -> Array:
        return self.backend.xp.astype(self._coded[self.numbers[i]].codes, self.backend.xp.int64)

    def _scores_of(self, i: int) -> Array:
        """Return one candidate's scores, of shape (scores, rows), with finer ones on many rows."""
        # By a rule of thumb, the fifth degree comes at 1,600 rows and the sixth at 2,300.
        j, degree = self.numbers[i], int(np.clip(self._n**0.5 / 8, _DEGREE, _MOST_DEGREE))
        table = _tables({j: self._coded[j]}, self._shares, degree, self.backend.on_host)[j]
        table = table[table.any(axis=1) | (np.arange(len(table)) < 2)].astype(np.float32)
        return self.backend.xp.take(self.backend.upload(table), self.codes_of(i), axis=1)

    def sum_blocks(
        self, summarise: Callable[[slice, list[Array]], list[Array]], rank: int = _RANKS[-1]
    ) -> list[HostArray]:
        """Add up a function of some rows, and of each stack's first scores in those rows.

        The scores have the shape (rank, columns, rows).
        """
        if self._is_held:
            return [
                to_host(some)
                for some in summarise(
                    slice(None), [s[: min(rank, s.shape[0]), ...] for s in self._held]
                )
            ]

        def of_block(rows: slice) -> list[Array]:
            return [as_float64(some) for some in summarise(rows, self._scores(rows, rank))]

        cells = _CELLS_PER_BLOCK if self.backend.is_host else self.backend.tile // 4
        blocks = spans(self._n, max(cells // len(self), 256))
        parts = self.backend.runner.map(of_block, blocks, len(blocks), "summing rows")
        totals = functools.reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], parts)
        return [to_host(total) for total in totals]

    @functools.cached_property
    def _held(self) -> list[Array]:
        return self._scores(slice(None), _RANKS[-1])

    def _scores(self, rows: slice, rank: int) -> list[Array]:
        xp, scores = self.backend.xp, []
        for stack in self._stacks:
            places = stack.starts + xp.astype(stack.codes[:, rows], xp.int64)
            table = stack.table[: min(rank, stack.table.shape[0]), :]
            picked = xp.take(table, xp.reshape(places, (-1,)), axis=1)
            scores.append(xp.reshape(picked, (table.shape[0], *places.shape)))
        return scores


def _shares_of(
    coded: Mapping[int, Coded], weights: Array, backend: ArrayBackend
) -> Iterator[tuple[int, HostArray]]:
    """Yield the weight in each bin of each column."""
    xp, numbers = backend.xp, list(coded)
    for run in spans(len(numbers), backend.tile // weights.shape[0]):
        ends = np.cumsum([coded[j].width for j in numbers[run]])
        codes = xp.astype(xp.stack([coded[j].codes for j in numbers[run]]), xp.int64)
        codes += backend.upload(np.append(0, ends[:-1])[:, None])
        flat = (xp.reshape(some, (-1,)) for some in xp.broadcast_arrays(codes, weights))
        shares = to_host(backend.tally(next(flat), int(ends[-1]), next(flat)))
        yield from (
            (j, shares[end - coded[j].width : end])
            for j, end in zip(numbers[run], ends.tolist(), strict=True)
        )


def _tables(
    coded: Mapping[int, Coded], shares: Mapping[int, HostArray], degree: int, backend: ArrayBackend
) -> dict[int, HostArray]:
    """Return each column's scores in its bins, in the shape (rank, width).

    An ordered column has polynomials of its rank, with its value after the first two. A category
    has its levels. Being missing is one more level, which comes before the value.
    """
    alike: dict[tuple[int, bool], list[int]] = {}
    for j, column in coded.items():
        alike.setdefault((column.width, column.values is not None), []).append(j)
    tables = {}
    for (width, is_ordered), some in alike.items():
        weights = np.array([shares[j] for j in some])
        functions: Any = np.broadcast_to(np.eye(width), (len(some), width, width))
        if is_ordered:
            present = weights * (np.arange(width) < width - 1)
            present *= reciprocal(present.sum(axis=1, keepdims=True))
            ranks = 2 * np.cumsum(present, axis=1) - present - 1
            polynomials = backend.orthonormal_polynomials(present, ranks, degree)
            values = np.array([coded[j].values for j in some])[:, None]
            pieces = polynomials[:, :2], functions[:, -1:], values, polynomials[:, 2:]
            functions = np.concatenate(pieces, axis=1)
        functions, counts = _orthonormal(functions, weights)
        most = degree + 1 if is_ordered else _RANKS[-1]
        functions = np.pad(functions, [(0, 0), (0, max(most - functions.shape[1], 0)), (0, 0)])
        for j, table, count in zip(some, functions, counts.clip(1, most).tolist(), strict=True):
            tables[j] = table[: next((r for r in _RANKS if count <= r <= most), most)]
    return tables


def _orthonormal(functions: HostArray, shares: HostArray) -> tuple[HostArray, HostArray]:
    """Centre and orthonormalise functions of shape (columns, functions, bins), in their order.

    Those that add nothing become zero and go last. Also count the others.
    """
    centred = functions - functions @ shares[:, :, None]
    covariances = centred * shares[:, None, :] @ centred.mT
    found, is_kept = sweep(covariances, centred, 1e-9 + 1e-5 * np.diagonal(covariances, 0, 1, 2))
    order = np.argsort(~is_kept, axis=1, kind="stable")
    return found[np.arange(len(found))[:, None], order], is_kept.sum(axis=1)
