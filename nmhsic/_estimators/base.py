"""What the testing layer knows of an estimator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nmhsic._arrays import Array, HostArray
from nmhsic._mixture import ChiSquareMixture
from nmhsic._problem import Problem


@dataclass(frozen=True)
class Request:
    """What an estimator is asked to prepare."""

    n_landmarks: int | None = None
    landmarks: HostArray | None = None
    redraw_landmarks: bool = False
    limit: str | None = None
    """The null, if its law must be computed: "gamma" or "spectral"."""


@dataclass(frozen=True)
class Resampler:
    evaluate: Callable[[HostArray], Array]
    """From a batch of draws to their statistics, which stay on the device."""
    observed: float
    tolerance: float
    """Statistics this close are equal but for rounding."""
    cost: float
    """Of one draw, in table look-ups."""
    held_rows: HostArray | None = None
    """Rows that shaped the statistic itself, and so must stay in place.

    Draws then reorder only the other rows, numbered from 0 in their original order.
    """


@dataclass(frozen=True)
class Limit:
    law: ChiSquareMixture
    doubt: str | None = None
    """Why the law may fit this sample poorly. It depends on the marginals alone."""


class Estimator(ABC):
    """Prepares once, in the constructor; then evaluates resamples, or gives its limit law."""

    name: ClassVar[str]
    nulls: ClassVar[tuple[str, ...]]
    """The valid nulls, the preferred resampling first."""
    two_variables_only: ClassVar[bool] = False
    streams: ClassVar[bool] = True
    """Whether the statistic is made of sums that add across machines."""
    estimates_hsic: ClassVar[bool] = True
    is_a_norm: ClassVar[bool] = True
    takes: ClassVar[tuple[str, ...]] = ("n_landmarks", "landmarks")
    """The fields of a `Request` that mean something to it."""

    statistic: float
    """n times the squared HSIC."""
    n_landmarks: int | None = None

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem = problem
        self.request = request

    @classmethod
    @abstractmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        """A rough cost in table look-ups, of which a kernel value is worth ten."""

    @classmethod  # noqa: B027
    def check_affordable(cls, problem: Problem, null: str) -> None:
        """Refuse, before any work is done, a test that would not fit in memory."""

    @abstractmethod
    def resampler(self, null: str) -> Resampler: ...

    def limit(self) -> Limit:
        raise NotImplementedError

    @property
    def bandwidths(self) -> tuple[float | None, ...]:
        return tuple(kernel.bandwidth for kernel in self.problem.kernels)


def require_memory(problem: Problem, needed: float, subject: str, instead: str) -> None:
    if needed > problem.backend.max_memory:
        raise MemoryError(
            f"{subject} on {problem.n:,} rows needs {needed / 1e9:,.3g} GB, more than "
            f"`max_memory` ({problem.backend.max_memory / 1e9:,.3g} GB). Use {instead}, "
            "or raise `max_memory`."
        )


def check_rows_are_left(n: int, held_rows: HostArray) -> None:
    if n - len(held_rows) < 2:
        raise ValueError(
            f"A test holds its {len(held_rows):,} landmark rows in place, which leaves none of "
            f'the {n:,} rows to permute. Use fewer landmarks, or estimator="exact".'
        )


def free_rows(n: int, held_rows: HostArray) -> HostArray:
    check_rows_are_left(n, held_rows)
    return np.delete(np.arange(n), held_rows)


def norm_tolerance(n: int, statistic: float, error: float) -> float:
    """How far n‖v‖² can move when v is off by ``error``."""
    return 2 * math.sqrt(n * max(statistic, 0.0)) * error + n * error**2
