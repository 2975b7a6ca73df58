"""The places of dated rows in the day, the week, the month and the year, by their local clock."""

import numpy as np

from nmhsic._common.arrays import HostArray

DAY = 86_400.0
MONTH = 365.2425 * DAY / 12
_FEWEST_WORKING_DAYS = 5


def calendar_labels(seconds: HostArray, step: float, is_even: bool) -> list[HostArray]:
    """Return codes for each cycle that the times may follow. They are in seconds since 1970.

    ``step`` is their usual spacing. A date has the same place in every year, and steps of several
    days share their places.
    """
    whole_days, time_of_day = np.divmod(np.rint(seconds), DAY)
    days = whole_days.astype(np.int64).view("M8[D]")
    months, weekdays = days.astype("M8[M]"), days.view(np.int64) % 7
    places = 31 * (months.view(np.int64) % 12) + (days - months).view(np.int64)
    labels = [places // int(np.clip(round(step / DAY), 1, 31))]
    # These limits lie between the usual steps of half a day, a day and two days.
    if step < 0.75 * DAY or not is_even:
        in_day = (time_of_day // (step if is_even else 3600)).astype(np.int64)
        labels += [in_day, in_day * 7 + weekdays]
    if step < 1.5 * DAY or not is_even:
        labels += [weekdays, *_places_in_month(days, months)]
    return labels


def _places_in_month(days: HostArray, months: HostArray) -> list[HostArray]:
    """Count the working days since the start of each date's month, and those until its end."""
    # NumPy's weeks start on a Monday, and its day 0 was a Thursday.
    is_worked = np.bincount((days.view(np.int64) + 3) % 7, minlength=7) > 0
    first, after = months.astype("M8[D]"), (months + 1).astype("M8[D]")
    return [np.busday_count(*ends, weekmask=is_worked) for ends in [(first, days), (days, after)]]


def in_working_days(steps: HostArray, step: float) -> HostArray:
    """Count a daily series that never has a weekend in working days, so Monday follows Friday."""
    # A day that is absent three weeks in a row is taken for a day of rest.
    if abs(step / DAY - 1) < 0.05 and steps.max() >= 21:
        is_worked = np.bincount(steps % 7, minlength=7) > 0
        if (week := int(is_worked.sum())) >= _FEWEST_WORKING_DAYS:
            return steps // 7 * week + np.cumsum(is_worked)[steps % 7] - 1
    return steps


def may_be_clock_change(seconds: HostArray) -> bool:
    """Say whether all these local times lie in the small hours of months when clocks go back."""
    months = seconds.astype("M8[s]").astype("M8[M]").astype(int) % 12 + 1
    hours = seconds % DAY / 3600
    return bool(np.all(np.isin(months, (3, 4, 9, 10, 11)) & (hours >= 1) & (hours < 4)))
