"""The parts of a combined test: the subsets of variables that it searches, and their weights."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sums
from nmhsic._features.subsets import Subsets, side_by_side, statistics_of
from nmhsic._features.table import RANKS, FeatureTable, build_table
from nmhsic._inference.combining import WEIGHT_OF_POOLED, bonferroni, strongest
from nmhsic._inference.evidence import Evidence
from nmhsic._inference.resampling.features import Statistic
from nmhsic._inference.subset_tests import SubsetTests, without_huge_triples

_MOST_VARIABLES_FOR_TRIPLES = 24
"""These make about 2,000 triples. More would be slow, and leave each too little of the level."""
_MOST_VARIABLES_FOR_ALL_ORDERS = 4
"""Within groups, more variables are searched in pairs only, since each group has its own sums."""
_MOST_SUMS_BY_GROUP = 2**25
"""The sums of one part in all groups then take 256 MB."""
_CANDIDATES = 8
"""An accurate tail is costly, so only so many of the highest rough scores get one."""

_POOLED = (("pairs", 2, 0.35), ("triples", 3, 0.15))
"""These are each part's name, the size of its subsets, and its weight."""
_WEIGHT_OF_SUM = 0.3
"""The sum over pairs sees many weak dependences, none of which stands out alone."""
_BY_GROUP = (
    ("pairs in each group", 2, 1 - WEIGHT_OF_POOLED),
    ("triples in each group", 3, 0.1),
    ("quadruples in each group", 4, 0.05),
)
"""These are the parts that add up the groups' own statistics, in the form of `_POOLED`."""


@dataclass(frozen=True, eq=False)
class Part:
    """A test of the most significant of some subsets, or of the sum over them."""

    name: str
    weight: float
    tests: SubsetTests
    is_sum: bool = False

    @property
    def members(self) -> HostArray:
        """Each subset's variables, of shape (subsets, order)."""
        return self.tests.subsets.members

    @property
    def weight_of_each(self) -> float:
        """The weight of each single test in this part. A sum is one test."""
        return self.weight if self.is_sum else self.weight / len(self.tests)

    def only(self, chosen: HostArray) -> "Part":
        """Keep the subsets that a mask marks. Each keeps its weight, and a sum keeps all of it."""
        if chosen.all():
            return self
        weight = self.weight if self.is_sum else self.weight * float(chosen.mean())
        return replace(self, weight=weight, tests=self.tests.only(chosen))

    def scores(self, statistics: HostArray) -> HostArray:
        """Return roughly −log(p-value / weight), for statistics of shape (..., subsets).

        A sum has one score, so its last axis has the length 1.
        """
        if self.is_sum:
            return self.tests.nulls.deviance_of_sum(statistics)[..., None] + np.log(self.weight)
        return self.tests.nulls.deviances(statistics) + np.log(self.weight_of_each)

    def asymptotic_evidence(self, total_weight: float) -> Evidence:
        """Test by the asymptotic nulls, and correct for tests with this weight in all."""
        nulls, statistics = self.tests.nulls, self.tests.statistics
        if self.is_sum:
            found = self.named(nulls.of_sum().evidence(float(np.sum(statistics / nulls.mean))))
        else:
            candidates = self._candidates().tolist()
            found = strongest([self.named(nulls[i].evidence(statistics[i]), i) for i in candidates])
        return bonferroni(found, self.weight_of_each / total_weight)

    def named(self, evidence: Evidence, subset: int | None = None) -> Evidence:
        """Label evidence with this part and one subset, by default the one that stands out most."""
        if subset is None:
            subset = int(self.tests.nulls.deviances(self.tests.statistics).argmax())
        return replace(evidence, part=self.name, members=tuple(self.members[subset].tolist()))

    def _candidates(self) -> HostArray:
        """Return the positions of the few subsets that may have the smallest p-value.

        Passing over a subset can only raise that p-value, so rough scores will do.
        """
        scores = self.scores(self.tests.statistics)
        highest = np.argsort(scores)[-_CANDIDATES:]
        return highest[scores[highest] >= scores.max() - 1 - 0.1 * abs(scores.max())]


def find_parts(problem: Problem, interactions: bool) -> list[Part]:
    """Choose the parts, and sum their statistics in two passes over the rows.

    The parts and their weights depend on the marginals alone.
    """
    table = build_table(problem, RANKS)
    count = len(table.features)
    wanted = []
    for name, order, weight in _POOLED if interactions else ():
        if order == 2 or order <= count <= _MOST_VARIABLES_FOR_TRIPLES:
            wanted.append((name, weight, _affordable(_all_subsets(table, order))))
    for name, order, weight in _BY_GROUP if problem.sample.is_grouped else ():
        if order == 2 or order <= count <= _MOST_VARIABLES_FOR_ALL_ORDERS:
            subsets = _all_subsets(table, order, by_group=True)
            if subsets.total_size <= _MOST_SUMS_BY_GROUP:
                wanted.append((name, weight, subsets))
    wanted = [(name, weight, subsets) for name, weight, subsets in wanted if len(subsets)]

    parts = []
    summed = SubsetTests.of(table, [subsets for _, _, subsets in wanted]) if wanted else []
    for (name, weight, _), tests in zip(wanted, summed, strict=True):
        # Subsets that no permutation could change are left out.
        if (varies := tests.nulls.variance > 0).any():
            parts.append(Part(name, weight, tests if varies.all() else tests.only(varies)))
    if parts and parts[0].name == "pairs" and len(parts[0].tests) > 1:
        parts.insert(1, Part("sum of pairs", _WEIGHT_OF_SUM, parts[0].tests, is_sum=True))
    return parts


def max_t(parts: Sequence[Part], variables: Sequence[int] | None = None) -> Statistic:
    """Return the highest score of all the parts, as one statistic to resample.

    This is the max-T method of Westfall and Young (1993), which allows for their number exactly.
    """
    families = list(dict.fromkeys(part.tests.subsets for part in parts))

    def finish(sums: Sums) -> HostArray:
        statistics = dict(zip(families, statistics_of(families, sums), strict=True))
        scores = (part.scores(statistics[part.tests.subsets]).max(axis=1) for part in parts)
        return np.max(list(scores), axis=0)

    return Statistic(
        variables or sorted({m for subsets in families for m in subsets.variables}),
        side_by_side(families),
        finish,
        size=sum(subsets.total_size for subsets in families),
        cells=max(subsets.most_cells for subsets in families),
        tolerance=lambda score: 1e-6 * (1 + abs(score)),
    )


def max_t_evidence(
    parts: Sequence[Part], pvalue_of: Callable[[float], float], null: str, n_resamples: int
) -> list[Evidence]:
    """Rank each part's highest score among the resamples of `max_t`, the highest part first."""
    scores = [float(part.scores(part.tests.statistics).max()) for part in parts]
    return [
        parts[i].named(Evidence.of_rank(pvalue_of(scores[i]), null, n_resamples))
        for i in np.argsort(np.negative(scores))
    ]


def _all_subsets(table: FeatureTable, order: int, by_group: bool = False) -> Subsets:
    """Return all subsets of ``order`` variables, among those that are not constant."""
    ranks = table.low_ranks if order > 2 or by_group else table.ranks
    members = np.array(list(itertools.combinations(table.features, order)))
    return Subsets.of(table, members, ranks, by_group)


def _affordable(subsets: Subsets) -> Subsets:
    kept = without_huge_triples(subsets)
    return subsets if kept.all() else subsets.only(kept)
