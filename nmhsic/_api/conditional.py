"""The public conditional test."""

from typing import Any

from nmhsic._api.default import read_and_test
from nmhsic._api.reading import checked_question
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.tables import Arguments
from nmhsic._results.independence import IndependenceResult
from nmhsic._scores.structure import Structure
from nmhsic.kernels._fitting import KernelArgument


def conditional_test(
    *variables: Any,
    given: Any = None,
    groups: Any = None,
    time: Any = None,
    lags: int | None = None,
    clusters: Any = None,
    weights: Any = None,
    strata: Any = None,
    counts: Any = None,
    refine: bool = True,
    kernel: KernelArgument = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    progress: bool | None = None,
) -> IndependenceResult:
    """Test whether two or more variables are jointly independent, given some others.

    It assumes that the variables' distributions change smoothly with the given numbers, so that
    regressions can follow them. No test can do without some such assumption. It warns where the
    rows are too few for that, or a variable is nearly a function of the given ones.

    Parameters
    ----------
    *variables : array_like or table
        As for `independence_test`.
    given : array_like, table or column names, optional
        A column, a matrix, or a table with columns of any type. With nothing given this is
        `independence_test`, and with only categories it is that test with ``groups``.
    groups : array_like or column name, optional
        A label for each row. It is one more given column, and always a category.
    time, clusters, weights, strata, counts
        As for `independence_test`. With ``time``, the recent past of every variable is given too.
    lags : int, optional
        With ``time``, also test each variable against the later values of the others, up to this
        many steps on. The default is 2, or fewer for short series. The part for each lag is a
        nonlinear test of Granger causality.
    refine : bool
        Whether to check a rejection against a much finer fit, and report that fit's p-value if the
        finding melts away. False is quicker, but can be fooled by rough effects of ``given``.
    kernel : kernel, str or callable, or a list or dict of them
        As for `independence_test`. A variable with a kernel of your choice is used as it is,
        without its mean taken off first. In a dict, ``"discrete"`` marks a given column of numbers
        as categories.
    n_resamples : int
        How many permutations to draw, where nothing or only categories are given.
    alpha, nan_policy, rng, workers, max_memory, progress
        As for `independence_test`.

    Returns
    -------
    IndependenceResult
        Its ``given`` field names the given columns.

    Raises
    ------
    ValueError
        If a variable cannot be used, or an option is out of range. The message says why.

    See Also
    --------
    independence_test : Test without conditioning, or within groups.
    kpcc : Measure the size of a conditional dependence.
    nmhsic.adapters : Use this test in the causal searches of other libraries.

    Notes
    -----
    It regresses a few functions of each variable on the given columns, and tests whether the
    residuals' products have mean zero. With one function each, that is the generalised covariance
    measure of Shah and Peters (2020). RCoT (Strobl and others 2019) does the same with random
    features and ridge regressions.

    References
    ----------
    Shah, R. D. and Peters, J. (2020). The hardness of conditional independence testing and the
    generalised covariance measure. *Annals of Statistics* 48, 1514–1538.

    Strobl, E. V., Zhang, K. and Visweswaran, S. (2019). Approximate kernel-based conditional
    independence tests for fast non-parametric causal discovery. *Journal of Causal Inference* 7.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> z, a, b = np.random.default_rng(0).normal(size=(3, 2000))
    >>> x, y = np.abs(z) + a, z**2 + b
    >>> nmhsic.conditional_test(x, y, rng=0).pvalue < 0.001
    True
    >>> nmhsic.conditional_test(x, y, given=z, rng=0).pvalue > 0.05
    True
    """
    question = checked_question(alpha, n_resamples, refine)
    resources, arguments = Resources(workers, max_memory, progress=progress), Arguments(variables)
    rows = {"groups": groups, "time": time, "lags": lags, "clusters": clusters}
    rows |= {"weights": weights, "strata": strata, "counts": counts}
    structure = Structure.of(arguments, given=given, is_conditional=True, **rows)
    return read_and_test(arguments, structure, question, kernel, nan_policy, rng, resources)
