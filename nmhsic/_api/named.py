"""A named test of the HSIC of all the variables: plan, sum, judge and report."""

from dataclasses import replace

from nmhsic._common.warnings import warn
from nmhsic._compute.problem import Problem
from nmhsic._hsic.combined import combined_test
from nmhsic._hsic.joining import join_variables
from nmhsic._hsic.options import Options
from nmhsic._hsic.plain import PlainTest
from nmhsic._hsic.plan import plan_test
from nmhsic._inference.combining import bonferroni
from nmhsic._inference.evidence import Evidence
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import empty_result, with_evidence, with_parts, with_statistic
from nmhsic.kernels._linear import Linear
from nmhsic.kernels._radial import _Radial


def hsic_test(problem: Problem, options: Options) -> IndependenceResult:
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


def pairwise_test(problem: Problem, options: Options) -> IndependenceResult:
    """Test each variable, from the last to the second, against all those before it joined.

    This is dHSIC's pairwise variant (Pfister, Bühlmann, Schölkopf and Peters 2018).
    """
    share = 1 / (problem.n_variables - 1)
    each = replace(options, alpha=options.alpha / (problem.n_variables - 1))
    comparisons = []
    for j in range(problem.n_variables - 1, 0, -1):
        pair = join_variables(problem, [[j], range(j)], side_by_side=(_Radial, Linear))
        comparisons.append(hsic_test(replace(pair, seed=problem.seed + j), each))
    best = min(comparisons, key=lambda result: result.log_pvalue)
    corrected = bonferroni(Evidence(best.pvalue, best.log_pvalue, best.null), share)
    return replace(
        best,
        pvalue=corrected.pvalue,
        log_pvalue=corrected.log_pvalue,
        alpha=options.alpha,
        names=tuple(variable.name for variable in problem.sample.variables),
        kernels=tuple(kernel.label for kernel in problem.kernels),
        bandwidths=tuple(kernel.bandwidth for kernel in problem.kernels),
        comparisons=tuple(comparisons),
    )
