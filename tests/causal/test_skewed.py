"""Noise that is not normal: its likelihood, the robust fits, and how firm a direction is."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import optimize, stats

from benchmarks.problems import SKEWED_NOISES, skewed_graph
from nmhsic.causal import _density, discover, rank_dags
from nmhsic.causal._dags import read_constraints
from nmhsic.causal._linear_graph import linear_graph
from nmhsic.causal._model import NoiseModel
from nmhsic.causal._screening import find_outliers
from nmhsic.causal._splines import AdditiveSplines
from nmhsic.causal._table import read_nodes
from tests import naive
from tests.causal.test_kinds import each_search

pytestmark = pytest.mark.filterwarnings("ignore:Some values lie far")


@given(st.integers(0, 10**6), st.integers(8, 200))
def test_the_density_is_that_of_explicit_windows(seed, n):
    values = np.random.default_rng(seed).lognormal(size=n)
    ordered, width = np.sort(values), np.ceil(np.sqrt(n))
    spread = (ordered[-1 - (n - 1) // 4] - ordered[(n - 1) // 4]) / 1.349
    scaled = (ordered - ordered[n // 2]) / spread
    weights = (width - np.abs(np.arange(n)[:, None] - np.arange(n - 1) - 0.5)).clip(0)
    weights /= weights.sum(axis=1, keepdims=True)
    gaps = np.maximum((n + 1) * weights @ np.diff(np.arcsinh(scaled)), 0.1)
    expected = -np.log(gaps * spread * np.hypot(1, scaled)) - np.sum(weights**2, axis=1) / 2
    found = _density._from_spacings(values)[np.argsort(values)]
    np.testing.assert_allclose(found, expected - 0.6 * n**-0.75, atol=1e-8)


@pytest.mark.parametrize(
    "noise", [stats.norm(), stats.expon(), stats.uniform(), stats.t(3), stats.lognorm(1.5)]
)
def test_the_likelihood_is_near_that_of_the_true_density(rng, noise):
    values = noise.rvs(5000, random_state=rng)
    true = noise.logpdf(values).mean()
    assert _density.log_densities(values).mean() == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize("n", [400, 6000])
def test_the_robust_line_solves_the_equations_of_t_errors(rng, monkeypatch, n):
    monkeypatch.setattr("nmhsic.causal._splines._TOLERANCE", 0)
    monkeypatch.setattr("nmhsic.causal._splines._MOST_REWEIGHTINGS", 60)
    x, noise = rng.standard_t(4, n), rng.lognormal(size=n)
    y = x + noise
    table = read_nodes({"x": x, "y": y}, "raise")
    assert table.is_inlier.all()
    found = AdditiveSplines(table).fits(1, [0], is_straight=True)[0][0] * y.std()

    def equation(slope):
        errors = y - slope * x
        weights = _density.robust_weights(errors, table.is_inlier)
        return np.cov(x, errors, aweights=weights)[0, 1]

    expected = y - optimize.brentq(equation, 0.5, 1.5) * x
    np.testing.assert_allclose(found - found.mean(), expected - expected.mean(), atol=1e-4)


def test_far_out_causes_do_not_bend_a_line(rng):
    freedoms = []
    for x, noise in rng.lognormal(0, 1.5, (20, 2, 1000)):
        model = NoiseModel(read_nodes({"x": x, "y": x + noise}, "raise"), None)
        freedoms.append(model.likelihood(1, [0])[1])
    assert np.sum(np.isclose(freedoms, 1)) >= 18


def test_a_heavy_tail_has_no_outliers_but_a_sentinel_is_one(rng):
    columns = rng.lognormal(0, 1.5, (50, 1000))
    assert sum(find_outliers(column).any() for column in columns) <= 5
    assert find_outliers(np.append(columns[0], [-999, 99_999]))[-2:].all()


@each_search
def test_a_skewed_linear_chain(search):
    graph = search(np.random.default_rng(4).lognormal(0, 1, (1000, 3)).cumsum(1))
    assert (graph.edges, graph.unoriented, graph.rejected) == ({(0, 1), (1, 2)}, set(), False)


@pytest.mark.parametrize("noise", SKEWED_NOISES)
def test_linear_graphs_are_found_with_any_noise(rng, noise):
    table, edges = skewed_graph(rng, 2000, 6, noise, is_linear=True)
    assert discover(table, n_resamples=1, rng=0).edges == edges


@pytest.mark.slow
def test_the_true_graph_holds_its_level_with_skewed_noise(rng):
    def pvalue(is_linear):
        table, edges = skewed_graph(rng, 500, 3, "log-normal, σ=1.5", is_linear)
        return rank_dags(table, [list(edges)], rng=rng).best.pvalue

    settings = ([pvalue(is_linear) for _ in range(105)] for is_linear in (True, False))
    naive.assert_pooled_level(settings, alpha=0.1, conservative=True)


def test_the_linear_start_keeps_the_constraints(rng):
    table = read_nodes(rng.exponential(size=(1000, 4)).cumsum(1), "raise")
    assert {(0, 1), (1, 2), (2, 3)} <= linear_graph(table, read_constraints(table, (), ()))
    for required, forbidden in itertools.permutations([(3, 0), (1, 2), (2, 1)], 2):
        constraints = read_constraints(table, [required], [forbidden])
        edges = linear_graph(table, constraints)
        assert constraints.allow(edges)
        assert read_constraints(table, list(edges), ()).required == edges  # a cycle would raise


@each_search
def test_rounding_does_not_decide_a_direction(rng, search):
    x, noise = rng.normal(size=(2, 1000))
    for table in ({"x": np.round(4 * x), "y": x + noise}, {"x": x, "y": np.round(4 * (x + noise))}):
        graph = search(table)
        assert graph.unoriented == graph.edges != set()


def test_the_firmness_is_vuongs_statistic(rng):
    x, noise = rng.uniform(size=(2, 500))
    table = {"x": x, "y": x + noise}
    ranking = rank_dags(table, "complete", rng=0)
    model = NoiseModel(read_nodes(table, "raise"), None)
    forward, backward = (
        model.log_likelihoods(a, []) + model.log_likelihoods(b, [a]) for a, b in ((0, 1), (1, 0))
    )
    lead = (ranking[0].score - ranking[1].score) / np.sqrt(500 * np.var(forward - backward) + 16)
    assert ranking[0].firmness == {("x", "y"): pytest.approx(lead)}
    assert ranking[1].firmness == {("y", "x"): pytest.approx(-lead)}
    assert discover(table, rng=0).firmness == {("x", "y"): pytest.approx(lead)}
    assert discover(table, forbidden=[("y", "x")], rng=0).to_dict()["firmness"] == [None]


def test_linear_normal_pairs_are_undecided(rng):
    graphs = [
        discover(rng.normal(size=(n, 2)).cumsum(1), n_resamples=1, rng=0) for n in [100, 2000] * 15
    ]
    assert all(graph.unoriented == graph.edges != set() for graph in graphs)


@each_search
def test_an_undecided_edge_in_every_form(rng, search):
    x, y, z = rng.normal(size=(3, 600))
    graph = search({"x": x, "y": x + y, "z": z + 2 * np.cos(2 * (x + y))})
    (edge,) = graph.unoriented
    assert f"Undecided, as the data cannot orient them: {edge[0]} -- {edge[1]}" in str(graph)
    assert " -> ".join(edge) not in str(graph)
    assert graph.firmness[edge] < 2 < graph.firmness["y", "z"]
    assert json.loads(json.dumps(graph.to_dict()))["firmness"] == [*graph.firmness.values()]
    assert graph.to_dot().count("dir=none") == 1
    assert graph.plot(Figure().subplots()).get_legend().get_texts()[0].get_text() == "undecided"
