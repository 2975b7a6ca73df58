"""Checks of the conditional test's fits, which warn where its p-value may be unreliable."""

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._common.random import FIXED_SEED, random_rows, stream
from nmhsic._common.warnings import warn_unreliable
from nmhsic._scores.adjust.basis import MOST_INDICATORS
from nmhsic._scores.adjust.regression import Regression
from nmhsic._scores.adjust.residuals import Residual
from nmhsic._scores.design import Design

_ROWS_PER_COLUMN = 15
"""A fit is trusted only with this many residual degrees of freedom for each given column."""
_ROWS_TO_SEE_FUNCTIONS = 2000
_NEARLY_DETERMINED = 3e-4
"""A variable with less than this share of its variance left counts as a function of the given."""


def check_residual_variance(name: str, residual: Residual) -> None:
    """Warn of a variable that the given columns nearly determine."""
    if residual.share_left < _NEARLY_DETERMINED:
        warn_of_function(name)


def check_rows(regression: Regression, effect: float, is_cut_short: bool, count: int) -> None:
    """Warn if the rows are too few for the fits.

    ``is_cut_short`` says that the second regression had too few rows for all that would help.
    ``count`` is the number of given columns, in which all the lags of a series count as one.
    ``effect`` rows are worth one independent row.
    """
    n = regression.sample.n
    if is_cut_short or regression.dof(effect) < _ROWS_PER_COLUMN * max(count, 1):
        worth = f", worth {n / effect:,.0f} independent ones," if effect > 1.5 else ""
        cause = f"{count} given column{'s' * (count > 1)}" if count else "the past"
        warn_unreliable(
            f"{n:,} rows{worth} are too few to fit the effect of {cause} well, so the test may "
            "reject too often."
        )


def check_levels(name: str, count: int) -> None:
    """Warn if a given category has more levels than the basis has indicators for."""
    if count > MOST_INDICATORS + 1:
        warn_unreliable(
            f"Only the {MOST_INDICATORS} commonest levels of {name!r} are told apart, so the test "
            "may reject too often. Join it to the largest given category."
        )


def check_groups(design: Design) -> None:
    """Warn of any variable that the groups determine, by some random rows."""

    def distinct(*columns: HostArray) -> int:
        return len(np.unique(np.nan_to_num(np.hstack(columns), nan=np.inf), axis=0))

    sample = design.sample
    rows = random_rows(stream(FIXED_SEED, "nodes"), sample.n, _ROWS_TO_SEE_FUNCTIONS)
    *arrays, groups = map(to_host, sample.collect([rows] * len(sample.variables)).arrays)
    if 2 * (cells := distinct(groups)) < len(rows):
        for variable, values in zip(sample.variables, arrays, strict=True):
            if distinct(values) > 1 and distinct(values, groups) == cells:
                warn_of_function(variable.name)


def warn_of_function(name: str) -> None:
    """Warn that the variable of this name is a function of the given columns."""
    warn_unreliable(
        f"Variable {name!r} is a function of the given columns, or nearly so. Little of it is left "
        "to test but the error of the fit, so do not rely on this p-value."
    )
