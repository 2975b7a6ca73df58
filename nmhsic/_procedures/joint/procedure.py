"""One test of joint independence, from its plan to its result."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nmhsic._common.warnings import warn
from nmhsic._procedures.joint.adaptive import PairEvidence, adaptive_pair_test
from nmhsic._procedures.joint.combined import PLAIN, Combination, combined_test
from nmhsic._procedures.joint.findings import Finding
from nmhsic._procedures.joint.nulls.outcome import Outcome
from nmhsic._procedures.joint.plain import PlainTest, prepare, reported
from nmhsic._procedures.joint.plan import Plan, plan_test
from nmhsic._procedures.options import EstimatorOptions, NullOptions
from nmhsic._procedures.reading import Inputs
from nmhsic._procedures.result import IndependenceResult


def joint_test(inputs: Inputs, options: EstimatorOptions, test: NullOptions) -> IndependenceResult:
    plan = plan_test(inputs, options, test)
    blank = _trivial_result(inputs, plan, test)
    if inputs.is_trivial:
        return blank
    if plan.is_adaptive and (pair := adaptive_pair_test(inputs, test)):
        return _of_pair(blank, inputs, plan, pair)
    if plan.is_blind and not plan.interactions:
        warn(
            f"The product of these {len(inputs.fitted)} kernels is nearly zero for every pair of "
            "rows, so the plain test can miss even strong dependence. Pass interactions=True."
        )
    if plan.interactions or inputs.sample.is_grouped:
        return _of_combination(blank, combined_test(inputs, plan, test))
    plain = PlainTest(inputs, plan, test)
    return _of_plain(blank, plain, plain.outcome(test.alpha))


def _trivial_result(inputs: Inputs, plan: Plan, test: NullOptions) -> IndependenceResult:
    sample = inputs.sample
    return IndependenceResult._trivial(
        alpha=test.alpha,
        n=sample.n,
        n_dropped=sample.n_dropped,
        names=tuple(variable.name for variable in sample.variables),
        estimator=plan.estimator.name,
        null=plan.null,
        kernels=tuple(kernel.label for kernel in inputs.fitted),
        bandwidths=tuple(kernel.bandwidth for kernel in inputs.fitted),
        n_groups=None if sample.group_sizes is None else len(sample.group_sizes),
        n_aggregated=len(test.bandwidth_factors(len(inputs.fitted))) or None,
        redraw_landmarks=test.redraw_landmarks,
        interactions=plan.interactions,
    )


def _of_pair(
    blank: IndependenceResult, inputs: Inputs, plan: Plan, pair: PairEvidence
) -> IndependenceResult:
    """The table of counts decides. The statistic is still the planned estimator's."""
    request = replace(plan.request, limit=None)
    problem = inputs.problem(plan.estimator.work(blank.n, 2, request, 0), plan.collect)
    estimator, strongest = prepare(replace(plan, request=request), problem), pair.findings[0]
    result = replace(
        blank,
        statistic=reported(estimator),
        n_landmarks=estimator.n_landmarks,
        null=strongest.null,
        n_resamples=strongest.n_resamples,
        correlation=pair.correlation,
        shape=pair.shape,
    )
    return with_findings(result, pair.findings, result.names)


def _of_plain(
    blank: IndependenceResult, plain: PlainTest, outcome: Outcome | None
) -> IndependenceResult:
    estimator = plain.estimator
    result = replace(
        blank,
        statistic=reported(estimator),
        estimator=estimator.name,
        null=plain.plan.null,
        bandwidths=estimator.bandwidths,
        n_landmarks=estimator.n_landmarks,
    )
    if outcome is None:
        return result
    return replace(
        result,
        pvalue=outcome.pvalue,
        log_pvalue=outcome.log_pvalue,
        critical_value=outcome.critical_value,
        n_resamples=None if outcome.resamples is None else len(outcome.resamples),
        resamples=outcome.resamples,
        _law=None if outcome.law is None else vars(outcome.law),
    )


def _of_combination(blank: IndependenceResult, combination: Combination) -> IndependenceResult:
    result = _of_plain(blank, combination.plain, combination.outcome)
    everyone = tuple(range(len(result.names)))
    findings = [
        replace(own, members=everyone) if own.part == PLAIN else own for own in combination.findings
    ]
    if combination.outcome is None:
        strongest = min(findings, key=lambda own: own.log_pvalue)
        result = replace(result, null=strongest.null, n_resamples=strongest.n_resamples)
    interactions = blank.interactions or any(own.part == "pairs" for own in findings)
    return with_findings(replace(result, interactions=interactions), findings, result.names)


def with_findings(
    result: IndependenceResult, findings: Sequence[Finding], names: Sequence[str]
) -> IndependenceResult:
    """The strongest decides. The statistic exceeds the critical value exactly when it rejects."""
    by_part: dict[str, Finding] = {}
    for own in sorted(findings, key=lambda own: own.log_pvalue):
        by_part.setdefault(own.part, own)
    parts = [own.as_part(names) for own in by_part.values()]
    strongest, critical_value = parts[0], max(result.critical_value, result.statistic)
    if strongest["pvalue"] <= result.alpha:
        is_plain = result.statistic > result.critical_value
        critical_value = result.critical_value if is_plain else -math.inf
    return replace(
        result,
        pvalue=strongest["pvalue"],
        log_pvalue=strongest["log_pvalue"],
        critical_value=critical_value,
        parts=tuple(parts),
        is_bound=next(iter(by_part.values())).is_bound and strongest["pvalue"] < 1,
    )
