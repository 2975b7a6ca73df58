"""Neither the backend, the threads nor the block size may change a result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmhsic import _compute, independence_test
from nmhsic._common.runner import Runner
from nmhsic._compute import kernel_loops
from nmhsic._compute.array import ArrayBackend, Indexed
from nmhsic._compute.fused import FusedBackend
from tests.helpers import ESTIMATORS, dependent, problem_of, random_orders

REFERENCE, FUSED = (
    kind(np.empty(0), Runner(), 10**9, False) for kind in (ArrayBackend, FusedBackend)
)
KERNELS = st.sampled_from(["gaussian", "gaussian", "laplace", "matern", "linear", "discrete"])


@given(
    st.integers(0, 10**6), st.lists(st.tuples(KERNELS, st.integers(1, 12)), min_size=2, max_size=7)
)
def test_fused_primitives_match_the_array_api(seed, variables):
    rng = np.random.default_rng(seed)
    names, widths = zip(*variables, strict=True)
    problem = problem_of(*(x.round(1) for x in dependent(rng, 37, widths)), kernel=names)
    kernels, points = problem.kernels, problem.all_points()
    few, orders = [block[:13] for block in points], random_orders(rng, 3, len(names), 37)

    def outputs(backend):
        features = backend.gram(kernels[0], few[0], points[0])
        return [
            backend.product_sums(kernels, points, few),
            *backend.pair_sums(kernels, points, few),
            *backend.centre(features, np.linspace(0, 1, 13)),
            backend.product_summer(backend.tables(kernels, points, few))(orders),
            backend.gram_summer(kernels, points)(orders),
        ]

    for fused, reference in zip(outputs(FUSED), outputs(REFERENCE), strict=True):
        np.testing.assert_allclose(
            fused, reference, rtol=1e-10, atol=1e-12 * np.abs(reference).max()
        )


def test_the_fused_exponential():
    squared = np.concatenate([np.linspace(0, 1399, 100_001), np.geomspace(1e-300, 1, 100)])
    values = np.append(squared, [1401, 1e300])
    kernel_loops._profile(values, kernel_loops.GAUSSIAN)
    np.testing.assert_allclose(values, np.append(np.exp(-squared / 2), [0, 0]), rtol=1e-15)


@pytest.mark.parametrize(
    ("n", "options"),
    [(150, {"estimator": name}) for name in ESTIMATORS]
    + [(2500, {"estimator": name, "n_landmarks": 60}) for name in ESTIMATORS[1:5]]
    + [(150, {"null": "shift", "aggregate": [0.5, 1]}), (60, {"redraw_landmarks": True})],
    ids=str,
)
def test_the_same_rng_gives_the_same_test(rng, on_backend, monkeypatch, n, options):
    data = dependent(rng, n, (1, 2), strength=n**-0.25)
    options = options | {"n_resamples": 49, "rng": 7}
    result = independence_test(*map(on_backend, data), workers=3, max_memory=3 * 10**6, **options)
    single = independence_test(*map(on_backend, data), dtype="float32", **options)
    monkeypatch.setattr(_compute, "fastest_on_host", lambda: ArrayBackend)
    expected = independence_test(*data, workers=1, **options)
    assert (result.statistic, result.pvalue, result.critical_value) == pytest.approx(
        (expected.statistic, expected.pvalue, expected.critical_value), rel=1e-6
    )
    # Single precision also drops the weakest directions of the landmarks' span.
    assert single.statistic == pytest.approx(expected.statistic, rel=0.01)
    assert single.pvalue == pytest.approx(expected.pvalue, abs=0.021)


def test_global_random_state_is_untouched(rng):
    before = np.random.get_state()  # noqa: NPY002
    independence_test(*rng.normal(size=(2, 1200)), estimator="nystrom")
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_categories_among_numbers_stay_in_the_fused_loop(rng, monkeypatch):
    labels = rng.choice(list("abc"), (2, 50))
    problem = problem_of(rng.normal(size=50), labels[0], {"x": rng.normal(size=50), "f": labels[1]})
    arguments = problem.kernels, problem.all_points(), [block[:9] for block in problem.all_points()]
    expected = REFERENCE.product_sums(*arguments)
    monkeypatch.delattr(FusedBackend, "gram")
    monkeypatch.delattr(ArrayBackend, "gram")
    np.testing.assert_allclose(FUSED.product_sums(*arguments), expected)


@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(1, 700))
def test_tabulated_features_match_their_function(seed, rank, n):
    rng = np.random.default_rng(seed)
    centres, offset = rng.normal(size=(rank, 1)), rng.normal(size=(rank, 1))

    def function(points):
        return np.exp(-0.5 * (points.T - centres) ** 2)

    points = rng.normal(size=(n, 1)) * 2
    table = FUSED.tabulate(function, -3.0, 2.5, 10**4).less(offset)
    np.testing.assert_allclose(table(points), function(points) - offset, atol=1e-7)
    inside = points.clip(-3.0, 2.5)
    sums = table.at_nodes**2 @ table.weights(inside)
    np.testing.assert_allclose(
        sums, np.sum((function(inside) - offset) ** 2, axis=1), atol=1e-6 * n
    )


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 20))
def test_sums_by_code_match_the_array_api(seed, height, width):
    rng = np.random.default_rng(seed)
    arguments = rng.integers(6, size=40), 7, *(rng.normal(size=(k, 40)) for k in (height, width))
    np.testing.assert_allclose(
        FUSED.outer_sums(*arguments), REFERENCE.outer_sums(*arguments), atol=1e-12
    )


@given(st.integers(0, 10**6), st.integers(2, 400), st.integers(0, 3), st.sampled_from([1, 3, 41]))
def test_the_median_gap_is_exact(seed, n, digits, power):
    values = np.sort(np.random.default_rng(seed).normal(size=n).round(digits) ** power)
    columns = [values, values[::2]]
    np.testing.assert_allclose(
        FUSED.median_distances(columns), REFERENCE.median_distances(columns), rtol=1e-14
    )


@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(0.01, 30))
def test_principal_axes_rebuild_their_matrix(seed, width, scale):
    points = scale * np.random.default_rng(seed).normal(size=(3, width, 1))
    matrices = np.exp(-((points - points.mT) ** 2))
    values, vectors = FUSED.principal_axes(matrices)
    np.testing.assert_allclose(values, REFERENCE.principal_axes(matrices)[0], atol=1e-8)
    np.testing.assert_allclose(vectors.mT * values[:, None] @ vectors, matrices, atol=1e-8)


@given(st.integers(0, 10**6), st.sampled_from([2, 8, 32]), st.integers(1, 3), st.integers(1, 17))
def test_sums_over_tables_match_the_array_api(seed, width, n_groups, rank):
    rng, shape = np.random.default_rng(seed), (n_groups, 16, width)
    codes = np.array([rng.integers(side, size=300) for side in (16, 16, width, width)], np.uint8)
    pairs, groups = np.array([[0, 2], [1, 3], [0, 3]]), rng.integers(n_groups, size=300)
    x, y = (Indexed(rng.normal(size=(2, n_groups, rank + 1, k)), pairs[:, 0]) for k in shape[1:])
    middle = rng.normal(size=(3, n_groups, rank + 1, rank + 1))
    bands = [rng.integers(5, size=(3, k)) for k in shape[1:]]

    def outputs(backend):
        tables = backend.count_cells(codes, groups if n_groups > 1 else None, pairs, shape)
        return [
            tables,
            backend.project_tables(tables, x, y),
            *backend.decompose_tables(tables, x, y, (1, rank)),
            backend.sums_of_squares(tables, x, middle, y),
            backend.merge_cells(tables[:, 0], *bands, 5),
        ]

    for fused, reference in zip(outputs(FUSED), outputs(REFERENCE), strict=True):
        np.testing.assert_allclose(fused, reference, rtol=1e-10, atol=1e-10)
