"""The map of pairs that are adjusted for the same given columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from benchmarks.problems import real_confounders
from nmhsic import dependence_map
from nmhsic._scores.adjust import residuals
from tests.helpers import autoregressive
from tests.naive import assert_level


def confounded(rng, n, noise=None):
    z = rng.normal(size=n)
    a, b, c, d = np.sin(2 * z) + np.exp(z / 3) * (
        rng.normal(size=(4, n)) if noise is None else noise
    )
    return pd.DataFrame({"a": a, "b": b, "c": c > 0, "d": pd.cut(d, 3, labels=False) * 1.0, "z": z})


def findings(found):
    frame = found.to_dataframe()
    return set(frame.variables[frame.adjusted_pvalue <= 0.01])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A much finer fit does not confirm")
def test_the_family_wise_error(rng):
    maps = (dependence_map(confounded(rng, 300), given="z", rng=0, workers=1) for _ in range(210))
    smallest = [found.to_dataframe().adjusted_pvalue.min() for found in maps]
    assert_level(smallest, alpha=0.1, conservative=True)


def test_only_the_true_pair_is_left_with_a_target_and_gaps(rng, monkeypatch):
    noise = rng.normal(size=(4, 2000))
    noise[1] -= 0.4 * noise[0]
    table = confounded(rng, 2000, noise)
    assert len(findings(dependence_map(table.drop(columns="z"), rng=0))) == 6
    table.loc[:199, "b"] = table.loc[150:249, "z"] = np.nan
    fitted, fit = [], residuals._residual
    monkeypatch.setattr(residuals, "_residual", lambda *given: fitted.append(1) or fit(*given))
    found = dependence_map(table, given=table.z, nan_policy="omit", rng=0)
    assert (findings(found), found.given, len(fitted)) == ({("a", "b")}, ("z",), 4)
    assert sorted(found.to_dataframe().n) == [1750] * 3 + [1900] * 3
    assert "Given: z" in repr(pickle.loads(pickle.dumps(found)))
    assert found.plot(Figure().subplots()).texts
    against = dependence_map(table, target="b", given="z", nan_policy="omit", rng=0).to_dataframe()
    assert (against.variables[0], against["shape"][0], len(against)) == (("b", "a"), "falling", 3)


def test_series_and_clusters(rng):
    z, a, b, c = (autoregressive(rng, 1500) for _ in range(4))
    table = pd.DataFrame(
        {"a": a + z, "b": b + z + np.roll(a, 2) / 2, "c": c - np.roll(z, 1), "z": z}
    )
    found = dependence_map(table, given="z", time=True, rng=0)
    assert (findings(found), found.to_matrix("lag").loc["a", "b"]) == ({("a", "b")}, 2)

    labels = np.arange(3000) // 10
    noise = rng.normal(size=(4, 300))[:, labels] + 0.3 * rng.normal(size=(4, 3000))
    noise[1] += noise[0]
    found = dependence_map(confounded(rng, 3000, noise), given="z", clusters=labels, rng=0)
    assert findings(found) == {("a", "b")}


@pytest.mark.slow
def test_an_artefact_melts_away(rng):
    x, y, z = real_confounders(rng, 20_000, "flights by day")
    table = z.assign(x=x, y=y, other=rng.normal(size=20_000))
    assert findings(dependence_map(table, given=list(z), refine=False, rng=0)) == {("x", "y")}
    assert not findings(dependence_map(table, given=list(z), rng=0))


def test_given_categories_are_groups(rng):
    table = confounded(rng, 500).assign(z=lambda rows: np.where(rows.z > 0, "up", "down"), same=1)
    found = dependence_map(table, given=["z", "same"], rng=0)
    expected = dependence_map(table.drop(columns="same"), groups="z", rng=0)
    pd.testing.assert_frame_equal(found.to_dataframe(), expected.to_dataframe())


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_function_of_the_given_columns_is_skipped(rng):
    found = dependence_map(confounded(rng, 500).eval("twice = 2 * z"), given="z", rng=0)
    assert list(found.skipped) == ["twice"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": "age"}, "`given` 'age' is not among the columns"),
        ({"given": np.r_[np.nan, 1:100]}, "missing: 'z' in 1 of 100"),
    ],
)
def test_refusals(rng, options, message):
    with pytest.raises(ValueError, match=message):
        dependence_map(confounded(rng, 100), **options)


def test_a_pair_without_common_rows_has_no_pvalue(rng):
    table = dict(zip("xywz", rng.normal(size=(4, 400)), strict=True))
    table["x"][:200] = table["y"][200:] = np.nan
    found = dependence_map(table, given="z", nan_policy="omit", rng=0).to_dataframe()
    assert found.variables[found.pvalue.isna()].tolist() == [("x", "y")]
