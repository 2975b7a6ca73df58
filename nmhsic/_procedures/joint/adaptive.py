"""The adaptive test of pairs, as the test of two variables or as a part of a joint test."""

import math
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute import for_work
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sample
from nmhsic._hsic.options import Options
from nmhsic._hsic.parts import Part
from nmhsic._inference.combining import bonferroni
from nmhsic._inference.evidence import Evidence
from nmhsic._scores.by_tables import PairTests, PairValues, pair_work
from nmhsic._scores.describe.shape import SHAPES
from nmhsic._scores.nulls.table import PARTS
from nmhsic._scores.scores.bins import can_be_binned

_MORE_DRAWS_AMONG_MANY = 10
"""A pair's p-value is multiplied by their number, so it must be known further out."""


def judge_two_columns(
    problem: Problem, options: Options
) -> tuple[list[Evidence], float | None, str | None] | None:
    """Return the evidence of each kind, strongest first, the rank correlation and the shape.

    Return None unless there are two variables, and a table of counts can stand for them.
    """
    variables, pair = problem.sample.variables, np.array([[0, 1]])
    if len(variables) != 2 or not all(map(can_be_binned, variables)):
        return None
    tests = _pair_tests(problem, 1, options.n_resamples)
    if not tests.can_count(pair)[0]:
        return None
    found = tests.run(pair, options.alpha, with_parts=True)
    if found["is_too_coarse"][0]:
        return None
    whole, log_parts = replace(_evidence(found, 0), members=(0, 1)), found["log_parts"][0]
    kinds = np.argsort(log_parts)[: np.count_nonzero(~np.isnan(log_parts))].tolist()
    evidence = [replace(whole, part=PARTS[kinds[0]] if kinds else "whole table")]
    for k in kinds[1:]:
        log_pvalue = float(log_parts[k])
        evidence.append(
            replace(whole, part=PARTS[k], pvalue=math.exp(log_pvalue), log_pvalue=log_pvalue)
        )
    correlation, shape = float(found["correlation"][0]), found["shape"][0]
    return (
        evidence,
        None if math.isnan(correlation) else correlation,
        None if math.isnan(shape) else SHAPES[int(shape)],
    )


def judge_counted_pairs(
    problem: Problem, parts: list[Part], options: Options
) -> tuple[Evidence | None, float, list[Part]]:
    """Test the pairs that tables of counts can stand for, and take them out of the ``parts``.

    Return the strongest pair's evidence, which allows for the other such pairs; the weight that
    they had; and the parts that are left.
    """
    of_pairs = [part for part in parts if part.members.shape[1] == 2 and not part.is_sum]
    if not of_pairs:
        return None, 0.0, parts
    pairs = of_pairs[0].members
    tests = _pair_tests(problem, len(pairs), _draws_among_many(options))
    if not len(pairs := pairs[tests.can_count(pairs)]):
        return None, 0.0, parts
    tests = replace(tests, permute_below=tests.permute_below * of_pairs[0].weight_of_each)
    found = tests.run_for_smallest(pairs)
    if not len(usable := np.flatnonzero(~found["is_too_coarse"])):
        return None, 0.0, parts

    best = usable[found["log_pvalue"][usable].argmin()]
    evidence = replace(_evidence(found, best), part="pairs", members=tuple(pairs[best].tolist()))
    weight, left = _without_pairs(of_pairs, pairs[usable], problem.n_variables)
    others = [part for part in parts if part not in of_pairs]
    return bonferroni(evidence, 1 / len(usable)), weight, others + left


def judge_candidates(
    problem: Problem, sample: Sample, share: float, options: Options
) -> tuple[int, Evidence]:
    """Test a sample's first two columns, its next two, and so on. Return the strongest pair.

    Each will get this ``share`` of the level, so only p-values of that order need to be accurate.
    """
    pairs = np.arange(len(sample.variables)).reshape(-1, 2)
    tests = _pair_tests(problem, len(pairs), _draws_among_many(options), sample)
    tests = replace(tests, permute_below=tests.permute_below * share)
    if len(usable := np.flatnonzero(tests.can_count(pairs))):
        found = tests.run_for_smallest(pairs[usable])
        best = int(np.where(found["is_too_coarse"], np.inf, found["log_pvalue"]).argmin())
        if not found["is_too_coarse"][best]:
            return int(usable[best]), _evidence(found, best)
    return 0, Evidence(1.0, 0.0, "spectral")


def _draws_among_many(options: Options) -> int:
    return _MORE_DRAWS_AMONG_MANY * (options.n_resamples + 1) - 1


def _without_pairs(
    parts: list[Part], pairs: HostArray, n_variables: int
) -> tuple[float, list[Part]]:
    """Take pairs, of shape (pairs, 2), out of the parts. Return their weight, and what is left."""
    is_taken = np.zeros((n_variables, n_variables), dtype=bool)
    is_taken[tuple(pairs.T)] = True
    weight, left = 0.0, []
    for part in parts:
        taken = is_taken[tuple(part.members.T)]
        weight += part.weight * float(taken.mean())
        if not taken.all():
            left.append(part.only(~taken))
    return weight, left


def _pair_tests(
    problem: Problem, n_pairs: int, n_resamples: int, sample: Sample | None = None
) -> PairTests:
    """Cut the problem's or a sample's columns into bins, on the backend for so many pairs."""
    sample = sample or problem.sample
    columns = range(len(sample.variables))
    backend = for_work(problem.backend, pair_work(sample.n, len(columns), n_pairs))
    return PairTests.of(sample, columns, backend, problem.seed, n_resamples)


def _evidence(found: PairValues, i: int) -> Evidence:
    """Return the evidence of the i-th pair, from the arrays of `PairTests.run`."""
    log_pvalue, n_resamples = float(found["log_pvalue"][i]), int(found["n_resamples"][i])
    if not n_resamples:
        return replace(Evidence.of_log(log_pvalue, "spectral"), is_bound=bool(found["is_bound"][i]))
    rank = round(math.exp(log_pvalue) * (n_resamples + 1))
    return Evidence.of_rank(rank / (n_resamples + 1), "permutation", n_resamples)
