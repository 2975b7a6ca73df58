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
    weights: Any = None
    strata: Any = None
    counts: Any = None
    may_permute: bool = True
    """Without it, even exchangeable rows are dealt into units."""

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
        weights: Any = None,
        strata: Any = None,
        counts: Any = None,
        is_conditional: bool = False,
    ) -> "Structure":
        """Check the arguments, and take the columns that they name out of a table."""
        time = bool(time) if isinstance(time, np.bool_) else arguments.column_for("time", time)
        dates = arguments.dates_in_index() if time is True else None
        if dates is not None or not isinstance(time, bool | None):
            time = Clock.of(time if dates is None else dates)
        for name, value in {"clusters": clusters, "strata": strata, "weights": weights}.items():
            if isinstance(value, bool | np.bool_):
                raise ValueError(f"`{name}` must be a column or its name, not {value!r}.")
        clusters = arguments.column_for("clusters", clusters)
        groups = arguments.column_for("groups", groups)
        amounts = {"weights": weights, "strata": strata, "counts": counts}
        amounts = {name: arguments.column_for(name, value) for name, value in amounts.items()}
        columns = tuple(name_columns(arguments.columns_for("given", given) or given, "z"))
        is_conditional = is_conditional or bool(columns) or groups is not None
        lags = _checked_lags(lags)
        structure = cls(
            columns, groups, time, lags, clusters, is_conditional, dates is not None, **amounts
        )
        for name, value in amounts.items():
            if value is not None and structure.has_time:
                raise ValueError(
                    f"`{name}` cannot be combined with `time`, since a series has one row for each "
                    "step, and its steps are not sampled. For a panel, pass only `clusters`."
                )
        if lags is not None and not structure.has_time:
            raise ValueError("`lags` needs `time`. Pass time=True if the rows are in time order.")
        return structure

    @property
    def has_time(self) -> bool:
        return self.time is not None and self.time is not False

    @property
    def is_survey(self) -> bool:
        return self.weights is not None or self.strata is not None

    @property
    def named(self) -> list[str]:
        """The arguments in use that only the default test can honour."""
        values = {name: getattr(self, name) for name in ("clusters", "weights", "strata", "counts")}
        values = {"time": self.time or None} | values
        return [f"`{name}`" for name, value in values.items() if value is not None]

    @property
    def is_unstated(self) -> bool:
        """Whether the rows are only taken to be independent, and should be checked."""
        return self.time is None and not self.named

    @property
    def default_lags(self) -> int:
        return _DEFAULT_CONDITIONAL_LAGS if self.is_conditional else _DEFAULT_LAGS

    @property
    def conditions(self) -> list[tuple[str, Any]]:
        """The given columns, followed by any groups, which are one more given category."""
        return list(self.given) if self.groups is None else [*self.given, ("groups", self.groups)]

    @property
    def keys(self) -> list[Key]:
        """The columns to read after all the others: times, clusters, strata and weights."""
        keys = []
        if isinstance(self.time, Clock):
            keys.append(Key("time", self.time.instants, "numbers"))
            if self.time.local is not None:
                keys.append(Key("time", self.time.local, "numbers"))
        if self.clusters is not None:
            keys.append(Key("clusters", self.clusters))
        if self.strata is not None:
            keys.append(Key("strata", self.strata))
        if self.weights is not None:
            keys.append(Key("weights", self.weights, is_amount=True))
        return keys


def _checked_lags(lags: Any) -> int | None:
    if lags is None:
        return None
    is_number = isinstance(lags, numbers.Real) and not isinstance(lags, bool)
    if not (is_number and lags >= 0 and lags % 1 == 0):
        raise ValueError(f"`lags` must be a whole number of steps, from 0 up, not {lags!r}.")
    return int(lags)
