"""The dependence map, its report and its exports."""

import math
import textwrap
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.checks import check_choice, check_flag
from nmhsic._common.plots import optional_import
from nmhsic._common.text import format_pvalue
from nmhsic._data.tables import display_name
from nmhsic._results.map_plots import plot_bars, plot_graph, plot_matrix, shortened
from nmhsic._results.pair_plot import PairPicture
from nmhsic._results.wording import (
    aligned,
    as_html,
    describe_design,
    describe_lag,
    hypothesis,
    hypothesis_of_survey,
)
from nmhsic._scores.describe.cells import stored_cells
from nmhsic._scores.describe.levels import describe_levels
from nmhsic._scores.describe.shape import SHAPES
from nmhsic._scores.scores.bins import MOST_LEVELS

_ROWS_IN_REPORT = 10
_TRIPLES_IN_REPORT = 5
"""The printed report lists at most so many pairs, and so many triples."""
_MOST_EDGES, _MOST_TRIPLES, _MOST_BARS = 60, 6, 30
"""A picture stays legible with so many pairs, triples or bars."""
_MOST_DRAWN_OF_TOP = 100
_CORRECTIONS = {"holm": "Holm", "bh": "Benjamini-Hochberg"}
COLUMNS = (
    "strength",
    "pvalue",
    "adjusted_pvalue",
    "n",
    "log_pvalue",
    "statistic",
    "correlation",
    "shape",
    "strength_low",
    "strength_high",
    "lag",
    "suspect",
    "is_bound",
)
"""Every subset has these values, which the exports list in this order."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DependenceMap:
    """What `dependence_map` found. Print it for a report.

    Every subset has a ``strength`` from 0 to 1, a ``pvalue``, an ``adjusted_pvalue``, its number
    of rows ``n``, the ``log_pvalue``, and a ``statistic``: n times the squared HSIC of a pair, or
    the Lancaster statistic of a triple. The significant subsets come first, the strongest leading.
    A subset with fewer than four complete rows has no values. ``is_bound`` marks a p-value that is
    only an upper bound, because it lies beyond the reach of the permutations.

    A pair also has a confidence interval from ``strength_low`` to ``strength_high``. Between
    numbers or ordered categories it has Spearman's ``correlation`` and, if it is significant, a
    ``shape``: ``"rising"``, ``"falling"``, ``"curved"``, ``"spread"`` or ``"other"``. It is
    ``"within"`` for a dependence that shows only within clusters.

    With ``time``, ``lag`` gives the steps by which a pair's first variable leads the second, and is
    negative if it trails. Without ``time`` or ``clusters``, a significant pair is ``suspect`` if
    the order of the rows could explain it. With ``given``, so is one that a finer fit leaves in
    doubt.
    """

    __module__ = "nmhsic"  # so that pickles name the public path

    names: tuple[str, ...]
    """The variables that were tested. With `top`, it lists only those in the pairs kept."""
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
    given: tuple[str, ...] = ()
    """The columns for which every pair was adjusted."""
    lags: int | None = None
    """With ``time``, the most steps by which one series was allowed to lead another."""
    n_clusters: int | None = None
    """With ``clusters``, their number. Of two crossed columns, it counts the one with fewer."""
    top: int | None = None
    """If only the strongest pairs were kept, the number that was asked for."""
    n_effective: float | None = None
    """In a survey, the rows of equal weight that the weighted ones are worth, after Kish."""
    n_strata: int | None = None
    """In a survey, the number of strata, which may be 1."""
    design_dof: int | None = None
    """In a survey, the design's degrees of freedom: its clusters, or rows, less its strata."""
    _members: HostArray = field(repr=False)
    """These are positions in `names`, of shape (subsets, 3), with −1 as a pair's third."""
    _values: dict[str, HostArray] = field(repr=False)
    """Each array has the shape (subsets,). The p-values are stored as their logarithms."""
    _crossed: tuple[int, int] | None = field(default=None, repr=False)
    _searched: tuple[int, int] | None = field(default=None, repr=False)
    """With `top`, these count all the variables and all their pairs."""
    _labels: dict[str, Hashable] | None = field(default=None, repr=False)
    _cells: list[dict[str, Any]] | dict[str, Any] | None = field(default=None, repr=False)
    """The pairs' coarse tables of counts, for `plot_pair`."""

    @classmethod
    def _ranked(
        cls, members: HostArray, values: dict[str, HostArray], **settings: Any
    ) -> "DependenceMap":
        """Build a map with the significant subsets first, and the strongest of those leading.

        The shapes of the other subsets are erased, in ``values`` too.
        """
        is_significant = values["log_adjusted_pvalue"] <= math.log(settings["alpha"])
        values["shape"][~is_significant] = np.nan
        order = np.lexsort((values["log_pvalue"], -values["strength"], ~is_significant))
        return cls(
            _members=members[order],
            _values={key: column[order] for key, column in values.items()},
            **settings,
        )

    def __len__(self) -> int:
        return len(self._members)

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each subset, named by ``variables``."""
        columns = {name: self._column(name) for name in COLUMNS} | {"shape": self._shapes()}
        return optional_import("pandas", "causal").DataFrame(
            {"variables": self._variables()} | columns
        )

    def to_matrix(self, values: str = "strength", *, original_labels: bool = False) -> Any:
        """Return a square pandas DataFrame of one of the pairs' values, with NaN for none.

        The strengths and the correlations have 1 on the diagonal. A lag is that by which the row's
        variable leads the column's. Labels that are not text become `names`, such as "x0" for 0,
        unless you ask for the ``original_labels``.
        """
        check_choice("values", values, COLUMNS)
        pandas = optional_import("pandas", "causal")
        matrix = _shape_names(self._matrix(values)) if values == "shape" else self._matrix(values)
        originals = (self._labels or {}) if check_flag("original_labels", original_labels) else {}
        labels = pandas.Index([originals.get(name, name) for name in self.names])
        return pandas.DataFrame(matrix, index=labels, columns=labels)

    def to_networkx(self) -> Any:
        """Return a ``networkx.Graph`` of the significant subsets, whose values are edge attributes.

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
                    ((variables, name) for name in variables), weight=row["strength"], **row
                )
        return graph

    def to_dict(self) -> dict[str, Any]:
        """Return the fields and a list of ``subsets``, in plain values that strict JSON takes."""
        public = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        return public | {"skipped": dict(self.skipped), "subsets": self._rows(np.arange(len(self)))}

    def plot(self, ax: Any = None, *, reorder: bool = True) -> Any:
        """Draw the pairs' strengths and shapes as a heat map, and return the Matplotlib axes.

        Pairs that are not significant are grey. With ``reorder``, related columns sit together;
        otherwise they keep the table's order. With a `target`, it draws bars.
        """
        level = self._describe_level()
        if self.target is not None:
            first = slice(_MOST_BARS)
            marked = zip(self._variables(first), self._marks()[first], strict=True)
            labels = [f"{' & '.join(variables[1:])} {mark}".strip() for variables, mark in marked]
            bars = [self._column(f"strength{end}")[first] for end in ("", "_low", "_high")]
            title = f"Against {shortened(self.target)}"
            if len(self) > _MOST_BARS:
                title += f": the strongest {_MOST_BARS} of {len(self):,}"
            shown = np.array(bars), self._shapes(first), self._is_significant()[first]
            return plot_bars(ax, labels, *shown, title + self._describe_given(), level)
        some, level = self._drawn(), level + self._describe_given()
        if len(some) < len(self.names):
            level += f"\nThe {len(some)} variables of the strongest pairs"
        strengths, shapes, log_pvalues, lags, suspects = (
            self._matrix(name, some)
            for name in ("strength", "shape", "log_adjusted_pvalue", "lag", "suspect")
        )
        matrices = strengths, shapes, log_pvalues <= math.log(self.alpha), lags, suspects > 0
        names = [self.names[m] for m in some]
        return plot_matrix(ax, names, *matrices, level, check_flag("reorder", reorder))

    def _drawn(self) -> HostArray:
        """Choose a heat map's variables, by position. With `top`, most cells would be empty."""
        if self.top is None:
            return np.arange(len(self.names))
        members, firsts = np.unique(self._members[:, :2], return_index=True)
        return np.sort(members[np.argsort(firsts)[:_MOST_DRAWN_OF_TOP]])

    def plot_pair(self, a: Hashable, b: Hashable, ax: Any = None) -> Any:
        """Draw where two columns depart from independence, and return the Matplotlib axes.

        Both columns are cut into bands, with ``a`` across and ``b`` upwards. Each cell is red if it
        holds more rows than independence would put there, and blue if it holds fewer. With
        ``time`` it shows the innovations, and with ``given`` what is left of each ordered column.
        """
        return self._picture(a, b).draw(ax)

    def _picture(self, a: Hashable, b: Hashable) -> PairPicture:
        names = display_name(a), display_name(b)
        for name in names:
            if name not in self.names:
                reason = f"it is {self.skipped[name]}" if name in self.skipped else "no such column"
                if self.top is not None:
                    reason += ", or none of its pairs was kept"
                raise ValueError(f"The map does not hold {name!r}: {reason}.")
        pair = [self.names.index(name) for name in names]
        is_pair = (np.sort(self._members, axis=1) == [-1, *sorted(pair)]).all(axis=1)
        if not is_pair.any():
            raise ValueError(f"The map does not hold the pair of {names[0]!r} and {names[1]!r}.")
        i = int(is_pair.argmax())
        if (cells := stored_cells(self._cells, pair)) is None:
            raise ValueError(
                f"The map has no table of counts for {names[0]!r} and {names[1]!r}. It keeps one "
                "for two single columns with complete rows, if each holds numbers or a category "
                f"of up to {MOST_LEVELS} levels."
            )
        shape, log_pvalue = self._shapes([i])[0], self._values["log_pvalue"][i]
        title = "too few complete rows"
        if not math.isnan(log_pvalue):
            title = f"strength {self._values['strength'][i]:.2f}, p = {format_pvalue(log_pvalue)}"
        title = f"{shape}, {title}" if shape else title
        if not math.isnan(lag := self._column("lag")[i]):
            title += f"\ninnovations: {describe_lag(self._variables([i])[0], int(lag))}"
        if self._is_significant()[i] and (levels := describe_levels(*cells, names)):
            title += f"\n{textwrap.fill(levels, 70)}"
        labels = [
            f"{name}, adjusted" if self.given and not axis.get("is_unordered") else name
            for name, axis in zip(names, cells[2], strict=True)
        ]
        return PairPicture.of(*cells, labels, title + self._describe_given())

    def plot_graph(self, ax: Any = None) -> Any:
        """Draw the strongest pairs as lines, and triples as triangles, and return the axes."""
        pairs, triples = (
            np.flatnonzero(self._is_significant() & self._has_order(k)) for k in (2, 3)
        )
        shown = np.concatenate([pairs[:_MOST_EDGES], triples[:_MOST_TRIPLES]])
        title = f"Significant at {self._describe_level()}"
        if len(shown) < len(pairs) + len(triples):
            title += f": the strongest {len(shown)} of {len(pairs) + len(triples):,}"
        members = [[m for m in members if m >= 0] for members in self._members[shown].tolist()]
        strengths, lags = self._column("strength")[shown], self._column("lag")[shown]
        lines = strengths, self._shapes(shown), np.nan_to_num(lags)
        return plot_graph(ax, self.names, members, *lines, title + self._describe_given())

    def __repr__(self) -> str:
        return aligned(*self._report())

    def _repr_html_(self) -> str:
        return as_html(*self._report())

    def _report(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Return the lines of the title, the rows of the table, and the notes below it."""
        n, is_significant = self._values["n"], self._is_significant()
        is_tested = ~np.isnan(self._values["log_pvalue"])
        sizes = f"{n.max():,}" if n.min() == n.max() else f"{n.min():,} to {n.max():,}"
        count, n_pairs = self._searched or (len(self.names), None)
        subject = f"{count:,}" if self.target is None else f"{self.target} against {count - 1:,}"
        counts, shown = [], []
        where = ", within groups" if self.is_grouped else ""
        for noun, order, most in [
            ("pairs", 2, _ROWS_IN_REPORT),
            ("triples", 3, _TRIPLES_IN_REPORT),
        ]:
            if (is_counted := self._has_order(order) & is_tested).any():
                counts.append(
                    f"{np.sum(is_counted & is_significant):,} of {is_counted.sum():,} {noun}"
                )
                shown += np.flatnonzero(is_counted)[:most].tolist()
        title = [
            f"Dependence map of {subject} variables on {sizes} rows{where}",
            f"Significant at {self._describe_level()}: {', '.join(counts) or 'nothing was tested'}",
        ]
        if n_pairs is not None:
            title.insert(1, f"Kept: the strongest {len(self):,} of {n_pairs:,} pairs")
        if design := describe_design(
            self.n_effective, self.n_strata, self.n_clusters, self.design_dof
        ):
            title[1:1] = (
                f"Hypothesis: {hypothesis_of_survey(bool(self.given))}",
                f"Design: {design}",
            )
        elif self.lags is not None or self.n_clusters is not None:
            clusters = self._crossed or [self.n_clusters]
            claim = hypothesis(self.lags, clusters, bool(self.given), bool(self.given))
            title.insert(1, f"Hypothesis: {claim}")
        if self.given:
            title.insert(1, textwrap.shorten(f"Given: {', '.join(self.given)}", 100))
        rows = self._printed_rows(np.array(shown, dtype=int))
        notes = (
            [f"Too few complete rows: {np.sum(~is_tested):,} subsets."]
            if not is_tested.all()
            else []
        )
        if n_suspect := np.count_nonzero(self._column("suspect")):
            cause = "the fit or the order" if self.given else "the order"
            notes.append(f"Suspect (?), as {cause} of the rows could explain them: {n_suspect:,}")
        for reason in dict.fromkeys(self.skipped.values()):
            names = (name for name, why in self.skipped.items() if why == reason)
            notes.append(f"Skipped ({reason}): {', '.join(names)}")
        return title, rows, notes

    def _printed_rows(self, shown: HostArray) -> list[list[str]]:
        """Return the header and a row for each subset, without the columns that are empty."""

        def column(name: str, to_text: Callable[[float], str]) -> list[str]:
            return ["" if math.isnan(x) else to_text(x) for x in self._column(name)[shown].tolist()]

        columns = {
            "strength": column("strength", "{:.3f}".format),
            "lag": column("lag", "{:.0f}".format),
            "shape": [shape or "" for shape in self._shapes(shown)],
            "correlation": column("correlation", "{:+.2f}".format),
            "p-value": column("log_pvalue", format_pvalue),
            "adjusted": column("log_adjusted_pvalue", format_pvalue),
            "n": column("n", "{:,}".format),
        }
        for name in ("p-value", "adjusted"):
            marked = zip(columns[name], self._column("is_bound")[shown], strict=True)
            columns[name] = [f"<{text}" if is_bound else text for text, is_bound in marked]
        marked = zip(self._variables(shown), self._column("suspect")[shown].tolist(), strict=True)
        subsets = [
            "variables",
            *(" & ".join(names) + (" (?)" if mark else "") for names, mark in marked),
        ]
        kept = [[name, *texts] for name, texts in columns.items() if any(texts)]
        return [list(row) for row in zip(subsets, *kept, strict=True)]

    def _marks(self) -> list[str]:
        """Return what follows a subset's name in a picture: its lag, or that it is suspect."""
        lags = np.nan_to_num(self._column("lag")) * self._is_significant()
        return [
            "(?)"
            if is_suspect
            else (f"({'trails' if lag > 0 else 'leads'} by {abs(lag):.0f})" if lag else "")
            for lag, is_suspect in zip(lags, self._column("suspect"), strict=True)
        ]

    def _describe_given(self) -> str:
        """Return a further line for a picture's title, if any columns are given."""
        return f"\nGiven {shortened(', '.join(self.given), 60)}" if self.given else ""

    def _describe_level(self) -> str:
        return f"level {self.alpha:g} ({_CORRECTIONS[self.correction]})"

    def _is_significant(self) -> HostArray:
        return self._values["log_adjusted_pvalue"] <= math.log(self.alpha)

    def _has_order(self, order: int) -> HostArray:
        """Mark the pairs if ``order`` is 2, and the triples if it is 3."""
        return (self._members[:, 2] >= 0) == (order == 3)

    def _column(self, name: str) -> HostArray:
        """Return a copy of one value for all the subsets, of shape (subsets,)."""
        if name in self._values:
            return self._values[name].copy()
        if f"log_{name}" not in self._values:  # it does not apply, or an earlier release lacked it
            return np.full(len(self), False if name in ("suspect", "is_bound") else np.nan)
        with np.errstate(under="ignore"):
            return np.exp(self._values[f"log_{name}"])

    def _shapes(self, chosen: Any = slice(None)) -> HostArray:
        """Return the names of the chosen subsets' shapes, with None for those that have none."""
        return _shape_names(self._column("shape")[chosen])

    def _variables(self, chosen: Any = slice(None)) -> list[tuple[str, ...]]:
        """Return the names of the members of each chosen subset."""
        return [
            tuple(self.names[m] for m in members if m >= 0)
            for members in self._members[chosen].tolist()
        ]

    def _rows(self, chosen: HostArray) -> list[dict[str, Any]]:
        """Return a dictionary for each subset at these positions, with None in place of NaN."""
        columns = [
            [None if math.isnan(x) else x for x in self._column(name)[chosen].tolist()]
            for name in COLUMNS
        ]
        columns[COLUMNS.index("shape")] = self._shapes(chosen).tolist()
        keys = ("variables", *COLUMNS)
        return [
            dict(zip(keys, row, strict=True))
            for row in zip(self._variables(chosen), *columns, strict=True)
        ]

    def _matrix(self, name: str, some: HostArray | None = None) -> HostArray:
        """Return one value for the pairs among all variables, or some, as a square matrix."""
        some = np.arange(len(self.names)) if some is None else some
        matrix = np.full((len(some), len(some)), np.nan)
        is_pair = self._has_order(2) & np.isin(self._members[:, :2], some).all(axis=1)
        first, second = np.searchsorted(some, self._members[is_pair, :2].T)
        matrix[first, second] = matrix[second, first] = self._column(name)[is_pair]
        if name == "lag":
            matrix[second, first] = 0.0 - matrix[first, second]
        np.fill_diagonal(matrix, 1.0 if name in ("strength", "correlation") else np.nan)
        return matrix


def _shape_names(shapes: HostArray) -> HostArray:
    """Turn positions in `SHAPES` into their names, and NaN into None."""
    return np.array([*SHAPES, None], dtype=object)[np.nan_to_num(shapes, nan=-1).astype(int)]
