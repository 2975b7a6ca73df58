"""Test subsets whose rows cannot be permuted, by the sums of their adjusted scores in each unit.

A subset has one test for each lag. In a conditional test a pair has two: one of a steady
dependence, and one of a trend that varies with the given columns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._scores.adjust.adjusted import Adjusted, Tables
from nmhsic._scores.combine import VARYING, WEIGHTS, WITHIN, combine, smallest, weights_of_lags
from nmhsic._scores.describe.products import describe_products
from nmhsic._scores.describe.shape import SHAPES
from nmhsic._scores.findings import Findings, Parts, Question
from nmhsic._scores.nulls.sandwich import UnitSums, sandwich_tests
from nmhsic._scores.refine.check import Check, verdict_of
from nmhsic._scores.refine.checker import Checker, Claim
from nmhsic._scores.subsets import name_of_lag
from nmhsic._scores.sums.by_unit import Products

_MOST_SCORES = {2: math.inf, 3: 3, 4: 2}
"""Each member of a triple or a quadruple keeps only this many of its leading scores."""


@dataclass(frozen=True)
class _Tests:
    """The tests of some subsets at each lag. Test i is of subset i // lags, at the lag i % lags."""

    lags: dict[int, float]
    """These are the lags, with their weights."""
    members: HostArray
    delays: HostArray
    """Each member is taken so many steps earlier. Both arrays have the shape (tests, order)."""
    steady: Findings
    varying: Findings
    leading_sizes: HostArray
    leading_weights: HostArray
    """These two describe each steady test's strongest block."""

    def at_each_lag(self) -> Parts:
        """Return the parts of each subset's test at each lag, in the shape (tests,)."""
        if not self.varying.parts:
            return self.steady.parts
        steady, varying = WEIGHTS["steady"], WEIGHTS["varying"]
        return combine([(steady, self.steady.parts), (varying, self.varying.parts)])

    def over_lags(self) -> Parts:
        """Return each subset's test with a part for each lag, in the shape (subsets,)."""
        by_lag = smallest(self.at_each_lag()).reshape(-1, len(self.lags)).T
        lags = zip(self.lags.items(), by_lag, strict=True)
        return combine([(weight, {name_of_lag(lag): found}) for (lag, weight), found in lags])

    def claims(self, subset: int, log_level: float) -> list[Claim]:
        """List a subset's strongest test, and then its others that would reject by themselves."""
        ranked, has_varying = [], bool(self.varying.parts)
        for i, weight in enumerate(self.lags.values(), start=subset * len(self.lags)):
            members, delays = self.members[i], self.delays[i]
            sizes = tuple(self.leading_sizes[i].tolist())
            share = weight * (WEIGHTS["steady"] if has_varying else 1.0)
            claim = Claim(i, members, delays, sizes, self.leading_weights[i])
            ranked.append((self.steady.log_pvalue[i] - math.log(share), claim))
            if has_varying:
                log_pvalue = self.varying.log_pvalue[i] - math.log(weight * WEIGHTS["varying"])
                ranked.append((log_pvalue, Claim(i, members, delays, (1, 1), is_varying=True)))
        tested = (entry for entry in ranked if not math.isnan(entry[0]))
        first, *others = sorted(tested, key=lambda entry: entry[0])
        return [first[1], *(claim for log_pvalue, claim in others if log_pvalue <= log_level)]

    def apply(self, claim: Claim, check: Check) -> None:
        """Raise the p-value of a test whose finding has melted, and lower its descriptions."""
        tests, i = self.varying if claim.is_varying else self.steady, claim.test
        for log_pvalues in (tests.log_pvalue, *tests.parts.values()):
            log_pvalues[i] = np.maximum(log_pvalues[i], check.least_log_pvalue(claim.weight))
        for values in (tests.strength, tests.strength_low, tests.correlation):
            values[i] *= check.share_left


def by_sandwich(adjusted: Adjusted, members: HostArray, question: Question) -> Findings:
    """Test and describe subsets of shape (subsets, order). Only pairs are tested at other lags."""
    design, order = adjusted.design, members.shape[1]
    has_lags = order == 2 and design.lags is not None
    tests = _test(adjusted, members, weights_of_lags(design.lags if order == 2 else None), question)
    combined = tests.over_lags if has_lags else tests.at_each_lag
    details, suspect = {}, np.zeros(len(members))
    if question.refine and adjusted.roughness:
        level, before = question.alpha * question.share(order), smallest(combined())
        checked = _check(adjusted, tests, before, level, question)
        after = smallest(combined())
        for i, checks in checked.items():
            verdict = verdict_of(checks, is_rejected=after[i] <= math.log(level))
            suspect[i] = verdict == "is in doubt"
            smooth_pvalue = min(math.exp(before[i]) / question.share(order), 1.0)
            summary = {"smooth": checks[0].smooth, "fine": checks[0].fine}
            details[i] = {
                "refinement": summary | {"smooth_pvalue": smooth_pvalue, "verdict": verdict}
            }
    parts, lags = combined(), np.array(list(tests.lags))
    log_pvalues, best = smallest(parts), np.zeros(len(members), dtype=int)
    if has_lags:  # where there is no evidence at all, the lag that comes closest means nothing
        best = np.nan_to_num(list(parts.values()), nan=0.0).argmin(axis=0)
    first_tests = np.arange(len(members)) * len(lags)
    found = tests.steady.only(first_tests + best)
    found.strength_low *= log_pvalues <= math.log(question.alpha)
    if VARYING in (at_each_lag := tests.at_each_lag()):
        is_varying = (at_each_lag[VARYING] <= smallest(at_each_lag))[first_tests + best]
        found.shape[is_varying & ~np.isnan(found.shape)] = SHAPES.index("other")
    if design.lags is not None:
        found.lag = np.where(np.isnan(log_pvalues), np.nan, lags[best])
    summands = {"statistic": tests.steady.statistic[first_tests]}  # of the same step
    return replace(
        found,
        log_pvalue=log_pvalues,
        suspect=suspect,
        parts=parts,
        summands=summands,
        details=details,
    )


def with_part_within(pooled: Findings, within: Findings, question: Question) -> Findings:
    """Combine the tests of some pairs with those within their clusters.

    Large differences between clusters would otherwise drown a dependence inside them. The
    descriptions remain those of all the rows.
    """
    is_tested = ~np.isnan(pooled.log_pvalue)
    inside = {name + WITHIN: np.where(is_tested, p, np.nan) for name, p in within.parts.items()}
    parts = combine([(WEIGHTS["all rows"], pooled.parts), (WEIGHTS["within clusters"], inside)])
    found = replace(pooled, log_pvalue=smallest(parts), parts=parts, details={})
    log_level = math.log(question.alpha * question.share(2))
    is_found, decides = found.log_pvalue <= log_level, within.log_pvalue < pooled.log_pvalue
    found.suspect = np.where(decides, within.suspect, pooled.suspect) * is_found
    found.shape[decides & (pooled.log_pvalue > log_level)] = SHAPES.index("within")
    for i in pooled.details.keys() | within.details.keys():
        details = (within if decides[i] else pooled).details.get(i)
        if details and (is_found[i] or details["refinement"]["verdict"] == "melts away"):
            found.details[i] = details
    return found


def _pasts(adjusted: Adjusted, question: Question) -> tuple[int, ...]:
    """Return the series whose pasts every subset is given. A map gives each only its own."""
    return () if question.is_for_map else adjusted.design.tested


def _test(
    adjusted: Adjusted, subsets: HostArray, lags: dict[int, float], question: Question
) -> _Tests:
    """Sum and test every subset at every lag. At a positive lag, the first member leads."""
    members, order = np.repeat(subsets, len(lags), axis=0), subsets.shape[1]
    signed = np.tile(list(lags), len(subsets))
    delays = np.zeros(members.shape, dtype=int)
    delays[:, 0], delays[:, 1] = signed.clip(0), (-signed).clip(0)
    count = len(members)
    steady = Findings.of(count, n=np.zeros(count))
    tests = _Tests(
        lags, members, delays, steady, Findings.of(count), np.ones_like(members), np.ones(count)
    )
    for tables in adjusted.tables(members, delays, _pasts(adjusted, question)):
        table, counts = tables.table, _count_rows(adjusted, tables)
        requests = [Products(tables.members, [_MOST_SCORES[order]] * order)]
        if order == 2 and tables.modifiers is not None:
            with_modifiers = np.column_stack([tables.members, tables.modifiers])
            requests.append(Products(with_modifiers, (1, 1, math.inf)))
        for request, some, raw in table.sums(requests):
            scores = [
                [table.scores[m] for m in row] for row in requests[request].members[some].tolist()
            ]
            # Only what was fitted to every member shrinks their products alike.
            fitted = np.array([min(found.share_fitted for found in row[:order]) for row in scores])
            sums, kinds = UnitSums.of(raw, table.units), [found.kind for found in scores[0]]
            outcome = sandwich_tests(sums, kinds, table.units, 1 - fitted.clip(0))
            log_pvalues, positions = smallest(outcome.parts), tables.subsets[some]
            if len(kinds) > order:  # the last factor holds the modifiers
                found = Findings.of(len(some), log_pvalue=log_pvalues, parts={VARYING: log_pvalues})
                tests.varying.update(positions, found)
                continue
            n = sums.total.round() if counts is None else counts[some]
            found = describe_products(
                sums, scores, table.units, n, outcome.design_effects, question.alpha
            )
            steady.update(positions, replace(found, log_pvalue=log_pvalues, parts=outcome.parts))
            tests.leading_sizes[positions] = outcome.leading_sizes
            tests.leading_weights[positions] = outcome.leading_weights
    if not steady.parts:  # no subset has scores for all its members
        steady.parts["pairs"] = steady.log_pvalue
    return tests


def _count_rows(adjusted: Adjusted, tables: Tables) -> HostArray | None:
    """Count each subset's complete rows, unless its sums do so because the rows have no weights."""
    design, table = adjusted.design, tables.table
    if not design.is_survey and (design.n_clusters is None or design.timeline is not None):
        return None
    counts = np.full(len(tables.members), float(design.sample.n))
    if any(design.sample.variables[m].n_missing for m in design.tested):
        assign = table.units.assign
        unweighted = replace(table.units, assign=lambda key: (assign(key)[0], None))
        request = Products(tables.members, [0] * tables.members.shape[1])
        for _, some, sums in replace(table, units=unweighted).sums([request]):
            counts[some] = sums.reshape(len(some), -1).sum(axis=1)
    return counts


def _check(
    adjusted: Adjusted, tests: _Tests, log_pvalues: HostArray, level: float, question: Question
) -> dict[int, list[Check]]:
    """Check the subsets that are significant at this level, and apply what the finer fit says.

    A subset's strongest test is checked first. If that melts, its other significant ones are too.
    Return each subset's checks, with the first one first.
    """
    found = np.argsort(log_pvalues)[: np.count_nonzero(log_pvalues <= math.log(level))].tolist()
    if not found:
        return {}
    claims = {i: tests.claims(i, math.log(level)) for i in found}
    checker = Checker.of(
        adjusted, [some[0] for some in claims.values()], _pasts(adjusted, question)
    )

    def check_subset(i: int) -> list[Check]:
        first, *others = claims[i]
        checks = [checker.check(first)]
        if checks[0].has_melted:
            checks += [checker.check(claim, has_failed=True) for claim in others]
        return checks

    outcomes: Iterator[list[Check]] = map(check_subset, found)
    if not question.wants_strongest:
        outcomes = checker.runner.map(check_subset, found, len(found), "checking findings")
    checked = {}
    for i, checks in zip(found, outcomes, strict=True):
        checked[i] = checks
        for claim, check in zip(claims[i], checks, strict=False):
            tests.apply(claim, check)
        if question.wants_strongest and not checks[0].has_melted:
            break
    return checked
