"""The effects of a series' unit, period, spacing and season: their means are taken off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.timeline import Timeline
from nmhsic._scores.units import equal_runs, is_panel

_ROWS_PER_EFFECT = 1.8
"""A cycle that comes round twice has enough, even after the lags have taken some rows."""
_Z_SCORE_OF_AN_EFFECT = 2.8
"""A missed season biases the products, and a needless one costs degrees of freedom."""
_MOST_SEASONS = 5
_LONGEST_SHORT_SEASON = 32
_ROWS_PER_TIME, _ROWS_PER_PERIOD = 5, 20
"""If a panel has fewer rows at each time than the first, its periods each take the second."""
_MOST_SWEEPS, _SHARE_THAT_IS_SETTLED = 100, 1e-8
"""Several factors are taken off in turn, until a sweep removes only this share of the variance."""


@dataclass(frozen=True, eq=False)
class TimeFactor:
    """A factor sorts the slots into levels, each of which may have a mean of its own."""

    codes: HostArray
    """Their shape is (slots,)."""
    is_in_levels: bool = True
    """Whether it may be taken off before the autoregression, and not only off the changes.

    Among many levels with few rows, the means of a wandering series would only add noise to it.
    """
    is_charged: bool = True
    """Whether its means count in `Scores.share_fitted`. Those of the sandwich's units do not."""


@dataclass(frozen=True)
class Series:
    """One or more functions of a variable, along the slots of a timeline."""

    values: Array
    """Its shape is (functions, slots), and it is 0 where the variable is absent."""
    is_present: HostArray
    """Its shape is (slots,)."""
    factors: tuple[TimeFactor, ...] = ()
    """It has been centred within the levels of each of these."""

    @property
    def n(self) -> int:
        return int(np.count_nonzero(self.is_present))

    @property
    def n_fitted(self) -> int:
        """Count the means that the tests must allow for."""
        charged = (factor.codes[self.is_present] for factor in self.factors if factor.is_charged)
        return sum(int(np.count_nonzero(np.bincount(codes))) for codes in charged)


@dataclass(frozen=True)
class Effects:
    """The factors of a timeline, which two series could share without depending on each other."""

    fixed: Sequence[TimeFactor]
    """These are always taken off. What a test might miss of them would still add up over units."""
    optional: Sequence[TimeFactor]
    """These are taken off where a series shows them."""

    @classmethod
    def of(cls, timeline: Timeline) -> "Effects":
        is_filled, fixed = timeline.rows >= 0, []
        optional = [TimeFactor(c, c.max() < _LONGEST_SHORT_SEASON) for c in timeline.seasons]
        if timeline.n_series > 1:
            is_charged = not is_panel(timeline)
            fixed.append(TimeFactor(timeline.series, is_charged=is_charged))
            optional += [
                TimeFactor(
                    timeline.series * (season.codes.max() + 1) + season.codes,
                    season.is_in_levels,
                    is_charged,
                )
                for season in optional
                if _ROWS_PER_EFFECT * timeline.n_series * season.codes.max() < len(timeline)
            ]
            optional.append(TimeFactor(unbroken_lengths(is_filled), is_in_levels=False))
        if is_panel(timeline):
            times, periods = np.unique(timeline.steps, return_inverse=True)
            if not (is_dense := _ROWS_PER_TIME * len(times) <= is_filled.sum()):
                periods = equal_runs(timeline.steps, is_filled, is_filled.sum() // _ROWS_PER_PERIOD)
            fixed.append(TimeFactor(periods, is_in_levels=bool(is_dense)))
        if timeline.instants is not None:
            # After a longer wait, every series has changed more.
            is_first = unbroken_lengths(is_filled) <= 1
            spacings = np.where(is_first, np.inf, np.diff(timeline.instants, prepend=0).round(12))
            # By a rule of thumb, √n/2 classes leave each with 2√n rows for its mean.
            waits = equal_runs(spacings, is_filled, math.isqrt(is_filled.sum()) // 2)
            fixed.append(TimeFactor(waits, is_in_levels=False))
            optional.append(TimeFactor(np.roll(waits, 1), is_in_levels=False))
        return cls(fixed, optional)

    @property
    def in_levels(self) -> "Effects":
        """Those of the factors that may be taken off before the autoregression."""
        fixed, optional = (
            [f for f in some if f.is_in_levels] for some in (self.fixed, self.optional)
        )
        return Effects(fixed, optional)

    def remove(self, series: Series, backend: ArrayBackend) -> Series:
        """Take off the fixed effects, and then the clearest optional one, for as long as any is.

        Those that the series has lost before go again, since a filter may have brought some back.
        """
        chosen = list(dict.fromkeys([*self.fixed, *series.factors]))
        offered = [factor for factor in self.optional if factor not in chosen]
        series = absorb(series, chosen, backend)
        for _ in range(_MOST_SEASONS):
            evidence = _evidence_of(series, offered, backend)
            if max(evidence, default=0) < _Z_SCORE_OF_AN_EFFECT:
                break
            chosen.append(offered.pop(int(np.argmax(evidence))))
            series = absorb(series, chosen, backend)
        return series


def unbroken_lengths(is_present: HostArray) -> HostArray:
    """Count the present slots that lead up to each slot without a break, itself included."""
    slots = np.arange(len(is_present))
    return slots - np.maximum.accumulate(np.where(is_present, -1, slots))


def absorb(series: Series, factors: Sequence[TimeFactor], backend: ArrayBackend) -> Series:
    """Centre the functions within the levels of all these factors, by alternating projections."""
    if not factors:
        return series
    xp, values, presence = backend.xp, series.values, backend.upload(1.0 * series.is_present)
    levels = [(backend.upload(f.codes), np.bincount(f.codes, series.is_present)) for f in factors]
    for _ in range(_MOST_SWEEPS if len(factors) > 1 else 1):
        removed = 0.0
        for codes, sizes in reversed(levels):  # so that the first, the unit, is exact
            sums = to_host(backend.sums_by_code(codes, len(sizes), values)).T
            means = sums / sizes.clip(1)
            values = values - backend.gather_columns(backend.upload(means), codes) * presence
            removed += float(np.vdot(sums, means))
        if len(factors) > 1 and removed <= _SHARE_THAT_IS_SETTLED * float(xp.sum(values**2)):
            break
    return Series(values, series.is_present, tuple(dict.fromkeys([*series.factors, *factors])))


def _evidence_of(
    series: Series, factors: Sequence[TimeFactor], backend: ArrayBackend
) -> list[float]:
    """Return, for each factor, the evidence that some function's mean differs between its levels.

    A short series is summed for several factors at once, since each call to a GPU has a fixed cost.
    """
    sizes = [np.bincount(factor.codes, series.is_present) for factor in factors]
    counts = np.array([np.count_nonzero(some) for some in sizes])
    tested = np.flatnonzero((counts >= 2) & (series.n >= _ROWS_PER_EFFECT * counts)).tolist()
    xp, values, evidence = backend.xp, series.values, [0.0] * len(factors)
    squares = to_host(xp.vecdot(values, values))
    for some in (
        tested[run] for run in spans(len(tested), backend.tile // math.prod(values.shape))
    ):
        starts = np.cumsum([0, *(len(sizes[k]) for k in some)]).tolist()
        codes = np.concatenate([factors[k].codes + at for k, at in zip(some, starts, strict=False)])
        copies = xp.concat([values] * len(some), axis=1) if len(some) > 1 else values
        sums = to_host(backend.sums_by_code(backend.upload(codes), starts[-1], copies)).T
        for k, of_factor in zip(some, np.split(sums, starts[1:-1], axis=1), strict=True):
            evidence[k] = _z_of_f_test(of_factor, sizes[k], squares)
    return evidence


def _z_of_f_test(sums: HostArray, sizes: HostArray, squares: HostArray) -> float:
    """Return about the largest z-value, from sums of shape (functions, levels)."""
    n, count = sizes.sum(), np.count_nonzero(sizes)
    of_all = sums.sum(axis=1) ** 2 / n
    between, total = np.vecdot(sums, sums / sizes.clip(1)) - of_all, squares - of_all
    ratios = between / (count - 1) / ((total - between).clip(1e-12 * total + 1e-200) / (n - count))
    # Paulson's (1942) cube root makes an F ratio about normal.
    root, above, below = np.cbrt(ratios.max()), 2 / 9 / (count - 1), 2 / 9 / (n - count)
    return float(((1 - below) * root - (1 - above)) / math.sqrt(above + below * root**2))
