"""Checks of the conditional test's fits, which warn where its p-value may be unreliable."""

from collections.abc import Sequence

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.warnings import warn_unreliable
from nmhsic._scores.adjust.basis import MOST_INDICATORS
from nmhsic._scores.adjust.regression import Regression
from nmhsic._scores.adjust.residuals import Residual

_ROWS_PER_COLUMN = 50
"""A fit is trusted only with this many residual degrees of freedom for each given column."""
_FEWEST_ROWS = 100
"""It also needs this many in all."""
_NEARLY_DETERMINED = 3e-4
"""A variable with less than this share of its variance left counts as a function of the given."""


def check_residual_variance(name: str, residual: Residual) -> None:
    """Warn of a variable that the given columns nearly determine."""
    if residual.share_left < _NEARLY_DETERMINED:
        warn_of_function(name)


def check_rows(regression: Regression, is_cut_short: bool, count: int) -> None:
    """Warn if the rows are too few for the fits.

    ``is_cut_short`` says that the features' regression had too few rows for all that would help.
    ``count`` is the number of given columns, in which all the lags of a series count as one.
    """
    n = regression.problem.n
    if is_cut_short or regression.dof < max(_ROWS_PER_COLUMN * count, _FEWEST_ROWS):
        effect = regression.design_effect
        worth = f", worth {n / effect:,.0f} independent ones," * (effect > 1.5)
        warn_unreliable(
            f"{n:,} rows{worth} are too few to fit the effect of {count} given "
            f"column{'s' * (count > 1)} well, so the test may reject too often."
        )


def check_levels(name: str, count: int) -> None:
    """Warn if a given category has more levels than the design has indicators for."""
    if count > MOST_INDICATORS + 1:
        warn_unreliable(
            f"Only the {MOST_INDICATORS} commonest levels of {name!r} are told apart, so the test "
            "may reject too often. Join it to the largest given category."
        )


def check_groups(name: str, rows: HostArray, given: Sequence[HostArray]) -> None:
    """Warn if the given categories determine the variable.

    ``rows`` and each array in ``given`` hold the same random rows, in the shape (rows, columns).
    """

    def distinct(*columns: HostArray) -> int:
        return len(np.unique(np.hstack(columns), axis=0))

    cells = distinct(*given)
    if 2 * cells < len(rows) and distinct(rows) > 1 and distinct(rows, *given) == cells:
        warn_of_function(name)


def warn_of_function(name: str) -> None:
    """Warn that the variable of this name is a function of the given columns."""
    warn_unreliable(
        f"Variable {name!r} is a function of the given columns, or nearly so. Little of it is left "
        "to test but the error of the fit, so do not rely on this p-value."
    )
