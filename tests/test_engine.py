"""Every combination of the options runs on one engine, so a map and a single test agree."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nmhsic import conditional_test, dependence_map, independence_test

pytestmark = pytest.mark.filterwarnings("ignore::nmhsic.NmhsicWarning")

KEYS = {"given": ["z"], "time": "step", "clusters": "site", "groups": "arm"}
COMBINATIONS = [some for size in range(5) for some in itertools.combinations(KEYS, size)]
TESTED = ["x", "y", "label", "flag"]


def mixed_table(rng, n=720):
    """In it y follows x, all follow z, and x and the labels have gaps."""
    z, x, noise, other = rng.normal(size=(4, n))
    table = pd.DataFrame({"x": x + z, "y": x + noise + z, "flag": rng.random(n) < 0.3, "z": z})
    table["label"] = pd.Categorical.from_codes(np.digitize(other + z, [-1, 1]), list("abc"))
    table["step"], table["site"], table["arm"] = np.arange(n), np.arange(n) // 60, np.arange(n) % 2
    table.loc[rng.random(n) < 0.02, "x"] = np.nan
    table.loc[rng.random(n) < 0.02, "label"] = np.nan
    return table


def options_of(names):
    return {name: KEYS[name] for name in names} | {"nan_policy": "omit", "rng": 0}


def columns_of(names):
    return [KEYS[name][0] if name == "given" else KEYS[name] for name in names]


def rows_of(table, **options):
    found = dependence_map(table, n_resamples=999, **options)
    return {row["variables"]: row for row in found.to_dict()["subsets"]}


def log_pvalues(rows):
    return {frozenset(names): row["log_pvalue"] for names, row in rows.items()}


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_a_pair_gets_the_same_pvalue_alone_and_in_any_map(rng, names):
    table, options = mixed_table(rng), options_of(names)
    table = table[TESTED + columns_of(names)]
    rows = rows_of(table, order=3, **options)
    assert len(rows) == 6 + 4
    assert all(row["pvalue"] is not None for row in rows.values())
    assert rows["x", "y"]["adjusted_pvalue"] < 0.01
    of_target = log_pvalues(rows_of(table, target="y", order=3, **options))
    assert of_target == pytest.approx({key: log_pvalues(rows)[key] for key in of_target}, abs=0.2)
    test = conditional_test if "given" in names else independence_test
    for pair in [("x", "y"), ("x", "label"), ("y", "flag"), ("label", "flag")]:
        alone = test(table[[*pair, *columns_of(names)]], **options)
        assert alone.log_pvalue == pytest.approx(rows[pair]["log_pvalue"], rel=1e-6, abs=1e-6)
    assert test(table, **options).parts[0]["variables"] == ("x", "y")


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_every_combination_runs_on_dask(rng, names):
    table, options = mixed_table(rng), options_of(names) | {"order": 3, "target": "x"}
    table = table[["x", "y", "label", *columns_of(names)]]
    expected = log_pvalues(rows_of(table, **options))
    found = log_pvalues(rows_of(dd.from_pandas(table, npartitions=3), **options))
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_every_combination_runs_on_the_array_api(rng, names):
    strict = pytest.importorskip("array_api_strict")
    table, options = mixed_table(rng), options_of(names) | {"order": 3}
    table["label"] = table["label"].cat.codes.where(table["label"].notna())
    columns = {
        name: table[name].to_numpy(float) for name in ["x", "y", "label", *columns_of(names)]
    }
    options["kernel"] = {"label": "discrete"}
    device = strict.Device("device1")
    moved = {name: strict.asarray(column, device=device) for name, column in columns.items()}
    expected = log_pvalues(rows_of(columns, **options))
    assert log_pvalues(rows_of(moved, **options)) == pytest.approx(expected, rel=1e-4, abs=1e-4)


def test_wide_and_many_levelled_pairs_agree_too(rng):
    x, noise = rng.normal(size=(2, 1500))
    table = {"x": x, "wide": rng.normal(size=(1500, 4)) + 0.05 * x[:, None], "other": noise}
    table["many"] = pd.Categorical(rng.integers(400, size=1500))
    for pair, row in rows_of(table, rng=0).items():
        alone = independence_test({name: table[name] for name in pair}, rng=0)
        assert alone.log_pvalue == pytest.approx(row["log_pvalue"], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(("count", "power"), [(3, 0.8), (4, 0.7)])
def test_one_linked_pair_is_found_among_three_or_four(rng, count, power):
    """The HSIC of all the variables has a power of only 0.35 and 0.2."""
    tables = rng.normal(size=(100, 300, count))
    tables[:, :, 1] += 0.22 * tables[:, :, 0]
    found = sum(independence_test(table, rng=0).pvalue <= 0.05 for table in tables)
    assert found >= stats.binom.ppf(0.001, len(tables), power)


@pytest.mark.parametrize(
    ("count", "part"), [(3, "triples"), (4, "quadruples"), (5, "all variables")]
)
def test_a_dependence_that_only_all_variables_show_is_found(rng, count, part):
    signs = rng.choice([-1.0, 1.0], size=(400, count))
    signs[:, -1] = signs[:, :-1].prod(axis=1)
    result = independence_test(signs + 0.1 * rng.normal(size=signs.shape), rng=0)
    assert result.pvalue < 0.01
    assert result.parts[0]["part"] in (part, "all variables")


def test_gaps_that_leave_too_few_clusters_are_refused(rng):
    x, site = rng.normal(size=1000), np.arange(1000) // 100
    y = np.where(site < 3, np.nan, x)
    with pytest.raises(ValueError, match="at least 8 clusters in which 'x0', 'x1' are all present"):
        independence_test(x, y, clusters=site, nan_policy="omit")


def test_a_few_small_groups_beside_a_given_number_are_still_tested(rng):
    x, noise, z = rng.normal(size=(3, 70))
    result = conditional_test(x, x + 0.1 * noise, given=z, groups=np.arange(70) // 10, rng=0)
    assert result.pvalue < 1e-6
