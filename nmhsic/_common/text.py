"""Numbers as reports show them."""

import math


def format_pvalue(log_pvalue: float) -> str:
    """Three digits, even where the p-value itself is too small for a float."""
    if log_pvalue > -700:
        return f"{math.exp(log_pvalue):.3g}"
    exponent, fraction = divmod(log_pvalue / math.log(10), 1)
    return f"{min(10**fraction, 9.99):.3g}e{exponent:.0f}"
