"""Refuse the combinations of estimator, null, options and data that would not be valid."""

from nmhsic._common.checks import quoted
from nmhsic._data.sample import MemorySample, Sample
from nmhsic._hsic.estimators import ESTIMATORS
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._hsic.options import Options
from nmhsic._inference.resampling.schemes import SCHEMES


def checked_estimator(
    name: str, sample: Sample, request: Request, collect: bool
) -> type[Estimator]:
    """Return the estimator of this name, or raise if it does not suit the sample or the request.

    ``collect`` says whether Dask input will be brought into memory.
    """
    estimator = ESTIMATORS[name]
    if not estimator.takes_so_many(sample):
        count = len(sample.variables)
        general = [other.name for other in ESTIMATORS.values() if other.takes_so_many(sample)]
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


def valid_nulls(
    estimator: type[Estimator], sample: Sample, request: Request, options: Options, collect: bool
) -> list[str]:
    """Return the estimator's nulls that suit these options, which must include a named one."""
    rules: dict[str, tuple[str, ...]] = {}
    if sample.is_grouped:
        rules["`groups`"] = ("permutation", "shift", *["spectral"] * estimator.streams)
    if not (collect or isinstance(sample, MemorySample)):
        rules["Dask input, whose rows are not in one place"] = ("spectral",)
    if options.aggregate is not False:
        rules["`aggregate`"] = (*SCHEMES, *["spectral"] * estimator.streams)
    if request.redraw_landmarks:
        rules["`redraw_landmarks`"] = ("permutation",)
    if request.landmarks is not None:
        # Only the joint-landmark estimators know their limit with rows held in place.
        held = ("permutation",) if estimator.most_variables == 2 else ("permutation", "spectral")
        rules["`landmarks`"] = held
    valid = [null for null in estimator.nulls if all(null in allowed for allowed in rules.values())]
    subject = " with ".join([f'the "{estimator.name}" estimator', *rules])
    if not valid:
        raise ValueError(f"No null is valid for {subject}.")
    if options.null not in ("auto", *valid):
        others = [other.name for other in ESTIMATORS.values() if options.null in other.nulls]
        elsewhere = "" if options.null in estimator.nulls else f" It suits {quoted(others)}."
        raise ValueError(
            f'null="{options.null}" is not valid for {subject}; '
            f"valid nulls: {quoted(valid)}.{elsewhere}"
        )
    return valid
