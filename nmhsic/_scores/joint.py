"""The joint test, which combines the findings of the variables' subsets.

Each family of subsets is represented by its strongest member, with that member's share of the
family's weight.
"""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._hsic.estimators.base import Estimator
from nmhsic._hsic.plain import PlainTest
from nmhsic._inference.evidence import Evidence
from nmhsic._scores.combine import (
    ALL_VARIABLES,
    FAMILIES,
    KINDS,
    WEIGHTS,
    combine,
    smallest,
    split_part,
)
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.findings import Findings, Parts, Question
from nmhsic._scores.nulls.sum_of_pairs import SUMS, log_pvalue_of_sum
from nmhsic._scores.subsets import all_subsets

_MOST_VARIABLES = {3: 24, 4: 4}
"""Triples and quadruples are searched among at most so many variables, since they multiply."""
_MOST_VARIABLES_FOR_SANDWICH = {3: 12, 4: 5}
"""There, each subset keeps sums for every unit, and no test of all variables runs beside them."""


_Test: TypeAlias = tuple[float, list[Evidence]]
"""A test has a weight, and some evidence for each of its parts."""


@dataclass(frozen=True)
class Verdict:
    """What a joint test found."""

    evidence: list[Evidence]
    """There is some for each part, with a p-value that allows for all the parts."""
    pairs: Findings | None = None
    statistic: float = 0.0
    estimator: Estimator | None = None
    """This is the estimator of the HSIC of all the variables, if that gave the statistic."""
    details: dict[str, Any] = field(default_factory=dict)
    """These are the `Findings.details` of the subset that had the most evidence."""


def joint_test(engine: Engine, question: Question) -> Verdict:
    """Test the variables of which something is left. With fewer than two, nothing is found."""
    design = engine.design
    varying = (m for m in design.tested if not design.sample.variables[m].is_constant)
    variables = np.array([m for m in varying if m not in engine.lost], dtype=int)
    if len(variables) < 2:
        return Verdict([])
    test = _test_pair if len(variables) == 2 else _test_many
    return test(engine, variables, question)


def _test_pair(engine: Engine, variables: HostArray, question: Question) -> Verdict:
    """Test two variables, as a map would."""
    design = engine.design
    (found,) = engine.test([variables[None]], question)
    evidence = [
        _evidence(design, found, 0, name, log_pvalues[0], variables)
        for name, log_pvalues in found.parts.items()
        if not np.isnan(log_pvalues[0])
    ]
    details = found.details.get(0, {})
    if "statistic" in details:  # the kernels' part then tests the very statistic that is reported
        evidence = [_of_statistic(some, details["statistic"]) for some in evidence]
    elif design.is_exchangeable and evidence:
        # A table gives HSIC to within a few per cent, but users compare this number with dHSIC's.
        (estimator,) = _hsic_of_all(design, question).estimators
        return Verdict(evidence, found, estimator.reported, estimator)
    statistic = found.summands.get("statistic", found.statistic)[0]
    return Verdict(evidence, found, float(np.nan_to_num(statistic)), details=details)


def _of_statistic(evidence: Evidence, of_statistic: Evidence) -> Evidence:
    """Rename the part of a lone pair's kernels, and add their critical value if it holds."""
    if evidence.part != FAMILIES[2]:
        return evidence
    evidence = replace(evidence, part=ALL_VARIABLES)
    if evidence.n_resamples or evidence.is_bound:
        return evidence
    return replace(evidence, critical_value=of_statistic.critical_value, law=of_statistic.law)


def _test_many(engine: Engine, variables: HostArray, question: Question) -> Verdict:
    """Test the pairs and the interactions of three or more variables, and all of them at once."""
    design, count = engine.design, len(variables)
    most = _MOST_VARIABLES if design.is_exchangeable else _MOST_VARIABLES_FOR_SANDWICH
    orders = [2, *(order for order, limit in most.items() if order <= count <= limit)]
    weights = {order: WEIGHTS[FAMILIES[order]] for order in orders}
    # A sum over the pairs that cannot run leaves its weight with the pairs.
    weights[2] += sum(WEIGHTS[name] for name in SUMS)
    families = [variables[all_subsets(count, order, None)] for order in orders]
    shares = {order: weights[order] / math.comb(count, order) for order in orders}
    of_all = functools.cache(functools.partial(_hsic_of_all, design, question))
    findings = engine.test(families, replace(question.among_many(shares), of_all=of_all))
    tests = [
        (weights[order], _strongest_of(design, found, members))
        for order, members, found in zip(orders, families, findings, strict=True)
    ]
    pairs = findings[0]
    if not design.is_exchangeable:
        checked = [details for found in findings for details in found.details.values()]
        details = min(checked, key=lambda some: some["refinement"]["smooth_pvalue"], default={})
        statistic = float(np.nansum(pairs.summands["statistic"]))
        return Verdict(_combined(tests), pairs, statistic, details=details)
    sums = _sums_of_pairs(design, pairs, families[0])
    tests[0] = weights[2] - sum(weight for weight, _ in sums), tests[0][1]
    tests += sums
    n_summed, statistic = pairs.shared.get("hsic", (0, 0.0))
    if n_summed == count:  # the subsets of a few wide variables make up all their HSIC
        return Verdict(_combined(tests), pairs, statistic)
    estimator, last = _test_all_variables(of_all(), tests, question)
    return Verdict(_combined([*tests, last]), pairs, estimator.reported, estimator)


def _sums_of_pairs(design: Design, pairs: Findings, members: HostArray) -> list[_Test]:
    """Test each sum over the pairs that has two or more terms, and name the pair that leads it."""
    tests, dof = [], design.sample.n - design.sample.n_groups
    for name, terms in pairs.summands.items():
        if not math.isnan(log_pvalue := log_pvalue_of_sum(terms, dof)):
            leading = members[np.nanargmax(terms[:, 0] / np.sqrt(terms[:, 1]))].tolist()
            found = replace(Evidence.of_log(log_pvalue, "spectral"), members=tuple(leading))
            tests.append((WEIGHTS[name], [replace(found, part=name)]))
    return tests


def _hsic_of_all(design: Design, question: Question) -> PlainTest:
    return PlainTest.as_one_part(design.problem_of(design.tested), question.n_resamples)


def _test_all_variables(
    plain: PlainTest, others: list[_Test], question: Question
) -> tuple[Estimator, _Test]:
    """Test the HSIC of all the variables, where it has power and could still matter."""
    if not plain.can_be_judged:
        return plain.estimators[0], (0.0, [])
    weight = WEIGHTS[ALL_VARIABLES]
    share = weight / (weight + sum(weight for weight, evidence in others if evidence))
    least_possible = 1 / (question.n_resamples + 1) / share
    so_far = min((found.pvalue for found in _combined([*others, (weight, [])])), default=1.0)
    if plain.must_resample and so_far <= min(least_possible, question.alpha):
        return plain.estimators[0], (weight, [])
    estimator, found = plain.judge(question.alpha * share, stops_early=True)
    return estimator, (weight, [replace(found, members=tuple(range(plain.problem.n_variables)))])


def _strongest_of(design: Design, found: Findings, members: HostArray) -> list[Evidence]:
    """Return the evidence of a family's strongest subset in each part, allowing for the others."""
    family = FAMILIES[members.shape[1]]
    parts: Parts = {family: found.log_pvalue.copy()}
    if found.parts:
        parts[family][~np.isnan(smallest(found.parts))] = np.nan
    for name, log_pvalues in found.parts.items():
        kind, where = split_part(name)
        name = family + where if kind in KINDS else name
        parts[name] = np.fmin(parts.get(name, np.nan), log_pvalues)
    evidence = []
    for name, log_pvalues in parts.items():
        if not np.isnan(log_pvalues).all():
            i = int(np.nanargmin(log_pvalues))
            log_pvalue = min(log_pvalues[i] + math.log(len(members)), 0.0)
            evidence.append(_evidence(design, found, i, name, log_pvalue, members[i]))
    return evidence


def _combined(tests: list[_Test]) -> list[Evidence]:
    """Combine some tests. One that has a weight but no evidence counts as having found nothing."""
    weighted = [
        (
            weight,
            {found.part: np.array([found.log_pvalue]) for found in evidence} or {"": np.zeros(1)},
        )
        for weight, evidence in tests
        if weight
    ]
    parts, combined = combine(weighted), []
    for _, evidence in tests:
        for found in evidence:
            log_pvalue, part = float(parts[found.part][0]), found.part
            part = "sum of pairs" if part in SUMS else part
            combined.append(
                replace(found, pvalue=math.exp(log_pvalue), log_pvalue=log_pvalue, part=part)
            )
    return combined


def _evidence(
    design: Design, found: Findings, i: int, part: str, log_pvalue: float, members: HostArray
) -> Evidence:
    """Return the evidence of one part of the i-th subset's test."""
    # Results call every large-sample null of independent rows "spectral", the sandwich included.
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
