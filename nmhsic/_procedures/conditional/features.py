"""The few features of a tested variable, or of its residuals, whose products the test sums."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, take, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Variable
from nmhsic._features.table import Ranks, fit_features
from nmhsic._features.variable import Coordinates, PilotRows
from nmhsic._scores.adjust.splines import Distribution, LinearSplines
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._fitting import ROWS_FOR_FITTING
from nmhsic.kernels._product import Default

_RANKS = Ranks(share=0.999, scalar=4, wide=32, contrasts=31, indicators=False)
"""Each variable gets only a few features, because the test sums their tensor products."""
_WIDENING = 2.0
"""This multiplies the median bandwidth, so that a few features favour means and variances."""
_ROWS_PER_FEATURE = 20
"""The map's kernel is approximated by least squares on this many rows for each feature."""


@dataclass(frozen=True)
class TestedFeatures:
    """Kernel features with a total variance of about 1. An ordered column's rank comes first."""

    of_kernel: Callable[[Array], Array]
    of_rank: LinearSplines | None
    metric: HostArray
    """With this matrix M, of shape (rank, rank), φᵀMφ approximates the map's kernel."""

    @property
    def is_ordered(self) -> bool:
        return self.of_rank is not None

    @property
    def rank(self) -> int:
        return len(self.metric)

    def leading(self, count: int = 2**31) -> slice:
        """Return the positions of the first ``count`` kernel features."""
        return slice(int(self.is_ordered), min(self.is_ordered + count, self.rank))

    def __call__(self, rows: Array) -> Array:
        """Map rows of shape (rows, width) to an array of shape (rank, rows)."""
        if self.of_rank is None:
            return self.of_kernel(rows)
        return namespace(rows).concat([self.of_rank(rows[:, 0]), self.of_kernel(rows)])


def features_of_values(problem: Problem, rows: HostArray, is_default: bool) -> TestedFeatures:
    """Fit the features of a problem's only variable to random rows, of shape (rows, width).

    An ordered column also gets its rank, if ``is_default`` says that it has the default kernel.
    """
    coordinates, variable = fit_features(problem, _RANKS)[0], problem.sample.variables[0]
    assert isinstance(coordinates, Coordinates)  # these ranks allow no indicators
    of_kernel = _of_unit_variance(coordinates, problem.kernels[0])
    has_order = variable.is_numeric or variable.is_ordered or variable.high[0] == 1
    if not (is_default and variable.width == 1 and has_order):
        return TestedFeatures(of_kernel, None, np.eye(coordinates.rank))
    distribution = Distribution(rows[:, 0], problem.n, variable.low[0], variable.high[0])
    metric = np.diag(np.append(0.0, np.ones(coordinates.rank)))
    return TestedFeatures(of_kernel, _rank(problem, distribution), metric)


def features_of_residuals(
    problem: Problem, variable: Variable, rows: Array, numeric: Sequence[int]
) -> TestedFeatures:
    """Fit features to some ``rows`` of residuals, of shape (rows, width).

    The ``numeric`` columns are standardised first, so that each of them counts alike.
    """
    values, units = to_host(rows), np.ones(rows.shape[1])
    units[numeric] = values[:, numeric].std(axis=0).clip(1e-9)
    low, high = values.min(axis=0) / units, values.max(axis=0) / units
    variable = replace(variable, low=low, high=np.where(low < high, high, high + 1))
    drawn = random_rows(stream(problem.seed, "bandwidths"), len(values), ROWS_FOR_FITTING)
    on_device = problem.backend.upload(units)
    scaled = take(rows / on_device, drawn)
    kernel = Default()._fit(variable, scaled)
    pilot = PilotRows(scaled, variable, kernel.rescaled(_WIDENING), problem.backend)
    directions = pilot.directions(_RANKS.n_landmarks)
    coordinates = pilot.coordinates(directions, _RANKS.of(directions, pilot.is_scalar), len(values))
    of_scaled = _of_unit_variance(coordinates, pilot.kernel)
    of_rank = _rank(problem, Distribution(values[:, 0], problem.n)) if pilot.is_scalar else None
    features = TestedFeatures(lambda block: of_scaled(block / on_device), of_rank, np.eye(0))

    count = min(_ROWS_PER_FEATURE * (coordinates.rank + 1), len(values))
    quantiles = (2 * np.arange(count) + 1) * len(values) // (2 * count)
    at_quantiles = take(rows, np.argsort(values[:, 0])[quantiles])
    points = kernel.encode(at_quantiles / on_device)
    gram = to_host(problem.backend.precise_gram(kernel, points, points))
    at_points = to_host(features(at_quantiles))
    inverse = np.linalg.pinv(at_points - at_points.mean(axis=1, keepdims=True), 1e-4)
    return replace(features, metric=inverse.T @ gram @ inverse)


def _rank(problem: Problem, distribution: Distribution) -> LinearSplines:
    """Return the mid-rank, scaled to a variance of 1 on a column without ties."""
    nodes, shares = distribution.mid_ranks()
    return LinearSplines.through(problem.backend, nodes, math.sqrt(12) * (shares[None] - 0.5))


def _of_unit_variance(features: Coordinates, kernel: FittedKernel) -> Callable[[Array], Array]:
    """Return a map from rows, rather than encoded points, with a total variance of about 1."""
    unit = math.sqrt(features.variances.sum()) or 1.0
    return lambda rows: features.evaluate(kernel.encode(rows)) / unit
