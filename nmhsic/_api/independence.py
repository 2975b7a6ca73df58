"""The public test of joint independence."""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from nmhsic._api.default import check_order, read_and_test
from nmhsic._api.named import hsic_test, pairwise_test
from nmhsic._api.reading import ENOUGH_ROWS_FOR_PAIRS, open_problem
from nmhsic._common.options import FloatType, NanPolicy, Seed
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.lone_table import Skipping
from nmhsic._data.repeats import warn_of_repeated_rows
from nmhsic._data.tables import Arguments
from nmhsic._hsic.options import EstimatorName, NullName, Options
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import with_skipped
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.findings import Question
from nmhsic._scores.structure import Structure
from nmhsic.kernels._fitting import KernelArgument, resolve_kernels


def independence_test(
    *variables: Any,
    estimator: EstimatorName = "auto",
    null: NullName = "auto",
    kernel: KernelArgument = None,
    n_landmarks: int | None = None,
    landmarks: ArrayLike | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    interactions: bool | None = None,
    groups: Any = None,
    time: Any = None,
    lags: int | None = None,
    clusters: Any = None,
    weights: Any = None,
    strata: Any = None,
    counts: Any = None,
    aggregate: bool | Sequence[float | Sequence[float]] = False,
    pairwise: bool = False,
    redraw_landmarks: bool = False,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    dtype: FloatType = "float64",
    progress: bool | None = None,
) -> IndependenceResult:
    """Test whether two or more variables are jointly independent.

    Each pair gets an adaptive test, which weighs the evidence for a trend, a curve, a changing
    spread and any other pattern. Three or more variables are also tested for interactions, and all
    at once. One p-value covers it all. Name an estimator or a null to test HSIC alone.

    Parameters
    ----------
    *variables : array_like or table
        One argument for each variable, of shape (n,) or (n, d); or one table (a data frame,
        a 2-D array or a dict) with a variable in each column. Numbers, dates, text and
        categories all work, in lists or from NumPy, pandas, Polars, Dask, CuPy or PyTorch. A
        table's columns that cannot be tested, such as names and constants, are skipped with a
        warning.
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
        variables at once loses its power as they are added, so this is the default, unless you
        name an estimator, a null, landmarks, ``aggregate`` or ``pairwise``. False always gives the
        plain test, of two variables too.
    groups : array_like or column name, optional
        A label for each row, to test independence given the group. Dependence counts whether
        or not it has the same form in every group.
    time : bool, array_like or column name, optional
        For rows in a series. Pass their times, which may be uneven. True takes them from an index
        of dates, or else counts each row as one step. The test is then of the innovations: what is
        new in each series, beyond its own past, trend and seasons. A gap or a missing value breaks
        the series. By default the rows are taken as independent, with a warning if their order
        could explain a finding; False skips that check.
    lags : int, optional
        With ``time``, also look for one series leading another by up to this many steps. The
        default is 5, or fewer for short series, and 0 tests the same step only.
    clusters : array_like or column name, optional
        A label for each row, where the clusters are independent but the rows in one need not be.
        At least 8 are needed. Two crossed columns, such as firm and year, cluster both ways. With
        ``time``, each cluster is a series of its own.
    weights : array_like or column name, optional
        A survey's sampling weights, on any scale. The hypothesis is then about the population that
        they describe. A row with the weight 0 is left out, but stays in the design.
    strata : array_like or column name, optional
        A survey's strata. The labels in ``clusters`` then count within their stratum.
    counts : array_like or column name, optional
        How many identical rows each row stands for, as in a contingency table. The result is that
        of the repeated rows, of which there may be up to 10⁹.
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
        The p-value, the evidence behind it, and the settings that were used.

    Raises
    ------
    ValueError
        If a variable cannot be used, or the options do not go together. The message says why.
    MemoryError
        If the test cannot keep within ``max_memory``.

    Warns
    -----
    NmhsicWarning
        If the p-value may be inaccurate, the order of the rows could explain it, or the data looks
        as if it had been misread.

    See Also
    --------
    dependence_map : Find which columns are dependent.
    conditional_test : Test independence given other variables.
    hsic : Estimate the statistic without testing it.

    Notes
    -----
    The rows must be independent draws, unless you pass ``time``, ``clusters``, ``groups`` or
    ``null="shift"``. The statistic is that of Pfister and others (2018), and ``"nystrom"`` is the
    estimator of Kalinke and Szabó (2023). Where a variable has several columns, the default also
    looks for one linked column or direction, and names it in `IndependenceResult.parts`. The manual
    gives the rules behind ``"auto"`` and the measured level.

    References
    ----------
    Pfister, N., Bühlmann, P., Schölkopf, B. and Peters, J. (2018). Kernel-based tests for joint
    independence. *Journal of the Royal Statistical Society B* 80, 5–31.

    Kalinke, F. and Szabó, Z. (2023). Nyström M-Hilbert-Schmidt independence criterion.
    *Conference on Uncertainty in Artificial Intelligence*, 1005–1015.

    Examples
    --------
    The third variable is independent of each of the others, but not of both together:

    >>> import numpy as np, nmhsic
    >>> x, y = np.random.default_rng(0).normal(size=(2, 100))
    >>> result = nmhsic.independence_test(x, y, np.sign(x * y), rng=0)
    >>> result.pvalue < 0.001, result.parts[0]["part"]
    (True, 'triples')
    """
    options = Options(
        estimator=estimator,
        null=null,
        n_landmarks=n_landmarks,
        landmarks=landmarks,
        n_resamples=n_resamples,
        alpha=alpha,
        interactions=interactions,
        aggregate=aggregate,
        pairwise=pairwise,
        redraw_landmarks=redraw_landmarks,
    )
    resources = Resources(workers, max_memory, dtype, progress)
    arguments = Arguments(variables)
    structure = Structure.of(
        arguments,
        groups=groups,
        time=time,
        lags=lags,
        clusters=clusters,
        weights=weights,
        strata=strata,
        counts=counts,
    )
    named, groups = arguments.variables(), structure.groups
    kernels = resolve_kernels(kernel, [name for name, _ in named])
    if structure.named:
        _refuse_named_tests(options, structure.named[0])
    # Two precomputed matrices are already all that the exact test needs.
    is_gram_pair = len(named) == 2 and any(choice._domain == "gram" for choice in kernels)
    is_plain = options.names_the_test or options.interactions is False or is_gram_pair
    if structure.named or not is_plain:
        question = Question(options.alpha, options.n_resamples)
        return read_and_test(arguments, structure, question, kernels, nan_policy, rng, resources)
    skipping = Skipping(arguments.n_optional, keeps_readable=options.names_the_test)
    enough_rows = ENOUGH_ROWS_FOR_PAIRS if interactions else math.inf
    is_exact = estimator == "exact" and not interactions and groups is None
    with open_problem(
        named,
        kernels,
        nan_policy,
        rng,
        resources,
        groups,
        enough_rows,
        is_exact=is_exact,
        skipping=skipping,
    ) as problem:
        warn_of_repeated_rows(problem.sample, problem.pilot.in_any_order)
        run = pairwise_test if pairwise and problem.n_variables > 2 else hsic_test
        result = run(problem, options)
        if structure.is_unstated and null != "shift":
            design = Design.of(problem.sample, problem.requested, problem.n_variables, 0, resources)
            check_order(Engine(design), result)
        return with_skipped(result, problem.sample)


def _refuse_named_tests(options: Options, argument: str) -> None:
    """Refuse the options that ask for a test of plain rows, or for the shift null."""
    if options.null == "shift":
        raise ValueError(
            f'null="shift" cannot be combined with {argument}. It compares whole stationary series '
            "in their stored order, whereas `time` tests their innovations. Choose one."
        )
    if options.names_the_test or options.interactions is False:
        raise ValueError(
            f"With {argument} there is a test of its own, which cannot be combined with "
            "`estimator`, `null`, landmarks, `aggregate`, `pairwise` or interactions=False. Those "
            "are defined for single, independent rows of equal weight."
        )
