"""The two main functions."""

import math
from collections.abc import Sequence
from typing import Any

from nmhsic._common.checks import check_flag
from nmhsic._data.tables import name_variables
from nmhsic._procedures.estimate import estimate_hsic
from nmhsic._procedures.joint.pairwise import pairwise_test
from nmhsic._procedures.joint.plan import ENOUGH_ROWS_FOR_PAIRS, wants_interactions
from nmhsic._procedures.joint.procedure import joint_test
from nmhsic._procedures.options import DEFAULT_MAX_MEMORY, EstimatorOptions, NullOptions, Resources
from nmhsic._procedures.reading import open_inputs
from nmhsic._procedures.result import IndependenceResult
from nmhsic.kernels._fitting import KernelArgument


def hsic(
    *variables: Any,
    estimator: str = "auto",
    kernel: KernelArgument = None,
    n_landmarks: int | None = None,
    landmarks: Any = None,
    return_bandwidths: bool = False,
    nan_policy: str = "raise",
    rng: Any = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Any:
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

    Examples
    --------
    >>> import nmhsic
    >>> round(nmhsic.hsic(["a", "a", "b", "b"], [True, True, False, False], kernel="discrete"), 9)
    0.25
    """
    check_flag("return_bandwidths", return_bandwidths)
    options = EstimatorOptions(estimator, n_landmarks, landmarks)
    resources = Resources(workers, max_memory, dtype, progress)
    named, is_exact = name_variables(variables), estimator == "exact"
    with open_inputs(named, kernel, nan_policy, rng, resources, is_exact=is_exact) as inputs:
        inputs.warn_of_dropped_rows()
        value = estimate_hsic(inputs, options)
    return (value, tuple(own.bandwidth for own in inputs.fitted)) if return_bandwidths else value


def independence_test(
    *variables: Any,
    estimator: str = "auto",
    null: str = "auto",
    kernel: KernelArgument = None,
    n_landmarks: int | None = None,
    landmarks: Any = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    interactions: bool | None = None,
    groups: Any = None,
    aggregate: bool | Sequence[float | Sequence[float]] = False,
    pairwise: bool = False,
    redraw_landmarks: bool = False,
    nan_policy: str = "raise",
    rng: Any = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> IndependenceResult:
    """Test whether two or more variables are jointly independent.

    Two single columns get an adaptive test, which weighs the evidence for a trend, a curve, a
    changing spread and any other pattern. Name a kernel, an estimator or a null to test the HSIC
    statistic alone.

    Parameters
    ----------
    *variables : array_like or table
        One argument for each variable, of shape (n,) or (n, d); or one table (a data frame,
        a 2-D array or a dict) with a variable in each column. Numbers, dates, text and
        categories all work, in lists or from NumPy, pandas, Polars, Dask, CuPy or PyTorch.
    estimator : str
        ``"exact"``, ``"nystrom"`` or ``"projected"``; for up to four variables ``"features"``; and
        for two also ``"nystrom-features"``, ``"rff"``, ``"nfsic"`` or ``"incomplete"``.
        ``"auto"`` is exact while that is quick, and linear in n beyond.
    null : str
        ``"permutation"``, ``"bootstrap"``, ``"gamma"``, ``"spectral"``, ``"shift"`` (for
        stationary time series) or ``"wild-bootstrap"``. ``"auto"`` resamples, except where the
        spectral null has been measured to hold its level.
    kernel : kernel, str or callable, or a list or dict of them
        One for all variables, a list with one for each, or a dict by name; see `nmhsic.kernels`.
        By default numbers get the Gaussian kernel and categories the discrete one.
    n_landmarks : int, optional
        The size of the approximation. ``"nystrom"`` draws 2√n by default, with replacement.
        For ``"rff"`` it counts frequencies, for ``"nfsic"`` locations, and for ``"incomplete"``
        off-diagonals.
    landmarks : array_like of int, optional
        The landmark rows, by position. A test holds them in place while it permutes the others.
    n_resamples : int
        How many resamples a resampling null draws.
    alpha : float
        The level, for the critical value and the report's conclusion.
    interactions : bool, optional
        Whether to test pairs and triples too, with one valid p-value. The plain test of all
        variables at once goes blind as they are added, so this is the default from five on,
        unless you name an estimator, a null, landmarks, ``aggregate`` or ``pairwise``. False
        always gives the plain test, of two variables too.
    groups : array_like, optional
        A label for each row, to test independence given the group. Dependence counts whether
        or not it has the same form in every group.
    aggregate : bool or sequence
        Test at several multiples of the bandwidths, with one valid p-value. True means 1/8,
        1/4, 1/2, 1 and 2. An entry of a list is one factor, or a factor for each variable.
    pairwise : bool
        dHSIC's variant: test each variable against all earlier ones joined, with a Bonferroni
        correction.
    redraw_landmarks : bool
        The paper's own procedure for ``"nystrom"``: new landmarks for every permutation. It is
        much slower than holding them, and less powerful unless most rows are landmarks.
    nan_policy : {"raise", "omit"}
        Whether to refuse missing values, or drop their rows and report how many.
    rng : int or numpy.random.Generator, optional
        Anything `numpy.random.default_rng` takes. The same value gives the same draws whatever
        the threads, memory budget or array library.
    workers : int, optional
        The most threads to use; by default one for each available core.
    max_memory : int
        A budget in bytes for working memory. A request that cannot keep within it is refused.
    dtype : {"float64", "float32"}
        The precision of kernel values. Single precision suits a GPU.
    progress : bool, optional
        Whether to show a progress bar; by default only for long runs, on a terminal or in a
        notebook.

    Returns
    -------
    IndependenceResult

    Examples
    --------
    The third variable is independent of each of the others, but not of both together:

    >>> import numpy as np, nmhsic
    >>> x, y = np.random.default_rng(0).normal(size=(2, 150))
    >>> result = nmhsic.independence_test(x, y, np.sign(x * y), rng=0)
    >>> result.pvalue, result.estimator, result.null
    (0.001, 'exact', 'permutation')
    """
    options = EstimatorOptions(estimator, n_landmarks, landmarks)
    test = NullOptions(
        null, n_resamples, alpha, pairwise, aggregate, redraw_landmarks, interactions
    )
    resources = Resources(workers, max_memory, dtype, progress)
    named = name_variables(variables)
    run = pairwise_test if pairwise and len(named) > 2 else joint_test
    enough_rows = (
        ENOUGH_ROWS_FOR_PAIRS if wants_interactions(len(named), options, test) else math.inf
    )
    is_exact = estimator == "exact" and not interactions and groups is None
    with open_inputs(
        named, kernel, nan_policy, rng, resources, groups, enough_rows, is_exact=is_exact
    ) as inputs:
        inputs.warn_of_repeated_rows()
        return run(inputs, options, test)
