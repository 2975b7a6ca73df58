"""P-values from a large-sample law."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._procedures.joint.nulls.outcome import Outcome


def asymptotic_outcome(statistic: float, law: ChiSquareMixture, alpha: float) -> Outcome:
    log_pvalue = law.log_sf(statistic)
    return Outcome(math.exp(log_pvalue), log_pvalue, law.isf(alpha), law=law)


def simes_outcome(
    statistics: Sequence[float], laws: Sequence[ChiSquareMixture], alpha: float
) -> tuple[int, Outcome]:
    """Simes's rule, for positively dependent statistics. Also says which one decided."""
    if len(laws) == 1:
        return 0, asymptotic_outcome(statistics[0], laws[0], alpha)
    logs = [law.log_sf(own) for own, law in zip(statistics, laws, strict=True)]
    ranked = sorted(range(len(logs)), key=logs.__getitem__)
    shares = {i: rank / len(logs) for rank, i in enumerate(ranked, start=1)}
    best = min(ranked, key=lambda i: logs[i] - math.log(shares[i]))
    log_pvalue = logs[best] - math.log(shares[best])
    outcome = asymptotic_outcome(statistics[best], laws[best], alpha * shares[best])
    return best, replace(outcome, pvalue=math.exp(log_pvalue), log_pvalue=log_pvalue)
