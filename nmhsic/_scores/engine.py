"""The engine, which tests and describes any subsets of a design's variables.

Its steps each have a file or a folder here: the `design` of the rows, each variable's `scores`, the
step to `adjust` them, the `sums` of their products, the `nulls`, the rule to `combine` p-values,
and the step to `describe` a finding. The design decides between the two nulls.

- Exchangeable rows need no adjustment, and are judged by permutations. `by_tables.py` counts the
  pairs of single columns. `by_kernels.py` takes the subsets that no table can stand for.
- All other rows are judged by the sandwich, in `by_sandwich.py`.
"""

from collections.abc import Mapping, Sequence

from nmhsic._common.arrays import HostArray
from nmhsic._data.errors import TooFewRowsError
from nmhsic._scores.adjust.adjusted import adjust
from nmhsic._scores.adjust.given import Regressions
from nmhsic._scores.by_sandwich import by_sandwich
from nmhsic._scores.describe.adjusted_cells import pictures_of
from nmhsic._scores.design import Design
from nmhsic._scores.findings import Findings, Question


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

    def test(self, families: Sequence[HostArray], question: Question) -> list[Findings]:
        """Test some families of subsets, each of shape (subsets, order). The pairs come first."""
        assert self.adjusted
        found = [by_sandwich(self.adjusted, members, question) for members in families]
        if question.is_for_map:
            found[0].shared["pictures"] = pictures_of(self.adjusted, families[0], found[0].lag)
        return found
