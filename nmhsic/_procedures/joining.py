"""Treat several variables as one."""

from collections.abc import Sequence
from dataclasses import replace

from nmhsic._procedures.reading import Inputs
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._fitting import Pilot, fit_kernels
from nmhsic.kernels._product import Default, FittedProduct
from nmhsic.kernels._radial import Gaussian


def join_variables(
    inputs: Inputs, members: Sequence[Sequence[int]], side_by_side: type | tuple[type, ...]
) -> Inputs:
    """New inputs with one variable for each group of ``members``.

    A group whose members share one kernel of a ``side_by_side`` type gets that kernel on all
    its columns. Any other gets the product of its members' kernels.
    """
    sample = inputs.sample.regroup(members)
    fitted: list[FittedKernel] = []
    for group in members:
        first, *others = (_effective_kernel(inputs, m) for m in group)
        if not others:
            fitted.append(inputs.fitted[group[0]])
        elif isinstance(first, side_by_side) and all(other == first for other in others):
            alone = inputs.sample.regroup([group])
            fitted += fit_kernels(Pilot(alone, inputs.seed), [first])
        else:
            widths = [inputs.sample.variables[m].width for m in group]
            fitted.append(FittedProduct.of_adjacent([inputs.fitted[m] for m in group], widths))
    kernels, pilot = [Default()] * len(members), Pilot(sample, inputs.seed)
    return replace(inputs, sample=sample, kernels=kernels, fitted=fitted, pilot=pilot)


def _effective_kernel(inputs: Inputs, m: int) -> Kernel:
    kernel = inputs.kernels[m]
    return Gaussian() if kernel == Default() and inputs.sample.variables[m].is_numeric else kernel
