"""Every test of independence holds its level. `make bench NAME=calibrate` is the long version."""

import numpy as np
import pytest

from nmhsic import independence_test
from nmhsic._hsic.estimators.nystrom import Nystrom
from nmhsic._hsic.resamplers.landmarks import landmark_resampler
from tests.helpers import ESTIMATORS, ESTIMATORS_FOR_ANY_M, autoregressive
from tests.naive import assert_level, assert_rate

DISTRIBUTIONS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy-tailed": lambda rng, n: rng.standard_cauchy(n),
    "tied": lambda rng, n: rng.integers(4, size=n),
    "rare-binary": lambda rng, n: rng.permutation(n) < 0.08 * n,
    "wide": lambda rng, n: rng.normal(size=(n, 10)),
}


def null_pvalues(rng, distribution, count, n, draws, **options):
    draw = DISTRIBUTIONS[distribution]
    options = {"n_resamples": 19, "workers": 1, "rng": rng} | options
    samples = ([draw(rng, n) for _ in range(count)] for _ in range(draws))
    return [independence_test(*sample, **options).pvalue for sample in samples]


@pytest.mark.parametrize(
    ("estimator", "count"),
    [(name, 2) for name in ESTIMATORS]
    + [("features", 2), ("features", 3)]
    + [(e, m) for e in ESTIMATORS_FOR_ANY_M for m in (4, 10)],
)
def test_each_estimator_with_its_automatic_null(rng, estimator, count):
    pooled = []
    for name in DISTRIBUTIONS:
        pvalues = null_pvalues(rng, name, count, 50, 60, estimator=estimator)
        assert_rate(pvalues, 0.05, conservative=True)
        pooled += pvalues if name != "rare-binary" else []  # its many ties make it conservative
    assert_level(pooled)
    assert_level(pooled, alpha=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "count"),
    [("auto", 2), ("rff", 2), ("auto", 4), ("auto", 10), ("nystrom", 2), ("nystrom", 4)],
)
def test_beyond_permutations(rng, estimator, count):
    pooled = []
    for name in DISTRIBUTIONS:
        pooled += null_pvalues(rng, name, count, 2100, 42, estimator=estimator, n_landmarks=32)
    assert_level(pooled)
    assert_level(pooled, alpha=0.5)


def test_the_default_on_the_fewest_rows_that_get_the_spectral_null(rng):
    pooled = [p for name in DISTRIBUTIONS for p in null_pvalues(rng, name, 3, 101, 42)]
    assert_level(pooled)
    assert_level(pooled, alpha=0.2)


@pytest.mark.filterwarnings("ignore:The .* null may be inaccurate")
@pytest.mark.parametrize(
    ("count", "options"),
    [
        (2, {"null": "bootstrap"}),
        (3, {"null": "bootstrap"}),
        (2, {"null": "gamma"}),
        (2, {"null": "spectral", "estimator": "exact"}),
        (3, {"pairwise": True, "n_resamples": 39}),
        (3, {"aggregate": [0.25, 1], "n_resamples": 99}),
        (2, {"aggregate": [0.25, 1], "n_resamples": 99, "estimator": "incomplete"}),
        (2, {"estimator": "nystrom", "redraw_landmarks": True, "n_landmarks": 4}),
    ],
    ids=str,
)
def test_other_nulls_and_variants(rng, count, options):
    assert_level(null_pvalues(rng, "normal", count, 80, 300, **options))


@pytest.mark.parametrize("estimator", ["nystrom", "projected", "nystrom-features"])
def test_landmarks_chosen_by_the_user(rng, estimator):
    options = {"estimator": estimator, "landmarks": np.arange(25)}
    assert_level(null_pvalues(rng, "wide", 2, 100, 210, **options))


def test_the_check_catches_permuting_the_landmark_rows(rng, monkeypatch):
    """Keeping the landmarks while permuting all rows is invalid, and must not pass unseen."""

    def permute_all_rows(self, null):
        self.means.held_rows = None
        return landmark_resampler(self.means, self.offset)

    monkeypatch.setattr(Nystrom, "resampler", permute_all_rows)
    with pytest.raises(AssertionError, match="rejected"):
        test_each_estimator_with_its_automatic_null(rng, "nystrom", 2)


@pytest.mark.parametrize("estimator", ["exact", "projected", "nystrom-features"])
def test_shifts_hold_the_level_on_time_series(rng, estimator):
    series = [[autoregressive(rng, 200) for _ in range(2)] for _ in range(210)]
    options = {"estimator": estimator, "n_resamples": 19, "rng": rng, "workers": 1}
    assert_level([independence_test(*xy, null="shift", **options).pvalue for xy in series])
    assert (
        np.mean(
            [independence_test(*xy, time=False, **options).pvalue <= 0.05 for xy in series[:40]]
        )
        > 0.4
    )


@pytest.mark.parametrize(
    "estimator", ["exact", "features", "nystrom", "projected", "nystrom-features"]
)
def test_groups_hold_the_level_under_confounding(rng, estimator):
    groups = rng.integers(4, size=80)
    samples = [rng.normal(size=(2, 80)) + groups for _ in range(210)]
    options = {"estimator": estimator, "n_resamples": 19, "rng": rng, "workers": 1}
    assert_level([independence_test(*xy, groups=groups, **options).pvalue for xy in samples])
    assert np.mean([independence_test(*xy, **options).pvalue <= 0.05 for xy in samples[:20]]) > 0.8
