"""Cut one column into bins. They depend on that column alone, so permutations stay valid."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Sample, Variable
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._product import Default
from nmhsic.kernels._radial import FittedRadial, Gaussian

MOST_LEVELS = 255
"""A row's bin is stored in one byte, and one code is kept for missing values."""
_WIDTH = 64
"""A table of numbers has this side, with the code for missing values, and so fits in the cache."""
_ROWS_FOR_NARROW_TABLES = range(1001, 10_001)
"""Here half the width is as good and twice as quick.

Fewer rows need every bin to keep the correlation within 0.01, and more rows can show finer detail.
"""
_GROUPS_FOR_WIDE_TABLES = 16
"""Each group has its own table, so more groups get half the width and a quarter of the cells."""
ROWS_FOR_CUTS = 2**15
"""So many values put about 500 in each bin, and are quick to sort."""
_PLACES_FOR_CUTS = 2048
"""Cuts are chosen among so many of the distinct values, which is about 30 for each bin."""
_COLUMNS_AT_ONCE = 128
"""The drawn rows of so many columns take about 32 MB."""
_QUANTILES_FOR_BANDWIDTH = 1000
"""They are as many as the pilot rows to which kernels are fitted elsewhere."""
_NARROWEST_TAIL = 0.001
"""The bins stop narrowing at this share of the rows, which keeps the log-odds finite."""


@dataclass(frozen=True)
class Bins:
    """One column's bins. Bin b holds the values above ``cuts[b - 1]`` up to ``cuts[b]``.

    The arrays up to ``values`` have the shape (width,). The last code stands for a missing value,
    and those between ``count`` and it are unused.
    """

    count: int
    cuts: HostArray
    shares: HostArray
    """Roughly the share of the column's rows in each bin."""
    means: HostArray
    ranges: HostArray
    """The distance from each bin's least value to its greatest."""
    values: HostArray
    """A bounded measure of a bin's value, or of how common a category is."""
    is_ordered: bool
    kernel: FittedRadial | None
    """This is the default kernel of a scalar. A category has None."""
    quantiles: HostArray
    """Evenly spaced quantiles, of shape (quantiles, 1), to which a kernel can be fitted."""

    @property
    def width(self) -> int:
        """The side of the column's tables, which is the least power of two above `count`."""
        return len(self.means)

    def fitted(self, variable: Variable, kernel: Kernel) -> FittedKernel | None:
        """Fit the kernel that the user chose for the column. A category's is None."""
        if self.kernel is None or kernel == Default():
            return self.kernel
        return kernel._fit(variable, self.quantiles)


class ByColumn:
    """An array for each column, stacked with those of the columns whose tables are as wide."""

    def __init__(self, arrays: Mapping[int, HostArray], widths: Mapping[int, int]) -> None:
        self._widths, self._stacks = widths, {}
        self._positions, self._lengths = np.zeros((2, max(arrays, default=0) + 1), dtype=int)
        for width in set(widths.values()):
            columns = [m for m in arrays if widths[m] == width]
            self._positions[columns] = np.arange(len(columns))
            self._lengths[columns] = [len(arrays[m]) for m in columns]
            shape = (len(columns), self._lengths[columns].max(), *arrays[columns[0]].shape[1:])
            self._stacks[width] = stack = np.zeros(shape)
            for row, m in zip(stack, columns, strict=True):
                row[: len(arrays[m])] = arrays[m]

    @classmethod
    def of_bins(cls, bins: Mapping[int, Bins], name: str) -> "ByColumn":
        """Stack the field of each column's `Bins` that has this name."""
        widths = {m: column.width for m, column in bins.items()}
        return cls({m: getattr(column, name) for m, column in bins.items()}, widths)

    def __getitem__(self, columns: HostArray) -> HostArray:
        """Pick columns of one width, padded with zeros to the longest first axis among them."""
        stack = self._stacks[self._widths[columns[0]]]
        return stack[self._positions[columns], : self._lengths[columns].max()]

    def square(self, columns: HostArray) -> HostArray:
        """Pick square matrices, whose rows were padded to the width, without that padding."""
        stack, length = self._stacks[self._widths[columns[0]]], self._lengths[columns].max()
        return stack[self._positions[columns], :length, :length]


def can_be_binned(variable: Variable) -> bool:
    """Say whether the variable is one column of numbers, or a category of few enough levels."""
    if variable.width > 1 or variable.gram is not None or variable.is_constant:
        return False
    return variable.levels[0] is None or len(variable.levels[0]) <= MOST_LEVELS


def fit_bins(
    sample: Sample, columns: Sequence[int], seed: int, backend: ArrayBackend
) -> dict[int, Bins]:
    """Fit the bins of some variables to random rows, which do not depend on their positions."""

    @functools.cache
    def rows_for(n_missing: int) -> HostArray:
        """Draw more rows for a column with gaps, so that about as many values are present."""
        count = ROWS_FOR_CUTS * round(sample.n / (sample.n - n_missing))
        if count >= sample.n:
            return np.arange(sample.n)
        return np.sort(random_rows(stream(seed, "bins"), sample.n, count))

    is_narrow = sample.n in _ROWS_FOR_NARROW_TABLES or sample.n_groups > _GROUPS_FOR_WIDE_TABLES
    most_bins = (_WIDTH // 2 if is_narrow else _WIDTH) - 1

    def drawn() -> Iterator[tuple[Variable, Array]]:
        for run in spans(len(columns), _COLUMNS_AT_ONCE):
            chosen = sample.only(columns[run])
            rows = [rows_for(variable.n_missing) for variable in chosen.variables]
            yield from zip(chosen.variables, chosen.take(rows), strict=True)

    def fit(column: tuple[Variable, Array]) -> Bins:
        variable, values = column[0], np.sort(to_host(as_float64(column[1]))[:, 0])
        values = values[: np.searchsorted(values, np.nan)]
        if variable.is_numeric:
            return _cut_numbers(variable, values, most_bins, backend)
        return _list_levels(variable, values)

    runner = backend.runner
    if sample.n < ROWS_FOR_CUTS:  # threads would only wait for the interpreter's lock
        runner = replace(runner, workers=1)
    return dict(zip(columns, runner.map(fit, drawn(), len(columns), "columns"), strict=True))


def _cut_numbers(
    variable: Variable, ordered: HostArray, most_bins: int, backend: ArrayBackend
) -> Bins:
    """Cut a column of numbers into bins, from a sorted sample of its values of shape (rows,)."""
    quantiles = ordered[_places_of_quantiles(len(ordered)), None]
    kernel = Gaussian()._fit(variable, quantiles, backend.median_distance)

    # The extremes stand in for values that are too rare to have been drawn.
    low, high = variable.low, variable.high
    ordered = np.concatenate([low[low < ordered[0]], ordered, high[high > ordered[-1]]])
    starts = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    if len(starts) > _PLACES_FOR_CUTS:  # so many are enough, if ties keep places of their own
        is_common = np.diff(starts, append=len(ordered)) > len(ordered) // _PLACES_FOR_CUTS
        is_place = is_common | np.append(True, is_common[:-1])
        is_place[:: len(starts) // _PLACES_FOR_CUTS + 1] = True
        starts = starts[is_place]
    first = np.arange(len(starts))
    if len(starts) > most_bins:
        standardised = kernel.encode(ordered[starts, None])[:, 0]
        numbers = _bin_numbers(np.append(starts, len(ordered)), standardised, most_bins)
        first = np.flatnonzero(np.append(True, numbers[1:] > numbers[:-1]))
    bounds = np.append(starts[first], len(ordered))
    sizes, lowest, highest = np.diff(bounds), ordered[bounds[:-1]], ordered[bounds[1:] - 1]
    means = np.add.reduceat(ordered / len(ordered), bounds[:-1]) * (len(ordered) / sizes)
    means = means.clip(lowest, highest)
    # A value that was not drawn joins the rarer of its two neighbours, and not a heavy atom.
    cuts = np.where(sizes[:-1] < sizes[1:], np.nextafter(lowest[1:], -np.inf), highest[:-1])
    bounded = np.tanh(kernel.encode(means[:, None])[:, 0] / 8**0.5)
    return _padded(cuts, sizes, means, highest - lowest, bounded, True, kernel, quantiles)


@functools.lru_cache(maxsize=8)
def _places_of_quantiles(n: int) -> HostArray:
    count = min(n, _QUANTILES_FOR_BANDWIDTH)
    return (2 * np.arange(count) + 1) * n // (2 * count)


@functools.lru_cache(maxsize=8)
def _masses(bounds: bytes, count: int) -> HostArray:
    """Return each value's length on the two scales of ranks. Columns without ties share them."""
    ranks = np.frombuffer(bounds, np.int64) / np.frombuffer(bounds, np.int64)[-1]
    log_odds = np.log((ranks + _NARROWEST_TAIL) / (1 - ranks + _NARROWEST_TAIL))
    masses = 0.5 * np.diff(ranks) + 0.15 * np.diff(log_odds) / (2 * log_odds[-1])
    return np.minimum(masses, 2 / count)  # a common value needs one bin, however common it is


def _bin_numbers(bounds: HostArray, standardised: HostArray, count: int) -> HostArray:
    """Assign each of k distinct values to one of ``count`` bins.

    ``bounds``, of shape (k + 1,), counts the rows before each value and then all rows.
    ``standardised``, of shape (k,), has the values in bandwidths.

    The bins are even on a blend of three scales. The ranks serve the test and the correlation, the
    log-odds of the ranks narrow the outermost bins, and the values serve the kernel.
    """
    masses, squashed = (
        _masses(bounds.astype(np.int64).tobytes(), count),
        np.arctan(standardised / 4),
    )
    gaps = np.concatenate([[0.0], squashed[1:] - squashed[:-1]])
    gaps *= 0.35 / max(gaps.sum(), 1e-300)
    ends = np.cumsum(masses + np.minimum(gaps, 1 / count))  # a wide gap needs only one cut
    return np.minimum(((ends - masses / 2) * (count / ends[-1])).astype(np.int64), count - 1)


def _list_levels(variable: Variable, codes: HostArray) -> Bins:
    """Give each level of a category a bin, from a sample of its codes of shape (rows,).

    An unordered category is valued by frequency, which no relabelling can change.
    """
    levels = np.arange(variable.high[0] + 1)
    sizes = np.bincount(codes.astype(np.int64), minlength=len(levels)).clip(1)
    bounded = levels / len(levels) if variable.is_ordered else np.sqrt(sizes / sizes.max())
    return _padded(levels[:-1], sizes, levels, 0 * levels, bounded, variable.is_ordered)


def _padded(
    cuts: HostArray,
    sizes: HostArray,
    means: HostArray,
    ranges: HostArray,
    values: HostArray,
    is_ordered: bool,
    kernel: FittedRadial | None = None,
    quantiles: HostArray | None = None,
) -> Bins:
    """Make `Bins` whose width is a power of two, so that many pairs' tables have one shape."""
    count = len(sizes)
    padded = np.zeros((4, 2 ** count.bit_length()))
    padded[:, :count] = sizes / sizes.sum(), means, ranges, values
    cuts = np.append(cuts, np.full(padded.shape[1] - count, np.inf))
    quantiles = means[:, None] if quantiles is None else quantiles
    return Bins(count, cuts, *padded, is_ordered, kernel, quantiles)  # type: ignore[call-arg]
