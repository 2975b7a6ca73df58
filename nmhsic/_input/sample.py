"""Validated data, as every later stage sees it."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, take, to_host

Sums: TypeAlias = dict[Hashable, Array]
"""Named sums over rows, which add across blocks and machines."""


def add_sums(parts: Iterable[Sums]) -> Sums:
    return functools.reduce(lambda a, b: {key: a[key] + b[key] for key in a}, parts)


@dataclass(frozen=True)
class Variable:
    """What is known of one variable. Every sequence has an entry for each column."""

    name: str
    low: HostArray
    high: HostArray
    offset: HostArray
    """Taken off dates and huge integers so that they fit a float; otherwise 0."""
    levels: tuple[Sequence[Any] | None, ...]
    """What the codes of a column stand for; None for numbers."""
    is_vector: bool = False
    gram: Array | None = None
    """A precomputed Gram matrix, which the single column indexes."""
    labels: tuple[str, ...] = ()
    """Its columns' own names, if it came as a table."""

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
        levels = tuple(self.levels[i] for i in positions)
        low, high, offset = self.low[positions], self.high[positions], self.offset[positions]
        return Variable(self.name, low, high, offset, levels)


@dataclass(frozen=True)
class Sample:
    """Rows spread over some storage, each variable a numeric array of shape (n, width)."""

    variables: tuple[Variable, ...]
    n: int
    n_dropped: int
    group_sizes: HostArray | None = field(default=None, kw_only=True)
    """If the rows come in groups, one more array follows the variables: the group numbers."""

    @property
    def is_grouped(self) -> bool:
        return self.group_sizes is not None

    @property
    def like(self) -> Array:
        """An array on the device where the work is done."""
        return np.empty(0)

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        """Some rows of each variable, and perhaps of the groups; each has its own list."""
        raise NotImplementedError

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        """Add up ``summarise`` over the pieces in which the rows are stored."""
        raise NotImplementedError

    def transformed(self, change: Callable[[list[Array]], list[Array]]) -> "Sample":
        raise NotImplementedError

    def _without(self, rows: HostArray) -> "Sample":
        raise NotImplementedError

    def collect(self, rows: Sequence[HostArray]) -> "MemorySample":
        """Some rows of each variable, in one place. The groups are those of the first's rows."""
        arrays = self.take([*rows, rows[0]] if self.is_grouped else rows)
        sizes = None if self.group_sizes is None else self._sizes_of(arrays[-1])
        return MemorySample(self.variables, len(rows[0]), self.n_dropped, arrays, group_sizes=sizes)

    def gathered(self) -> "MemorySample":
        """All the rows, in one place."""
        pieces = self.sum_partitions(lambda arrays: {i: [own] for i, own in enumerate(arrays)})
        arrays = [np.concatenate(own) for own in pieces.values()]
        return MemorySample(
            self.variables, self.n, self.n_dropped, arrays, group_sizes=self.group_sizes
        )

    def without(self, rows: HostArray) -> "Sample":
        """All but these distinct rows."""
        sizes = self.group_sizes
        if sizes is not None:
            sizes = sizes - self._sizes_of(self.take([rows] * (len(self.variables) + 1))[-1])
        return replace(self._without(rows), n=self.n - len(rows), group_sizes=sizes)

    def regroup(self, members: Sequence[Sequence[int]]) -> "Sample":
        """A sample whose every variable joins some of these."""
        variables = tuple(_join([self.variables[i] for i in group]) for group in members)
        members = [*members, [-1]] if self.is_grouped else members
        joined = self.transformed(
            lambda arrays: [side_by_side([arrays[i] for i in group]) for group in members]
        )
        return replace(joined, variables=variables)

    def _sizes_of(self, groups: Array) -> HostArray:
        return np.bincount(to_host(groups)[:, 0], minlength=np.asarray(self.group_sizes).size)


@dataclass(frozen=True)
class MemorySample(Sample):
    """Rows in one place: in memory, memory-mapped or on one device."""

    arrays: list[Array]

    @property
    def like(self) -> Array:
        return self.arrays[0]

    @functools.cached_property
    def groups(self) -> HostArray | None:
        return to_host(self.arrays[-1])[:, 0] if self.is_grouped else None

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        return [take(array, chosen) for array, chosen in zip(self.arrays, rows, strict=False)]

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        return summarise(self.arrays)

    def transformed(self, change: Callable[[list[Array]], list[Array]]) -> Sample:
        return replace(self, arrays=change(self.arrays))

    def _without(self, rows: HostArray) -> Sample:
        kept = np.delete(np.arange(self.n), rows)
        return replace(self, arrays=[take(array, kept) for array in self.arrays])


def side_by_side(arrays: Sequence[Array]) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    return namespace(arrays[0]).concat([as_float64(array) for array in arrays], axis=1)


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
