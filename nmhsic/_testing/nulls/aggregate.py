"""One p-value from several statistics that share their resamples."""

import math
from collections.abc import Iterable

import numpy as np

from nmhsic._estimators.base import Estimator
from nmhsic._testing.nulls.outcome import Outcome
from nmhsic._testing.nulls.resampling import replicate


def aggregated_test(
    estimators: Iterable[Estimator], null: str, n_resamples: int, alpha: float
) -> Outcome:
    """Rank the smallest p-value among the resamples' smallest. The level stays exact.

    The estimators share a seed, and hence their draws. The outcome shows the strongest one.
    """
    runs = [(estimator, replicate(estimator, null, n_resamples)) for estimator in estimators]
    pvalues = np.array([replicates.pvalues() for _, replicates in runs])
    smallest = pvalues.min(axis=0)
    adjusted = np.searchsorted(np.sort(smallest), smallest, side="right") / len(smallest)
    pvalue = float(adjusted[0])

    estimator, replicates = runs[int(pvalues[:, 0].argmin())]
    corrected_alpha = float(smallest[adjusted <= alpha].max(initial=0.0))
    critical_value = replicates.critical_value(corrected_alpha)
    return Outcome(estimator, pvalue, math.log(pvalue), critical_value, replicates.resamples)
