import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest

from nmhsic import independence_test


@pytest.fixture
def table(rng):
    dose = rng.normal(size=100)
    return pd.DataFrame({"dose": dose, "outcome": np.where(dose > 0, "well", "ill")})


def test_the_report_says_what_was_used(table):
    result = independence_test(table, estimator="projected", n_landmarks=30, n_resamples=99, rng=0)
    assert str(result).splitlines() == [
        "HSIC test of joint independence",
        "  variables   dose, outcome",
        "  n           100",
        f"  statistic   {result.statistic:.5g} (critical value {result.critical_value:.5g})",
        "  p-value     0.01 (the smallest possible with 99 resamples)",
        "  conclusion  independence is rejected at level 0.05",
        "  estimator   projected, 30 landmarks",
        "  null        permutation, 99 resamples",
        f"  kernels     Gaussian (bandwidth {result.bandwidths[0]:.4g}), discrete",
    ]


def test_it_is_frozen_and_survives_pickling(table):
    result = independence_test(table, null="gamma")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0
    assert b"nmhsic._" not in pickle.dumps(result)
    assert pickle.loads(pickle.dumps(result)) == result


def test_a_pvalue_too_small_for_a_float_is_still_reported(rng):
    x = rng.normal(size=10_000)
    result = independence_test(x, x, rng=0)
    assert result.pvalue == 0
    assert f"e{math.floor(result.log_pvalue / math.log(10))}\n" in str(result)
