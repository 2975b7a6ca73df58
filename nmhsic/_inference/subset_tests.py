"""Subsets of the variables, each with the statistic of its kernel features and a null for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._features.subsets import Subsets, sum_subsets
from nmhsic._features.table import FeatureTable
from nmhsic._inference.asymptotic.subsets import SubsetNulls

_MOST_SUMS_BY_CODE = 2**22
"""The sums of the triples that share two categories then take 32 MB."""


@dataclass(frozen=True)
class SubsetTests:
    """Some subsets of one size, with a statistic and a null distribution for each."""

    table: FeatureTable
    subsets: Subsets
    nulls: SubsetNulls
    statistics: HostArray
    """They have the shape (subsets,)."""

    @classmethod
    def of(cls, table: FeatureTable, families: Sequence[Subsets]) -> list["SubsetTests"]:
        """Sum all the families' statistics in one pass over the rows."""
        tests, sizes = [], table.problem.group_sizes
        found = sum_subsets(table, families)
        for subsets, (statistics, marginals) in zip(families, found, strict=True):
            nulls = SubsetNulls.of(subsets.members, marginals, sizes, bool(subsets.n_groups))
            tests.append(cls(table, subsets, nulls, statistics))
        return tests

    def __len__(self) -> int:
        return len(self.statistics)

    def only(self, chosen: HostArray) -> "SubsetTests":
        subsets, nulls = self.subsets.only(chosen), self.nulls.only(chosen)
        return replace(self, subsets=subsets, nulls=nulls, statistics=self.statistics[chosen])


def without_huge_triples(subsets: Subsets) -> HostArray:
    """Mark the subsets other than triples in which two categories have very many levels."""
    kept = np.ones(len(subsets), dtype=bool)
    for panel in subsets.panels:
        if subsets.members.shape[1] > 2 and subsets.size(panel) > _MOST_SUMS_BY_CODE:
            kept[panel.subsets] = False
    return kept
