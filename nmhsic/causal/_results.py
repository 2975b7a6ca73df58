"""Tested graphs, their reports and their exports."""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.plots import optional_import
from nmhsic._common.text import first_few, format_pvalue
from nmhsic._data.tables import display_name
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import with_skipped
from nmhsic.causal._dags import Edges
from nmhsic.causal._exports import DrawnEdge, dot
from nmhsic.causal._plots import plot_graph, plot_pvalues
from nmhsic.causal._table import Table

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd
    from matplotlib.axes import Axes

_DECIDED = 2.0
"""A direction counts as decided if it leads by this many standard errors."""
_MOST_LISTED = 5
"""A report lists at most this many graphs, or sets of dependent residuals."""
_FIELDS_OF_A_TEST = (
    "pvalue",
    "log_pvalue",
    "statistic",
    "alpha",
    "n",
    "n_dropped",
    "estimator",
    "null",
)
_CAVEAT = "P-values on fitted residuals are approximate."


@dataclass(frozen=True, kw_only=True, repr=False)
class Graph:
    """A directed acyclic graph, with the test of its residuals.

    Print it for a report.

    See Also
    --------
    discover : Search for a graph.
    Ranking : Many graphs, in order.

    Notes
    -----
    A graph that is not rejected fits the data, but need not be the true one.
    """

    __module__ = "nmhsic.causal"

    nodes: tuple[Hashable, ...]
    """The column names, or positions for an array."""
    edges: frozenset[tuple[Hashable, Hashable]]
    """The (parent, child) pairs."""
    test: IndependenceResult
    """The test of the residuals for joint independence."""
    score: float | None = None
    """The penalised log-likelihood. Only differences between graphs of one table have meaning."""
    noise: str | None = None
    """The noise model."""
    unoriented: frozenset[tuple[Hashable, Hashable]] = frozenset()
    """The undecided edges, which a graph that fits about as well has the other way round.

    Their `firmness` is below 2, or no more than the parent's coding could add to that. They
    are in `edges` too, in the direction that scored higher.
    """
    dependent: tuple[tuple[Hashable, ...], ...] = ()
    """Where `discover` rejects its graph, the nodes whose residuals are still dependent."""
    stability: dict[tuple[Hashable, Hashable], float] | None = field(default=None, compare=False)
    """With ``n_subsamples``, the share of them whose best graph has each edge."""
    firmness: dict[tuple[Hashable, Hashable], float] | None = field(default=None, compare=False)
    """For each edge, the standard errors by which the data prefer its direction to the reverse.

    It compares the best graphs either way round. An edge that may not be reversed has no entry.
    """

    @classmethod
    def _of(
        cls, table: Table, edges: Edges, test: IndependenceResult, score: float, noise: str
    ) -> "Graph":
        """Build a graph from edges between column positions, which it names by their labels."""
        test = with_skipped(replace(test, n_dropped=table.sample.n_dropped), table.sample)
        return cls(
            nodes=table.nodes, edges=table.named(edges), test=test, score=float(score), noise=noise
        )

    def _with_firmness(
        self,
        firmness: Mapping[tuple[Hashable, Hashable], float],
        from_coding: Mapping[Hashable, float],
        is_best: bool = True,
    ) -> "Graph":
        """Record the firmness of this graph's edges, which settles those that are unoriented.

        Where the likelihood speaks firmly against an edge of the best graph, that is undecided too.
        """
        firmness = {edge: firmness[edge] for edge in self._ordered_edges() if edge in firmness}
        lowest = -math.inf if is_best else -_DECIDED
        unoriented = frozenset(
            edge
            for edge, lead in firmness.items()
            if lowest < lead < _DECIDED + from_coding.get(edge[0], 0.0)
        )
        return replace(self, firmness=firmness, unoriented=unoriented)

    @property
    def pvalue(self) -> float:
        """The test's p-value. ``test.log_pvalue`` resolves those too small for a float."""
        return self.test.pvalue

    @property
    def skipped(self) -> dict[str, str]:
        """The columns that could not be nodes, with the reasons."""
        return dict(self.test.skipped or {})

    @property
    def rejected(self) -> bool:
        """Whether the residuals are dependent at the test's level."""
        return self.pvalue <= self.test.alpha

    def to_adjacency(self) -> HostArray:
        """Return the adjacency matrix.

        Returns
        -------
        ndarray of int, shape (nodes, nodes)
            1 where the row is a parent of the column, and otherwise 0, in the order of `nodes`.
        """
        return np.array([[(a, b) in self.edges for b in self.nodes] for a in self.nodes], dtype=int)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the edges as a table.

        Returns
        -------
        pandas.DataFrame
            The columns ``parent`` and ``child``, and with ``n_subsamples`` also ``stability``.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        pandas = optional_import("pandas", "causal")
        frame = pandas.DataFrame(self._ordered_edges(), columns=["parent", "child"])
        if self.stability is None:
            return frame
        return frame.assign(stability=[share for *_, share in self._drawn()])

    def to_dict(self) -> dict[str, Any]:
        """Return the graph and its test, in plain values that strict JSON takes.

        Returns
        -------
        dict
            ``nodes``, ``edges``, ``dependent``, ``score``, ``noise`` and ``rejected``, and the main
            fields of `test`. Each edge has ``parent``, ``child``, ``unoriented`` and ``stability``.
            ``firmness`` is a list in the order of the edges.
        """
        labels = {
            node: int(node) if isinstance(node, int | np.integer) else str(node)
            for node in self.nodes
        }
        nodes = list(labels.values())
        return {
            "nodes": nodes,
            "edges": [
                {
                    "parent": nodes[a],
                    "child": nodes[b],
                    "unoriented": unoriented,
                    "stability": share,
                }
                for a, b, unoriented, share in self._drawn()
            ],
            "firmness": self._firmness_in_order(),
            "dependent": [[labels[node] for node in nodes] for nodes in self.dependent],
            **{name: getattr(self, name) for name in ("score", "noise", "rejected")},
            **{name: getattr(self.test, name) for name in _FIELDS_OF_A_TEST},
        }

    def to_dot(self) -> str:
        """Return the graph for Graphviz.

        Returns
        -------
        str
            The graph in the DOT language, with stabilities shown. An undecided edge is a dashed
            line without an arrow.
        """
        return dot(list(map(display_name, self.nodes)), self._drawn())

    def to_networkx(self) -> "nx.DiGraph":
        """Return the graph for NetworkX.

        Returns
        -------
        networkx.DiGraph
            The nodes and edges, with the graph attribute ``pvalue``.

        Raises
        ------
        ImportError
            If NetworkX is not installed.
        """
        graph = optional_import("networkx", "causal").DiGraph(pvalue=self.pvalue)
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(self._ordered_edges())
        return graph

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the graph, with causes above their effects.

        An undecided edge is a dashed line without an arrow. Any stability stands beside each edge.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        ImportError
            If Matplotlib is not installed.
        """
        names = list(map(display_name, self.nodes))
        return plot_graph(ax, names, self.to_adjacency(), self._drawn(), self._verdict())

    def __repr__(self) -> str:
        lines = [
            f"Causal graph on {_describe_rows(self.test)}",
            f"  {self._spelled(self.unoriented)}",
        ]
        advice = self._advice() if self.rejected else []
        return "\n".join([*lines, *self._remarks(), f"{self._verdict()}. {_CAVEAT}", *advice])

    def _remarks(self) -> list[str]:
        """Return the report's lines on firmness, stability and skipped columns."""
        lines, names, edges = [], list(map(display_name, self.nodes)), self._drawn()
        if self.firmness:
            leads = (
                f"{self._spell(edge, self.unoriented)} {lead:.1f}"
                for edge, lead in self.firmness.items()
            )
            lines.append(f"Firmness of the directions, in standard errors: {', '.join(leads)}")
        if undecided := [edge for edge in self._ordered_edges() if edge in self.unoriented]:
            listed = ", ".join(self._spell(edge, undecided) for edge in undecided)
            lines.append(f"Undecided, as the data cannot orient them: {listed}")
        leads_of = self.firmness or {}
        if tied := dict.fromkeys(a for a, b in undecided if leads_of.get((a, b), 0) >= _DECIDED):
            lines.append(
                f"The coding of {', '.join(map(display_name, tied))} could explain that firmness, "
                "since an effect that is capped, rounded or counted looks like a cause."
            )
        if self.stability is not None and edges:
            shares = (f"{names[a]} -> {names[b]} {share:.0%}" for a, b, _, share in edges)
            lines.append(f"Found again in halves of the rows: {', '.join(shares)}")
        if self.skipped:
            lines.append(f"Skipped: {', '.join(self.skipped)}")
        return lines

    def _advice(self) -> list[str]:
        """Return the report's lines on why the graph may have been rejected."""
        lines = []
        if self.dependent:
            named = [" & ".join(map(display_name, nodes)) for nodes in self.dependent]
            lines.append(f"Residuals that are still dependent: {first_few(named, _MOST_LISTED)}")
            lines.append("That may be a missing edge or a hidden cause.")
        if self.noise == "additive":
            lines.append('If the noise grows with its causes, try noise="location-scale".')
        return lines

    def _drawn(self) -> list[DrawnEdge]:
        """Return each edge's ends by position, whether it is unoriented, and its stability."""
        return [
            (
                self.nodes.index(edge[0]),
                self.nodes.index(edge[1]),
                edge in self.unoriented,
                None if self.stability is None else self.stability.get(edge, 0.0),
            )
            for edge in self._ordered_edges()
        ]

    def _verdict(self) -> str:
        outcome = "Rejected" if self.rejected else "Not rejected"
        return f"{outcome} at level {self.test.alpha:g} (p = {format_pvalue(self.test.log_pvalue)})"

    def _ordered_edges(self) -> list[tuple[Hashable, Hashable]]:
        return sorted(self.edges, key=lambda edge: [self.nodes.index(node) for node in edge])

    def _firmness_in_order(self) -> list[float | None]:
        return [(self.firmness or {}).get(edge) for edge in self._ordered_edges()]

    def _spelled(self, undecided: Collection[object] = ()) -> str:
        """Write the edges on one line, as in "a -> b, b -- c"."""
        spelled = (self._spell(edge, undecided) for edge in self._ordered_edges())
        return ", ".join(spelled) or "(no edges)"

    @staticmethod
    def _spell(edge: tuple[Hashable, Hashable], undecided: Collection[object]) -> str:
        return (" -- " if edge in undecided else " -> ").join(map(display_name, edge))


@dataclass(frozen=True, kw_only=True, repr=False)
class Ranking:
    """Tested graphs, from the best to the worst.

    Index it or loop over it for each `Graph`, or print it for a report.

    See Also
    --------
    rank_dags : The function that returns it.
    """

    __module__ = "nmhsic.causal"

    graphs: tuple[Graph, ...]
    """The graphs, in order."""
    rank_by: str = "pvalue"
    """The criterion of the order, ``"fit"`` or ``"pvalue"``."""

    @property
    def best(self) -> Graph:
        """The first graph. It may still be rejected."""
        return self.graphs[0]

    @property
    def sparsest_accepted(self) -> Graph | None:
        """The graph with the fewest edges among those not rejected; None if all are.

        Superfluous edges do not make a graph fail, so by p-value `best` often has some.
        """
        accepted = (graph for graph in self.graphs if not graph.rejected)
        return min(accepted, key=lambda graph: len(graph.edges), default=None)

    def __len__(self) -> int:
        return len(self.graphs)

    def __iter__(self) -> Iterator[Graph]:
        return iter(self.graphs)

    def __getitem__(self, rank: int) -> Graph:
        return self.graphs[rank]

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a table with a row for each graph, in order.

        Returns
        -------
        pandas.DataFrame
            The columns ``edges``, ``n_edges``, ``statistic``, ``pvalue``, ``log_pvalue``,
            ``rejected`` and ``score``.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return optional_import("pandas", "causal").DataFrame(self._columns())

    def to_dict(self) -> dict[str, Any]:
        """Return the ranking in plain values that strict JSON takes.

        Returns
        -------
        dict
            ``rank_by``, and under ``graphs`` a list of each graph's `Graph.to_dict`.
        """
        return {"rank_by": self.rank_by, "graphs": [graph.to_dict() for graph in self]}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw every graph's p-value by its rank.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        ImportError
            If Matplotlib is not installed.
        """
        return plot_pvalues(ax, [graph.test.log_pvalue for graph in self], self.best.test.alpha)

    def __repr__(self) -> str:
        test, sparsest = self.best.test, self.sparsest_accepted
        shows_fit = self.rank_by == "fit" and sparsest is not None
        lines = [
            f"{len(self):,} graphs ranked on {_describe_rows(test)}",
            f"  rank  p-value    {'fit      ' * shows_fit}edges",
        ]
        for rank, graph in enumerate(self.graphs[:_MOST_LISTED], start=1):
            pvalue = format_pvalue(graph.test.log_pvalue)
            gap = (graph.score or 0.0) - (self.best.score or 0.0)
            fit = f"{gap:<8.1f} " if shows_fit else ""
            lines.append(f"  {rank:<5} {pvalue:<10} {fit}{graph._spelled()}")
        if shows_fit:
            lines.append("The fit is the penalised log-likelihood, less the first graph's.")
        lines += self.best._remarks()
        if sparsest is None:
            lines.append(
                f"Even the best graph is rejected at level {test.alpha:g}: none of these "
                f"{self.best.noise or 'additive'} noise models fits."
            )
            lines += self.best._advice()
        else:
            count = sum(not graph.rejected for graph in self.graphs)
            lines.append(f"Not rejected at level {test.alpha:g}: {count:,}. The sparsest of them:")
            lines.append(f"  {sparsest._spelled()} (p = {format_pvalue(sparsest.test.log_pvalue)})")
        return "\n".join([*lines, _CAVEAT])

    def _columns(self) -> dict[str, list[Any]]:
        """Return the columns of `to_dataframe`, without ``score`` if an old pickle has none."""
        return {
            "edges": [graph._spelled() for graph in self],
            "n_edges": [len(graph.edges) for graph in self],
            "statistic": [graph.test.statistic for graph in self],
            "pvalue": [graph.pvalue for graph in self],
            "log_pvalue": [graph.test.log_pvalue for graph in self],
            "rejected": [graph.rejected for graph in self],
            **({} if self.best.score is None else {"score": [graph.score for graph in self]}),
        }


def _describe_rows(test: IndependenceResult) -> str:
    dropped = f", {test.n_dropped:,} dropped for missing values" if test.n_dropped else ""
    return f"{test.n:,} rows{dropped} ({test.estimator} estimator, {test.null} null)"
