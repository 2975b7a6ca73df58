"""What the smooth fits themselves say about the chance that they have missed something."""

import math
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._scores.adjust.regression import Regression
from nmhsic._scores.adjust.residuals import Residual

PRIOR_IF_ROUGH, _PRIOR_IF_STRAIGHT = 2.0, -0.8
"""These are added to `Check.suspicion`, which is on the scale of a z-value."""
_MOST_BIAS = 2.0
"""Two fits are rough if their likely bias exceeds this many standard errors."""
_Z_OF_A_CURVE = 3.3
"""The best of a basis's hundred or so groups of functions seldom reaches this by chance."""


@dataclass(frozen=True)
class Roughness:
    """This describes how rough one variable's first regression is."""

    on_finest: HostArray
    """This says how much the roughest functions of each basis explain, in the shape (bases,).

    The product of two variables' entries estimates a bias, in standard errors.
    """
    is_straight: bool
    """This says whether lines and the categories' means were enough."""

    @classmethod
    def of(cls, regression: Regression, residual: Residual, design_effect: float) -> "Roughness":
        """Read the roughness off a variable's first regression."""
        weights = np.ones(len(regression.candidates.finest))
        if regression.given.basis.landmarks is not None:
            weights[-1] = 2  # the radial functions converge more slowly than one column's splines
        rows, fit = regression.sample.n / design_effect, residual.fit
        on_finest = np.sqrt(math.sqrt(rows) * weights * fit.finest_shares)
        return cls(on_finest, fit.best_z < _Z_OF_A_CURVE)

    def prior_with(self, other: "Roughness") -> float:
        """Return what this fit and another add to the suspicion, before any finer fit.

        Where both lean on their roughest functions, about as much may lie beyond those. Where
        either is straight, there is little for the other's errors to be multiplied by.
        """
        bases = zip(self.on_finest[::-1], other.on_finest[::-1], strict=False)
        if sum(a * b for a, b in bases) > _MOST_BIAS:
            return PRIOR_IF_ROUGH
        return _PRIOR_IF_STRAIGHT * (self.is_straight or other.is_straight)
