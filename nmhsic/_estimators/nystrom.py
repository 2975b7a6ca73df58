"""Nyström M-HSIC (Kalinke and Szabó 2023)."""

import math
import zlib
from dataclasses import replace

import numpy as np

from nmhsic._arrays import Array, HostArray
from nmhsic._estimators.base import Request, Resampler
from nmhsic._estimators.projected import Projected
from nmhsic._random import stream


class Nystrom(Projected):
    """The paper's lemma, rearranged to n·(dᵀG⁺d + Π_m b_mᵀG_m⁺b_m − cᵀG⁺c)."""

    name = "nystrom"
    nulls = ("permutation", "spectral")
    takes = ("n_landmarks", "landmarks", "redraw_landmarks")

    @classmethod
    def default_landmarks(cls, n: int) -> int:
        return math.ceil(2 * math.sqrt(n))

    def _shared_rows(self) -> HostArray | None:
        if self.request.landmarks is not None:
            return super()._shared_rows()
        n = self.problem.n
        count = self.request.n_landmarks or self.default_landmarks(n)
        # The paper draws with replacement; duplicates add nothing to the span.
        return np.unique(stream(self.problem.seed, "landmarks").integers(n, size=count))

    def _offset(self) -> float:
        marginal = math.prod(
            float(np.sum((span.whitener() @ moments.mean) ** 2))
            for span, moments in zip(self.spans, self.moments, strict=True)
        )
        projected = float(np.sum((self.whitener @ self.product_means) ** 2))
        return self.problem.n * (marginal - projected)

    def resampler(self, null: str) -> Resampler:
        if not self.request.redraw_landmarks:
            return super().resampler(null)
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
