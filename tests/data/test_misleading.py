"""Input that would otherwise give a confident wrong answer."""

import json
import unicodedata

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import nmhsic
from benchmarks.datasets import PACKAGES, real_table
from nmhsic import NmhsicWarning, hsic, independence_test
from nmhsic._api.reading import open_problem
from nmhsic._compute.resources import Resources
from nmhsic._data.repeats import warn_of_repeated_rows
from tests import naive
from tests.helpers import peak_bytes

X, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, 300))
Y = X + NOISE
DAYS = np.datetime64("2024-01-01") + (100 * OTHER).astype("m8[D]")


@pytest.mark.parametrize(
    ("variable", "column"),
    [
        (np.column_stack([40 + 10 * X, 5e4 + 2e4 * OTHER]), "number 2"),
        ({"size": X, "seen": DAYS}, "'seen'"),
        (pl.LazyFrame({"size": X, "pay": 1e4 * OTHER}), "'pay'"),
        (
            pd.DataFrame({"site": np.where(OTHER > 0, "n", "s"), "pay": 1e4 * OTHER, "age": X}),
            "'pay'",
        ),
    ],
)
def test_a_column_whose_units_hide_the_others(variable, column):
    with pytest.warns(NmhsicWarning, match=f"'x0', column {column} varies.*standardised"):
        independence_test(variable, Y, n_resamples=1)
    assert independence_test(variable, Y, kernel={0: "standardised"}, rng=0).pvalue <= 0.001


def test_the_standardised_kernel(on_backend):
    columns = np.column_stack([1e-3 * X, 7 + 1e5 * OTHER])
    ordered = np.sort(columns, axis=0)
    expected = naive.v_statistic(
        [naive.gaussian(columns / (ordered[269] - ordered[30])), naive.gaussian(Y)]
    )
    assert hsic(on_backend(columns), on_backend(Y), kernel="standardised") == pytest.approx(
        expected
    )


@pytest.mark.parametrize("repeat", [np.repeat, np.tile])
@pytest.mark.parametrize("n", [50, 30_000])
@pytest.mark.parametrize("call", [independence_test, nmhsic.dependence_map])
def test_repeated_rows(rng, repeat, n, call):
    table = {name: repeat(rng.normal(size=n), 2) for name in "ab"}
    with pytest.warns(NmhsicWarning, match="50% of the rows repeat"):
        call(table, n_resamples=1, time=False)


@pytest.mark.parametrize("n", [200, 3000, 40_000])
def test_repeated_rows_wherever_they_are_stored(rng, on_backend, n):
    table = rng.permutation(np.tile(rng.normal(size=(n // 2, 2)), (2, 1)))
    for stored in (on_backend(table), da.from_array(table, chunks=(n // 3, 2))):
        with pytest.warns(NmhsicWarning, match="50% of the rows repeat"):
            independence_test(stored, estimator="rff", n_landmarks=5, n_resamples=1)


def test_copies_are_found_across_blocks_in_little_memory(rng):
    x, y = np.tile(rng.normal(size=(2, 2 * 10**6)), 2)
    with (
        open_problem([("x", x), ("y", y)], None, "raise", 0, Resources()) as problem,
        pytest.warns(NmhsicWarning, match="50% of the rows repeat"),
    ):
        assert (
            peak_bytes(lambda: warn_of_repeated_rows(problem.sample, problem.pilot.in_any_order))
            < len(x) / 2
        )


@pytest.mark.parametrize("name", [*PACKAGES, "weather.txt", "sachs.tsv", "million_song_1176.csv"])
def test_real_tables_pass_in_silence(name, request, recwarn):
    if name in PACKAGES:
        table = real_table(name)
    else:
        path = request.getfixturevalue("shared") / "data" / name
        table = pd.read_csv(path, sep={".txt": " ", ".tsv": "\t", ".csv": ","}[path.suffix])
    with open_problem(list(table.items()), None, "raise", 0, Resources()) as problem:
        warn_of_repeated_rows(problem.sample, problem.pilot.in_any_order)
    assert not recwarn.list


def test_minus_a_distance_is_a_kernel_of_the_exact_test_alone():
    def minus_distance(a, b):
        return -np.abs(a[:, None] - b)

    for variables in [(X, Y), (X, Y, OTHER)]:
        grams = [minus_distance(variable, variable) for variable in variables]
        expected = pytest.approx(naive.v_statistic(grams))
        assert hsic(*variables, kernel=minus_distance, estimator="exact") == expected
        assert hsic(*grams, kernel="precomputed", estimator="exact") == expected
    assert independence_test(X, Y, kernel=minus_distance, estimator="exact").pvalue == 0.001
    with pytest.raises(ValueError, match=r"'x0' is far from positive definite.*exact"):
        independence_test(X, Y, kernel=minus_distance, estimator="nystrom")


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_a_constant_but_for_rounding(kind):
    x = X.astype(kind)
    with pytest.warns(NmhsicWarning, match="'x0' varies only by rounding around 0.1"):
        hsic((x + kind(0.1)) - x, X)


def test_rows_labelled_in_another_order_are_refused():
    x, y = (xr.DataArray(values, coords={"time": np.arange(300)}) for values in (X, Y))
    assert hsic(x, y) == hsic(X, Y)
    for pair in [
        (x, y[::-1]),
        (pd.Series(X)[::-1], y),
        ({"a": pd.Series(X), "b": pd.Series(Y)[::-1]}, Y),
    ]:
        with pytest.raises(ValueError, match="different indexes"):
            hsic(*pair)


def test_arrays_from_a_merged_dask_frame_are_refused():
    left, right = (
        dd.from_pandas(pd.DataFrame({"key": range(300), k: v}), 3) for k, v in [("x", X), ("y", Y)]
    )
    merged = left.merge(right, on="key")
    for frame in (merged, merged.shuffle("key")):
        with pytest.raises(ValueError, match=r"same merge or shuffle.*persist"):
            hsic(frame.x.values, frame.y.values)
    kept = merged.persist()
    for variables in [(merged[["x", "y"]],), (merged.x, merged.y), (kept.x.values, kept.y.values)]:
        assert hsic(*variables) == pytest.approx(hsic(X, Y))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (("Nice", "NICE"), "counted as two categories"),
        (("New York", "New-York"), "counted as two categories"),
        (("St. Paul", "st paul"), "counted as two categories"),
        (("up", "up "), "counted as two categories"),
        (("up", "n/a"), "not missing"),
    ],
)
def test_untidy_labels_warn(labels, message):
    with pytest.warns(NmhsicWarning, match=f"'x0' has .*{message}") as caught:
        hsic(np.where(X > 0, *labels), Y)
    assert caught[0].filename == __file__


def test_many_untidy_labels_draw_one_warning():
    labels = np.resize(["nurse", "Nurse", "cook", "cook ", "COOK"], len(Y))
    with pytest.warns(NmhsicWarning, match="It has 3 such pairs") as caught:
        hsic(labels, Y)
    assert len(caught) == 1


@pytest.mark.parametrize("labels", [("A+", "A-"), ("aa", "Aa"), ("dose 1.5", "dose 15")])
def test_labels_whose_case_or_punctuation_has_meaning(labels):
    assert hsic(np.where(X > 0, *labels), Y) == hsic(np.where(X > 0, "up", "down"), Y)


def test_unicode_forms_are_one_label():
    cafe = np.where(OTHER > 0, *(unicodedata.normalize(form, "café") for form in ("NFC", "NFD")))
    assert hsic(np.where(X > 0, cafe, "bar"), Y) == hsic(np.where(X > 0, "café", "bar"), Y)


def test_every_result_converts_to_strict_json():
    results = [
        independence_test(X, Y, OTHER, n_resamples=3, **options)
        for options in ({"pairwise": True}, {"interactions": True})
    ]
    results += [
        nmhsic.conditional_test(X, Y, given=OTHER),
        nmhsic.causal.rank_dags({"x": X, "y": Y}),
    ]
    with pytest.warns(NmhsicWarning):
        results.append(nmhsic.theory.error_bound(X, Y))
    found = [json.loads(json.dumps(result.to_dict(), allow_nan=False)) for result in results]
    assert found[0]["comparisons"][0]["resamples"] == results[0].comparisons[0].resamples.tolist()
    assert (found[0]["critical_value"], found[2]["given"]) == (None, ["z"])
