"""The map's correlations, shapes and intervals, its gaps, and the picture of a pair."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from benchmarks.datasets import real_table, shuffled
from benchmarks.pairs import STRENGTHS
from nmhsic import NmhsicWarning, dependence_map, independence_test
from tests.map.test_values import normal_hsic, rows_of
from tests.naive import assert_level, assert_rate

pytestmark = pytest.mark.filterwarnings("ignore:Skipped what cannot be tested")


@pytest.mark.parametrize(("name", "n"), [("Boston", 70), ("Boston", 506), ("flights", 1500)])
def test_real_correlations_are_spearmans_and_strengths_the_kernels(name, n):
    table = real_table(name).select_dtypes("number").sample(n, random_state=0)
    found = dependence_map(table, n_resamples=9, rng=0)
    errors = found.to_matrix("correlation") - table.corr(method="spearman")
    assert errors.abs().max().max() < 0.01
    by_kernel = dependence_map(table, kernel="gaussian", n_resamples=9, rng=0)
    assert (found.to_matrix() - by_kernel.to_matrix()).abs().max().max() < 0.03
    assert by_kernel.to_matrix("correlation").equals(found.to_matrix("correlation"))


@pytest.mark.parametrize("n", [400, 100_000])
def test_shapes(rng, n):
    x, noise = rng.normal(size=(2, n))
    uniform = rng.uniform(size=n)
    tiles = (np.floor(5 * x.argsort().argsort() / n) + rng.choice([0, 2], n)) % 4
    columns = {
        "rising": [x + noise, np.exp(x), 3 * (x > 1.5) + noise, x > 0],
        "falling": [noise - x**3],
        "curved": [x**2 + noise, np.sin(4 * x) + noise / 2, np.abs(x) > 1],
        "spread": [np.abs(x) * noise],
        None: [uniform, pd.Categorical(tiles)],
    }
    table = {f"{shape} {j}": y for shape, ys in columns.items() for j, y in enumerate(ys)}
    for names, row in rows_of({"x": x} | table, target="x").items():
        assert str(row["shape"]) == names[1].split()[0]
    a, b = rng.uniform(size=(2, 4 * n))
    is_black = (np.floor(5 * a) + np.floor(5 * b)) % 2 == 0
    assert rows_of({"a": a[is_black], "b": b[is_black]})["a", "b"]["shape"] == "other"


@pytest.mark.parametrize(("correlation", "n"), [(0.5, 600), (0.9, 1500)])
def test_the_interval_covers(rng, correlation, n):
    truth = (normal_hsic(correlation) / normal_hsic(1)) ** 0.5
    draw = STRENGTHS[f"Normal, correlation {correlation}"]
    rows = [rows_of(dict(enumerate(draw(n, rng))), alpha=0.2)["x0", "x1"] for _ in range(300)]
    misses = [not row["strength_low"] <= truth <= row["strength_high"] for row in rows]
    assert_rate(1 - np.array(misses), 0.2)
    # The sampled bandwidths cause a fifth of this spread at the higher correlation.
    widths = [row["strength_high"] - row["strength_low"] for row in rows]
    spread = np.std([row["strength"] for row in rows])
    assert np.mean(widths) / (2 * 1.2816) == pytest.approx(spread, rel=0.12)


def test_intervals_of_unrelated_columns_reach_zero(rng):
    frame = dependence_map(rng.normal(size=(500, 30)), rng=0).to_dataframe()
    assert np.mean(frame.strength_low > 0) < 0.05
    assert ((frame.strength_low <= frame.strength) & (frame.strength < frame.strength_high)).all()


def test_within_groups_the_direction_can_reverse(rng):
    groups = np.arange(2000) % 5
    x, noise = rng.normal(size=(2, 2000))
    table = {"x": x + 2 * groups, "y": noise - x + 2 * groups}
    within = rows_of(table, groups=groups)["x", "y"]
    assert (rows_of(table)["x", "y"]["shape"], within["shape"]) == ("rising", "falling")
    assert within["correlation"] == pytest.approx(-0.69, abs=0.04)
    by_kernel = rows_of(table, groups=groups, kernel="gaussian")["x", "y"]
    assert within["strength"] == pytest.approx(by_kernel["strength"], abs=0.03)


def test_groups_too_far_apart_for_the_bins_get_the_kernel_test(rng):
    groups = np.arange(3000) % 100
    x, noise = rng.normal(size=(2, 3000))
    row = rows_of({"x": x + 100 * groups, "y": x + noise}, groups=groups)["x", "y"]
    assert row["pvalue"] < 1e-20
    assert row["correlation"] is None


def test_a_pair_whose_rows_crowd_into_a_few_bins_gets_bins_of_its_own(rng):
    x, noise = rng.normal(size=(2, 20_000))
    table = pd.DataFrame({"x": x, "y": np.where(x > 2, 3 * x + noise, np.nan)})
    row, alone = rows_of(table, nan_policy="omit")["x", "y"], rows_of(table.dropna())["x", "y"]
    assert row | {"variables": 0} == pytest.approx(alone | {"variables": 0})


@pytest.mark.parametrize("n", [25, 400, 40_000])
def test_a_pvalue_is_the_same_whatever_other_columns_there_are(rng, n):
    x, noise, other = rng.normal(size=(3, n))
    table = {"x": x, "y": noise + 3 * x / n**0.5, "rare": x + other > 1.8}
    table["wide"] = np.column_stack([other, noise])
    table["many"] = pd.Categorical(rng.integers(min(n // 3, 300), size=n))
    table["gaps"] = np.where(rng.random(n) < 0.2, np.nan, other)
    alone = {names: row["pvalue"] for names, row in rows_of(table, nan_policy="omit").items()}
    more = dict(enumerate(rng.normal(size=(12, n)))) | table
    among = rows_of(more, nan_policy="omit")
    assert {names: among[names]["pvalue"] for names in alone} == pytest.approx(alone, rel=1e-8)


def test_the_family_wise_error_on_a_shuffled_real_table(rng):
    table = real_table("Boston")[:150].drop(columns="chas")
    tables = (shuffled(table.sample(5, axis=1, random_state=rng), rng) for _ in range(210))
    maps = (dependence_map(some, n_resamples=999, rng=rng, workers=1) for some in tables)
    assert_level([found.to_dataframe().adjusted_pvalue.min() for found in maps], 0.2, True)


def test_repeated_rows_are_noticed_beside_gaps(rng):
    table = rng.normal(size=(300, 3))
    table[rng.random(table.shape) < 0.1] = np.nan
    with pytest.warns(NmhsicWarning, match="repeat other rows"):
        dependence_map(np.tile(table, (3, 1)), nan_policy="omit")


def test_dask_partitions_may_lack_levels_and_whole_columns(rng):
    x = np.sort(rng.normal(size=900))
    grade = pd.cut(x + rng.normal(size=900) / 3, 6, labels=list("fedcba"))
    table = pd.DataFrame({"x": x, "grade": grade, "late": np.where(x > 0, x**2, np.nan)})[::-1]
    expected = dependence_map(table, nan_policy="omit", time=False, rng=0).to_dataframe()
    in_dask = dd.from_pandas(table, npartitions=4, sort=False)
    found = dependence_map(in_dask, nan_policy="omit", time=False, rng=0).to_dataframe()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    assert (found["shape"] == "rising").all()


def cells_of(found, a, b):
    ax = found.plot_pair(a, b, Figure().add_subplot())
    ax.figure.savefig(io.BytesIO(), format="png")
    assert (ax.get_xlabel(), ax.get_ylabel()) == (a, b)
    return ax.collections[0].get_array()


@pytest.mark.parametrize("n", [60, 200_000])
def test_the_picture_of_a_pair_shows_where_the_rows_gather(rng, n):
    x, noise = rng.normal(size=(2, n))
    table = {"x": x, "y": x**2 + noise / 3, "side": np.where(x > 0.5, "right", "left")}
    found = pickle.loads(pickle.dumps(dependence_map(table, rng=0)))
    cells = cells_of(found, "x", "y")
    assert min(cells[-1, 0], cells[-1, -1]) > 0 > max(cells[0, 0], cells[0, -1])
    np.testing.assert_allclose(cells_of(found, "y", "x"), cells.T)
    by_side = cells_of(found, "x", "side")
    assert by_side.shape[0] == 2
    assert by_side[1, -1] > 0 > by_side[1, 0]


@pytest.mark.parametrize("keys", ["", "time", "clusters", "weights"])
def test_after_given_the_picture_shows_what_is_left(rng, keys):
    z, a, b, c = rng.normal(size=(4, 4000))
    table = {"z": z, "x": 2 * z + a, "y": 2 * z + b, "down": 2 * z - a + c}
    table["x"][:40] = np.nan
    values = {"time": True, "clusters": np.arange(4000) // 5, "weights": rng.uniform(1, 2, 4000)}
    options = {key: values[key] for key in keys.split()}
    found = dependence_map(table, given="z", nan_policy="omit", rng=0, **options)

    def tilt(name):
        picture = found._picture("x", name)
        assert picture.names == ["x, adjusted", f"{name}, adjusted"]
        assert "Given z" in picture.title
        across, upwards = (np.linspace(-1, 1, count) for count in picture.ratios.shape)
        return across @ picture.ratios @ upwards / picture.ratios.size

    assert tilt("down") < -0.2 < -5 * abs(tilt("y"))


def test_dates_and_durations_are_shown_as_such(rng):
    days = rng.integers(1000, size=500).astype("m8[D]")
    table = {"day": np.datetime64("2020-01-01") + days, "wait": days + days[::-1]}
    dates, waits = dependence_map(table, time=False, rng=0)._picture("day", "wait").labels
    assert [dates[0], dates[-1]] == [str(table["day"].min()), str(table["day"].max())]
    assert waits[-1] == f"{table['wait'].max().astype(int)} days, 0:00:00"


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(2000) // 4}])
def test_a_fan_is_spread_and_a_parabola_is_curved_either_way_round(rng, options):
    x, noise = rng.normal(size=(2, 2000))
    for y, shape in [
        (np.exp(x / 2) * noise, "spread"),
        (np.exp(-x) * noise, "spread"),
        (noise - x**2, "curved"),
    ]:
        pairs = [(x, y), (y, x)]
        assert {independence_test(*pair, rng=0, **options).shape for pair in pairs} == {shape}


@pytest.mark.parametrize(
    ("shift", "scale", "words"),
    [
        (0.7, 1, "higher in b"),
        (-0.7, 1, "lower in b"),
        (0, 2.5, "more spread out in b"),
        (0, 0.3, "less spread out in b"),
    ],
)
def test_the_report_names_the_level_that_differs_and_how(rng, shift, scale, words):
    level, noise = rng.choice(list("abcdef"), 1500), rng.normal(size=1500)
    table = {"level": level, "y": np.where(level == "b", shift + scale * noise, noise)}
    assert f"levels      y is {words}\n" in str(independence_test(table, rng=0))
    assert f"y is {words}\n" in dependence_map(table, rng=0)._picture("y", "level").title


def test_bars_have_intervals_and_lines_have_signs(rng):
    z, x, a, b = rng.normal(size=(4, 500))
    table = {"z": z, "x": x, "up": x + a, "down": b - x}
    found = dependence_map(table, given="z", target="x", rng=0)
    ax = found.plot(Figure().add_subplot())
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, found.to_dataframe()[["strength_low", "strength_high"]])
    graph = found.plot_graph(Figure().add_subplot())
    assert len({tuple(line.get_edgecolor()) for line in graph.patches}) == 2
    for drawn in (ax, graph):
        assert [text.get_text() for text in drawn.get_legend().get_texts()] == ["rising", "falling"]
        assert "Given z" in drawn.get_title()


def test_the_picture_allows_for_groups(rng):
    groups = np.arange(40_000) % 2
    table = dict(zip("xy", rng.normal(size=(2, 40_000)) + groups, strict=True))
    middle = np.s_[8:24, 8:24]
    plain, within = (
        cells_of(dependence_map(table, groups=labels, time=False, rng=0), "x", "y")
        for labels in (None, groups)
    )
    assert np.mean(plain[24:, 24:]) > 0.3 > 3 * abs(np.mean(within[24:, 24:]))
    assert abs(np.mean(within[middle])) < 0.05


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (("x", "z"), "does not hold 'z': no such column"),
        (("x", "one"), "does not hold 'one': it is constant"),
        (("y", "wide"), "pair of 'y' and 'wide'"),
        (("x", "x"), "does not hold the pair"),
        (("x", "wide"), "no table of counts for 'x' and 'wide'"),
    ],
)
def test_pairs_that_cannot_be_drawn(rng, pair, message):
    x, y, *wide = rng.normal(size=(4, 100))
    table = {"x": x, "y": y, "wide": np.transpose(wide), "one": np.ones(100)}
    with pytest.raises(ValueError, match=message):
        dependence_map(table, target="x", rng=0).plot_pair(*pair)


def test_the_heat_map_and_the_report_show_direction_and_shape(rng):
    x, a, b, c = rng.normal(size=(4, 500))
    found = dependence_map({"x": x, "c": c, "down": a - x, "bowl": x**2 + b}, rng=0)
    assert "falling  -0." in str(found)
    ax = found.plot(Figure().add_subplot(), reorder=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "c", "down", "bowl"]
    signed = ax.images[2].get_array()
    assert signed[0, 2] < 0
    assert signed.count() == 2
    assert "↘ falling   ∪ curved" in ax.get_title()
    assert found.to_matrix("shape").loc["bowl", "x"] == "curved"
