"""The independent units of the sandwich: clusters, series, stretches of time, or single rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, upload
from nmhsic._data.levels import Levels
from nmhsic._data.sample import Sample
from nmhsic._data.timeline import Timeline
from nmhsic._scores.survey import Strata

FEWEST_UNITS = 8
MOST_UNITS = 1024
"""Beyond so many, units are merged. The merged ones are still independent."""
FEWEST_FOR_A_PANEL = 10
"""So many series can serve as the units, and show what they all do at one time."""
_MOST_SPLIT_COUNTS = 2**19
_LEAST_WORTH = 7
"""A panel's series must be worth so many of equal length, or the sandwich has too few units."""
_FEWEST_STRETCHES, _MOST_STRETCHES = 100, 256
"""With fewer, the estimate of the variance would cost a short series much of its power."""
_LARGEST_LEVEL_KEPT_WHOLE = 10
"""Taking off the mean of s rows makes them correlate at −1/(s − 1), which matters if s is small."""


def _as_numbered(key: Array) -> tuple[Array, None]:
    return namespace(key).astype(key[:, 0], namespace(key).int64), None


@dataclass(frozen=True)
class Units:
    """This assigns rows to units, and has what the null needs to know of them. It holds no rows.

    If the rows are clustered both ways, the units are the cells of a grid. Two of them are then
    independent only if they share neither a row nor a column.
    """

    shape: tuple[int, ...]
    """This counts the clusters of each way."""
    mean_others: tuple[float, ...]
    """For each way, the mean number of other rows in a row's cluster. A weight w counts w²."""
    mean_weight: float = 1.0
    """This is Σw² / Σw."""
    assign: Callable[[Array], tuple[Array, Array | None]] = _as_numbered
    """It maps a block of the sample's last array, its key, to the rows' units and any weights."""
    strata: Strata | None = None
    """Every survey has them, though it may have only one."""

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def by_way(self, sums: HostArray) -> list[HostArray]:
        """Add up sums of shape (subsets, units, …) within the clusters of each way."""
        if len(self.shape) == 1:
            return [sums]
        grid = sums.reshape(len(sums), *self.shape, *sums.shape[2:])
        return [grid.sum(axis=2), grid.sum(axis=1)]


def units_of_clusters(cells: Levels, ways: Sequence[HostArray], like: Array) -> Units:
    """Make units of clusters. The key holds labels, whose combinations are the ``cells``.

    The rows of a large cluster weigh less, so that it counts at most twice as much as the median
    one. Otherwise a few large clusters would leave the test no degrees of freedom.
    """
    if (count := len(cells.counts)) < FEWEST_UNITS:
        raise ValueError(
            f"`clusters` has {count} cluster{'s' if count > 1 else ''}, but the test needs at "
            f"least {FEWEST_UNITS}, since only whole clusters count as independent. To ask about "
            "dependence within them, pass the labels as `groups` instead, or to a selection as "
            "`given`."
        )
    sizes = [np.bincount(codes, cells.counts)[codes] for codes in ways]
    medians = [np.median(np.bincount(codes, cells.counts)) for codes in ways]
    weights = 1 / np.prod([size + median for size, median in zip(sizes, medians, strict=True)], 0)
    shape, numbers = _merged(ways)
    code, of_cells = cells.coder(like), (upload(numbers, like), upload(weights, like))

    def assign(key: Array) -> tuple[Array, Array]:
        xp, positions = namespace(key), code(key)
        return xp.take(of_cells[0], positions), xp.take(of_cells[1], positions)

    squares = weights**2 * cells.counts
    mean_others = tuple(float(squares @ (size - 1) / squares.sum()) for size in sizes)
    return Units(shape, mean_others, float(squares.sum() / (weights @ cells.counts)), assign)


def _merged(ways: Sequence[HostArray]) -> tuple[tuple[int, ...], HostArray]:
    """Merge clusters until they make at most `MOST_UNITS`. Return that shape, and their units."""
    shape = [min(int(codes.max()) + 1, MOST_UNITS) for codes in ways]
    if len(shape) == 2:
        shape[0] = min(shape[0], max(math.isqrt(MOST_UNITS), MOST_UNITS // shape[1]))
        shape[1] = min(shape[1], MOST_UNITS // shape[0])
    return tuple(shape), np.ravel_multi_index(tuple(ways), shape, mode="wrap")


def units_in_time(timeline: Timeline, ways: Sequence[HostArray]) -> tuple[HostArray, Units]:
    """Return each slot's unit: that of its series if they are many, or else a stretch of time.

    A stretch takes in all the series, so that shocks which they share do no harm. ``ways`` numbers
    the clusters of each series.
    """
    is_filled = timeline.rows >= 0
    if is_panel(timeline):
        shape, numbers = _merged(ways)
        codes = numbers[timeline.series]
    else:
        # Both the number and the length of the stretches must grow with the rows.
        count = int(np.clip(3 * math.sqrt(is_filled.sum()), _FEWEST_STRETCHES, _MOST_STRETCHES))
        codes = equal_runs(timeline.steps, is_filled, count)
        shape = (int(codes.max()) + 1,)
    sizes = (np.bincount(of_way) for of_way in np.unravel_index(codes[is_filled], shape))
    return codes, Units(shape, tuple(float(size @ (size - 1) / size.sum()) for size in sizes))


def equal_runs(values: HostArray, is_filled: HostArray, count: int) -> HostArray:
    """Cut the filled slots' values into about so many runs of equal size, and number each slot."""
    ordered = np.sort(values[is_filled])
    starts = np.unique(ordered[np.arange(count) * len(ordered) // max(count, 1)])
    return np.searchsorted(starts[1:], values, side="right")


def is_panel(timeline: Timeline) -> bool:
    """Say whether the series are many, and not just a few long ones beside some short ones."""
    return timeline.n_series >= FEWEST_FOR_A_PANEL and timeline.worth_in_series >= _LEAST_WORTH


def count_heaps(sample: Sample) -> int:
    """Say into how many units independent rows are dealt. Counts are split among all of them."""
    affordable = (
        MOST_UNITS if sample.n_stored == sample.n else _MOST_SPLIT_COUNTS // sample.n_stored
    )
    return min(sample.n, MOST_UNITS, max(affordable, _FEWEST_STRETCHES))


def units_of_rows(sample: Sample, categories: dict[int, Levels]) -> tuple[Sample, Units]:
    """Deal independent rows out into units, and give the sample their numbers as its key.

    The rows of a small level of the largest given category stay together, since the adjustment ties
    them to each other, unless that could leave too few units. ``categories`` has the levels of each
    given one, by its position.
    """
    count = count_heaps(sample)
    dealt, units = sample.dealt(count), Units((count,), (sample.n / count - 1,))
    largest = max(categories, key=lambda m: len(categories[m].counts), default=None)
    if largest is None or len(categories[largest].counts) < FEWEST_UNITS:
        return dealt, units
    code = categories[largest].coder(sample.like)
    is_small = upload(categories[largest].counts <= _LARGEST_LEVEL_KEPT_WHOLE, sample.like)

    def regroup(arrays: list[Array]) -> list[Array]:
        xp, levels = namespace(arrays[-1]), code(arrays[largest])
        by_level = xp.astype(xp.remainder(levels, count), arrays[-1].dtype)
        key = xp.where(xp.take(is_small, levels), by_level, arrays[-1][:, 0])
        return [*arrays[:-1], key[:, None]]

    return dealt.transformed(regroup), units
