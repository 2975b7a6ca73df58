"""The kernels of a conditional test's variables, and of its given columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nmhsic._common.arrays import Array
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import Sample, Variable
from nmhsic._data.skipping import is_named_like_an_id, is_row_number
from nmhsic.kernels import Discrete
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._discrete import FittedConstant
from nmhsic.kernels._fitting import KernelArgument, resolve_kernels
from nmhsic.kernels._product import Default


@dataclass(frozen=True)
class GivenKernel(Default):
    """A given column is regressed on and never compared, so it needs no bandwidth."""

    def _fit(self, variable: Variable, rows: Array) -> FittedKernel:
        return FittedConstant()


def tested_and_given_kernels(
    kernel: KernelArgument, tested: Sequence[tuple[str, Any]], given: Sequence[tuple[str, Any]]
) -> list[Kernel]:
    """Resolve the argument ``kernel`` for the named variables, and then the given columns."""
    names = [name for name, _ in (*tested, *given)]
    if not isinstance(kernel, Mapping):
        return [*resolve_kernels(kernel, names[: len(tested)]), *[GivenKernel()] * len(given)]
    kernels = resolve_kernels(kernel, names)
    for name, choice in zip(names[len(tested) :], kernels[len(tested) :], strict=True):
        if choice not in (Default(), Discrete()):
            raise ValueError(f'The given column {name!r} takes no kernel but "discrete".')
    of_given = [
        GivenKernel() if choice == Default() else choice for choice in kernels[len(tested) :]
    ]
    return [*kernels[: len(tested)], *of_given]


def is_category(sample: Sample, kernels: Sequence[Kernel], m: int) -> bool:
    """Say whether given column m is a category, as whole numbers named like ``firm_id`` are."""
    variable = sample.variables[m]
    if kernels[m] == Discrete() or not variable.is_numeric:
        return True
    if not (isinstance(kernels[m], Default) and is_named_like_an_id(variable)):
        return False
    # Row numbers would put each row in a group of its own, so they stay numbers.
    may_be_distinct = is_row_number(variable, sample.n)
    return not may_be_distinct or len(count_levels(sample, [m])[m].counts) < sample.n
