"""The plain test combined with tests of subsets, for `interactions` and for groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._estimators.base import Estimator
from nmhsic._features.table import FeatureTable
from nmhsic._inference.asymptotic.null import are_reliable
from nmhsic._inference.combining import WEIGHT_OF_POOLED, MinP, bonferroni, strongest
from nmhsic._inference.evidence import Evidence
from nmhsic._inference.resampling.features import shuffle_all_rows
from nmhsic._inference.resampling.rare_values import can_move_unusual_rows, move_unusual_rows
from nmhsic._inference.resampling.replicates import MOST_ROWS_FOR_PERMUTATIONS, replicate
from nmhsic._procedures.joint.adaptive import judge_counted_pairs
from nmhsic._procedures.joint.options import ASYMPTOTIC
from nmhsic._procedures.joint.parts import Part, find_parts, max_t, max_t_evidence
from nmhsic._procedures.joint.plain import PlainTest, warn_of_null

_WEIGHT_BESIDE_INTERACTIONS = 0.2
_LEAST_SHARE_OF_A_FAMILY = 0.1
"""With less of the level, even its smallest possible p-value would not reject."""
_LEVEL_TO_HOLD = 0.01


def combined_test(plain: PlainTest) -> tuple[Estimator, list[Evidence]]:
    """Return the estimator to report, and the evidence of every part that ran."""
    plan = plain.plan
    problem = plain.problem.for_work(3000 * plain.problem.n * plain.problem.n_variables)
    parts = find_parts(problem, plan.interactions)
    weight = _weight_of_plain(plain)
    if not parts and not weight:
        return plain.estimators[0], [Evidence(1.0, 0.0, plan.null, "pairs")]
    combine = _on_shared_resamples if plan.shares_draws else _by_bonferroni
    return combine(plain, weight, parts)


def _weight_of_plain(plain: PlainTest) -> float:
    plan = plain.plan
    if not plan.interactions:
        return WEIGHT_OF_POOLED
    has_no_remedy = plan.options.null == "auto" and not plan.fallback and plain.weakness
    return 0.0 if plain.method.null is None or has_no_remedy else _WEIGHT_BESIDE_INTERACTIONS


def _on_shared_resamples(
    plain: PlainTest, weight: float, parts: list[Part]
) -> tuple[Estimator, list[Evidence]]:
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
    return estimator, [*evidence, _of_everyone(of_all, plain)]


def _by_bonferroni(
    plain: PlainTest, weight: float, parts: list[Part]
) -> tuple[Estimator, list[Evidence]]:
    """Run the cheap tests first. The result is a minimum, so a decisive one spares the others."""
    plan, options = plain.plan, plain.plan.options
    counted, weight_of_counted = None, 0.0
    if plan.is_adaptive and plan.interactions:
        counted, weight_of_counted, parts = judge_counted_pairs(plain.problem, parts, options)
    total = weight + weight_of_counted + _weight(parts)
    asymptotic, unreliable = _split(parts, min(options.alpha, _LEVEL_TO_HOLD) / total)
    families, unresolved = (
        _families(unreliable) if options.null not in ASYMPTOTIC else ([], unreliable)
    )
    if unresolved:
        _warn_of_sparsest(unresolved)
    asymptotic += unresolved
    weights = [max(_weight(family.parts), _LEAST_SHARE_OF_A_FAMILY * total) for family in families]
    total = weight + weight_of_counted + _weight(asymptotic) + sum(weights)

    evidence = [part.asymptotic_evidence(total) for part in asymptotic]
    evidence += [bonferroni(counted, weight_of_counted / total)] if counted else []
    estimator = plain.estimators[0]

    def reach(share: float) -> float:
        """Return the smallest p-value that resampling could give, or the level if that is less."""
        return min(1 / share / (options.n_resamples + 1), options.alpha)

    def is_decided(share: float) -> bool:
        return any(found.pvalue <= reach(share) for found in evidence)

    def judge_plain() -> Estimator:
        decisive, found = plain.judge(options.alpha * weight / total, options.null == "auto")
        evidence.append(bonferroni(_of_everyone(found, plain), weight / total))
        return decisive

    if weight and not plain.must_resample:
        estimator = judge_plain()
    shares = [family_weight / total for family_weight in weights]
    bounds = [
        [part.bound(total) for part in family.parts if not part.is_sum] for family in families
    ]
    for of_family, share in zip(bounds, shares, strict=True):
        evidence += [bound for bound in of_family if bound.pvalue < reach(share)]
    for family, of_family, share in zip(families, bounds, shares, strict=True):
        if is_decided(share):
            evidence += of_family
        else:
            evidence += family.evidence(share, options.n_resamples)
    if weight and plain.must_resample and not is_decided(weight / total):
        estimator = judge_plain()
    return estimator, evidence


@dataclass(frozen=True)
class _Family:
    """Parts that are permuted together."""

    table: FeatureTable
    parts: list[Part]
    rare: list[int]
    """The variables whose unusual values alone need to move; if none, all rows do."""

    def evidence(self, share: float, n_resamples: int) -> list[Evidence]:
        # Where even the unreliable nulls see nothing at all, permuting is not worth its time.
        rough = [part.asymptotic_evidence(_weight(self.parts) / share) for part in self.parts]
        if strongest(rough).pvalue == 1:
            return rough
        table, statistic = self.table, max_t(self.parts)
        if self.rare:
            resampler = move_unusual_rows(table, statistic, self.rare)
        else:
            resampler = shuffle_all_rows(table, statistic)
        run = replicate(table.problem, resampler, "permutation", n_resamples, stops_early=True)
        found = max_t_evidence(self.parts, run.pvalue_of, "permutation", len(run.resamples))
        return [bonferroni(evidence, share) for evidence in found]


def _split(parts: Sequence[Part], level: float) -> tuple[list[Part], list[Part]]:
    """Split each part into the subsets whose nulls hold as far out as they are read, and others."""
    reliable, unreliable = [], []
    for part in parts:
        nulls = part.tests.nulls
        holds = are_reliable(nulls.events, nulls.dof, level * part.weight_of_each)
        # A sum is resampled whole, or else leaves out its unreliable terms.
        is_cheap = part.tests.subsets.n <= MOST_ROWS_FOR_PERMUTATIONS
        if part.is_sum and (not holds.any() or (is_cheap and holds.mean() < 0.5)):
            unreliable.append(part)
            continue
        if holds.any():
            reliable.append(part.only(holds))
        if not holds.all() and not part.is_sum:
            unreliable.append(part.only(~holds))
    return reliable, unreliable


def _families(parts: list[Part]) -> tuple[list[_Family], list[Part]]:
    """Sort parts by how they are permuted. Also return those that cannot be, on Dask."""
    if not parts:
        return [], []
    table = parts[0].tests.table.collected_if_it_fits()
    problem = table.problem
    with_rare, others, rare = [], [], set()
    for part in parts:
        rarest = table.rarest(part.members)
        has_rare = np.isin(rarest, list(table.modes))
        if part.is_sum and not has_rare.all():
            has_rare[:] = False
        rare |= set(rarest[has_rare].tolist())
        with_rare += [part.only(has_rare)] if has_rare.any() else []
        others += [part.only(~has_rare)] if not has_rare.all() else []
    is_cheap = problem.is_in_memory and problem.n <= MOST_ROWS_FOR_PERMUTATIONS
    if (others and is_cheap) or not can_move_unusual_rows(table, sorted(rare)):
        with_rare, others = [], parts
    families = [_Family(table, with_rare, sorted(rare))] if with_rare else []
    if others and problem.is_in_memory:
        return [*families, _Family(table, others, [])], []
    return families, others


def _weight(parts: Sequence[Part]) -> float:
    return sum(part.weight for part in parts)


def _of_everyone(evidence: Evidence, plain: PlainTest) -> Evidence:
    return replace(evidence, members=tuple(range(plain.problem.n_variables)))


def _warn_of_sparsest(parts: Sequence[Part]) -> None:
    part = min(parts, key=lambda part: part.tests.nulls.events.min())
    problem, members = part.tests.table.problem, part.members[part.tests.nulls.events.argmin()]
    names = ", ".join(repr(problem.sample.variables[m].name) for m in members)
    warn_of_null("spectral", f"too few rows drive the statistic of {names}", problem)
