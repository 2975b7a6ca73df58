"""The sandwich: test that products of scores have mean zero, when only whole units are independent.

A block is the products of some leading scores of each member. Let the rows of U hold each unit's
sums of those products. The block's statistic is ‖ΣU‖², and it is judged twice. The larger p-value
counts.

- The first null takes the covariance of ΣU from the rows of U (Liang and Zeger 1986), and allows
  for their number by an F distribution (Box 1954). For one product, this is a t test of the sums.
- The second derives the covariance from each variable's intraclass correlation (Moulton 1986). It
  guards against rare values that happen never to coincide, which make the first far too narrow.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._scores.combine import (
    BLOCKS,
    EXTRA_WEIGHT_OF_TREND,
    FAMILIES,
    log_pvalues_of,
    log_sum,
    overlaps,
    parts_of,
    weights_of_blocks,
)
from nmhsic._scores.findings import Parts
from nmhsic._scores.scores.margins import ALL_BINS, RANK_1, RANK_12, SIZES_OF_BASES
from nmhsic._scores.units import FEWEST_UNITS, Units

_FINE_DETAIL = (RANK_12, ALL_BINS)
"""An ordered column has too few scores for these bases, so their weight goes to its trend."""
_LEAST_SHARE_FREE = 0.25
"""The allowance for an adjustment stops growing once that has left so little."""


@dataclass(frozen=True)
class UnitSums:
    """Some subsets' sums of products, after every score was centred on the subset's own rows."""

    products: HostArray
    """They have the shape (subsets, units, products), with the products in row-major order."""
    ranks: tuple[int, ...]
    masses: HostArray
    """The weight of each unit's complete rows, of shape (subsets, units)."""
    inflations: HostArray
    """Each product's design effect under independence, of shape (subsets, products)."""

    @classmethod
    def of(cls, sums: HostArray, units: Units) -> "UnitSums":
        """Centre sums of shape (subsets, units, 1 + rank, 1 + rank, …), in place.

        The first entry along each member's axis belongs to the constant 1. So taking the mean μ off
        a score takes μ times that entry off the score's own.
        """
        count, order = len(sums), sums.ndim - 2
        masses = sums.reshape(*sums.shape[:2], -1)[:, :, 0]
        total, members = masses.sum(axis=1).clip(1e-300)[:, None], []
        for axis in range(order):
            moved = np.moveaxis(sums, 2 + axis, 2)
            of_others: tuple[Any, ...] = (..., *[0] * (order - 1))  # only their constants
            alone = moved[:, :, 1:][of_others]
            means = alone.sum(axis=1) / total
            moved[:, :, 1:] -= means.reshape(count, 1, -1, *[1] * (order - 1)) * moved[:, :, :1]
            members.append(units.by_way(alone))  # a view, which has just been centred too
        inflations = [
            _inflations(of_way, total * units.mean_weight, mean_others)
            for mean_others, *of_way in zip(units.mean_others, *members, strict=True)
        ]
        products = sums[(slice(None), slice(None), *[slice(1, None)] * order)]
        flat = products.reshape(*masses.shape, -1)
        gains = units.strata.gains(flat) if units.strata else 1.0
        return cls(flat, products.shape[2:], masses, gains * np.max(inflations, axis=0))

    @property
    def total(self) -> HostArray:
        """The weight of all the complete rows, of shape (subsets,)."""
        return self.masses.sum(axis=1).clip(1e-300)


def _inflations(members: Sequence[HostArray], variance: HostArray, mean_others: float) -> HostArray:
    """Return the products' design effects, from each member's sums (subsets, clusters, scores).

    A design effect is 1 + (the other rows in a cluster) × the intraclass correlation, and a product
    of independent scores has the product of their correlations. On independent rows, a score's
    total would have this ``variance``.
    """
    intraclass = np.ones_like(variance)
    for sums in members:
        effects = np.sum(sums**2, axis=1) / variance * sums.shape[1] / (sums.shape[1] - 1)
        of_scores = (effects - 1).clip(0) / max(mean_others, 1.0)
        intraclass = (intraclass[:, :, None] * of_scores[:, None, :]).reshape(len(sums), -1)
    return 1 + mean_others * intraclass


@dataclass(frozen=True)
class SandwichTests:
    """The tests of some subsets. The arrays start with an axis of length subsets."""

    parts: Parts
    """They are NaN for a subset whose rows lie in too few units."""
    leading_sizes: HostArray
    """The number of each member's scores in the block with the most evidence."""
    leading_weights: HostArray
    """That block's weight."""
    design_effects: HostArray
    """The variance of the first product's sum over that on independent rows, and at least 1."""


def sandwich_tests(
    sums: UnitSums, kinds: Sequence[str], units: Units, share_free: HostArray
) -> SandwichTests:
    """Test subsets whose members have scores of these ``kinds``.

    ``share_free``, of shape (subsets,), is the share of the degrees of freedom that the adjustment
    has left. Residuals are smaller than errors by that share, so it is divided out.
    """
    share_free = share_free.clip(_LEAST_SHARE_FREE)
    variances = (sums.total * units.mean_weight / share_free)[:, None] * sums.inflations
    products = sums.products / np.sqrt(variances)[:, None, :]
    z = products.sum(axis=1)  # standard normal by the second null
    # Scaling the products has cancelled `share_free` in the first null, so it enters once more.
    estimates = [
        (covariances / share_free[:, None, None], counts)
        for covariances, counts in _covariances(products, sums.masses, units)
    ]
    counts = np.min([counts for _, counts in estimates], axis=0)
    worth = sums.total / units.mean_weight * share_free / sums.inflations[:, 0]
    sizes, weights, names = _blocks(sums.ranks, tuple(kinds))
    positions, log_terms = np.arange(z.shape[1]).reshape(sums.ranks), []
    for size, weight in zip(sizes, weights, strict=True):
        block = positions[(*map(slice, size),)].ravel()
        statistics = np.sum(z[:, block] ** 2, axis=1)
        by_units = [
            _log_tails(statistics, covariances[:, block[:, None], block], (count - 1).clip(1))
            for covariances, count in estimates
        ]
        by_marginals = _log_pillai_tails(statistics, size, worth)
        log_terms.append(math.log(weight) - np.max([*by_units, by_marginals], axis=0))
    terms = np.where(counts[:, None] < FEWEST_UNITS, np.nan, np.column_stack(log_terms))
    overlap = weights @ overlaps(sizes.T).prod(axis=0) @ weights
    leading = np.argmax(log_terms, axis=0)
    return SandwichTests(
        parts_of(terms, names, overlap, log_pvalues_of(log_sum(terms), overlap)),
        sizes[leading],
        weights[leading],
        np.max([found[:, 0, 0] for found, _ in estimates], axis=0).clip(1) * sums.inflations[:, 0],
    )


def _covariances(
    products: HostArray, masses: HostArray, units: Units
) -> list[tuple[HostArray, HostArray]]:
    """Estimate the covariance of the products' totals, with the number of clusters behind it.

    Two ways add their estimates, less that of their cells, which both have counted (Cameron and
    others 2011). That can come out too small, so each way's own estimate must reject as well.
    """

    def of_clusters(sums: HostArray, masses: HostArray) -> tuple[HostArray, HostArray]:
        totals, counts = sums.sum(axis=1), np.count_nonzero(masses, axis=1)
        outer = totals[:, :, None] * totals[:, None, :] / counts.clip(1)[:, None, None]
        return (sums.mT @ sums - outer) * (counts / (counts - 1).clip(1))[:, None, None], counts

    if units.strata:
        contrasts = units.strata.contrasts(products)
        return [(contrasts.mT @ contrasts, units.strata.count_free(contrasts[:, :, 0], masses) + 1)]
    estimates = list(map(of_clusters, units.by_way(products), units.by_way(masses)))
    if len(estimates) == 2:
        (first, n_first), (second, n_second) = estimates
        both = first + second - of_clusters(products, masses)[0]
        estimates.append((both, np.minimum(n_first, n_second)))
    return estimates


@functools.cache
def _blocks(
    ranks: tuple[int, ...], kinds: tuple[str, ...]
) -> tuple[HostArray, HostArray, list[str]]:
    """Return the blocks' numbers of scores, of shape (blocks, members), their weights and names.

    A basis of the table of weights stands for as many leading scores as it has functions. In a
    subset of three or four, all members take the same basis.
    """
    ordered = tuple(kind == "ordered" for kind in kinds)
    if len(ranks) == 2:
        table, names = weights_of_blocks((ordered[0], ordered[1]))
        listed = [(bases, table[bases], names[bases]) for bases in map(tuple, np.argwhere(table))]
    else:
        listed = [
            (tuple(a if is_ordered else ALL_BINS for is_ordered in ordered), weight, "")
            for (a, b), (weight, _) in BLOCKS.items()
            if a == b
        ]
    weights: dict[tuple[int, ...], float] = {}
    labels: dict[tuple[int, ...], str] = {}
    for bases, weight, name in listed:
        coarse = [
            RANK_1 if ordered[j] and basis in _FINE_DETAIL else basis
            for j, basis in enumerate(bases)
        ]
        sizes = tuple(np.minimum(SIZES_OF_BASES[coarse], ranks).tolist())
        weights[sizes] = weights.get(sizes, 0.0) + weight
        has_kind = len(ranks) == 2 and "features" not in kinds
        labels.setdefault(sizes, name if has_kind else FAMILIES[len(ranks)])
    if ordered == (True, True):
        weights[1, 1] += EXTRA_WEIGHT_OF_TREND
    shares = np.array(list(weights.values()))
    return np.array(list(weights)), shares / shares.sum(), list(labels.values())


def _log_tails(statistics: HostArray, covariances: HostArray, dof: HostArray) -> HostArray:
    """Return log P(‖Z‖² ≥ statistic), for normal Z whose covariance C has been estimated.

    ``covariances`` has the shape (subsets, products, products). The statistics and the estimates'
    degrees of freedom have the shape (subsets,). ‖Z‖²/tr C is taken for an F ratio. Its numerator
    is a shifted chi-square that matches the first three moments (Buckley and Eagleson 1988), and
    its denominator has dof·(tr C)²/tr C² degrees of freedom.
    """
    # No entry exceeds the trace, unless rounding or a difference of estimates has spoilt them.
    trace = (
        np.maximum(np.trace(covariances, 0, 1, 2), np.abs(covariances).max(axis=(1, 2))) + 1e-100
    )
    scaled = covariances / trace[:, None, None]
    squares = np.sum(scaled**2, axis=(1, 2)).clip(1e-6)
    cubes = np.sum((scaled @ scaled) * scaled, axis=(1, 2)).clip(squares**2)
    mean_of_chi_square = squares**2 / cubes
    ratios = 1 + (statistics / trace - 1) / mean_of_chi_square
    return _log_f_tails(ratios.clip(0), squares**3 / cubes**2, dof / squares)


def _log_pillai_tails(statistics: HostArray, size: HostArray, n: HostArray) -> HostArray:
    """Return the second null's log p-values for a block of this size, on rows that are worth n.

    A statistic is n times a sum of squared correlations, which is Pillai's (1955) trace. Its F
    approximation is the t test of a correlation for one product, and a chi-square for large n.
    """
    largest, smallest = size.max(), size.prod() // size.max()
    shares = (statistics / (n * smallest)).clip(0, 1 - 1e-9)
    dof = (n - 1 - largest).clip(1)
    return _log_f_tails(shares / (1 - shares) * dof / largest, size.prod(), dof * smallest)


def _log_f_tails(
    ratios: HostArray, numerator_dof: HostArray | float, denominator_dof: HostArray | float
) -> HostArray:
    """Return log P(F ≥ ratio) for these degrees of freedom, even where P itself underflows."""
    from scipy.special import betaln, fdtrc

    tails = fdtrc(numerator_dof, denominator_dof, ratios)
    # Far out, the first term of the incomplete beta function's series is all of it.
    odds = (ratios * numerator_dof / denominator_dof).clip(1e-300)
    a, b = denominator_dof / 2, numerator_dof / 2
    leading_term = (b - 1) * np.log(odds) - (a + b - 1) * np.log1p(odds) - np.log(a) - betaln(a, b)
    return np.where(tails > 1e-280, np.log(tails.clip(1e-280)), leading_term)
