"""The asymptotic null distribution of n·dᵀG⁺d + offset, where d = a − c at the joint landmarks."""

import math
from collections.abc import Sequence

import numpy as np

from nmhsic._common.arrays import HostArray, as_float64, take, to_host, upload
from nmhsic._common.random import stream
from nmhsic._hsic.nulls.groups import landmark_null_in_groups
from nmhsic._hsic.nulls.orders import terms_by_order
from nmhsic._hsic.sums.joint import JointMeans
from nmhsic._hsic.sums.landmark_moments import LandmarkMoments, with_covariances
from nmhsic._hsic.sums.landmarks import LandmarkSpan
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution, share_near_landmarks

_MOST_ROWS_FOR_SKEW = 20_000
"""The skew falls as 1/√n, and is negligible on more rows."""
_PAIRINGS = 4000
"""The skew is only compared with a threshold, so this many random pairings will do."""


def landmark_null(means: JointMeans, offset: float = 0.0) -> NullDistribution:
    """Return the statistic's null. Landmark rows that are held in place make it non-central."""
    problem, n, held_rows = means.problem, means.problem.n, means.held_rows
    if problem.sample.is_grouped:
        return landmark_null_in_groups(means)
    free, shift = (means.moments, None) if held_rows is None else _set_apart(means, held_rows)
    n_free = free[0].count
    free = with_covariances(problem, free, held_rows)
    interactions, squares = interaction_covariance(
        [(variable.mean, variable.covariance) for variable in free]
    )
    covariance = n_free / n * means.whitener @ interactions @ means.whitener.T

    skew = 0.0
    if shift is None:
        mixture = ChiSquareMixture.of_squares(np.linalg.eigvalsh(covariance), offset=offset)
        # In high dimension two landmarks' own rows, meeting by chance, outweigh all the rest.
        shares = [
            _share_from_itself(n, span, variable)
            for span, variable in zip(means.spans, free, strict=True)
        ]
        excess = n * math.prod(sorted(shares)[-2:]) ** 2 / 2
    else:
        variances, directions = np.linalg.eigh(covariance)
        mixture = ChiSquareMixture.of_squares(variances, directions.T @ shift, offset)
        skew, excess = _third_moments(means, [variable.mean for variable in free], shift, mixture)

    neighbours = n_free * share_near_landmarks(means.independent, squares)
    weights = [
        np.trace(variable.covariance) / max(variable.mean @ variable.mean, 1e-300)
        for variable in free
    ]
    kurtoses = [variable.kurtosis for variable in free]
    return NullDistribution(
        mixture, kurtoses, weights, neighbours=neighbours, excess_variance=excess, skew=skew
    )


def _set_apart(means: JointMeans, held_rows: HostArray) -> tuple[list[LandmarkMoments], HostArray]:
    """Return the moments of the rows that are permuted, and the mean of √n·W·d, of shape (rank,).

    That mean is not zero, because the held rows add a constant to the sums.
    """
    problem, n = means.problem, means.problem.n
    problem.check_rows_are_left(held_rows)
    held, held_sums = means.sum_rows(problem.restricted([held_rows] * problem.n_variables))
    free = [whole.without(part) for whole, part in zip(means.moments, held, strict=True)]
    expected = held_sums + free[0].count * math.prod(variable.mean for variable in free)
    return free, math.sqrt(n) * means.whitener @ (expected / n - means.independent)


def _third_moments(
    means: JointMeans,
    marginal_means: Sequence[HostArray],
    shift: HostArray,
    mixture: ChiSquareMixture,
) -> tuple[float, float]:
    """Return the skewness and the share of variance that the mixture lacks.

    The held rows make the statistic ‖shift + Z‖² partly linear in Z, which is a sum of skewed
    terms. Their moments are estimated from rows paired at random. ``shift`` has the shape (rank,),
    and each marginal mean (landmarks,).
    """
    problem, n = means.problem, means.problem.n
    if n > _MOST_ROWS_FOR_SKEW or not mixture.variance or means.held_rows is None:
        return 0.0, 0.0
    rng, free = stream(problem.seed, "skew"), problem.free_rows(means.held_rows)
    points = problem.points_at([rng.permutation(free)[:_PAIRINGS] for _ in marginal_means])
    xp, like = problem.backend.xp, points[0]
    bases = [upload(mean, like) for mean in marginal_means]
    deviations = (
        take(
            as_float64(kernel.gram(block, landmarks)), rng.integers(block.shape[0], size=_PAIRINGS)
        )
        - base
        for kernel, block, landmarks, base in zip(
            problem.kernels, points, means.landmarks, bases, strict=True
        )
    )
    interactions = terms_by_order(zip(bases, deviations, strict=True), highest=2)[2]
    terms = interactions @ upload(means.whitener.T, like)
    terms *= math.sqrt(len(free) / n / mixture.variance)
    linear = 2 * terms @ upload(shift, like)
    squares = xp.sum(terms**2, axis=1) * math.sqrt(mixture.variance)
    moments = to_host(xp.stack([xp.mean(linear**3), 2 * xp.mean(linear * squares)]))
    skew, excess = moments / math.sqrt(len(free))
    return float(skew), float(excess)


def _share_from_itself(n: int, span: LandmarkSpan, moments: LandmarkMoments) -> float:
    """Return the part of a typical landmark's variance that comes from the landmark's own row."""
    from_itself = (np.diagonal(span.gram) - moments.mean) ** 2 / n
    variances = np.diagonal(moments.covariance)
    return float(np.median(from_itself / np.maximum(variances, from_itself).clip(1e-20)))


def interaction_covariance(
    moments: Sequence[tuple[HostArray, HostArray]],
) -> tuple[HostArray, HostArray]:
    """Return Σ, the covariance of √n·d under independence, and the product kernel's mean squares.

    Each variable has a mean b_m of shape (landmarks,) and a covariance C_m of shape
    (landmarks, landmarks), as Σ does. Σ is the terms of ∘(b_m·b_mᵀ + C_m) with two or more
    covariances.
    """
    factors = ((np.outer(mean, mean), covariance) for mean, covariance in moments)
    none, one, more = terms_by_order(factors, highest=2)
    return more, np.diagonal(none) + np.diagonal(one) + np.diagonal(more)
