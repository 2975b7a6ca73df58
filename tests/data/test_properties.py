"""Any container of the same values gives one result; anything else is refused by name."""

import datetime
import decimal
import functools
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import nmhsic

N = 40
Y, Z = np.random.default_rng(0).normal(size=(2, N))
START = datetime.datetime(2024, 1, 1)
OPTIONS = {"nan_policy": "omit", "rng": 0}
CALLS = {
    "hsic": lambda table: nmhsic.hsic(table, **OPTIONS),
    "test": lambda table: nmhsic.independence_test(table, n_resamples=9, **OPTIONS).statistic,
    "groups": lambda table: (
        nmhsic.independence_test(
            table["y"], table["z"], groups=table["odd"], n_resamples=9, **OPTIONS
        ).statistic
    ),
    "map": lambda table: list(
        nmhsic.dependence_map(table, n_resamples=9, **OPTIONS).to_dataframe().statistic
    ),
    "tested": lambda table: (
        nmhsic.conditional_test(
            {"odd": table["odd"], "y": table["y"]}, given=table["z"], **OPTIONS
        ).statistic
    ),
    "given": lambda table: (
        nmhsic.conditional_test(
            table["y"], table["z"], given={"odd": table["odd"]}, n_resamples=9, **OPTIONS
        ).statistic
    ),
    "causal": lambda table: (
        nmhsic.causal.rank_dags(table, [[("odd", "y")]], n_resamples=9, **OPTIONS).best.score
    ),
}
KINDS = {
    "integers": int,
    "floats": lambda code: code / 8 + 0.125,
    "flags": lambda code: code > 1,
    "text": "abcde".__getitem__,
    "times": lambda code: START + datetime.timedelta(hours=7 * code),
    "dates": lambda code: START.date() + datetime.timedelta(code),
    "durations": lambda code: datetime.timedelta(minutes=code),
    "dates as text": lambda code: f"{code + 1} Mar 2024",
}
COLUMNS = [
    tuple,
    functools.partial(np.array, dtype=object),
    lambda values: np.ma.array(
        [values[0] if v is None else v for v in values], mask=pd.isna(values)
    ),
    pd.Series,
    pd.array,
    pd.Index,
    lambda values: pd.Series(values).convert_dtypes(dtype_backend="pyarrow"),
    lambda values: pa.array(values).to_pandas(types_mapper=pd.ArrowDtype),
    lambda values: xr.DataArray(np.array(values, dtype=object)),
    pl.Series,
    pa.array,
    lambda values: pa.chunked_array([values[:7], values[7:]], type=pa.array(values).type),
]
TABLES = [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table]


@st.composite
def columns(draw):
    rng, kind = np.random.default_rng(draw(st.integers(0, 99))), draw(st.sampled_from(list(KINDS)))
    gaps = draw(st.sets(st.integers(1, N - 1), max_size=4))
    codes = rng.permutation(np.arange(N) % 5).tolist()
    return [None if i in gaps else KINDS[kind](code) for i, code in enumerate(codes)]


def quietly(call, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nmhsic.NmhsicWarning)
        return CALLS[call](table)


@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=30)
@given(columns(), st.sampled_from(COLUMNS))
def test_any_column_of_the_same_values(call, values, container):
    expected = quietly(call, {"odd": values, "y": Y, "z": Z})
    assert quietly(call, {"odd": container(values), "y": Y, "z": Z}) == pytest.approx(expected)


@pytest.mark.parametrize("call", ["hsic", "test", "map", "causal"])
@settings(max_examples=12)
@given(columns(), st.sampled_from(TABLES))
def test_any_table_of_the_same_values(call, values, container):
    table = {"odd": values, "y": Y, "z": Z}
    assert quietly(call, container(table)) == pytest.approx(quietly(call, table))


@settings(max_examples=8)
@given(columns(), st.integers(1, 4))
def test_any_partitions_of_the_same_values(values, count):
    table = pd.DataFrame({"odd": values, "y": Y, "z": Z}).convert_dtypes(dtype_backend="pyarrow")
    lazy = dd.from_pandas(table, npartitions=count)
    assert quietly("test", lazy) == pytest.approx(quietly("test", table))


SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=4),
    st.binary(max_size=2),
    st.complex_numbers(),
    st.decimals(),
    st.fractions(),
    st.dates(),
    st.times(),
    st.datetimes(),
    st.timedeltas(),
    st.sampled_from(
        [
            10**400,
            decimal.Decimal("1e999"),
            pd.NA,
            pd.NaT,
            np.ma.masked,
            object(),
            len,
            "2024-02-30",
        ]
    ),
)
ANYTHING = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=1), inner, max_size=2)
    ),
    max_leaves=4,
)


@st.composite
def oddities(draw):
    """Anything at all; a column of a few such values; or a good column with one among them."""
    few = draw(st.lists(ANYTHING, min_size=1, max_size=3))
    values = draw(st.sampled_from([few[0], (few * N)[:N], [*draw(columns())[1:], few[0]]]))
    if isinstance(values, list) and draw(st.booleans()):
        return np.fromiter(values, dtype=object)
    return values


def column_names(table):
    if not isinstance(table, dict):
        return []
    return [*table, *(name for value in table.values() for name in column_names(value))]


@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=120)
@given(oddities())
@example([10**400, 1] * (N // 2))
@example([decimal.Decimal("sNaN")] * N)
@example([START, datetime.timedelta(1)] * (N // 2))
@example([[None, [1]], [2, 3]] * (N // 2))
@example([])
def test_anything_else_is_answered_or_refused_by_name(call, values):
    try:
        outcome = quietly(call, {"odd": values, "y": Y, "z": Z})
    except (ValueError, TypeError) as error:
        outcome = str(error)
    if isinstance(outcome, str):
        names = ["odd", "groups", *column_names(values)]
        assert any(repr(name)[:-1] in outcome for name in names) or "`groups`" in outcome
    else:
        assert not np.isnan(outcome).all()
