"""Read a map's table, run the procedure that suits its rows, and rank what that finds."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nmhsic._api.reading import computing
from nmhsic._common.arrays import HostArray
from nmhsic._compute.resources import Resources
from nmhsic._data import with_groups
from nmhsic._data.repeats import MOST_COLUMNS_COMPARED, warn_of_repeated_rows
from nmhsic._data.screening import Key, read_table
from nmhsic._data.skipping import Skip, require_two, warn_of_skipped
from nmhsic._inference.combining import adjust
from nmhsic._inference.subset_tests import Precision
from nmhsic._procedures.conditional.kernels import is_category
from nmhsic._procedures.dependent_rows.conditional import DEFAULT_CONDITIONAL_LAGS
from nmhsic._procedures.dependent_rows.map import map_dependent_rows, without_predictable
from nmhsic._procedures.dependent_rows.subsets import DEFAULT_LAGS
from nmhsic._procedures.map.partial import PartialMap
from nmhsic._procedures.map.procedure import FEWEST_ROWS, MapProcedure
from nmhsic._procedures.map.request import Request
from nmhsic._results.map import DependenceMap
from nmhsic._scores.by_tables import PairValues
from nmhsic._scores.design import DependentRows, Rows, arrange
from nmhsic._scores.order import check_map, name_pairs
from nmhsic._scores.refine.check import warn_of_doubt
from nmhsic._scores.subsets import all_subsets, padded_to_triples
from nmhsic.kernels._fitting import Pilot


@dataclass(frozen=True)
class MapOptions:
    """These are the checked options of `dependence_map` that do not name any columns."""

    correction: str
    alpha: float
    n_resamples: int
    refine: bool
    seed: int
    resources: Resources


@dataclass(frozen=True)
class _Measured:
    """What one of the procedures found among the first ``count`` variables of its rows."""

    rows: Rows
    count: int
    members: HostArray
    """Each subset's variables, of shape (subsets, 3), with −1 as a pair's third."""
    values: PairValues
    cells: dict[str, Any] | None
    """This is `Cells.kept`. A partial map has none."""


def make_map(request: Request, nan_policy: str, options: MapOptions) -> DependenceMap:
    """Read the columns, test their subsets, adjust the p-values, and rank the findings."""
    structure, resources, n_tested = request.structure, options.resources, len(request.tested)
    keys = structure.keys if request.groups is None else [Key("groups", request.groups)]
    domains = [kernel._domain for kernel in request.kernels]
    table = read_table(
        request.tested + request.given,
        domains,
        nan_policy,
        keys,
        resources.max_memory // 4,
        n_tested,
    )
    skipped, kernels = dict(table.skipped), [request.kernels[m] for m in table.positions]
    count = len(kernels) - len(request.given)
    _check_testable(count, skipped, request.target)

    with computing(table.sample):
        lags = DEFAULT_CONDITIONAL_LAGS if request.given else DEFAULT_LAGS
        rows = arrange(table.sample, kernels, structure, options.seed, resources, lags, count)
        rows = _group_rows(rows, count, request)
        if not structure.is_dependent:
            first = rows.sample.only(range(min(count, MOST_COLUMNS_COMPARED)))
            warn_of_repeated_rows(first, Pilot(first, options.seed).in_any_order)
        measure = _measure_partial if len(rows.kernels) > count else _measure_marginal
        found = measure(rows, table.gaps[:count], skipped, request, options)
        values, rows = found.values, found.rows
        if (n := values["n"].max()) < FEWEST_ROWS:
            raise ValueError(f"A pair needs at least {FEWEST_ROWS} complete rows; got {n}.")
        values["log_adjusted_pvalue"] = adjust(values["log_pvalue"], options.correction)
        values["suspect"] = _suspects(found, request, options.alpha)
    warn_of_skipped(skipped)
    return DependenceMap._ranked(
        found.members,
        values,
        names=tuple(variable.name for variable in rows.variables[: found.count]),
        skipped={name: skip.reason for name, skip in skipped.items()},
        target=request.target,
        correction=options.correction,
        alpha=options.alpha,
        is_grouped=rows.sample.is_grouped,
        given=tuple(name for name, _ in request.given),
        lags=rows.lags,
        n_clusters=rows.n_clusters,
        _cells=found.cells,
        _labels=request.labels,
    )


def _group_rows(rows: Rows, count: int, request: Request) -> Rows:
    """Turn ``groups``, or given columns that are all categories, into the sample's groups.

    The first ``count`` variables are the tested ones. Constant given columns are dropped. Series
    and clustered rows keep their given categories as columns.
    """
    sample, tested = rows.sample, [[m] for m in range(count)]
    if request.groups is not None:
        return replace(rows, sample=with_groups(sample, "`groups`"))
    if not request.given:
        return rows
    given = [m for m in range(count, len(rows.kernels)) if not sample.variables[m].is_constant]
    are_categories = (is_category(sample, rows.kernels, m) for m in given)
    if given and all(are_categories) and not request.structure.is_dependent:
        sample = with_groups(sample.regroup([*tested, given]), "`given`")
        return replace(rows, sample=sample, kernels=rows.kernels[:count])
    others = [[m] for m in (*given, *range(len(rows.kernels), len(sample.variables)))]
    kernels = [rows.kernels[m] for m in (*range(count), *given)]
    return replace(rows, sample=sample.regroup(tested + others), kernels=kernels)


def _measure_marginal(
    rows: Rows,
    gaps: Sequence[Hashable],
    skipped: dict[str, Skip],
    request: Request,
    options: MapOptions,
) -> _Measured:
    """Measure the subsets where no columns are left to regress on, within any groups.

    Series that cannot be tested are added to ``skipped``.
    """
    tests = None
    if isinstance(rows, DependentRows):
        rows, tests = without_predictable(rows, skipped)
    families = _subsets(rows, len(rows.kernels), skipped, request)
    precision = Precision(options.alpha / sum(map(len, families)), options.n_resamples)
    procedure = MapProcedure(
        rows.sample, rows.kernels, gaps, options.seed, options.resources, precision, options.alpha
    )
    found = (
        map_dependent_rows(rows, tests, families, procedure) if tests else procedure.run(families)
    )
    return _Measured(rows, len(rows.kernels), *found)


def _measure_partial(
    rows: Rows,
    gaps: Sequence[Hashable],
    skipped: dict[str, Skip],
    request: Request,
    options: MapOptions,
) -> _Measured:
    """Measure the pairs after regressing each column on the given ones.

    Columns that cannot be tested are added to ``skipped``.
    """
    partial = PartialMap.of(rows, gaps, skipped)
    (pairs,) = _subsets(partial.rows, len(partial.columns), skipped, request)
    values = partial.run(pairs, options.alpha, options.refine)
    members = padded_to_triples(pairs)
    return _Measured(partial.rows, len(partial.columns), members, values, None)


def _subsets(rows: Rows, count: int, skipped: dict[str, Skip], request: Request) -> list[HostArray]:
    """List the pairs, and perhaps the triples, among the first ``count`` variables."""
    _check_testable(count, skipped, request.target)
    names = [variable.name for variable in rows.variables]
    position = None if request.target is None else names.index(request.target)
    return [all_subsets(count, size, position) for size in range(2, request.order + 1)]


def _suspects(found: _Measured, request: Request, alpha: float) -> HostArray:
    """Mark the significant pairs that the finer fit or the rows' order leaves in doubt.

    It also warns of them. The result has the shape (subsets,).
    """
    is_found, sample = found.values["log_adjusted_pvalue"] <= math.log(alpha), found.rows.sample
    is_suspect = is_found & found.values.get("suspect", False)
    if is_suspect.any():
        warn_of_doubt(f"the marked pairs, {name_pairs(sample, found.members[is_suspect, :2])}")
    if not request.structure.is_unstated:
        return is_suspect
    given = range(found.count, len(found.rows.kernels))
    return is_suspect | check_map(found.rows, found.members, is_found, alpha, given)


def _check_testable(count: int, skipped: dict[str, Skip], target: str | None) -> None:
    """Refuse a map whose target was skipped, or that is left with fewer than two columns."""
    if target in skipped:
        raise ValueError(f"The target {target!r} cannot be tested: it is {skipped[target].reason}.")
    require_two(count, skipped)
