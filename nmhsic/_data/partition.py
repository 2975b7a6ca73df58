"""Read and survey a run of rows. In-memory data is one partition; Dask data is many."""

import functools
import math
import operator
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import (
    Array,
    HostArray,
    device_of,
    is_device_array,
    namespace,
    to_host,
    upload,
)
from nmhsic._data.columns import Columns, Domain, read_columns
from nmhsic._data.tables import check_indexes

_LONG_ROW = 128
"""NumPy reduces quickly along rows of at least this many values."""


@dataclass(frozen=True)
class ColumnSurvey:
    """This is what validation and coding need to know of some columns, without their rows."""

    low: HostArray
    high: HostArray
    """These are the columns' extremes, each of shape (columns,)."""
    n_infinite: int
    counts: Counter[Any] | None
    """This says how often each category occurs. It is None for numbers."""
    declared_categorical: bool
    seconds_per_tick: float | None
    is_duration: bool
    order: Sequence[Any] | None
    """These are the levels of an ordered category, from the lowest."""


@dataclass(frozen=True)
class Survey:
    """A survey summarises one partition, whose ``n`` complete rows it leaves behind."""

    n: int
    n_dropped: int
    n_missing: list[int]
    """This counts the missing rows of each variable."""
    columns: list[list[ColumnSurvey]]
    """There is a list for each variable, with an entry for each part; none if no row is complete.
    """


@dataclass(frozen=True)
class Partition:
    """A partition holds each variable's parts, on the rows in which no variable is missing."""

    variables: list[list[Columns]]
    n_dropped: int
    n_missing: list[int]

    def survey(self) -> Survey:
        n = self.variables[0][0].values.shape[0]
        columns = [[_survey(part) for part in parts] for parts in self.variables] if n else []
        return Survey(n, self.n_dropped, self.n_missing, columns)


def read_partition(named: Sequence[tuple[str, Any]], domains: Sequence[Domain]) -> Partition:
    """Read the variables, check that their rows line up, and drop the incomplete ones."""
    variables = [
        read_columns(name, value, domain)
        for (name, value), domain in zip(named, domains, strict=True)
    ]
    variables = aligned(named, variables)
    missing = [any_missing([part.missing for part in parts]) for parts in variables]
    incomplete = any_missing(missing)
    if incomplete is None:
        return Partition(variables, 0, [0] * len(variables))
    xp = namespace(incomplete)
    complete = xp.nonzero(xp.logical_not(incomplete))[0]
    kept = [_only_rows(parts, complete) for parts in variables]
    counts = [0 if rows is None else int(xp.count_nonzero(rows)) for rows in missing]
    return Partition(kept, int(xp.count_nonzero(incomplete)), counts)


def survey_alone(parts: list[Columns], missing: Array | None) -> Survey:
    """Survey one variable on its own complete rows, given the mask of the others."""
    if missing is None:
        return Partition([parts], 0, [0]).survey()
    xp = namespace(missing)
    n_missing = int(xp.count_nonzero(missing))
    if not (xp is np and is_marked_by_nan(parts)):  # NumPy's extremes can pass over NaN
        parts = _only_rows(parts, xp.nonzero(xp.logical_not(missing))[0])
    n = missing.shape[0] - n_missing
    return Survey(n, n_missing, [n_missing], [[_survey(part) for part in parts]] if n else [])


def is_marked_by_nan(parts: Sequence[Columns]) -> bool:
    """Say whether the variable is one column of floats that are NaN just where it is missing."""
    return len(parts) == 1 and parts[0].is_marked_by_nan


def any_missing(masks: Sequence[Array | None]) -> Array | None:
    """Return the union of some masks of shape (n,). None stands for a mask that marks no row."""
    present = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.or_, present) if present else None


def aligned(
    named: Sequence[tuple[str, Any]], variables: list[list[Columns]]
) -> list[list[Columns]]:
    """Move any variables on the host to the others' device, since text and dates start there.

    Refuse variables that differ in their device, their length or their index.
    """
    arrays = (part.values for parts in variables for part in parts)
    if (like := next(filter(is_device_array, arrays), None)) is not None:
        variables = [[_beside(like, part) for part in parts] for parts in variables]
    names, first = [name for name, _ in named], variables[0][0].values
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
    check_indexes(named)
    return variables


def _beside(like: Array, part: Columns) -> Columns:
    if is_device_array(part.values):
        return part
    missing = None if part.missing is None else upload(to_host(part.missing), like)
    return replace(part, values=upload(to_host(part.values), like), missing=missing)


def _only_rows(parts: Sequence[Columns], rows: Array) -> list[Columns]:
    """Keep the rows with these numbers, all of which are complete."""
    xp = namespace(rows)
    return [
        replace(part, values=xp.take(part.values, rows, axis=0), missing=None) for part in parts
    ]


def _are_on_host(*arrays: Array) -> bool:
    return all(isinstance(array, np.ndarray) for array in arrays)


def _place(array: Array) -> str:
    """Name the array's device and library, as in "cpu (torch)"."""
    return f"{device_of(array)} ({namespace(array).__name__.rpartition('.')[2]})"


def _survey(part: Columns) -> ColumnSurvey:
    """Find one part's extremes, and count its infinite values and its categories."""
    xp = namespace(part.values)
    if isinstance(part.values, np.ndarray):
        low, high = (_reduce_columns(extreme, part.values) for extreme in (np.fmin, np.fmax))
    else:
        low, high = (to_host(extreme(part.values, axis=0)) for extreme in (xp.min, xp.max))
    n_infinite = 0
    if -math.inf in low.tolist() or math.inf in high.tolist():
        n_infinite = int(xp.count_nonzero(xp.isinf(part.values)))
    counts: Counter[Any] | None = None
    if part.levels is not None:
        counts = Counter()
        for code, count in enumerate(np.bincount(to_host(part.values)[:, 0]).tolist()):
            if count:
                counts[level_key(part.levels[code])] += count
    order = part.levels if part.is_ordered else None
    return ColumnSurvey(
        low,
        high,
        n_infinite,
        counts,
        part.declared_categorical,
        part.seconds_per_tick,
        part.is_duration,
        order,
    )


def _reduce_columns(extreme: np.ufunc, values: HostArray) -> HostArray:
    """Reduce each column. NumPy is slow along short rows, so many are first laid end to end."""
    n, width = values.shape
    if 1 < width < _LONG_ROW < n and values.flags.c_contiguous:
        whole = n - n % _LONG_ROW
        laid = extreme.reduce(values[:whole].reshape(-1, _LONG_ROW * width), axis=0)
        values = np.concatenate([laid.reshape(-1, width), values[whole:]])
    return extreme.reduce(values, axis=0)


@dataclass(frozen=True, eq=False)
class Unhashable:
    """This wrapper lets a set, list or array be a dictionary key, by its identity."""

    item: Any

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unhashable) and other.item is self.item


def level_key(level: object) -> Hashable:
    """Return the level itself if it can be a dictionary key, or else a wrapper that can."""
    try:
        hash(level)
    except TypeError:
        return Unhashable(level)
    return level
