"""The public selection of features."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nmhsic._api.selection_table import SelectionTable
from nmhsic._common.arrays import to_host
from nmhsic._common.checks import check_count, check_nan_policy, check_probability
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._common.runner import with_progress
from nmhsic._common.warnings import warn
from nmhsic._compute.problem import computing
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.skipping import warn_of_skipped
from nmhsic._data.tables import Arguments
from nmhsic._results.selection import FeatureSelection
from nmhsic._scores.select.columns import Columns
from nmhsic._scores.select.model import Model
from nmhsic._scores.select.search import Search
from nmhsic._scores.structure import Structure

_SHARE_OF_A_LEAK = 0.95
"""A column that explains more of the target than this, all by itself, draws a warning."""
_SHARE_MISSED = 0.5
"""So does an unchosen one that explains this much more of it than the chosen ones do."""
_ROWS_PER_BIN = 4


def select_features(
    table: Any,
    target: Any,
    *,
    alpha: float = 0.05,
    n_features: int | None = None,
    given: Any = None,
    time: Any = None,
    clusters: Any = None,
    weights: Any = None,
    strata: Any = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    progress: bool | None = None,
) -> FeatureSelection:
    """Select the columns that matter for a target, without their copies, and know when to stop.

    Parameters
    ----------
    table : table
        A data frame, a 2-D array, a sparse matrix or a dict, with columns of any type. Gaps need no
        imputation, and being missing counts as information.
    target : array_like, table or column names
        Numbers, classes or several columns. Whole numbers with at most 30 values are classes.
    alpha : float
        The search stops when no further column is significant at this level, after allowing for
        all that were searched.
    n_features : int, optional
        Choose just so many columns instead, whether or not they are significant.
    given : array_like, table or column names, optional
        Columns that are known anyway. The chosen ones must add to them.
    time, clusters, weights, strata
        As for `independence_test`. With ``time``, the innovations of the columns are compared with
        those of the target, at the same step.
    nan_policy : {"raise", "omit"}
        Whether to refuse missing values in the target and the arguments above, or drop those rows.
    rng, workers, max_memory, progress
        As for `independence_test`.

    Returns
    -------
    FeatureSelection
        The chosen columns, with what each added.

    Raises
    ------
    ValueError
        If the target or an option cannot be used, or no column varies. The message says why.

    Warns
    -----
    NmhsicWarning
        If one column all but determines the target, which may then have leaked into it. Or if
        a column that explains most of the target was not chosen.

    See Also
    --------
    nmhsic.adapters.DependenceSelector : The same for scikit-learn's pipelines.
    dependence_map : Measure each column's dependence on the target by itself.

    Notes
    -----
    This is forward selection with a backward pass (Efroymson 1960), on a few functions of each
    column and on their products. The first choice is a valid test. Later ones have no exact
    guarantee, so the manual gives the measured rates of false columns.

    References
    ----------
    Efroymson, M. A. (1960). Multiple regression analysis. In Ralston, A. and Wilf, H. S. (eds),
    *Mathematical Methods for Digital Computers*, 191–203. Wiley.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> X = np.random.default_rng(0).normal(size=(500, 50))
    >>> sorted(nmhsic.select_features(X, X[:, 3] * X[:, 7] + X[:, 20] ** 2, rng=0).features)
    [3, 7, 20]
    """
    alpha = check_probability("alpha", alpha)
    most = None if n_features is None else check_count("n_features", n_features)
    check_nan_policy(nan_policy)
    resources, arguments = Resources(workers, max_memory, progress=progress), Arguments([table])
    rows = {"clusters": clusters, "weights": weights, "strata": strata}
    structure = Structure.of(arguments, given=given, time=time, lags=None, **rows)
    read = SelectionTable.of(arguments, target, structure, nan_policy, draw_seed(rng), resources)
    warn_of_skipped(read.skipped)
    if most is not None and most > read.n_candidates:
        warn(f"`n_features` is {most:,}, but only {read.n_candidates:,} columns can be chosen.")
    with computing(read.design.sample):
        model = Model(read.target, read.backend)
        columns = Columns(read.coded, model.weights, read.backend)
        given_columns = [i for i, j in enumerate(columns.numbers) if j >= len(read.labels)]
        search = Search(columns, model, given_columns, alpha)
        for _ in with_progress(search.run(most), most or 0, "choosing columns", progress):
            pass
        return _report(read, search, alpha)


def _report(read: SelectionTable, search: Search, alpha: float) -> FeatureSelection:
    labels = [*read.labels, *read.given]

    def labelled(positions: Any) -> list[Any]:
        return [labels[search.columns.numbers[i]] for i in positions]

    added = search.shares_added()
    _warn_of_strong_columns(search, float(added.sum()), labelled)
    return FeatureSelection(
        features=labelled(search.chosen),
        added=added.tolist(),
        log_pvalues=[choice.log_pvalue for choice in search.chosen.values()],
        partners=[labelled(some) for some in search.partners().values()],
        stands_in_for=[labelled(some) for some in search.stood_in_for().values()],
        target=read.target_names,
        given=read.given,
        alpha=alpha,
        n=read.n,
        n_dropped=read.n_dropped,
        n_candidates=read.n_candidates,
        skipped={name: skip.reason for name, skip in read.skipped.items()},
    )


def _warn_of_strong_columns(
    search: Search, explained: float, labelled: Callable[[Any], list[Any]]
) -> None:
    """Warn of a chosen column that is too good to be true, and of a strong one that is left out."""
    for i, label in zip(search.chosen, labelled(search.chosen), strict=True):
        if (share := _share_determined(search, i)) > _SHARE_OF_A_LEAK:
            warn(
                f"Column {label!r} alone explains {share:.0%} of the target. If it was made from "
                "the target, or is not known when predicting, leave it out: that is leakage."
            )
        explained = max(explained, share)  # bins can follow a column more closely than its scores
    if (best := search.best_left_out()) is None:
        return
    if (share := _share_determined(search, best)) - explained > _SHARE_MISSED:
        warn(
            f"Column {labelled([best])[0]!r} alone explains {share:.0%} of the target, but was not "
            "chosen. The independent rows or clusters may be too few to tell that from chance, or "
            "its pattern too fine for the search."
        )


def _share_determined(search: Search, i: int) -> float:
    """Return the share of the target that lies between column i's bins, beyond chance."""
    model, codes = search.model, search.columns.codes_of(i)
    backend, xp, scores = model.backend, model.backend.xp, model.target.scores
    scores = scores[:1, :] if model.target.is_ordered else scores
    weighted = xp.concat([model.weights[None, :], scores * model.weights])
    sums = to_host(backend.sums_by_code(codes, 256, weighted))  # a code is one byte
    # Neighbouring bins are joined until they have a few rows each.
    ends = np.cumsum(sums[:, 0]) * model.n_effective / _ROWS_PER_BIN
    sums = np.add.reduceat(sums, np.unique(np.ceil(ends - 1e-9), return_index=True)[1])
    sums, squares = sums[sums[:, 0] > 0], float(xp.sum(scores * weighted[1:, :]))
    within = squares - np.sum(sums[:, 1:] ** 2 / sums[:, :1])
    total = squares - np.sum(sums[:, 1:].sum(axis=0) ** 2)
    return 1 - within / total * model.n_effective / max(model.n_effective - len(sums), 1)
