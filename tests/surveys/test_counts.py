"""`counts` gives the result of the repeated rows."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic import conditional_test, dependence_map, independence_test
from nmhsic._data import counts as repeating
from nmhsic._data.levels import count_levels
from tests.helpers import engine_of, peak_bytes
from tests.naive import assert_level


@pytest.fixture(autouse=True)
def rows_are_never_made(monkeypatch):
    monkeypatch.setattr(repeating, "_ROWS_WORTH_MAKING", 0)


def cells(rng, total):
    table = pd.DataFrame(
        itertools.product([0.0, 1.5, 7.0, np.nan], "uvw", [0, 1], range(12)), columns=[*"abcz"]
    )
    shares = rng.random(len(table)) ** 0.1 * (rng.random(len(table)) < 0.98)
    return table.assign(n=rng.multinomial(total, shares / shares.sum()))


def repeated(table):
    return table.loc[table.index.repeat(table.n)].drop(columns="n")


@pytest.mark.parametrize(
    "options",
    [{}, {"groups": "z"}, {"clusters": "z"}, {"target": "b"}, {"top": 2}, {"order": 3}],
    ids=str,
)
def test_a_map_is_that_of_the_repeated_rows(rng, options):
    table, options = cells(rng, 40_000), options | {"nan_policy": "omit", "rng": 0}
    expected = dependence_map(repeated(table), time=False, **options).to_dataframe()
    for some in (table, dd.from_pandas(table, 3)):
        pd.testing.assert_frame_equal(
            dependence_map(some, counts="n", **options).to_dataframe(), expected
        )


@pytest.mark.parametrize("columns", ["ac", "acz"])
def test_a_test_is_that_of_the_repeated_rows(rng, on_backend, columns):
    table, options = cells(rng, 40_000)[[*columns, "n"]], {"nan_policy": "omit", "rng": 0}
    expected = independence_test(repeated(table), time=False, **options)
    moved = {name: on_backend(table[name].to_numpy(copy=True)) for name in table}
    found = independence_test(moved, counts="n", **options)
    for name in ("n", "n_dropped", "pvalue", "statistic"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name))


def test_a_billion_rows_are_not_made_and_give_pearsons_test():
    table = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [250_020_000, *[249_990_000] * 3]}
    found = independence_test(table, counts="n", rng=0)
    expected = stats.chi2_contingency(np.reshape(table["n"], (2, 2))).pvalue
    assert (found.n, found.pvalue) == (999_990_000, pytest.approx(expected, rel=0.05))
    assert peak_bytes(lambda: independence_test(table, counts="n", rng=0)) < 2e7


@pytest.mark.slow
@pytest.mark.parametrize("is_made", [False, True])
def test_the_level_given_a_number_on_which_both_events_depend(rng, is_made):
    """The rows of a table are sorted, which must not make its units alike."""
    z, x, y = np.array(list(itertools.product(range(30), [0, 1], [0, 1]))).T
    chances = np.where(z < 3, 0.5, 0.02)
    shares = np.where(x, chances, 1 - chances) * np.where(y, chances, 1 - chances) / 30
    pvalues = []
    for _ in range(210):
        table = pd.DataFrame({"x": x, "y": y, "z": z, "n": rng.multinomial(5000, shares)})
        table, counts = (repeated(table), None) if is_made else (table, "n")
        pvalues.append(
            conditional_test(
                table, given="z", counts=counts, time=False, refine=False, rng=0
            ).pvalue
        )
    assert_level(pvalues, conservative=True)


@given(st.integers(0, 10**6), st.integers(1, 5000))
def test_sums_by_binary_digits_count_every_copy(seed, most):
    rng = np.random.default_rng(seed)
    x, counts = np.arange(40) % 7, rng.integers(1, most + 1, size=40)
    sample = engine_of(x, x**2, counts=counts).design.sample
    np.testing.assert_array_equal(count_levels(sample, [0])[0].counts, np.bincount(x, counts))
    rows = rng.integers(counts.sum(), size=9)
    np.testing.assert_array_equal(sample.take([rows])[0][:, 0], np.repeat(x, counts)[rows])


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([1, 2.5, 3, 40], {}, "whole numbers.*such as 2.5.*`weights`"),
        ([1, -2, 3, 40], {}, "not negative, but holds -2"),
        ([1, None, 3, 40], {"nan_policy": "omit"}, "`counts` is missing in 1 rows"),
        ([1e9, 2, 3, 4], {}, "at most 1,000,000,000"),
        ([9, 9, 9, 9], {"estimator": "exact"}, "With `counts`"),
    ],
)
def test_refusals(counts, options, message):
    with pytest.raises(ValueError, match=message):
        independence_test([0, 0, 1, 1], [0, 1, 0, 1], counts=counts, **options)
