"""Rows that are copies of each other, as after a bad join. A test takes them for dependence."""

import itertools

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.warnings import warn
from nmhsic._input.sample import MemorySample, Sample

_ROWS = 2000
_MOST_COLUMNS = 30
_SHARE_OF_COPIES = 0.2
_FEWEST_DISTINCT = 15
_NEARLY_ALL = 0.95


def warn_of_repeated_rows(sample: Sample) -> None:
    """Only where two columns are fine enough that no two rows would agree in both by chance."""
    if not isinstance(sample, MemorySample) or not isinstance(sample.like, np.ndarray):
        return
    every = (own[:, j] for own in sample.arrays for j in range(own.shape[1]))
    columns = list(itertools.islice(every, _MOST_COLUMNS))
    fractional = [
        j for j, own in enumerate(columns) if own.dtype.kind == "f" and (own[:20] % 1).any()
    ]
    if len(fractional) < 2:
        return
    rows = _band(columns[fractional[0]])
    values = np.sort(columns[fractional[0]][rows])
    if np.count_nonzero(values[1:] == values[:-1]) < _SHARE_OF_COPIES * len(values):
        return
    distinct = np.unique(np.column_stack([own[rows] for own in columns]), axis=0)
    n_fine = sum(len(np.unique(distinct[:, j])) >= _NEARLY_ALL * len(distinct) for j in fractional)
    share = 1 - len(distinct) / len(values)
    if n_fine > 1 and len(distinct) >= _FEWEST_DISTINCT and share >= _SHARE_OF_COPIES:
        warn(
            f"About {share:.0%} of the rows repeat other rows, as after a bad join. The test takes "
            "copies for dependence, so drop them."
        )


def _band(column: HostArray) -> HostArray | slice:
    """Some rows chosen by their values, so that a row's copies come with it."""
    if len(column) <= 2 * _ROWS:
        return slice(None)
    probe = np.sort(column[:: len(column) // _ROWS])
    middle = len(probe) // 3
    low, high = probe[middle], probe[middle + max(len(probe) * _ROWS // len(column), 3)]
    return np.flatnonzero((column >= low) & (column <= high))[: 10 * _ROWS]
