"""One variable's features. They depend on that variable alone, so every permutation stays valid."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, to_host
from nmhsic._common.random import stream
from nmhsic._common.whitening import whitener
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem
from nmhsic._data.levels import Levels
from nmhsic._data.sample import Variable
from nmhsic._features.feature_map import FeatureMap
from nmhsic._features.sparse import WeightedPoints, usual_row, with_rare_rows
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._radial import FittedRadial, is_scalar

if TYPE_CHECKING:  # it loads Numba
    from nmhsic._compute.tabulated import Tabulated

_QUANTILES = 24
"""A scalar has landmarks at so many quantiles of its rows, and of its distinct values."""
_GRID_POINTS = 16
"""It also has so many evenly spaced ones, which cover the tails that quantiles miss."""
_CUTOFF = 1e-9
"""Whitening a direction with a smaller relative eigenvalue would magnify rounding errors."""
_CLOSEST_LANDMARKS = 0.25
"""Landmarks closer than this many bandwidths add next to nothing to a Gaussian kernel's span."""


@dataclass(frozen=True)
class Coordinates(FeatureMap):
    """Uncentred coordinates along orthonormal directions, the strongest first."""

    variances: HostArray
    """Each feature's variance on the pilot rows, of shape (rank,)."""
    rest: float
    """The length of the kernel mean's part outside these directions."""
    squared_mean: float | None = None
    """The squared length of the whole kernel mean, unless the variable is a category."""
    tabulated: "Tabulated | None" = None
    """The interpolation table, if ``evaluate`` is one."""


@dataclass(frozen=True)
class Indicators:
    """A category's features, exact at any number of levels. They are never formed."""

    evaluate: Callable[[Array], Array]
    """It maps points of shape (rows, columns) to their levels' numbers, of shape (rows,)."""
    shares: HostArray
    """The share of the rows at each level, of shape (levels,)."""


VariableFeatures: TypeAlias = Coordinates | Indicators


@dataclass(frozen=True)
class Directions:
    """A variable's Nyström features, rotated to the eigenvectors of their covariance."""

    landmarks: Array
    weights: HostArray
    """They map the kernel's values to coordinates, and have the shape (directions, landmarks)."""
    variances: HostArray
    """They fall, and have the shape (directions,), as the ``means`` do."""
    means: HostArray

    def rank_for(self, share: float) -> int:
        """Say how many directions hold this share of the variance."""
        before = np.cumsum(self.variances) - self.variances
        return max(1, int(np.count_nonzero(before < share * self.variances.sum())))


@dataclass(frozen=True)
class PilotRows:
    """Some random rows of variable m, to which its features are fitted."""

    problem: Problem
    m: int
    most_span: float = math.inf
    """A scalar with a greater `span` needs as many landmarks as a variable of several columns."""

    @property
    def rows(self) -> Array:
        return self.problem.pilot[self.m]

    @property
    def variable(self) -> Variable:
        return self.problem.sample.variables[self.m]

    @property
    def kernel(self) -> FittedKernel:
        return self.problem.kernels[self.m]

    @property
    def backend(self) -> ArrayBackend:
        return self.problem.backend

    @functools.cached_property
    def is_scalar(self) -> bool:
        is_one_column = is_scalar(self.kernel, self.variable)
        return is_one_column and (math.isinf(self.most_span) or self.span() <= self.most_span)

    @functools.cached_property
    def usual_point(self) -> Array | None:
        """The point, of shape (1, columns), that two thirds of the rows share, if any."""
        usual = usual_row(to_host(self.rows))
        return None if usual is None else self.kernel.encode(self.backend.upload(usual))

    def span(self, factor: float = 1.0) -> float:
        """Count the bandwidths, each times a factor, that a scalar occupies in effect."""
        steps = np.floor(to_host(self.kernel.encode(self.rows)) / factor)
        return len(steps) ** 2 / np.sum(np.unique(steps, return_counts=True)[1] ** 2)

    def directions(self, n_landmarks: int) -> Directions:
        """Find the principal directions of the variable's Nyström features.

        A scalar places its own landmarks, and any other variable takes ``n_landmarks`` rows.
        """
        backend, kernel, fitted = self.backend, self.kernel, self._weighted_points(n_landmarks)
        points, weights, landmarks = fitted.points, fitted.weights, fitted.landmarks
        if self.is_scalar:
            spacing = _CLOSEST_LANDMARKS * kernel.is_gaussian
            landmarks = backend.upload(_scalar_landmarks(to_host(points)[:, 0], spacing)[:, None])
        gram = to_host(backend.precise_gram(kernel, landmarks, landmarks))
        values = to_host(backend.precise_gram(kernel, landmarks, points))
        if not np.isfinite(values).all():
            raise ValueError(f"The kernel of variable {self.variable.name!r} is not finite.")
        transform = whitener(gram, _CUTOFF)
        if not len(transform):  # the kernel is zero
            transform = np.zeros((1, len(gram)))
        features = transform @ values
        mean = np.average(features, axis=1, weights=weights)
        features -= mean[:, None]
        features *= np.sqrt(weights)
        variances, vectors = np.linalg.eigh(features @ features.T / weights.sum())
        rotation = vectors.T[::-1]
        return Directions(landmarks, rotation @ transform, variances[::-1].clip(0), rotation @ mean)

    def coordinates(self, directions: Directions, rank: int, n: int) -> Coordinates:
        """Return the features along the leading directions, ready to be evaluated on n rows."""
        backend, kernel = self.backend, self.kernel
        weights, landmarks = backend.upload(directions.weights[:rank]), directions.landmarks

        def directly(points: Array) -> Array:
            return weights @ backend.precise_gram(kernel, landmarks, points)

        tabulated = None
        if self.is_scalar and kernel.is_gaussian:
            low, high = to_host(self._extremes())[:, 0]
            tabulated = backend.tabulate(directly, low, high, n)
        rest = float(np.linalg.norm(directions.means[rank:]))
        means = directions.means
        return Coordinates(
            tabulated or directly,
            rank,
            directions.variances[:rank],
            rest,
            float(means @ means),
            tabulated,
        )

    def variance_outside(self, features: Coordinates) -> float:
        """Estimate the variance that the features miss."""
        if features.squared_mean is None:
            return 0.0
        diagonal = to_host(self.kernel.diagonal(self.kernel.encode(self.rows)))
        return max(diagonal.mean() - features.squared_mean - features.variances.sum(), 0.0)

    def _weighted_points(self, n_landmarks: int) -> WeightedPoints:
        if not isinstance(self.kernel, FittedRadial):
            return with_rare_rows(self.problem, self.m, n_landmarks)
        # The extremes stand in for values too rare to draw.
        points = self.backend.xp.concat([self._extremes(), self.kernel.encode(self.rows)])
        return WeightedPoints.alike(points, n_landmarks)

    def _extremes(self) -> Array:
        """Return each column's least and greatest value as points, of shape (2, columns)."""
        extremes = np.stack([self.variable.low, self.variable.high])
        return self.kernel.encode(self.backend.upload(extremes))


def indicators(problem: Problem, levels: Levels) -> Indicators:
    """Return the indicators of a category's levels."""
    return Indicators(levels.coder(problem.backend.like), levels.counts / problem.n)


def as_coordinates(problem: Problem, category: Indicators, most: int) -> Coordinates:
    """Return a category's L − 1 contrasts, or ``most`` features that its levels share."""
    shares, code = category.shares, category.evaluate
    count = len(shares)
    if count <= most + 1:
        table = np.linalg.eigh(np.eye(count) - 1 / count)[1][:, 1:].T
    else:  # random signs keep every inner product right on average
        table = np.zeros((most, count))
        signs = stream(problem.seed, "signs").choice([-1.0, 1.0], count)
        table[np.arange(count) % most, np.argsort(-shares, kind="stable")] = signs
    on_device = problem.backend.upload(table)

    def evaluate(points: Array) -> Array:
        return namespace(points).take(on_device, code(points), axis=1)

    variances = table**2 @ shares - (table @ shares) ** 2
    return Coordinates(evaluate, len(table), variances, count**-0.5)


def _scalar_landmarks(values: HostArray, spacing: float) -> HostArray:
    """Place landmarks for values of shape (rows,), at most one in each step of ``spacing``.

    They are quantiles of the values and of the distinct values, and a grid across their range.
    """
    ordered = np.sort(values)
    distinct = ordered[np.append(True, ordered[1:] > ordered[:-1])]
    if len(distinct) <= 2 * _QUANTILES:
        chosen = [distinct]
    else:
        steps = np.arange(_QUANTILES) / _QUANTILES
        chosen = [
            pool[((steps + shift / _QUANTILES) * len(pool)).astype(int)]
            for pool, shift in [(ordered, 0.25), (distinct, 0.75)]
        ]
    chosen.append(np.linspace(ordered[0], ordered[-1], _GRID_POINTS))
    points = np.unique(np.concatenate(chosen))
    spacing = min(spacing, (ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]) / 4)
    return points[np.diff(points // spacing, prepend=-np.inf) > 0] if spacing > 1e-6 else points
