"""P-values from resamples."""

import math
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray, spans, to_host
from nmhsic._common.random import stream
from nmhsic._estimators.base import Estimator
from nmhsic._testing import doubts
from nmhsic._testing.nulls.outcome import Outcome
from nmhsic._testing.nulls.schemes import SCHEMES, Layout

_WORK_PER_BATCH = 3e7
"""A few hundredths of a second: short enough for Ctrl-C, and for threads to share evenly."""


@dataclass(frozen=True)
class Replicates:
    observed: float
    resamples: HostArray
    tolerance: float

    def pvalues(self) -> HostArray:
        """The observed statistic's p-value, then each resample's as if it had been observed."""
        values = np.append(self.observed, self.resamples)
        return (len(values) - np.searchsorted(np.sort(values), values - self.tolerance)) / len(
            values
        )

    def critical_value(self, alpha: float) -> float:
        """dHSIC's rule, which steps over the resamples tied with the observed statistic."""
        ties = np.count_nonzero(np.abs(self.resamples - self.observed) <= self.tolerance)
        rank = math.ceil(round((1 - alpha) * (len(self.resamples) + 1), 8)) + ties
        return math.inf if rank > len(self.resamples) else float(np.sort(self.resamples)[rank - 1])


def replicate(estimator: Estimator, null: str, n_resamples: int) -> Replicates:
    problem, backend = estimator.problem, estimator.problem.backend
    resampler = estimator.resampler(null)
    n, groups = problem.n, problem.sample.groups
    if resampler.held_rows is not None:
        n -= len(resampler.held_rows)
        groups = None if groups is None else np.delete(groups, resampler.held_rows)
    layout = Layout(n, problem.n_variables, groups)
    rng = stream(problem.seed, "resamples")

    size = 8 * backend.tile // (problem.n * (problem.n_variables - 1))
    if backend.is_host:
        size = min(size, int(_WORK_PER_BATCH / max(resampler.cost, 1)))
    batches = spans(n_resamples, size)
    draws = (SCHEMES[null](layout, rng, batch.stop - batch.start) for batch in batches)
    statistics = list(backend.runner.map(resampler.evaluate, draws, len(batches), "resampling"))
    resamples = to_host(backend.xp.concat(statistics))
    if not np.isfinite(resamples).all():
        raise ValueError("A resampled statistic is not finite. Check the kernels' values.")
    return Replicates(resampler.observed, resamples, resampler.tolerance)


def resampling_test(estimator: Estimator, null: str, n_resamples: int, alpha: float) -> Outcome:
    replicates = replicate(estimator, null, n_resamples)
    pvalue = float(replicates.pvalues()[0])
    critical_value = replicates.critical_value(alpha)
    doubt = doubts.about_resampling(estimator.problem, null)
    return Outcome(
        estimator, pvalue, math.log(pvalue), critical_value, replicates.resamples, doubt=doubt
    )
