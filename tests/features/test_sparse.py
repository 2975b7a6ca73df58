"""Landmarks see the rare rows of a sparse variable, whatever its kernel."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from nmhsic import hsic, independence_test
from nmhsic._common.arrays import to_host
from nmhsic._features.sparse import with_rare_rows
from tests.helpers import problem_of
from tests.naive import FEWEST_DRAWS, assert_level


def sparse_counts(rng, n, width):
    x = np.zeros((n, width))
    x[rng.choice(n, (5, width), replace=False), np.arange(width)] = rng.integers(1, 4, (5, width))
    return x


def squared_covariances(x, y):
    return np.sum(((x - x.mean(axis=0)).T @ (y - y.mean()) / len(x)) ** 2)


@pytest.mark.parametrize("width", [1, 20])
@pytest.mark.parametrize("kernel", ["linear", lambda a, b: 1 + a @ b.T], ids=["linear", "function"])
def test_a_kernel_that_is_constant_at_zero_sees_sparse_counts(rng, on_backend, width, kernel):
    x = sparse_counts(rng, 5000, width)  # the pilot rows miss a third of the columns
    y = x[:, -1:]
    for seed in range(3):
        found = hsic(on_backend(x), on_backend(y), kernel=kernel, estimator="features", rng=seed)
        assert found == pytest.approx(squared_covariances(x, y), rel=1e-3)


@pytest.mark.parametrize(("width", "offset"), [(1, 0), (20, 1)])
def test_a_precomputed_kernel_sees_sparse_counts(rng, on_backend, width, offset):
    x = sparse_counts(rng, 3000, width)
    y = x[:, -1:]
    variables = on_backend(offset + x @ x.T), on_backend(y)
    for seed in range(3):
        found = hsic(*variables, kernel=["precomputed", "linear"], estimator="features", rng=seed)
        assert found == pytest.approx(squared_covariances(x, y), rel=1e-3)


@pytest.mark.slow
def test_rare_rows_as_landmarks_keep_the_level(rng):
    options = {"kernel": "linear", "estimator": "features", "n_resamples": 19, "workers": 1}
    samples = ((sparse_counts(rng, 1500, 3), rng.normal(size=1500)) for _ in range(FEWEST_DRAWS))
    assert_level([independence_test(*sample, rng=rng, **options).pvalue for sample in samples])


def test_landmarks_that_see_every_row_keep_their_released_numbers():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=3000) * (rng.random(3000) < 0.25)
    y = 0.1 * x + rng.normal(size=3000)

    def gaussian(left, right):
        return np.exp(-((left[:, None] - right) ** 2) / 2)

    found = hsic(x, y, kernel=gaussian, estimator="features", rng=0)
    assert found == pytest.approx(0.00022462479, rel=1e-4)  # recorded at 252faee


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(20_000) // 10}])
def test_a_common_column_is_found_among_rare_ones_of_less_variance(rng, options):
    n, count = 20_000, 100
    x = np.zeros((n, count + 1))
    x[rng.choice(n, count, replace=False), np.arange(count)] = 30
    x[:, -1] = rng.random(n) < 0.2
    y = 0.3 * x[:, -1] + rng.normal(size=n)
    assert independence_test(x, y, kernel="linear", rng=0, **options).pvalue < 1e-4


def test_rare_columns_get_no_more_weight_than_they_have(rng):
    n, count = 30_000, 300  # more columns than features, so the weights decide which stay
    x = np.zeros((n, count + 1))
    x[rng.choice(n, count, replace=False), np.arange(count)] = 30
    x[:, -1] = rng.random(n) < 0.2
    y = x[:, -1:] + rng.normal(size=(n, 1))
    found = hsic(x, y, kernel="linear", estimator="features", rng=0)
    assert found == pytest.approx(squared_covariances(x, y), rel=0.02)


def test_a_function_gets_only_rows_that_occur(rng):
    x = np.eye(3)[np.r_[1, 2, np.zeros(4998, int)]]

    def of_unit_vectors(left, right):
        assert (left.sum(axis=1) == 1).all()
        return left[:, 1:] @ right[:, 1:].T

    y = x[:, 2:]
    for seed in range(3):
        found = hsic(x, y, kernel=[of_unit_vectors, "linear"], estimator="features", rng=seed)
        assert found == pytest.approx(squared_covariances(x[:, 1:], y), rel=1e-3)


def test_rare_rows_are_found_in_dask_and_among_counts(rng):
    x = sparse_counts(rng, 50_000, 1)
    found = hsic(
        *[da.from_array(x, chunks=20_000)] * 2, kernel="linear", estimator="features", rng=0
    )
    assert found == pytest.approx(squared_covariances(x, x), rel=1e-3)
    values, counts = np.unique(x, return_counts=True)
    assert independence_test(values, values, kernel="linear", counts=counts, rng=0).pvalue < 0.01


def test_a_rare_column_is_seen_beside_many_distinct_rows(rng):
    n = 20_000
    x = np.column_stack([rng.normal(size=n) * (np.arange(n) % 10 > 6), np.zeros(n)])
    x[:80:10, 1] = 100
    for seed in range(4):
        found = hsic(x, x[:, 1], kernel="linear", estimator="features", rng=seed)
        assert found == pytest.approx(squared_covariances(x, x[:, 1:]), rel=1e-3)


def test_a_matrix_gives_its_rare_rows_their_true_weight(rng):
    x = np.column_stack([np.arange(3000) % 5 == 0, np.arange(3000) == 1]).astype(float)
    fitted = with_rare_rows(problem_of(x @ x.T, x, kernel=["precomputed", "linear"]), 0, 256)
    is_rare = x[to_host(fitted.points)[:, 0].astype(int)].any(axis=1)
    assert fitted.weights[is_rare].sum() == pytest.approx(1000 * x.any(axis=1).mean())


def test_rare_values_that_the_first_regression_misses_are_scored(rng):
    n = 30_000
    table = pd.DataFrame({"rare": np.isin(np.arange(n), [5, 50]) * 1.0})
    table["letter"] = rng.choice(["u", "v"], n)
    y = rng.normal(size=n) + (table.letter == "u")
    assert independence_test(table, y, clusters=np.arange(n) // 10, rng=0).pvalue < 1e-6
