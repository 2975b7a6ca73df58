"""A validated table whose columns are the nodes of a graph."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._input import read_sample
from nmhsic._input.sample import MemorySample
from nmhsic._input.tables import display_name, name_variables, split_table


@dataclass(frozen=True)
class Table:
    nodes: tuple[Hashable, ...]
    columns: list[HostArray]
    """Numbers, or the codes of categories."""
    categorical: frozenset[int]
    """Additive noise means nothing for categories, so these nodes can only be causes."""
    n_dropped: int

    @property
    def n(self) -> int:
        return len(self.columns[0])

    def name(self, node: int) -> str:
        return display_name(self.nodes[node])

    def standardised(self, node: int) -> HostArray:
        column = self.columns[node] - np.median(self.columns[node])
        column /= np.abs(column).max()  # first, so that the squares cannot overflow
        return (column - column.mean()) / column.std()

    def indicators(self, node: int, rows: slice = slice(None)) -> HostArray:
        codes = self.columns[node]
        return (codes[rows, None] == np.arange(codes.max() + 1)).astype(np.float64)


def read_table(data: Any, nan_policy: str) -> Table:
    labelled = split_table(data)
    nodes = tuple(label for label, _ in labelled)
    if repeated := [name for name, count in Counter(map(display_name, nodes)).items() if count > 1]:
        raise ValueError(f"Columns need distinct names, but {repeated[0]!r} is repeated.")
    named = name_variables([dict(labelled)])
    sample = read_sample(named, ["auto"] * len(named), nan_policy)
    if not isinstance(sample, MemorySample):
        raise ValueError("Causal discovery needs all rows in one place. Call .compute() first.")
    for variable in sample.variables:
        if variable.width > 1:
            raise ValueError(f"Node {variable.name!r} has {variable.width} columns, not one.")
        if variable.is_constant:
            raise ValueError(f"Column {variable.name!r} is constant. Leave it out.")
    columns = [to_host(array)[:, 0].astype(np.float64) for array in sample.arrays]
    categorical = frozenset(i for i, own in enumerate(sample.variables) if not own.is_numeric)
    return Table(nodes, columns, categorical, sample.n_dropped)
