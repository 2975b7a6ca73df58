import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic import independence_test
from nmhsic._inference.resampling.replicates import Replicates, replicate
from nmhsic._inference.resampling.resampler import Resampler
from nmhsic._inference.resampling.schemes import SCHEMES, Layout
from nmhsic._inference.resampling.sequential import sequential_counts
from nmhsic.kernels import Gaussian
from tests.helpers import dependent, problem_of


def test_pvalue_and_critical_value_follow_dhsic():
    resamples = np.arange(1.0, 100.0)
    assert Replicates("permutation", 95.5, resamples, 1e-9).pvalues()[0] == 0.05
    assert Replicates("permutation", 95.5, resamples, 1e-9).critical_value(0.05) == 95
    assert Replicates("permutation", 95 + 1e-12, resamples, 1e-9).pvalues()[0] == 0.06
    assert Replicates("permutation", 95 + 1e-12, resamples, 1e-9).critical_value(0.05) == 96
    assert Replicates("permutation", 0.0, resamples, 1e-9).critical_value(0.001) == math.inf


@pytest.mark.parametrize("estimator", ["exact", "projected", "nystrom-features"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_ties_count_as_in_fishers_exact_test(on_backend, estimator, dtype):
    x, y = np.repeat([0, 1], 10), np.repeat([0, 1, 0, 1], [7, 3, 3, 7])
    options = {"estimator": estimator, "dtype": dtype, "n_resamples": 2999, "rng": 0}
    result = independence_test(on_backend(x), on_backend(y), **options)
    assert result.pvalue == pytest.approx(stats.fisher_exact([[7, 3], [3, 7]]).pvalue, abs=0.03)


@pytest.mark.parametrize("null", SCHEMES)
@pytest.mark.parametrize("groups", [None, np.arange(11) % 3])
def test_batching_does_not_change_the_draws(null, groups):
    layout, rng = Layout(11, 4, groups), np.random.default_rng(0)
    pieces = [SCHEMES[null](layout, rng, count) for count in (1, 3, 2)]
    assert np.array_equal(
        np.concatenate(pieces), SCHEMES[null](layout, np.random.default_rng(0), 6)
    )


@given(
    st.lists(st.integers(0, 4), min_size=2, max_size=30), st.sampled_from(["permutation", "shift"])
)
def test_rows_stay_within_their_group(labels, null):
    groups = np.array(labels)
    for order in SCHEMES[null](Layout(len(groups), 2, groups), np.random.default_rng(0), 5)[:, 0]:
        assert sorted(order) == list(range(len(groups)))
        assert np.array_equal(groups[order], groups)


def test_shifts_are_all_the_rotations(rng):
    orders = SCHEMES["shift"](Layout(5, 2), rng, 200)[:, 0]
    assert set(map(tuple, orders)) == {tuple(np.roll(np.arange(5), k)) for k in range(5)}


def test_aggregation_ranks_the_smallest_pvalue(rng):
    data, grid = dependent(rng, 60, (1, 1), strength=0.6), [(0.3, 0.3), (1, 3), (3, 1)]
    options = {"null": "permutation", "n_resamples": 199, "rng": 4}
    singles = [
        independence_test(*data, kernel=[Gaussian(a), Gaussian(b)], **options) for a, b in grid
    ]
    ranks = [
        stats.rankdata(-np.append(single.statistic, single.resamples), "max") for single in singles
    ]
    smallest = np.min(ranks, axis=0)
    result = independence_test(*data, kernel=Gaussian(1), aggregate=grid, n_resamples=199, rng=4)
    assert result.pvalue == np.mean(smallest <= smallest[0])
    assert result.bandwidths == min(singles, key=lambda single: single.pvalue).bandwidths
    assert (result.statistic > result.critical_value) == (result.pvalue <= 0.05)


@pytest.mark.parametrize("batch", [1, 7, 500])
def test_stopping_early_gives_besag_and_cliffords_pvalue(rng, batch):
    problem = problem_of(*rng.normal(size=(2, 30)))
    resampler = Resampler(lambda orders: orders[:, 0, 0] * 1.0, 27.0, 0.0, cost=1, batch=batch)
    everything = replicate(problem, resampler, "permutation", 499).resamples
    twentieth = np.flatnonzero(everything >= 27)[19] + 1
    assert replicate(problem, resampler, "permutation", 499, True).pvalues()[0] == 20 / twentieth


@given(st.integers(0, 10**6), st.integers(1, 300), st.integers(1, 1000))
def test_each_statistic_stops_where_it_would_alone_whatever_the_rounds(seed, first_round, limit):
    reaches = np.random.default_rng(seed).random((999, 6)) < [0, 0.005, 0.02, 0.1, 0.6, 1]
    done = 0

    def draw(live, count):
        nonlocal done
        batch = reaches[done : done + min(count, limit), live]
        done += len(batch)
        return batch

    reached, used = sequential_counts(draw, 6, 999, first_round)
    for column, pvalue in zip(reaches.T, (1 + reached) / (1 + used), strict=True):
        hits = 1 + np.flatnonzero(column)
        assert pvalue == (20 / hits[19] if len(hits) >= 20 else (1 + len(hits)) / 1000)
