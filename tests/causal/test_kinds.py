"""Ordinary kinds of data that additive noise on tidy numbers does not describe."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import special, stats

from benchmarks.problems import NOISES, binary_effect, cause_and_effect
from nmhsic.causal import discover, rank_dags
from nmhsic.causal._model import NoiseModel
from nmhsic.causal._screening import find_outliers
from nmhsic.causal._table import read_nodes
from tests import naive

SEARCHES = {
    "rank_dags": lambda table, **options: rank_dags(table, rng=0, **options).best,
    "discover": lambda table, **options: discover(table, n_resamples=199, rng=0, **options),
}
each_search = pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)


def chain(rng, n=500):
    a, b, c = rng.uniform(-1, 1, size=(3, n))
    return {"a": a, "b": b + 3 * a**2, "c": c + 2 * np.sin(2 * (b + 3 * a**2))}


@each_search
def test_a_linear_normal_edge_is_not_oriented(rng, search):
    x, y, z = rng.normal(size=(3, 600))
    graph = search({"x": x, "y": x + y, "z": z + 2 * np.cos(2 * (x + y))})
    assert graph.edges - graph.unoriented == {("y", "z")}
    assert set(map(frozenset, graph.unoriented)) == {frozenset("xy")}
    assert "cannot orient" in str(graph)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("function", ["Gaussian process", "sigmoid"])
@each_search
def test_location_scale_noise(rng, search, noise, function):
    x, y = cause_and_effect(rng, 1000, noise, function)
    assert search({"y": y, "x": x}, noise="location-scale").edges == {("x", "y")}


@each_search
def test_units_do_not_matter(rng, search):
    table = chain(rng, 200)
    usual = search(table)
    for unit in (1e-200, 1e200):
        rescaled = search({name: unit * column for name, column in table.items()})
        assert rescaled.edges == usual.edges
        assert rescaled.pvalue == pytest.approx(usual.pvalue)


def test_the_scale_is_recovered_and_additive_noise_points_to_it(rng):
    x, noise = rng.uniform(-2, 2, 3000), rng.normal(size=3000)
    table = {"x": x, "y": np.sin(x) + np.exp(x / 2) * noise}
    model = NoiseModel(read_nodes(table, "raise"), None, "location-scale")
    assert np.corrcoef(model.residuals(1, [0]), noise)[0, 1] > 0.995
    fitted, freedom = model.likelihood(1, [0])
    true = np.sum(
        stats.norm.logpdf(table["y"], np.sin(x), np.exp(x / 2)) + np.log(table["y"].std())
    )
    assert fitted - freedom / 2 == pytest.approx(true, abs=15)  # a fit gains that much by chance
    assert 'try noise="location-scale"' in str(rank_dags(table, rng=0))


def test_the_true_graph_with_a_binary_effect_holds_its_level(rng):
    tables = (dict(enumerate(binary_effect(rng, 400))) for _ in range(210))
    pvalues = [rank_dags(table, [[(0, 1)]], rng=rng).best.pvalue for table in tables]
    naive.assert_level(pvalues, alpha=0.1, conservative=True)


def test_a_category_as_an_effect(rng):
    x = rng.normal(size=1500)
    logits = np.column_stack([0 * x, 2 * x, x**2 - 1])
    kind = np.array(["p", "q", "r"])[np.argmax(logits + rng.gumbel(size=(1500, 3)), axis=1)]
    for search in SEARCHES.values():
        graph = search({"kind": kind, "x": x})
        assert (graph.edges, graph.rejected) == ({("x", "kind")}, False)
    model = NoiseModel(read_nodes({"x": x, "kind": kind}, "raise"), None)
    true = special.log_softmax(logits, axis=1)[
        np.arange(1500), np.searchsorted(["p", "q", "r"], kind)
    ]
    assert model.likelihood(1, [0])[0] == pytest.approx(true.sum(), abs=15)
    assert stats.kstest(model.residuals(1, [0]), "norm").pvalue > 0.001


@each_search
def test_an_outcome_that_its_cause_separates(rng, search):
    x = rng.normal(size=300)
    assert search({"x": x, "high": x > 0.5}).edges == {("x", "high")}


@each_search
@pytest.mark.parametrize("name", "abc")
@pytest.mark.parametrize(("rows", "value"), [([17], -9999), ([3, 40, 41], 1e30)])
def test_sentinels_are_named_and_change_no_edge(rng, search, name, rows, value):
    table = chain(rng)
    table[name][rows] = value
    with pytest.warns(UserWarning, match=f"'{name}' has {value:g}".replace("+", ".")):
        graph = search(table)
    assert (graph.edges, graph.rejected, graph.test.n) == ({("a", "b"), ("b", "c")}, False, 500)


@given(
    st.integers(0, 10**6), st.integers(30, 3000), st.sampled_from(["normal", "uniform", "poisson"])
)
def test_tidy_columns_have_no_outliers(seed, n, kind):
    assert not find_outliers(getattr(np.random.default_rng(seed), kind)(size=n) * 1.0).any()


@each_search
@pytest.mark.parametrize(
    ("derive", "sources"),
    [
        (lambda a, b: a + b, "ab"),
        (lambda a, b: np.round(a + b, 1), "ab"),
        (lambda a, b: (1.8 * b + 32).astype(np.float32), "b"),
        (lambda a, b: np.exp(b), "b"),
    ],
    ids=["sum", "rounded sum", "other units", "monotone"],
)
def test_a_function_of_other_columns_is_named_and_not_tested(rng, search, derive, sources):
    a, b = rng.uniform(-2, 2, size=(2, 400))
    with pytest.warns(UserWarning, match=f"'d' is a function of {', '.join(map(repr, sources))},"):
        graph = search({"a": a, "b": b, "d": derive(a, b)})
    assert set(map(frozenset, graph.edges)) == {frozenset([source, "d"]) for source in sources}
    assert (len(graph.test.names), graph.rejected) == (2, False)


@each_search
def test_two_copies_leave_nothing_to_test(rng, search):
    x = rng.normal(size=100)
    with pytest.warns(UserWarning, match="is a function of"):
        assert search({"m": x, "km": x / 1000}).pvalue == 1


@each_search
def test_stability_in_every_form(rng, search):
    table = dict(zip(['say "a"\\', "<b> & $c$", 3], chain(rng).values(), strict=True))
    graph = search(table, n_subsamples=4)
    assert graph.to_dataframe().stability.tolist() == [1.0, 1.0]
    assert [text.get_text() for text in graph.plot(Figure().subplots()).texts].count("100%") == 2
    assert pickle.loads(pickle.dumps(graph)).stability == graph.stability
    plain = json.loads(json.dumps(graph.to_dict(), allow_nan=False))
    assert plain["edges"][1] == {
        "parent": "<b> & $c$",
        "child": 3,
        "unoriented": False,
        "stability": 1.0,
    }
    for line in (r'n0 [label="say \"a\"\\"];', "<b> &amp; $c$", 'n1 -> n2 [label="100%"];'):
        assert line in graph.to_dot()


def test_an_edge_near_its_threshold_is_unstable(rng):
    x, y = rng.uniform(-1, 1, size=(2, 1000))
    graph = discover({"x": x, "y": y + 0.28 * x**2}, n_subsamples=20, n_resamples=1, rng=0)
    assert 0 < sum(graph.stability.values()) < 1


def test_a_few_rows_are_not_taken_for_a_function(rng, recwarn):
    for _ in range(5):
        discover(rng.normal(size=(8, 3)), n_resamples=1, rng=0)
    assert not [warning for warning in recwarn if "function of" in str(warning.message)]
