"""Resamples of n·dᵀG⁺d + offset, where d = a − c at the joint landmarks."""

import numpy as np

from nmhsic._common.arrays import Array, ArrayOrNumber, HostArray, take, to_host
from nmhsic._compute.array import ROUNDING
from nmhsic._hsic.sums.joint import JointMeans
from nmhsic._inference.resampling.resampler import Resampler, norm_tolerance

_COST_OF_A_STORED_VALUE = 1 / 4
"""Stored kernel values are read in runs, which is so much cheaper than a look-up."""


def landmark_work(n: int, n_variables: int, n_landmarks: int, n_resamples: int) -> float:
    """Estimate the cost of the statistic and its resamples, in table look-ups."""
    return n * n_landmarks * n_variables * (20 + n_resamples)


def landmark_resampler(means: JointMeans, offset: float = 0.0) -> Resampler:
    """Return a resampler, in which only the joint mean a changes."""
    problem, backend, held_rows = means.problem, means.problem.backend, means.held_rows
    xp, n = backend.xp, problem.n
    points = problem.all_points()
    held_sums: ArrayOrNumber = 0.0
    if held_rows is not None and not problem.sample.is_grouped:  # their sums never change
        free = problem.free_rows(held_rows)
        held = [take(block, held_rows) for block in points]
        held_sums = backend.product_sums(problem.kernels, held, means.landmarks)
        points = [take(block, free) for block in points]
    size = points[0].shape[0] * len(means.joint) * problem.n_variables
    from_tables = None
    if backend.prefers_tables(problem.kernels, sum(block.shape[1] for block in points), size):
        from_tables = backend.product_summer(
            backend.tables(problem.kernels, points, means.landmarks)
        )
    transform = backend.upload(means.whitener.T)
    baseline = backend.upload(means.independent) - held_sums / n

    def recomputed(order: HostArray) -> Array:
        """Sum the product kernel anew, for one draw of shape (variables − 1, rows)."""
        moved = [take(block, rows) for block, rows in zip(points[1:], order, strict=True)]
        return backend.product_sums(problem.kernels, [points[0], *moved], means.landmarks)

    def evaluate(orders: HostArray) -> Array:
        if from_tables is None:
            sums = xp.stack([recomputed(order) for order in orders])
        else:
            sums = from_tables(orders)
        difference = (sums / n - baseline) @ transform
        return n * xp.sum(difference * difference, axis=1) + offset

    # Found the way the resamples are, it ties with them even in single precision.
    unmoved = np.tile(np.arange(points[0].shape[0]), (1, problem.n_variables - 1, 1))
    observed = float(to_host(evaluate(unmoved))[0])
    amplification = np.linalg.norm(means.whitener, axis=1).max(initial=0.0)
    error = (backend.rounding + ROUNDING * amplification) * np.linalg.norm(means.joint)
    tolerance = norm_tolerance(n, observed - offset, float(error)) + 1e-15 * abs(offset)
    cost = size if from_tables is None else size * _COST_OF_A_STORED_VALUE
    return Resampler(evaluate, observed, tolerance, cost, held_rows)
