"""The columns among which to select, each held as a byte for every row and a table of scores."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._scores.scores.coded import MOST_STACKED, Coded, scores_in_bins, shares_in_bins

_DEGREE, _MOST_DEGREE = 4, 6
"""A candidate has polynomials up to the first degree, and a chosen column up to the other."""
_CELLS_PER_BLOCK = 2**18
"""The scores of so many cells fit in the cache."""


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
        self._shares = dict(shares_in_bins(coded, weights, backend))
        tables = scores_in_bins(coded, self._shares, _DEGREE, backend.on_host)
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
        table = scores_in_bins({j: self._coded[j]}, self._shares, degree, self.backend.on_host)[j]
        table = table[table.any(axis=1) | (np.arange(len(table)) < 2)].astype(np.float32)
        return self.backend.xp.take(self.backend.upload(table), self.codes_of(i), axis=1)

    def sum_blocks(
        self, summarise: Callable[[slice, list[Array]], list[Array]], rank: int = MOST_STACKED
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
        return self._scores(slice(None), MOST_STACKED)

    def _scores(self, rows: slice, rank: int) -> list[Array]:
        xp, scores = self.backend.xp, []
        for stack in self._stacks:
            places = stack.starts + xp.astype(stack.codes[:, rows], xp.int64)
            table = stack.table[: min(rank, stack.table.shape[0]), :]
            picked = xp.take(table, xp.reshape(places, (-1,)), axis=1)
            scores.append(xp.reshape(picked, (table.shape[0], *places.shape)))
        return scores
