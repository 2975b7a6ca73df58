"""The estimate of HSIC, without a test."""

import math
from typing import Any, Literal, TypeAlias, overload

from numpy.typing import ArrayLike

from nmhsic._api.reading import open_problem, warn_of_dropped_rows
from nmhsic._common.checks import check_flag
from nmhsic._common.options import FloatType, NanPolicy, Seed
from nmhsic._compute.problem import Problem
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.lone_table import Skipping
from nmhsic._data.tables import Arguments
from nmhsic._hsic.estimators.base import Request
from nmhsic._hsic.estimators.nystrom import Nystrom
from nmhsic._hsic.options import EstimatorName, Options
from nmhsic._hsic.validity import checked_estimator
from nmhsic.kernels._fitting import KernelArgument

_MOST_KERNEL_VALUES_FOR_EXACT = 2 * 10_000**2
"""The exact estimate is quadratic, so "auto" stops at two variables of 10,000 rows."""
_MOST_LANDMARK_PAIRS = 10 * 2000**2
"""The landmarks' Gram matrices of all the variables then take 320 MB."""

Bandwidths: TypeAlias = tuple[float | None, ...]


@overload
def hsic(
    *variables: Any,
    estimator: EstimatorName = ...,
    kernel: KernelArgument = ...,
    n_landmarks: int | None = ...,
    landmarks: ArrayLike | None = ...,
    return_bandwidths: Literal[False] = ...,
    nan_policy: NanPolicy = ...,
    rng: Seed = ...,
    workers: int | None = ...,
    max_memory: int = ...,
    dtype: FloatType = ...,
    progress: bool | None = ...,
) -> float: ...


@overload
def hsic(
    *variables: Any,
    estimator: EstimatorName = ...,
    kernel: KernelArgument = ...,
    n_landmarks: int | None = ...,
    landmarks: ArrayLike | None = ...,
    return_bandwidths: Literal[True],
    nan_policy: NanPolicy = ...,
    rng: Seed = ...,
    workers: int | None = ...,
    max_memory: int = ...,
    dtype: FloatType = ...,
    progress: bool | None = ...,
) -> tuple[float, Bandwidths]: ...


@overload
def hsic(
    *variables: Any,
    estimator: EstimatorName = ...,
    kernel: KernelArgument = ...,
    n_landmarks: int | None = ...,
    landmarks: ArrayLike | None = ...,
    return_bandwidths: bool,
    nan_policy: NanPolicy = ...,
    rng: Seed = ...,
    workers: int | None = ...,
    max_memory: int = ...,
    dtype: FloatType = ...,
    progress: bool | None = ...,
) -> float | tuple[float, Bandwidths]: ...


def hsic(
    *variables: Any,
    estimator: EstimatorName = "auto",
    kernel: KernelArgument = None,
    n_landmarks: int | None = None,
    landmarks: ArrayLike | None = None,
    return_bandwidths: bool = False,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    dtype: FloatType = "float64",
    progress: bool | None = None,
) -> float | tuple[float, Bandwidths]:
    """Estimate the squared Hilbert-Schmidt independence criterion of two or more variables.

    It is zero exactly when the variables are jointly independent. An estimate is seldom zero,
    so use `independence_test` to decide.

    Parameters
    ----------
    *variables : array_like or table
        As for `independence_test`.
    estimator : str
        As for `independence_test`, except ``"nfsic"``.
        ``"auto"`` is exact while n²M ≤ 2·10⁸ and no landmarks are asked for, and otherwise
        ``"nystrom"`` with at most 2,000 landmarks (fewer above 10 variables).
    return_bandwidths : bool
        Whether to return a pair: the estimate, and each variable's bandwidth or None.
    kernel, n_landmarks, landmarks, nan_policy, rng, workers, max_memory, dtype, progress
        As for `independence_test`.

    Returns
    -------
    float
        The squared HSIC. Only ``"incomplete"``, which is unbiased, can be negative.
    tuple of float or None
        The bandwidths, if ``return_bandwidths`` is True.

    Raises
    ------
    ValueError
        If a variable cannot be used, or the options do not go together. The message says why.
    MemoryError
        If the estimator cannot keep within ``max_memory``.

    See Also
    --------
    independence_test : Decide whether the estimate is larger than chance would make it.
    dependence_map : Measure each pair's dependence on a scale from 0 to 1.

    Notes
    -----
    The exact estimate is the V-statistic of Pfister and others (2018), which R's dHSIC computes.
    It depends on the kernels and is biased upwards by about 1/n, so compare estimates only for the
    same kernels and the same number of rows.

    References
    ----------
    Pfister, N., Bühlmann, P., Schölkopf, B. and Peters, J. (2018). Kernel-based tests for joint
    independence. *Journal of the Royal Statistical Society B* 80, 5–31.

    Kalinke, F. and Szabó, Z. (2023). Nyström M-Hilbert-Schmidt independence criterion.
    *Conference on Uncertainty in Artificial Intelligence*, 1005–1015.

    Examples
    --------
    >>> import nmhsic
    >>> round(nmhsic.hsic(["a", "a", "b", "b"], [True, True, False, False], kernel="discrete"), 9)
    0.25
    """
    check_flag("return_bandwidths", return_bandwidths)
    options = Options(estimator, n_landmarks=n_landmarks, landmarks=landmarks)
    resources = Resources(workers, max_memory, dtype, progress)
    arguments, is_exact = Arguments(variables), estimator == "exact"
    named = arguments.variables()
    skipping = Skipping(arguments.n_optional, options.names_the_test or return_bandwidths)
    with open_problem(
        named, kernel, nan_policy, rng, resources, is_exact=is_exact, skipping=skipping
    ) as problem:
        warn_of_dropped_rows(problem.sample)
        value = _estimate(problem, options)
    bandwidths = tuple(fitted.bandwidth for fitted in problem.kernels)
    return (value, bandwidths) if return_bandwidths else value


def _estimate(problem: Problem, options: Options) -> float:
    """Choose the estimator, and return its squared HSIC."""
    n, count = problem.n, problem.n_variables
    name, request = options.estimator, options.request(problem.sample)
    is_small = name == "auto" and n**2 * count <= _MOST_KERNEL_VALUES_FOR_EXACT
    if name == "auto":
        name = "exact" if is_small and not options.asks_for_landmarks else "nystrom"
        if not (is_small or options.asks_for_landmarks):
            request = Request(affordable_landmarks(n, count))
    estimator = checked_estimator(name, problem.sample, request, collect=is_small)
    if not estimator.estimates_hsic:
        raise ValueError(f'"{name}" is a test statistic, not an estimate of HSIC.')
    if problem.is_trivial:
        return 0.0
    problem = problem if estimator.streams else problem.in_memory()
    problem = problem.for_work(estimator.work(n, count, request, n_resamples=0))
    return estimator.fit(problem, request).reported / n


def affordable_landmarks(n: int, n_variables: int) -> int:
    """Return the default number of landmarks, or as many as fit in memory."""
    most = math.isqrt(_MOST_LANDMARK_PAIRS // max(n_variables, 10))
    return min(Nystrom.default_landmarks(n), most)
