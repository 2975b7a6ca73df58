"""Refuse text that would pass for categories and silently leave a test without power."""

import itertools
import re
import unicodedata
from collections import Counter
from typing import Any

from nmhsic._common.warnings import warn
from nmhsic._data.dates import looks_like_date
from nmhsic._data.errors import UnusableColumnError

_NUMBER = re.compile(r"[\s'\"(+\-−$€£]*[.,]?\d[\d.,'\s]*([eE][+-]?\d+)?[\s%$€£)\"\-]*")
_WITH_A_UNIT = re.compile(
    r"\s*[+\-−]?[.,]?\d[\d.,]*\s?(?!th$)(?P<unit>[^\W\d_]{1,7}(/\w+)?[²³.]?|°\s?\w?)\s*"
)
_BAND = re.compile(r"\s*([<>≤≥]=?\s?\d+|\d+\s?([+-]|[-–]\s?\d+|(or|and) \w+))\s*")
"""Beside a label such as "4+" or "10-19", a few numbers are the names of bands."""
_LETTERED = re.compile(r"(\d+)([^\W\d_]+)")
_LEAST_SHARE_OF_CODES = 0.1
"""Fewer such labels are taken for strays among numbers."""
_FEW_WITH_A_UNIT = 10
"""So few numbers with a unit, such as "5 mg", make good categories."""
_MISSING_MARKS = {"", "n/a", "na", "nan", "null", "#n/a", "?", "-"}
_OR_DISCRETE = 'or give it the kernel "discrete" if these really are categories'
_CHECK_THE_FILE = (
    " If it came from a file, check for title rows or a row of units, the marks for missing values "
    "and decimals, and spaces or marks for thousands (skiprows, na_values, decimal and thousands "
    "in pandas; skip_rows, null_values and decimal_comma in Polars; skip, na.strings and dec in R)."
)
_NEARLY_ALL = 0.8
"""With more distinct values than this share of the rows, text is taken for an identifier."""
_FEW_LEVELS = 20
"""A declared category with more decimal labels than this is taken for misread numbers."""


def check_categories(name: str, counts: Counter[Any], declared: bool) -> None:
    """Refuse labels that look like dates, numbers or identifiers, and warn of untidy ones.

    ``counts`` says how often each label occurs. Categories that the user has ``declared``, such as
    factors, may well be labelled by dates or by 1, 2, 3.
    """
    if not declared:
        _refuse_dates(name, counts)
    _refuse_numbers(name, counts, declared)
    refuse_identifier(name, counts)
    _warn_of_untidy_labels(name, [level for level in counts if isinstance(level, str)])


def refuse_identifier(name: str, counts: Counter[Any]) -> None:
    """Refuse labels that are nearly all distinct."""
    if len(counts) > _NEARLY_ALL * (n := counts.total()):
        raise UnusableColumnError(
            f"Variable {name!r} has {len(counts):,} distinct values in {n:,} rows, such as "
            f"{next(iter(counts))!r}. As categories they could show no dependence. Leave it out, "
            "convert it to numbers, or give it a `kernel`.",
            "an identifier: nearly all distinct",
            name,
        )


def _refuse_dates(name: str, counts: Counter[Any]) -> None:
    """Raise if most of the distinct labels are spelt like dates."""
    dates = [level for level in counts if looks_like_date(str(level))]
    if 2 * len(dates) > len(counts):
        stray = next((level for level in counts if not looks_like_date(str(level))), None)
        cause = "with no one sure reading" if stray is None else f"beside {stray!r}"
        if_from_file = "" if stray is None else _CHECK_THE_FILE
        raise UnusableColumnError(
            f"Variable {name!r} is text that looks like dates, such as {dates[0]!r}, {cause}. "
            "Convert it to dates with its format (date_format in pandas, str.to_date in Polars, "
            f"as.Date in R), {_OR_DISCRETE}.{if_from_file}",
            "text that looks like dates",
        )


def _refuse_numbers(name: str, counts: Counter[Any], declared: bool) -> None:
    """Raise if most of the rows, or most of the distinct labels, are spelt like numbers."""
    if len(counts) <= _FEW_LEVELS and any(_BAND.fullmatch(str(level)) for level in counts):
        return
    if _are_codes(counts):
        return
    numeric = [level for level in counts if _NUMBER.fullmatch(str(level))] + _with_a_unit(counts)
    n_numeric = sum(counts[level] for level in numeric)
    mostly_numeric = 2 * n_numeric > counts.total() or 2 * len(numeric) > len(counts)
    fractions = [level for level in numeric if isinstance(level, str) and re.search("[.,]", level)]
    if mostly_numeric and (not declared or len(fractions) > _FEW_LEVELS):
        stray = next(itertools.filterfalse({*numeric}.__contains__, counts), None)
        beside = "" if stray is None else f", beside {stray!r}"
        raise UnusableColumnError(
            f"Variable {name!r} is text that looks like numbers, such as "
            f"{(fractions or numeric)[0]!r}{beside}. Convert it to numbers, {_OR_DISCRETE}."
            + _CHECK_THE_FILE,
            "text that looks like numbers",
        )


def _are_codes(counts: Counter[Any]) -> bool:
    """Say whether letters tell apart labels with the same number, as in "16a" and "16b"."""
    lettered = filter(None, (_LETTERED.fullmatch(str(level)) for level in counts))
    distinct = {(match[1], match[2].lower().removesuffix("s")) for match in lettered}
    n_shared = sum(
        count for count in Counter(number for number, _ in distinct).values() if count > 1
    )
    return 2 * n_shared > len(distinct) and n_shared > _LEAST_SHARE_OF_CODES * len(counts)


def _with_a_unit(counts: Counter[Any]) -> list[Any]:
    """Return the labels such as "17 mm" that have the commonest unit, if those are many."""
    by_unit: dict[str, list[Any]] = {}
    for level in counts:
        if match := _WITH_A_UNIT.fullmatch(str(level)):
            by_unit.setdefault(match["unit"].lower().removesuffix("s"), []).append(level)
    commonest = max(by_unit.values(), key=len, default=[])
    return commonest if len(commonest) > _FEW_WITH_A_UNIT else []


def _warn_of_untidy_labels(name: str, labels: list[str]) -> None:
    """Warn of labels that seem to mean "missing", and of two that seem to mean the same."""
    seen: dict[str, str] = {}
    twins = []
    for label in labels:
        if label.strip().lower() in _MISSING_MARKS:
            warn(f"Variable {name!r} has the value {label!r}, counted as a category, not missing.")
        elif (twin := seen.setdefault(_normalised(label), label)) != label:
            twins.append(f"both {twin!r} and {label!r}")
    if twins:
        more = f" It has {len(twins):,} such pairs." if len(twins) > 1 else ""
        warn(f"Variable {name!r} has {twins[0]}, counted as two categories.{more}")


def _normalised(label: str) -> str:
    """Drop case, spaces and punctuation, unless they may be all that it says, as in A+ or a."""
    label = unicodedata.normalize("NFKC", label)  # full-width letters become plain ones
    letters = re.sub(r"[\s_.,'’]|(?<=\w)-(?=[^\W\d])", "", label)
    is_word = sum(map(str.isalpha, letters)) > 2 and not any(map(str.isdigit, letters))
    return letters.casefold() if is_word else label.strip()
