"""Combine: one p-value for blocks, lags and subsets, from one table of weights and one rule.

Tests with the weights w, which sum to 1, and the p-values p have the *surprise* Σ w/p. That is the
inverse of their weighted harmonic mean (Wilson 2019). The combined p-value is a little over
1/surprise. Bonferroni's rule would use the largest w/p alone, and so waste the overlap between
tests that look for similar things.
"""

import functools
from collections.abc import Sequence

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._inference.combining import WEIGHT_OF_POOLED
from nmhsic._scores.findings import Parts
from nmhsic._scores.scores.margins import ALL_BINS, RANK_1, RANK_4, RANK_12, VALUE_1, VALUE_2

BLOCKS = {
    (RANK_1, RANK_1): (0.3, "trend"),
    (VALUE_1, VALUE_2): (0.06, "curve"),
    (RANK_1, RANK_4): (0.045, "curve"),
    (RANK_1, RANK_12): (0.03, "curve"),
    (RANK_1, ALL_BINS): (0.035, "curve"),
    (VALUE_2, VALUE_2): (0.2, "trend and spread"),
    (RANK_4, RANK_4): (0.1, "smooth pattern"),
    (RANK_12, RANK_12): (0.02, "smooth pattern"),
    (ALL_BINS, ALL_BINS): (0.04, "whole table"),
}
"""Within a pair, a block's two bases give its weight, and the kind of dependence that it sees.

The block with the two bases swapped has the same weight and kind.
"""
EXTRA_WEIGHT_OF_TREND = 0.3
"""The sandwich adds this to the first block, since it judges the larger ones less precisely."""
WEIGHTS = {
    # Within a pair:
    "pooled": WEIGHT_OF_POOLED,
    "in each group": 1 - WEIGHT_OF_POOLED,
    "all rows": 0.5,
    "within clusters": 0.5,
    "steady": 0.9,
    "varying": 0.1,
    "same step": 0.4,
    "other lags": 0.6,
    "kernels": 0.88,
    "columns": 0.08,
    "direction": 0.04,
    # Within a joint test:
    "pairs": 0.35,
    "sum of trends": 0.2,
    "sum of spreads": 0.1,
    "triples": 0.15,
    "quadruples": 0.05,
    "all variables": 0.2,
}
"""The weights of all other parts. Those that run are rescaled to sum to 1."""

_WEIGHT_OF_ALL_LEVELS = 0.75
"""The rest goes to the common levels of an unordered category, which rare ones would drown."""
_BESIDE_A_CATEGORY = {RANK_1: "means", VALUE_1: "means", VALUE_2: "means and spreads"}
"""Against an unordered category, these bases of the other side see its means or spreads."""
KINDS = (
    *("trend", "means", "curve", "trend and spread", "means and spreads"),
    *("smooth pattern", "whole table"),
)
"""The kinds of dependence in a pair that a report tells apart."""
FAMILIES = {2: "pairs", 3: "triples", 4: "quadruples"}
"""The names of the subsets with so many members."""
ALL_VARIABLES, VARYING, IN_EACH_GROUP = "all variables", "varying pairs", " in each group"
WITHIN = " within clusters"


@functools.cache
def weights_of_blocks(are_ordered: tuple[bool, bool]) -> tuple[HostArray, HostArray]:
    """Return the weight and the kind of each block of a pair, both in the shape (6, 6)."""
    weights = np.zeros((ALL_BINS + 1, ALL_BINS + 1))
    kinds = np.full(weights.shape, "whole table", dtype=object)
    for (a, b), (weight, kind) in BLOCKS.items():
        weights[a, b] = weights[b, a] = weight
        if all(are_ordered):
            kinds[a, b] = kinds[b, a] = kind
    if all(are_ordered):
        return weights, kinds
    to_all_levels = np.zeros(weights.shape)
    to_all_levels[ALL_BINS] = 1
    left, right = (np.eye(len(weights)) if side else to_all_levels for side in are_ordered)
    moved = left @ weights @ right.T
    if any(are_ordered):
        for basis, kind in _BESIDE_A_CATEGORY.items():
            (kinds if are_ordered[0] else kinds.T)[basis, :] = kind
    return _WEIGHT_OF_ALL_LEVELS * moved + (1 - _WEIGHT_OF_ALL_LEVELS) * weights, kinds


def split_part(name: str) -> tuple[str, str]:
    """Split a part's name into what it looks for, and any ending that says where."""
    where = next((ending for ending in (IN_EACH_GROUP, WITHIN) if name.endswith(ending)), "")
    return name.removesuffix(where), where


def weights_of_lags(lags: int | None) -> dict[int, float]:
    """Return the weights of the lags 0, −1, 1, −2 and so on."""
    if not lags:
        return {0: 1.0}
    others = (lag for steps in range(1, lags + 1) for lag in (-steps, steps))
    return {0: WEIGHTS["same step"]} | dict.fromkeys(others, WEIGHTS["other lags"] / (2 * lags))


def overlaps(dimensions: HostArray) -> HostArray:
    """Return the correlations between the sums of squares of nested sets of standard normals.

    The sets' sizes have the shape (..., sets), and the result (..., sets, sets). Sums of a and of
    b ≥ a squares have the covariance 2a, and so the correlation √(a/b).
    """
    roots = np.sqrt(dimensions.clip(1))
    ratios = roots[..., :, None] / roots[..., None, :]
    return np.minimum(ratios, 1 / ratios)


def log_pvalues_of(log_surprises: HostArray, overlap: HostArray | float) -> HostArray:
    """Turn log surprises into log p-values.

    ``overlap`` is the mean correlation of two tests that are drawn by their weights. If it is 1,
    the tests are all one, and the p-value is 1/surprise. The less they overlap, the more it exceeds
    that. The two constants were fitted to simulations of normal statistics, and a test checks them.
    """
    log_surprises = log_surprises.clip(0)
    excess = 1.2 * (1 - overlap) * np.exp(-0.4 * log_surprises)
    return np.minimum(np.log1p(excess) - log_surprises, 0.0)


def log_sum(log_terms: HostArray) -> HostArray:
    """Return log Σ exp over the last axis, without overflow. NaN counts as no term."""
    log_terms = np.where(np.isnan(log_terms), -1e300, log_terms)
    largest = log_terms.max(axis=-1)
    found = largest + np.log(np.exp(log_terms - largest[..., None]).sum(axis=-1))
    return np.where(largest > -1e300, found, np.nan)


def parts_of(
    log_terms: HostArray, names: Sequence[str], overlap: HostArray | float, log_pvalues: HostArray
) -> Parts:
    """Return the p-value that each part would give by itself, allowing for all the others.

    ``log_terms``, of shape (subsets, tests), holds each test's log(w/p), and ``names`` says which
    part each test belongs to. The strongest part gets the combined ``log_pvalues`` instead.
    """
    distinct = list(dict.fromkeys(names))
    surprises = np.array([log_sum(log_terms[:, np.equal(names, name)]) for name in distinct])
    found = np.maximum(log_pvalues_of(surprises, overlap), np.nextafter(log_pvalues, 0))
    strongest = np.nan_to_num(surprises, nan=-np.inf).argmax(axis=0)
    found[strongest, np.arange(len(log_pvalues))] = log_pvalues
    return dict(zip(distinct, found, strict=True))


def smallest(parts: Parts) -> HostArray:
    """Return the log p-values of a test, from its parts."""
    return functools.reduce(np.fmin, parts.values())


def combine(tests: Sequence[tuple[float, Parts]]) -> Parts:
    """Combine tests of the same subsets, each with its weight, into one test with all their parts.

    The tests are taken not to overlap, which is the cautious choice. Where one did not run, the
    others share its weight.
    """
    log_pvalues = np.column_stack([smallest(parts) for _, parts in tests])
    weights = np.where(np.isnan(log_pvalues), np.nan, [weight for weight, _ in tests])
    weights /= np.nansum(weights, axis=1, keepdims=True).clip(1e-300)
    overlap, log_weights = np.nansum(weights**2, axis=1), np.log(weights)
    combined = log_pvalues_of(log_sum(log_weights - log_pvalues), overlap)
    log_terms = {
        name: log_weights[:, i] - values
        for i, (_, parts) in enumerate(tests)
        for name, values in parts.items()
    }
    return parts_of(np.column_stack(list(log_terms.values())), list(log_terms), overlap, combined)
