"""The default test of two single columns: its level, its power and its report."""

import math

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.datasets import real_table
from benchmarks.pairs import ALTERNATIVES, GROWING, MARGINS, pvalues_against
from nmhsic import _compute, dependence_map, dependence_scores, hsic, independence_test
from nmhsic._compute.array import ArrayBackend
from nmhsic._scores import by_tables
from nmhsic._scores.findings import Question
from tests.helpers import engine_of
from tests.naive import assert_level


@pytest.mark.parametrize(
    ("first", "second", "n", "is_discrete"),
    [
        ("normal", "normal", 20, False),
        ("Cauchy", "normal", 400, False),
        ("normal", "Poisson(1)", 1500, False),
        ("Poisson(1)", "Poisson(1)", 20, True),
        ("90% zeros", "90% zeros", 300, True),
        ("normal", "1% ones", 500, False),
        ("1% ones", "1% ones", 3000, True),
        ("30 uneven levels", "5 levels", 200, False),
    ],
)
def test_the_level(rng, first, second, n, is_discrete):
    pvalues = pvalues_against(
        MARGINS[first](n, rng), [MARGINS[second](n, rng) for _ in range(1000)]
    )
    assert_level(pvalues, conservative=is_discrete)
    for alpha in (0.01, 0.001):
        assert_level(pvalues, alpha, conservative=True)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 5, 40, 300])
def test_the_level_in_groups_that_differ_in_mean_and_spread(rng, size):
    groups = np.arange(600) // size
    means, spreads = rng.normal(size=(2, 300))[:, groups]
    target, *columns = means + np.exp(spreads / 2) * rng.normal(size=(301, 600))
    pvalues = pvalues_against(target, columns, groups=groups, n_resamples=199)
    assert_level(pvalues)
    assert_level(pvalues, 0.01, conservative=True)


@pytest.mark.parametrize(
    ("levels", "events"), [(2, 12), (3, 9), (10, 5), (60, 3), (200, 3), (200, 8)]
)
def test_a_bound_is_above_the_exact_pvalue(levels, events):
    """All the events fall in one level, which is where the large-sample null is least cautious."""
    codes = np.arange(12_000) % levels
    rare = (codes == 0) & (np.arange(12_000) < events * levels)
    result = independence_test(pd.Categorical(codes), rare, n_resamples=9, time=False, rng=0)
    exact = levels * stats.hypergeom.sf(events - 1, 12_000, 12_000 // levels, events)
    assert exact <= result.pvalue < 0.01
    assert result.is_bound == ("(an upper bound)" in str(result))
    assert result.is_bound or levels < 10


def power(name, n, rng, draws=400):
    samples = ((ALTERNATIVES | GROWING)[name][0](n, rng) for _ in range(draws))
    return np.mean([dependence_scores({"x": x}, y)[1][0] <= 0.05 for x, y in samples])


def test_a_trend_is_seen_nearly_as_well_as_by_spearmans_test(rng):
    assert power("0.173x", 300, rng) >= 0.65  # Spearman's has 0.8, and the Gaussian kernel 0.43


def test_ordered_categories_use_their_order(rng):
    ordered = power("A trend over 8 ordered levels", 300, rng, 200)
    assert ordered >= power("The same, unordered", 300, rng, 200) + 0.15


@pytest.mark.parametrize("name", GROWING)
def test_fine_detail_and_far_tails_show_on_enough_rows(rng, name):
    assert independence_test(*GROWING[name][0](60_000, rng), rng=0).pvalue < 1e-8


def test_rare_levels_do_not_drown_the_common_ones(rng):
    x = rng.integers(2, size=300)
    y = np.where(rng.random(300) < 0.75, x, 1 - x)
    without = independence_test(pd.Categorical(x), pd.Categorical(y), rng=0)
    x[:3], y[3:6] = [2, 3, 4], [2, 3, 4]
    result = independence_test(pd.Categorical(x), pd.Categorical(y), rng=0)
    assert result.log_pvalue < without.log_pvalue / 2 < -10


@pytest.mark.parametrize("n", [25, 300, 3000])
@pytest.mark.parametrize("slope", [0, 1])
def test_the_result_keeps_its_meanings(rng, n, slope):
    x, noise = rng.normal(size=(2, n))
    result = independence_test(x, y := noise - slope * x, rng=0)
    assert result.statistic == pytest.approx(n * hsic(x, y, estimator="exact", rng=0), rel=0.02)
    assert (result.statistic > result.critical_value) == (result.pvalue <= 0.05) == bool(slope)
    assert result.pvalue == result.parts[0]["pvalue"] == min(p["pvalue"] for p in result.parts)
    assert result.correlation == pytest.approx(stats.spearmanr(x, y).statistic, abs=0.01)
    assert result.shape == ("falling" if slope else None)
    assert f"shape       {'falling' if slope else 'none found'} (rank correlation" in str(result)
    row = dependence_map({"y": y, "x": x}, n_resamples=999, rng=0).to_dict()["subsets"][0]
    assert row["log_pvalue"] == pytest.approx(result.log_pvalue)


def test_the_report_names_the_evidence(rng):
    x, noise = rng.normal(size=(2, 2000))
    report = str(independence_test(x, 0.2 * np.sin(4 * x) + noise, rng=0))
    assert "a curve between x0 and x1" in report
    levels = pd.Categorical(rng.integers(5, size=2000))
    result = independence_test(levels, 0.25 * (levels.codes % 2) + noise, rng=0)
    assert (result.parts[0]["part"], result.correlation) == ("means", None)


def test_a_joint_test_gets_its_pairs_from_the_adaptive_test(rng):
    table = rng.normal(size=(1000, 6))
    table[:, 4] += 0.5 * np.sin(6 * table[:, 1])
    result, pair = independence_test(table, rng=0), independence_test(table[:, [1, 4]], rng=0)
    assert (result.parts[0]["part"], result.parts[0]["variables"]) == ("pairs", ("x1", "x4"))
    assert result.log_pvalue == pytest.approx(pair.log_pvalue + math.log(15 / 0.35))
    assert result.pvalue < 1e-5 < independence_test(table, kernel="gaussian", rng=0).pvalue


@pytest.mark.parametrize("is_decided", [False, True])
def test_the_smallest_pvalue_is_permuted_only_if_undecided(rng, monkeypatch, is_decided):
    rare = np.zeros((2, 300), dtype=bool)
    rare[0, :8] = rare[1, 6:14] = True
    x, noise = rng.normal(size=(2, 300))
    design = engine_of(*rare, x, noise + is_decided * x).design
    pairs = np.column_stack(np.triu_indices(4, 1))
    expected = by_tables.by_tables(design, pairs, Question(0.05, 999))

    counts, count = [], by_tables.map_tables
    monkeypatch.setattr(by_tables, "map_tables", lambda *given: counts.append(1) or count(*given))
    found = by_tables.by_tables(design, pairs, Question(0.05, 999, shares={2: 1.0}))
    assert len(counts) == (1 if is_decided else 2)  # the pairs to be permuted are counted again
    assert found.log_pvalue.min() == expected.log_pvalue.min()
    assert expected.n_resamples[0] > 0
    assert found.n_resamples[0] == (0 if is_decided else expected.n_resamples[0])


@pytest.mark.parametrize("n", [30, 2500])
@pytest.mark.parametrize("is_grouped", [False, True])
def test_every_backend_gives_the_same_map(rng, on_backend, monkeypatch, n, is_grouped):
    table = rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)) / n**0.25
    table[:, 1], table[:, 2], table[::9, 3] = table[:, 1].round(), table[:, 2] > 1, np.nan
    groups = np.arange(n) % 3 if is_grouped else None

    def frame(move, **options):
        labels = None if groups is None else move(groups)
        options |= {"groups": labels, "nan_policy": "omit", "n_resamples": 99, "rng": 0}
        return dependence_map(move(table), **options).to_dataframe()

    found = frame(on_backend, workers=3)
    monkeypatch.setattr(_compute, "fastest_on_host", lambda: ArrayBackend)
    pd.testing.assert_frame_equal(found, frame(np.asarray, workers=1), rtol=1e-6)
    if on_backend is np.asarray:
        pd.testing.assert_frame_equal(found, frame(np.asarray, max_memory=10**4), rtol=1e-6)
        in_dask = frame(lambda array: da.from_array(array, chunks=n // 3 + 1))
        pd.testing.assert_frame_equal(found, in_dask, rtol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([15, 60, 400]))
def test_the_order_of_the_rows_the_labels_and_the_units_do_not_matter(seed, n):
    rng = np.random.default_rng(seed)
    x, codes = rng.lognormal(size=n), rng.integers(4, size=n)
    order, options = rng.permutation(n), {"n_resamples": 1, "rng": 0}
    first = independence_test(x, pd.Categorical(codes), **options)
    second = independence_test(pd.Categorical(3 - codes[order]), 1e9 * x[order] + 1e10, **options)
    if first.null == "spectral":  # random tables follow the order of the levels
        assert second.log_pvalue == pytest.approx(first.log_pvalue, rel=1e-5, abs=1e-9)
    assert second.statistic == pytest.approx(first.statistic, rel=1e-6)


def test_each_library_can_declare_an_order():
    table = real_table("diamonds")[::20]
    order = ["Fair", "Good", "Very Good", "Premium", "Ideal"]
    cut = pd.Categorical(table.cut, order, ordered=True)
    expected = stats.spearmanr(cut.codes, table.price).statistic
    for column in (cut, pl.Series(table.cut.tolist(), dtype=pl.Enum(order))):
        result = independence_test(column, table.price.to_numpy(), time=False, rng=0)
        assert result.correlation == pytest.approx(expected, abs=0.01)
        assert result.kernels == ("discrete", "Gaussian")
