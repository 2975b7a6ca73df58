"""Random streams, one for each purpose, so that no draw depends on how many came before."""

import os
import zlib
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray


def draw_seed(rng: Any) -> int:
    if rng is None:  # a fraction of the cost of a new generator
        return int.from_bytes(os.urandom(8), "little") >> 1
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`rng` must be None, a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from None
    return int(generator.integers(2**63))


def stream(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def random_rows(rng: np.random.Generator, n: int, count: int) -> HostArray:
    """Return at most ``count`` distinct rows, in random order."""
    return rng.choice(n, min(count, n), replace=False)
