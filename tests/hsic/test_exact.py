import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic import hsic, independence_test
from nmhsic._common.arrays import to_host
from nmhsic._hsic.estimators.base import Request
from nmhsic._hsic.estimators.exact import Exact
from nmhsic._hsic.sums import expansion
from nmhsic._hsic.sums.pair_sums import pair_means
from nmhsic.kernels import Gaussian
from tests import naive
from tests.helpers import dependent, grams_of, mixed_columns, problem_of, random_orders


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


MARGINALS = {
    "normal": lambda x: x,
    "Cauchy": lambda x: np.tan(np.pi * (stats.norm.cdf(x / 1.3) - 0.5)),
    "tied": np.round,
    "sentinel": lambda x: np.where(np.arange(len(x))[:, None] == 3, -99999.0, x),
}


@pytest.fixture
def always_expands(monkeypatch):
    monkeypatch.setattr(expansion, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(expansion, "_PAIRS_PER_CELL", 0)


@pytest.mark.usefixtures("always_expands")
class TestExpansion:
    @given(
        st.integers(0, 10**6),
        st.sampled_from([0.0, 0.7]),
        st.lists(st.sampled_from([*MARGINALS]), min_size=2, max_size=2),
        st.sampled_from([0.02, 0.7, 30.0]),
    )
    def test_it_is_the_quadratic_formula(self, seed, strength, kinds, bandwidth):
        normal = dependent(np.random.default_rng(seed), 150, (1, 1), strength)
        data = [MARGINALS[kind](x) for kind, x in zip(kinds, normal, strict=True)]
        estimator = Exact(problem_of(*data, kernel=Gaussian(bandwidth)), Request())
        expected = 150 * naive.v_statistic([naive.gaussian(x, bandwidth) for x in data])
        assert isinstance(estimator.sums, expansion.Expansion)
        assert estimator.statistic == pytest.approx(expected, rel=1e-9, abs=1e-12)

    @pytest.mark.parametrize("kinds", [(0, 0), (0, 7), (40, 0), (3, 40)])
    def test_all_the_sums_of_the_gamma_null(self, rng, on_backend, kinds):
        data, kernels = mixed_columns(rng, 300, kinds)
        problem = problem_of(*map(on_backend, data), kernel=kernels, max_memory=10**6)
        found, expected = expansion.Expansion.of(problem), pair_means(problem)
        assert found.terms() == pytest.approx(expected.terms(), rel=1e-12)
        for name in ("squares", "rows", "diagonals"):
            assert getattr(found.pair_means(), name) == pytest.approx(getattr(expected, name), 1e-9)

    @pytest.mark.parametrize(
        ("change", "options"),
        [
            (lambda x: x, {"kernel": "laplace"}),
            (lambda x: np.hstack([x, x**2]), {}),
            (lambda x: np.vstack([[1e30], x[1:]]), {}),
            (lambda x: x, {"kernel": Gaussian(1e-3), "max_memory": 10**5}),
        ],
    )
    def test_elsewhere_the_quadratic_sums_stand_in(self, rng, change, options):
        x, y = rng.normal(size=(2, 100, 1))
        assert expansion.Expansion.of(problem_of(change(x), y, **options)) is None


def test_many_independent_rows_keep_their_digits(rng):
    x, y = rng.normal(size=2500), rng.lognormal(size=2500)
    expected = naive.v_statistic([naive.gaussian(x, 0.7), naive.gaussian(y, 0.7)])
    assert isinstance(Exact(problem_of(x, y), Request()).sums, expansion.Expansion)
    assert hsic(x, y, estimator="exact", kernel=Gaussian(0.7)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("kinds", "bandwidth"),
    [
        ((0, 0), None),
        ((0, 5), None),
        ((4, 5), None),
        ((0, 0, 0), None),
        ((0, 6, 0), None),
        ((3, 3, 3), None),
        ((0, 0), 0.01),  # the rank is too high for the Gram matrices to be factored
    ],
    ids=str,
)
def test_resamples_of_scalars_and_categories(rng, monkeypatch, kinds, bandwidth):
    data, kernels = mixed_columns(rng, 320, kinds)
    grams, orders = grams_of(data, kernels), random_orders(rng, 3, len(kinds), 320)
    if bandwidth is None:  # no Gram matrix may be stored
        monkeypatch.delattr("nmhsic._compute.array.ArrayBackend.tables")
    else:
        kernels, grams = Gaussian(bandwidth), [naive.gaussian(x, bandwidth) for x in data]
    resampler = Exact(problem_of(*data, kernel=kernels), Request()).resampler("permutation")
    expected = [320 * naive.v_statistic(naive.reordered(grams, order)) for order in orders]
    assert resampler.evaluate(orders) == pytest.approx(expected, rel=1e-10)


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
        mixture = Exact(problem, Request(asymptotic_null="spectral")).null_distribution().mixture
        assert mixture.weights == pytest.approx(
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
