"""Landmarks for a variable that mostly takes one value.

A kernel may be constant at that value, as the linear one is at 0. Random landmarks can then be
blind to the rare rows, and those hold all the variance.
"""

import functools
import operator
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, take, to_host, upload
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Variable
from nmhsic.kernels._base import FittedKernel


def usual_row(rows: HostArray) -> HostArray | None:
    """Return the row, of shape (1, columns), that two thirds of these rows share, if any."""
    middle = np.sort(rows, axis=0)[len(rows) // 2][None]
    return middle if 3 * np.count_nonzero((rows == middle).all(axis=1)) >= 2 * len(rows) else None


@dataclass(frozen=True)
class WeightedPoints:
    """The points to which a variable's features are fitted, and the landmarks among them."""

    points: Array
    weights: HostArray
    """Each point is worth so many pilot rows."""
    landmarks: Array

    @classmethod
    def alike(cls, points: Array, n_landmarks: int) -> "WeightedPoints":
        count = points.shape[0]
        return cls(points, np.ones(count), points[: min(n_landmarks, count), :])


def with_rare_rows(problem: Problem, m: int, n_landmarks: int) -> WeightedPoints:
    """Return variable m's pilot rows, with the first ``n_landmarks`` as landmarks.

    If those are blind to a rare row, up to as many rare rows become landmarks too.
    """
    pilot, kernel, variable = problem.pilot[m], problem.kernels[m], problem.sample.variables[m]
    xp, plain = problem.backend.xp, WeightedPoints.alike(kernel.encode(pilot), n_landmarks)
    if (usual := usual_row(_marks(variable, pilot))) is None:
        return plain
    missed, worth = _rows_missed(problem, m, usual)
    rows = xp.concat([pilot, missed])
    if not (is_rare := (_marks(variable, rows) != usual).any(axis=1)).any():
        return plain
    points = kernel.encode(rows)
    if not (is_unseen := _is_unseen(kernel, plain.landmarks, points, is_rare.argmin())).any():
        return plain
    weights = np.append(plain.weights, np.full(missed.shape[0], worth))
    if variable.gram is not None:  # the missed rows stand for every rare row outside the pilot
        weights[: pilot.shape[0]][is_rare[: pilot.shape[0]]] = pilot.shape[0] / problem.n
    distinct = np.sort(np.unique(to_host(rows), axis=0, return_index=True)[1])
    rare = distinct[is_rare[distinct] & (distinct >= n_landmarks)]
    further = rare[np.argsort(~is_unseen[rare], kind="stable")][:n_landmarks]
    return WeightedPoints(points, weights, xp.concat([plain.landmarks, take(points, further)]))


def _marks(variable: Variable, rows: Array) -> HostArray:
    """Return what tells rare rows from usual ones: their values, or a precomputed diagonal."""
    if variable.gram is None:
        return to_host(rows)
    diagonal = to_host(namespace(rows).linalg.diagonal(variable.gram))
    return diagonal[to_host(rows).astype(int)]


def _is_unseen(kernel: FittedKernel, landmarks: Array, points: Array, usual: np.intp) -> HostArray:
    """Mark the points that differ from the one at ``usual``, though no landmark can tell."""

    def looks_usual(values: HostArray) -> HostArray:
        return np.isclose(values, values[..., [usual]], rtol=1e-9, atol=0)

    to_landmarks = looks_usual(to_host(kernel.gram(landmarks, points))).all(axis=0)
    return to_landmarks & ~looks_usual(to_host(kernel.diagonal(points)))


def _rows_missed(problem: Problem, m: int, usual: HostArray) -> tuple[Array, float]:
    """Draw rare rows of a kind that the pilot lacks, and say how many pilot rows each is worth."""
    pilot, variable = problem.pilot[m], problem.sample.variables[m]
    known = to_host(pilot)
    unvaried = np.flatnonzero((known == usual).all(axis=0) & (variable.low < variable.high))

    def is_missed(arrays: list[Array]) -> Array:
        rows = arrays[0]
        if variable.gram is None:
            return functools.reduce(
                operator.or_, (rows[:, j] != pilot[0, j] for j in unvaried.tolist())
            )
        is_new = ~np.isin(to_host(rows), known)
        return upload((is_new & (_marks(variable, rows) != usual))[:, 0], rows)

    may_miss = len(unvaried) or variable.gram is not None
    if not may_miss or not (missed := problem.sample.only([m]).where(is_missed)).n:
        return pilot[:0, :], 0.0
    # The first rows of two variables would be paired, which no permutation of them is.
    drawn = random_rows(stream(problem.seed, f"rare rows of {m}"), missed.n, len(known))
    return missed.collect([drawn]).arrays[0], missed.n / len(drawn) * len(known) / problem.n
