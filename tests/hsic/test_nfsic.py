import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from nmhsic import hsic, independence_test
from nmhsic._common.arrays import to_host
from nmhsic._hsic.estimators import nfsic
from tests.helpers import dependent


def objective(data, parameters):
    locations = parameters[:6].reshape(3, 2), parameters[6:9].reshape(3, 1)
    kernels = [
        np.exp(-cdist(x, v, "sqeuclidean") / (2 * np.exp(log_width) ** 2))
        for x, v, log_width in zip(data, locations, parameters[9:], strict=True)
    ]
    products = np.prod([kernel - kernel.mean(axis=0) for kernel in kernels], axis=0)
    mean = products.mean(axis=0)
    return mean @ np.linalg.inv(np.cov(products.T, bias=True) + 1e-5 * np.eye(3)) @ mean


def test_objective_and_gradients(rng, on_backend):
    data, flat = dependent(rng, 80, (2, 1)), rng.normal(size=11) / 2
    value, gradients = nfsic.objective_and_gradients(
        [on_backend(x) for x in data],
        [on_backend(flat[:6].reshape(3, 2)), on_backend(flat[6:9].reshape(3, 1))],
        [on_backend(np.array(value)) for value in flat[9:]],
    )
    assert to_host(value) == pytest.approx(objective(data, flat), rel=1e-10)
    numerical = optimize.approx_fprime(flat, lambda parameters: objective(data, parameters))
    assert np.concatenate([to_host(g).ravel() for g in gradients]) == pytest.approx(
        numerical, abs=1e-6
    )


def test_optimising_raises_the_statistic_on_unseen_rows(rng, monkeypatch):
    x, y = rng.uniform(-np.pi, np.pi, size=(2, 6000))
    keep = rng.uniform(0, 2, size=6000) < 1 + np.sin(3 * x) * np.sin(3 * y)
    options = {"estimator": "nfsic", "n_resamples": 1, "rng": 0}
    tuned = independence_test(x[keep], y[keep], **options)
    monkeypatch.setattr(nfsic, "_STEPS", 0)
    untuned = independence_test(x[keep], y[keep], **options)
    assert tuned.statistic > 2 * untuned.statistic
    assert tuned.bandwidths[0] < untuned.bandwidths[0]


def test_the_limit_is_chi_square(rng, monkeypatch):
    monkeypatch.setattr(nfsic, "REGULARISER", 1e-14)
    with pytest.warns(UserWarning, match="optimised location"):
        result = independence_test(
            *rng.normal(size=(2, 400)), estimator="nfsic", null="spectral", rng=0
        )
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 5), rel=1e-4)


def test_it_is_no_estimate_of_hsic(rng):
    with pytest.raises(ValueError, match="not an estimate of HSIC"):
        hsic(*rng.normal(size=(2, 40)), estimator="nfsic")
