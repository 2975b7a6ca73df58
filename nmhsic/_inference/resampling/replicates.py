"""P-values from resamples."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans, to_host
from nmhsic._common.random import stream
from nmhsic._compute.problem import Problem
from nmhsic._inference.resampling.resampler import Resampler
from nmhsic._inference.resampling.schemes import SCHEMES, Layout
from nmhsic._procedures.joint.nulls.outcome import Outcome

_WORK_PER_BATCH = 3e7
"""A few hundredths of a second: short enough for Ctrl-C, and for threads to share evenly."""
_INDICES_PER_BATCH = 2**20
_BYTES_PER_INDEX = 256
"""Draws are made on the host, with a few temporaries each, and several are in flight."""


@dataclass(frozen=True)
class Replicates:
    observed: float
    resamples: HostArray
    tolerance: float
    held_rows: HostArray | None = None

    def pvalues(self) -> HostArray:
        """The observed statistic's p-value, then each resample's as if it had been observed."""
        values = np.append(self.observed, self.resamples)
        return (len(values) - np.searchsorted(np.sort(values), values - self.tolerance)) / len(
            values
        )

    def pvalue_of(self, value: float) -> float:
        reached = np.count_nonzero(self.resamples >= value - self.tolerance)
        return (1 + int(reached)) / (1 + len(self.resamples))

    def critical_value(self, alpha: float) -> float:
        """dHSIC's rule, which steps over the resamples tied with the observed statistic."""
        ties = np.count_nonzero(np.abs(self.resamples - self.observed) <= self.tolerance)
        rank = math.ceil(round((1 - alpha) * (len(self.resamples) + 1), 8)) + ties
        return math.inf if rank > len(self.resamples) else float(np.sort(self.resamples)[rank - 1])


def replicate(
    problem: Problem, resampler: Resampler, null: str, n_resamples: int, enough: int | None = None
) -> Replicates:
    """Stops early at the L-th resample if it is the ``enough``-th to reach the observed statistic.

    Then p = enough/L is exact (Besag and Clifford 1991), which is the usual p-value of the
    resamples before that one.
    """
    backend, statistics, reached = problem.backend, [], 0
    for batch in resample(problem, resampler, null, n_resamples, stream(problem.seed, "resamples")):
        statistics.append(batch)
        if enough:
            reached += int(np.sum(to_host(batch) >= resampler.observed - resampler.tolerance))
            if reached >= enough:
                break
    resamples = to_host(backend.xp.concat(statistics))
    if not np.isfinite(resamples).all():
        raise ValueError("A resampled statistic is not finite. Check the kernels' values.")
    if enough and reached >= enough:  # at that very resample, so that the batches do not matter
        reaching = np.flatnonzero(resamples >= resampler.observed - resampler.tolerance)
        resamples = resamples[: reaching[enough - 1]]
    return Replicates(resampler.observed, resamples, resampler.tolerance, resampler.held_rows)


def resample(
    problem: Problem, resampler: Resampler, null: str, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Batches of resampled statistics, in the order of their draws."""
    backend = problem.backend
    draw = resampler.draw or functools.partial(SCHEMES[null], _layout(problem, resampler))
    indices = min(_INDICES_PER_BATCH, backend.max_memory // _BYTES_PER_INDEX)
    size = indices // (problem.n * (problem.n_variables - 1))
    if backend.is_host:
        size = min(size, int(_WORK_PER_BATCH / max(resampler.cost, 1)))
    batches = spans(count, resampler.batch or size)
    draws = (draw(rng, batch.stop - batch.start) for batch in batches)
    runner = backend.runner if problem.is_in_memory else replace(backend.runner, workers=1)
    return runner.map(resampler.evaluate, draws, len(batches), "resampling")


def resampling_outcome(replicates: Replicates, alpha: float) -> Outcome:
    log_pvalue = math.log(pvalue := float(replicates.pvalues()[0]))
    return Outcome(pvalue, log_pvalue, replicates.critical_value(alpha), replicates.resamples)


def _layout(problem: Problem, resampler: Resampler) -> Layout:
    n, groups = problem.n, problem.all_groups()
    if groups is not None:  # by first appearance, so that the draws do not depend on the labels
        _, first_rows, codes = np.unique(groups, return_index=True, return_inverse=True)
        groups = np.argsort(np.argsort(first_rows))[codes]
    if resampler.held_rows is not None:
        n -= len(resampler.held_rows)
        groups = None if groups is None else np.delete(groups, resampler.held_rows)
    return Layout(n, resampler.n_variables or problem.n_variables, groups)
