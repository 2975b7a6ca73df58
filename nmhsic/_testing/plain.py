"""Carry out a plan: estimate HSIC, or run one test of joint independence."""

import math
from dataclasses import replace

from nmhsic._backend.problem import Problem
from nmhsic._common.warnings import warn_of_doubt
from nmhsic._estimators.base import Estimator, Request
from nmhsic._testing.inputs import Inputs
from nmhsic._testing.nulls import ASYMPTOTIC
from nmhsic._testing.nulls.aggregate import aggregated_test
from nmhsic._testing.nulls.asymptotic import asymptotic_test
from nmhsic._testing.nulls.outcome import Outcome
from nmhsic._testing.nulls.resampling import resampling_test
from nmhsic._testing.options import EstimatorOptions, NullOptions
from nmhsic._testing.plan import Plan, plan_statistic, plan_test
from nmhsic._testing.result import IndependenceResult


def estimate_hsic(inputs: Inputs, options: EstimatorOptions) -> float:
    sample = inputs.sample
    plan = plan_statistic(sample, options)
    if inputs.is_trivial:
        return 0.0
    work = plan.estimator.work(sample.n, len(sample.variables), plan.request, 0)
    problem = inputs.problem(work, plan.collect)
    return _reported(_prepare(plan.estimator, problem, plan.request)) / sample.n


def joint_test(inputs: Inputs, options: EstimatorOptions, test: NullOptions) -> IndependenceResult:
    plan = plan_test(inputs.sample, options, test)
    factors = test.bandwidth_factors(len(inputs.fitted))
    if inputs.is_trivial:
        return _result(inputs, plan, test, factors, None)
    outcome = _run(inputs, plan, test, factors)
    if outcome.doubt and plan.fallback:
        plan = plan.fallback
        outcome = _run(inputs, plan, test, factors)
    elif outcome.doubt and test.null == "auto":
        raise ValueError(
            f"The spectral null may be inaccurate here, because {outcome.doubt}, and Dask input "
            'cannot be permuted. Call .compute() first, or accept it with null="spectral".'
        )
    elif outcome.doubt:
        warn_of_doubt(
            f"The {plan.null} null may be inaccurate here, because {outcome.doubt}. "
            'With null="permutation" the level is exact.'
        )
    return _result(inputs, plan, test, factors, outcome)


def _run(
    inputs: Inputs, plan: Plan, test: NullOptions, factors: list[tuple[float, ...]]
) -> Outcome:
    n_resamples = 0 if plan.null in ASYMPTOTIC else test.n_resamples
    work = plan.estimator.work(inputs.sample.n, len(inputs.fitted), plan.request, n_resamples)
    problem = inputs.problem(work * max(len(factors), 1), plan.collect)
    plan.estimator.check_affordable(problem, plan.null)
    if factors:
        if not any(kernel.rescaled(2.0) is not kernel for kernel in problem.kernels):
            raise ValueError("`aggregate` varies bandwidths, but no kernel here has one.")
        estimators = (
            _prepare(plan.estimator, _rescaled(problem, own), plan.request) for own in factors
        )
        return aggregated_test(estimators, plan.null, n_resamples, test.alpha)
    estimator = _prepare(plan.estimator, problem, plan.request)
    if plan.null in ASYMPTOTIC:
        return asymptotic_test(estimator, test.alpha)
    return resampling_test(estimator, plan.null, n_resamples, test.alpha)


def _prepare(kind: type[Estimator], problem: Problem, request: Request) -> Estimator:
    estimator = kind(problem, request)
    if not math.isfinite(estimator.statistic):
        raise ValueError("The statistic is not finite. Check the kernels' values and their scale.")
    return estimator


def _rescaled(problem: Problem, factors: tuple[float, ...]) -> Problem:
    pairs = zip(problem.kernels, factors, strict=True)
    return replace(problem, kernels=[kernel.rescaled(factor) for kernel, factor in pairs])


def _reported(estimator: Estimator) -> float:
    """A squared norm can come out below zero by rounding alone."""
    return max(estimator.statistic, 0.0) if estimator.is_a_norm else estimator.statistic


def _result(
    inputs: Inputs,
    plan: Plan,
    test: NullOptions,
    factors: list[tuple[float, ...]],
    outcome: Outcome | None,
) -> IndependenceResult:
    sample = inputs.sample
    trivial = IndependenceResult(
        statistic=0.0,
        pvalue=1.0,
        log_pvalue=0.0,
        critical_value=math.inf,
        alpha=test.alpha,
        n=sample.n,
        n_dropped=sample.n_dropped,
        names=tuple(variable.name for variable in sample.variables),
        estimator=plan.estimator.name,
        null=plan.null,
        kernels=tuple(kernel.label for kernel in inputs.fitted),
        bandwidths=tuple(kernel.bandwidth for kernel in inputs.fitted),
        n_groups=None if sample.groups is None else int(sample.groups.max()) + 1,
        n_aggregated=len(factors) or None,
        redraw_landmarks=test.redraw_landmarks,
    )
    if outcome is None:
        return trivial
    return replace(
        trivial,
        statistic=_reported(outcome.estimator),
        pvalue=outcome.pvalue,
        log_pvalue=outcome.log_pvalue,
        critical_value=outcome.critical_value,
        bandwidths=outcome.estimator.bandwidths,
        n_landmarks=outcome.estimator.n_landmarks,
        n_resamples=None if outcome.resamples is None else len(outcome.resamples),
        resamples=outcome.resamples,
        _law=None if outcome.law is None else vars(outcome.law),
    )
