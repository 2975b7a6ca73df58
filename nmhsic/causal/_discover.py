"""Search for one graph, and test it."""

from dataclasses import replace
from typing import Any, Literal

from nmhsic._api.map import dependence_map
from nmhsic._common.checks import check_count, check_probability
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._common.warnings import collect_unreliable
from nmhsic._hsic.auto import MANY_VARIABLES
from nmhsic.causal._dags import Edges, read_constraints
from nmhsic.causal._firmness import firmness, leads_from_coding
from nmhsic.causal._model import NoiseModel
from nmhsic.causal._results import Graph
from nmhsic.causal._search import Search
from nmhsic.causal._stability import edge_stability
from nmhsic.causal._table import Table, check_order_of_rows, read_nodes

_MOST_ROWS_TO_PERMUTE = 100


def discover(
    data: Any,
    *,
    required: Any = (),
    forbidden: Any = (),
    noise: Literal["additive", "location-scale"] = "additive",
    regressor: Any = None,
    prune_alpha: float = 0.01,
    n_subsamples: int | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Graph:
    """Find one causal graph for a table too wide for `rank_dags`, and test it.

    Edges are added, dropped and reversed while that raises the penalised likelihood. Then the weak
    ones are pruned, and the graph's residuals are tested jointly. If they are dependent, the result
    names those that are.

    Parameters
    ----------
    prune_alpha : float
        An edge is kept only if its likelihood-ratio test rejects at this level, divided by the
        number of possible parents. Smaller values give sparser graphs.
    data, required, forbidden, noise, regressor, n_subsamples
        As for `rank_dags`.
    n_resamples, alpha, nan_policy, rng, workers, progress
        As for `nmhsic.independence_test`.

    Returns
    -------
    Graph
        The graph that was found, with the test of its residuals.

    Raises
    ------
    ValueError
        If a column cannot be used, or the required and forbidden edges conflict.

    Warns
    -----
    NmhsicWarning
        If the order of the rows could explain an edge, as in a series or in clusters.

    See Also
    --------
    rank_dags : Test every graph on a few nodes.

    Notes
    -----
    It assumes that there is no hidden common cause, and that each node is a function of its parents
    plus independent noise, of any distribution. The search is greedy, like that of Bühlmann and
    others (2014), so it can miss the best graph. It starts a second time from a linear graph
    (Shimizu and others 2011). A graph that is not rejected is tenable, but need not be true, and
    `Graph.firmness` says how clearly the data prefer each direction.

    References
    ----------
    Bühlmann, P., Peters, J. and Ernest, J. (2014). CAM: Causal additive models, high-dimensional
    order search and penalized regression. *Annals of Statistics* 42, 2526–2556.

    Peters, J., Mooij, J. M., Janzing, D. and Schölkopf, B. (2014). Causal discovery with continuous
    additive noise models. *Journal of Machine Learning Research* 15, 2009–2053.

    Shimizu, S. and others (2011). DirectLiNGAM: A direct method for learning a linear non-Gaussian
    structural equation model. *Journal of Machine Learning Research* 12, 1225–1248.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> a, b, c = np.random.default_rng(0).uniform(-1, 1, size=(3, 400))
    >>> b += 3 * a**2
    >>> c += 2 * np.sin(2 * b)
    >>> sorted(nmhsic.causal.discover({"a": a, "b": b, "c": c}, rng=0).edges)
    [('a', 'b'), ('b', 'c')]
    """
    check_probability("prune_alpha", prune_alpha)
    if n_subsamples is not None:
        n_subsamples = check_count("n_subsamples", n_subsamples)
    seed = draw_seed(rng)
    options: dict[str, Any] = {"alpha": check_probability("alpha", alpha), "rng": seed}
    options |= {"workers": workers, "progress": progress}
    n_resamples = check_count("n_resamples", n_resamples)
    table = read_nodes(data, nan_policy)
    constraints = read_constraints(table, required, forbidden)

    def model_of(rows: Table) -> NoiseModel:
        return NoiseModel(rows, regressor, noise, seed, is_search=True)

    model = model_of(table)
    search = Search(model, constraints)
    edges = search.run(prune_alpha, progress)
    graph = _test_graph(model, edges, options | {"n_resamples": n_resamples})
    of_edges = table.named_keys(firmness(model, search.rivals(edges), edges))
    graph = graph._with_firmness(of_edges, leads_from_coding(table))
    check_order_of_rows(table, graph.edges, alpha)

    def search_half(half: Table) -> Edges:
        return Search(model_of(half), constraints).run(prune_alpha, progress=False)

    return replace(
        graph,
        dependent=_still_dependent(model, edges, graph, options) if graph.rejected else (),
        stability=edge_stability(table, search_half, n_subsamples, seed, progress)
        if n_subsamples
        else None,
    )


def _test_graph(model: NoiseModel, edges: Edges, options: dict[str, Any]) -> Graph:
    """Test a graph's residuals. Those of three or four nodes get the HSIC of all, and no more.

    Fitted residuals err most at their extremes, which the test of a pair watches closely. With
    uniform noise, the default test would reject one true graph in seven.
    """
    if not 2 < len(model.table.nodes) < MANY_VARIABLES:
        return model.test_graph(edges, **options)
    if model.table.n > _MOST_ROWS_TO_PERMUTE:
        with collect_unreliable() as weaknesses:
            graph = model.test_graph(edges, null="spectral", **options)
        if not weaknesses:
            return graph
    return model.test_graph(edges, interactions=False, **options)


def _still_dependent(
    model: NoiseModel, edges: Edges, graph: Graph, options: dict[str, Any]
) -> tuple[tuple[Any, ...], ...]:
    """Return the pairs of nodes whose residuals are significantly dependent, the strongest first.

    If there are none, return the joint test's strongest subset, or else all the tested nodes.
    """
    residuals, kernels = model.residuals_and_kernels(edges)
    # Without a named kernel, the map could skip a column whose name suggests an identifier.
    kernel = dict.fromkeys(residuals, "gaussian") | kernels
    with collect_unreliable():
        pairs = dependence_map(residuals, kernel=kernel, time=False, **options).to_dict()["subsets"]
    found = [pair["variables"] for pair in pairs if pair["adjusted_pvalue"] <= options["alpha"]]
    if not found and graph.test.parts:
        found = [graph.test.parts[0]["variables"]]
    labels = {model.table.name(node): label for node, label in enumerate(graph.nodes)}
    return tuple(tuple(labels[name] for name in names) for names in found or [graph.test.names])
