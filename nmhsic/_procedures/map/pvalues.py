"""Each subset's own p-value, and their adjustment. All are on the log scale."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._common.random import stream
from nmhsic._features.subsets import Subsets
from nmhsic._features.table import FeatureTable
from nmhsic._inference.asymptotic.subsets import SubsetLaws
from nmhsic._inference.resampling.features import (
    Statistic,
    can_move_unusual_rows,
    move_unusual_rows,
    shuffle_all_rows,
)
from nmhsic._inference.resampling.replicates import resample
from nmhsic._procedures.joint import doubts
from nmhsic._procedures.joint.plan import MOST_ROWS_FOR_PERMUTATIONS

_ENOUGH_TO_STOP = 20
_FIRST_ROUND, _GROWTH = 100, 5
_WORK_FOR_ONE, _WORK_FOR_ALL = 5e8, 1e9
"""In table look-ups, of which a second holds about 10⁹."""
_WORK_OF_A_DRAW = 2e4
_FEW_DOF = 20


@dataclass(frozen=True)
class Precision:
    smallest: float
    """The smallest p-value on which a decision can turn."""
    n_resamples: int


def log_pvalues(
    table: FeatureTable,
    subsets: Subsets,
    laws: SubsetLaws,
    statistics: HostArray,
    movers: HostArray,
    precision: Precision,
    at_least: HostArray | None = None,
) -> HostArray:
    """That each subset's mover is independent of its other members, whatever else is dependent.

    Values below ``at_least`` will not be used, and so are not worth resampling.
    """
    from scipy.special import ndtri_exp

    found, varies = np.zeros(len(statistics)), np.flatnonzero(laws.variance > 0)
    laws, statistics = laws.only(varies), statistics[varies]
    by_law = laws.log_pvalues(statistics, table.problem.backend.runner)
    z = -ndtri_exp(by_law - math.log(2))
    deepest = -ndtri_exp(math.log(precision.smallest / 2))
    errors = doubts.law_errors(laws.events, laws.dof, np.minimum(z, deepest))
    doubtful = np.flatnonzero(errors > doubts.MOST_EXCESS_LEVEL)
    found[varies] = by_law
    if len(doubtful):
        cautious = _cautious(laws.only(doubtful), statistics[doubtful], z[doubtful])
        chosen = varies[doubtful]
        found[chosen] = cautious
        if at_least is not None:
            chosen = chosen[cautious > at_least[chosen]]
        chosen = chosen[found[chosen] > math.log(precision.smallest)]
        found[chosen] = _refined(
            table, subsets.only(chosen), movers[chosen], found[chosen], precision.n_resamples
        )
    return found


def adjust(log_pvalues: HostArray, correction: str) -> HostArray:
    """Holm's or Benjamini and Hochberg's adjusted p-values. Those that are NaN do not count."""
    adjusted = np.full(len(log_pvalues), np.nan)
    order = np.argsort(log_pvalues)[: np.count_nonzero(~np.isnan(log_pvalues))]
    ranks = np.arange(1, len(order) + 1)
    if correction == "holm":
        adjusted[order] = np.maximum.accumulate(log_pvalues[order] + np.log(ranks[::-1]))
    else:
        scaled = log_pvalues[order] + np.log(len(order) / ranks)
        adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(adjusted, 0.0)


def _cautious(laws: SubsetLaws, statistics: HostArray, z: HostArray) -> HostArray:
    """P-values that err on the large side, for tails beyond the reach of resampling.

    Cantelli's bound always holds. Chernoff's bound for a Poisson count as far out as the law's z is
    much sharper, but fails where a few events are spread over many levels.
    """
    variances = (
        [laws.exact_variance(i) for i in range(len(z))] if len(laws.sizes) > 1 else laws.variance
    )
    cantelli = -np.log1p((statistics - laws.mean).clip(0) ** 2 / variances)
    u = z / np.sqrt(laws.events)
    chernoff = -laws.events * ((1 + u) * np.log1p(u) - u)
    is_a_count = (laws.events >= doubts.FEWEST_EVENTS) | (laws.dof < _FEW_DOF)
    return np.where(is_a_count, np.minimum(cantelli, chernoff), cantelli)


def _refined(
    table: FeatureTable, subsets: Subsets, movers: HostArray, cautious: HostArray, n_resamples: int
) -> HostArray:
    """By permutations, wherever those can reach as far as the cautious p-value."""
    found, is_in_reach = cautious.copy(), cautious > -math.log(n_resamples + 1)
    distinct = np.unique(movers[is_in_reach]).tolist()
    if distinct and table.problem.fits_in_memory:
        table = replace(table, problem=table.problem.in_memory())
    for mover in distinct:
        own = np.flatnonzero((movers == mover) & is_in_reach)
        work = min(_WORK_FOR_ONE, _WORK_FOR_ALL / len(distinct))
        pvalues, is_beyond = _by_permutations(table, subsets.only(own), mover, n_resamples, work)
        found[own] = np.where(
            is_beyond, np.minimum(np.log(pvalues), cautious[own]), np.log(pvalues)
        )
    return found


def _by_permutations(
    table: FeatureTable, subsets: Subsets, mover: int, n_resamples: int, work: float
) -> tuple[HostArray, HostArray]:
    """P-values, and which statistics no resample reached before the work ran out.

    Each subset stops at the resample at which enough have reached it (Besag and Clifford).
    """
    problem = table.problem
    is_small = problem.is_in_memory and problem.n <= MOST_ROWS_FOR_PERMUTATIONS
    is_rare = not is_small and can_move_unusual_rows(table, [mover])
    rng = stream(problem.seed, f"resamples of {mover}")
    pvalues, reached = np.ones(len(subsets)), np.zeros(len(subsets), dtype=np.int64)
    live, done = np.arange(len(subsets)), 0
    while len(live) and done < n_resamples and (is_rare or problem.is_in_memory):
        own = subsets.only(live)
        products = sum(own.size(panel) / own.cells(panel) for panel in own.panels)
        per_row = 40 + 6 * table.width(own.variables) + products / 2
        cost = per_row * (5 * table.modes[mover][1] if is_rare else problem.n)
        cost += 10 * own.total_size + _WORK_OF_A_DRAW
        count = min(n_resamples - done, max(_FIRST_ROUND, (_GROWTH - 1) * done))
        work -= per_row * problem.n + count * cost
        if work < 0 and (count := int(count + work / cost)) < _FIRST_ROUND:
            break
        reaches = _reaches(table, own, mover, is_rare, count, rng)
        running = reached[live] + np.cumsum(reaches, axis=0)
        is_done = running[-1] >= _ENOUGH_TO_STOP
        stops = done + 1 + np.argmax(running >= _ENOUGH_TO_STOP, axis=0)
        done += count
        pvalues[live] = np.where(is_done, _ENOUGH_TO_STOP / stops, (running[-1] + 1) / (done + 1))
        reached[live] = running[-1]
        live = live[~is_done]
    return pvalues, reached == 0


def _reaches(
    table: FeatureTable,
    subsets: Subsets,
    mover: int,
    is_rare: bool,
    count: int,
    rng: np.random.Generator,
) -> HostArray:
    """For each resample and subset, whether it reaches the observed statistic."""
    statistic = Statistic(
        subsets.variables,
        subsets.summarise,
        subsets.statistics,
        subsets.total_size,
        max(map(subsets.cells, subsets.panels)),
        tolerance=lambda values: 1e-7 * values + 1e-12,
    )
    if is_rare:
        resampler = move_unusual_rows(table, statistic, [mover])
    else:
        resampler = shuffle_all_rows(table, statistic, moving=[mover])
    batches = resample(table.problem, resampler, "permutation", count, rng)
    return np.concatenate(list(map(to_host, batches))) >= resampler.observed - resampler.tolerance
