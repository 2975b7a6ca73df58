"""The arguments that say how the rows belong together, before any of them is read."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._data.clock import Clock
from nmhsic._data.screening import Key
from nmhsic._data.tables import Arguments, name_columns

_DEFAULT_LAGS, _DEFAULT_CONDITIONAL_LAGS = 5, 2
"""A conditional test has fewer, since every lag adds the given columns' values at that lag."""


@dataclass(frozen=True)
class Structure:
    """What the user has said about the rows. The columns are as they were passed."""

    given: tuple[tuple[str, Any], ...] = ()
    """These are single columns, with their names."""
    groups: Any = None
    time: Clock | bool | None = None
    lags: int | None = None
    clusters: Any = None
    is_conditional: bool = False
    """Whether the hypothesis is conditional. With ``time``, it is then given the pasts too."""
    is_time_from_index: bool = False
    """Whether the user passed time=True, and the rows' index has supplied their dates."""

    @classmethod
    def of(
        cls,
        arguments: Arguments,
        *,
        time: Any,
        lags: Any,
        clusters: Any,
        groups: Any = None,
        given: Any = None,
        is_conditional: bool = False,
    ) -> "Structure":
        """Check the arguments, and take the columns that they name out of a table."""
        time = bool(time) if isinstance(time, np.bool_) else arguments.column_for("time", time)
        dates = arguments.dates_in_index() if time is True else None
        if dates is not None or not isinstance(time, bool | None):
            time = Clock.of(time if dates is None else dates)
        if isinstance(clusters, bool | np.bool_):
            raise ValueError(f"`clusters` must be labels or a column's name, not {clusters!r}.")
        clusters = arguments.column_for("clusters", clusters)
        groups = arguments.column_for("groups", groups)
        columns = tuple(name_columns(arguments.columns_for("given", given) or given, "z"))
        is_conditional = is_conditional or bool(columns) or groups is not None
        lags = _checked_lags(lags)
        structure = cls(columns, groups, time, lags, clusters, is_conditional, dates is not None)
        if lags is not None and not structure.has_time:
            raise ValueError("`lags` needs `time`. Pass time=True if the rows are in time order.")
        return structure

    @property
    def has_time(self) -> bool:
        return self.time is not None and self.time is not False

    @property
    def is_dependent(self) -> bool:
        return self.has_time or self.clusters is not None

    @property
    def is_unstated(self) -> bool:
        """Whether the rows are only taken to be independent, and should be checked."""
        return self.time is None and self.clusters is None

    @property
    def default_lags(self) -> int:
        return _DEFAULT_CONDITIONAL_LAGS if self.is_conditional else _DEFAULT_LAGS

    @property
    def conditions(self) -> list[tuple[str, Any]]:
        """The given columns, followed by any groups, which are one more given category."""
        return list(self.given) if self.groups is None else [*self.given, ("groups", self.groups)]

    @property
    def keys(self) -> list[Key]:
        """The columns to read after all the others: any times, their local clock, and clusters."""
        keys = []
        if isinstance(self.time, Clock):
            keys.append(Key("time", self.time.instants, "numbers"))
            if self.time.local is not None:
                keys.append(Key("time", self.time.local, "numbers"))
        if self.clusters is not None:
            keys.append(Key("clusters", self.clusters))
        return keys


def _checked_lags(lags: Any) -> int | None:
    if lags is None:
        return None
    is_number = isinstance(lags, numbers.Real) and not isinstance(lags, bool)
    if not (is_number and lags >= 0 and lags % 1 == 0):
        raise ValueError(f"`lags` must be a whole number of steps, from 0 up, not {lags!r}.")
    return int(lags)
