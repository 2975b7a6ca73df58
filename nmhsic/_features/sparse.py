"""Landmarks for a variable that mostly takes one value.

A kernel may be constant at that value, as the linear one is at 0. Random landmarks can then be
blind to the rare rows, and those hold all the variance.
"""

import functools
import operator

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, take, to_host, upload
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.problem import Problem


def usual_row(rows: HostArray) -> HostArray | None:
    """Return the row, of shape (1, columns), that two thirds of these rows share, if any."""
    middle = np.sort(rows, axis=0)[len(rows) // 2][None]
    return middle if 3 * np.count_nonzero((rows == middle).all(axis=1)) >= 2 * len(rows) else None


def rare_points_first(problem: Problem, m: int, n_landmarks: int) -> tuple[Array, HostArray] | None:
    """Return better points than the pilot rows, if so many of those are blind to a rare row.

    They are the pilot rows and some that it missed, with the number of pilot rows that each is
    worth. The distinct rare ones come first.
    """
    pilot, kernel, gram = problem.pilot[m], problem.kernels[m], problem.sample.variables[m].gram

    def marks_of(rows: Array) -> HostArray:
        """A matrix's rows are only numbers, so its diagonal marks the rare ones."""
        return to_host(rows if gram is None else kernel.diagonal(kernel.encode(rows))[:, None])

    if (usual := usual_row(marks_of(pilot))) is None:
        return None
    missed, worth = _rows_missed(problem, m, usual[0])
    rows = problem.backend.xp.concat([pilot, missed])
    is_rare = (marks_of(rows) != usual).any(axis=1)
    points, first_usual = kernel.encode(rows), int(is_rare.argmin())
    # A point is told from the usual one by its values with the landmarks, and with itself.
    values = to_host(kernel.gram(points[: min(n_landmarks, pilot.shape[0]), :], points))
    values = np.vstack([values, to_host(kernel.diagonal(points))])
    agrees = np.isclose(values, values[:, [first_usual]], rtol=1e-9, atol=0)
    if not (agrees[:-1].all(axis=0) & ~agrees[-1]).any():
        return None
    is_first = np.zeros(len(is_rare), dtype=bool)
    is_first[np.unique(to_host(rows), axis=0, return_index=True)[1]] = True
    order = np.lexsort((~is_rare, ~is_first))
    return take(points, order), np.where(order < pilot.shape[0], 1.0, worth)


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
