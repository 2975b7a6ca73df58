"""NFSIC, with optimised locations and widths (Jitkrittum, Szabó and Gretton 2017)."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, spans, take, to_host
from nmhsic._common.random import stream
from nmhsic._compute.problem import Problem
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.resampling.resampler import Resampler
from nmhsic.kernels._distances import WIDE, squared_distances

REGULARISER = 1e-5
"""This is γ, which keeps the covariance invertible when two locations nearly coincide."""
_LOCATIONS = 5
"""This is the default J."""
_STEPS = 60
"""A fixed number of steps needs no test of convergence, which would wait for the device."""
_ROWS_PER_STEP = 20_000
"""A step sees at most so many rows, so that tuning does not grow with n."""
_LEARNING_RATE = 0.1
"""A location moves by about this share of a bandwidth in each step."""
_LOG_WIDTH_RANGE = math.log(10)
"""A width stays within a factor of ten of its start, so that it cannot collapse on a few rows."""


class Nfsic(Estimator):
    """The normalised covariances of two variables' kernels at J locations.

    They are tuned on a random half of the rows, and tested on the other. ``n_landmarks`` is J.
    """

    name = "nfsic"
    nulls = ("permutation", "spectral")
    most_variables = 2
    streams = False
    estimates_hsic = False
    takes = ("n_landmarks",)

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        return 0.0  # it has no fused loops

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        for kernel, variable in zip(problem.kernels, problem.sample.variables, strict=True):
            if not kernel.is_gaussian:
                raise ValueError(
                    f'The "nfsic" estimator needs Gaussian kernels, but variable '
                    f"{variable.name!r} has the {kernel.label} one."
                )
        shuffled = stream(problem.seed, "split").permutation(problem.n)
        self.training = shuffled[: problem.n // 2]
        self.testing = np.sort(shuffled[problem.n // 2 :])
        self.n_landmarks = request.n_landmarks or _LOCATIONS
        if self.n_landmarks > len(self.training):
            raise ValueError(
                f'"nfsic" with {self.n_landmarks} locations (`n_landmarks`) needs at least '
                f"{2 * self.n_landmarks} rows; got {problem.n}."
            )
        locations, log_widths = _optimise(problem, self.training, self.n_landmarks)
        self.widths = [math.exp(float(to_host(log_width))) for log_width in log_widths]
        points = problem.points_at([self.testing] * 2)
        centre = _centring(problem, self.testing)
        self.centred = [
            centre(_kernel(*arguments)[0])
            for arguments in zip(points, locations, log_widths, strict=True)
        ]
        self.statistic = float(to_host(_solve(self.centred[0] * self.centred[1])[0]))

    @property
    def bandwidths(self) -> tuple[float | None, ...]:
        starts = super().bandwidths
        return tuple(
            start and start * width for start, width in zip(starts, self.widths, strict=True)
        )

    def null_distribution(self) -> NullDistribution:
        """Return χ² with J degrees of freedom, fewer where the regulariser damps a direction."""
        fixed, moved = (
            to_host(features.T @ features) / len(self.testing) for features in self.centred
        )
        variances = np.linalg.eigvalsh(fixed * moved).clip(0)
        mixture = ChiSquareMixture.of_squares(variances / (variances + REGULARISER))
        return NullDistribution(mixture, caveat="few rows may lie near an optimised location")

    def resampler(self, null: str) -> Resampler:
        backend, (fixed, moved) = self.problem.backend, self.centred

        def evaluate(orders: HostArray) -> Array:
            indices = backend.upload(orders[:, 0])
            batches = spans(len(orders), backend.tile // math.prod(fixed.shape))
            return backend.xp.concat(
                [_solve(fixed * backend.gather(moved, indices[some, :]))[0] for some in batches]
            )

        cost = 10 * math.prod(fixed.shape)
        return Resampler(evaluate, self.statistic, 1e-9 * (1 + self.statistic), cost, self.training)


def objective_and_gradients(
    points: Sequence[Array],
    locations: Sequence[Array],
    log_widths: Sequence[Array],
    centre: Callable[[Array], Array] | None = None,
) -> tuple[Array, list[Array]]:
    """Return uᵀ(Σ + γI)⁻¹u, and its gradients for both sets of locations, then both log widths.

    Each variable has points of shape (rows, columns), and locations of shape (J, columns).
    """
    xp = namespace(points[0])
    n, centre = points[0].shape[0], centre or _centred
    kernels = [_kernel(*arguments) for arguments in zip(points, locations, log_widths, strict=True)]
    centred = [centre(values) for values, _ in kernels]
    statistic, deviations, beta = _solve(centred[0] * centred[1])
    by_product = 2 * (1 - deviations @ beta) * beta.T / n
    for_locations, for_widths = [], []
    for m, (values, squared) in enumerate(kernels):
        by_distance = centre(by_product * centred[1 - m]) * values * xp.exp(-2 * log_widths[m])
        for_locations.append(
            by_distance.T @ points[m] - xp.sum(by_distance, axis=0)[:, None] * locations[m]
        )
        for_widths.append(xp.sum(by_distance * squared))
    return statistic / n, for_locations + for_widths


def _optimise(problem: Problem, training: HostArray, count: int) -> tuple[list[Array], list[Array]]:
    """Return each variable's locations, of shape (J, columns), and its log width, tuned by Adam."""
    points, centre = problem.points_at([training] * 2), _centring(problem, training)
    xp = namespace(points[0])
    zero = xp.zeros_like(points[0][0, 0])
    parameters = [block[:count, :] for block in points] + [zero, zero]
    momenta = [xp.zeros_like(parameter) for parameter in parameters]
    scales = list(momenta)
    n = points[0].shape[0]
    for step in range(1, _STEPS + 1):
        batch = points
        if n > _ROWS_PER_STEP:
            rows = (step * _ROWS_PER_STEP + np.arange(_ROWS_PER_STEP)) % n
            batch = [take(block, rows) for block in points]
            centre = _centring(problem, training[rows])
        _, gradients = objective_and_gradients(batch, parameters[:2], parameters[2:], centre)
        rate = _LEARNING_RATE * math.sqrt(1 - 0.99**step) / (1 - 0.8**step)
        for i, gradient in enumerate(gradients):
            momenta[i] = 0.8 * momenta[i] + 0.2 * gradient
            scales[i] = 0.99 * scales[i] + 0.01 * xp.mean(gradient * gradient)
            # Scaled so that a location moves equally far per step in any dimension.
            reach = rate / math.sqrt(gradient.shape[1]) if gradient.ndim else rate / 2
            parameters[i] = parameters[i] + reach * momenta[i] / (xp.sqrt(scales[i]) + 1e-12)
        bound = zero + _LOG_WIDTH_RANGE
        parameters[2:] = [
            xp.minimum(xp.maximum(log_width, -bound), bound) for log_width in parameters[2:]
        ]
    return parameters[:2], parameters[2:]


def _kernel(points: Array, locations: Array, log_width: Array) -> tuple[Array, Array]:
    """Return the Gaussian kernel and the squared distances, both of shape (rows, J)."""
    xp = namespace(points)
    squared = squared_distances(points, locations, by_product=points.shape[1] >= WIDE)
    return xp.exp(-0.5 * squared * xp.exp(-2 * log_width)), squared


def _centred(values: Array) -> Array:
    """Centre values of shape (rows, J) over the rows."""
    return values - namespace(values).mean(values, axis=-2, keepdims=True)


def _centring(problem: Problem, rows: HostArray) -> Callable[[Array], Array]:
    """Return a function that centres values of these rows, within each group if there are any."""
    backend, groups = problem.backend, problem.all_groups()
    if groups is None:
        return _centred
    _, positions, counts = np.unique(groups[rows], return_inverse=True, return_counts=True)
    codes, sizes = backend.upload(positions), backend.upload(counts[:, None].astype(np.float64))

    def centre(values: Array) -> Array:
        means = backend.sums_by_code(codes, len(counts), values.T) / sizes
        return values - backend.xp.take(means, codes, axis=0)

    return centre


def _solve(products: Array) -> tuple[Array, Array, Array]:
    """Return n·uᵀβ, the rows' deviations from their mean u, and β = (Σ + γI)⁻¹u.

    The products of the centred kernels have the shape (..., rows, J), and so do the deviations. β
    has the shape (..., J, 1).
    """
    xp = namespace(products)
    n, count = products.shape[-2:]
    mean = xp.mean(products, axis=-2, keepdims=True)
    deviations = products - mean
    ridge = REGULARISER * xp.eye(count, dtype=products.dtype, device=products.device)
    covariance = xp.matrix_transpose(deviations) @ deviations / n
    beta = xp.linalg.solve(covariance + ridge, xp.matrix_transpose(mean))
    return n * (mean @ beta)[..., 0, 0], deviations, beta
