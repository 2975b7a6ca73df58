"""`select_features` as a transformer of scikit-learn, which this module imports."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from nmhsic._api.selection import select_features
from nmhsic._common.arrays import HostArray
from nmhsic._common.options import Seed
from nmhsic._common.warnings import NmhsicWarning
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY
from nmhsic._data.repeats import MOST_COLUMNS_COMPARED, NEARLY_ALL
from nmhsic._data.skipping import SKIPPED
from nmhsic._data.tables import library_of, name_columns, split_table


class DependenceSelector(SelectorMixin, BaseEstimator):
    """Select features with `nmhsic.select_features`, in scikit-learn's pipelines.

    Unlike scikit-learn's own selectors, it takes text, categories and gaps as they are. A
    ``sample_weight`` is a sampling weight, so its scale does not matter. Exact copies of a row of
    continuous columns, as after oversampling, count as one heavier row.

    Parameters
    ----------
    alpha, n_features, workers, max_memory
        As for `nmhsic.select_features`.
    rng : int or numpy.random.Generator, optional
        Fixed by default, so that fitting again selects the same features.

    Attributes
    ----------
    selection_ : nmhsic.FeatureSelection
        What was chosen, and why. Print it for a report.
    n_features_in_, feature_names_in_
        As in all of scikit-learn.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> X = np.random.default_rng(0).normal(size=(300, 9))
    >>> nmhsic.adapters.DependenceSelector().fit(X, X[:, 4] ** 2 > 1).get_support(indices=True)
    array([4])
    """

    __module__ = "nmhsic.adapters"  # so that pickles name the public path

    def __init__(
        self,
        alpha: float = 0.05,
        n_features: int | None = None,
        *,
        rng: Seed = 0,
        workers: int | None = None,
        max_memory: int = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.alpha, self.n_features = alpha, n_features
        self.rng, self.workers, self.max_memory = rng, workers, max_memory

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "DependenceSelector":
        """Choose among the columns of X. Rows pair by position, whatever their index."""
        if library_of(X) in ("pandas", "polars"):
            validate_data(self, X, y, skip_check_array=True)
        else:
            checks = {"accept_sparse": "csc", "dtype": None, "ensure_all_finite": False}
            X = validate_data(
                self, X, y="no_validation" if y is not None else y, ensure_min_samples=2, **checks
            )
        columns, y = split_table(X), _without_index(y)
        weights = _merging_copies(columns, y, _without_index(sample_weight))
        with warnings.catch_warnings():  # a fold often has a constant column
            warnings.filterwarnings("ignore", SKIPPED, NmhsicWarning)
            self.selection_ = select_features(X, y, weights=weights, **self.get_params())
        chosen = set(self.selection_.features)
        self._is_chosen = np.array([label in chosen for label, _ in columns])
        return self

    def transform(self, X: Any) -> Any:
        """Keep the chosen columns. A data frame stays one, so that each keeps its type."""
        if (library := library_of(X)) not in ("pandas", "polars"):
            return super().transform(X)
        kept = self.get_support(indices=True).tolist()
        validate_data(self, X, skip_check_array=True, reset=False)
        return X.iloc[:, kept] if library == "pandas" else X[:, kept]

    def _get_support_mask(self) -> HostArray:
        check_is_fitted(self)
        return self._is_chosen

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.sparse = inputs.string = tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _without_index(values: Any) -> Any:
    if library_of(values) == "pandas":
        return (
            values.array
            if values.ndim == 1
            else {name: column.array for name, column in values.items()}
        )
    return values if values is None or library_of(values) else np.asarray(values)


def _merging_copies(columns: list[tuple[Any, Any]], y: Any, weights: Any) -> Any:
    """Give the first of several identical rows the weight of them all, and the others none.

    Oversampling and bagging make such copies, which are no fresh evidence. Rows can agree by chance
    too, unless two of their columns are continuous.
    """
    first = (
        c.toarray() if hasattr(c, "toarray") else c for _, c in columns[:MOST_COLUMNS_COMPARED]
    )
    numbers = [column for column in map(np.asarray, first) if column.dtype.kind == "f"]
    numbers = [np.nan_to_num(column) for column in numbers if np.any(np.nan_to_num(column) % 1)]
    if len(numbers) < 2 or len(np.unique(numbers[0])) == len(numbers[0]):
        return weights
    targets = [np.asarray(column).astype(str) for _, column in name_columns(y, "y")]
    beside = targets if weights is None else [*targets, weights]
    if any(np.shape(some) != numbers[0].shape for some in beside):
        return weights  # the selection will say what is wrong
    rows = np.column_stack([*numbers, *(np.unique(t, return_inverse=True)[1] for t in targets)])
    _, firsts, codes = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    n_continuous = sum(len(np.unique(column)) >= NEARLY_ALL * len(firsts) for column in numbers)
    if n_continuous < 2 or len(firsts) == len(rows):
        return weights
    merged = np.zeros(len(rows))
    merged[firsts] = np.bincount(codes.ravel(), weights)
    return merged
