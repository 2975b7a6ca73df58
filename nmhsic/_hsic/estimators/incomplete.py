"""The incomplete U-statistic (Schrab, Kim, Guedj and Gretton 2022)."""

import math

import numpy as np

from nmhsic._common.arrays import Array, ArrayOrNumber, HostArray, as_float64, spans, to_host
from nmhsic._common.random import stream
from nmhsic._compute.problem import Problem
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._inference.resampling.resampler import Resampler

_OFF_DIAGONALS = 200
"""This is the default R. The work is proportional to it, and more gives more power."""
_ROWS_PER_BAND = 128
"""A strip of rows computes this many more off-diagonals than it keeps, so it is short."""


class Incomplete(Estimator):
    """An unbiased estimate of the squared HSIC, from a band of the U-statistic's terms.

    Shuffled row i is paired with row i + n/2. ``n_landmarks`` is R, the number of off-diagonals
    kept.
    """

    name = "incomplete"
    nulls = ("wild-bootstrap",)
    most_variables = 2
    streams = False
    is_a_norm = False
    takes = ("n_landmarks",)

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        return 40 * n * (_OFF_DIAGONALS + _ROWS_PER_BAND)

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        backend, xp = problem.backend, problem.backend.xp
        self.half = half = problem.n // 2
        self.n_landmarks = self.reach = reach = min(request.n_landmarks or _OFF_DIAGONALS, half - 1)
        self.scale = problem.n / (reach * half - reach * (reach + 1) // 2)
        shuffled = stream(problem.seed, "pairs").permutation(problem.n)
        self.first = problem.points_at([shuffled[:half]] * 2)
        self.second = problem.points_at([shuffled[half : 2 * half]] * 2)
        self.strips = spans(half, _ROWS_PER_BAND)
        lag = np.arange(_ROWS_PER_BAND + reach) - np.arange(_ROWS_PER_BAND)[:, None]
        self.in_band = backend.working(backend.upload((lag >= 1) & (lag <= reach)))

        def total(rows: slice) -> Array:
            band = as_float64(self._band(rows))
            return xp.stack([xp.sum(band), xp.sum(xp.abs(band))])

        totals: ArrayOrNumber = sum(
            backend.runner.map(total, self.strips, len(self.strips), "summing pairs")
        )
        self.statistic, self.size_of_terms = (self.scale * to_host(totals)).tolist()

    def _columns(self, rows: slice) -> slice:
        """Return the columns that the band reaches in these rows."""
        return slice(rows.start, min(rows.stop + self.reach, self.half))

    def _band(self, rows: slice) -> Array:
        """Return the terms h_k·h_l/4, of shape (rows, columns), and zero outside the band."""
        backend, columns = self.problem.backend, self._columns(rows)
        terms: ArrayOrNumber = math.prod(
            backend.gram(kernel, a[rows, :], a[columns, :])
            - backend.gram(kernel, a[rows, :], b[columns, :])
            - backend.gram(kernel, b[rows, :], a[columns, :])
            + backend.gram(kernel, b[rows, :], b[columns, :])
            for kernel, a, b in zip(self.problem.kernels, self.first, self.second, strict=True)
        )
        return backend.working(terms) * self.in_band[: terms.shape[0], : terms.shape[1]] / 4

    def resampler(self, null: str) -> Resampler:
        backend = self.problem.backend
        size = self.half * (_ROWS_PER_BAND + self.reach)
        kept = None
        if size * backend.itemsize <= backend.max_memory:
            kept = list(backend.runner.map(self._band, self.strips, len(self.strips), "pair terms"))

        def evaluate(flips: HostArray) -> Array:
            signs = backend.working(backend.upload(flips))
            total: ArrayOrNumber = 0.0
            for i, rows in enumerate(self.strips):
                band = self._band(rows) if kept is None else kept[i]
                terms = (signs[:, self._columns(rows)] @ band.T) * signs[:, rows]
                total = total + as_float64(backend.xp.sum(terms, axis=1))
            return self.scale * total

        # A matrix product is cheap per draw, and large batches spread the cost of the bands.
        return Resampler(evaluate, self.statistic, backend.rounding * self.size_of_terms, size / 32)
