"""Sum the products of some subsets' scores within each unit, as the rows stream through."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.blocks import sum_blocks
from nmhsic._data.sample import MemorySample, Sample, Sums
from nmhsic._features.accumulator import sum_products
from nmhsic._scores.scores.fit import Block, Scores
from nmhsic._scores.units import MOST_UNITS, Units

_SUMS_PER_PASS, _SUMS_AT_ONCE = 2**22, 2**19
"""A pass keeps 32 MB of sums, and hands them on in pieces that fit in the processor's cache."""
_SUBSETS_PER_BATCH = 16
_ROWS_PER_BLOCK = 8 * MOST_UNITS
"""Each block makes sums for all the units, so it should have several times as many rows."""
_VALUES_PER_BLOCK = 2**20


@dataclass(frozen=True)
class Products:
    """The products to sum: of the first ``most`` scores of each of some subsets' members."""

    members: HostArray
    """They have the shape (subsets, order)."""
    most: Sequence[float]


@dataclass(frozen=True)
class _Batch:
    """Subsets that differ only in their last members, so that one product of matrices sums them."""

    request: int
    subsets: HostArray
    """These are their positions among the request's subsets."""
    shared: Sequence[int]
    last_members: Sequence[int]
    sizes: tuple[int, ...]
    """They count the scores that each member contributes, with the constant."""
    kinds: tuple[str, ...]


def _stacked(batches: Sequence[_Batch]) -> list[list[int]]:
    """Group the batches that differ only in their first member, as a series' delays do."""
    alike: dict[tuple[object, ...], list[int]] = {}
    for k, batch in enumerate(batches):
        alike.setdefault((batch.sizes, *batch.shared[1:], *batch.last_members), []).append(k)
    return [some[run] for some in alike.values() for run in spans(len(some), _SUBSETS_PER_BATCH)]


@dataclass(frozen=True)
class ScoreTable:
    """The scores of some variables, by their positions, on rows that fall into units."""

    scores: Mapping[int, Scores]
    sample: Sample
    units: Units
    backend: ArrayBackend
    is_held: bool = False
    """Whether the sample's arrays are the scores themselves, so that a pass evaluates nothing."""

    @classmethod
    def holding(
        cls,
        held: Mapping[int, tuple[Scores, Array]],
        key: Array,
        units: Units,
        backend: ArrayBackend,
    ) -> "ScoreTable":
        """Make a table of scores whose values, of shape (1 + rank, rows), are already known."""
        scores = {
            m: replace(found, evaluate=lambda block, i=i: block[i].T, width=0)  # type: ignore[misc]
            for i, (m, (found, _)) in enumerate(held.items())
        }
        arrays = [*(values.T for _, values in held.values()), key]
        return cls(scores, MemorySample((), key.shape[0], 0, arrays), units, backend, is_held=True)

    def values(self, wanted: Sequence[int]) -> tuple[dict[int, Array], Array]:
        """Return some variables' scores on all rows, of shape (1 + rank, rows), and the key."""
        scores = self.scores
        sample = self.sample.gathered() if self.sample.n_stored < self.sample.n else self.sample

        def evaluate(arrays: list[Array]) -> Sums:
            block = Block(arrays)
            return {m: [scores[m].evaluate(block)] for m in wanted} | {"key": [arrays[-1].T]}

        pieces = sum_blocks(sample, self.backend, evaluate, *self._blocks_for(wanted))
        joined = {m: self.backend.xp.concat(pieces.pop(m), axis=1) for m in (*wanted, "key")}
        return {m: joined[m] for m in wanted}, joined["key"].T

    def sums(self, requests: Sequence[Products]) -> Iterator[tuple[int, HostArray, HostArray]]:
        """Yield a request's number, the positions of some of its subsets, and their sums.

        The sums have the shape (subsets, units, 1 + scores, 1 + scores, …). The subsets that come
        together have members of the same kinds. One with a member that has no scores is left out.
        """
        batches = [batch for i, some in enumerate(requests) for batch in self._batches(i, some)]
        sizes = [
            self.units.count * len(batch.subsets) * math.prod(batch.sizes) for batch in batches
        ]
        passes = np.cumsum(sizes) // min(_SUMS_PER_PASS, self.backend.max_memory // 256 + 1)
        table = self._held_if_it_fits() if len(set(passes)) > 1 else self
        for number in np.unique(passes):
            alike: dict[tuple[object, ...], list[tuple[HostArray, HostArray]]] = {}
            chosen = [batches[i] for i in np.flatnonzero(passes == number)]
            for batch, sums in zip(chosen, table._sum_in_one_pass(chosen), strict=True):
                key = batch.request, batch.sizes, batch.kinds
                alike.setdefault(key, []).append((batch.subsets, sums))
            for (request, *_), pieces in alike.items():
                subsets, sums = map(np.concatenate, zip(*pieces, strict=True))
                for some in spans(len(subsets), _SUMS_AT_ONCE // sums[0].size):
                    yield request, subsets[some], sums[some]  # type: ignore[misc]

    def _held_if_it_fits(self) -> "ScoreTable":
        """Evaluate the scores once for all passes, if two copies fit in half of `max_memory`."""
        size = self.sample.n * sum(1 + scores.rank for scores in self.scores.values())
        is_repeated = self.sample.n_stored < self.sample.n
        if self.is_held or is_repeated or 4 * 8 * size > self.backend.max_memory:
            return self
        values, key = self.values(list(self.scores))
        held = {m: (scores, values[m]) for m, scores in self.scores.items()}
        return ScoreTable.holding(held, key, self.units, self.backend)

    def _batches(self, request: int, products: Products) -> Iterator[_Batch]:
        alike: dict[tuple[tuple[int, ...], int, str], list[int]] = {}
        for i, (*others, last) in enumerate(products.members.tolist()):
            if all(m in self.scores for m in (*others, last)):
                key = tuple(others), self.scores[last].rank, self.scores[last].kind
                alike.setdefault(key, []).append(i)
        for (shared, _, _), subsets in alike.items():
            first = [self.scores[m] for m in products.members[subsets[0]]]
            ranks = np.minimum([scores.rank for scores in first], products.most)
            sizes, kinds = tuple(1 + ranks.astype(int)), tuple(scores.kind for scores in first)
            for some in spans(len(subsets), _SUBSETS_PER_BATCH):
                last_members = products.members[subsets[some], -1].tolist()
                yield _Batch(request, np.array(subsets[some]), shared, last_members, sizes, kinds)

    def _sum_in_one_pass(self, batches: Sequence[_Batch]) -> list[HostArray]:
        """Return each batch's sums, of shape (subsets, units, *sizes)."""
        backend, units, stacks = self.backend, self.units, _stacked(batches)
        wanted = sorted({m for batch in batches for m in (*batch.shared, *batch.last_members)})
        evaluators = {m: self.scores[m].evaluate for m in wanted}

        def summarise(arrays: list[Array]) -> Sums:
            block, (codes, weights) = Block(arrays), units.assign(arrays[-1])
            values = {m: evaluate(block) for m, evaluate in evaluators.items()}
            sums: Sums = {}
            for i, stack in enumerate(stacks):
                batch, firsts = batches[stack[0]], [batches[k].shared[0] for k in stack]
                members = [firsts, *([m] for m in batch.shared[1:]), batch.last_members]
                *left, right = (
                    backend.concat([values[m][: int(size), :] for m in some], backend.xp.float64)
                    for some, size in zip(members, batch.sizes, strict=True)
                )
                if weights is not None:
                    left[0] = left[0] * weights
                sums[i] = sum_products(backend, left, [right], [(codes, units.count)])
            return sums

        sums = sum_blocks(self.sample, backend, summarise, *self._blocks_for(wanted))
        by_batch: dict[int, HostArray] = {}
        for i, stack in enumerate(stacks):
            batch = batches[stack[0]]
            shape = (-1, len(stack), *batch.sizes[:-1], len(batch.subsets), batch.sizes[-1])
            stacked = np.moveaxis(sums.pop(i).whole().reshape(shape), (1, -2), (0, 1))
            by_batch |= dict(zip(stack, stacked, strict=True))
        return [by_batch[k] for k in range(len(batches))]

    def _blocks_for(self, wanted: Sequence[int]) -> tuple[int, int]:
        """Return the values in a row, and the rows in a block, of a pass with these scores."""
        scores = [self.scores[m] for m in wanted]
        width = max(found.width for found in scores) + sum(1 + found.rank for found in scores)
        return width, min(_ROWS_PER_BLOCK, _VALUES_PER_BLOCK // width)
