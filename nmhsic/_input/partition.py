"""Read and survey a run of rows. In-memory data is one partition; Dask data is many."""

import functools
import math
import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, device_of, namespace, to_host
from nmhsic._input.columns import Columns, Domain, read_columns
from nmhsic._input.tables import check_indexes


@dataclass(frozen=True)
class ColumnSurvey:
    """What validation and coding need to know of some columns, without their rows."""

    low: HostArray
    high: HostArray
    n_infinite: int
    counts: Counter[Any] | None
    """How often each category occurs; None for numbers."""
    declared_categorical: bool
    seconds_per_tick: float | None


@dataclass(frozen=True)
class Survey:
    n: int
    n_dropped: int
    n_missing: list[int]
    columns: list[list[ColumnSurvey]]
    """By variable; empty if no row is complete."""


@dataclass(frozen=True)
class Partition:
    """The complete rows of every variable."""

    variables: list[list[Columns]]
    n_dropped: int
    n_missing: list[int]
    incomplete: Array | None = None
    """Which of the original rows were dropped."""

    def survey(self) -> Survey:
        n = self.variables[0][0].values.shape[0]
        columns = [[_survey(part) for part in parts] for parts in self.variables] if n else []
        return Survey(n, self.n_dropped, self.n_missing, columns)


def read_partition(named: Sequence[tuple[str, Any]], domains: Sequence[Domain]) -> Partition:
    names = [name for name, _ in named]
    variables = [
        read_columns(name, value, domain)
        for (name, value), domain in zip(named, domains, strict=True)
    ]
    _check_alike(names, variables)
    check_indexes(named)
    missing = [_any_missing([part.missing for part in parts]) for parts in variables]
    incomplete = _any_missing(missing)
    if incomplete is None:
        return Partition(variables, 0, [0] * len(variables))
    xp = namespace(incomplete)
    complete = xp.nonzero(~incomplete)[0]
    kept = [
        [replace(part, values=xp.take(part.values, complete, axis=0)) for part in parts]
        for parts in variables
    ]
    counts = [0 if rows is None else int(xp.count_nonzero(rows)) for rows in missing]
    return Partition(kept, int(xp.count_nonzero(incomplete)), counts, incomplete)


def _any_missing(masks: Sequence[Any]) -> Any:
    present = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.or_, present) if present else None


def _check_alike(names: Sequence[str], variables: Sequence[Sequence[Columns]]) -> None:
    first = variables[0][0].values
    pairs = zip(names, variables, strict=True)
    for name, values in ((name, part.values) for name, parts in pairs for part in parts):
        if not _are_on_host(values, first) and _place(values) != _place(first):
            raise ValueError(
                f"All variables must be on one device, but {names[0]!r} is on {_place(first)} "
                f"and {name!r} on {_place(values)}."
            )
        if values.shape[0] != first.shape[0]:
            raise ValueError(
                f"All variables must have the same length, but {names[0]!r} has "
                f"{first.shape[0]:,} rows and {name!r} has {values.shape[0]:,}."
            )


def _are_on_host(*arrays: Any) -> bool:
    return all(isinstance(own, np.ndarray) for own in arrays)


def _place(array: Any) -> str:
    return f"{device_of(array)} ({namespace(array).__name__.rpartition('.')[2]})"


def _survey(part: Columns) -> ColumnSurvey:
    xp = namespace(part.values)
    low, high = to_host(xp.min(part.values, axis=0)), to_host(xp.max(part.values, axis=0))
    n_infinite = 0
    if -math.inf in low.tolist() or math.inf in high.tolist():
        n_infinite = int(xp.count_nonzero(xp.isinf(part.values)))
    counts: Counter[Any] | None = None
    if part.levels is not None:
        counts = Counter()
        for code, count in enumerate(np.bincount(part.values[:, 0]).tolist()):
            if count:
                counts[level_key(part.levels[code])] += count
    return ColumnSurvey(
        low, high, n_infinite, counts, part.declared_categorical, part.seconds_per_tick
    )


@dataclass(frozen=True, eq=False)
class Unhashable:
    """Lets a set, list or array be a dictionary key, by identity."""

    item: Any

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unhashable) and other.item is self.item


def level_key(level: Any) -> Any:
    try:
        hash(level)
    except TypeError:
        return Unhashable(level)
    return level
