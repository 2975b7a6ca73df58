"""One variable's features. They depend on that variable alone, so every permutation stays valid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, to_host
from nmhsic._common.random import stream
from nmhsic._compute.problem import Problem
from nmhsic._data.levels import Levels
from nmhsic._features.landmarks import whitener
from nmhsic.kernels._radial import FittedRadial

if TYPE_CHECKING:  # it loads Numba
    from nmhsic._compute.tabulated import Tabulated

_QUANTILES = 24
_GRID_POINTS = 16
_CUTOFF = 1e-9
_CLOSEST_LANDMARKS = 0.25
"""In bandwidths. Closer ones add next to nothing to a Gaussian kernel's span."""


@dataclass(frozen=True)
class Coordinates:
    """Features as numbers: coordinates along orthonormal directions, the strongest first."""

    evaluate: Callable[[Array], Array]
    """From points to uncentred features, of shape (rank, rows)."""
    variances: HostArray
    """Roughly each feature's, from the pilot rows."""
    rest: float
    """The length of the kernel mean's part outside these directions."""
    lost: float = 0.0
    """Roughly the variance outside them."""
    tabulated: "Tabulated | None" = None
    """The same as ``evaluate``, if that looks them up."""

    @property
    def rank(self) -> int:
        return len(self.variances)


@dataclass(frozen=True)
class Indicators:
    """A category's features, exact at any number of levels. They are never formed."""

    evaluate: Callable[[Array], Array]
    """From points to their levels' numbers."""
    shares: HostArray


Features: TypeAlias = Coordinates | Indicators


@dataclass(frozen=True)
class Directions:
    """A variable's Nyström features, rotated to the eigenvectors of their covariance."""

    landmarks: Array
    weights: HostArray
    """From the kernel's values at the landmarks to each direction's coordinate."""
    variances: HostArray
    means: HostArray
    total: float
    """The variance along all directions, including those that the landmarks miss."""

    def rank_for(self, share: float) -> int:
        """How many directions hold this share of the variance."""
        before = np.cumsum(self.variances) - self.variances
        return max(1, int(np.count_nonzero(before < share * self.variances.sum())))


def find_directions(problem: Problem, m: int, n_landmarks: int) -> Directions:
    """From the pilot rows. A scalar places its own landmarks; others take ``n_landmarks`` rows."""
    backend, kernel, variable = problem.backend, problem.kernels[m], problem.sample.variables[m]
    points = kernel.encode(problem.pilot[m])
    if isinstance(kernel, FittedRadial):  # the extremes stand in for values too rare to be drawn
        points = backend.xp.concat([_extremes(problem, m), points])
    if problem.is_scalar(m):
        spacing = _CLOSEST_LANDMARKS * kernel.is_gaussian
        landmarks = backend.upload(_spread_over(to_host(points)[:, 0], spacing)[:, None])
    else:
        landmarks = points[: min(n_landmarks, points.shape[0]), :]
    gram, values = (
        to_host(backend.precise_gram(kernel, landmarks, own)) for own in (landmarks, points)
    )
    if not np.isfinite(values).all():
        raise ValueError(f"The kernel of variable {variable.name!r} is not finite.")
    transform = whitener(gram, _CUTOFF)
    if not len(transform):  # the kernel is zero
        transform = np.zeros((1, len(gram)))
    features = transform @ values
    mean = features.mean(axis=1)
    features -= mean[:, None]
    variances, vectors = np.linalg.eigh(features @ features.T / features.shape[1])
    rotation = vectors.T[::-1]
    total = float(to_host(kernel.diagonal(points)).mean() - mean @ mean)
    return Directions(
        landmarks, rotation @ transform, variances[::-1].clip(0), rotation @ mean, total
    )


def leading_coordinates(problem: Problem, m: int, directions: Directions, rank: int) -> Coordinates:
    backend, kernel = problem.backend, problem.kernels[m]
    weights, landmarks = backend.upload(directions.weights[:rank]), directions.landmarks

    def directly(points: Array) -> Array:
        return weights @ backend.precise_gram(kernel, landmarks, points)

    tabulated = None
    if problem.is_scalar(m) and kernel.is_gaussian:
        low, high = to_host(_extremes(problem, m))[:, 0]
        tabulated = backend.tabulate(directly, low, high, problem.n)
    rest = float(np.linalg.norm(directions.means[rank:]))
    variances = directions.variances[:rank]
    lost = max(directions.total - variances.sum(), 0.0)
    return Coordinates(tabulated or directly, variances, rest, lost, tabulated)


def indicators(problem: Problem, levels: Levels) -> Indicators:
    return Indicators(levels.coder(problem.backend.like), levels.counts / problem.n)


def as_coordinates(problem: Problem, category: Indicators, most: int) -> Coordinates:
    """A category's L − 1 contrasts. If those exceed ``most``, its rarer levels share features."""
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
    return Coordinates(evaluate, variances, count**-0.5)


def _extremes(problem: Problem, m: int) -> Array:
    variable = problem.sample.variables[m]
    return problem.kernels[m].encode(
        problem.backend.upload(np.stack([variable.low, variable.high]))
    )


def _spread_over(values: HostArray, spacing: float) -> HostArray:
    """Quantiles of the values and of the distinct values, and a grid across their range."""
    ordered = np.sort(values)
    distinct = ordered[np.append(True, ordered[1:] > ordered[:-1])]
    if len(distinct) <= 2 * _QUANTILES:
        chosen = [distinct]
    else:
        steps = np.arange(_QUANTILES) / _QUANTILES
        chosen = [
            own[((steps + shift / _QUANTILES) * len(own)).astype(int)]
            for own, shift in [(ordered, 0.25), (distinct, 0.75)]
        ]
    chosen.append(np.linspace(ordered[0], ordered[-1], _GRID_POINTS))
    points = np.unique(np.concatenate(chosen))
    spacing = min(spacing, (ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]) / 4)
    return points[np.diff(points // spacing, prepend=-np.inf) > 0] if spacing > 1e-6 else points
