"""P-values from a large-sample law."""

import math

from nmhsic._laws.mixture import ChiSquareMixture
from nmhsic._testing.nulls.outcome import Outcome


def asymptotic_outcome(statistic: float, law: ChiSquareMixture, alpha: float) -> Outcome:
    log_pvalue = law.log_sf(statistic)
    return Outcome(math.exp(log_pvalue), log_pvalue, law.isf(alpha), law=law)
