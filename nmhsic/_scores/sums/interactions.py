"""Each subset's interaction statistic, with its null, and the HSIC of all the variables.

A subset's statistic is Σ_ij Π_m K_m[i, j] / n, for its members' centred Gram matrices K_m
(Sejdinovic, Gretton and Bergsma 2013). For a pair that is n times the squared HSIC.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._compute.problem import Problem
from nmhsic._features.marginals import Marginal
from nmhsic._inference.asymptotic.subsets import SubsetNulls
from nmhsic._scores.scores.wide import WideFeatures
from nmhsic._scores.sums.wide import LeadingFeatures, Moments, skew_between_rows

_MOST_ROWS_OF_THINNED_GRAM = 600
"""A rough skew will do, so it comes from at most this many evenly spaced rows and columns."""


@dataclass(frozen=True)
class Interactions:
    """These are the tests of all subsets, in families of pairs, of triples and of quadruples."""

    hsic: float
    """This is n times the squared HSIC of all the variables, if there are three or four."""
    statistics: list[HostArray]
    """Each family's statistics have the shape (subsets,)."""
    nulls: list[SubsetNulls]


def from_grams(problem: Problem, marginals: Mapping[int, Marginal], largest: int) -> Interactions:
    """Compute the exact statistics of subsets up to the ``largest`` size, from the Gram matrices.

    On a few hundred rows of many columns, features would lose up to half the power of these.
    The nulls' moments come from those matrices too, and their spectra from the ``marginals``.
    """
    backend, n, points = problem.backend, problem.n, problem.all_points()
    grams = {
        m: to_host(backend.precise_gram(problem.kernels[m], points[m], points[m]))
        for m in marginals
    }
    means = {m: gram.mean(axis=1) for m, gram in grams.items()}

    def total(members: Sequence[int]) -> float:
        *others, last = (grams[m] for m in members)
        return float(np.vdot(functools.reduce(np.multiply, others), last)) / n

    row_means = np.array(list(means.values()))
    hsic = total(list(grams)) + n * row_means.mean(axis=1).prod() - 2 * row_means.prod(axis=0).sum()
    exact = {}
    for m, gram in grams.items():
        gram -= means[m] - means[m].mean() / 2
        gram -= (means[m] - means[m].mean() / 2)[:, None]
        diagonal, step = np.diagonal(gram), math.ceil(n / _MOST_ROWS_OF_THINNED_GRAM)
        exact[m] = replace(
            marginals[m],
            traces=diagonal.mean(keepdims=True),
            squares=np.array([np.vdot(gram, gram) / n**2]),
            fourths=np.mean(diagonal**2, keepdims=True),
            skew=skew_between_rows(gram[::step, ::step]),
        )
    families = [_family(total, exact, order, n) for order in range(2, largest + 1)]
    return Interactions(max(hsic, 0.0), *map(list, zip(*families, strict=True)))


def from_moments(
    features: Mapping[int, WideFeatures],
    moments: Moments,
    marginals: Mapping[int, Marginal],
    leading: LeadingFeatures | None,
) -> Interactions:
    """Compute the statistics from all features of a pair, and the leading ones of larger sets."""
    n = moments.n
    means = {m: fitted.pilot_mean + moments.mean(m) for m, fitted in features.items()}
    squared_means = {
        m: min(mean @ mean + features[m].constant ** 2, 1.0) for m, mean in means.items()
    }

    def of_pair(members: Sequence[int]) -> float:
        return n * float(np.sum(moments.covariance(*members) ** 2))

    def left_out(members: Sequence[int], kept: Mapping[int, Marginal]) -> float:
        """Return what the rest of the kernels would add to a statistic, under independence."""
        whole = math.prod(1 - squared_means[m] for m in members)
        return max(whole - math.prod(kept[m].traces[0] for m in members), 0.0)

    statistics, nulls = _family(of_pair, marginals, 2, n)
    # The rest goes into the null too, so that a pair's statistic estimates the exact one.
    remainders = np.array([left_out(pair, marginals) for pair in nulls.members.tolist()])
    families = [(statistics + remainders, replace(nulls, mean=nulls.mean + remainders))]
    if leading is None:
        return Interactions(math.nan, [families[0][0]], [families[0][1]])

    def of_leading(members: Sequence[int]) -> float:
        index = tuple(slice(1, None) if m in members else 0 for m in features)
        return n * float(np.sum(leading.tensor[index] ** 2))

    leading_marginals = {
        m: leading.moments.marginal(m, directions @ features[m].pilot)
        for m, directions in leading.directions.items()
    }
    families += [
        _family(of_leading, leading_marginals, order, n) for order in range(3, len(features) + 1)
    ]
    # Beyond the leading features, each subset adds its statistic times the others' squared means.
    hsic = n * _squared_hsic(leading, means, squared_means)
    for statistics, nulls in families:
        for statistic, members in zip(statistics, nulls.members.tolist(), strict=True):
            if len(members) == 2:
                extra = statistic - of_leading(members)
            else:
                extra = left_out(members, leading_marginals)
            hsic += extra * math.prod(squared_means[m] for m in features if m not in members)
    return Interactions(hsic, *map(list, zip(*families, strict=True)))


def _family(
    statistic: Callable[[Sequence[int]], float],
    marginals: Mapping[int, Marginal],
    order: int,
    n: int,
) -> tuple[HostArray, SubsetNulls]:
    """Return the statistics, of shape (subsets,), and the nulls of all subsets of one size."""
    members = list(itertools.combinations(marginals, order))
    nulls = SubsetNulls.of(np.array(members), marginals, np.array([n]))
    return np.array(list(map(statistic, members))), nulls


def _squared_hsic(
    leading: LeadingFeatures, means: Mapping[int, HostArray], squared_means: Mapping[int, float]
) -> float:
    """Return the squared HSIC within the leading features and the kernels' means.

    ``means`` has each variable's mean features, of shape (rank,), and ``squared_means`` has the
    squared norm of its kernel's mean embedding.
    """
    tensor = leading.tensor.copy()
    tensor[(0,) * tensor.ndim] = 0  # the product of the means, which HSIC takes off
    for m, directions in leading.directions.items():
        along = directions @ means[m]
        basis = np.eye(1 + len(along))
        basis[0] = [math.sqrt(max(squared_means[m] - along @ along, 0.0)), *along]
        tensor = np.tensordot(tensor, basis, axes=(0, 0))
    return float(np.sum(tensor**2))
