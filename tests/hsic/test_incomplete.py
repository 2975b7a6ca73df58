import numpy as np
import pytest

from nmhsic._common.arrays import to_host
from nmhsic._common.random import stream
from nmhsic._hsic.estimators.base import Request
from nmhsic._hsic.estimators.incomplete import Incomplete
from tests import naive
from tests.helpers import dependent, problem_of


@pytest.mark.parametrize(("n", "reach"), [(21, None), (301, 7), (600, None)])
@pytest.mark.parametrize("max_memory", [10**4, 10**9])
def test_statistic_and_sign_flips(rng, on_backend, n, reach, max_memory):
    data, half = dependent(rng, n, (1, 2)), n // 2
    problem = problem_of(*map(on_backend, data), max_memory=max_memory)
    rows = stream(problem.seed, "pairs").permutation(n)
    i, j = np.array(
        [(i, i + lag) for lag in range(1, (reach or 200) + 1) for i in range(half - lag)]
    ).T
    terms = 0.25
    for x in data:
        k = naive.gaussian(x)[np.ix_(rows, rows)]
        terms = terms * (k[i, j] - k[i, j + half] - k[i + half, j] + k[i + half, j + half])
    estimator = Incomplete(problem, Request(reach))
    assert estimator.statistic == pytest.approx(n * terms.mean(), rel=1e-10)
    signs = rng.choice([-1, 1], size=(3, half))
    resampled = to_host(estimator.resampler("wild-bootstrap").evaluate(signs))
    assert resampled == pytest.approx(n * (signs[:, i] * signs[:, j] * terms).mean(axis=1))
