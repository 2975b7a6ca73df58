"""The public dependence map."""

from typing import Any, Literal

from nmhsic._common.checks import (
    check_choice,
    check_count,
    check_flag,
    check_nan_policy,
    check_probability,
)
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._procedures.map.assemble import MapOptions, make_map
from nmhsic._procedures.map.request import read_request
from nmhsic._results.map import DependenceMap
from nmhsic.kernels._fitting import KernelArgument


def dependence_map(
    table: Any,
    *,
    order: Literal[2, 3] = 2,
    target: Any = None,
    correction: Literal["holm", "bh"] = "holm",
    alpha: float = 0.05,
    given: Any = None,
    refine: bool = True,
    groups: Any = None,
    time: Any = None,
    lags: int | None = None,
    clusters: Any = None,
    kernel: KernelArgument = None,
    n_resamples: int = 9999,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    progress: bool | None = None,
) -> DependenceMap:
    """Find which columns of a table are dependent, how strongly, and in what shape.

    Parameters
    ----------
    table : table
        A data frame, a 2-D array or a dict, whose entries may have several columns each.
        Constant columns and identifiers are skipped, and listed in the result.
    order : {2, 3}
        3 adds the three-way interactions: dependence that the pairs do not account for.
    target : column name or array_like, optional
        Test only the subsets that hold this variable.
    correction : {"holm", "bh"}
        Holm's adjustment bounds the chance of any false finding, and Benjamini and Hochberg's
        the expected share of them.
    alpha : float
        The level, for the report and the pictures. The strengths' intervals are at 1 − ``alpha``.
    given : array_like, table or column names, optional
        Covariates for which every pair is adjusted, as in `conditional_test`. The strengths and
        correlations are then partial ones. Each column is regressed once.
    refine : bool
        With ``given``, whether to check the findings against a much finer fit.
    n_resamples : int
        The most permutations for a subset whose large-sample null is unreliable.
    nan_policy : {"raise", "omit"}
        Whether to refuse missing values, or let each subset use its own complete rows.
    time, lags, clusters
        As for `independence_test`. With ``time``, each pair has a ``lag``, and its strength and
        shape describe the two series' innovations at that lag.
    groups, kernel, rng, workers, max_memory, progress
        As for `independence_test`.

    Returns
    -------
    DependenceMap
        The strength and the p-value of each subset, with tables and pictures of them.

    Raises
    ------
    ValueError
        If fewer than two columns can be tested, a column cannot be read, or the subsets are too
        many. The message says why.

    Warns
    -----
    NmhsicWarning
        If the order of the rows or rough effects of ``given`` could explain some significant
        pairs. They are marked ``suspect``.

    See Also
    --------
    independence_test : Get one p-value for the whole table.
    dependence_scores : Use the map to select features in scikit-learn.

    Notes
    -----
    Each column is cut into bins, and each pair is counted in one table. The p-value combines smooth
    tests of that table (Kallenberg and Ledwina 1999) by their harmonic mean (Wilson 2019). The
    strength is the normalised HSIC, which tends to 0 for independent columns and to 1 for copies.

    References
    ----------
    Kallenberg, W. C. M. and Ledwina, T. (1999). Data-driven rank tests for independence. *Journal
    of the American Statistical Association* 94, 285–301.

    Wilson, D. J. (2019). The harmonic mean p-value for combining dependent tests. *Proceedings of
    the National Academy of Sciences* 116, 1195–1200.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> a, b, c = np.random.default_rng(0).normal(size=(3, 1000))
    >>> found = nmhsic.dependence_map({"a": a, "b": a**2 + b, "c": c}, rng=0)
    >>> [row["variables"] for row in found.to_dict()["subsets"] if row["adjusted_pvalue"] < 0.05]
    [('a', 'b')]
    """
    if isinstance(order, bool) or order not in (2, 3):
        raise ValueError(f"`order` must be 2 or 3, not {order!r}.")
    check_choice("correction", correction, ("holm", "bh"))
    check_nan_policy(nan_policy)
    alpha, n_resamples = check_probability("alpha", alpha), check_count("n_resamples", n_resamples)
    resources, seed = Resources(workers, max_memory, "float64", progress), draw_seed(rng)
    request = read_request(table, target, given, groups, (time, lags, clusters), kernel, int(order))
    options = MapOptions(
        correction, alpha, n_resamples, check_flag("refine", refine), seed, resources
    )
    return make_map(request, nan_policy, options)
