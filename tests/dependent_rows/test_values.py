"""The statistics against plain formulas, and each backend against the others."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import dependent_rows as data
from nmhsic import conditional_test, dependence_map, independence_test
from nmhsic._compute.resources import Resources
from nmhsic._data.timeline import Timeline, Times
from nmhsic._scores.adjust.time.autoregression import remove_autoregression
from nmhsic._scores.adjust.time.cycles import remove_waves
from nmhsic._scores.adjust.time.effects import Series, TimeFactor, absorb
from nmhsic._scores.nulls.sandwich import _log_tails
from tests import naive
from tests.helpers import peak_bytes


@pytest.mark.parametrize("are_equal", [True, False])
def test_two_binary_columns_get_a_t_test_of_the_clusters_sums(rng, are_equal):
    labels = data.cluster_labels(rng, 30, are_equal)
    x = data.clustered(rng, labels, "numbers")
    x, y = x > 0, x + data.clustered(rng, labels, "numbers") > 0
    sizes = np.bincount(labels)
    weights = 1 / (sizes + np.median(sizes))[labels]
    pooled = weights * (x - np.average(x, None, weights)) * (y - np.average(y, None, weights))
    within = weights * np.prod([v - (np.bincount(labels, v) / sizes)[labels] for v in (x, y)], 0)
    pvalues = [stats.ttest_1samp(np.bincount(labels, some), 0)[1] for some in (pooled, within)]
    result = independence_test(x, y, clusters=labels, rng=0)
    assert result.log_pvalue == pytest.approx(np.log(naive.harmonic(pvalues, [0.5, 0.5], 0.5)))
    assert result.correlation == pytest.approx(pooled.sum() / weights.sum() / x.std() / y.std())


def test_the_pvalue_is_that_of_rank_polynomials_led_by_the_value(rng):
    def scores(v):
        polynomials = np.linalg.qr(np.vander(stats.rankdata(v) / 600, 5, True))[0][:, 1:]
        value = np.tanh((v - np.median(v)) / naive.median_bandwidth(v) / 8**0.5)
        led = np.column_stack([polynomials @ polynomials.T @ value, polynomials[:, 1:]])
        return np.linalg.qr(led)[0].T

    x = rng.integers(9, size=600) ** 2
    y = np.where(rng.random(600) < 0.15, x, rng.integers(9, size=600) ** 2)
    result = independence_test(x, y, clusters=np.arange(600), rng=0)
    expected = naive.sandwich_pair(600 * scores(x), scores(y), np.arange(600))
    assert result.log_pvalue == pytest.approx(np.log(expected))
    assert result.correlation == pytest.approx(stats.spearmanr(x, y)[0])


@pytest.mark.parametrize(
    "transform", [np.positive, np.exp, lambda x: np.where(x > 0, "up", "down")]
)
def test_the_descriptions_are_near_those_of_the_kernels(rng, transform):
    x, noise = rng.normal(size=(2, 1000))
    x, y = transform(x), x + noise
    a, b = (
        naive.centred(naive.gaussian(v) if v.dtype == float else naive.discrete(v)) for v in (x, y)
    )
    result = independence_test(x, y, clusters=np.arange(1000) // 2, rng=0)
    strength = (np.sum(a * b) / np.linalg.norm(a) / np.linalg.norm(b)) ** 0.5
    assert result.strength == pytest.approx(strength, abs=0.03)
    assert result.statistic == pytest.approx(np.sum(a * b) / 1000, rel=0.15)
    expected = stats.spearmanr(x, y)[0] if x.dtype.kind != "U" else None
    assert result.correlation == pytest.approx(expected, abs=0.01)


def test_the_tail_of_a_block_matches_simulation(rng):
    """With estimated covariances, a p-value of 5% should be reached at most that often."""
    sums = rng.normal(size=(20_000, 40, 4)) * [2, 1, 1, 0.5]
    centred = sums - sums.mean(axis=1, keepdims=True)
    statistics, covariances = np.sum(sums.sum(axis=1) ** 2, axis=1), centred.mT @ centred * 40 / 39
    assert 0.04 < np.mean(_log_tails(statistics, covariances, np.array(39)) < np.log(0.05)) < 0.055


def test_the_filter_is_a_least_squares_autoregression(rng):
    (x,) = data.series(rng, "AR(2), cyclic", 3000, 1)
    timeline = Timeline.of(Times("time", np.arange(3000.0)), None, 0)
    series = Series(x[None], np.ones(3000, dtype=bool))
    found = remove_autoregression(series, timeline, Resources().backend(x))
    order = 3000 - found.n
    lags = [np.roll(x, lag) for lag in range(1, order + 1)]
    design = np.column_stack([np.ones(3000), np.arange(3000), *lags])
    expected = x - design @ np.linalg.lstsq(design[26:], x[26:])[0]
    assert 2 <= order <= 4
    np.testing.assert_allclose(found.values[0, order:], expected[order:], atol=1e-6)


def test_fixed_effects_are_least_squares_on_their_indicators(rng):
    (units, periods), is_present = rng.integers(9, size=(2, 300)), rng.random(300) < 0.8
    x = (units + periods**2 + rng.normal(size=300)) * is_present
    factors = [TimeFactor(units), TimeFactor(periods)]
    found = absorb(Series(x[None], is_present), factors, Resources().backend(x))
    design = np.hstack([np.eye(9)[units], np.eye(9)[periods]]) * is_present[:, None]
    np.testing.assert_allclose(
        found.values[0], x - design @ np.linalg.lstsq(design, x)[0], atol=1e-4
    )


@pytest.mark.parametrize("amplitude", [0, 3])
def test_uneven_times_lose_a_trend_and_a_wave_by_least_squares(rng, amplitude):
    """On 400 rows the trend is a parabola with seven cosines. The search can hit 96π exactly."""
    times = np.sort(rng.random(400))
    trend = [times, times**2, *(np.cos(np.pi * k * times) for k in range(8))]
    wave = [f(96 * np.pi * times) * power for f in (np.cos, np.sin) for power in (1, times)]
    x = 20 * times**3 + amplitude * np.sin(96 * np.pi * times + 1) + rng.normal(size=400)
    design = np.array(trend + wave if amplitude else trend).T
    x, slots = x - x.mean(), np.arange(400)
    timeline = Timeline(slots, slots, 0 * slots, 1, (), instants=times)
    found = remove_waves(Series(x[None], slots >= 0), timeline, Resources().backend(x)).values[0]
    expected = x - design @ np.linalg.lstsq(design, x)[0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def panel(rng, n=1200):
    x, y, z = data.series(rng, "AR(1), 0.9", n, 3, 0.15)
    x[rng.random(n) < 0.02] = np.nan
    return {"x": x, "y": y, "z": z, "unit": np.arange(n) // 100, "step": np.arange(n) % 100}


def log_pvalues(table, keys, **options):
    options |= keys | {"nan_policy": "omit", "rng": 0}
    maps = (dependence_map(table, given=given, **options) for given in (None, "z"))
    rows = [row for found in maps for row in found.to_dict()["subsets"]]
    return [
        independence_test(table, **options).log_pvalue,
        conditional_test(table, given="z", **options).log_pvalue,
        *(row[name] for row in rows for name in ("log_pvalue", "strength")),
    ]


KEYS = [{"time": True}, {"clusters": "unit"}, {"time": "step", "clusters": "unit", "lags": 1}]


def columns_for(table, keys):
    return {name: table[name] for name in table if name in ("x", "y", "z", *keys.values())}


@pytest.mark.filterwarnings(
    "ignore:.*rows.* are too few", "ignore:A much finer fit does not confirm"
)
@pytest.mark.parametrize("keys", KEYS, ids=str)
def test_backends_and_threads_do_not_matter(rng, on_backend, keys):
    table = columns_for(panel(rng), keys)
    moved = {name: on_backend(column) for name, column in table.items()}
    assert log_pvalues(moved, keys, workers=2) == pytest.approx(
        log_pvalues(table, keys, workers=1), rel=1e-5
    )


@pytest.mark.filterwarnings(
    "ignore:.*rows.* are too few", "ignore:A much finer fit does not confirm"
)
@pytest.mark.parametrize("keys", KEYS, ids=str)
def test_dask_gives_the_result_in_memory(rng, keys):
    table = pd.DataFrame(columns_for(panel(rng), keys))
    in_dask = dd.from_pandas(table, npartitions=5)
    assert log_pvalues(in_dask, keys) == pytest.approx(log_pvalues(table, keys), rel=1e-5)


@given(st.integers(0, 2**32), st.floats(1e-6, 1e6), st.sampled_from(list(data.SERIES)[:5]))
def test_the_stored_order_and_the_units_do_not_matter(seed, unit, kind):
    rng = np.random.default_rng(seed)
    x, y = data.series(rng, kind, 150, 2, 0.3)
    rows, steps = rng.permutation(150), np.arange(150)
    expected = independence_test(x, y, time=True, rng=0)
    found = independence_test(x[rows] * unit, y[rows], time=7 + unit * steps[rows], rng=0)
    assert found.log_pvalue == pytest.approx(expected.log_pvalue, rel=1e-3, abs=1e-6)
    assert found.lag == expected.lag


def test_memory_is_linear_and_within_the_stated_need(rng):
    x, y = rng.normal(size=(2, 200_000)).cumsum(axis=1)
    assert peak_bytes(lambda: independence_test(x, y, time=True)) < 640 * len(x)
    with pytest.raises(MemoryError, match="200,000 rows of 2 columns"):
        independence_test(x, y, time=True, max_memory=10**8)
