"""The sum of one statistic over all pairs, which sees many weak dependences at once.

When every variable is permuted, any two pairs' statistics are independent. So their sum has an
exact mean and variance. It is referred to a chi-square that also has about its skewness.
"""

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._inference.asymptotic.null import FEWEST_COINCIDENCES
from nmhsic._inference.asymptotic.saddlepoint import log_chi_square_tail
from nmhsic._scores.scores.margins import RANK_1, VALUE_2, reciprocal

SUMS = {"sum of trends": RANK_1, "sum of spreads": VALUE_2}
"""Each sum takes this basis of an ordered column, and all the levels of any other."""


def summands(
    statistics: HostArray,
    means: HostArray,
    variances: HostArray,
    skewness: HostArray,
    coincidences: HostArray,
) -> HostArray:
    """Return each pair's statistic over its mean, less 1, with that term's next two cumulants.

    The arrays have the shape (pairs,), and the result (pairs, 3). It is NaN for a pair that a few
    coincidences could drive.
    """
    inverse = reciprocal(means)
    variances = variances * inverse**2
    # If Z counts c coincidences, Z² has the third cumulant 8 + 22/c, where a chi-square has 8.
    skewness = skewness + 22 / 8**0.5 / coincidences
    terms = np.column_stack([statistics * inverse - 1, variances, skewness * variances**1.5])
    terms[(variances <= 0) | (coincidences < FEWEST_COINCIDENCES)] = np.nan
    return terms


def log_pvalue_of_sum(terms: HostArray, dof: int) -> float:
    """Test the sum of two or more `summands`, on rows with ``dof`` degrees of freedom."""
    if np.count_nonzero(~np.isnan(terms[:, 0])) < 2:
        return np.nan
    excess, variance, third_cumulant = np.nansum(terms, axis=0)
    # Three pairs in a triangle are not independent. However many the variables, the sum remains a
    # sum of squares over dof²/2 pairs of rows, which has the skewness 4/dof.
    shape = 8 / (third_cumulant / variance**1.5 + 4 / dof) ** 2
    return float(log_chi_square_tail(excess * np.sqrt(2 * shape / variance), shape))
