"""The checks that the other tests rely on can fail."""

import numpy as np
import pytest
from scipy import stats

from tests.naive import FEWEST_DRAWS, assert_level


def passes(rejections, draws):
    try:
        assert_level(np.where(np.arange(draws) < rejections, 0.01, 0.5), conservative=True)
    except AssertionError:
        return False
    return True


@pytest.mark.parametrize("draws", [FEWEST_DRAWS, 224, 240, 300, 1000])
def test_a_level_of_15_percent_is_caught_nine_times_in_ten(draws):
    most = max(count for count in range(draws // 4) if passes(count, draws))
    assert stats.binom.sf(most, draws, 0.15) >= 0.9
    assert stats.binom.sf(most, draws, 0.05) <= 1e-4


def test_too_few_draws_are_refused():
    assert not passes(0, FEWEST_DRAWS - 1)
