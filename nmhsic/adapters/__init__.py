"""A selector for scikit-learn, and `nmhsic.conditional_test` for other libraries' searches.

A search tests one table thousands of times, so an adapter reads it once and keeps each column's
features and its recent regressions. The ``options`` are those of `nmhsic.conditional_test`:
``refine``, ``kernel``, ``n_resamples``, ``nan_policy``, ``rng``, ``workers`` and ``max_memory``.
``nan_policy="omit"`` drops the incomplete rows test by test.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nmhsic._api.table_tests import TableTests
from nmhsic._common.plots import optional_import
from nmhsic.adapters._dowhy import DoWhyTest
from nmhsic.adapters._pgmpy import PgmpyTest

__all__ = ["DependenceSelector", "causal_learn", "dowhy", "pgmpy", "tigramite"]

if TYPE_CHECKING:
    from nmhsic.adapters._selector import DependenceSelector


def __getattr__(name: str) -> Any:
    """Import scikit-learn only once the selector is asked for."""
    if name != "DependenceSelector":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    optional_import("sklearn", "sklearn")
    return importlib.import_module("nmhsic.adapters._selector").DependenceSelector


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
    "discrete"}``. Each call returns a name of its own, which keeps its options. Options that are
    given to the search itself count too.

    With gaps, pass ``nan_policy="omit"`` and leave ``mvpc`` off. With ``mvpc=True``, causal-learn
    tests the edges again with Fisher's z, and so loses the nonlinear ones.

    References
    ----------
    Spirtes, P., Glymour, C. and Scheines, R. (2000). *Causation, Prediction, and Search*, second
    edition. MIT Press.
    """
    from nmhsic.adapters._causal_learn import register

    return register(options)


def pgmpy(table: Any, **options: Any) -> Any:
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
    The test finds columns by their names, and uses its own copy of the table. It also serves as the
    ``ci_test`` of pgmpy's metrics, and of ``DAG.edge_strength``.

    References
    ----------
    Spirtes, P., Glymour, C. and Scheines, R. (2000). *Causation, Prediction, and Search*, second
    edition. MIT Press.
    """
    return PgmpyTest(TableTests(table, **options))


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
    return DoWhyTest(table, options)


def tigramite(mask_type: str | None = None, **options: Any) -> Any:
    """Return a conditional test for tigramite's searches among time series.

    Parameters
    ----------
    mask_type : str, optional
        As for tigramite's own tests: the variables, among "x", "y" and "z", to which the data
        frame's mask applies.
    **options
        Some of the options of `nmhsic.conditional_test`, as listed for this module, except
        ``kernel`` and ``nan_policy``.

    Returns
    -------
    CondIndTest
        The test to pass, as in ``PCMCI(dataframe, cond_ind_test=tigramite(rng=0))``.

    Raises
    ------
    ImportError
        If tigramite is not installed. The extra ``tigramite`` has it.
    TypeError
        If an option is unknown.

    See Also
    --------
    nmhsic.conditional_test : The test itself, which takes ``time`` for a single question.

    Notes
    -----
    Mark categories with the data frame's ``data_type``, and gaps with its ``missing_flag``. Give
    the search one ``pc_alpha``, since the test has no score by which to choose among several.

    A link's value is the correlation that would have the same p-value on as many rows. It lies
    between 0 and 1, and has no sign.

    References
    ----------
    Runge, J., Nowack, P., Kretschmer, M., Flaxman, S. and Sejdinovic, D. (2019). Detecting and
    quantifying causal associations in large nonlinear time series datasets. *Science Advances*, 5.
    """
    optional_import("tigramite", "tigramite")
    from nmhsic.adapters._tigramite import TigramiteTest

    return TigramiteTest(mask_type, **options)
