"""A named test of all the variables, combined with tests of their subsets.

This serves ``interactions=True`` and ``groups``. Either all the parts are tested on the same
resamples, or each has its asymptotic null and a share of the level.
"""

from collections.abc import Sequence
from dataclasses import replace

from nmhsic._hsic.estimators.base import Estimator
from nmhsic._hsic.parts import Part, find_parts, max_t, max_t_evidence
from nmhsic._hsic.plain import PlainTest, warn_of_null
from nmhsic._hsic.plan import is_quick_to_permute, plan_test
from nmhsic._inference.asymptotic.null import are_reliable
from nmhsic._inference.combining import WEIGHT_OF_POOLED, MinP, bonferroni
from nmhsic._inference.evidence import Evidence
from nmhsic._inference.resampling.features import shuffle_all_rows
from nmhsic._inference.resampling.replicates import (
    MOST_ROWS_FOR_PERMUTATIONS,
    replicate,
)

_WEIGHT_BESIDE_INTERACTIONS = 0.2
"""The test of all variables gets what the pairs, their sum and the triples leave of 1."""
_LEVEL_TO_HOLD = 0.01
"""The nulls must hold at this level even if alpha is larger, since the p-value is reported."""


def combined_test(plain: PlainTest) -> tuple[Estimator, list[Evidence]]:
    """Return the estimator to report, and the evidence of every part that ran."""
    plan, options = plain.plan, plain.plan.options
    problem = plain.problem.for_work(3000 * plain.problem.n * plain.problem.n_variables)
    parts, weight = find_parts(problem, plan.interactions), WEIGHT_OF_POOLED
    if plan.interactions:
        weight = _WEIGHT_BESIDE_INTERACTIONS if plain.can_be_judged else 0.0
    if not parts and not weight:
        return plain.estimators[0], [Evidence(1.0, 0.0, plan.null, "pairs")]
    if plan.shares_draws:
        return _on_shared_resamples(plain, weight, parts)
    level = min(options.alpha, _LEVEL_TO_HOLD) / (weight + _weight(parts))
    reliable, unreliable = _split(parts, level)
    must_permute = (weight and plain.must_resample) or (unreliable and is_quick_to_permute(problem))
    if options.null == "auto" and must_permute and problem.fits_in_memory:
        problem = plain.problem.in_memory()
        plan = plan_test(problem, replace(options, null="permutation"))
        return combined_test(PlainTest.of(problem, plan, plan.method))
    if unreliable:
        _warn_of_sparsest(unreliable)
    return _by_bonferroni(plain, weight, reliable + unreliable)


def _on_shared_resamples(
    plain: PlainTest, weight: float, parts: list[Part]
) -> tuple[Estimator, list[Evidence]]:
    """Test all the variables and the parts on the same resamples, and combine them by min-P."""
    null, options = plain.plan.null, plain.plan.options
    runs = plain.replicates() if weight else []
    weights = [weight / len(runs) for _ in runs]
    if parts:
        table = parts[0].tests.table
        statistic = max_t(parts, range(table.problem.n_variables))
        resampler = shuffle_all_rows(table, statistic, runs[0].held_rows if runs else None)
        runs.append(replicate(table.problem, resampler, null, options.n_resamples))
        weights.append(_weight(parts))
    combination = MinP(runs, weights)

    def pvalue_of(score: float) -> float:
        return combination.adjusted(-1, runs[-1].pvalue_of(score))

    evidence = max_t_evidence(parts, pvalue_of, null, options.n_resamples)
    if not weight:
        return plain.estimators[0], evidence
    estimator, of_all = plain.judge_among(combination, options.alpha)
    return estimator, [*evidence, _of_all_variables(of_all, plain)]


def _by_bonferroni(
    plain: PlainTest, weight: float, parts: list[Part]
) -> tuple[Estimator, list[Evidence]]:
    """Give each test a share of the level, in proportion to its weight."""
    total = weight + _weight(parts)
    evidence = [part.asymptotic_evidence(total) for part in parts]
    if not weight:
        return plain.estimators[0], evidence
    estimator, found = plain.judge(plain.plan.options.alpha * weight / total)
    return estimator, [*evidence, bonferroni(_of_all_variables(found, plain), weight / total)]


def _split(parts: Sequence[Part], level: float) -> tuple[list[Part], list[Part]]:
    """Return the parts cut down to their subsets with reliable nulls, and to their others.

    A subset's null is read at ``level`` times its weight.
    """
    reliable, unreliable = [], []
    for part in parts:
        nulls = part.tests.nulls
        holds = are_reliable(nulls.coincidences, nulls.dof, level * part.weight_of_each)
        # A sum is unreliable as a whole, or else leaves out its unreliable terms.
        is_cheap = part.tests.subsets.n <= MOST_ROWS_FOR_PERMUTATIONS
        if part.is_sum and (not holds.any() or (is_cheap and holds.mean() < 0.5)):
            unreliable.append(part)
            continue
        if holds.any():
            reliable.append(part.only(holds))
        if not holds.all() and not part.is_sum:
            unreliable.append(part.only(~holds))
    return reliable, unreliable


def _weight(parts: Sequence[Part]) -> float:
    return sum(part.weight for part in parts)


def _of_all_variables(evidence: Evidence, plain: PlainTest) -> Evidence:
    """Mark evidence as being about all the variables."""
    return replace(evidence, members=tuple(range(plain.problem.n_variables)))


def _warn_of_sparsest(parts: Sequence[Part]) -> None:
    """Warn that asymptotic nulls are unreliable, and name the subset that is worst off."""
    part = min(parts, key=lambda part: part.tests.nulls.coincidences.min())
    problem = part.tests.table.problem
    members = part.members[part.tests.nulls.coincidences.argmin()]
    names = ", ".join(repr(problem.sample.variables[m].name) for m in members)
    warn_of_null("spectral", f"too few rows drive the statistic of {names}", problem)
