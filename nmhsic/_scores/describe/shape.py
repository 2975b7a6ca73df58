"""Name the shape of a pair's dependence, from the largest part of its table's decomposition."""

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._inference.asymptotic.saddlepoint import chi_square_deviance
from nmhsic._scores.nulls.blocks import Components
from nmhsic._scores.scores.margins import ALL_BINS, RANK_DEGREE, Margin, reciprocal

SHAPES = ("rising", "falling", "curved", "spread", "other")
_LEAST_DEVIANCE = 2.0
"""A shape needs about this much of −2 log p, or else it is called "other"."""
DISCOUNT_OF_HIGHER_TERMS = 0.6
"""A strong trend or curve also shows in the higher terms, nearly as much as in its own."""
_LARGEST_REVERSAL = 0.35
"""A curve still has a direction if it goes back by less than this share of its main change."""


def find_shapes(pooled: Components, x: Margin, y: Margin) -> HostArray:
    """Return each pair's position in `SHAPES`, of shape (pairs,).

    The p-value's leading block cannot name the shape, since on many rows that is always the largest
    block. So the terms are compared without the ones that they contain.
    """
    z = pooled.smooth[:, 0, :RANK_DEGREE, :RANK_DEGREE]
    of_x, x_turns = _curvature(z[:, :, 0], pooled.by_x_bin[:, 0, 0], x)
    of_y, y_turns = _curvature(z[:, 0, :], pooled.by_y_bin[:, 0, 0], y)
    curve, turns = np.maximum(of_x, of_y) - 1, np.where(of_x > of_y, x_turns, y_turns)
    # A threshold effect is mostly curvature, but it still has a direction.
    trend = np.maximum(_deviance(z[:, 0, 0] ** 2, 1), curve * ~turns)
    higher = z[:, 1:, 1:].reshape(len(z), -1)[:, 1:] ** 2
    candidates = [
        trend * (z[:, 0, 0] > 0),
        trend * (z[:, 0, 0] < 0),
        curve,
        DISCOUNT_OF_HIGHER_TERMS * _deviance(z[:, 1, 1] ** 2, 1),
        np.maximum(
            DISCOUNT_OF_HIGHER_TERMS * higher.max(axis=1) - 2 * np.log(higher.shape[1]),
            _LEAST_DEVIANCE,
        ),
    ]
    return np.argmax(candidates, axis=0)


def _curvature(terms: HostArray, by_bin: HostArray, side: Margin) -> tuple[HostArray, HostArray]:
    """Test whether the other side's mean rank bends along this side, and whether it turns back.

    The arguments are Z for the other's rank against this side's polynomials, of shape (pairs, 12),
    and against its bins, of shape (pairs, bins). Where that mean only rises or only falls, every
    cut of this side gives a difference of one sign. The deviances and the flags that are returned
    have the shape (pairs,).
    """
    squares, counts = terms**2, side.counts.sum(axis=1)
    smooth = [_deviance(squares[:, 1 : 1 + count].sum(axis=1), count) for count in (1, 3, 11)]
    dof = (side.dimensions[..., ALL_BINS].max(axis=1) - 1).clip(1)
    rough = _deviance(np.sum(by_bin**2, axis=1) - squares[:, 0], dof)
    below = np.cumsum(counts, axis=1)
    variances = below * (below[:, -1:] - below) * reciprocal(below[:, -1:])
    differences = np.cumsum(by_bin * np.sqrt(counts), axis=1) * np.sqrt(reciprocal(variances))
    least, most = np.sort([differences.max(axis=1), -differences.min(axis=1)], axis=0)
    return np.max([*smooth, rough], axis=0), least > _LARGEST_REVERSAL * most


def _deviance(total: HostArray, dof: HostArray | int) -> HostArray:
    """Return about −2 log p for sums of ``dof`` squares, or 0 for those below their mean."""
    return chi_square_deviance((total - dof).clip(0), dof)
