"""Read the table of a map, and list the subsets that it is to test."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._api.reading import kernels_for, warn_of_misreading
from nmhsic._common.arrays import HostArray
from nmhsic._compute.problem import computing
from nmhsic._compute.resources import Resources
from nmhsic._data.screening import read_table
from nmhsic._data.skipping import Skip, require_two
from nmhsic._data.tables import Arguments, check_distinct, display_name, name_of
from nmhsic._scores.arrange.rows import arrange
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.structure import Structure
from nmhsic._scores.subsets import all_subsets, check_count_of_subsets
from nmhsic.kernels._fitting import KernelArgument


@dataclass(frozen=True)
class MapRequest:
    """What a map is to test."""

    engine: Engine
    columns: list[int]
    """These are the positions of the variables that can be tested."""
    families: list[HostArray]
    """These are their pairs, of shape (pairs, 2), and perhaps their triples."""
    target: str | None
    skipped: dict[str, Skip]


@contextlib.contextmanager
def open_map(
    arguments: Arguments,
    structure: Structure,
    target: Any,
    order: int,
    kernel: KernelArgument,
    nan_policy: str,
    seed: int,
    resources: Resources,
) -> Iterator[MapRequest]:
    """Read the columns, each with its own gaps. The caller computes inside the block."""
    tested, target = _with_target(arguments, target)
    check_distinct(name for name, _ in tested)
    orders = range(2, order + 1)
    for size in orders:
        check_count_of_subsets(len(tested), size, target is not None)
    kernels = kernels_for(kernel, tested, structure)
    if "gram" in (domains := [choice._domain for choice in kernels]):
        raise ValueError("`dependence_map` takes no precomputed kernel. Use `independence_test`.")
    named, max_bytes = tested + structure.conditions, resources.max_memory // 4
    table = read_table(named, domains, nan_policy, structure.keys, max_bytes, len(tested))
    skipped, kernels = dict(table.skipped), [kernels[m] for m in table.positions]
    _check_testable(count := len(tested) - len(skipped), skipped, target)
    with computing(table.sample):
        design = Design.of(table.sample, kernels, count, seed, resources, table.gaps)
        design = arrange(design, structure, keeps_gaps=True)
        warn_of_misreading(design)
        engine, variables = Engine(design), design.sample.variables
        for m, reason in engine.lost.items():
            skipped[variables[m].name] = Skip(
                reason if isinstance(reason, str) else "too broken by gaps"
            )
        columns = [m for m in design.tested if m not in engine.lost]
        _check_testable(len(columns), skipped, target)
        position = None if target is None else [variables[m].name for m in columns].index(target)
        families = [np.take(columns, all_subsets(len(columns), size, position)) for size in orders]
        yield MapRequest(engine, columns, families, target, skipped)


def _check_testable(count: int, skipped: dict[str, Skip], target: str | None) -> None:
    """Refuse a map whose target was skipped, or that is left with fewer than two columns."""
    if target in skipped:
        raise ValueError(f"The target {target!r} cannot be tested: it is {skipped[target].reason}.")
    require_two(count, skipped)


def _with_target(arguments: Arguments, target: Any) -> tuple[list[tuple[str, Any]], str | None]:
    """Return the tested variables, of which the target is one, and the target's name."""
    if target is None:
        return arguments.left, None
    if isinstance(target, list) and (columns := arguments.columns_for("target", target)):
        name, target = " & ".join(columns), arguments.column_for("target", target)
    elif isinstance(target, list) or len(getattr(target, "shape", ())):
        arguments.columns_for("target", target)
        name = name_of(target) or "target"
        if name in dict(arguments.left):
            name += " (target)"
    else:
        name = display_name(target) if isinstance(target, Hashable) else target
        if name not in (names := [name for name, _ in arguments.left]):
            some = ", ".join(map(repr, names[:10])) + ", ..." * (len(names) > 10)
            raise ValueError(f"`target` {name!r} is not among the columns: {some}.")
        return arguments.left, name
    return [*arguments.left, (name, target)], name
