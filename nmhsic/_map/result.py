"""The dependence map, its report and its exports."""

import html
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.checks import check_choice
from nmhsic._common.plots import optional_import
from nmhsic._common.text import format_pvalue
from nmhsic._map.plots import plot_bars, plot_graph, plot_matrix

_ROWS_IN_REPORT = 10
_TRIPLES_IN_REPORT = 5
_MOST_EDGES, _MOST_TRIPLES, _MOST_BARS = 60, 6, 30
_CORRECTIONS = {"holm": "Holm", "bh": "Benjamini-Hochberg"}
COLUMNS = ("strength", "pvalue", "adjusted_pvalue", "n", "log_pvalue", "statistic")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DependenceMap:
    """What `dependence_map` found. Print it for a report.

    Every subset has a ``strength`` from 0 to 1, a ``pvalue``, an ``adjusted_pvalue``, its number
    of rows ``n``, the ``log_pvalue``, and a ``statistic``: n times the squared HSIC of a pair, or
    the Lancaster statistic of a triple. The significant subsets come first, the strongest leading.
    A subset with fewer than four complete rows has no values.
    """

    __module__ = "nmhsic"  # so that pickles name the public path

    names: tuple[str, ...]
    """The variables that were tested."""
    skipped: dict[str, str]
    """The columns that were not, each with the reason."""
    target: str | None
    """The variable that every subset holds, if any."""
    correction: str
    """``"holm"`` or ``"bh"``, over all subsets together."""
    alpha: float
    """The level at which an adjusted p-value is significant."""
    is_grouped: bool
    """Whether the dependence is that within groups."""
    _members: HostArray = field(repr=False)
    """Positions in `names`, with −1 as a pair's third."""
    _values: dict[str, HostArray] = field(repr=False)

    @classmethod
    def _ranked(
        cls, members: HostArray, values: dict[str, HostArray], **fields: Any
    ) -> "DependenceMap":
        is_significant = values["log_adjusted_pvalue"] <= math.log(fields["alpha"])
        order = np.lexsort((values["log_pvalue"], -values["strength"], ~is_significant))
        return cls(
            _members=members[order],
            _values={key: own[order] for key, own in values.items()},
            **fields,
        )

    def __len__(self) -> int:
        return len(self._members)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each subset; ``variables`` is a tuple of names."""
        columns = {name: self._column(name) for name in COLUMNS}
        return optional_import("pandas", "causal").DataFrame(
            {"variables": self._variables()} | columns
        )

    def to_matrix(self, values: str = "strength") -> Any:
        """A square pandas DataFrame of one of the pairs' values, with NaN where there is none.

        The strengths have 1 on the diagonal.
        """
        check_choice("values", values, COLUMNS)
        pandas = optional_import("pandas", "causal")
        return pandas.DataFrame(self._matrix(values), index=self.names, columns=self.names)

    def to_networkx(self) -> Any:
        """A ``networkx.Graph`` of the significant subsets, whose values are edge attributes.

        A triple is a further node, the tuple of its members, with an edge to each of them.
        """
        graph = optional_import("networkx", "causal").Graph()
        graph.add_nodes_from(self.names, kind="variable")
        for row in self._rows(np.flatnonzero(self._is_significant())):
            variables = row.pop("variables")
            if len(variables) == 2:
                graph.add_edge(*variables, weight=row["strength"], **row)
            else:
                graph.add_node(variables, kind="triple", **row)
                graph.add_edges_from(
                    ((variables, own) for own in variables), weight=row["strength"], **row
                )
        return graph

    def to_dict(self) -> dict[str, Any]:
        """The fields and a list of ``subsets``, in plain values that strict JSON takes."""
        fields = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return fields | {"skipped": dict(self.skipped), "subsets": self._rows(np.arange(len(self)))}

    def plot(self, ax: Any = None) -> Any:
        """Draw the pairs' strengths as a clustered heat map; returns the Matplotlib axes.

        Pairs that are not significant are grey. With a `target`, it draws bars.
        """
        if self.target is not None:
            labels = [" & ".join(own[1:]) for own in self._variables(slice(_MOST_BARS))]
            shown = self._column("strength")[:_MOST_BARS], self._is_significant()[:_MOST_BARS]
            return plot_bars(ax, labels, *shown, self.target, len(self), self._describe_level())
        is_significant = self._matrix("adjusted_pvalue") <= self.alpha
        return plot_matrix(
            ax, self.names, self._matrix("strength"), is_significant, self._describe_level()
        )

    def plot_graph(self, ax: Any = None) -> Any:
        """Draw the strongest pairs as lines, and triples as triangles; returns the axes."""
        pairs, triples = (np.flatnonzero(self._is_significant() & self._is_of(k)) for k in (2, 3))
        shown = np.concatenate([pairs[:_MOST_EDGES], triples[:_MOST_TRIPLES]])
        title = f"Significant at {self._describe_level()}"
        if len(shown) < len(pairs) + len(triples):
            title += f": the strongest {len(shown)} of {len(pairs) + len(triples):,}"
        members = [[m for m in own if m >= 0] for own in self._members[shown].tolist()]
        return plot_graph(ax, self.names, members, self._column("strength")[shown], title)

    def __repr__(self) -> str:
        title, rows, notes = self._report()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join(
            [*title, *(f"  {line}" for line in lines), *(textwrap.fill(own, 100) for own in notes)]
        )

    def _repr_html_(self) -> str:
        title, rows, notes = self._report()

        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows[1:])
        table = (
            f"<table><thead><tr>{tagged('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
        )
        content = tagged("p", title) + table + tagged("p", notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'

    def _report(self) -> tuple[list[str], list[list[str]], list[str]]:
        n, is_significant = self._values["n"], self._is_significant()
        is_tested = ~np.isnan(self._values["log_pvalue"])
        sizes = f"{n.max():,}" if n.min() == n.max() else f"{n.min():,} to {n.max():,}"
        subject = (
            f"{len(self.names):,} variables"
            if self.target is None
            else f"{self.target} against {len(self.names) - 1:,} variables"
        )
        counts, shown = [], []
        for noun, order, most in [
            ("pairs", 2, _ROWS_IN_REPORT),
            ("triples", 3, _TRIPLES_IN_REPORT),
        ]:
            if (own := self._is_of(order) & is_tested).any():
                counts.append(f"{np.sum(own & is_significant):,} of {own.sum():,} {noun}")
                shown += np.flatnonzero(own)[:most].tolist()
        title = [
            f"Dependence map of {subject} on {sizes} rows{', within groups' * self.is_grouped}",
            f"Significant at {self._describe_level()}: {', '.join(counts) or 'nothing was tested'}",
        ]
        rows = [["variables", "strength", "p-value", "adjusted", "n"]]
        for i, variables in zip(shown, self._variables(np.array(shown, dtype=int)), strict=True):
            pvalues = (
                format_pvalue(self._values[key][i]) for key in ("log_pvalue", "log_adjusted_pvalue")
            )
            rows.append(
                [" & ".join(variables), f"{self._values['strength'][i]:.3f}", *pvalues, f"{n[i]:,}"]
            )
        notes = (
            [f"Too few complete rows: {np.sum(~is_tested):,} subsets."]
            if not is_tested.all()
            else []
        )
        for reason in dict.fromkeys(self.skipped.values()):
            names = (name for name, own in self.skipped.items() if own == reason)
            notes.append(f"Skipped ({reason}): {', '.join(names)}")
        return title, rows, notes

    def _describe_level(self) -> str:
        return f"level {self.alpha:g} ({_CORRECTIONS[self.correction]})"

    def _is_significant(self) -> HostArray:
        return self._values["log_adjusted_pvalue"] <= math.log(self.alpha)

    def _is_of(self, order: int) -> HostArray:
        return (self._members[:, 2] >= 0) == (order == 3)

    def _column(self, name: str) -> HostArray:
        if name in self._values:
            return self._values[name].copy()
        with np.errstate(under="ignore"):
            return np.exp(self._values[f"log_{name}"])

    def _variables(self, chosen: HostArray | slice = slice(None)) -> list[tuple[str, ...]]:
        return [
            tuple(self.names[m] for m in own if m >= 0) for own in self._members[chosen].tolist()
        ]

    def _rows(self, chosen: HostArray) -> list[dict[str, Any]]:
        columns = [
            [None if math.isnan(x) else x for x in self._column(name)[chosen].tolist()]
            for name in COLUMNS
        ]
        keys = ("variables", *COLUMNS)
        return [
            dict(zip(keys, row, strict=True))
            for row in zip(self._variables(chosen), *columns, strict=True)
        ]

    def _matrix(self, name: str) -> HostArray:
        matrix, is_pair = np.full((len(self.names),) * 2, np.nan), self._is_of(2)
        first, second, _ = self._members[is_pair].T
        matrix[first, second] = matrix[second, first] = self._column(name)[is_pair]
        np.fill_diagonal(matrix, 1.0 if name == "strength" else np.nan)
        return matrix
