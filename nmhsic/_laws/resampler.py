"""A statistic that is ready to be evaluated on resampled rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray


@dataclass(frozen=True)
class Resampler:
    evaluate: Callable[[HostArray], Array]
    """From a batch of draws to their statistics, which stay on the device."""
    observed: float
    tolerance: float
    """Statistics this close are equal but for rounding."""
    cost: float
    """Of one draw, in table look-ups."""
    held_rows: HostArray | None = None
    """Rows that shaped the statistic itself, and so must stay in place.

    Draws then reorder only the other rows, numbered from 0 in their original order.
    """


def check_rows_are_left(n: int, held_rows: HostArray) -> None:
    if n - len(held_rows) < 2:
        raise ValueError(
            f"A test holds its {len(held_rows):,} landmark rows in place, which leaves none of "
            f'the {n:,} rows to permute. Use fewer landmarks, or estimator="exact".'
        )


def free_rows(n: int, held_rows: HostArray) -> HostArray:
    check_rows_are_left(n, held_rows)
    return np.delete(np.arange(n), held_rows)


def norm_tolerance(n: int, statistic: float, error: float) -> float:
    """How far n‖v‖² can move when v is off by ``error``."""
    return 2 * math.sqrt(n * max(statistic, 0.0)) * error + n * error**2
