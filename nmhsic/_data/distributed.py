"""Read Dask arrays and data frames partition by partition."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans, to_host
from nmhsic._data.coding import Coding, choose_coding
from nmhsic._data.columns import Domain
from nmhsic._data.graphs import aligned_partitions
from nmhsic._data.partition import Survey, read_partition
from nmhsic._data.sample import Sample, Sums, Variable, add_sums, heaps_of_rows

_SUMS_PER_TASK = 8


@dataclass(frozen=True)
class DaskSample(Sample):
    """A sample in Dask's partitions, which each pass reads anew on the active scheduler."""

    partitions: list[Any]
    """Each is a delayed list of raw values, with an entry for each variable."""
    lengths: list[int]
    load: Callable[[list[Any]], list[Array]]
    """It turns one partition's raw values into coded arrays, each of shape (rows, width)."""
    left_out: dict[int, HostArray] = field(default_factory=dict)
    """For some partitions, it holds the positions of the rows that `without` has left out."""

    @classmethod
    def of(
        cls,
        variables: tuple[Variable, ...],
        partitions: list[Any],
        lengths: list[int],
        load: Callable[[list[Any]], list[Array]],
        n_dropped: int = 0,
    ) -> Sample:
        whole = cls(variables, sum(lengths), n_dropped, partitions, lengths, load)
        return whole._with_lengths(lengths)

    def _with_lengths(self, lengths: list[int]) -> Sample:
        kept = [part for part, length in zip(self.partitions, lengths, strict=True) if length]
        return replace(self, partitions=kept, lengths=[length for length in lengths if length])

    def take(self, rows: Sequence[HostArray]) -> list[Array]:
        located = [self._locate(chosen) for chosen in rows]
        pick = _task(functools.partial(_pick, self.load))
        tasks = [
            pick(
                self.partitions[i], self.left_out.get(i), [at[owner == i] for owner, at in located]
            )
            for i in np.unique(np.concatenate([owner for owner, _ in located]))
        ]
        by_variable = zip(*dask.compute(*tasks), strict=True)
        return [
            np.concatenate(pieces)[np.argsort(np.argsort(owner, kind="stable"))]
            for pieces, (owner, _) in zip(by_variable, located, strict=False)
        ]

    def sum_partitions(self, summarise: Callable[[list[Array]], Sums]) -> Sums:
        load = self.load
        first = _task(lambda values, left_out: summarise(_rows(load, values, left_out)))
        tasks = [
            first(partition, self.left_out.get(i))
            for i, partition in enumerate(self.partitions)
            if self.lengths[i]
        ]
        while len(tasks) > 1:
            batches = spans(len(tasks), _SUMS_PER_TASK)
            tasks = [dask.delayed(add_sums)(tasks[some]) for some in batches]
        return tasks[0].compute()

    def transformed(self, change: Callable[[list[Array]], list[Array]]) -> Sample:
        load = self.load
        return replace(self, load=lambda values: change(load(values)))

    def dealt(self, count: int) -> Sample:
        load, n, starts = self.load, self.n, (np.cumsum(self.lengths) - self.lengths).tolist()

        def load_with_numbers(values: list[Any]) -> list[Array]:
            arrays = load(values[0])
            return [*arrays, heaps_of_rows(values[1], arrays[0].shape[0], count, n)]

        partitions = [
            dask.delayed(list)(both) for both in zip(self.partitions, starts, strict=True)
        ]
        return replace(self, partitions=partitions, load=load_with_numbers)

    def _without(self, rows: HostArray) -> Sample:
        owner, at = self._locate(rows)
        lengths = self.lengths - np.bincount(owner, minlength=len(self.lengths))
        left_out = {int(i): at[owner == i] for i in np.unique(owner)}
        return replace(self, lengths=lengths.tolist(), left_out=left_out)

    def _locate(self, rows: HostArray) -> tuple[HostArray, HostArray]:
        """Return each row's partition, and its position there."""
        ends = np.cumsum(self.lengths)
        owner = np.searchsorted(ends, rows, side="right")
        return owner, rows - (ends - self.lengths)[owner]


def read_dask(
    named: Sequence[tuple[str, Any]], domains: Sequence[Domain], nan_policy: str
) -> Sample:
    """Validate the variables in one pass, and return a sample of their complete rows."""
    names = [name for name, _ in named]
    partitions = aligned_partitions(named)
    surveys = map_partitions(partitions, functools.partial(_survey, names, domains))
    coding = choose_coding(names, domains, surveys, nan_policy)
    load = functools.partial(_load, names, domains, coding)
    lengths, n_dropped = [survey.n for survey in surveys], sum(s.n_dropped for s in surveys)
    return DaskSample.of(coding.variables, partitions, lengths, load, n_dropped)


def map_partitions(partitions: list[Any], function: Callable[[list[Any]], Any]) -> list[Any]:
    """Apply a function to each partition's raw values, in one pass."""
    return list(dask.compute(*map(_task(function), partitions)))


def _task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Put the function in the graph once, however many tasks call it."""
    shared = dask.delayed(_Opaque(function), traverse=False)
    return lambda *arguments: dask.delayed(_call)(shared, *arguments)


class _Opaque:
    """This wrapper keeps Dask from taking a function apart, or calling it, in building a graph."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def _call(shared: _Opaque, *arguments: Any) -> Any:
    return shared.function(*arguments)


def _survey(names: Sequence[str], domains: Sequence[Domain], values: list[Any]) -> Survey:
    return read_partition(list(zip(names, values, strict=True)), domains).survey()


def _load(
    names: Sequence[str], domains: Sequence[Domain], coding: Coding, values: list[Any]
) -> list[Array]:
    return coding.apply(read_partition(list(zip(names, values, strict=True)), domains))


def _rows(load: Callable[..., list[Array]], values: list[Any], left_out: Any) -> list[Array]:
    """Return one partition's coded arrays, without the rows that are left out."""
    arrays = load(values)
    return (
        arrays
        if left_out is None
        else [np.delete(to_host(array), left_out, axis=0) for array in arrays]
    )


def _pick(
    load: Callable[..., list[Array]], values: list[Any], left_out: Any, rows: Sequence[HostArray]
) -> list[Array]:
    """Return some rows of one partition. Each variable has its own vector of positions."""
    return [
        array[chosen] for array, chosen in zip(_rows(load, values, left_out), rows, strict=False)
    ]
