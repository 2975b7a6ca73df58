"""Survey weights and strata."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic import NmhsicWarning, conditional_test, dependence_map, independence_test
from nmhsic._scores.describe.cells import stored_cells
from nmhsic._scores.nulls.sandwich import UnitSums, _covariances
from nmhsic._scores.sums.by_unit import Products
from tests.helpers import engine_of
from tests.naive import assert_level

DESIGN = {"weights": "w", "strata": "h", "clusters": "psu"}


def survey(rng, n=600, slope=0.0, n_psus=3):
    """Rows in which x and y agree are up to nine times as likely to be drawn."""
    x, y, z = rng.normal(size=(3, 20 * n))
    y += slope * x
    chances = 3 ** np.tanh(x * y)
    rows = np.flatnonzero(3 * rng.random(20 * n) < chances)[:n]
    table = pd.DataFrame({"x": x, "y": y, "z": z, "w": 1 / chances}).iloc[rows]
    return table.assign(h=rng.integers(12, size=n), psu=rng.integers(n_psus, size=n))


def row_of(table, **options):
    row = dependence_map(table, rng=0, **options).to_dict()["subsets"][0]
    return row | {"variables": " & ".join(row["variables"])}


def test_the_variance_is_that_of_a_stratified_domain_total(rng):
    table = (
        survey(rng)
        .drop(columns="z")
        .assign(x=lambda t: 1.0 * (t.x > 0), y=lambda t: 1.0 * (t.y > 1))
    )
    table.loc[(table.h == 0) & (table.psu == 0), "w"] = 0
    table.loc[(table.h == 1) & (table.psu == 1), "x"] = np.nan
    scores = engine_of(table, **DESIGN).adjusted.table
    ((_, _, raw),) = scores.sums([Products(np.array([[0, 1]]), (1, 1))])
    sums = UnitSums.of(raw, scores.units)
    ((variance, _),) = _covariances(sums.products, sums.masses, scores.units)

    w = table.w * table.x.notna()
    x, y = (column - np.nansum(w * column) / w.sum() for column in (table.x, table.y))
    totals = (w * x * y).groupby([table.h.to_numpy(), table.psu.to_numpy()]).sum()
    expected = totals.sum() ** 2 / (3 * totals.groupby(level=0).var()).sum()
    assert sums.products.sum() ** 2 / variance.item() == pytest.approx(expected)


def test_the_descriptions_are_those_of_the_population(rng):
    table = survey(rng, 8000, slope=0.4).drop(columns=["z", "h", "psu"])
    ranks = [[table.w[c < v].sum() for v in c] for c in (table.x, table.y)]
    covariance = np.cov(ranks, aweights=table.w)
    row = row_of(table, weights="w")
    assert row["correlation"] == pytest.approx(covariance[0, 1] / covariance[0, 0], abs=0.005)
    x, y = rng.normal(size=(2, 200_000))
    strength = row_of({"x": x, "y": y + 0.4 * x})["strength"]
    assert (
        row["strength_low"]
        < strength
        < row["strength_high"]
        < row_of(table[["x", "y"]])["strength"]
    )


def test_the_picture_is_that_of_the_population(rng):
    table = survey(rng, 3000).assign(x=lambda t: t.x > 0, y=lambda t: t.y > 0)[["x", "y", "w"]]
    found = pickle.loads(pickle.dumps(dependence_map(table, weights="w", rng=0)))
    shares = pd.crosstab(
        table.x.values, table.y.values, table.w.values, aggfunc="sum", normalize=True
    )
    assert found.n_effective == pytest.approx(table.w.sum() ** 2 / (table.w**2).sum())
    observed = stored_cells(found._cells, [0, 1])[0][:2, :2]
    np.testing.assert_allclose(observed, found.n_effective * shares, rtol=0.01)


@pytest.mark.parametrize("options", [{"weights": "w"}, DESIGN, DESIGN | {"given": "z"}], ids=len)
def test_the_level_where_the_chances_depend_on_both_columns(rng, options):
    pvalues = []
    for _ in range(210):
        table = survey(rng, 400)
        if "given" in options:
            table = table.assign(x=table.x + np.abs(table.z), y=table.y + table.z**2)
        pvalues.append(
            conditional_test(table[["x", "y", *options.values()]], rng=0, **options).pvalue
        )
    assert_level(pvalues, conservative=True)
    assert np.median(pvalues) < 0.8
    assert stats.spearmanr(table.x, table.y).pvalue < 1e-4


@pytest.mark.parametrize("given", [None, "z", "g"])
@pytest.mark.parametrize("design", [{"weights": "w", "strata": "h"}, DESIGN], ids=len)
def test_backends_and_dask_agree(rng, on_backend, design, given):
    table = survey(rng, 1500, slope=0.1).assign(g=rng.integers(40, size=1500))
    table = table.assign(x=table.x.mask(table.z > 1.5), w=table.w * (table.z > -2))
    conditions = {"groups": given} if given == "g" else {"given": given}
    table = table[["x", "y", *design.values(), *filter(None, [given])]].reset_index(drop=True)
    options = design | conditions | {"nan_policy": "omit"}
    expected = row_of(table, **options)
    moved = {name: on_backend(table[name].to_numpy(copy=True)) for name in table}
    is_plain = isinstance(moved["x"], np.ndarray)
    assert row_of(dd.from_pandas(table, 3) if is_plain else moved, **options) == pytest.approx(
        expected
    )


@given(st.integers(0, 10**6), st.sampled_from([1e-200, 3.0, 1e200]))
def test_neither_the_scale_nor_rows_without_weight_matter(seed, scale):
    table = survey(np.random.default_rng(seed), 200, slope=0.3, n_psus=2)
    idle = table.assign(w=0.0, x=np.nan, y=1e6)
    expected = independence_test(table, rng=0, **DESIGN)
    found = independence_test(pd.concat([table.assign(w=scale * table.w), idle]), rng=0, **DESIGN)
    assert (found.n, found.design_dof) == (200, 12)
    assert found.pvalue == pytest.approx(expected.pvalue, rel=0.05)


def test_top_and_target_follow_the_weights(rng):
    table = survey(rng, 2000).drop(columns=["h", "psu"]).reset_index(drop=True)
    table = table.join(pd.DataFrame(rng.normal(size=(2000, 60))).add_prefix("c"))
    table["c0"] += 0.3 * table.z
    assert row_of(table.drop(columns="w"), top=1)["variables"] == "x & y"
    whole = row_of(table, weights="w", target="z")
    assert whole["variables"] == "z & c0"
    assert row_of(table, weights="w", top=1)["pvalue"] == pytest.approx(whole["pvalue"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(w=t.w - 1), {}, "`weights` must be finite and not negative"),
        (
            lambda t: t.assign(w=t.w.mask(t.z > 2)),
            {"nan_policy": "omit"},
            "`weights` is missing in",
        ),
        (lambda t: t.assign(w=t.w.mask(t.z > 2, np.inf)), {}, "but holds inf"),
        (lambda t: t.assign(w=0), {}, "`weights` is zero in every row"),
        (lambda t: t.assign(w="heavy"), {}, "one column of numbers"),
        (lambda t: t.assign(psu=t.psu * (t.h != 7)), {}, "Stratum 7 has only one cluster"),
        (lambda t: t.assign(h=t.h % 3), {}, "leaves 6 degrees of freedom"),
        (lambda t: t.assign(x=t.x.mask(t.z > 2)), {}, "Values are missing: 'x'"),
        (lambda t: t, {"time": True}, "cannot be combined with `time`"),
    ],
)
@pytest.mark.parametrize("function", [independence_test, dependence_map])
def test_refusals(rng, function, change, options, message):
    with pytest.raises(ValueError, match=message):
        function(change(survey(rng)), **DESIGN | options)


def test_named_tests_are_refused_and_uneven_weights_draw_a_warning(rng):
    x, y, w = rng.normal(size=(3, 500))
    with pytest.raises(ValueError, match=r"With `weights`.*rows of equal weight"):
        independence_test(x, y, weights=w**2, estimator="exact")
    with pytest.warns(NmhsicWarning, match="500 rows are worth only"):
        report = repr(independence_test(x, y, weights=np.exp(3 * w), rng=0))
    assert "effective rows, 499 degrees of freedom" in report
