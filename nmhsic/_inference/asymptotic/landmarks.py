"""The resamples and the limit of n·dᵀG⁺d + offset, where d = a − c at the joint landmarks."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, take, to_host, upload
from nmhsic._common.random import stream
from nmhsic._compute.array import ROUNDING
from nmhsic._features.joint import JointMeans
from nmhsic._features.landmarks import Span
from nmhsic._features.moments import Moments, with_covariances
from nmhsic._inference.asymptotic.groups import joint_limit_in_groups
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import Limit, share_near_landmarks
from nmhsic._inference.resampling.resampler import Resampler, norm_tolerance

_MOST_ROWS_FOR_SKEW = 20_000
"""It falls as 1/√n, and is negligible beyond."""
_PAIRINGS = 4000


def joint_work(n: int, n_variables: int, n_landmarks: int, n_resamples: int) -> float:
    return n * n_landmarks * n_variables * (20 + n_resamples)


def joint_resampler(means: JointMeans, offset: float = 0.0) -> Resampler:
    problem, backend, held_rows = means.problem, means.problem.backend, means.held_rows
    xp, n = backend.xp, problem.n
    points, held_sums = problem.all_points(), 0.0
    if held_rows is not None and not problem.sample.is_grouped:  # their sums never change
        free = problem.free_rows(held_rows)
        held = [take(own, held_rows) for own in points]
        held_sums = backend.product_sums(problem.kernels, held, means.landmarks)
        points = [take(own, free) for own in points]
    size = points[0].shape[0] * len(means.joint) * problem.n_variables
    from_tables = None
    if backend.prefers_tables(problem.kernels, sum(own.shape[1] for own in points), size):
        from_tables = backend.product_summer(
            backend.tables(problem.kernels, points, means.landmarks)
        )
    transform = backend.upload(means.whitener.T)
    baseline = backend.upload(means.independent) - held_sums / n

    def recomputed(order: HostArray) -> Array:
        moved = [take(own, rows) for own, rows in zip(points[1:], order, strict=True)]
        return backend.product_sums(problem.kernels, [points[0], *moved], means.landmarks)

    def evaluate(orders: HostArray) -> Array:
        if from_tables is None:
            sums = xp.stack([recomputed(order) for order in orders])
        else:
            sums = from_tables(orders)
        difference = (sums / n - baseline) @ transform
        return n * xp.sum(difference * difference, axis=1) + offset

    # Found the way the resamples are, it ties with them even in single precision.
    unmoved = np.tile(np.arange(points[0].shape[0]), (1, problem.n_variables - 1, 1))
    observed = float(to_host(evaluate(unmoved))[0])
    amplification = np.linalg.norm(means.whitener, axis=1).max(initial=0.0)
    error = (backend.rounding + ROUNDING * amplification) * np.linalg.norm(means.joint)
    tolerance = norm_tolerance(n, observed - offset, float(error)) + 1e-15 * abs(offset)
    return Resampler(evaluate, observed, tolerance, size, held_rows)


def joint_limit(means: JointMeans, offset: float = 0.0) -> Limit:
    problem, n, held_rows = means.problem, means.problem.n, means.held_rows
    if problem.sample.is_grouped:
        return joint_limit_in_groups(means)
    free, shift = means.moments, None
    if held_rows is not None:
        # Only the other rows are permuted, so the held ones add a constant to the sums.
        problem.check_rows_are_left(held_rows)
        held, held_sums = means.sum_rows(problem.restricted([held_rows] * problem.n_variables))
        free = [own.without(part) for own, part in zip(free, held, strict=True)]
        expected = held_sums + free[0].count * math.prod(own.mean for own in free)
        shift = math.sqrt(n) * means.whitener @ (expected / n - means.independent)
    n_free = free[0].count
    free = with_covariances(problem, free, held_rows)
    interactions, squares = interaction_covariance([(own.mean, own.covariance) for own in free])
    covariance = n_free / n * means.whitener @ interactions @ means.whitener.T
    skew = 0.0
    if shift is None:
        law = ChiSquareMixture.of_squares(np.linalg.eigvalsh(covariance), None, offset)
        # In high dimension two landmarks' own rows, meeting by chance, outweigh all the rest.
        shares = [_own_share(n, span, own) for span, own in zip(means.spans, free, strict=True)]
        excess = n * math.prod(sorted(shares)[-2:]) ** 2 / 2
    else:
        variances, directions = np.linalg.eigh(covariance)
        law = ChiSquareMixture.of_squares(variances, directions.T @ shift, offset)
        skew, excess = _third_moments(means, [own.mean for own in free], shift, law)
    neighbours = n_free * share_near_landmarks(means.independent, squares)
    weights = [np.trace(own.covariance) / max(own.mean @ own.mean, 1e-300) for own in free]
    kurtoses = [own.kurtosis for own in free]
    return Limit(law, kurtoses, weights, neighbours=neighbours, excess_variance=excess, skew=skew)


def _third_moments(
    means: JointMeans, marginals: Sequence[HostArray], shift: HostArray, law: ChiSquareMixture
) -> tuple[float, float]:
    """The skewness and the share of variance that the law lacks, from rows paired at random.

    The held rows make the statistic ‖shift + Z‖² partly linear in Z, a sum of skewed terms.
    """
    problem, n = means.problem, means.problem.n
    if n > _MOST_ROWS_FOR_SKEW or not law.variance or means.held_rows is None:
        return 0.0, 0.0
    rng, free = stream(problem.seed, "skew"), problem.free_rows(means.held_rows)
    points = problem.points_at([rng.permutation(free)[:_PAIRINGS] for _ in marginals])
    xp, like = problem.backend.xp, points[0]
    bases = [upload(mean, like) for mean in marginals]
    deviations = (
        take(as_float64(kernel.gram(own, landmarks)), rng.integers(own.shape[0], size=_PAIRINGS))
        - base
        for kernel, own, landmarks, base in zip(
            problem.kernels, points, means.landmarks, bases, strict=True
        )
    )
    terms = _split_product(zip(bases, deviations, strict=True))[2] @ upload(means.whitener.T, like)
    terms *= math.sqrt(len(free) / n / law.variance)
    linear = 2 * terms @ upload(shift, like)
    squares = xp.sum(terms**2, axis=1) * math.sqrt(law.variance)
    moments = to_host(xp.stack([xp.mean(linear**3), 2 * xp.mean(linear * squares)]))
    skew, excess = moments / math.sqrt(len(free))
    return float(skew), float(excess)


def _own_share(n: int, span: Span, moments: Moments) -> float:
    """The part of a typical landmark's variance that comes from the landmark's own row."""
    own = (np.diagonal(span.gram) - moments.mean) ** 2 / n
    variances = np.diagonal(moments.covariance)
    return float(np.median(own / np.maximum(variances, own).clip(1e-20)))


def interaction_covariance(
    moments: Sequence[tuple[HostArray, HostArray]],
) -> tuple[HostArray, HostArray]:
    """Σ, the covariance of √n·d under independence, and the product kernel's mean squares.

    Expanding ∘(O_m + C_m), Σ is the terms with two or more covariances C_m.
    """
    none, one, more = _split_product((np.outer(mean, mean), own) for mean, own in moments)
    return more, np.diagonal(none) + np.diagonal(one) + np.diagonal(more)


def _split_product(pairs: Iterable[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    """The terms of Π(base + change) with no change, one, and more, without any subtraction."""
    none: Array = 1.0
    one: Array = 0.0
    more: Array = 0.0
    for base, change in pairs:
        more = more * base + (more + one) * change
        one = one * base + none * change
        none = none * base
    return none, one, more
