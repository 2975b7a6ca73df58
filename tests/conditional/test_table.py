"""The adapters' shared part. `tests/adapters` runs the libraries themselves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nmhsic import adapters, conditional_test
from nmhsic._api.table_tests import TableTests
from nmhsic._scores.adjust import given as procedure


@pytest.fixture
def table(rng):
    a, b, c, d = rng.normal(size=(4, 500))
    return pd.DataFrame(
        {"a": a, "b": np.sin(2 * a) + b / 2, "c": np.sin(2 * a) + c / 2, "d": d > 0}
    )


def test_it_is_the_conditional_test(table):
    found = TableTests(table, rng=0).test(2, 1, [3, 0])
    expected = conditional_test(table[["b", "c"]], given=table[["a", "d"]], rng=0)
    assert (found.names, found.given) == (expected.names, expected.given)
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-3)


def test_columns_and_regressions_are_fitted_once_even_in_a_worker(table, monkeypatch):
    calls = []
    for kind, name in [
        (procedure.Term, "of_numbers"),
        (procedure.Tested, "of"),
        (procedure.Basis, "of"),
    ]:
        original = getattr(kind, name)
        monkeypatch.setattr(
            kind,
            name,
            lambda *arguments, f=original, k=kind: calls.append(k.__name__) or f(*arguments),
        )
    sent = pickle.dumps(TableTests(table, rng=0))
    for x, y, given in [(1, 2, [0]), (1, 3, [0]), (2, 3, [0]), (2, 1, [0, 3])]:
        pickle.loads(sent).test(x, y, given)
    assert sorted(calls) == ["Basis"] * 2 + ["Term"] * 2 + ["Tested"] * 3


def test_marginal_pvalues_reach_below_those_of_permutations(table):
    table["rare"], table["same"] = np.arange(500) < 5, np.arange(500) < 6
    tests = TableTests(table, rng=0)
    assert tests.test(0, 1, []).pvalue < 1e-10
    assert tests.test(4, 5, []).is_bound
    assert stats.hypergeom.sf(4, 500, 5, 6) < tests.test(4, 5, []).pvalue < 1e-5


def test_later_changes_to_the_table_do_not_reach_it(table):
    array = table.to_numpy(float)
    tests, expected = TableTests(array, rng=0), TableTests(array, rng=0).test(1, 2, [0])
    array[:, 0] = 0
    assert tests.test(1, 2, [0]) == expected


def test_dowhys_arrays_are_known_by_their_values(table, monkeypatch):
    table["d"] = table.d.map({True: "yes", False: "no"})
    test = adapters.dowhy(table, rng=0)
    assert test(table.b.values[:300], table.c.values[:300]) < 1e-10
    monkeypatch.delattr(adapters._dowhy, "conditional_test")
    found = test(table.b.values, table.c.values, table[["a", "d"]].values)
    assert found == TableTests(table, rng=0).test(1, 2, [0, 3]).pvalue


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (("a", "e", ()), "0 columns named 'e'"),
        (("a", "a", ()), "must differ"),
        (("a", "b", ["a"]), "given too"),
    ],
)
def test_refusals(table, question, message):
    with pytest.raises(ValueError, match=message):
        adapters.pgmpy(table)(*question)


def test_dowhys_wide_arrays_keep_the_types_of_their_columns(rng):
    codes = rng.integers(200, size=2000)
    a, b, c = rng.normal(size=200)[codes] + rng.normal(size=(3, 2000))
    table = pd.DataFrame({"a": a, "b": b, "c": c, "k": pd.Categorical(codes)})
    expected = conditional_test(table.a, table[["b", "c"]], given=table.k, rng=0).pvalue
    assert adapters.dowhy(table, rng=0)(a, np.c_[b, c], codes) == expected > 0.01


def test_gaps_cost_only_the_tests_that_meet_them(table):
    table.loc[:99, "b"] = np.nan
    tests = TableTests(table, nan_policy="omit", rng=0)
    assert (tests.test(0, 2, [3]).n, tests.test(0, 2, [1]).n) == (500, 400)


@pytest.mark.filterwarnings("ignore::nmhsic.NmhsicWarning")
@pytest.mark.parametrize(("n_firms", "n_groups"), [(200, 200), (1000, None)])
def test_a_given_identifier_is_a_category_as_in_the_single_test(rng, n_firms, n_groups):
    firms = rng.permutation(1000) % n_firms
    a, b = rng.normal(size=n_firms)[firms] + rng.normal(size=(2, 1000))
    table = pd.DataFrame({"a": a, "b": b, "firm_id": firms})
    found = TableTests(table, refine=False, rng=0).test(0, 1, [2])
    assert found.n_groups == n_groups
    single = conditional_test(table, given="firm_id", refine=False, time=False, rng=0)
    assert found.pvalue == pytest.approx(single.pvalue)
