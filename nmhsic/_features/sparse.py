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
    """Return the pilot rows. If their landmarks are blind to a rare row, add as many rare ones."""
    pilot, kernel, gram = problem.pilot[m], problem.kernels[m], problem.sample.variables[m].gram
    xp, plain = problem.backend.xp, WeightedPoints.alike(kernel.encode(pilot), n_landmarks)

    def marks_of(rows: Array) -> HostArray:
        """A matrix's rows are only numbers, so its diagonal marks the rare ones."""
        return to_host(rows if gram is None else kernel.diagonal(kernel.encode(rows))[:, None])

    if (usual := usual_row(marks_of(pilot))) is None:
        return plain
    missed, worth = _rows_missed(problem, m, usual[0])
    rows = xp.concat([pilot, missed])
    points, is_rare = kernel.encode(rows), (marks_of(rows) != usual).any(axis=1)
    # A point is told from the usual one by its values with the landmarks, and with itself.
    values = to_host(
        xp.concat([kernel.gram(plain.landmarks, points), kernel.diagonal(points)[None, :]])
    )
    agrees = np.isclose(values, values[:, [is_rare.argmin()]], rtol=1e-9, atol=0)
    if not (is_unseen := agrees[:-1].all(axis=0) & ~agrees[-1]).any():
        return plain
    weights = np.append(plain.weights, np.full(missed.shape[0], worth))
    if gram is not None:  # the missed rows stand for every other rare row, so these need not
        weights[: pilot.shape[0]][is_rare[: pilot.shape[0]]] = pilot.shape[0] / problem.n
    distinct = np.sort(np.unique(to_host(rows), axis=0, return_index=True)[1])
    rare = distinct[is_rare[distinct] & (distinct >= n_landmarks)]
    further = rare[np.argsort(~is_unseen[rare], kind="stable")][:n_landmarks]
    return WeightedPoints(points, weights, xp.concat([plain.landmarks, take(points, further)]))


def _rows_missed(problem: Problem, m: int, usual: HostArray) -> tuple[Array, float]:
    """Draw rare rows of a kind that the pilot lacks, and say how many pilot rows each is worth."""
    pilot, variable = problem.pilot[m], problem.sample.variables[m]
    xp, known = namespace(pilot), to_host(pilot)
    if variable.gram is None:
        columns = np.flatnonzero((known == usual).all(axis=0) & (variable.low < variable.high))
    else:
        is_missed = to_host(xp.linalg.diagonal(variable.gram)) != usual
        is_missed[known[:, 0].astype(int)] = False
        columns = np.flatnonzero(is_missed)  # of the matrix

    def is_kept(arrays: list[Array]) -> Array:
        rows = arrays[0]
        if variable.gram is not None:
            return upload(np.isin(to_host(rows)[:, 0], columns), rows)
        differs = (rows[:, j] != pilot[0, j] for j in columns.tolist())
        return functools.reduce(operator.or_, differs)

    if not len(columns) or not (missed := problem.sample.only([m]).where(is_kept)).n:
        return pilot[:0, :], 0.0
    # The first rows of two variables would be paired, which no permutation of them is.
    drawn = random_rows(stream(problem.seed, f"rare rows of {m}"), missed.n, len(known))
    return missed.collect([drawn]).arrays[0], missed.n / len(drawn) * len(known) / problem.n
