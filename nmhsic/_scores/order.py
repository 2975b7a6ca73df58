"""Check whether the order of the rows could explain a finding, when the user has not said.

A test of independent rows is misled only if both variables resemble their neighbours. Such a
finding stands if a test of their innovations confirms it. No p-value is ever changed here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray, as_float64, to_host
from nmhsic._common.warnings import warn
from nmhsic._compute import for_work
from nmhsic._compute.problem import Problem
from nmhsic._compute.resources import Resources
from nmhsic._data.sample import MemorySample, Sample, Variable, surveyed
from nmhsic._data.timeline import Timeline, Times
from nmhsic._procedures.dependent_rows.subsets import DependentRowTests
from nmhsic._results.independence import IndependenceResult
from nmhsic._scores.adjust.innovations import FEWEST_FOR_A_PANEL
from nmhsic._scores.design import Rows, SeriesRows
from nmhsic._scores.subsets import all_subsets
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._function import Function
from nmhsic.kernels._product import Default

_STRETCHES, _ROWS_PER_STRETCH = 8, 192
"""The check looks at this many runs of consecutive rows, however large the sample is."""
_FEWEST_ROWS = 10
_LEAST_Z_SCORE = 2.6
"""An autocorrelation counts from this many standard errors on, which 1% of shuffles reach."""
_LEAST_PRODUCT = 0.03
"""If two autocorrelations have a smaller product, a level of 5% stays below 6%."""
_LEAST_DRIFT = 18.5
"""One in a hundred shuffled columns has so large a chi-square between the stretches."""
_AUTOCORRELATION_OF_DRIFT = 0.1
"""A slow drift counts as this autocorrelation, so it matters only beside a persistent column."""
_MOST_AUTOCORRELATION_IN_STRATA = 0.3
"""With less than this within the strata, the rows are taken to be merely sorted."""
_MOST_VARIABLES = 12
"""Only the pairs among this many of a test's variables are checked."""
_MOST_NAMED = 3
_ADVICE = (
    "If the rows are a series, pass `time`. If they come in clusters, pass `clusters`. If they are "
    "independent and merely sorted, pass time=False."
)


def find_suspects(
    sample: Sample,
    pairs: HostArray,
    alpha: float,
    given: Sequence[int] = (),
    kernels: Sequence[Kernel] = (),
) -> HostArray:
    """Say which of some dependent pairs, of shape (pairs, 2), may only reflect the rows' order.

    ``given`` holds the positions of any variables that the pairs were adjusted for. The
    variables' ``kernels`` matter only if some are functions.
    """
    is_at_risk, log_pvalues = _retest_pairs(sample, kernels, pairs, given)
    return is_at_risk & ~(log_pvalues <= np.log(alpha))


def check_map(
    rows: Rows, members: HostArray, is_found: HostArray, alpha: float, given: Sequence[int]
) -> HostArray:
    """Warn once of a map's suspect pairs, and return a mask of them, of shape (subsets,).

    ``members`` has the shape (subsets, 3), with −1 as a pair's third member. ``is_found`` marks the
    significant subsets.
    """
    is_suspect = is_found & (members[:, 2] < 0)
    pairs = members[is_suspect, :2]
    is_suspect[is_suspect] = find_suspects(rows.sample, pairs, alpha, given, rows.kernels)
    if is_suspect.any():
        consequence = "The map marks those pairs, whose p-values may be far too small"
        warn_of_order(rows.sample, members[is_suspect, :2], consequence)
    return is_suspect


def check_finding(problem: Problem, result: IndependenceResult) -> None:
    """Warn if a test may have rejected only because of the rows' order.

    The problem holds the tested variables, and then any given ones.
    """
    sample, alpha, count = problem.sample, result.alpha, len(result.names)
    if result.pvalue > alpha:
        return
    singled_out = map(result.names.index, result.parts[0]["variables"] if result.parts else ())
    tested = np.array(list(dict.fromkeys([*singled_out, *range(count)]))[:_MOST_VARIABLES])
    given = range(count, len(sample.variables))
    pairs = tested[all_subsets(len(tested), 2, None)]
    is_at_risk, log_pvalues = _retest_pairs(sample, problem.requested, pairs, given, tests_all=True)
    if is_at_risk.any() and not np.any(log_pvalues <= np.log(alpha / len(pairs))):
        warn_of_order(sample, pairs[is_at_risk], "The p-value may be far too small")


def warn_of_order(
    sample: Sample, pairs: HostArray, consequence: str, advice: str = _ADVICE
) -> None:
    """Warn that the rows' order may explain these pairs, of shape (pairs, 2)."""
    warn(
        f"Neighbouring rows are alike in {name_pairs(sample, pairs)}, and a test that allows for "
        f"that does not confirm the dependence. {consequence}. {advice}"
    )


def name_pairs(sample: Sample, pairs: HostArray) -> str:
    """Name the first few of some pairs, of shape (pairs, 2), and count the rest."""
    names = [
        " & ".join(repr(sample.variables[m].name) for m in pair) for pair in pairs[:_MOST_NAMED]
    ]
    return ", ".join(names) + f" and {len(pairs) - len(names):,} more" * (len(pairs) > len(names))


def _retest_pairs(
    sample: Sample,
    kernels: Sequence[Kernel],
    pairs: HostArray,
    given: Sequence[int],
    tests_all: bool = False,
) -> tuple[HostArray, HostArray]:
    """Find the pairs whose members are both autocorrelated, and test their innovations.

    Only each variable's first column is looked at. Returns a mask of the pairs at risk, and their
    log p-values, both of shape (pairs,). The other pairs get NaN, unless some pair is at risk and
    ``tests_all`` is set.
    """
    is_at_risk, log_pvalues = np.zeros(len(pairs), dtype=bool), np.full(len(pairs), np.nan)
    if not len(pairs) or sample.n < _FEWEST_ROWS:
        return is_at_risk, log_pvalues
    used = np.unique(pairs)
    pairs = np.searchsorted(used, pairs)
    rows = _rows_to_check(sample.n)
    chosen = sample.only([*used, *given])
    arrays = chosen.take([rows] * (len(chosen.variables) + sample.is_grouped))
    columns = np.array([to_host(as_float64(array[:, 0])) for array in arrays])
    variables = list(chosen.variables)
    for i, m in enumerate(used):
        # The codes of objects are mere positions, so the kernel at one row stands in for them.
        if (gram := variables[i].gram) is not None:
            columns[i] = to_host(gram[0, :])[columns[i].astype(np.intp)]
        elif kernels and isinstance(kernels[m], Function) and not variables[i].is_numeric:
            columns[i] = _similarities(kernels[m], variables[i], to_host(as_float64(arrays[i])))
            variables[i] = replace(variables[i], levels=(None,) * variables[i].width)
    is_category = [not variable.is_numeric for variable in chosen.variables] + [True]  # any groups
    values = _residuals(columns[: len(used)], columns[len(used) :], is_category[len(used) :])

    follows = np.diff(rows) == 1
    ranks = _centred_ranks(values)
    correlations = _autocorrelations(ranks, follows)
    if len(arrays) > len(used):  # centring in small groups makes neighbours differ
        correlations = correlations.clip(0)
    persistence = np.maximum(np.abs(correlations), _AUTOCORRELATION_OF_DRIFT * _has_drift(ranks))
    is_at_risk = persistence[pairs].prod(axis=1) > _LEAST_PRODUCT
    if not is_at_risk.any() or _is_merely_sorted(values, ranks, correlations != 0, follows):
        return np.zeros(len(pairs), dtype=bool), log_pvalues
    wanted = is_at_risk | tests_all
    log_pvalues[wanted] = _test_innovations(
        variables, values, rows, pairs[wanted], len(arrays) > len(used)
    )
    return is_at_risk, log_pvalues


def _similarities(kernel: Kernel, variable: Variable, rows: HostArray) -> HostArray:
    """Return the kernel between each row, of shape (rows, width), and the first that is present."""
    found, is_present = np.full(len(rows), np.nan), ~np.isnan(rows[:, 0])
    if len(present := rows[is_present]):
        found[is_present] = kernel._fit(variable, present).gram(present, present[:1])[:, 0]
    return found


def _rows_to_check(n: int) -> HostArray:
    """Return the numbers of all the rows, or of a few evenly spaced stretches of them."""
    if n <= _STRETCHES * _ROWS_PER_STRETCH:
        return np.arange(n)
    starts = np.linspace(0, n - _ROWS_PER_STRETCH, _STRETCHES).astype(np.int64)
    return (starts[:, None] + np.arange(_ROWS_PER_STRETCH)).ravel()


def _centred_ranks(values: HostArray) -> HostArray:
    """Return the centred mid-ranks of values of shape (columns, rows), with 0 for NaN."""
    ranks = np.zeros(values.shape)
    for column, out in zip(values, ranks, strict=True):
        is_present = ~np.isnan(column)
        _, codes, counts = np.unique(column[is_present], return_inverse=True, return_counts=True)
        out[is_present] = (np.cumsum(counts) - (counts + len(codes)) / 2)[codes]
    return ranks


def _autocorrelations(centred: HostArray, follows: HostArray) -> HostArray:
    """Return each column's autocorrelation at lag one, or 0 if chance could explain it.

    ``centred`` has the shape (columns, rows). ``follows``, of shape (rows − 1,), says which rows
    come directly after the one before them.
    """
    products = centred[:, 1:] * centred[:, :-1] * follows
    totals, squares = products.sum(axis=1), np.vecdot(centred, centred).clip(1e-300)
    n = np.count_nonzero(follows) + 1
    correlations = totals / squares + 1 / n
    return np.where(np.abs(correlations) * np.sqrt(n) > _LEAST_Z_SCORE, correlations, 0.0)


def _has_drift(centred: HostArray) -> HostArray:
    """Say whether each column's mean differs between stretches. The shape is (columns, rows)."""
    edges = np.linspace(0, centred.shape[1], _STRETCHES + 1).astype(np.intp)
    between = np.sum(np.add.reduceat(centred, edges[:-1], axis=1) ** 2 / np.diff(edges), axis=1)
    return between * centred.shape[1] > _LEAST_DRIFT * np.vecdot(centred, centred)


def _residuals(values: HostArray, given: HostArray, is_category: Sequence[bool]) -> HostArray:
    """Take off what the given columns explain, since their order then does no harm.

    Both arrays have the shape (columns, rows). A given category gets a mean for each level, and any
    other given column gets a polynomial of its rank.
    """
    if not len(given):
        return values
    ranks = _centred_ranks(given[~np.array(is_category[: len(given)])]) / given.shape[1]
    polynomials = np.vstack([np.ones(given.shape[1]), *(ranks**power for power in range(1, 5))])
    is_missing = np.isnan(values)
    both = np.vstack([np.where(is_missing, 0.0, values), polynomials])
    both /= np.abs(both).max(axis=1, keepdims=True).clip(1e-300)
    for labels in given[np.array(is_category[: len(given)])]:
        both = _centred_within(both, labels)
    residuals, polynomials = both[: len(values)], both[len(values) :]
    residuals = (
        residuals - np.linalg.lstsq(polynomials.T, residuals.T, rcond=1e-9)[0].T @ polynomials
    )
    return np.where(is_missing, np.nan, residuals.round(9))


def _centred_within(values: HostArray, labels: HostArray) -> HostArray:
    """Centre values of shape (columns, rows) within each level of ``labels``, of shape (rows,)."""
    _, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return values - np.array([(np.bincount(codes, column) / counts)[codes] for column in values])


def _is_merely_sorted(
    values: HostArray, ranks: HostArray, is_autocorrelated: HostArray, follows: HostArray
) -> bool:
    """Say whether the rows are sorted by a column of a few strata, and in no order within them.

    ``values`` and ``ranks`` have the shape (columns, rows). Columns whose values come in long runs
    are not examined within the strata, since they would be autocorrelated there in any case.
    """
    n_changes = np.count_nonzero(np.diff(ranks, axis=1), axis=1)
    measured = ranks[is_autocorrelated & (4 * n_changes > ranks.shape[1])]
    for m in np.flatnonzero(n_changes + 1 < FEWEST_FOR_A_PANEL) if len(measured) else ():
        if 1 < len(np.unique(values[m])) == n_changes[m] + 1:
            within = _autocorrelations(_centred_within(measured, values[m]), follows)
            if within.max() < _MOST_AUTOCORRELATION_IN_STRATA:
                return True
    return False


def _test_innovations(
    whole: Sequence[Variable],
    values: HostArray,
    rows: HostArray,
    pairs: HostArray,
    are_residuals: bool,
) -> HostArray:
    """Test some pairs, of shape (pairs, 2), at the same step, and return their log p-values.

    ``values``, of shape (variables, rows), holds the first column of each ``whole`` variable
    at the row numbers ``rows``, which serve as the times.
    """
    used, variables = np.unique(pairs), []
    arrays = [values[m][:, None] for m in used]
    for m, array in zip(used, arrays, strict=True):
        variable = whole[m].columns(np.zeros(1, int))
        variable = replace(variable, is_ordered=whole[m].is_ordered, gram=None)
        variables.append(
            surveyed(replace(variable, levels=(None,)) if are_residuals else variable, array)
        )
    series = MemorySample(tuple(variables), len(rows), 0, list(arrays))
    backend = for_work(Resources(1, progress=False).backend(series.like), 0)
    timeline = Timeline.of(Times("rows", 1.0 * rows), None, 0)
    tests = DependentRowTests.of(
        SeriesRows(series, [Default()] * len(used), 0, backend, None, 0, timeline)
    )
    return tests.at_same_step(np.searchsorted(used, pairs)).log_pvalues
