"""V-HSIC, the V-statistic of dHSIC (Pfister, Bühlmann, Schölkopf and Peters 2018)."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, ArrayOrNumber, HostArray, as_float64, spans, to_host
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._hsic.nulls.exact import gamma_null, spectral_null
from nmhsic._hsic.resamplers.cross_covariance import cross_resampler
from nmhsic._hsic.sums.expansion import Expansion, is_simple_pair
from nmhsic._hsic.sums.landmarks import exact_features
from nmhsic._hsic.sums.pair_sums import PairMeans, pair_means
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.resampling.resampler import Resampler

_ROWS_WORTH_FACTORING = 200
"""On fewer rows, a resample of the Gram matrices costs little more than one of their factors."""


class Exact(Estimator):
    """The V-statistic, from all pairs of rows."""

    name = "exact"
    nulls = ("permutation", "bootstrap", "shift", "gamma", "spectral")
    streams = False
    takes = ()

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        return n**2 * (10 * n_variables + (n_variables - 1) * n_resamples)

    @classmethod
    def check_affordable(cls, problem: Problem, null: str) -> None:
        matrices = {"gamma": 0, "spectral": 12}.get(null, problem.n_variables)
        itemsize = 8 if null == "spectral" else problem.backend.itemsize
        needed = matrices * itemsize * problem.n**2
        if problem.sample.is_grouped:
            needed += 3 * matrices * 8 * problem.n * len(problem.group_sizes)
        subject = f"The exact test with the {null} null"
        require_memory(problem, needed, subject, 'estimator="auto" or null="gamma"')

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        if problem.sample.is_grouped:
            self.within_groups = _within_groups(problem)
            self.statistic = self.within_groups.observed
            return
        self.sums = Expansion.of(problem) or pair_means(problem)
        joint, marginal, cross = self.sums.terms()
        self.statistic = problem.n * (joint + marginal - 2 * cross)
        size = abs(joint) + abs(marginal) + 2 * abs(cross)
        self.tolerance = problem.backend.rounding * problem.n * size
        self.is_a_norm = self.statistic > -self.tolerance  # not with every indefinite kernel

    @property
    def pairs(self) -> PairMeans:
        """The means of the Gram matrices."""
        return self.sums.pair_means() if isinstance(self.sums, Expansion) else self.sums

    def null_distribution(self) -> NullDistribution:
        build = gamma_null if self.request.asymptotic_null == "gamma" else spectral_null
        return build(self.problem, self.pairs)

    def resampler(self, null: str) -> Resampler:
        if self.problem.sample.is_grouped:
            return self.within_groups
        return self._from_features(null) or self._from_grams(null)

    def _from_features(self, null: str) -> Resampler | None:
        """Resample in linear time, or return None unless both Gram matrices have low rank."""
        problem, backend = self.problem, self.problem.backend
        pays = backend.is_host and problem.n >= _ROWS_WORTH_FACTORING
        if null == "bootstrap" or not pays or not is_simple_pair(problem):
            return None
        centred = []
        for kernel, points in zip(problem.kernels, problem.all_points(), strict=True):
            if (features := exact_features(backend, kernel, points)) is None:
                return None
            centred.append(backend.upload(np.ascontiguousarray(features - features.mean(axis=0))))
        resampler = cross_resampler(problem, centred[0], centred[1], null)
        return replace(resampler, tolerance=self.tolerance)

    def _from_grams(self, null: str) -> Resampler:
        """Resample in quadratic time, by reordering the Gram matrices."""
        problem, backend = self.problem, self.problem.backend
        xp, n, count = backend.xp, problem.n, problem.n_variables
        points = problem.all_points()
        row_means = backend.upload(self.pairs.rows)
        if null == "bootstrap":
            grams = backend.tables(problem.kernels, points, points)
            joint_sums: Callable[..., Array] = functools.partial(backend.permuted_gram_sums, grams)
        else:
            joint_sums = backend.gram_summer(problem.kernels, points)

        def resampled_row_means(m: int, order: HostArray) -> Array:
            """Return a Gram matrix's row means in each resample, of shape (batch, n)."""
            if null != "bootstrap":
                return backend.gather(row_means[m, :], backend.upload(order))
            counts = np.stack([np.bincount(rows, minlength=n) for rows in order])
            means = as_float64(backend.working(backend.upload(counts)) @ grams[m, :, :]) / n
            positions = order + n * np.arange(len(order))[:, None]
            return backend.gather(xp.reshape(means, (-1,)), backend.upload(positions))

        def evaluate(orders: HostArray) -> Array:
            means = [row_means[:1, :]]
            means += [resampled_row_means(m, orders[:, m - 1]) for m in range(1, count)]
            marginal = math.prod(xp.mean(row_mean, axis=1) for row_mean in means)
            cross = xp.mean(math.prod(means), axis=1)
            return joint_sums(orders) / n + n * (marginal - 2 * cross)

        return Resampler(evaluate, self.statistic, self.tolerance, cost=(count - 1) * n**2 / 2)


def _within_groups(problem: Problem) -> Resampler:
    """Return a resampler of n‖Σ_g (n_g/n)(mean_g ⊗φ − ⊗ mean_g φ)‖², for the groups g.

    Expanding the square gives a joint, a marginal and a cross term, as it does without groups.
    """
    backend, n, count = problem.backend, problem.n, problem.n_variables
    xp, points = backend.xp, problem.all_points()
    grams = backend.tables(problem.kernels, points, points)
    groups = backend.upload(np.asarray(problem.all_groups()))
    sizes = backend.upload(problem.group_sizes.astype(np.float64))

    def by_group(values: Array) -> Array:
        """Average a matrix of shape (rows, n) over each group's columns, to (rows, groups)."""
        strips = (as_float64(values[rows, :]) for rows in spans(values.shape[0], backend.tile // n))
        return (
            xp.concat([backend.sums_by_code(groups, sizes.shape[0], strip).T for strip in strips])
            / sizes
        )

    row_means = xp.stack([by_group(grams[m, :, :]) for m in range(count)])
    blocks: ArrayOrNumber = math.prod(by_group(row_means[m, :, :].T) for m in range(count))
    marginal, cross_sums = sizes @ blocks @ sizes, backend.product_summer(row_means)

    def terms(orders: HostArray) -> tuple[Array, Array]:
        cross = cross_sums(orders) @ sizes
        return (backend.permuted_gram_sums(grams, orders) + marginal) / n, 2 * cross / n

    def evaluate(orders: HostArray) -> Array:
        return xp.subtract(*terms(orders))

    plus, minus = (
        float(to_host(term)[0]) for term in terms(np.tile(np.arange(n), (1, count - 1, 1)))
    )
    cost = (count - 1) * n * (n / 2 + sizes.shape[0])
    return Resampler(evaluate, plus - minus, backend.rounding * (plus + abs(minus)), cost)
