"""The cross-covariance operator, projected on the span of the joint landmarks."""

import math

import numpy as np

from nmhsic._compute.problem import Problem
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._hsic.nulls.landmarks import landmark_null
from nmhsic._hsic.resamplers.landmarks import landmark_resampler, landmark_work
from nmhsic._hsic.sums.joint import JointMeans
from nmhsic._hsic.sums.landmarks import independent_rows
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.resampling.resampler import Resampler

_MOST_DEFAULT_LANDMARKS = 1000
"""The null decomposes a matrix of this side, at a cubic cost."""


class Projected(Estimator):
    """The statistic n·dᵀG⁺d, where d is the joint kernel mean less the marginals' product.

    Both are taken at the landmarks, whose Gram matrix is G.
    """

    name = "projected"
    nulls = ("permutation", "shift", "spectral")

    @classmethod
    def default_landmarks(cls, n: int) -> int:
        return min(math.ceil(8 * math.sqrt(n)), _MOST_DEFAULT_LANDMARKS)

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        return landmark_work(
            n, n_variables, request.n_landmarks or cls.default_landmarks(n), n_resamples
        )

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        if request.landmarks is None:
            count = request.n_landmarks or self.default_landmarks(problem.n)
            rows = independent_rows(problem, count)
        else:  # whole rows reveal the pairing, so they are held
            self.held_rows = np.unique(request.landmarks)
            rows = [self.held_rows] * problem.n_variables
        self.n_landmarks = len(rows[0])
        self.means = means = JointMeans(
            problem, rows, self.held_rows, bool(request.asymptotic_null)
        )
        self.statistic = means.problem.n * means.squared_norm(means.joint - means.independent)

    def resampler(self, null: str) -> Resampler:
        return landmark_resampler(self.means)

    def null_distribution(self) -> NullDistribution:
        return landmark_null(self.means)
