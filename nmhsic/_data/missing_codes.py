"""Warn of numbers such as 999 or −9 that seem to stand for a missing value."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._common.text import first_few
from nmhsic._common.warnings import warn
from nmhsic._data.sample import Variable

_CODE = re.compile(r"-?(9+[6-9]?|88+|77+)(\.9+)?|-[1-9]0*")
"""These are the usual codes. A negative one may be any round number."""
_FEWEST_REPEATS = 3
_SURELY_NEGATIVE = -7
"""A code this low stands out from values that are never negative, however wide their range."""
_COMMON, _RANGES_IF_COMMON = 0.25, 5
"""A common value must lie further off, since it may be the highest of doses such as 1, 3 and 9."""
_MOST_NAMED = 5


def warn_of_missing_codes(variables: Sequence[Variable], rows_of: Callable[[int], Array]) -> None:
    """``rows_of`` gives some rows of a variable. It is asked only if an extreme is such a code."""
    found = []
    for m, variable in enumerate(variables):
        if variable.width > 1 or not variable.is_numeric or variable.offset[0]:
            continue
        for sign, end in [(-1, variable.low[0]), (1, variable.high[0])]:
            if sign * end > 0 and _is_code(end) and _stands_apart(to_host(rows_of(m))[:, 0], sign):
                found.append(f"{end:g} in {variable.name!r}")
    if found:
        warn(
            f"A repeated value far from the others looks like a code for a missing one: "
            f"{first_few(found, _MOST_NAMED)}. It is tested as a number, so columns that "
            "have it in the same rows seem dependent. If it is such a code, make it missing."
        )


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def _stands_apart(column: HostArray, sign: int) -> bool:
    """Say whether one or a few codes, at the end that ``sign`` names, lie far from the rest."""
    values, counts = np.unique(sign * column[column == column].astype(float), return_counts=True)
    for first in range(len(values) - 1, 1, -1):
        if values[first] <= 0 or not _is_code(sign * values[first]):
            return False
        others, gap = values[:first], values[first] - values[first - 1]
        ranges = 1 if counts[first:].sum() < _COMMON * counts.sum() else _RANGES_IF_COMMON
        # The next point of a scale, such as 9 after 1, 3, 5 and 7, is not far.
        is_far = gap >= max(ranges * np.ptp(others), 3 * np.median(np.diff(others)))
        is_lone_negative = sign < 0 and others[-1] <= 0 and -values[first] <= _SURELY_NEGATIVE
        if is_far or is_lone_negative:
            return bool(counts[first:].max() >= _FEWEST_REPEATS)
    return False
