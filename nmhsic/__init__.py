"""Kernel tests of joint independence that scale to millions of rows."""

from nmhsic import causal, kernels, theory
from nmhsic._api import hsic, independence_test
from nmhsic._kpcc import kpcc
from nmhsic._testing.result import IndependenceResult

__version__ = "0.1.0"
__all__ = ["IndependenceResult", "causal", "hsic", "independence_test", "kernels", "kpcc", "theory"]
