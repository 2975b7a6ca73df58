"""The cross-covariance operator, projected on the span of the joint landmarks."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from nmhsic._arrays import Array, HostArray, take, to_host
from nmhsic._backend.array import ROUNDING
from nmhsic._estimators import doubts
from nmhsic._estimators.base import (
    Estimator,
    Limit,
    Request,
    Resampler,
    check_rows_are_left,
    free_rows,
    norm_tolerance,
)
from nmhsic._estimators.landmarks import Span, independent_rows, spans_at, whitener
from nmhsic._estimators.moments import Moments, is_cheap, sum_features, with_covariances
from nmhsic._input.sample import Sums
from nmhsic._mixture import ChiSquareMixture
from nmhsic._problem import Problem

_MOST_DEFAULT_LANDMARKS = 1000


class Projected(Estimator):
    """n·dᵀG⁺d, where d is the joint kernel mean at the landmarks less the marginals' product."""

    name = "projected"
    nulls: ClassVar[tuple[str, ...]] = ("permutation", "shift", "spectral")

    @classmethod
    def default_landmarks(cls, n: int) -> int:
        return min(math.ceil(8 * math.sqrt(n)), _MOST_DEFAULT_LANDMARKS)

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        count = request.n_landmarks or cls.default_landmarks(n)
        return n * count * n_variables * (20 + n_resamples)

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.held_rows = self._shared_rows()
        if self.held_rows is None:
            count = request.n_landmarks or self.default_landmarks(problem.n)
            rows = independent_rows(problem, count)
        else:
            rows = [self.held_rows] * problem.n_variables
        self.n_landmarks = len(rows[0])

        self.spans = spans_at(problem, rows)
        joint_gram: Array = math.prod(span.gram for span in self.spans)
        distinct = _distinct(joint_gram)
        if len(distinct) < self.n_landmarks:
            self.spans = [span.restricted(distinct) for span in self.spans]
            joint_gram = joint_gram[np.ix_(distinct, distinct)]
        self.whitener = whitener(joint_gram, problem.backend.cutoff)
        self.landmarks = [span.points for span in self.spans]

        self.maps = [span.feature_map(problem.n) for span in self.spans]
        self.moments, self.joint_sums = self._sum_rows(problem)
        self.product_means: Array = math.prod(own.mean for own in self.moments)
        difference = self.whitener @ (self.joint_sums / problem.n - self.product_means)
        self.offset = self._offset()
        self.statistic = problem.n * float(difference @ difference) + self.offset

    def _shared_rows(self) -> HostArray | None:
        """Landmark rows common to all variables. They reveal the pairing, so they are held."""
        return None if self.request.landmarks is None else np.unique(self.request.landmarks)

    def _offset(self) -> float:
        """The part of the statistic that no resample changes."""
        return 0.0

    def _sum_rows(self, problem: Problem) -> tuple[list[Moments], HostArray]:
        backend, kernels, landmarks = problem.backend, problem.kernels, self.landmarks

        def joint(points: list[Array], _: list[Array]) -> Sums:
            return {"joint": backend.product_sums(kernels, points, landmarks)}

        wanted = [bool(self.request.limit) and is_cheap(own, self.problem.n) for own in self.maps]
        moments, sums = sum_features(problem, self.maps, wanted, joint)
        return moments, sums["joint"]

    def resampler(self, null: str) -> Resampler:
        problem, backend = self.problem, self.problem.backend
        xp, n = backend.xp, problem.n
        points, held_sums = problem.all_points(), 0.0
        if self.held_rows is not None:  # their share of the sums never changes
            free = free_rows(n, self.held_rows)
            held = [take(own, self.held_rows) for own in points]
            held_sums = backend.product_sums(problem.kernels, held, self.landmarks)
            points = [take(own, free) for own in points]
        size = points[0].shape[0] * len(self.joint_sums) * problem.n_variables
        tables = None
        if backend.prefers_tables(problem.kernels, sum(own.shape[1] for own in points), size):
            tables = backend.tables(problem.kernels, points, self.landmarks)
        transform = backend.upload(self.whitener.T)
        baseline = backend.upload(self.product_means) - held_sums / n

        def recomputed(order: HostArray) -> Array:
            moved = [take(own, rows) for own, rows in zip(points[1:], order, strict=True)]
            return backend.product_sums(problem.kernels, [points[0], *moved], self.landmarks)

        def evaluate(orders: HostArray) -> Array:
            if tables is None:
                sums = xp.stack([recomputed(order) for order in orders])
            else:
                sums = backend.permuted_product_sums(tables, orders)
            difference = (sums / n - baseline) @ transform
            return n * xp.sum(difference * difference, axis=1) + self.offset

        # Found the way the resamples are, it ties with them even in single precision.
        unmoved = np.tile(np.arange(points[0].shape[0]), (1, problem.n_variables - 1, 1))
        observed = float(to_host(evaluate(unmoved))[0])
        amplification = np.linalg.norm(self.whitener, axis=1).max(initial=0.0)
        error = (backend.rounding + ROUNDING * amplification) * np.linalg.norm(self.joint_sums) / n
        tolerance = norm_tolerance(n, observed - self.offset, float(error))
        tolerance += 1e-15 * abs(self.offset)
        return Resampler(evaluate, observed, tolerance, size, self.held_rows)

    def limit(self) -> Limit:
        problem, n = self.problem, self.problem.n
        free, shift = self.moments, None
        if self.held_rows is not None:
            # Only the other rows are permuted, so the held ones add a constant to the sums.
            check_rows_are_left(n, self.held_rows)
            rows = [self.held_rows] * problem.n_variables
            held, held_sums = self._sum_rows(problem.restricted(rows))
            free = [own.without(part) for own, part in zip(free, held, strict=True)]
            expected = held_sums + free[0].count * math.prod(own.mean for own in free)
            shift = math.sqrt(n) * self.whitener @ (expected / n - self.product_means)
        share = free[0].count / n
        free = with_covariances(problem, free, self.held_rows)
        interactions, squares = _interaction_covariance(free)
        covariance = share * self.whitener @ interactions @ self.whitener.T
        if shift is None:
            law = ChiSquareMixture.of_squares(np.linalg.eigvalsh(covariance), None, self.offset)
        else:
            variances, directions = np.linalg.eigh(covariance)
            law = ChiSquareMixture.of_squares(variances, directions.T @ shift, self.offset)
        doubt = (
            doubts.many_variables(problem)
            or doubts.rare_events(problem, [own.kurtosis for own in free])
            or doubts.sparse_landmarks(round(share * n), self.product_means, squares)
        )
        if self.held_rows is None:
            shares = [_own_share(n, span, own) for span, own in zip(self.spans, free, strict=True)]
            doubt = doubt or doubts.lonely_landmarks(n, shares)
        return Limit(law, doubt)


def _own_share(n: int, span: Span, moments: Moments) -> float:
    """The part of a typical landmark's variance that comes from the landmark's own row."""
    own = (np.diagonal(span.gram) - moments.mean) ** 2 / n
    variances = np.diagonal(moments.covariance)
    return float(np.median(own / np.maximum(variances, own).clip(1e-20)))


def _interaction_covariance(moments: Sequence[Moments]) -> tuple[HostArray, HostArray]:
    """Σ, the covariance of √n·d under independence, and the product kernel's mean squares.

    Expanding ∘(O_m + C_m), Σ is the terms with two or more covariances C_m. Collecting
    them in order avoids subtracting the far larger terms with fewer.
    """
    none: Array = 1.0
    one: Array = 0.0
    more: Array = 0.0
    for own in moments:
        outer, covariance = np.outer(own.mean, own.mean), own.covariance
        more = more * outer + (more + one) * covariance
        one = one * outer + none * covariance
        none = none * outer
    return more, np.diagonal(none) + np.diagonal(one) + np.diagonal(more)


def _distinct(gram: HostArray) -> HostArray:
    """The first of each set of landmarks that the kernel cannot tell apart."""
    diagonal = np.diagonal(gram)
    is_same = (gram == diagonal) & (gram == diagonal[:, None])
    return np.flatnonzero(is_same.argmax(axis=1) == np.arange(len(gram)))
