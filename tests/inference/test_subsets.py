"""The nulls of interaction statistics, and their resamples."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from nmhsic._common.arrays import to_host
from nmhsic._features.table import RANKS
from nmhsic._hsic.parts import find_parts, max_t
from nmhsic._inference.resampling.features import shuffle_all_rows
from nmhsic._inference.resampling.rare_values import _RowSampler, move_unusual_rows
from nmhsic._inference.resampling.replicates import replicate
from tests import naive
from tests.helpers import grams_of, mixed_columns, problem_of


def parts_of(*columns, **options):
    parts = find_parts(problem_of(*columns, **options), interactions=True)
    return parts[0].tests.table, {part.name: part for part in parts}


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("pairs", None),
        ("triples", None),
        ("pairs", [0, 0, 0, 0, 1, 1]),
        ("triples", [0, 0, 0, 1, 1, 1]),
        ("pairs in each group", [0, 0, 0, 0, 1, 1]),
        ("triples in each group", [0, 0, 0, 1, 1, 1]),
    ],
)
def test_the_moments_are_those_of_all_permutations(name, groups):
    columns = [
        np.array(values)[:, None]
        for values in ([0, 0, 1, 2, 1, 0], [0, 1, 1, 1, 0, 1], [2, 0, 0, 1, 1, 2])
    ]
    nulls = parts_of(*columns, kernel="discrete", groups=groups)[1][name].tests.nulls
    labels = np.array(groups or [0] * 6)
    grams = [naive.centred_in_groups(gram, labels) for gram in grams_of(columns, ["discrete"] * 3)]
    orders = [
        list(order)
        for order in itertools.permutations(range(6))
        if (labels[list(order)] == labels).all()
    ]
    first, *others = nulls.members[0]
    weighed = grams[first] * (labels[:, None] == labels if "each" in name else 1) / 6
    moved = [np.array([grams[m][np.ix_(order, order)].ravel() for order in orders]) for m in others]
    values = (
        moved[0] @ weighed.ravel() if len(moved) == 1 else (moved[0] * weighed.ravel()) @ moved[1].T
    )
    mixture = nulls[0].mixture
    assert (mixture.mean, mixture.variance) == pytest.approx((values.mean(), values.var()))


def test_the_moments_of_indicators_are_those_of_their_coordinates(rng, monkeypatch):
    columns, kernels = mixed_columns(rng, 300, [8, 8, 0])
    dense = parts_of(*columns, kernel=kernels)[1]["pairs"].tests.nulls
    monkeypatch.setattr("nmhsic._hsic.parts.RANKS", replace(RANKS, contrasts=0))
    coded = parts_of(*columns, kernel=kernels)[1]["pairs"].tests.nulls
    assert coded.marginals[0].covariances is None
    for field in ("mean", "variance", "dof", "coincidences"):
        assert getattr(coded, field) == pytest.approx(getattr(dense, field))


@pytest.mark.parametrize("groups", [None, np.arange(1500) % 3, np.arange(1500) // 4])
def test_the_tails_are_those_of_permutations(rng, groups):
    columns, kernels = mixed_columns(rng, 1500, [0, 4, 0])
    table, parts = parts_of(*columns, kernel=kernels, groups=groups)
    for part in parts.values():
        part = part if part.is_sum else part.only(np.arange(len(part.tests)) == 0)
        resampler = shuffle_all_rows(table, max_t([part]))
        scores = replicate(table.problem, resampler, "permutation", 600).resamples
        for alpha in (0.05, 0.5):
            if part.is_sum:
                critical = (
                    part.tests.nulls.mean
                    * part.tests.nulls.of_sum().mixture.isf(alpha)
                    / len(part.tests)
                )
            else:
                critical = np.array([part.tests.nulls[0].mixture.isf(alpha)])
            error = np.mean(scores > part.scores(critical)) - alpha
            assert abs(error) < 4 * math.sqrt(alpha * (1 - alpha) / 600), part.name


@pytest.mark.parametrize("groups", [None, np.arange(120) % 4])
def test_moving_the_unusual_rows_is_a_permutation(rng, on_backend, groups):
    """Each resample equals the statistic of the table that it stands for."""
    columns, kernels = mixed_columns(rng, 120, [0, 12, 0, 0])
    columns[0] = np.where(columns[0] > 1, columns[0], 0.0)
    columns[2] = (columns[2] > 1.2) * 1.0
    labels = None if groups is None else on_backend(groups)
    table, parts = parts_of(*map(on_backend, columns), kernel=kernels, groups=labels)
    statistic = max_t(list(parts.values()))
    sparse, dense = move_unusual_rows(table, statistic, [2, 0]), shuffle_all_rows(table, statistic)
    assert sparse.observed == pytest.approx(dense.observed)

    rows, _, chosen = drawn = sparse.draw(rng, 3)
    for b, value in enumerate(to_host(sparse.evaluate(drawn))):
        orders = np.tile(np.arange(120), (4, 1))
        for m, choices in zip([2, 0], chosen[:, b], strict=True):
            unusual, landed = np.flatnonzero(columns[m]), rows[b, choices > 0]
            orders[m, landed] = unusual[choices[choices > 0] - 1]
            for group in range(1 if groups is None else 4):
                inside = np.flatnonzero(np.ones(120) if groups is None else groups == group)
                orders[m, np.setdiff1d(inside, landed)] = np.setdiff1d(inside, unusual)
        relative = orders[1:, np.argsort(orders[0])]
        assert value == pytest.approx(to_host(dense.evaluate(relative[None]))[0], abs=1e-8)


def test_unusual_values_land_uniformly_within_their_groups(rng):
    groups = np.array([0] * 8 + [1] * 3)[rng.permutation(11)]
    their_groups = np.array([1, 0, 1, 0])  # rare in one group, and not in the other
    landed = np.array([_RowSampler(11, groups).rows(rng, 4, their_groups) for _ in range(6000)])
    assert (groups[landed] == their_groups).all()
    counts = np.unique(landed, axis=0, return_counts=True)[1]
    assert len(counts) == 8 * 7 * 3 * 2
    assert stats.chisquare(counts).pvalue > 0.001
