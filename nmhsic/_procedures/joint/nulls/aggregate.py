"""One p-value from several statistics that share their resamples."""

import math
from collections.abc import Sequence

import numpy as np

from nmhsic._inference.resampling.replicates import Replicates
from nmhsic._procedures.joint.nulls.outcome import Outcome


class Aggregate:
    """Rank the smallest weighted p-value among the resamples' smallest. The level stays exact."""

    def __init__(self, runs: Sequence[Replicates], weights: Sequence[float]) -> None:
        self.runs, self.weights = runs, weights
        weighted = np.array([own.pvalues() / w for own, w in zip(runs, weights, strict=True)])
        self.observed = weighted[:, 0]
        self.smallest = np.sort(weighted.min(axis=0))

    def adjusted(self, weighted: float) -> float:
        return int(np.searchsorted(self.smallest, weighted, side="right")) / len(self.smallest)

    def outcome(self, i: int, alpha: float) -> Outcome:
        """Of one statistic, allowing for all."""
        adjusted = np.searchsorted(self.smallest, self.smallest, side="right") / len(self.smallest)
        corrected_alpha = self.weights[i] * float(self.smallest[adjusted <= alpha].max(initial=0.0))
        pvalue, run = self.adjusted(self.observed[i]), self.runs[i]
        # A statistic rejects exactly at the ranks it can reach, which lie on a grid.
        reachable = math.floor(round(corrected_alpha * len(adjusted), 8)) / len(adjusted)
        return Outcome(pvalue, math.log(pvalue), run.critical_value(reachable), run.resamples)
