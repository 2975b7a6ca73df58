"""Features that keep every column of a variable, and so lose nothing when it has hundreds.

In bandwidths, the Gaussian kernel is a(x)·a(x′)·exp(x·x′) with a(x) = exp(−‖x‖²/2). The first terms
of its Taylor series give exact features: a(x)·x_j, a(x)·x_j²/√2 and a(x) (Cotter, Keshet and Srebro
2011). Among many columns these are nearly all that matters. Nyström features cover the rest.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, to_host
from nmhsic._common.runner import Outcome, Runner
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import Variable
from nmhsic._features.variable import as_coordinates, indicators
from nmhsic.kernels._radial import FittedRadial

_MOST_COLUMNS_WITH_SQUARES = 64
"""With more, the terms of second order weigh next to nothing in the kernel."""
_LANDMARKS_PER_COLUMN = 24
"""A variable of few columns needs few landmarks, so it gets at most this many for each."""
_FEWEST_LANDMARKS, _MOST_LANDMARKS, _KERNEL_VALUES = 64, 256, 1e7
"""Between these limits, a variable gets the landmarks that so many kernel values allow."""
_ROWS_PER_LANDMARK, _ROUNDS_OF_K_MEANS = 4, 2
"""The landmarks are centres of clusters, which need at least so many pilot rows on average."""
_CUTOFF = 1e-6
"""Whitening a direction with a smaller eigenvalue would magnify single precision's rounding."""
_SHARE_OF_VARIANCE = 0.995
"""The weakest Nyström features are dropped while this share of all the variance is left."""
_MOST_CONTRASTS = 255
"""A category has at most this many features."""
_COLUMNS_WORTH_THREADS = 16
_WORK_WORTH_SINGLE_PRECISION = 10**6
"""From so many values in a variable on, its features are in single precision."""
_REACH_OF_SINGLE_PRECISION, _FARTHEST = 100.0, 1e6
"""Coordinates beyond the first, in bandwidths, need double precision. The second clips them."""


@dataclass(frozen=True)
class WideFeatures:
    """These are one variable's features, fitted to its pilot rows."""

    pieces: Callable[[Array], list[Array]]
    """This maps rows of shape (rows, columns) to the features, in pieces of shape (some, rows).

    A numeric variable has two pieces: the Taylor terms, and the Nyström features.
    """
    dtype: Any
    pilot_mean: HostArray
    """This is the mean of the pilot rows' features, of shape (rank,)."""
    pilot: HostArray
    """These are the pilot rows' features less that mean, of shape (rank, pilot rows)."""
    columns: HostArray
    """The first features each belong to one column, and this vector holds those columns' positions.

    They are the terms a(x)·x_j and a(x)·x_j²/√2, or a category's contrasts.
    """
    constant: float = 0.0
    """This is the norm of the part of the kernel's mean that a category's contrasts leave out."""

    @classmethod
    def of(cls, problem: Problem, m: int) -> "WideFeatures":
        """Fit the features of a variable that has a Gaussian or a discrete kernel."""
        kernel, xp = problem.kernels[m], problem.backend.xp
        pieces: Callable[[Array], list[Array]]
        if isinstance(kernel, FittedRadial):
            pieces = taylor = _TaylorFeatures.of(problem, m, kernel)
            dtype, columns, constant = taylor.dtype, taylor.columns, 0.0
        else:
            category = indicators(problem, count_levels(problem.sample, [m])[m])
            contrasts = as_coordinates(problem, category, _MOST_CONTRASTS)
            dtype, columns, constant = xp.float64, np.zeros(contrasts.rank, int), contrasts.rest

            def pieces(rows: Array) -> list[Array]:
                return [contrasts.evaluate(kernel.encode(rows))]

        pilot = np.concatenate([to_host(piece) for piece in pieces(problem.pilot[m])])
        mean = pilot.mean(axis=1, dtype=np.float64).astype(pilot.dtype)
        return cls(pieces, dtype, as_float64(mean), pilot - mean[:, None], columns, constant)

    @property
    def rank(self) -> int:
        return len(self.pilot_mean)


def most_features(variable: Variable) -> int:
    """Bound the number of a variable's features, before they are fitted."""
    if not variable.is_numeric:
        return min(len(variable.levels[0] or ()), _MOST_CONTRASTS)
    if variable.width > _MOST_COLUMNS_WITH_SQUARES:
        return variable.width + _FEWEST_LANDMARKS
    return 2 * variable.width + min(_LANDMARKS_PER_COLUMN * variable.width, _MOST_LANDMARKS)


def for_each(
    problem: Problem, variables: Collection[int], compute: Callable[[int], Outcome]
) -> dict[int, Outcome]:
    """Compute something for each variable, on the threads if the columns are many."""
    is_costly = sum(problem.sample.variables[m].width for m in variables) > _COLUMNS_WORTH_THREADS
    runner = Runner(problem.backend.runner.workers if is_costly else 1)
    return dict(zip(variables, runner.map(compute, variables, len(variables), ""), strict=True))


@dataclass(frozen=True)
class _TaylorFeatures:
    """Calling this gives the kernel's first Taylor terms, and Nyström features of the remainder."""

    backend: ArrayBackend
    kernel: FittedRadial
    dtype: Any
    columns: HostArray
    landmarks: Any = None
    """The shape is (landmarks, columns + 2), for the products with x, −‖x‖²/2 and 1."""
    from_kernel: Any = None
    from_terms: Any = None
    """These two map the kernel's values at the landmarks, and the terms, to Nyström features.

    Their shapes are (rank, landmarks) and (rank, terms).
    """

    @classmethod
    def of(cls, problem: Problem, m: int, kernel: FittedRadial) -> "_TaylorFeatures":
        backend, rows = problem.backend, problem.pilot[m]
        xp, width = backend.xp, rows.shape[1]
        is_large = problem.n * width >= _WORK_WORTH_SINGLE_PRECISION or backend.single_precision
        is_near = kernel.reach < _REACH_OF_SINGLE_PRECISION * kernel.scale * math.sqrt(width)
        columns = np.tile(np.arange(width), 2 if width <= _MOST_COLUMNS_WITH_SQUARES else 1)
        taylor = cls(backend, kernel, xp.float32 if is_large and is_near else xp.float64, columns)

        points = to_host(kernel.encode(rows)).clip(-_FARTHEST, _FARTHEST)
        count = int(np.clip(_KERNEL_VALUES / problem.n, _FEWEST_LANDMARKS, _MOST_LANDMARKS))
        count = count if width <= _MOST_COLUMNS_WITH_SQUARES else _FEWEST_LANDMARKS
        count = min(count, _LANDMARKS_PER_COLUMN * width, len(points) // _ROWS_PER_LANDMARK)
        centres = _k_means(points, count)
        landmarks = np.column_stack([centres, np.ones(count), -np.vecdot(centres, centres) / 2])

        def terms_and_values(some: HostArray) -> list[HostArray]:
            x = backend.upload(np.ascontiguousarray(some.T))
            terms, values = taylor._expand(x, backend.upload(landmarks))
            return [to_host(terms), to_host(values)]

        at_landmarks, gram = terms_and_values(centres)
        terms, values = terms_and_values(points)
        weights = _principal_weights(
            gram - at_landmarks.T @ at_landmarks,
            values - at_landmarks.T @ terms,
            terms.var(1).sum(),
        )
        matrices = (landmarks, weights, weights @ at_landmarks.T)
        uploaded = [xp.astype(backend.upload(matrix), taylor.dtype) for matrix in matrices]
        return replace(
            taylor, landmarks=uploaded[0], from_kernel=uploaded[1], from_terms=uploaded[2]
        )

    def __call__(self, rows: Array) -> list[Array]:
        terms, values = self._expand(self._points(rows), self.landmarks)
        rest = self.from_kernel @ values
        rest -= self.from_terms @ terms
        return [terms, rest]

    def _points(self, rows: Array) -> Array:
        """Return the rows in bandwidths, in the shape (columns, rows)."""
        xp, kernel = self.backend.xp, self.kernel
        if self.dtype == xp.float64:
            return xp.clip(kernel.encode(rows), -_FARTHEST, _FARTHEST).T
        exact = xp.float32 if rows.dtype == xp.float32 and kernel.units is None else xp.float64
        points = xp.astype(rows, exact, copy=False).T
        if isinstance(points, np.ndarray) and len(points) < 32:  # NumPy is slow along short axes
            points = np.ascontiguousarray(points)
        points = points - xp.astype(kernel.centre, exact)[:, None]
        points /= kernel.scale if kernel.units is None else kernel.scale * kernel.units[:, None]
        return xp.astype(points, self.dtype, copy=False)

    def _expand(self, x: Array, landmarks: Array) -> tuple[Array, Array]:
        """Return the Taylor terms, and the kernel's values at the landmarks.

        ``x`` has the shape (columns, rows), and the results (terms, rows) and (landmarks, rows).
        """
        xp = self.backend.xp
        exponents = self.backend.squared_norms(x)[None, :] / -2
        values = landmarks[:, :-2] @ x
        values += landmarks[:, -2:] @ xp.concat([exponents, xp.ones_like(exponents)])
        squares = [x * x * math.sqrt(0.5)] if len(self.columns) > x.shape[0] else []
        terms = stack(self.backend, [x, *squares, xp.ones_like(exponents)], x.dtype)
        terms *= xp.exp(exponents)
        return terms, xp.exp(values)


def stack(backend: ArrayBackend, pieces: Sequence[Array], dtype: Any) -> Array:
    """Join pieces of shape (some, rows), in the largest one's memory order, which is quickest."""
    largest = max(pieces, key=lambda piece: piece.shape[0])
    if isinstance(largest, np.ndarray) and not largest.flags.c_contiguous:
        shape = (sum(piece.shape[0] for piece in pieces), largest.shape[1])
        return np.concatenate(list(map(to_host, pieces)), out=np.empty(shape, dtype, order="F"))
    return backend.concat([backend.xp.astype(piece, dtype, copy=False) for piece in pieces], dtype)


def _k_means(points: HostArray, count: int) -> HostArray:
    """Return the centres of ``count`` clusters of shuffled points, of shape (rows, columns).

    They make better landmarks than rows do (Zhang, Tsang and Kwok 2008). Among many columns a row
    is near nothing but itself, so its feature would be mere noise.
    """
    centres = points[:count]
    for _ in range(_ROUNDS_OF_K_MEANS):
        nearest = np.argmax(points @ centres.T - np.vecdot(centres, centres) / 2, axis=1)
        members = (nearest == np.arange(count)[:, None]).astype(np.float64)
        sizes = members.sum(axis=1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / sizes.clip(1), centres)
    return centres


def _principal_weights(gram: HostArray, values: HostArray, variance_of_terms: float) -> HostArray:
    """Return the weights, of shape (rank, landmarks), of the leading Nyström features.

    ``gram`` holds the kernel's remainder after the Taylor terms, of shape (landmarks, landmarks),
    and ``values`` holds it in the shape (landmarks, pilot rows).
    """
    eigenvalues, vectors = np.linalg.eigh(gram)
    is_kept = eigenvalues > _CUTOFF  # absolute, as the rounding is that of the whole kernel
    whitener = (vectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T
    features = whitener @ (values - values.mean(axis=1, keepdims=True))
    variances, rotation = np.linalg.eigh(features @ features.T / features.shape[1])
    negligible = (1 - _SHARE_OF_VARIANCE) * (variances.sum() + variance_of_terms)
    rank = min(np.count_nonzero(np.cumsum(variances) > negligible), 2 * len(gram) // 3)
    return rotation.T[::-1][:rank] @ whitener
