"""Measure a map's subsets: pairs from their tables of counts, and the rest from kernel features."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.random import draw_seed
from nmhsic._common.runner import with_progress
from nmhsic._compute import for_work
from nmhsic._compute.problem import Problem, check_units, refuse_indefinite_kernels
from nmhsic._compute.resources import Resources
from nmhsic._data.sample import Sample
from nmhsic._inference.subset_tests import Precision
from nmhsic._procedures.map.measure import measure_pairs, measure_triples
from nmhsic._scores.by_tables import PairTests, PairValues, pair_work
from nmhsic._scores.describe.cells import Cells
from nmhsic._scores.describe.tables import measure_strengths
from nmhsic._scores.scores.bin_features import BinFeatures, FeatureStacks
from nmhsic._scores.subsets import by_complete_rows, padded_to_triples
from nmhsic._scores.sums.tables import Tables
from nmhsic.kernels import Kernel
from nmhsic.kernels._product import Default

FEWEST_ROWS = 4
"""A subset with fewer complete rows is not tested."""
_BY_EITHER_ROUTE = ("statistic", "strength", "log_pvalue", "n")
_INTERVAL = ("strength_low", "strength_high")
_FROM_COUNTS = (*_BY_EITHER_ROUTE, *_INTERVAL, "correlation", "shape")
_DEEPEST_PVALUE = 1e-9
"""No decision in a map turns on a smaller p-value than this."""
_WORK_PER_VALUE = 1500
"""The features of one value cost about so many table look-ups, by which the backend is chosen."""


@dataclass(frozen=True)
class MapProcedure:
    """This measures subsets of a sample's variables, taking the rows to be independent."""

    sample: Sample
    """Its missing values are NaN."""
    kernels: Sequence[Kernel]
    gaps: Sequence[Hashable]
    """Each variable has an entry, which is equal for those that are missing in the same rows."""
    seed: int
    resources: Resources
    precision: Precision
    alpha: float

    def run(self, families: Sequence[HostArray]) -> tuple[HostArray, PairValues, dict[str, Any]]:
        """Return the subsets' members and values, and what `Cells` keeps for the pairs' pictures.

        ``families`` holds the pairs, of shape (pairs, 2), and perhaps the triples, of shape
        (triples, 3). The members have the shape (subsets, 3), with −1 as a pair's third.
        """
        pairs, *triples = families
        values = {name: np.full(sum(map(len, families)), np.nan) for name in _FROM_COUNTS}
        is_counted, cells = self._fill_from_counts(pairs, values)

        # A pair with a named kernel gets that kernel's test. Any other pair without a table is
        # tested by itself, so that its p-value does not depend on the other columns.
        is_default = np.array([kernel == Default() for kernel in self.kernels])[pairs].all(axis=1)
        alone = replace(self.precision, smallest=_DEEPEST_PVALUE)
        runs = [(np.array([i]), pairs, alone) for i in np.flatnonzero(is_default & ~is_counted)]
        named = np.flatnonzero(~is_default)
        runs += [
            (named[run], pairs, self.precision) for run in by_complete_rows(pairs[named], self.gaps)
        ]
        members = padded_to_triples(pairs)
        if triples:
            members = np.concatenate([members, triples[0]])
            chosen = by_complete_rows(triples[0], self.gaps)
            runs += [(len(pairs) + run, members, self.precision) for run in chosen]
        self._fill_from_features(runs, values)

        for name in set(_FROM_COUNTS) - {"n"}:
            values[name][values["n"] < FEWEST_ROWS] = np.nan
        values["n"] = values["n"].astype(np.int64)
        return members, values, cells.kept

    def _fill_from_counts(self, pairs: HostArray, values: PairValues) -> tuple[HostArray, Cells]:
        """Fill in ``values`` from the tables of counts of some pairs, of shape (pairs, 2).

        Return which pairs have a usable table, and the tables that are kept for pictures.
        """
        tests = self._pair_tests(self.sample, self.kernels, len(pairs))
        is_counted = tests.can_count(pairs)
        counted = np.flatnonzero(is_counted)
        cells = Cells(self.sample, tests.bins, pairs[counted])
        if not len(counted):
            return is_counted, cells
        found = self._from_counts(tests, self.kernels, pairs[counted], cells)
        for name in _FROM_COUNTS:
            values[name][counted] = found[name]
        for i in counted[found["is_too_coarse"] & (found["n"] >= FEWEST_ROWS)].tolist():
            recounted = self._measure_with_new_bins(pairs[i].tolist())
            is_counted[i] = recounted is not None
            for name in _FROM_COUNTS:
                values[name][i] = recounted[name][0] if recounted else np.nan
        return is_counted, cells

    def _measure_with_new_bins(self, pair: list[int]) -> PairValues | None:
        """Measure a pair whose bins are too coarse, with new bins cut on its complete rows.

        Return None if it has no missing values, or if the new bins do not help.
        """
        if not any(self.sample.variables[m].n_missing for m in pair):
            return None
        sample, kernels = self._complete_rows(pair), [self.kernels[m] for m in pair]
        tests, both = self._pair_tests(sample, kernels, 1), np.array([[0, 1]])
        found = self._from_counts(tests, kernels, both) if tests.can_count(both)[0] else None
        return None if found is None or found["is_too_coarse"][0] else found

    def _pair_tests(self, sample: Sample, kernels: Sequence[Kernel], n_pairs: int) -> PairTests:
        """Cut the bins of those columns whose kernels allow it, ready for so many pairs."""
        columns = [m for m, kernel in enumerate(kernels) if kernel._domain in ("auto", "numbers")]
        work = pair_work(sample.n, len(columns), n_pairs)
        backend = for_work(self.resources.backend(sample.like), work)
        # Where no column has the default kernel, the tables only describe the pairs.
        draws = self.precision.n_resamples if Default() in kernels else 0
        return PairTests.of(sample, columns, backend, self.seed, draws)

    def _from_counts(
        self,
        tests: PairTests,
        kernels: Sequence[Kernel],
        pairs: HostArray,
        cells: Cells | None = None,
    ) -> PairValues:
        """Test and describe pairs of shape (pairs, 2), and record their tables in any ``cells``."""

        def features_of(m: int) -> BinFeatures:
            bins = tests.bins[m]
            if bins.kernel is None or kernels[m] == Default():
                return BinFeatures.of(bins, bins.kernel)
            return BinFeatures.of(bins, kernels[m]._fit(tests.sample.variables[m], bins.quantiles))

        features = FeatureStacks.of({m: features_of(m) for m in tests.bins})

        def describe(tables: Tables) -> PairValues:
            if cells:
                cells.record(tables, tests.backend)
            return measure_strengths(tables, features, self.alpha, tests.backend)

        return tests.run(pairs, self.alpha, describe)

    def _fill_from_features(
        self, runs: Sequence[tuple[HostArray, HostArray, Precision]], values: PairValues
    ) -> None:
        """Fill in or overwrite ``values`` with what the kernels' features give.

        Each run holds the positions of some subsets that share their complete rows, the array of
        members that those positions index, and the precision of their tests.
        """
        has_one_bar = len(runs) > 2
        resources = replace(self.resources, progress=False) if has_one_bar else self.resources
        progress = self.resources.progress if has_one_bar else False
        measure = functools.partial(self._from_features, resources)
        for positions, members, precision in with_progress(runs, len(runs), "subsets", progress):
            found = dict(zip(_BY_EITHER_ROUTE, measure(members[positions], precision), strict=True))
            shift = found["strength"] - values["strength"][positions]
            for name in _INTERVAL:  # it moves with the strength, but not away from zero
                bound = values[name][positions]
                values[name][positions] = (bound + shift * (bound > 0)).clip(0, 1)
            for name, array in found.items():
                values[name][positions] = array

    def _from_features(
        self, resources: Resources, members: HostArray, precision: Precision
    ) -> HostArray:
        """Return the statistics, strengths, log p-values and n, in the shape (4, subsets).

        ``members`` has the shape (subsets, 2) or (subsets, 3).
        """
        used = np.unique(members).tolist()
        sample, members = self._complete_rows(used), np.searchsorted(used, members)
        found = np.zeros((4, len(members)))
        found[3] = sample.n
        if sample.n < FEWEST_ROWS or sample.n_groups == sample.n:
            found[:3] = np.nan
            return found
        kernels = [self.kernels[m] for m in used]
        problem = Problem.of(sample, kernels, draw_seed(self.seed), resources)
        refuse_indefinite_kernels(problem)
        check_units(problem)
        # A column may be constant on the rows that are complete here.
        is_constant = np.array([variable.is_constant for variable in sample.variables])
        if (varies := ~is_constant[members].any(axis=1)).any():
            measure = measure_pairs if members.shape[1] == 2 else measure_triples
            problem = problem.for_work(_WORK_PER_VALUE * sample.n * len(used))
            found[:3, varies] = measure(problem, members[varies], precision)
        return found

    def _complete_rows(self, columns: list[int]) -> Sample:
        """Return a sample of these columns, on the rows in which all of them are present."""
        return self.sample.only(columns).complete_in(range(len(columns)))


def strength_of_pair(problem: Problem) -> float:
    """Return the strength that a map would give a problem's two variables, without a test."""
    resources = Resources(
        problem.backend.runner.workers, problem.backend.max_memory, progress=False
    )
    procedure = MapProcedure(
        problem.sample, problem.requested, [0, 0], problem.seed, resources, Precision(1.0, 0), 0.05
    )
    return float(procedure.run([np.array([[0, 1]])])[1]["strength"][0])
