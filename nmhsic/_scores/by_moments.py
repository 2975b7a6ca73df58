"""Subsets with a variable of several numbers: quicker sums, and the search for links.

HSIC adds up the squared covariances of all pairs of columns, so one link drowns among hundreds. A
pair's test therefore has three parts: its kernels, its likeliest pair of columns, and a direction.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sample
from nmhsic._scores.by_tables import by_tables
from nmhsic._scores.combine import FAMILIES, WEIGHTS, combine, smallest
from nmhsic._scores.describe.kernels import describe_subsets
from nmhsic._scores.design import Design
from nmhsic._scores.findings import OF_THE_TEST, Findings, Question
from nmhsic._scores.links import CanonicalDirections, Link, linked_columns, sample_of_columns
from nmhsic._scores.nulls.kernels import large_sample_tests
from nmhsic._scores.scores.wide import WideFeatures, for_each, most_features
from nmhsic._scores.sums.interactions import from_grams, from_moments
from nmhsic._scores.sums.wide import Moments, affordable_threads, sum_moments
from nmhsic.kernels._product import Default

_FEWEST_ROWS = 50
"""The search for a direction holds a fifth of the rows out, and fewer would leave it too few."""
_MOST_FOR_INTERACTIONS, _MOST_FEATURES = 4, 4500
"""More variables than this get the moments of their pairs only, and so many features in all."""
_WORTH_TESTING = math.log(0.5)
"""A link is tested only if its rough log p-value, allowing for the search, is below this.

The link's own test can be far more significant, so its share of the level is not allowed for.
"""


@dataclass(frozen=True)
class WideTests:
    """The tests of some subsets' kernels, with what the search for their pairs' links needs."""

    findings: list[Findings]
    """A subset that must be permuted, or is too large for the moments, has no p-value."""
    problem: Problem
    pairs: HostArray
    features: dict[int, WideFeatures]
    moments: Moments


def suits_moments(design: Design, members: HostArray) -> HostArray:
    """Say which subsets have a variable of several numbers, and can be summed here.

    That needs the default kernels, no groups, and no variable that mixes numbers with categories.
    """
    variables = design.sample.variables
    is_wide = np.array([variable.is_numeric and variable.width > 1 for variable in variables])
    is_plain = np.array([variable.is_numeric or variable.width == 1 for variable in variables])
    is_plain &= [kernel == Default() and not design.sample.is_grouped for kernel in design.kernels]
    return np.logical_and(is_wide[members].any(axis=1), is_plain[members].all(axis=1))


def by_moments(
    problem: Problem, families: Sequence[HostArray], question: Question
) -> WideTests | None:
    """Test some subsets' kernels from one matrix product, or return None if that is too costly."""
    varying = np.unique(families[0]).tolist()
    size = sum(most_features(problem.sample.variables[m]) for m in varying)
    is_too_large = len(varying) > _MOST_FOR_INTERACTIONS and size > _MOST_FEATURES
    if not varying or is_too_large or problem.n < _FEWEST_ROWS or not affordable_threads(problem):
        return None
    features = for_each(problem, varying, functools.partial(WideFeatures.of, problem))
    has_interactions = question.wants_strongest and len(varying) <= _MOST_FOR_INTERACTIONS
    is_exact = _can_afford_grams(problem, len(varying))
    moments, leading = sum_moments(problem, features, has_interactions and not is_exact)
    marginals = for_each(problem, varying, lambda m: moments.marginal(m, features[m].pilot))
    if is_exact:
        in_memory = problem.in_memory().for_work(20 * problem.n**2)
        sums = from_grams(in_memory, marginals, len(varying) if has_interactions else 2)
    else:
        sums = from_moments(features, moments, marginals, leading)
    findings = [Findings.of(len(members)) for members in families]
    of_families = zip(families, sums.statistics, sums.nulls, strict=False)
    for i, (wanted, statistics, nulls) in enumerate(of_families):
        listed = {tuple(members): j for j, members in enumerate(nulls.members.tolist())}
        chosen = np.array([listed[tuple(sorted(some))] for some in wanted.tolist()], dtype=int)
        nulls, statistics, order = nulls.only(chosen), statistics[chosen], nulls.members.shape[1]
        found = large_sample_tests(nulls, statistics, order, question, problem.backend.runner)
        found.parts[FAMILIES[order]] = found.log_pvalue
        found.erase(question.is_worth_permuting(found))
        findings[i] = describe_subsets(problem, nulls, statistics, question, WEIGHTS["kernels"])
        findings[i].update(np.arange(len(chosen)), found)
    findings[0].shared["estimator"] = "exact" if is_exact else "features"
    if has_interactions:
        findings[0].shared["hsic"] = len(varying), sums.hsic
    return WideTests(findings, problem, families[0], features, moments)


def _can_afford_grams(problem: Problem, count: int) -> bool:
    """Say whether so many variables' Gram matrices are as cheap as the exact test must be."""
    n_bytes = 8 * (count + 1) * problem.n**2
    return problem.n**2 * (count - 1) <= 2000**2 and n_bytes <= problem.backend.max_memory


def with_links(
    wide: WideTests, design: Design, found: Findings, positions: HostArray, question: Question
) -> None:
    """Add the links to the tests of the pairs, which have these positions in what was ``found``."""
    problem, pairs = wide.problem, [(a, b) for a, b in wide.pairs.tolist()]
    links = linked_columns(problem, wide.features, wide.moments, pairs)
    searches = {
        "columns": (links, lambda some: sample_of_columns(problem.sample, [links[i] for i in some]))
    }
    if directions := CanonicalDirections.of(problem, wide.features, wide.moments, pairs):
        searches["direction"] = directions.links, directions.sample
    tests = {
        "kernels": replace(found.only(positions), parts={"pairs": found.log_pvalue[positions]})
    }
    for name, (some, as_sample) in searches.items():
        tests[name] = _test_links(name, some, as_sample, wide, design, question)
    parts = combine([(WEIGHTS[name], tested.parts) for name, tested in tests.items()])
    log_pvalues = smallest(parts)
    for tested in tests.values():
        tested.erase(~(parts[next(iter(tested.parts))] <= log_pvalues))
        found.update(positions, replace(tested, parts={}))
    found.update(positions, Findings.of(len(positions), log_pvalue=log_pvalues, parts=parts))


def _test_links(
    name: str,
    links: Sequence[Link],
    as_sample: Callable[[Sequence[int]], Sample],
    wide: WideTests,
    design: Design,
    question: Question,
) -> Findings:
    """Return the test of each pair's strongest link, which allows for all that were searched.

    ``as_sample`` gives two single columns for each of the links at some positions.
    """
    share, counts = question.share(2) * WEIGHTS[name], np.array([link.count for link in links])
    rough = np.array([link.rough_log_pvalue for link in links]) + np.log(counts)
    of_links = Findings.of(len(links), **{name: np.zeros(len(links)) for name in OF_THE_TEST})
    if len(chosen := np.flatnonzero(rough < _WORTH_TESTING)):
        sample, count = as_sample(chosen.tolist()), 2 * len(chosen)
        columns = Design.of(sample, [Default()] * count, count, design.seed, design.resources)
        among_many = question.among_many({2: share / counts[chosen].min()})
        tested = by_tables(columns, np.arange(count).reshape(-1, 2), among_many)
        tested.log_pvalue = np.minimum(tested.log_pvalue + np.log(counts[chosen]), 0.0)
        of_links.update(
            chosen,
            Findings.of(len(chosen), **{name: getattr(tested, name) for name in OF_THE_TEST}),
        )
    found = Findings.of(len(wide.pairs))
    positions = {(a, b): i for i, (a, b) in enumerate(wide.pairs.tolist())}
    for j in np.lexsort((rough, of_links.log_pvalue))[
        ::-1
    ].tolist():  # the strongest is written last
        link, i = links[j], positions[links[j].members]
        found.update(np.array([i]), of_links.only(np.array([j])))
        found.details[i] = {name: link.labels(wide.problem.sample)}
    found.parts[name] = found.log_pvalue.copy()
    return found
