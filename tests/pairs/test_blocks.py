"""The blocks' statistics and null distributions, against formulas on the rows."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic._common.runner import Runner
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.fused import FusedBackend
from nmhsic._scores.combine import log_sum
from nmhsic._scores.nulls.random_tables import random_tables
from nmhsic._scores.nulls.table import TableNull
from nmhsic._scores.scores.margins import Margin
from tests.naive import assert_level
from tests.pairs import naive_blocks

BACKENDS = [kind(np.empty(0), Runner(), 10**9, False) for kind in (ArrayBackend, FusedBackend)]


def value_scores(width):
    return np.tanh(np.linspace(-1, 2, width))


def null_of(x_counts, y_counts, backend=BACKENDS[1], is_ordered=(True, True)):
    """From margins of shape (groups, bins)."""
    margins = [
        Margin.of(1.0 * counts[None], value_scores(counts.shape[1])[None], ordered, backend)
        for counts, ordered in zip((x_counts, y_counts), is_ordered, strict=True)
    ]
    return TableNull.of(*margins, backend)


def tables_of(x, y, groups, width):
    tables = np.zeros((groups.max() + 1, width, width))
    np.add.at(tables, (groups, x, y), 1)
    return tables


@pytest.mark.parametrize("backend", BACKENDS, ids=["numpy", "fused"])
@pytest.mark.parametrize(("n_groups", "x_bins"), [(1, 24), (1, 3), (3, 24)])
def test_statistics_match_projections_on_the_rows(rng, backend, n_groups, x_bins):
    x, groups = rng.integers(x_bins, size=360), np.arange(360) % n_groups
    y = (x + rng.integers(20, size=360)) % 24
    tables = tables_of(x, y, groups, 24)
    null = null_of(tables.sum(axis=2), tables.sum(axis=1), backend)
    found = null.components(tables[None])[1].reshape(len(null.used), -1)[-1]
    expected = sum(
        naive_blocks.statistics(
            *(naive_blocks.projections(side[groups == g], value_scores(24)) for side in (x, y))
        )
        for g in range(n_groups)
    )
    assert found == pytest.approx(expected[null.used[0]], rel=1e-7)


def test_the_first_block_is_spearmans_test_and_the_last_pearsons(rng):
    x, y = rng.integers(8, size=(2, 200))
    table = tables_of(x, y, 0 * x, 8)
    found = null_of(table.sum(axis=2), table.sum(axis=1)).components(table[None])[1][0]
    assert found[0] == pytest.approx(199 * stats.spearmanr(x, y).statistic ** 2)
    assert found[-1] == pytest.approx(stats.chi2_contingency(table[0]).statistic * 199 / 200)


@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_means_and_variances_are_those_of_all_permutations(n):
    x, y = np.array([0, 1, 2, 2, 3, 5, 5])[:n], np.array([0, 4, 4, 1, 1, 1, 7])[:n]
    tables = np.array([tables_of(x, y[[*p]], 0 * x, 8) for p in itertools.permutations(range(n))])
    null = null_of(tables[0].sum(axis=2), tables[0].sum(axis=1))
    statistics = null.components(tables)[1]
    assert null.nulls.means[0] == pytest.approx(statistics.mean(axis=0))
    assert null.nulls.variances[0] == pytest.approx(statistics.var(axis=0), abs=1e-9)


def test_pooled_blocks_have_the_stated_mean_and_at_most_the_stated_variance(rng):
    x, y = (rng.multinomial(np.arange(40) % 9 + 2, np.ones(8) / 8) for _ in range(2))
    null = null_of(x, y)
    statistics = null.components(random_tables(x, y, 4000, rng))[1]
    errors = statistics.std(axis=0) / 4000**0.5
    assert np.all(np.abs(statistics.mean(axis=0) - null.nulls.means[0]) <= 4 * errors + 1e-9)
    assert np.all(statistics.var(axis=0) <= 1.2 * null.nulls.variances[0] + 1e-9)


@pytest.mark.parametrize(
    ("widths", "is_ordered"),
    [((2, 3), (True, True)), ((5, 24), (True, True)), ((6, 16), (False, True))],
)
def test_the_combined_pvalue_has_its_stated_limit(rng, widths, is_ordered):
    x, y = (10**6 * rng.integers(1, 3, size=(1, width)) for width in widths)
    x, y = x * (y.sum() // 10**6), y * (x.sum() // 10**6)
    null = null_of(x, y, is_ordered=is_ordered)
    statistics = null.components(random_tables(x, y, 12_000, rng))[1]
    pvalues = np.exp(null.log_pvalues(log_sum(null.log_terms(statistics))))
    for alpha in (0.05, 0.01, 0.001):
        assert_level(pvalues, alpha)


@pytest.mark.parametrize("scale", [1, 40], ids=["shuffled", "cell by cell"])
def test_random_tables_are_hypergeometric(rng, scale):
    x, y = scale * np.array([[3, 0, 5], [2, 2, 2]]), scale * np.array([[4, 3, 1], [0, 1, 5]])
    tables = random_tables(x, y, 5000, rng)
    assert (tables.sum(axis=3) == x).all()
    assert (tables.sum(axis=2) == y).all()
    exact = stats.hypergeom(8 * scale, 5 * scale, 3 * scale)
    values, counts = np.unique(tables[:, 0, 2, 1], return_counts=True)
    assert np.abs(np.cumsum(counts) / 5000 - exact.cdf(values)).max() < 2 / 5000**0.5


@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e-3, 1e-7]))
def test_polynomials_are_orthonormal_however_uneven_the_bins(seed, rare):
    rng = np.random.default_rng(seed)
    shares = rng.random(32) * (rng.random(32) < rng.random()) * rare
    shares[0] = 1
    shares /= shares.sum()
    scores = 2 * (np.cumsum(shares) - shares / 2) - 1
    found = [
        backend.orthonormal_polynomials(shares[None], scores[None], 12)[0] for backend in BACKENDS
    ]
    gram = found[0] * shares @ found[0].T
    assert gram == pytest.approx(np.diag(np.diagonal(gram).round()), abs=1e-9)
    assert round(np.trace(gram)) <= min(12, np.count_nonzero(shares) - 1)
    assert found[1] * shares**0.5 == pytest.approx(found[0] * shares**0.5, abs=1e-4)


@given(st.integers(0, 10**6), st.sampled_from([300, 3000, 100_000]), st.sampled_from([1, 3]))
def test_the_screen_passes_only_nulls_that_are_near_their_limit(seed, n, n_groups):
    rng = np.random.default_rng(seed)
    widths = rng.choice([2, 4, 32], size=2)
    x, y = (rng.multinomial([n] * n_groups, rng.dirichlet(np.full(k, 3))) for k in widths)
    nulls = null_of(x, y).nulls
    assert np.all(nulls.departures(np.array([n_groups]))[~nulls.may_depart()] < 0.15)
