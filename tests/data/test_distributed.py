import os
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

from benchmarks.datasets import real_table, shuffled
from nmhsic import conditional_test, hsic, independence_test
from nmhsic._compute.problem import Problem
from nmhsic.kernels import Gaussian
from tests.helpers import dependent


def assert_same(result, expected):
    assert (result.estimator, result.null, result.n) == (
        expected.estimator,
        expected.null,
        expected.n,
    )
    assert result.bandwidths == expected.bandwidths
    assert (result.statistic, result.pvalue) == pytest.approx(
        (expected.statistic, expected.pvalue), 1e-7
    )


@pytest.mark.parametrize(
    ("estimator", "n", "widths"),
    [
        ("auto", 300, (1, 2)),
        ("auto", 5000, (1, 1, 2)),
        ("auto", 21_000, (1, 10)),
        ("nystrom", 5000, (1, 1, 1)),
        ("rff", 5000, (1, 2)),
    ],
)
def test_chunks_do_not_change_the_result(rng, estimator, n, widths):
    data = dependent(rng, n, widths, strength=0.1)
    options = {"estimator": estimator, "rng": 3}
    expected = independence_test(*data, **options)
    for sizes in [(n, n, n), (n // 7, n // 3, n // 2), ((1, 0, n - 1),) * 3]:
        lazy = [da.from_array(x, chunks=(size, 1)) for x, size in zip(data, sizes, strict=False)]
        assert_same(independence_test(*lazy, **options), expected)
    assert hsic(*lazy, **options) == pytest.approx(hsic(*data, **options), rel=1e-7)


@pytest.fixture
def frame(rng):
    n = 6000
    return pd.DataFrame(
        {
            "size": np.where(np.arange(n) < 700, np.nan, rng.normal(size=n)),
            "site": np.sort(rng.choice(["north", "south", "west"], n)),
            "seen": np.datetime64("2024-01-01", "ns") + rng.integers(999, size=n).astype("m8[ns]"),
        }
    )


def test_parquet_with_text_dates_and_gaps(frame, tmp_path):
    dd.from_pandas(frame, npartitions=10).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    options = {"nan_policy": "omit", "rng": 0}
    assert_same(independence_test(lazy, **options), independence_test(frame, **options))
    assert_same(
        independence_test(lazy[["size", "site"]], lazy["seen"], **options),
        independence_test(frame[["size", "site"]], frame["seen"], **options),
    )
    with pytest.raises(ValueError, match="'size' in 700 of 6,000 rows"):
        independence_test(lazy)


def test_each_chunk_is_read_a_few_times(rng):
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    table = da.from_array(rng.normal(size=(8000, 3)), chunks=(1000, 3))
    independence_test(table.map_blocks(read, meta=np.empty((0, 0))), n_landmarks=50)
    assert sum(reads) == 5 * 8000


def test_only_the_wanted_columns_are_read(rng, tmp_path, monkeypatch):
    table = pd.DataFrame(rng.normal(size=(3000, 20))).add_prefix("c").assign(g=np.arange(3000) % 3)
    dd.from_pandas(table, npartitions=2).to_parquet(tmp_path, write_index=False)
    lazy, read, widths = dd.read_parquet(tmp_path), pq.ParquetFile.read, []

    def counted(*arguments, **options):
        widths.append((found := read(*arguments, **options)).num_columns)
        return found

    monkeypatch.setattr(pq.ParquetFile, "read", counted)
    for call in [
        lambda table: independence_test(table[["c1", "c2", "c3"]], rng=0),
        lambda table: independence_test(table["c1"], table["c2"], groups=table["g"], rng=0),
        lambda table: conditional_test(table["c1"], table["c2"], given=table[["c3"]], rng=0),
    ]:
        assert call(lazy).pvalue == pytest.approx(call(table).pvalue, rel=1e-4)
    assert set(widths) == {3}


def test_a_merged_frame_keeps_its_pairs_and_its_order(rng):
    x = rng.normal(size=4000)
    left = pd.DataFrame({"key": np.arange(4000), "x": x})
    right = pd.DataFrame({"key": np.arange(4000), "y": x + rng.normal(size=4000), "g": x > 0})
    merged = dd.from_pandas(left, npartitions=4).merge(dd.from_pandas(right, npartitions=3))
    options = {"kernel": Gaussian(1.0), "estimator": "nystrom", "rng": 0}
    expected = independence_test(x, right.y, groups=right.g, **options).statistic
    for variables in [(merged[["x", "y"]],), (merged.x + 1, merged.y)]:
        first, second = (independence_test(*variables, groups=merged.g, **options) for _ in "12")
        assert first.statistic == second.statistic == pytest.approx(expected, rel=0.1)


def test_aggregation(rng):
    table = rng.normal(size=(5000, 2))
    lazy = independence_test(da.from_array(table, chunks=1000), aggregate=True, rng=0)
    assert lazy.pvalue == pytest.approx(independence_test(table, aggregate=True, rng=0).pvalue)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": "permutation"}, 'Dask input.*valid nulls: "spectral"'),
        ({"estimator": "exact"}, 'all rows in one place.*"nystrom"'),
        ({"redraw_landmarks": True}, "No null is valid.*Dask input"),
        ({"groups": np.arange(4999) % 2}, "'groups' has 4,999 rows"),
    ],
)
def test_what_needs_all_rows_is_refused(rng, options, message):
    with pytest.raises(ValueError, match=message):
        independence_test(da.from_array(rng.normal(size=(5000, 2)), chunks=1000), **options)


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.parametrize("others", [0, 4])
def test_rare_events_are_permuted(rng, monkeypatch, fits, others):
    monkeypatch.setattr(
        Problem, "fits_in_memory", property(lambda problem: fits or problem.is_in_memory)
    )
    table = np.column_stack([np.zeros((20_000, 2)), rng.normal(size=(20_000, others))])
    table[:20, 0] = table[19:39, 1] = 1
    options = {"kernel": "gaussian", "n_resamples": 199, "time": False, "rng": 0}
    result = independence_test(da.from_array(table, chunks=7000), **options)
    assert_same(result, independence_test(table, **options))
    assert "permutation" in {result.null, *(part["null"] for part in result.parts)}


def test_what_cannot_be_permuted_is_answered_with_a_warning(rng):
    table = da.from_array(rng.integers(2000, size=(20_000, 2)), chunks=7000)
    options = {"kernel": "discrete", "interactions": False}
    assert independence_test(table, n_resamples=9, **options).null == "permutation"
    with pytest.warns(UserWarning, match="may be inaccurate.*`max_memory` that holds the table"):
        assert independence_test(table, max_memory=10**6, **options).null == "spectral"


@pytest.mark.parametrize(
    ("estimator", "n", "count"),
    [
        ("auto", 300, 2),
        ("auto", 6000, 6),
        ("nystrom", 6000, 3),
        ("auto", 6000, 2),
        ("rff", 6000, 2),
    ],
)
def test_groups(rng, estimator, n, count):
    site = rng.choice(["north", "south", "west"], n)
    table = pd.DataFrame(np.hstack(dependent(rng, n, [1] * count, strength=0.15)))
    table = table.add(site == "west", axis=0).rename(columns=str)
    lazy = dd.from_pandas(table.assign(site=site), npartitions=3)
    options = {"estimator": estimator, "n_resamples": 99, "rng": 0}
    expected = independence_test(table, groups=site, **options)
    assert_same(independence_test(lazy[list(table)], groups=lazy["site"], **options), expected)
    array = da.from_array(table.to_numpy(), chunks=2500)
    assert_same(independence_test(array, groups=site, **options), expected)


def test_many_mixed_columns(rng):
    table = shuffled(real_table("flights").sample(8000, random_state=0), rng)
    lazy = dd.from_pandas(table.reset_index(drop=True), npartitions=3)
    assert_same(independence_test(lazy, rng=0), independence_test(table, rng=0))


def test_mismatched_variables():
    with pytest.raises(ValueError, match="'x1' is in memory"):
        hsic(da.arange(10), np.arange(10))
    with pytest.raises(ValueError, match="same length"):
        hsic(da.arange(10), da.arange(12))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_survives_a_worker_killed_mid_run(rng, tmp_path):
    table = np.hstack(dependent(rng, 12_000, (1, 1, 1), strength=0.1))

    def read(block, block_id=None):
        if block_id[0] == 5:
            with open(tmp_path / "reads", "ab") as log:
                log.write(b".")
            if (tmp_path / "reads").stat().st_size == 4:  # the pass that sums the kernels
                time.sleep(0.2)
                os._exit(1)
        return block

    lazy = da.from_array(table, chunks=(1000, 3)).map_blocks(read, meta=np.empty((0, 0)))
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        LocalCluster(host="127.0.0.1", silence_logs=50, **settings) as cluster,
        Client(cluster),
    ):
        result = independence_test(lazy, n_landmarks=100, rng=0)
    assert (tmp_path / "reads").stat().st_size > 4
    assert_same(result, independence_test(table, n_landmarks=100, rng=0))


def test_a_column_that_is_passed_as_the_clusters_is_not_tested(rng):
    table = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "y"]).assign(
        g=np.arange(200) // 5
    )
    lazy = dd.from_pandas(table, 2)
    assert independence_test(lazy, clusters=lazy.g, rng=0).names == ("x", "y")
