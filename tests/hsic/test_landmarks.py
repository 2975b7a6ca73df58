"""The Nyström, projected and Nyström-features estimators."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmhsic import hsic, independence_test
from nmhsic._common.arrays import to_host
from nmhsic._hsic.estimators import ESTIMATORS
from nmhsic._hsic.estimators.base import Request
from nmhsic._hsic.sums import landmark_moments, landmarks
from tests import naive
from tests.helpers import dependent, problem_of, random_orders

NAMES = ["nystrom", "projected", "nystrom-features"]


def by_formula(name, grams, rows_of_each):
    if name == "nystrom":
        return naive.nystrom_lemma(grams, rows_of_each[0])
    if name == "projected":
        return naive.projected(grams, rows_of_each)
    return naive.v_statistic(list(map(naive.nystrom_gram, grams, rows_of_each)))


@pytest.mark.parametrize(
    ("widths", "tolerance"),
    [((3, 4), 1e-9), ((3, 12, 4), 1e-9), ((1, 1, 1, 1), 1e-5)],  # scalars' matrices are singular
)
def test_nystrom_is_the_papers_lemma(rng, on_backend, widths, tolerance):
    data = dependent(rng, 150, widths)
    rows = rng.choice(150, 50, replace=False)
    rows = rows if 1 in widths else np.append(rows, rows[:5])
    value = hsic(*map(on_backend, data), estimator="nystrom", landmarks=rows)
    assert value == pytest.approx(
        naive.nystrom_lemma(list(map(naive.gaussian, data)), rows), tolerance
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("widths", [(1, 1), (2, 9)])
def test_every_row_a_landmark_gives_the_exact_value(rng, name, widths):
    data = dependent(rng, 80, widths)
    grams = [naive.gaussian(x) for x in data]
    value = hsic(*data, estimator=name, landmarks=np.arange(80))
    if name == "projected":  # the product of the marginals lies outside the rows' span
        assert value == pytest.approx(naive.projected(grams, [np.arange(80)] * 2), rel=1e-6)
    else:
        assert value == pytest.approx(naive.v_statistic(grams), rel=1e-7)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("given_rows", [None, np.arange(5, 25)])
@pytest.mark.parametrize("max_memory", [10**5, 10**9])
def test_statistic_and_resamples(rng, on_backend, name, given_rows, max_memory):
    n = 120
    data = dependent(rng, n, (3, 9) if name == "nystrom-features" else (3, 9, 4))
    problem = problem_of(*map(on_backend, data), max_memory=max_memory)
    estimator = ESTIMATORS[name](problem, Request(20, given_rows))
    resampler = estimator.resampler("permutation")
    held = resampler.held_rows
    rows = landmarks.independent_rows(problem, 20) if held is None else [held] * len(data)
    grams = [naive.gaussian(x) for x in data]
    assert estimator.statistic == pytest.approx(n * by_formula(name, grams, rows), rel=1e-8)

    free = np.setdiff1d(np.arange(n), [] if held is None else held)
    draws = random_orders(rng, 2, len(data), len(free))
    for draw, value in zip(draws, to_host(resampler.evaluate(draws)), strict=True):
        order = np.tile(np.arange(n), (len(data) - 1, 1))
        order[:, free] = free[draw]
        moved = [rows[0], *(np.argsort(o)[r] for o, r in zip(order, rows[1:], strict=True))]
        expected = by_formula(name, naive.reordered(grams, order), moved)
        assert value == pytest.approx(n * expected, rel=1e-8)


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(1, 40))
def test_a_projection_is_no_longer_than_the_whole(seed, count, n_landmarks):
    data = dependent(np.random.default_rng(seed), 40, [2] * count)
    value = hsic(*data, estimator="projected", n_landmarks=n_landmarks, rng=seed)
    assert 0 <= value <= hsic(*data, estimator="exact") * (1 + 1e-9)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("draw", ["standard_normal", "standard_cauchy"])
def test_evaluating_only_the_pivots_changes_nothing(rng, monkeypatch, name, draw):
    data = getattr(rng, draw)((2, 6000))
    quick = independence_test(*data, estimator=name, rng=0)
    monkeypatch.setattr(landmarks, "_FEWEST_ROWS_FOR_PIVOTS", math.inf)
    plain = independence_test(*data, estimator=name, rng=0)
    assert quick.statistic == pytest.approx(plain.statistic, rel=1e-5)
    assert quick.pvalue == pytest.approx(plain.pvalue, abs=1e-5)


def test_projected_spectral_weights(rng, on_backend):
    data = dependent(rng, 600, (3, 3, 3))
    problem = problem_of(*map(on_backend, data))
    rows = landmarks.independent_rows(problem, 12)
    values = [naive.gaussian(x)[chosen] for x, chosen in zip(data, rows, strict=True)]
    seconds = [features @ features.T / 600 for features in values]
    outers = [np.outer(features.mean(axis=1), features.mean(axis=1)) for features in values]
    singles = sum(math.prod([*outers[:m], seconds[m], *outers[m + 1 :]]) for m in range(3))
    covariance = math.prod(seconds) - singles + 2 * math.prod(outers)
    joint = math.prod(features[:, r] for features, r in zip(values, rows, strict=True))
    expected = np.sort(np.linalg.eigvals(np.linalg.solve(joint, covariance)).real)[::-1]
    mixture = (
        ESTIMATORS["projected"](problem, Request(12, asymptotic_null="spectral"))
        .null_distribution()
        .mixture
    )
    assert mixture.weights == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", [*NAMES, "rff"])
@pytest.mark.parametrize("subsampled", [False, True])
def test_the_spectral_null_is_that_of_permutations(rng, monkeypatch, name, subsampled):
    if subsampled:
        monkeypatch.setattr(landmark_moments, "_MOST_FEATURES_FOR_ALL_ROWS", 0)
        monkeypatch.setattr(landmark_moments, "_ROWS_FOR_COVARIANCE", 2400)
    data = rng.normal(size=(2, 2500, 10))
    options = {"estimator": name, "n_landmarks": 15, "rng": 1}
    resamples = independence_test(*data, null="permutation", n_resamples=2000, **options).resamples
    for alpha in (0.05, 0.5):
        critical = independence_test(*data, null="spectral", alpha=alpha, **options).critical_value
        assert abs(np.mean(resamples > critical) - alpha) < 4 * math.sqrt(
            alpha * (1 - alpha) / 2000
        )
