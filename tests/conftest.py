import functools
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from nmhsic import _compute
from nmhsic._compute.array import ArrayBackend

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

SHARED = Path(__file__).parents[2] / "shared"


def unavailable(reason):
    """Skip visibly, except in CI, where everything but a GPU must be present."""
    (pytest.fail if os.environ.get("NMHSIC_NO_SKIPS") else pytest.skip)(reason)


def pytest_configure(config):
    if sys.platform == "darwin":  # pytest drops the filter that the package sets there
        config.addinivalue_line("filterwarnings", "ignore:.* encountered in matmul:RuntimeWarning")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        unavailable("the reference data in ../shared is absent")
    return SHARED


@pytest.fixture
def rng():
    return np.random.default_rng(20231)


@pytest.fixture(autouse=True)
def fused_by_default(monkeypatch):
    """Small problems skip Numba until it is loaded; tests must not depend on their order."""
    monkeypatch.setattr(_compute, "WORK_WORTH_COMPILING", -1)


@pytest.fixture(params=["fused", "numpy", "strict", "torch", "cupy"])
def on_backend(request, monkeypatch):
    """A function that moves a NumPy array to each backend in turn."""
    if request.param == "numpy":
        monkeypatch.setattr(_compute, "fastest_on_host", lambda: ArrayBackend)
    if request.param in ("fused", "numpy"):
        return np.asarray
    if request.param == "strict":
        import array_api_strict as xp

        return functools.partial(xp.asarray, device=xp.Device("device1"))
    if request.param == "torch":
        try:
            import torch
        except ImportError:
            unavailable("PyTorch is not installed")
        torch.set_num_threads(1)
        return torch.tensor
    cupy = pytest.importorskip("cupy", reason="no GPU: CuPy is not installed")
    try:
        cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError:  # CuPy 13's is_available() raises without a driver
        pytest.skip("no GPU")
    return cupy.asarray
