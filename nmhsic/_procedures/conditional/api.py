"""The public conditional test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nmhsic._common.options import NanPolicy, Seed
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.repeats import warn_of_repeated_rows
from nmhsic._data.sample import Variable
from nmhsic._data.tables import name_columns, name_variables
from nmhsic._procedures.conditional.procedure import Conditioner
from nmhsic._procedures.joint.options import Options
from nmhsic._procedures.reading import ENOUGH_ROWS_FOR_PAIRS, open_problem
from nmhsic._procedures.result import IndependenceResult
from nmhsic.kernels import Discrete
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._discrete import FittedConstant, FittedDiscrete
from nmhsic.kernels._fitting import KernelArgument, resolve_kernels
from nmhsic.kernels._product import Default


@dataclass(frozen=True)
class _Given(Default):
    """A given number needs no bandwidth."""

    def _fit(self, variable: Variable, rows: Any) -> FittedKernel:
        return FittedConstant() if variable.is_numeric else FittedDiscrete()


def conditional_test(
    *variables: Any,
    given: Any = None,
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
    given : array_like or table, optional
        A column, a matrix, or a table with columns of any type. With nothing given this is
        `independence_test`, and with only categories it is that test with ``groups``.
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
    It regresses a few kernel features of each variable on the given columns, and tests whether the
    residuals' products have mean zero. With one feature each, that is the generalised covariance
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
    options = Options(n_resamples=n_resamples, alpha=alpha)
    resources = Resources(workers, max_memory, progress=progress)
    tested, columns = name_variables(variables), name_columns(given, "z")
    kernels = _kernels(kernel, [name for name, _ in tested], [name for name, _ in columns])
    named = tested + columns
    with open_problem(
        named, kernels, nan_policy, rng, resources, None, ENOUGH_ROWS_FOR_PAIRS, checks_units=False
    ) as problem:
        warn_of_repeated_rows(problem.sample, problem.pilot.in_any_order)
        return Conditioner(problem, options).test(
            range(len(tested)), range(len(tested), len(named))
        )


def _kernels(kernel: KernelArgument, tested: Sequence[str], given: Sequence[str]) -> list[Kernel]:
    if not isinstance(kernel, Mapping):
        return [*resolve_kernels(kernel, tested), *[_Given()] * len(given)]
    kernels = resolve_kernels(kernel, [*tested, *given])
    for name, choice in zip(given, kernels[len(tested) :], strict=True):
        if choice not in (Default(), Discrete()):
            raise ValueError(f'The given column {name!r} takes no kernel but "discrete".')
    return kernels
