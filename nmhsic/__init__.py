"""Kernel tests of joint independence that scale to millions of rows."""

from nmhsic import adapters, causal, kernels, theory
from nmhsic._api.conditional import conditional_test
from nmhsic._api.feature_scores import dependence_scores
from nmhsic._api.hsic import hsic
from nmhsic._api.independence import independence_test
from nmhsic._api.kpcc import kpcc
from nmhsic._api.map import dependence_map
from nmhsic._api.selection import select_features
from nmhsic._common.warnings import NmhsicWarning
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.map import DependenceMap
from nmhsic._results.selection import FeatureSelection

__version__ = "0.1.0"
__all__ = [
    "DependenceMap",
    "FeatureSelection",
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
    "select_features",
    "theory",
]
