"""The adaptive test of pairs, as the test of two variables or as a part of a joint test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._pairs.bins import can_be_binned
from nmhsic._pairs.procedure import PairTests, PairValues, pair_work
from nmhsic._pairs.score import PARTS
from nmhsic._pairs.shape import SHAPES
from nmhsic._procedures.joint.findings import Finding
from nmhsic._procedures.joint.parts import Part
from nmhsic._procedures.options import NullOptions
from nmhsic._procedures.reading import Inputs

_MORE_DRAWS_AMONG_MANY = 10
"""A pair's p-value is multiplied by their number, so it must be known further out."""


@dataclass(frozen=True)
class PairEvidence:
    findings: list[Finding]
    """One for each kind of evidence, the strongest first."""
    correlation: float | None
    shape: str | None


@dataclass(frozen=True)
class CountedPairs:
    """The pairs of a joint test that were tested from their tables of counts."""

    strongest: Finding
    """With its own p-value, which does not yet allow for the others."""
    count: int
    weight: float

    def finding(self, total_weight: float) -> Finding:
        correction = math.log(self.count * total_weight / self.weight)
        log_pvalue = min(self.strongest.log_pvalue + correction, 0.0)
        return replace(self.strongest, pvalue=math.exp(log_pvalue), log_pvalue=log_pvalue)


def adaptive_pair_test(inputs: Inputs, test: NullOptions) -> PairEvidence | None:
    """Return None unless there are two variables, and a table of counts can stand for them."""
    variables, pair = inputs.sample.variables, np.array([[0, 1]])
    if len(variables) != 2 or not all(map(can_be_binned, variables)):
        return None
    tests = _pair_tests(inputs, 1, test.n_resamples)
    if not tests.can_count(pair)[0]:
        return None
    found = tests.run(pair, test.alpha, with_parts=True)
    if found["is_blurred"][0]:
        return None
    log_parts, whole = found["log_parts"][0], _finding(PARTS[-1], (0, 1), found, 0)
    findings = [
        replace(whole, part=PARTS[k], pvalue=math.exp(log_parts[k]), log_pvalue=float(log_parts[k]))
        for k in np.argsort(log_parts)[1 : np.count_nonzero(~np.isnan(log_parts))]
    ]
    leading = "whole table" if np.isnan(log_parts).all() else PARTS[np.nanargmin(log_parts)]
    findings.insert(0, replace(whole, part=leading))
    correlation, shape = float(found["correlation"][0]), found["shape"][0]
    return PairEvidence(
        findings,
        None if math.isnan(correlation) else correlation,
        None if math.isnan(shape) else SHAPES[int(shape)],
    )


def count_pairs(
    inputs: Inputs, parts: list[Part], test: NullOptions
) -> tuple[CountedPairs | None, list[Part]]:
    """Test the pairs that tables of counts can stand for, and take them out of the ``parts``."""
    of_pairs = [part for part in parts if part.subsets.members.shape[1] == 2 and not part.is_sum]
    if not of_pairs:
        return None, parts
    pairs = of_pairs[0].subsets.members
    tests = _pair_tests(inputs, len(pairs), _MORE_DRAWS_AMONG_MANY * (test.n_resamples + 1) - 1)
    if not len(pairs := pairs[tests.can_count(pairs)]):
        return None, parts
    found = replace(tests, permute_below=tests.permute_below / len(pairs)).run(pairs, test.alpha)
    if not len(usable := np.flatnonzero(~found["is_blurred"])):
        return None, parts
    is_counted = np.zeros((len(inputs.fitted),) * 2, dtype=bool)
    is_counted[tuple(pairs[usable].T)] = True
    left, weight = [part for part in parts if not any(part is other for other in of_pairs)], 0.0
    for part in of_pairs:
        taken = is_counted[tuple(part.subsets.members.T)]
        weight += part.weight * float(taken.mean())
        left += [] if taken.all() else [part.only(~taken)]
    best = usable[found["log_pvalue"][usable].argmin()]
    strongest = _finding("pairs", pairs[best].tolist(), found, best)
    return CountedPairs(strongest, len(usable), weight), left


def _pair_tests(inputs: Inputs, n_pairs: int, n_resamples: int) -> PairTests:
    sample, count = inputs.sample, len(inputs.fitted)
    backend = inputs.resources.backend(sample.like, pair_work(sample.n, count, n_pairs))
    return PairTests.of(sample, range(count), backend, inputs.seed, n_resamples)


def _finding(part: str, members: Sequence[int], found: PairValues, i: int) -> Finding:
    log_pvalue, n_resamples = float(found["log_pvalue"][i]), int(found["n_resamples"][i])
    is_bound, pvalue = bool(found["is_bound"][i]), math.exp(log_pvalue)
    if not n_resamples:
        return Finding(part, tuple(members), pvalue, log_pvalue, "spectral", None, is_bound)
    # A ratio of counts must come out exactly, since it may equal the level.
    pvalue = round(pvalue * (n_resamples + 1)) / (n_resamples + 1)
    return Finding(part, tuple(members), pvalue, log_pvalue, "permutation", n_resamples)
