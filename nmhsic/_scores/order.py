"""Check whether the order of the rows could explain a finding, when the user has not said.

A test of independent rows is misled only if both variables resemble their neighbours. Such a
finding stands if a test of their innovations confirms it. No p-value is ever changed here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, to_host
from nmhsic._common.text import first_few
from nmhsic._common.warnings import warn
from nmhsic._compute.problem import computing
from nmhsic._compute.resources import Resources
from nmhsic._data.sample import MemorySample, Sample, Variable, surveyed
from nmhsic._data.timeline import Timeline, Times
from nmhsic._scores.arrange.time import along
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.findings import Question
from nmhsic._scores.subsets import all_subsets
from nmhsic._scores.units import FEWEST_FOR_A_PANEL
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
_LEAST_DRIFT, _CLEAR_DRIFT = 18.5, 29.9
"""One in 100 shuffled columns has so large a chi-square between stretches, and one in 10,000."""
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


def suspects_in_table(sample: Sample, pairs: HostArray, alpha: float) -> HostArray:
    """Run `find_suspects` on a table that has no design, such as that of a causal search."""
    count = len(sample.variables)
    with computing(sample):
        design = Design.of(sample, [Default()] * count, count, 0, Resources(progress=False))
        return find_suspects(Engine(design), pairs, alpha)


def find_suspects(engine: Engine, pairs: HostArray, alpha: float) -> HostArray:
    """Say which of some dependent pairs, of shape (pairs, 2), may only reflect the rows' order."""
    is_at_risk, log_pvalues = _retest_pairs(engine, pairs)
    return is_at_risk & ~(log_pvalues <= np.log(alpha))


def check_rejection(engine: Engine, variables: Sequence[int], alpha: float) -> None:
    """Warn if a test of some variables may have rejected only because of the rows' order.

    The variables that carried the finding come first.
    """
    tested = np.array([m for m in variables if m not in engine.lost][:_MOST_VARIABLES])
    pairs = tested[all_subsets(len(tested), 2, None)]
    is_at_risk, log_pvalues = _retest_pairs(engine, pairs, tests_all=True)
    if is_at_risk.any() and not np.any(log_pvalues <= np.log(alpha / len(pairs))):
        names = [variable.name for variable in engine.design.sample.variables]
        warn_of_order(names, pairs[is_at_risk], "The p-value may be far too small")


def warn_of_order(
    names: Sequence[str], pairs: HostArray, consequence: str, advice: str = _ADVICE
) -> None:
    """Warn that the rows' order may explain these pairs, of shape (pairs, 2)."""
    warn(
        f"Neighbouring rows are alike in {name_pairs(names, pairs)}, and a test that allows for "
        f"that does not confirm the dependence. {consequence}. {advice}"
    )


def name_pairs(names: Sequence[str], pairs: HostArray) -> str:
    """Name the first few of some pairs, of shape (pairs, 2), and count the rest."""
    return first_few(pairs, _MOST_NAMED, lambda pair: " & ".join(repr(names[m]) for m in pair))


def _retest_pairs(
    engine: Engine, pairs: HostArray, tests_all: bool = False
) -> tuple[HostArray, HostArray]:
    """Find the pairs whose members are both autocorrelated, and test their innovations.

    Returns a mask of the pairs at risk, and their log p-values, both of shape (pairs,). The other
    pairs get NaN, unless some pair is at risk and ``tests_all`` is set.
    """
    sample = engine.design.sample
    is_at_risk, log_pvalues = np.zeros(len(pairs), dtype=bool), np.full(len(pairs), np.nan)
    if not len(pairs) or sample.n < _FEWEST_ROWS:
        return is_at_risk, log_pvalues
    used, rows = np.unique(pairs).tolist(), _rows_to_check(sample.n)
    pairs, follows = np.searchsorted(used, pairs), np.diff(rows) == 1
    values, variables = _columns_to_check(engine, used, rows)
    ranks = _centred_ranks(values)
    correlations = _autocorrelations(ranks, follows)
    if engine.adjusted or sample.is_grouped:  # centring in small groups makes neighbours differ
        correlations = correlations.clip(0)
    has_drift = _drifts(ranks) > _LEAST_DRIFT
    persistence = np.maximum(np.abs(correlations), _AUTOCORRELATION_OF_DRIFT * has_drift)
    is_at_risk = persistence[pairs].prod(axis=1) > _LEAST_PRODUCT
    if not is_at_risk.any() or _is_merely_sorted(values, ranks, correlations != 0, follows):
        return np.zeros(len(pairs), dtype=bool), log_pvalues
    # The label of a few stacked samples misleads only beside a column that wanders within them.
    for m in _sorted_labels(values, ranks):
        within = _centred_within(ranks, values[m])
        wanders = _autocorrelations(within, follows) > _AUTOCORRELATION_OF_DRIFT
        wanders |= _drifts(within) > _CLEAR_DRIFT
        has_label = (pairs == m).any(axis=1)
        others = pairs[has_label].sum(axis=1) - m
        is_at_risk[has_label] &= wanders[others] | _has_long_runs(ranks)[others]
    if not is_at_risk.any():
        return is_at_risk, log_pvalues
    wanted = is_at_risk | tests_all
    log_pvalues[wanted] = _test_innovations(variables, values, rows, pairs[wanted])
    return is_at_risk, log_pvalues


def _columns_to_check(
    engine: Engine, used: list[int], rows: HostArray
) -> tuple[HostArray, list[Variable]]:
    """Return one column for each of some variables, of shape (variables, rows), and their kinds.

    It is what the groups or given columns leave of the variable, since their order does no harm.
    """
    design = engine.design
    numbers = [design.sample.variables[m].columns(np.zeros(1, int)) for m in used]
    numbers = [replace(variable, levels=(None,)) for variable in numbers]
    if engine.adjusted:
        table = replace(engine.adjusted.table, sample=design.sample.at(rows))
        scores = map(to_host, table.values(used)[0].values())
        return np.array(
            [np.where(some[0] > 0, some[1].round(9), np.nan) for some in scores]
        ), numbers
    sample = design.sample.only(used).collect([rows] * len(used))
    values, variables = np.empty((len(used), len(rows))), []
    for i, (variable, array) in enumerate(zip(sample.variables, sample.arrays, strict=False)):
        values[i], kernel = to_host(as_float64(array[:, 0])), design.kernels[used[i]]
        first = replace(variable.columns(np.zeros(1, int)), is_ordered=variable.is_ordered)
        # The codes of objects are mere positions, so the kernel at one row stands in for them.
        if variable.gram is not None:
            values[i] = to_host(variable.gram[0, :])[values[i].astype(np.intp)]
        elif isinstance(kernel, Function) and not variable.is_numeric:
            values[i] = _similarities(kernel, variable, to_host(as_float64(array)))
            first = numbers[i]
        variables.append(first)
    if sample.groups is None:
        return values, variables
    units = np.nanmax(np.abs(values), axis=1, keepdims=True, initial=1e-300)
    return _centred_within(values / units, sample.groups).round(9), numbers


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


def _drifts(centred: HostArray) -> HostArray:
    """Return each column's chi-square between the stretches. The shape is (columns, rows)."""
    edges = np.linspace(0, centred.shape[1], _STRETCHES + 1).astype(np.intp)
    between = np.sum(np.add.reduceat(centred, edges[:-1], axis=1) ** 2 / np.diff(edges), axis=1)
    return between * centred.shape[1] / np.vecdot(centred, centred).clip(1e-300)


def _centred_within(values: HostArray, labels: HostArray) -> HostArray:
    """Centre values of shape (columns, rows) within each level of ``labels``. NaN stays NaN."""
    codes, centred = np.unique(labels, return_inverse=True)[1], values.copy()
    for column in centred:
        counts = np.bincount(codes, ~np.isnan(column)).clip(1)
        column -= (np.bincount(codes, np.nan_to_num(column)) / counts)[codes]
    return centred


def _is_merely_sorted(
    values: HostArray, ranks: HostArray, is_autocorrelated: HostArray, follows: HostArray
) -> bool:
    """Say whether the rows are sorted by a column of a few strata, and in no order within them.

    ``values`` and ``ranks`` have the shape (columns, rows). Columns whose values come in long runs
    are not examined within the strata, since they would be autocorrelated there in any case.
    """
    measured = ranks[is_autocorrelated & ~_has_long_runs(ranks)]
    return len(measured) > 0 and any(
        _autocorrelations(_centred_within(measured, values[m]), follows).max()
        < _MOST_AUTOCORRELATION_IN_STRATA
        for m in _sorted_labels(values, ranks)
    )


def _has_long_runs(ranks: HostArray) -> HostArray:
    """Say whether each column, in the shape (columns, rows), changes at most every fourth row."""
    return 4 * np.count_nonzero(np.diff(ranks, axis=1), axis=1) <= ranks.shape[1]


def _sorted_labels(values: HostArray, ranks: HostArray) -> list[int]:
    """List the columns that have a few values, each of which comes in one run."""
    n_runs = 1 + np.count_nonzero(np.diff(ranks, axis=1), axis=1)
    few = np.flatnonzero(n_runs < FEWEST_FOR_A_PANEL).tolist()
    return [m for m in few if 1 < len(np.unique(values[m])) == n_runs[m]]


def _test_innovations(
    variables: Sequence[Variable], values: HostArray, rows: HostArray, pairs: HostArray
) -> HostArray:
    """Test some pairs, of shape (pairs, 2), at the same step, and return their log p-values.

    ``values`` has the shape (variables, rows), and the row numbers ``rows`` serve as the times.
    """
    used = np.unique(pairs).tolist()
    arrays: list[Array] = [values[m][:, None] for m in used]
    columns = tuple(surveyed(variables[m], array) for m, array in zip(used, arrays, strict=True))
    sample = MemorySample(columns, len(rows), 0, arrays)
    design = Design.of(sample, [Default()] * len(used), len(used), 0, Resources(1, progress=False))
    engine = Engine(along(design, Timeline.of(Times("rows", 1.0 * rows), None, 0), lags=0))
    question = Question(alpha=0.05, n_resamples=0, shares={2: 1.0})
    (found,) = engine.test([np.searchsorted(used, pairs)], question)
    # A column that its own past determines confirms nothing.
    return np.nan_to_num(found.log_pvalue, nan=0.0)
