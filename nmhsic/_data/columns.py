"""Read one variable, from whatever library, into plain numeric columns."""

import datetime
import decimal
import itertools
import math
import numbers
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from nmhsic._common.arrays import (
    Array,
    HostArray,
    is_device_array,
    namespace,
    on_device_of,
    to_host,
)
from nmhsic._data.dates import read_dates, read_durations
from nmhsic._data.errors import UnusableColumnError
from nmhsic._data.tables import library_of, table_columns

Domain: TypeAlias = Literal["auto", "numbers", "labels", "objects", "gram"]
"""This says what a variable's kernel is defined on. It is "auto" if the user chose no kernel."""

_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
_DATES = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64, datetime.time)
_TYPES_OF_GAPS = ("NAType", "NaTType", "MaskedConstant", "StataMissingValue")


@dataclass(frozen=True)
class Columns:
    """These are adjacent columns of one type. A variable is read into a list of them, its parts."""

    values: Array
    """This holds numbers, clock ticks or positions in ``levels``, in the shape (n, columns)."""
    missing: Array | None = None
    """This mask, of shape (n,), marks the rows that lack a value. It is None if none does."""
    levels: Sequence[Any] | None = None
    declared_categorical: bool = False
    seconds_per_tick: float | None = None
    is_duration: bool = False
    is_ordered: bool = False
    """This says whether ``levels`` run from the lowest to the highest."""
    is_marked_by_nan: bool = False
    """This says whether they are one column of floats that are NaN just where it is missing."""


@dataclass(frozen=True)
class Factor:
    """A factor has categories that are coded from 0, with a negative code for a missing value."""

    codes: Array
    levels: Sequence[Any]
    declared: bool = True
    """This says whether the user made it a category, as opposed to passing plain text."""
    is_ordered: bool = False


def read_columns(name: str, value: Any, domain: Domain) -> list[Columns]:
    """Read the values of the variable ``name`` into one part for each run of one type."""
    if type(value) is np.ndarray and not value.dtype.names:
        return _read_array(name, value, domain)
    if isinstance(value, Factor):
        return [_read_factor(value, domain)]
    if hasattr(value, "toarray"):  # sparse
        value = value.toarray()
    table = table_columns(value)
    if table is not None:
        if not table:
            raise ValueError(f"Variable {name!r} has no columns.")
        return [part for _, column in table for part in read_columns(name, column, domain)]
    library = library_of(value)
    if library == "pyarrow":
        return read_columns(name, value.to_pandas(), domain)
    if library == "pandas":
        return _read_pandas(name, value, domain)
    if library == "polars" and hasattr(value, "is_null"):
        return _read_polars(name, value, domain)
    if isinstance(value, np.ma.MaskedArray):
        parts = read_columns(name, value.data, domain)
        masked = np.ma.getmaskarray(value)
        return _also_missing(parts, masked.reshape(len(masked), -1).sum(axis=1) > 0)
    if not is_device_array(value):
        return _read_array(name, _as_array(value), domain)
    with on_device_of(value):  # which may not be the other variables', until that is refused
        return _read_array(name, value, domain)


def _read_factor(factor: Factor, domain: Domain) -> Columns:
    """Read a factor as one column: of times if its text can only mean those, or else of codes."""
    codes, levels = factor.codes, factor.levels
    may_be_dates = not factor.declared and domain in ("auto", "numbers")
    for read in (read_dates, read_durations) if may_be_dates else ():
        if (times := read(levels)) is not None:
            with_gap = np.append(times, np.array("NaT", times.dtype))  # for the code −1
            return _read_times(with_gap[to_host(codes).clip(-1), None])
    if domain != "objects":  # an accent may be part of its letter, or follow it
        levels = [
            unicodedata.normalize("NFC", level) if isinstance(level, str) else level
            for level in levels
        ]
    return Columns(
        codes[:, None], _or_none(codes < 0), levels, factor.declared, is_ordered=factor.is_ordered
    )


def _read_pandas(name: str, series: Any, domain: Domain) -> list[Columns]:
    """Read a pandas Series, Index or array, keeping what its type says of categories and gaps."""
    import pandas as pd

    if not isinstance(series, pd.Series):
        series = pd.Series(series, copy=False)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), series.cat.categories.tolist()
        return read_columns(name, Factor(codes, levels, is_ordered=bool(dtype.ordered)), domain)
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # a dictionary
        return read_columns(name, series.array.__arrow_array__(), domain)
    if isinstance(dtype, pd.StringDtype):
        codes, levels = series.factorize()
        return read_columns(name, Factor(codes, levels.tolist(), declared=False), domain)
    if isinstance(dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif isinstance(dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    elif hasattr(dtype, "numpy_dtype") and dtype.kind in "biuf":
        filled = series.to_numpy(
            dtype=dtype.numpy_dtype, na_value=False if dtype.kind == "b" else 0
        )
        return _also_missing(_read_array(name, filled, domain), series.isna().to_numpy())
    return _read_array(name, series.to_numpy(), domain)


def _read_polars(name: str, series: Any, domain: Domain) -> list[Columns]:
    """Read a Polars Series, keeping what its type says of categories and gaps."""
    import polars as pl

    if series.dtype == pl.Enum:  # whose levels Polars sorts and compares by their order
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        factor = Factor(codes, series.dtype.categories.to_list(), is_ordered=True)
        return read_columns(name, factor, domain)
    if str(series.dtype).endswith("Int128"):  # which NumPy lacks
        return read_columns(name, series.to_list(), domain)
    missing = series.is_null().to_numpy()
    if series.dtype.is_integer():
        series = series.fill_null(0)  # or large integers would be rounded to floats
    parts = _also_missing(_read_array(name, series.to_numpy(), domain), missing)
    declared = series.dtype == pl.Categorical
    return [replace(part, declared_categorical=declared) for part in parts]


def _as_array(value: Any) -> HostArray:
    """Convert to a NumPy array, which holds objects unless the items are numbers or rows."""
    if isinstance(value, str | bytes) or not isinstance(value, Sequence):
        return np.asarray(value)
    # NumPy would unpack graphs and other containers, and turn a NaN among strings into "nan".
    if len(value) and isinstance(value[0], (*_NUMBERS, complex, list, tuple, np.ndarray)):
        try:
            array = np.asarray(_unmasked(value))
        except ValueError:  # rows of unequal length
            pass
        else:
            return np.array(value, dtype=object) if array.dtype.kind in "US" else array
    return np.fromiter(value, dtype=object, count=len(value))


def _unmasked(items: Sequence[Any]) -> Sequence[Any]:
    """Put None for each masked value, since NumPy drops the masks of arrays in a list."""
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return [item.tolist() if np.ma.isMaskedArray(item) else item for item in items]
    if kinds and kinds <= {list, tuple}:
        entries = list(itertools.chain.from_iterable(items))
        if _unmasked(entries) is not entries:
            return [_unmasked(row) for row in items]
    return items


def _read_array(name: str, array: Array, domain: Domain) -> list[Columns]:
    """Read an array of shape (n,) or (n, columns), on any device."""
    if array.ndim > 2 and domain == "objects" and isinstance(array, np.ndarray):
        array = np.fromiter(array, dtype=object, count=len(array))
    if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] == 0):
        raise ValueError(
            f"Variable {name!r} must be a vector, or a matrix with one row per observation; "
            f"it has {array.ndim} dimensions and shape {tuple(array.shape)}."
        )
    if hasattr(array, "detach"):  # a PyTorch tensor, which may be recording gradients
        array = array.detach()
    xp = namespace(array)
    matrix = array[:, None] if array.ndim == 1 else array
    if xp is np and matrix.dtype.kind in "OUST":
        return [part for column in matrix.T for part in _read_objects(name, column, domain)]
    if xp is np and matrix.dtype.kind in "mM":
        return [_read_times(to_host(matrix))]
    is_double = matrix.dtype == xp.float64  # the usual case, spared the slower questions
    if not is_double and xp.isdtype(matrix.dtype, "complex floating"):
        raise ValueError(
            f"Variable {name!r} is complex. Pass its real and imaginary parts as two columns."
        )
    if not is_double and xp.isdtype(matrix.dtype, "bool"):
        return [
            Columns(to_host(matrix).view(np.uint8) if xp is np else xp.astype(matrix, xp.uint8))
        ]
    # The minimum reveals a NaN without a mask as large as the data.
    if matrix.shape[0] and math.isnan(xp.min(matrix)):
        is_nan = xp.isnan(matrix)
        if matrix.shape[1] == 1:
            return [Columns(matrix, is_nan[:, 0], is_marked_by_nan=True)]
        return [Columns(matrix, xp.any(is_nan, axis=1))]
    return [Columns(matrix)]


def _read_times(matrix: HostArray) -> Columns:
    """Read dates or durations, of shape (n, columns), as whole ticks of their own clock."""
    unit, step = np.datetime_data(matrix.dtype)
    if unit in ("Y", "M", "generic"):  # no fixed length in seconds
        return _read_times(matrix.astype(f"{matrix.dtype.kind}8[s]"))
    return Columns(
        matrix.astype(matrix.dtype.newbyteorder("="), copy=False).view(np.int64),
        _or_none(np.asarray(np.isnat(matrix).any(axis=1))),
        seconds_per_tick=float(np.array(step, f"m8[{unit}]") / np.timedelta64(1, "s")),
        is_duration=matrix.dtype.kind == "m",
    )


def _read_objects(name: str, column: HostArray, domain: Domain) -> list[Columns]:
    """Read a vector of Python objects as text, vectors, times, numbers or categories."""
    items = column.tolist()
    if (text := _as_text(items)) is not None:
        return read_columns(name, text, domain)
    missing = np.fromiter(map(_is_missing, items), dtype=bool, count=len(items))
    present = [item for item, absent in zip(items, missing, strict=True) if not absent]
    kinds = set(map(type, present))
    if domain in ("auto", "numbers") and (stacked := _stacked(present, kinds)) is not None:
        filled = np.zeros((len(items), stacked.shape[1]), dtype=stacked.dtype)
        filled[~missing] = stacked
        return _also_missing(_read_array(name, filled, domain), missing)
    if kinds and any(
        all(issubclass(kind, types) for kind in kinds) for types in (_DATES, _DURATIONS)
    ):
        known = np.array([_numpy_time(item) for item in present])
    elif all(issubclass(kind, _NUMBERS) for kind in kinds):
        known = _as_numbers(name, present)
    else:
        codes = np.full(len(items), -1)
        codes[~missing], levels = _code_objects(name, present, kinds, domain)
        return read_columns(name, Factor(codes, levels, declared=False), domain)
    filled = np.zeros(len(items), dtype=known.dtype)
    filled[~missing] = known
    return _also_missing(_read_array(name, filled, domain), missing)


def _as_numbers(name: str, items: list[Any]) -> HostArray:
    known = np.array(items)
    try:
        return known.astype(np.float64) if known.dtype == object else known
    except OverflowError:
        raise ValueError(f"Variable {name!r} has a number too large for a float.") from None


def _stacked(items: list[Any], kinds: set[type]) -> HostArray | None:
    """Stack a column whose entries are vectors of numbers, all of one length."""
    if not kinds or not kinds <= {list, tuple, np.ndarray}:
        return None
    try:
        stacked = np.array(_unmasked(items))
    except ValueError:
        return None
    return stacked if stacked.ndim == 2 and stacked.size and stacked.dtype.kind in "biuf" else None


def _as_text(items: list[Any]) -> Factor | None:
    """Return plain text, perhaps with gaps, as a factor. For anything else, return None.

    Looking only at the distinct values is 30 times as fast as the general route.
    """
    kinds = set(map(type, items))
    if str not in kinds or not kinds <= {str, float, type(None)}:
        return None
    codes = dict.fromkeys(items, -1)
    levels = [item for item in codes if not _is_missing(item)]
    codes |= {level: code for code, level in enumerate(levels)}
    return Factor(np.fromiter(map(codes.get, items), np.int64, len(items)), levels, declared=False)


def _code_objects(
    name: str, items: list[Any], kinds: set[type], domain: Domain
) -> tuple[Sequence[int], list[Any]]:
    """Return a code for each item, and the levels for which the codes stand.

    Objects that only a kernel function can compare each get a code of their own.
    """
    is_text = all(issubclass(kind, (str, bytes, *_NUMBERS)) for kind in kinds)
    if not is_text and domain == "objects":
        return range(len(items)), items
    if is_text or domain == "labels":
        codes: dict[Any, int] = {}
        try:
            return [codes.setdefault(item, len(codes)) for item in items], list(codes)
        except TypeError:  # not hashable
            pass
    found = ", ".join(sorted(kind.__name__ for kind in kinds))
    raise UnusableColumnError(
        f"Variable {name!r} holds values of type {found}, which are not numbers, dates or "
        "categories (or its rows differ in length). Pass a function of two batches as its "
        "`kernel`.",
        f"made of values of type {found}",
    )


def _is_missing(item: Any) -> bool:
    if item is None or type(item).__name__ in _TYPES_OF_GAPS:
        return True
    if isinstance(item, decimal.Decimal):
        return item.is_nan()
    can_be_nan = float | np.floating | np.datetime64 | np.timedelta64
    return isinstance(item, can_be_nan) and bool(item != item)


def _numpy_time(item: Any) -> np.datetime64 | np.timedelta64:
    """Convert a date or a duration to NumPy's type, in UTC if it has a time zone."""
    if hasattr(item, "to_numpy"):  # pandas keeps nanoseconds
        return item.to_numpy()
    if isinstance(item, datetime.time):
        moment = datetime.datetime.combine(datetime.date.min, item, None)
        return np.timedelta64(
            moment - datetime.datetime.min - (item.utcoffset() or datetime.timedelta())
        )
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return np.timedelta64(item)
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return np.datetime64(item)


def _also_missing(parts: list[Columns], missing: HostArray) -> list[Columns]:
    """Mark more rows as missing in every part, by a mask of shape (n,)."""

    def marked(part: Columns) -> Columns:
        if part.missing is None:
            return replace(part, missing=_or_none(missing))
        either = missing | part.missing
        is_same = np.array_equal(either, to_host(part.missing))
        return replace(part, missing=either, is_marked_by_nan=part.is_marked_by_nan and is_same)

    return [marked(part) for part in parts]


def _or_none(missing: Array) -> Array | None:
    """Return the mask, or None if it marks no row."""
    return missing if namespace(missing).any(missing) else None
