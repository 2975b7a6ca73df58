"""The strongest pairs of a wide table, against the whole map."""

import pickle

import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import loadmat

from nmhsic import NmhsicWarning, dependence_map
from nmhsic._api import map_tests
from nmhsic.kernels import Gaussian
from tests.helpers import peak_bytes

VALUES = ["strength", "log_pvalue", "n", "correlation", "lag"]


@pytest.fixture(autouse=True)
def few_candidates(monkeypatch):
    """Small tables would otherwise pass all their pairs through the screen."""
    monkeypatch.setattr(map_tests, "_FURTHER_CANDIDATES", 10)


def mixed_table(rng, n=400):
    """Ten pairs are dependent, with gaps and categories, and all columns follow z."""
    z, columns = rng.normal(size=n), rng.normal(size=(40, n))
    columns[20:30] += np.linspace(0.5, 1.5, 10)[:, None] * columns[:10] ** np.c_[[1, 2] * 5]
    table = pd.DataFrame((columns + 0.3 * z).T).add_prefix("c")
    for name in ("c0", "c23", "c35"):
        table[name] = pd.qcut(table[name], 6).cat.as_unordered()
    for name in ("c2", "c22", "c5", "c31"):
        table.loc[rng.random(n) < 0.1, name] = np.nan
    return table, z


def frame_of(found):
    return found.to_dataframe().set_index("variables")


@pytest.mark.filterwarnings("ignore:A much finer fit")
@pytest.mark.parametrize("max_memory", [2e9, 4e6])
@pytest.mark.parametrize("argument", [None, "given", "groups", "clusters", "time", "target"])
def test_the_pairs_and_their_values_are_those_of_the_whole_map(rng, argument, max_memory):
    table, z = mixed_table(rng)
    keys = {
        "given": z,
        "groups": z > 0,
        "clusters": np.arange(400) // 4,
        "time": True,
        "target": "c3",
    }
    options = {"nan_policy": "omit", "rng": 0} | ({argument: keys[argument]} if argument else {})
    whole = frame_of(dependence_map(table, **options))
    found = frame_of(dependence_map(table, top=8, max_memory=max_memory, **options))
    expected = whole.nlargest(8, "strength")
    assert set(found.index) == set(expected.index)
    pd.testing.assert_frame_equal(found.loc[expected.index, VALUES], expected[VALUES], rtol=1e-5)
    assert (found.adjusted_pvalue >= whole.adjusted_pvalue[found.index] * (1 - 1e-5)).all()
    first = found.log_pvalue.idxmin()
    assert found.adjusted_pvalue[first] == pytest.approx(
        min(len(whole) * found.pvalue[first], 1), rel=1e-6, abs=0
    )


def test_blocks_that_do_not_fit_stream_past_those_that_do(rng):
    table = rng.normal(size=(300, 900))
    table[:, 890:] += table[:, ::90]
    found = dependence_map(table, top=10, max_memory=5e6, rng=0)
    assert set(frame_of(found).index) == {(f"x{90 * i}", f"x{890 + i}") for i in range(10)}


def test_a_real_table(shared):
    table = loadmat(shared / "data/wide/TOX-171.mat")["X"][:, :250]
    whole = frame_of(dependence_map(table, time=False, rng=0))
    found = frame_of(dependence_map(table, top=200, time=False, rng=0))
    assert len(found.index.intersection(whole.nlargest(200, "strength").index)) >= 198


@pytest.mark.slow
def test_a_sparse_matrix_is_never_dense_as_a_whole(rng):
    counts = sparse.random_array((20_000, 600), density=0.02, rng=rng).ceil().tolil()
    counts[:, [599]] = counts[:, [7]]

    def search():
        return dependence_map(counts.tocsr(), top=3, max_memory=6e7, rng=0)

    assert frame_of(search()).index[0] == ("x7", "x599")
    assert peak_bytes(search) < 6e7 < 8 * 20_000 * 600


def test_other_backends_and_dask(rng, on_backend):
    table = rng.normal(size=(300, 30))
    table[:, 20:] += table[:, :10] ** 2 * np.linspace(0.4, 1, 10)
    table[:30, 3] = np.nan
    options = {"top": 5, "nan_policy": "omit", "rng": 0}
    expected = frame_of(dependence_map(table, **options))[VALUES]
    for other in (on_backend(table), dd.from_pandas(pd.DataFrame(table), npartitions=2)):
        pd.testing.assert_frame_equal(frame_of(dependence_map(other, **options))[VALUES], expected)


def test_the_report_the_exports_and_the_pictures(rng):
    matplotlib.use("agg")
    table = mixed_table(rng)[0].assign(flat=1.0)
    with pytest.warns(NmhsicWarning, match="'flat' is constant"):
        found = dependence_map(table, top=4, nan_policy="omit", max_memory=1e6, rng=0)
    found = pickle.loads(pickle.dumps(found))
    assert "of 40 variables" in repr(found)
    assert "the strongest 4 of 780 pairs" in repr(found)
    assert (len(found), found.top, found.to_matrix().shape) == (4, 4, (8, 8))
    assert found.to_networkx().number_of_edges() == 4
    whole = dependence_map(table.drop(columns="flat"), nan_policy="omit", rng=0)
    for pair in frame_of(found).index:
        ours, theirs = (some.plot_pair(*pair).collections[0].get_array() for some in (found, whole))
        np.testing.assert_allclose(ours, theirs)
    assert found.plot().images
    assert found.plot_graph().texts
    with pytest.raises(ValueError, match="none of its pairs was kept"):
        found.plot_pair("c38", "c39")
    matplotlib.pyplot.close("all")


def test_the_heat_map_of_many_pairs_shows_the_strongest(rng):
    matplotlib.use("agg")
    table = rng.normal(size=(200, 300))
    table[:, 1::2] += table[:, ::2] * np.repeat([1, 9], [100, 50])
    labels = dependence_map(table, top=150, rng=0).plot().get_xticklabels()
    assert {label.get_text() for label in labels} == {f"x{j}" for j in range(200, 300)}
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "Pass `top`"), ({"top": 0}, "`top` must be"), ({"top": 5, "order": 3}, "order=3")],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        dependence_map(np.zeros((10, 4000)), **options)


@pytest.mark.parametrize("detail", ["many levels", "narrow kernel"])
def test_the_screen_sees_as_much_detail_as_the_map(rng, detail):
    # The other pairs share a factor, which makes them rivals for the few places.
    factor = rng.normal(size=(1000, 1)) * (2 if detail == "many levels" else 1)
    table = pd.DataFrame(factor + rng.normal(size=(1000, 20))).add_prefix("c")
    if detail == "many levels":
        a, kernel = rng.integers(200, size=1000), None
        table = table.assign(a=pd.Categorical(a), b=pd.Categorical(rng.permutation(200)[a]))
    else:
        a, kernel = rng.random(1000), {"a": Gaussian(0.01), "b": Gaussian(0.08)}
        table = table.assign(a=a, b=8 * a % 1)
    found = dependence_map(table, top=1, kernel=kernel, n_resamples=99, rng=0)
    assert list(found.to_dataframe().variables) == [("a", "b")]


def test_a_column_may_be_constant_on_the_rows_that_count(rng):
    counts, (x, noise) = np.arange(200).clip(max=1), rng.normal(size=(2, 200))
    table = {"x": x, "y": x + noise, "first": counts == 0}
    found = dependence_map(table, top=1, counts=counts, rng=0)
    assert list(found.to_dataframe().variables) == [("x", "y")]
