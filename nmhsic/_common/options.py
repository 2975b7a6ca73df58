"""The types of the options that several public functions share."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

NanPolicy: TypeAlias = Literal["raise", "omit"]
FloatType: TypeAlias = Literal["float64", "float32"] | type[np.float64] | type[np.float32]
Seed: TypeAlias = (
    int
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)
"""Anything that `numpy.random.default_rng` takes."""
