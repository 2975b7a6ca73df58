"""The options of a call, checked before any data is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._common.checks import (
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_probability,
)
from nmhsic._common.runner import Runner, available_cores
from nmhsic._compute import select_backend
from nmhsic._compute.array import ArrayBackend
from nmhsic._estimators import ESTIMATORS
from nmhsic._procedures.joint.nulls import ASYMPTOTIC, RESAMPLING

DEFAULT_MAX_MEMORY = 2 * 10**9
_DEFAULT_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1, 2)


@dataclass
class Resources:
    workers: int | None = None
    max_memory: int = DEFAULT_MAX_MEMORY
    dtype: Any = "float64"
    progress: bool | None = None

    def __post_init__(self) -> None:
        uses_all = self.workers is None or self.workers == -1
        self.threads = available_cores() if uses_all else check_count("workers", self.workers)
        self.max_memory = int(check_positive("max_memory", self.max_memory))
        # Accepts "float32", numpy.float32, and another library's own float32.
        self.dtype = getattr(self.dtype, "__name__", str(self.dtype)).rpartition(".")[2]
        check_choice("dtype", self.dtype, ("float64", "float32"))
        if self.progress is not None:
            self.progress = check_flag("progress", self.progress)

    def backend(self, like: Array, work: float, is_thread_safe: bool = True) -> ArrayBackend:
        """Choose how to do so much work on the device of ``like``."""
        is_threaded = isinstance(like, np.ndarray) and is_thread_safe
        runner = Runner(self.threads if is_threaded else 1, self.progress)
        return select_backend(like, work, runner, self.max_memory, self.dtype == "float32")


@dataclass
class EstimatorOptions:
    estimator: str
    n_landmarks: int | None
    landmarks: Any

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("auto", *ESTIMATORS))
        if self.n_landmarks is not None:
            self.n_landmarks = check_count("n_landmarks", self.n_landmarks)
        if self.landmarks is None:
            return
        if self.n_landmarks is not None:
            raise ValueError("Give `landmarks` or `n_landmarks`, not both.")
        self.landmarks = to_host(self.landmarks)
        if self.landmarks.ndim != 1 or self.landmarks.dtype.kind not in "iu":
            raise ValueError("`landmarks` must be a non-empty list of whole row numbers.")

    def landmarks_within(self, n: int, n_dropped: int) -> HostArray | None:
        if self.landmarks is None:
            return None
        if n_dropped:
            raise ValueError("`landmarks` is ambiguous once rows are dropped. Drop them first.")
        if outside := np.count_nonzero((self.landmarks < 0) | (self.landmarks >= n)):
            raise ValueError(f"{outside:,} of the `landmarks` are not among the {n:,} rows.")
        return self.landmarks.astype(np.int64)


@dataclass
class NullOptions:
    null: str = "auto"
    n_resamples: int = 999
    alpha: float = 0.05
    pairwise: bool = False
    aggregate: Any = False
    redraw_landmarks: bool = False
    interactions: bool | None = None

    def __post_init__(self) -> None:
        check_choice("null", self.null, ("auto", *RESAMPLING, *ASYMPTOTIC))
        self.n_resamples = check_count("n_resamples", self.n_resamples)
        self.alpha = check_probability("alpha", self.alpha)
        self.pairwise = check_flag("pairwise", self.pairwise)
        self.redraw_landmarks = check_flag("redraw_landmarks", self.redraw_landmarks)
        if self.interactions is not None:
            self.interactions = check_flag("interactions", self.interactions)
        if self.interactions and self.pairwise:
            raise ValueError("`interactions` and `pairwise` are different tests. Choose one.")

    def bandwidth_factors(self, n_variables: int) -> list[tuple[float, ...]]:
        """For each test to aggregate, a factor for each variable; empty for a single test."""
        grid = self.aggregate
        if isinstance(grid, bool | np.bool_):
            grid = _DEFAULT_FACTORS if grid else ()
        elif not isinstance(grid, Sequence | np.ndarray) or isinstance(grid, str) or not len(grid):
            raise ValueError(f"`aggregate` must be True, False or a list of factors, not {grid!r}.")
        rows = [list(row) if np.ndim(row) else [row] * n_variables for row in grid]
        if any(len(row) != n_variables for row in rows):
            raise ValueError(
                f"Each entry of `aggregate` must be one factor, or one for each of the "
                f"{n_variables} variables."
            )
        return [tuple(check_positive("aggregate", factor) for factor in row) for row in rows]
