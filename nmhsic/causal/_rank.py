"""Rank a set of graphs by how independent their residuals are."""

import math
from typing import Any

from nmhsic._common.random import draw_seed
from nmhsic._common.runner import with_progress
from nmhsic._common.warnings import collect_doubts, warn
from nmhsic.causal._dags import candidate_graphs, read_constraints
from nmhsic.causal._model import SMALL_SAMPLE, NoiseModel
from nmhsic.causal._results import Graph, Ranking
from nmhsic.causal._table import read_table

_MOST_NODES_FOR_LIMITS = 10
_MOST_LANDMARKS = 1000


def rank_dags(
    data: Any,
    dags: Any = "all",
    *,
    required: Any = (),
    forbidden: Any = (),
    regressor: Any = None,
    estimator: str = "auto",
    null: str = "auto",
    n_landmarks: int | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: str = "raise",
    rng: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Ranking:
    """Test directed acyclic graphs as additive noise models, and rank them by p-value.

    Parameters
    ----------
    data : table
        A data frame, 2-D array or dict, with one node in each column. A categorical column can
        be a cause but not an effect.
    dags : {"all", "complete"} or list
        Every graph, those that join every pair of nodes, or your own. Each of your own is a
        list of (parent, child) pairs, an adjacency matrix or a networkx graph. More than 10,000
        are refused: use `discover`.
    required, forbidden : list of (parent, child) pairs
        Edges that every graph must have, and that none may.
    regressor : optional
        Any object with ``fit(X, y)`` and ``predict(X)``; it is copied for each regression. The
        default is an additive spline model with automatic smoothness.
    estimator, null : str
        As for `nmhsic.independence_test`, but ``"auto"`` prefers a large-sample null, whose
        p-values do not tie, unless that is doubtful. Ties among resampled p-values are ranked by
        the standardised statistic.
    n_landmarks : int, optional
        ``"nystrom"`` uses 8√n here, at most 1,000, as ranking needs more than its usual 2√n.
    n_resamples, alpha, nan_policy, rng, workers, progress
        As for `nmhsic.independence_test`.

    Returns
    -------
    Ranking

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> cause, noise = np.random.default_rng(0).normal(size=(2, 300))
    >>> table = {"dose": cause, "response": cause**2 + noise}
    >>> nmhsic.causal.rank_dags(table, rng=0).best.edges
    frozenset({('dose', 'response')})
    """
    table = read_table(data, nan_policy)
    candidates = candidate_graphs(table, dags, read_constraints(table, required, forbidden))
    model = NoiseModel(table, regressor)
    if estimator == "nystrom" and n_landmarks is None:
        n_landmarks = min(math.ceil(8 * math.sqrt(table.n)), _MOST_LANDMARKS, table.n)
    options: dict[str, Any] = {
        "estimator": estimator,
        "null": _choose_null(estimator, table.n, len(table.nodes)) if null == "auto" else null,
        # Combined p-values stop at 1, where they would tie; so not while the plain test sees.
        "interactions": False if len(table.nodes) <= _MOST_NODES_FOR_LIMITS else None,
        "n_landmarks": n_landmarks,
        "n_resamples": n_resamples,
        "alpha": alpha,
        "rng": draw_seed(rng),  # the same landmarks for all, so that chance favours none
        "workers": workers,
        "progress": False,
    }

    def test_all(label: str) -> list[Graph]:
        watched = with_progress(candidates, len(candidates), label, progress)
        return [model.test_graph(edges, **options) for edges in watched]

    if estimator == "auto" and options["null"] == "spectral":
        # The estimators with which `make bench-causal` has checked the rankings.
        options["estimator"] = "nystrom-features" if len(table.nodes) == 2 else "projected"
    with collect_doubts() as doubts:
        graphs = test_all("testing graphs")
    if doubts and null == "auto":  # for all graphs, so that their p-values stay comparable
        options |= {"estimator": estimator, "null": "permutation"}
        graphs = test_all("permuting instead")
    elif doubts:
        warn(doubts[0])
    return Ranking(graphs=tuple(sorted(graphs, key=_implausibility)))


def _choose_null(estimator: str, n: int, n_nodes: int) -> str:
    if n_nodes > _MOST_NODES_FOR_LIMITS or estimator in ("nfsic", "incomplete"):
        return "auto"
    if estimator == "exact":
        return "gamma"
    return "spectral" if n <= SMALL_SAMPLE else "auto"


def _implausibility(graph: Graph) -> tuple[float, float, int]:
    test = graph.test
    excess = 0.0
    if test.resamples is not None:
        excess = (test.statistic - test.resamples.mean()) / (test.resamples.std() or math.inf)
    return -test.log_pvalue, float(excess), len(graph.edges)
