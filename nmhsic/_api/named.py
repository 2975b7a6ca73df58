"""The test of joint independence: plan, sum, judge and report."""

from dataclasses import replace

from nmhsic._common.warnings import warn
from nmhsic._compute.problem import Problem
from nmhsic._hsic.combined import combined_test
from nmhsic._hsic.options import Options
from nmhsic._hsic.plain import PlainTest
from nmhsic._hsic.plan import plan_test
from nmhsic._procedures.joint.adaptive import judge_two_columns
from nmhsic._procedures.joint.wide import wide_test
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import empty_result, with_evidence, with_parts, with_statistic


def joint_test(problem: Problem, options: Options) -> IndependenceResult:
    plan = plan_test(problem, options)
    result = empty_result(
        problem,
        options.alpha,
        estimator=plan.method.estimator.name,
        null=plan.null,
        n_aggregated=len(options.bandwidth_factors(problem.n_variables)) or None,
        redraw_landmarks=options.redraw_landmarks,
        interactions=plan.interactions,
    )
    if problem.is_trivial:
        return result

    if plan.is_adaptive and (pair := judge_two_columns(problem, options)):
        evidence, correlation, shape = pair
        (estimator,) = PlainTest.of(problem, plan, plan.statistic_only).estimators
        result = replace(result, correlation=correlation, shape=shape)
        return with_parts(with_statistic(result, estimator), evidence)

    if plan.is_wide:
        return wide_test(problem, plan, result)

    if plan.product_vanishes and not plan.interactions:
        warn(
            f"The product of these {problem.n_variables} kernels is nearly zero for every pair of "
            "rows, so the plain test can miss even strong dependence. Pass interactions=True."
        )
    plain = PlainTest.of(problem, plan, plan.method)
    if plan.interactions or problem.sample.is_grouped:
        estimator, evidence = combined_test(plain)
        return with_parts(with_statistic(result, estimator), evidence)
    estimator, found = plain.judge(options.alpha)
    return with_evidence(with_statistic(result, estimator), found)
