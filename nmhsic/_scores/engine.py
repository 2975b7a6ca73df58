"""The engine, which tests and describes any subsets of a design's variables.

Its steps each have a file or a folder here: the `design` of the rows, each variable's `scores`, the
step to `adjust` them, the `sums` of their products, the `nulls`, the rule to `combine` p-values,
and the step to `describe` a finding. The design decides between the two nulls.

- Exchangeable rows need no adjustment, and are judged by permutations. `by_tables.py` counts the
  pairs of single columns. `by_kernels.py` takes the subsets that no table can stand for, and
  hands those with a variable of several numbers to `by_moments.py`.
- All other rows are judged by the sandwich, in `by_sandwich.py`.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._data.errors import TooFewRowsError
from nmhsic._scores.adjust.adjusted import Adjusted, adjust, adjust_within
from nmhsic._scores.adjust.given import Regressions
from nmhsic._scores.by_kernels import by_kernels
from nmhsic._scores.by_sandwich import by_sandwich, with_part_within
from nmhsic._scores.by_tables import by_tables
from nmhsic._scores.describe.adjusted_cells import pictures_of
from nmhsic._scores.design import Design
from nmhsic._scores.findings import FEWEST_ROWS, Findings, Question


class Engine:
    """This holds a design's scores, adjusted once, for any number of tests."""

    def __init__(self, design: Design, regressions: Regressions | None = None) -> None:
        """``regressions`` may hold earlier fits on the design's rows."""
        self.design = design
        self.adjusted = None if design.is_exchangeable else adjust(design, regressions)

    @property
    def lost(self) -> Mapping[int, str | TooFewRowsError]:
        """The reasons why the adjustment has left nothing of some variables to test."""
        return self.adjusted.lost if self.adjusted else {}

    @functools.cached_property
    def _within(self) -> Adjusted | None:
        return None if self.adjusted is None else adjust_within(self.adjusted)

    def test(self, families: Sequence[HostArray], question: Question) -> list[Findings]:
        """Test some families of subsets, each of shape (subsets, order). The pairs come first."""
        if self.adjusted is None:
            return self._by_permutations(families, question)
        found = [by_sandwich(self.adjusted, members, question) for members in families]
        if self._within is not None:
            within = by_sandwich(self._within, families[0], question)
            found[0] = with_part_within(found[0], within, question)
        if question.is_for_map:
            found[0].shared["pictures"] = self.pictures(families[0], found[0].lag)
        return found

    def pictures(self, pairs: HostArray, lags: HostArray) -> dict[str, Any] | None:
        """Count the cells of some pairs, each at its lag, in a pass of their own."""
        return pictures_of(self.design, self.adjusted, pairs, lags)

    def _by_permutations(self, families: Sequence[HostArray], question: Question) -> list[Findings]:
        pairs, *larger = families
        found = by_tables(self.design, pairs, question)
        left = np.flatnonzero(np.isnan(found.log_pvalue) & ~(found.n < FEWEST_ROWS))
        of_pairs, *of_larger = by_kernels(self.design, [pairs[left], *larger], question)
        # A named kernel's features give a better strength than its bins, and the interval follows.
        shift = of_pairs.strength - found.strength[left]
        of_pairs.strength_high = (found.strength_high[left] + shift).clip(0, 1)
        low = found.strength_low[left]
        of_pairs.strength_low = np.where(low > 0, low + shift, low).clip(0, 1)
        found.update(left, of_pairs)
        return [found, *of_larger]
