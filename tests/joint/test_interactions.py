"""`interactions`: the joint test of many variables."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.datasets import real_table, shuffled
from benchmarks.problems import mixed
from nmhsic import _compute, independence_test
from nmhsic._compute.array import ArrayBackend
from tests import naive
from tests.helpers import dependent, mixed_columns
from tests.naive import assert_level


@pytest.mark.parametrize(
    ("count", "options", "expected"),
    [
        (2, {}, False),
        (3, {}, True),
        (4, {}, True),
        (4, {"interactions": False}, False),
        (5, {}, True),
        (5, {"groups": np.arange(60) % 2, "kernel": "laplace"}, True),
        (3, {"interactions": True}, True),
        (2, {"interactions": True}, False),
        (5, {"interactions": False}, False),
        (5, {"estimator": "exact"}, False),
        (5, {"null": "permutation"}, False),
        (5, {"n_landmarks": 9}, False),
        (5, {"pairwise": True}, False),
        (5, {"aggregate": True}, False),
    ],
)
def test_it_is_the_default_from_three_variables(rng, count, options, expected):
    result = independence_test(*rng.normal(size=(count, 60)), n_resamples=9, **options)
    assert result.interactions == any(part["part"] == "pairs" for part in result.parts) == expected


@pytest.mark.parametrize(("count", "noise"), [(20, 0.5), (60, 0.0)])
def test_one_pair_among_many_is_found_and_named(rng, count, noise):
    table = rng.normal(size=(1000, count))
    table[:, 7] = table[:, 3] + noise * table[:, 7]
    result = independence_test(table, rng=0)
    assert result.pvalue < 1e-20
    assert "  found       the pair x3 and x7\n" in str(result)
    with pytest.warns(UserWarning, match="can miss even strong dependence.*interactions=True"):
        plain = independence_test(table, interactions=False, n_resamples=19, rng=0)
    assert plain.statistic == result.statistic


@pytest.mark.parametrize("n", [400, 1500, 4000])
@pytest.mark.parametrize(("order", "part"), [(3, "triples"), (4, "all variables")])
def test_dependence_that_no_pair_shows(rng, n, order, part):
    x = rng.normal(size=(5, n))
    x[order - 1] = np.abs(x[order - 1]) * np.sign(np.prod(x[: order - 1], axis=0))
    assert independence_test(*x[:order], rng=0).pvalue <= 0.001
    result = independence_test(*x, rng=0)
    assert result.pvalue <= 0.01
    assert result.parts[0]["part"] == part
    assert result.parts[0]["variables"][:order] == result.names[:order]


def test_a_weak_common_cause_shows_in_the_sum(rng):
    result = independence_test(*dependent(rng, 500, [1] * 30, strength=0.25), rng=0)
    assert result.pvalue <= 0.01
    assert result.parts[0]["part"] == "sum of pairs"


@pytest.mark.parametrize("shared", [3, 20])
@pytest.mark.parametrize("kernel", [None, "gaussian"])
def test_two_rare_events_among_ordinary_columns(rng, shared, kernel):
    table = rng.normal(size=(20_000, 7))
    table[:, :2] = 0
    table[:20, 0] = table[20 - shared : 40 - shared, 1] = 1
    result = independence_test(table, kernel=kernel, time=False, rng=0)
    assert result.pvalue <= 0.02
    assert result.parts[0]["variables"] == ("x0", "x1")
    assert result.is_bound or result.parts[0]["null"] == "permutation"


def test_one_coincidence_of_rare_events_is_not_overrated(rng):
    """It has the probability 0.02, even before allowing for the other subsets."""
    table = rng.normal(size=(20_000, 7))
    table[:, :2] = 0
    table[:20, 0] = table[19:39, 1] = 1
    pairs = next(part for part in independence_test(table, rng=0).parts if part["part"] == "pairs")
    assert pairs["pvalue"] > 0.02
    with pytest.warns(UserWarning, match="spectral null may be inaccurate.*'x0'"):
        assert (
            independence_test(table, interactions=True, null="spectral", time=False, rng=0).pvalue
            < 0.02
        )


@given(
    st.integers(0, 10**6),
    st.integers(3, 6),
    st.sampled_from([0.01, 0.05, 0.4]),
    st.sampled_from([{}, {"null": "permutation"}, {"groups": np.arange(60) % 3}]),
)
def test_the_fields_keep_their_meaning(seed, count, alpha, options):
    data = dependent(np.random.default_rng(seed), 60, [1] * count, strength=0.5)
    result = independence_test(
        *data, interactions=True, alpha=alpha, n_resamples=99, rng=0, **options
    )
    assert (result.statistic > result.critical_value) == (result.pvalue <= alpha)
    assert (
        result.pvalue == min(part["pvalue"] for part in result.parts) == result.parts[0]["pvalue"]
    )
    assert result.log_pvalue == pytest.approx(math.log(result.pvalue))
    if "groups" not in options:
        assert result.statistic == pytest.approx(
            60 * naive.v_statistic(list(map(naive.gaussian, data)))
        )


@pytest.mark.parametrize("n", [60, 2200])
def test_backends_threads_and_batches_do_not_matter(rng, on_backend, monkeypatch, n):
    columns, kernels = mixed_columns(rng, n, [0, 20, 0, 3, 0])
    columns = [rng.permutation(column) for column in columns]
    columns[0], columns[4] = (
        (np.arange(n)[:, None] < 6) * 1.0,
        (abs(np.arange(n)[:, None] - 6) < 4) * 1.0,
    )
    options = {"kernel": kernels, "n_resamples": 999, "time": False, "rng": 1}
    result = independence_test(
        *map(on_backend, columns), workers=3, max_memory=2 * 10**7, **options
    )
    monkeypatch.setattr(_compute, "fastest_on_host", lambda: ArrayBackend)
    expected = independence_test(*columns, workers=1, **options)
    assert "permutation" in {part["null"] for part in expected.parts}
    for found, wanted in zip(result.parts, expected.parts, strict=True):
        assert found == wanted | {
            key: pytest.approx(wanted[key], rel=1e-5) for key in ("pvalue", "log_pvalue")
        }


@pytest.mark.parametrize("options", [{}, {"null": "permutation", "interactions": True}], ids=str)
def test_the_level_on_mixed_columns(rng, options):
    options = options | {"n_resamples": 59, "rng": rng, "workers": 1}
    pvalues = [independence_test(*mixed(rng, 50, 5), **options).pvalue for _ in range(210)]
    assert_level(pvalues)
    assert_level(pvalues, alpha=0.25)


@pytest.mark.slow
def test_real_tables_are_dependent_until_shuffled(rng):
    settings = []
    for name in ("Boston", "diamonds", "flights", "Fertility"):
        table = real_table(name).sample(500, random_state=0)
        assert independence_test(table, rng=0).pvalue < 1e-6
        tables = (shuffled(table.sample(6, axis=1, random_state=rng), rng) for _ in range(56))
        settings.append([independence_test(some, rng=rng, workers=1).pvalue for some in tables])
    naive.assert_pooled_level(settings, conservative=True)


def test_more_variables_than_rows(rng):
    table = rng.normal(size=(40, 60))
    table[:, 1] = table[:, 0]
    assert independence_test(table, rng=0).parts[0]["variables"] == ("x0", "x1")
    with pytest.raises(ValueError, match="300 variables need at least 20 rows; got 4"):
        independence_test(rng.normal(size=(4, 300)))
    with pytest.raises(ValueError, match="60 variables need at least 120 rows; got 40"):
        independence_test(table, interactions=False)


def test_every_kind_of_kernel(rng):
    x = rng.normal(size=(5, 150))
    x[4] += x[0]
    kernels = ["linear", "matern", lambda a, b: np.exp(-abs(a[:, None] - b)), None, "precomputed"]
    mixed_variable = {"number": x[3], "label": rng.choice(list("abc"), 150)}
    result = independence_test(*x[:3], mixed_variable, naive.gaussian(x[4]), kernel=kernels, rng=0)
    assert result.pvalue <= 0.01
    assert result.parts[0]["variables"] == ("x0", "x4")


@pytest.mark.parametrize("count", [3, 4])
def test_the_tensor_of_all_variables_gives_the_interactions_own_sums(rng, monkeypatch, count):
    table = rng.normal(size=(3000, count))
    table[:, 0] += 0.1 * table[:, 1] * table[:, 2] + 0.1 * table[:, 1:].prod(axis=1)
    found = independence_test(table, rng=0).parts
    monkeypatch.setattr("nmhsic._scores.by_kernels._holding_interactions", lambda *_: None)
    expected = independence_test(table, rng=0).parts
    assert found[0]["part"] in ("triples", "quadruples")
    assert {part["part"]: part["log_pvalue"] for part in found} == pytest.approx(
        {part["part"]: part["log_pvalue"] for part in expected}, rel=1e-5
    )
