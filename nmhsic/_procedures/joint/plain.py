"""The plain test: the HSIC of all variables, against its null."""

import math
from dataclasses import replace

from nmhsic._common.warnings import warn_of_doubt
from nmhsic._compute.problem import Problem
from nmhsic._estimators.base import Estimator
from nmhsic._inference.resampling.replicates import Replicates, replicate, resampling_outcome
from nmhsic._inference.resampling.resampler import Resampler
from nmhsic._procedures.joint import doubts
from nmhsic._procedures.joint.nulls import ASYMPTOTIC
from nmhsic._procedures.joint.nulls.aggregate import Aggregate
from nmhsic._procedures.joint.nulls.asymptotic import simes_outcome
from nmhsic._procedures.joint.nulls.outcome import Outcome
from nmhsic._procedures.joint.plan import Plan
from nmhsic._procedures.options import NullOptions
from nmhsic._procedures.reading import Inputs

_WORK_WORTH_STOPPING = 1e9
_ENOUGH_TO_STOP = 20


class PlainTest:
    """Computes the statistic and settles the null at once; resamples only when asked."""

    def __init__(self, inputs: Inputs, plan: Plan, test: NullOptions) -> None:
        self.inputs, self.plan, self.test = inputs, plan, test
        self.factors = test.bandwidth_factors(len(inputs.fitted))
        self.problem = problem = self._problem(plan)
        self.estimators = self._prepare(plan, problem)
        """One for each bandwidth."""
        self.reported = 0
        self.has_fallen_back = False
        limits = [own.limit() for own in self.estimators] if plan.request.limit else []
        self.laws = [limit.law for limit in limits]
        found = [doubts.about_limit(problem, limit) for limit in limits]
        self.doubt = next(filter(None, found), doubts.about_resampling(problem, plan.null))

    @property
    def estimator(self) -> Estimator:
        return self.estimators[self.reported]

    @property
    def must_resample(self) -> bool:
        return not self.laws or bool(self.doubt and self.plan.fallback)

    def outcome(self, alpha: float, enough: int | None = None) -> Outcome:
        """Resampling stops once ``enough`` resamples have reached the statistic."""
        if self.doubt and self.plan.fallback:
            self._fall_back(self.plan.fallback)
        if self.doubt:
            warn_of_doubt(doubts.message(self.plan.null, self.doubt, self.problem))
        if self.laws:
            statistics = [own.statistic for own in self.estimators]
            self.reported, outcome = simes_outcome(statistics, self.laws, alpha)
            return outcome
        if self.factors:
            runs = self.replicates()
            return self.strongest(Aggregate(runs, [1.0] * len(runs)), alpha)
        resampler = self.estimator.resampler(self.plan.null)
        is_costly = resampler.cost * self.test.n_resamples > _WORK_WORTH_STOPPING
        if self.has_fallen_back and is_costly:
            enough = enough or _ENOUGH_TO_STOP
        return resampling_outcome(self._replicate(resampler, enough), alpha)

    def replicates(self) -> list[Replicates]:
        """For each bandwidth. The estimators share a seed, and hence their draws."""
        return [self._replicate(own.resampler(self.plan.null), None) for own in self.estimators]

    def strongest(self, aggregate: Aggregate, alpha: float) -> Outcome:
        """Of the bandwidths, which come first in ``aggregate``. It becomes the one reported."""
        self.reported = int(aggregate.observed[: len(self.estimators)].argmin())
        return aggregate.outcome(self.reported, alpha)

    def _replicate(self, resampler: Resampler, enough: int | None) -> Replicates:
        return replicate(self.problem, resampler, self.plan.null, self.test.n_resamples, enough)

    def _problem(self, plan: Plan) -> Problem:
        n_resamples = 0 if plan.null in ASYMPTOTIC else self.test.n_resamples
        work = plan.estimator.work(
            self.inputs.sample.n, len(self.inputs.fitted), plan.request, n_resamples
        )
        return self.inputs.problem(work * max(len(self.factors), 1), plan.collect)

    def _prepare(self, plan: Plan, problem: Problem) -> list[Estimator]:
        plan.estimator.check_affordable(problem, plan.null)
        if self.factors and all(kernel.rescaled(2.0) is kernel for kernel in problem.kernels):
            raise ValueError("`aggregate` varies bandwidths, but no kernel here has one.")
        problems = [_rescaled(problem, own) for own in self.factors] or [problem]
        return [prepare(plan, own) for own in problems]

    def _fall_back(self, plan: Plan) -> None:
        """To permutations, unless they need more rows of a Dask table than fit in one place."""
        problem = self._problem(plan)
        if problem.fits_in_memory:
            problem = problem.in_memory()
        is_ready = (
            isinstance(self.estimator, plan.estimator)
            and self.estimator.request.n_landmarks == plan.request.n_landmarks
            and type(problem.backend) is type(self.problem.backend)
            and problem.is_in_memory == self.problem.is_in_memory
        )
        estimators = self.estimators if is_ready else self._prepare(plan, problem)
        if problem.is_in_memory or all(own.resamples_in_place for own in estimators):
            self.plan, self.problem, self.estimators = plan, problem, estimators
            self.laws, self.doubt, self.has_fallen_back = [], None, True


def prepare(plan: Plan, problem: Problem) -> Estimator:
    estimator = plan.estimator(problem, plan.request)
    if not math.isfinite(estimator.statistic):
        raise ValueError("The statistic is not finite. Check the kernels' values and their scale.")
    return estimator


def reported(estimator: Estimator) -> float:
    """A squared norm can come out below zero by rounding alone."""
    return max(estimator.statistic, 0.0) if estimator.is_a_norm else estimator.statistic


def _rescaled(problem: Problem, factors: tuple[float, ...]) -> Problem:
    pairs = zip(problem.kernels, factors, strict=True)
    return replace(problem, kernels=[kernel.rescaled(factor) for kernel, factor in pairs])
