"""Which test to run: the rule behind "auto", and the refusal of invalid combinations.

Choices depend on shapes, options and each variable alone, never on timings or on how the rows are
paired.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import to_host
from nmhsic._common.checks import quoted
from nmhsic._data.sample import MemorySample, Sample
from nmhsic._estimators import ESTIMATORS
from nmhsic._estimators.base import Estimator, Request
from nmhsic._estimators.features import Features
from nmhsic._estimators.nystrom import Nystrom
from nmhsic._procedures.joint import doubts
from nmhsic._procedures.joint.nulls import ASYMPTOTIC, RESAMPLING
from nmhsic._procedures.options import EstimatorOptions, NullOptions
from nmhsic._procedures.reading import Inputs
from nmhsic.kernels._discrete import FittedDiscrete
from nmhsic.kernels._product import Default
from nmhsic.kernels._radial import is_scalar

MOST_ROWS_FOR_PERMUTATIONS = 2000
ENOUGH_ROWS_FOR_PAIRS = 20
"""However many variables there are. With fewer, the table is probably transposed."""
_MOST_PAIRS_FOR_EXACT_TEST = 2000**2
_PAIRS_WORTH_FEATURES = {2: 600**2, 3: 2 * 550**2, 4: 3 * 550**2}
"""By the number of variables. Beyond, permuting the features is quicker than the exact test."""
_MOST_BANDWIDTHS_FOR_FEATURES = 64
_MOST_PAIRS_FOR_EXACT_STATISTIC = 2 * 10_000**2
_MOST_LANDMARK_PAIRS = 10 * 2000**2
_FEWEST_VARIABLES_FOR_INTERACTIONS = 5
_FEW_COLUMNS = 5
_FEW_LANDMARKS, _MANY_LANDMARKS = 256, 512


@dataclass(frozen=True)
class Plan:
    estimator: type[Estimator]
    request: Request
    null: str = ""
    fallback: "Plan | None" = None
    """What "auto" does instead if the marginals cast doubt on a large-sample null."""
    collect: bool = False
    """Whether Dask input is so small that "auto" treats it as it would in memory."""
    interactions: bool = False
    may_turn_to_interactions: bool = False
    """Whether they may stand in for a plain test within groups that would resample for minutes."""
    is_blind: bool = False
    """Whether the product of all the kernels has lost its power."""
    is_adaptive: bool = False
    """Whether pairs get the adaptive test, since the user named no kernel, estimator or null."""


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


def plan_test(inputs: Inputs, options: EstimatorOptions, test: NullOptions) -> Plan:
    sample, count = inputs.sample, len(inputs.fitted)
    request = replace(_request(sample, options), redraw_landmarks=test.redraw_landmarks)
    is_small = sample.n <= MOST_ROWS_FOR_PERMUTATIONS
    collect = is_small and test.null == "auto"
    is_blind = doubts.is_blind(inputs.fitted, inputs.pilot)
    is_auto = options.estimator == "auto"
    name = _choose_estimator(inputs, request, test) if is_auto else options.estimator
    estimator = _checked(name, sample, request, collect)
    valid = _valid_nulls(estimator, sample, request, test, collect)
    interactions = wants_interactions(count, options, test)
    is_adaptive = (
        not _names_the_test(count, options, test)
        and test.interactions is not False
        and all(kernel == Default() for kernel in inputs.kernels)
    )

    def plan(null: str, kind: type[Estimator] = estimator) -> Plan:
        own = replace(request, limit=null if null in ASYMPTOTIC else None)
        if is_auto and kind.name in ("projected", "nystrom-features"):
            chosen = _choose_landmarks(sample, null, is_blind)
            own = replace(own, n_landmarks=own.n_landmarks or chosen)
        return Plan(
            kind,
            own,
            null,
            collect=collect,
            interactions=interactions,
            is_blind=is_blind,
            is_adaptive=is_adaptive,
        )

    if test.null != "auto":
        return plan(test.null)
    resampling = next((null for null in valid if null not in ASYMPTOTIC), None)
    is_calibrated = not is_small and count <= doubts.MOST_VARIABLES and estimator.streams
    if resampling and not (is_calibrated and "spectral" in valid):
        return plan(resampling)
    is_free = is_auto and request == Request()
    has_features = is_free and _allows_features(inputs, test)
    return replace(
        plan("spectral"),
        fallback=plan("permutation", Features if has_features else estimator),
        may_turn_to_interactions=is_free and not has_features and test.interactions is None,
    )


def _request(sample: Sample, options: EstimatorOptions) -> Request:
    return Request(options.n_landmarks, options.landmarks_within(sample.n, sample.n_dropped))


def wants_interactions(count: int, options: EstimatorOptions, test: NullOptions) -> bool:
    if test.interactions is not None:
        return test.interactions and count > 2
    return count >= _FEWEST_VARIABLES_FOR_INTERACTIONS and not _names_the_test(count, options, test)


def _names_the_test(count: int, options: EstimatorOptions, test: NullOptions) -> bool:
    return (
        (options.estimator, test.null) != ("auto", "auto")
        or options.n_landmarks is not None
        or options.landmarks is not None
        or bool(test.bandwidth_factors(count))
        or test.redraw_landmarks
        or test.pairwise
    )


def _choose_estimator(inputs: Inputs, request: Request, test: NullOptions) -> str:
    sample, count = inputs.sample, len(inputs.fitted)
    if request.landmarks is not None or request.redraw_landmarks:
        return "nystrom"
    if test.null == "wild-bootstrap":
        return "incomplete"
    if test.null in ("gamma", "bootstrap"):
        return "exact"
    pairs = sample.n**2 * (count - 1) * (4 if sample.is_grouped else 1)
    is_free = request.n_landmarks is None
    can_be_exact = is_free and pairs <= _MOST_PAIRS_FOR_EXACT_TEST and test.null != "spectral"
    if can_be_exact and pairs <= _PAIRS_WORTH_FEATURES.get(count, math.inf):
        return "exact"
    if is_free and _allows_features(inputs, test):
        # Landmarks miss a category's rarer levels, but serve a variable of many columns better.
        is_category = [isinstance(kernel, FittedDiscrete) for kernel in inputs.fitted]
        if (any(is_category) and not can_be_exact) or all(
            is_category[m] or is_scalar(inputs.fitted[m], variable) or variable.is_constant
            for m, variable in enumerate(sample.variables)
        ):
            return "features"
    return "exact" if can_be_exact else "nystrom-features" if count == 2 else "projected"


def _allows_features(inputs: Inputs, test: NullOptions) -> bool:
    """They are too few for a scalar whose bulk spans very many bandwidths."""
    count = len(inputs.fitted)
    narrowest = min(map(min, test.bandwidth_factors(count)), default=1.0)

    def span(m: int) -> float:
        steps = np.floor(to_host(inputs.fitted[m].encode(inputs.pilot[m])) / narrowest)
        return len(steps) ** 2 / np.sum(np.unique(steps, return_counts=True)[1] ** 2)

    return _takes_so_many(Features, inputs.sample) and all(
        span(m) <= _MOST_BANDWIDTHS_FOR_FEATURES
        for m, variable in enumerate(inputs.sample.variables)
        if is_scalar(inputs.fitted[m], variable)
    )


def _takes_so_many(estimator: type[Estimator], sample: Sample) -> bool:
    in_groups = estimator.most_variables_in_groups if sample.is_grouped else math.inf
    return len(sample.variables) <= min(estimator.most_variables, in_groups)


def _choose_landmarks(sample: Sample, null: str, is_blind: bool) -> int | None:
    """Fewer than the estimator's default, to save time. `make power` measures what is kept."""
    count = len(sample.variables)
    if sample.n <= MOST_ROWS_FOR_PERMUTATIONS:
        return None
    if is_blind or count > doubts.MOST_VARIABLES:
        return _FEW_LANDMARKS // 2 if is_blind else _FEW_LANDMARKS
    is_wide = sum(variable.width for variable in sample.variables) > _FEW_COLUMNS
    if count < _FEWEST_VARIABLES_FOR_INTERACTIONS and null not in ASYMPTOTIC:
        return _FEW_LANDMARKS
    if count < _FEWEST_VARIABLES_FOR_INTERACTIONS and is_wide:
        return None
    per_root = 8 if count < _FEWEST_VARIABLES_FOR_INTERACTIONS else 4
    return min(_MANY_LANDMARKS, round(per_root * sample.n**0.5))


def _checked(name: str, sample: Sample, request: Request, collect: bool) -> type[Estimator]:
    estimator = ESTIMATORS[name]
    if not _takes_so_many(estimator, sample):
        count, general = (
            len(sample.variables),
            [e.name for e in ESTIMATORS.values() if _takes_so_many(e, sample)],
        )
        most = "two variables" if estimator.most_variables == 2 else "up to four variables"
        if count <= estimator.most_variables:
            most = "two variables with `groups`"
        raise ValueError(
            f'The "{name}" estimator takes {most}, not {count}. '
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
    if sample.is_grouped:
        rules["`groups`"] = ("permutation", "shift", *["spectral"] * estimator.streams)
    if not (collect or isinstance(sample, MemorySample)):
        rules["Dask input, whose rows are not in one place"] = ("spectral",)
    if test.aggregate is not False:
        rules["`aggregate`"] = (*RESAMPLING, *["spectral"] * estimator.streams)
    if request.redraw_landmarks:
        rules["`redraw_landmarks`"] = ("permutation",)
    if request.landmarks is not None:
        # Only the joint-landmark estimators know their limit with rows held in place.
        held = ("permutation",) if estimator.most_variables == 2 else ("permutation", "spectral")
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
