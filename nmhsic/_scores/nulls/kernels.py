"""The permutation null of subsets' kernel features.

A p-value comes from the large-sample null, with the permutations' exact mean and variance, where
that is reliable. Elsewhere it comes from permutations, and beyond their reach it is a bound.
"""

import math
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.random import stream
from nmhsic._common.runner import Runner
from nmhsic._inference.asymptotic.null import FEWEST_COINCIDENCES, MOST_EXCESS_LEVEL, tail_errors
from nmhsic._inference.asymptotic.saddlepoint import poisson_deviance
from nmhsic._inference.asymptotic.subsets import SubsetNulls
from nmhsic._inference.resampling.features import Statistic, shuffle_all_rows
from nmhsic._inference.resampling.rare_values import (
    COST_OF_A_MOVE,
    can_move_unusual_rows,
    move_unusual_rows,
)
from nmhsic._inference.resampling.replicates import is_cheap_to_permute, resample
from nmhsic._inference.resampling.sequential import sequential_counts
from nmhsic._inference.subset_tests import SubsetTests
from nmhsic._scores.findings import Findings, Question

_DEEPEST_Z = 6.1
"""This is the z-value of p = 1e-9. A null that holds so far out is trusted beyond it too."""
_CANDIDATES = 8
"""An accurate tail is costly, so a joint test gives one to only so many subsets of a family."""
_FIRST_ROUND = 100
"""So many resamples settle most p-values above 0.2, and fewer are not worth setting up."""
_WORK_FOR_ONE, _WORK_FOR_ALL = 5e8, 1e9
"""These are the budgets for permuting one variable and all, in table look-ups (10⁹ a second)."""
_WORK_OF_A_DRAW = 2e4
"""Each resample has this overhead, however few rows it moves."""
_FEW_DOF = 20
"""With fewer degrees of freedom, a statistic that rests on few rows acts as a single count."""


def large_sample_tests(
    nulls: SubsetNulls, statistics: HostArray, order: int, question: Question, runner: Runner
) -> Findings:
    """Test subsets of ``order`` members. A p-value that is unreliable, and matters, is a bound."""
    from scipy.special import ndtri_exp

    count, tested = len(statistics), np.flatnonzero(nulls.variance > 0)
    log_pvalues, is_bound = np.zeros(count), np.zeros(count)
    if question.wants_strongest:
        tested = tested[np.argsort(nulls.only(tested).deviances(statistics[tested]))[-_CANDIDATES:]]
    log_pvalues[tested] = nulls.only(tested).log_pvalues(statistics[tested], runner)
    # A null need hold only as far out as its p-value lies.
    z = -ndtri_exp(log_pvalues[tested] - math.log(2))
    errors = tail_errors(nulls.coincidences[tested], nulls.dof[tested], np.minimum(z, _DEEPEST_Z))
    is_weak = (errors > MOST_EXCESS_LEVEL) & question.may_matter(log_pvalues[tested], order)
    weak = tested[is_weak]
    log_pvalues[weak] = _log_bounds(nulls.only(weak), statistics[weak], z[is_weak])
    is_bound[weak] = 1
    return Findings.of(
        count, log_pvalue=log_pvalues, is_bound=is_bound, n_resamples=np.zeros(count)
    )


def permute_bounds(
    tests: SubsetTests, found: Findings, chosen: HostArray, movers: HostArray, n_resamples: int
) -> None:
    """Replace the bounds at the ``chosen`` positions by permutation p-values, where affordable.

    Only each subset's mover is permuted, which holds the level whatever else is dependent.
    """
    if not len(chosen):
        return
    tests = replace(tests, table=tests.table.collected_if_it_fits())
    distinct = np.unique(movers[chosen]).tolist()
    budget = min(_WORK_FOR_ONE, _WORK_FOR_ALL / len(distinct))
    for mover in distinct:
        some = chosen[movers[chosen] == mover]
        reached, used = _permute(tests.only(some), mover, n_resamples, budget)
        exact = np.log((1 + reached) / (1 + used))
        is_exact = (reached > 0) | (exact < found.log_pvalue[some])
        found.log_pvalue[some[is_exact]] = exact[is_exact]
        found.n_resamples[some[is_exact]], found.is_bound[some[is_exact]] = used[is_exact], 0


def _log_bounds(nulls: SubsetNulls, statistics: HostArray, z: HostArray) -> HostArray:
    """Bound the log permutation p-values of statistics to which their nulls gave the z-values z.

    Cantelli's bound always holds. Chernoff's bound for a Poisson count that lies z standard
    deviations out is much sharper, but fails where a few events are spread over many levels.
    """
    excess = (statistics - nulls.mean).clip(0)
    cantelli = -np.log1p(excess**2 / nulls.exact_variances(np.arange(len(z))))
    chernoff = -poisson_deviance(z**2, nulls.coincidences) / 2
    is_a_count = (nulls.coincidences >= FEWEST_COINCIDENCES) | (nulls.dof < _FEW_DOF)
    return np.where(is_a_count, np.minimum(cantelli, chernoff), cantelli)


def _permute(
    tests: SubsetTests, mover: int, n_resamples: int, budget: float
) -> tuple[HostArray, HostArray]:
    """Permute one variable while the budget lasts, and count as `sequential_counts` does."""
    table, problem = tests.table, tests.table.problem
    is_rare = not is_cheap_to_permute(problem) and can_move_unusual_rows(table, [mover])
    rows_moved = COST_OF_A_MOVE * table.modes[mover].n_unusual if is_rare else problem.n
    rng = stream(problem.seed, f"resamples of {mover}")

    def draw(live: HostArray, count: int) -> HostArray:
        nonlocal budget
        subsets = tests.subsets.only(live)
        per_row = 40 + 6 * table.width(subsets.variables) + subsets.products_per_row / 2
        per_draw = per_row * rows_moved + 10 * subsets.total_size + _WORK_OF_A_DRAW
        budget -= per_row * problem.n
        if (affordable := int(budget / per_draw)) < min(count, _FIRST_ROUND):
            return np.empty(0)
        count = min(count, affordable)
        budget -= count * per_draw
        statistic = Statistic.of_subsets(subsets)
        if is_rare:
            resampler = move_unusual_rows(table, statistic, [mover])
        else:
            resampler = shuffle_all_rows(table, statistic, moving=[mover])
        resamples = resample(problem, resampler, "permutation", count, rng)
        return resamples >= resampler.observed - resampler.tolerance

    most = n_resamples if is_rare or problem.is_in_memory else 0
    return sequential_counts(draw, len(tests), most, _FIRST_ROUND)
