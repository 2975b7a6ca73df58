"""The gamma and spectral nulls of the exact statistic, as dHSIC defines them."""

import math
from dataclasses import replace

import numpy as np

from nmhsic._backend.problem import Problem
from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._features.pair_sums import PairMeans
from nmhsic._laws.limit import Limit
from nmhsic._laws.mixture import ChiSquareMixture


def gamma_limit(problem: Problem, pairs: PairMeans) -> Limit:
    n, count = problem.n, problem.n_variables
    if n < 4 * count - 2:
        raise ValueError(
            f"The gamma null needs at least {4 * count - 2} rows for {count} variables; got {n}. "
            'Use null="permutation".'
        )
    mean, variance = _limiting_moments(pairs)
    variance *= math.prod((n - 2 * count - j) / (n - j) for j in range(2 * count - 2))
    variance *= n**2 / ((n - 2 * count + 2) * (n - 2 * count + 1))
    return _measured(pairs, ChiSquareMixture.gamma(mean, variance))


def spectral_limit(problem: Problem, pairs: PairMeans) -> Limit:
    """The weights are the eigenvalues of the Gram matrix of the rows' influence functions."""
    n, backend = problem.n, problem.backend
    # The influence function of row i is the product over variables of φ_m(x^i), less its terms
    # of order 0 and 1 in φ_m − μ_m. Inner products between those three parts, variable by variable:
    joint: Array = 1.0  # product with product
    joint_constant: Array = 1.0
    joint_linear: Array = 0.0
    constant = 1.0
    constant_linear: Array = 0.0
    linear: Array = 0.0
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
    return _measured(pairs, ChiSquareMixture.of_squares(weights))


def _without_each(values: HostArray) -> HostArray:
    """The products that leave out one value; no division, since a value may be zero."""
    return np.prod(np.where(np.eye(len(values), dtype=bool), 1.0, values), axis=1)


def _limiting_moments(pairs: PairMeans) -> tuple[float, float]:
    """The statistic's mean and variance under independence, as n grows."""
    count = len(pairs.squares)
    e, s, r = pairs.rows.mean(axis=1), pairs.squares, np.mean(pairs.rows**2, axis=1)
    diagonal = pairs.diagonals.mean(axis=1)
    mean = np.prod(diagonal) - diagonal @ _without_each(e) + (count - 1) * np.prod(e)
    mixed = sum(r[m] * np.delete(r, m) @ _without_each(np.delete(e, m) ** 2) for m in range(count))
    half_variance = (
        np.prod(s)
        + (count - 1) ** 2 * np.prod(e**2)
        + 2 * (count - 1) * np.prod(r)
        + (s - 2 * (count - 1) * r) @ _without_each(e**2)
        - 2 * s @ _without_each(r)
        + mixed
    )
    return float(mean), 2 * float(half_variance)


def _measured(pairs: PairMeans, law: ChiSquareMixture) -> Limit:
    e = pairs.rows.mean(axis=1)
    norms = pairs.diagonals - 2 * pairs.rows + e[:, None]
    kurtoses = np.mean(norms**2, axis=1) / np.maximum(norms.mean(axis=1) ** 2, 1e-300)
    mean, spread = _permutation_moments(pairs)
    error = law.mean - mean + 1.645 * (math.sqrt(law.variance) - spread)
    return Limit(law, kurtoses.tolist(), error=error / max(spread, 1e-300))


def _permutation_moments(pairs: PairMeans) -> tuple[float, float]:
    """The statistic's mean over all permutations, and roughly its standard deviation.

    A row paired with itself adds a constant, which the limit laws count as variance.
    """
    n = pairs.rows.shape[1]
    e, diagonal = pairs.rows.mean(axis=1), pairs.diagonals.mean(axis=1)
    off_diagonal = (n * e - diagonal) / (n - 1)
    mean = np.prod(diagonal) + (n - 1) * np.prod(off_diagonal) - n * np.prod(e)
    squares = (n * pairs.squares - np.mean(pairs.diagonals**2, axis=1)) / (n - 1)
    rows = (n * pairs.rows - pairs.diagonals) / (n - 1)
    _, variance = _limiting_moments(replace(pairs, squares=squares, rows=rows))
    return float(mean), math.sqrt(max(variance, 0.0))
