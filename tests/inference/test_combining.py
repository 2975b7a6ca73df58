"""The rules that allow for several tests, and the rule that stops resampling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic._inference.combining import adjust, simes
from nmhsic._inference.resampling.sequential import sequential_counts


@given(st.lists(st.floats(1e-12, 1), min_size=1, max_size=20))
def test_adjustments(pvalues):
    logs = np.log([*pvalues, np.nan])
    assert np.exp(adjust(logs, "bh")[:-1]) == pytest.approx(stats.false_discovery_control(pvalues))
    holm = [
        min(1, max(q * sum(r >= q for r in pvalues) for q in pvalues if q <= p)) for p in pvalues
    ]
    assert np.exp(adjust(logs, "holm")) == pytest.approx([*holm, np.nan], nan_ok=True)
    best, share = simes(logs[:-1])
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
