"""When a large-sample law is not to be trusted. `make calibrate` checks the thresholds in part."""

from collections.abc import Sequence

import numpy as np

from nmhsic._arrays import HostArray
from nmhsic._mixture import ChiSquareMixture
from nmhsic._problem import Problem

MOST_VARIABLES = 10
_MOST_VARIABLES_FOR_BOOTSTRAP = 4
_FEWEST_EVENTS = 25
_MOST_EXCESS_VARIANCE = 0.05
"""As a share of the law's own. It would move a level of 5% to about 5.4%."""
_TOO_WIDE = "some rows weigh too much, as happens with many columns or categories"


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


def uneven_rows(
    n: int, law: ChiSquareMixture, spreads: Sequence[float], counts: Sequence[int]
) -> str | None:
    """For two variables' features, whose squared norms have the relative variances ``spreads``.

    How the large norms happen to pair up adds variance that the law lacks, and so does a
    covariance taken from only ``counts`` rows. Both matter once the law has many terms.
    """
    sampling = sum(own * (1 / count - 1 / n) for own, count in zip(spreads, counts, strict=True))
    excess = (spreads[0] * spreads[1] / n + sampling) * law.mean**2
    return None if excess <= _MOST_EXCESS_VARIANCE * law.variance else _TOO_WIDE


def lonely_landmarks(n: int, shares: Sequence[float]) -> str | None:
    """``shares`` is how much of a landmark's variance its own row makes up, for each variable.

    In high dimension that is much, and two such rows meeting by chance outweigh the rest.
    """
    first, second = sorted(shares)[-2:]
    return None if n * (first * second) ** 2 / 2 <= _MOST_EXCESS_VARIANCE else _TOO_WIDE


def bootstrap(problem: Problem) -> str | None:
    return many_variables(problem, _MOST_VARIABLES_FOR_BOOTSTRAP)


def many_variables(problem: Problem, most: int = MOST_VARIABLES) -> str | None:
    return f"there are more than {most} variables" if problem.n_variables > most else None
