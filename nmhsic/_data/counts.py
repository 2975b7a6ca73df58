"""A sample whose rows each stand for some identical ones, which are never made."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, take, to_host, upload
from nmhsic._common.checks import require_memory
from nmhsic._common.random import FIXED_SEED, stream
from nmhsic._data.sample import MemorySample, Sample, Sums, add_sums

_MOST_ROWS = 10**9
"""NumPy draws hypergeometric counts from no more than this."""
_ROWS_WORTH_MAKING = 2**17
"""So few copies are quicker to make, and the steps that need rows in one place can then run."""
_SPLITS_AT_ONCE = 2**20


@dataclass(frozen=True)
class RepeatedSample(Sample):
    """It answers as its repeated rows would, so no later step need know of the counts."""

    arrays: list[Array]
    counts: HostArray
    """These are the copies of each stored row, of shape (rows,), which follow each other."""
    max_memory: int

    @property
    def like(self) -> Array:
        return self.arrays[0]

    @property
    def n_stored(self) -> int:
        return len(self.counts)

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        return [take(a, self._stored(some)) for a, some in zip(self.arrays, rows, strict=False)]

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        """Sum the rows whose counts have each binary digit, and join those by Horner's rule."""
        total: list[Sums] = []
        for digit in reversed(range(int(self.counts.max(initial=0)).bit_length())):
            total = [_twice(sums) for sums in total]
            if len(rows := np.flatnonzero(self.counts >> digit & 1)):
                total = [add_sums([*total, summarise([take(a, rows) for a in self.arrays])])]
        return total[0] if total else summarise([array[:0, :] for array in self.arrays])

    def transformed(self, change: Callable[[list[Array]], list[Array]]) -> Sample:
        return replace(self, arrays=change(self.arrays))

    def where(self, is_kept: Callable[[list[Array]], Array]) -> Sample:
        rows = np.flatnonzero(to_host(is_kept(self.arrays)))
        return self._only_stored(rows, self.counts[rows])._surveyed()

    def dealt(self, count: int) -> Sample:
        """Split each row's copies among the heaps at random, which makes more stored rows."""
        # A new row has its values and four numbers of its own, of 8 bytes, which are copied once.
        width = 4 + sum(array.shape[1] for array in self.arrays)
        needed = 16 * width * np.minimum(self.counts, count).sum()
        subject = f"Splitting the counts of {self.n_stored:,} rows among independent units"
        require_memory(needed, self.max_memory, subject, "fewer distinct rows")
        rng, pieces = stream(FIXED_SEED, "heaps"), []
        for some in spans(self.n_stored, _SPLITS_AT_ONCE // count):
            split = rng.multinomial(self.counts[some], np.full(count, 1 / count))
            rows, heaps = np.nonzero(split)
            pieces.append((rows + some.start, heaps, split[rows, heaps]))
        rows, heaps, counts = map(np.concatenate, zip(*pieces, strict=True))
        sample = self._only_stored(rows, counts)
        return replace(sample, arrays=[*sample.arrays, upload(heaps[:, None], self.like)])

    def gathered(self) -> MemorySample:
        rows = np.repeat(np.arange(self.n_stored), self.counts)
        return replace(self.distinct()[0], n=self.n, arrays=[take(a, rows) for a in self.arrays])

    def distinct(self) -> tuple[MemorySample, HostArray]:
        sizes, n = self.group_sizes, self.n_stored
        stored = MemorySample(self.variables, n, self.n_dropped, self.arrays, group_sizes=sizes)
        return stored, self.counts

    def _without(self, rows: HostArray) -> Sample:
        return replace(
            self, counts=self.counts - np.bincount(self._stored(rows), None, self.n_stored)
        )

    def _only_stored(self, rows: HostArray, counts: HostArray) -> "RepeatedSample":
        return replace(self, arrays=[take(array, rows) for array in self.arrays], counts=counts)

    def _stored(self, rows: HostArray) -> HostArray:
        """Return the stored row of which each of these rows is a copy."""
        return self._ends.searchsorted(rows, side="right")

    @functools.cached_property
    def _ends(self) -> HostArray:
        return np.cumsum(self.counts)


def repeated(sample: Sample, max_memory: int) -> Sample:
    """Repeat the rows of a sample as often as its last variable says, which is then left out."""
    if not isinstance(sample, MemorySample):
        # The values, of 8 bytes, may take a quarter of the budget.
        needed = 4 * 8 * sample.n * sum(variable.width for variable in sample.variables)
        require_memory(needed, max_memory, f"Gathering {sample.n:,} rows with `counts`", "fewer")
    *arrays, column = sample.gathered().arrays
    counts = to_host(as_float64(column))[:, 0] + sample.variables[-1].offset
    if len(fractions := counts[counts % 1 > 0]):
        raise ValueError(
            f"`counts` must be whole numbers, but {len(fractions):,} are not, such as "
            f"{fractions[0]:.10g}. If they are sampling weights, pass them as `weights`."
        )
    if (total := counts.sum()) > _MOST_ROWS:
        raise ValueError(
            f"`counts` add up to {total:,.0f}, but a test takes at most {_MOST_ROWS:,}."
        )
    whole = RepeatedSample(sample.variables[:-1], 0, 0, arrays, counts.astype(np.int64), max_memory)
    kept = whole._only_stored(rows := np.flatnonzero(counts), whole.counts[rows])._surveyed()
    return kept.gathered() if kept.n <= _ROWS_WORTH_MAKING else kept


def _twice(sums: Sums) -> Sums:
    """Return the sums of two copies of the same rows."""

    def double(value: object) -> object:
        if isinstance(value, list):  # without the empty arrays, which would multiply in vain
            return 2 * [rows for rows in value if math.prod(rows.shape)] or value[:1]
        return value if isinstance(value, tuple) else value + value  # type: ignore[operator]

    return {key: double(value) for key, value in sums.items()}
