"""The level and the power of the default test on wide variables, and what it reports."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks.wide import MARGINALS, dependent
from nmhsic import independence_test
from tests.naive import assert_level, assert_pooled_level


@pytest.mark.parametrize(("n", "widths"), [(110, (320, 3)), (800, (4, 4, 1))])
def test_the_level(rng, n, widths):
    def draw(marginal):
        return independence_test(*(marginal(rng, n, width) for width in widths), rng=rng)

    settings = [[draw(marginal) for _ in range(42)] for marginal in MARGINALS.values()]
    pvalues = ([result.pvalue for result in results] for results in settings)
    assert_pooled_level(pvalues, 0.2, conservative=True)
    for results in settings:
        assert sum(result.null == "spectral" for result in results) >= 35


@pytest.mark.slow
def test_the_search_for_links_holds_its_level_on_rare_events(rng):
    tables = (rng.random((2, 300, 30)) < 0.015 for _ in range(210))
    results = [independence_test(x, y, n_resamples=19, rng=rng) for x, y in tables]
    for name in ("columns", "direction"):
        pvalues = [p["pvalue"] for result in results for p in result.parts if p["part"] == name]
        assert_level(pvalues, 0.1, conservative=True)


def test_one_linked_column_among_hundreds_is_named(rng):
    x, y = dependent(rng, "one column", 3000, 300, 0.2)
    result = independence_test(x, pd.DataFrame(y).add_prefix("y"), rng=0)
    assert (result.pvalue < 1e-4, result.parts[0]["columns"]) == (True, ((2,), ("y1",)))
    assert "found       the columns x0[2] and x1[y1]" in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert json.loads(json.dumps(result.to_dict()))["parts"][0]["columns"] == [[2], ["y1"]]


def test_one_column_that_shifts_with_a_label(rng):
    x, labels = rng.normal(size=(3000, 300)), rng.choice(list("abcde"), 3000)
    x[:, 17] += 0.4 * (labels == "c")
    result = independence_test(x, labels, rng=0)
    assert (result.pvalue < 1e-3, result.parts[0]["columns"]) == (True, ((17,), ()))


def test_a_direction_of_little_variance_is_found(rng):
    """No column shows it, since each is dominated by a common factor that has no part in it."""
    x, y = rng.normal(size=(2, 4000, 20))
    contrast = np.resize([1, -1], 20) / 20**0.5
    y += 0.4 * np.outer(x @ contrast, contrast)
    x, y = np.array([x, y]) + 10 * rng.normal(size=(2, 4000, 1))
    result = independence_test(x, y, rng=0)
    assert (result.pvalue < 1e-4, result.parts[0]["part"]) == (True, "direction")


@pytest.mark.parametrize(("width", "is_searched"), [(119, True), (120, False)])
def test_a_direction_is_sought_only_where_the_rows_could_show_one(rng, width, is_searched):
    result = independence_test(*rng.normal(size=(2, 120, width)), rng=0)
    assert ("direction" in [part["part"] for part in result.parts]) == is_searched


@pytest.mark.parametrize("n", [500, 3000])
def test_three_variables_that_are_independent_in_pairs(rng, n):
    x, y, z = rng.normal(size=(3, n, 3))
    result = independence_test(x, y, np.abs(z) * np.sign(x * y), rng=0)
    assert (result.pvalue < 1e-6, result.parts[0]["part"]) == (True, "triples")


@pytest.mark.slow
def test_rare_values_are_permuted_where_it_matters(rng):
    draws = rng.normal(size=(210, 2, 200, 3)) * (rng.random((210, 2, 200, 1)) < 0.04)
    results = [independence_test(x, y, time=False, n_resamples=199, rng=0) for x, y in draws]
    assert_level([result.pvalue for result in results], conservative=True)
    assert any(result.null == "permutation" for result in results)


def test_a_named_test_is_left_alone(rng):
    x, y = rng.normal(size=(2, 300, 3))
    for options in [{"estimator": "exact"}, {"null": "spectral"}, {"interactions": False}]:
        assert not independence_test(x, y, rng=0, **options).parts
