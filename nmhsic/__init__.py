"""Kernel tests of joint independence that scale to millions of rows."""

from nmhsic import adapters, causal, kernels, theory
from nmhsic._common.warnings import NmhsicWarning
from nmhsic._procedures.conditional.api import conditional_test
from nmhsic._procedures.hsic import hsic
from nmhsic._procedures.joint.api import independence_test
from nmhsic._procedures.kpcc import kpcc
from nmhsic._procedures.map.api import dependence_map
from nmhsic._procedures.map.result import DependenceMap
from nmhsic._procedures.map.scores import dependence_scores
from nmhsic._procedures.result import IndependenceResult

__version__ = "0.1.0"
__all__ = [
    "DependenceMap",
    "IndependenceResult",
    "NmhsicWarning",
    "adapters",
    "causal",
    "conditional_test",
    "dependence_map",
    "dependence_scores",
    "hsic",
    "independence_test",
    "kernels",
    "kpcc",
    "theory",
]
