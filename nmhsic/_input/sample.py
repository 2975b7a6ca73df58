"""Validated data, as every later stage sees it."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, take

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

    @property
    def width(self) -> int:
        return len(self.levels)

    @property
    def is_numeric(self) -> bool:
        return self.gram is None and all(levels is None for levels in self.levels)

    @property
    def is_constant(self) -> bool:
        return bool(np.all(self.low == self.high))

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
    groups: HostArray | None = field(default=None, kw_only=True)
    """Each row's group, coded from 0, where resampling must keep within groups."""

    @property
    def like(self) -> Array:
        """An array on the device where the work is done."""
        return np.empty(0)

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        """Some rows of each variable; each has its own list."""
        raise NotImplementedError

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        """Add up ``summarise`` over the pieces in which the rows are stored."""
        raise NotImplementedError

    def _transform(self, change: Callable[[list[Array]], list[Array]]) -> "Sample":
        raise NotImplementedError

    def collect(self, rows: Sequence[HostArray]) -> "MemorySample":
        return MemorySample(self.variables, len(rows[0]), self.n_dropped, self.take(rows))

    def regroup(self, members: Sequence[Sequence[int]]) -> "Sample":
        """A sample whose every variable joins some of these."""
        variables = tuple(_join([self.variables[i] for i in group]) for group in members)
        joined = self._transform(
            lambda arrays: [side_by_side([arrays[i] for i in group]) for group in members]
        )
        return replace(joined, variables=variables)


@dataclass(frozen=True)
class MemorySample(Sample):
    """Rows in one place: in memory, memory-mapped or on one device."""

    arrays: list[Array]

    @property
    def like(self) -> Array:
        return self.arrays[0]

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        return [take(array, chosen) for array, chosen in zip(self.arrays, rows, strict=True)]

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        return summarise(self.arrays)

    def _transform(self, change: Callable[[list[Array]], list[Array]]) -> Sample:
        return replace(self, arrays=change(self.arrays))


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
