"""The independent units of the sandwich: clusters, series, stretches of time, or single rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, upload
from nmhsic._data.levels import Levels
from nmhsic._data.sample import Sample
from nmhsic._data.timeline import Timeline

FEWEST_UNITS = 8
MOST_UNITS = 1024
"""Beyond so many, units are merged. The merged ones are still independent."""
FEWEST_FOR_A_PANEL = 10
"""So many series can serve as the units, and show what they all do at one time."""
_LARGEST_LEVEL_KEPT_WHOLE = 10
"""Taking off the mean of s rows makes them correlate at −1/(s − 1), which matters if s is small."""


def _as_numbered(key: Array) -> tuple[Array, None]:
    return namespace(key).astype(key[:, 0], namespace(key).int64), None


@dataclass(frozen=True)
class Units:
    """This assigns rows to units, and has what the null needs to know of them. It holds no rows."""

    count: int
    mean_others: float
    """This is the mean number of other rows in a row's unit, where a row of weight w counts w²."""
    mean_weight: float = 1.0
    """This is Σw² / Σw."""
    assign: Callable[[Array], tuple[Array, Array | None]] = _as_numbered
    """It maps a block of the sample's last array, its key, to the rows' units and any weights."""


def units_of_clusters(clusters: Levels, like: Array) -> Units:
    """Make a unit of each cluster. The key holds the clusters' labels.

    The rows of a large cluster weigh less, so that it counts at most twice as much as the median
    one. Otherwise a few large clusters would leave the test no degrees of freedom.
    """
    sizes = clusters.counts
    if (count := len(sizes)) < FEWEST_UNITS:
        raise ValueError(
            f"`clusters` has {count} cluster{'s' if count > 1 else ''}, but the test needs at "
            f"least {FEWEST_UNITS}, since only whole clusters count as independent. To ask about "
            "dependence within them, pass the labels as `groups` instead."
        )
    weights = 1 / (sizes + np.median(sizes))
    code, on_device = clusters.coder(like), upload(weights, like)

    def assign(key: Array) -> tuple[Array, Array]:
        xp, codes = namespace(key), code(key)
        return xp.remainder(codes, MOST_UNITS), xp.take(on_device, codes)

    squares = weights**2 * sizes
    return Units(
        count=min(count, MOST_UNITS),
        mean_others=float(squares @ (sizes - 1) / squares.sum()),
        mean_weight=float(squares.sum() / (weights @ sizes)),
        assign=assign,
    )


def units_in_time(timeline: Timeline) -> tuple[HostArray, Units]:
    """Return each slot's unit: its series if there are many, and otherwise a stretch of time.

    A stretch takes in all the series, so that shocks which they share do no harm.
    """
    is_filled = timeline.rows >= 0
    if timeline.n_series >= FEWEST_FOR_A_PANEL:
        codes = timeline.series % MOST_UNITS
    else:
        steps = timeline.steps[is_filled]
        steps = np.sort(steps) if timeline.n_series > 1 else steps
        # Both the number and the length of the stretches must grow with the rows.
        count = min(round(3 * math.sqrt(len(steps))), 256)
        edges = np.unique(steps[np.arange(1, count) * len(steps) // count])
        codes = np.searchsorted(edges, timeline.steps, side="right")
    sizes = np.bincount(codes[is_filled])
    return codes, Units(len(sizes), float(sizes @ (sizes - 1) / sizes.sum()))


def units_of_rows(sample: Sample, categories: dict[int, Levels]) -> tuple[Sample, Units]:
    """Deal independent rows out into units in turn, and give the sample their numbers as its key.

    The rows of a small level of the largest given category stay together, since the adjustment ties
    them to each other, unless that could leave too few units. ``categories`` has the levels of each
    given one, by its position.
    """
    count = min(sample.n, MOST_UNITS)
    dealt, units = sample.with_row_numbers(count), Units(count, sample.n / count - 1)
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
