"""The exact sums of two scalars' Gram matrices, in time linear in the rows.

Cut a scalar's axis into cells. Between two cells the Gaussian kernel is, to rounding, a short
series in Chebyshev polynomials of the two positions, and between distant cells it is zero. So the
sums of those polynomials in each occupied cell say all about the rows, however long the tails are.
A category has a cell for each level, and a series of one term.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from nmhsic._common.arrays import Array, HostArray, namespace, spans, to_host
from nmhsic._compute.problem import Problem
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import sum_products
from nmhsic._features.table import ROWS_PER_BLOCK
from nmhsic._hsic.sums.pair_sums import PairMeans
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._discrete import FittedDiscrete
from nmhsic.kernels._radial import FittedRadial

_WIDTH = 1.5
"""This is a cell's width in bandwidths. Wider cells would be fewer, but need more terms."""
_TERMS = 16
"""With so many polynomials, the series errs by under 1e-13."""
_NEIGHBOURS = 6
"""Beyond so many cells on each side, the kernel is under 1e-17."""
_CELLS = 2**30
"""With so many cells on each axis, a cell of the plane still has a 64-bit number."""
_FEWEST_ROWS = 1200
"""On fewer rows the quadratic sums are too quick to repay counting the occupied cells."""
_PAIRS_PER_CELL = 50_000
"""The quadratic sums take as long for so many pairs of rows as an occupied cell does here."""


@dataclass(frozen=True)
class _Axis:
    """One variable's cells, and the number of terms in its series."""

    locate: Callable[[Array], Array]
    """It maps points of shape (rows, columns) to their cells, of shape (rows,)."""
    terms: int

    def polynomials(self, points: Array) -> Array:
        """Return the polynomials at the points, of shape (terms, rows). The first is 1."""
        xp, x = namespace(points), points[:, 0]
        position = 2 * (x - _WIDTH * xp.round(x / _WIDTH)) / _WIDTH
        values, twice = [xp.ones_like(x), position], 2 * position
        while len(values) < self.terms:
            values.append(twice * values[-1] - values[-2])
        return xp.stack(values[: self.terms])

    def series(self, power: int = 1) -> dict[int, HostArray]:
        """Return a power of the kernel, as (terms, terms) coefficients by the cells' distance."""
        return _gaussian_series(power) if self.terms > 1 else {0: np.ones((1, 1))}


@dataclass(frozen=True)
class _Table:
    """The sums of the two variables' polynomials' products, in each occupied cell."""

    cells: HostArray
    """The cells' numbers in rising order, of shape (cells,)."""
    sums: HostArray
    """They have the shape (cells, terms of one variable, terms of the other)."""

    def smoothed(self, series: dict[int, HostArray], at: HostArray, step: int = 1) -> HostArray:
        """Apply the first variable's kernel to the sums, and return a matrix for each cell ``at``.

        The numbers of neighbouring cells on that variable's axis differ by ``step``.
        """
        total = np.zeros((len(at), *self.sums.shape[1:]))
        for distance, coefficients in series.items():
            wanted = at + distance * step
            found = np.searchsorted(self.cells, wanted).clip(None, len(self.cells) - 1)
            is_occupied = self.cells[found] == wanted
            total[is_occupied] += coefficients @ self.sums[found[is_occupied]]
        return total

    def marginal(self, cells: HostArray) -> "_Table":
        """Sum over the second variable, given each cell's place on the first one's axis."""
        distinct, positions = np.unique(cells, return_inverse=True)
        sums = np.zeros((len(distinct), self.sums.shape[1], 1))
        np.add.at(sums, positions, self.sums[:, :, :1])
        return _Table(distinct, sums)


class Expansion:
    """Two variables' sums by cell, which give the same means as `pair_means` does."""

    def __init__(self, problem: Problem, axes: Sequence[_Axis]) -> None:
        self.problem, self.axes = problem, axes
        cells, sums = _sum_by_cell(problem, axes)
        self.tables = _Table(cells, sums), _Table(cells, sums.transpose(0, 2, 1))
        self.places = cells // _CELLS, cells % _CELLS
        self.marginals = [
            table.marginal(at) for table, at in zip(self.tables, self.places, strict=True)
        ]
        self.row_means = [
            marginal.smoothed(axis.series(), marginal.cells) / problem.n
            for marginal, axis in zip(self.marginals, axes, strict=True)
        ]
        """The coefficients of each Gram matrix's row means, of shape (cells, terms, 1)."""

    @classmethod
    def of(cls, problem: Problem) -> "Expansion | None":
        """Sum by cell, or return None unless that applies, fits in memory and is quicker."""
        if problem.n < _FEWEST_ROWS or not is_simple_pair(problem):
            return None
        axes = [_axis(problem, m) for m in range(2)]
        occupied = len(_sum_by_cell(problem, [_Axis(axis.locate, 1) for axis in axes])[0])
        cells = occupied * axes[0].terms * axes[1].terms / _TERMS**2
        fits = 4 * 8 * _TERMS**2 * cells <= problem.backend.max_memory
        return cls(problem, axes) if fits and _PAIRS_PER_CELL * cells < problem.n**2 else None

    def terms(self) -> tuple[float, float, float]:
        """Return the joint, the marginal and the cross term of the V-statistic."""
        n = self.problem.n
        means = [
            np.sum(marginal.sums * k) / n
            for marginal, k in zip(self.marginals, self.row_means, strict=True)
        ]
        x, y = (self._row_means_in(m, self.places[m]) for m in range(2))
        cross = np.sum(x[:, None, :] @ self.tables[0].sums @ y[:, :, None]) / n
        return self._joint, float(means[0] * means[1]), float(cross)

    def pair_means(self) -> PairMeans:
        """Return the further means that an asymptotic null needs, from a second pass."""
        n, rows, squares = self.problem.n, np.empty((2, self.problem.n)), np.empty(2)
        backend = self.problem.backend
        for m, points in enumerate(self.problem.all_points()):
            axis, marginal = self.axes[m], self.marginals[m]
            squares[m] = (
                np.sum(marginal.sums * marginal.smoothed(axis.series(2), marginal.cells)) / n**2
            )
            cells, table = map(
                backend.upload, (marginal.cells, self.row_means[m][:, :, 0].T.copy())
            )
            for some in spans(n, backend.tile // _TERMS):
                at = backend.xp.searchsorted(cells, axis.locate(points[some, :]))
                terms = backend.gather_columns(table, at) * axis.polynomials(points[some, :])
                rows[m, some] = to_host(backend.xp.sum(terms, axis=0))
        return PairMeans(self._joint, squares, rows, np.broadcast_to(1.0, rows.shape))

    @functools.cached_property
    def _joint(self) -> float:
        """The mean of the Gram matrices' product, which is ⟨KW, WL⟩/n² for the table W."""
        cells, steps = self.tables[0].cells, (_CELLS, 1)
        series = [axis.series() for axis in self.axes]
        reached = (
            np.add.outer(cells, step * np.array([*distances]))
            for distances, step in zip(series, steps, strict=True)
        )
        both, total = np.intersect1d(*reached), 0.0
        for some in spans(len(both), self.problem.backend.tile // _TERMS**2):
            x, y = (self.tables[m].smoothed(series[m], both[some], steps[m]) for m in range(2))
            total += float(np.sum(x * y.transpose(0, 2, 1)))
        return total / self.problem.n**2

    def _row_means_in(self, m: int, cells: HostArray) -> HostArray:
        """Return the coefficients of variable m's row means, of shape (cells, terms)."""
        return self.row_means[m][np.searchsorted(self.marginals[m].cells, cells), :, 0]


def is_simple_pair(problem: Problem) -> bool:
    """Say whether there are two variables, each a category or a scalar with the Gaussian kernel."""

    def is_simple(kernel: FittedKernel, width: int) -> bool:
        if isinstance(kernel, FittedRadial) and kernel.is_gaussian and width == 1:
            return kernel.reach / kernel.bandwidth < _CELLS / 2
        return isinstance(kernel, FittedDiscrete)

    widths = (variable.width for variable in problem.sample.variables)
    return problem.n_variables == 2 and all(map(is_simple, problem.kernels, widths))


def _axis(problem: Problem, m: int) -> _Axis:
    """Return variable m's axis: the levels of a category, or even cells for a scalar."""
    if isinstance(problem.kernels[m], FittedDiscrete):
        return _Axis(count_levels(problem.sample, [m])[m].coder(problem.backend.like), 1)

    def locate(points: Array) -> Array:
        xp = namespace(points)
        return xp.astype(xp.round(points[:, 0] / _WIDTH), xp.int64) + _CELLS // 2

    return _Axis(locate, _TERMS)


def _sum_by_cell(problem: Problem, axes: Sequence[_Axis]) -> tuple[HostArray, HostArray]:
    """Return the occupied cells' numbers, and their sums of shape (cells, terms, terms)."""
    backend = problem.backend

    def summarise(points: list[Array], _: Array | None) -> Sums:
        pairs = list(zip(axes, points, strict=True))
        codes = [(axis.locate(block), _CELLS) for axis, block in pairs]
        x, y = (axis.polynomials(block) for axis, block in pairs)
        return {"cells": sum_products(backend, [x], [y], codes)}

    cells, sums = problem.sum_blocks(summarise, _TERMS, ROWS_PER_BLOCK)["cells"].occupied()
    return cells, sums[0]


@functools.cache
def _gaussian_series(power: int) -> dict[int, HostArray]:
    """Interpolate a power of the Gaussian kernel at Chebyshev nodes, for each distance in cells."""
    nodes = chebyshev.chebpts1(_TERMS)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _TERMS - 1))
    gaps = (nodes - nodes[:, None]) / 2
    return {
        distance: fit @ np.exp(-power / 2 * (_WIDTH * (gaps + distance)) ** 2) @ fit.T
        for distance in range(-_NEIGHBOURS, _NEIGHBOURS + 1)
    }
