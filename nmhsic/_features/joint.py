"""The joint and the marginal kernel means at landmarks that hold a value of every variable."""

import math
from collections.abc import Sequence

import numpy as np

from nmhsic._backend.problem import Problem
from nmhsic._common.arrays import Array, HostArray
from nmhsic._features.landmarks import spans_at, whitener
from nmhsic._features.moments import Moments, is_cheap, sum_features
from nmhsic._input.sample import Sums


class JointMeans:
    """One pass over the rows. ``rows`` lists each variable's landmarks."""

    def __init__(self, problem: Problem, rows: Sequence[HostArray], for_limit: bool) -> None:
        self.problem, self.for_limit = problem, for_limit
        self.spans = spans_at(problem, rows)
        joint_gram: Array = math.prod(span.gram for span in self.spans)
        distinct = _distinct(joint_gram)
        if len(distinct) < len(joint_gram):
            self.spans = [span.restricted(distinct) for span in self.spans]
            joint_gram = joint_gram[np.ix_(distinct, distinct)]
        self.whitener = whitener(joint_gram, problem.backend.cutoff)
        """W, with WᵀW = G⁺."""
        self.landmarks = [span.points for span in self.spans]
        self.maps = [span.feature_map(problem.n) for span in self.spans]
        self.moments, sums = self.sum_rows(problem)
        self.joint = sums / problem.n
        """a, the mean of the product kernel at each landmark."""
        self.independent: Array = math.prod(own.mean for own in self.moments)
        """c, what independence would make it: the product of the marginal means b_m."""

    def sum_rows(self, problem: Problem) -> tuple[list[Moments], HostArray]:
        """Each variable's moments and the product kernel's sums, over the rows of ``problem``."""
        backend, kernels, landmarks = problem.backend, problem.kernels, self.landmarks

        def joint(points: list[Array], _: list[Array]) -> Sums:
            return {"joint": backend.product_sums(kernels, points, landmarks)}

        wanted = [self.for_limit and is_cheap(own, self.problem.n) for own in self.maps]
        moments, sums = sum_features(problem, self.maps, wanted, joint)
        return moments, sums["joint"]

    def squared_norm(self, values: HostArray) -> float:
        """vᵀG⁺v: of the function in the landmarks' span that takes these values at them."""
        return float(np.sum((self.whitener @ values) ** 2))


def _distinct(gram: HostArray) -> HostArray:
    """The first of each set of landmarks that the kernel cannot tell apart."""
    diagonal = np.diagonal(gram)
    is_same = (gram == diagonal) & (gram == diagonal[:, None])
    return np.flatnonzero(is_same.argmax(axis=1) == np.arange(len(gram)))
