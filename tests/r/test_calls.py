"""The parts of the R bridge that need no R. The rest is tested in r-wrapper/tests."""

import functools
from types import SimpleNamespace

import array_api_strict
import numpy as np
import pytest

from nmhsic._data.columns import Factor
from nmhsic._r import calls
from nmhsic._r.messages import in_r_words


@pytest.mark.parametrize("key", ["groups", "clusters", "weights", "counts", "time"])
def test_a_device_gives_the_result_of_the_host(rng, monkeypatch, key):
    """array-api-strict's second device stands in for CuPy."""
    upload = functools.partial(array_api_strict.asarray, device=array_api_strict.Device("device1"))
    monkeypatch.setattr(calls, "_load_cupy", lambda: SimpleNamespace(asarray=upload))
    arguments = {
        "variables": {
            "x": rng.normal(size=200),
            "f": Factor(np.r_[-1, rng.integers(3, size=199)], "abc"),
        },
        "kernel": [{"name": "auto"}] * 2,
        key: 1 + np.arange(200.0) % {"clusters": 40, "time": 200}.get(key, 2),
        "nan_policy": "omit",
        "n_resamples": 49,
        "rng": 0,
    }
    host, device = (calls.dispatch("test", arguments | {"device": d}) for d in ("cpu", "cupy"))
    for field in ("statistic", "pvalue", "n_dropped", "n_groups"):
        assert device[field] == pytest.approx(host[field])
    assert device["kernels"] == host["kernels"]
    assert device["kernels"][1] == "discrete"


def test_messages_keep_the_users_own_words():
    message = "'a `n_landmarks`' isn't fit for `n_landmarks` or null=\"spectral\"."
    expected = "'a `n_landmarks`' isn't fit for `n.landmarks` or method = \"eigenvalue\"."
    assert in_r_words(message) == expected
