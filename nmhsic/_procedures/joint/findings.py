"""One part's p-value: by its laws, by a bound, or by resampling."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._features.table import FeatureTable
from nmhsic._inference.resampling.features import move_unusual_rows, shuffle_all_rows
from nmhsic._inference.resampling.replicates import replicate
from nmhsic._procedures.joint.parts import Part, highest_score

_CANDIDATES = 8


@dataclass(frozen=True)
class Finding:
    part: str
    members: tuple[int, ...]
    """The most significant subset; empty for the plain test."""
    pvalue: float
    log_pvalue: float
    """Both allow for every part and subset."""
    null: str
    n_resamples: int | None = None
    is_bound: bool = False
    """Whether the p-value is only an upper bound."""

    @classmethod
    def of_log(cls, part: str, members: Sequence[int], log_pvalue: float, null: str) -> "Finding":
        log_pvalue = min(float(log_pvalue), 0.0)
        return cls(part, tuple(members), math.exp(log_pvalue), log_pvalue, null)

    def as_part(self, names: Sequence[str]) -> dict[str, Any]:
        """As `IndependenceResult.parts` holds it."""
        return {
            "part": self.part,
            "variables": tuple(names[m] for m in self.members),
            "pvalue": self.pvalue,
            "log_pvalue": self.log_pvalue,
            "null": self.null,
        }


def by_law(part: Part, total: float) -> Finding:
    laws, correction = part.laws, math.log(total / part.weight_of_each)
    if part.is_sum:
        log_pvalue = laws.law_of_sum().log_sf(float(np.sum(part.statistics / laws.mean)))
        return Finding.of_log(part.name, part.leader, log_pvalue + correction, "spectral")
    # Passing over a subset can only raise the minimum, so the ranking need not be exact.
    log_pvalue, best = min((laws.law(i).log_sf(part.statistics[i]), i) for i in _candidates(part))
    return Finding.of_log(
        part.name, laws.members[best].tolist(), log_pvalue + correction, "spectral"
    )


def by_bound(part: Part, total: float) -> Finding:
    """Cantelli's inequality bounds the permutation p-value by the exact mean and variance."""
    laws = part.laws
    excess, best = max(
        ((part.statistics[i] - laws.mean[i]) / laws.exact_variance(i) ** 0.5, i)
        for i in _candidates(part)
    )
    log_pvalue = math.log(total / part.weight_of_each) - math.log1p(max(excess, 0.0) ** 2)
    finding = Finding.of_log(part.name, laws.members[best].tolist(), log_pvalue, "permutation")
    return replace(finding, is_bound=True)


def by_permutations(
    table: FeatureTable, parts: list[Part], rare: list[int], correction: float, n_resamples: int
) -> Iterator[Finding]:
    statistic = highest_score(parts)
    resampler = (
        move_unusual_rows(table, statistic, rare) if rare else shuffle_all_rows(table, statistic)
    )
    run = replicate(
        table.problem, resampler, "permutation", n_resamples, enough_to_stop(1 / correction)
    )
    return by_highest_score(
        parts, lambda score: correction * run.pvalue_of(score), "permutation", len(run.resamples)
    )


def by_highest_score(
    parts: Sequence[Part], pvalue_of: Callable[[float], float], null: str, n_resamples: int
) -> Iterator[Finding]:
    """Each part's highest score, against the resamples' highest over all parts."""
    scores = [part.scores(part.statistics) for part in parts]
    for i in np.argsort([-own.max() for own in scores]):
        part, best = parts[i], int(scores[i].argmax())
        pvalue = min(pvalue_of(scores[i][best]), 1.0)
        yield Finding(part.name, part.leader, pvalue, math.log(pvalue), null, n_resamples)


def enough_to_stop(share: float) -> int:
    """Exceedances at which to stop. A part with a small share is then far from rejecting."""
    return 10 if share < 1 / 3 else 20


def _candidates(part: Part) -> HostArray:
    scores = part.scores(part.statistics)
    highest = np.argsort(scores)[-_CANDIDATES:]
    return highest[scores[highest] >= scores.max() - 1 - 0.1 * abs(scores.max())]
