"""When a large-sample law is not to be trusted. The thresholds come from `make calibrate`."""

from collections.abc import Sequence

import numpy as np

from nmhsic._arrays import HostArray
from nmhsic._problem import Problem

MOST_VARIABLES = 10
_FEWEST_EVENTS = 25


def rare_events(
    problem: Problem, kurtoses: Sequence[float], fewest: int = _FEWEST_EVENTS
) -> str | None:
    """A value seen in a share p of the rows gives its variable's features a kurtosis of 1/p."""
    varying = [m for m, variable in enumerate(problem.sample.variables) if not variable.is_constant]
    first, second = sorted(varying, key=lambda m: kurtoses[m])[-2:]
    if problem.n >= fewest * kurtoses[first] * kurtoses[second]:
        return None
    names = [problem.sample.variables[m].name for m in sorted((first, second))]
    return f"too few rows drive the statistic of {names[0]!r} and {names[1]!r}"


def sparse_landmarks(n: int, means: HostArray, squares: HostArray) -> str | None:
    """From the mean and the mean square of the product kernel at each landmark.

    For discrete kernels this is the rule that a chi-square test needs enough rows per cell.
    """
    reached = (squares > 0) & (means != 0)
    if reached.any():
        inverse_shares = squares[reached] / means[reached] / means[reached]
        weights = (squares[reached] / squares.max()) ** 2
        if n >= _FEWEST_EVENTS * np.average(inverse_shares, weights=weights):
            return None
    return "too few rows lie near each landmark"


def many_variables(problem: Problem) -> str | None:
    if problem.n_variables > MOST_VARIABLES:
        return f"there are more than {MOST_VARIABLES} variables"
    return None
