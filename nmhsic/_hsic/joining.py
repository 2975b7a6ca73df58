"""Treat several variables as one."""

from collections.abc import Sequence
from dataclasses import replace

from nmhsic._compute.problem import Problem
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._fitting import Pilot, fit_kernels
from nmhsic.kernels._product import Default, FittedProduct
from nmhsic.kernels._radial import Gaussian


def join_variables(
    problem: Problem, members: Sequence[Sequence[int]], side_by_side: type | tuple[type, ...]
) -> Problem:
    """Return a problem with one variable for each group of ``members``.

    A group whose members share one kernel of a ``side_by_side`` type gets that kernel on all
    its columns. Any other gets the product of its members' kernels.
    """
    sample = problem.sample.regroup(members)
    fitted: list[FittedKernel] = []
    for group in members:
        first, *others = (_effective_kernel(problem, m) for m in group)
        if not others:
            fitted.append(problem.kernels[group[0]])
        elif isinstance(first, side_by_side) and all(other == first for other in others):
            alone = problem.sample.regroup([group])
            fitted += fit_kernels(Pilot(alone, problem.seed), [first])
        else:
            widths = [problem.sample.variables[m].width for m in group]
            fitted.append(FittedProduct.of_adjacent([problem.kernels[m] for m in group], widths))
    requested, pilot = [Default()] * len(members), Pilot(sample, problem.seed)
    return replace(problem, sample=sample, requested=requested, kernels=fitted, pilot=pilot)


def _effective_kernel(problem: Problem, m: int) -> Kernel:
    """Return the kernel that was asked for variable m, with the default for numbers spelt out."""
    kernel = problem.requested[m]
    return Gaussian() if kernel == Default() and problem.sample.variables[m].is_numeric else kernel
