"""The table of a map, of which any columns can be read and handed to the engine."""

import contextlib
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from nmhsic._api.reading import kernels_for, read_rows
from nmhsic._common.text import first_few
from nmhsic._compute.problem import computing
from nmhsic._compute.resources import Resources
from nmhsic._data.screening import ScreenedTable
from nmhsic._data.skipping import Skip, require_two
from nmhsic._data.tables import Arguments, check_distinct, display_name, name_of
from nmhsic._scores.arrange.rows import arrange
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.structure import Structure
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._fitting import KernelArgument


@dataclass(frozen=True)
class MapTable:
    """The columns that a map is to test, as the user passed them. They are known by number."""

    columns: list[tuple[str, Any]]
    target: int | None
    kernels: list[Kernel]
    """Those of the given columns follow those of the tested ones."""
    structure: Structure
    nan_policy: str
    seed: int
    resources: Resources
    skipped: dict[str, Skip] = field(default_factory=dict)
    """This collects the columns that turn out not to be testable."""

    @classmethod
    def of(
        cls,
        arguments: Arguments,
        structure: Structure,
        target: Any,
        kernel: KernelArgument,
        nan_policy: str,
        seed: int,
        resources: Resources,
    ) -> "MapTable":
        columns, name = _with_target(arguments, target)
        check_distinct(names := [name for name, _ in columns])
        kernels = kernels_for(kernel, columns, structure)
        if any(choice._domain == "gram" for choice in kernels):
            raise ValueError(
                "`dependence_map` takes no precomputed kernel. Use `independence_test`."
            )
        number = None if name is None else names.index(name)
        return cls(columns, number, kernels, structure, nan_policy, seed, resources)

    @contextlib.contextmanager
    def open(self, numbers: Sequence[int]) -> Iterator[tuple[Engine | None, dict[int, int]]]:
        """Read some columns, each with its own gaps. The caller computes inside the block.

        It gets the engine, and the position in its design of each column that can be tested.
        """
        structure, resources = self.structure, self.resources
        table, kernels = self._read(numbers)
        if not (kept := [numbers[m] for m in table.positions if m < len(numbers)]):
            yield None, {}
            return
        with computing(table.sample):
            kernels = [kernels[m] for m in table.positions]
            design = Design.of(table.sample, kernels, len(kept), self.seed, resources, table.gaps)
            engine = Engine(arrange(design, structure, keeps_gaps=True))
            for m, reason in engine.lost.items():
                self.skipped[self.columns[kept[m]][0]] = (
                    Skip(reason)
                    if isinstance(reason, str)
                    else Skip("too broken by gaps", error=reason)
                )
            self._check_testable()
            yield engine, {j: m for m, j in enumerate(kept) if m not in engine.lost}

    def count_rows(self) -> int:
        """Read columns until one can be tested, since Dask does not know its length before."""
        for number in range(len(self.columns)):
            if len((table := self._read([number])[0]).positions) > len(self.structure.conditions):
                return table.sample.n_stored
        raise AssertionError("`_read` refuses a table without two columns that can be tested.")

    def _read(self, numbers: Sequence[int]) -> tuple[ScreenedTable, list[Kernel]]:
        """Read some columns and the given ones, and return their kernels too."""
        named = [self.columns[j] for j in numbers] + self.structure.conditions
        kernels = [self.kernels[j] for j in numbers] + self.kernels[len(self.columns) :]
        domains = [choice._domain for choice in kernels]
        table = read_rows(
            named, domains, self.nan_policy, self.structure, self.resources, len(numbers)
        )
        self.skipped.update(table.skipped)
        self._check_testable()
        return table, kernels

    def count_pairs(self) -> int:
        """Count the pairs of the columns that have not been skipped."""
        count = len(self.columns) - len(self.skipped)
        return math.comb(count, 2) if self.target is None else count - 1

    def _check_testable(self) -> None:
        """Refuse a map whose target was skipped, or that is left with fewer than two columns."""
        if self.target is not None and (name := self.columns[self.target][0]) in self.skipped:
            raise ValueError(
                f"The target {name!r} cannot be tested: it is {self.skipped[name].reason}."
            )
        require_two(len(self.columns) - len(self.skipped), self.skipped)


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
            some = first_few(names, 10, repr)
            raise ValueError(f"`target` {name!r} is not among the columns: {some}.")
        return arguments.left, name
    return [*arguments.left, (name, target)], name
