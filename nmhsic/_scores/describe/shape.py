"""Name the shape of a pair's dependence, from the largest part of its decomposition."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._inference.asymptotic.saddlepoint import chi_square_deviance
from nmhsic._scores.scores.margins import RANK_DEGREE, reciprocal

SHAPES = ("rising", "falling", "curved", "spread", "other", "within")

_LEAST_DEVIANCE = 2.0
"""A shape needs about this much of −2 log p, or else it is called "other"."""
_DISCOUNT_OF_HIGHER_TERMS = 0.6
"""A strong trend or curve also shows in the higher terms, nearly as much as in its own."""
_LARGEST_REVERSAL = 0.35
"""A curve still has a direction if it goes back by less than this share of its main change."""
_POINTS_ON_A_CURVE = 16
_LEAST_TAILS, _LEAST_Z_OF_TAILS = 0.2, 4.0
"""In `_is_fan`, fans reach 0.3 to 1 times the bend and curves at most 0.1. The noise is √6."""


@dataclass(frozen=True)
class Profile:
    """How one side's mean rank changes along the other side's bins."""

    z: HostArray
    """That mean in each bin, in standard errors, of shape (pairs, bins)."""
    counts: HostArray
    """The rows in each bin, in the same shape."""
    dof: HostArray | int

    @classmethod
    def of_polynomials(cls, terms: HostArray) -> "Profile":
        """Trace the curve that has these z-values, of shape (pairs, degrees), over equal bins."""
        z = terms @ _polynomials()[: terms.shape[1]]
        return cls(z, np.ones(z.shape), terms.shape[1])


def find_shapes(z: HostArray, profiles: Sequence[Profile] | None = None) -> HostArray:
    """Return each pair's position in `SHAPES`, of shape (pairs,).

    ``z`` holds the z-values of x's polynomials against y's, in the shape (pairs, degrees, degrees).
    A table of counts also has the ``profiles`` along x and along y, which show finer detail.

    The p-value's leading block cannot name the shape, since on many rows that is always the largest
    block. So the terms are compared without the ones that they contain.
    """
    along_x, along_y = profiles or map(Profile.of_polynomials, (z[:, :, 0], z[:, 0, :]))
    n_higher = max((z.shape[1] - 1) * (z.shape[2] - 1) - 1, 1)
    z = np.pad(z, [(0, 0), (0, RANK_DEGREE - z.shape[1]), (0, RANK_DEGREE - z.shape[2])])
    of_x, x_turns = _curvature(z[:, :, 0], along_x)
    of_y, y_turns = _curvature(z[:, 0, :], along_y)
    curve, turns = np.maximum(of_x, of_y) - 1, np.where(of_x > of_y, x_turns, y_turns)
    # A threshold effect is mostly curvature, but it still has a direction.
    trend = np.maximum(_deviance(z[:, 0, 0] ** 2, 1), curve * ~turns)
    highest = np.max(z[:, 1:, 1:].reshape(len(z), -1)[:, 1:] ** 2, axis=1)
    # The largest of k squared normals is about 2 log k by chance.
    other = _DISCOUNT_OF_HIGHER_TERMS * highest - 2 * np.log(n_higher)
    candidates = [
        trend * (z[:, 0, 0] > 0),
        trend * (z[:, 0, 0] < 0),
        curve,
        _DISCOUNT_OF_HIGHER_TERMS * _deviance(z[:, 1, 1] ** 2, 1),
        np.maximum(other, _LEAST_DEVIANCE),
    ]
    shapes = np.argmax(candidates, axis=0)
    is_fan = _is_fan(np.where((of_x > of_y)[:, None, None], z.mT, z))
    return np.where((shapes == SHAPES.index("curved")) & is_fan, SHAPES.index("spread"), shapes)


def _is_fan(z: HostArray) -> HostArray:
    """Say whether y's spread changes with x, where x's mean rank bends along y.

    A curve in x and a fan in y share that term. But a fan shows in y's far tails, the quartic
    terms, whereas a curve brings the extremes of both sides together.
    """
    bend = np.abs(z[:, 0, 1])
    # This contrast is a rule of thumb, which was set on simulated fans and parabolas.
    tails = np.sign(z[:, 0, 1]) * z[:, 0, 3] + z[:, 1, 3] - 2 * z[:, 1, 1]
    return (tails > np.maximum(_LEAST_TAILS * bend, _LEAST_Z_OF_TAILS)) & (abs(z[:, 0, 3]) < bend)


def _curvature(terms: HostArray, profile: Profile) -> tuple[HostArray, HostArray]:
    """Test whether the other side's mean rank bends along this side, and whether it turns back.

    ``terms`` holds the z-values of the other's rank against this side's polynomials, in the shape
    (pairs, 12). Where that mean only rises or only falls, every cut of this side gives a difference
    of one sign. The deviances and the flags that are returned have the shape (pairs,).
    """
    squares, counts = terms**2, profile.counts
    smooth = [_deviance(squares[:, 1 : 1 + count].sum(axis=1), count) for count in (1, 3, 11)]
    beyond_trend = np.sum(profile.z**2, axis=1) - squares[:, 0]
    rough = _deviance(beyond_trend, np.maximum(profile.dof - 1, 1))
    below = np.cumsum(counts, axis=1)
    variances = below * (below[:, -1:] - below) * reciprocal(below[:, -1:])
    differences = np.cumsum(profile.z * np.sqrt(counts), axis=1) * np.sqrt(reciprocal(variances))
    least, most = np.sort([differences.max(axis=1), -differences.min(axis=1)], axis=0)
    return np.max([*smooth, rough], axis=0), least > _LARGEST_REVERSAL * most


def _deviance(total: HostArray, dof: HostArray | int) -> HostArray:
    """Return about −2 log p for sums of ``dof`` squares, or 0 for those below their mean."""
    return chi_square_deviance((total - dof).clip(0), dof)


@functools.cache
def _polynomials() -> HostArray:
    """Return orthonormal polynomials of the degrees 1 to 12 at evenly spaced points."""
    points = np.linspace(-1, 1, _POINTS_ON_A_CURVE)
    vectors, triangle = np.linalg.qr(np.polynomial.legendre.legvander(points, RANK_DEGREE))
    return (vectors * np.sign(np.diagonal(triangle))).T[1:]
