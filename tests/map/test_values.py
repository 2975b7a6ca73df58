"""The map's statistics, strengths and p-values."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.datasets import real_table
from nmhsic import _compute, dependence_map
from nmhsic._compute.array import ArrayBackend
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.saddlepoint import log_tails
from nmhsic._scores import by_kernels
from nmhsic._scores.nulls import random_tables
from nmhsic._scores.scores.bins import fit_bins
from tests import naive
from tests.helpers import dependent, engine_of, grams_of, mixed_columns
from tests.naive import assert_level


def rows_of(table, **options):
    found = dependence_map(table, **{"rng": 0, "time": False} | options).to_dict()["subsets"]
    return {row["variables"]: row for row in found}


def test_pairs_and_triples_match_the_gram_matrices(rng, on_backend):
    columns, kernels = mixed_columns(rng, 500, [0, 12, 0, 2, 0])
    columns[2], columns[4] = np.exp(columns[2]), columns[4] * columns[0]
    rows = rows_of(
        dict(enumerate(map(on_backend, columns))), order=3, kernel=kernels, n_resamples=9
    )
    grams = grams_of(columns, kernels)
    for order, tolerance in [(2, 0.01), (3, 0.02)]:
        subsets = list(itertools.combinations(range(5), order))
        expected = [naive.interaction([grams[m] for m in subset]) for subset in subsets]
        found = [rows[tuple(f"x{m}" for m in subset)]["statistic"] for subset in subsets]
        assert found == pytest.approx(expected, abs=tolerance * max(expected))

    a, b = map(naive.centred, grams[:2])
    excess = np.sum(a * b) - np.trace(a) * np.trace(b) / 499
    strength = math.sqrt(excess / np.linalg.norm(a) / np.linalg.norm(b))
    assert rows["x0", "x1"]["strength"] == pytest.approx(strength, abs=0.003)


def test_a_real_tables_pairs_are_the_exact_hsic():
    table = real_table("Boston").drop(columns=["zn", "chas"])  # whose median distance is zero
    rows, grams = rows_of(table, n_resamples=9), {k: naive.gaussian(x) for k, x in table.items()}
    grams = {name: naive.centred(gram) for name, gram in grams.items()}
    expected = [np.sum(grams[a] * grams[b]) / len(table) for a, b in rows]
    found = [row["statistic"] for row in rows.values()]
    assert found == pytest.approx(expected, abs=0.01 * max(expected))


def normal_hsic(correlation):
    """In closed form, at the median bandwidth."""
    a = 2 / stats.chi2.median(1)
    joint, cross = (
        ((1 + a) ** 2 - (a * rho) ** 2) ** -0.5 for rho in (correlation, correlation / 2)
    )
    return joint + 1 / (1 + a) - 2 * cross


@pytest.mark.parametrize("correlation", [0.1, 0.5, 0.9, 1])
def test_the_strength_of_a_bivariate_normal(rng, correlation):
    strength = (normal_hsic(correlation) / normal_hsic(1)) ** 0.5
    x, noise = rng.normal(size=(2, 50_000))
    rows = rows_of({"x": x, "y": correlation * x + (1 - correlation**2) ** 0.5 * noise})
    assert rows["x", "y"]["strength"] == pytest.approx(strength, abs=0.02)


def test_parents_of_two_alike_have_a_third_child():
    rows = rows_of(real_table("Fertility")[["gender1", "gender2", "morekids"]], order=3)
    triple = rows.pop(("gender1", "gender2", "morekids"))
    assert triple["strength"] > 5 * max(row["strength"] for row in rows.values())
    assert triple["pvalue"] < 1e-200


@pytest.mark.parametrize("n", [60, 1500])
def test_a_dependent_pair_and_a_bystander_are_no_triple(rng, n):
    x = rng.normal(size=(210, n, 3))
    tables = [
        np.column_stack([sample[:, 0], sample[:, 0] + 0.2 * sample[:, 1], sample[:, 2]])
        for sample in x
    ]
    found = [rows_of(table, order=3, n_resamples=99, rng=rng) for table in tables]
    assert max(rows["x0", "x1"]["adjusted_pvalue"] for rows in found) < 0.05
    for alpha in (0.05, 0.3):
        assert_level([rows["x0", "x1", "x2"]["pvalue"] for rows in found], alpha, conservative=True)


@pytest.mark.parametrize("n", [30, 1200])
@pytest.mark.parametrize("is_grouped", [False, True])
def test_unrelated_pairs_are_uniform_whatever_else_is_dependent(rng, n, is_grouped):
    groups = np.arange(n) % 3 if is_grouped else None
    table = rng.exponential(size=(n, 24)) + (groups[:, None] if is_grouped else 0)
    table[:, 1] += 3 * table[:, 0]
    rows = rows_of(table, groups=groups, n_resamples=199)
    pvalues = [row["pvalue"] for names, row in rows.items() if "x1" not in names]
    assert_level(pvalues)
    assert_level(pvalues, alpha=0.3, conservative=is_grouped)


@pytest.mark.parametrize("shared", [1, 2, 3, 5, 12])
def test_rare_events_never_beat_fishers_test_by_much(shared):
    x, y = np.zeros((2, 5000), dtype=bool)
    x[:30], y[30 - shared : 70 - shared] = True, True
    pvalue = rows_of({"x": x, "y": y}, alpha=0.002)["x", "y"]["pvalue"]
    exact = stats.hypergeom.sf(shared - 1, 5000, 30, 40)
    assert 0.5 * exact < pvalue < max(2 * exact, 0.002)


@pytest.mark.parametrize(("levels", "events"), [(10, 5), (30, 4), (1000, 3), (1000, 5)])
def test_a_few_events_in_one_level_are_not_overrated(levels, events):
    codes = np.arange(10_000) % levels
    rare = (codes == 0) & (np.arange(10_000) < events * levels)
    pvalue = rows_of({"x": pd.Categorical(codes), "y": rare}, n_resamples=9)["x", "y"]["pvalue"]
    assert (
        levels * stats.hypergeom.sf(events - 1, 10_000, 10_000 // levels, events) <= pvalue <= 0.01
    )


def test_groups(rng):
    groups = np.arange(3000) % 4
    x = rng.normal(size=(4, 3000))
    x[1] -= 0.5 * x[0]
    x[2] += 0.3 * (-1) ** groups * x[0]
    rows = rows_of((x + groups).T, groups=groups, order=3)
    assert rows["x0", "x1"]["adjusted_pvalue"] < 1e-10
    assert rows["x0", "x2"]["adjusted_pvalue"] < 1e-10
    assert rows["x0", "x2"]["strength"] > 0.15
    assert min(row["adjusted_pvalue"] for names, row in rows.items() if "x3" in names) > 0.05


def test_a_target_and_further_passes_change_no_pair(rng, monkeypatch):
    table = np.hstack(dependent(rng, 900, [1] * 7, strength=0.4))
    whole, screened = rows_of(table, order=3), rows_of(table, target=3, order=3)
    assert len(screened) == 6 + 15
    for names, row in screened.items():
        assert names[0] == "x3"
        assert row["statistic"] == pytest.approx(whole[tuple(sorted(names))]["statistic"])
    monkeypatch.setattr(by_kernels, "_SUMS_PER_PASS", 700)
    for names, row in rows_of(table, order=3).items():
        assert row["pvalue"] == pytest.approx(whole[names]["pvalue"])


def test_backends_and_threads_do_not_matter(rng, on_backend, monkeypatch):
    columns, kernels = mixed_columns(rng, 70, [0, 20, 0, 2])
    options = {"kernel": kernels, "order": 3, "n_resamples": 39}
    found = rows_of(dict(enumerate(map(on_backend, columns))), workers=3, **options)
    monkeypatch.setattr(_compute, "fastest_on_host", lambda: ArrayBackend)
    for names, row in rows_of(dict(enumerate(columns)), workers=1, **options).items():
        assert found[names]["pvalue"] == pytest.approx(row["pvalue"], rel=1e-5)


@given(st.integers(0, 10**6), st.sampled_from([-0.6, 0.0, 0.3, 2, 5, 20, 3000]))
def test_many_tails_at_once_are_near_the_exact_ones(seed, excess):
    rng = np.random.default_rng(seed)
    weights, dof = rng.random(6) ** 3, np.array([1, 1, 1, 1, 3, rng.choice([1, 3000])]) * 1.0
    mixture = ChiSquareMixture(weights, dof, np.zeros(6))
    exact = mixture.log_sf(mixture.mean + excess * mixture.variance**0.5)
    found = log_tails(weights[:, None], dof[:, None], np.array([excess]))[0]
    assert found == pytest.approx(exact, abs=0.2, rel=1e-3)


@pytest.mark.parametrize("max_memory", [10**9, 10**6], ids=["held", "streamed"])
def test_single_precision_products_move_little(rng, on_backend, monkeypatch, max_memory):
    table = rng.normal(size=(3000, 6)).cumsum(axis=1) * [1, 1, 0, 1, 1, 1] + rng.random((3000, 6))
    expected = dependence_map(table, kernel="gaussian", rng=0).to_matrix("statistic").to_numpy()
    monkeypatch.setattr("nmhsic._features.subsets._PRODUCTS_WORTH_ROUNDING", 0)
    monkeypatch.setattr(by_kernels, "_SUMS_PER_PASS", 1000)
    found = dependence_map(on_backend(table), kernel="gaussian", rng=0, max_memory=max_memory)
    found = found.to_matrix("statistic")
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert np.nanmax(np.abs(found / expected - 1)) > 1e-10


@pytest.mark.parametrize("correction", ["holm", "bh"])
def test_permutations_give_way_to_bounds_only_where_they_decide_nothing(
    rng, monkeypatch, correction
):
    table = rng.normal(size=(20, 1)) * np.linspace(-1, 4, 16).clip(0) + rng.normal(size=(20, 16))

    def with_budget(cells):
        monkeypatch.setattr(random_tables, "_CELLS_THAT_DECIDE_NOTHING", cells)
        rows = rows_of(table, correction=correction, n_resamples=1999)
        return pd.DataFrame(rows.values(), index=list(map(str, rows))).sort_index()

    thrifty, whole = with_budget(0), with_budget(math.inf)
    assert thrifty.is_bound.sum() > whole.is_bound.sum() + 5
    assert 0 < np.sum(whole.adjusted_pvalue <= 0.05) < len(whole)
    assert list(thrifty.adjusted_pvalue <= 0.05) == list(whole.adjusted_pvalue <= 0.05)
    assert list(thrifty.pvalue[~thrifty.is_bound]) == list(whole.pvalue[~thrifty.is_bound])


@given(st.integers(0, 10**6), st.sampled_from([8, 70, 1500, 5000, 40_000]))
def test_bins_do_not_depend_on_the_columns_that_are_cut_beside_them(seed, n):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=n), rng.poisson(3, n), rng.standard_cauchy(n).round(2) * 1e100
    design = engine_of(np.arange(n), *columns).design
    together = fit_bins(design.sample, design.tested, 0, design.backend)
    for m, bins in together.items():
        (alone,) = fit_bins(design.sample, [m], 0, design.backend).values()
        for name in ("cuts", "shares", "means", "ranges", "values"):
            np.testing.assert_array_equal(getattr(bins, name), getattr(alone, name))
        if n <= 5000:
            values = design.sample.arrays[m][:, 0]
            codes = np.searchsorted(bins.cuts, values)
            assert bins.shares * n == pytest.approx(np.bincount(codes, None, bins.width))
            assert bins.means * bins.shares * n == pytest.approx(
                np.bincount(codes, values, bins.width)
            )
