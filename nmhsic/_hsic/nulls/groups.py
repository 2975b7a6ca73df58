"""The asymptotic nulls of the landmark statistics when each variable is centred within groups.

The covariance to decompose is a sum over groups, which may be as many as the rows. So it is
estimated from random rows' own terms, in which the features are those of the row's group.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nmhsic._common.arrays import ArrayOrNumber, HostArray, as_float64, spans, to_host
from nmhsic._compute.problem import Problem
from nmhsic._hsic.nulls.orders import terms_by_order
from nmhsic._hsic.sums.joint import JointMeans
from nmhsic._hsic.sums.landmark_moments import LandmarkMoments, rows_for_covariance
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution, share_near_landmarks
from nmhsic._inference.asymptotic.subsets import inflation

_ROWS_PER_BLOCK = 250
"""This bounds the temporary features, of shape (landmarks, rows), on the host."""
_ROWS_FOR_REMAINDER = 1500
"""The weak features' variance comes from two sets of so many rows, at a quadratic cost."""
_LEADING_FEATURES = 20
"""So many features of each variable make 400 products, whose covariance is quick to decompose."""
_WORTH_OF_A_ROW = 1 / 4
"""A covariance from the rows as they are paired needs more of them than one from the marginals."""


def landmark_null_in_groups(means: JointMeans) -> NullDistribution:
    """Return the null of n·dᵀG⁺d, where d = a − c at the joint landmarks."""
    covariance, squares, norms = np.zeros(1), np.zeros(1), []
    for centred, centres, sizes in _blocks(means.problem, means.moments):
        # Expanding ∘(μ + f), collect the terms with each number of factors f.
        orders = terms_by_order(zip(centres, centred, strict=True), highest=len(centred))
        terms: ArrayOrNumber = sum(
            np.sqrt(inflation(sizes, k)) * orders[k] for k in range(2, len(orders))
        )
        covariance = covariance + terms @ terms.T
        squares = squares + np.sum(sum(orders) ** 2, axis=1)
        norms.append([np.sum(f * f, axis=0) for f in centred])
    all_norms = np.concatenate(norms, axis=1)
    count = all_norms.shape[1]
    weights = np.linalg.eigvalsh(means.whitener @ covariance @ means.whitener.T) / count
    relative = all_norms.mean(axis=1) / [
        max(variable.mean @ variable.mean, 1e-300) for variable in means.moments
    ]
    neighbours = count * share_near_landmarks(means.independent, squares / count)
    return _with_diagnostics(
        means.problem, ChiSquareMixture.of_squares(weights), all_norms, relative, neighbours
    )


def pair_null_in_groups(problem: Problem, moments: Sequence[LandmarkMoments]) -> NullDistribution:
    """Return the null of the cross-covariance of two variables' features."""
    blocks = [
        (x * np.sqrt(inflation(sizes, 2)), y) for (x, y), _, sizes in _blocks(problem, moments)
    ]
    x, y = (np.concatenate(pieces, axis=1) for pieces in zip(*blocks, strict=True))
    count = x.shape[1]
    a, b = (np.linalg.eigh(side @ side.T)[1][:, -_LEADING_FEATURES:].T @ side for side in (x, y))
    products = ((a[:, None, some] * b[None, :, some]) for some in spans(count, 8 * _ROWS_PER_BLOCK))
    flat = (product.reshape(-1, product.shape[2]) for product in products)
    mixture = ChiSquareMixture.of_squares(
        np.linalg.eigvalsh(sum(product @ product.T for product in flat)) / count
    )

    # The other products add their mean, and the variance that pairs of rows show.
    norms = np.array([np.sum(x * x, axis=0), np.sum(y * y, axis=0)])
    half = min(count // 2, _ROWS_FOR_REMAINDER)
    whole, leading = (
        np.mean(math.prod(side[:, :half].T @ side[:, half : 2 * half] for side in pair) ** 2)
        for pair in ((x, y), (a, b))
    )
    mixture = mixture.completed(
        np.mean(norms[0] * norms[1]), mixture.variance + 2 * max(whole - leading, 0.0)
    )
    return _with_diagnostics(problem, mixture, norms, np.ones(2), None)


def _blocks(
    problem: Problem, moments: Sequence[LandmarkMoments]
) -> Iterator[tuple[list[HostArray], list[HostArray], HostArray]]:
    """Yield blocks of random rows: their centred features, and their groups' means and sizes.

    Each variable's features and means have the shape (features, rows), and the sizes (rows,).
    """
    rows = rows_for_covariance(problem)
    subsample = problem.restricted([rows] * problem.n_variables)
    points, groups = subsample.all_points(), np.asarray(subsample.all_groups())
    for some in spans(len(rows), _ROWS_PER_BLOCK):
        centres = [variable.means_in(groups[some]) for variable in moments]
        centred = [
            variable.features.expand(to_host(as_float64(variable.features.evaluate(x[some, :]))))
            - centre
            for variable, x, centre in zip(moments, points, centres, strict=True)
        ]
        yield centred, centres, problem.group_sizes[groups[some]]


def _with_diagnostics(
    problem: Problem,
    mixture: ChiSquareMixture,
    norms: HostArray,
    weights: HostArray,
    neighbours: float | None,
) -> NullDistribution:
    """Add to a mixture the diagnostics of the random rows from which it was estimated.

    ``norms`` has their centred features' squared norms, of shape (variables, rows). The other
    arguments are the fields of `NullDistribution` with those names.
    """
    count, typical = norms.shape[1], norms.mean(axis=1)
    # A variable that its group determines, or too rare to be drawn, is left with rounding.
    kurtoses = np.where(
        typical > 1e-16, np.mean(norms**2, axis=1) / typical.clip(1e-16) ** 2, np.inf
    )
    leading = np.argsort(weights)[-2:]
    noise = np.prod(kurtoses[leading]) * (2 / count - 1 / problem.n)
    excess = float(noise * mixture.mean**2 / max(mixture.variance, 1e-300))
    rows = _WORTH_OF_A_ROW * count
    return NullDistribution(
        mixture,
        kurtoses.tolist(),
        weights.tolist(),
        rows,
        neighbours=neighbours,
        excess_variance=excess,
    )
