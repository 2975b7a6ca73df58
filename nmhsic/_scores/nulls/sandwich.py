"""Test that products of scores have mean zero, when only whole clusters of rows are independent.

The stretches of a series serve as clusters too. Each variable has a few scores, and a block is the
products of some leading scores of each. Its statistic is the squared norm of their sum, and it is
judged twice. The larger p-value counts.

- The first null takes its covariance from the clusters' own sums (Liang and Zeger 1986), and allows
  for their number by an F distribution (Box 1954). For one product, this is a t test of the sums.
- The second derives the covariance from each variable's intraclass correlation (Moulton 1986). It
  guards against rare values that happen never to coincide, which make the first far too narrow.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray

FEWEST_CLUSTERS = 8
_WEIGHTS_IF_ORDERED = ((1, 0.72), (2, 0.15), (None, 0.13))
"""These are the shares of the level for a variable's first score, first two, and all of them."""
_WEIGHTS_IF_UNORDERED = ((1, 0.2), (None, 0.8))


@dataclass(frozen=True)
class Clustering:
    """What the nulls need to know of the clusters. Rows may have weights w."""

    count: int
    mean_others: float
    """This is the mean number of other rows in a row's cluster, where the rows weigh w²."""
    mean_weight: float = 1.0
    """This is Σw² / Σw."""


@dataclass(frozen=True)
class RobustTests:
    """The outcomes for some subsets of variables. Every array has the shape (subsets,)."""

    log_pvalues: HostArray
    """They allow for all the blocks, and may exceed 0. They are NaN for too few clusters."""
    mean_squares: HostArray
    """Each is the squared norm of the products' mean, which is HSIC² for the scores' kernels."""
    design_effects: HostArray
    """Each is the variance of the first product's sum over that on independent rows, at least 1."""


def robust_tests(
    sums: HostArray, are_ordered: Sequence[bool], clustering: Clustering, share_free: HostArray
) -> RobustTests:
    """Judge subsets from their clusters' sums, of shape (subsets, clusters, 1 + rank, 1 + rank, …).

    The first entry along each variable's axis belongs to the constant 1, and the others to scores
    of about unit variance. ``share_free``, of shape (subsets,), is the share of the degrees of
    freedom that earlier fits have left.
    """
    ranks = [size - 1 for size in sums.shape[2:]]
    cluster_weights = sums.reshape(*sums.shape[:2], -1)[:, :, 0]
    counts, total = (
        np.count_nonzero(cluster_weights, axis=1),
        cluster_weights.sum(axis=1).clip(1e-300),
    )
    products, correlations = centred_products(sums, total, clustering)
    mean_squares = np.sum((products.sum(axis=1) / total[:, None]) ** 2, axis=1)

    if_independent = total * clustering.mean_weight / share_free
    inflations = 1 + clustering.mean_others * correlations
    products = products / np.sqrt(if_independent[:, None] * inflations)[:, None, :]
    z, dof = products.sum(axis=1), (counts - 1).clip(1)
    outer = z[:, :, None] * z[:, None, :] / counts.clip(1)[:, None, None]
    covariances = (products.mT @ products - outer) * (counts / dof / share_free)[:, None, None]

    log_pvalues = np.full(len(sums), np.inf)
    for weight, block in _blocks(tuple(ranks), tuple(are_ordered)):
        statistics = np.sum(z[:, block] ** 2, axis=1)
        by_clusters = _log_tails(statistics, covariances[:, block[:, None], block], dof)
        by_marginals = _log_f_tails(statistics / len(block), len(block), 1e9)
        found = np.maximum(by_clusters, by_marginals) - math.log(weight)
        log_pvalues = np.minimum(log_pvalues, found)
    log_pvalues[counts < FEWEST_CLUSTERS] = np.nan
    return RobustTests(
        log_pvalues, mean_squares, np.maximum(covariances[:, 0, 0], 1) * inflations[:, 0]
    )


def centred_products(
    sums: HostArray, total: HostArray, clustering: Clustering
) -> tuple[HostArray, HostArray]:
    """Centre every score on the rows in which the subset is complete.

    ``sums`` is as in `robust_tests`, and ``total``, of shape (subsets,), is the weight of those
    rows. Returns the sums of the products, of shape (subsets, clusters, products), and each
    product's intraclass correlation under independence, of shape (subsets, products).
    """
    correlations = np.ones((len(sums), 1))
    order, centred = sums.ndim - 2, sums.copy()
    for axis in range(order):
        moved = np.moveaxis(centred, 2 + axis, 2)
        marginal = moved[(slice(None),) * 3 + (0,) * (order - 1)]
        means = marginal[:, :, 1:].sum(axis=1) / total[:, None]
        moved[:, :, 1:] -= means.reshape(len(sums), 1, -1, *[1] * (order - 1)) * moved[:, :, :1]
        design_effects = (
            np.sum(marginal[:, :, 1:] ** 2, axis=1) / (total * clustering.mean_weight)[:, None]
        )
        design_effects *= clustering.count / (clustering.count - 1)
        of_scores = (design_effects - 1).clip(0) / max(clustering.mean_others, 1.0)
        correlations = (correlations[:, :, None] * of_scores[:, None, :]).reshape(len(sums), -1)
    products = centred[(slice(None),) * 2 + (slice(1, None),) * order]
    return products.reshape(*sums.shape[:2], -1), correlations


@functools.cache
def _blocks(ranks: tuple[int, ...], are_ordered: tuple[bool, ...]) -> list[tuple[float, HostArray]]:
    """Return each block's share of the level, and the positions of its products."""
    choices = [_WEIGHTS_IF_ORDERED if ordered else _WEIGHTS_IF_UNORDERED for ordered in are_ordered]
    weights: dict[tuple[int, ...], float] = {}
    for chosen in itertools.product(*choices):
        sizes = tuple(
            min(size or rank, rank) for (size, _), rank in zip(chosen, ranks, strict=True)
        )
        weights[sizes] = weights.get(sizes, 0.0) + math.prod(weight for _, weight in chosen)
    positions = np.arange(math.prod(ranks)).reshape(ranks)
    return [(weight, positions[(*map(slice, sizes),)].ravel()) for sizes, weight in weights.items()]


def _log_tails(statistics: HostArray, covariances: HostArray, dof: HostArray) -> HostArray:
    """Return log P(‖Z‖² ≥ statistic), for normal Z whose covariance has been estimated.

    ``covariances`` has the shape (subsets, products, products). The statistics and the estimates'
    degrees of freedom have the shape (subsets,). The numerator of the F ratio is a shifted
    chi-square that matches the first three moments (Buckley and Eagleson 1988).
    """
    trace = np.trace(covariances, axis1=1, axis2=2).clip(1e-100)
    scaled = covariances / trace[:, None, None]
    squares = np.sum(scaled**2, axis=(1, 2)).clip(1e-6)
    cubes = np.sum((scaled @ scaled) * scaled, axis=(1, 2)).clip(squares**2)
    mean_of_chi_square = squares**2 / cubes
    ratios = 1 + (statistics / trace - 1) / mean_of_chi_square
    return _log_f_tails(ratios.clip(0), squares**3 / cubes**2, dof / squares)


def _log_f_tails(
    ratios: HostArray, numerator_dof: HostArray | float, denominator_dof: HostArray | float
) -> HostArray:
    """Return log P(F ≥ ratio) for these degrees of freedom, even where P itself underflows."""
    from scipy.special import betaln, fdtrc

    tails = fdtrc(numerator_dof, denominator_dof, ratios)
    odds, a, b = (
        (ratios * numerator_dof / denominator_dof).clip(1e-300),
        denominator_dof / 2,
        numerator_dof / 2,
    )
    leading_term = (b - 1) * np.log(odds) - (a + b - 1) * np.log1p(odds) - np.log(a) - betaln(a, b)
    return np.where(tails > 1e-280, np.log(tails.clip(1e-280)), leading_term)
