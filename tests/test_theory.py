import math

import numpy as np
import pytest

from nmhsic import hsic
from nmhsic.kernels import Gaussian
from nmhsic.theory import error_bound, suggest_landmarks
from tests import naive


def test_the_bound_is_the_papers_proposition(rng, on_backend):
    n, count, delta = 300, 100, 0.02
    data = rng.normal(size=(2, n))
    grams = [naive.gaussian(x) for x in data]

    def terms(gram):
        penalty = 12 * math.log(count / delta) / count
        dimension = np.trace(gram @ np.linalg.inv(gram + n * penalty * np.eye(n)))
        c1 = 2 * math.sqrt(2 * math.log(6 / delta))
        c2 = 4 * math.sqrt(3) * math.log(12 / delta)
        c3 = 12 * math.sqrt(3 * math.log(12 / delta))
        return c1 / n**0.5 + c2 / count + c3 * (math.log(count / delta) * dimension) ** 0.5 / count

    with pytest.warns(UserWarning, match="condition on the landmarks is not met"):
        result = error_bound(*map(on_backend, data), n_landmarks=count, delta=delta)
    expected = terms(grams[0] * grams[1]) + (1 + terms(grams[0])) * (1 + terms(grams[1])) - 1
    assert (result.bound, result.probability) == pytest.approx((expected, 0.94))
    factor = max(67, 12 * n / np.linalg.norm(grams[0] * grams[1], 2))
    needed = next(k for k in range(2, 10**4) if k >= factor * math.log(k / delta))
    assert (result.required_landmarks, result.condition_met) == (needed, False)


def test_the_bound_covers_a_gaussian_whose_hsic_is_known(rng):
    covariance = np.array([[1, 0.8], [0.8, 1]])
    a, b, c = (
        np.linalg.det(np.eye(2) + s) ** -0.5
        for s in (2 * covariance, 2 * np.eye(2), covariance + np.eye(2))
    )
    data = rng.multivariate_normal([0, 0], covariance, 50_000)
    options = {"kernel": Gaussian(1), "n_landmarks": 900, "rng": 0}
    error = abs(hsic(data, **options) ** 0.5 - (a + b - 2 * c) ** 0.5)
    result = error_bound(data, **options)
    assert result.condition_met
    assert error < 1 / math.sqrt(50_000) < result.bound


def test_rules_for_the_landmarks():
    assert suggest_landmarks(10**4, delta=0.1) == math.ceil(100 * math.log(1000))
    assert suggest_landmarks(10**4, c=600) == math.ceil(100 * math.log(10**4))
    assert suggest_landmarks(10**6, decay="polynomial", gamma=0.5) == math.ceil(1e4 * math.log(2e7))
    assert suggest_landmarks(100, decay="polynomial", gamma=1) == 100


def test_refusals(rng):
    data = rng.normal(size=(50, 2))
    with pytest.raises(ValueError, match="bounded kernels"):
        error_bound(data, kernel="linear")
    with pytest.raises(ValueError, match="`delta` must be below"):
        error_bound(data, delta=0.4)
    with pytest.raises(ValueError, match="`gamma` is needed"):
        suggest_landmarks(100, decay="polynomial")
