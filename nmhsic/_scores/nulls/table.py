"""One p-value from all the blocks of a table: their weighted harmonic mean (Wilson 2019)."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.array import ArrayBackend
from nmhsic._inference.combining import WEIGHT_OF_POOLED
from nmhsic._scores.nulls.blocks import BlockNulls, Components, degrees_of_freedom
from nmhsic._scores.scores.margins import (
    ALL_BINS,
    RANK_1,
    RANK_4,
    RANK_12,
    VALUE_1,
    VALUE_2,
    Margin,
    reciprocal,
)

_BLOCKS = {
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
"""A block's two bases give its weight, and the kind of dependence that it sees.

The block with the two bases swapped has the same weight and kind.
"""
_BESIDE_A_CATEGORY = {RANK_1: "means", VALUE_1: "means", VALUE_2: "means and spreads"}
"""Against an unordered category, these bases of the other side see its means or spreads."""
_WEIGHT_OF_ALL_LEVELS = 0.75
"""The rest goes to the common levels of an unordered category, which rare ones would drown."""
_NAMES = ("trend", "means", "curve", "trend and spread", "means and spreads", "smooth pattern")
PARTS = tuple(name + where for where in ("", " in each group") for name in (*_NAMES, "whole table"))
"""The kinds of evidence that a report tells apart."""


@dataclass(frozen=True)
class Score:
    """The sum over blocks of weight / p-value, as a function of tables with given margins."""

    x: Margin
    y: Margin
    used: HostArray
    """It marks the blocks that have a weight, and later arrays list only those.

    Its shape is (kinds, 6, 6). The kinds are pooled and, if there are groups, by group.
    """
    weights: HostArray
    """They have the shape (pairs, blocks), and sum to 1 unless no statistic can vary."""
    nulls: BlockNulls
    parts: HostArray
    """Each block's position in `PARTS`, of shape (blocks,)."""
    backend: ArrayBackend

    @classmethod
    def of(cls, x: Margin, y: Margin, backend: ArrayBackend) -> "Score":
        """Weigh the blocks that these margins let vary, and find their nulls."""
        weights, parts = _weights((x.is_ordered, y.is_ordered), is_grouped=x.counts.shape[1] > 1)
        used = weights > 0
        nulls = BlockNulls.of(x, y, np.nonzero(used[0]))
        weights = weights[used] * nulls.varies
        return cls(
            x, y, used, weights * reciprocal(weights.sum(1, keepdims=True)), nulls, parts, backend
        )

    def of_pair(self, i: int) -> "Score":
        """Return the score of one pair, which then takes any number of tables with its margins."""
        one = slice(i, i + 1)
        x, y = self.x.of_pairs(one), self.y.of_pairs(one)
        return replace(self, x=x, y=y, weights=self.weights[one], nulls=self.nulls[one])

    def components(self, tables: HostArray) -> tuple[Components, HostArray]:
        """Return the pooled Z of some tables, and their statistics of shape (tables, blocks).

        The tables have the shape (tables, groups, width of x, width of y).
        """
        by_group = Components.of(tables, self.x, self.y, self.backend)
        pooled = by_group.pooled(tables, self.x, self.y)
        kinds = [pooled, by_group][: len(self.used)]
        return pooled, np.stack([kind.statistics() for kind in kinds], axis=1)[:, self.used]

    def log_terms(self, statistics: HostArray) -> HostArray:
        """Return log(weight / p-value), for statistics of shape (tables, blocks)."""
        return np.log(self.weights + 1e-300) - self.nulls.log_tails(statistics)

    def log_pvalues(self, log_scores: HostArray) -> HostArray:
        """Turn log scores, of shape (pairs, any), into asymptotic log p-values of that shape.

        If all blocks were one, the p-value would be 1/score. The less they overlap, the more it
        exceeds that. The two constants were fitted to simulations of the limit, and a test checks
        the formula against it.
        """
        weights = np.zeros((len(self.weights), *self.used.shape))
        weights[:, self.used] = self.weights
        weights = weights.sum(axis=1)
        overlaps = [_overlaps(side.dimensions.max(axis=1)) for side in (self.x, self.y)]
        overlap = np.sum(weights * (overlaps[0] @ weights @ overlaps[1]), axis=(1, 2))
        of_kinds = 2 * WEIGHT_OF_POOLED * (1 - WEIGHT_OF_POOLED)
        overlap *= 1 - of_kinds * (1 - self.x.counts.shape[1] ** -0.5)
        log_scores = log_scores.clip(0)
        excess = 1.2 * (1 - overlap[:, None]) * np.exp(-0.4 * log_scores)
        return np.minimum(np.log1p(excess) - log_scores, 0.0)

    def log_pvalues_of_parts(self, log_terms: HostArray, log_pvalues: HostArray) -> HostArray:
        """Return the log p-value that each of `PARTS` would give alone, of shape (pairs, parts).

        The arguments have the shapes (pairs, blocks) and (pairs,). The strongest part gets the
        pair's p-value, and a part without weight gets NaN.
        """
        is_in = (self.parts == np.arange(len(PARTS))[:, None]) & (self.weights[:, None, :] > 0)
        log_scores = log_sum(np.where(is_in, log_terms[:, None, :], -1e3))
        found = np.maximum(self.log_pvalues(log_scores), np.nextafter(log_pvalues, 0)[:, None])
        found[np.arange(len(found)), log_scores.argmax(axis=1)] = log_pvalues
        return np.where(is_in.any(axis=2), found, np.nan)

    def rank_correlations(self, pooled: Components) -> HostArray:
        """Return each pair's Spearman correlation of the bins, averaged over the groups."""
        dof = degrees_of_freedom(self.x, self.y).sum(axis=1)
        return (pooled.smooth[:, 0, 0, 0] * np.sqrt(reciprocal(dof))).clip(-1, 1)


def log_sum(log_terms: HostArray) -> HostArray:
    """Return log Σ exp over the last axis, without overflow."""
    largest = log_terms.max(axis=-1)
    return largest + np.log(np.exp(log_terms - largest[..., None]).sum(axis=-1))


def _overlaps(dimensions: HostArray) -> HostArray:
    """Return the correlations between the sums of squares of nested bases.

    The bases' dimensions have the shape (pairs, 6), and the result (pairs, 6, 6).
    """
    ratios = np.sqrt(dimensions.clip(1))
    ratios = ratios[:, :, None] / ratios[:, None, :]
    return np.minimum(ratios, 1 / ratios)


@functools.cache
def _weights(are_ordered: tuple[bool, bool], is_grouped: bool) -> tuple[HostArray, HostArray]:
    """Return weights of shape (kinds, 6, 6), and the parts of the blocks that have one."""
    weights = np.zeros((ALL_BINS + 1, ALL_BINS + 1))
    names = np.full(weights.shape, "whole table", dtype=object)
    for (a, b), (weight, name) in _BLOCKS.items():
        weights[a, b] = weights[b, a] = weight
        if all(are_ordered):
            names[a, b] = names[b, a] = name
    if not all(are_ordered):
        to_all_levels = np.zeros(weights.shape)
        to_all_levels[ALL_BINS] = 1
        left, right = (np.eye(len(weights)) if side else to_all_levels for side in are_ordered)
        moved = left @ weights @ right.T
        weights = _WEIGHT_OF_ALL_LEVELS * moved + (1 - _WEIGHT_OF_ALL_LEVELS) * weights
        for basis, name in _BESIDE_A_CATEGORY.items() if any(are_ordered) else ():
            (names if are_ordered[0] else names.T)[basis, :] = name
    parts = np.array([PARTS.index(name) for name in names[weights > 0]])
    if not is_grouped:
        return weights[None], parts
    both = np.array([WEIGHT_OF_POOLED * weights, (1 - WEIGHT_OF_POOLED) * weights])
    return both, np.append(parts, parts + len(PARTS) // 2)
