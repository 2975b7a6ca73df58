"""The selector inside scikit-learn."""

import pickle
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from nmhsic.adapters import DependenceSelector
from tests.selection.test_search import mixed


@pytest.mark.filterwarnings("ignore::nmhsic.NmhsicWarning", "ignore:No features were selected")
@parametrize_with_checks([DependenceSelector()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_grid_search_on_text_and_gaps(rng, library):
    table = mixed(rng).astype({"text": "category"})
    y = table.pop("y")
    table = pl.from_pandas(table) if library == "polars" else table.set_axis(range(600, 0, -1))
    selector = DependenceSelector().set_output(transform=library)
    pipeline = make_pipeline(selector, HistGradientBoostingRegressor(max_iter=30))
    search = GridSearchCV(pipeline, {"dependenceselector__n_features": [3, None]}, cv=2)
    search.fit(table, y, dependenceselector__sample_weight=rng.uniform(1, 2, 600))
    selector = pickle.loads(pickle.dumps(search.best_estimator_[0]))
    assert selector.n_features is None
    assert list(selector.get_feature_names_out()) == ["a", "b", "c", "d", "text"]
    assert selector.transform(table).equals(table[["a", "b", "c", "d", "text"]])


def test_plain_text_and_weights(rng):
    table = mixed(rng)
    y = table.pop("y")
    assert DependenceSelector().fit_transform(table, y).shape == (600, 5)
    assert DependenceSelector().fit(table.to_numpy(), y).get_support().sum() == 5
    selector = DependenceSelector().fit(table, y, sample_weight=np.array(table.text != "w"))
    assert "text" not in selector.selection_.features


def test_copies_of_rows_are_no_evidence(rng):
    x, y, rows = rng.normal(size=(100, 40)), rng.normal(size=100), np.arange(1000) % 100
    assert not DependenceSelector().fit(x[rows], y[rows]).get_support().any()
    votes = rng.integers(2, size=(1000, 2))
    target = votes[:, 1] ^ (rng.random(1000) < 0.4)
    assert DependenceSelector().fit(votes, target).get_support().tolist() == [False, True]


def test_scikit_learn_is_imported_only_on_demand():
    subprocess.run(
        [sys.executable, "-c", "import nmhsic, sys; assert 'sklearn' not in sys.modules"],
        check=True,
    )
