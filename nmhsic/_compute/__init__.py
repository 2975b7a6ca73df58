"""Speed lives here, behind a few primitives. Estimators never ask which backend they are on."""

import functools
import sys
from dataclasses import replace

import numpy as np

from nmhsic._common.warnings import warn
from nmhsic._compute.array import ArrayBackend

WORK_WORTH_COMPILING = 3e8
"""NumPy does this many table look-ups in about the time that it takes to load Numba."""
_BYTES_KEPT_BY_MALLOC = 32 * 10**6


def for_work(backend: ArrayBackend, work: float) -> ArrayBackend:
    """Turn to the compiled loops if so much work repays loading Numba, or if it is loaded."""
    is_worthwhile = work > WORK_WORTH_COMPILING or sys.modules.get("numba") is not None
    if not is_worthwhile:
        return backend
    host = fastest_on_host()(
        np.empty(0), backend.runner, backend.max_memory, backend.single_precision
    )
    return host if backend.is_host else replace(backend, host=host)


@functools.cache
def fastest_on_host() -> type[ArrayBackend]:
    """Return the class of the Numba backend, or of the reference if Numba cannot compile here."""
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
