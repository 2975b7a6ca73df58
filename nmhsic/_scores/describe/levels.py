"""Say in which levels of a category a number is higher, lower, or more or less spread out."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray

_LEAST_Z, _LEAST_SHARE_OF_LARGEST_Z = 3.0, 0.45
"""A level is named if it stands out beyond chance, and not much less than the clearest."""
_MOST_NAMED = 3
_FEWEST_BANDS_FOR_SPREAD = 4
"""With fewer values, the mean all but fixes the spread."""


def describe_levels(
    observed: HostArray, expected: HostArray, axes: Sequence[dict[str, Any]], names: Sequence[str]
) -> str:
    """Describe the cells of a category against an ordered column, and say nothing of others.

    It compares each level's mean and variance of the column's normal scores with those expected.
    """
    is_category = [axis.get("is_unordered", False) for axis in axes]
    if sum(is_category) != 1:
        return ""
    side = is_category.index(True)
    observed, expected = (cells.T if side else cells for cells in (observed, expected))
    is_seen, shares = observed.sum(axis=1) > 0, observed.sum(axis=0) / observed.sum()
    middles = (np.cumsum(shares) - shares / 2).clip(1e-9, 1 - 1e-9)
    scores = np.array([NormalDist().inv_cdf(middle) for middle in middles])
    (means, variances), (usual_means, usual_variances) = (
        _moments(cells[is_seen], scores) for cells in (observed, expected)
    )
    sizes = observed.sum(axis=1)[is_seen]
    worth = sizes / (1 - sizes / sizes.sum()).clip(1e-9)
    of_means = (means - usual_means) * np.sqrt(worth / usual_variances)
    ratios = variances / usual_variances
    # The cube root of a variance is nearly normal, with the variance 2/9n (Wilson and Hilferty).
    of_spreads = (np.cbrt(ratios / np.average(ratios, weights=sizes)) - 1) * np.sqrt(4.5 * worth)
    of_spreads *= (np.count_nonzero(shares) >= _FEWEST_BANDS_FOR_SPREAD) & (sizes > 5)
    kinds = {
        "higher": of_means,
        "lower": -of_means,
        "more spread out": of_spreads,
        "less spread out": -of_spreads,
    }
    least = max(_LEAST_Z, _LEAST_SHARE_OF_LARGEST_Z * np.max(list(kinds.values())))
    labels, phrases = [axes[side]["labels"][i] for i in np.flatnonzero(is_seen)], []
    for kind, z in kinds.items():
        if named := [labels[i] for i in np.argsort(-z)[:_MOST_NAMED] if z[i] > least]:
            phrases.append(f"{kind} in {', '.join(named)}")
    return f"{names[1 - side]} is {'; '.join(phrases)}" if phrases else ""


def _moments(cells: HostArray, scores: HostArray) -> tuple[HostArray, HostArray]:
    """Return each level's mean and variance, from counts of shape (levels, bands)."""
    shares = cells / cells.sum(axis=1, keepdims=True)
    means = shares @ scores
    return means, (shares @ scores**2 - means**2).clip(1e-9)
