"""What "auto" chooses, what is refused, and when an approximate null warns."""

import numpy as np
import pytest

from nmhsic import hsic, independence_test
from nmhsic._api.hsic import affordable_landmarks
from nmhsic.kernels import Gaussian


@pytest.mark.parametrize(
    ("count", "n", "options", "expected"),
    [
        (2, 600, {}, ("exact", "spectral")),
        (2, 601, {}, ("features", "spectral")),
        (2, 600, {"interactions": False}, ("exact", "permutation")),
        (2, 600, {"kernel": "gaussian"}, ("features", "spectral")),
        (2, 2000, {"kernel": Gaussian(0.01), "interactions": False}, ("exact", "permutation")),
        (2, 2001, {}, ("features", "spectral")),
        (4, 100, {}, ("exact", "permutation")),
        (4, 101, {}, ("features", "spectral")),
        (4, 550, {"interactions": False}, ("exact", "permutation")),
        (4, 551, {"interactions": False}, ("features", "permutation")),
        (4, 2000, {"estimator": "features"}, ("features", "permutation")),
        (4, 2001, {}, ("features", "spectral")),
        (2, 2001, {"n_landmarks": 50}, ("nystrom-features", "spectral")),
        (5, 2001, {"interactions": False}, ("projected", "spectral")),
        (11, 2001, {"interactions": False}, ("projected", "permutation")),
        (2, 2001, {"null": "gamma"}, ("exact", "gamma")),
        (2, 2001, {"null": "shift"}, ("features", "shift")),
        (2, 2001, {"groups": np.arange(2001) % 2}, ("features", "spectral")),
        (2, 2001, {"aggregate": True}, ("features", "spectral")),
        (2, 2001, {"estimator": "nfsic"}, ("nfsic", "permutation")),
        (2, 100, {"estimator": "incomplete"}, ("incomplete", "wild-bootstrap")),
        (3, 100, {"landmarks": [1, 2, 3]}, ("nystrom", "permutation")),
        (2, 2001, {"landmarks": [0, 1, 2, 3, 4]}, ("nystrom", "spectral")),
        (2, 100, {"aggregate": np.False_, "null": "gamma"}, ("exact", "gamma")),
    ],
)
def test_auto(rng, count, n, options, expected):
    result = independence_test(*rng.normal(size=(count, n)), n_resamples=1, **options)
    assert (result.estimator, result.null) == expected


@pytest.mark.parametrize(("count", "n", "expected"), [(4, 10**8, 2000), (40, 10**6, 1000)])
def test_the_default_statistic_fits_in_memory_at_any_size(count, n, expected):
    assert affordable_landmarks(n, count) == expected


def test_auto_for_the_statistic(rng):
    data = rng.normal(size=(2, 10_001))
    assert hsic(*data, rng=0) == hsic(*data, estimator="nystrom", n_landmarks=201, rng=0)
    assert hsic(*data[:, :500]) == hsic(*data[:, :500], estimator="exact")


@pytest.mark.parametrize(
    ("draw", "reason"),
    [
        (
            lambda rng: rng.random((2, 5000)) < 0.01,
            "too few rows drive the statistic of 'x0' and 'x1'",
        ),
        (
            lambda rng: rng.choice(list("abcde"), (6, 2500)),
            "too few rows lie near each landmark",
        ),
        (lambda rng: rng.normal(size=(11, 2500)), "more than 10 variables"),
        (lambda rng: rng.random((3, 2500)) < 0.02, "too few rows drive the statistic"),
        # The spectral null would reject a fifth of these or more, at level 5%.
        (lambda rng: rng.normal(size=(2, 2100, 500)), "many columns"),
        (lambda rng: rng.normal(size=(3, 2100, 500)), "many columns"),
        (lambda rng: np.char.add("c", rng.integers(999, size=(2, 9000)).astype(str)), "categories"),
    ],
)
def test_an_unreliable_spectral_null_is_avoided_or_warned_of(rng, draw, reason):
    data = draw(rng)
    options = {"estimator": "nystrom-features" if len(data) == 2 else "projected", "rng": 0}
    assert independence_test(*data, n_resamples=1, **options).null == "permutation"
    with pytest.warns(UserWarning, match=reason) as caught:
        independence_test(*data, null="spectral", **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("count", [4, 10])
def test_held_rows_skew_the_statistic_of_few_wide_rows(rng, count):
    """At level 1%, the spectral null would reject up to 1.6% of these."""
    options = {"estimator": "nystrom", "null": "spectral", "rng": 0}
    with pytest.warns(UserWarning, match="too few rows for so many variables or columns"):
        independence_test(*rng.normal(size=(count, 100, 15)), **options)
    assert independence_test(*rng.normal(size=(count, 2000, 15)), **options).null == "spectral"


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda rng: rng.random((3, 2500)) < 0.02, ("features", "permutation")),
        (
            lambda rng: [rng.random(5000) < 0.002, *rng.normal(size=(2, 5000))],
            ("features", "spectral"),
        ),
        (
            lambda rng: [rng.random(5000) < 0.002, rng.normal(size=(5000, 3))],
            ("features", "permutation"),
        ),
        (lambda rng: rng.normal(size=(2, 5000, 3)), ("features", "spectral")),
        (lambda rng: rng.normal(size=(2, 2100, 500)), ("features", "spectral")),
    ],
)
def test_auto_with_awkward_columns(rng, draw, expected):
    result = independence_test(*draw(rng), n_resamples=1, rng=0)
    assert (result.estimator, result.null) == expected


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.random((2, 5000, 2)) < 0.005,
        lambda rng: np.char.add("c", rng.integers(999, size=(2, 9000)).astype(str)),
    ],
)
def test_the_plain_test_permutes_rare_values(rng, draw):
    result = independence_test(*draw(rng), interactions=False, n_resamples=1, rng=0)
    assert (result.estimator, result.null) == ("features", "permutation")


def test_the_bootstrap_warns_on_many_variables(rng):
    with pytest.warns(UserWarning, match="bootstrap null may be inaccurate"):
        independence_test(*rng.normal(size=(10, 50)), null="bootstrap", n_resamples=1)


@pytest.mark.parametrize("null", ["gamma", "spectral"])
@pytest.mark.parametrize("shape", [(6, 60), (2, 100, 200)])
def test_the_exact_statistics_approximations_warn_where_they_are_off(rng, null, shape):
    with pytest.warns(UserWarning, match="too few rows for so many variables or columns"):
        independence_test(*rng.normal(size=shape), estimator="exact", null=null)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (
            2,
            {"estimator": "nystrom", "null": "gamma"},
            'valid nulls: "permutation", "spectral".*"exact"',
        ),
        (2, {"estimator": "nystrom", "null": "shift"}, 'It suits "exact", "features", "projected"'),
        (2, {"null": "gamma", "groups": [0, 1] * 10}, 'valid nulls: "permutation", "shift"'),
        (2, {"null": "gamma", "aggregate": True}, "`aggregate`; valid nulls"),
        (2, {"estimator": "incomplete", "groups": [0, 1] * 10}, "No null is valid"),
        (3, {"estimator": "rff"}, 'takes two variables, not 3.*"exact", "features", "nystrom"'),
        (5, {"estimator": "features"}, "takes up to four variables, not 5"),
        (3, {"estimator": "features", "groups": [0, 1] * 10}, "two variables with `groups`"),
        (3, {"interactions": True, "pairwise": True}, "different tests"),
        (3, {"interactions": 2}, "`interactions` must be True or False"),
        (2, {"estimator": "exact", "n_landmarks": 5}, "`n_landmarks` applies to"),
        (2, {"estimator": "projected", "redraw_landmarks": True}, 'applies to "nystrom"'),
        (2, {"estimator": "fast"}, "`estimator` must be one of"),
        (2, {"null": "eigenvalue"}, '`null` must be one of.*"spectral"'),
        (2, {"landmarks": [0, 20]}, "1 of the `landmarks` are not among the 20 rows"),
        (2, {"landmarks": [-1]}, "1 of the `landmarks`"),
        (2, {"landmarks": np.arange(0)}, "non-empty"),
        (2, {"landmarks": []}, "non-empty"),
        (2, {"landmarks": [0.5]}, "whole row numbers"),
        (2, {"landmarks": [1], "n_landmarks": 1}, "not both"),
        (2, {"landmarks": range(20)}, "leaves none"),
        (2, {"n_landmarks": 2.5}, "`n_landmarks` must be a positive whole"),
        (2, {"n_resamples": 0}, "`n_resamples` must be a positive whole"),
        (2, {"alpha": 5}, "`alpha` must lie"),
        (2, {"pairwise": "no"}, "`pairwise` must be True or False"),
        (2, {"aggregate": [(1, 2, 3)]}, "one for each of the 2"),
        (2, {"aggregate": [0]}, "`aggregate` must be a positive"),
        (2, {"aggregate": True, "kernel": "linear"}, "no kernel here has one"),
        (2, {"groups": range(20)}, "alone in its group"),
        (2, {"groups": [0, 1]}, "'groups' has 2"),
        (2, {"nan_policy": "propagate"}, "`nan_policy` must be one of"),
        (2, {"workers": 0}, "`workers` must be"),
        (2, {"dtype": "float16"}, "`dtype` must be one of"),
        (2, {"rng": -1}, "`rng` must be"),
        (6, {"null": "gamma"}, "needs at least 22 rows"),
    ],
)
def test_refusals(rng, count, options, message):
    with pytest.raises(ValueError, match=message):
        independence_test(*rng.normal(size=(count, 20)), **options)
