"""The public surface is a promise: it changes only on purpose."""

import inspect
import re
from pathlib import Path

import pytest

import nmhsic


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (
            nmhsic,
            "DependenceMap FeatureSelection IndependenceResult NmhsicWarning adapters causal "
            "conditional_test dependence_map dependence_scores hsic independence_test kernels kpcc "
            "select_features theory",
        ),
        (nmhsic.kernels, "Discrete Gaussian Kernel Laplace Linear Matern Precomputed Standardised"),
        (nmhsic.adapters, "DependenceSelector causal_learn dowhy pgmpy tigramite"),
        (nmhsic.causal, "Graph Ranking discover rank_dags"),
        (nmhsic.theory, "ErrorBound error_bound suggest_landmarks"),
    ],
)
def test_public_names(module, names):
    assert module.__all__ == names.split()
    assert all(getattr(module, name).__doc__ for name in module.__all__)


@pytest.mark.parametrize("path", ["r-wrapper/DESCRIPTION", "CITATION.cff"])
def test_one_version_everywhere(path):
    text = (Path(__file__).parents[1] / path).read_text(encoding="utf-8")
    assert re.search(r"^[Vv]ersion: (.*)$", text, re.MULTILINE)[1] == nmhsic.__version__


FUNCTIONS = [
    function
    for module in (nmhsic, nmhsic.adapters, nmhsic.causal, nmhsic.theory)
    for function in (getattr(module, name) for name in module.__all__)
    if inspect.isfunction(function)
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_public_function_explains_itself(function):
    text = inspect.getdoc(function)
    sections = re.findall(r"^(.+)\n-+$", text, re.MULTILINE)
    assert {"Parameters", "Returns", "Raises", "See Also", "Notes", "References"} <= set(sections)
    entries = re.findall(r"^\S[^:\n]*", text[: text.index("\nReturns\n")], re.MULTILINE)
    assert set(inspect.signature(function).parameters) <= set(re.findall(r"\w+", " ".join(entries)))
