import numpy as np
import pytest

from nmhsic import hsic
from nmhsic._common.random import draw_seed, stream
from nmhsic.kernels import Gaussian, Laplace, Matern
from tests import naive
from tests.helpers import dependent


def test_against_the_gram_matrix_of_the_same_frequencies(rng, on_backend):
    data = dependent(rng, 70, (1, 3))
    frequencies = stream(draw_seed(5), "frequencies")
    grams = []
    for x in data:
        omega = frequencies.standard_normal((9, x.shape[1])) / naive.median_bandwidth(x)
        grams.append(np.cos((x[:, None] - x[None]) @ omega.T).mean(axis=2))
    value = hsic(*map(on_backend, data), estimator="rff", n_landmarks=9, rng=5)
    assert value == pytest.approx(naive.v_statistic(grams), rel=1e-9)


@pytest.mark.parametrize("kernel", [Gaussian(), Laplace(), Matern(nu=1.5), Matern(nu=2.5)])
def test_the_mean_over_frequencies_is_the_exact_value(rng, kernel):
    data = dependent(rng, 60, (1, 2), strength=2)
    values = [
        hsic(*data, estimator="rff", kernel=kernel, n_landmarks=200, rng=rng) for _ in range(60)
    ]
    assert abs(np.mean(values) - hsic(*data, kernel=kernel)) < 4 * np.std(values) / np.sqrt(60)


def test_other_kernels_are_refused(rng):
    with pytest.raises(ValueError, match="'x1' has the discrete one"):
        hsic(rng.normal(size=20), ["a", "b"] * 10, estimator="rff")
