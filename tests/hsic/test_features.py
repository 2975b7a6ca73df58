"""The "features" estimator, which "auto" uses for up to four variables on many rows."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nmhsic import hsic, independence_test
from nmhsic._common.arrays import to_host
from nmhsic._hsic.estimators.base import Request
from nmhsic._hsic.estimators.features import Features
from tests import naive
from tests.helpers import grams_of, mixed_columns, problem_of, random_orders


@pytest.mark.parametrize(
    ("kinds", "tolerance"),
    [
        ((0, 0), 2e-3),
        ((300, 0), 2e-3),
        ((0, 5, 0), 5e-3),
        ((0, 0, 0, 0), 2e-2),
        ((300, 200), 1e-9),
        ((300, 2, 200, 7), 1e-9),
    ],
    ids=str,
)
def test_statistic_and_resamples_are_dhsics(rng, on_backend, kinds, tolerance):
    columns, kernels = mixed_columns(rng, 400, kinds)
    estimator = Features(problem_of(*map(on_backend, columns), kernel=kernels), Request())
    grams = grams_of(columns, kernels)
    assert estimator.statistic == pytest.approx(400 * naive.v_statistic(grams), rel=tolerance)
    draws = random_orders(rng, 2, len(kinds), 400)
    expected = [400 * naive.v_statistic(naive.reordered(grams, draw)) for draw in draws]
    # Under independence, the weak directions that are left out count for more.
    found = to_host(estimator.resampler("permutation").evaluate(draws))
    assert found == pytest.approx(expected, rel=5 * tolerance)


def test_more_cells_than_an_integer_can_number():
    x = np.arange(120_000) // 2
    expected = 1 / 60_000 - 60_000.0**-4
    assert hsic(x, x, x, x, kernel="discrete", estimator="features") == pytest.approx(expected)


@pytest.mark.parametrize(
    "kinds", [(0, 0), (0, 0, 0), (150, 0, 0), (0, 3, 60, 0), (40, 40)], ids=str
)
def test_the_spectral_null_is_that_of_permutations(rng, kinds):
    columns, kernels = mixed_columns(rng, 2500, kinds)
    estimator = Features(problem_of(*columns, kernel=kernels), Request(asymptotic_null="spectral"))
    options = {"estimator": "features", "kernel": kernels, "n_resamples": 600, "rng": 0}
    resamples = independence_test(*columns, null="permutation", **options).resamples
    for alpha in (0.05, 0.5):
        error = np.mean(resamples > estimator.null_distribution().mixture.isf(alpha)) - alpha
        assert abs(error) < 4 * math.sqrt(alpha * (1 - alpha) / 600)


@pytest.mark.parametrize("others", [0, 1, 2, 4])
def test_a_category_of_3000_levels_shows_its_dependence(rng, others):
    codes = rng.integers(3000, size=100_000)
    y = 0.12 * rng.normal(size=3000)[codes] + rng.normal(size=100_000)
    result = independence_test(pd.Categorical(codes), y, *rng.normal(size=(others, 100_000)), rng=0)
    assert result.pvalue <= 0.01


@pytest.mark.parametrize("shared", [2, 4])
def test_two_rare_events_get_fishers_pvalue(shared):
    x, y = np.zeros((2, 200_000), dtype=bool)
    x[:300], y[300 - shared : 900 - shared] = True, True
    result = independence_test(x, y, interactions=False, n_resamples=3999, rng=0)
    expected = stats.hypergeom.sf(shared - 1, 200_000, 300, 600)
    assert (result.estimator, result.null) == ("features", "permutation")
    assert result.pvalue == pytest.approx(expected, abs=4 * math.sqrt(expected / 3999))


def test_an_event_too_rare_for_the_pilot_rows_is_seen(rng):
    x, y = np.arange(100_000) < 12, rng.normal(size=100_000)
    y[:12] = 1.5 + 0.1 * y[:12]
    assert independence_test(x, y, rng=0).pvalue <= 0.01
    wide = np.column_stack([x, 2 * x])
    assert independence_test(wide, y, estimator="features", rng=0).pvalue <= 0.01


def test_a_constant_among_the_variables_changes_nothing(rng):
    columns, kernels = mixed_columns(rng, 2500, (0, 4))
    expected = independence_test(*columns, kernel=kernels, rng=0)
    with pytest.warns(UserWarning, match="constant"):
        result = independence_test(*columns, np.ones(2500), kernel=[*kernels, None], rng=0)
    assert (result.statistic, result.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
