import numpy as np
import pytest

from nmhsic import independence_test
from tests.helpers import ESTIMATORS, autoregressive, dependent


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_uncorrelated_dependence_is_found(rng, estimator):
    x = rng.normal(size=400)
    y = x**2 + rng.normal(size=400)
    assert independence_test(x, y, estimator=estimator, n_resamples=199, rng=rng).pvalue <= 0.01


def test_landmark_tests_keep_most_of_the_exact_power(rng):
    samples = [dependent(rng, 150, [1] * 4, strength=0.5) for _ in range(60)]

    def power(estimator):
        options = {"estimator": estimator, "n_resamples": 99, "rng": rng}
        return np.mean([independence_test(*data, **options).pvalue <= 0.05 for data in samples])

    exact = power("exact")
    assert 0.3 < exact < 1
    assert power("projected") > 0.8 * exact
    assert power("nystrom") > 0.5 * exact


def test_aggregation_finds_what_the_median_bandwidth_misses(rng):
    x, y = rng.uniform(-np.pi, np.pi, size=(2, 1600))
    keep = rng.uniform(0, 2, size=1600) < 1 + np.sin(5 * x) * np.sin(5 * y)
    options = {"n_resamples": 299, "rng": rng}
    plain = independence_test(x[keep], y[keep], **options)
    aggregated = independence_test(x[keep], y[keep], aggregate=True, **options)
    assert aggregated.pvalue < 0.05 < plain.pvalue
    assert aggregated.statistic > aggregated.critical_value
    assert aggregated.bandwidths[0] < plain.bandwidths[0] / 3


def test_shifts_still_find_real_dependence(rng):
    x = autoregressive(rng, 600)
    assert independence_test(x, x + autoregressive(rng, 600), null="shift", rng=rng).pvalue < 0.05
