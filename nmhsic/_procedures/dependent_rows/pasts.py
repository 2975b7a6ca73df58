"""The tables on which the conditional test runs when the rows are steps in time."""

from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, take, to_host
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.sample import MemorySample, Variable, surveyed
from nmhsic._procedures.conditional.kernels import GivenKernel
from nmhsic._scores.adjust.forecasts import find_forecasts
from nmhsic._scores.adjust.innovations import unbroken_lengths
from nmhsic._scores.adjust.series import laid_out
from nmhsic._scores.design import FEWEST_STEPS, SeriesRows
from nmhsic.kernels import Discrete
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._product import Default

_ROWS_FOR_TWO_STEPS = 1000
"""With fewer, the regressions could not follow two past values of every series."""


@dataclass(frozen=True)
class _Column:
    """One variable of a table, whose values lie along the slots of the timeline."""

    variable: Variable
    kernel: Kernel
    values: Array
    """Its shape is (slots, columns), with NaN where it is absent."""
    delay: int = 0
    """The table holds it as it was so many steps earlier."""


@dataclass(frozen=True)
class Pasts:
    """Each tested variable, and what stands for its past: its last values and a linear forecast.

    The forecast reaches further back, and carries the trend and the seasons. It is also taken off
    the tested variable, which changes no hypothesis and leaves the regressions less to do.
    """

    rows: SeriesRows
    tested: list[_Column]
    pasts: list[list[_Column]]
    given: list[_Column]
    depth: int
    """This is the number of last values that stand for a past, which is 1 or 2."""

    @classmethod
    def of(cls, rows: SeriesRows, count: int) -> "Pasts":
        """Forecast the first ``count`` variables, which are the tested ones."""
        arrays = laid_out(rows.sample, rows.timeline)
        is_long = rows.sample.n >= max(_ROWS_FOR_TWO_STEPS, 8 * rows.timeline.n_series)
        columns = list(map(_Column, rows.variables, rows.kernels, arrays))
        tested, pasts, depth = [], [], 1 + is_long
        for column in columns[:count]:
            past = [
                replace(single, delay=delay)
                for delay in range(1, depth + 1)
                for single in _single_columns(column)
            ]
            if column.kernel == Default():
                found = find_forecasts(column.values, column.variable, rows.timeline, rows.backend)
                number = column.variable.columns(np.zeros(1, int))
                number = replace(number, levels=(None,))
                past += [
                    _Column(number, GivenKernel(), values[:, None]) for values in found.forecasts
                ]
                column = replace(column, values=found.errors)
            tested.append(column)
            pasts.append(past)
        return cls(rows, tested, pasts, columns[count:], depth)

    def table(self, leader: int | None, lag: int) -> tuple[MemorySample, list[Kernel], HostArray]:
        """Set one variable and its past back by ``lag`` steps, beside the others.

        The given columns reach back as far as that, even if there is no ``leader``.

        Returns the complete rows of the tested and then the given columns, their kernels, and the
        slots that those rows come from.
        """

        def moved(m: int, column: _Column) -> _Column:
            return replace(column, delay=column.delay + lag * (m == leader))

        columns = [moved(m, column) for m, column in enumerate(self.tested)] + self.given
        columns += [moved(m, column) for m, past in enumerate(self.pasts) for column in past]
        for delay in range(1, lag + self.depth + 1):
            columns += [replace(column, delay=delay) for column in self.given]

        xp, reach = self.rows.backend.xp, lag + self.depth
        slots = np.flatnonzero(unbroken_lengths(self.rows.timeline.rows >= 0) > reach)
        for column in columns:
            slots = slots[~to_host(xp.isnan(column.values[:, 0]))[slots - column.delay]]
        if len(slots) < FEWEST_STEPS:
            raise TooFewRowsError(
                f"Only {len(slots)} rows have the {reach} earlier steps that the test needs, and "
                f"it takes {FEWEST_STEPS}. Pass fewer `lags`, or leave out `time`."
            )
        arrays = [take(column.values, slots - column.delay) for column in columns]
        variables = map(surveyed, (column.variable for column in columns), arrays)
        table = MemorySample(tuple(variables), len(slots), 0, arrays)
        return table, [column.kernel for column in columns], slots


def _single_columns(column: _Column) -> list[_Column]:
    """Split a tested variable into single columns, with kernels that suit given columns."""
    kernel = Discrete() if column.kernel == Discrete() else GivenKernel()
    return [
        _Column(column.variable.columns(np.array([j])), kernel, column.values[:, j : j + 1])
        for j in range(column.variable.width)
    ]
