"""Read a table whose columns keep their own gaps, and skip those that cannot be tested."""

import functools
import hashlib
import mmap
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, on_device_of, spans, to_host
from nmhsic._data import layout_of
from nmhsic._data.coding import Coding, check_gaps, choose_coding
from nmhsic._data.columns import Columns, Domain, read_columns
from nmhsic._data.errors import UnusableColumnError
from nmhsic._data.gram import with_grams, without_grams
from nmhsic._data.levels import count_levels
from nmhsic._data.partition import Survey, aligned, any_missing, survey_alone
from nmhsic._data.sample import MemorySample, Sample, Variable
from nmhsic._data.skipping import Skip, screen, skip_for
from nmhsic._data.tables import has_dask, library_of, on_device_of_first
from nmhsic._data.text import refuse_identifier

_ROWS_COPIED_AT_ONCE = 4096


@dataclass(frozen=True)
class _Surveyed:
    """The survey of one column in one partition."""

    survey: Survey
    gaps: bytes
    """This is a digest of the rows in which it is missing."""
    error: UnusableColumnError | None
    """This is set if it holds objects that are neither numbers nor labels."""


@dataclass(frozen=True)
class Key:
    """A column that says how the rows belong together, and is not tested."""

    name: str
    value: Any
    domain: Domain = "labels"
    is_amount: bool = False
    """Whether it says how much each row counts, and so must be a number from 0 up in every row."""


@dataclass(frozen=True)
class ScreenedTable:
    """A table that was read with its gaps, without the columns that cannot be tested."""

    sample: Sample
    """It holds the columns that can be tested, and then the keys. A missing value is NaN."""
    positions: list[int]
    """These are the positions of the kept variables among all that were passed."""
    gaps: list[Hashable]
    """They are equal for columns that are missing in the same rows."""
    skipped: dict[str, Skip]
    """It names the other columns, with the reasons."""


def read_table(
    named: Sequence[tuple[str, Any]],
    domains: Sequence[Domain],
    nan_policy: str,
    keys: Sequence[Key],
    max_bytes: int,
    n_optional: int,
) -> ScreenedTable:
    """Read the variables, and after them the ``keys``. Copies take at most ``max_bytes``.

    The first ``n_optional`` variables are skipped if they cannot be tested.
    """
    columns = [*named, *((key.name, key.value) for key in keys)]
    domains = [*domains, *(key.domain for key in keys)]
    names, values = [name for name, _ in columns], [value for _, value in columns]
    columns, grams = without_grams(columns, domains)
    pieces, surveys = _survey_all(columns, domains, n_optional, max_bytes)
    codings, skipped = {}, {}
    for m, of_column in enumerate(zip(*surveys, strict=True)):
        if m >= n_optional:
            domain = domains[m] if m < len(named) else "labels"  # a key's caller checks its kind
            of_rows = [found.survey for found in of_column]
            if m >= len(named) and keys[m - len(named)].is_amount:
                _check_amounts(names[m], of_rows)
            codings[m] = choose_coding([names[m]], [domain], of_rows, nan_policy)
        elif isinstance(outcome := _screen(names[m], domains[m], of_column, nan_policy), Skip):
            skipped[names[m]] = outcome
        else:
            codings[m] = outcome
    variables = tuple(
        _described(coding, values[m], [piece[m].survey for piece in surveys])
        for m, coding in codings.items()
    )
    lengths = [first.survey.n + first.survey.n_dropped for first, *_ in surveys]
    if has_dask(columns):
        from nmhsic._data.distributed import DaskSample

        load = functools.partial(_load, names, domains, codings)
        sample: Sample = DaskSample.of(variables, pieces, lengths, load)
    else:
        with on_device_of_first(columns):
            arrays = [coding.apply_with_gaps(pieces[m]) for m, coding in codings.items()]
        sample = MemorySample(variables, lengths[0], 0, arrays)
    positions = [m for m in codings if m < len(named)]
    sample = with_grams(sample, grams)
    return ScreenedTable(
        sample, positions, [tuple(piece[m].gaps for piece in surveys) for m in positions], skipped
    )


def _check_amounts(name: str, surveys: Sequence[Survey]) -> None:
    """Refuse weights or counts unless each is a finite number from 0 up, and some are above 0."""
    if n_missing := sum(survey.n_dropped for survey in surveys):
        raise ValueError(
            f"`{name}` is missing in {n_missing:,} rows. Give a row 0 if it is not to count."
        )
    for part, *others in (survey.columns[0] for survey in surveys if survey.n):
        if others or len(part.low) > 1 or part.counts is not None or part.seconds_per_tick:
            raise ValueError(f"`{name}` must be one column of numbers.")
        if part.n_infinite or part.low[0] < 0:
            stray = part.low[0] if part.low[0] < 0 else part.high[0]
            raise ValueError(f"`{name}` must be finite and not negative, but holds {stray:g}.")
    if not any(survey.columns[0][0].high[0] for survey in surveys if survey.n):
        raise ValueError(f"`{name}` is zero in every row.")


def _described(coding: Coding, value: Any, surveys: Sequence[Survey]) -> Variable:
    """Return a coding's only variable, with its layout, its gaps, and whether it holds times."""
    first = next(survey for survey in surveys if survey.n).columns[0][0]
    return replace(
        coding.variables[0],
        n_missing=sum(survey.n_dropped for survey in surveys),
        is_in_seconds=first.seconds_per_tick is not None,
        is_duration=first.is_duration,
        **layout_of(coding.variables[0], value),
    )


def find_skips(named: Sequence[tuple[str, Any]], domains: Sequence[Domain]) -> dict[int, Skip]:
    """Say which columns cannot be tested, by their positions."""
    by_column = zip(*_survey_all(named, domains, len(named), 0)[1], strict=True)
    outcomes = (
        _screen(name, domain, of_column, "omit")
        for (name, _), domain, of_column in zip(named, domains, by_column, strict=True)
    )
    return {m: outcome for m, outcome in enumerate(outcomes) if isinstance(outcome, Skip)}


def _survey_all(
    columns: Sequence[tuple[str, Any]], domains: Sequence[Domain], n_optional: int, max_bytes: int
) -> tuple[list[Any], list[list[_Surveyed]]]:
    """Return each column's parts, or Dask's partitions, and the surveys by partition and column."""
    names = [name for name, _ in columns]
    if has_dask(columns):
        from nmhsic._data.distributed import map_partitions
        from nmhsic._data.graphs import aligned_partitions

        partitions = aligned_partitions(columns)
        survey = functools.partial(_survey, names, domains, n_optional)
        return partitions, map_partitions(partitions, survey)
    with on_device_of_first(columns):
        parts, surveys = _read(
            names, domains, n_optional, [value for _, value in columns], max_bytes
        )
    return parts, [surveys]


def _read(
    names: Sequence[str],
    domains: Sequence[Domain],
    n_optional: int,
    values: list[Any],
    max_bytes: int = 0,
) -> tuple[list[list[Columns]], list[_Surveyed]]:
    """Read and survey each variable of one partition. An optional one's error is only noted."""
    parts, errors = [], {}
    for m, value in enumerate(_contiguous(values, max_bytes)):
        try:
            parts.append(read_columns(names[m], value, domains[m]))
        except UnusableColumnError as error:
            if m >= n_optional:
                raise
            parts.append(read_columns(names[m], value, "objects"))
            errors[m] = error
    parts = aligned(list(zip(names, values, strict=True)), parts)
    surveys = []
    for m, of_column in enumerate(parts):
        missing = any_missing([part.missing for part in of_column])
        gaps = b"" if missing is None else np.packbits(to_host(missing)).tobytes()
        survey = survey_alone(of_column, missing)
        surveys.append(_Surveyed(survey, gaps and hashlib.sha256(gaps).digest(), errors.get(m)))
    return parts, surveys


def _contiguous(values: list[Any], max_bytes: int) -> list[Any]:
    """Copy the floats of a table that is stored row by row, a block of rows at a time.

    Each pass over one of its columns would otherwise fetch the whole table from memory.
    """
    strided: dict[int, HostArray] = {}
    for m, value in enumerate(values):
        is_plain = type(value) is np.ndarray or library_of(value) == "pandas"
        if is_plain and value.ndim == 1 and value.dtype in (np.float64, np.float32):
            column = np.asarray(value)
            if not (column.flags.c_contiguous or _is_on_disk(column)):
                strided[m] = column
    if not 0 < sum(column.nbytes for column in strided.values()) <= max_bytes:
        return values
    copies = {m: np.empty(len(column), column.dtype) for m, column in strided.items()}
    for rows in spans(max(map(len, strided.values())), _ROWS_COPIED_AT_ONCE):
        for m, column in strided.items():
            copies[m][rows] = column[rows]
    return [copies.get(m, value) for m, value in enumerate(values)]


def _is_on_disk(array: Any) -> bool:
    """Say whether the array is a view, however indirect, of a memory-mapped file."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _survey(
    names: Sequence[str], domains: Sequence[Domain], n_optional: int, values: list[Any]
) -> list[_Surveyed]:
    return _read(names, domains, n_optional, values)[1]


def _load(
    names: Sequence[str], domains: Sequence[Domain], codings: dict[int, Coding], values: list[Any]
) -> list[Array]:
    """Code one partition's kept variables, each in the shape (rows, width) with NaN for gaps."""
    return [
        coding.apply_with_gaps(read_columns(names[m], values[m], domains[m]))
        for m, coding in codings.items()
    ]


def _screen(
    name: str, domain: Domain, pieces: Sequence[_Surveyed], nan_policy: str
) -> Coding | Skip:
    """Return a column's coding or why it is skipped, which may be an error in any partition."""
    for piece in pieces:
        if piece.error:
            return skip_for(piece.error)
    return screen(name, domain, [piece.survey for piece in pieces], nan_policy)


def complete_rows(sample: Sample, domains: Sequence[Domain], nan_policy: str) -> Sample:
    """Drop the rows with any gap if the policy allows it, and refuse labels that this spoils."""
    with on_device_of(sample.like):
        if not (complete := sample.complete_in(range(len(sample.variables)))).n_dropped:
            return sample
        names, n_missing = zip(*((v.name, v.n_missing) for v in sample.variables), strict=True)
        check_gaps(names, n_missing, complete.n, sample.n, nan_policy)
        variables = dict(enumerate(complete.variables[: len(domains)]))
        labelled = [
            m for m, v in variables.items() if v.width == 1 and v.levels[0] and domains[m] == "auto"
        ]
        for m, levels in count_levels(complete, labelled).items():
            labels = [(variables[m].levels[0] or ())[int(code)] for code in levels.values[:, 0]]
            refuse_identifier(
                names[m], Counter(dict(zip(labels, levels.counts.tolist(), strict=True)))
            )
    return complete
