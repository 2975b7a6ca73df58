"""The kernel partial correlation coefficient (Huang, Deb and Sen 2022)."""

from typing import Any, Literal

import numpy as np

from nmhsic._api.reading import open_problem, warn_of_dropped_rows
from nmhsic._common.arrays import Array, to_host
from nmhsic._common.checks import check_choice, check_count, check_positive
from nmhsic._common.options import FloatType, NanPolicy, Seed
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.sample import MemorySample
from nmhsic._hsic.estimators.base import Request
from nmhsic._hsic.estimators.nystrom_features import NystromFeatures
from nmhsic._hsic.joining import join_variables
from nmhsic._hsic.sums.landmark_moments import sum_features
from nmhsic._hsic.sums.landmarks import independent_rows, nystrom_features
from nmhsic.kernels import Linear
from nmhsic.kernels._fitting import KernelArgument

_MOST_ROWS_FOR_EXACT = 1500
"""The exact coefficient inverts two n × n matrices, at a cubic cost."""
_Y, _X, _XZ = range(3)
"""These are the positions of y, of the given variable x, and of x joined with z."""


def kpcc(
    y: Any,
    z: Any,
    *,
    given: Any,
    estimator: Literal["auto", "exact", "nystrom-features"] = "auto",
    kernel: KernelArgument = None,
    n_landmarks: int | None = None,
    epsilon: float = 1e-3,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    dtype: FloatType = "float64",
    progress: bool | None = None,
) -> float:
    """Estimate the kernel partial correlation coefficient ρ² of y on z, given a third variable.

    Its population value is 0 when y is independent of z given that variable, and 1 when the
    two together determine y. It is a measure, not a test.

    Parameters
    ----------
    y, z, given : array_like
        Variables of shape (n,) or (n, d).
    estimator : {"auto", "exact", "nystrom-features"}
        ``"exact"`` is cubic in n and ``"nystrom-features"`` linear. ``"auto"`` is exact up to
        1,500 rows.
    kernel : kernel, str or callable, or a list or dict of them
        For y, z and ``given``, in that order. The last two are joined by the product of their
        kernels, or side by side if both are linear.
    epsilon : float
        The ridge penalty ε of the two kernel regressions.
    n_landmarks, nan_policy, rng, workers, max_memory, dtype, progress
        As for `independence_test`.

    Returns
    -------
    float
        The share of the unexplained variation in y's features that z explains.

    Raises
    ------
    ValueError
        If a variable cannot be used, or an option is out of range. The message says why.

    See Also
    --------
    conditional_test : Decide whether a conditional dependence is more than chance.

    Notes
    -----
    This is the estimator of Huang and others (2022) that uses kernel ridge regressions. It depends
    on ``epsilon``, and is above zero on finite samples even under conditional independence.

    References
    ----------
    Huang, Z., Deb, N. and Sen, B. (2022). Kernel partial correlation coefficient: a measure of
    conditional dependence. *Journal of Machine Learning Research* 23.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> x, z, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    >>> round(nmhsic.kpcc(x + z + noise, z, given=x, kernel="linear", rng=0), 1)
    0.5
    """
    check_choice("estimator", estimator, ("auto", "exact", "nystrom-features"))
    epsilon = check_positive("epsilon", epsilon)
    if n_landmarks is not None:
        n_landmarks = check_count("n_landmarks", n_landmarks)
        if estimator == "exact":
            raise ValueError('`n_landmarks` applies to "nystrom-features", not to "exact".')
    resources = Resources(workers, max_memory, dtype, progress)
    named = [("y", y), ("z", z), ("given", given)]
    with open_problem(named, kernel, nan_policy, rng, resources) as problem:
        warn_of_dropped_rows(sample := problem.sample)
        if sample.variables[0].is_constant or sample.variables[1].is_constant:
            return 0.0
        joined = join_variables(problem, [[0], [2], [2, 1]], side_by_side=Linear)
        if estimator == "auto" and sample.n <= _MOST_ROWS_FOR_EXACT and n_landmarks is None:
            return _exact(joined.in_memory(), epsilon)
        if estimator != "exact":
            count = n_landmarks or NystromFeatures.default_landmarks(sample.n)
            work = NystromFeatures.work(sample.n, 3, Request(count), 0)
            return _on_features(joined.for_work(work), count, epsilon)
        if not isinstance(sample, MemorySample):
            raise ValueError('"exact" needs all rows in one place. Use "nystrom-features".')
        return _exact(joined, epsilon)


def _exact(problem: Problem, epsilon: float) -> float:
    """Return the coefficient from two kernel ridge regressions on the whole Gram matrices."""
    backend, n = problem.backend, problem.n
    xp = backend.xp
    require_memory(problem, 10 * 8 * n**2, "The exact coefficient", 'estimator="nystrom-features"')
    points = problem.all_points()

    def centred_gram(m: int) -> Array:
        gram = backend.precise_gram(problem.kernels[m], points[m], points[m])
        gram = gram - xp.mean(gram, axis=0, keepdims=True)
        return gram - xp.mean(gram, axis=1, keepdims=True)

    ridge = n * epsilon * xp.eye(n, dtype=xp.float64, device=backend.like.device)
    without, with_z = (xp.linalg.inv(centred_gram(m) + ridge) for m in (_X, _XZ))
    target, gain = centred_gram(_Y), with_z - without
    return float(to_host(xp.sum((gain @ target) * gain) / xp.sum((without @ target) * without)))


def _on_features(problem: Problem, count: int, epsilon: float) -> float:
    """Return the coefficient from the covariances of ``count`` Nyström features, in one pass."""
    pairs = [(_X, _Y), (_XZ, _Y), (_X, _XZ), *((m, m) for m in (_Y, _X, _XZ))]
    maps = nystrom_features(problem, independent_rows(problem, count))
    moments, sums = sum_features(problem, maps, pairs)
    covariance = {(a, b): moments[a].covariance_with(moments[b], sums[a, b]) for a, b in pairs}
    slopes = {
        m: np.linalg.solve(
            covariance[m, m] + epsilon * np.eye(len(covariance[m, m])), covariance[m, _Y]
        )
        for m in (_X, _XZ)
    }
    slopes[_Y] = np.eye(len(covariance[_Y, _Y]))

    def squared_distance(a: int, b: int) -> float:
        """Return the mean squared difference between two predictions of y's features."""
        terms = [(1, a, a), (-2, a, b), (1, b, b)]
        return float(
            sum(c * np.sum(slopes[i] * (covariance[i, j] @ slopes[j])) for c, i, j in terms)
        )

    unexplained = squared_distance(_X, _Y)
    if not unexplained > 0:
        raise ValueError("The landmarks miss all the variation in 'y'. Raise `n_landmarks`.")
    return max(squared_distance(_X, _XZ), 0.0) / unexplained
