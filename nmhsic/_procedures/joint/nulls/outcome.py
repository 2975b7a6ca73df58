"""What a null makes of a statistic."""

from dataclasses import dataclass

from nmhsic._common.arrays import HostArray
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture


@dataclass(frozen=True)
class Outcome:
    pvalue: float
    log_pvalue: float
    critical_value: float
    resamples: HostArray | None = None
    law: ChiSquareMixture | None = None
