"""Look at each column of a table alone: which can be tested, and which share their gaps."""

import functools
import hashlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import to_host
from nmhsic._input.coding import choose_coding
from nmhsic._input.columns import Domain
from nmhsic._input.errors import IdentifierError
from nmhsic._input.partition import Survey, read_partition
from nmhsic._input.sample import Variable
from nmhsic._input.tables import library_of, on_device_of_first

_NAMED_AS_KEY = re.compile(
    r"(?i:(.*[_. ])?id|index|row_?names?|row_?(id|number)|unnamed: 0)|.*[a-z]I[Dd]"
)


@dataclass(frozen=True)
class Screened:
    variable: Variable | None
    reason: str | None = None
    """Why it is skipped."""
    gaps: Hashable = None
    """Equal for columns that are missing in the same rows."""


def screen(
    named: Sequence[tuple[str, Any]], domains: Sequence[Domain], nan_policy: str
) -> list[Screened]:
    names = [name for name, _ in named]
    survey = functools.partial(_survey_each, names, domains)
    if any(library_of(value) == "dask" for _, value in named):
        from nmhsic._input.distributed import map_partitions

        partitions = map_partitions(named, survey)
    else:
        with on_device_of_first(named):
            partitions = [survey([value for _, value in named])]
    by_column = zip(names, domains, zip(*partitions, strict=True), strict=True)
    return [_judge(name, domain, own, nan_policy) for name, domain, own in by_column]


def _survey_each(
    names: Sequence[str], domains: Sequence[Domain], values: list[Any]
) -> list[tuple[Survey, bytes]]:
    surveys = []
    for name, domain, value in zip(names, domains, values, strict=True):
        partition = read_partition([(name, value)], [domain])
        gaps = (
            b""
            if partition.incomplete is None
            else np.packbits(to_host(partition.incomplete)).tobytes()
        )
        surveys.append((partition.survey(), hashlib.sha256(gaps).digest()))
    return surveys


def _judge(
    name: str, domain: Domain, pieces: Sequence[tuple[Survey, bytes]], nan_policy: str
) -> Screened:
    surveys, gaps = zip(*pieces, strict=True)
    n = sum(own.n for own in surveys)
    if not n and any(own.n_dropped for own in surveys):
        return Screened(None, "missing in every row")
    try:
        (variable,) = choose_coding([name], [domain], surveys, nan_policy).variables
    except IdentifierError:
        return Screened(None, "an identifier: nearly all distinct")
    if variable.is_constant:
        return Screened(None, "constant")
    # A count or a year can look just like a row number, so the name must say so too.
    low = next(own for own in surveys if own.n).columns[0][0].low
    is_whole = variable.is_numeric and variable.width == 1 and not (low % 1).any()
    if (
        domain == "auto"
        and is_whole
        and _NAMED_AS_KEY.fullmatch(name)
        and variable.high - variable.low >= n - 1
    ):
        return Screened(None, "an identifier, by its name and range")
    return Screened(variable, gaps=gaps)
