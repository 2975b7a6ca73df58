"""What is new in a series at each step: the part that its own past and the calendar do not give.

Testing the innovations of two series, and not the series themselves, goes back to Haugh (1976).
Every choice here looks at one variable alone, so none of them can create dependence.
"""

from dataclasses import dataclass

from nmhsic._compute.array import ArrayBackend
from nmhsic._data.timeline import Timeline
from nmhsic._scores.adjust.time.autoregression import less_last_value, remove_autoregression
from nmhsic._scores.adjust.time.cycles import hidden_period, remove_spectral_lines, remove_waves
from nmhsic._scores.adjust.time.effects import Effects, Series, TimeFactor, absorb


@dataclass(frozen=True)
class Filter:
    """This turns any series on one timeline into its innovations."""

    timeline: Timeline
    effects: Effects
    backend: ArrayBackend

    def __call__(self, series: Series) -> Series:
        return self.innovations(self.levels(series))

    def levels(self, series: Series) -> Series:
        """Take off the effects that lags would otherwise be spent on copying, noise and all."""
        if self.timeline.instants is not None:
            series = remove_waves(series, self.timeline, self.backend)
        effects = self.effects.in_levels
        series = absorb(series, effects.fixed, self.backend)
        # A season shows more clearly once the series no longer wanders.
        shown = effects.remove(less_last_value(series, self.backend), self.backend).factors
        return series if shown == series.factors else absorb(series, shown, self.backend)

    def innovations(self, levels: Series) -> Series:
        """Take off an autoregression, and then whatever cycles and effects are left.

        That order is safe because a linear filter turns a cycle into a cycle of the same length.
        """
        timeline, backend = self.timeline, self.backend
        series = self.effects.remove(remove_autoregression(levels, timeline, backend), backend)
        if (period := hidden_period(series)) is not None:
            series = Effects([], [TimeFactor(timeline.steps % period)]).remove(series, backend)
        return absorb(remove_spectral_lines(series, backend), self.effects.fixed, backend)
