"""N-HSIC: the cross-covariance of two variables' Nyström features (Zhang et al. 2018)."""

import math

import numpy as np

from nmhsic._common.arrays import Array, as_float64, spans, take
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._features.feature_map import LandmarkFeatures
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._hsic.nulls.groups import pair_null_in_groups
from nmhsic._hsic.resamplers.cross_covariance import cross_resampler
from nmhsic._hsic.sums.landmark_moments import (
    LandmarkMoments,
    has_cheap_covariance,
    sum_features,
    with_covariances,
)
from nmhsic._hsic.sums.landmarks import independent_rows, nystrom_features
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.resampling.resampler import Resampler

_MOST_DEFAULT_LANDMARKS = 512
"""The cross-covariance costs up to the square of this in each row."""


class NystromFeatures(Estimator):
    """The statistic n‖Φ̃ₓᵀΦ̃ᵧ/n‖², for centred features Φ̃.

    A subclass may supply other features.
    """

    name = "nystrom-features"
    nulls = ("permutation", "shift", "spectral")
    most_variables = 2

    @classmethod
    def default_landmarks(cls, n: int) -> int:
        return min(math.ceil(8 * math.sqrt(n)), _MOST_DEFAULT_LANDMARKS)

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        # The resamples are matrix products, whichever the backend.
        return 10 * n * (request.n_landmarks or cls.default_landmarks(n))

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.held_rows = None if request.landmarks is None else np.unique(request.landmarks)
        maps = self._feature_maps(request.n_landmarks or self.default_landmarks(problem.n))

        if problem.sample.is_grouped:  # without the held rows, the covariance has mean zero
            self.rows = rows = problem.without(self.held_rows)
            self.moments, sums = sum_features(rows, maps, [(0, 1)])
            x, y = self.moments
            covariance = x.covariance_within_groups(y, sums[0, 1], rows.group_sizes)
        else:
            # If both are large, their cross product already costs as much as their covariances.
            cheap = [m for m in (0, 1) if has_cheap_covariance(maps[m], problem.n)] or [0, 1]
            pairs = [(0, 1), *((m, m) for m in cheap if request.asymptotic_null)]
            self.rows, (self.moments, sums) = problem, sum_features(problem, maps, pairs)
            covariance = self.moments[0].covariance_with(self.moments[1], sums[0, 1])
        self.statistic = self.rows.n * float(np.sum(covariance**2))

    def _feature_maps(self, count: int) -> list[LandmarkFeatures]:
        """Return the two variables' features on ``count`` landmarks, and set ``n_landmarks``."""
        problem = self.problem
        rows = independent_rows(problem, count) if self.held_rows is None else [self.held_rows] * 2
        self.n_landmarks = len(rows[0])
        return nystrom_features(problem, rows)

    def null_distribution(self) -> NullDistribution:
        if self.rows.sample.is_grouped:
            return pair_null_in_groups(self.rows, self.moments)
        n, moments = self.problem.n, with_covariances(self.problem, self.moments)
        weights = np.outer(*(np.linalg.eigvalsh(side.covariance).clip(0) for side in moments))
        mixture = ChiSquareMixture.of_squares(weights.ravel())
        # How the rows with large norms happen to pair up adds variance that the mixture lacks, and
        # so does a covariance from a subsample. Both matter once the mixture has many terms.
        spreads = [side.norm_variance(n) for side in moments]
        sampling = sum(
            s * (1 / side.count - 1 / n) for s, side in zip(spreads, moments, strict=True)
        )
        excess = (
            (math.prod(spreads) / n + sampling) * mixture.mean**2 / max(mixture.variance, 1e-300)
        )
        return NullDistribution(
            mixture, [side.kurtosis for side in moments], excess_variance=excess
        )

    def resampler(self, null: str) -> Resampler:
        problem = self.rows
        needed = problem.backend.itemsize * problem.n * sum(len(side.mean) for side in self.moments)
        require_memory(problem, needed, "Resampling the features", "fewer `n_landmarks`")
        fixed, moved = map(self._centred_features, self.moments, problem.all_points())
        return cross_resampler(problem, fixed, moved, null, self.held_rows)

    def _centred_features(self, moments: LandmarkMoments, points: Array) -> Array:
        """Return one variable's centred features at all rows, of shape (rows, features)."""
        backend, features = self.problem.backend, moments.features
        groups = self.rows.all_groups()
        means = moments.first[:, None] / moments.count if groups is None else moments.group_means
        raw_means = backend.upload(np.transpose(features.reference[:, None] + means))
        expansion = None if features.expansion is None else backend.upload(features.expansion.T)
        shape = (moments.count, len(moments.mean))
        table = backend.xp.empty(shape, dtype=backend.dtype, device=backend.like.device)
        for rows in spans(moments.count, backend.tile // features.rank):
            centres = raw_means if groups is None else take(raw_means, groups[rows])
            block = as_float64(features.evaluate(points[rows, :])).T - centres
            table[rows, :] = backend.working(block if expansion is None else block @ expansion)
        return table
