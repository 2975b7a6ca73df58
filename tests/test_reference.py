"""Agreement with the R package dHSIC 2.2, and behaviour on real data."""

import json

import numpy as np
import pandas as pd
import pytest

from nmhsic import hsic, independence_test
from nmhsic.kernels import Discrete, Gaussian
from tests.naive import assert_pooled_level

pytestmark = pytest.mark.filterwarnings("ignore:The (gamma|spectral) null may be inaccurate")


@pytest.fixture(params=range(9))
def case(request, shared):
    case = json.loads((shared / "reference/dhsic_cases.json").read_text())[request.param]
    case["X"] = [np.array(x, dtype=float) for x in case["X"]]
    names = (case["kernel"] * len(case["X"]))[: len(case["X"])]
    case["kernel"] = [
        Discrete()
        if name == "discrete"
        else Gaussian(bandwidth if name == "gaussian.fixed" or bandwidth == 0.001 else None)
        for name, bandwidth in zip(names, case["bandwidth"], strict=True)
    ]
    return case


def test_statistic_bandwidths_and_gamma(case, on_backend):
    data = [on_backend(x) for x in case["X"]]
    result = independence_test(*data, kernel=case["kernel"], null="gamma")
    assert hsic(*data, kernel=case["kernel"]) == pytest.approx(case["dHSIC"], rel=1e-8)
    assert result.statistic == pytest.approx(case["statistic"], rel=1e-8)
    used, expected = (
        np.array(values, dtype=float) for values in (result.bandwidths, case["bandwidth"])
    )
    np.testing.assert_allclose(used, expected, rtol=1e-8)
    assert result.pvalue == pytest.approx(case["gamma"]["p.value"], rel=1e-8)
    assert result.critical_value == pytest.approx(case["gamma"]["crit.value"], rel=1e-8)
    if expected := case.get("pairwise_gamma"):
        result = independence_test(*data, null="gamma", pairwise=True)
        assert (result.statistic, result.pvalue, result.critical_value) == pytest.approx(
            (expected["statistic"], expected["p.value"], expected["crit.value"]), rel=1e-8
        )


def test_permutations_agree_within_monte_carlo_error(case):
    options = {"kernel": case["kernel"], "interactions": False, "n_resamples": 9999}
    result = independence_test(*case["X"], rng=0, **options)
    expected = case["permutation"]

    def four_errors(p):
        return 4 * np.sqrt(2 * p * (1 - p) / 9999)

    assert abs(result.pvalue - expected["p.value"]) <= four_errors(expected["p.value"])
    assert abs(np.mean(result.resamples > expected["crit.value"]) - 0.05) <= four_errors(0.05)


def test_spectral_null_is_near_the_eigenvalue_method(case):
    """dHSIC leaves the diagonal out of its means, which moves p-values by up to 0.03."""
    result = independence_test(
        *case["X"], kernel=case["kernel"], estimator="exact", null="spectral"
    )
    assert result.pvalue == pytest.approx(case["eigenvalue"]["p.value"], abs=0.03)
    assert result.critical_value == pytest.approx(case["eigenvalue"]["crit.value"], rel=0.03)


@pytest.fixture
def real_variables(shared):
    songs = np.loadtxt(shared / "data/million_song_1176.csv", delimiter=",")
    return [
        list(pd.read_csv(shared / "data/weather.txt", sep=" ").to_numpy().T),
        list(pd.read_csv(shared / "data/sachs.tsv", sep="\t").to_numpy().T),
        [(songs[:, 1:] - songs[:, 1:].mean(axis=0)) / songs[:, 1:].std(axis=0), songs[:, 0]],
    ]


@pytest.mark.slow
def test_real_data_is_dependent_until_shuffled(real_variables, rng):
    def pvalue(variables):
        shuffled = [rng.permutation(x)[:349] for x in variables]
        return independence_test(*shuffled, n_resamples=99, rng=rng, workers=1).pvalue

    for variables in real_variables:
        assert independence_test(*variables, n_resamples=199, rng=rng).pvalue <= 0.005
    settings = ([pvalue(variables) for _ in range(70)] for variables in real_variables)
    assert_pooled_level(settings, alpha=0.5)
