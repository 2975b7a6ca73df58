import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist, pdist

from nmhsic import hsic, independence_test
from nmhsic.kernels import Discrete, Gaussian, Laplace, Linear, Matern, Precomputed
from tests import naive
from tests.helpers import dependent


def matern(x, nu, bandwidth):
    r = np.maximum(math.sqrt(2 * nu) * cdist(x, x) / bandwidth, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


GRAMS = {
    Gaussian(): naive.gaussian,
    Gaussian(2.0): lambda x: naive.gaussian(x, 2.0),
    Laplace(): lambda x: np.exp(-cdist(x, x) / naive.median_bandwidth(x)),
    Matern(3.0, nu=0.5): lambda x: matern(x, 0.5, 3.0),
    Matern(3.0): lambda x: matern(x, 1.5, 3.0),
    Matern(3.0, nu=2.5): lambda x: matern(x, 2.5, 3.0),
    Linear(): lambda x: x @ x.T,
    Discrete(): naive.discrete,
    (lambda a, b: (1 + a @ b.T) ** 2): lambda x: (1 + x @ x.T) ** 2,
    Precomputed(): naive.gaussian,
}


@pytest.mark.parametrize("kernel", GRAMS, ids=lambda kernel: type(kernel).__name__)
@pytest.mark.parametrize("width", [2, 11])
def test_every_kernel_with_every_estimator(rng, on_backend, kernel, width):
    x, y = (np.round(variable) for variable in dependent(rng, 50, (width, 3), strength=1))
    grams, rows = [GRAMS[kernel](x), naive.gaussian(y)], np.arange(0, 50, 5)
    data = on_backend(grams[0] if kernel == Precomputed() else x), on_backend(y)
    expected = {
        "nystrom": naive.nystrom_lemma(grams, rows),
        "projected": naive.projected(grams, [rows, rows]),
        "nystrom-features": naive.v_statistic([naive.nystrom_gram(gram, rows) for gram in grams]),
    }
    assert hsic(*data, kernel=[kernel, None]) == pytest.approx(naive.v_statistic(grams), rel=1e-9)
    for name, value in expected.items():
        estimate = hsic(*data, kernel=[kernel, None], estimator=name, landmarks=rows)
        assert estimate == pytest.approx(value, rel=1e-7)


def test_wide_rows_far_from_the_centre_keep_their_digits(rng, on_backend):
    x, y = dependent(rng, 60, (12, 1))
    x[:15] += 1e9
    expected = naive.v_statistic([naive.gaussian(x, 3.0), naive.gaussian(y, 3.0)])
    assert hsic(on_backend(x), on_backend(y), kernel=Gaussian(3.0)) == pytest.approx(expected, 1e-6)


def test_mostly_tied_values_use_the_other_distances(rng):
    x = np.where(np.arange(100) < 80, 0, rng.normal(size=100))
    distances = np.sort(pdist(x[:, None]))
    distances = distances[distances > 0]
    result = independence_test(x, rng.normal(size=100), n_resamples=1)
    assert result.bandwidths[0] == pytest.approx(distances[len(distances) // 2] / math.sqrt(2))


def test_a_value_too_rare_to_be_sampled_still_sets_the_scale(rng):
    x = np.zeros(100_000)
    x[7] = 1e-9
    result = independence_test(x, rng.normal(size=100_000), n_resamples=1, rng=0)
    assert result.bandwidths[0] == pytest.approx(1e-9 / math.sqrt(2))


def overlap(left, right):
    return [[len(set(a) & set(b)) / len(set(a) | set(b)) for b in right] for a in left]


@pytest.mark.parametrize("make", [lambda k: "abcdefgh"[:k], lambda k: set(range(k)), nx.path_graph])
@pytest.mark.parametrize("estimator", ["exact", "nystrom", "projected", "nystrom-features"])
def test_strings_sets_and_graphs(rng, make, estimator):
    sizes = rng.integers(1, 9, size=60)
    objects, y = [make(int(size)) for size in sizes], sizes + rng.normal(size=60)
    options = {"estimator": estimator, "n_resamples": 99, "rng": 0}
    result = independence_test(objects, y, kernel=[overlap, None], **options)
    same = independence_test(overlap(objects, objects), y, kernel=["precomputed", None], **options)
    assert result.statistic == pytest.approx(same.statistic)
    assert (result.pvalue, result.kernels) == (0.01, ("overlap", "Gaussian"))


def test_a_function_sees_the_shape_it_was_given_and_cannot_change_it(rng):
    x, y = rng.normal(size=(2, 30))

    def vandal(left, right):
        gram = np.exp(-0.5 * np.subtract.outer(left, right) ** 2)
        left[:] = 0
        return gram

    assert hsic(x, y, kernel=vandal) == pytest.approx(hsic(x, y, kernel=Gaussian(1)))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda a, b: np.ones(len(a)), r"'x0' must take two batches"),
        (lambda a, b: np.abs(np.subtract.outer(a, b)), "'x0' looks like distances"),
        (lambda a, b: np.subtract.outer(a, b), "'x0' is not symmetric"),
        (lambda a, b: np.full((len(a), len(b)), np.nan), "'x0' returned missing"),
        ("gauss", 'must be one of "gaussian"'),
        (["gaussian"] * 3, "one for each of the 2 variables"),
        ({"age": "linear"}, 'names "age"'),
        (Gaussian, r"write Gaussian\(\)"),
        (0.5, "must be a kernel"),
    ],
)
def test_bad_kernels(rng, kernel, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hsic(*rng.normal(size=(2, 20)), kernel=kernel)


@pytest.mark.parametrize("bandwidth", [0, -1, np.nan, np.inf, "1", True])
def test_bad_parameters(bandwidth):
    with pytest.raises(ValueError, match="`bandwidth` must be a positive"):
        Gaussian(bandwidth)
    with pytest.raises(ValueError, match="`nu` must be"):
        Matern(nu=bandwidth)


def test_linear_kernel_far_from_zero_warns(rng):
    with pytest.warns(UserWarning, match="'x0' lies far from zero"):
        hsic(rng.normal(size=20) + 1e6, rng.normal(size=20), kernel="linear")


@given(st.integers(0, 10**6), st.integers(201, 600), st.sampled_from([0, 1, 3, 15]))
def test_a_scalars_bandwidth_needs_no_list_of_all_distances(seed, n, digits):
    x = np.random.default_rng(seed).standard_cauchy(n).round(digits)
    bandwidths = hsic(x, x, estimator="projected", n_landmarks=1, return_bandwidths=True)[1]
    assert bandwidths[0] == pytest.approx(naive.median_bandwidth(x), rel=1e-12)
