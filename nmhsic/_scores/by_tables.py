"""Test and describe pairs of single columns on exchangeable rows, from their tables of counts.

A score has one value in each bin, so a table holds all the sums of a pair's products. Every pair
first gets a large-sample p-value, or a bound where that is unreliable. Some bounds are then
replaced by permutation p-values.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from nmhsic._common.arrays import HostArray, spans
from nmhsic._compute import for_work
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Sample
from nmhsic._scores.combine import log_sum
from nmhsic._scores.describe.cells import Cells
from nmhsic._scores.describe.tables import KernelMargin, describe_tables, find_directions
from nmhsic._scores.design import Design
from nmhsic._scores.findings import FEWEST_ROWS, OF_THE_TEST, Findings, Question
from nmhsic._scores.nulls.random_tables import choose_to_permute, permute_pairs
from nmhsic._scores.nulls.table import TableNull
from nmhsic._scores.scores.bin_features import FeatureStacks
from nmhsic._scores.scores.bins import Bins, ByColumn, can_be_binned, fit_bins
from nmhsic._scores.scores.margins import Margin, reciprocal
from nmhsic._scores.sums.tables import Side, Tables, in_batches, map_tables
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._product import Default

SomeMargin = TypeVar("SomeMargin", Margin, KernelMargin)

_MOST_CELLS = 2**22
"""One pair's tables, over all its groups, then take at most 32 MB."""
_WORK_OF_A_COLUMN, _WORK_OF_A_TABLE = 150_000, 30_000
"""Setting up a column and testing a table cost about so many look-ups, however few the rows."""
_MOST_COLLISIONS_IN_GROUPS = 1 / 6
"""With more, a typical group lies in fewer than six bins, which hide the dependence within it."""
_MOST_COLLISIONS_FROM_GAPS = 1.5
"""A pair's complete rows may have this multiple of the whole column's collision probability."""
_BYTES_TO_CUT_AGAIN = 64
"""A pair whose bins are cut again takes this much for each row."""


def by_tables(design: Design, pairs: HostArray, question: Question) -> Findings:
    """Test pairs of shape (pairs, 2). One that no table can stand for gets no p-value.

    A pair with a named kernel gets none either, but it is still described.
    """
    counter = _Counter.of(design.sample, design.kernels, design, len(pairs), question)
    found = counter.test(pairs, keeps_pictures=question.is_for_map)
    has_gaps = np.array([variable.n_missing > 0 for variable in design.sample.variables])
    # Where the gaps have left a pair's rows in a few bins, new bins are cut on those rows.
    is_recut = np.isnan(found.statistic) & (found.n >= FEWEST_ROWS)
    is_recut[is_recut] = has_gaps[pairs[is_recut]].any(axis=1)
    for positions, again, own in _recut(design, pairs, is_recut, question):
        found.update(positions, again.test(own))

    is_chosen = choose_to_permute(found, question, lambda some: counter.count_cells(pairs[some]))
    if len(positions := np.flatnonzero(is_chosen & ~is_recut)):
        counter.permute(pairs[positions], found, positions)
    for positions, again, own in _recut(design, pairs, is_chosen & is_recut, question):
        again.permute(own, found, positions)
    found.shape[found.log_pvalue > math.log(question.alpha)] = np.nan
    return found


def _recut(
    design: Design, pairs: HostArray, is_wanted: HostArray, question: Question
) -> Iterator[tuple[HostArray, "_Counter", HostArray]]:
    """Give each wanted pair two columns of its own, which have the gaps of both its members.

    Yields some pairs' positions, a counter of their new columns, and the pairs among those.
    """
    wanted = np.flatnonzero(is_wanted)
    size = design.resources.max_memory // (4 * _BYTES_TO_CUT_AGAIN * design.sample.n_stored)
    for run in spans(len(wanted), size):
        chosen = pairs[wanted[run]]
        sample = design.sample.pairs_with_shared_gaps(chosen.tolist())
        kernels = [design.kernels[m] for m in chosen.ravel()]
        own = np.arange(chosen.size).reshape(-1, 2)
        yield wanted[run], _Counter.of(sample, kernels, design, len(own), question), own


@dataclass(frozen=True)
class _Counter:
    """This tests any pairs of the columns that have bins."""

    sample: Sample
    kernels: Sequence[Kernel]
    bins: Mapping[int, Bins]
    backend: ArrayBackend
    seed: int
    question: Question

    @classmethod
    def of(
        cls,
        sample: Sample,
        kernels: Sequence[Kernel],
        design: Design,
        n_pairs: int,
        question: Question,
    ) -> "_Counter":
        """Cut the columns into bins, on the backend for so many pairs."""
        columns = [
            m
            for m, kernel in enumerate(kernels)
            if can_be_binned(sample.variables[m])
            and (
                kernel == Default()
                or (kernel._domain == "numbers" and not question.wants_strongest)
            )
        ]
        # Sorting and cutting cost about 50 operations for a value, and counting 5 for a row.
        work = len(columns) * (50 * sample.n + _WORK_OF_A_COLUMN)
        backend = for_work(design.backend, work + n_pairs * (5 * sample.n + _WORK_OF_A_TABLE))
        bins = fit_bins(sample, columns, design.seed, backend)
        return cls(sample, kernels, bins, backend, design.seed, question)

    def count_cells(self, pairs: HostArray, side: str = "count") -> HostArray:
        """Count the cells of each pair's tables, by this field of `Bins`, or give infinity."""
        sides = np.full(len(self.kernels), np.inf)
        sides[list(self.bins)] = [getattr(column, side) for column in self.bins.values()]
        return self.sample.n_groups * sides[pairs[:, 0]] * sides[pairs[:, 1]]

    def test(self, pairs: HostArray, keeps_pictures: bool = False) -> Findings:
        """Test and describe pairs, without permutations. One with too coarse bins gets only n."""
        found = Findings.of(len(pairs))
        counted = np.flatnonzero(self.count_cells(pairs, "width") <= _MOST_CELLS)
        cells = Cells(self.sample, self.bins, pairs[counted]) if keeps_pictures else None
        found.shared = {"pictures": cells.kept} if cells else {}
        if not len(counted):
            return found
        features = None if self.question.wants_strongest else self._features()

        def analyse(tables: Tables) -> tuple[HostArray, Findings]:
            if cells:
                cells.record(tables, self.backend)
            return counted[tables.batch.positions], self._analyse(tables, features)

        for positions, outcome in self._map_tables(analyse, pairs[counted], features):
            found.update(positions, outcome)
        return found

    def permute(self, pairs: HostArray, found: Findings, positions: HostArray) -> None:
        """Count some pairs again, and replace their bounds at these positions in ``found``."""

        def observe(tables: Tables) -> list[tuple[int, TableNull, HostArray]]:
            null = self._null(tables)
            log_terms = null.log_terms(null.components(tables.counts)[1])
            places = positions[tables.batch.positions].tolist()
            return [
                (place, null.of_pair(i), log_terms[i : i + 1]) for i, place in enumerate(places)
            ]

        observed = [pair for batch in self._map_tables(observe, pairs) for pair in batch]
        permute_pairs(observed, found, self.question.n_resamples, self.seed, self.backend.runner)

    def _map_tables(
        self,
        analyse: Callable[[Tables], Any],
        pairs: HostArray,
        features: FeatureStacks | None = None,
    ) -> Iterator[Any]:
        is_used = np.zeros(len(self.kernels), dtype=bool)
        is_used[pairs] = True
        used = np.flatnonzero(is_used)
        if features:  # a batch pays for its column with the most features
            used = used[np.argsort(features.values.lengths[used], kind="stable")]
        bins = {m: self.bins[m] for m in used.tolist()}
        batches = in_batches(self.sample, bins, pairs, self.backend)
        return map_tables(analyse, self.sample, bins, batches, self.backend)

    def _analyse(self, tables: Tables, features: FeatureStacks | None) -> Findings:
        """Test one batch, and describe it if there are ``features``."""
        question, null = self.question, self._null(tables)
        pooled, statistics = null.components(tables.counts)
        log_terms, n = null.log_terms(statistics), null.x.sizes.sum(axis=1)
        found = null.large_sample_tests(log_sum(log_terms), question)
        is_usable = (
            ~self._is_too_coarse(tables.x) & ~self._is_too_coarse(tables.y) & (n >= FEWEST_ROWS)
        )
        is_tested = is_usable & self._is_default[tables.batch.pairs].all(axis=1)
        if features is None:
            # Nothing is described. A statistic of NaN would have the bins cut again.
            found.summands, found.statistic = null.summands(statistics), np.zeros(len(n))
        else:
            build = functools.partial(
                KernelMargin.of, features=features, backend=self.backend.on_host
            )
            x, y = (self._once(KernelMargin, build, side) for side in (tables.x, tables.y))
            described = describe_tables(tables, x, y, question.alpha, self.backend)
            found.update(np.arange(len(n)), described)
            may_be_found = (found.log_pvalue <= math.log(question.alpha)) | (found.is_bound > 0)
            found.correlation, found.shape = find_directions(
                pooled, null, may_be_found | ~is_tested
            )
            if not question.is_for_map:
                found.parts = null.parts(log_terms, found.log_pvalue)
        found.erase(~is_usable)
        found.erase(~is_tested, OF_THE_TEST)
        return replace(found, n=n)

    def _features(self) -> FeatureStacks:
        variables = self.sample.variables
        kernels = {m: bins.fitted(variables[m], self.kernels[m]) for m, bins in self.bins.items()}
        return FeatureStacks.of(self.bins, kernels, self.backend)

    @functools.cached_property
    def _is_default(self) -> HostArray:
        return np.array([kernel == Default() for kernel in self.kernels])

    @functools.cached_property
    def _stacked(self) -> Callable[[str], ByColumn]:
        """This gives a field of all the columns' `Bins`, ready to be picked for a batch."""
        return functools.cache(functools.partial(ByColumn.of_bins, self.bins))

    @functools.cached_property
    def _margins(self) -> dict[Hashable, Any]:
        return {}

    def _once(
        self, kind: type[SomeMargin], build: Callable[[Side], SomeMargin], side: Side
    ) -> SomeMargin:
        """Build each distinct margin of a side, and give each pair its own.

        Complete columns that serve many pairs will come again in other batches, and are kept.
        """
        if self.sample.is_grouped or 2 * len(side.columns) > len(side.of_pair):
            return build(side).of_pairs(side.of_pair)
        if (key := (kind.__name__, side.columns.tobytes())) not in self._margins:
            self._margins[key] = build(side)
        return self._margins[key].of_pairs(side.of_pair)

    def _null(self, tables: Tables) -> TableNull:
        def build(side: Side) -> Margin:
            values, first = self._stacked("values")[side.columns], self.bins[side.columns[0]]
            return Margin.of(side.counts, values, first.is_ordered, self.backend.on_host)

        x, y = (self._once(Margin, build, side) for side in (tables.x, tables.y))
        return TableNull.of(x, y, self.backend)

    def _is_too_coarse(self, side: Side) -> HostArray:
        """Say for each pair whether this side's bins are too coarse for its rows or groups.

        The measure is the collision probability: the chance that two rows of a group share a bin
        of several values.
        """
        sizes, variables = side.counts.sum(axis=2), self.sample.variables
        if self.sample.is_grouped:
            has_fewer_rows = np.ones(len(sizes), dtype=bool)
        else:
            n_missing = np.array([variables[m].n_missing for m in side.columns.tolist()])
            has_fewer_rows = sizes[:, 0] < self.sample.n - n_missing
        if not has_fewer_rows.any():
            return has_fewer_rows[side.of_pair]
        is_interval = self._stacked("ranges")[side.columns] > 0
        together = np.sum(side.counts * (side.counts - 1) * is_interval[:, None, :], axis=2)
        collisions = np.sum(together * reciprocal(sizes - 1), axis=1)
        collisions *= reciprocal(sizes.sum(axis=1))
        if self.sample.is_grouped:
            return (collisions > _MOST_COLLISIONS_IN_GROUPS)[side.of_pair]
        usual = np.sum(self._stacked("shares")[side.columns] ** 2 * is_interval, axis=1)
        return (has_fewer_rows & (collisions > _MOST_COLLISIONS_FROM_GAPS * usual))[side.of_pair]
