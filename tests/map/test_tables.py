"""Tables as they are, and what the map gives back."""

import io
import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from sklearn.feature_selection import SelectFdr, SelectKBest

from nmhsic import dependence_map, dependence_scores
from tests import naive
from tests.helpers import peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore:Skipped what cannot be tested")


@pytest.fixture
def table(rng):
    a, b, c = rng.normal(size=(3, 600))
    return pd.DataFrame(
        {
            "user_id": np.arange(600) + 7,
            "a": a,
            "<b>$": a**2 + b,
            "c": c,
            "same": np.where(a * c > 0, "yes", "no"),
            "day": np.arange(600),
            "name": [f"person {i}" for i in range(600)],
            "one": 1.0,
            "empty": np.nan,
        }
    )


@pytest.fixture
def found(table):
    return dependence_map(table, order=3, rng=0)


def test_the_report_lists_findings_and_skipped_columns(found):
    assert found.names == ("a", "<b>$", "c", "same", "day")
    lines = str(found).splitlines()
    assert lines[0] == "Dependence map of 5 variables on 600 rows"
    assert lines[1].startswith("Significant at level 0.05 (Holm): 1 of 10 pairs, ")
    assert lines[3].startswith("  a & <b>$")
    assert lines[13].startswith("  a & c & same")
    assert lines[-4:] == [
        "Skipped (an identifier, by its name and range): user_id",
        "Skipped (an identifier: nearly all distinct): name",
        "Skipped (constant): one",
        "Skipped (missing in every row): empty",
    ]
    assert "<td>a &amp; &lt;b&gt;$</td>" in found._repr_html_()
    assert "<b>" not in found._repr_html_()


def test_exports_agree(found):
    frame, matrix, graph = found.to_dataframe(), found.to_matrix(), found.to_networkx()
    assert list(frame)[:5] == ["variables", "strength", "pvalue", "adjusted_pvalue", "n"]
    assert len(frame) == len(found) == 20
    strength = dict(zip(frame.variables, frame.strength, strict=True))["a", "<b>$"]
    assert matrix.loc["<b>$", "a"] == graph.edges["a", "<b>$"]["strength"] == strength
    assert matrix.equals(matrix.T)
    assert (np.diagonal(matrix) == 1).all()
    assert set(graph["a", "c", "same"]) == {"a", "c", "same"}
    assert not graph.has_edge("a", "c")
    plain = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert [row["pvalue"] for row in plain["subsets"]] == list(frame.pvalue)
    assert b"nmhsic._" not in pickle.dumps(found)
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()


def test_pictures(found, table):
    def drawn(method):
        ax = method(Figure().add_subplot())
        ax.figure.savefig(io.BytesIO(), format="png")
        return ax

    heat = drawn(found.plot)
    order = [label.get_text() for label in heat.get_yticklabels()]
    assert abs(order.index("a") - order.index("<b>$")) == 1
    assert heat.images[1].get_array().count() == 2  # only the significant pair has a colour
    assert "^" in {line.get_marker() for line in drawn(found.plot_graph).lines}
    bars = drawn(dependence_map(table, target="a", rng=0).plot)
    assert bars.get_yticklabels()[0].get_text() == "<b>$"
    assert "nothing" in drawn(dependence_map(table[["c", "day"]], rng=0).plot_graph).get_title()


@pytest.mark.parametrize("kernel", [None, {"a": "gaussian"}])
def test_each_subset_uses_its_own_complete_rows(table, kernel):
    """A table of counts takes each bandwidth from all of the column's own rows."""
    table = table[["a", "<b>$", "c", "same"]].copy()
    table.loc[:99, "a"], table.loc[50:199, "same"], table.loc[102:, "c"] = np.nan, None, np.nan
    with pytest.raises(ValueError, match="'a' in 100 of 600 rows"):
        dependence_map(table)
    found = dependence_map(table, order=3, kernel=kernel, nan_policy="omit", rng=0)
    for row in found.to_dict()["subsets"]:
        complete = table[list(row["variables"])].dropna()
        assert row["n"] == len(complete)
        if len(complete) < 4:
            assert row["pvalue"] is row["adjusted_pvalue"] is None
        elif row["variables"] == ("a", "<b>$"):
            for_bandwidths = complete if kernel else table
            a, b = (
                naive.gaussian(x, naive.median_bandwidth(for_bandwidths[name].dropna()))
                for name, x in complete.items()
            )
            expected = len(complete) * naive.v_statistic([a, b])
            assert row["statistic"] == pytest.approx(expected, rel=0.01)
    assert "Too few complete rows: 3 subsets." in str(found)


def test_a_mask_and_nan_mark_missing_rows_together(rng):
    x, y = rng.normal(size=(2, 300))
    masked = np.ma.array(np.where(y > 1, np.nan, x), mask=x > 1)
    found, expected = (
        dependence_map({"x": column, "y": y}, nan_policy="omit", rng=0).to_dict()
        for column in (masked, masked.filled(np.nan))
    )
    assert found == expected


def test_containers_give_the_same_map(table, tmp_path):
    table = table.drop(columns="empty").assign(c=table.c.where(table.day >= 50))
    options = {"nan_policy": "omit", "n_resamples": 99, "rng": 0}
    expected = dependence_map(table, **options)
    for other in (pl.from_pandas(table), dd.from_pandas(table, npartitions=3)):
        found = dependence_map(other, **options)
        assert found.skipped == expected.skipped
        pd.testing.assert_frame_equal(found.to_dataframe(), expected.to_dataframe(), rtol=1e-6)
    np.save(tmp_path / "table.npy", table[["a", "<b>$"]])
    mapped = dependence_map(np.load(tmp_path / "table.npy", mmap_mode="r"), rng=0)
    assert mapped.to_matrix().iloc[0, 1] == pytest.approx(expected.to_matrix().iloc[0, 1])


def test_several_columns_as_one_variable_and_a_separate_target(table):
    columns = {"both": table[["a", "c"]], "day": table.day}
    rows = dependence_map(columns, target=table.same, rng=0).to_dict()["subsets"]
    assert [row["variables"] for row in rows] == [("same", "both"), ("same", "day")]
    assert rows[0]["pvalue"] < 1e-10 < rows[1]["pvalue"]


def test_progress_bar(table, capsys):
    dependence_map(table, progress=True)
    assert "summing rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 4}, "`order` must be 2 or 3"),
        ({"correction": "fdr"}, "`correction` must be one of"),
        ({"target": "z"}, "`target` 'z' is not among the columns: 'user_id', 'a'"),
        ({"target": "one"}, "target 'one' cannot be tested: it is constant"),
        ({"target": np.arange(5.0)}, "same length"),
        ({"groups": np.arange(600)}, "alone in its group"),
        ({"kernel": {"a": "precomputed"}}, "no precomputed kernel"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ValueError, match=message):
        dependence_map(table, **options)


def test_tables_that_are_refused(table):
    with pytest.raises(ValueError, match=r"500 columns make 20,708,500 triples.*`target`"):
        dependence_map(np.full((10, 500), "never read"), order=3)
    with pytest.raises(ValueError, match=r"two columns that vary; got 1\. 'one' is constant"):
        dependence_map(table[["a", "one"]])
    with pytest.raises(ValueError, match=r"got 0\. .*'x7' is constant and 492 more\.$"):
        dependence_map(np.ones((10, 500)))
    with pytest.raises(ValueError, match="'a' is repeated"):
        dependence_map(table[["a", "a", "c"]])
    with pytest.raises(ValueError, match="at least 4 complete rows; got 3"):
        dependence_map(table[["a", "c"]][:3])


@pytest.mark.parametrize("classes", [False, True])
def test_scikit_learn_selects_what_correlation_misses(rng, classes):
    x = rng.normal(size=(800, 12))
    x[:, 0] = 3.0
    y = x[:, 4] ** 2 + np.abs(x[:, 11]) * 2
    y = np.digitize(y, [1.5, 3]) if classes else y
    assert SelectKBest(dependence_scores, k=2).fit(x, y).get_support(True).tolist() == [4, 11]
    selector = SelectFdr(dependence_scores, alpha=0.01).fit(x, y)
    assert selector.get_support(True).tolist() == [4, 11]
    assert (selector.scores_[0], selector.pvalues_[0]) == (0, 1)


def test_the_layout_in_memory_does_not_matter(rng):
    table = np.where(rng.random((9000, 4)) < 0.1, np.nan, rng.normal(size=(9000, 4)))
    layouts = [np.asfortranarray(table), table, pd.DataFrame(table, copy=False)]
    expected, *others = (dependence_map(x, nan_policy="omit", rng=0).to_dict() for x in layouts)
    assert others == [expected] * 2


def test_a_memory_mapped_table_is_not_copied(rng, tmp_path):
    np.save(tmp_path / "table.npy", rng.normal(size=(500_000, 4)))
    table = np.asarray(np.load(tmp_path / "table.npy", mmap_mode="r"))
    assert peak_bytes(lambda: dependence_map(table, rng=0, workers=1)) < table.nbytes
