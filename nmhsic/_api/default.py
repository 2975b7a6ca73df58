"""The default test on a design, with its warnings. The joint and the conditional test share it."""

from dataclasses import replace
from typing import Any

from nmhsic._api.reading import open_design
from nmhsic._common.warnings import warn, warn_unreliable
from nmhsic._compute.resources import Resources
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.tables import Arguments
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import report_verdict, with_skipped
from nmhsic._scores.adjust.adjusted import ABSORBED, CONSTANT, DETERMINED
from nmhsic._scores.adjust.diagnostics import check_groups, warn_of_function
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.findings import Question
from nmhsic._scores.joint import joint_test
from nmhsic._scores.order import check_rejection
from nmhsic._scores.structure import Structure
from nmhsic._scores.subsets import lag_of
from nmhsic._scores.survey import sum_weights
from nmhsic._scores.units import FEWEST_UNITS
from nmhsic.kernels._fitting import KernelArgument

_SERIES_PER_STEP = 3
"""With more series than this for each step, false leads become common. It is a rule of thumb."""


def default_test(engine: Engine, question: Question, n: int) -> IndependenceResult:
    """Test the design's variables, which are all present in n rows."""
    variables = engine.design.sample.variables
    for m, reason in engine.lost.items():
        if isinstance(reason, TooFewRowsError):
            raise reason
        if reason == DETERMINED:
            warn_of_function(variables[m].name)
        elif reason != CONSTANT:
            advice = " To compare the clusters with each other, leave out `time`."
            subject = f"Variable {variables[m].name!r} is {reason}"
            warn(f"{subject}, so nothing is left of it to test.{advice * (reason == ABSORBED)}")
    verdict = joint_test(engine, question)
    if verdict.pairs and not verdict.evidence and not engine.design.is_exchangeable:
        raise TooFewRowsError(_too_few_units(engine.design))
    result = report_verdict(engine, verdict, question.alpha, n)
    if result.refinement and result.refinement["verdict"] == "is in doubt":
        names = " and ".join(map(repr, result.parts[0]["variables"]))
        warn_of_doubt(f"the dependence of {names}")
    _check_leads(engine.design, result)
    return result


def _check_leads(design: Design, result: IndependenceResult) -> None:
    """Warn if a short panel's leads may only echo its same step (Nickell 1981).

    Each series' mean holds its later steps too. The bias grows as √(series / steps).
    """
    if design.timeline is None or not design.is_conditional:
        return
    lags = {lag_of(part["part"]) for part in result.parts if part["pvalue"] <= result.alpha}
    n_series = design.timeline.n_series
    if 0 in lags and lags - {0, None} and n_series > _SERIES_PER_STEP * result.n / n_series:
        warn_unreliable(
            "In a panel of many short series, dependence at the same step also shows at the other "
            "lags. The overall p-value holds, but do not read a lead into those parts."
        )


def _too_few_units(design: Design) -> str:
    """Say why the sandwich could test no pair."""
    if design.timeline is not None:
        return (
            "Too few rows follow each other without a gap to test their innovations. If there are "
            "many short series, leave out `time` and pass only `clusters`."
        )
    names = ", ".join(repr(design.sample.variables[m].name) for m in design.tested)
    units = "independent rows" if design.n_clusters is None else "clusters"
    return f"The test needs at least {FEWEST_UNITS} {units} in which {names} are all present."


def warn_of_doubt(subject: str) -> None:
    """Warn that the finer fit does not confirm the finding that ``subject`` names."""
    warn_unreliable(
        f"A much finer fit does not confirm {subject}, since its own estimate is too small or too "
        "uncertain. The dependence may be true, or an artefact of changing with the given columns "
        "more sharply than the fit can follow."
    )


def read_and_test(
    arguments: Arguments,
    structure: Structure,
    question: Question,
    kernel: KernelArgument,
    nan_policy: str,
    rng: Any,
    resources: Resources,
) -> IndependenceResult:
    """Run the default test on a call's arguments."""
    with open_design(arguments, structure, kernel, nan_policy, rng, resources) as (
        design,
        complete,
    ):
        engine = Engine(design)
        if structure.given and design.sample.is_grouped:
            check_groups(design)
        result = default_test(engine, question, complete.n)
        if structure.is_unstated:
            check_order(engine, result)
        if design.is_survey:  # the design's own number also counts the rows with one gap
            n_effective = complete.n if structure.weights is None else sum_weights(complete)[1]
            result = replace(result, n_effective=float(n_effective))
    given = tuple(name for name, _ in structure.given)
    return with_skipped(replace(result, n_dropped=complete.n_dropped, given=given), complete)


def check_order(engine: Engine, result: IndependenceResult) -> None:
    """Warn if the test may have rejected only because of the order of the rows."""
    if result.pvalue <= result.alpha:
        singled_out = map(result.names.index, result.parts[0]["variables"] if result.parts else ())
        positions = dict.fromkeys([*singled_out, *range(len(result.names))])
        check_rejection(engine, [engine.design.tested[i] for i in positions], result.alpha)
