"""Cut columns into bins. A column's bins depend on it alone, so permutations stay valid."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, spans, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample, Sample, Variable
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
_COLUMNS_DRAWN_AT_ONCE = 128
"""The drawn rows of so many columns take about 32 MB."""
_VALUES_PER_BLOCK = 2**17
"""Columns are cut together until they have so many values, which fit in the cache."""
_NO_OVERFLOW = 2.0**-32
"""Values are summed at this scale, which changes none of their digits."""
_DEFAULT_KERNEL = Gaussian()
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
    """Evenly spaced quantiles, of shape (quantiles,), to which a kernel can be fitted."""

    @property
    def width(self) -> int:
        """The side of the column's tables, which is the least power of two above `count`."""
        return len(self.means)

    def fitted(self, variable: Variable, kernel: Kernel) -> FittedKernel | None:
        """Fit the kernel that the user chose for the column. A category's is None."""
        if self.kernel is None or kernel == Default():
            return self.kernel
        return kernel._fit(variable, self.quantiles[:, None])


class ByColumn:
    """An array for each column, stacked with those of the columns whose tables are as wide."""

    def __init__(self, arrays: Mapping[int, HostArray], widths: Mapping[int, int]) -> None:
        self._widths, self._stacks = widths, {}
        self._positions, self.lengths = np.zeros((2, max(arrays, default=0) + 1), dtype=int)
        for width in set(widths.values()):
            columns = [m for m in arrays if widths[m] == width]
            self._positions[columns] = np.arange(len(columns))
            self.lengths[columns] = [len(arrays[m]) for m in columns]
            shape = (len(columns), self.lengths[columns].max(), *arrays[columns[0]].shape[1:])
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
        return stack[self._positions[columns], : self.lengths[columns].max()]


def can_be_binned(variable: Variable) -> bool:
    """Say whether the variable is one column of numbers, or a category of few enough levels."""
    if variable.width > 1 or variable.gram is not None or variable.is_constant:
        return False
    return variable.levels[0] is None or len(variable.levels[0]) <= MOST_LEVELS


def fit_bins(
    sample: Sample, columns: Sequence[int], seed: int, backend: ArrayBackend, most_bins: int = 0
) -> dict[int, Bins]:
    """Fit the bins of some variables to random rows, which do not depend on their positions.

    By default, numbers get as many bins as suit a table of counts.
    """

    @functools.cache
    def rows_for(n_missing: int) -> HostArray:
        """Draw more rows for a column with gaps, so that about as many values are present."""
        count = ROWS_FOR_CUTS * round(sample.n / (sample.n - n_missing))
        if count >= sample.n:
            return np.arange(sample.n)
        return np.sort(random_rows(stream(seed, "bins"), sample.n, count))

    is_narrow = sample.n in _ROWS_FOR_NARROW_TABLES or sample.n_groups > _GROUPS_FOR_WIDE_TABLES
    most_bins = most_bins or (_WIDTH // 2 if is_narrow else _WIDTH) - 1

    def drawn() -> Iterator[tuple[list[Variable], list[Array]]]:
        for run in spans(len(columns), _COLUMNS_DRAWN_AT_ONCE):
            chosen = sample.only(columns[run])
            rows = [rows_for(variable.n_missing) for variable in chosen.variables]
            is_whole = isinstance(chosen, MemorySample) and sample.n <= ROWS_FOR_CUTS
            arrays = chosen.arrays if is_whole else chosen.take(rows)  # type: ignore[attr-defined]
            for block in spans(len(rows), per_block):
                yield list(chosen.variables[block]), arrays[block]

    def fit(block: tuple[list[Variable], list[Array]]) -> list[Bins]:
        variables, ordered = block[0], _sorted(block[1])
        numbers = [i for i, variable in enumerate(variables) if variable.is_numeric]
        chosen = [variables[i] for i in numbers], [ordered[i] for i in numbers]
        cut = iter(_cut_numbers(*chosen, most_bins, backend.on_host) if numbers else ())
        return [
            next(cut) if variable.is_numeric else _list_levels(variable, values)
            for variable, values in zip(variables, ordered, strict=True)
        ]

    per_block = min(_VALUES_PER_BLOCK // min(sample.n, ROWS_FOR_CUTS), _COLUMNS_DRAWN_AT_ONCE)
    fitted = backend.runner.map(fit, drawn(), math.ceil(len(columns) / per_block), "columns")
    return dict(zip(columns, itertools.chain.from_iterable(fitted), strict=True))


def mid_ranks(shares: HostArray) -> HostArray:
    """Return the ranks of the bins' middles, from −1 to 1. The bins lie along the last axis."""
    return 2 * np.cumsum(shares, axis=-1) - shares - 1


def _sorted(columns: list[Array]) -> list[HostArray]:
    """Sort columns of shape (rows, 1) on their device, and return the values that are present."""
    xp, ordered = namespace(columns[0]), dict[int, HostArray]()
    for length in {column.shape[0] for column in columns}:
        alike = [i for i, column in enumerate(columns) if column.shape[0] == length]
        stacked = xp.concat([as_float64(columns[i]).T for i in alike])
        ordered |= dict(zip(alike, to_host(xp.sort(stacked, axis=1, stable=False)), strict=True))
    return [ordered[i][: ordered[i].searchsorted(np.nan)] for i in range(len(columns))]


def _cut_numbers(
    variables: list[Variable], ordered: list[HostArray], most_bins: int, backend: ArrayBackend
) -> list[Bins]:
    """Cut columns of numbers into bins, from a sorted sample of each one's values."""
    quantiles = [some[_places_of_quantiles(len(some))] for some in ordered]
    centres = np.array([some[len(some) // 2] for some in quantiles])[:, None]
    medians = backend.median_distances([a - b for a, b in zip(quantiles, centres, strict=True)])
    kernels = [
        _DEFAULT_KERNEL._fit_at(variable, centre, *median)
        for variable, centre, median in zip(variables, centres, medians, strict=True)
    ]
    scales = np.array([kernel.scale for kernel in kernels])[:, None]

    # From here on the columns lie end to end in one vector, and a bound is a position in it.
    values, ends = _end_to_end(variables, ordered)
    bounds, counts = _places(values, ends)
    standardised = (values[np.minimum(bounds[:, :-1], _at(bounds, counts - 1))] - centres) / scales
    numbers = _bin_numbers(bounds - bounds[:, :1], standardised, most_bins)
    is_first = np.ones(numbers.shape, dtype=bool)
    is_first[:, 1:] = (numbers[:, 1:] > numbers[:, :-1]) | np.c_[counts <= most_bins]
    starts = bounds[:, :-1][is_first & (bounds[:, :-1] < ends[:, None])]
    bounds, counts = _by_column(starts, ends, most_bins + 1)

    sizes, n = np.diff(bounds), bounds[:, -1:] - bounds[:, :1]
    is_used, means = sizes > 0, np.zeros(sizes.shape)
    lowest, highest = values[bounds[:, :-1] * is_used], values[(bounds[:, 1:] - 1) * is_used]
    means[is_used] = np.add.reduceat(values * _NO_OVERFLOW, starts) / sizes[is_used]
    means = (means / _NO_OVERFLOW).clip(lowest, highest) * is_used
    # A value that was not drawn joins the rarer of its two neighbours, and not a heavy atom.
    is_rarer = sizes[:, :-1] < sizes[:, 1:]
    cuts = np.where(is_rarer, np.nextafter(lowest[:, 1:], -np.inf), highest[:, :-1])
    cuts[~is_used[:, 1:]] = np.inf
    bounded = np.tanh((means - centres) * is_used / scales / 8**0.5)
    by_bin = np.stack([sizes / n, means, highest - lowest, bounded], axis=1)
    return [
        Bins(count, cuts[i, : width - 1], *by_bin[i, :, :width], True, kernels[i], quantiles[i])  # type: ignore[call-arg]
        for i, count in enumerate(counts.tolist())
        for width in [_width(count)]
    ]


@functools.lru_cache(maxsize=8)
def _places_of_quantiles(n: int) -> HostArray:
    count = min(n, _QUANTILES_FOR_BANDWIDTH)
    return (2 * np.arange(count) + 1) * n // (2 * count)


def _end_to_end(variables: list[Variable], ordered: list[HostArray]) -> tuple[HostArray, HostArray]:
    """Join sorted columns into one vector, and say where each ends.

    A column's extremes stand in for its values that are too rare to have been drawn.
    """
    pieces = []
    for variable, some in zip(variables, ordered, strict=True):
        low, high = variable.low, variable.high
        pieces += [low[: int(low[0] < some[0])], some, high[: int(high[0] > some[-1])]]
    return np.concatenate(pieces), np.cumsum([len(piece) for piece in pieces])[2::3]


def _places(values: HostArray, ends: HostArray) -> tuple[HostArray, HostArray]:
    """Return `_by_column` of the places where a bin may start, which are at new values."""
    is_new = np.append(True, values[1:] > values[:-1])
    is_new[ends[:-1]] = True
    starts, lengths = np.flatnonzero(is_new), np.diff(ends, prepend=0)
    lasts = starts.searchsorted(ends)
    counts = np.diff(lasts, prepend=0)
    if counts.max() > _PLACES_FOR_CUTS:  # so many are enough, if ties keep places of their own
        is_place = np.diff(starts, append=ends[-1]) > np.repeat(lengths // _PLACES_FOR_CUTS, counts)
        is_place[1:] |= is_place[:-1].copy()
        for last, count in zip(lasts.tolist(), counts.tolist(), strict=True):
            step = count // _PLACES_FOR_CUTS + 1 if count > _PLACES_FOR_CUTS else 1
            is_place[last - count : last : step] = True
        starts = starts[is_place]
    return _by_column(starts, ends)


def _by_column(starts: HostArray, ends: HostArray, fewest: int = 0) -> tuple[HostArray, HostArray]:
    """Give each column's starts a row, which its end fills up. Also count them.

    The rows have room for at least ``fewest`` starts, and for one end.
    """
    counts = np.diff(starts.searchsorted(ends), prepend=0)
    bounds = np.repeat(ends[:, None], max(counts.max(), fewest) + 1, axis=1)
    bounds[np.arange(bounds.shape[1]) < counts[:, None]] = starts
    return bounds, counts


def _at(rows: HostArray, positions: HostArray) -> HostArray:
    return np.take_along_axis(rows, positions[:, None], axis=1)


def _bin_numbers(bounds: HostArray, standardised: HostArray, count: int) -> HostArray:
    """Assign each of k places in each column to one of ``count`` bins.

    ``bounds``, of shape (columns, k + 1), counts the rows before each place and then all rows.
    ``standardised``, of shape (columns, k), has the values there in bandwidths.

    The bins are even on a blend of three scales. The ranks serve the test and the correlation, the
    log-odds of the ranks narrow the outermost bins, and the values serve the kernel. Their shares
    of 0.5, 0.15 and 0.35 are a rule of thumb.
    """
    if (bounds == bounds[0]).all():  # columns without ties share their ranks
        bounds = bounds[:1]
    ranks = bounds / bounds[:, -1:]
    log_odds = np.log((ranks + _NARROWEST_TAIL) / (1 - ranks + _NARROWEST_TAIL))
    masses = 0.5 * np.diff(ranks) + 0.15 * np.diff(log_odds) / (2 * log_odds[:, -1:])
    masses = np.minimum(masses, 2 / count)  # a common value needs one bin, however common it is
    squashed, gaps = np.arctan(standardised / 4), np.zeros(standardised.shape)
    np.subtract(squashed[:, 1:], squashed[:, :-1], out=gaps[:, 1:])
    gaps *= 0.35 / (squashed[:, -1:] - squashed[:, :1]).clip(1e-300)
    ends = np.cumsum(masses + np.minimum(gaps, 1 / count), axis=1)  # a wide gap needs only one cut
    return np.minimum(((ends - masses / 2) * (count / ends[:, -1:])).astype(np.int32), count - 1)


def _list_levels(variable: Variable, codes: HostArray) -> Bins:
    """Give each level of a category a bin, from a sample of its codes of shape (rows,).

    An unordered category is valued by frequency, which no relabelling can change.
    """
    levels = np.arange(variable.high[0] + 1)
    sizes = np.bincount(codes.astype(np.int64), minlength=len(levels)).clip(1)
    bounded = levels / len(levels) if variable.is_ordered else np.sqrt(sizes / sizes.max())
    by_bin = np.zeros((4, _width(len(levels))))
    by_bin[:, : len(levels)] = sizes / sizes.sum(), levels, 0 * levels, bounded
    cuts = np.append(levels[:-1], np.full(by_bin.shape[1] - len(levels), np.inf))
    return Bins(len(levels), cuts, *by_bin, variable.is_ordered, None, levels)  # type: ignore[call-arg]


def _width(count: int) -> int:
    """Pad so many bins and the code for missing values, so that many tables have one shape."""
    return 1 << count.bit_length()
