"""Lay the rows out along a timeline, as one series or as one for each cluster."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray, as_float64, take, to_host, upload, with_nan
from nmhsic._common.warnings import warn
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.clock import Clock, dates_in_digits
from nmhsic._data.dates import looks_like_date
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import MemorySample, Sample, Variable, surveyed
from nmhsic._data.timeline import Timeline, Times, numbered_within
from nmhsic._scores.arrange.categories import with_categories, with_single_columns
from nmhsic._scores.arrange.clusters import ways_of, with_counts
from nmhsic._scores.design import FEWEST_STEPS, Design
from nmhsic._scores.structure import Structure
from nmhsic._scores.units import units_in_time

_STEPS_PER_DEFAULT_LAG = 40
"""A short series gets fewer lags, since each of them takes a share of the level."""
_BYTES_PER_SLOT, _BYTES_PER_VALUE = 400, 120
"""The timeline and the filters hold at most this much for each slot, and for each value."""


def in_time(design: Design, structure: Structure, required: Sequence[int]) -> Design:
    """Put the rows into the slots of a timeline. A row that lacks a ``required`` leaves a gap."""
    # The filters of a series need whole columns, so Dask's partitions are gathered.
    _require_memory(design.sample, design.sample.n, design.backend, "", "fewer")
    whole = design.sample.gathered()
    is_kept = np.ones(whole.n, dtype=bool)
    for m in required:
        if whole.variables[m].n_missing:
            is_kept &= ~np.isnan(to_host(whole.arrays[m][:, 0]))
    if (n := int(is_kept.sum())) < FEWEST_STEPS:
        raise ValueError(f"With `time`, a test needs at least {FEWEST_STEPS} rows; got {n:,}.")
    series, ways = (None, []) if structure.clusters is None else _series(whole)
    times = _times(whole, structure, series, is_kept)
    series = None if series is None else series[is_kept]
    sizes = np.array([n]) if series is None else np.bincount(series)
    lags = _chosen_lags(structure, sizes)
    # Empty slots keep the series apart, as far as any lag reaches.
    detail = f" in {len(sizes):,} series with {lags:,} lags"
    _require_memory(
        whole, n + max(lags, 1) * (len(sizes) - 1), design.backend, detail, "fewer `lags`"
    )
    timeline = Timeline.of(times, series, lags)
    kept = whole.complete_in(required).only(range(len(design.kernels)))
    design = with_single_columns(with_categories(replace(design, sample=kept)))
    if series is None:
        return along(design, timeline, lags)
    ways = [np.unique(codes[np.flatnonzero(sizes)], return_inverse=True)[1] for codes in ways]
    return with_counts(along(design, timeline, lags, ways), ways)


def along(design: Design, timeline: Timeline, lags: int, ways: Sequence[HostArray] = ()) -> Design:
    """Put a design's rows into their slots. ``ways`` numbers the clusters of each series."""
    codes, units = units_in_time(timeline, ways)
    sample = _on_slots(design.sample.gathered(), timeline)
    return replace(
        design,
        sample=replace(sample, arrays=[*sample.arrays, upload(codes[:, None], sample.like)]),
        units=units,
        timeline=timeline,
        lags=lags,
    )


def _require_memory(
    sample: Sample, n_slots: int, backend: ArrayBackend, detail: str, instead: str
) -> None:
    """Refuse an analysis that would exceed ``max_memory``, even of a sample that is in memory."""
    n_columns = sum(variable.width for variable in sample.variables)
    subject = f"With `time`, testing {sample.n:,} rows of {n_columns:,} columns{detail}"
    needed = n_slots * (_BYTES_PER_SLOT + _BYTES_PER_VALUE * n_columns)
    backend.require_memory(needed, subject, instead)


def _series(sample: MemorySample) -> tuple[HostArray, list[HostArray]]:
    """Return the number of each row's series, and the `ways_of` clustering the series.

    The rows whose label is missing all share one further number.
    """
    labelled = sample.only([-1]).complete_in([0]).gathered()
    levels = count_levels(labelled, [0])[0]
    series = np.full(sample.n, len(levels.counts))
    has_label = ~np.isnan(to_host(as_float64(sample.arrays[-1][:, 0])))
    series[has_label] = to_host(levels.coder(sample.like)(labelled.arrays[0]))
    return series, ways_of(levels, sample.variables[-1])


def _times(
    sample: MemorySample, structure: Structure, series: HostArray | None, is_kept: HostArray
) -> Times:
    """Return the times of the rows that are kept, from the sample's keys or its stored order."""
    labels = np.zeros(sample.n, np.int64) if series is None else series
    if isinstance(clock := structure.time, Clock):
        position = len(sample.variables) - len(structure.keys)
        _check_times(time := sample.variables[position])
        values = to_host(as_float64(sample.arrays[position][:, 0]))[is_kept]
        # With time=True, a date that an index in order repeats stands for several steps.
        if not (structure.is_time_from_index and _has_ties_in_order(values, labels[is_kept])):
            local = None
            if clock.local is not None:
                local = to_host(as_float64(sample.arrays[position + 1][:, 0]))[is_kept]
                local += sample.variables[position + 1].offset[0]
            return _as_times(time, values, local)
        warn(
            "The index repeats some dates, so each row counts as one step. If the rows of one date "
            "are alike, combine them, or pass the labels of their series as `clusters`."
        )
    steps = np.arange(sample.n, dtype=float) if series is None else numbered_within(series)
    return Times("time", steps[is_kept])


def _as_times(time: Variable, values: HostArray, local: HostArray | None) -> Times:
    if time.is_in_seconds:
        return Times("time", values, float(time.offset[0]), time.is_duration, local)
    if time.is_numeric and (dates := dates_in_digits(values + time.offset[0])) is not None:
        return Times("time", dates.astype("M8[s]").astype(float), epoch=0.0)
    return Times("time", values)


def _has_ties_in_order(values: HostArray, series: HostArray) -> bool:
    """Say whether each series is stored from its oldest row on, and some time is repeated."""
    order = np.argsort(series, kind="stable")
    spacings = np.diff(values[order])[np.diff(series[order]) == 0]
    return bool(len(spacings) and spacings.min() == 0)


def _check_times(time: Variable) -> None:
    """Refuse a column whose order in time is not known."""
    if time.width > 1:
        raise ValueError(f"`time` must be one column, not {time.width}. Combine them into dates.")
    if time.is_numeric or time.is_ordered:
        return
    labels = list(time.levels[0] or ())
    strays = [label for label in labels if not looks_like_date(str(label))]
    if 0 < 2 * len(strays) < len(labels):
        raise ValueError(
            f"`time` holds dates, but also {strays[0]!r}. Leave out the rows that have no date."
        )
    raise ValueError(
        f"`time` holds text or categories, such as {labels[0]!r}, whose order is not known. "
        "Convert them to dates or numbers, or sort the rows and pass time=True."
    )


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
