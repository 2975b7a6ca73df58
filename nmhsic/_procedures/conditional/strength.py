"""Describe a pair's dependence given z: its strength on the map's scale, its sign and its shape."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.whitening import gram_schmidt
from nmhsic._procedures.conditional.features import TestedFeatures
from nmhsic._scores.describe.shape import DISCOUNT_OF_HIGHER_TERMS

_MOST_SCORES = 12
"""A variable keeps at most this many scores, which bounds the work on each pair."""
_LEAST_VARIANCE = 1e-3
"""A feature that adds less than this share of the largest variance is mostly the fit's error."""
_COST_OF_A_TERM = 2.0
"""A shape of several terms must beat a simpler one by this much for each, as in Akaike's rule."""


@dataclass(frozen=True)
class Basis:
    """Orthonormal scores of one variable's residual features: a trend, a curve, and the rest."""

    coefficients: HostArray
    """They map features to scores, and have the shape (scores, features)."""
    metric: HostArray
    """This is `TestedFeatures.metric` for the scores, of shape (scores, scores).

    It is scaled so that the variable's HSIC with itself is 1.
    """
    is_ordered: bool

    @classmethod
    def of(cls, features: TestedFeatures, covariance: HostArray) -> "Basis":
        """Orthonormalise features that have this covariance, of shape (rank, rank), in order."""
        order = np.arange(features.rank)
        if features.is_ordered:  # the kernel's first feature is nearly the rank again
            order[1:] = np.roll(order[1:], -1)
        least = _LEAST_VARIANCE * np.diagonal(covariance).max() + 1e-300
        basis = gram_schmidt(covariance[np.ix_(order, order)], least)[:_MOST_SCORES]
        coefficients = basis[:, np.argsort(order)]
        metric = coefficients @ covariance @ features.metric @ covariance @ coefficients.T
        return cls(coefficients, metric / (np.linalg.norm(metric) or 1), features.is_ordered)

    def leading(self, rank: int) -> "Basis":
        """Keep the first ``rank`` scores, for a series whose filter has dropped the others."""
        return Basis(self.coefficients[:rank], self.metric[:rank, :rank], self.is_ordered)


def describe_pairs(
    cross: HostArray, n: HostArray, bases: Sequence[tuple[Basis, Basis]]
) -> dict[str, HostArray]:
    """Describe pairs from the correlations of their scores, of shape (pairs, scores, scores).

    ``n``, of shape (pairs,), counts their rows. Return each pair's ``strength``, ``correlation``
    and ``shape``, which is a position in `SHAPES`. The ``gradient`` is that of its HSIC² by the
    correlations, and has their shape.
    """
    left, right = (np.array([pair[side].metric for pair in bases]) for side in (0, 1))
    gradient = 2 * left @ cross @ right
    by_chance = np.trace(left, axis1=1, axis2=2) * np.trace(right, axis1=1, axis2=2) / n
    squared = np.sum(gradient * cross, axis=(1, 2)) / 2 - by_chance
    is_ordered = np.array([x.is_ordered and y.is_ordered for x, y in bases])
    return {
        "strength": np.sqrt(squared.clip(0, 1)),
        "correlation": np.where(is_ordered, cross[:, 0, 0].clip(-1, 1), np.nan),
        "shape": np.where(is_ordered, _shapes(cross * np.sqrt(n)[:, None, None]), np.nan),
        "gradient": gradient,
    }


def _shapes(z: HostArray) -> HostArray:
    """Return each pair's position in `SHAPES`, from normal scores (pairs, scores, scores)."""
    squares = np.pad(z**2, [(0, 0), (0, 2), (0, 2)])
    curves = [squares[:, 0, 1:], squares[:, 1:, 0]]
    terms = [np.cumsum(some - _COST_OF_A_TERM, axis=1) + _COST_OF_A_TERM for some in curves]
    candidates = [
        squares[:, 0, 0] * (z[:, 0, 0] > 0),
        squares[:, 0, 0] * (z[:, 0, 0] < 0),
        np.hstack(terms).max(axis=1),
        DISCOUNT_OF_HIGHER_TERMS * squares[:, 1, 1],
        DISCOUNT_OF_HIGHER_TERMS * squares[:, 1:, 1:].reshape(len(z), -1)[:, 1:].max(axis=1)
        - _COST_OF_A_TERM,
    ]
    return np.argmax(candidates, axis=0)
