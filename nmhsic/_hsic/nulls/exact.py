"""The gamma and spectral nulls of the exact statistic, as dHSIC defines them.

They follow Pfister, Bühlmann, Schölkopf and Peters (2018).
"""

import math
from collections.abc import Sequence

import numpy as np

from nmhsic._common.arrays import ArrayOrNumber, HostArray, to_host
from nmhsic._compute.problem import Problem
from nmhsic._hsic.nulls.orders import terms_by_order
from nmhsic._hsic.sums.pair_sums import PairMeans
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution


def gamma_null(problem: Problem, pairs: PairMeans) -> NullDistribution:
    """Return the gamma distribution that has the statistic's mean and variance."""
    n, count = problem.n, problem.n_variables
    if n < 4 * count - 2:
        raise ValueError(
            f"The gamma null needs at least {4 * count - 2} rows for {count} variables; got {n}. "
            'Use null="permutation".'
        )
    mean, variance = _limiting_moments(pairs)
    variance *= math.prod((n - 2 * count - j) / (n - j) for j in range(2 * count - 2))
    variance *= n**2 / ((n - 2 * count + 2) * (n - 2 * count + 1))
    return _with_diagnostics(pairs, ChiSquareMixture.gamma(mean, variance), "gamma")


def spectral_null(problem: Problem, pairs: PairMeans) -> NullDistribution:
    """Return the mixture weighted by the eigenvalues of the influence functions' Gram matrix."""
    n, backend = problem.n, problem.backend
    # The influence function of row i is the product over variables of φ_m(x^i), less its terms
    # of order 0 and 1 in φ_m − μ_m. Inner products between those three parts, variable by variable:
    joint: ArrayOrNumber = 1.0  # product with product
    joint_constant: ArrayOrNumber = 1.0
    joint_linear: ArrayOrNumber = 0.0
    constant = 1.0
    constant_linear: ArrayOrNumber = 0.0
    linear: ArrayOrNumber = 0.0
    for kernel, points, means in zip(
        problem.kernels, problem.all_points(), pairs.rows, strict=True
    ):
        gram = backend.precise_gram(kernel, points, points)
        rows, e = backend.upload(means)[:, None], float(means.mean())
        centred = rows - e
        crossed = constant_linear * centred.T
        linear = linear * e + crossed + crossed.T + constant * (gram - rows - rows.T + e)
        constant_linear = constant_linear * e + constant * centred
        joint_linear = joint_linear * rows + joint_constant * (gram - rows)
        joint, joint_constant, constant = joint * gram, joint_constant * rows, constant * e
    one_sided = constant_linear - joint_constant - joint_linear
    influence = joint + constant + linear + one_sided + one_sided.T
    weights = to_host(backend.xp.linalg.eigvalsh(influence)) / n
    return _with_diagnostics(pairs, ChiSquareMixture.of_squares(weights), "spectral")


def _product_and_swaps(usual: Sequence[float], other: Sequence[float]) -> list[float]:
    """Return the usual factors' product, and its sums with one and with two swapped for others."""
    return terms_by_order(zip(usual, other, strict=True), highest=3)[:3]


def _limiting_variance(e: HostArray, s: HostArray, r: HostArray) -> float:
    """Return the statistic's variance under independence, as n grows.

    The arguments have the shape (M,). They are each Gram matrix's mean, its mean square, and its
    row means' mean square.
    """
    e2, squares, rows = (e * e).tolist(), s.tolist(), r.tolist()
    others = len(rows) - 1
    all_e, one_r, two_r = _product_and_swaps(e2, rows)
    all_r, s_among_r, _ = _product_and_swaps(rows, squares)
    s_among_e = _product_and_swaps(e2, squares)[1]
    positive = math.prod(squares) + others**2 * all_e + 2 * others * all_r + s_among_e + 2 * two_r
    return 2 * (positive - 2 * others * one_r - 2 * s_among_r)


def _limiting_moments(pairs: PairMeans) -> tuple[float, float]:
    """Return the statistic's mean and variance under independence, as n grows."""
    e, diagonal = pairs.means, pairs.diagonal_means.tolist()
    all_e, one_diagonal, _ = _product_and_swaps(e.tolist(), diagonal)
    mean = math.prod(diagonal) - one_diagonal + (len(e) - 1) * all_e
    return mean, _limiting_variance(e, pairs.squares, _mean_squares(pairs.rows))


def _with_diagnostics(pairs: PairMeans, mixture: ChiSquareMixture, name: str) -> NullDistribution:
    """Add each variable's kurtosis to a mixture, and its error against the permutations."""
    norms = pairs.diagonals - 2 * pairs.rows + pairs.means[:, None]
    kurtoses = _mean_squares(norms) / np.maximum((pairs.diagonal_means - pairs.means) ** 2, 1e-300)
    mean, spread = _permutation_moments(pairs)
    # This is the error of the 95% point, were both distributions normal.
    error = mixture.mean - mean + 1.645 * (math.sqrt(mixture.variance) - spread)
    return NullDistribution(
        mixture, kurtoses.tolist(), error=error / max(spread, 1e-300), name=name
    )


def _permutation_moments(pairs: PairMeans) -> tuple[float, float]:
    """Return the statistic's mean over all permutations, and roughly its standard deviation.

    A row paired with itself adds a constant, which the asymptotic nulls count as variance.
    """
    n, e, diagonal = pairs.rows.shape[1], pairs.means, pairs.diagonal_means
    off_diagonal = (n * e - diagonal) / (n - 1)
    mean = diagonal.prod() + (n - 1) * off_diagonal.prod() - n * e.prod()
    squares = (n * pairs.squares - _mean_squares(pairs.diagonals)) / (n - 1)
    rows = _mean_squares(n * pairs.rows - pairs.diagonals) / (n - 1) ** 2
    return float(mean), math.sqrt(max(_limiting_variance(off_diagonal, squares, rows), 0.0))


def _mean_squares(rows: HostArray) -> HostArray:
    """Return the mean square of each row of an array of shape (M, n)."""
    return np.vecdot(rows, rows) / rows.shape[1]
