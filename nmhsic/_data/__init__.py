"""Read and validate the input. Python, R and Dask data all pass the same checks, once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import on_device_of
from nmhsic._common.checks import check_nan_policy
from nmhsic._data.coding import choose_coding
from nmhsic._data.columns import Domain
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.gram import with_grams, without_grams
from nmhsic._data.levels import count_levels
from nmhsic._data.partition import read_partition
from nmhsic._data.sample import MemorySample, Sample, Variable
from nmhsic._data.tables import has_dask, on_device_of_first, table_columns


def read_sample(
    named: Sequence[tuple[str, Any]],
    domains: Sequence[Domain],
    nan_policy: str,
    groups: Any = None,
    enough_rows: float = math.inf,
) -> Sample:
    """Read the rows in which no variable is missing, with any ``groups``.

    ``domains`` says what each variable's kernel is defined on. Two rows are needed for each
    variable, unless there are ``enough_rows``.
    """
    check_nan_policy(nan_policy)
    columns, domains = list(named), list(domains)
    if groups is not None:
        columns.append(("groups", groups))
        domains.append("labels")
    columns, grams = without_grams(columns, domains)
    if has_dask(columns):
        from nmhsic._data.distributed import read_dask

        sample: Sample = read_dask(columns, domains, nan_policy)
    else:
        with on_device_of_first(columns):
            sample = _read_memory(columns, domains, nan_policy)
    sample = with_grams(sample, grams)
    if groups is not None:
        with on_device_of(sample.like):
            sample = with_groups(sample, "`groups`")
    require_rows(sample, len(named), enough_rows)
    given = zip(sample.variables, named, strict=True)
    variables = (replace(variable, **layout_of(variable, value)) for variable, (_, value) in given)
    return replace(sample, variables=tuple(variables))


def require_rows(sample: Sample, count: int, enough_rows: float) -> None:
    """Refuse a sample with fewer than two rows for each of its variables, unless it has enough."""
    needed = min(2 * count, enough_rows)
    if sample.n < needed:
        dropped = f" after dropping {sample.n_dropped:,}" if sample.n_dropped else ""
        raise TooFewRowsError(
            f"{count:,} variables need at least {needed:,} rows; got {sample.n:,}"
            f"{dropped}. Rows are observations, and the columns of a lone table are variables.",
            sample.n,
        )


def layout_of(variable: Variable, value: Any) -> dict[str, Any]:
    """Return the fields for the shape and the column names in which the user gave a variable."""
    return {"is_vector": _is_vector(variable, value), "labels": _labels(variable, value)}


def _read_memory(
    named: list[tuple[str, Any]], domains: list[Domain], nan_policy: str
) -> MemorySample:
    """Read variables that are in one place."""
    partition = read_partition(named, domains)
    survey = partition.survey()
    coding = choose_coding([name for name, _ in named], domains, [survey], nan_policy)
    arrays = coding.apply(partition)
    return MemorySample(coding.variables, survey.n, survey.n_dropped, arrays)


def with_groups(sample: Sample, argument: str) -> Sample:
    """Turn the last variable into the rows' group numbers. ``argument`` names it in an error."""
    last = len(sample.variables) - 1
    levels = count_levels(sample, [last])[last]
    if len(levels.counts) == sample.n:
        raise TooFewRowsError(
            f"Every row is alone in its group, so {argument} leaves nothing to test.", sample.n
        )
    code = levels.coder(sample.like)
    coded = sample.transformed(lambda arrays: [*arrays[:last], code(arrays[last])[:, None]])
    return replace(coded, variables=sample.variables[:last], group_sizes=levels.counts)


def _labels(variable: Variable, value: Any) -> tuple[str, ...]:
    """Return the names of a variable's columns, if it has several and came as a table."""
    if variable.width == 1:
        return ()
    if hasattr(value, "collect_schema"):  # splitting a lazy frame would run its query again
        labels = value.collect_schema().names()
    else:
        labels = [label for label, _ in table_columns(value) or ()]
    return tuple(map(str, labels)) if len(labels) == variable.width else ()


def _is_vector(variable: Variable, value: Any) -> bool:
    """Say whether the user gave shape (n,), which is then how a kernel function receives it."""
    if variable.width > 1 or isinstance(value, Mapping) or hasattr(value, "collect_schema"):
        return False
    if hasattr(value, "shape"):
        return len(value.shape) == 1
    is_nested = isinstance(value, Sequence) and isinstance(value[0], list | tuple | np.ndarray)
    return not (variable.is_numeric and is_nested)
