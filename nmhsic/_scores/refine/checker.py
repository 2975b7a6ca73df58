"""Find the two functions that carry a conditional finding, and put them to the finer fit."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._common.runner import Runner
from nmhsic._scores.adjust.adjusted import MODIFIERS, Adjusted
from nmhsic._scores.adjust.roughness import PRIOR_IF_ROUGH
from nmhsic._scores.adjust.series import delayed
from nmhsic._scores.refine.check import Check
from nmhsic._scores.refine.grids import FinerFit, Grids
from nmhsic._scores.survey import weights_in

_BYTES_PER_ROW, _BYTES_PER_VALUE, _BYTES_TO_KEEP_GRIDS = 400, 80, 600
"""The finer fit holds this much for a row, for each of its values, and to use its cells again."""


@dataclass(frozen=True)
class Claim:
    """A significant test of one subset, with the block that had the most evidence."""

    test: int
    members: HostArray
    delays: HostArray
    sizes: tuple[int, ...]
    """The number of each member's leading scores in that block."""
    weight: float = 1.0
    """That block's weight in its test."""
    is_varying: bool = False


@dataclass(frozen=True)
class Checker:
    """This checks claims on one row in every ``stride``, so that it keeps within `max_memory`.

    Each claim gets a fit of its own, so its verdict does not depend on the other columns.
    """

    adjusted: Adjusted
    claims: Sequence[Claim]
    """These are the claims that will be checked first, which name all the variables."""
    pasts: Sequence[int]
    stride: int

    @classmethod
    def of(cls, adjusted: Adjusted, claims: Sequence[Claim], pasts: Sequence[int]) -> "Checker":
        design = adjusted.design
        needed = design.sample.n * (_BYTES_PER_ROW + _BYTES_PER_VALUE * (2 + len(design.given)))
        return cls(adjusted, claims, pasts, math.ceil(needed / design.resources.max_memory))

    @property
    def runner(self) -> Runner:
        """The threads among which the claims may be shared out."""
        runner = self.adjusted.table.backend.runner
        return runner if self._has_room and self.adjusted.design.timeline is None else Runner()

    def check(self, claim: Claim, has_failed: bool = False) -> Check:
        """Check one claim. ``has_failed`` says that the smooth fit has misled on another."""
        design = self.adjusted.design
        factors, codes, grids = self._rows_of(claim)
        is_complete = np.all([scores[0] > 0 for scores in factors], axis=0)
        sizes = (*claim.sizes, math.inf)
        blocks = [
            scores[1 : 1 + min(size, len(scores))]
            for scores, size in zip(factors, sizes, strict=False)
        ]
        if design.is_survey:  # the product, and the first function's local means, are then weighted
            blocks[0] = blocks[0] * self._weights
        x, y, *others = _leading_functions([block * is_complete for block in blocks])
        functions = np.array([math.prod(others, start=x), y])
        functions -= is_complete * functions.sum(axis=1, keepdims=True) / max(is_complete.sum(), 1)
        first, second = (self.adjusted.roughness[m] for m in claim.members[:2])
        prior = PRIOR_IF_ROUGH if has_failed else first.prior_with(second)
        runner = Runner() if len(self.claims) > 1 else self.adjusted.table.backend.runner
        fit = FinerFit.of(functions, grids, prior > 0, runner)
        return Check.of(fit, prior, len(grids.axes), codes if design.has_dependent_rows else None)

    def _rows_of(self, claim: Claim) -> tuple[list[HostArray], HostArray, Grids]:
        """Return a claim's scores on the host, the rows' units, and grids over what it is given."""
        adjusted, rows = self.adjusted, slice(None, None, self.stride)
        if adjusted.design.timeline is None:
            values, codes = self._held
            wanted = [*claim.members.tolist(), MODIFIERS] if claim.is_varying else claim.members
            if not all(m in values for m in wanted):
                values = self._on_host(list(wanted))[0]
            return [values[m] for m in wanted], codes, self._grids
        (tables,) = adjusted.tables(claim.members[None], claim.delays[None], self.pasts)
        wanted = list(tables.table.scores)[: len(claim.members) + claim.is_varying]
        scores, key = tables.table.values(wanted)
        factors = [to_host(scores[m])[:, rows] for m in wanted]
        is_present = factors[0][0] > 0
        moved = sorted(zip(claim.members.tolist(), claim.delays.tolist(), strict=True))
        lasts = [delayed(adjusted.series[m].past[-1:, :], delay) for m, delay in moved]
        axes = [*self._given_columns, *((to_host(last)[0, rows], False) for last in lasts)]
        grids = Grids([(column[is_present], kind) for column, kind in axes])
        return [some[:, is_present] for some in factors], to_host(key)[rows, 0][is_present], grids

    @functools.cached_property
    def _variables(self) -> list[int]:
        variables = np.unique([claim.members for claim in self.claims]).tolist()
        return [*variables, MODIFIERS] if any(c.is_varying for c in self.claims) else variables

    @functools.cached_property
    def _has_room(self) -> bool:
        """Whether there are several claims, and memory for all their scores, cells and threads."""
        design, table = self.adjusted.design, self.adjusted.table
        per_row = sum(16 * (1 + table.scores[m].rank) for m in self._variables)
        per_row += _BYTES_TO_KEEP_GRIDS + _BYTES_PER_ROW * table.backend.runner.workers
        return len(self.claims) > 1 and per_row * design.sample.n <= design.resources.max_memory

    @functools.cached_property
    def _held(self) -> tuple[dict[int, HostArray], HostArray]:
        """The scores of all the claims if there is room for them, or else those of the first."""
        first = self.claims[0]
        of_first = [*first.members.tolist(), MODIFIERS][: len(first.members) + first.is_varying]
        return self._on_host(self._variables if self._has_room else of_first)

    def _on_host(self, wanted: Sequence[int]) -> tuple[dict[int, HostArray], HostArray]:
        table = self.adjusted.table
        if self.stride > 1:
            table = replace(
                table, sample=table.sample.at(np.arange(0, table.sample.n, self.stride))
            )
        values, key = table.values(wanted)
        return {m: to_host(values[m]) for m in wanted}, to_host(table.units.assign(key)[0])

    @functools.cached_property
    def _weights(self) -> HostArray:
        sample = self.adjusted.design.sample
        return to_host(weights_in(sample.only([-1]).take([np.arange(0, sample.n, self.stride)])))

    @functools.cached_property
    def _given_columns(self) -> list[tuple[HostArray, bool]]:
        design = self.adjusted.design
        rows = np.arange(0, design.sample.n, self.stride)
        columns = (
            design.sample.only(design.given).take([rows] * len(design.given))
            if design.given
            else []
        )
        return [
            (to_host(column)[:, 0], design.is_category(j))
            for j, column in zip(design.given, columns, strict=True)
        ]

    @functools.cached_property
    def _grids(self) -> Grids:
        return Grids(self._given_columns, keeps_cells=self._has_room)


def _leading_functions(blocks: Sequence[HostArray]) -> list[HostArray]:
    """Return one combination of each member's scores, whose product has about the largest sum.

    Each member's scores have the shape (scores, rows).
    """
    operands = [operand for i, block in enumerate(blocks) for operand in (block, [i + 1, 0])]
    totals = np.einsum(*operands, list(range(1, len(blocks) + 1)), optimize=len(blocks) == 2)
    functions = []
    for i, block in enumerate(blocks):
        unfolded = np.moveaxis(totals, i, 0).reshape(len(block), -1)
        vector = np.linalg.svd(unfolded, full_matrices=False)[0][:, 0]
        functions.append(vector * np.sign(vector[np.abs(vector).argmax()]) @ block)
    return functions
