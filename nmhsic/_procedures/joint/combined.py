"""The plain test combined with tests of subsets, for `interactions` and for groups."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.warnings import warn_of_doubt
from nmhsic._features.table import FeatureTable
from nmhsic._inference.resampling.features import can_move_unusual_rows, shuffle_all_rows
from nmhsic._inference.resampling.replicates import replicate
from nmhsic._procedures.joint import doubts
from nmhsic._procedures.joint.adaptive import CountedPairs, count_pairs
from nmhsic._procedures.joint.findings import (
    Finding,
    by_bound,
    by_highest_score,
    by_law,
    by_permutations,
    enough_to_stop,
)
from nmhsic._procedures.joint.nulls import ASYMPTOTIC
from nmhsic._procedures.joint.nulls.aggregate import Aggregate
from nmhsic._procedures.joint.nulls.outcome import Outcome
from nmhsic._procedures.joint.parts import WEIGHT_OF_POOLED, Part, find_parts, highest_score
from nmhsic._procedures.joint.plain import PlainTest
from nmhsic._procedures.joint.plan import MOST_ROWS_FOR_PERMUTATIONS, Plan
from nmhsic._procedures.options import NullOptions
from nmhsic._procedures.reading import Inputs

PLAIN = "all variables"
_WEIGHT_OF_PLAIN = {True: 0.2, False: WEIGHT_OF_POOLED}
"""With and without interactions, beside the weights in `parts`."""
_LEAST_WEIGHT_OF_RESAMPLING = 0.1
"""With less, even its smallest possible p-value would not reject."""
_LEVEL_TO_HOLD = 0.01
_FAR_BEHIND = 3
_MOST_ROWS_TO_RESAMPLE_PLAIN = 10_000


@dataclass(frozen=True)
class Combination:
    plain: PlainTest
    outcome: Outcome | None
    """The plain test's, unless it was of no use."""
    findings: list[Finding]


def combined_test(inputs: Inputs, plan: Plan, test: NullOptions) -> Combination:
    count = len(inputs.fitted)
    uses_plain = not plan.interactions or not (plan.is_blind or count > doubts.MOST_VARIABLES)
    shares_draws = plan.null in ("permutation", "shift") and (
        test.null != "auto" or not plan.interactions
    )
    request = replace(
        plan.request, shares_draws=shares_draws, limit=plan.request.limit if uses_plain else None
    )
    problem = inputs.problem(3000 * inputs.sample.n * count, plan.collect)
    plain = PlainTest(inputs, replace(plan, request=request), test)
    is_cheap = problem.n <= _MOST_ROWS_TO_RESAMPLE_PLAIN and problem.fits_in_memory
    is_too_costly = test.null == "auto" and plain.must_resample and not is_cheap
    if is_too_costly and (plan.interactions or plan.may_turn_to_interactions):
        plan, uses_plain = replace(plan, interactions=True), False
    table, parts = find_parts(problem, plan.interactions)
    weight = _WEIGHT_OF_PLAIN[plan.interactions] if uses_plain or not parts else 0.0
    if not parts and not uses_plain:
        return Combination(plain, None, [Finding.of_log("pairs", (), 0.0, plan.null)])
    if shares_draws:
        return _on_shared_resamples(plain, weight, table, parts, test)
    counted = None
    if plan.is_adaptive and plan.interactions:
        counted, parts = count_pairs(inputs, parts, test)
    return _by_bonferroni(plain, weight, table, parts, counted, test)


def _on_shared_resamples(
    plain: PlainTest, weight: float, table: FeatureTable, parts: list[Part], test: NullOptions
) -> Combination:
    null, problem = plain.plan.null, table.problem
    runs = plain.replicates() if weight else []
    weights = [weight / len(runs) for _ in runs]
    if parts:
        statistic = highest_score(parts, range(problem.n_variables))
        resampler = shuffle_all_rows(table, statistic, runs[0].held_rows if runs else None)
        runs.append(replicate(problem, resampler, null, test.n_resamples))
        weights.append(_weight(parts))
    aggregate = Aggregate(runs, weights)

    def pvalue_of(score: float) -> float:
        return aggregate.adjusted(runs[-1].pvalue_of(score) / weights[-1])

    findings = list(by_highest_score(parts, pvalue_of, null, test.n_resamples))
    outcome = plain.strongest(aggregate, test.alpha) if weight else None
    if outcome is not None:
        findings.append(
            Finding(PLAIN, (), outcome.pvalue, outcome.log_pvalue, null, test.n_resamples)
        )
    return Combination(plain, outcome, findings)


def _by_bonferroni(
    plain: PlainTest,
    weight: float,
    table: FeatureTable,
    parts: list[Part],
    counted: CountedPairs | None,
    test: NullOptions,
) -> Combination:
    """The cheap tests come first. The result is a minimum, so a decisive one spares the others."""
    settled = weight + (counted.weight if counted else 0.0)
    total = settled + _weight(parts)
    trusted, doubtful = _by_trust(parts, min(test.alpha, _LEVEL_TO_HOLD) / total)
    if table.problem.fits_in_memory and doubtful and test.null not in ASYMPTOTIC:
        table = replace(table, problem=table.problem.in_memory())
    families, unresolved = (
        _families(table, doubtful) if test.null not in ASYMPTOTIC else ([], doubtful)
    )
    if unresolved:
        names = ", ".join(
            repr(table.problem.sample.variables[m].name) for m in _sparsest(unresolved)
        )
        doubt = f"too few rows drive the statistic of {names}"
        warn_of_doubt(doubts.message("spectral", doubt, table.problem))
    shares = [max(_weight(own), _LEAST_WEIGHT_OF_RESAMPLING * total) for own, _ in families]
    total = settled + _weight(trusted + unresolved) + sum(shares)
    findings = [by_law(part, total) for part in trusted + unresolved]
    findings += [counted.finding(total)] if counted else []

    def floor(share: float) -> float:
        """The smallest p-value that resampling could give."""
        return min(total / share / (test.n_resamples + 1), test.alpha)

    def is_decided(share: float) -> bool:
        return any(own.pvalue <= floor(share) for own in findings)

    def run_plain() -> Outcome:
        outcome = plain.outcome(
            test.alpha * weight / total,
            enough_to_stop(weight / total) if test.null == "auto" else None,
        )
        finding = Finding.of_log(
            PLAIN, (), outcome.log_pvalue + math.log(total / weight), plain.plan.null
        )
        findings.append(finding)
        return outcome

    outcome = run_plain() if weight and not plain.must_resample else None
    for (family, _), share in zip(families, shares, strict=True):
        bounds = (by_bound(part, total) for part in family if not part.is_sum)
        findings += [own for own in bounds if own.pvalue < floor(share)]
    for (family, rare), share in zip(families, shares, strict=True):
        if is_decided(share):
            findings += [by_bound(part, total) for part in family if not part.is_sum]
            continue
        # Where even the doubtful laws leave it far behind, resampling could not change the result.
        rough = [by_law(part, total * _weight(family) / share) for part in family]
        best = min((own.pvalue for own in findings), default=1.0)
        if min(own.pvalue for own in rough) >= min(_FAR_BEHIND * best, 1.0):
            findings += rough
        else:
            findings += by_permutations(table, family, rare, total / share, test.n_resamples)
    if weight and outcome is None and not is_decided(weight):
        outcome = run_plain()
    return Combination(plain, outcome, findings)


def _by_trust(parts: Sequence[Part], level: float) -> tuple[list[Part], list[Part]]:
    """Split each part into the subsets whose laws hold as far out as they are read, and others."""
    trusted, doubtful = [], []
    for part in parts:
        holds = doubts.accurate_laws(part.laws.events, part.laws.dof, level * part.weight_of_each)
        # A sum is resampled whole, or else leaves out its doubtful terms.
        is_cheap = part.subsets.n <= MOST_ROWS_FOR_PERMUTATIONS
        if part.is_sum and (not holds.any() or (is_cheap and holds.mean() < 0.5)):
            doubtful.append(part)
            continue
        if holds.any():
            trusted.append(part.only(holds))
        if not holds.all() and not part.is_sum:
            doubtful.append(part.only(~holds))
    return trusted, doubtful


def _families(
    table: FeatureTable, doubtful: list[Part]
) -> tuple[list[tuple[list[Part], list[int]]], list[Part]]:
    """Parts to permute together, each family with the rare variables that alone need to move.

    Also returns the parts that cannot be permuted, on Dask.
    """
    problem = table.problem
    with_rare, others, rare = [], [], set()
    for part in doubtful:
        rarest = table.rarest(part.subsets.members)
        has_rare = np.isin(rarest, list(table.modes))
        if part.is_sum and not has_rare.all():
            has_rare[:] = False
        rare |= set(rarest[has_rare].tolist())
        with_rare += [part.only(has_rare)] if has_rare.any() else []
        others += [part.only(~has_rare)] if not has_rare.all() else []
    is_cheap = problem.is_in_memory and problem.n <= MOST_ROWS_FOR_PERMUTATIONS
    if (others and is_cheap) or not can_move_unusual_rows(table, sorted(rare)):
        with_rare, others = [], doubtful
    families = [(with_rare, sorted(rare))] if with_rare else []
    if others and problem.is_in_memory:
        return [*families, (others, [])], []
    return families, others


def _weight(parts: Sequence[Part]) -> float:
    return sum(part.weight for part in parts)


def _sparsest(parts: Sequence[Part]) -> list[int]:
    laws = min((part.laws for part in parts), key=lambda own: own.events.min())
    return laws.members[laws.events.argmin()].tolist()
