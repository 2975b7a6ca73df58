import dask.array as da
import numpy as np
import pytest

from nmhsic import kpcc
from tests import naive


@pytest.mark.parametrize("estimator", ["exact", "nystrom-features"])
def test_against_the_trace_formula(rng, on_backend, estimator):
    n = 60
    x, z, noise = rng.normal(size=(3, n, 2))
    y = x * z + noise
    kx, kz, ky = map(naive.gaussian, (x, z, y))
    a, b = (np.linalg.inv(naive.centred(k) + n * 1e-3 * np.eye(n)) for k in (kx, kx * kz))
    expected = np.trace((b - a) @ naive.centred(ky) @ (b - a)) / np.trace(a @ naive.centred(ky) @ a)
    value = kpcc(on_backend(y), on_backend(z), given=on_backend(x), estimator=estimator)
    assert value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("n", [200, 20_000])
def test_linear_kernels_give_the_squared_partial_correlation(rng, n):
    x, z, noise = rng.normal(size=(3, n))
    y = x + z + noise
    precision = np.linalg.inv(np.cov([y, z, x]))
    expected = precision[0, 1] ** 2 / (precision[0, 0] * precision[1, 1])
    assert kpcc(y, z, given=x, kernel="linear", epsilon=1e-7) == pytest.approx(expected, rel=1e-5)


def test_conditional_independence_is_near_zero_also_on_dask(rng):
    x, first, second = rng.normal(size=(3, 20_000))
    y, z = x + first, x + second
    options = {"n_landmarks": 60, "rng": 0}
    value = kpcc(y, z, given=x, **options)
    assert value < 0.01 < 0.1 < kpcc(y + z, z, given=x, **options)
    y, z, x = (da.from_array(array, chunks=7000) for array in (y, z, x))
    assert kpcc(y, z, given=x, **options) == pytest.approx(value, rel=1e-7)


def test_degenerate_and_oversized_requests(rng):
    x, y = rng.normal(size=(2, 50_000))
    with pytest.warns(UserWarning, match="'z' is constant"):
        assert kpcc(y, 0 * x, given=x) == 0
    with pytest.raises(MemoryError, match="nystrom-features"):
        kpcc(y, x, given=x, estimator="exact")
