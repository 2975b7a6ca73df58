"""The last step of a test: from its evidence to the result that the user gets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sample
from nmhsic._hsic.estimators.base import Estimator
from nmhsic._inference.combining import strongest
from nmhsic._inference.evidence import Evidence
from nmhsic._results.independence import IndependenceResult
from nmhsic._scores.describe.cells import stored_cells
from nmhsic._scores.describe.levels import describe_levels
from nmhsic._scores.describe.shape import SHAPES
from nmhsic._scores.engine import Engine
from nmhsic._scores.findings import Findings
from nmhsic._scores.joint import Verdict
from nmhsic._scores.subsets import lag_of


def report_verdict(engine: Engine, verdict: Verdict, alpha: float, n: int) -> IndependenceResult:
    """Report a default test, whose variables are all present in n rows."""
    design, count = engine.design, len(engine.design.tested)
    result = IndependenceResult._trivial(
        alpha=alpha,
        n=n,
        n_dropped=0,
        names=tuple(design.sample.variables[m].name for m in design.tested),
        null="cluster-robust" if design.has_dependent_rows else "spectral",
        n_groups=design.sample.n_groups if design.sample.is_grouped else None,
        interactions=count > 2,
        lags=design.lags,
        n_clusters=design.n_clusters,
        _crossed=design.crossed,
        refinement=verdict.details.get("refinement"),
        **design.survey_fields,
        **_behind_statistic(engine, verdict),
    )
    if verdict.estimator:
        result = with_statistic(result, verdict.estimator)
    if not verdict.evidence:
        return result
    result = with_parts(replace(result, statistic=verdict.statistic), verdict.evidence)
    if result.pvalue < 1:
        result = replace(result, lag=lag_of(result.parts[0]["part"]))
    return _described(result, verdict.pairs, engine) if verdict.pairs and count == 2 else result


def _behind_statistic(engine: Engine, verdict: Verdict) -> dict[str, Any]:
    """Return the estimator, the kernels and the bandwidths of a default test's statistic."""
    design = engine.design
    if engine.adjusted:
        scores = engine.adjusted.table.scores
        estimator = "scores" if design.lags is None else "scores of innovations"
        return {
            "estimator": "residual features"
            if design.given or engine.adjusted.roughness
            else estimator,
            "kernels": tuple(scores[m].label if m in scores else "constant" for m in design.tested),
            "bandwidths": (None,) * len(design.tested),
        }
    kernels = design.problem_of(design.tested).kernels
    return {
        "estimator": (verdict.pairs.shared if verdict.pairs else {}).get("estimator", "features"),
        "kernels": tuple(kernel.label for kernel in kernels),
        "bandwidths": tuple(kernel.bandwidth for kernel in kernels),
    }


def _described(result: IndependenceResult, pair: Findings, engine: Engine) -> IndependenceResult:
    """Add a pair's strength, its correlation and, if it is significant, its shape or levels."""
    strength, correlation, shape = (
        None if math.isnan(values[0]) else float(values[0])
        for values in (pair.strength, pair.correlation, pair.shape)
    )
    name = SHAPES[int(shape)] if shape is not None and result.pvalue <= result.alpha else None
    result = replace(result, strength=strength, correlation=correlation, shape=name)
    variables = [engine.design.sample.variables[m] for m in engine.design.tested]
    is_mixed = sorted((v.width, v.is_numeric or v.is_ordered) for v in variables) == [
        (1, 0),
        (1, 1),
    ]
    if is_mixed and correlation is None and result.pvalue <= result.alpha:
        members = list(engine.design.tested)
        if cells := stored_cells(engine.pictures(np.array([members]), pair.lag), members):
            result = replace(result, _levels=describe_levels(*cells, result.names))
    return result


def empty_result(problem: Problem, alpha: float, **settings: Any) -> IndependenceResult:
    """Describe a test of the problem's variables that has found nothing."""
    sample = problem.sample
    of_problem = {
        "n": sample.n,
        "n_dropped": sample.n_dropped,
        "names": tuple(variable.name for variable in sample.variables),
        "kernels": tuple(kernel.label for kernel in problem.kernels),
        "bandwidths": tuple(kernel.bandwidth for kernel in problem.kernels),
        "n_groups": sample.n_groups if sample.is_grouped else None,
    }
    return IndependenceResult._trivial(alpha=alpha, **of_problem | settings)


def with_statistic(result: IndependenceResult, estimator: Estimator) -> IndependenceResult:
    return replace(
        result,
        statistic=estimator.reported,
        estimator=estimator.name,
        bandwidths=estimator.bandwidths,
        n_landmarks=estimator.n_landmarks,
    )


def with_evidence(result: IndependenceResult, evidence: Evidence) -> IndependenceResult:
    """Report a single test."""
    return replace(
        result,
        pvalue=evidence.pvalue,
        log_pvalue=evidence.log_pvalue,
        critical_value=math.inf if evidence.critical_value is None else evidence.critical_value,
        null=evidence.null,
        n_resamples=evidence.n_resamples,
        resamples=evidence.resamples,
        _law=evidence.law,
    )


def with_parts(result: IndependenceResult, evidence: Sequence[Evidence]) -> IndependenceResult:
    """Report several tests, whose p-values already allow for each other.

    The strongest decides, and the statistic exceeds the critical value exactly when that rejects.
    """
    decisive = strongest(evidence)
    of_statistic = (found for found in evidence if found.critical_value is not None)
    result = with_evidence(result, next(of_statistic, decisive))
    critical_value = result.critical_value
    if decisive.pvalue > result.alpha:
        critical_value = max(critical_value, result.statistic)
    elif result.statistic <= critical_value:
        critical_value = -math.inf
    parts: dict[str, dict[str, Any]] = {}
    for found in sorted(evidence, key=lambda found: found.log_pvalue):
        entry = {
            "part": found.part,
            "variables": tuple(result.names[m] for m in found.members),
            "pvalue": found.pvalue,
            "log_pvalue": found.log_pvalue,
            "null": found.null,
            "is_bound": found.is_bound and found.pvalue < 1,
        }
        parts.setdefault(found.part, entry | ({"columns": found.columns} if found.columns else {}))
    return replace(
        result,
        pvalue=decisive.pvalue,
        log_pvalue=decisive.log_pvalue,
        critical_value=critical_value,
        parts=tuple(parts.values()),
        is_bound=decisive.is_bound and decisive.pvalue < 1,
    )


def with_skipped(result: IndependenceResult, sample: Sample) -> IndependenceResult:
    """List the columns of a lone table that were left out of the sample."""
    return replace(result, skipped=dict(sample.skipped)) if sample.skipped else result
