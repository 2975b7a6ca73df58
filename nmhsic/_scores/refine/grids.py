"""The finer fit: subtract local means, within the cells of many grids over the given columns.

A fit that predicts best leaves a bias in the residuals' product, so this one is far finer than
prediction would want. It has a parameter for every two to five rows. The grids are drawn at random,
and those are used in which the residuals resemble their neighbours most. A row's neighbours are the
other rows of its cell.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray, spans
from nmhsic._common.random import FIXED_SEED, stream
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
"""No grid's z-value reaches this by chance, so a higher one shows fine structure."""
_NOISE_LEFT = {False: 0.33, True: 0.1}
"""The fit stops when this share of pure noise would be left. On rough data it goes further."""
_MOST_STEPS = 2 * _GRIDS_USED
"""The fit takes each grid at most twice, even if more noise is then left."""
_VALUES_WORTH_THREADS = 40_000
"""With fewer residuals than this, the fit runs on one thread."""
_CODES_AT_ONCE = 2**15
"""On few rows, several grids are scored in one step, which spreads NumPy's overhead."""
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


class Grids:
    """Random grids over the given columns, which depend on those columns alone."""

    def __init__(self, given: Sequence[tuple[HostArray, bool]], keeps_cells: bool = False) -> None:
        """Each given column has the shape (rows,), and comes with whether it is a category."""
        rng, n = stream(FIXED_SEED, "grids"), len(given[0][0])
        self.axes = [_Axis.of(*column) for column in given]
        self._grids = [_draw_grid(rng, self.axes, n) for _ in range(_GRIDS_DRAWN)]
        self.probes = rng.choice([-1.0, 1.0], (math.ceil(_PROBE_VALUES / n), n))
        self.cells = functools.cache(self._cells) if keeps_cells else self._cells

    def _cells(self, i: int) -> tuple[HostArray, HostArray]:
        """Number the cells of a grid that hold rows. Return each row's, and the cells' sizes."""
        strides = np.cumprod([1, *(intervals[-1] + 1 for _, intervals in self._grids[i])])
        steps = zip(self._grids[i], strides, strict=False)
        codes: Any = sum((cuts * stride).take(axis.bins) for (axis, cuts), stride in steps)
        sizes = np.bincount(codes)
        numbers = np.cumsum(sizes > 0, dtype=np.int32) - 1
        return numbers.take(codes), sizes[sizes > 0].astype(np.float32)


@dataclass(frozen=True)
class FinerFit:
    """This holds the two functions that carry a finding, before and after the finer fit.

    The arrays have the shape (2, rows). The functions are 0 in a row that lacks either.
    """

    before: HostArray
    after: HostArray
    neighbours: HostArray
    """They are weighted sums of ``before`` over the other rows that share a cell with each row."""
    effective_share: float
    """The share of the rows that ``after`` is worth, in the variance of a sum of products."""

    @classmethod
    def of(cls, values: HostArray, grids: Grids, is_rough: bool, runner: Runner) -> "FinerFit":
        """Fit two functions, on the grids that suit them best.

        ``is_rough`` says that they are known to have fine structure.
        """
        runner = runner if values.size > _VALUES_WORTH_THREADS else Runner()
        batches = spans(_GRIDS_DRAWN, _CODES_AT_ONCE // values.shape[1])
        score = functools.partial(_score_grids, values, grids)
        neighbours = np.zeros_like(values)
        by_key: dict[Any, int] = {}
        for batch, found in zip(
            batches, runner.map(score, batches, len(batches), "grids"), strict=True
        ):
            scores, n_neighbours, sums = found
            neighbours += sums
            # A grid that was drawn twice has the same key, and so counts once.
            by_key.update(zip(_ranking_keys(scores, n_neighbours), itertools.count(batch.start)))
            is_rough |= bool(scores.max() > _CLEAR_STRUCTURE)
        best = [by_key[key] for key in sorted(by_key, reverse=True)[:_GRIDS_USED]]
        after, effective_share = _subtract_local_means(values, grids, best, _NOISE_LEFT[is_rough])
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


def _score_grids(
    values: HostArray, grids: Grids, batch: slice
) -> tuple[HostArray, HostArray, HostArray]:
    """Measure how much functions, of shape (2, rows), resemble their neighbours in some grids.

    Return z-values of their correlations within cells (Moran 1950), of shape (2, grids), each
    grid's mean number of neighbours, and a sum over each row's neighbours in all the grids. The
    higher a grid's z-values, the more weight it has in that sum.
    """
    codes, sizes = zip(*map(grids.cells, range(batch.start, batch.stop)), strict=True)
    n, starts = values.shape[1], np.cumsum([0, *map(len, sizes[:-1])])
    cells = np.add(codes, starts[:, None], dtype=np.intp)
    pairs = np.add.reduceat(np.square(np.concatenate(sizes), dtype=float), starts) - n
    sums = [np.bincount(cells.ravel(), np.tile(f, len(cells))).take(cells) - f for f in values]
    # Without structure, Σ f·(its neighbours' sum) has the variance 2 × pairs × (mean f²)².
    ratios = np.array([some @ f / (f @ f + 1e-300) for some, f in zip(sums, values, strict=True)])
    scores = n * ratios / np.sqrt(2 * pairs + 1)
    weights = (1 + np.maximum(2 * scores.mean(axis=0), 0)) / np.sqrt(pairs + 1)
    return scores, pairs / n, np.array([weights @ some for some in sums])


def _ranking_keys(scores: HostArray, n_neighbours: HostArray) -> Iterator[tuple[int, float]]:
    """Yield a key for each grid that is higher for a better one, from what `_score_grids` found.

    Where the structure is clear, what counts is how alike the neighbours are.
    """
    is_clear, totals = scores.max(axis=0) > _CLEAR_STRUCTURE, scores.sum(axis=0)
    classes = np.where(is_clear, 2, n_neighbours >= _FEWEST_NEIGHBOURS)
    alike = (totals - _CLEAR_STRUCTURE) / np.sqrt(n_neighbours.clip(1e-9))
    return zip(classes.tolist(), np.where(is_clear, alike, totals).round(6).tolist(), strict=True)


def _subtract_local_means(
    values: HostArray, grids: Grids, best: Sequence[int], noise_left: float
) -> tuple[HostArray, float]:
    """Take the best grids in turn, until only the share ``noise_left`` is left of random signs.

    Return what is left of the functions, and `FinerFit.effective_share`. If the steps multiply by
    the matrix A, and B = AᵀA, that share is tr(B)² / (n tr(B²)). The random signs estimate both
    traces (Hutchinson 1989).
    """
    left, is_present = np.vstack([values, grids.probes]), values != 0
    cells = functools.cache(grids.cells)
    steps: list[tuple[HostArray, HostArray]] = []
    while len(steps) < _MOST_STEPS and np.vdot(left[2:], left[2:]) > noise_left * left[2:].size:
        steps.append(cells(best[len(steps) % len(best)]))
        _subtract_cell_means(left, *steps[-1])
        left[:2] *= is_present
    probes, trace = left[2:], np.mean(left[2:] ** 2)
    for step in reversed(steps):
        _subtract_cell_means(probes, *step)
    return left[:2], float(trace**2 / np.mean(probes**2))


def _subtract_cell_means(functions: HostArray, codes: HostArray, sizes: HostArray) -> None:
    """Take the share `_STEP` of their cells' means off functions of shape (functions, rows)."""
    cells = codes + len(sizes) * np.arange(len(functions))[:, None]
    sums = np.bincount(cells.ravel(), functions.ravel()).reshape(len(functions), -1)
    functions -= (_STEP * sums / sizes).take(cells)
