"""The test that DoWhy calls to falsify a graph."""

import copy
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from nmhsic._api.conditional import conditional_test
from nmhsic._api.table_tests import TableTests
from nmhsic._common.arrays import is_device_array, to_host
from nmhsic._data.tables import display_name, library_of, split_table
from nmhsic.kernels import Discrete

_ROWS_TO_COMPARE_FIRST = 20
"""So many rows tell most columns apart, which saves comparing them in full."""


class DoWhyTest:
    """This is the conditional test as DoWhy calls it.

    DoWhy passes no names, so the columns are known by their values.
    """

    def __init__(self, table: Any, options: dict[str, Any]) -> None:
        self._tests, self._options = TableTests(table, **options), options
        labelled = split_table(table)
        self._columns = [np.array(to_host(column)) for _, column in labelled]
        # Without its index, a pandas column pairs with the others by position.
        typed = (
            column.array if library_of(column) == "pandas" else column for _, column in labelled
        )
        self._named = [
            (display_name(label), on_host if is_device_array(column) else copy.deepcopy(column))
            for (label, _), column, on_host in zip(labelled, typed, self._columns, strict=True)
        ]

    def __call__(self, X: Any, Y: Any, Z: Any = None) -> float:
        """Return the p-value of X and Y given Z, each of shape (rows,) or (rows, columns)."""
        sides = [
            array.reshape(len(array), -1).T
            for array in map(to_host, (X, Y) if Z is None else (X, Y, Z))
        ]
        found: list[int | None] = []
        for column in itertools.chain(*sides):
            found.append(self._find(column, found))
        known = [m for m in found if m is not None]
        if len(known) == len(found) and len(sides[0]) == len(sides[1]) == 1:
            return self._tests.test(known[0], known[1], known[2:]).pvalue

        # A column of the table keeps its type, which an array has lost.
        positions = enumerate(found)
        x, y, *given = (
            dict(
                (f"column {i}", column) if m is None else self._named[m]
                for column, (i, m) in zip(side, positions, strict=False)
            )
            for side in sides
        )
        z = given[0] if given else {}
        options: dict[str, Any] = self._options | {"kernel": self._discrete_kernels_among(z)}
        return conditional_test(x, y, given=z or None, time=False, **options).pvalue

    def _discrete_kernels_among(self, given: dict[str, Any]) -> dict[str, Any] | None:
        """Keep the kernels that mark coded categories among the given columns."""
        kernel = self._options.get("kernel")
        if not isinstance(kernel, Mapping):
            return None
        named = {display_name(label): choice for label, choice in kernel.items()}
        return {name: "discrete" for name in given if named.get(name) in ("discrete", Discrete())}

    def _find(self, column: Any, taken: list[int | None]) -> int | None:
        """Return the position of a column of the table that has these values and is not taken."""
        for m, known in enumerate(self._columns):
            if m not in taken and all(
                _are_equal(known[:count], column[:count])
                for count in (_ROWS_TO_COMPARE_FIRST, None)
            ):
                return m
        return None


def _are_equal(first: Any, second: Any) -> bool:
    """Say whether two vectors hold the same values, counting NaN as equal to NaN."""
    try:
        return len(first) == len(second) and bool(
            np.all((first == second) | (first != first) & (second != second))
        )
    except TypeError:  # pandas' NA is neither equal nor unequal
        return False
