"""Checks of the conditional test's fits, which warn where its p-value may be unreliable."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.warnings import warn_unreliable
from nmhsic._procedures.conditional.design import MOST_INDICATORS
from nmhsic._procedures.conditional.regression import Regression
from nmhsic._procedures.conditional.residuals import Residual

_ROWS_PER_COLUMN = 50
_FEWEST_ROWS = 100
_NEARLY_DETERMINED = 0.01
_MOST_BIAS = 2.0
"""In standard errors."""


def check_fits(regression: Regression, residuals: Sequence[Residual], is_cut_short: bool) -> None:
    n, variables = regression.problem.n, regression.problem.sample.variables
    for residual in residuals:
        if residual.share_left < _NEARLY_DETERMINED:
            _warn_of_function(variables[residual.position].name)
    count = len(regression.given.positions)
    if is_cut_short or regression.rows < max(_ROWS_PER_COLUMN * count, _FEWEST_ROWS):
        warn_unreliable(
            f"{n:,} rows are too few to fit the effect of {count} given "
            f"column{'s' * (count > 1)} well, so the test may reject too often."
        )
        return
    # Where two fits lean on their finest functions, about as much may lie beyond those.
    beyond = np.ones(len(regression.candidates.finest))
    if regression.given.design.landmarks is not None:
        beyond[-1] = 2  # the radial functions close in more slowly than one column's splines
    for a, b in itertools.combinations(residuals, 2):
        if math.sqrt(n) * beyond @ np.sqrt(a.fit.fine_shares * b.fit.fine_shares) > _MOST_BIAS:
            warn_unreliable(
                f"Variables {variables[a.position].name!r} and {variables[b.position].name!r} "
                "both change with the given columns more sharply than the fit can follow, so the "
                "test may reject too often."
            )
            return


def check_levels(name: str, count: int) -> None:
    if count > MOST_INDICATORS + 1:
        warn_unreliable(
            f"Only the {MOST_INDICATORS} commonest levels of {name!r} are told apart, so the test "
            "may reject too often. Join it to the largest given category."
        )


def check_groups(name: str, rows: HostArray, given: Sequence[HostArray]) -> None:
    """Warn if, in some random rows, the given categories determine the variable."""

    def distinct(*columns: HostArray) -> int:
        return len(np.unique(np.hstack(columns), axis=0))

    cells = distinct(*given)
    if 2 * cells < len(rows) and distinct(rows) > 1 and distinct(rows, *given) == cells:
        _warn_of_function(name)


def _warn_of_function(name: str) -> None:
    warn_unreliable(
        f"Variable {name!r} is a function of the given columns, or nearly so. Little of it is left "
        "to test but the error of the fit, so do not rely on this p-value."
    )
