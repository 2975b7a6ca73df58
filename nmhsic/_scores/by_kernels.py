"""Test and describe subsets on exchangeable rows by their kernels' features.

This serves the subsets that no table of counts can stand for: those of three or four members, and
the pairs with a named kernel, a variable of several columns, or a category of very many levels.
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray, spans
from nmhsic._common.runner import Runner, with_progress
from nmhsic._compute.problem import Problem
from nmhsic._features.marginals import Marginal, measure_marginals, product_marginals
from nmhsic._features.subsets import Subsets, sum_subsets
from nmhsic._features.table import FEWEST_FEATURES, RANKS, FeatureTable, build_table
from nmhsic._hsic.estimators.features import Features
from nmhsic._inference.asymptotic.subsets import SubsetNulls
from nmhsic._inference.subset_tests import SubsetTests, without_huge_triples
from nmhsic._scores.by_moments import by_moments, suits_moments, with_links
from nmhsic._scores.combine import FAMILIES, IN_EACH_GROUP, WEIGHTS, combine, smallest
from nmhsic._scores.describe.kernels import describe_subsets, mean_of_omitted_features
from nmhsic._scores.design import Design
from nmhsic._scores.findings import FEWEST_ROWS, Findings, Question
from nmhsic._scores.nulls.kernels import large_sample_tests, permute_bounds
from nmhsic._scores.subsets import by_complete_rows
from nmhsic.kernels._product import Default

_FINE_RANKS = replace(RANKS, share=0.998, scalar=24, wide=128, most_span=24)
"""A pair's statistic is reported, so it keeps more features than a test needs."""
_LOW_RANKS = replace(RANKS, scalar=FEWEST_FEATURES, wide=RANKS.contrasts)
_MOST_COLUMNS_FOR_FINE_RANKS = 200
"""More columns make over 20,000 pairs, each of which costs the square of the rank."""
_MOST_INTERACTIONS_BY_GROUP = 4
"""Each group has its own sums, so only the triples of four variables are tested in each."""
_SUMS_PER_PASS = 2**23
"""The sums of one pass over the rows then take 64 MB."""
_WORK_PER_VALUE = 1500
"""The features of one value cost about so many table look-ups, by which the backend is chosen."""


def by_kernels(design: Design, families: Sequence[HostArray], question: Question) -> list[Findings]:
    """Test families of subsets, each of shape (subsets, order), on each subset's complete rows."""
    runs = _share_passes(design, families, question)
    progress = design.resources.progress if len(runs) > 2 else False
    if progress is not False:  # one bar serves them all
        design = replace(design, resources=replace(design.resources, progress=False))
    found = [Findings.of(len(members)) for members in families]
    for is_wide, run in with_progress(runs, len(runs), "subsets", progress):
        chosen = [members[some] for members, some in zip(families, run, strict=True)]
        outcomes = _on_complete_rows(design, chosen, is_wide, question)
        for of_family, some, outcome in zip(found, run, outcomes, strict=True):
            of_family.update(some, outcome)
    return found


def _share_passes(
    design: Design, families: Sequence[HostArray], question: Question
) -> list[tuple[bool, list[HostArray]]]:
    """Sort the subsets into runs that share their passes over the rows.

    Each run says whether it suits `by_moments`, and has some positions in each family. A map's pair
    with the default kernels runs by itself, so that it gets the very features that it would alone.
    """
    is_default = np.array([kernel == Default() for kernel in design.kernels])
    runs: dict[tuple[Hashable, bool], list[HostArray]] = {}
    for i, members in enumerate(families):
        are_wide = suits_moments(design, members)
        are_alone = np.logical_and(is_default[members].all(axis=1), question.is_for_map and i == 0)
        for some in by_complete_rows(members, design.gaps):
            gaps = frozenset(design.gaps[m] for m in members[some[0]])
            together = some[~are_alone[some]]
            chosen = {(gaps, kind): together[are_wide[together] == kind] for kind in (False, True)}
            chosen |= {(j, are_wide[j]): np.array([j]) for j in some[are_alone[some]]}
            for key, positions in chosen.items():
                if len(positions):
                    run = runs.setdefault(key, [np.arange(0)] * len(families))
                    run[i] = np.append(run[i], positions)
    return [(is_wide, run) for (_, is_wide), run in runs.items()]


def _on_complete_rows(
    design: Design, families: Sequence[HostArray], is_wide: bool, question: Question
) -> list[Findings]:
    """Test subsets whose members are all missing in the same rows."""
    used = np.unique(np.concatenate([members.ravel() for members in families])).tolist()
    sample = design.complete_rows(used)
    found = [Findings.of(len(some), n=np.full(len(some), float(sample.n))) for some in families]
    if sample.n < FEWEST_ROWS or sample.n_groups == sample.n:
        return found
    families = [np.searchsorted(used, members) for members in families]
    is_constant = np.array([variable.is_constant for variable in sample.variables])
    for of_family, members in zip(found, families, strict=True):
        for values in (of_family.log_pvalue, of_family.statistic, of_family.strength):
            values[is_constant[members].any(axis=1)] = 0.0
    problem = design.problem_of(used).for_work(_WORK_PER_VALUE * sample.n * len(used))

    def untested() -> tuple[list[HostArray], list[HostArray]]:
        left = [np.flatnonzero(np.isnan(of_family.log_pvalue)) for of_family in found]
        return left, [members[some] for members, some in zip(families, left, strict=True)]

    varying, subsets = untested()
    wide = by_moments(problem, subsets, question) if is_wide else None
    for i, outcome in enumerate(wide.findings if wide else ()):
        found[i].update(varying[i], outcome)
    left, subsets = untested()
    for i, outcome in enumerate(_by_features(problem, subsets, question)):
        found[i].update(left[i], outcome)
    if wide:
        with_links(wide, design, found[0], varying[0], question)
    return found


def _by_features(
    problem: Problem, families: Sequence[HostArray], question: Question
) -> list[Findings]:
    """Test the pairs, which come first, and the larger subsets."""
    pairs, *larger = families
    if question.is_for_map and larger:
        return [
            *_test_mutually(problem, [pairs], question),
            _test_triples(problem, larger[0], question),
        ]
    return _test_mutually(problem, families, question)


def _test_mutually(
    problem: Problem, families: Sequence[HostArray], question: Question
) -> list[Findings]:
    """Test that each subset's members are all independent: pooled over any groups, and in each."""
    found = [Findings.of(len(members)) for members in families]
    if not any(map(len, families)):
        return found
    is_fine = not question.wants_strongest and problem.n_variables <= _MOST_COLUMNS_FOR_FINE_RANKS
    ranks = _FINE_RANKS if is_fine else RANKS if len(families[0]) else _LOW_RANKS
    whole = None if len(families[0]) else _holding_interactions(problem, question)
    table, wanted = whole.table if whole else build_table(problem, ranks), []
    for i, members in enumerate(families):
        is_pair = members.shape[1] == 2
        pooled = Subsets.of(table, members, table.ranks if is_pair else table.low_ranks)
        if len(kept := np.flatnonzero(without_huge_triples(pooled))):
            wanted.append((i, kept, pooled if len(kept) == len(members) else pooled.only(kept)))
            if problem.sample.is_grouped and (
                is_pair or len(members) <= _MOST_INTERACTIONS_BY_GROUP
            ):
                wanted.append((i, kept, Subsets.of(table, members[kept], table.low_ranks, True)))
    summed = _sum(table, [subsets for _, _, subsets in wanted], whole)
    for (i, kept, subsets), (statistics, marginals) in zip(wanted, summed, strict=True):
        members, by_group = subsets.members, bool(subsets.n_groups)
        nulls = SubsetNulls.of(members, marginals, problem.group_sizes, by_group)
        # Any member may move, and the rarest is the cheapest.
        tests = _judge(
            SubsetTests(table, subsets, nulls, statistics), table.rarest(members), question
        )
        if by_group:
            _add_by_group(
                found[i], kept, tests, describe_subsets(problem, nulls, statistics, question)
            )
            continue
        omitted = mean_of_omitted_features(table, members, marginals)
        share = WEIGHTS["pooled"] if problem.sample.is_grouped else 1.0
        shifted = replace(nulls, mean=nulls.mean + omitted)
        found[i].update(
            kept, describe_subsets(problem, shifted, statistics + omitted, question, share)
        )
        found[i].update(kept, replace(tests, parts={FAMILIES[members.shape[1]]: tests.log_pvalue}))
    return found


def _holding_interactions(problem: Problem, question: Question) -> Features | None:
    """Return the HSIC of all the variables, if its sums hold those of the problem's subsets."""
    estimator = question.of_all().estimators[0] if question.of_all else None
    if not isinstance(estimator, Features) or estimator.problem.n_variables != problem.n_variables:
        return None
    return None if estimator.table.shares else estimator


def _add_by_group(found: Findings, kept: HostArray, tests: Findings, described: Findings) -> None:
    """Combine the pooled tests at some positions with the sums of the groups' own."""
    (name,) = found.parts
    pooled, by_group = {name: found.log_pvalue[kept]}, {name + IN_EACH_GROUP: tests.log_pvalue}
    parts = combine([(WEIGHTS["pooled"], pooled), (WEIGHTS["in each group"], by_group)])
    log_pvalues = smallest(parts)
    tests.erase(parts[name] <= log_pvalues)  # the decisive part says how the p-value came about
    strengths = np.fmax(found.strength[kept], described.strength)
    found.update(kept, replace(tests, log_pvalue=log_pvalues, strength=strengths, parts=parts))


def _test_triples(problem: Problem, members: HostArray, question: Question) -> Findings:
    """Test each member of a triple against the other two. The largest p-value counts.

    A map needs this, because permuting all three would be wrong where two of them are dependent.
    """
    if not len(members):
        return Findings.of(0)
    # A triple costs the cube of the rank, so the more there are, the fewer features each gets.
    count = len(members) * len(problem.group_sizes)
    rank = 8 if count <= 300 else 5 if count <= 3000 else 3
    ranks = replace(RANKS, share=0.998, scalar=rank, wide=8, contrasts=2 * rank, indicators=False)
    table = build_table(problem, ranks)
    subsets = Subsets.of(table, members, table.ranks)
    ((statistics, marginals),) = _sum(table, [subsets])
    # The product of two members counts as one more variable, numbered after the real ones.
    complements = np.concatenate([np.delete(members, j, axis=1) for j in range(3)])
    pairs, positions = np.unique(complements, axis=0, return_inverse=True)
    products = dict(enumerate(product_marginals(table, pairs, marginals), problem.n_variables))
    found, means = Findings.of(len(members), log_pvalue=np.full(len(members), -np.inf)), []
    for movers, rest in zip(members.T, positions.reshape(3, -1) + problem.n_variables, strict=True):
        nulls = SubsetNulls.of(np.c_[movers, rest], {**marginals, **products}, problem.group_sizes)
        tests = _judge(
            SubsetTests(table, subsets, nulls, statistics), movers, question, found.log_pvalue
        )
        tests.erase(tests.log_pvalue <= found.log_pvalue)
        found.update(np.arange(len(members)), tests)
        means.append(nulls.mean)
    omitted = mean_of_omitted_features(table, members, marginals)
    whole = replace(nulls, members=members, mean=np.max(means, axis=0) + omitted)
    found.update(
        np.arange(len(members)), describe_subsets(problem, whole, statistics + omitted, question)
    )
    return found


def _judge(
    tests: SubsetTests, movers: HostArray, question: Question, least: HostArray | float = -math.inf
) -> Findings:
    """Test subsets, and permute their movers where a bound lies above the log p ``least``."""
    order, runner = tests.subsets.members.shape[1], tests.table.problem.backend.runner
    found = large_sample_tests(tests.nulls, tests.statistics, order, question, runner)
    if not (question.wants_strongest and question.is_beyond_permutations(found.log_pvalue.min())):
        chosen = np.flatnonzero(question.is_worth_permuting(found) & (found.log_pvalue > least))
        permute_bounds(tests, found, chosen, movers, question.n_resamples)
    return found


def _sum(
    table: FeatureTable, families: Sequence[Subsets], whole: Features | None = None
) -> list[tuple[HostArray, Mapping[int, Marginal]]]:
    """Return each family's statistics, of shape (subsets,), and its variables' marginals.

    Where the sums of all subsets would be too many, they are taken in several passes.
    """
    if whole:
        marginals = measure_marginals(table, table.low_ranks)
        of_subsets = functools.partial(whole.product.interactions, whole.sums)
        return [(of_subsets(some.members, some.ranks), marginals) for some in families]
    if sum(subsets.total_size for subsets in families) <= _SUMS_PER_PASS:
        return list(sum_subsets(table, families)) if families else []
    problem, runner = table.problem, table.problem.backend.runner
    quiet = replace(problem.backend, runner=Runner(runner.workers))
    table, found = replace(table, problem=replace(problem, backend=quiet)), []
    for subsets in families:
        pieces = spans(len(subsets), math.ceil(len(subsets) * _SUMS_PER_PASS / subsets.total_size))
        statistics = []
        for some in with_progress(pieces, len(pieces), "summing columns", runner.progress):
            piece = subsets.only(some).in_single_if_large()
            statistics.append(piece.statistics(table.sum(piece.summarise, piece.variables))[0])
        found.append((np.concatenate(statistics), measure_marginals(table, subsets.ranks)))
    return found  # type: ignore[return-value]
