"""A large-sample law, with the measurements from which `_testing.doubts` judges it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture


@dataclass(frozen=True)
class Limit:
    """The measurements depend on the marginals alone, so acting on them cannot bias a test."""

    law: ChiSquareMixture
    kurtoses: Sequence[float] | None = None
    """Of each variable's features. A value seen in a share p of the rows makes it 1/p."""
    weights: Sequence[float] | None = None
    """How much each variable's features vary, relative to their mean; alike if not given."""
    rows: float | None = None
    """What the rows behind the law are worth, if less than n."""
    events: tuple[float, float] | None = None
    """The coincidences of rows that drive the statistic, and its degrees of freedom."""
    neighbours: float | None = None
    """The rows near a typical landmark."""
    excess_variance: float = 0.0
    """What rows of uneven weight add to the statistic's variance, as a share of the law's."""
    skew: float = 0.0
    """The skewness that the statistic has beyond the law's."""
    error: float | None = None
    """Of the law's 95% point, in standard deviations, where the permutations' moments are known."""
    caveat: str | None = None
    """A weakness that no measurement could rule out."""


def share_near_landmarks(means: HostArray, squares: HostArray) -> float:
    """Of the rows, from the mean and the mean square of the product kernel at each landmark."""
    reached = (squares > 0) & (means != 0)
    if not reached.any():
        return 0.0
    inverse_shares = squares[reached] / means[reached] / means[reached]
    return float(1 / np.average(inverse_shares, weights=(squares[reached] / squares.max()) ** 2))
