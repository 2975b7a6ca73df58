"""How firmly the data prefer an edge's direction, by the statistic of Vuong (1989)."""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from nmhsic.causal._dags import Edge, Edges, parents_of
from nmhsic.causal._model import NoiseModel
from nmhsic.causal._table import Table

_ERROR_OF_FITTING = 4.0
"""The scores of two graphs that describe the same distribution differ by up to about this much."""
_LEAD_PER_SHARE_TIED, _LEAD_PER_ROOT_OF_SHARE_AT_END = 1.5, 1.1
_LEAD_PER_SKEWNESS_OF_COUNT = 0.2
"""These bound `leads_from_coding` per √n. They were set on capped, rounded and counted effects."""
_FEWEST_AT_END = 2


def firmness(
    model: NoiseModel, graphs: Sequence[Edges], edges: Iterable[Edge]
) -> dict[Edge, float]:
    """Compare, for each edge, the best of the graphs that have it with the best that reverse it.

    Return the first one's lead in score, in standard errors. Omit an edge that none reverses.
    """
    ranked = sorted(graphs, key=model.graph_score, reverse=True)
    statistics: dict[Edge, float] = {}
    for a, b in edges:
        if (b, a) in statistics:
            statistics[a, b] = 0.0 - statistics[b, a]  # a plain minus would print a tie as -0.0
        elif backward := next((graph for graph in ranked if (b, a) in graph), None):
            forward = next(graph for graph in ranked if (a, b) in graph)
            statistics[a, b] = _vuong_statistic(model, forward, backward)
    return statistics


def leads_from_coding(table: Table) -> dict[Hashable, float]:
    """Bound the firmness that each number's coding alone could give to an edge that leaves it.

    Added noise cannot produce a cap, a floor or a few whole values, but a cause may have any
    distribution. So such an effect fits better as a cause.
    """
    leads = {}
    for node in set(range(len(table.nodes))) - set(table.levels):
        values, counts = np.unique(table.columns[node][table.is_inlier], return_counts=True)
        # A cap piles rows up at the last value. Planned doses or ages have as many at the next.
        n, piled = table.n_fitted, counts[[0, -1]] - counts.take([1, -2], mode="wrap")
        of_ends = _LEAD_PER_ROOT_OF_SHARE_AT_END * math.sqrt(piled @ (piled >= _FEWEST_AT_END))
        of_ties, of_count = _LEAD_PER_SHARE_TIED * (counts.max() - 1) / math.sqrt(n), 0.0
        if values[0] >= 0 and not (values % 1).any():  # a count's noise grows with its mean
            skewness = np.mean(table.standardised(node)[table.is_inlier] ** 3)
            of_count = _LEAD_PER_SKEWNESS_OF_COUNT * math.sqrt(n) * np.clip(skewness, 0, 2)
        # The three signs often have one cause, so their sum would leave too much undecided.
        leads[table.nodes[node]] = math.hypot(of_ends, of_ties, of_count)
    return leads


def _vuong_statistic(model: NoiseModel, graph: Edges, rival: Edges) -> float:
    """Return a graph's score less its rival's, over the standard error of that difference."""
    by_row = np.zeros(model.table.n_fitted)
    for node in {child for _, child in graph ^ rival}:
        by_row += model.log_likelihoods(node, parents_of(node, graph))
        by_row -= model.log_likelihoods(node, parents_of(node, rival))
    return model.gain(rival, graph) / math.sqrt(len(by_row) * by_row.var() + _ERROR_OF_FITTING**2)
