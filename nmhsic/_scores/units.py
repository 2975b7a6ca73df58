"""Sum scores within clusters, while the rows stream through in blocks and partitions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray
from nmhsic._compute.problem import Problem
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import Sample, Sums
from nmhsic._scores.nulls.sandwich import FEWEST_CLUSTERS, Clustering
from nmhsic._scores.scores.fit import Scores
from nmhsic._scores.sums.by_unit import ScoredRows, ScoreSummary, SummariseScores
from nmhsic.kernels._discrete import FittedConstant

MOST_CLUSTERS = 2048
"""Beyond so many, clusters are merged. The merged ones are still independent."""
_VALUES_PER_BLOCK = 300_000
"""Each block makes sums for all the clusters, so it should have far more rows than those."""


@dataclass(frozen=True)
class Clusters:
    """The clusters that a sample's last variable labels. This object holds no rows."""

    code: Callable[[Array], Array]
    """It maps labels of shape (rows, columns) to the clusters' numbers, of shape (rows,)."""
    sizes: HostArray
    """It counts each cluster's rows, in the shape (clusters,)."""

    @classmethod
    def of(cls, sample: Sample) -> "Clusters":
        """Number the clusters in one pass, and refuse them if they are too few."""
        last = len(sample.variables) - 1
        levels = count_levels(sample, [last])[last]
        if (count := len(levels.counts)) < FEWEST_CLUSTERS:
            raise ValueError(
                f"`clusters` has {count} cluster{'s' * (count > 1)}, but the test needs at least "
                f"{FEWEST_CLUSTERS}, since only whole clusters count as independent. To ask about "
                "dependence within them, pass the labels as `groups` instead."
            )
        return cls(levels.coder(sample.like), levels.counts)

    def scored_rows(
        self,
        problem: Problem,
        variables: Mapping[int, ScoreSummary],
        evaluate: Callable[[list[Array], Sequence[int]], Mapping[int, Array]],
        width: int = 0,
    ) -> ScoredRows:
        """Prepare to sum scores within the clusters, which are evaluated anew in each pass.

        ``evaluate`` takes a block's arrays and the positions of some variables, and returns their
        scores, each of shape (1 + rank, rows). ``width`` counts any further values that it makes
        for each row.
        """
        backend, code, (weights, clustering) = problem.backend, self.code, weigh(self.sizes)
        on_device = backend.upload(weights)
        # A constant kernel's points are the rows themselves, in float64.
        unencoded = replace(problem, kernels=[FittedConstant()] * len(problem.sample.variables))

        def sum_blocks(summarise: SummariseScores, wanted: Sequence[int]) -> Sums:
            def of_block(arrays: list[Array], _: Array | None) -> Sums:
                codes = code(arrays[-1])
                row_weights = backend.gather_columns(on_device, codes)
                return summarise(
                    evaluate(arrays, wanted),
                    backend.xp.remainder(codes, MOST_CLUSTERS),
                    row_weights,
                )

            total_width = width + sum(1 + variables[m].rank for m in wanted)
            return unencoded.sum_blocks(of_block, total_width, _VALUES_PER_BLOCK // total_width)

        return ScoredRows(variables, clustering, backend, sum_blocks)

    def with_scores(self, problem: Problem, scores: Mapping[int, Scores]) -> ScoredRows:
        """Do as `scored_rows` does, for scores that are each a function of one variable."""
        variables = {m: ScoreSummary(found.rank, found.is_ordered) for m, found in scores.items()}
        return self.scored_rows(
            problem,
            variables,
            lambda arrays, wanted: {m: scores[m].evaluate(arrays[m]) for m in wanted},
        )


def weigh(sizes: HostArray) -> tuple[HostArray, Clustering]:
    """Return the weight of a row in each cluster, and what the nulls need to know of them.

    The rows of a large cluster weigh less, so that it counts at most twice as much as the median
    one. Otherwise a few large clusters would leave the test no degrees of freedom.
    """
    weights = 1 / (sizes + np.median(sizes))
    squares = weights**2 * sizes
    return weights, Clustering(
        count=min(len(sizes), MOST_CLUSTERS),
        mean_others=float(squares @ (sizes - 1) / squares.sum()),
        mean_weight=float(squares.sum() / (weights @ sizes)),
    )
