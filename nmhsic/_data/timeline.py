"""Put rows in time order: on a grid of equal steps that keeps their gaps, or one after another."""

import datetime
import functools
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._data.calendar import MONTH, calendar_labels, in_working_days, may_be_clock_change

_CUSTOMARY_CYCLES: tuple[int, ...] = (4, 5, 7, 12, 24, 52, 168, 365)
"""These lengths, in steps, are tried for every series, since numbers do not reveal their cycles."""
_JITTER = 0.25
"""A spacing this close to a whole number of steps counts as one, as a short month does."""
_ROUNDING = 0.01
"""A spacing this close to one is taken to be exactly that."""
_MOST_IRREGULAR, _MOST_SHORT = 0.1, 0.01
"""On a grid, at most these shares of the spacings are not whole steps, and are less than one."""
_MOST_SLOTS_PER_ROW = 4
"""Gaps keep their lengths unless the grid would then be mostly empty."""


@dataclass(frozen=True)
class Times:
    """A column of times, of shape (rows,)."""

    name: str
    values: HostArray
    epoch: float | None = None
    """For dates, which are in seconds, this says where 0 lies in seconds since 1970."""
    is_duration: bool = False
    """Durations follow the same cycles as dates, but are not written as dates."""
    local: HostArray | None = None
    """Dates with a time zone have this reading of the local clock, in seconds since 1970."""

    def at(self, rows: HostArray) -> "Times":
        local = None if self.local is None else self.local[rows]
        return replace(self, values=self.values[rows], local=local)

    def format(self, value: float) -> str:
        """Write a time for a message, as a date if it is one."""
        if self.epoch is None:
            return f"{value:.15g}"
        if self.is_duration:
            return str(datetime.timedelta(seconds=self.epoch + value))
        instant = np.datetime64(round(1e3 * (self.epoch + value)), "ms")
        return str(np.datetime_as_string(instant, "auto"))


@dataclass(frozen=True)
class Timeline:
    """A row of slots, in which neighbours are one step apart. Every array has the shape (slots,).

    Several series lie one after another, with empty slots between them.
    """

    rows: HostArray
    """This is the number of the row in each slot, or −1 if the slot is empty."""
    steps: HostArray
    """This is the time, in steps since the earliest row. It is 0 in an empty slot.

    Where the times fit no grid, each distinct one counts as a step.
    """
    series: HostArray
    """This is the number of the series that each slot belongs to. It is 0 in an empty slot."""
    n_series: int
    cycles: tuple[int, ...]
    """These are the lengths, in steps, of the cycles that the series may follow."""
    calendar: tuple[HostArray, ...] = ()
    """For dated rows, these are labels such as the day of the week and the place in the year."""
    instants: HostArray | None = None
    """Where the steps differ in length, these are the exact times, from 0 to 1."""

    @classmethod
    def of(cls, times: Times, clusters: HostArray | None, reach: int) -> "Timeline":
        """Make a series of each cluster. No shift by up to ``reach`` slots leads into another.

        ``clusters`` numbers the rows' clusters, in the shape (rows,).
        """
        n = len(times.values)
        series = np.zeros(n, np.int64) if clusters is None else clusters
        order = _time_order(times.values, series)
        times, series = times.at(order), series[order]
        starts = np.append(True, series[1:] != series[:-1])
        spacing = _Spacing.of(times, starts, has_clusters=clusters is not None)
        if spacing.is_even:
            steps = _count_steps(times.values, starts, spacing.step)
            steps = steps if times.epoch is None else in_working_days(steps, spacing.step)
            jumps = np.diff(steps, prepend=0)
        else:
            steps, jumps = np.unique(times.values, return_inverse=True)[1], np.ones(n, np.int64)
        calendar, elapsed = [], times.values - times.values.min()
        if times.epoch is not None:
            local = times.values + times.epoch if times.local is None else times.local
            calendar = calendar_labels(local, spacing.step, spacing.is_even)

        apart = max(reach, 1) + 1
        jumps = np.where(starts, apart, jumps)
        if jumps.sum() > _MOST_SLOTS_PER_ROW * n:
            jumps = np.minimum(jumps, apart)
        jumps[0] = 1
        slots = np.cumsum(jumps) - 1

        def on_slots(values: HostArray, empty: int = 0) -> HostArray:
            if slots[-1] < n:
                return values
            grid = np.full(slots[-1] + 1, empty, values.dtype)
            grid[slots] = values
            return grid

        return cls(
            rows=on_slots(order, -1),
            steps=on_slots(steps),
            series=on_slots(np.cumsum(starts) - 1),
            n_series=int(starts.sum()),
            cycles=_CUSTOMARY_CYCLES if spacing.is_even else (),
            calendar=tuple(map(on_slots, calendar)),
            instants=on_slots(elapsed / elapsed.max()) if spacing.varies else None,
        )

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def worth_in_series(self) -> float:
        """How many series of equal length these are worth, as Kish counts weighted rows."""
        lengths = np.bincount(self.series, self.rows >= 0)
        return float(lengths.sum() ** 2 / (lengths @ lengths))

    @functools.cached_property
    def seasons(self) -> list[HostArray]:
        """Return the slots' places in the calendar, and in each cycle that comes round twice."""
        span = int(self.steps.max())
        seasons = [self.steps % length for length in self.cycles if 2 * length <= span]
        return [*self.calendar, *seasons]


def numbered_within(clusters: HostArray) -> HostArray:
    """Number the rows of each cluster from 0, in the order in which they are stored."""
    order = np.argsort(clusters, kind="stable")
    numbers = np.empty(len(order))
    numbers[order] = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
    return numbers


def _time_order(values: HostArray, series: HostArray) -> HostArray:
    """Return the order that sorts the rows by series, and then by time."""
    changes = np.diff(series)
    is_sorted = np.all((changes > 0) | ((changes == 0) & (values[1:] >= values[:-1])))
    return np.arange(len(values)) if is_sorted else np.lexsort((values, series))


@dataclass(frozen=True)
class _Spacing:
    """How far apart the rows of each series are."""

    step: float
    """This is the usual spacing."""
    is_even: bool = True
    """Whether nearly all the spacings are about a whole number of steps."""
    varies: bool = False
    """Whether the steps differ enough in length for that to show in a series' changes."""

    @classmethod
    def of(cls, times: Times, starts: HostArray, has_clusters: bool) -> "_Spacing":
        """Measure times that are sorted within each series, whose first rows ``starts`` marks."""
        later = np.flatnonzero(~starts)
        if not len(later):
            raise ValueError(
                "Every cluster has a single row, so none is a series. Leave out `time`, or pass "
                "only the column that names the series as `clusters`."
            )
        spacings = times.values[later] - times.values[later - 1]
        if len(repeats := later[spacings == 0]):
            raise ValueError(_describe_repeats(times, repeats, has_clusters))
        if spacings.min() == spacings.max():
            return cls(float(spacings[0]))
        # Gaps make the long spacings, so a low quantile is a single step.
        rough = np.quantile(spacings, 0.25, method="lower")
        step = float(spacings[np.abs(spacings / rough - 1) <= _JITTER].mean())
        months = 0 if times.epoch is None else round(step / MONTH)
        is_monthly = months > 0 and abs(step / MONTH - months) < 0.05
        step = months * MONTH if is_monthly else step
        lengths = spacings / step
        errors = np.abs(lengths - np.rint(lengths).clip(1))
        if (
            np.mean(errors > _JITTER) > _MOST_IRREGULAR
            or np.mean(lengths < 1 - _JITTER) > _MOST_SHORT
        ):
            return cls(float(np.median(spacings)), is_even=False, varies=True)
        return cls(step, varies=not is_monthly and np.mean(errors > _ROUNDING) > _MOST_IRREGULAR)


def _describe_repeats(times: Times, repeats: HostArray, has_clusters: bool) -> str:
    """Refuse the rows at these positions, each of which has the time of the row before it."""
    repeated = times.values[repeats]
    remedy = "If the rows hold several series, pass `clusters` too. Otherwise combine"
    remedy = f"{'Combine' if has_clusters else remedy} the rows that share a time."
    has_no_zone = times.local is None and not times.is_duration
    if times.epoch is not None and has_no_zone and may_be_clock_change(times.epoch + repeated):
        remedy = "That looks like a clock change. Give the times their time zone, or use UTC."
    return (
        f"The time {times.format(repeated[0])} is repeated in {times.name!r}"
        f"{' within a cluster' * has_clusters}, and the repeats number {len(repeats):,} in all. "
        f"{remedy}"
    )


def _count_steps(instants: HostArray, starts: HostArray, step: float) -> HostArray:
    """Return each row's time in whole steps since the earliest row.

    The spacings are rounded one by one, so that their errors cannot add up along a series.
    """
    jumps = np.rint(np.diff(instants, prepend=instants[0]) / step).astype(np.int64).clip(1)
    jumps[starts] = 0
    elapsed = np.cumsum(jumps)
    beginnings = np.rint((instants[starts] - instants.min()) / step).astype(np.int64)
    return elapsed + (beginnings - elapsed[starts])[np.cumsum(starts) - 1]
