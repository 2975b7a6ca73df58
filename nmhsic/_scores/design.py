"""Check the arguments ``time``, ``lags`` and ``clusters``, and arrange the rows by them."""

import contextlib
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._api.reading import computing, warn_of_constants
from nmhsic._common.arrays import HostArray, as_float64, to_host
from nmhsic._common.checks import check_nan_policy
from nmhsic._common.random import draw_seed
from nmhsic._compute import for_work
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.resources import Resources
from nmhsic._data.levels import count_levels
from nmhsic._data.lone_table import Skipping, read_usable
from nmhsic._data.sample import MemorySample, Sample, Variable
from nmhsic._data.screening import Key, read_table
from nmhsic._data.tables import Arguments
from nmhsic._data.timeline import Timeline, Times, numbered_within
from nmhsic._scores.units import Clusters
from nmhsic.kernels._base import Kernel

FEWEST_STEPS = 20
_STEPS_PER_DEFAULT_LAG = 40
"""A short series gets fewer lags, since each of them takes a share of the level."""
_WORK_PER_VALUE = 2000
"""A value costs about this many table look-ups, by which the backend is chosen."""
_BYTES_PER_STEP, _BYTES_PER_VALUE = 400, 120
"""The timeline and the filters hold at most this much for each row, and for each value."""


@dataclass(frozen=True)
class Structure:
    """What the user has said about the rows."""

    time: Any = None
    """It is None, False, True or a column."""
    lags: int | None = None
    clusters: Any = None

    @classmethod
    def of(cls, arguments: Arguments, time: Any, lags: Any, clusters: Any) -> "Structure":
        """Check the three arguments, and take the columns that they name out of a table."""
        time = bool(time) if isinstance(time, np.bool_) else arguments.column_for("time", time)
        if isinstance(clusters, bool | np.bool_):
            raise ValueError(f"`clusters` must be labels or a column's name, not {clusters!r}.")
        structure = cls(time, None, arguments.column_for("clusters", clusters))
        if lags is None:
            return structure
        is_number = isinstance(lags, numbers.Real) and not isinstance(lags, bool)
        if not (is_number and lags >= 0 and lags % 1 == 0):
            raise ValueError(f"`lags` must be a whole number of steps, from 0 up, not {lags!r}.")
        if not structure.has_time:
            raise ValueError("`lags` needs `time`. Pass time=True if the rows are in time order.")
        return replace(structure, lags=int(lags))

    @property
    def has_time(self) -> bool:
        return self.time is not None and self.time is not False

    @property
    def is_dependent(self) -> bool:
        return self.has_time or self.clusters is not None

    @property
    def is_unstated(self) -> bool:
        """Whether the rows are only taken to be independent, and should be checked."""
        return self.time is None and self.clusters is None

    @property
    def keys(self) -> list[Key]:
        """The columns to read after the variables: any times, and then any clusters."""
        keys = [Key("time", self.time, "numbers")] * (self.has_time and self.time is not True)
        return keys + [Key("clusters", self.clusters)] * (self.clusters is not None)

    def refuse_groups(self, groups: Any) -> None:
        if groups is None or not self.is_dependent:
            return
        if self.has_time:
            raise ValueError(
                "`time` cannot be combined with `groups`. If each group is a series of its own, "
                "pass it as `clusters`. Otherwise pass it to `conditional_test` as `given`."
            )
        raise ValueError(
            "`clusters` cannot be combined with `groups`. To test within groups on clustered rows, "
            "pass the groups to `conditional_test` as `given`."
        )


@dataclass(frozen=True)
class Rows:
    """A sample with a kernel for each variable. The subclasses hold rows that are dependent."""

    sample: Sample
    kernels: Sequence[Kernel]
    seed: int
    backend: ArrayBackend
    n_clusters: int | None
    """It is None without ``clusters``."""
    lags: int | None
    """This is the longest lag that is tested, or None without ``time``."""

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables that have kernels, which leaves out any labels of clusters."""
        return self.sample.variables[: len(self.kernels)]


@dataclass(frozen=True)
class ClusteredRows(Rows):
    """Rows in clusters and in no order. The labels follow the variables in the sample."""

    clusters: Clusters


@dataclass(frozen=True)
class SeriesRows(Rows):
    """Rows in one or more series."""

    sample: MemorySample
    lags: int
    timeline: Timeline


DependentRows: TypeAlias = ClusteredRows | SeriesRows


@contextlib.contextmanager
def open_rows(
    named: Sequence[tuple[str, Any]],
    kernels: Sequence[Kernel],
    structure: Structure,
    nan_policy: str,
    rng: Any,
    resources: Resources,
    default_lags: int,
    skipping: Skipping,
) -> Iterator[DependentRows]:
    """Read the complete rows of a test's variables. The caller computes inside the block."""
    seed, domains = draw_seed(rng), [kernel._domain for kernel in kernels]
    check_nan_policy(nan_policy)
    if "gram" in domains:
        raise ValueError("A precomputed kernel cannot be combined with `time` or `clusters`.")

    def read(some: list[int]) -> Sample:
        chosen = [named[m] for m in some], [domains[m] for m in some]
        return read_table(*chosen, nan_policy, structure.keys, resources.max_memory // 4, 0).sample

    sample, kept = read_usable(read, named, domains, skipping)
    with computing(sample):
        kernels = [kernels[m] for m in kept]
        rows = arrange(sample, kernels, structure, seed, resources, default_lags, 0)
        rows = replace(rows, sample=replace(rows.sample, skipped=sample.skipped))
        assert isinstance(rows, DependentRows)
        warn_of_constants(rows.variables)
        yield rows


def arrange(
    sample: Sample,
    kernels: Sequence[Kernel],
    structure: Structure,
    seed: int,
    resources: Resources,
    default_lags: int,
    n_with_gaps: int,
) -> Rows:
    """Arrange the rows into series or clusters, as far as the ``structure`` has any.

    The sample holds a variable for each kernel, and then the keys. The first ``n_with_gaps``
    variables keep their gaps, and a row that lacks any other is dropped.
    """
    count, is_thread_safe = len(kernels), all(k._domain != "objects" for k in kernels)
    backend = resources.backend(sample.like, is_thread_safe)
    required = range(n_with_gaps, len(sample.variables))
    if not structure.is_dependent:
        return Rows(sample.complete_in(required), kernels, seed, backend, None, None)
    backend = for_work(backend, _WORK_PER_VALUE * sample.n * count)
    if not structure.has_time:
        sample = sample.complete_in(required)
        clusters = Clusters.of(sample)
        return ClusteredRows(sample, kernels, seed, backend, len(clusters.sizes), None, clusters)

    whole = in_one_place(sample, resources.max_memory, "time")
    times, series = _times_and_series(whole, count, structure)
    is_kept = np.ones(whole.n, dtype=bool)
    for m in required:
        if whole.variables[m].n_missing:
            is_kept &= ~to_host(backend.xp.isnan(whole.arrays[m][:, 0]))
    if (n := np.count_nonzero(is_kept)) < FEWEST_STEPS:
        raise ValueError(f"With `time`, a test needs at least {FEWEST_STEPS} rows; got {n:,}.")
    times = replace(times, values=times.values[is_kept])
    series = None if series is None else series[is_kept]
    sizes = np.array([n]) if series is None else np.bincount(series)
    lags = _checked_lags(structure.lags, default_lags, sizes)
    timeline = Timeline.of(times, series, lags)
    sample = whole.complete_in(required).only(range(count)).gathered()
    n_clusters = None if series is None else timeline.n_series
    return SeriesRows(sample, kernels, seed, backend, n_clusters, lags, timeline)


def in_one_place(sample: Sample, max_memory: int, argument: str) -> MemorySample:
    """Gather Dask's partitions, for the sake of an ``argument`` that needs whole columns.

    A sample whose analysis would exceed ``max_memory`` is refused, even if it is in memory already.
    """
    n_columns = sum(variable.width for variable in sample.variables)
    needed = sample.n * (_BYTES_PER_STEP + _BYTES_PER_VALUE * n_columns)
    if needed > max_memory:
        raise MemoryError(
            f"With `{argument}`, {sample.n:,} rows of {n_columns:,} columns need "
            f"{needed / 1e9:,.3g} GB, more than `max_memory` ({max_memory / 1e9:,.3g} GB). "
            "Use fewer, or raise it."
        )
    return sample.gathered()


def _times_and_series(
    sample: MemorySample, count: int, structure: Structure
) -> tuple[Times, HostArray | None]:
    """Return the rows' times and any series' numbers, from the keys after ``count`` variables.

    Both have the shape (rows,). The rows whose label is missing all share one further number.
    """
    series = None
    if structure.clusters is not None:
        labelled = sample.only([-1]).complete_in([0]).gathered()
        levels = count_levels(labelled, [0])[0]
        series = np.full(sample.n, len(levels.counts))
        has_label = ~np.isnan(to_host(as_float64(sample.arrays[-1][:, 0])))
        series[has_label] = to_host(levels.coder(sample.like)(labelled.arrays[0]))
    if structure.time is True:
        steps = np.arange(sample.n, dtype=float) if series is None else numbered_within(series)
        return Times("time", steps), series
    time = sample.variables[count]
    if time.width > 1:
        raise ValueError(f"`time` must be one column, not {time.width}. Combine them into dates.")
    if not (time.is_numeric or time.is_ordered):
        example = next(iter(time.levels[0] or ()))
        raise ValueError(
            f"`time` holds text or categories, such as {example!r}, whose order is not known. "
            "Convert them to dates or numbers, or sort the rows and pass time=True."
        )
    values = to_host(as_float64(sample.arrays[count][:, 0]))
    epoch = float(time.offset[0]) if time.is_in_seconds else None
    return Times("time", values, epoch, time.is_duration), series


def _checked_lags(lags: int | None, default: int, sizes: HostArray) -> int:
    """Choose or check the lags, from the lengths of the series."""
    typical = int(sizes @ sizes / sizes.sum())
    if lags is None:
        return min(default, int(sizes.sum()) // _STEPS_PER_DEFAULT_LAG, (typical - 1) // 3)
    if 2 * lags > sizes.max():
        raise ValueError(
            f"`lags` is {lags:,}, more than half the {sizes.max():,} steps of the longest series."
        )
    return lags
