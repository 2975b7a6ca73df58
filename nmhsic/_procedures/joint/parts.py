"""The parts of a combined test: the subsets of variables it searches, and their statistics."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sums
from nmhsic._features.subsets import Subsets, measure, side_by_side, statistics_of
from nmhsic._features.table import FeatureTable, Ranks, build_table
from nmhsic._inference.asymptotic.subsets import SubsetLaws
from nmhsic._inference.resampling.features import Statistic

RANKS = Ranks(share=0.99, scalar=16, wide=64, contrasts=7)
_FEW_FEATURES = 3
"""Of a scalar, for orders above two and within single groups."""
_MOST_VARIABLES_FOR_TRIPLES = 24
_MOST_VARIABLES_FOR_ALL_ORDERS = 4
_MOST_SUMS_BY_CODE = 2**22
_MOST_SUMS_BY_GROUP = 2**25

_POOLED = (("pairs", 2, 0.35), ("triples", 3, 0.15))
_WEIGHT_OF_SUM = 0.3
WEIGHT_OF_POOLED = 0.6
"""Of what the groups have in common, beside the pairs in each group."""
_BY_GROUP = (
    ("pairs in each group", 2, 1 - WEIGHT_OF_POOLED),
    ("triples in each group", 3, 0.1),
    ("quadruples in each group", 4, 0.05),
)


@dataclass(frozen=True)
class Part:
    """The most significant of some subsets, or the sum over them."""

    name: str
    weight: float
    subsets: Subsets
    laws: SubsetLaws
    statistics: HostArray
    is_sum: bool = False

    @property
    def weight_of_each(self) -> float:
        return self.weight if self.is_sum else self.weight / len(self.subsets)

    @property
    def leader(self) -> tuple[int, ...]:
        """The subset that stands out most."""
        return tuple(self.subsets.members[self.laws.surprise(self.statistics).argmax()].tolist())

    def only(self, chosen: HostArray) -> "Part":
        """Each subset keeps its weight, and a sum keeps all of it."""
        if chosen.all():
            return self
        weight = self.weight if self.is_sum else self.weight * float(chosen.mean())
        narrowed = self.subsets.only(chosen), self.laws.only(chosen), self.statistics[chosen]
        return Part(self.name, weight, *narrowed, self.is_sum)

    def scores(self, statistics: HostArray) -> HostArray:
        """Roughly −log of each weighted p-value, along the last axis."""
        if self.is_sum:
            return self.laws.surprise_of_sum(statistics)[..., None] + np.log(self.weight)
        return self.laws.surprise(statistics) + np.log(self.weight_of_each)


def find_parts(problem: Problem, interactions: bool) -> tuple[FeatureTable, list[Part]]:
    """Two passes over the rows. The parts and their weights depend on the marginals alone."""
    table = build_table(problem, RANKS)
    count = len(table.features)
    wanted = []
    for name, order, weight in _POOLED if interactions else ():
        if order == 2 or order <= count <= _MOST_VARIABLES_FOR_TRIPLES:
            wanted.append((name, weight, _affordable(all_subsets(table, order))))
    for name, order, weight in _BY_GROUP if problem.sample.is_grouped else ():
        if order == 2 or order <= count <= _MOST_VARIABLES_FOR_ALL_ORDERS:
            subsets = all_subsets(table, order, by_group=True)
            if subsets.total_size <= _MOST_SUMS_BY_GROUP:
                wanted.append((name, weight, subsets))
    parts = _measured(table, [own for own in wanted if len(own[2])])
    if parts and parts[0].name == "pairs" and len(parts[0].subsets) > 1:
        parts.insert(1, replace(parts[0], name="sum of pairs", weight=_WEIGHT_OF_SUM, is_sum=True))
    return table, parts


def few_features(table: FeatureTable) -> dict[int, int]:
    return {
        m: min(rank, _FEW_FEATURES if table.problem.is_scalar(m) else RANKS.contrasts)
        for m, rank in table.ranks.items()
    }


def all_subsets(table: FeatureTable, order: int, by_group: bool = False) -> Subsets:
    ranks = few_features(table) if order > 2 or by_group else table.ranks
    members = np.array(list(itertools.combinations(table.features, order)))
    return Subsets.of(table, members, ranks, by_group)


def _measured(table: FeatureTable, wanted: Sequence[tuple[str, float, Subsets]]) -> list[Part]:
    """One pass. Subsets that no permutation could change are left out."""
    if not wanted:
        return []
    parts = []
    measured = measure(table, [subsets for _, _, subsets in wanted])
    for (name, weight, subsets), (statistics, own) in zip(wanted, measured, strict=True):
        laws = SubsetLaws.of(
            subsets.members, own, table.problem.group_sizes, bool(subsets.n_groups)
        )
        part = Part(name, weight, subsets, laws, statistics)
        if (varies := laws.variance > 0).any():
            parts.append(replace(part.only(varies), weight=weight))
    return parts


def highest_score(parts: Sequence[Part], variables: Sequence[int] | None = None) -> Statistic:
    """One statistic for all the parts. Resampling it allows for their number exactly."""
    distinct = list(dict.fromkeys(part.subsets for part in parts))

    def finish(sums: Sums) -> HostArray:
        statistics = dict(zip(distinct, statistics_of(distinct, sums), strict=True))
        return np.max([part.scores(statistics[part.subsets]).max(axis=1) for part in parts], axis=0)

    panels = [(own, panel) for own in distinct for panel in own.panels]
    return Statistic(
        variables or np.unique(np.concatenate([own.members.ravel() for own in distinct])).tolist(),
        side_by_side(distinct),
        finish,
        size=sum(own.size(panel) for own, panel in panels),
        cells=max(own.cells(panel) for own, panel in panels),
        tolerance=lambda score: 1e-6 * (1 + abs(score)),
    )


def _affordable(subsets: Subsets) -> Subsets:
    """Pairs always are; triples not where two categories have very many levels."""
    kept = np.ones(len(subsets), dtype=bool)
    for panel in subsets.panels:
        if subsets.members.shape[1] > 2 and subsets.size(panel) > _MOST_SUMS_BY_CODE:
            kept[panel.subsets] = False
    return subsets if kept.all() else subsets.only(kept)
