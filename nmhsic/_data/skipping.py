"""The one rule for the columns of a lone table: what cannot be tested is skipped, with a warning.

A variable that was passed by itself is never skipped, since the user asked for it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nmhsic._common.text import first_few
from nmhsic._common.warnings import warn_unreliable
from nmhsic._data.coding import Coding, check_rows, choose_coding
from nmhsic._data.columns import Domain
from nmhsic._data.errors import UnusableColumnError
from nmhsic._data.partition import Survey
from nmhsic._data.sample import Variable

_NAMED_AS_KEY = re.compile(r"(?i:(.*[_. ])?id)|.*[a-z]I[Dd]")
_NAMED_AS_ROW_NUMBER = re.compile(r"index|row_?names?|row_?(id|number)|unnamed: 0", re.IGNORECASE)
_MOST_NAMED = 8
SKIPPED = "Skipped what cannot be tested"


@dataclass(frozen=True)
class Skip:
    """Why a column is skipped."""

    reason: str
    is_readable: bool = False
    """This says whether a test could take the column all the same."""
    error: ValueError | None = None
    """The column would raise this if it were passed by itself. It may point to a misread file."""


def screen(name: str, domain: Domain, surveys: Sequence[Survey], nan_policy: str) -> Coding | Skip:
    """Return a column's coding, from its survey in each partition, or why it is skipped."""
    n = sum(survey.n for survey in surveys)
    if not n and any(survey.n_dropped for survey in surveys):
        return Skip("missing in every row")
    try:
        coding = choose_coding([name], [domain], surveys, "omit")
    except UnusableColumnError as error:
        return skip_for(error)
    (variable,) = coding.variables
    if variable.is_constant:
        return Skip("constant", is_readable=True)
    if domain == "auto" and is_row_number(variable, n):
        return Skip("an identifier, by its name and range", is_readable=True)
    check_rows([name], surveys, nan_policy)
    return coding


def skip_for(error: UnusableColumnError) -> Skip:
    """Turn a refusal into a skip, which keeps the error's advice unless it is an identifier."""
    return Skip(error.reason, error=None if error.reason.startswith("an identifier") else error)


def is_named_like_an_id(variable: Variable) -> bool:
    """Say whether a column is whole numbers with a name such as ``firm_id``."""
    return _is_whole(variable) and bool(_NAMED_AS_KEY.fullmatch(variable.name))


def is_row_number(variable: Variable, n: int) -> bool:
    """Say whether a column is named as an identifier, and spans at least n whole numbers.

    A count or a year can look just like a row number, so the range alone would not do.
    """
    is_named = _NAMED_AS_KEY.fullmatch(variable.name) or _NAMED_AS_ROW_NUMBER.fullmatch(
        variable.name
    )
    return bool(is_named and _is_whole(variable) and variable.high[0] - variable.low[0] >= n - 1)


def _is_whole(variable: Variable) -> bool:
    """Say whether the variable is one column of numbers whose least and greatest are whole."""
    is_number = variable.is_numeric and variable.width == 1
    return is_number and not (variable.low[0] % 1 or variable.high[0] % 1)


def require_two(count: int, skips: Mapping[str, Skip]) -> None:
    """Refuse a table of which fewer than two columns are left, with the likeliest cause."""
    if count >= 2:
        return
    for skip in skips.values():
        if skip.error:
            raise skip.error
    reasons = f" {_reasons(skips)}." if skips else ""
    hint = " If the table came from a file, check its separator." if count + len(skips) == 1 else ""
    raise ValueError(f"A test needs two columns that vary; got {count}.{reasons}{hint}")


def warn_of_skipped(skips: Mapping[str, Skip]) -> None:
    if not skips:
        return
    advice = next((f" {skip.error}" for skip in skips.values() if skip.error), "")
    warn_unreliable(f"{SKIPPED}: {_reasons(skips)}.{advice}")


def _reasons(skips: Mapping[str, Skip]) -> str:
    named = [f"{name!r} is {skip.reason}" for name, skip in skips.items()]
    return first_few(named, _MOST_NAMED, between="; ")
