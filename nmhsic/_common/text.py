"""Values as reports and exports show them."""

import math
from collections.abc import Callable
from typing import Any


def format_pvalue(log_pvalue: float) -> str:
    """Give three digits, even where the p-value itself is too small for a float."""
    if log_pvalue > -700:  # exp underflows soon below this
        return f"{math.exp(log_pvalue):.3g}"
    exponent, fraction = divmod(log_pvalue / math.log(10), 1)
    return f"{min(10**fraction, 9.99):.3g}e{exponent:.0f}"


def first_few(items: Any, most: int, show: Callable[[Any], str] = str, between: str = ", ") -> str:
    """Name the first few items of a sequence or an array, and count the rest."""
    named = between.join(map(show, items[:most]))
    return named if len(items) <= most else f"{named} and {len(items) - most:,} more"


def plain(value: Any) -> Any:
    """Convert to the types that strict JSON takes, with None for a number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
