"""Choosing landmarks, and the linear algebra of their span.

These matrices are as small as the landmarks are few, so they live on the host in float64.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, take, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._common.whitening import whitener
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._features.feature_map import LandmarkFeatures
from nmhsic.kernels._base import FittedKernel

_PIVOT_TOLERANCE = 1e-13
"""A residual below this share of the largest diagonal entry is near the rounding error."""
_MOST_PIVOTS = 128
"""A scalar's Gram matrix has a rank of about 30. One that needs more pivots counts as full."""
_FEWEST_ROWS_FOR_PIVOTS = 2000
"""On fewer rows, evaluating every landmark is cheap as well."""


def independent_rows(problem: Problem, count: int) -> list[HostArray]:
    """Draw ``count`` random rows for each variable separately.

    They say nothing of the pairing, so all rows may be permuted.
    """
    rng = stream(problem.seed, "landmarks")
    return [random_rows(rng, problem.n, count) for _ in problem.kernels]


@dataclass(frozen=True)
class LandmarkSpan:
    """The span of one variable's kernel functions at its landmarks."""

    kernel: FittedKernel
    points: Array
    """The landmarks, of shape (landmarks, columns)."""
    gram: HostArray
    backend: ArrayBackend

    @functools.cached_property
    def _low_rank(self) -> tuple[HostArray, HostArray] | None:
        """The Gram matrix's pivots and Cholesky factor, if its rank is low."""
        return _pivoted_cholesky(np.diagonal(self.gram), self.gram.__getitem__)

    def whitener(self) -> HostArray:
        """Return W, of shape (rank, landmarks), with WᵀW the Gram matrix's pseudo-inverse."""
        if self._low_rank is None:
            return whitener(self.gram, self.backend.cutoff)
        vectors, roots, _ = np.linalg.svd(self._low_rank[1], full_matrices=False)
        keep = roots**2 > self.backend.cutoff * roots[0] ** 2
        return (vectors[:, keep] / roots[keep]).T

    def feature_map(self, n: int) -> LandmarkFeatures:
        """Return the kernel at every landmark as features.

        For large n only pivots are evaluated.
        """
        points, gram, expansion = self.points, self.gram, None
        if n >= _FEWEST_ROWS_FOR_PIVOTS and self._low_rank is not None:
            pivots, factor = self._low_rank
            points, gram = take(points, pivots), gram[pivots]
            expansion = np.linalg.solve(factor[pivots].T, factor.T).T
        evaluate = functools.partial(self.backend.gram, self.kernel, points)
        return LandmarkFeatures(evaluate, len(gram), gram.mean(axis=1), expansion)

    def orthonormal_map(self, n: int) -> LandmarkFeatures:
        """Return coordinates in an orthonormal basis of the span, to be evaluated on n rows."""
        raw, transform = self.feature_map(n), self.whitener()
        if raw.expansion is None:
            return replace(raw, expansion=transform, at_landmarks=self.gram)
        # With few pivots it is cheap to whiten each row, which rounds less than whitening sums.
        transform = transform @ raw.expansion
        matrix = self.backend.upload(transform)
        return LandmarkFeatures(
            lambda points: matrix @ as_float64(raw.evaluate(points)),
            len(transform),
            transform @ raw.reference,
        )

    def restricted(self, keep: HostArray) -> "LandmarkSpan":
        """Return the span of the landmarks at the positions ``keep``."""
        gram = self.gram[np.ix_(keep, keep)]
        return LandmarkSpan(self.kernel, take(self.points, keep), gram, self.backend)


def spans_at(problem: Problem, rows: Sequence[HostArray]) -> list[LandmarkSpan]:
    """Return each variable's span, with the landmarks at its entry of ``rows``."""
    backend, count = problem.backend, len(rows[0])
    needed = 8 * (2 * problem.n_variables + 8) * count**2
    require_memory(problem, needed, f"Working with {count:,} landmarks", "fewer `n_landmarks`")
    spans = []
    for kernel, points, variable in zip(
        problem.kernels, problem.points_at(rows), problem.sample.variables, strict=True
    ):
        gram = to_host(backend.precise_gram(kernel, points, points))
        if not np.isfinite(gram).all():
            raise ValueError(f"The kernel of variable {variable.name!r} is not finite.")
        spans.append(LandmarkSpan(kernel, points, gram, backend))
    return spans


def nystrom_features(problem: Problem, rows: list[HostArray]) -> list[LandmarkFeatures]:
    """Return each variable's coordinates in an orthonormal basis of its landmarks' span."""
    return [span.orthonormal_map(problem.n) for span in spans_at(problem, rows)]


def exact_features(backend: ArrayBackend, kernel: FittedKernel, points: Array) -> HostArray | None:
    """Return F, of shape (rows, rank), with FFᵀ the points' Gram matrix to rounding.

    Return None unless the rank is low.
    """

    def row(i: int) -> HostArray:
        return to_host(backend.precise_gram(kernel, points[i : i + 1, :], points))[0]

    found = _pivoted_cholesky(to_host(kernel.diagonal(points)), row)
    return None if found is None else found[1]


def _pivoted_cholesky(
    diagonal: HostArray, row: Callable[[int], HostArray]
) -> tuple[HostArray, HostArray] | None:
    """Return pivots, and F of shape (rows, pivots) with FFᵀ a Gram matrix to rounding.

    The matrix is given by its diagonal, and by a function that returns one of its rows. Return None
    unless the rank is low enough to pay.
    """
    residual = diagonal.copy()
    tolerance = _PIVOT_TOLERANCE * residual.max()
    factor = np.empty((min(_MOST_PIVOTS, len(diagonal) // 2), len(diagonal)))
    pivots: list[int] = []
    while residual[pivot := int(residual.argmax())] > tolerance:
        rank = len(pivots)
        if rank == len(factor):
            return None
        factor[rank] = (row(pivot) - factor[:rank, pivot] @ factor[:rank]) / residual[pivot] ** 0.5
        residual -= factor[rank] ** 2
        pivots.append(pivot)
    if not pivots or residual.min() < -10 * tolerance:  # zero, or not positive semi-definite
        return None
    return np.array(pivots), factor[: len(pivots)].T
