"""Read what a column of times says beyond its instants: its local clock, or dates in digits."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray, is_device_array
from nmhsic._data.columns import Factor
from nmhsic._data.tables import library_of, table_columns

_ZONE = re.compile(r"(:\d\d(?:[.,]\d+)?(?: ?[ap]m)?) ?(?:utc|gmt)?[+-]\d\d:?(?:\d\d)?\s*$", re.I)
"""This matches the end of a time that is written with its offset from UTC."""
_FIRST_YEAR, _LAST_YEAR = 1700, 2200
_WEEK = np.timedelta64(7, "D")


@dataclass(frozen=True)
class Clock:
    """A column of times as the user passed it, and the same as a local clock would show them."""

    instants: Any
    local: Any = None
    """It is None if the times have no zone."""

    @classmethod
    def of(cls, value: Any) -> "Clock":
        if isinstance(value, Clock) or is_device_array(value):
            return value if isinstance(value, Clock) else cls(value)
        if getattr(value, "nlevels", 1) > 1:
            raise ValueError(
                f"`time` is an index with the levels {list(value.names)}. Pass the name of the "
                "level that holds the times as `time`, and that of the other as `clusters`."
            )
        if (columns := table_columns(value)) is not None:
            return cls.of(columns[0][1]) if len(columns) == 1 else cls(value)
        if library_of(value) == "pyarrow":
            value = value.to_pandas()
        dtype = getattr(value, "dtype", None)
        if getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None):  # pandas, xarray or Dask
            value = value.to_index() if library_of(value) == "xarray" else value
            return cls(value, getattr(value, "dt", value).tz_localize(None))
        if getattr(dtype, "time_zone", None):  # Polars
            return cls(value, value.dt.replace_time_zone(None))
        if isinstance(value, Factor):
            local = cls._of_objects(value.levels).local
            return cls(value, None if local is None else replace(value, levels=local))
        is_plain = getattr(dtype, "kind", "O") in "biufmM" or library_of(value) == "dask"
        if is_plain or np.ndim(value) != 1 or not len(value):
            return cls(value)
        return cls._of_objects(value)

    @classmethod
    def _of_objects(cls, column: Any) -> "Clock":
        """Read Python's dates, text, or the dates of a climate model's calendar."""
        items = column if isinstance(column, list | tuple) else np.asarray(column).tolist()
        first = next((item for item in items if isinstance(item, str) or _is_date(item)), None)
        if hasattr(first, "calendar"):  # cftime, whose 30 February no other type can hold
            return cls([(t - first).total_seconds() if _is_date(t) else np.nan for t in items])
        if getattr(first, "tzinfo", None) is not None:
            return cls(column, [t.replace(tzinfo=None) if _is_date(t) else t for t in items])
        if isinstance(first, str) and _ZONE.search(first):
            return cls(column, [_ZONE.sub(r"\1", t) if isinstance(t, str) else t for t in items])
        return cls(column)


def _is_date(item: Any) -> bool:
    return hasattr(item, "hour") and item == item


def dates_in_digits(numbers: HostArray) -> HostArray | None:
    """Read whole numbers such as 20013, 200107 or 20010731 as dates, or else return None.

    After the year may come a quarter, a month, a week, or a month with the day and perhaps the hour
    and the minute. All the numbers must fit one form, which a mere count of steps soon fails to do.
    """
    length = len(f"{numbers.max():.0f}")
    if length not in (5, 6, 8, 10, 12) or numbers.min() < 0 or np.any(numbers % 1):
        return None
    years, rest = np.divmod(numbers.astype(np.int64), 10 ** (length - 4))
    if years.min() < _FIRST_YEAR or years.max() > _LAST_YEAR:
        return None
    januaries = (years - 1970).astype("M8[Y]").astype("M8[M]")
    if length <= 6:
        crosses_years = years.min() < years.max() and rest.min() >= 1
        if crosses_years and rest.max() <= (4 if length == 5 else 12):
            return januaries + (rest - 1) * (3 if length == 5 else 1)
        is_weekly = crosses_years and length == 6 and rest.max() <= 53
        # Where weeks are not counted by ISO 8601, a week 53 can be the next year's first.
        weeks = _first_mondays(januaries) + (rest - 1) * _WEEK
        return weeks if is_weekly and len(np.unique(weeks)) == len(np.unique(numbers)) else None
    padded = rest * 10 ** (12 - length)
    month, day, hour, minute = (padded // 10**power % 100 for power in (6, 4, 2, 0))
    days = (januaries + month - 1).astype("M8[D]") + day - 1
    is_valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == januaries + month - 1)
    if not np.all(is_valid & (hour <= 24) & (minute < 60)):
        return None
    return days.astype("M8[m]") + 60 * hour + minute


def _first_mondays(januaries: HostArray) -> HostArray:
    """Return the start of each year's first week, which by ISO 8601 holds 4 January."""
    return np.busday_offset(januaries.astype("M8[D]") + 3, 0, roll="backward", weekmask="Mon")
