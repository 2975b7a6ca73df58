"""The first step of every call: from its arguments to a `Design`, or to a `Problem` for HSIC."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from nmhsic._common.arrays import on_device_of
from nmhsic._common.checks import (
    check_count,
    check_flag,
    check_nan_policy,
    check_probability,
    require_memory,
)
from nmhsic._common.random import draw_seed
from nmhsic._common.warnings import warn
from nmhsic._compute.problem import Problem, check_units, computing, refuse_indefinite_kernels
from nmhsic._compute.resources import Resources
from nmhsic._data import read_sample, require_rows
from nmhsic._data.columns import Domain
from nmhsic._data.counts import repeated
from nmhsic._data.lone_table import Skipping, read_usable
from nmhsic._data.missing_codes import warn_of_missing_codes
from nmhsic._data.repeats import MOST_COLUMNS_COMPARED, warn_of_repeated_rows
from nmhsic._data.sample import Sample, Variable
from nmhsic._data.screening import Key, ScreenedTable, complete_rows, read_table
from nmhsic._data.tables import Arguments
from nmhsic._scores.arrange.rows import arrange
from nmhsic._scores.design import Design
from nmhsic._scores.findings import Question
from nmhsic._scores.structure import Structure
from nmhsic._scores.survey import with_positive_weights
from nmhsic.kernels import Discrete
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._fitting import KernelArgument, Pilot, resolve_kernels
from nmhsic.kernels._product import Default
from nmhsic.kernels._standardised import warn_of_units

ENOUGH_ROWS_FOR_PAIRS = 20
"""However many variables there are. With fewer, the table is probably transposed."""
_BYTES_PER_TEST = 400
"""The findings of one pair at one lag take about this much."""


def checked_question(alpha: Any, n_resamples: Any, refine: Any = True) -> Question:
    alpha, n_resamples = check_probability("alpha", alpha), check_count("n_resamples", n_resamples)
    return Question(alpha, n_resamples, check_flag("refine", refine))


def kernels_for(
    kernel: KernelArgument, tested: Sequence[tuple[str, Any]], structure: Structure
) -> list[Kernel]:
    """Resolve ``kernel`` for the tested variables, the given columns and any groups."""
    names, given = [name for name, _ in tested], [name for name, _ in structure.given]
    if isinstance(kernel, Mapping):
        kernels = resolve_kernels(kernel, names + given)
    else:
        kernels = [*resolve_kernels(kernel, names), *(Default() for _ in given)]
    for name, choice in zip(given, kernels[len(names) :], strict=True):
        if choice not in (Default(), Discrete()):
            raise ValueError(f'The given column {name!r} takes no kernel but "discrete".')
    if structure.named and any(choice._domain == "gram" for choice in kernels):
        raise ValueError(f"A precomputed kernel cannot be combined with {structure.named[0]}.")
    return kernels if structure.groups is None else [*kernels, Discrete()]


def _require_memory_for_pairs(n_columns: int, structure: Structure, resources: Resources) -> None:
    """Refuse too many pairs before any work is done, counting each at every lag."""
    lags = structure.default_lags if structure.lags is None else structure.lags
    n_pairs = math.comb(n_columns, 2)
    n_tests = n_pairs * (1 + 2 * lags * structure.has_time)
    subject = f"Testing the {n_pairs:,} pairs of {n_columns:,} columns"
    subject += f" at up to {2 * lags + 1:,} lags" if n_tests > n_pairs else ""
    instead = "fewer columns, or pass a matrix as one variable"
    require_memory(_BYTES_PER_TEST * n_tests, resources.max_memory, subject, instead)


def read_rows(
    named: Sequence[tuple[str, Any]],
    domains: Sequence[Domain],
    nan_policy: str,
    structure: Structure,
    resources: Resources,
    n_optional: int,
) -> ScreenedTable:
    """Run `read_table` with the structure's keys, and repeat the rows by any counts."""
    keys, max_bytes = structure.keys, resources.max_memory // 4
    if structure.counts is None and structure.weights is None:
        return read_table(named, domains, nan_policy, keys, max_bytes, n_optional)
    if structure.counts is not None:
        keys.append(Key("counts", structure.counts, is_amount=True))
    table = read_table(named, domains, "omit", keys, max_bytes, n_optional)
    with computing(table.sample):
        if structure.counts is not None:
            table = replace(table, sample=repeated(table.sample, resources.max_memory))
        if nan_policy == "raise":  # a gap does no harm in a row that does not count
            complete_rows(rows_that_count(table.sample, structure), [], nan_policy)
    return table


def rows_that_count(sample: Sample, structure: Structure) -> Sample:
    """Leave out the rows without weight, from a sample that ends with the structure's keys."""
    with on_device_of(sample.like):
        return sample if structure.weights is None else with_positive_weights(sample)


@contextlib.contextmanager
def open_design(
    arguments: Arguments,
    structure: Structure,
    kernel: KernelArgument,
    nan_policy: str,
    rng: Any,
    resources: Resources,
) -> Iterator[tuple[Design, Sample]]:
    """Read the arguments of a default test. The caller computes inside the block.

    It gets the design, and the sample of the rows in which nothing is missing.
    """
    check_nan_policy(nan_policy)
    seed, tested = draw_seed(rng), arguments.variables()
    _require_memory_for_pairs(len(tested), structure, resources)
    named, kernels = tested + structure.conditions, kernels_for(kernel, tested, structure)
    domains, tables = [choice._domain for choice in kernels], []

    def read(some: list[int]) -> Sample:
        chosen = [named[m] for m in some], [domains[m] for m in some]
        tables.append(read_rows(*chosen, "omit", structure, resources, 0))
        complete = complete_rows(
            rows_that_count(tables[-1].sample, structure), chosen[1], nan_policy
        )
        count = len(some) - len(named) + len(tested) + len(structure.given)
        require_rows(complete, count, ENOUGH_ROWS_FOR_PAIRS)
        return complete

    complete, kept = read_usable(read, named, domains, Skipping(arguments.n_optional))
    table, count = tables[-1], len(kept) - len(structure.conditions)
    warn_of_constants(complete.variables[: count + len(structure.given)])
    # Each member of a pair keeps its own rows, as it does in a map.
    keeps_gaps = count == 2 and not any(v.is_constant for v in complete.variables[:2])
    sample = table.sample if keeps_gaps or structure.has_time or structure.is_survey else complete
    with computing(sample):
        design = Design.of(sample, [kernels[m] for m in kept], count, seed, resources, table.gaps)
        design = arrange(design, structure, keeps_gaps)
        warn_of_misreading(design, structure)
        yield design, complete


def warn_of_misreading(design: Design, structure: Structure) -> None:
    """Warn of codes for gaps, of rows that repeat each other, and of columns in unlike units."""
    columns = design.tested + design.given
    warn_of_missing_codes(
        [design.sample.variables[m] for m in columns],
        lambda i: Pilot(design.sample.only([columns[i]]), design.seed).in_any_order(0),
    )
    if not design.has_dependent_rows and structure.counts is None:
        first = design.sample.only(columns[:MOST_COLUMNS_COMPARED])
        warn_of_repeated_rows(first, Pilot(first, design.seed).in_any_order)
    for m in () if design.given else design.tested:  # the regressions standardise the columns
        if design.sample.variables[m].width > 1 and (alone := design.complete_rows([m])).n:
            rows = Pilot(alone, design.seed).in_any_order(0)
            warn_of_units(alone.variables[0], design.kernels[m], rows)


@contextlib.contextmanager
def open_problem(
    named: Sequence[tuple[str, Any]],
    kernel: KernelArgument,
    nan_policy: str,
    rng: Any,
    resources: Resources,
    groups: Any = None,
    enough_rows: float = math.inf,
    is_exact: bool = False,
    skipping: Skipping | None = None,
) -> Iterator[Problem]:
    """Validate the data and fit its kernels. The caller computes inside the block."""
    seed = draw_seed(rng)
    kernels = resolve_kernels(kernel, [name for name, _ in named])
    domains = [kernel._domain for kernel in kernels]

    def read(some: list[int]) -> Sample:
        chosen = [named[m] for m in some], [domains[m] for m in some]
        return read_sample(*chosen, nan_policy, groups, enough_rows)

    sample, kept = read_usable(read, named, domains, skipping or Skipping())
    kernels = [kernels[m] for m in kept]
    warn_of_constants(sample.variables)
    with computing(sample):
        problem = Problem.of(sample, kernels, seed, resources)
        if not is_exact:
            refuse_indefinite_kernels(problem)
        check_units(problem)
        yield problem


def warn_of_constants(variables: Iterable[Variable]) -> None:
    for variable in variables:
        if variable.is_constant:
            warn(f"Variable {variable.name!r} is constant, so it is independent of everything.")


def warn_of_dropped_rows(sample: Sample) -> None:
    """Speak for a result that is a bare number, and has no report to say so."""
    if sample.n_dropped:
        warn(f"Dropped {sample.n_dropped:,} rows with missing values.")
