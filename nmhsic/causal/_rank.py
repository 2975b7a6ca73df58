"""Rank a set of graphs by how independent their residuals are."""

import math
from dataclasses import replace
from typing import Any, Literal

from nmhsic._common.checks import check_choice, check_count
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._common.runner import with_progress
from nmhsic._common.warnings import collect_unreliable, warn_unreliable
from nmhsic._hsic.auto import MOST_ROWS_FOR_PERMUTATIONS, MOST_VARIABLES
from nmhsic._hsic.options import EstimatorName, NullName
from nmhsic.causal._dags import Edges, candidate_graphs, read_constraints
from nmhsic.causal._firmness import firmness, leads_from_coding
from nmhsic.causal._model import NoiseModel
from nmhsic.causal._results import Graph, Ranking
from nmhsic.causal._stability import edge_stability
from nmhsic.causal._table import Table, check_order_of_rows, read_nodes

_MOST_LANDMARKS = 1000
"""The estimator "nystrom" gets 8√n landmarks for a ranking, but at most this many."""


def rank_dags(
    data: Any,
    dags: Any = "all",
    *,
    required: Any = (),
    forbidden: Any = (),
    noise: Literal["additive", "location-scale"] = "additive",
    rank_by: Literal["fit", "pvalue"] = "fit",
    regressor: Any = None,
    n_subsamples: int | None = None,
    estimator: EstimatorName = "auto",
    null: NullName = "auto",
    n_landmarks: int | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Ranking:
    """Test directed acyclic graphs as noise models, and rank them.

    Parameters
    ----------
    data : table
        A data frame, 2-D array or dict, with one node in each column. A category, or a number with
        two values, gets logistic regressions as an effect; with over 32 levels it is only a cause.
    dags : {"all", "complete"} or list
        Every graph, those that join every pair of nodes, or your own. Each of your own is a
        list of (parent, child) pairs, an adjacency matrix or a networkx graph. More than 10,000
        are refused: use `discover`.
    required, forbidden : list of (parent, child) pairs
        Edges that every graph must have, and that none may.
    noise : {"additive", "location-scale"}
        Whether a node is f(parents) + noise, or f(parents) + g(parents)·noise.
    rank_by : {"fit", "pvalue"}
        ``"fit"`` puts the graphs that are not rejected first, by penalised likelihood, and the rest
        by p-value. ``"pvalue"`` orders all by p-value, as the paper does.
    regressor : optional
        Any object with ``fit(X, y)`` and ``predict(X)``; it is copied for each regression. It fits
        f of numeric nodes. The default is a robust additive model of lines or splines.
    n_subsamples : int, optional
        Repeat the search on this many random halves of the rows, for each edge's `Graph.stability`.
    estimator, null : str
        As for `nmhsic.independence_test`, but ``"auto"`` prefers a large-sample null, whose
        p-values do not tie, unless that is unreliable. Ties among resampled p-values are ranked by
        the standardised statistic.
    n_landmarks : int, optional
        ``"nystrom"`` uses 8√n here, at most 1,000, as ranking needs more than its usual 2√n.
    n_resamples, alpha, nan_policy, rng, workers, progress
        As for `nmhsic.independence_test`.

    Returns
    -------
    Ranking
        The graphs from the best to the worst, each with the test of its residuals.

    Raises
    ------
    ValueError
        If a column cannot be used, a graph has a cycle, or the graphs are too many.

    Warns
    -----
    NmhsicWarning
        If the order of the rows could explain an edge of the best graph.

    See Also
    --------
    discover : Search for one graph among many nodes.

    Notes
    -----
    Each node is regressed on its parents, and the residuals are tested for joint independence
    (Peters and others 2014). The test takes no account of the regressions, so its p-values are
    approximate.

    References
    ----------
    Peters, J., Mooij, J. M., Janzing, D. and Schölkopf, B. (2014). Causal discovery with continuous
    additive noise models. *Journal of Machine Learning Research* 15, 2009–2053.

    Kalinke, F. and Szabó, Z. (2023). Nyström M-Hilbert-Schmidt independence criterion. *Conference
    on Uncertainty in Artificial Intelligence*, 1005–1015.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> cause, noise = np.random.default_rng(0).normal(size=(2, 300))
    >>> table = {"dose": cause, "response": cause**2 + noise}
    >>> nmhsic.causal.rank_dags(table, rng=0).best.edges
    frozenset({('dose', 'response')})
    """
    check_choice("rank_by", rank_by, ("fit", "pvalue"))
    if n_subsamples is not None:
        n_subsamples = check_count("n_subsamples", n_subsamples)
    table = read_nodes(data, nan_policy)
    candidates = candidate_graphs(table, dags, read_constraints(table, required, forbidden))
    seed = draw_seed(rng)  # the same landmarks for all, so that chance favours none
    options: dict[str, Any] = {
        "n_resamples": n_resamples,
        "alpha": alpha,
        "rng": seed,
        "workers": workers,
    }
    options |= {"estimator": estimator, "null": null, "n_landmarks": n_landmarks}
    order = _misfit if rank_by == "fit" else _implausibility

    def model_of(rows: Table) -> NoiseModel:
        return NoiseModel(rows, regressor, noise, seed)

    def ranked(model: NoiseModel, progress: bool | None) -> list[tuple[Graph, Edges]]:
        graphs = _test_graphs(model, candidates, options, progress)
        return sorted(zip(graphs, candidates, strict=True), key=lambda pair: order(pair[0]))

    model = model_of(table)
    graphs = [graph for graph, _ in ranked(model, progress)]
    of_edges = table.named_keys(firmness(model, candidates, frozenset().union(*candidates)))
    from_coding = leads_from_coding(table)
    graphs = [graph._with_firmness(of_edges, from_coding, graph is graphs[0]) for graph in graphs]
    check_order_of_rows(table, graphs[0].edges, alpha)
    if n_subsamples:
        stability = edge_stability(
            table, lambda half: ranked(model_of(half), False)[0][1], n_subsamples, seed, progress
        )
        graphs = [replace(graph, stability=stability) for graph in graphs]
    return Ranking(graphs=tuple(graphs), rank_by=rank_by)


def _test_graphs(
    model: NoiseModel, candidates: list[Edges], asked: dict[str, Any], progress: bool | None
) -> list[Graph]:
    """Test every graph by the same estimator and null, so that their p-values can be compared.

    ``asked`` holds the user's options for `independence_test`.
    """
    n, count = model.table.n, len(model.table.nodes)
    estimator, is_auto = asked["estimator"], asked["null"] == "auto"
    # Bonferroni's p-values tie at 1, so pairs and triples are added only among many nodes.
    interactions = False if count <= MOST_VARIABLES else None
    options = asked | {"interactions": interactions, "progress": False}
    if estimator == "nystrom" and asked["n_landmarks"] is None:
        options["n_landmarks"] = min(math.ceil(8 * math.sqrt(n)), _MOST_LANDMARKS, n)
    if is_auto:
        options["null"] = _choose_null(estimator, n, count)
    if estimator == "auto" and options["null"] == "spectral":
        # These are the estimators with which `make bench NAME=causal` has checked the rankings.
        options["estimator"] = "nystrom-features" if count == 2 else "projected"

    def test_each(label: str) -> list[Graph]:
        watched = with_progress(candidates, len(candidates), label, progress)
        return [model.test_graph(edges, **options) for edges in watched]

    for edges in with_progress(candidates, len(candidates), "fitting", progress):
        model.graph_score(edges)  # fit first, so that only the tests' warnings are collected
    with collect_unreliable() as weaknesses:
        graphs = test_each("testing graphs")
    if weaknesses and is_auto:  # for all graphs, so that their p-values stay comparable
        options |= {"estimator": estimator, "null": "permutation"}
        return test_each("permuting instead")
    if weaknesses:
        warn_unreliable(weaknesses[0])
    return graphs


def _misfit(graph: Graph) -> tuple[float, ...]:
    """Return the key that sorts accepted graphs by score, and then the rejected by p-value."""
    return (1, *_implausibility(graph)) if graph.rejected else (0, -(graph.score or 0.0))


def _choose_null(estimator: str, n: int, n_nodes: int) -> str:
    """Choose an asymptotic null where "auto" would permute, since permuted p-values tie."""
    if n_nodes > MOST_VARIABLES or estimator in ("nfsic", "incomplete"):
        return "auto"
    if estimator == "exact":
        return "gamma"
    return "spectral" if n <= MOST_ROWS_FOR_PERMUTATIONS else "auto"


def _implausibility(graph: Graph) -> tuple[float, float, int]:
    """Return the key that sorts graphs by p-value, standardised statistic and number of edges."""
    test = graph.test
    excess = 0.0
    if test.resamples is not None:
        excess = (test.statistic - test.resamples.mean()) / (test.resamples.std() or math.inf)
    return -test.log_pvalue, float(excess), len(graph.edges)
