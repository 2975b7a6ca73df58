"""Read a table for a selection, a block of columns at a time, and keep only a byte of each cell."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._api.reading import kernels_for, read_rows, rows_that_count
from nmhsic._common.arrays import Array, is_device_array, on_device_of, spans, to_host, upload
from nmhsic._common.warnings import each_warning_once
from nmhsic._compute import for_work
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import computing
from nmhsic._compute.resources import Resources
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import MemorySample
from nmhsic._data.screening import complete_rows
from nmhsic._data.skipping import Skip
from nmhsic._data.tables import Arguments, check_distinct, first_on_device, name_columns
from nmhsic._scores.adjust.adjusted import ABSORBED
from nmhsic._scores.arrange.rows import arrange
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.scores.coded import Coded, code_columns
from nmhsic._scores.select.model import Target
from nmhsic._scores.structure import Structure
from nmhsic._scores.units import FEWEST_UNITS
from nmhsic.kernels import Discrete

_BYTES_PER_VALUE = 24
"""Reading a block takes this much for each value, and a quarter of the memory."""
_MOST_CLASSES, _ROWS_PER_CLASS = 30, 5
_WEIGHT_OF_SPREAD = 0.25
"""A number's second score, which shows its spread, counts this much beside its first."""
_WORK_PER_VALUE, _WORK_PER_COLUMN = 100, 150_000


@dataclass(frozen=True)
class SelectionTable:
    """The candidates are known by their places in ``labels``, and the given columns follow."""

    labels: list[Hashable]
    given: tuple[str, ...]
    target_names: tuple[str, ...]
    coded: dict[int, Coded]
    skipped: dict[str, Skip]
    target: Target
    design: Design
    backend: ArrayBackend
    n: int
    n_dropped: int

    @property
    def n_candidates(self) -> int:
        return sum(j < len(self.labels) for j in self.coded)

    @classmethod
    def of(
        cls,
        arguments: Arguments,
        target: Any,
        structure: Structure,
        nan_policy: str,
        seed: int,
        resources: Resources,
    ) -> "SelectionTable":
        if not (targets := name_columns(arguments.columns_for("target", target) or target, "y")):
            raise ValueError("`target` must be a column, several columns or their names.")
        columns = arguments.left
        check_distinct(name for name, _ in columns)
        structure = replace(structure, may_permute=False, lags=0 if structure.has_time else None)
        reader = _Reader(targets, structure, seed, resources, first_on_device(columns))
        with each_warning_once():
            design, n, n_dropped = reader.read_target(nan_policy)
            work = len(columns) * (_WORK_PER_VALUE * n + _WORK_PER_COLUMN)
            backend = for_work(design.backend, work)
            subject = f"Selecting among {len(columns):,} columns of {n:,} rows"
            # Each value has a code of one byte, which is copied into a stack, and one to spare.
            backend.require_memory(3 * n * len(columns), subject, "fewer")
            with computing(design.sample):
                scores = _target_of(design, backend)
            candidates = [*columns, *structure.given]
            for block in spans(len(candidates), resources.max_memory // (4 * _BYTES_PER_VALUE * n)):
                reader.read_candidates(candidates[block], block.start, backend)
        if not any(j < len(columns) for j in reader.coded):
            errors = (skip.error for skip in reader.skipped.values() if skip.error)
            raise next(
                errors, ValueError("The table has no column that varies, beside the target.")
            )
        labels = [arguments.labels[name] for name, _ in columns]
        given, target = (tuple(name for name, _ in some) for some in (structure.given, targets))
        coded, skipped = reader.coded, reader.skipped
        return cls(labels, given, target, coded, skipped, scores, design, backend, n, n_dropped)


class _Reader:
    """Every block is read beside the same given columns and keys, and so has the same rows."""

    def __init__(
        self,
        targets: list[tuple[str, Any]],
        structure: Structure,
        seed: int,
        resources: Resources,
        like: Array | None,
    ) -> None:
        """If the table is on the device of ``like``, whatever is read on the host goes there."""
        self._targets, self._structure, self._like = targets, structure, like
        self._seed, self._resources = seed, replace(resources, progress=False)
        self.coded: dict[int, Coded] = {}
        self.skipped: dict[str, Skip] = {}

    def read_target(self, nan_policy: str) -> tuple[Design, int, int]:
        """Return the design of the target, and the numbers of its complete and dropped rows."""
        design, _ = self._read(self._targets, are_optional=False)
        with computing(design.sample):
            complete = complete_rows(
                rows_that_count(design.sample, self._structure), [], nan_policy
            )
            if complete.n < FEWEST_UNITS:
                message = f"A selection needs at least {FEWEST_UNITS} rows; got {complete.n}."
                raise TooFewRowsError(message, complete.n)
            kernels = list(design.kernels)
            for m in design.tested:
                if (variable := complete.variables[m]).is_constant:
                    raise ValueError(f"The target {variable.name!r} is constant.")
                if variable.is_numeric and not variable.low[0] % 1 and not variable.high[0] % 1:
                    values = count_levels(complete, [m])[m].values
                    most = min(_MOST_CLASSES, complete.n // _ROWS_PER_CLASS)
                    if 2 < len(values) <= most and not np.any(values % 1):
                        kernels[m] = Discrete()
            design = arrange(replace(design, kernels=kernels), self._structure, keeps_gaps=True)
        return design, complete.n, complete.n_dropped

    def read_candidates(
        self, named: list[tuple[str, Any]], first: int, backend: ArrayBackend
    ) -> None:
        """Code some columns, whose numbers start from ``first``."""
        design, positions = self._read(named, are_optional=True)
        with computing(design.sample):
            design = arrange(design, self._structure, keeps_gaps=True)
            sample = design.sample.gathered()
            new, absorbed = _innovations(design) if design.timeline else (sample, set())
            usable = []
            for m in design.tested:
                if (variable := sample.variables[m]).width > 1:
                    self.skipped[variable.name] = Skip("made of several columns")
                elif variable.is_constant or variable.n_missing == sample.n:
                    self.skipped[variable.name] = Skip("constant on the rows that are used")
                elif m in absorbed or new.variables[m].is_constant:
                    self.skipped[variable.name] = Skip(ABSORBED)
                else:
                    usable.append(m)
            coded = code_columns(new, usable, self._seed, backend)
        self.coded |= {first + positions[m]: coded[m] for m in usable}

    def _read(
        self, named: Sequence[tuple[str, Any]], are_optional: bool
    ) -> tuple[Design, list[int]]:
        """Start a design in memory. The target is read last, so that the rows must line up."""
        structure, extra = self._structure, self._targets[:1] if are_optional else []
        columns, count = [*named, *extra], len(named) if are_optional else 0
        kernels = kernels_for(None, columns, structure)
        columns += structure.conditions
        table = read_rows(
            columns, ["auto"] * len(columns), "omit", structure, self._resources, count
        )
        self.skipped |= table.skipped
        n_tested = sum(m < len(named) + len(extra) for m in table.positions)
        sample, kernels = table.sample.gathered(), kernels[: len(table.positions)]
        if (like := self._like) is not None and not is_device_array(sample.like):
            with on_device_of(like):
                sample = replace(sample, arrays=[upload(to_host(a), like) for a in sample.arrays])
        design = Design.of(sample, kernels, n_tested, self._seed, self._resources, table.gaps)
        return replace(design, tested=design.tested[: n_tested - len(extra)]), table.positions


def _innovations(design: Design) -> tuple[MemorySample, set[int]]:
    """Return what is new in each tested series, and those that have nothing new."""
    adjusted = Engine(replace(design, given=(), is_conditional=False)).adjusted
    assert adjusted is not None
    sample = design.sample.gathered()
    variables, arrays = list(sample.variables), list(sample.arrays)
    for m in design.tested:
        if m in adjusted.series and variables[m].width == 1:
            shown, rows = adjusted.series[m].shown
            variables[m], arrays[m] = shown.columns(np.zeros(1, int)), rows[:, :1]
            variables[m] = replace(variables[m], n_missing=shown.n_missing)
    absorbed = set(design.tested) - set(adjusted.series)
    return replace(sample, variables=tuple(variables), arrays=arrays), absorbed


def _target_of(design: Design, backend: ArrayBackend) -> Target:
    """Return the target's scores, less what any given columns and its own past explain."""
    adjusted, xp = Engine(design).adjusted, backend.xp
    assert adjusted is not None
    for m, reason in adjusted.lost.items():
        name = design.sample.variables[m].name
        raise (
            reason
            if isinstance(reason, Exception)
            else ValueError(f"The target {name!r} is {reason}.")
        )
    values = {m: series.values for m, series in adjusted.series.items()}
    values, pieces = values or adjusted.table.values(design.tested)[0], []
    presence = xp.prod(xp.stack([some[0, :] for some in values.values()]), axis=0)
    for m, some in values.items():
        scores = adjusted.table.scores[m]
        matrix = (
            np.eye(min(scores.rank, 2), scores.rank) * np.c_[[1, _WEIGHT_OF_SPREAD][: scores.rank]]
        )
        if not scores.is_ordered:
            variances, vectors = np.linalg.eigh(scores.metric)
            matrix = (vectors * np.sqrt(variances.clip(0) / variances[-1])).T[::-1]
        pieces.append(backend.upload(matrix.copy()) @ some[1:, :] * presence)
    is_ordered = len(values) == 1 and scores.is_ordered
    key = design.sample.gathered().arrays[-1]
    return Target(xp.concat(pieces), is_ordered, presence, key, adjusted.table.units)
