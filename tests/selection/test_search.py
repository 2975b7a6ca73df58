"""What `select_features` chooses, and the values behind that."""

import json
import pickle

import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from benchmarks.selection_problems import MADE, made_problem
from nmhsic import NmhsicWarning, select_features
from nmhsic._common.whitening import sweep
from nmhsic._scores.adjust.projection import Projection
from tests.helpers import autoregressive, peak_bytes
from tests.naive import assert_level


def chosen(table, target, **options):
    return select_features(table, target, rng=0, **options).features


def mixed(rng, n=600):
    table = pd.DataFrame(rng.normal(size=(n, 8)), columns=[*"abcdefgh"])
    table["text"], is_gap = rng.choice([*"uvwxyz"], n), rng.random(n) < 0.3
    table["copy"] = table.c + 0.3 * rng.normal(size=n)
    y = table.a * table.b + table.c + 2 * (table.text == "w") + 2 * is_gap + rng.normal(size=n) / 2
    return table.assign(d=table.d.mask(is_gap), y=y)


@pytest.mark.parametrize("name", MADE)
def test_the_made_problems(rng, name):
    x, y, count = made_problem(name, rng)
    assert sorted(chosen(x, y, alpha=0.01)) == list(range(count))


def test_a_mixed_table_and_its_report(rng):
    matplotlib.use("agg")
    with pytest.warns(NmhsicWarning, match="'flat' is constant"):
        found = select_features(mixed(rng).assign(flat=1), "y", rng=0)
    assert pickle.loads(pickle.dumps(found)) == found
    rows = found.to_dataframe().set_index("feature")
    assert set(rows.index) == {"a", "b", "c", "d", "text"}
    assert (rows.partners["a"], rows.partners["c"], rows.stands_in_for["c"]) == (
        ["b"],
        [],
        ["copy"],
    )
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["pvalues"] == found.pvalues
    assert "Selected 5 of 10 columns for y" in repr(found)
    assert "<td>copy</td>" in found._repr_html_()
    assert [bar.get_width() for bar in found.plot().patches] == pytest.approx(found.added)
    matplotlib.pyplot.close("all")


def test_the_shares_and_the_first_pvalue_match_least_squares(rng):
    from scipy import stats

    x = rng.integers(2, size=(900, 6))
    y = rng.random(900) < 0.3 + 0.2 * x[:, 1] + 0.15 * x[:, 4]
    found = select_features(x, y, rng=0)
    assert sorted(found.features) == [1, 4]
    columns = np.column_stack([np.ones(900), x[:, found.features]])
    left = [np.linalg.lstsq(columns[:, :k], 1.0 * y)[1].item() for k in (1, 2, 3)]
    assert found.added == pytest.approx(-np.diff(left) / left[0], rel=1e-3)
    first = x[:, found.features[0]]
    products = (first - first.mean()) * (y - y.mean())
    pvalue = max(stats.ttest_1samp(products, 0).pvalue, stats.pearsonr(first, 1.0 * y).pvalue)
    assert found.log_pvalues[0] == pytest.approx(np.log(pvalue * 6 / (0.6 * 0.5)), rel=0.01)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_sweep_is_a_qr_decomposition(seed, count):
    functions = np.random.default_rng(seed).normal(size=(3, count + 1, 20))
    functions[:, -1] = functions[:, 0]
    found, is_kept = sweep(functions @ functions.mT, functions, 1e-9)
    assert is_kept.tolist() == [[True] * count + [False]] * 3
    np.testing.assert_allclose(
        np.abs(found[:, :-1]), np.abs(np.linalg.qr(functions.mT)[0].mT[:, :-1]), atol=1e-9
    )


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
def test_a_widened_projection_is_least_squares(seed, first, second):
    rows = np.random.default_rng(seed).normal(size=(30, 1 + first + second))
    gram, target = rows.T @ rows, np.array([0])
    early, late = np.split(np.arange(1, len(gram)), [first])
    projection = Projection(gram[: 1 + first, : 1 + first])
    projection.add(early)
    projection.widen(gram)
    projection.add(late)
    slopes, left = np.linalg.lstsq(rows[:, 1:], rows[:, 0])[:2]
    np.testing.assert_allclose(projection.coefficients(target)[0], [0, *slopes], atol=1e-9)
    extra = np.linalg.lstsq(rows[:, late], rows[:, 0])[1] - left
    assert projection.extra_sum_of_squares(early, target) == pytest.approx(extra.item(), abs=1e-9)


@given(st.integers(0, 10**6))
def test_the_order_of_the_columns_does_not_matter(seed):
    table = mixed(rng := np.random.default_rng(seed), 200)
    assert set(chosen(table, "y", n_features=6)) == set(
        chosen(table[rng.permutation(table.columns)], "y", n_features=6)
    )


def test_backends_dask_and_sparse_matrices_agree(rng, on_backend):
    x = rng.normal(size=(400, 30)) * (rng.random((400, 30)) < 0.6)
    y, weights = x[:, 3] * x[:, 7] + np.abs(x[:, 9]) + rng.normal(size=400) / 3, rng.random(400) + 1
    expected = select_features(x, y, weights=weights, rng=0)
    assert sorted(expected.features) == [3, 7, 9]
    calls = [tuple(map(on_backend, (x, y, weights)))]
    if isinstance(calls[0][0], np.ndarray):
        frame = dd.from_pandas(pd.DataFrame(np.c_[x, y, weights]), 3)
        calls = [(sparse.csr_array(x), y, weights), (frame, 30, 31)]
    for table, target, some in calls:
        found = select_features(table, target, weights=some, max_memory=400_000, rng=0)
        assert found.features == expected.features
        assert found.log_pvalues == pytest.approx(expected.log_pvalues, rel=1e-3)


def test_classes_several_targets_and_a_spread(rng):
    x = rng.normal(size=(1000, 20))
    noisy = x + rng.normal(size=x.shape)
    classes = np.array([5, 0, 9, 3])[2 * (noisy[:, 1] > 0) + (noisy[:, 2] > 0)]
    assert (
        sorted(chosen(x, classes))
        == sorted(chosen(x, np.char.add("k", classes.astype(str))))
        == [1, 2]
    )
    assert sorted(chosen(x, noisy[:, [4, 11]])) == [4, 11]
    assert chosen(x, x[:, 0] + np.exp(x[:, 5] / 3) * rng.normal(size=1000)) == [0, 5]


def _given(rng):
    z = rng.normal(size=(300, 1))
    return np.sin(2 * z) + rng.normal(size=(300, 9)) / 2, {"given": z}


def _clusters(rng):
    labels = np.arange(300) % 30
    return rng.normal(size=(30, 9))[labels] + rng.normal(size=(300, 9)), {"clusters": labels}


def _time(rng):
    return np.column_stack([autoregressive(rng, 300) for _ in range(4)]), {"time": True}


def _weights(rng):
    x = rng.normal(size=(900, 9))
    chances = 3 ** np.tanh(x[:, 0] * x[:, 1]) / 3
    is_drawn = rng.random(900) < chances
    return x[is_drawn], {"weights": 1 / chances[is_drawn]}


def _sparse(rng):
    return rng.poisson(rng.uniform(0.05, 0.3, 40), (300, 40)) * rng.lognormal(size=(300, 40)), {}


@pytest.mark.parametrize("draw", [_given, _clusters, _time, _weights, _sparse])
def test_the_level_and_the_power_where_the_rows_belong_together(rng, draw):
    pvalues = []
    for _ in range(210):
        x, options = draw(rng)
        pvalues.append(min(select_features(x[:, 1:], x[:, 0], rng=0, **options).pvalues, default=1))
    assert_level(pvalues, conservative=True)
    if options:
        assert chosen(x[:, 1:], x[:, 0] + x[:, 2], **options)[0] == 1


@pytest.mark.parametrize("leak", [np.exp, lambda y: y > 0.5, np.round])
def test_a_column_that_determines_the_target_draws_a_warning(rng, leak):
    x = rng.normal(size=(500, 5))
    with pytest.warns(NmhsicWarning, match="Column 2 alone explains (9.|100)%.*leakage"):
        assert chosen(x, leak(x[:, 2]))[0] == 2


def test_a_strong_column_that_few_clusters_cannot_confirm_draws_a_warning(rng):
    clusters = np.arange(200) % 8
    x = rng.normal(size=(200, 20))
    x[:, 2] = (clusters == 0) + 0.05 * x[:, 2]
    y = x[:, 2] + 0.05 * rng.normal(size=200)
    with pytest.warns(NmhsicWarning, match="Column 2 alone explains .* not chosen"):
        assert chosen(x, y, clusters=clusters) == []


def test_the_copy_of_a_chosen_column_draws_no_such_warning(rng):
    x = rng.normal(size=5000)
    y = np.sin(6 * x) + x / 2 + 0.3 * rng.normal(size=5000)  # finer than the scores can follow
    assert len(chosen(np.column_stack([x, x]), y)) == 1


def test_memory_follows_the_budget(rng):
    x = rng.normal(size=(40_000, 200))
    assert peak_bytes(lambda: chosen(x, x[:, 0] + x[:, 1], max_memory=x.nbytes)) < x.nbytes


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("z", {}, "`target` 'z' is not among the columns"),
        ("d", {}, "Values are missing: 'd'"),
        (np.ones(600), {}, "The target 'y' is constant"),
        (np.arange(599), {}, "same length"),
        ("y", {"n_features": 0}, "`n_features` must be"),
        (None, {}, "`target` must be"),
    ],
)
def test_refusals(rng, target, options, message):
    with pytest.raises(ValueError, match=message):
        select_features(mixed(rng), target, **options)


def test_a_column_that_its_unit_and_time_determine_is_skipped_as_such(rng):
    unit, step = np.divmod(np.arange(400), 8)
    table = {"age": unit + step, "x": rng.normal(size=400)}
    with pytest.warns(NmhsicWarning, match="'age' is determined by its cluster, its time"):
        select_features(table, rng.normal(size=400), clusters=unit, time=step, rng=0)
