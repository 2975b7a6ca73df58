"""Tested graphs, their reports and their exports."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._api import IndependenceResult
from nmhsic._common.arrays import HostArray
from nmhsic._common.plots import optional_import
from nmhsic._common.text import format_pvalue
from nmhsic._input.tables import display_name
from nmhsic.causal._dags import Edges
from nmhsic.causal._plots import plot_graph, plot_pvalues
from nmhsic.causal._table import Table

_GRAPHS_IN_REPORT = 5
_CAVEAT = "P-values on fitted residuals are approximate."


@dataclass(frozen=True, kw_only=True, repr=False)
class Graph:
    """A directed acyclic graph, with the test of its residuals."""

    __module__ = "nmhsic.causal"

    nodes: tuple[Hashable, ...]
    """The column names, or positions for an array."""
    edges: frozenset[tuple[Hashable, Hashable]]
    """The (parent, child) pairs."""
    test: IndependenceResult
    """The test of the residuals for joint independence."""

    @classmethod
    def _of(cls, table: Table, edges: Edges, test: IndependenceResult) -> "Graph":
        named = frozenset((table.nodes[a], table.nodes[b]) for a, b in edges)
        return cls(nodes=table.nodes, edges=named, test=replace(test, n_dropped=table.n_dropped))

    @property
    def pvalue(self) -> float:
        """The test's p-value. ``test.log_pvalue`` resolves those too small for a float."""
        return self.test.pvalue

    @property
    def rejected(self) -> bool:
        """Whether the residuals are dependent at the test's level."""
        return self.pvalue <= self.test.alpha

    def to_adjacency(self) -> HostArray:
        """A 0/1 matrix in the order of `nodes`, with parents in rows and children in columns."""
        return np.array([[(a, b) in self.edges for b in self.nodes] for a in self.nodes], dtype=int)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame of the edges, with columns ``parent`` and ``child``."""
        pandas = optional_import("pandas", "causal")
        return pandas.DataFrame(self._ordered_edges(), columns=["parent", "child"])

    def to_networkx(self) -> Any:
        """A ``networkx.DiGraph``, with the p-value as a graph attribute."""
        graph = optional_import("networkx", "causal").DiGraph(pvalue=self.pvalue)
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(self._ordered_edges())
        return graph

    def plot(self, ax: Any = None) -> Any:
        """Draw the graph, causes above effects; returns the Matplotlib axes."""
        return plot_graph(
            ax, list(map(display_name, self.nodes)), self.to_adjacency(), self._verdict()
        )

    def __repr__(self) -> str:
        lines = [f"Causal graph on {_describe_rows(self.test)}", f"  {self._spelled()}"]
        return "\n".join([*lines, f"{self._verdict()}. {_CAVEAT}"])

    def _verdict(self) -> str:
        outcome = "Rejected" if self.rejected else "Not rejected"
        return f"{outcome} at level {self.test.alpha:g} (p = {format_pvalue(self.test.log_pvalue)})"

    def _ordered_edges(self) -> list[tuple[Hashable, Hashable]]:
        return sorted(self.edges, key=lambda edge: [self.nodes.index(node) for node in edge])

    def _spelled(self) -> str:
        arrows = (" -> ".join(map(display_name, edge)) for edge in self._ordered_edges())
        return ", ".join(arrows) or "(no edges)"


@dataclass(frozen=True, kw_only=True, repr=False)
class Ranking:
    """Tested graphs, from the largest p-value to the smallest. Index it, or loop over it."""

    __module__ = "nmhsic.causal"

    graphs: tuple[Graph, ...]
    """The graphs, in order."""

    @property
    def best(self) -> Graph:
        """The graph with the largest p-value. It may still be rejected."""
        return self.graphs[0]

    @property
    def sparsest_accepted(self) -> Graph | None:
        """The graph with the fewest edges among those not rejected; None if all are.

        Superfluous edges do not make a graph fail, so `best` often has some.
        """
        accepted = (graph for graph in self.graphs if not graph.rejected)
        return min(accepted, key=lambda graph: len(graph.edges), default=None)

    def __len__(self) -> int:
        return len(self.graphs)

    def __iter__(self) -> Iterator[Graph]:
        return iter(self.graphs)

    def __getitem__(self, rank: int) -> Graph:
        return self.graphs[rank]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each graph."""
        return optional_import("pandas", "causal").DataFrame(self._columns())

    def plot(self, ax: Any = None) -> Any:
        """Draw every graph's p-value by its rank; returns the Matplotlib axes."""
        return plot_pvalues(ax, self._columns()["log_pvalue"], self.best.test.alpha)

    def __repr__(self) -> str:
        test, sparsest = self.best.test, self.sparsest_accepted
        lines = [
            f"{len(self):,} graphs ranked on {_describe_rows(test)}",
            "  rank  p-value    edges",
        ]
        for rank, graph in enumerate(self.graphs[:_GRAPHS_IN_REPORT], start=1):
            lines.append(
                f"  {rank:<5} {format_pvalue(graph.test.log_pvalue):<10} {graph._spelled()}"
            )
        if sparsest is None:
            lines.append(
                f"Even the best graph is rejected at level {test.alpha:g}: none of these additive "
                "noise models fits."
            )
        else:
            count = sum(not graph.rejected for graph in self.graphs)
            lines.append(f"Not rejected at level {test.alpha:g}: {count:,}. The sparsest of them:")
            lines.append(f"  {sparsest._spelled()} (p = {format_pvalue(sparsest.test.log_pvalue)})")
        return "\n".join([*lines, _CAVEAT])

    def _columns(self) -> dict[str, list[Any]]:
        return {
            "edges": [graph._spelled() for graph in self],
            "n_edges": [len(graph.edges) for graph in self],
            "statistic": [graph.test.statistic for graph in self],
            "pvalue": [graph.pvalue for graph in self],
            "log_pvalue": [graph.test.log_pvalue for graph in self],
            "rejected": [graph.rejected for graph in self],
        }


def _describe_rows(test: IndependenceResult) -> str:
    dropped = f", {test.n_dropped:,} dropped for missing values" if test.n_dropped else ""
    return f"{test.n:,} rows{dropped} ({test.estimator} estimator, {test.null} null)"
