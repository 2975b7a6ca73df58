"""The features and moments of wide variables, against explicit formulas."""

import itertools
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmhsic import independence_test
from nmhsic._api.reading import open_problem
from nmhsic._compute.resources import Resources
from nmhsic._scores.scores.wide import WideFeatures
from nmhsic._scores.sums.interactions import from_grams, from_moments
from nmhsic._scores.sums.wide import sum_moments
from tests import naive


def fitted(*variables):
    named = [(str(m), variable) for m, variable in enumerate(variables)]
    with open_problem(named, None, "raise", 0, Resources()) as problem:
        features = {m: WideFeatures.of(problem, m) for m in range(len(variables))}
        values = [np.vstack(features[m].pieces(problem.sample.arrays[m])) for m in features]
        moments, leading = sum_moments(problem, features, with_leading=True)
        marginals = {m: moments.marginal(m, features[m].pilot) for m in features}
        return problem, features, values, moments, marginals, leading


@pytest.mark.parametrize("width", [1, 3, 10, 200])
def test_the_features_make_the_kernel_between_different_rows(rng, width):
    x = rng.normal(size=(600, width))
    problem, _, (values, _), *_ = fitted(x, x[:, 0] > 0)
    gram, off_diagonal = naive.gaussian(x, problem.kernels[0].bandwidth), ~np.eye(600, dtype=bool)
    errors = naive.centred(values.T @ values - gram)[off_diagonal]
    assert np.sum(errors**2) < 0.01 * np.sum(naive.centred(gram)[off_diagonal] ** 2)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 4), min_size=2, max_size=4))
def test_the_statistics_and_marginals_are_those_of_the_features(seed, widths):
    rng, n = np.random.default_rng(seed), 1100
    variables = [rng.exponential(size=(n, width)) for width in widths]
    _, features, values, moments, marginals, leading = fitted(*variables)
    values = [f - f.mean(axis=1, keepdims=True) for f in values]
    for f, marginal in zip(values, marginals.values(), strict=True):
        norms = np.sum(f**2, axis=0)
        expected = [norms.mean(), np.sum((f @ f.T / n) ** 2), np.mean(norms**2)]
        found = [marginal.traces[0], marginal.squares[0], marginal.fourths[0]]
        assert found == pytest.approx(expected)

    found = from_moments(features, moments, marginals, leading)
    for statistics, nulls in zip(found.statistics, found.nulls, strict=True):
        for statistic, mean, members in zip(statistics, nulls.mean, nulls.members, strict=True):
            is_pair = len(members) == 2
            some = [values[m] if is_pair else leading.directions[m] @ values[m] for m in members]
            expected = np.prod([f.T @ f for f in some], axis=0).sum() / n
            if is_pair:  # a constant was added to the statistic and to its null alike
                statistic -= mean - np.prod([np.sum(f**2) for f in some]) / n / (n - 1)
            assert statistic == pytest.approx(expected)


@pytest.mark.parametrize("n", [60, 400])
def test_the_spectrum_with_fewer_and_with_more_rows_than_features(rng, n):
    _, _, (values, _), _, marginals, _ = fitted(*rng.normal(size=(2, n, 100)))
    expected = np.linalg.eigvalsh(np.cov(values, bias=True))
    assert marginals[0].spectrum[-50:] == pytest.approx(expected[-50:])


def grams_of(problem, variables):
    return [
        naive.gaussian(x, kernel.bandwidth) if kernel.bandwidth else naive.discrete(x)
        for x, kernel in zip(variables, problem.kernels, strict=True)
    ]


def test_the_statistics_from_gram_matrices(rng):
    x, y = rng.normal(size=(2, 120, 3))
    variables = [x, y + x, rng.choice(list("abc"), 120)]
    problem, *_, marginals, _ = fitted(*variables)
    found, grams = from_grams(problem, marginals, 3), grams_of(problem, variables)
    assert found.hsic == pytest.approx(120 * naive.v_statistic(grams))
    subsets = [*itertools.combinations(grams, 2), grams]
    assert np.concatenate(found.statistics) == pytest.approx(list(map(naive.interaction, subsets)))
    orders = (rng.permutation(120) for _ in range(3000))
    resamples = [naive.interaction(naive.reordered(grams[:2], [order])) for order in orders]
    assert found.nulls[0].mean[0] == pytest.approx(np.mean(resamples), rel=0.03)
    assert found.nulls[0].variance[0] == pytest.approx(np.var(resamples), rel=0.15)


@pytest.mark.parametrize("widths", [(3, 3), (100, 1), (3, 2, 3), (2, 2, 1, 2)])
def test_the_reported_statistic_is_near_the_exact_one(rng, widths):
    variables = [rng.normal(size=(2100, width)) for width in widths]
    variables[1] += 0.5 * variables[0][:, :1]
    result = independence_test(*variables, rng=0)
    grams = [naive.gaussian(*pair) for pair in zip(variables, result.bandwidths, strict=True)]
    assert (result.estimator, result.null) == ("features", "spectral")
    assert result.statistic == pytest.approx(2100 * naive.v_statistic(grams), rel=0.03)


def linked(rng, n, width):
    x, y, z = rng.normal(size=(3, n, width))
    return x, y + 0.2 * x[:, :1], np.argmax(z[:, :3] + 0.1 * x[:, :3], axis=1) == 0


def log_pvalues(result):
    return {part["part"]: part["log_pvalue"] for part in result.parts}


@pytest.mark.parametrize(("n", "width"), [(400, 4), (2500, 4), (2500, 70)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_backend_and_precision_agrees(rng, on_backend, n, width, dtype):
    variables = linked(rng, n, width)
    expected = independence_test(*variables, rng=0)
    found = independence_test(*map(on_backend, variables), dtype=dtype, rng=0)
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-4)
    assert log_pvalues(found) == pytest.approx(log_pvalues(expected), rel=0.01, abs=0.01)


def test_dask_agrees(rng):
    variables = linked(rng, 5000, 4)
    expected = independence_test(*variables, rng=0)
    found = independence_test(*(da.from_array(v, chunks=1300) for v in variables), rng=0)
    assert log_pvalues(found) == pytest.approx(log_pvalues(expected), rel=1e-6)


@pytest.mark.parametrize(("unit", "offset"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_units_and_offsets_do_not_matter(rng, unit, offset):
    x, y, _ = linked(rng, 2500, 50)
    expected = independence_test(x, y, rng=0).log_pvalue
    found = independence_test(unit * x + offset, y, dtype="float32", rng=0).log_pvalue
    assert found == pytest.approx(expected, rel=0.01)


def test_a_wild_value_hides_nothing(rng):
    x, y, _ = linked(rng, 2500, 50)
    expected = independence_test(x, y, rng=0).log_pvalue
    x[7, 3] = -1e30
    found = independence_test(x, y, dtype="float32", rng=0).log_pvalue
    assert found == pytest.approx(expected, rel=0.2)


def test_a_small_budget_costs_threads_or_the_search_but_not_the_answer(rng):
    x, y, _ = linked(rng, 2500, 300)
    expected = independence_test(x, y, rng=0).log_pvalue
    found = independence_test(x, y, workers=64, max_memory=5 * 10**7, rng=0)
    assert found.log_pvalue == pytest.approx(expected, rel=1e-6)
    found = independence_test(x, y, max_memory=25 * 10**6, n_resamples=9, rng=0)
    assert [part["part"] for part in found.parts] == ["all variables"]


def test_single_precision_is_not_copied_and_the_budget_holds(rng):
    x, y = rng.standard_normal((2, 150_000, 100), dtype=np.float32)
    independence_test(x[:3000], y[:3000], rng=0)
    tracemalloc.start()
    independence_test(x, y, max_memory=3 * 10**7, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 10**7 < x.nbytes
