"""Each adapter inside its real library: `make test-adapters`."""

import numpy as np
import pandas as pd
import pytest

from nmhsic import adapters

# The libraries warn of deprecations, and searches also ask questions that are hard to answer.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:.*more sharply than the fit"
)

EDGES = {("a", "c"), ("b", "c"), ("c", "d"), ("c", "e")}


@pytest.fixture
def table(rng):
    """a and b are uncorrelated with c, and d and e are correlated given a line in c."""
    a, b, c, d, e = rng.normal(size=(5, 1500))
    c = a**2 + b**2 + c / 2
    effect = 2 * np.tanh(c - 1.5)
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": effect + d, "e": effect + e})


def arrows(graph, table):
    return {(table.columns[i], table.columns[j]) for j, i in np.argwhere(graph == 1)}


def test_causal_learns_pc(table):
    from causallearn.search.ConstraintBased.PC import pc

    found = pc(table.to_numpy(), 0.01, adapters.causal_learn(rng=0), show_progress=False)
    assert arrows(found.G.graph, table) == EDGES


def test_causal_learns_fci(table):
    from causallearn.search.ConstraintBased.FCI import fci

    found, _ = fci(table.to_numpy(), adapters.causal_learn(rng=0), 0.01, show_progress=False)
    assert arrows(found.graph, table) == EDGES


@pytest.mark.parametrize(
    "options", [{"variant": "stable", "orient_rule": "pvalue"}, {"n_jobs": 2}], ids=str
)
def test_pgmpys_pc_on_mixed_columns(table, options):
    from pgmpy.causal_discovery import PC

    table["e"] = pd.Categorical(np.where(table.e > 0, "high", "low"))
    search = PC(
        ci_test=adapters.pgmpy(table, rng=0),
        significance_level=0.01,
        show_progress=False,
        **options,
    )
    assert set(search.fit(table).causal_graph_.edges()) == EDGES


@pytest.mark.parametrize(
    ("edges", "n_jobs", "fits"), [(EDGES, 2, True), (EDGES - {("c", "d")} | {("a", "d")}, 1, False)]
)
def test_dowhys_falsify_graph(table, edges, n_jobs, fits):
    import networkx as nx
    from dowhy.gcm.falsify import FalsifyConst, falsify_graph

    test = adapters.dowhy(table, rng=0)
    result = falsify_graph(
        nx.DiGraph(sorted(edges)),
        table,
        independence_test=test,
        conditional_independence_test=test,
        significance_ci=0.01,
        n_permutations=5,
        n_jobs=n_jobs,
        show_progress_bar=False,
    )
    assert (result.summary[FalsifyConst.VALIDATE_LMC][FalsifyConst.GIVEN_VIOLATIONS] == 0) == fits
