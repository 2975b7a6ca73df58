"""A large-sample null distribution, and whether it can be trusted on the sample at hand.

`make bench NAME=calibrate` measures the level on each side of the thresholds here.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._data.sample import Sample
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.evidence import Evidence

MOST_VARIABLES = 10
"""The product of more kernels rests on so few pairs of rows that it is far from its limit."""
FEWEST_COINCIDENCES = 25
"""A count with a smaller mean is too skewed to pass for normal, as in a chi-square test."""
_FEWEST_IF_ERROR_IS_KNOWN = 10
"""Fewer coincidences will do where the null is also checked against the permutations' moments."""
_MOST_EXCESS_VARIANCE = 0.05
"""This much would move a level of 5% to about 5.4%."""
_MOST_SKEW = 0.1
"""This much would move a level of 1% to about 1.2%."""
_LARGEST_ERROR = 0.2
"""This much would move a level of 5% to about 3% or 7%."""
_SMALLEST_LEVEL = 0.001
"""A null must hold as far out as the default 999 permutations would reach."""
MOST_EXCESS_LEVEL = 0.2
"""This is the relative error that is accepted in a tail: a level of 5% may become 6%."""


@dataclass(frozen=True)
class NullDistribution:
    """A mixture of chi-squares, with diagnostics of how well it fits the sample.

    They depend on the marginals alone, so acting on them cannot bias a test. Only those of
    `groups.py` use rows as they are paired.
    """

    mixture: ChiSquareMixture
    kurtoses: Sequence[float] | None = None
    """The kurtosis of each variable's features. A value in a share p of the rows makes it 1/p."""
    weights: Sequence[float] | None = None
    """How much each variable's features vary, relative to their mean; alike if not given."""
    rows: float | None = None
    """The effective number of rows behind the mixture, if that is less than n."""
    coincidences: tuple[float, float] | None = None
    """The expected coincidences that drive the statistic, and its degrees of freedom.

    A coincidence is a row in which the variables take their most influential values together.
    """
    neighbours: float | None = None
    """The number of rows near a typical landmark."""
    excess_variance: float = 0.0
    """What rows of uneven weight add to the statistic's variance, as a share of the mixture's."""
    skew: float = 0.0
    """The skewness that the statistic has beyond the mixture's."""
    error: float | None = None
    """The error of the 95% point in standard deviations, if the permutations' moments are known."""
    caveat: str | None = None
    """A weakness that no diagnostic could rule out."""
    name: str = "spectral"

    def evidence(self, statistic: float, alpha: float | None = None) -> Evidence:
        """Test a statistic. Given a level, also find the critical value."""
        found = Evidence.of_log(self.mixture.log_sf(statistic), self.name)
        if alpha is None:
            return found
        return replace(found, critical_value=self.mixture.isf(alpha), law=vars(self.mixture))

    def weakness(self, sample: Sample) -> str | None:
        """Say why p-values down to 0.001 may be inaccurate on this sample, if they may."""
        if self.caveat:
            return self.caveat
        if len(sample.variables) > MOST_VARIABLES:
            return f"there are more than {MOST_VARIABLES} variables"
        if names := self._sparsest_pair(sample):
            return f"too few rows drive the statistic of {names[0]!r} and {names[1]!r}"
        if self.coincidences:
            coincidences, dof = np.array(self.coincidences)[:, None]
            if not are_reliable(coincidences, dof, _SMALLEST_LEVEL)[0]:
                causes = "rare events or many categories"
                return f"too few rows drive the statistic, as happens with {causes}"
        # For discrete kernels this is the rule that a chi-square test needs enough rows per cell.
        if self.neighbours is not None and self.neighbours < FEWEST_COINCIDENCES:
            return "too few rows lie near each landmark"
        if self.excess_variance > _MOST_EXCESS_VARIANCE:
            return "some rows weigh too much, as happens with many columns or categories"
        if self.skew > _MOST_SKEW or abs(self.error or 0.0) > _LARGEST_ERROR:
            return "there are too few rows for so many variables or columns"
        return None

    def _sparsest_pair(self, sample: Sample) -> list[str] | None:
        """Name the two variables whose large values coincide least, if the rows are too few."""
        if (kurtoses := self.kurtoses) is None:
            return None
        varying = [m for m, variable in enumerate(sample.variables) if not variable.is_constant]
        # A rare event does no harm beside two variables that outweigh it.
        weights = self.weights or [1.0] * len(kurtoses)
        pairs = {
            (a, b): (weights[a] * weights[b]) ** 2 for a, b in itertools.combinations(varying, 2)
        }
        total = sum(pairs.values())
        needs = {
            (a, b): kurtoses[a] * kurtoses[b] * (weight / total if total else 1.0)
            for (a, b), weight in pairs.items()
            if weight >= 1e-12 * total
        }
        needed = max(needs.values()) * len(pairs) if self.weights is None else sum(needs.values())
        fewest = FEWEST_COINCIDENCES if self.error is None else _FEWEST_IF_ERROR_IS_KNOWN
        if (self.rows or sample.n) >= fewest * needed:
            return None
        return [sample.variables[m].name for m in max(needs, key=needs.__getitem__)]


def are_reliable(coincidences: HostArray, dof: HostArray, level: float) -> HostArray:
    """Say which of some nulls, each with its exact mean and variance, can be read at this level.

    The arrays have the shape (nulls,). The best nulls are accepted while their errors together
    raise the level of all by at most a fifth.
    """
    errors = tail_errors(coincidences, dof, -NormalDist().inv_cdf(level / 2))
    order = np.argsort(errors, kind="stable")
    accepted = np.empty(len(errors), dtype=bool)
    accepted[order] = np.cumsum(errors[order]) <= MOST_EXCESS_LEVEL * len(errors)
    return accepted & (errors <= 1)


def tail_errors(coincidences: HostArray, dof: HostArray, z: HostArray | float) -> HostArray:
    """Estimate the relative error of tails as small as a normal distribution's beyond ±z.

    A mixture of chi-squares lacks the skew of a count of coincidences. By the Edgeworth series, the
    error that follows grows fast with the depth of the tail. The arrays have the shape (nulls,).
    """
    errors = (z**3 / 4 + z**6 / 65 / np.sqrt(dof)) / coincidences
    return np.where(coincidences >= FEWEST_COINCIDENCES, errors, np.inf)


def share_near_landmarks(means: HostArray, squares: HostArray) -> float:
    """Estimate the share of the rows that lie near a typical landmark.

    The kernel's means and mean squares have the shape (landmarks,).
    """
    reached = (squares > 0) & (means != 0)
    if not reached.any():
        return 0.0
    inverse_shares = squares[reached] / means[reached] / means[reached]
    return float(1 / np.average(inverse_shares, weights=(squares[reached] / squares.max()) ** 2))
