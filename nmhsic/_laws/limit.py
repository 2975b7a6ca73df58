"""A large-sample law, with the measurements from which `_testing.doubts` judges it."""

from collections.abc import Sequence
from dataclasses import dataclass

from nmhsic._laws.mixture import ChiSquareMixture


@dataclass(frozen=True)
class Limit:
    """The measurements depend on the marginals alone, so acting on them cannot bias a test."""

    law: ChiSquareMixture
    kurtoses: Sequence[float] | None = None
    """Of each variable's features. A value seen in a share p of the rows makes it 1/p."""
    neighbours: float | None = None
    """The rows near a typical landmark."""
    excess_variance: float = 0.0
    """What rows of uneven weight add to the statistic's variance, as a share of the law's."""
    error: float | None = None
    """Of the law's 95% point, in standard deviations, where the permutations' moments are known."""
    caveat: str | None = None
    """A weakness that no measurement could rule out."""
