"""`groups`: independence within each group."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmhsic import independence_test
from nmhsic._common.arrays import to_host
from nmhsic._hsic.estimators import ESTIMATORS
from nmhsic._hsic.estimators.base import Request
from nmhsic._hsic.sums import landmarks
from tests import naive
from tests.helpers import dependent, problem_of
from tests.naive import assert_level

WITH_GROUPS = ["exact", "features", "nystrom", "projected", "nystrom-features", "rff", "nfsic"]
STREAMING = WITH_GROUPS[1:-1]


def by_formula(name, grams, rows_of_each, groups):
    if name in ("exact", "features"):
        return naive.within_groups(grams, groups)
    if name == "nystrom-features":
        return naive.within_groups(list(map(naive.nystrom_gram, grams, rows_of_each)), groups)
    values = [gram[rows] for gram, rows in zip(grams, rows_of_each, strict=True)]
    joint = math.prod(
        features[:, rows] for features, rows in zip(values, rows_of_each, strict=True)
    )
    difference = 0.0
    for group in np.unique(groups[groups >= 0]):
        inside = [features[:, groups == group] for features in values]
        difference += math.prod(inside).sum(axis=1)
        difference -= inside[0].shape[1] * math.prod(features.mean(axis=1) for features in inside)
    return difference @ naive.pinv(joint) @ difference / np.count_nonzero(groups >= 0) ** 2


@pytest.mark.parametrize("name", WITH_GROUPS[:5])
def test_the_statistic_is_centred_within_groups(rng, on_backend, name):
    groups = rng.integers(9, size=120)
    widths = {"features": (1, 1), "nystrom-features": (3, 4)}.get(name, (3, 2, 4))
    data = [x + groups[:, None] / 3 for x in dependent(rng, 120, widths)]
    problem = problem_of(*map(on_backend, data), groups=on_backend(groups))
    estimator = ESTIMATORS[name](problem, Request(None if name in WITH_GROUPS[:2] else 20))
    held = [] if estimator.held_rows is None else estimator.held_rows
    rows = [held] * 3 if len(held) else landmarks.independent_rows(problem, 20)
    free = np.delete(np.arange(120), held)
    groups = np.where(np.isin(np.arange(120), held), -1, groups)
    grams, tolerance = list(map(naive.gaussian, data)), 1e-2 if name == "features" else 1e-8
    expected = len(free) * by_formula(name, grams, rows, groups)
    assert estimator.statistic == pytest.approx(expected, rel=tolerance)

    draw = np.tile(np.arange(len(free)), (len(data) - 1, 1))
    for group in range(9):
        inside = np.flatnonzero(groups[free] == group)
        draw[:, inside] = rng.permuted(draw[:, inside], axis=1)
    order = np.tile(np.arange(120), (len(data) - 1, 1))
    order[:, free] = free[draw]
    moved = [rows[0], *(np.argsort(o)[r] for o, r in zip(order, rows[1:], strict=True))]
    expected = len(free) * by_formula(name, naive.reordered(grams, order), moved, groups)
    found = to_host(estimator.resampler("permutation").evaluate(draw[None]))[0]
    assert found == pytest.approx(expected, rel=5 * tolerance)


@pytest.mark.parametrize(
    ("estimator", "n", "count"),
    [(name, 400, 2) for name in WITH_GROUPS]
    + [(name, 3000, 2) for name in ["auto", *STREAMING]]
    + [("auto", n, count) for n in (400, 3000) for count in (3, 8)],
)
@pytest.mark.parametrize(
    "signs", [(-1, -1, -1, -1), (1, -1, 1, -1)], ids=["against", "alternating"]
)
def test_dependence_that_pooling_hides(rng, estimator, n, count, signs):
    groups = np.arange(n) % 4
    x = rng.normal(size=(count, n))
    x[1] = 0.5 * np.array(signs)[groups] * x[0] + 0.75**0.5 * x[1]
    x += groups if signs[0] < 0 else 0
    options = {"estimator": estimator, "n_resamples": 399, "rng": 0}
    result = independence_test(*x, groups=groups, **options)
    assert result.pvalue <= 0.01
    assert result.statistic > result.critical_value


def test_alternating_dependence_in_tiny_groups(rng):
    groups = np.arange(4000) // 4
    x, noise = rng.normal(size=(2, 4000))
    result = independence_test(x, (-1) ** groups * x + 0.5 * noise, groups=groups, rng=0)
    assert result.pvalue <= 0.01
    assert any(p["part"].endswith("in each group") and p["pvalue"] <= 0.01 for p in result.parts)


@pytest.mark.parametrize(
    ("estimator", "count"), [(name, 2) for name in STREAMING] + [("projected", 3)]
)
@pytest.mark.parametrize("size", [2, 1000])
def test_the_spectral_null_is_that_of_permutations(rng, estimator, count, size):
    groups = np.arange(4000) // size
    data = rng.normal(size=(count, 4000)) + rng.normal(size=4000)[groups]
    problem = problem_of(*data, groups=groups)
    request = Request(None if estimator == "features" else 15, asymptotic_null="spectral")
    mixture = ESTIMATORS[estimator](problem, request).null_distribution().mixture
    options = {"estimator": estimator, "n_landmarks": request.n_landmarks, "n_resamples": 500}
    resamples = independence_test(
        *data, groups=groups, null="permutation", rng=0, **options
    ).resamples
    for alpha in (0.05, 0.5):
        assert abs(np.mean(resamples > mixture.isf(alpha)) - alpha) < 4 * math.sqrt(
            alpha * (1 - alpha) / 500
        )


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 700])
def test_the_level_beyond_permutations(rng, size):
    groups = np.arange(2100) // size
    samples = (rng.normal(size=(2, 2100)) + rng.normal(size=700)[groups] for _ in range(210))
    options = {"groups": groups, "kernel": "gaussian", "rng": rng, "workers": 1}
    results = [independence_test(*xy, **options) for xy in samples]
    assert {result.null for result in results} == {"spectral"}
    assert_level([result.pvalue for result in results])
    assert_level([result.pvalue for result in results], alpha=0.3)


@pytest.mark.parametrize("n", [100, 3000])
@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("n_free", [0, 1])
def test_variables_that_the_group_determines_show_nothing(rng, n, count, n_free):
    groups = rng.integers(6, size=n)
    data = [*rng.normal(size=(count - n_free, 6))[:, groups], *rng.normal(size=(n_free, n))]
    assert independence_test(*data, groups=groups, n_resamples=99, rng=0).pvalue == 1


@given(st.integers(0, 10**6), st.sampled_from([40, 2100]))
def test_the_labels_do_not_matter(seed, n):
    rng = np.random.default_rng(seed)
    groups, data = rng.integers(5, size=n), dependent(rng, n, (1, 1), strength=n**-0.25)
    results = [
        independence_test(*data, groups=labels, n_resamples=19, rng=0).pvalue
        for labels in (
            groups,
            np.array(list("zdaqb"))[groups],
            np.column_stack([groups % 2, -0.5 * groups]),
        )
    ]
    assert results == pytest.approx(results[:1] * 3)


@pytest.mark.parametrize(
    "options",
    [{"aggregate": [0.5, 1]}, {"null": "shift"}, {"pairwise": True}, {"redraw_landmarks": True}],
    ids=str,
)
def test_other_procedures_see_against_the_trend(rng, options):
    groups = np.arange(240) // 60
    x, noise, z = rng.normal(size=(3, 240))
    data = x + groups, -x + 0.5 * noise + groups, z
    assert independence_test(*data, groups=groups, n_resamples=99, rng=0, **options).pvalue <= 0.05


def test_very_many_groups_are_summed_in_order(rng, monkeypatch):
    data, groups = dependent(rng, 12_000, (1, 1), strength=0.1), rng.integers(6000, size=12_000)
    ordered = independence_test(*data, groups=groups, rng=0)
    monkeypatch.setattr("nmhsic._compute.blocks._MANY_GROUPS", math.inf)
    assert independence_test(*data, groups=groups, rng=0).pvalue == pytest.approx(ordered.pvalue)


def test_an_awkward_column_among_three_is_not_permuted_for_minutes(rng):
    groups, codes = rng.integers(5, size=30_000), rng.integers(3000, size=30_000)
    x, y = dependent(rng, 30_000, (1, 1), strength=0.3)
    result = independence_test(x, y, codes, groups=groups, kernel={"x2": "discrete"}, rng=0)
    assert (result.interactions, result.null) == (True, "spectral")
    assert result.parts[0]["variables"] == ("x0", "x1")
    assert result.pvalue <= 0.01
