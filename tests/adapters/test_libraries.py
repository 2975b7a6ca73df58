"""Each adapter inside its real library: `make test-adapters`."""

import pickle

import numpy as np
import pandas as pd
import pytest

from nmhsic import adapters
from nmhsic._api.table_tests import TableTests

# The libraries warn of deprecations, and searches also ask questions that are hard to answer.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:A much finer fit"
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


def test_causal_learns_names_keep_their_options_in_any_process(table):
    from causallearn.utils.cit import CIT
    from joblib import Parallel, delayed

    def pvalue(name):
        return CIT(table.to_numpy(), name)(0, 2)

    names = [adapters.causal_learn(rng=0), adapters.causal_learn(kernel="discrete", rng=0)]
    here = list(map(pvalue, names))
    assert here[0] < 1e-20 < 0.5 < here[1] == pvalue("nmhsic")
    assert Parallel(2)(delayed(pvalue)(name) for name in names) == pytest.approx(here)


def test_causal_learns_result_and_cache_can_be_stored(table, tmp_path, monkeypatch):
    from causallearn.search.ConstraintBased.PC import pc

    def search(**options):
        name, path = adapters.causal_learn(rng=0, **options), str(tmp_path / "cache.json")
        return pc(table.to_numpy(), 0.01, name, show_progress=False, cache_path=path)

    found = pickle.loads(pickle.dumps(search()))
    assert arrows(found.G.graph, table) == EDGES
    assert found.test(0, 1, [2]) < 0.01
    monkeypatch.delattr(TableTests, "test")
    assert arrows(search().G.graph, table) == EDGES
    with pytest.raises(ValueError, match="other options"):
        search(refine=False)


def test_causal_learn_drops_rows_test_by_test(rng, table):
    from causallearn.search.ConstraintBased.PC import pc
    from causallearn.utils.cit import CIT

    values = np.hstack([table, rng.normal(size=(len(table), 40))])
    values[rng.random(values.shape) < 0.2] = np.nan
    name = adapters.causal_learn(rng=0)
    assert CIT(values, name, nan_policy="omit")(0, 2, [30]) < 1e-10
    found = pc(values[:, :5], 0.01, name, show_progress=False, nan_policy="omit")
    assert arrows(found.G.graph, table) == EDGES


def test_pgmpys_metrics_strengths_and_arrays(table):
    from pgmpy.base import DAG
    from pgmpy.causal_discovery import PC
    from pgmpy.metrics import FisherC

    test, graph = adapters.pgmpy(table, rng=0), DAG(sorted(EDGES))
    metric = FisherC(ci_test=test, show_progress=False)
    assert metric(table, graph) > 0.01 > metric(table, DAG([*EDGES - {("c", "d")}, ("a", "d")]))
    assert min(graph.edge_strength(table, ci_test=test).values()) > 0.05
    assert test("a", "c", [], boolean=False) == (test.statistic_, test.p_value_)
    values = table.to_numpy()
    search = PC(ci_test=adapters.pgmpy(values, rng=0), significance_level=0.01, show_progress=False)
    assert ("x0", "x2") in search.fit(values).causal_graph_.edges()
