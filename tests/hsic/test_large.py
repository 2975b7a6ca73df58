"""The procedures that replace resampling on many rows."""

import numpy as np
import pytest

from nmhsic import independence_test
from nmhsic.kernels import Gaussian
from tests import naive
from tests.helpers import autoregressive

FACTORS = (1 / 8, 1 / 4, 1 / 2, 1, 2)


@pytest.mark.parametrize("n", [1000, 1009], ids=["smooth", "prime"])
@pytest.mark.parametrize("estimator", ["exact", "features", "nystrom-features"])
def test_all_shifts_at_once_are_the_shifts_one_by_one(rng, on_backend, monkeypatch, estimator, n):
    data = [on_backend(np.tanh(autoregressive(rng, n))) for _ in range(2)]
    options = {"estimator": estimator, "null": "shift", "n_resamples": 7, "rng": 0}
    at_once = independence_test(*data, **options)
    monkeypatch.setattr("nmhsic._hsic.resamplers.cross_covariance._MOST_CORRELATIONS", 0)
    one_by_one = independence_test(*data, **options)
    assert at_once.resamples == pytest.approx(one_by_one.resamples, rel=1e-9)
    assert at_once.pvalue == one_by_one.pvalue


def test_shifts_of_a_periodic_series_tie(rng):
    x = np.tile(rng.normal(size=4), 300)
    result = independence_test(x, x**2, null="shift", n_resamples=399, rng=0)
    assert len(np.unique(result.resamples.round(6))) <= 4
    assert result.pvalue > 0.15


def test_aggregation_follows_simes(rng):
    x, noise = rng.normal(size=(2, 4000))
    y = noise + 0.05 * x
    options = {"estimator": "features", "null": "spectral", "rng": 0}
    single = [
        independence_test(x, y, kernel=Gaussian(factor), **options).pvalue for factor in FACTORS
    ]
    result = independence_test(x, y, kernel=Gaussian(1.0), aggregate=True, **options)
    assert result.pvalue == pytest.approx(np.min(5 * np.sort(single) / np.arange(1, 6)))
    for factor, rejects in [(0.9, False), (1.1, True)]:
        options["alpha"] = factor * result.pvalue
        aggregated = independence_test(x, y, kernel=Gaussian(1.0), aggregate=True, **options)
        assert (aggregated.statistic > aggregated.critical_value) == rejects


@pytest.mark.parametrize(
    ("frequency", "factors", "estimator"),
    [(7, True, "features"), (25, [1 / 40], "nystrom-features")],
)
def test_aggregation_on_many_rows_sees_fine_waves(rng, frequency, factors, estimator):
    x, y = rng.uniform(-np.pi, np.pi, size=(2, 20_000))
    keep = rng.uniform(0, 2, len(x)) < 1 + 0.7 * np.sin(frequency * x) * np.sin(frequency * y)
    result = independence_test(x[keep], y[keep], aggregate=factors, rng=0)
    assert (result.estimator, result.null) == (estimator, "spectral")
    assert (
        result.pvalue < 1e-4 < independence_test(x[keep], y[keep], kernel="gaussian", rng=0).pvalue
    )


def test_aggregation_on_many_rows_holds_its_level(rng):
    draws = (rng.exponential(size=(2, 2100)) for _ in range(210))
    results = [independence_test(*draw, aggregate=[0.5, 1, 2], rng=rng) for draw in draws]
    assert {result.null for result in results} == {"spectral"}
    naive.assert_level([result.pvalue for result in results], alpha=0.2)


def test_aggregation_permutes_rare_events():
    rows = np.arange(20_000)
    result = independence_test(
        rows < 20, abs(rows - 25) < 10, aggregate=True, n_resamples=99, time=False, rng=0
    )
    assert (result.null, result.n_aggregated, result.pvalue) == ("permutation", 5, 0.01)


@pytest.mark.parametrize("count", [3, 4])
def test_single_precision_products_move_little(rng, on_backend, monkeypatch, count):
    data = [on_backend(column) for column in rng.normal(size=(count, 4000))]
    expected = independence_test(*data, rng=0).statistic
    monkeypatch.setattr("nmhsic._hsic.sums.product._PRODUCTS_WORTH_ROUNDING", 0)
    found = independence_test(*data, rng=0).statistic
    assert found == pytest.approx(expected, rel=1e-4)
    assert found != expected
