"""What a null makes of an estimator."""

from dataclasses import dataclass

from nmhsic._common.arrays import HostArray
from nmhsic._estimators.base import Estimator
from nmhsic._laws.mixture import ChiSquareMixture


@dataclass(frozen=True)
class Outcome:
    estimator: Estimator
    pvalue: float
    log_pvalue: float
    critical_value: float
    resamples: HostArray | None = None
    law: ChiSquareMixture | None = None
    doubt: str | None = None
