"""Design: how the rows belong together, as `arrange/` has read it from the arguments.

It is one of two things. Either the rows are exchangeable, perhaps within groups, and can be
permuted. Or they fall into independent units, for the sandwich.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem, refuse_indefinite_kernels
from nmhsic._compute.resources import Resources
from nmhsic._data.sample import Sample
from nmhsic._data.timeline import Timeline
from nmhsic._scores.units import Units
from nmhsic.kernels import Discrete
from nmhsic.kernels._base import Kernel

FEWEST_STEPS = 20


@dataclass(frozen=True)
class Design:
    """A sample, with all that is known of its rows. Variables are known by their positions."""

    sample: Sample
    """Its missing values are NaN, and only tested variables have any, except in empty slots."""
    kernels: Sequence[Kernel]
    """A given column's kernel only says whether it is a category, by being discrete."""
    gaps: Sequence[Hashable]
    """Each variable has an entry, which is equal for those that are missing in the same rows."""
    tested: tuple[int, ...]
    given: tuple[int, ...]
    seed: int
    resources: Resources
    units: Units | None = None
    """They are None where the rows are exchangeable. Otherwise the sample ends with their key."""
    n_clusters: int | None = None
    crossed: tuple[int, int] | None = None
    """If the rows are clustered both ways, these count the clusters of each way."""
    fixed_effects: tuple[int, ...] = ()
    """The variables are centred within these categories, which the user has not given."""
    within: "Design | None" = None
    """These are the same rows with an effect for each cluster, if that leaves anything."""
    timeline: Timeline | None = None
    """With ``time``, the sample has a row for each of its slots."""
    lags: int | None = None
    is_conditional: bool = False
    n_effective: float | None = None
    """Only a survey has it. Its weighted rows are worth so many rows of equal weight."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        kernels: Sequence[Kernel],
        n_tested: int,
        seed: int,
        resources: Resources,
        gaps: Sequence[Hashable] | None = None,
    ) -> "Design":
        """Start a design of exchangeable rows, whose variables after the tested ones are given."""
        tested, given = tuple(range(n_tested)), tuple(range(n_tested, len(kernels)))
        return cls(sample, kernels, gaps or [None] * len(kernels), tested, given, seed, resources)

    @property
    def is_exchangeable(self) -> bool:
        return self.units is None

    @property
    def is_survey(self) -> bool:
        return self.n_effective is not None

    @property
    def survey_fields(self) -> dict[str, Any]:
        """The fields in which a result describes a survey's design."""
        if not (self.units and (strata := self.units.strata)):
            return {}
        counts = {"n_strata": int(strata.of_unit[-1]) + 1, "design_dof": strata.dof}
        return {"n_effective": self.n_effective} | counts

    @property
    def has_dependent_rows(self) -> bool:
        return self.timeline is not None or self.n_clusters is not None

    @property
    def backend(self) -> ArrayBackend:
        is_thread_safe = all(kernel._domain != "objects" for kernel in self.kernels)
        return self.resources.backend(self.sample.like, is_thread_safe)

    def is_category(self, m: int) -> bool:
        """Say whether given column m is a category."""
        return self.kernels[m] == Discrete()

    def complete_rows(self, columns: Sequence[int]) -> Sample:
        """Return a sample of some variables, on the rows in which all of them are present."""
        return self.sample.only(columns).complete_in(range(len(columns)))

    def by_gaps(self, columns: Sequence[int]) -> list[list[int]]:
        """Sort some variables into those that are missing in the same rows."""
        alike: dict[Hashable, list[int]] = {}
        for m in columns:
            alike.setdefault(self.gaps[m], []).append(m)
        return list(alike.values())

    def problem_of(self, columns: Sequence[int]) -> Problem:
        """Fit the kernels of some variables, on the rows in which all of them are present."""
        if (key := tuple(columns)) not in self._latest_problem:
            kernels = [self.kernels[m] for m in columns]
            problem = Problem.of(self.complete_rows(columns), kernels, self.seed, self.resources)
            refuse_indefinite_kernels(problem)
            self._latest_problem.clear()
            self._latest_problem[key] = problem
        return self._latest_problem[key]

    @functools.cached_property
    def _latest_problem(self) -> dict[tuple[int, ...], Problem]:
        """The steps of a joint test ask for the same one in turn."""
        return {}
