"""Search for one graph, after RESIT (Peters, Mooij, Janzing and Schölkopf 2014)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmhsic._api import independence_test
from nmhsic._common.arrays import HostArray
from nmhsic._common.checks import check_count, check_probability
from nmhsic._common.random import draw_seed
from nmhsic._common.runner import with_progress
from nmhsic._common.warnings import collect_doubts
from nmhsic.causal._dags import Constraints, read_constraints
from nmhsic.causal._model import SMALL_SAMPLE, NoiseModel
from nmhsic.causal._results import Graph
from nmhsic.causal._table import read_table


def discover(
    data: Any,
    *,
    required: Any = (),
    forbidden: Any = (),
    regressor: Any = None,
    prune_alpha: float = 0.01,
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: str = "raise",
    rng: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Graph:
    """Find one causal graph for a table too wide for `rank_dags`, and test it.

    The node whose residual is most independent of the rest is placed last, again and again,
    which gives an order. An earlier node is then kept as a parent if the residual without it
    depends on it. Finally the graph's residuals are tested jointly.

    Parameters
    ----------
    prune_alpha : float
        The level at which an edge is kept. Smaller values give sparser graphs.
    data, required, forbidden, regressor, n_resamples, alpha, nan_policy, rng, workers, progress
        As for `rank_dags`.

    Returns
    -------
    Graph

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
    final = {"alpha": check_probability("alpha", alpha), "progress": progress}
    final |= {"n_resamples": check_count("n_resamples", n_resamples)}
    shared = {"rng": draw_seed(rng), "workers": workers}
    table = read_table(data, nan_policy)
    constraints = read_constraints(table, required, forbidden)
    search = _Search(NoiseModel(table, regressor), constraints, shared)

    remaining, edges = list(range(len(table.nodes))), set()
    steps = len(remaining) - max(len(table.categorical), 1)
    for _ in with_progress(range(steps), steps, "ordering nodes", progress):
        sink = search.most_sink_like(remaining)
        remaining.remove(sink)
        edges |= {(parent, sink) for parent in search.parents(sink, remaining, prune_alpha)}
        search.model.forget()
    return search.model.test_graph(frozenset(edges), **final, **shared)


class _Search:
    def __init__(
        self, model: NoiseModel, constraints: Constraints, options: dict[str, Any]
    ) -> None:
        self.model, self.constraints, self.table = model, constraints, model.table
        is_small = self.table.n <= SMALL_SAMPLE
        self.options: dict[str, Any] = options | {
            "null": "gamma" if is_small else "spectral",
            "progress": False,
        }

    def most_sink_like(self, nodes: Sequence[int]) -> int:
        def independence(node: int) -> float:
            others = [other for other in nodes if other != node]
            residuals = self.model.residuals(node, self._allowed(node, others))
            return self._log_pvalue(residuals, others)

        must_precede = {parent for parent, child in self.constraints.required if child in nodes}
        candidates = [n for n in nodes if n not in must_precede and n not in self.table.categorical]
        return max(candidates, key=independence)

    def parents(self, node: int, earlier: Sequence[int], alpha: float) -> list[int]:
        """Drop the earlier nodes one by one, the least needed first."""
        kept = self._allowed(node, earlier)

        def log_pvalue_without(parent: int) -> float:
            residuals = self.model.residuals(node, [other for other in kept if other != parent])
            return self._log_pvalue(residuals, [parent])

        optional = [parent for parent in kept if (parent, node) not in self.constraints.required]
        for parent in sorted(optional, key=log_pvalue_without, reverse=True):
            if log_pvalue_without(parent) > np.log(alpha):
                kept.remove(parent)
        return kept

    def _allowed(self, node: int, others: Sequence[int]) -> list[int]:
        return [other for other in others if (other, node) not in self.constraints.forbidden]

    def _log_pvalue(self, residuals: HostArray, nodes: Sequence[int]) -> float:
        table = self.table
        columns = [
            table.indicators(n) if n in table.categorical else table.standardised(n) for n in nodes
        ]
        # These p-values only steer the search; the one that is reported comes from the final test.
        with collect_doubts():
            return independence_test(residuals, np.column_stack(columns), **self.options).log_pvalue
