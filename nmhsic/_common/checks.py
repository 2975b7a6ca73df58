"""Checks of single options, worded the same everywhere."""

import math
import numbers
from collections.abc import Collection
from typing import Any, get_args

import numpy as np

from nmhsic._common.options import NanPolicy


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {quoted(choices)}, not {value!r}.")


def check_nan_policy(value: Any) -> None:
    check_choice("nan_policy", value, get_args(NanPolicy))


def check_count(name: str, value: Any) -> int:
    if not (_is_number(value) and value >= 1 and value == int(value)):
        raise ValueError(f"`{name}` must be a positive whole number, not {value!r}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise ValueError(f"`{name}` must be a positive, finite number, not {value!r}.")
    return float(value)


def check_probability(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 < value < 1):
        raise ValueError(f"`{name}` must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def quoted(names: Collection[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def require_memory(needed: float, max_memory: int, subject: str, instead: str) -> None:
    """Refuse ``subject`` if it needs more bytes than allowed, and say what to use instead."""
    if needed > max_memory:
        raise MemoryError(
            f"{subject} needs {needed / 1e9:,.3g} GB, more than `max_memory` "
            f"({max_memory / 1e9:,.3g} GB). Use {instead}, or raise `max_memory`."
        )
