"""The joint and the marginal kernel means at landmarks that hold a value of every variable."""

import math
from collections.abc import Sequence

import numpy as np

from nmhsic._common.arrays import Array, ArrayOrNumber, HostArray, spans
from nmhsic._common.whitening import quick_whitener
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sums
from nmhsic._hsic.sums.landmark_moments import LandmarkMoments, has_cheap_covariance, sum_features
from nmhsic._hsic.sums.landmarks import spans_at


class JointMeans:
    """The kernel means a and c at the joint landmarks, from one pass over the rows.

    ``rows`` lists each variable's landmarks, and ``for_null`` asks for the covariances that an
    asymptotic null needs. With groups the held rows are left out, so that a and c agree on average
    under independence.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Sequence[HostArray],
        held_rows: HostArray | None,
        for_null: bool,
    ) -> None:
        self.spans = spans_at(problem, rows)
        if problem.sample.is_grouped:
            problem, for_null = problem.without(held_rows), False
        self.problem, self.held_rows, self.for_null = problem, held_rows, for_null
        joint_gram: ArrayOrNumber = math.prod(span.gram for span in self.spans)
        distinct = _distinct(joint_gram)
        if len(distinct) < len(joint_gram):
            self.spans = [span.restricted(distinct) for span in self.spans]
            joint_gram = joint_gram[np.ix_(distinct, distinct)]
        self.whitener = quick_whitener(joint_gram, problem.backend.cutoff)
        """W, of shape (rank, landmarks), with WᵀW = G⁺ for the joint Gram matrix G."""
        self.landmarks = [span.points for span in self.spans]
        self.maps = [span.feature_map(problem.n) for span in self.spans]
        self.moments, sums = self.sum_rows(problem)
        self.joint = sums / problem.n
        """a, the mean of the product kernel at each landmark."""
        self.independent: ArrayOrNumber = self._product_of_marginals()
        """c, what independence would make it: the product of the marginal means b_m."""

    def sum_rows(self, problem: Problem) -> tuple[list[LandmarkMoments], HostArray]:
        """Return each variable's moments, and the product kernel's sums of shape (landmarks,)."""
        backend, kernels, landmarks = problem.backend, problem.kernels, self.landmarks

        def joint(points: list[Array]) -> Sums:
            return {"joint": backend.product_sums(kernels, points, landmarks)}

        wanted = [
            (m, m)
            for m, features in enumerate(self.maps)
            if self.for_null and has_cheap_covariance(features, self.problem.n)
        ]
        moments, sums = sum_features(problem, self.maps, wanted, joint)
        return moments, sums["joint"]

    def _product_of_marginals(self) -> ArrayOrNumber:
        """Return c, of shape (landmarks,). With groups it is the weighted mean of their own."""
        if not self.problem.sample.is_grouped:
            return math.prod(variable.mean for variable in self.moments)
        shares = self.problem.group_sizes / self.problem.n
        at_once = self.problem.backend.tile // len(self.joint)
        return sum(
            math.prod(variable.means_in(some) for variable in self.moments) @ shares[some]
            for some in spans(len(shares), at_once)
        )

    def squared_norm(self, values: HostArray) -> float:
        """Return vᵀG⁺v, the squared norm of the function with the values v at the landmarks."""
        return float(np.sum((self.whitener @ values) ** 2))


def _distinct(gram: HostArray) -> HostArray:
    """Return the position of the first of each set of landmarks that a Gram matrix shows alike."""
    diagonal = np.diagonal(gram)
    is_same = (gram == diagonal) & (gram == diagonal[:, None])
    return np.flatnonzero(is_same.argmax(axis=1) == np.arange(len(gram)))
