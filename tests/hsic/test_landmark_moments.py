import numpy as np
import pytest

from nmhsic._features.feature_map import LandmarkFeatures
from nmhsic._hsic.sums.landmark_moments import sum_features
from tests.helpers import problem_of


def test_moments_do_not_depend_on_the_reference(rng, on_backend):
    x = rng.exponential(size=(700, 3))
    problem = problem_of(on_backend(x), on_backend(x), kernel="linear", max_memory=10**4)
    maps = [
        LandmarkFeatures(lambda points: 1.0 * points.T, 3, np.full(3, reference))
        for reference in (0.0, 5.0)
    ]
    norms = np.sum((x - x.mean(axis=0)) ** 2, axis=1)
    for moments in sum_features(problem, maps, [(0, 0), (1, 1)])[0]:
        assert moments.mean == pytest.approx(x.mean(axis=0))
        assert moments.covariance == pytest.approx(np.cov(x.T, bias=True))
        assert moments.kurtosis == pytest.approx(np.mean(norms**2) / norms.mean() ** 2)
