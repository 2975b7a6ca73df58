"""Random streams, one for each purpose, so that no draw depends on how many came before."""

import functools
import os
import zlib

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.options import Seed


def draw_seed(rng: Seed) -> int:
    """Turn the user's ``rng`` into the one integer from which all of a call's streams follow."""
    if rng is None:  # a fraction of the cost of a new generator
        return int.from_bytes(os.urandom(8), "little") >> 1
    if type(rng) is int and rng >= 0:
        return _seed_of(rng)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`rng` must be None, a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from None
    return int(generator.integers(2**63))


@functools.lru_cache(maxsize=16)
def _seed_of(number: int) -> int:
    """Loops of small calls pass the same number again and again."""
    return draw_seed(np.random.default_rng(number))


FIXED_SEED = 0
"""The regressions' nodes and grids use this, so that on few rows no finding hinges on ``rng``."""


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a new generator, which is the same whenever the seed and the purpose are."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def random_rows(rng: np.random.Generator, n: int, count: int) -> HostArray:
    """Draw ``count`` distinct row numbers out of ``n``, or all of them, in random order."""
    return rng.choice(n, min(count, n), replace=False)
