"""The one result that every test inside the package returns."""

import math
from dataclasses import dataclass
from typing import Any

from nmhsic._common.arrays import HostArray


@dataclass(frozen=True)
class Evidence:
    """A p-value against independence, with where it came from."""

    pvalue: float
    log_pvalue: float
    """The logarithm stays finite where the p-value underflows."""
    null: str
    part: str = "all variables"
    """The kind of dependence that was looked for, as the report names it."""
    members: tuple[int, ...] = ()
    """The positions of the variables that show it most."""
    columns: tuple[tuple[int | str, ...], ...] = ()
    """Where some of their columns show it, those of each variable, by name or else by position."""
    n_resamples: int | None = None
    is_bound: bool = False
    """Whether the p-value is only an upper bound."""
    critical_value: float | None = None
    """It is given only by the test of the statistic that the report shows."""
    resamples: HostArray | None = None
    law: dict[str, Any] | None = None
    """The fields of a `ChiSquareMixture`. They or the `resamples` let the result draw the null."""

    @classmethod
    def of_log(cls, log_pvalue: float, null: str) -> "Evidence":
        """Return the evidence of a log p-value."""
        return cls(math.exp(log_pvalue), float(log_pvalue), null)

    @classmethod
    def of_rank(cls, pvalue: float, null: str, n_resamples: int) -> "Evidence":
        """Return the evidence of a ratio of counts. It is kept exact, as it may equal the level."""
        return cls(pvalue, math.log(pvalue), null, n_resamples=n_resamples)
