"""The plain test combined with tests of subsets, for `interactions` and for groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._features.table import FeatureTable
from nmhsic._hsic.estimators.base import Estimator
from nmhsic._hsic.options import ASYMPTOTIC, Options
from nmhsic._hsic.parts import Part, find_parts, max_t, max_t_evidence
from nmhsic._hsic.plain import PlainTest, warn_of_null
from nmhsic._inference.asymptotic.null import are_reliable
from nmhsic._inference.combining import WEIGHT_OF_POOLED, MinP, bonferroni, strongest
from nmhsic._inference.evidence import Evidence
from nmhsic._inference.resampling.features import shuffle_all_rows
from nmhsic._inference.resampling.rare_values import can_move_unusual_rows, move_unusual_rows
from nmhsic._inference.resampling.replicates import (
    MOST_ROWS_FOR_PERMUTATIONS,
    is_cheap_to_permute,
    replicate,
)
from nmhsic._procedures.joint.adaptive import judge_counted_pairs

_WEIGHT_BESIDE_INTERACTIONS = 0.2
"""The test of all variables gets what the pairs, their sum and the triples leave of 1."""
_LEAST_SHARE_OF_A_FAMILY = 0.1
"""With less of the level, a permuted family could hardly reject even at its smallest p-value."""
_LEVEL_TO_HOLD = 0.01
"""The nulls must hold at this level even if alpha is larger, since the p-value is reported."""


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
    """Return the weight of the test of all variables, which is 0 if it has no reliable null."""
    plan = plain.plan
    if not plan.interactions:
        return WEIGHT_OF_POOLED
    has_no_remedy = plan.options.null == "auto" and not plan.fallback and plain.weakness
    return 0.0 if plain.method.null is None or has_no_remedy else _WEIGHT_BESIDE_INTERACTIONS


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
    """Give each test a share of the level, in proportion to its weight.

    The cheap tests run first. The result is a minimum, so a decisive one spares the others.
    """
    plan, options = plain.plan, plain.plan.options
    counted, weight_of_counted = None, 0.0
    if plan.is_adaptive and plan.interactions:
        counted, weight_of_counted, parts = judge_counted_pairs(plain.problem, parts, options)
    asymptotic, families, total = _share_the_level(parts, weight + weight_of_counted, options)

    estimator = plain.estimators[0]
    evidence = [part.asymptotic_evidence(total) for part in asymptotic]
    if counted:
        evidence.append(bonferroni(counted, weight_of_counted / total))
    if weight and not plain.must_resample:
        estimator, found = _judge_plain(plain, weight, total)
        evidence.append(found)

    evidence += _judge_families(families, total, evidence, options)
    if weight and plain.must_resample and not _is_decided(evidence, weight / total, options):
        estimator, found = _judge_plain(plain, weight, total)
        evidence.append(found)
    return estimator, evidence


@dataclass(frozen=True)
class _Family:
    """Parts that are permuted together, and tested by their highest score."""

    table: FeatureTable
    parts: list[Part]
    rare: list[int]
    """Only these variables' unusual values need to move. If there are none, all rows do."""
    least_weight: float

    @property
    def weight(self) -> float:
        """The weight of the parts together, raised to the least that a family gets."""
        return max(_weight(self.parts), self.least_weight)

    def bounds(self, total_weight: float) -> list[Evidence]:
        """Bound the p-value of each part that is not a sum, without permuting."""
        return [part.bound(total_weight) for part in self.parts if not part.is_sum]

    def evidence(self, share: float, n_resamples: int) -> list[Evidence]:
        """Permute, and return each part's evidence for a family with this share of the level."""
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


def _share_the_level(
    parts: list[Part], other_weight: float, options: Options
) -> tuple[list[Part], list[_Family], float]:
    """Return the parts that use asymptotic nulls, the families to permute, and the total weight.

    The total includes ``other_weight``, which belongs to the tests that are not among the parts.
    """
    total = other_weight + _weight(parts)
    asymptotic, unreliable = _split(parts, min(options.alpha, _LEVEL_TO_HOLD) / total)
    families: list[_Family] = []
    if options.null not in ASYMPTOTIC:
        families, unreliable = _families(unreliable, _LEAST_SHARE_OF_A_FAMILY * total)
    if unreliable:  # they cannot be permuted, so their asymptotic nulls must do
        _warn_of_sparsest(unreliable)
        asymptotic += unreliable
    total = other_weight + _weight(asymptotic) + sum(family.weight for family in families)
    return asymptotic, families, total


def _judge_plain(plain: PlainTest, weight: float, total: float) -> tuple[Estimator, Evidence]:
    """Run the test of all the variables at its share of the level."""
    options = plain.plan.options
    level = options.alpha * weight / total
    estimator, found = plain.judge(level, stops_early=options.null == "auto")
    return estimator, bonferroni(_of_all_variables(found, plain), weight / total)


def _judge_families(
    families: Sequence[_Family], total: float, earlier: Sequence[Evidence], options: Options
) -> list[Evidence]:
    """Permute each family in turn, or only bound its p-values if the test is already decided."""
    all_bounds = [family.bounds(total) for family in families]
    evidence = []
    for family, bounds in zip(families, all_bounds, strict=True):
        decisive = _decisive_pvalue(family.weight / total, options)
        evidence += [bound for bound in bounds if bound.pvalue < decisive]
    for family, bounds in zip(families, all_bounds, strict=True):
        share = family.weight / total
        if _is_decided([*earlier, *evidence], share, options):
            evidence += bounds
        else:
            evidence += family.evidence(share, options.n_resamples)
    return evidence


def _decisive_pvalue(share: float, options: Options) -> float:
    """Return a p-value that rejects, and that no resampled test with this share could beat."""
    return min(1 / share / (options.n_resamples + 1), options.alpha)


def _is_decided(evidence: Sequence[Evidence], share: float, options: Options) -> bool:
    """Say whether a resampled test with this share of the level could no longer matter."""
    return any(found.pvalue <= _decisive_pvalue(share, options) for found in evidence)


def _split(parts: Sequence[Part], level: float) -> tuple[list[Part], list[Part]]:
    """Return the parts cut down to their subsets with reliable nulls, and to their others.

    A subset's null is read at ``level`` times its weight.
    """
    reliable, unreliable = [], []
    for part in parts:
        nulls = part.tests.nulls
        holds = are_reliable(nulls.coincidences, nulls.dof, level * part.weight_of_each)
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


def _families(parts: list[Part], least_weight: float) -> tuple[list[_Family], list[Part]]:
    """Sort parts into families by how they are permuted. Also return those that cannot be.

    Only Dask input that does not fit in memory has any of the latter.
    """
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
        if has_rare.any():
            with_rare.append(part.only(has_rare))
        if not has_rare.all():
            others.append(part.only(~has_rare))
    if (others and is_cheap_to_permute(problem)) or not can_move_unusual_rows(table, sorted(rare)):
        with_rare, others = [], parts
    families = [_Family(table, with_rare, sorted(rare), least_weight)] if with_rare else []
    if others and problem.is_in_memory:
        return [*families, _Family(table, others, [], least_weight)], []
    return families, others


def _weight(parts: Sequence[Part]) -> float:
    return sum(part.weight for part in parts)


def _of_all_variables(evidence: Evidence, plain: PlainTest) -> Evidence:
    """Mark evidence as being about all the variables."""
    return replace(evidence, members=tuple(range(plain.problem.n_variables)))


def _warn_of_sparsest(parts: Sequence[Part]) -> None:
    """Warn that asymptotic nulls are unreliable, and name the subset that is worst off."""
    part = min(parts, key=lambda part: part.tests.nulls.coincidences.min())
    problem, members = (
        part.tests.table.problem,
        part.members[part.tests.nulls.coincidences.argmin()],
    )
    names = ", ".join(repr(problem.sample.variables[m].name) for m in members)
    warn_of_null("spectral", f"too few rows drive the statistic of {names}", problem)
