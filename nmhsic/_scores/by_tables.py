"""Test and describe many pairs: count their tables, score them, and permute where needed."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Sample
from nmhsic._scores.describe.shape import Profile, find_shapes
from nmhsic._scores.nulls.blocks import Components, degrees_of_freedom
from nmhsic._scores.nulls.random_tables import affordable_draws, permutation_pvalue
from nmhsic._scores.nulls.table import Score, log_sum
from nmhsic._scores.scores.bins import Bins, ByColumn, can_be_binned, fit_bins
from nmhsic._scores.scores.margins import ALL_BINS, RANK_DEGREE, Margin, reciprocal
from nmhsic._scores.sums.tables import Side, Tables, in_batches, map_tables

_MOST_CELLS = 2**22
"""One pair's tables, over all its groups, then take at most 32 MB."""
_MOST_DEPARTURE = 0.25
"""With more, the asymptotic p-value is too conservative, and the pair is permuted."""
_LEAST_RATIO_TO_ASYMPTOTIC = 0.2
"""The choice of pairs to permute assumes that exact p / asymptotic p is at least this."""
_MARGIN_OF_BOUND = 4
"""A few events that all fall in one level are somewhat likelier than the asymptotic null says."""
_WORK_OF_A_TABLE = 30_000
"""Testing a table costs about so many look-ups, however many rows it holds."""
_MOST_COLLISIONS_IN_GROUPS = 1 / 6
"""With more, a typical group lies in fewer than six bins, which hide the dependence within it."""
_MOST_COLLISIONS_FROM_GAPS = 1.5
"""A pair's complete rows may have this multiple of the whole column's collision probability."""

PairValues = dict[str, HostArray]
"""This holds named arrays with an entry for each pair. `PairTests.run` lists them."""


def pair_work(n: int, n_columns: int, n_pairs: int) -> float:
    """Estimate the cost in table look-ups, by which the backend is chosen."""
    return 50 * n * n_columns + n_pairs * (5 * n + _WORK_OF_A_TABLE)


@dataclass(frozen=True)
class PairTests:
    """The adaptive test, ready to run on any pairs of the columns that have bins."""

    sample: Sample
    bins: Mapping[int, Bins]
    backend: ArrayBackend
    seed: int
    n_resamples: int
    permute_below: float = 0.12
    """Only a p-value that may lie below this is permuted. A larger one decides nothing."""

    @classmethod
    def of(
        cls, sample: Sample, columns: Sequence[int], backend: ArrayBackend, seed: int, draws: int
    ) -> "PairTests":
        """Cut those ``columns`` that can have bins. A pair may take ``draws`` permutations."""
        columns = [m for m in columns if can_be_binned(sample.variables[m])]
        return cls(sample, fit_bins(sample, columns, seed, backend.runner), backend, seed, draws)

    def can_count(self, pairs: HostArray) -> HostArray:
        """Say which pairs, of shape (pairs, 2), have bins on both sides and affordable tables."""
        widths = np.full(len(self.sample.variables), np.inf)
        widths[list(self.bins)] = [column.width for column in self.bins.values()]
        return self.sample.n_groups * widths[pairs].prod(axis=1) <= _MOST_CELLS

    def run(
        self,
        pairs: HostArray,
        alpha: float,
        describe: Callable[[Tables], PairValues] | None = None,
        with_parts: bool = False,
    ) -> PairValues:
        """Test pairs, of shape (pairs, 2). Return what ``describe`` finds, and these arrays.

        - ``n``: the complete rows.
        - ``log_pvalue``, with ``n_resamples`` (0 for the large-sample null) and ``is_bound``.
        - ``correlation``, which is NaN beside an unordered category, and ``shape``, which is also
          NaN where the p-value exceeds ``alpha``.
        - ``is_too_coarse``: whether the bins are too coarse for the pair's own rows or groups.
        - ``log_parts``, if asked for: the log p-value of each of `PARTS`, or NaN.
        """

        def analyse(tables: Tables) -> PairValues:
            return self._test(tables, alpha, with_parts) | (describe(tables) if describe else {})

        return self._for_each_batch(analyse, pairs)

    def run_for_smallest(self, pairs: HostArray) -> PairValues:
        """Test pairs, of shape (pairs, 2), of which only the smallest p-value will be used.

        Return ``log_pvalue``, ``n_resamples``, ``is_bound`` and ``is_too_coarse``, as in `run`.
        No pair is permuted if some p-value is already smaller than permutations could give.
        """
        undecided: list[tuple[int, Score, float]] = []

        def analyse(tables: Tables) -> PairValues:
            score = Score.of(self._margin(tables.x), self._margin(tables.y), self.backend)
            log_scores = log_sum(score.log_terms(score.components(tables.counts)[1]))
            found = self._asymptotic_pvalues(score, log_scores)
            is_too_coarse = self._is_too_coarse(tables)
            # Random tables need only a pair's margins, so its rows are not counted again.
            for i in np.flatnonzero(self._is_worth_permuting(found) & ~is_too_coarse).tolist():
                undecided.append((tables.batch.positions[i], score.of_pair(i), log_scores[i]))
            return found | {"is_too_coarse": is_too_coarse}

        found = self._for_each_batch(analyse, pairs)
        smallest = found["log_pvalue"][~found["is_too_coarse"]].min(initial=0.0)
        if smallest > -math.log(self.n_resamples + 1):
            for position, score, log_score in undecided:
                self._permute(found, position, score, log_score)
        return found

    def _for_each_batch(
        self, analyse: Callable[[Tables], PairValues], pairs: HostArray
    ) -> PairValues:
        """Count and analyse the tables in batches, and return the results in the pairs' order."""
        batches = in_batches(self.sample, self.bins, pairs)
        outcomes = map_tables(analyse, self.sample, self.bins, batches, self.backend)
        found: PairValues = {}
        for values, batch in zip(outcomes, batches, strict=True):
            for name, array in values.items():
                if name not in found:
                    found[name] = np.empty((len(pairs), *array.shape[1:]), array.dtype)
                found[name][batch.positions] = array
        return found

    @functools.cached_property
    def _stacked(self) -> dict[str, ByColumn]:
        """The fields of the columns' `Bins` that the tests need, ready to be picked for a batch."""
        return {name: ByColumn.of_bins(self.bins, name) for name in ("scores", "ranges", "shares")}

    @functools.cached_property
    def _permuted(self) -> dict[Hashable, tuple[float, int]]:
        """The permutation p-values so far. Pairs of rare events often have the very same table."""
        return {}

    def _test(self, tables: Tables, alpha: float, with_parts: bool) -> PairValues:
        """Return the arrays of `run` for one batch of pairs."""
        x, y = self._margin(tables.x), self._margin(tables.y)
        score = Score.of(x, y, self.backend)
        pooled, statistics = score.components(tables.counts)
        log_terms = score.log_terms(statistics)
        log_scores = log_sum(log_terms)
        found = self._asymptotic_pvalues(score, log_scores)
        for i in np.flatnonzero(self._is_worth_permuting(found)).tolist():
            self._permute(found, i, score.of_pair(i), log_scores[i])
        if with_parts:
            found["log_parts"] = score.log_pvalues_of_parts(log_terms, found["log_pvalue"])
        has_direction = x.is_ordered & y.is_ordered & score.weights.any(axis=1)
        shapes = np.full(len(statistics), np.nan)
        if len(shown := np.flatnonzero(has_direction & (found["log_pvalue"] <= math.log(alpha)))):
            shapes[shown] = _shapes(pooled[shown], x.of_pairs(shown), y.of_pairs(shown))
        return found | {
            "n": x.sizes.sum(axis=1),
            "correlation": np.where(has_direction, score.rank_correlations(pooled), np.nan),
            "shape": shapes,
            "is_too_coarse": self._is_too_coarse(tables),
        }

    def _margin(self, side: Side) -> Margin:
        """Build the bases of one side once for each distinct margin, and give each pair its own."""
        scores = self._stacked["scores"][side.columns]
        is_ordered = self.bins[side.columns[0]].is_ordered
        return Margin.of(side.counts, scores, is_ordered, self.backend).of_pairs(side.of_pair)

    def _is_too_coarse(self, tables: Tables) -> HostArray:
        """Say for each pair of a batch whether the bins of either member are too coarse."""
        return self._is_side_too_coarse(tables.x) | self._is_side_too_coarse(tables.y)

    def _is_side_too_coarse(self, side: Side) -> HostArray:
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

    def _asymptotic_pvalues(self, score: Score, log_scores: HostArray) -> PairValues:
        """Return the asymptotic p-values of scores of shape (pairs,), in the arrays of `run`.

        Where a p-value is inaccurate and small enough to matter, it is raised to a bound.
        """
        log_pvalues = score.log_pvalues(log_scores[:, None])[:, 0]
        is_bound, n_resamples = np.zeros(len(log_scores), bool), np.zeros(len(log_scores), int)
        may_depart = np.vecdot(score.weights, score.nulls.may_depart()) > _MOST_DEPARTURE / 2
        is_small = log_pvalues < math.log(self.permute_below / _LEAST_RATIO_TO_ASYMPTOTIC)
        small = np.flatnonzero(may_depart & is_small)
        n_groups = np.count_nonzero(degrees_of_freedom(score.x, score.y)[small], axis=1)
        departures = np.vecdot(score.weights[small], score.nulls[small].departures(n_groups))
        # The more a null departs from its limit, the further the exact p-value can lie below it.
        lowest = log_pvalues[small] + np.log(np.maximum(1 - departures, _LEAST_RATIO_TO_ASYMPTOTIC))
        is_bound[small] = (departures > _MOST_DEPARTURE) & (lowest < math.log(self.permute_below))
        log_pvalues[is_bound] = np.minimum(log_pvalues[is_bound] + math.log(_MARGIN_OF_BOUND), 0.0)
        return {"log_pvalue": log_pvalues, "n_resamples": n_resamples, "is_bound": is_bound}

    def _is_worth_permuting(self, found: PairValues) -> HostArray:
        """Say which pairs have only a bound, and one that permutations could improve on."""
        return found["is_bound"] & (found["log_pvalue"] > -math.log(self.n_resamples + 1))

    def _permute(self, found: PairValues, i: int, score: Score, log_score: float) -> None:
        """Replace the i-th bound by a permutation p-value, if enough draws are affordable."""
        n_draws = affordable_draws(score, self.n_resamples)
        if found["log_pvalue"][i] > -math.log(n_draws + 1):
            key = (score.x.fingerprint(), score.y.fingerprint(), round(log_score, 9))
            if key not in self._permuted:
                self._permuted[key] = permutation_pvalue(score, log_score, n_draws, self.seed)
            pvalue, n_used = self._permuted[key]
            found["log_pvalue"][i] = math.log(pvalue)
            found["n_resamples"][i] = n_used
            found["is_bound"][i] = False


def _shapes(pooled: Components, x: Margin, y: Margin) -> HostArray:
    """Return the positions in `SHAPES` of some pairs of ordered columns."""
    profiles = [
        Profile(z[:, 0, 0], side.counts.sum(axis=1), side.dimensions[..., ALL_BINS].max(axis=1))
        for z, side in [(pooled.by_x_bin, x), (pooled.by_y_bin, y)]
    ]
    return find_shapes(pooled.smooth[:, 0, :RANK_DEGREE, :RANK_DEGREE], profiles)
