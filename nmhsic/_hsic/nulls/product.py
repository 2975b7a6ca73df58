"""The asymptotic null of a `Product`, which is a sum of interactions that are not orthogonal."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._features.marginals import Marginal
from nmhsic._hsic.nulls.landmarks import interaction_covariance
from nmhsic._hsic.sums.product import Product
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.asymptotic.subsets import SubsetNulls

_LEADING_TERMS = 256
"""So many terms are decomposed, at a cubic cost. One gamma term stands for all the others."""


def product_null(
    product: Product, marginals: Mapping[int, Marginal], sizes: HostArray
) -> NullDistribution:
    """Return the null from the variables' marginals, and the sizes of the groups.

    Its mean and variance add up those of all subsets' interactions, with their cross terms.
    """
    if len(marginals) == 2:
        pair = SubsetNulls.of(np.array([list(marginals)]), marginals, sizes)
        if not pair.variance[0]:
            return NullDistribution(ChiSquareMixture.of_squares(np.empty(0)))
        return pair[0]

    overlaps = {m: _overlaps(product, m, marginal) for m, marginal in marginals.items()}
    subsets, means, variances, coincidences, dof = [], [], [], [], []
    for order in range(2, len(marginals) + 1):
        of_order = np.array(list(itertools.combinations(marginals, order)))
        nulls = SubsetNulls.of(of_order, marginals, sizes)
        for i, members in enumerate(of_order.tolist()):
            # Each variable outside the subset scales its interaction by ‖μ‖².
            scale = math.prod(overlaps[m][0] ** 0.5 for m in overlaps if m not in members)
            subsets.append(members)
            means.append(nulls.mean[i] * scale)
            variances.append(nulls.variance[i] * scale**2)
        coincidences += nulls.coincidences.tolist()
        dof += nulls.dof.tolist()
    if not sum(variances) > 0:
        return NullDistribution(ChiSquareMixture.of_squares(np.empty(0)))

    # The cross term of two subsets has a factor for each variable, by how many of them hold it.
    variance = sum(variances) + 4 * sum(
        math.prod(overlap[(m in first) + (m in second)] for m, overlap in overlaps.items())
        for first, second in itertools.combinations(subsets, 2)
    )
    leading = [_leading_moments(product, m, marginal) for m, marginal in marginals.items()]
    mixture = _leading_mixture(leading).completed(sum(means), variance)
    shares = np.array(variances) / sum(variances)
    typical = 1 / (shares**1.5 @ np.reciprocal(coincidences))
    return NullDistribution(mixture, coincidences=(typical, shares @ dof))


def _overlaps(product: Product, m: int, marginal: Marginal) -> tuple[float, float, float]:
    """Return ⟨O, O⟩, ⟨O, C⟩ and ⟨C, C⟩ for variable m's mean μ and covariance C, with O = μμᵀ.

    The last leaves out what each row adds by being paired with itself.
    """
    if m in product.shares:
        mean = product.shares[m]
        mixed = np.sum(mean**3) - (mean @ mean) ** 2
    else:
        mean = product.means[m]
        mixed = mean[:-1] @ np.asarray(marginal.covariances)[0] @ mean[:-1]
    return (mean @ mean) ** 2, mixed, max(marginal.squares[0] - marginal.fourths[0] / product.n, 0)


def _leading_moments(product: Product, m: int, marginal: Marginal) -> tuple[HostArray, HostArray]:
    """Return variable m's mean μ and covariance C, in a basis that makes C + μμᵀ diagonal.

    They have the shapes (terms,) and (terms, terms). A category keeps its commonest levels only.
    """
    if m in product.shares:
        shares = np.sort(product.shares[m])[-_LEADING_TERMS:]
        return shares, np.diag(shares) - np.outer(shares, shares)
    mean, covariance = product.means[m], np.pad(np.asarray(marginal.covariances)[0], (0, 1))
    vectors = np.linalg.eigh(covariance + np.outer(mean, mean))[1]
    return mean @ vectors, vectors.T @ covariance @ vectors


def _leading_mixture(moments: list[tuple[HostArray, HostArray]]) -> ChiSquareMixture:
    """Return the null of the largest entries of the tensor product, from `_leading_moments`."""
    sizes, indices = np.ones(1), np.zeros((0, 1), dtype=int)
    for mean, covariance in moments:
        products = np.outer(sizes, mean**2 + np.diagonal(covariance)).ravel()
        largest = np.argsort(products)[-_LEADING_TERMS:]
        sizes = products[largest]
        indices = np.vstack([indices[:, largest // len(mean)], largest % len(mean)])
    chosen = [
        (mean[i], covariance[np.ix_(i, i)])
        for (mean, covariance), i in zip(moments, indices, strict=True)
    ]
    return ChiSquareMixture.of_squares(np.linalg.eigvalsh(interaction_covariance(chosen)[0]))
