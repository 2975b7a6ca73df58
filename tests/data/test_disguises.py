"""Columns that are not quite what their type says."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from nmhsic import NmhsicWarning, conditional_test, dependence_map, independence_test


@pytest.mark.parametrize("call", [independence_test, dependence_map, conditional_test])
@pytest.mark.parametrize("codes", [[999], [-9], [9], [98, 99], [-8, -9], [-200]])
def test_codes_for_missing_values_draw_a_warning(rng, call, codes):
    answers = rng.integers(1, 6, (500, 3))
    answers[:30] = rng.choice(codes, (30, 3))
    options = {"given": ["c"]} if call is conditional_test else {}
    with pytest.warns(NmhsicWarning) as caught:
        call(pd.DataFrame(rng.permutation(answers), columns=list("abc")), rng=0, **options)
    assert any(f"a missing one: {codes[-1]} in 'a'" in str(found.message) for found in caught)


def test_a_negative_code_stands_out_from_a_wide_positive_range(rng):
    x = np.where(rng.random(500) < 0.1, -200, rng.uniform(2, 1500, 500))
    with pytest.warns(NmhsicWarning, match="-200 in 'x0'"):
        independence_test(x, rng.normal(size=500), rng=0)


@pytest.mark.parametrize(
    "values", [range(100), [-1, 0, 1], [-1, 1], range(1, 10), [0, 99], range(-10, 11), [1, 3, 9]]
)
def test_honest_extremes_draw_none(rng, values):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert independence_test(rng.choice(values, 900), rng.normal(size=900), rng=0).n == 900


@pytest.mark.parametrize(("levels", "is_ordered"), [(list("bca"), True), ([30, 10, 20], False)])
def test_an_arrow_dictionary_is_the_same_category_inside_pandas(rng, levels, is_ordered):
    codes = rng.integers(3, size=300)
    y = codes + rng.normal(size=300)
    column = pa.DictionaryArray.from_arrays(codes, levels, ordered=is_ordered)
    found = independence_test(pd.Series(pd.arrays.ArrowExtensionArray(column)), y, rng=0)
    expected = independence_test(pd.Categorical.from_codes(codes, levels, is_ordered), y, rng=0)
    assert (found.log_pvalue, found.shape) == (expected.log_pvalue, expected.shape)
    assert found.shape == ("rising" if is_ordered else None)


def test_integers_of_128_bits_are_numbers(rng):
    x, y = [None, *rng.integers(1000, size=199).tolist()], rng.normal(size=200)
    found, expected = (
        independence_test(pl.Series(x, dtype=dtype), y, nan_policy="omit", rng=0)
        for dtype in (pl.Int128, pl.Int64)
    )
    assert (found.n, found.pvalue) == (199, expected.pvalue)


def test_statas_extended_missing_values_are_missing(rng, tmp_path):
    table = pd.DataFrame(rng.normal(size=(100, 2)), columns=["a", "b"])
    table.loc[:4, "a"] = np.nan
    table.to_stata(tmp_path / "table.dta", write_index=False)
    read = pd.read_stata(tmp_path / "table.dta", convert_missing=True)
    with pytest.raises(ValueError, match="missing: 'a' in 5 of 100"):
        independence_test(read)
    found, expected = (independence_test(t, nan_policy="omit", rng=0) for t in (read, table))
    assert found.pvalue == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    "labels",
    [
        [f"{year}{result}" for year in range(1990, 2014) for result in ("PASS", "FAIL")],
        [*map(str, range(1, 17)), "11a", "11b", "16a", "16b"],
    ],
)
def test_numbers_with_letters_that_tell_them_apart_are_categories(rng, labels):
    found = independence_test(rng.choice(labels, 900), rng.normal(size=900), rng=0)
    assert found.kernels[0] == "discrete"


@pytest.mark.parametrize("strays", [["12a", "12b"], []])
def test_numbers_with_a_unit_or_a_few_strays_are_still_refused(rng, strays):
    labels = [f"{number}{'' if strays else 'mm'}" for number in range(60)] + strays
    with pytest.raises(ValueError, match="looks like numbers"):
        independence_test(rng.choice(labels, 900), rng.normal(size=900))
