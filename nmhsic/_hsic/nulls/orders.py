"""Expand a product over the variables by the order of its terms, as in Hoeffding's decomposition.

Write each variable's features as their mean plus a deviation. Under independence, the statistics
are driven by the terms of their product that hold two or more deviations.
"""

from collections.abc import Iterable

from nmhsic._common.arrays import ArrayOrNumber


def terms_by_order(
    factors: Iterable[tuple[ArrayOrNumber, ArrayOrNumber]], highest: int
) -> list[ArrayOrNumber]:
    """Expand Π(base + deviation), elementwise, and sum the terms with 0, 1, 2, … deviations.

    The last sum has all the terms with ``highest`` or more. Nothing is subtracted, so small terms
    keep their digits.
    """
    terms: list[ArrayOrNumber] = [1.0] + [0.0] * highest
    for count, (base, deviation) in enumerate(factors, start=1):
        for order in range(min(count, highest), 0, -1):
            lower = terms[order] + terms[order - 1] if order == highest else terms[order - 1]
            terms[order] = terms[order] * base + lower * deviation
        terms[0] = terms[0] * base
    return terms
