"""Nyström M-HSIC (Kalinke and Szabó 2023)."""

import math
import zlib
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray
from nmhsic._common.random import stream
from nmhsic._compute.problem import Problem
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._hsic.nulls.landmarks import landmark_null
from nmhsic._hsic.resamplers.landmarks import landmark_resampler, landmark_work
from nmhsic._hsic.sums.joint import JointMeans
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.resampling.resampler import Resampler


class Nystrom(Estimator):
    """The estimator of the paper's lemma, whose landmarks are whole rows.

    With the weights α = G⁺a and α_m = G_m⁺b_m, the squared HSIC is

    αᵀGα + Π_m α_mᵀG_mα_m − 2αᵀ(∘_m G_mα_m).
    """

    name = "nystrom"
    nulls = ("permutation", "spectral")
    takes = ("n_landmarks", "landmarks", "redraw_landmarks")

    @classmethod
    def default_landmarks(cls, n: int) -> int:
        return math.ceil(2 * math.sqrt(n))

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        return landmark_work(
            n, n_variables, request.n_landmarks or cls.default_landmarks(n), n_resamples
        )

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        # The landmarks are whole rows, drawn with replacement. Duplicates add nothing to the span.
        drawn = request.landmarks
        if drawn is None:
            count = request.n_landmarks or self.default_landmarks(problem.n)
            drawn = stream(problem.seed, "landmarks").integers(problem.n, size=count)
        self.held_rows = rows = np.unique(drawn)
        self.n_landmarks = len(rows)

        # The kernel means at the landmarks: a of the joint distribution, b_m of each marginal.
        means = JointMeans(
            problem, [rows] * problem.n_variables, rows, bool(request.asymptotic_null)
        )
        self.means, n = means, means.problem.n
        a, c = means.joint, means.independent  # c = ∘_m b_m = ∘_m G_mα_m

        # The middle term, Π_m b_mᵀG_m⁺b_m.
        marginal = math.prod(
            float(np.sum((span.whitener() @ moments.mean) ** 2))
            for span, moments in zip(means.spans, means.moments, strict=True)
        )
        # The other two are aᵀG⁺a − 2aᵀG⁺c. Completing that square saves digits, and sets apart
        # an offset that no permutation changes. Groups have no one marginal, and so no offset.
        self.offset = 0.0 if problem.sample.is_grouped else n * (marginal - means.squared_norm(c))
        self.statistic = n * means.squared_norm(a - c) + self.offset

    def null_distribution(self) -> NullDistribution:
        return landmark_null(self.means, self.offset)

    def resampler(self, null: str) -> Resampler:
        if self.request.redraw_landmarks:
            return self._with_new_landmarks()
        return landmark_resampler(self.means, self.offset)

    def _with_new_landmarks(self) -> Resampler:
        """Resample as the paper does, with new landmarks for every permutation."""
        problem, n = self.problem.on_this_thread(), self.problem.n

        def afresh(order: HostArray) -> float:
            # Seeded by the draw itself, so that batching cannot change the landmarks.
            seed = problem.seed ^ zlib.crc32(order.tobytes())
            moved = replace(problem.restricted([np.arange(n), *order]), seed=seed)
            return Nystrom(moved, Request(self.request.n_landmarks)).statistic

        def evaluate(orders: HostArray) -> Array:
            return problem.backend.upload(np.array([afresh(order) for order in orders]))

        cost = self.work(n, problem.n_variables, self.request, 0)
        return Resampler(evaluate, self.statistic, n * problem.backend.rounding, cost)
