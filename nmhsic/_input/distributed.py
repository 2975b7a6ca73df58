"""Dask arrays and data frames, read partition by partition and never gathered."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np

from nmhsic._common.arrays import Array, HostArray
from nmhsic._input.coding import Coding, choose_coding
from nmhsic._input.columns import Domain
from nmhsic._input.partition import Survey, read_partition
from nmhsic._input.sample import Sample, Sums, add_sums
from nmhsic._input.tables import library_of

_SUMS_PER_TASK = 8
_SHUFFLE = re.compile(
    "^(zpartd|barrier|shuffle-(split|barrier|transfer)|(simple-|task)?shuffle|hash-?join)"
)


@dataclass(frozen=True)
class DaskSample(Sample):
    """Each method is one pass over the data, on whichever scheduler Dask is set to use."""

    partitions: list[Any]
    """Delayed lists of raw values, one for each variable."""
    lengths: list[int]
    load: Callable[[list[Any]], list[Array]]
    left_out: dict[int, HostArray] = field(default_factory=dict)
    """By partition, rows that do not count."""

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
            for pieces, (owner, _) in zip(by_variable, located, strict=True)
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
            tasks = [
                dask.delayed(add_sums)(tasks[i : i + _SUMS_PER_TASK])
                for i in range(0, len(tasks), _SUMS_PER_TASK)
            ]
        return tasks[0].compute()

    def transformed(self, change: Callable[[list[Array]], list[Array]]) -> Sample:
        load = self.load
        return replace(self, load=lambda values: change(load(values)))

    def _without(self, rows: HostArray) -> Sample:
        owner, at = self._locate(rows)
        lengths = self.lengths - np.bincount(owner, minlength=len(self.lengths))
        left_out = {int(i): at[owner == i] for i in np.unique(owner)}
        return replace(self, lengths=lengths.tolist(), left_out=left_out)

    def _locate(self, rows: HostArray) -> tuple[HostArray, HostArray]:
        """Each row's partition, and its position there."""
        ends = np.cumsum(self.lengths)
        owner = np.searchsorted(ends, rows, side="right")
        return owner, rows - (ends - self.lengths)[owner]


def read_dask(
    named: Sequence[tuple[str, Any]], domains: Sequence[Domain], nan_policy: str
) -> DaskSample:
    names = [name for name, _ in named]
    partitions = _partitions(named)
    survey = _task(functools.partial(_survey, names, domains))
    surveys = dask.compute(*map(survey, partitions))
    coding = choose_coding(names, domains, surveys, nan_policy)
    return DaskSample(
        coding.variables,
        n=sum(survey.n for survey in surveys),
        n_dropped=sum(survey.n_dropped for survey in surveys),
        partitions=[part for part, survey in zip(partitions, surveys, strict=True) if survey.n],
        lengths=[survey.n for survey in surveys if survey.n],
        load=functools.partial(_load, names, domains, coding),
    )


def map_partitions(
    named: Sequence[tuple[str, Any]], function: Callable[[list[Any]], Any]
) -> list[Any]:
    """A function of each partition's raw values, in one pass."""
    return list(dask.compute(*map(_task(function), _partitions(named))))


def _partitions(named: Sequence[tuple[str, Any]]) -> list[Any]:
    named = _with_lazy_groups(named)
    for name, value in named:
        if library_of(value) != "dask":
            raise ValueError(f"Variable {name!r} is in memory, but others are in Dask. Convert it.")
    row_chunks = [value.chunks[0] if hasattr(value, "chunks") else None for _, value in named]
    known = [chunks for chunks in row_chunks if chunks and not np.isnan(sum(chunks))]
    common = max(known, key=len) if len(known) == len(named) else None
    pieces = []
    for (name, value), chunks in zip(named, row_chunks, strict=True):
        if chunks is None:
            pieces.append(value.to_delayed(optimize_graph=False))
            continue
        if common is not None and sum(chunks) != sum(common):
            raise ValueError(
                f"All variables must have the same length, but {name!r} has "
                f"{sum(chunks):,} rows and another has {sum(common):,}."
            )
        layout = dict.fromkeys(range(1, value.ndim), -1) | ({0: common} if common else {})
        pieces.append(list(value.rechunk(layout).to_delayed(optimize_graph=False).ravel()))
    _check_shuffles(named, pieces)
    for (name, _), own in zip(named, pieces, strict=True):
        if len(own) != len(pieces[0]):
            raise ValueError(
                f"Variables {named[0][0]!r} and {name!r} are partitioned differently. "
                "Take them from one data frame, or repartition them alike."
            )
    return [list(values) for values in zip(*pieces, strict=True)]


def _check_shuffles(named: Sequence[tuple[str, Any]], pieces: list[list[Any]]) -> None:
    """Each array taken from a merged frame repeats the merge, with its rows in another order."""
    if not any(hasattr(value, "chunks") for _, value in named):
        return
    steps = [
        {str(key[0] if isinstance(key, tuple) else key) for key in own[0].dask} for own in pieces
    ]
    shuffles = [set(filter(_SHUFFLE.search, own)) for own in steps]
    for (name, _), own in zip(named, shuffles, strict=True):
        if own != shuffles[0]:
            raise ValueError(
                f"Variables {named[0][0]!r} and {name!r} do not come from the same merge or "
                "shuffle, so their rows may not pair up. Pass them as one data frame, or call "
                ".persist() on it before you take arrays from it."
            )


def _with_lazy_groups(named: Sequence[tuple[str, Any]]) -> Sequence[tuple[str, Any]]:
    """One label for each row of a Dask array may well fit in memory."""
    (_, first), (name, labels) = named[0], named[-1]
    if name != "groups" or library_of(labels) == "dask" or not hasattr(first, "chunks"):
        return named
    from dask.array import from_array

    return [*named[:-1], (name, from_array(np.asarray(labels), chunks=-1))]


def _task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Put the function in the graph once, however many tasks call it."""
    shared = dask.delayed(_Opaque(function), traverse=False)
    return lambda *arguments: dask.delayed(_call)(shared, *arguments)


class _Opaque:
    """Keeps Dask from taking a function apart, or calling it, while it builds a graph."""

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
    arrays = load(values)
    return arrays if left_out is None else [np.delete(own, left_out, axis=0) for own in arrays]


def _pick(
    load: Callable[..., list[Array]], values: list[Any], left_out: Any, rows: Sequence[HostArray]
) -> list[Array]:
    return [own[chosen] for own, chosen in zip(_rows(load, values, left_out), rows, strict=False)]
