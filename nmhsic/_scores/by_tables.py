"""Test and describe pairs of single columns on exchangeable rows, from their tables of counts.

A score has one value in each bin, so a table holds all the sums of a pair's products.
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute import for_work
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Sample
from nmhsic._scores.combine import log_sum
from nmhsic._scores.describe.cells import Cells
from nmhsic._scores.describe.tables import describe_tables, find_directions
from nmhsic._scores.design import Design
from nmhsic._scores.findings import (
    FEWEST_ROWS,
    LEAST_RATIO_TO_LARGE_SAMPLE,
    OF_THE_TEST,
    Findings,
    Question,
)
from nmhsic._scores.nulls.blocks import degrees_of_freedom
from nmhsic._scores.nulls.random_tables import affordable_draws, permutation_pvalue
from nmhsic._scores.nulls.table import TableNull
from nmhsic._scores.scores.bin_features import FeatureStacks, fit_bin_features
from nmhsic._scores.scores.bins import Bins, ByColumn, can_be_binned, fit_bins
from nmhsic._scores.scores.margins import Margin, reciprocal
from nmhsic._scores.sums.tables import Side, Tables, in_batches, map_tables
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._product import Default

_MOST_CELLS = 2**22
"""One pair's tables, over all its groups, then take at most 32 MB."""
_MOST_DEPARTURE = 0.25
"""With more, the large-sample p-value is too conservative, and the pair is permuted."""
_MARGIN_OF_BOUND = 4
"""A few events that all fall in one level are somewhat likelier than the large-sample null says."""
_WORK_OF_A_TABLE = 30_000
"""Testing a table costs about so many look-ups, however many rows it holds."""
_MOST_COLLISIONS_IN_GROUPS = 1 / 6
"""With more, a typical group lies in fewer than six bins, which hide the dependence within it."""
_MOST_COLLISIONS_FROM_GAPS = 1.5
"""A pair's complete rows may have this multiple of the whole column's collision probability."""


def by_tables(design: Design, pairs: HostArray, question: Question) -> Findings:
    """Test pairs of shape (pairs, 2). One that no table can stand for gets no p-value.

    A pair with a named kernel gets none either, but it is still described.
    """
    counter = _Counter.of(design.sample, design.kernels, design, len(pairs), question)
    found = counter.run(pairs)
    # Where the gaps have left a pair's rows in a few bins, new bins are cut on those rows.
    for i in np.flatnonzero(np.isnan(found.statistic) & (found.n >= FEWEST_ROWS)).tolist():
        pair = pairs[i].tolist()
        if any(design.sample.variables[m].n_missing for m in pair):
            sample, kernels = design.complete_rows(pair), [design.kernels[m] for m in pair]
            again = _Counter.of(sample, kernels, design, 1, question).run(np.array([[0, 1]]))
            again.shared.pop("pictures", None)
            found.update(np.array([i]), again)
    return found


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
        work = 50 * sample.n * len(columns) + n_pairs * (5 * sample.n + _WORK_OF_A_TABLE)
        backend = for_work(design.backend, work)
        bins = fit_bins(sample, columns, design.seed, backend)
        return cls(sample, kernels, bins, backend, design.seed, question)

    def run(self, pairs: HostArray) -> Findings:
        """Count and analyse the tables in batches. A pair whose bins are too coarse gets only n."""
        found, question = Findings.of(len(pairs)), self.question
        widths = np.full(len(self.kernels), np.inf)
        widths[list(self.bins)] = [column.width for column in self.bins.values()]
        counted = np.flatnonzero(self.sample.n_groups * widths[pairs].prod(axis=1) <= _MOST_CELLS)
        cells = Cells(self.sample, self.bins, pairs[counted]) if question.is_for_map else None
        found.shared["pictures"] = cells and cells.kept
        if not len(counted):
            return found
        features = None if question.wants_strongest else self._features()
        postponed: list[tuple[int, TableNull, float]] = []

        def analyse(tables: Tables) -> Findings:
            if cells:
                cells.record(tables, self.backend)
            tested, undecided = self._analyse(tables, features)
            places = counted[tables.batch.positions]
            postponed.extend((places[i], null, surprise) for i, null, surprise in undecided)
            return tested

        batches = in_batches(self.sample, self.bins, pairs[counted])
        outcomes = map_tables(analyse, self.sample, self.bins, batches, self.backend)
        for batch, outcome in zip(batches, outcomes, strict=True):
            found.update(counted[batch.positions], outcome)
        if postponed and not question.is_beyond_permutations(np.nanmin(found.log_pvalue)):
            for position, null, log_surprise in postponed:
                self._permute(found, position, null, log_surprise)
        return found

    def _analyse(
        self, tables: Tables, features: FeatureStacks | None
    ) -> tuple[Findings, list[tuple[int, TableNull, float]]]:
        """Test and describe one batch. Return its findings, and the pairs still to be permuted.

        A joint test postpones its permutations, since one decisive pair makes them needless.
        """
        question = self.question
        null = TableNull.of(self._margin(tables.x), self._margin(tables.y), self.backend)
        pooled, statistics = null.components(tables.counts)
        log_terms = null.log_terms(statistics)
        log_surprises, n = log_sum(log_terms), null.x.sizes.sum(axis=1)
        found = self._large_sample_tests(null, log_surprises)
        is_usable = (
            ~self._is_too_coarse(tables.x) & ~self._is_too_coarse(tables.y) & (n >= FEWEST_ROWS)
        )
        is_tested = is_usable & self._is_default[tables.batch.pairs].all(axis=1)
        chosen = np.flatnonzero(is_tested & question.is_worth_permuting(found)).tolist()
        undecided = [(i, null.of_pair(i), log_surprises[i]) for i in chosen]
        if features is None:
            # Nothing is described. A statistic of NaN would have the bins cut again.
            found.summands, found.statistic = null.summands(statistics), np.zeros(len(n))
        else:
            while undecided:
                self._permute(found, *undecided.pop())
            found.update(
                np.arange(len(n)), describe_tables(tables, features, question.alpha, self.backend)
            )
            is_shown = (found.log_pvalue <= math.log(question.alpha)) | ~is_tested
            found.correlation, found.shape = find_directions(pooled, null, is_shown)
            if not question.is_for_map:
                found.parts = null.parts(log_terms, found.log_pvalue)
        found.erase(~is_usable)
        found.erase(~is_tested, OF_THE_TEST)
        return replace(found, n=n), undecided

    def _features(self) -> FeatureStacks:
        variables = self.sample.variables
        kernels = {m: bins.fitted(variables[m], self.kernels[m]) for m, bins in self.bins.items()}
        return FeatureStacks.of(fit_bin_features(self.bins, kernels, self.backend))

    @functools.cached_property
    def _is_default(self) -> HostArray:
        return np.array([kernel == Default() for kernel in self.kernels])

    @functools.cached_property
    def _stacked(self) -> dict[str, ByColumn]:
        """The fields of the columns' `Bins` that the tests need, ready to be picked for a batch."""
        return {name: ByColumn.of_bins(self.bins, name) for name in ("values", "ranges", "shares")}

    @functools.cached_property
    def _permuted(self) -> dict[Hashable, tuple[float, int]]:
        """The permutation p-values so far. Pairs of rare events often have the very same table."""
        return {}

    def _margin(self, side: Side) -> Margin:
        """Build the bases of one side once for each distinct margin, and give each pair its own."""
        values = self._stacked["values"][side.columns]
        is_ordered = self.bins[side.columns[0]].is_ordered
        return Margin.of(side.counts, values, is_ordered, self.backend).of_pairs(side.of_pair)

    def _is_too_coarse(self, side: Side) -> HostArray:
        """Say for each pair whether this side's bins are too coarse for its rows or groups.

        The measure is the collision probability: the chance that two rows of a group share a bin
        of several values.
        """
        sizes = side.counts.sum(axis=2)
        has_fewer_rows = self.sample.is_grouped | (sizes[:, 0] < self.sample.n)
        if not has_fewer_rows.any():
            return has_fewer_rows[side.of_pair]
        is_interval = self._stacked["ranges"][side.columns] > 0
        together = np.sum(side.counts * (side.counts - 1) * is_interval[:, None, :], axis=2)
        collisions = np.sum(together * reciprocal(sizes - 1), axis=1)
        collisions *= reciprocal(sizes.sum(axis=1))
        if self.sample.is_grouped:
            return (collisions > _MOST_COLLISIONS_IN_GROUPS)[side.of_pair]
        usual = np.sum(self._stacked["shares"][side.columns] ** 2 * is_interval, axis=1)
        return (has_fewer_rows & (collisions > _MOST_COLLISIONS_FROM_GAPS * usual))[side.of_pair]

    def _large_sample_tests(self, null: TableNull, log_surprises: HostArray) -> Findings:
        """Return the large-sample p-values. One that is inaccurate, and matters, is a bound."""
        log_pvalues, count = null.log_pvalues(log_surprises), len(log_surprises)
        may_depart = np.vecdot(null.weights, null.nulls.may_depart()) > _MOST_DEPARTURE / 2
        small = np.flatnonzero(may_depart & self.question.may_matter(log_pvalues, 2))
        n_groups = np.count_nonzero(degrees_of_freedom(null.x, null.y)[small], axis=1)
        departures = np.vecdot(null.weights[small], null.nulls[small].departures(n_groups))
        # The more a null departs from its limit, the further the exact p-value can lie below it.
        ratios = np.maximum(1 - departures, LEAST_RATIO_TO_LARGE_SAMPLE)
        matters = self.question.may_matter(log_pvalues[small], 2, ratios)
        weak, is_bound = small[(departures > _MOST_DEPARTURE) & matters], np.zeros(count)
        log_pvalues[weak] = np.minimum(log_pvalues[weak] + math.log(_MARGIN_OF_BOUND), 0.0)
        is_bound[weak] = 1
        return Findings.of(
            count, log_pvalue=log_pvalues, is_bound=is_bound, n_resamples=np.zeros(count)
        )

    def _permute(self, found: Findings, i: int, null: TableNull, log_surprise: float) -> None:
        """Replace the i-th bound by a permutation p-value, if enough draws are affordable."""
        n_draws = affordable_draws(null, self.question.n_resamples)
        if found.log_pvalue[i] > -math.log(n_draws + 1):
            key = (null.x.fingerprint(), null.y.fingerprint(), round(log_surprise, 9))
            if key not in self._permuted:
                self._permuted[key] = permutation_pvalue(null, log_surprise, n_draws, self.seed)
            pvalue, found.n_resamples[i] = self._permuted[key]
            found.log_pvalue[i], found.is_bound[i] = math.log(pvalue), 0
