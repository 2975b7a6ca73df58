"""Split the positional arguments into named variables."""

import contextlib
import functools
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import is_device_array, on_device_of
from nmhsic._common.text import first_few
from nmhsic._data.dates import read_dates

_NAMES_OF_TIMES = ("year", "date", "time")


def library_of(value: object) -> str:
    """Name the optional library that a value's type, or a base of it, comes from, or return "".

    Nothing is imported.
    """
    return _library_of_type(type(value))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=256)
def _library_of_type(value_type: type) -> str:
    for kind in value_type.__mro__:
        library = kind.__module__.partition(".")[0].removesuffix("_expr")
        if library in ("pandas", "polars", "pyarrow", "dask", "xarray"):
            return library
    return ""


def has_dask(named: Iterable[tuple[str, Any]]) -> bool:
    """Say whether any of the named values is a Dask collection."""
    return any(library_of(value) == "dask" for _, value in named)


def table_columns(table: Any) -> list[tuple[Hashable, Any]] | None:
    """Return the labelled columns of a data frame, dict or record array; None for anything else."""
    if isinstance(table, Mapping):
        return list(table.items())
    library = library_of(table)
    if (
        library in ("pandas", "dask")
        and getattr(table, "ndim", 1) == 2
        and hasattr(table, "columns")
    ):
        if library == "pandas":  # three times as quick as by position
            return list(table.items())
        return [(label, table.iloc[:, i]) for i, label in enumerate(table.columns)]
    if library == "polars" and hasattr(table, "collect"):
        table = table.collect()
    if library == "polars" and hasattr(table, "get_columns"):
        return [(column.name, column) for column in table.get_columns()]
    if library == "pyarrow" and hasattr(table, "column_names"):
        return table_columns(table.to_pandas())
    if isinstance(table, np.ndarray) and table.dtype.names:
        return [(label, table[label]) for label in table.dtype.names]
    return None


@dataclass(frozen=True)
class _SparseColumn:
    """One column of a compressed sparse matrix, which becomes dense only while it is read."""

    matrix: Any
    number: int

    @property
    def shape(self) -> tuple[int]:
        return (self.matrix.shape[0],)

    def toarray(self) -> Any:
        matrix, (start, stop) = self.matrix, self.matrix.indptr[self.number : self.number + 2]
        if not isinstance(matrix.data, np.ndarray):  # on a GPU
            return matrix[:, self.number].toarray()[:, 0]
        column = np.zeros(self.shape, matrix.dtype)
        np.add.at(column, matrix.indices[start:stop], matrix.data[start:stop])  # entries may repeat
        return column


def split_table(table: Any) -> list[tuple[Hashable, Any]]:
    """Make a variable of each column, labelled by name or else by position."""
    columns = table_columns(table)
    if columns is not None:
        return columns
    if hasattr(table, "tocsc") and table.ndim == 2:  # sparse
        table = table.tocsc()
        return [(j, _SparseColumn(table, j)) for j in range(table.shape[1])]
    if hasattr(table, "toarray"):
        table = table.toarray()
    if not (isinstance(table, np.ndarray) or is_device_array(table)):
        table = np.array(table, dtype=object)
    if table.ndim != 2:
        raise ValueError(
            "Independence needs at least two variables. Pass each as its own argument, "
            f"or one table with a column for each; got one array of shape {tuple(table.shape)}."
        )
    return [(i, table[:, i]) for i in range(table.shape[1])]


class Separate(dict[str, Any]):
    """Named variables that were each passed by itself, and so are not the columns of a table."""


class Arguments:
    """The positional arguments of a call, from which other arguments may take columns by name."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self._table = arguments[0] if len(arguments) == 1 else None
        if len(arguments) == 1:
            labelled = split_table(self._table)
        else:
            labelled = [(_label_of(value, i), value) for i, value in enumerate(arguments)]
        self._columns = [(display_name(label), value) for label, value in labelled]
        self._taken: set[str] = set()
        self.labels = {display_name(label): label for label, _ in labelled}
        """It gives the user's label for each name."""

    @property
    def n_optional(self) -> int:
        """Count the variables that may be skipped: all that are left of a lone table."""
        return 0 if self._table is None or isinstance(self._table, Separate) else len(self.left)

    @property
    def left(self) -> list[tuple[str, Any]]:
        """The named variables that no other argument has taken."""
        return [(name, value) for name, value in self._columns if name not in self._taken]

    def variables(self) -> list[tuple[str, Any]]:
        """Return what is `left`, which must be enough for a test."""
        if len(named := self.left) < 2:
            found = f"only {named[0][0]!r}" if named else "none"
            may_be_misread = self._table is not None and not self._taken
            hint = " If the table came from a file, check its separator." if may_be_misread else ""
            raise ValueError(f"Independence needs at least two variables; got {found}.{hint}")
        return named

    def columns_for(self, argument: str, value: Any) -> dict[str, Any] | None:
        """Take the columns that ``value`` names. Return None if it holds data instead.

        Data that is some of a data frame's columns, as in ``table.x``, takes those too.
        """
        if library_of(value) and self._table is not None:
            columns = table_columns(value) or [(getattr(value, "name", None), value)]
            in_table = dict(self._columns)
            named = ((display_name(label), column) for label, column in columns)
            self._taken.update(
                name for name, column in named if _is_same(in_table.get(name), column)
            )
        labels = list(value) if isinstance(value, list | tuple) else [value]
        if not labels or not all(map(_is_label, labels)):
            return None
        names = list(map(display_name, labels))
        if isinstance(value, list | tuple) and not self._is_list_of_names(names):
            return None
        self._taken.update(names)
        return {name: self._column(argument, name) for name in names}

    def column_for(self, argument: str, value: Any) -> Any:
        """Return the data that an argument holds or names, as one variable."""
        if (columns := self.columns_for(argument, value)) is None:
            return value
        if len(columns) > 1 and has_dask(columns.items()) and columns.keys() <= self.labels.keys():
            return self._table[[self.labels[name] for name in columns]]  # type: ignore[index]
        return next(iter(columns.values())) if len(columns) == 1 else columns

    def dates_in_index(self) -> Any:
        """Return the dates by which the variables' rows are indexed, or None if there are none."""
        values = [self._table, *(value for _, value in self._columns)]
        index: Any = getattr(self._table, "index", None)
        if library_of(index) == "dask":
            return index.to_series() if _holds_dates(index) else None
        for index in (index for value in values for index in _indexes(value)):
            levels = [index.get_level_values(i) for i in range(index.nlevels)]
            dated = [level for level in levels if _holds_dates(level) and not level.hasnans]
            return dated[0] if len(dated) == 1 else None
        return None

    def _is_list_of_names(self, names: Sequence[str]) -> bool:
        """Say whether a list names columns of the table.

        A list with an entry for each row is data, even if its entries are names of columns.
        """
        if self._table is None or not self._columns or len(names) > len(self._columns):
            return False
        first = self._columns[0][1]
        return library_of(first) == "dask" or len(names) != _length(getattr(first, "codes", first))

    def _column(self, argument: str, name: str) -> Any:
        """Return the table's column, index level or coordinate of this name, or refuse the name."""
        if self._table is None:
            raise ValueError(
                f"`{argument}` is the name {name!r}, but the variables did not come as one table. "
                "Pass the column itself."
            )
        if found := [value for label, value in self._columns if label == name]:
            check_distinct([name] * len(found))
            return found[0]
        library = library_of(self._table)
        if library == "pandas" and name in self._table.index.names:
            return self._table.index.get_level_values(name)
        if library == "dask" and hasattr(self._table, "index") and name == self._table.index.name:
            return self._table.index.to_series()
        if library == "xarray" and name in self._table.coords:
            return self._table.coords[name]
        some = first_few([label for label, _ in self._columns], 10, repr)
        raise ValueError(f"`{argument}` {name!r} is not among the columns: {some}.")


def name_variables(arguments: Sequence[Any]) -> list[tuple[str, Any]]:
    """Name two or more variables, or the columns of one table."""
    return Arguments(arguments).variables()


def _is_same(first: Any, second: Any) -> bool:
    """Say whether two series hold the same values. Lazy ones must be made in the same way."""
    if type(first) is not type(second):
        return False
    if library_of(first) == "dask":
        return bool(first.dask.keys() == second.dask.keys())
    return hasattr(first, "equals") and bool(first.equals(second))


def _holds_dates(index: Any) -> bool:
    """Say whether an index holds dates: of any type, as text, or as numbers named for them."""
    if index.dtype.kind == "M" or type(index).__name__ in ("PeriodIndex", "CFTimeIndex"):
        return True
    if index.dtype.kind in "iuf":
        return str(index.name).lower() in _NAMES_OF_TIMES
    kind = getattr(index, "inferred_type", None)
    return kind in ("date", "datetime") or (
        kind == "string" and read_dates(list(index)) is not None
    )


def _is_label(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def name_columns(value: Any, prefix: str) -> list[tuple[str, Any]]:
    """Name each single column of a vector, a matrix or a table, whose entries may be matrices.

    A column without a name gets the ``prefix``, and its position if there are several.
    """
    if value is None:
        return []
    if isinstance(value, list | tuple) and all((_length(item) or 0) > len(value) for item in value):
        value = {_label_of(item, i): item for i, item in enumerate(value)}  # columns, not rows
    if (columns := table_columns(value)) is not None:
        labelled = (
            (f"{prefix}{label}" if isinstance(label, int | np.integer) else str(label), column)
            for label, column in columns
        )
        return [column for name, item in labelled for column in _split(item, name, "[{}]")]
    return _split(value, str(_label_of(value, 0) or prefix), "{}")


def _length(value: Any) -> float | None:
    """Return the length, or None for a single value."""
    if isinstance(value, list | tuple):
        return len(value)
    return next(iter(value.shape if hasattr(value, "shape") else np.shape(value)), None)


def _split(value: Any, name: str, suffix: str) -> list[tuple[str, Any]]:
    """Split a matrix into columns, each named by ``name`` and its position in ``suffix``."""
    if table_columns(value) is not None:
        return name_columns(value, name)
    if isinstance(value, list | tuple) and value and _length(value[0]) is not None:
        value = np.array(value, dtype=object)
    if len(getattr(value, "shape", ())) != 2 or value.shape[1] == 1:
        return [(name, value)]
    return [(name + suffix.format(j), value[:, j]) for j in range(value.shape[1])]


def on_device_of_first(named: Iterable[tuple[Any, Any]]) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which the device of the first variable that has one is current.

    Even looking at an array on a second GPU needs that.
    """
    return on_device_of(first_on_device(named))


def first_on_device(named: Iterable[tuple[Any, Any]]) -> Any:
    """Return the first variable's array that is not NumPy's, or None."""
    for _, value in named:
        array = first_on_device(value.items()) if isinstance(value, Mapping) else value
        if is_device_array(array) and library_of(array) != "dask":
            return array
    return None


def display_name(label: Hashable) -> str:
    """Return a label's name in reports, in which the position 0 becomes "x0"."""
    return f"x{label}" if isinstance(label, int | np.integer) else str(label)


def check_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Columns need distinct names, but {repeated[0]!r} is repeated.")


def check_indexes(named: Sequence[tuple[str, Any]]) -> None:
    """Refuse variables whose indexes differ, since their rows would be paired by position."""
    indexed = [(name, index) for name, value in named for index in _indexes(value)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"Variables {indexed[0][0]!r} and {name!r} have different indexes. Align them, "
                "or pass .to_numpy() to pair their rows by position."
            )


def _indexes(value: Any) -> list[Any]:
    """Return the row indexes of a pandas or xarray value, or of those in a dict."""
    if isinstance(value, np.ndarray):
        return []
    if isinstance(value, Mapping):
        return [index for item in value.values() for index in _indexes(item)]
    if getattr(value, "dims", None) is not None and library_of(value) == "xarray":
        return [
            value.indexes[dimension] for dimension in value.dims[:1] if dimension in value.indexes
        ]
    return [value.index] if library_of(value) == "pandas" and hasattr(value, "iloc") else []


def _label_of(value: Any, position: int) -> Hashable:
    return name_of(value) or position


def name_of(value: Any) -> str | None:
    """Return the name of a series, if it has one in text."""
    is_series = (
        library_of(value)
        and hasattr(value, "rename")
        and not (hasattr(type(value), "columns") or hasattr(value, "columns"))
    )
    name = value.name if is_series else None
    return name if isinstance(name, str) and name else None
