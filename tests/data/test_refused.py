"""Missing values, and input that must give an error naming the variable and the cause."""

import io

import array_api_strict
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.spatial.distance import cdist

from nmhsic import hsic, independence_test
from tests import naive

X, Y = np.random.default_rng(0).normal(size=(2, 40))
GAPS = np.isin(np.arange(40), [0, 17, 18])
LABELS = np.where(X > 0, "up", "down")
DAYS = np.datetime64("2024-01-01") + np.arange(40)


def with_gaps(values, mark):
    return [mark if gap else value for value, gap in zip(values, GAPS, strict=True)]


@pytest.mark.parametrize(
    ("gappy", "whole"),
    [
        (np.where(GAPS, np.nan, X), X),
        (np.column_stack([Y, np.where(GAPS, np.nan, X)]), np.column_stack([Y, X])),
        (with_gaps(X, None), X),
        (np.ma.array(X, mask=GAPS), X),
        (list(np.ma.array(X, mask=GAPS)), X),
        (list(np.ma.array(X, mask=GAPS)[:, None]), X),
        (list(zip(Y, np.ma.array(X, mask=GAPS), strict=True)), np.column_stack([Y, X])),
        (pd.Series(with_gaps(range(40), pd.NA), dtype="Int64"), np.arange(40)),
        (pl.Series(with_gaps(range(2**60, 2**60 + 40), None)), np.arange(40)),
        (pd.Series(with_gaps((X > 0).tolist(), None), dtype="bool[pyarrow]"), X > 0),
        (with_gaps(LABELS.tolist(), float("nan")), LABELS),
        (pd.Series(with_gaps(LABELS, None), dtype="string"), LABELS),
        (pd.Categorical(with_gaps(LABELS, None)), LABELS),
        (np.where(GAPS, np.datetime64("NaT", "D"), DAYS), DAYS),
        (with_gaps(DAYS.tolist(), None), DAYS),
    ],
)
def test_missing_values(gappy, whole):
    with pytest.raises(ValueError, match=r"'x1' in 3 of 40 rows.*nan_policy"):
        independence_test(Y, gappy)
    result = independence_test(Y, gappy, nan_policy="omit", n_resamples=1)
    assert (result.n, result.n_dropped) == (37, 3)
    assert result.statistic == pytest.approx(independence_test(Y[~GAPS], whole[~GAPS]).statistic)
    exact = independence_test(Y, gappy, nan_policy="omit", estimator="exact", n_resamples=1)
    assert exact.statistic == pytest.approx(37 * hsic(Y[~GAPS], whole[~GAPS]))
    assert "3 dropped" in str(result)
    with pytest.warns(UserWarning, match="Dropped 3 rows"):
        hsic(Y, gappy, nan_policy="omit")


def test_missing_values_on_every_backend(on_backend):
    gappy = on_backend(np.where(GAPS, np.nan, X))
    result = independence_test(gappy, on_backend(Y), nan_policy="omit", n_resamples=1)
    assert result.statistic == pytest.approx(37 * hsic(X[~GAPS], Y[~GAPS]))


def test_dropped_rows_leave_groups_and_gram_matrices_too():
    gram, gappy = naive.gaussian(Y), np.where(GAPS, np.nan, X)
    options = {"kernel": [None, "precomputed"], "rng": 0}
    dropped = independence_test(gappy, gram, groups=LABELS, nan_policy="omit", **options)
    clean = independence_test(X[~GAPS], gram[~GAPS][:, ~GAPS], groups=LABELS[~GAPS], **options)
    assert (dropped.statistic, dropped.pvalue) == pytest.approx((clean.statistic, clean.pvalue))


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ((X, np.where(GAPS, -np.inf, Y)), "'x1' has 3 infinite values"),
        ((X, np.full(40, np.nan)), "'x1' is missing in all 40 rows"),
        ((X, [f"{y:.1f}".replace(".", ",") for y in Y]), "'x1' is text that looks like numbers.*,"),
        ((X, with_gaps(np.arange(40) % 2, "n/a")), "'x1' is text that looks like numbers.*'n/a'"),
        ((X, pd.Categorical([f"{y % 1:.2f}" for y in Y])), "'x1' is text that looks like numbers"),
        (
            (X, [f"0{i % 9 + 1}/04/2024" for i in range(40)]),
            "'01/04/2024', with no one.*date_format",
        ),
        ((X, ["06-Mar-24", "07-Mar-24"] * 20), "'x1' is text that looks like dates"),
        ((X, with_gaps(DAYS.astype(str), "unknown")), "looks like dates.*beside 'unknown'"),
        (
            (X, [f"id{i}" for i in range(40)]),
            "'x1' has 40 distinct values in 40 rows, such as 'id0'",
        ),
        ((X, [{i} for i in range(40)]), "'x1' holds values of type set"),
        ((X, [[1] * (i % 3 + 1) for i in range(40)]), "rows differ in length"),
        ((X, Y[:-1]), "'x0' has 40 rows and 'x1' has 39"),
        ((), "at least two variables"),
        ((X,), "at least two variables"),
        ((pd.DataFrame({"a;b": X}),), "only 'a;b'.*separator"),
        (([], []), "no rows"),
        ((X, 1.0), "'x1' must be a vector"),
        ((X, np.ones((40, 2, 2))), "'x1'.*3 dimensions"),
        ((X, np.ones((40, 0))), r"'x1'.*\(40, 0\)"),
        ((X, Y * 1j), "'x1' is complex"),
        (
            (pd.Series(X, name="a"), pd.Series(Y, name="b")[::-1]),
            "'a' and 'b' have different index",
        ),
        (
            (
                array_api_strict.asarray(X, device=array_api_strict.Device("device1")),
                array_api_strict.asarray(Y),
            ),
            "one device",
        ),
        ((X[:5], Y[:5], X[5:10]), "3 variables need at least 6 rows; got 5"),
        ((X, np.append(Y[1:], 1e200)), "'x1'.*overflow"),
    ],
)
def test_bad_variables(variables, message, nan_policy):
    with pytest.raises(ValueError, match=message):
        independence_test(*variables, nan_policy=nan_policy)


def test_a_kernel_overrides_the_checks_on_text():
    digits = (np.arange(40) % 4).astype(str)
    assert hsic(digits, Y, kernel={"x0": "discrete"}) == hsic(pd.Categorical(digits), Y)
    with pytest.raises(ValueError, match=r"'x0' holds text.*needs numbers"):
        hsic(digits, Y, kernel="gaussian")


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (naive.gaussian(X)[:, :-1], "must be square"),
        (np.triu(naive.gaussian(X)), "is not symmetric"),
        (cdist(X[:, None], X[:, None]), "looks like distances"),
        (np.where(GAPS, np.nan, naive.gaussian(X)), "has 120 missing or infinite"),
    ],
)
def test_bad_gram_matrices(matrix, message):
    with pytest.raises(ValueError, match=f"'x0' {message}"):
        hsic(matrix, Y, kernel=["precomputed", None])


def test_an_indefinite_matrix_warns():
    with pytest.warns(UserWarning, match="not positive semi-definite"):
        hsic(np.abs(X - X[:, None]) < 0.5, Y, kernel=["precomputed", None])


CSV = pd.DataFrame({"height": X.round(3), "weight": Y.round(3)})


@pytest.mark.parametrize(
    ("text", "separator", "message"),
    [
        (
            CSV.to_csv(index=False, sep=";", decimal=","),
            ";",
            "'height' is text that looks like num",
        ),
        (CSV.to_csv(index=False, sep=";"), ",", "only 'height;weight'"),
        ("Survey,\n" + CSV.to_csv(index=False), ",", "'Survey'.*beside 'height'.*title rows"),
        (CSV.to_csv(index=False).replace("\n", "\ncm,\n", 1), ",", "row of units.*skiprows"),
        (
            "Survey,\n"
            + CSV.assign(height="2024-03-06").to_csv(index=False)
            + "2024-03-07,1\n2024-03-08,2\n",
            ",",
            "dates.*beside 'height'.*title rows",
        ),
        (CSV.to_csv(index=False) + ",\n", ",", "'height' in 1 of 41 rows"),
        (CSV.to_csv(index=False) + "n/a,1\n", ",", "'height' in 1 of 41 rows"),
    ],
)
def test_files_as_people_have_them(text, separator, message):
    with pytest.raises(ValueError, match=message):
        independence_test(pd.read_csv(io.StringIO(text), sep=separator))
