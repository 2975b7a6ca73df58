import numpy as np
import pytest

from nmhsic.causal import discover

EDGES = {("a", "b"), ("b", "c"), ("a", "d"), ("site", "d")}


def simulate(rng, n):
    a, b, c, d, alone = rng.uniform(-1, 1, size=(5, n))
    site = rng.choice(["n", "s"], n)
    b += 3 * a**2
    c += 2 * np.sin(2 * b)
    d += np.abs(3 * a) + 2 * (site == "n")
    return {"c": c, "site": site, "alone": alone, "d": d, "a": a, "b": b}


@pytest.mark.parametrize("n", [600, 3000])
def test_a_known_graph_is_recovered_and_accepted(rng, n):
    graph = discover(simulate(rng, n), prune_alpha=0.001, n_resamples=99, rng=0)
    assert graph.edges == EDGES
    assert "Not rejected" in str(graph)


def test_constraints_hold_and_a_wrong_graph_is_said_to_be_rejected(rng):
    required, forbidden = {("alone", "a")}, {("b", "c")}
    graph = discover(
        simulate(rng, 400), required=required, forbidden=forbidden, n_resamples=99, rng=0
    )
    assert required <= graph.edges
    assert not forbidden & graph.edges
    assert graph.rejected
    assert "Rejected at level 0.05" in str(graph)
