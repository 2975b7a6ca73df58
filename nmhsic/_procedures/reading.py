"""From the user's arguments to a problem that an estimator can work on."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import on_device_of
from nmhsic._common.blas import one_blas_thread
from nmhsic._common.random import draw_seed
from nmhsic._common.warnings import warn
from nmhsic._compute.problem import Problem
from nmhsic._data import read_sample
from nmhsic._data.repeats import warn_of_repeated_rows
from nmhsic._data.sample import Sample
from nmhsic._procedures.options import Resources
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._fitting import KernelArgument, Pilot, fit_kernels, resolve_kernels
from nmhsic.kernels._standardised import warn_of_units


@dataclass(frozen=True)
class Inputs:
    sample: Sample
    kernels: Sequence[Kernel]
    fitted: Sequence[FittedKernel]
    pilot: Pilot
    seed: int
    resources: Resources

    @classmethod
    def of(
        cls, sample: Sample, kernels: Sequence[Kernel], seed: int, resources: Resources
    ) -> "Inputs":
        pilot = Pilot(sample, seed)
        return cls(sample, kernels, fit_kernels(pilot, kernels), pilot, seed, resources)

    @property
    def is_trivial(self) -> bool:
        """With fewer than two variables that vary, independence holds by definition."""
        return sum(not variable.is_constant for variable in self.sample.variables) < 2

    def warn_of_dropped_rows(self) -> None:
        """For results that are a bare number, with no report to say so."""
        if self.sample.n_dropped:
            warn(f"Dropped {self.sample.n_dropped:,} rows with missing values.")

    def warn_of_repeated_rows(self) -> None:
        warn_of_repeated_rows(self.sample, self.pilot.in_any_order)

    def warn_of_units(self) -> None:
        for m, variable in enumerate(self.sample.variables):
            if variable.width > 1:
                warn_of_units(variable, self.kernels[m], self.pilot.in_any_order(m))

    def refuse_indefinite_kernels(self) -> None:
        for variable, kernel in zip(self.sample.variables, self.fitted, strict=True):
            if kernel.exceeds_its_diagonal:
                raise ValueError(
                    f"The kernel of variable {variable.name!r} is far from positive definite: it "
                    "has values larger in size than its diagonal. Only the plain test and the "
                    'estimate with estimator="exact" take such a kernel.'
                )

    def problem(self, work: float, collect: bool = False) -> Problem:
        is_thread_safe = all(kernel.is_thread_safe for kernel in self.fitted)
        backend = self.resources.backend(self.sample.like, work, is_thread_safe)
        problem = Problem(self.sample, self.fitted, self.pilot, backend, self.seed)
        return problem.in_memory() if collect else problem


@contextlib.contextmanager
def open_inputs(
    named: Sequence[tuple[str, Any]],
    kernel: KernelArgument,
    nan_policy: str,
    rng: Any,
    resources: Resources,
    groups: Any = None,
    enough_rows: float = math.inf,
    checks_units: bool = True,
    is_exact: bool = False,
) -> Iterator[Inputs]:
    """Validate the data and fit its kernels; the caller computes inside the block."""
    seed = draw_seed(rng)
    kernels = resolve_kernels(kernel, [name for name, _ in named])
    sample = read_sample(named, [own._domain for own in kernels], nan_policy, groups, enough_rows)
    for variable in sample.variables:
        if variable.is_constant:
            warn(f"Variable {variable.name!r} is constant, so it is independent of everything.")
    with computing(sample):
        inputs = Inputs.of(sample, kernels, seed, resources)
        if not is_exact:
            inputs.refuse_indefinite_kernels()
        if checks_units:
            inputs.warn_of_units()
        yield inputs


@contextlib.contextmanager
def computing(sample: Sample) -> Iterator[None]:
    # Kernel values far below 1e-308 are meant to become zero.
    with one_blas_thread(), on_device_of(sample.like), np.errstate(under="ignore"):
        yield
