"""One rule for the columns of a lone table, and one for naming columns in arguments."""

import datetime
import functools
import math

import array_api_strict
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import SelectKBest

import nmhsic
from nmhsic import NmhsicWarning, conditional_test, dependence_map, dependence_scores
from nmhsic import independence_test as joint_test
from nmhsic._common.arrays import to_host
from nmhsic._data import levels
from nmhsic._features import accumulator
from nmhsic._hsic.sums import expansion

N = 400
UNUSABLE = {
    "name": [f"person {i}" for i in range(N)],
    "user_id": np.arange(N),
    "one": 1.0,
    "empty": np.nan,
    "tags": [["a"] * (i % 3) for i in range(N)],
    "meta": [{"k": i} for i in range(N)],
    "price": [f"{i % 50},5" for i in range(N)],
}


@pytest.fixture
def table(rng):
    x, noise, z = rng.normal(size=(3, N))
    return pd.DataFrame({"x": x, "y": x**2 + noise, "z": z})


def outcome(result):
    return result.to_dict()["subsets"] if hasattr(result, "to_matrix") else result.pvalue


@pytest.mark.parametrize(
    "call",
    [
        joint_test,
        dependence_map,
        functools.partial(conditional_test, given="z"),
        functools.partial(joint_test, time=True),
        nmhsic.causal.discover,
        lambda table, rng: nmhsic.causal.rank_dags(table, rng=rng).best,
    ],
)
def test_what_cannot_be_tested_is_skipped_listed_and_warned_of(table, call):
    with pytest.warns(
        NmhsicWarning, match="Skipped.*'name' is an identifier.*'one' is constant"
    ) as caught:
        result = call(table.assign(**UNUSABLE), rng=0)
    assert len(caught) == 1
    assert list(result.skipped) == list(UNUSABLE)
    assert "user_id" in repr(result)
    assert outcome(result) == outcome(call(table, rng=0))


@pytest.mark.parametrize(
    "call", [nmhsic.independence_test, conditional_test, nmhsic.causal.discover]
)
def test_so_is_what_the_dropping_of_rows_spoils(rng, call):
    x, y = rng.normal(size=(2, 300))
    is_employed = np.arange(300) % 3 == 0
    employer = np.where(is_employed, np.arange(300), 0)
    table = {"x": x, "wage": np.where(is_employed, y, np.nan), "works": is_employed}
    table["employer"] = [f"firm {name}" for name in employer]
    with pytest.warns(NmhsicWarning, match="'works' is constant on the complete rows"):
        result = call(table, nan_policy="omit", rng=0)
    assert list(result.skipped) == ["works", "employer"]


def test_a_map_of_one_column_points_to_the_separator():
    with pytest.raises(ValueError, match="check its separator"):
        dependence_map(pd.DataFrame({"a;b": [f"row {i};x" for i in range(40)]}))


def test_it_holds_for_dask_and_for_estimates(table):
    whole = table.assign(name=UNUSABLE["name"], one=1)
    with pytest.warns(NmhsicWarning, match="Skipped"):
        assert list(joint_test(dd.from_pandas(whole, npartitions=3)).skipped) == ["name", "one"]
    with pytest.warns(NmhsicWarning, match="Skipped"):
        assert nmhsic.hsic(whole, rng=0) == nmhsic.hsic(table, rng=0)


@pytest.mark.parametrize("name", ["name", "tags", "price"])
def test_a_variable_that_was_asked_for_is_refused(table, name):
    with pytest.raises(ValueError, match=f"Variable '{name}'"):
        joint_test(table.x, table.y, pd.Series(UNUSABLE[name], name=name))


def test_a_named_test_keeps_the_columns_that_it_can_read(table):
    result = joint_test(table.assign(user_id=np.arange(N)), estimator="exact", time=False, rng=0)
    assert (result.names[-1], result.skipped) == ("user_id", None)


def test_names_and_columns_are_interchangeable(rng, table):
    table["g"] = rng.choice(list("ab"), N)
    rest = table.drop(columns="g")
    for call, argument in [
        (joint_test, "groups"),
        (dependence_map, "groups"),
        (conditional_test, "given"),
    ]:
        found = [
            call(rows, **{argument: g}, rng=0)
            for rows, g in [(table, "g"), (table, table.g), (rest, table.g)]
        ]
        assert outcome(found[0]) == outcome(found[1]) == outcome(found[2])
    by_name, by_column = (
        dependence_map(rest, target=x, rng=0).to_dataframe() for x in ("x", rest.x)
    )
    pd.testing.assert_frame_equal(by_name, by_column)
    both = dependence_map(table, target=["x", "z"], rng=0).to_dataframe()
    assert both.variables.tolist() == [("x & z", "y"), ("x & z", "g")]
    assert dependence_map(rest, target=rest.x**3, rng=0).target == "x (target)"


def test_a_matrix_can_keep_labels_that_are_not_text(table):
    found = dependence_map(table.to_numpy(), rng=0)
    assert found.to_matrix(original_labels=True).loc[0, 1] == found.to_matrix().loc["x0", "x1"]


def test_a_given_identifier_is_a_category():
    rng = np.random.default_rng(1)
    firm = np.repeat(np.arange(200), 5)
    x, y = rng.normal(size=200)[firm] + rng.normal(size=(2, 1000))
    found, expected = (
        conditional_test(x, y, given={"firm_id": g}, rng=0) for g in (firm, pd.Categorical(firm))
    )
    assert found.pvalue == expected.pvalue > 0.05
    assert found.strength < 0.1


@pytest.mark.parametrize(("n_ids", "like"), [(600, np.asarray), (120, pd.Categorical)])
def test_a_map_takes_a_given_identifier_for_a_category_only_if_it_repeats(rng, n_ids, like):
    ids = 10 * (rng.permutation(600) % n_ids)
    table = np.sin(ids / 1000)[:, None] + rng.normal(size=(600, 2))
    found, expected = (
        dependence_map(table, given=given, rng=0) for given in ({"case_id": ids}, {"z": like(ids)})
    )
    assert found.is_grouped == (n_ids < 600)
    assert found.to_dict()["subsets"] == expected.to_dict()["subsets"]


def test_units_whose_rows_are_scattered_point_to_clusters(rng):
    table = np.column_stack([rng.normal(size=600), rng.normal(size=(60, 5)).repeat(10, axis=0)])
    with pytest.warns(
        NmhsicWarning, match="'x1' and 'x2' repeat their values together.*`clusters`"
    ):
        dependence_map(rng.permutation(table), rng=0)


def test_the_columns_of_one_variable_may_repeat_together(rng):
    """An embedding of each row's category does, and the rows are still independent."""
    embedded = rng.normal(size=(60, 3))[rng.integers(60, size=600)]
    assert joint_test(embedded, rng.normal(size=600), rng=0).n == 600


@pytest.mark.parametrize(
    "spell",
    [
        lambda s: f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}",
        lambda s: f"{s // 3600:02}:{s // 60 % 60:02}",
        lambda s: f"{(s // 3600 - 1) % 12 + 1}:{s // 60 % 60:02} {'AP'[s >= 43200]}M",
        lambda s: f"{s // 60}:00.0" if s < 3600 else f"{s // 3600}:{s // 60 % 60:02}:00",
        lambda s: str(pd.Timedelta(seconds=s)),
        lambda s: datetime.time(s // 3600, s // 60 % 60),
    ],
)
def test_clocks_and_durations_are_numbers(rng, table, spell):
    seconds = 1800 * rng.integers(48, size=N)
    expected = nmhsic.hsic(seconds, table.x, return_bandwidths=True)
    value, bandwidths = nmhsic.hsic(
        list(map(spell, seconds.tolist())), table.x, return_bandwidths=True
    )
    assert (value, *bandwidths) == pytest.approx((expected[0], *expected[1]))


@pytest.mark.parametrize("unit", [" mm", "kg", " km/h", " °C", " years"])
def test_many_numbers_with_a_unit_are_refused(table, unit):
    with pytest.raises(ValueError, match=f"looks like numbers, such as '0{unit}'"):
        joint_test([f"{i % 40}{unit}" for i in range(N)], table.x)


@pytest.mark.parametrize(
    "labels", [["24-", "25+"], ["1", "2", "3", "4+"], ["0", "1", "2-5", ">5"], ["5 mg", "10 mg"]]
)
def test_bands_and_doses_are_categories(rng, table, labels):
    assert joint_test(rng.choice(labels, N), table.x).kernels[0] == "discrete"


def test_full_width_twins_draw_a_warning(rng, table):
    with pytest.warns(NmhsicWarning, match="counted as two categories"):
        joint_test(rng.choice(["AB", "ＡＢ", "C"], N), table.x)


@pytest.mark.parametrize(
    "as_labels",
    [
        lambda codes: codes.astype(str).tolist(),
        lambda codes: pd.Series(codes, dtype="category"),
        lambda codes: pd.Categorical(codes),
    ],
)
def test_class_labels_for_scikit_learn(rng, as_labels):
    codes = rng.integers(30, size=600)
    X = np.column_stack([rng.normal(size=30)[codes], np.ones(600)]) + rng.normal(size=(600, 1)) * [
        1,
        0,
    ]
    expected = dependence_scores(X, np.char.add("class ", codes.astype(str)))[0]
    assert dependence_scores(X, as_labels(codes))[0] == pytest.approx(expected)
    selector = SelectKBest(dependence_scores, k=1).fit(X, as_labels(codes % 2))
    assert selector.get_support().tolist() == [True, False]


@pytest.mark.parametrize("is_whole", [True, False])
def test_the_target_stays_where_it_is(table, is_whole):
    table["y"] = np.digitize(table.y, [0, 1, 2]) if is_whole else table.y
    X, y = table[["x", "z"]].to_numpy(), table.y.to_numpy()
    frame, device = dd.from_pandas(table, npartitions=3), array_api_strict.Device("device1")
    for moved in [
        (frame[["x", "z"]], frame.y),
        (da.from_array(X, chunks=(150, 2)), da.from_array(y, chunks=150)),
        [array_api_strict.asarray(array, device=device) for array in (X, y)],
    ]:
        assert dependence_scores(*moved)[0] == pytest.approx(dependence_scores(X, y)[0], abs=1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "discrete"])
def test_no_row_of_codes_leaves_the_device(rng, monkeypatch, kernel):
    n, moved, device = 6000, [], array_api_strict.Device("device1")
    x = rng.normal(size=n) if kernel == "gaussian" else rng.integers(3, size=(n, 2))
    y, options = (
        rng.normal(size=n),
        {"kernel": [kernel, "gaussian"], "estimator": "exact", "rng": 0},
    )
    for module in (accumulator, expansion, levels):
        monkeypatch.setattr(
            module, "to_host", lambda a: moved.append(math.prod(a.shape[:2])) or to_host(a)
        )
    found = nmhsic.hsic(*(array_api_strict.asarray(v, device=device) for v in (x, y)), **options)
    assert 0 < max(moved) < n / 10
    assert found == pytest.approx(nmhsic.hsic(x, y, **options))
