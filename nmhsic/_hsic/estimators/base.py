"""The interface that every estimator offers to the tests."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from nmhsic._common.arrays import HostArray
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sample
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.resampling.resampler import Resampler


@dataclass(frozen=True)
class Request:
    """What an estimator is asked to prepare."""

    n_landmarks: int | None = None
    landmarks: HostArray | None = None
    """The rows that the user chose as landmarks, of shape (landmarks,)."""
    redraw_landmarks: bool = False
    asymptotic_null: str | None = None
    """It is "gamma" or "spectral" if that null distribution will be needed."""
    shares_draws: bool = False
    """Whether its resamples must be those of other statistics too."""


class Estimator(ABC):
    """A statistic of the joint independence of all the variables.

    The constructor sums the rows. After that the estimator gives a resampler, or its asymptotic
    null.
    """

    name: ClassVar[str]
    nulls: ClassVar[tuple[str, ...]]
    """The valid nulls, the preferred resampling first."""
    most_variables: ClassVar[float] = math.inf
    most_variables_in_groups: ClassVar[float] = math.inf
    streams: ClassVar[bool] = True
    """Whether the statistic is made of sums that add across machines."""
    estimates_hsic: ClassVar[bool] = True
    """Whether the statistic over n estimates the squared HSIC, and is not only for testing."""
    is_a_norm: bool = True
    """Whether the statistic is a squared norm, which only rounding can make negative."""
    takes: ClassVar[tuple[str, ...]] = ("n_landmarks", "landmarks")
    """The fields of a `Request` that mean something to it."""

    statistic: float
    """It is n times the squared HSIC."""
    n_landmarks: int | None = None
    held_rows: HostArray | None = None
    """Rows that shaped the statistic itself, and so must stay in place."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem = problem
        self.request = request

    @classmethod
    def fit(cls, problem: Problem, request: Request) -> "Estimator":
        """Compute the statistic, and refuse one that is not finite."""
        estimator = cls(problem, request)
        if not math.isfinite(estimator.statistic):
            raise ValueError(
                "The statistic is not finite. Check the kernels' values and their scale."
            )
        return estimator

    @classmethod
    def takes_so_many(cls, sample: Sample) -> bool:
        """Say whether the estimator takes as many variables as the sample has."""
        in_groups = cls.most_variables_in_groups if sample.is_grouped else math.inf
        return len(sample.variables) <= min(cls.most_variables, in_groups)

    @classmethod
    @abstractmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        """Return a rough cost in table look-ups, of which a kernel value is worth ten."""

    @classmethod  # noqa: B027
    def check_affordable(cls, problem: Problem, null: str) -> None:
        """Refuse, before any work is done, a test that would not fit in memory."""

    @abstractmethod
    def resampler(self, null: str) -> Resampler:
        """Prepare to evaluate the statistic on the resamples of this null."""

    def null_distribution(self) -> NullDistribution:
        """Return the asymptotic null that the request named."""
        raise NotImplementedError

    @property
    def reported(self) -> float:
        """The statistic, unless it is a squared norm that rounding has put below zero."""
        return max(self.statistic, 0.0) if self.is_a_norm else self.statistic

    @property
    def resamples_in_place(self) -> bool:
        """Whether permutations need only a few rows at a time, so that they run on Dask."""
        return False

    @property
    def bandwidths(self) -> tuple[float | None, ...]:
        """Each variable's bandwidth as the statistic used it, or None if its kernel has none."""
        return tuple(kernel.bandwidth for kernel in self.problem.kernels)
