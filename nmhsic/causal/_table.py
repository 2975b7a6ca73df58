"""A validated table whose columns are the nodes of a graph."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray, on_device_of, to_host
from nmhsic._common.warnings import warn, warn_unreliable
from nmhsic._data import read_sample
from nmhsic._data.columns import Domain
from nmhsic._data.lone_table import Skipping, read_usable
from nmhsic._data.repeats import warn_of_repeated_rows
from nmhsic._data.sample import MemorySample
from nmhsic._data.tables import Arguments, check_distinct, display_name
from nmhsic._scores.order import suspects_in_table, warn_of_order
from nmhsic.causal._screening import Relation, find_outliers, find_relations

MOST_LEVELS_OF_AN_EFFECT = 32
"""An effect needs a logistic regression for each level, so with more it can only be a cause."""


@dataclass(frozen=True)
class Table:
    """A table holds the columns on the host. A node is the position of a column."""

    sample: MemorySample
    """This is the table as it was read, with all its rows."""
    nodes: tuple[Hashable, ...]
    """These are the user's labels of the columns."""
    columns: list[HostArray]
    """Each holds numbers or the codes of a category, and has the shape (n,)."""
    categorical: frozenset[int]
    is_inlier: HostArray
    """This marks the rows without an outlier, in the shape (n,). Only they are fitted."""

    @property
    def n(self) -> int:
        return len(self.columns[0])

    @cached_property
    def n_fitted(self) -> int:
        return int(self.is_inlier.sum())

    @cached_property
    def levels(self) -> dict[int, int]:
        """Count the levels of the categories and two-valued numbers, which take no added noise."""
        counts = {node: len(np.unique(column)) for node, column in enumerate(self.columns)}
        return {
            node: count for node, count in counts.items() if count == 2 or node in self.categorical
        }

    @property
    def numeric(self) -> list[int]:
        return [node for node in range(len(self.nodes)) if node not in self.categorical]

    @cached_property
    def relations(self) -> list[Relation]:
        """Find the numeric columns that are exact functions of others, among the inliers."""
        return find_relations(
            {node: self.columns[node][self.is_inlier] for node in self.numeric},
            {node: self.standardised(node)[self.is_inlier] for node in self.numeric},
        )

    def name(self, node: int) -> str:
        return display_name(self.nodes[node])

    def named(self, edges: Iterable[tuple[int, int]]) -> frozenset[tuple[Hashable, Hashable]]:
        """Name the ends of some edges by the user's labels."""
        return frozenset((self.nodes[a], self.nodes[b]) for a, b in edges)

    def named_keys(
        self, by_edge: Mapping[tuple[int, int], float]
    ) -> dict[tuple[Hashable, Hashable], float]:
        return {(self.nodes[a], self.nodes[b]): value for (a, b), value in by_edge.items()}

    def listed(self, nodes: Iterable[int]) -> str:
        """Write some nodes' names for a message, in quotes."""
        return ", ".join(repr(self.name(node)) for node in nodes)

    def standardised(self, node: int) -> HostArray:
        """Return a column, of shape (n,), with mean 0 and variance 1 among the inliers."""
        column = self.columns[node] - np.median(self.columns[node][self.is_inlier])
        column /= np.abs(column[self.is_inlier]).max()  # first, so that the squares cannot overflow
        return (column - column[self.is_inlier].mean()) / column[self.is_inlier].std()

    def rounding(self, node: int, rng: np.random.Generator) -> HostArray:
        """Draw what rounding may have taken from each standardised value, in the shape (n,).

        Tied values are spread as far as halfway to the nearest other value. Otherwise a density
        would find a sharp peak at each of them.
        """
        values, codes, counts = np.unique(
            self.standardised(node), return_inverse=True, return_counts=True
        )
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        widths = np.minimum(gaps[:-1], gaps[1:]) * (counts > 1)
        return widths[codes] * rng.uniform(-0.5, 0.5, self.n)

    def winsorised(self, values: HostArray) -> HostArray:
        """Clip values of shape (n,) to their range among the inliers."""
        return values.clip(values[self.is_inlier].min(), values[self.is_inlier].max())

    def indicators(self, node: int) -> HostArray:
        """Return a category's indicator columns, of shape (n, levels)."""
        codes = self.columns[node]
        return (codes[:, None] == np.arange(codes.max() + 1)).astype(np.float64)

    def only(self, rows: HostArray) -> "Table":
        """Keep the rows at these positions. The `sample` stays whole."""
        return replace(
            self, columns=[column[rows] for column in self.columns], is_inlier=self.is_inlier[rows]
        )

    def can_be_fitted(self) -> bool:
        """Say whether every column varies among the inliers."""
        return bool(self.is_inlier.any()) and all(
            np.ptp(column[self.is_inlier]) > 0 for column in self.columns
        )


def deviation(values: HostArray) -> float:
    """Return the standard deviation, even of values whose squares overflow or vanish."""
    unit = np.abs(values).max()
    return float(unit * (values / unit).std())


def read_nodes(data: Any, nan_policy: str) -> Table:
    """Read the user's table, and warn of repeated rows, outliers and exact relations."""
    arguments = Arguments([data])
    named = arguments.variables()
    check_distinct(name for name, _ in named)
    domains: list[Domain] = ["auto"] * len(named)
    sample, kept = read_usable(
        lambda some: read_sample([named[m] for m in some], domains[: len(some)], nan_policy),
        named,
        domains,
        Skipping(len(named)),
    )
    nodes = tuple(arguments.labels[named[m][0]] for m in kept)
    if not isinstance(sample, MemorySample):
        raise ValueError("Causal discovery needs all rows in one place. Call .compute() first.")
    for variable in sample.variables:
        if variable.width > 1:
            raise ValueError(f"Node {variable.name!r} has {variable.width} columns, not one.")
        if variable.is_constant:
            raise ValueError(f"Column {variable.name!r} is constant. Leave it out.")
    columns = [to_host(array)[:, 0].astype(np.float64) for array in sample.arrays]
    with on_device_of(sample.like):
        warn_of_repeated_rows(sample, lambda m: columns[m][:: max(sample.n // 1000, 1), None])
    categorical = frozenset(
        i for i, variable in enumerate(sample.variables) if not variable.is_numeric
    )
    table = Table(sample, nodes, columns, categorical, np.ones(sample.n, dtype=bool))
    table = _with_outliers(table, [variable.offset[0] for variable in sample.variables])
    for relation in table.relations:
        warn_of_function(table, relation.derived, relation.sources)
    return table


def check_order_of_rows(
    table: Table, edges: Iterable[tuple[Hashable, Hashable]], alpha: float
) -> None:
    """Warn if the order of the rows could explain some of a graph's named edges."""
    pairs = np.array(
        sorted([table.nodes.index(node) for node in edge] for edge in edges), dtype=int
    )
    is_suspect = suspects_in_table(table.sample, pairs.reshape(-1, 2), alpha)
    if is_suspect.any():
        advice = (
            "The search needs independent rows. For series use `nmhsic.adapters.tigramite`, and "
            "for clusters keep one row of each. If the rows are merely sorted, shuffle them."
        )
        names = [variable.name for variable in table.sample.variables]
        warn_of_order(names, pairs[is_suspect], "Those edges may be spurious", advice)


def warn_of_function(table: Table, node: int, sources: Iterable[int]) -> None:
    warn_unreliable(
        f"Column {table.name(node)!r} is a function of {table.listed(sources)}, up to rounding. "
        "What is left of it is not tested, and the directions among them say nothing of causes. "
        "Consider leaving it out."
    )


def _with_outliers(table: Table, offsets: list[float]) -> Table:
    """Mark the rows that have an outlier, and warn of them.

    ``offsets`` holds what reading took off each column, so the warning can quote the user's values.
    """
    outliers = {
        node: rows for node in table.numeric if (rows := find_outliers(table.columns[node])).any()
    }
    if not outliers:
        return table
    trimmed = replace(table, is_inlier=~np.any(list(outliers.values()), axis=0))
    described = []
    for node, rows in outliers.items():
        values = table.columns[node][rows]
        furthest = values[np.abs(values - np.median(table.columns[node])).argmax()] + offsets[node]
        more = f" and {len(values) - 1:,} more" if len(values) > 1 else ""
        described.append(f"{table.name(node)!r} has {furthest:.7g}{more}")
    outcome = "The fits leave out those rows, but the tests keep them."
    if not trimmed.can_be_fitted():
        trimmed, outcome = table, "They may steer the fits."
    warn(
        f"Some values lie far from all the rest: {'; '.join(described)}. {outcome} If they stand "
        "for missing values, mark them so; if a column is skewed, take its logarithm."
    )
    return trimmed
