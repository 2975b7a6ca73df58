"""Allow for having run several tests.

These rules serve the named tests and the map's ``correction``. The default tests have one rule of
their own, in `_scores/combine.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._inference.evidence import Evidence
from nmhsic._inference.resampling.replicates import Replicates

WEIGHT_OF_POOLED = 0.6
"""The share of the level for what the groups have in common. The rest goes to each group's own."""


def bonferroni(evidence: Evidence, share: float) -> Evidence:
    """Correct the evidence of a test that was given this share of the level."""
    pvalue, log_pvalue = evidence.pvalue / share, evidence.log_pvalue - math.log(share)
    return replace(evidence, pvalue=min(pvalue, 1.0), log_pvalue=min(log_pvalue, 0.0))


def strongest(evidence: Sequence[Evidence]) -> Evidence:
    """Return the evidence with the smallest p-value, or the first of several such."""
    return min(evidence, key=lambda found: found.log_pvalue)


def simes(log_pvalues: Sequence[float]) -> tuple[int, float]:
    """Return the test that decides by the rule of Simes (1986), and its share of the level.

    The rule holds for positively dependent statistics.
    """
    order = np.argsort(log_pvalues, kind="stable")
    shares = np.arange(1, len(order) + 1) / len(order)
    rank = int(np.argmin(np.take(log_pvalues, order) - np.log(shares)))
    return int(order[rank]), float(shares[rank])


class MinP:
    """The min-P method of Westfall and Young (1993), for statistics that share their resamples.

    The smallest weighted p-value is ranked among the resamples' smallest, so the level is exact.
    """

    def __init__(self, runs: Sequence[Replicates], weights: Sequence[float]) -> None:
        self.runs, self.weights = runs, weights
        weighted = np.array([run.pvalues() for run in runs]) / np.array(weights)[:, None]
        self.observed = weighted[:, 0]
        """Each statistic's p-value over its weight, of shape (statistics,)."""
        self.smallest = np.sort(weighted.min(axis=0))
        """The least of those in the sample and in each resample, sorted: (1 + resamples,)."""

    def adjusted(self, i: int, pvalue: float) -> float:
        """Turn a p-value of the i-th statistic into one that allows for all of them."""
        rank = np.searchsorted(self.smallest, pvalue / self.weights[i], side="right")
        return int(rank) / len(self.smallest)

    def evidence(self, i: int, alpha: float) -> Evidence:
        """Test the i-th statistic, allowing for all of them."""
        count = len(self.smallest)
        rejects = np.searchsorted(self.smallest, self.smallest, side="right") / count <= alpha
        level = self.weights[i] * float(self.smallest[rejects].max(initial=0.0))
        # A statistic rejects exactly at the ranks it can reach, which lie on a grid.
        alone = self.runs[i].evidence(math.floor(round(level * count, 8)) / count)
        pvalue = self.adjusted(i, alone.pvalue)
        return replace(alone, pvalue=pvalue, log_pvalue=math.log(pvalue))


def adjust(log_pvalues: HostArray, correction: str, n_others: int = 0) -> HostArray:
    """Adjust log p-values after Holm (1979) or Benjamini and Hochberg (1995).

    They have the shape (tests,). A NaN stays as it is, and does not count as a test. So many
    other tests were not run, and count as p = 1.
    """
    adjusted = np.full(len(log_pvalues), np.nan)
    order = np.argsort(log_pvalues)[: np.count_nonzero(~np.isnan(log_pvalues))]
    ranks = np.arange(1, len(order) + 1)
    if correction == "holm":
        adjusted[order] = np.maximum.accumulate(log_pvalues[order] + np.log(ranks[::-1] + n_others))
    else:
        scaled = log_pvalues[order] + np.log((len(order) + n_others) / ranks)
        adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(adjusted, 0.0)
