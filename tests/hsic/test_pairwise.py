import numpy as np
import pytest

from nmhsic import independence_test
from tests import naive


def test_earlier_variables_are_joined_side_by_side(rng, on_backend):
    x, y, noise = rng.normal(size=(3, 200))
    z = x * y + noise
    result = independence_test(*map(on_backend, (x, y, z)), null="gamma", pairwise=True)
    expected = independence_test(z, np.column_stack([x, y]), null="gamma", alpha=0.025)
    assert (result.statistic, result.critical_value, result.pvalue) == pytest.approx(
        (expected.statistic, expected.critical_value, 2 * expected.pvalue)
    )
    assert "x2 against x0 & x1" in str(result)


def test_unlike_kernels_are_multiplied(rng):
    x, z = rng.normal(size=(2, 50))
    labels = rng.choice(["a", "b"], 50)
    result = independence_test(x, labels, z, pairwise=True, n_resamples=1)
    grams = [naive.gaussian(z), naive.gaussian(x) * naive.discrete(labels)]
    assert result.comparisons[0].statistic == pytest.approx(50 * naive.v_statistic(grams))
