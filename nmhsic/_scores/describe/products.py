"""Describe a dependence from the sums of products that the sandwich has tested."""

from collections.abc import Sequence

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._scores.describe.shape import find_shapes
from nmhsic._scores.describe.tables import strength_interval
from nmhsic._scores.findings import Findings
from nmhsic._scores.nulls.sandwich import UnitSums
from nmhsic._scores.scores.fit import Scores
from nmhsic._scores.units import Units

_WITH_NORMS = 1.2
"""The variables' own norms add about this to the variance of a strength."""
_ERROR_OF_FEW_SCORES = 0.06
"""A strength s from a few scores errs by about this times s·(1 − s), however many the rows.

Both numbers are rules of thumb, set on the benchmark of surveys' intervals.
"""


def describe_products(
    sums: UnitSums,
    members: Sequence[Sequence[Scores]],
    units: Units,
    n: HostArray,
    design_effects: HostArray,
    alpha: float,
) -> Findings:
    """Return each subset's statistic and strength, and a pair's interval, correlation and shape.

    ``members`` lists each subset's scores. With their metrics M and their correlations R, a pair's
    HSIC² is tr(M_x R M_y Rᵀ), and a variable's HSIC² with itself is ‖M‖².
    """
    products = sums.products / sums.total[:, None, None]
    means = products.sum(axis=1)
    weighted, norms, traces = means.reshape(len(n), *sums.ranks), 1.0, 1.0
    for j, rank in enumerate(sums.ranks):
        metrics = np.array([scores[j].metric[:rank, :rank] for scores in members])
        weighted = np.einsum("sa...,sab->s...b", weighted, metrics)  # the axes come full circle
        norms = norms * np.linalg.norm(metrics, axis=(1, 2)).clip(1e-100)
        traces = traces * np.trace(metrics, axis1=1, axis2=2)
    weighted = weighted.reshape(len(n), -1)
    worth = (sums.total / units.mean_weight).clip(1) / design_effects
    squared_hsic = np.vecdot(weighted, means)
    squared = ((squared_hsic - traces / worth) / norms).clip(0, 1)  # less its mean by chance
    found = Findings.of(len(n), n=n, statistic=n * squared_hsic, strength=np.sqrt(squared))
    if len(sums.ranks) > 2:
        return found
    # By the delta method, a unit moves HSIC² by twice its products times the weighted means.
    influences = 2 * np.vecdot(products, (weighted / np.c_[norms])[:, None, :])
    influences -= influences.sum(axis=1, keepdims=True) * sums.masses / sums.total[:, None]
    if units.strata:
        influences = units.strata.contrasts(influences[..., None])[..., 0]
        influences *= _widening(units.strata.count_free(influences, sums.masses), alpha)[:, None]
    growth = _WITH_NORMS * np.sum(influences**2, axis=1) / (squared + 1 / worth)
    # An error of e in the strength s is one of 2se in its square, and e shrinks as s(1 − s).
    growth += 4 * (_ERROR_OF_FEW_SCORES * (np.sqrt(squared) - squared)) ** 2
    low, high = strength_interval(squared, growth, 2 / worth**2, alpha)
    found.strength_low, found.strength_high = np.sqrt(np.minimum(low, squared)), np.sqrt(high)
    if all(scores.is_ordered for scores in members[0]):
        left, right = (np.array([scores[j].by_degree for scores in members]) for j in (0, 1))
        correlations = left.mT @ means.reshape(len(n), *sums.ranks) @ right
        found.correlation = correlations[:, 0, 0].clip(-1, 1)
        z = correlations * np.sqrt(worth)[:, None, None]
        found.shape = find_shapes(z).astype(float)
    return found


def _widening(dof: HostArray, alpha: float) -> HostArray:
    """Return the quantile of Student's t over the normal one."""
    from scipy.special import ndtri, stdtrit

    return stdtrit(dof.clip(1), alpha / 2) / ndtri(alpha / 2)
