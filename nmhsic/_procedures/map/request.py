"""Which columns a map is to test, and what the other arguments say about the rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from nmhsic._data.tables import Arguments, check_distinct, display_name, name_columns, name_of
from nmhsic._procedures.conditional.kernels import tested_and_given_kernels
from nmhsic._scores.design import Structure
from nmhsic._scores.subsets import check_count_of_subsets
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._fitting import KernelArgument


@dataclass(frozen=True)
class Request:
    """This holds a map's arguments as named columns, none of which has been read yet."""

    tested: list[tuple[str, Any]]
    given: list[tuple[str, Any]]
    kernels: list[Kernel]
    """There is one for each tested column, and then for each given one."""
    target: str | None
    groups: Any
    structure: Structure
    order: int
    labels: dict[str, Hashable]
    """These are the table's labels that are not text, by the names that stand for them."""


def read_request(
    table: Any,
    target: Any,
    given: Any,
    groups: Any,
    of_rows: tuple[Any, Any, Any],
    kernel: KernelArgument,
    order: int,
) -> Request:
    """Take the columns that other arguments name out of the table.

    ``of_rows`` holds the arguments ``time``, ``lags`` and ``clusters``.
    """
    arguments = Arguments([table])
    structure = Structure.of(arguments, *of_rows)
    groups = arguments.column_for("groups", groups)
    structure.refuse_groups(groups)
    columns = name_columns(arguments.columns_for("given", given) or given, "z")
    if columns and groups is not None:
        raise ValueError("`given` cannot be combined with `groups`. Add the groups to `given`.")
    if columns and order > 2:
        raise ValueError("With `given`, a map has only pairs. Test a triple by `conditional_test`.")
    tested, target = _with_target(arguments, target)
    check_distinct(name for name, _ in tested)
    for size in range(2, order + 1):
        check_count_of_subsets(len(tested), size, target is not None)
    kernels = tested_and_given_kernels(kernel, tested, columns)
    if any(choice._domain == "gram" for choice in kernels):
        raise ValueError("`dependence_map` takes no precomputed kernel. Use `independence_test`.")
    labels = {name: label for name, label in arguments.labels.items() if not isinstance(label, str)}
    return Request(tested, columns, kernels, target, groups, structure, order, labels)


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
