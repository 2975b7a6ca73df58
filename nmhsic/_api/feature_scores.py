"""The dependence map as a score function for scikit-learn."""

import math
from typing import Any

import numpy as np

from nmhsic._api.map import dependence_map
from nmhsic._common.arrays import HostArray, is_device_array, namespace, on_device_of, to_host
from nmhsic._common.options import Seed
from nmhsic._common.warnings import collect_unreliable, warn_unreliable
from nmhsic._data.columns import Factor, read_columns
from nmhsic._data.skipping import SKIPPED
from nmhsic._data.tables import library_of, split_table

_MOST_CLASSES = 20
"""A target of integers with more values than this is taken for numbers, and not for classes."""


def dependence_scores(X: Any, y: Any, *, rng: Seed = 0) -> tuple[HostArray, HostArray]:
    """Score features against a target, for scikit-learn's ``SelectKBest`` and ``SelectFdr``.

    Parameters
    ----------
    X : table
        The features. Missing values are left out feature by feature. But scikit-learn's selectors
        refuse those, and text, before they call this. Use `adapters.DependenceSelector` there.
    y : array_like
        The target. Integers with at most 20 values are classes, as are text and categories. It is
        paired with ``X`` by position, as in scikit-learn, and any index is ignored.
    rng : int or numpy.random.Generator, optional
        Fixed by default, so that fitting again selects the same features.

    Returns
    -------
    scores, pvalues : ndarray
        Each feature's strength and unadjusted p-value; 0 and 1 where it cannot be tested.

    Raises
    ------
    ValueError
        If the target cannot be tested, no feature varies, or the lengths differ.

    See Also
    --------
    dependence_map : Get the same values with intervals, shapes and adjusted p-values.
    select_features : Choose columns that add to each other, without copies.

    Notes
    -----
    Each feature is judged by itself, so two copies of a good feature both score well. The test of
    each is that of `dependence_map`.

    References
    ----------
    Kallenberg, W. C. M. and Ledwina, T. (1999). Data-driven rank tests for independence. *Journal
    of the American Statistical Association* 94, 285–301.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> X = np.random.default_rng(0).normal(size=(500, 4))
    >>> scores, pvalues = nmhsic.dependence_scores(X, np.abs(X[:, 2]) > 1)
    >>> int(scores.argmax())
    2
    """
    columns = {f"x{j}": column for j, (_, column) in enumerate(split_table(X))}
    # The scores themselves say which features were skipped.
    with collect_unreliable() as messages, on_device_of(y):
        table = columns | {"y": _as_target(y)}
        found = dependence_map(
            table, target="y", correction="bh", time=False, nan_policy="omit", rng=rng
        )
    for message in messages:
        if not message.startswith(SKIPPED):
            warn_unreliable(message)
    scores, pvalues = np.zeros(len(columns)), np.ones(len(columns))
    positions = np.array([int(name[1:] or 0) for name in found.names])[found._members[:, 1]]
    scores[positions] = np.nan_to_num(found._column("strength"))
    pvalues[positions] = np.nan_to_num(found._column("pvalue"), nan=1.0)
    return scores, pvalues


def _as_target(y: Any) -> Any:
    """Return the target as a category if it holds class labels, and otherwise as it is.

    A pandas index is dropped, so that the rows pair by position.
    """
    if library_of(y) == "dask":
        is_whole = getattr(y.dtype, "kind", "O") in "iub"
        if y.dtype.kind in "fmM" or (is_whole and len(_dask_classes(y)) > _MOST_CLASSES):
            return y
        return y.astype("category") if hasattr(y, "unique") else y.map_blocks(_as_text, dtype="U32")
    if library_of(y) == "pandas" and y.ndim == 1 and y.dtype == "category":
        return getattr(y, "array", y)
    y = y if is_device_array(y) else np.asarray(y)
    xp = namespace(y)
    if math.prod(y.shape) != y.shape[0]:
        return y
    if xp is np and y.dtype.kind in "OUST":
        (part,) = read_columns("y", y.ravel(), "labels")
        return y if part.levels is None else Factor(part.values[:, 0], part.levels)
    if (xp is np and y.dtype.kind in "mM") or not xp.isdtype(y.dtype, ("integral", "bool")):
        return y
    classes, codes = xp.unique_inverse(xp.reshape(y, (-1,)))
    return Factor(codes, to_host(classes).tolist()) if classes.shape[0] <= _MOST_CLASSES else y


def _dask_classes(y: Any) -> Any:
    """Compute the distinct values of a Dask series or array."""
    lazy: Any = y.unique() if hasattr(y, "unique") else np.unique(y)
    return lazy.compute()


def _as_text(block: HostArray) -> HostArray:
    """Turn a block of class labels into text, which is then read as a category."""
    return np.char.add("class ", block.astype(str))
