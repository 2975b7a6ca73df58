"""Which estimator and null to use: the rule behind "auto", and the refusal of invalid pairs.

Choices depend on shapes and options alone, never on timings or on how the rows are paired.
"""

import math
from dataclasses import dataclass, replace

from nmhsic._common.checks import quoted
from nmhsic._estimators import ESTIMATORS
from nmhsic._estimators.base import Estimator, Request
from nmhsic._estimators.nystrom import Nystrom
from nmhsic._input.sample import MemorySample, Sample
from nmhsic._testing.doubts import MOST_VARIABLES
from nmhsic._testing.nulls import ASYMPTOTIC
from nmhsic._testing.options import EstimatorOptions, NullOptions

MOST_ROWS_FOR_PERMUTATIONS = 2000
_MOST_PAIRS_FOR_EXACT_TEST = 2000**2
_MOST_PAIRS_FOR_EXACT_STATISTIC = 2 * 10_000**2
_MOST_LANDMARK_PAIRS = 10 * 2000**2
_LANDMARKS_FOR_LONG_RESAMPLING = 256
_FEW_COLUMNS = 5
_LANDMARKS_FOR_FEW_COLUMNS = 512


@dataclass(frozen=True)
class Plan:
    estimator: type[Estimator]
    request: Request
    null: str = ""
    fallback: "Plan | None" = None
    """What "auto" does instead if the marginals cast doubt on a large-sample null."""
    collect: bool = False
    """Whether Dask input is so small that "auto" treats it as it would in memory."""


def plan_statistic(sample: Sample, options: EstimatorOptions) -> Plan:
    request = _request(sample, options)
    name, is_small = options.estimator, False
    if name == "auto":
        count = len(sample.variables)
        is_default = request.n_landmarks is None and request.landmarks is None
        is_small = sample.n**2 * count <= _MOST_PAIRS_FOR_EXACT_STATISTIC
        name = "exact" if is_small and is_default else "nystrom"
        if is_default and not is_small:
            most = math.isqrt(_MOST_LANDMARK_PAIRS // max(count, 10))
            request = Request(min(Nystrom.default_landmarks(sample.n), most))
    estimator = _checked(name, sample, request, collect=is_small)
    if not estimator.estimates_hsic:
        raise ValueError(f'"{name}" is a test statistic, not an estimate of HSIC.')
    return Plan(estimator, request, collect=is_small and not estimator.streams)


def plan_test(sample: Sample, options: EstimatorOptions, test: NullOptions) -> Plan:
    request = replace(_request(sample, options), redraw_landmarks=test.redraw_landmarks)
    is_small = sample.n <= MOST_ROWS_FOR_PERMUTATIONS
    collect = is_small and test.null == "auto"
    name = options.estimator
    if name == "auto":
        name = _choose_estimator(sample, request, test.null)
    estimator = _checked(name, sample, request, collect)
    valid = _valid_nulls(estimator, sample, request, test, collect)

    def plan(null: str) -> Plan:
        own = replace(request, limit=null if null in ASYMPTOTIC else None)
        if options.estimator == "auto" and name in ("projected", "nystrom-features"):
            own = replace(own, n_landmarks=own.n_landmarks or _choose_landmarks(sample, null))
        return Plan(estimator, own, null, collect=collect)

    if test.null != "auto":
        return plan(test.null)
    resampling = next((plan(null) for null in valid if null not in ASYMPTOTIC), None)
    is_calibrated = not is_small and len(sample.variables) <= MOST_VARIABLES and estimator.streams
    if resampling is None or (is_calibrated and "spectral" in valid):
        return replace(plan("spectral"), fallback=resampling)
    return resampling


def _request(sample: Sample, options: EstimatorOptions) -> Request:
    return Request(options.n_landmarks, options.landmarks_within(sample.n, sample.n_dropped))


def _choose_estimator(sample: Sample, request: Request, null: str) -> str:
    if request.landmarks is not None or request.redraw_landmarks:
        return "nystrom"
    if null == "wild-bootstrap":
        return "incomplete"
    count = len(sample.variables)
    is_quick = sample.n**2 * (count - 1) <= _MOST_PAIRS_FOR_EXACT_TEST
    if null in ("gamma", "bootstrap") or (
        is_quick and request.n_landmarks is None and null != "spectral"
    ):
        return "exact"
    return "nystrom-features" if count == 2 else "projected"


def _choose_landmarks(sample: Sample, null: str) -> int | None:
    """Fewer than the estimator's default, to save time. `make power` measures what is kept."""
    if sample.n <= MOST_ROWS_FOR_PERMUTATIONS:
        return None
    if null not in ASYMPTOTIC:
        return _LANDMARKS_FOR_LONG_RESAMPLING
    if sum(variable.width for variable in sample.variables) <= _FEW_COLUMNS:
        return min(_LANDMARKS_FOR_FEW_COLUMNS, round(8 * sample.n**0.5))
    return None


def _checked(name: str, sample: Sample, request: Request, collect: bool) -> type[Estimator]:
    estimator = ESTIMATORS[name]
    if estimator.two_variables_only and len(sample.variables) != 2:
        general = [other.name for other in ESTIMATORS.values() if not other.two_variables_only]
        raise ValueError(
            f'The "{name}" estimator takes two variables, not {len(sample.variables)}. '
            f"For more, use one of {quoted(general)}."
        )
    for option in ("n_landmarks", "landmarks", "redraw_landmarks"):
        value = getattr(request, option)
        if value is not None and value is not False and option not in estimator.takes:
            takers = [other.name for other in ESTIMATORS.values() if option in other.takes]
            raise ValueError(f'`{option}` applies to {quoted(takers)}, not to "{name}".')
    if request.redraw_landmarks and request.landmarks is not None:
        raise ValueError("`redraw_landmarks` cannot be combined with fixed `landmarks`.")
    if not (estimator.streams or collect or isinstance(sample, MemorySample)):
        streaming = [other.name for other in ESTIMATORS.values() if other.streams]
        raise ValueError(
            f'The "{name}" estimator needs all rows in one place. With Dask input use one of '
            f'{quoted(streaming)} (in a test, with null="spectral"), or call .compute() first.'
        )
    return estimator


def _valid_nulls(
    estimator: type[Estimator], sample: Sample, request: Request, test: NullOptions, collect: bool
) -> list[str]:
    """The estimator's nulls that suit these options; an error if the one asked for does not."""
    rules: dict[str, tuple[str, ...]] = {}
    if sample.groups is not None:
        rules["`groups`"] = ("permutation", "shift")
    if not (collect or isinstance(sample, MemorySample)):
        rules["Dask input, whose rows are not in one place"] = ("spectral",)
    if test.aggregate is not False:
        rules["`aggregate`"] = tuple(null for null in estimator.nulls if null not in ASYMPTOTIC)
    if request.redraw_landmarks:
        rules["`redraw_landmarks`"] = ("permutation",)
    if request.landmarks is not None:
        # Only the joint-landmark estimators know their limit with rows held in place.
        held = ("permutation",) if estimator.two_variables_only else ("permutation", "spectral")
        rules["`landmarks`"] = held
    valid = [null for null in estimator.nulls if all(null in own for own in rules.values())]
    subject = " with ".join([f'the "{estimator.name}" estimator', *rules])
    if not valid:
        raise ValueError(f"No null is valid for {subject}.")
    if test.null not in ("auto", *valid):
        others = [other.name for other in ESTIMATORS.values() if test.null in other.nulls]
        elsewhere = "" if test.null in estimator.nulls else f" It suits {quoted(others)}."
        raise ValueError(
            f'null="{test.null}" is not valid for {subject}; '
            f"valid nulls: {quoted(valid)}.{elsewhere}"
        )
    return valid
