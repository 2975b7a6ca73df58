"""The default test of up to four variables, of which one or more have several columns."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sample
from nmhsic._hsic.auto import MOST_ROWS_TO_PERMUTE_FIRST
from nmhsic._hsic.estimators.exact import Exact
from nmhsic._hsic.plain import PlainTest
from nmhsic._hsic.plan import Plan
from nmhsic._inference.asymptotic.null import are_reliable
from nmhsic._inference.combining import bonferroni, strongest
from nmhsic._inference.evidence import Evidence
from nmhsic._procedures.joint.adaptive import judge_candidates
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import with_parts, with_statistic
from nmhsic._scores.links import CanonicalDirections, Link, linked_columns, sample_of_columns
from nmhsic._scores.nulls.wide import Interactions, from_grams, from_moments
from nmhsic._scores.scores.wide import WideFeatures, for_each
from nmhsic._scores.sums.wide import sum_moments

_SHARE_OF_COLUMNS, _SHARE_OF_DIRECTION = 0.08, 0.04
"""A link that matters soon has a tiny p-value, so these parts need little of the level."""
_SHARE_OF_KERNELS = 1 - _SHARE_OF_COLUMNS - _SHARE_OF_DIRECTION
_WEIGHT_OF_SUM, _WEIGHTS = 0.6, {"pairs": 0.2, "triples": 0.15, "quadruples": 0.05}
"""Three or four variables divide the kernels' share between the sum of pairs and these families."""
_LEVEL_TO_HOLD = 0.001
"""The asymptotic nulls are used only if all of them are accurate down to this level."""
_WORTH_TESTING = math.log(0.5)
"""Links are tested only if one's rough log p-value, allowing for the search, is below this."""


def wide_test(problem: Problem, plan: Plan, result: IndependenceResult) -> IndependenceResult:
    """Fill in an empty result, from the kernels' statistics and the search for single links."""
    problem = problem.in_memory() if plan.collects else problem
    varying = [m for m, variable in enumerate(problem.sample.variables) if not variable.is_constant]
    features = for_each(problem, varying, functools.partial(WideFeatures.of, problem))
    bytes_of_grams = 8 * (len(varying) + 1) * problem.n**2
    is_exact = plan.method.estimator is Exact and bytes_of_grams <= problem.backend.max_memory
    moments, leading = sum_moments(problem, features, with_leading=not is_exact)

    interactions = None
    if problem.n > MOST_ROWS_TO_PERMUTE_FIRST:
        marginals = for_each(problem, varying, lambda m: moments.marginal(m, features[m].pilot))
        if is_exact:
            interactions = from_grams(problem.for_work(20 * problem.n**2), marginals)
        else:
            interactions = from_moments(features, moments, marginals, leading)
    alpha = plan.options.alpha * _SHARE_OF_KERNELS
    if interactions and _are_reliable(interactions):
        evidence = _by_asymptotic_nulls(interactions, alpha)
        name = "exact" if is_exact else "features"
        result = replace(result, statistic=interactions.hsic, estimator=name)
    else:
        estimator, found = PlainTest.of(problem, plan, plan.method).judge(alpha)
        result = with_statistic(result, estimator)
        evidence = [replace(found, members=tuple(varying))]

    links, count = linked_columns(problem, features, moments)
    judge = functools.partial(_judge_links, problem, plan)
    as_sample = functools.partial(sample_of_columns, problem.sample, links)
    parts = [bonferroni(found, _SHARE_OF_KERNELS) for found in evidence]
    parts.append(judge("columns", links, _SHARE_OF_COLUMNS / count, as_sample))
    if directions := CanonicalDirections.of(problem, features, moments):
        share = _SHARE_OF_DIRECTION / len(directions.links)
        parts.append(judge("direction", directions.links, share, directions.sample))
    return with_parts(result, parts)


def _are_reliable(interactions: Interactions) -> bool:
    """Say whether the asymptotic null of every subset can be trusted."""
    return all(
        (nulls.variance > 0).all()
        and are_reliable(nulls.coincidences, nulls.dof, _LEVEL_TO_HOLD).all()
        for nulls in interactions.nulls
    )


def _by_asymptotic_nulls(interactions: Interactions, alpha: float) -> list[Evidence]:
    """Return the evidence of each family of subsets, which allows for the other families."""
    statistics, nulls = interactions.statistics[0], interactions.nulls[0]
    if len(statistics) == 1:
        found = nulls[0].evidence(statistics[0], alpha)
        return [replace(found, members=tuple(nulls.members[0].tolist()))]

    parts = []  # each has its evidence, the weight of one subset, and that of the whole part
    families = zip(_WEIGHTS, interactions.statistics, interactions.nulls, strict=False)
    for name, values, family in families:
        each = [
            replace(family[i].evidence(value), part=name, members=tuple(family.members[i].tolist()))
            for i, value in enumerate(values)
        ]
        parts.append((strongest(each), _WEIGHTS[name] / len(each), _WEIGHTS[name]))
    of_sum = nulls.of_sum().evidence(float(np.sum(statistics / nulls.mean)))
    of_sum = replace(of_sum, part="sum of pairs", members=parts[0][0].members)
    parts.append((of_sum, _WEIGHT_OF_SUM, _WEIGHT_OF_SUM))
    total = sum(weight for _, _, weight in parts)
    return [bonferroni(found, of_each / total) for found, of_each, _ in parts]


def _judge_links(
    problem: Problem,
    plan: Plan,
    part: str,
    links: Sequence[Link],
    share: float,
    as_sample: Callable[[], Sample],
) -> Evidence:
    """Test the links, each with this ``share`` of the level, and return the strongest's evidence.

    ``as_sample`` gives two columns for each link. It is not called if no link is worth testing.
    """
    best, found = 0, Evidence(1.0, 0.0, "spectral")
    if min(link.rough_log_pvalue for link in links) - math.log(share) < _WORTH_TESTING:
        best, found = judge_candidates(problem, as_sample(), share, plan.options)
    variables = [problem.sample.variables[m] for m in links[best].members]
    columns = tuple(
        tuple(variable.labels[j] if variable.labels else j for j in some if variable.width > 1)
        for variable, some in zip(variables, links[best].columns, strict=True)
    )
    return replace(
        bonferroni(found, share), part=part, members=links[best].members, columns=columns
    )
