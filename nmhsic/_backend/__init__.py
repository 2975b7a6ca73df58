"""Speed lives here, behind a few primitives. Estimators never ask which backend they are on."""

import functools
import sys

import numpy as np

from nmhsic._arrays import Array, upload
from nmhsic._backend.array import ArrayBackend
from nmhsic._backend.runner import Runner
from nmhsic._warnings import warn

WORK_WORTH_COMPILING = 3e8
"""In table look-ups. Less than this takes NumPy about as long as loading Numba does."""


def select_backend(
    like: Array, work: float, runner: Runner, max_memory: int, single_precision: bool
) -> ArrayBackend:
    """Choose once for a whole call, so that repeating the call repeats its rounding."""
    kind = ArrayBackend
    is_loaded = "nmhsic._backend.fused" in sys.modules
    if isinstance(like, np.ndarray) and (is_loaded or work > WORK_WORTH_COMPILING):
        kind = fastest_on_host()
    return kind(upload(np.empty(0), like), runner, max_memory, single_precision)


def expect_work(work: float) -> None:
    """Announce many calls that together, though not singly, are worth loading Numba for."""
    if work > WORK_WORTH_COMPILING:
        fastest_on_host()


@functools.cache
def fastest_on_host() -> type[ArrayBackend]:
    try:
        from nmhsic._backend.fused import FusedBackend
    except (ImportError, OSError) as error:
        warn(f"Numba cannot be imported ({error}), so large problems will run more slowly.")
        return ArrayBackend
    return FusedBackend
