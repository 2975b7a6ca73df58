"""The plain test: the HSIC of all the variables, against its null distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

from nmhsic._common.warnings import warn_unreliable
from nmhsic._compute.problem import Problem
from nmhsic._hsic.auto import MANY_VARIABLES
from nmhsic._hsic.estimators.base import Estimator
from nmhsic._hsic.options import ASYMPTOTIC, Options
from nmhsic._hsic.plan import Method, Plan, plan_test
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.combining import MinP, bonferroni, simes
from nmhsic._inference.evidence import Evidence
from nmhsic._inference.resampling.replicates import Replicates, replicate

_MOST_VARIABLES_FOR_BOOTSTRAP = 4
"""With more variables the bootstrap's level drifts, so the test warns."""
_MOST_ROWS_TO_PERMUTE_FIRST, _MOST_ROWS_FOR_EXACT_PART = 100, 550
"""Up to here, permuting the exact statistic is as quick as features, or as landmarks, would be."""
_WORK_WORTH_STOPPING = 1e9
"""Permutations that the user did not expect stop early if they would take over a second."""


@dataclass(frozen=True)
class PlainTest:
    """The fitted estimators of the HSIC of all the variables, ready to be judged.

    The statistic is summed at once, but nothing is resampled until evidence is asked for.
    """

    problem: Problem
    plan: Plan
    method: Method
    estimators: list[Estimator]
    """There is one for each bandwidth to aggregate over."""
    nulls: list[NullDistribution]
    """There is one for each estimator, or none if the null is not asymptotic."""

    @classmethod
    def of(cls, problem: Problem, plan: Plan, method: Method) -> "PlainTest":
        """Sum the statistic at each bandwidth, and build any asymptotic nulls."""
        problem = _prepared(problem, plan, method)
        if method.null:
            method.estimator.check_affordable(problem, method.null)
        factors = plan.options.bandwidth_factors(problem.n_variables)
        if factors and all(kernel.rescaled(2.0) is kernel for kernel in problem.kernels):
            raise ValueError("`aggregate` varies bandwidths, but no kernel here has one.")
        problems = [problem.rescaled(row) for row in factors] or [problem]
        estimators = [method.estimator.fit(rescaled, method.request) for rescaled in problems]
        is_asymptotic = method.null in ASYMPTOTIC
        nulls = [estimator.null_distribution() for estimator in estimators if is_asymptotic]
        return cls(problem, plan, method, estimators, nulls)

    @classmethod
    def as_one_part(cls, problem: Problem, n_resamples: int) -> "PlainTest":
        """Prepare the test as one part of the default test, beside the variables' subsets.

        Two variables are their own pair, so their statistic is summed but not tested again.
        """
        is_many = problem.n_variables >= MANY_VARIABLES
        most_to_permute = _MOST_ROWS_FOR_EXACT_PART if is_many else _MOST_ROWS_TO_PERMUTE_FIRST
        is_tested = problem.n_variables > 2
        prefers_asymptotic = is_tested and problem.n > most_to_permute
        prefers_asymptotic &= not problem.sample.is_grouped
        options = Options(
            n_resamples=n_resamples, interactions=True, prefers_asymptotic=prefers_asymptotic
        )
        plan = plan_test(problem, options)
        if is_tested:
            return cls.of(problem, plan, plan.method)
        request = replace(plan.method.request, asymptotic_null=None)
        return cls.of(problem, plan, Method(plan.method.estimator, request, None))

    @property
    def can_be_judged(self) -> bool:
        """Whether it has a null. As one part, it drops an unreliable one that has no remedy."""
        has_no_remedy = self.plan.options.null == "auto" and not self.plan.fallback
        return self.method.null is not None and not (has_no_remedy and self.weakness)

    @cached_property
    def weakness(self) -> str | None:
        """The reason why the null may be inaccurate on this sample, if there is one."""
        is_many = self.problem.n_variables > _MOST_VARIABLES_FOR_BOOTSTRAP
        if self.method.null == "bootstrap" and is_many:
            return f"there are more than {_MOST_VARIABLES_FOR_BOOTSTRAP} variables"
        return next(filter(None, (null.weakness(self.problem.sample) for null in self.nulls)), None)

    @property
    def must_resample(self) -> bool:
        """Whether `judge` will resample, by the method's own null or by the fallback."""
        return not self.nulls or bool(self.plan.fallback and self.weakness)

    def judge(self, alpha: float, stops_early: bool = False) -> tuple[Estimator, Evidence]:
        """Return the estimator at the bandwidths that decide, and its evidence."""
        if weakness := self.weakness:
            if fallback := self._fallback():
                return fallback.judge(alpha, stops_early)
            warn_of_null(str(self.method.null), weakness, self.problem)
        if self.nulls:
            return self._by_asymptotic_nulls(alpha)
        if len(self.estimators) > 1:
            return self.judge_among(MinP(self.replicates(), [1.0] * len(self.estimators)), alpha)
        null, count = str(self.method.null), self.plan.options.n_resamples
        resampler = self.estimators[0].resampler(null)
        is_costly = resampler.cost * count > _WORK_WORTH_STOPPING
        stops_early = stops_early or (is_costly and self.method is self.plan.fallback)
        run = replicate(self.problem, resampler, null, count, stops_early)
        return self.estimators[0], run.evidence(alpha)

    def replicates(self) -> list[Replicates]:
        """Resample each estimator in full. They share a seed, and hence their draws."""
        null, count = str(self.method.null), self.plan.options.n_resamples
        return [
            replicate(self.problem, estimator.resampler(null), null, count)
            for estimator in self.estimators
        ]

    def judge_among(self, combination: MinP, alpha: float) -> tuple[Estimator, Evidence]:
        """Judge by a combination whose first statistics are this test's."""
        best = int(combination.observed[: len(self.estimators)].argmin())
        return self.estimators[best], combination.evidence(best, alpha)

    def _by_asymptotic_nulls(self, alpha: float) -> tuple[Estimator, Evidence]:
        """Judge by the asymptotic nulls, and combine several bandwidths by Simes's rule."""
        tests = list(zip(self.estimators, self.nulls, strict=True))
        best, share = 0, 1.0
        if len(tests) > 1:
            best, share = simes([null.mixture.log_sf(fit.statistic) for fit, null in tests])
        estimator, null = tests[best]
        return estimator, bonferroni(null.evidence(estimator.statistic, alpha * share), share)

    def _fallback(self) -> "PlainTest | None":
        """Return the same test by permutations, or None if the plan or the memory allows none."""
        if (method := self.plan.fallback) is None:
            return None
        problem = _prepared(self.problem, self.plan, method).collected_if_it_fits()
        has_the_sums = (
            method.estimator is self.method.estimator
            and method.request.n_landmarks == self.method.request.n_landmarks
            and type(problem.backend) is type(self.problem.backend)
            and problem.is_in_memory == self.problem.is_in_memory
        )
        if has_the_sums:
            test = replace(self, method=method, nulls=[])
        else:
            test = PlainTest.of(problem, self.plan, method)
        in_place = (estimator.resamples_in_place for estimator in test.estimators)
        return test if problem.is_in_memory or all(in_place) else None


def warn_of_null(null: str, weakness: str, problem: Problem) -> None:
    """Warn that a null may be inaccurate, with the reason and a remedy."""
    remedy = 'With null="permutation" the level is exact.'
    if not problem.is_in_memory:
        remedy = 'With null="auto" and a `max_memory` that holds the table, it is permuted instead.'
    warn_unreliable(f"The {null} null may be inaccurate here, because {weakness}. {remedy}")


def _prepared(problem: Problem, plan: Plan, method: Method) -> Problem:
    """Put the problem on the backend, and in the place, that suit the method."""
    n_resamples = 0 if method.null in (None, *ASYMPTOTIC) else plan.options.n_resamples
    work = method.estimator.work(problem.n, problem.n_variables, method.request, n_resamples)
    copies = max(len(plan.options.bandwidth_factors(problem.n_variables)), 1)
    return (problem.in_memory() if plan.collects else problem).for_work(work * copies)
