"""Describe subsets on exchangeable rows from their kernels' features."""

from collections.abc import Mapping

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.problem import Problem
from nmhsic._features.marginals import Marginal
from nmhsic._features.table import FeatureTable
from nmhsic._features.variable import Coordinates, PilotRows
from nmhsic._inference.asymptotic.subsets import SubsetNulls
from nmhsic._scores.findings import Findings, Question
from nmhsic._scores.nulls.sum_of_pairs import SUMS, summands


def describe_subsets(
    problem: Problem,
    nulls: SubsetNulls,
    statistics: HostArray,
    question: Question,
    share: float = 1.0,
) -> Findings:
    """Return the subsets' statistics and strengths, and what a test of one or of all needs of them.

    A strength is √(HSIC(x, y) / √(HSIC(x, x)·HSIC(y, y))), or its like for a triple, after the mean
    under the null is taken off. The statistic's own test has this ``share`` of a pair's level.
    """
    norms, shares = np.zeros(problem.n_variables), problem.group_sizes / problem.n
    for m in np.unique(nulls.members).tolist():
        marginal, is_pooled = nulls.marginals[m], len(shares) > 1 and not nulls.by_group
        norms[m] = np.sqrt(
            np.sum(marginal.spectrum**2) if is_pooled else shares**2 @ marginal.squares
        )
    scale = problem.n * np.prod(norms[nulls.members], axis=1)
    squared = np.divide(statistics - nulls.mean, scale, out=np.zeros_like(scale), where=scale > 0)
    found = Findings.of(len(statistics), statistic=statistics, strength=np.sqrt(squared.clip(0, 1)))
    if question.is_for_map or nulls.by_group or nulls.members.shape[1] > 2:
        return found
    if question.wants_strongest:
        variances = nulls.exact_variances(np.arange(len(statistics))) * (nulls.variance > 0)
        terms = summands(statistics, nulls.mean, variances, nulls.skewness, nulls.coincidences)
        found.summands = dict.fromkeys(SUMS, terms)
    elif len(statistics) and nulls.variance[0] > 0:
        found.details[0] = {"statistic": nulls[0].evidence(statistics[0], question.alpha * share)}
    return found


def mean_of_omitted_features(
    table: FeatureTable, members: HostArray, marginals: Mapping[int, Marginal]
) -> HostArray:
    """Return what the features that were dropped would add to each statistic on average.

    It is the same in every resample, and has the shape (subsets,).
    """
    kept, omitted = np.zeros((2, table.problem.n_variables))
    for m, marginal in marginals.items():
        kept[m], features = marginal.spectrum.sum(), table.features[m]
        if marginal.varies and isinstance(features, Coordinates):
            omitted[m] = PilotRows(table.problem, m).variance_outside(features)
    return np.prod((kept + omitted)[members], axis=1) - np.prod(kept[members], axis=1)
