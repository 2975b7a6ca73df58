"""The rules that allow for several tests, and the rule that stops resampling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic._inference.combining import simes
from nmhsic._inference.resampling.sequential import sequential_counts


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=9))
def test_simes_gives_the_smallest_pvalue_of_benjamini_and_hochberg(pvalues):
    best, share = simes(np.log(pvalues))
    assert pvalues[best] / share == pytest.approx(stats.false_discovery_control(pvalues).min())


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
