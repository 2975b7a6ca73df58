"""Every kind of column goes with every kind of row, with and without given columns."""

import numpy as np
import pandas as pd
import pytest

from nmhsic import conditional_test, dependence_map, select_features

pytestmark = pytest.mark.filterwarnings("ignore::nmhsic.NmhsicWarning")

KINDS = {
    "numbers": lambda x: x,
    "labels": lambda x: np.array(["low", "middle", "high"])[np.digitize(x, [-1, 1])],
    "flags": lambda x: x > 0,
}
STEPS = np.arange(360)
ROWS = {
    "independent": {},
    "clusters": {"clusters": STEPS // 6},
    "survey": {"weights": 1 + STEPS % 3, "strata": STEPS % 4},
    "series": {"time": STEPS},
    "panel": {"clusters": STEPS // 12, "time": STEPS % 12},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("given", [None, "numbers", "labels"])
@pytest.mark.parametrize("rows", ROWS)
def test_a_clear_link_is_found(rng, kind, given, rows):
    x, noise, other, z = rng.normal(size=(4, len(STEPS)))
    columns = {"x": x + z / 2, "y": x + noise / 3, "other": other}
    table = pd.DataFrame({name: KINDS[kind](column) for name, column in columns.items()})
    options = ROWS[rows] | {"given": given and KINDS[given](z), "rng": 0}
    best = dependence_map(table, **options).to_dict()["subsets"][0]
    assert set(best["variables"]) == {"x", "y"}
    assert best["adjusted_pvalue"] < 0.01
    assert conditional_test(table.x, table.y, **options).pvalue < 0.01
    assert select_features(table, "y", **options).features[0] == "x"
