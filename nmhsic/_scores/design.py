"""Design: how the rows belong together.

This is the only step that reads ``given``, ``groups``, ``time``, ``lags`` and ``clusters``. What it
leaves to the later steps is one of two things. Either the rows are exchangeable, perhaps within
groups, and can be permuted. Or they fall into independent units, for the sandwich.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, take, to_host, upload
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem, refuse_indefinite_kernels
from nmhsic._compute.resources import Resources
from nmhsic._data import with_groups
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import MemorySample, Sample, Variable, surveyed
from nmhsic._data.skipping import is_named_like_an_id, is_row_number
from nmhsic._data.timeline import Timeline, Times, numbered_within
from nmhsic._scores.structure import Structure
from nmhsic._scores.units import Units, units_in_time, units_of_clusters, units_of_rows
from nmhsic.kernels import Discrete
from nmhsic.kernels._base import Kernel

FEWEST_STEPS = 20
_STEPS_PER_DEFAULT_LAG = 40
"""A short series gets fewer lags, since each of them takes a share of the level."""
_BYTES_PER_STEP, _BYTES_PER_VALUE = 400, 120
"""The timeline and the filters hold at most this much for each row, and for each value."""
_FEW_VALUES, _ROWS_PER_CELL = 10, 10
"""Given numbers form groups if each has so few values, and each combination so many rows."""
_ROWS_TO_SEE_VALUES = 500


@dataclass(frozen=True)
class Design:
    """A sample, with all that is known of its rows. Variables are known by their positions."""

    sample: Sample
    """Its missing values are NaN, and only tested variables have any, except in empty slots."""
    kernels: Sequence[Kernel]
    """A given column's kernel only says whether it is a category, by being discrete."""
    gaps: Sequence[Hashable]
    """Each variable has an entry, which is equal for those that are missing in the same rows."""
    tested: tuple[int, ...]
    given: tuple[int, ...]
    seed: int
    resources: Resources
    units: Units | None = None
    """They are None where the rows are exchangeable. Otherwise the sample ends with their key."""
    n_clusters: int | None = None
    timeline: Timeline | None = None
    """With ``time``, the sample has a row for each of its slots."""
    lags: int | None = None
    is_conditional: bool = False

    @classmethod
    def of(
        cls,
        sample: Sample,
        kernels: Sequence[Kernel],
        n_tested: int,
        seed: int,
        resources: Resources,
        gaps: Sequence[Hashable] | None = None,
    ) -> "Design":
        """Start a design of exchangeable rows, whose variables after the tested ones are given."""
        tested, given = tuple(range(n_tested)), tuple(range(n_tested, len(kernels)))
        return cls(sample, kernels, gaps or [None] * len(kernels), tested, given, seed, resources)

    @property
    def is_exchangeable(self) -> bool:
        return self.units is None

    @property
    def has_dependent_rows(self) -> bool:
        return self.timeline is not None or self.n_clusters is not None

    @property
    def backend(self) -> ArrayBackend:
        is_thread_safe = all(kernel._domain != "objects" for kernel in self.kernels)
        return self.resources.backend(self.sample.like, is_thread_safe)

    def is_category(self, m: int) -> bool:
        """Say whether given column m is a category."""
        return self.kernels[m] == Discrete()

    def complete_rows(self, columns: Sequence[int]) -> Sample:
        """Return a sample of some variables, on the rows in which all of them are present."""
        return self.sample.only(columns).complete_in(range(len(columns)))

    def problem_of(self, columns: Sequence[int]) -> Problem:
        """Fit the kernels of some variables, on the rows in which all of them are present."""
        if (key := tuple(columns)) not in self._latest_problem:
            kernels = [self.kernels[m] for m in columns]
            problem = Problem.of(self.complete_rows(columns), kernels, self.seed, self.resources)
            refuse_indefinite_kernels(problem)
            self._latest_problem.clear()
            self._latest_problem[key] = problem
        return self._latest_problem[key]

    @functools.cached_property
    def _latest_problem(self) -> dict[tuple[int, ...], Problem]:
        """The steps of a joint test ask for the same one in turn."""
        return {}


def arrange(design: Design, structure: Structure, keeps_gaps: bool) -> Design:
    """Complete a design whose sample is as it was read, and ends with the structure's keys.

    A row that lacks a given column or a key is dropped. So is one that lacks a tested variable,
    unless the design ``keeps_gaps``.
    """
    count = len(design.sample.variables)
    required = [*design.given, *range(count - len(structure.keys), count)]
    if not keeps_gaps:
        required += design.tested
        design = replace(design, gaps=[None] * len(design.gaps))
    design = replace(design, is_conditional=structure.is_conditional)
    if structure.has_time:
        return _in_time(design, structure, required)
    design = _with_categories(replace(design, sample=design.sample.complete_in(required)))
    if structure.clusters is not None:
        clusters = count_levels(design.sample, [count - 1])[count - 1]
        units = units_of_clusters(clusters, design.sample.like)
        return replace(_with_single_columns(design), units=units, n_clusters=len(clusters.counts))
    if _forms_groups(design):
        return _in_groups(design, "`given`" if structure.groups is None else "`groups`")
    design = _with_single_columns(design)
    categories = count_levels(design.sample, list(filter(design.is_category, design.given)))
    sample, units = units_of_rows(design.sample, categories)
    return replace(design, sample=sample, units=units)


def _with_categories(design: Design) -> Design:
    """Leave out the constant given columns, and mark those that are categories."""
    sample, kernels = design.sample, list(design.kernels)
    given = tuple(m for m in design.given if not sample.variables[m].is_constant)
    for m in given:
        if not sample.variables[m].is_numeric or _holds_ids(sample, m):
            kernels[m] = Discrete()
    return replace(design, given=given, kernels=kernels)


def _holds_ids(sample: Sample, m: int) -> bool:
    """Say whether whole numbers, in a column named like ``firm_id``, are only labels."""
    variable = sample.variables[m]
    if not is_named_like_an_id(variable):
        return False
    # Row numbers would put each row in a group of its own, so they stay numbers.
    may_be_distinct = is_row_number(variable, sample.n)
    return not may_be_distinct or len(count_levels(sample, [m])[m].counts) < sample.n


def _forms_groups(design: Design) -> bool:
    """Say whether the given columns are all categories, which is true if there are none.

    Numbers with a few values count too, where that leaves enough rows in each cell.
    """
    sample = design.sample
    if not (numeric := [m for m in design.given if not design.is_category(m)]):
        return True
    rows = random_rows(stream(design.seed, "values"), sample.n, _ROWS_TO_SEE_VALUES)
    drawn = sample.only(numeric).take([rows] * len(numeric))
    if any(len(np.unique(to_host(column))) > _FEW_VALUES for column in drawn):
        return False
    counts = {m: len(levels.counts) for m, levels in count_levels(sample, design.given).items()}
    has_few_values = all(counts[m] <= _FEW_VALUES for m in numeric)
    return has_few_values and _ROWS_PER_CELL * math.prod(counts.values()) <= sample.n


def _in_groups(design: Design, argument: str) -> Design:
    """Keep only the tested variables, within the groups that any given columns form together."""
    members = [[m] for m in design.tested]
    if design.given:
        sample = with_groups(design.sample.regroup([*members, design.given]), argument)
    else:
        sample = design.sample.regroup(members)
    return replace(
        design,
        sample=sample,
        kernels=[design.kernels[m] for m in design.tested],
        gaps=[design.gaps[m] for m in design.tested],
        tested=tuple(range(len(members))),
        given=(),
    )


def _with_single_columns(design: Design) -> Design:
    """Turn groups that came as several columns into one category, which a regression can take."""
    sample = design.sample
    if not design.given or sample.variables[m := design.given[-1]].width == 1:
        return design
    levels = count_levels(sample, [m])[m]
    code, count = levels.coder(sample.like), len(levels.counts)
    zero, variables = np.zeros(1), list(sample.variables)
    variables[m] = Variable(variables[m].name, zero, zero + count - 1, zero, (range(count),))
    coded = sample.transformed(lambda old: [*old[:m], code(old[m])[:, None], *old[m + 1 :]])
    return replace(design, sample=replace(coded, variables=tuple(variables)))


def _in_time(design: Design, structure: Structure, required: Sequence[int]) -> Design:
    """Lay the rows out along the slots of a timeline. A row that is dropped leaves a gap."""
    whole = _in_one_place(design.sample, design.backend)
    times, series = _times_and_series(whole, structure)
    is_kept = np.ones(whole.n, dtype=bool)
    for m in required:
        if whole.variables[m].n_missing:
            is_kept &= ~np.isnan(to_host(whole.arrays[m][:, 0]))
    if (n := np.count_nonzero(is_kept)) < FEWEST_STEPS:
        raise ValueError(f"With `time`, a test needs at least {FEWEST_STEPS} rows; got {n:,}.")
    series = None if series is None else series[is_kept]
    lags = _chosen_lags(structure, np.array([n]) if series is None else np.bincount(series))
    timeline = Timeline.of(replace(times, values=times.values[is_kept]), series, lags)
    kept = whole.complete_in(required).only(range(len(design.kernels)))
    design = _with_single_columns(_with_categories(replace(design, sample=kept)))
    n_clusters = None if series is None else timeline.n_series
    return replace(along(design, timeline, lags), n_clusters=n_clusters)


def along(design: Design, timeline: Timeline, lags: int) -> Design:
    """Put a design's rows into the slots of their timeline."""
    codes, units = units_in_time(timeline)
    sample = _on_slots(design.sample.gathered(), timeline)
    return replace(
        design,
        sample=replace(sample, arrays=[*sample.arrays, upload(codes[:, None], sample.like)]),
        units=units,
        timeline=timeline,
        lags=lags,
    )


def _in_one_place(sample: Sample, backend: ArrayBackend) -> MemorySample:
    """Gather Dask's partitions, since the filters of a series need whole columns.

    A sample whose analysis would exceed ``max_memory`` is refused, even if it is in memory already.
    """
    n_columns = sum(variable.width for variable in sample.variables)
    needed = sample.n * (_BYTES_PER_STEP + _BYTES_PER_VALUE * n_columns)
    subject = f"With `time`, testing {sample.n:,} rows of {n_columns:,} columns"
    backend.require_memory(needed, subject, "fewer")
    return sample.gathered()


def _times_and_series(sample: MemorySample, structure: Structure) -> tuple[Times, HostArray | None]:
    """Return the rows' times and any series' numbers, from the sample's keys.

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
    position = len(sample.variables) - len(structure.keys)
    time = sample.variables[position]
    if time.width > 1:
        raise ValueError(f"`time` must be one column, not {time.width}. Combine them into dates.")
    if not (time.is_numeric or time.is_ordered):
        example = next(iter(time.levels[0] or ()))
        raise ValueError(
            f"`time` holds text or categories, such as {example!r}, whose order is not known. "
            "Convert them to dates or numbers, or sort the rows and pass time=True."
        )
    values = to_host(as_float64(sample.arrays[position][:, 0]))
    epoch = float(time.offset[0]) if time.is_in_seconds else None
    return Times("time", values, epoch, time.is_duration), series


def _chosen_lags(structure: Structure, sizes: HostArray) -> int:
    """Choose or check the lags, from the lengths of the series."""
    if (lags := structure.lags) is None:
        typical = int(sizes @ sizes / sizes.sum())
        affordable = min(int(sizes.sum()) // _STEPS_PER_DEFAULT_LAG, (typical - 1) // 3)
        return min(structure.default_lags, affordable)
    if 2 * lags > sizes.max():
        raise ValueError(
            f"`lags` is {lags:,}, more than half the {sizes.max():,} steps of the longest series."
        )
    return lags


def _on_slots(sample: MemorySample, timeline: Timeline) -> MemorySample:
    """Return a sample with a row for each slot, which is NaN where the slot is empty."""
    rows, arrays = timeline.rows, list(map(as_float64, sample.arrays))
    if len(rows) == sample.n and np.all(rows[1:] > rows[:-1]):
        return replace(sample, arrays=arrays)
    arrays = [with_nan(take(array, rows.clip(0)), rows < 0) for array in arrays]
    variables = tuple(map(surveyed, sample.variables, arrays))
    return replace(sample, variables=variables, n=len(rows), arrays=arrays)


def with_nan(rows: Array, is_absent: HostArray) -> Array:
    """Return rows of shape (slots, columns), with NaN where a mask of shape (slots,) is true."""
    return rows * upload(np.where(is_absent, np.nan, 1.0)[:, None], rows)
