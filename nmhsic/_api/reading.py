"""The first step of every procedure: from the user's arguments to a `Problem`."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from nmhsic._common.arrays import on_device_of
from nmhsic._common.blas import one_blas_thread
from nmhsic._common.random import draw_seed
from nmhsic._common.warnings import warn
from nmhsic._compute.problem import Problem
from nmhsic._compute.resources import Resources
from nmhsic._data import read_sample
from nmhsic._data.lone_table import Skipping, read_usable
from nmhsic._data.sample import Sample, Variable
from nmhsic.kernels._fitting import KernelArgument, resolve_kernels
from nmhsic.kernels._standardised import warn_of_units

ENOUGH_ROWS_FOR_PAIRS = 20
"""However many variables there are. With fewer, the table is probably transposed."""


@contextlib.contextmanager
def open_problem(
    named: Sequence[tuple[str, Any]],
    kernel: KernelArgument,
    nan_policy: str,
    rng: Any,
    resources: Resources,
    groups: Any = None,
    enough_rows: float = math.inf,
    checks_units: bool = True,
    is_exact: bool = False,
    skipping: Skipping | None = None,
) -> Iterator[Problem]:
    """Validate the data and fit its kernels. The caller computes inside the block."""
    seed = draw_seed(rng)
    kernels = resolve_kernels(kernel, [name for name, _ in named])
    domains = [kernel._domain for kernel in kernels]

    def read(some: list[int]) -> Sample:
        chosen = [named[m] for m in some], [domains[m] for m in some]
        return read_sample(*chosen, nan_policy, groups, enough_rows)

    sample, kept = read_usable(read, named, domains, skipping or Skipping())
    kernels = [kernels[m] for m in kept]
    warn_of_constants(sample.variables)
    with computing(sample):
        problem = Problem.of(sample, kernels, seed, resources)
        if not is_exact:
            refuse_indefinite_kernels(problem)
        if checks_units:
            check_units(problem)
        yield problem


@contextlib.contextmanager
def computing(sample: Sample) -> Iterator[None]:
    # Kernel values far below 1e-308 are meant to become zero.
    with one_blas_thread(), on_device_of(sample.like), np.errstate(under="ignore"):
        yield


def warn_of_constants(variables: Iterable[Variable]) -> None:
    for variable in variables:
        if variable.is_constant:
            warn(f"Variable {variable.name!r} is constant, so it is independent of everything.")


def warn_of_dropped_rows(sample: Sample) -> None:
    """Speak for a result that is a bare number, and has no report to say so."""
    if sample.n_dropped:
        warn(f"Dropped {sample.n_dropped:,} rows with missing values.")


def check_units(problem: Problem) -> None:
    for m, variable in enumerate(problem.sample.variables):
        if variable.width > 1:
            warn_of_units(variable, problem.requested[m], problem.pilot.in_any_order(m))


def refuse_indefinite_kernels(problem: Problem) -> None:
    for variable, kernel in zip(problem.sample.variables, problem.kernels, strict=True):
        if kernel.exceeds_its_diagonal:
            raise ValueError(
                f"The kernel of variable {variable.name!r} is far from positive definite: it "
                "has values larger in size than its diagonal. Only the plain test and the "
                'estimate with estimator="exact" take such a kernel.'
            )
