"""The rule that combines p-values, and the sum over pairs, against simulations and formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nmhsic import independence_test
from nmhsic._scores.combine import WEIGHTS, combine, smallest
from tests.naive import assert_rate, harmonic


def combined(weights, pvalues):
    tests = zip(weights, np.log(pvalues), strict=True)
    return combine([(weight, {str(i): found}) for i, (weight, found) in enumerate(tests)])


@pytest.mark.parametrize("weights", [[1, 1], [0.85, 0.15], [0.75] + [0.025] * 10, [1] * 6], ids=str)
@pytest.mark.parametrize("correlation", [0, 0.5, 0.95])
def test_the_rule_holds_its_level_however_the_tests_overlap(rng, weights, correlation):
    z = rng.normal(size=(len(weights), 40_000)) * (1 - correlation) ** 0.5
    z += rng.normal(size=40_000) * correlation**0.5
    pvalues = np.exp(smallest(combined(weights, 2 * stats.norm.sf(abs(z)))))
    for alpha in (0.05, 0.01, 0.001):
        assert_rate(pvalues, alpha, conservative=True)
    assert np.mean(pvalues <= 0.05) > 0.03


@given(st.lists(st.floats(1e-200, 1), min_size=1, max_size=6))
def test_the_rule_is_its_formula_and_no_part_beats_the_whole(pvalues):
    weights = np.arange(1, len(pvalues) + 1) / np.arange(1, len(pvalues) + 1).sum()
    parts = combined(weights, np.array(pvalues)[:, None])
    expected = harmonic(pvalues, weights, weights @ weights)
    assert np.exp(smallest(parts)[0]) == pytest.approx(expected, rel=1e-9, abs=0)
    assert smallest(parts)[0] >= np.log(min(pvalues)) - 1e-9


def test_a_test_that_did_not_run_leaves_its_weight_to_the_others():
    assert np.exp(smallest(combined([0.3, 0.7], [[0.02], [np.nan]]))) == pytest.approx([0.02])


def test_the_sum_of_trends_is_that_of_the_squared_rank_correlations(rng):
    table = rng.integers(12, size=(4000, 12)) + (rng.random((4000, 1)) < 0.5)
    result = independence_test(table, time=False, rng=0)
    squares = 3999 * stats.spearmanr(table).statistic[np.triu_indices(12, 1)] ** 2
    ran = ("pairs", "sum of trends", "sum of spreads", "triples")
    share = WEIGHTS["sum of trends"] / sum(WEIGHTS[name] for name in ran)
    expected = stats.chi2.logsf(squares.sum(), len(squares)) - np.log(share)
    assert result.parts[0]["part"] == "sum of pairs"
    assert result.log_pvalue == pytest.approx(expected, rel=0.1)
