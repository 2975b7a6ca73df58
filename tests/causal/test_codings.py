"""An effect's coding must not make it firmly the cause."""

import numpy as np
import pytest

from benchmarks.coded_effects import CODINGS, verdicts
from nmhsic.causal import discover, rank_dags
from nmhsic.causal._firmness import leads_from_coding
from nmhsic.causal._table import read_nodes

pytestmark = pytest.mark.filterwarnings("ignore:Some values lie far")


@pytest.mark.parametrize("coding", CODINGS)
def test_the_edge_is_never_firmly_wrong(coding):
    assert not any(verdicts(coding, 1000, seed)[1] for seed in range(3))


def test_the_report_names_the_column_whose_coding_leaves_the_edge_undecided(rng):
    x, noise = rng.normal(size=(2, 1000))
    table = {"x": x, "y": np.minimum(x + noise, 1.8)}
    for graph in (
        discover(table, rng=0),
        rank_dags(table, [[("y", "x")], [("x", "y")]], rank_by="fit", rng=0).best,
    ):
        assert graph.unoriented == {("y", "x")}
        assert graph.firmness["y", "x"] > 2
        assert "The coding of y could explain" in str(graph)


def test_a_clear_curve_from_a_rounded_cause_is_still_decided(rng):
    x = np.round(10 * rng.normal(size=1000))
    graph = discover({"x": x, "y": (x / 10) ** 2 + rng.normal(size=1000) / 2}, rng=0)
    assert graph.edges - graph.unoriented == {("x", "y")}


def test_planned_doses_are_not_taken_for_a_cap():
    """Both columns have 30 rows at their highest value, and no more at any other."""
    table = {"dose": np.repeat(np.arange(-4.5, 5), 30), "capped": np.arange(0.5, 300).clip(0, 270)}
    leads = leads_from_coding(read_nodes(table, "raise"))
    assert leads["dose"] == pytest.approx(1.5 * 29 / 300**0.5)
    assert leads["capped"] == pytest.approx(np.hypot(leads["dose"], 1.1 * 29**0.5))
