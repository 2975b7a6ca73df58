"""Speed lives here, behind a few primitives. Estimators never ask which backend they are on."""

import functools

import numpy as np

from nmhsic._common.arrays import Array, upload
from nmhsic._common.runner import Runner
from nmhsic._common.warnings import warn
from nmhsic._compute.array import ArrayBackend

WORK_WORTH_COMPILING = 3e8
"""In table look-ups. Less than this takes NumPy about as long as loading Numba does."""
_BYTES_KEPT_BY_MALLOC = 32 * 10**6
_work_so_far = 0.0
"""In this process, so that a loop of small calls gets the fused path too."""


def select_backend(
    like: Array, work: float, runner: Runner, max_memory: int, single_precision: bool
) -> ArrayBackend:
    """Choose once for a whole call, so that repeating the call repeats its rounding."""
    global _work_so_far
    kind = ArrayBackend
    if isinstance(like, np.ndarray):
        _work_so_far += work
        if _work_so_far > WORK_WORTH_COMPILING:
            kind = fastest_on_host()
    return kind(upload(np.empty(0), like), runner, max_memory, single_precision)


@functools.cache
def fastest_on_host() -> type[ArrayBackend]:
    try:
        import numba

        from nmhsic._compute.fused import FusedBackend
    except (ImportError, OSError) as error:
        warn(f"Numba cannot be imported ({error}), so large problems will run more slowly.")
        return ArrayBackend
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return ArrayBackend
    # Once it has freed so large a block, glibc stops handing our temporaries back to the system.
    np.empty(_BYTES_KEPT_BY_MALLOC, np.uint8)
    return FusedBackend
