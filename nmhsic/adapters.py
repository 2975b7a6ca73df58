"""`nmhsic.conditional_test` as the independence test of other libraries' searches.

A search tests one table thousands of times, so an adapter reads it once and keeps each column's
features and its recent regressions. The ``options`` are those of `nmhsic.conditional_test`:
``kernel``, ``n_resamples``, ``nan_policy``, ``rng``, ``workers`` and ``max_memory``.
``nan_policy="omit"`` drops the incomplete rows of the whole table.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from nmhsic._data.tables import split_table
from nmhsic._procedures.conditional.api import conditional_test
from nmhsic._procedures.conditional.table import TableTests

__all__ = ["causal_learn", "dowhy", "pgmpy"]

_ROWS_TO_COMPARE_FIRST = 20


def causal_learn(**options: Any) -> str:
    """Register the test with causal-learn, and return its name there.

    Parameters
    ----------
    **options
        Some of the options of `nmhsic.conditional_test`, as listed for this module.

    Returns
    -------
    str
        The name to pass, as in ``pc(data, indep_test=causal_learn())`` or ``fci(data,
        independence_test_method=causal_learn())``.

    Raises
    ------
    ValueError
        When the search starts, if a column or an option cannot be used.

    See Also
    --------
    nmhsic.conditional_test : The test itself.

    Notes
    -----
    causal-learn takes numbers only, so mark coded categories by position, as in ``kernel={"x2":
    "discrete"}``.

    References
    ----------
    Spirtes, P., Glymour, C. and Scheines, R. (2000). *Causation, Prediction, and Search*, second
    edition. MIT Press.
    """
    from causallearn.utils.cit import CIT_Base, register_ci_test

    class Test(CIT_Base):
        def __init__(self, data: Any, **settings: Any) -> None:
            super().__init__(data, **settings)
            self.method, self.tests = "nmhsic", TableTests(data, **options)

        def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
            return self.tests.test(X, Y, () if condition_set is None else condition_set).pvalue

    register_ci_test("nmhsic", Test)
    return "nmhsic"


def pgmpy(table: Any, **options: Any) -> Callable[..., bool]:
    """Return a conditional test of this data frame for pgmpy.

    Parameters
    ----------
    table : table
        The data frame that the search will be given.
    **options
        Some of the options of `nmhsic.conditional_test`, as listed for this module.

    Returns
    -------
    callable
        The test to pass, as in ``PC(ci_test=pgmpy(df)).fit(df)``.

    Raises
    ------
    ValueError
        If a column or an option cannot be used.

    See Also
    --------
    nmhsic.conditional_test : The test itself.

    Notes
    -----
    The test finds columns by their names, and uses its own copy of the table.

    References
    ----------
    Spirtes, P., Glymour, C. and Scheines, R. (2000). *Causation, Prediction, and Search*, second
    edition. MIT Press.
    """
    return _Pgmpy(TableTests(table, **options))


def dowhy(table: Any, **options: Any) -> Callable[..., float]:
    """Return a conditional test of this data frame for DoWhy.

    Parameters
    ----------
    table : table
        The data frame that the search will be given.
    **options
        Some of the options of `nmhsic.conditional_test`, as listed for this module.

    Returns
    -------
    callable
        A function from the arrays x, y and perhaps z to a p-value. Give it to ``falsify_graph`` as
        both ``independence_test`` and ``conditional_independence_test``.

    Raises
    ------
    ValueError
        If a column or an option cannot be used.

    See Also
    --------
    nmhsic.conditional_test : The test itself.

    Notes
    -----
    DoWhy passes no names, so the columns are known by their values. Arrays that are not columns of
    the table are tested afresh.

    References
    ----------
    Spirtes, P., Glymour, C. and Scheines, R. (2000). *Causation, Prediction, and Search*, second
    edition. MIT Press.
    """
    return _DoWhy(table, options)


class _Pgmpy:
    def __init__(self, tests: TableTests) -> None:
        self._tests = tests

    def __call__(
        self,
        X: Hashable,
        Y: Hashable,
        Z: Iterable[Hashable] = (),
        significance_level: float = 0.05,
        **_: Any,
    ) -> bool:
        x, y, *given = map(self._tests.position, (X, Y, *Z))
        result = self._tests.test(x, y, given)
        # Its rules for orienting edges read these two.
        self.p_value_, self.effect_size_ = result.pvalue, (result.statistic / result.n) ** 0.5
        return result.pvalue > significance_level


class _DoWhy:
    """DoWhy passes no names, so the columns are known by their values."""

    def __init__(self, table: Any, options: dict[str, Any]) -> None:
        self._tests = TableTests(table, **options)
        self._columns = [np.array(column) for _, column in split_table(table)]
        self._options = {key: value for key, value in options.items() if key != "kernel"}

    def __call__(self, X: Any, Y: Any, Z: Any = None) -> float:
        x, y, *z = (
            np.asarray(array).reshape(len(array), -1).T for array in (X, Y, Z) if array is not None
        )
        found: list[int] = []
        for column in (*x, *y, *(z[0] if z else ())):
            position = self._find(column, found)
            if position is None or len(x) + len(y) > 2:
                return conditional_test(X, Y, given=Z, **self._options).pvalue
            found.append(position)
        return self._tests.test(found[0], found[1], found[2:]).pvalue

    def _find(self, column: Any, taken: list[int]) -> int | None:
        for m, known in enumerate(self._columns):
            if m not in taken and all(
                _are_equal(known[:count], column[:count])
                for count in (_ROWS_TO_COMPARE_FIRST, None)
            ):
                return m
        return None


def _are_equal(first: Any, second: Any) -> bool:
    """Missing values match each other."""
    try:
        return len(first) == len(second) and bool(
            np.all((first == second) | (first != first) & (second != second))
        )
    except TypeError:  # pandas' NA is neither equal nor unequal
        return False
