"""Turn the surveys of all partitions into one numeric coding of each variable, or refuse it."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, device_of, namespace, upload
from nmhsic._common.text import first_few
from nmhsic._common.warnings import warn
from nmhsic._data.columns import Columns, Domain
from nmhsic._data.errors import TooFewRowsError, UnusableColumnError
from nmhsic._data.partition import (
    ColumnSurvey,
    Partition,
    Survey,
    Unhashable,
    any_missing,
    is_marked_by_nan,
    level_key,
)
from nmhsic._data.sample import Variable, side_by_side
from nmhsic._data.text import check_categories

_EXACT_IN_FLOAT = 2**53
"""From this size on, float64 cannot hold every integer."""
_ROUNDING = {8: 1e-12, 4: 1e-5}
"""Arithmetic alone can cause so large a relative range, in floats of 8 and of 4 bytes."""


@dataclass(frozen=True)
class ColumnCoding:
    """This turns one part of a variable into numbers, in the same way in every partition."""

    codes: dict[Any, int] | None = None
    """This gives each category its code. It is None for numbers."""
    origin: HostArray | None = None
    """This is subtracted in integers, before a float could round the differences away."""
    unit: float = 1.0
    """For times, this is the length of a tick in seconds."""

    def apply(self, part: Columns) -> Array:
        """Return the coded values, of shape (n, columns)."""
        xp = namespace(part.values)
        if self.codes is not None and part.levels is not None:
            lookup = np.array([self.codes.get(level_key(level), -1) for level in part.levels])
            return xp.take(upload(lookup, part.values), part.values[:, 0])[:, None]
        if self.origin is None:
            return part.values
        origin = xp.astype(upload(self.origin, part.values), part.values.dtype)
        return as_float64(part.values - origin) * self.unit


@dataclass(frozen=True)
class Coding:
    """This describes the variables, and holds the coding of each part of each."""

    variables: tuple[Variable, ...]
    columns: list[list[ColumnCoding]]

    def apply(self, partition: Partition) -> list[Array]:
        """Return each variable's coded rows, of shape (n, width)."""
        return [self._coded(m, parts) for m, parts in enumerate(partition.variables)]

    def _coded(self, m: int, parts: list[Columns]) -> Array:
        pairs = zip(self.columns[m], parts, strict=True)
        return side_by_side([coding.apply(part) for coding, part in pairs])

    def apply_with_gaps(self, parts: list[Columns]) -> Array:
        """Code all the rows of a single variable, with NaN in those where it is missing."""
        xp = namespace(parts[0].values)
        missing = any_missing([part.missing for part in parts])
        if missing is not None and bool(xp.all(missing)):  # its type may then be anything
            shape = (missing.shape[0], self.variables[0].width)
            return xp.full(shape, xp.nan, dtype=xp.float64, device=device_of(missing))
        array = self._coded(0, parts)
        if missing is None or is_marked_by_nan(parts):
            return array
        array = as_float64(array)
        return xp.where(missing[:, None], xp.full_like(array[:1, :], xp.nan), array)


def choose_coding(
    names: Sequence[str], domains: Sequence[Domain], surveys: Sequence[Survey], nan_policy: str
) -> Coding:
    """Choose the coding from one survey for each partition, and raise if the data is unusable."""
    check_rows(names, surveys, "omit")  # for now, only that some row is complete
    by_partition = [survey.columns for survey in surveys if survey.n]
    variables, codings = [], []
    for i, (name, domain) in enumerate(zip(names, domains, strict=True)):
        parts = zip(*(columns[i] for columns in by_partition), strict=True)
        try:
            coded = [_code(name, domain, pieces) for pieces in parts]
        except UnusableColumnError as error:
            error.variable = name
            raise
        codings.append([coding for coding, _, _ in coded])
        low, high, offset = np.concatenate([limits for _, limits, _ in coded], axis=1)
        levels = tuple(column for _, _, columns in coded for column in columns)
        is_ordered = (
            len(levels) == 1
            and _common_order([columns[i][0] for columns in by_partition]) is not None
        )
        variables.append(Variable(name, low, high, offset, levels, is_ordered=is_ordered))
    check_rows(names, surveys, nan_policy)  # last, because a title row has empty cells too
    return Coding(tuple(variables), codings)


def check_rows(names: Sequence[str], surveys: Sequence[Survey], nan_policy: str) -> None:
    """Refuse data without a complete row, and any missing value unless the policy is to omit."""
    n = sum(survey.n for survey in surveys)
    total = n + sum(survey.n_dropped for survey in surveys)
    if total == 0:
        raise ValueError(
            f"Variable {names[0]!r} has no rows. If it came from a file, check its line endings."
        )
    if n < total:
        n_missing = np.sum([survey.n_missing for survey in surveys], axis=0)
        check_gaps(names, n_missing.tolist(), n, total, nan_policy)


def check_gaps(
    names: Sequence[str], n_missing: Sequence[int], n: int, total: int, nan_policy: str
) -> None:
    """Refuse variables of whose ``total`` rows only n are complete, unless those will do."""
    for name, count in zip(names, n_missing, strict=True):
        if count == total:
            raise TooFewRowsError(
                f"Variable {name!r} is missing in all {total:,} rows. Leave it out."
            )
    if nan_policy == "raise" or n == 0:
        each = [
            f"{name!r} in {count:,} of {total:,} rows"
            for name, count in dict.fromkeys(zip(names, n_missing, strict=True))
            if count
        ]
        counts = first_few(each, 10)
        advice = 'Pass nan_policy="omit" to drop those rows.' if n else "No row is complete."
        raise (ValueError if n else TooFewRowsError)(f"Values are missing: {counts}. {advice}")


def _code(
    name: str, domain: Domain, pieces: Sequence[ColumnSurvey]
) -> tuple[ColumnCoding, HostArray, list[Sequence[Any] | None]]:
    """Choose the coding of one part of a variable, from its survey in each partition.

    Also return the coded columns' low, high and offset, in an array of shape (3, columns), and each
    column's levels, which are None for numbers.
    """
    if len({(piece.counts is None, piece.seconds_per_tick) for piece in pieces}) > 1:
        raise ValueError(
            f"Variable {name!r} has different types in different partitions. If it holds dates as "
            "text, convert it with their format first."
        )
    if pieces[0].counts is None:
        coding, limits = _code_numbers(name, pieces)
        if pieces[0].low.dtype.kind == "f" and domain in ("auto", "numbers"):
            _warn_of_rounding(name, limits, _ROUNDING.get(pieces[0].low.dtype.itemsize, 0.0))
        return coding, limits, [None] * limits.shape[1]
    counts: Counter[Any] = Counter()
    for piece in pieces:
        counts.update(piece.counts)
    if domain == "numbers":
        raise ValueError(
            f"Variable {name!r} holds text or categories, such as {next(iter(counts))!r}, but "
            'its kernel needs numbers. Convert it, or give it the kernel "discrete".'
        )
    if domain == "auto":
        check_categories(name, counts, pieces[0].declared_categorical)
    if order := _common_order(pieces):  # a partition may lack some of the levels
        counts = Counter({level: counts[level] for level in order if level in counts})
    levels = [key.item if isinstance(key, Unhashable) else key for key in counts]
    coding = ColumnCoding(codes={key: code for code, key in enumerate(counts)})
    return coding, np.array([[0.0], [len(levels) - 1.0], [0.0]]), [levels]


def _common_order(pieces: Sequence[ColumnSurvey]) -> Sequence[Any] | None:
    """Return the ordered levels of a category, if every partition declares the same ones."""
    return pieces[0].order if all(piece.order == pieces[0].order for piece in pieces) else None


def _warn_of_rounding(name: str, limits: HostArray, share: float) -> None:
    """Warn of a column whose range is below this ``share`` of its size.

    Whole numbers are exempt, because they are exact however large they are.
    """
    for low, high in zip(*limits[:2].tolist(), strict=True):
        if 0 < high - low < share * abs(high) and (low % 1 or high % 1):
            warn(
                f"Variable {name!r} varies only by rounding around {high:.9g}, and the test will "
                "take that for real variation. Round it, or leave it out."
            )


def _code_numbers(name: str, pieces: Sequence[ColumnSurvey]) -> tuple[ColumnCoding, HostArray]:
    """Return the coding of numbers or times, and their low, high and offset as in `_code`.

    Times and huge integers are counted from their smallest value. Other numbers stay as they are.
    """
    if n_infinite := sum(piece.n_infinite for piece in pieces):
        raise ValueError(
            f"Variable {name!r} has {n_infinite:,} infinite value{'s' * (n_infinite > 1)}. "
            "Infinity is not treated as missing: remove or replace it."
        )
    low = functools.reduce(np.minimum, (piece.low for piece in pieces))
    high = functools.reduce(np.maximum, (piece.high for piece in pieces))
    unit = pieces[0].seconds_per_tick
    limits = np.array([low, high, np.zeros(len(low))], dtype=np.float64)
    is_huge = low.dtype.kind in "iu" and np.abs(limits).max() >= _EXACT_IN_FLOAT
    if not is_huge and unit is None:
        return ColumnCoding(), limits
    origin = np.where(limits[1] - limits[0] < 2.0**62, low, 0)  # a wider range could overflow
    coding = ColumnCoding(origin=origin, unit=unit or 1.0)
    return coding, np.array([low - origin, high - origin, origin], dtype=np.float64) * coding.unit
