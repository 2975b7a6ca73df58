"""The options of the joint test, which are checked before any data is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from nmhsic._common.arrays import to_host
from nmhsic._common.checks import (
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_probability,
)
from nmhsic._data.sample import Sample
from nmhsic._hsic.estimators.base import Request

EstimatorName: TypeAlias = Literal[
    "auto",
    "exact",
    "features",
    "nystrom",
    "projected",
    "nystrom-features",
    "rff",
    "nfsic",
    "incomplete",
]
NullName: TypeAlias = Literal[
    "auto", "permutation", "bootstrap", "shift", "wild-bootstrap", "gamma", "spectral"
]
ASYMPTOTIC = ("gamma", "spectral")
_DEFAULT_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1, 2)


@dataclass
class Options:
    """All but the last are the public tests' arguments that have the same names."""

    estimator: str = "auto"
    null: str = "auto"
    n_landmarks: int | None = None
    landmarks: Any = None
    n_resamples: int = 999
    alpha: float = 0.05
    interactions: bool | None = None
    aggregate: Any = False
    pairwise: bool = False
    redraw_landmarks: bool = False
    prefers_asymptotic: bool = False
    """Whether "auto" permutes only where the spectral null is unreliable, however few the rows."""

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, get_args(EstimatorName))
        check_choice("null", self.null, get_args(NullName))
        self._check_landmarks()
        self.n_resamples = check_count("n_resamples", self.n_resamples)
        self.alpha = check_probability("alpha", self.alpha)
        self.pairwise = check_flag("pairwise", self.pairwise)
        self.redraw_landmarks = check_flag("redraw_landmarks", self.redraw_landmarks)
        if isinstance(self.aggregate, np.bool_):
            self.aggregate = bool(self.aggregate)
        if self.interactions is not None:
            self.interactions = check_flag("interactions", self.interactions)
        if self.interactions and self.pairwise:
            raise ValueError("`interactions` and `pairwise` are different tests. Choose one.")

    def _check_landmarks(self) -> None:
        if self.n_landmarks is not None:
            self.n_landmarks = check_count("n_landmarks", self.n_landmarks)
        if self.landmarks is None:
            return
        if self.n_landmarks is not None:
            raise ValueError("Give `landmarks` or `n_landmarks`, not both.")
        rows = self.landmarks = to_host(self.landmarks)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows):
            raise ValueError("`landmarks` must be a non-empty list of whole row numbers.")

    @property
    def asks_for_landmarks(self) -> bool:
        return self.n_landmarks is not None or self.landmarks is not None or self.redraw_landmarks

    @property
    def names_the_test(self) -> bool:
        """Whether the user asked for a particular test of the HSIC of all the variables."""
        is_named = (self.estimator, self.null) != ("auto", "auto") or self.asks_for_landmarks
        return is_named or self.aggregate is not False or self.pairwise

    def request(self, sample: Sample) -> Request:
        """Return what the user asks of the estimator, once it is known to fit the sample."""
        if self.landmarks is None:
            return Request(self.n_landmarks, None, self.redraw_landmarks)
        if sample.n_dropped:
            raise ValueError("`landmarks` is ambiguous once rows are dropped. Drop them first.")
        if outside := np.count_nonzero((self.landmarks < 0) | (self.landmarks >= sample.n)):
            raise ValueError(f"{outside:,} of the `landmarks` are not among the {sample.n:,} rows.")
        return Request(None, self.landmarks.astype(np.int64), self.redraw_landmarks)

    def bandwidth_factors(self, n_variables: int) -> list[tuple[float, ...]]:
        """Return a factor for each variable, for each test to aggregate; none for a single test."""
        grid = self.aggregate
        if isinstance(grid, bool):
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
