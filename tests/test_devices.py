"""Every public call on a device that is as strict as CuPy, and on CuPy itself if there is a GPU."""

import functools
import warnings

import array_api_strict
import numpy as np
import pytest

from benchmarks.device_calls import device_calls
from nmhsic._common.warnings import ignore_false_alarms

CALLS = device_calls(600, 8)


@pytest.fixture
def no_numpy_functions(monkeypatch):
    """CuPy would run NumPy's functions on the device, where the stand-in would not notice."""

    def refuse(self, function, *_):
        raise AssertionError(f"numpy.{function.__name__} was called on a device's array")

    kind = type(array_api_strict.asarray(0))
    monkeypatch.setattr(kind, "__array_function__", refuse, raising=False)


@functools.cache
def on_host(name):
    return CALLS[name](np.asarray)


@pytest.mark.parametrize("on_backend", ["strict", "cupy"], indirect=True)
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("no_numpy_functions")
@pytest.mark.filterwarnings("ignore::nmhsic.NmhsicWarning")
def test_a_device_gives_the_numbers_of_the_host(name, on_backend):
    tolerance = 1e-3 if "float32" in name else 1e-5
    assert CALLS[name](on_backend) == pytest.approx(on_host(name), rel=tolerance, abs=1e-9)


@pytest.mark.parametrize(
    ("platform", "expected"), [("darwin", ["user"]), ("linux", ["nmhsic._a", "user"])]
)
def test_only_our_own_products_are_silenced_and_only_on_a_mac(platform, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ignore_false_alarms(platform)
        for module in ("nmhsic._a", "user"):
            message = "divide by zero encountered in matmul"
            warnings.warn_explicit(message, RuntimeWarning, module, 1, module)
    assert [warning.filename for warning in caught] == expected
