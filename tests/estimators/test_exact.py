import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic import hsic, independence_test
from nmhsic._common.arrays import to_host
from nmhsic._estimators.base import Request
from nmhsic._estimators.exact import Exact
from tests import naive
from tests.helpers import dependent, problem_of, random_orders


@pytest.mark.parametrize("widths", [(1, 1), (2, 1, 12), (1,) * 6])
def test_statistic_and_resamples(rng, on_backend, widths):
    n = 90
    data = dependent(rng, n, widths)
    grams = [naive.gaussian(x) for x in data]
    estimator = Exact(problem_of(*map(on_backend, data), max_memory=10**5), Request())
    assert estimator.statistic == pytest.approx(n * naive.v_statistic(grams), rel=1e-10)
    for null, orders in {
        "permutation": random_orders(rng, 3, len(widths), n),
        "bootstrap": rng.integers(n, size=(3, len(widths) - 1, n)),
    }.items():
        expected = [n * naive.v_statistic(naive.reordered(grams, order)) for order in orders]
        assert to_host(estimator.resampler(null).evaluate(orders)) == pytest.approx(expected, 1e-10)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 10), min_size=2, max_size=4))
def test_order_of_rows_and_variables_is_irrelevant(seed, widths):
    rng = np.random.default_rng(seed)
    data, rows = dependent(rng, 30, widths), rng.permutation(30)
    assert hsic(*(x[rows] for x in data[::-1])) == pytest.approx(hsic(*data), rel=1e-9)


@pytest.mark.filterwarnings("ignore:The .* null may be inaccurate")
class TestLimits:
    @staticmethod
    def explicit(rng):
        """With linear kernels the features are the data, so tensors can be written out."""
        data = [x + 1 for x in dependent(rng, 40, (2, 1, 3), strength=0.2)]
        return data, [x.mean(axis=0) for x in data]

    def test_spectral_weights(self, rng, on_backend):
        data, means = self.explicit(rng)
        tensor = functools.partial(functools.reduce, np.kron)
        influences = np.array(
            [
                tensor([x[i] for x in data])
                - sum(tensor([*means[:m], data[m][i], *means[m + 1 :]]) for m in range(3))
                + 2 * tensor(means)
                for i in range(40)
            ]
        )
        problem = problem_of(*map(on_backend, data), kernel="linear")
        law = Exact(problem, Request(limit="spectral")).limit().law
        assert law.weights == pytest.approx(
            np.linalg.eigvalsh(influences.T @ influences / 40)[::-1]
        )

    def test_gamma_for_a_kernel_whose_diagonal_varies(self, rng):
        data, means = self.explicit(rng)
        seconds, outers = [x.T @ x / 40 for x in data], [np.outer(mean, mean) for mean in means]
        tensor = functools.partial(functools.reduce, np.kron)
        singles = sum(tensor([*outers[:m], seconds[m], *outers[m + 1 :]]) for m in range(3))
        covariance = tensor(seconds) - singles + 2 * tensor(outers)
        mean = np.trace(covariance)
        variance = 2 * np.sum(covariance**2) * 40**2 * math.perm(34, 4) / math.perm(40, 6)
        result = independence_test(*data, kernel="linear", null="gamma")
        expected = stats.gamma.sf(result.statistic, mean**2 / variance, scale=variance / mean)
        assert result.pvalue == pytest.approx(expected, rel=1e-8)
