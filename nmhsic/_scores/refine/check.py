"""Check a finding of the smooth fit against a much finer one.

No fit is both valid and powerful for every z (Shah and Peters 2020). The smooth fit is powerful,
but what it misses in both variables looks like dependence. Such an artefact shows in two ways. One
variable's residuals correlate with the other's in the *neighbouring* rows, and the correlation
melts away under the finer fit. A true dependence does neither.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._scores.refine.grids import FinerFit

_SHARE_THAT_STAYS = 0.8
"""Of a true correlation, at least about this much is left by the finer fit."""
_WEIGHT_OF_MELTING = 0.5
"""Each standard error by which less than that is left adds this much to the suspicion."""
_MELTED = 1.85
"""Above this suspicion the finer fit decides. A lower one would cost much power."""
_CONFIRMED, _PER_SUSPICION = 2.0, 0.7
"""Otherwise `Check.z` must reach this intercept plus this slope times the suspicion."""
_FIRM_Z, _FIRM_SHARE = 5.0, 0.25
"""What is left of a melted finding is beyond doubt if it reaches both of these."""
_UNITS_TO_CONFIRM = 100
"""With fewer units, the finer fit often fails to confirm even a true finding."""


@dataclass(frozen=True)
class Check:
    """The two fits' estimates of one finding."""

    smooth: float
    """The correlation of the two functions that carried it, after the smooth fit."""
    fine: float
    """The same correlation after the finer fit."""
    z: float
    """The finer fit's estimate in standard errors, positive if it has the same sign."""
    suspicion: float
    """The evidence of an artefact. For a true finding it is about standard normal, or lower."""
    needs_confirming: bool
    """Whether a finding that has not melted is in doubt, unless the finer fit confirms it."""

    @classmethod
    def of(cls, fit: FinerFit, prior: float, n_given: int, units: HostArray | None) -> "Check":
        """Check the product of the fit's two functions.

        ``prior`` is `Roughness.prior_with`. ``units``, of shape (rows,), numbers the units of rows
        that are dependent.
        """

        def z_value(products: HostArray) -> float:
            error = np.linalg.norm(products)
            if units is not None:
                sums = np.bincount(units, products)
                error = max(error, sums.std() * len(sums) ** 0.5)
            return float(products.sum() / (error or 1))

        (x, y), (fine_x, fine_y), (near_x, near_y) = fit.before, fit.after, fit.neighbours
        smooth, fine = _correlation(x, y), _correlation(fine_x, fine_y)
        sign, root = math.copysign(1, smooth), math.sqrt(fit.effective_share)
        # What a true dependence would pass on from one variable's own neighbours is taken off.
        shared = z_value(_regress_out(x, y) * near_y) + z_value(_regress_out(y, x) * near_x)
        # A correlation has the standard error 1/√n, for the n rows that the finer fit is worth.
        melting = (
            (_SHARE_THAT_STAYS * abs(smooth) - sign * fine) * root * np.count_nonzero(x) ** 0.5
        )
        # Adding up the three signs is a rule of thumb, set on the benchmark of rough confounders.
        suspicion = sign * shared / 2 + _WEIGHT_OF_MELTING * melting + prior
        # Straight lines leave no roughness to fear, and one column's splines are fine already. In
        # a few units the finer fit would mostly fit the units, and could confirm nothing.
        has_many_units = units is None or len(np.unique(units)) >= _UNITS_TO_CONFIRM
        needs_confirming = prior >= 0 and n_given > 1 and has_many_units
        return cls(
            smooth, fine, sign * root * z_value(fine_x * fine_y), suspicion, needs_confirming
        )

    @property
    def has_melted(self) -> bool:
        """Say whether an artefact is so likely that the finer fit's p-value must count."""
        return self.suspicion > _MELTED

    @property
    def share_left(self) -> float:
        """Return the factor by which the strength that the smooth fit found is to be believed."""
        return min(max(self.fine / self.smooth, 0.0), 1.0) if self.has_melted else 1.0

    @property
    def is_in_doubt(self) -> bool:
        """Say whether a rejection, if one is left, may still be an artefact."""
        if self.has_melted:
            return self.z < _FIRM_Z or self.share_left < _FIRM_SHARE
        return self.needs_confirming and self.z < _CONFIRMED + _PER_SUSPICION * self.suspicion

    def least_log_pvalue(self, weight: float) -> float:
        """Return the finer fit's log p-value if the finding has melted, and otherwise −∞.

        It allows for the finding's block having this ``weight`` in its test.
        """
        from scipy.special import log_ndtr

        if not self.has_melted:
            return -math.inf
        return min(float(log_ndtr(-max(self.z, 0))) + math.log(2 / weight), 0.0)


def verdict_of(checks: Sequence[Check], is_rejected: bool) -> str:
    """Sum up the checks of one subset, of which the first is that of its strongest test."""
    if not is_rejected:
        return "melts away"
    if all(check.is_in_doubt for check in checks):
        return "is in doubt"
    return "shrinks" if checks[0].has_melted else "stands"


def _correlation(x: HostArray, y: HostArray) -> float:
    """Return the correlation of two centred vectors, or 0 if either is zero."""
    return float(x @ y / (np.linalg.norm(x) * np.linalg.norm(y) or 1))


def _regress_out(x: HostArray, y: HostArray) -> HostArray:
    """Return the residuals of the vector x after a regression on y, without an intercept."""
    return x - y * (x @ y / (y @ y or 1))
