"""The finer fit: subtract local means, within the cells of many grids over the given columns.

A fit that predicts best leaves a bias in the residuals' product, so this one is far finer than
prediction would want. It has a parameter for every two to five rows. The grids are drawn at random,
and those are used in which the residuals resemble their neighbours most. A row's neighbours are the
other rows of its cell.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.random import stream
from nmhsic._common.runner import Runner

_GRIDS_DRAWN, _GRIDS_USED = 120, 24
"""So many grids are drawn at random, and the fit uses so many of the best."""
_MOST_AXES = 4
"""A grid spans at most this many given columns, or its intervals would be too wide."""
_CELLS_PER_ROW = (1 / 30, 3.0)
"""A grid's cells per row lie in this range. Real columns leave many cells empty."""
_MOST_BINS, _FEW_VALUES = 4096, 128
"""A column is cut into 4,096 bins once, unless it has so few values that each can be a bin."""
_STEP = 0.5
"""Each grid takes off this share of its cells' means, so that several grids contribute."""
_FEWEST_NEIGHBOURS = 0.7
"""A grid that gives a row fewer neighbours than this, on average, mostly just deletes rows."""
_CLEAR_STRUCTURE = 6.0
"""No grid's normal score reaches this by chance, so a higher one shows fine structure."""
_NOISE_LEFT = {False: 0.33, True: 0.1}
"""The fit stops when this share of pure noise would be left. On rough data it goes further."""
_MOST_STEPS = 2 * _GRIDS_USED
"""The fit takes each grid at most twice, even if more noise is then left."""
_VALUES_WORTH_THREADS = 40_000
"""With fewer residuals than this, the fit runs on one thread."""
_PROBE_VALUES = 4000
"""So many random signs go through the fit, to measure its degrees of freedom."""


@dataclass(frozen=True)
class _Axis:
    """One given column, cut into bins."""

    bins: HostArray
    """Each row's bin, of shape (rows,)."""
    places: HostArray
    """Each bin's place between 0 and 1, of shape (bins,)."""
    is_category: bool

    @classmethod
    def of(cls, column: HostArray, is_category: bool) -> "_Axis":
        """Cut a column of shape (rows,) by its ranks, or give each of its few values a bin."""
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        if is_category or len(counts) <= _FEW_VALUES:
            return cls(codes, (np.arange(len(counts)) + 0.5) / len(counts), is_category)
        bins = ((np.cumsum(counts) - counts / 2) * _MOST_BINS / len(codes)).astype(np.intp)
        return cls(bins[codes], (np.arange(_MOST_BINS) + 0.5) / _MOST_BINS, False)

    def cut(self, wanted: float, offset: float) -> HostArray:
        """Merge the bins into about ``wanted`` intervals, and return each bin's, of shape (bins,).

        The cuts are shifted by ``offset``, which is a share of one interval.
        """
        count = len(self.places)
        if self.is_category or (count <= _FEW_VALUES and wanted > count / 2.5):
            return np.arange(count)
        return (self.places * min(max(round(wanted), 2), count) + offset).astype(np.intp)


_Grid = list[tuple[_Axis, HostArray]]
"""A grid lists some axes, each with the interval of each of its bins."""


@dataclass(frozen=True)
class FinerFit:
    """This holds some residuals before and after the finer fit.

    The arrays have the shape (functions, rows). The residuals are 0 where a function is missing.
    """

    before: HostArray
    after: HostArray
    neighbours: HostArray
    """They are weighted sums of ``before`` over the other rows that share a cell with each row."""
    effective_share: float
    """The share of the rows that ``after`` is worth, in the variance of a sum of products."""

    @classmethod
    def of(
        cls,
        values: HostArray,
        guides: Sequence[int],
        given: Sequence[tuple[HostArray, bool]],
        is_rough: bool,
        seed: int,
        runner: Runner,
    ) -> "FinerFit":
        """Fit residuals of shape (functions, rows), on the grids that suit some of them best.

        ``guides`` lists the positions of those functions. Each given column has the shape (rows,),
        and comes with whether it is a category. ``is_rough`` says that the residuals are known to
        have fine structure.
        """
        rng, n = stream(seed, "grids"), values.shape[1]
        runner = runner if values.size > _VALUES_WORTH_THREADS else Runner()
        axes = [_Axis.of(*column) for column in given]
        grids = [_draw_grid(rng, axes, n) for _ in range(_GRIDS_DRAWN)]
        score_grid = functools.partial(_score_grid, values, guides)
        scored = runner.map(score_grid, grids, len(grids), "grids")
        neighbours, by_key = np.zeros_like(values), {}
        for grid, (scores, n_neighbours, sums) in zip(grids, scored, strict=True):
            neighbours += sums
            # A grid that was drawn twice has the same key, and so counts once.
            by_key[_ranking_key(scores, n_neighbours)] = grid
            is_rough |= bool(scores.max() > _CLEAR_STRUCTURE)
        best = [by_key[key] for key in sorted(by_key, reverse=True)[:_GRIDS_USED]]
        cells = list(runner.map(_occupied_cells, best, len(best), "grids"))
        probes = rng.choice([-1.0, 1.0], (math.ceil(_PROBE_VALUES / n), n))
        steps, effective_share = _plan_steps(cells, probes, _NOISE_LEFT[is_rough])

        def fit(function: HostArray) -> HostArray:
            left, is_present = function, function != 0
            for codes, sizes in steps:
                left = _subtract_cell_means(left, codes, sizes) * is_present
            return left

        after = np.array(list(runner.map(fit, list(values), len(values), "finer fit")))
        return cls(values, after, neighbours, effective_share)


def _draw_grid(rng: np.random.Generator, axes: Sequence[_Axis], n: int) -> _Grid:
    """Share a random number of cells among a few random axes."""
    count = rng.integers(min(2, len(axes)), min(_MOST_AXES, len(axes)) + 1)
    left, shares = n * math.exp(rng.uniform(*np.log(_CELLS_PER_ROW))), rng.gamma(2.0, size=count)
    grid: _Grid = []
    for i, j in enumerate(rng.permutation(len(axes))[:count]):
        intervals = axes[j].cut(left ** (shares[i] / shares[i:].sum()), rng.random())
        if not grid or intervals[-1] < 8 * left:  # a large category may not fit any more
            grid.append((axes[j], intervals))
            left /= max(intervals[-1], 1) + (len(intervals) == intervals[-1] + 1) / 2
    return grid


def _cells(grid: _Grid) -> HostArray:
    """Return each row's cell, of shape (rows,)."""
    strides = np.cumprod([1, *(intervals[-1] + 1 for _, intervals in grid)])
    codes = (
        (intervals * stride).take(axis.bins)
        for (axis, intervals), stride in zip(grid, strides, strict=False)
    )
    return sum(codes, next(codes))


def _occupied_cells(grid: _Grid) -> tuple[HostArray, HostArray]:
    """Number the cells that hold rows. Return each row's number, and the cells' sizes."""
    codes = _cells(grid)
    sizes = np.bincount(codes)
    return (np.cumsum(sizes > 0) - 1).take(codes), sizes[sizes > 0].astype(float)


def _score_grid(
    values: HostArray, guides: Sequence[int], grid: _Grid
) -> tuple[HostArray, float, HostArray]:
    """Measure how much residuals, of shape (functions, rows), resemble their neighbours in a grid.

    Return a normal score of the correlation within cells (Moran 1950) for each of the functions
    ``guides``, the mean number of a row's neighbours, and the sums of ``values`` over each row's
    neighbours. The higher the scores, the more weight those sums get.
    """
    codes = _cells(grid)
    sizes, n = np.bincount(codes), len(codes)
    pairs = float(sizes @ sizes - n)
    sums = np.empty_like(values)
    for function, out in zip(values, sums, strict=True):
        np.subtract(np.bincount(codes, function).take(codes), function, out=out)
    ratios = [sums[i] @ values[i] / (values[i] @ values[i] + 1e-300) for i in guides]
    scores = n * np.array(ratios) / math.sqrt(2 * pairs + 1)
    sums *= (1 + max(2 * scores.mean(), 0)) / math.sqrt(pairs + 1)
    return scores, pairs / n, sums


def _ranking_key(scores: HostArray, n_neighbours: float) -> tuple[int, float]:
    """Return a key that is higher for a better grid, from what `_score_grid` found.

    Where the structure is clear, what counts is how alike the neighbours are.
    """
    if scores.max() > _CLEAR_STRUCTURE:
        return 2, round((scores.sum() - _CLEAR_STRUCTURE) / math.sqrt(n_neighbours), 6)
    return int(n_neighbours >= _FEWEST_NEIGHBOURS), round(scores.sum(), 6)


def _plan_steps(
    cells: Sequence[tuple[HostArray, HostArray]], probes: HostArray, noise_left: float
) -> tuple[list[tuple[HostArray, HostArray]], float]:
    """Take the grids in turn, until only the share ``noise_left`` is left of some random signs.

    ``cells`` holds each grid's `_occupied_cells`, and ``probes`` has the shape (probes, rows).
    Return the steps, and `FinerFit.effective_share`. If the steps multiply by the matrix A, and B =
    AᵀA, that share is tr(B)² / (n tr(B²)). The probes estimate both traces (Hutchinson 1989).
    """
    steps: list[tuple[HostArray, HostArray]] = []
    while len(steps) < _MOST_STEPS and np.mean(probes**2) > noise_left:
        steps.append(cells[len(steps) % len(cells)])
        probes = np.array([_subtract_cell_means(probe, *steps[-1]) for probe in probes])
    trace = np.mean(probes**2)
    for step in reversed(steps):
        probes = np.array([_subtract_cell_means(probe, *step) for probe in probes])
    return steps, float(trace**2 / np.mean(probes**2))


def _subtract_cell_means(function: HostArray, codes: HostArray, sizes: HostArray) -> HostArray:
    """Take the share `_STEP` of its cells' means off a function of shape (rows,)."""
    return function - (np.bincount(codes, function) * (_STEP / sizes)).take(codes)
