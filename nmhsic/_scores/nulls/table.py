"""The permutation null of a table of counts: one p-value from all its blocks."""

import math
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray
from nmhsic._compute.array import ArrayBackend
from nmhsic._scores.combine import (
    IN_EACH_GROUP,
    WEIGHTS,
    log_pvalues_of,
    overlaps,
    parts_of,
    weights_of_blocks,
)
from nmhsic._scores.findings import LEAST_RATIO_TO_LARGE_SAMPLE, Findings, Parts, Question
from nmhsic._scores.nulls.blocks import SLIGHT_DEPARTURE, BlockNulls, Components, degrees_of_freedom
from nmhsic._scores.nulls.sum_of_pairs import SUMS, summands
from nmhsic._scores.scores.margins import ALL_BINS, Margin, reciprocal

_MOST_DEPARTURE = 0.25
"""With more, the large-sample p-value is too conservative, and the pair is permuted."""
MARGIN_OF_BOUND = 4
"""A few events that all fall in one level are somewhat likelier than the large-sample null says."""


@dataclass(frozen=True)
class TableNull:
    """The blocks of some pairs, with their weights and nulls, for any tables with these margins."""

    x: Margin
    y: Margin
    used: HostArray
    """It marks the blocks that have a weight, and later arrays list only those.

    Its shape is (sums, 6, 6). The sums are pooled and, if there are groups, by group.
    """
    weights: HostArray
    """They have the shape (pairs, blocks), and sum to 1 unless no statistic can vary."""
    nulls: BlockNulls
    backend: ArrayBackend

    @classmethod
    def of(cls, x: Margin, y: Margin, backend: ArrayBackend) -> "TableNull":
        """Weigh the blocks that these margins let vary, and find their nulls."""
        weights = weights_of_blocks((x.is_ordered, y.is_ordered))[0][None]
        if x.counts.shape[1] > 1:
            weights = np.vstack([WEIGHTS["pooled"] * weights, WEIGHTS["in each group"] * weights])
        used = weights > 0
        nulls = BlockNulls.of(x, y, np.nonzero(used[0]))
        weights = weights[used] * nulls.varies
        return cls(x, y, used, weights * reciprocal(weights.sum(1, keepdims=True)), nulls, backend)

    def of_pair(self, i: int) -> "TableNull":
        """Return the null of one pair, which then takes any number of its tables on the host."""
        one = slice(i, i + 1)
        x, y = self.x.of_pairs(one), self.y.of_pairs(one)
        return TableNull(x, y, self.used, self.weights[one], self.nulls[one], self.backend.on_host)

    def components(self, tables: Array) -> tuple[Components, HostArray]:
        """Return the pooled Z of some tables, and their statistics of shape (tables, blocks).

        The tables have the shape (tables, groups, width of x, width of y).
        """
        by_group = Components.of(tables, self.x, self.y, self.backend)
        pooled = by_group.pooled(tables, self.x, self.y)
        sums = [pooled, by_group][: len(self.used)]
        return pooled, np.stack([some.statistics() for some in sums], axis=1)[:, self.used]

    def log_terms(self, statistics: HostArray) -> HostArray:
        """Return log(weight / p-value), for statistics of shape (tables, blocks)."""
        return np.log(self.weights + 1e-300) - self.nulls.log_tails(statistics)

    def log_pvalues(self, log_surprises: HostArray) -> HostArray:
        """Return each pair's large-sample log p-value."""
        return log_pvalues_of(log_surprises, self._overlaps())

    def large_sample_tests(self, log_surprises: HostArray, question: Question) -> Findings:
        """Return the large-sample p-values. One that is inaccurate, and matters, is a bound."""
        log_pvalues, count = self.log_pvalues(log_surprises), len(log_surprises)

        def matters(chosen: HostArray | slice, departures: HostArray) -> HostArray:
            # The more a null departs from its limit, the further below it the exact p can lie.
            ratios = np.maximum(1 - departures, LEAST_RATIO_TO_LARGE_SAMPLE)
            is_small = question.may_matter(log_pvalues[chosen], 2, ratios)
            return is_small & (departures > _MOST_DEPARTURE)

        in_doubt = np.vecdot(self.weights, self.nulls.may_depart())
        at_most = in_doubt + SLIGHT_DEPARTURE * (1 - in_doubt)
        small = np.flatnonzero(matters(slice(None), at_most))
        n_groups = np.count_nonzero(degrees_of_freedom(self.x, self.y)[small], axis=1)
        departures = np.vecdot(self.weights[small], self.nulls[small].departures(n_groups))
        weak, is_bound = small[matters(small, departures)], np.zeros(count)
        log_pvalues[weak] = np.minimum(log_pvalues[weak] + math.log(MARGIN_OF_BOUND), 0.0)
        is_bound[weak] = 1
        return Findings.of(
            count, log_pvalue=log_pvalues, is_bound=is_bound, n_resamples=np.zeros(count)
        )

    def parts(self, log_terms: HostArray, log_pvalues: HostArray) -> Parts:
        """Return the p-value that each kind of dependence would give by itself."""
        kinds = weights_of_blocks((self.x.is_ordered, self.y.is_ordered))[1][self.used[0]]
        names = [kind + where for where in ("", IN_EACH_GROUP)[: len(self.used)] for kind in kinds]
        # Where nothing can vary, the whole table stands for a test that found nothing.
        has_weight = self.weights > 0
        has_weight[~has_weight.any(axis=1), len(kinds) - 1] = True
        return parts_of(
            np.where(has_weight, log_terms, np.nan), names, self._overlaps(), log_pvalues
        )

    def summands(self, statistics: HostArray) -> dict[str, HostArray]:
        """Return the pairs' terms in each of the `SUMS`, from one pooled block."""
        positions, found = np.cumsum(self.used[0]).reshape(self.used[0].shape) - 1, {}
        for name, basis in SUMS.items():
            block = positions[tuple(basis if s.is_ordered else ALL_BINS for s in (self.x, self.y))]
            nulls = self.nulls[:, block]
            variances = nulls.variances * nulls.varies
            skewness = 2 * np.sqrt(variances) * reciprocal(nulls.means)  # as of any chi-square
            found[name] = summands(
                statistics[:, block], nulls.means, variances, skewness, nulls.coincidences
            )
        return found

    def _overlaps(self) -> HostArray:
        """Return the mean correlation of two blocks that are drawn by their weights, for each pair.

        Two blocks correlate as the product of their bases' `overlaps`. A pooled block is one of the
        groups' own, among as many as there are groups.
        """
        weights = np.zeros((len(self.weights), *self.used.shape))
        weights[:, self.used] = self.weights
        weights = weights.sum(axis=1)
        of_x, of_y = (overlaps(side.dimensions.max(axis=1)) for side in (self.x, self.y))
        chance_of_both = 2 * WEIGHTS["pooled"] * WEIGHTS["in each group"]
        of_sums = 1 - chance_of_both * (1 - self.x.counts.shape[1] ** -0.5)
        return of_sums * np.sum(weights * (of_x @ weights @ of_y), axis=(1, 2))
