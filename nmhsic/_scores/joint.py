"""The joint test, which combines the findings of the variables' subsets.

Each family of subsets is represented by its strongest member, with that member's share of the
family's weight.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._inference.evidence import Evidence
from nmhsic._scores.combine import FAMILIES, IN_EACH_GROUP, KINDS, WEIGHTS, combine, smallest
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.findings import Findings, Parts, Question
from nmhsic._scores.subsets import all_subsets

_MOST_VARIABLES = {3: 24, 4: 4}
"""Triples and quadruples are searched among at most so many variables, since they multiply."""
_MOST_VARIABLES_FOR_SANDWICH = {3: 12, 4: 5}
"""There, each subset keeps sums for every unit, and no test of all variables runs beside them."""
_SUMS = ("sum of trends", "sum of spreads")


@dataclass(frozen=True)
class Verdict:
    """What a joint test found."""

    evidence: list[Evidence]
    """There is some for each part, with a p-value that allows for all the parts."""
    pairs: Findings | None = None
    statistic: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    """These are the `Findings.details` of the subset that had the most evidence."""


def joint_test(engine: Engine, question: Question) -> Verdict:
    """Test the variables of which something is left. With fewer than two, nothing is found."""
    design = engine.design
    varying = (m for m in design.tested if not design.sample.variables[m].is_constant)
    variables = np.array([m for m in varying if m not in engine.lost], dtype=int)
    if len(variables) < 2:
        return Verdict([])
    if len(variables) > 2:
        return _test_many(engine, variables, question)
    (found,) = engine.test([variables[None]], question)
    evidence = [
        _evidence(design, found, 0, name, log_pvalues[0], variables)
        for name, log_pvalues in found.parts.items()
        if not np.isnan(log_pvalues[0])
    ]
    statistic = found.summands.get("statistic", found.statistic)[0]
    return Verdict(evidence, found, float(np.nan_to_num(statistic)), found.details.get(0, {}))


def _test_many(engine: Engine, variables: HostArray, question: Question) -> Verdict:
    """Test the pairs and the interactions of three or more variables."""
    design, count = engine.design, len(variables)
    most = _MOST_VARIABLES if design.is_exchangeable else _MOST_VARIABLES_FOR_SANDWICH
    orders = [2, *(order for order, limit in most.items() if order <= count <= limit)]
    weights = {order: WEIGHTS[FAMILIES[order]] for order in orders}
    weights[2] += sum(WEIGHTS[name] for name in _SUMS)
    total = sum(weights.values())
    families = [variables[all_subsets(count, order, None)] for order in orders]
    shares = {order: weights[order] / total / math.comb(count, order) for order in orders}
    findings = engine.test(families, replace(question, shares=shares))
    tests = [
        (weights[members.shape[1]], _strongest_of(design, found, members))
        for members, found in zip(families, findings, strict=True)
    ]
    checked = [details for found in findings for details in found.details.values()]
    details = min(checked, key=lambda some: some["refinement"]["smooth_pvalue"], default={})
    statistic = float(np.nansum(findings[0].summands["statistic"]))
    return Verdict(_combined(tests), findings[0], statistic, details)


def _strongest_of(design: Design, found: Findings, members: HostArray) -> list[Evidence]:
    """Return the evidence of a family's strongest subset in each part, allowing for the others."""
    family = FAMILIES[members.shape[1]]
    parts: Parts = {family: found.log_pvalue.copy()}
    if found.parts:
        parts[family][~np.isnan(smallest(found.parts))] = np.nan
    for name, log_pvalues in found.parts.items():
        kind, in_each_group, _ = name.partition(IN_EACH_GROUP)
        name = family + in_each_group if kind in KINDS else name
        parts[name] = np.fmin(parts.get(name, np.nan), log_pvalues)
    evidence = []
    for name, log_pvalues in parts.items():
        if not np.isnan(log_pvalues).all():
            i = int(np.nanargmin(log_pvalues))
            log_pvalue = min(log_pvalues[i] + math.log(len(members)), 0.0)
            evidence.append(_evidence(design, found, i, name, log_pvalue, members[i]))
    return evidence


def _combined(tests: list[tuple[float, list[Evidence]]]) -> list[Evidence]:
    """Combine tests, each with its weight and the evidence of its parts."""
    if not (tests := [(weight, evidence) for weight, evidence in tests if evidence]):
        return []
    parts = combine(
        [
            (weight, {found.part: np.array([found.log_pvalue]) for found in evidence})
            for weight, evidence in tests
        ]
    )
    return [
        replace(found, pvalue=math.exp(log_pvalue), log_pvalue=log_pvalue)
        for _, evidence in tests
        for found in evidence
        for log_pvalue in parts[found.part].tolist()
    ]


def _evidence(
    design: Design, found: Findings, i: int, part: str, log_pvalue: float, members: HostArray
) -> Evidence:
    """Return the evidence of one part of the i-th subset's test."""
    null = "cluster-robust" if design.has_dependent_rows else "spectral"
    pvalue, n_resamples = math.exp(log_pvalue), None
    if found.n_resamples[i] > 0:
        null, n_resamples = "permutation", int(found.n_resamples[i])
        # A ratio of counts is kept exact, as it may equal the level.
        if math.isclose(rank := round(pvalue * (n_resamples + 1)), pvalue * (n_resamples + 1)):
            pvalue = rank / (n_resamples + 1)
    return Evidence(
        pvalue,
        float(log_pvalue),
        null,
        part,
        members=tuple(map(design.tested.index, members.tolist())),
        columns=found.details.get(i, {}).get(part, ()),
        n_resamples=n_resamples,
        is_bound=bool(found.is_bound[i] > 0),
    )
