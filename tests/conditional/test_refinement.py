"""The check of a finding against the finer fit, and the partial strength."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import real_confounders, sharply_confounded
from nmhsic import NmhsicWarning, conditional_test, dependence_map
from nmhsic._common.runner import Runner
from nmhsic._scores.refine import grids


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A much finer fit")
@pytest.mark.parametrize("name", ["flights by day", "weather", "cubes"])
def test_artefacts_of_rough_confounders_melt_away(rng, name):
    draw = sharply_confounded if name == "cubes" else real_confounders
    results = [
        conditional_test(x, y, given=z, rng=0)
        for x, y, z in (draw(rng, 9000, name) for _ in range(6))
    ]
    assert all(result.refinement["smooth_pvalue"] < 0.05 for result in results)
    melted = [result for result in results if result.pvalue > 0.05]
    assert len(melted) >= 4
    assert "after a finer one: the finding melts away" in repr(melted[0])
    assert melted[0].strength < 0.1


def test_a_fine_wave_in_one_column_melts_away(rng):
    a, b, z = rng.normal(size=(3, 2000))
    x, y = np.sin(60 * z) + np.array([a, b])
    assert conditional_test(x, y, given=z, refine=False, rng=0).pvalue < 1e-6
    assert conditional_test(x, y, given=z, refine=False, rng=0).refinement is None
    assert conditional_test(x, y, given=z, rng=0).pvalue > 0.01


def test_a_true_dependence_stays_among_rough_confounders(rng):
    x, y, z = real_confounders(rng, 5000, "flights by day")
    result = conditional_test(x, y + x, given=z, rng=0)
    assert result.refinement["verdict"] in ("stands", "shrinks")
    assert (result.shape, result.pvalue < 1e-6) == ("rising", True)
    assert result.refinement["fine"] > result.refinement["smooth"] / 2


def test_a_growing_dependence_passes_through_doubt_and_only_there_draws_a_warning(rng):
    x, y, z = real_confounders(rng, 5000, "weather")
    shared, verdicts = rng.normal(size=5000), []
    for size in (0, 0.6, 0.8, 1, 10):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = conditional_test(x + size * shared, y + 2 * size * shared, given=z, rng=0)
        verdicts.append(result.refinement["verdict"])
        assert len(caught) == (verdicts[-1] == "is in doubt")
        assert all(found.category is NmhsicWarning for found in caught)
        assert all("the dependence of 'temp' and 'x1'" in str(found.message) for found in caught)
    assert verdicts[0] == "melts away"
    assert "is in doubt" in verdicts
    assert verdicts[-1] in ("shrinks", "stands")


def test_the_finer_fit_is_a_product_of_explicit_smoothers(rng, monkeypatch):
    n, steps, subtract = 300, [], grids._subtract_cell_means
    monkeypatch.setattr(grids, "_PROBE_VALUES", 100 * n)
    monkeypatch.setattr(
        grids, "_subtract_cell_means", lambda *step: steps.append(step[1]) or subtract(*step)
    )
    values = rng.normal(size=(2, n))
    given = [(rng.random(n), False), (rng.integers(5, size=n), True)]
    fit = grids.FinerFit.of(values, grids.Grids(given, 0), False, Runner())
    matrix = np.eye(n)
    for codes in steps[: len(steps) // 2]:  # the probes then take the same steps backwards
        same = codes[:, None] == codes
        matrix = (np.eye(n) - same / same.sum(axis=1) / 2) @ matrix
    np.testing.assert_allclose(fit.after, values @ matrix.T, atol=1e-12)
    form = matrix.T @ matrix
    assert fit.effective_share == pytest.approx(np.trace(form) ** 2 / np.sum(form**2) / n, rel=0.05)


def test_little_memory_makes_the_check_use_fewer_rows(rng):
    a, b, z = rng.normal(size=(3, 60_000))
    result = conditional_test(z + a, z + a + b, given=z, max_memory=2 * 10**7, rng=0)
    assert result.refinement["fine"] == pytest.approx(result.correlation, abs=0.02)
    assert result.refinement["smooth"] != pytest.approx(result.correlation, abs=1e-6)


@pytest.mark.parametrize(
    ("link", "shape"),
    [(lambda a: a, "rising"), (lambda a: -0.3 * a, "falling"), (lambda a: a**2 / 2, "curved")],
)
def test_the_partial_strength_is_the_maps_strength_of_the_true_noise(rng, link, shape):
    a, b, z = rng.normal(size=(3, 10_000))
    b = b + link(a)
    (expected,) = dependence_map({"a": a, "b": b}, rng=0).to_dict()["subsets"]
    table = {"x": a + np.sin(2 * z), "y": b + z**2, "z": z}
    result = conditional_test(table, given="z", rng=0)
    (row,) = dependence_map(table, given="z", rng=0).to_dict()["subsets"]
    for found in (result.to_dict(), row):
        assert found["strength"] == pytest.approx(expected["strength"], abs=0.02)
        assert found["correlation"] == pytest.approx(stats.spearmanr(a, b)[0], abs=0.01)
        assert found["shape"] == shape
    assert (
        row["strength_low"] < expected["strength"] < row["strength_high"] < row["strength"] + 0.04
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_check_prints_no_sign_that_could_pass_for_a_direction(rng, sign):
    x, noise, z = rng.normal(size=(3, 500))
    report = str(conditional_test(x + z, sign * x + noise, given=z, rng=0))
    assert re.search(r"size 0\.[67]\d+ after the smooth fit, 0\.[67]\d+ after a finer", report)
