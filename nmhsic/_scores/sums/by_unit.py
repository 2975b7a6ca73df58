"""Sum the products of some subsets' scores within clusters, and judge the sums."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import sum_products
from nmhsic._scores.nulls.sandwich import Clustering, RobustTests, robust_tests

SummariseScores: TypeAlias = Callable[[Mapping[int, Array], Array, Array | None], Sums]
"""It sums over one block of rows, given their scores, their clusters and any weights.

Each variable's scores have the shape (1 + rank, rows), and the other two the shape (rows,).
"""

_SUMS_PER_PASS = 2**22
_SUBSETS_PER_BATCH = 16
_MOST_SHARE_FITTED = 0.75
"""The correction for earlier fits is capped here, so that it stays bounded."""
_SCORES_IN_INTERACTIONS = {3: 3, 4: 2}
"""Each member of a triple or a quadruple keeps only this many of its leading scores."""


@dataclass(frozen=True)
class ScoreSummary:
    """What the tests need to know of one variable's scores."""

    rank: int
    is_ordered: bool
    share_fitted: float = 0.0
    """This share of its rows' degrees of freedom went into fits."""


@dataclass(frozen=True)
class ScoredRows:
    """Variables' scores on rows that come in clusters."""

    variables: Mapping[int, ScoreSummary]
    clustering: Clustering
    backend: ArrayBackend
    sum_blocks: Callable[[SummariseScores, Sequence[int]], Sums]
    """It makes one pass over the rows, with the scores of some variables."""

    def test(self, members: HostArray, most: Sequence[float] | None = None) -> RobustTests:
        """Test subsets of shape (subsets, size). One with a member that has no scores gets p = ∞.

        ``most`` may limit the number of scores, with an entry for each member.
        """
        found = RobustTests(*np.zeros((3, len(members))))
        found.log_pvalues[:], found.design_effects[:] = np.inf, 1.0
        for positions, sums in self.sums(members, most):
            tests = self._judge(members[positions], sums)
            for field in fields(RobustTests):
                getattr(found, field.name)[positions] = getattr(tests, field.name)
        return found

    def sums(
        self, members: HostArray, most: Sequence[float] | None = None
    ) -> Iterator[tuple[HostArray, HostArray]]:
        """Yield the positions of each batch of subsets, and their sums for `robust_tests`.

        The sums have the shape (subsets, clusters, 1 + rank, 1 + rank, …).
        """
        size = members.shape[1]
        most = most or [_SCORES_IN_INTERACTIONS.get(size, math.inf)] * size
        for batches in self._passes(self._batches(members, most)):
            used = np.unique(np.concatenate([members[batch.subsets] for batch in batches]))
            summarise = _summariser(self.backend, batches, self.clustering)
            sums = self.sum_blocks(summarise, used.tolist())
            for i, batch in enumerate(batches):
                shape = (-1, *batch.sizes[:-1], len(batch.subsets), batch.sizes[-1])
                yield batch.subsets, np.moveaxis(sums[i].whole().reshape(shape), -2, 0)

    def collect(self, wanted: Sequence[int], stride: int) -> tuple[list[HostArray], HostArray]:
        """Bring one row in every ``stride`` to the host.

        Returns the wanted variables' scores, each of shape (1 + rank, rows), and the rows'
        clusters, of shape (rows,).
        """

        def pick(scores: Mapping[int, Array], clusters: Array, _: Array | None) -> Sums:
            sums: Sums = {m: [to_host(scores[m][:, ::stride])] for m in wanted}
            return sums | {"clusters": [to_host(clusters[::stride])]}

        sums = self.sum_blocks(pick, wanted)
        return [np.hstack(sums[m]) for m in wanted], np.hstack(sums["clusters"])

    def _batches(self, members: HostArray, most: Sequence[float]) -> list["_Batch"]:
        """Sort the subsets into batches, each of which one product of matrices can sum."""
        alike: dict[tuple[tuple[int, ...], int, bool], list[int]] = {}
        for i, (*others, last) in enumerate(members.tolist()):
            if all(m in self.variables for m in (*others, last)):
                summary = self.variables[last]
                alike.setdefault((tuple(others), summary.rank, summary.is_ordered), []).append(i)
        batches = []
        for (shared, _, _), subsets in alike.items():
            ranks = [self.variables[m].rank for m in members[subsets[0]]]
            sizes = (1 + np.minimum(ranks, most)).astype(int).tolist()
            for some in spans(len(subsets), _SUBSETS_PER_BATCH):
                last_members = members[subsets[some], -1].tolist()
                batches.append(_Batch(np.array(subsets[some]), shared, last_members, sizes))
        return batches

    def _passes(self, batches: list["_Batch"]) -> Iterator[list["_Batch"]]:
        """Give each pass over the rows as many batches as there is room for."""
        sizes = [
            self.clustering.count * len(batch.last_members) * math.prod(batch.sizes)
            for batch in batches
        ]
        numbers = np.cumsum(sizes) // min(_SUMS_PER_PASS, self.backend.max_memory // 256 + 1)
        for number in np.unique(numbers):
            yield [batches[i] for i in np.flatnonzero(numbers == number)]

    def _judge(self, members: HostArray, sums: HostArray) -> RobustTests:
        """Test one batch's subsets, of shape (subsets, size), from their clusters' sums."""
        are_ordered = [self.variables[m].is_ordered for m in members[0]]
        # Only what was fitted to every member shrinks their products alike.
        shares = [min(self.variables[m].share_fitted for m in row) for row in members.tolist()]
        return robust_tests(
            sums, are_ordered, self.clustering, 1 - np.minimum(shares, _MOST_SHARE_FITTED)
        )


@dataclass(frozen=True)
class _Batch:
    """Subsets that differ only in their last members, which have scores of one kind."""

    subsets: HostArray
    """These are their positions among all the subsets."""
    shared: Sequence[int]
    last_members: Sequence[int]
    sizes: Sequence[int]
    """They count the scores that each member contributes, with the constant."""


def _summariser(
    backend: ArrayBackend, batches: list[_Batch], clustering: Clustering
) -> SummariseScores:
    """Return the function that sums each batch's products within the clusters of one block."""

    def summarise(scores: Mapping[int, Array], clusters: Array, weights: Array | None) -> Sums:
        sums: Sums = {}
        for i, batch in enumerate(batches):
            left = [scores[m][:size, :] for m, size in zip(batch.shared, batch.sizes, strict=False)]
            left[0] = left[0] if weights is None else left[0] * weights
            last_scores = [scores[m][: batch.sizes[-1], :] for m in batch.last_members]
            right = backend.concat(last_scores, backend.xp.float64)
            sums[i] = sum_products(backend, left, [right], [(clusters, clustering.count)])
        return sums

    return summarise
