"""Test subsets of variables on dependent rows, and for series at each lag."""

from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.problem import Problem
from nmhsic._scores.adjust.series import (
    Innovations,
    find_innovations,
    independent_stretches,
    lagged,
    scored_series,
)
from nmhsic._scores.design import ClusteredRows, DependentRows, SeriesRows
from nmhsic._scores.nulls.sandwich import RobustTests
from nmhsic._scores.scores.fit import fit_scores
from nmhsic._scores.sums.by_unit import ScoredRows
from nmhsic.kernels._fitting import Pilot

DEFAULT_LAGS = 5
_WEIGHT_OF_SAME_STEP = 0.75
"""Lag 0 gets this share of the level. The other lags divide the rest equally."""


def lags_and_weights(lags: int) -> tuple[HostArray, HostArray]:
    """Return the lags 0, −1, 1, … and their shares of the level, in the shape (2 lags + 1,)."""
    signed = np.array(sorted(range(-lags, lags + 1), key=abs))
    if not lags:
        return signed, np.ones(1)
    return signed, np.where(signed, (1 - _WEIGHT_OF_SAME_STEP) / (2 * lags), _WEIGHT_OF_SAME_STEP)


def strongest_lags(log_pvalues: HostArray, lags: int) -> tuple[tuple[HostArray, ...], HostArray]:
    """Find each pair's least log p-value, in an array of shape (pairs, 2 lags + 1).

    Returns an index that picks those entries, and their lags, of shape (pairs,).
    """
    best = np.arange(len(log_pvalues)), np.nan_to_num(log_pvalues, nan=np.inf).argmin(axis=1)
    # Where there is no evidence at all, the lag that comes closest means nothing.
    return best, lags_and_weights(lags)[0][best[1]] * (log_pvalues[best] < 0)


@dataclass(frozen=True)
class DependentRowTests:
    """Every variable's scores, ready for the test of any subset."""

    scored: ScoredRows
    lags: int
    labels: list[str]
    """They name each variable's kernel."""
    innovations: list[Innovations]
    """There are none without ``time``."""

    @classmethod
    def of(cls, rows: DependentRows) -> "DependentRowTests":
        sample, kernels, seed, backend = rows.sample, rows.kernels, rows.seed, rows.backend
        if isinstance(rows, ClusteredRows):
            scores = fit_scores(sample, kernels, seed, backend)
            labels = [scores[m].label if m in scores else "constant" for m in range(len(kernels))]
            problem = Problem(sample, kernels, [], Pilot(sample, seed), backend, seed)
            return cls(rows.clusters.with_scores(problem, scores), 0, labels, [])
        found = find_innovations(rows.sample, kernels, rows.timeline, seed, backend)
        return cls.of_innovations(rows, found)

    @classmethod
    def of_innovations(cls, rows: SeriesRows, found: list[Innovations]) -> "DependentRowTests":
        series = {
            m: (variable.scores, variable.is_ordered)
            for m, variable in enumerate(found)
            if variable.scores
        }
        scored = scored_series(
            series, rows.lags, independent_stretches(rows.timeline), rows.backend
        )
        return cls(scored, rows.lags, [variable.label for variable in found], found)

    def at_same_step(self, members: HostArray) -> RobustTests:
        """Test subsets of shape (subsets, size)."""
        return self.scored.test(lagged(members, 0, self.lags))

    def at_each_lag(self, pairs: HostArray) -> RobustTests:
        """Test pairs of shape (pairs, 2), and return arrays of shape (pairs, 2 lags + 1).

        The lags are those of `lags_and_weights`, and the p-values allow for all of them. At a
        positive lag, the first member leads.
        """
        lags, weights = lags_and_weights(self.lags)
        members = lagged(pairs[:, None, :], np.outer(lags, [0, -1]), self.lags)
        found = self.scored.test(members.reshape(-1, 2))
        log_pvalues, *others = (array.reshape(len(pairs), -1) for array in vars(found).values())
        return RobustTests(log_pvalues - np.log(weights), *others)
