"""Decide which test to run, once, before anything is summed."""

from dataclasses import dataclass, replace

from nmhsic._compute.problem import Problem
from nmhsic._hsic import auto
from nmhsic._hsic.auto import Situation, decide
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._hsic.estimators.features import Features
from nmhsic._hsic.estimators.nystrom_features import NystromFeatures
from nmhsic._hsic.estimators.projected import Projected
from nmhsic._hsic.options import ASYMPTOTIC, Options
from nmhsic._hsic.validity import checked_estimator, valid_nulls
from nmhsic._inference.asymptotic.null import MOST_VARIABLES


@dataclass(frozen=True)
class Method:
    """A way to get the HSIC of all the variables, and to test it."""

    estimator: type[Estimator]
    request: Request
    null: str | None
    """It is None where the statistic is reported but not tested."""


@dataclass(frozen=True)
class Plan:
    """Everything that is decided about a joint test before its rows are summed."""

    options: Options
    method: Method
    fallback: Method | None
    """What takes over if the method's asymptotic null proves unreliable."""
    null: str
    """The null of the parts, and the one that is named if there is nothing to test."""
    interactions: bool
    shares_draws: bool
    """Whether all parts are tested on the same resamples, and not by Bonferroni's rule."""
    collects: bool
    """Whether Dask input is so small that it is treated as it would be in memory."""
    product_vanishes: bool
    """Whether the product of all kernels is so near zero that the plain test has little power."""


def plan_test(problem: Problem, options: Options) -> Plan:
    """Resolve every "auto" by the decision table, and refuse what would not be valid."""
    situation, sample = Situation(problem, options), problem.sample
    request = options.request(sample)
    collects = situation.is_small and options.null == "auto"
    estimator = checked_estimator(_choose_estimator(situation), sample, request, collects)
    valid = valid_nulls(estimator, sample, request, options, collects)
    null = _choose_null(situation, estimator, valid)
    interactions = bool(options.interactions) and situation.count > 2
    # Left to "auto", the pairs and triples try their asymptotic nulls first.
    has_parts = options.null != "auto" if interactions else sample.is_grouped
    shares_draws = has_parts and null in ("permutation", "shift")

    def method(kind: type[Estimator], null: str | None) -> Method:
        """Complete the user's request for one estimator and null."""
        count = request.n_landmarks or _choose_landmarks(situation, kind, null)
        asymptotic = null if null in ASYMPTOTIC else None
        full = replace(
            request, n_landmarks=count, asymptotic_null=asymptotic, shares_draws=shares_draws
        )
        return Method(kind, full, null)

    # Beside pairs and triples, the test of all variables runs only where it has power and is quick.
    has_power = not (situation.product_vanishes or situation.count > MOST_VARIABLES)
    may_permute = not interactions or options.null != "auto" or is_quick_to_permute(problem)
    is_tested = (has_power or not interactions) and (may_permute or null in ASYMPTOTIC)
    fallback = None
    if is_tested and may_permute and options.null == "auto" and null == "spectral":
        fallback = method(_choose_fallback(situation, estimator), "permutation")
    return Plan(
        options=options,
        method=method(estimator, null if is_tested else None),
        fallback=fallback,
        null=null,
        interactions=interactions,
        shares_draws=shares_draws,
        collects=collects,
        product_vanishes=situation.product_vanishes,
    )


def _choose_estimator(situation: Situation) -> str:
    """Return the name of the estimator that the user or the decision table chose."""
    if situation.options.estimator != "auto":
        return situation.options.estimator
    if (name := decide(auto.ESTIMATOR, situation)) != "landmarks":
        return name
    return "nystrom-features" if situation.count == 2 else "projected"


def _choose_null(situation: Situation, estimator: type[Estimator], valid: list[str]) -> str:
    """Return the null that the user named, or else the best of the ``valid`` ones."""
    if situation.options.null != "auto":
        return situation.options.null
    resampling = next((null for null in valid if null not in ASYMPTOTIC), None)
    # Only the spectral nulls of the estimators that stream have been calibrated.
    can_be_spectral = "spectral" in valid and estimator.streams
    if resampling is None or (can_be_spectral and decide(auto.NULL, situation) == "spectral"):
        return "spectral"
    return resampling


def is_quick_to_permute(problem: Problem) -> bool:
    """Say whether the rows are so few that a test with several parts may permute them."""
    return problem.n <= auto.MOST_ROWS_TO_PERMUTE_A_PART and problem.fits_in_memory


def _choose_fallback(situation: Situation, estimator: type[Estimator]) -> type[Estimator]:
    """Return the estimator to permute. Features are best, since they can move rare values alone."""
    is_free = situation.options.estimator == "auto" and not situation.options.asks_for_landmarks
    return Features if is_free and situation.features_suffice else estimator


def _choose_landmarks(situation: Situation, kind: type[Estimator], null: str | None) -> int | None:
    """Return the number of landmarks, or None to leave it to the estimator."""
    is_chosen = situation.options.estimator == "auto" and not situation.is_small
    if not (is_chosen and issubclass(kind, Projected | NystromFeatures)):
        return None
    n = situation.problem.n
    count = min(decide(auto.LANDMARKS, situation).on(n), kind.default_landmarks(n))
    is_resampled = null not in (None, *ASYMPTOTIC) and situation.count < auto.MANY_VARIABLES
    return min(count, auto.MOST_LANDMARKS_TO_PERMUTE) if is_resampled else count
