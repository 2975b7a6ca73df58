"""Validated data, as every later stage sees it."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._common.arrays import (
    Array,
    HostArray,
    as_float64,
    namespace,
    spans,
    take,
    to_host,
    upload,
)

Sums: TypeAlias = dict[Hashable, Any]
"""These are named sums over rows, which add across blocks and machines.

Lists hold arrays of rows, and tuples hold a note on each piece of the sample. Both are joined.
"""


def add_sums(parts: Iterable[Sums]) -> Sums:
    return functools.reduce(lambda a, b: {key: a[key] + b[key] for key in a}, parts)


@dataclass(frozen=True)
class Variable:
    """What is known of one variable. Every sequence has an entry for each column."""

    name: str
    low: HostArray
    high: HostArray
    offset: HostArray
    """It was subtracted from dates and huge integers so that they fit a float, and is otherwise 0.
    """
    levels: tuple[Sequence[Any] | None, ...]
    """They say what a column's codes stand for. A column of numbers has None."""
    is_vector: bool = False
    """This says whether the user gave it in the shape (n,)."""
    gram: Array | None = None
    """This is any precomputed Gram matrix, whose row numbers the single column then holds."""
    labels: tuple[str, ...] = ()
    """These are the names of its columns, if it has several and came as a table."""
    is_ordered: bool = False
    """This says whether it is one category whose levels have an order, which its codes follow."""
    n_missing: int = 0
    """This counts the rows in which it is NaN. Only a table that was read with its gaps has any."""
    is_in_seconds: bool = False
    """This says whether it holds dates or durations. Only `read_table` sets it."""
    is_duration: bool = False
    """This tells those two apart."""

    @classmethod
    def of_codes(cls, name: str, count: int) -> "Variable":
        """Describe a category whose levels are the numbers from 0 up to ``count`` − 1."""
        zero = np.zeros(1)
        return cls(name, zero, zero + count - 1, zero, (range(count),))

    @classmethod
    def of_numbers(cls, name: str, width: int = 1) -> "Variable":
        """Describe columns of numbers, whose ranges are yet to be `surveyed`."""
        zeros = np.zeros(width)
        return cls(name, zeros, zeros, zeros, (None,) * width)

    @property
    def width(self) -> int:
        return len(self.levels)

    @property
    def is_numeric(self) -> bool:
        return self.gram is None and all(levels is None for levels in self.levels)

    @property
    def is_constant(self) -> bool:
        return self.low.tolist() == self.high.tolist()

    def columns(self, positions: HostArray) -> "Variable":
        """Describe some of its columns, keeping only their ranges, offsets and levels."""
        levels = tuple(self.levels[i] for i in positions)
        low, high, offset = self.low[positions], self.high[positions], self.offset[positions]
        return Variable(self.name, low, high, offset, levels)


@dataclass(frozen=True)
class Sample:
    """A sample holds each variable as a numeric array of shape (n, width), in memory or in Dask."""

    variables: tuple[Variable, ...]
    n: int
    n_dropped: int
    group_sizes: HostArray | None = field(default=None, kw_only=True)
    """If the rows come in groups, one more array follows the variables: the group numbers."""
    skipped: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    """It names the columns of a lone table that were left out, with the reasons."""

    @property
    def is_grouped(self) -> bool:
        return self.group_sizes is not None

    @property
    def n_groups(self) -> int:
        """The number of groups. Rows without groups count as one group."""
        return 1 if self.group_sizes is None else len(self.group_sizes)

    @property
    def like(self) -> Array:
        """An array on the device where the work is done."""
        return np.empty(0)

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        """Return some rows of each variable, which has its own vector of row numbers in ``rows``.

        One further vector picks from the group numbers.
        """
        raise NotImplementedError

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        """Add up ``summarise`` over the pieces in which the rows are stored."""
        raise NotImplementedError

    def transformed(self, change: Callable[[list[Array]], list[Array]]) -> "Sample":
        """Apply ``change`` to each partition's arrays. The caller must update the other fields."""
        raise NotImplementedError

    def dealt(self, count: int) -> "Sample":
        """Append an array that is no variable, which deals the rows out into so many heaps."""
        raise NotImplementedError

    def at(self, rows: HostArray) -> "MemorySample":
        """Return the same rows of all the arrays, in one place. It must have no groups."""
        arrays = self.take([rows] * (len(self.variables) + 1))
        return MemorySample(self.variables, len(rows), self.n_dropped, arrays)

    def _without(self, rows: HostArray) -> "Sample":
        raise NotImplementedError

    def _with_lengths(self, lengths: list[int]) -> "Sample":
        """Return the sample after a transformation has left its partitions with so many rows."""
        return self

    def complete_in(self, positions: Sequence[int]) -> "Sample":
        """Drop the rows that lack any of these variables, and survey the rest again."""
        if not (with_gaps := [m for m in positions if self.variables[m].n_missing]):
            return self

        def is_complete(arrays: list[Array]) -> Array:
            xp = namespace(arrays[0])
            return ~functools.reduce(operator.or_, (xp.isnan(arrays[m][:, 0]) for m in with_gaps))

        sample = self.where(is_complete)
        return replace(sample, n_dropped=self.n_dropped + self.n - sample.n)

    def where(self, is_kept: Callable[[list[Array]], Array]) -> "Sample":
        """Keep the rows that a function of the arrays marks, and survey them again."""

        def keep(arrays: list[Array]) -> list[Array]:
            xp = namespace(arrays[0])
            rows = xp.nonzero(is_kept(arrays))[0]
            return [xp.take(array, rows, axis=0) for array in arrays]

        return self.transformed(keep)._surveyed()

    def pairs_with_shared_gaps(self, pairs: Sequence[Sequence[int]]) -> "Sample":
        """Return the members of some pairs in turn, each of which is missing wherever either is."""

        def share(arrays: list[Array]) -> list[Array]:
            for i in range(0, 2 * len(pairs), 2):
                x, y = map(as_float64, arrays[i : i + 2])
                arrays[i : i + 2] = x + 0 * y[:, :1], y + 0 * x[:, :1]  # NaN spreads
            return arrays

        members = self.only(m for pair in pairs for m in pair)
        return members.transformed(lambda arrays: share(list(arrays)))._surveyed()

    def _surveyed(self) -> "Sample":
        """Count the rows, the gaps and the groups again, and find the variables' extremes."""
        count, n_groups, is_grouped = len(self.variables), self.n_groups, self.is_grouped

        def survey(arrays: list[Array]) -> Sums:
            codes = to_host(arrays[-1])[:, 0] if is_grouped else np.empty(0, np.int64)
            limits = [_limits(array) for array in arrays[:count]]
            return {
                "n": arrays[0].shape[0],
                "sizes": np.bincount(codes, None, n_groups),
                "missing": np.array([n_missing for _, _, n_missing in limits]),
                "pieces": ((arrays[0].shape[0], limits),),
            }

        sums, variables = self.sum_partitions(survey), []
        lengths, limits = zip(*sums["pieces"], strict=True)
        for m, variable in enumerate(self.variables):
            lows, highs, _ = zip(*(piece[m] for piece in limits), strict=True)
            low, high = functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs)
            variables.append(
                replace(variable, low=low, high=high, n_missing=int(sums["missing"][m]))
            )
        n, sizes = sums["n"], sums["sizes"]
        sample = replace(self._with_lengths(list(lengths)), variables=tuple(variables), n=n)
        if is_grouped:  # some may now be empty
            numbers = np.cumsum(sizes > 0) - 1
            sample = sample.transformed(lambda arrays: [*arrays[:-1], _recode(arrays[-1], numbers)])
            sample = replace(sample, group_sizes=sizes[sizes > 0])
        return sample

    def collect(self, rows: Sequence[HostArray]) -> "MemorySample":
        """Return some rows of each variable, in one place.

        Any groups are those of the first variable's rows.
        """
        arrays = self.take([*rows, rows[0]] if self.is_grouped else rows)
        sizes = None if self.group_sizes is None else self._sizes_of(arrays[-1])
        return MemorySample(self.variables, len(rows[0]), self.n_dropped, arrays, group_sizes=sizes)

    def gathered(self) -> "MemorySample":
        """Return all the rows, in one place."""
        pieces = self.sum_partitions(lambda arrays: {i: [array] for i, array in enumerate(arrays)})
        arrays: list[Array] = [np.concatenate(parts) for parts in pieces.values()]
        return MemorySample(
            self.variables, self.n, self.n_dropped, arrays, group_sizes=self.group_sizes
        )

    def distinct(self) -> tuple["MemorySample", HostArray | None]:
        """Return the rows as they are stored, in one place, and any counts of their copies."""
        return self.gathered(), None

    @property
    def n_stored(self) -> int:
        """The number of rows on which a pass works, which counts no copies."""
        return self.n

    def without(self, rows: HostArray) -> "Sample":
        """Return all but these distinct rows."""
        sizes = self.group_sizes
        if sizes is not None:
            sizes = sizes - self._sizes_of(self.take([rows] * (len(self.variables) + 1))[-1])
        return replace(self._without(rows), n=self.n - len(rows), group_sizes=sizes)

    def only(self, positions: Iterable[int]) -> "Sample":
        """Return a sample of the variables at these positions, in that order."""
        return self.regroup([[m] for m in positions])

    def regroup(self, members: Sequence[Sequence[int]]) -> "Sample":
        """Return a sample with a variable for each list of ``members``, which joins their columns.

        The rows and their groups stay as they are.
        """
        variables = tuple(_join([self.variables[i] for i in group]) for group in members)
        members = [*members, [-1]] if self.is_grouped else members
        joined = self.transformed(
            lambda arrays: [side_by_side([arrays[i] for i in group]) for group in members]
        )
        return replace(joined, variables=variables)

    def _sizes_of(self, groups: Array) -> HostArray:
        """Count how often each group occurs among group numbers of shape (rows, 1)."""
        return np.bincount(to_host(groups)[:, 0], minlength=self.n_groups)


@dataclass(frozen=True)
class MemorySample(Sample):
    """Rows in one place: in memory, memory-mapped or on one device."""

    arrays: list[Array]

    @property
    def like(self) -> Array:
        return self.arrays[0]

    @functools.cached_property
    def groups(self) -> HostArray | None:
        """The rows' group numbers on the host, of shape (n,), or None without groups."""
        return to_host(self.arrays[-1])[:, 0] if self.is_grouped else None

    def gathered(self) -> "MemorySample":
        return self

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        return [take(array, chosen) for array, chosen in zip(self.arrays, rows, strict=False)]

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        return summarise(self.arrays)

    def transformed(self, change: Callable[[list[Array]], list[Array]]) -> Sample:
        return replace(self, arrays=change(self.arrays))

    def dealt(self, count: int) -> Sample:
        numbers = upload(heaps_of_rows(0, self.n, count, self.n), self.like)
        return replace(self, arrays=[*self.arrays, numbers])

    def _without(self, rows: HostArray) -> Sample:
        kept = np.delete(np.arange(self.n), rows)
        return replace(self, arrays=[take(array, kept) for array in self.arrays])


def heaps_of_rows(start: int, length: int, count: int, n: int) -> HostArray:
    """Deal some of n rows out into ``count`` heaps, and return those in the shape (rows, 1).

    Dealing in turn would make the heaps of a sorted table far too alike. So if there are fewer
    heaps than rows, each row's number is scrambled first, as in Steele and others' SplitMix.
    """
    heaps = np.empty((length, 1), np.int16)
    for rows in spans(length, 2**16):
        numbers = np.arange(start + rows.start, start + rows.stop, dtype=np.uint64)
        if count < n:
            for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                numbers *= np.uint64(factor)
                numbers ^= numbers >> np.uint64(30)
            numbers = (numbers >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)
        heaps[rows, 0] = numbers
    return heaps


def side_by_side(arrays: Sequence[Array]) -> Array:
    """Join the columns of arrays of shape (n, width). Several become float64, and one stays."""
    if len(arrays) == 1:
        return arrays[0]
    return namespace(arrays[0]).concat([as_float64(array) for array in arrays], axis=1)


def surveyed(variable: Variable, rows: Array) -> Variable:
    """Describe a variable anew, from all its rows, of shape (n, width) with NaN for gaps."""
    low, high, n_missing = _limits(rows)
    return replace(variable, low=low, high=high, n_missing=n_missing)


def _limits(rows: Array) -> tuple[HostArray, HostArray, int]:
    """Return each column's least and greatest value, and the number of rows that are missing."""
    xp = namespace(rows)
    present = xp.take(rows, xp.nonzero(rows[:, 0] == rows[:, 0])[0], axis=0)
    if not present.shape[0]:
        return np.full(rows.shape[1], np.inf), np.full(rows.shape[1], -np.inf), rows.shape[0]
    low, high = (to_host(as_float64(extreme(present, axis=0))) for extreme in (xp.min, xp.max))
    return low, high, rows.shape[0] - present.shape[0]


def _recode(codes: Array, numbers: HostArray) -> Array:
    """Replace each code, in an array of shape (n, 1), by its entry in ``numbers``."""
    return namespace(codes).take(upload(numbers, codes), codes[:, 0])[:, None]


def _join(variables: Sequence[Variable]) -> Variable:
    if len(variables) == 1:
        return variables[0]
    return Variable(
        name=" & ".join(variable.name for variable in variables),
        low=np.concatenate([variable.low for variable in variables]),
        high=np.concatenate([variable.high for variable in variables]),
        offset=np.concatenate([variable.offset for variable in variables]),
        levels=tuple(levels for variable in variables for levels in variable.levels),
    )
