"""The decision table behind "auto", for the HSIC of all the variables.

The manual shows it, and a test keeps the two alike. In each part of the table the first
rule that applies decides. The rules look at shapes, options and each variable alone, never at
timings or at how the rows are paired, so they cannot bias a test.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from nmhsic._common.arrays import to_host
from nmhsic._compute.problem import Problem
from nmhsic._features.variable import PilotRows
from nmhsic._hsic.estimators.features import Features
from nmhsic._hsic.options import Options
from nmhsic._inference.asymptotic.null import MOST_VARIABLES
from nmhsic._inference.resampling.replicates import MOST_ROWS_FOR_PERMUTATIONS
from nmhsic.kernels._discrete import FittedDiscrete

Choice = TypeVar("Choice")

MANY_VARIABLES = 5
"""From here on, the product of the kernels dilutes a dependence between a few of the variables."""
MOST_ROWS_TO_PERMUTE_A_PART = 10_000
"""On more rows, permuting all the variables would take far longer than the pairs and triples."""
MOST_LANDMARKS_TO_PERMUTE = 256
"""Every resample costs a product for each row and landmark."""


@dataclass(frozen=True)
class Situation:
    """The facts that the rules turn on."""

    problem: Problem
    options: Options

    @property
    def count(self) -> int:
        """The number of variables."""
        return self.problem.n_variables

    @property
    def is_small(self) -> bool:
        """Whether the rows are so few that permuting them is cheap."""
        return self.problem.n <= MOST_ROWS_FOR_PERMUTATIONS

    def is_exact_within(self, rows: float) -> bool:
        """Say whether the exact test is allowed and affordable, and has at most so many rows.

        Groups make a row count twice. Affordable means that n²(M − 1) is at most 2,000².
        """
        is_asymptotic = self.options.null == "spectral" or self.options.prefers_asymptotic
        size = self.problem.n * (2 if self.problem.sample.is_grouped else 1)
        return not is_asymptotic and size <= min(rows, 2000 / (self.count - 1) ** 0.5)

    @property
    def categories(self) -> list[bool]:
        """Whether each variable has the discrete kernel."""
        return [isinstance(kernel, FittedDiscrete) for kernel in self.problem.kernels]

    @property
    def are_single_columns(self) -> bool:
        """Whether every variable is a category, a scalar or a constant."""
        return all(
            is_category or self.problem.is_scalar(m) or self.problem.sample.variables[m].is_constant
            for m, is_category in enumerate(self.categories)
        )

    @functools.cached_property
    def features_suffice(self) -> bool:
        """Whether the "features" estimator takes these variables, and can represent their kernels.

        It cannot if a scalar's bulk spans more bandwidths than its 64 landmarks cover.
        """
        problem, factors = self.problem, self.options.bandwidth_factors(self.count)
        narrowest = min(map(min, factors), default=1.0)

        scalars = filter(problem.is_scalar, range(self.count))
        return Features.takes_so_many(problem.sample) and all(
            PilotRows(problem, m).span(narrowest) <= 64 for m in scalars
        )

    @functools.cached_property
    def product_vanishes(self) -> bool:
        """Whether the product of all kernels needs over 30 times the rows of any pair's test.

        Each other variable scales a pair's signal by its kernel's mean, and the noise by the root
        of its mean square.
        """
        if self.count < 3:
            return False
        factors = []
        for m, kernel in enumerate(self.problem.kernels):
            rows = self.problem.pilot[m]
            points = kernel.encode(rows[: min(128, rows.shape[0]), :])
            gram = to_host(kernel.gram(points, points))
            values = gram[~np.eye(len(gram), dtype=bool)]
            factors.append(abs(values.mean()) / max(np.sqrt(np.mean(values**2)), 1e-300))
        return bool(np.prod(sorted(factors)[2:]) < 0.03)


@dataclass(frozen=True)
class LandmarkCount:
    """A number of landmarks that grows as √n, up to a limit."""

    per_root: int
    most: int

    def on(self, n: int) -> int:
        return min(round(self.per_root * n**0.5), self.most)

    def __str__(self) -> str:
        return f"{self.per_root}√n, up to {self.most:,}"


@dataclass(frozen=True)
class Rule(Generic[Choice]):
    """One row of the decision table. The manual prints ``when``, ``choice`` and ``because``."""

    when: str
    applies: Callable[[Situation], bool]
    choice: Choice
    because: str


def decide(rules: Sequence[Rule[Choice]], situation: Situation) -> Choice:
    """Return the choice of the first rule that applies."""
    return next(rule.choice for rule in rules if rule.applies(situation))


ESTIMATOR = (
    Rule(
        "You give `landmarks` or `redraw_landmarks`",
        lambda s: s.options.landmarks is not None or s.options.redraw_landmarks,
        "nystrom",
        "These are the paper's options",
    ),
    Rule(
        "The null is the wild bootstrap",
        lambda s: s.options.null == "wild-bootstrap",
        "incomplete",
        "No other estimator has it",
    ),
    Rule(
        "The null is gamma or the bootstrap",
        lambda s: s.options.null in ("gamma", "bootstrap"),
        "exact",
        "No other estimator has them",
    ),
    Rule(
        "You give `n_landmarks`",
        lambda s: s.options.n_landmarks is not None,
        "landmarks",
        "You asked for an approximation",
    ),
    Rule(
        "The exact test is affordable, and has up to 550 rows (600 for a pair, half with groups)",
        lambda s: s.is_exact_within(600 if s.count == 2 else 550),
        "exact",
        "Nothing is quicker",
    ),
    Rule(
        "Features suffice, and every variable is a scalar or a category",
        lambda s: s.features_suffice and s.are_single_columns,
        "features",
        "They keep 99.9% of each variable's variance",
    ),
    Rule(
        "The exact test is affordable",
        lambda s: s.is_exact_within(np.inf),
        "exact",
        "Landmarks lose power on wide variables",
    ),
    Rule(
        "Features suffice, and some variable is a category",
        lambda s: s.features_suffice and any(s.categories),
        "features",
        "Landmarks miss the rarer levels",
    ),
    Rule("Otherwise", lambda s: True, "landmarks", "They take any variables, in linear time"),
)
"""The estimator, where "landmarks" is "nystrom-features" for a pair and else "projected"."""

NULL = (
    Rule(
        "There are up to 2,000 rows",
        lambda s: s.is_small and not s.options.prefers_asymptotic,
        "permutation",
        "Few rows are cheap to permute, and the level is exact",
    ),
    Rule(
        "There are over 10 variables",
        lambda s: s.count > MOST_VARIABLES,
        "permutation",
        "The spectral null is inaccurate for so many",
    ),
    Rule("Otherwise", lambda s: True, "spectral", "It needs no resampling"),
)
"""The null to try first. The exact estimator permutes in any case."""

LANDMARKS = (
    Rule(
        "The product of the kernels is nearly zero",
        lambda s: s.product_vanishes,
        LandmarkCount(8, 128),
        "No number would give the test power",
    ),
    Rule(
        "There are over 10 variables",
        lambda s: s.count > MOST_VARIABLES,
        LandmarkCount(8, 256),
        "Each landmark costs a kernel value for every variable",
    ),
    Rule(
        "There are five or more variables",
        lambda s: s.count >= MANY_VARIABLES,
        LandmarkCount(4, 512),
        "The pairs and triples have most of the weight",
    ),
    Rule(
        "There are up to five columns in all",
        lambda s: sum(variable.width for variable in s.problem.sample.variables) <= 5,
        LandmarkCount(8, 512),
        "They span so few dimensions well",
    ),
    Rule("Otherwise", lambda s: True, LandmarkCount(8, 1000), "Wide variables need many"),
)
"""The number of landmarks, where "auto" chose an estimator that has them."""
