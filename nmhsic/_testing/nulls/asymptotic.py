"""P-values from a large-sample law."""

import math

from nmhsic._estimators.base import Estimator
from nmhsic._testing import doubts
from nmhsic._testing.nulls.outcome import Outcome


def asymptotic_test(estimator: Estimator, alpha: float) -> Outcome:
    limit = estimator.limit()
    log_pvalue = limit.law.log_sf(estimator.statistic)
    critical_value = limit.law.isf(alpha)
    return Outcome(
        estimator,
        math.exp(log_pvalue),
        log_pvalue,
        critical_value,
        law=limit.law,
        doubt=doubts.about_limit(estimator.problem, limit),
    )
