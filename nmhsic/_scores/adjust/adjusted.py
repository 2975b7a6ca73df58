"""The adjusted scores of all the tested variables of a design, ready to be summed."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, spans, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._common.runner import Runner
from nmhsic._common.warnings import collect_unreliable, warn_unreliable
from nmhsic._compute import for_work
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.levels import count_levels
from nmhsic._scores.adjust.given import LEVELS_TO_ABSORB, Regressions
from nmhsic._scores.adjust.roughness import Roughness
from nmhsic._scores.adjust.series import Innovations, adjust_series, delayed, given_pasts
from nmhsic._scores.adjust.time.effects import Effects
from nmhsic._scores.adjust.time.innovations import Filter
from nmhsic._scores.design import Design
from nmhsic._scores.nulls.sandwich import UnitSums, sandwich_tests
from nmhsic._scores.scores.fit import Block, Scores, fit_scores
from nmhsic._scores.sums.by_unit import Products, ScoreTable
from nmhsic._scores.survey import population_of
from nmhsic._scores.units import FEWEST_UNITS, Units

DETERMINED, PREDICTABLE = "a function of the given columns", "determined by its own past"
ABSORBED = "determined by its cluster, its time or its own past"
CONSTANT = "constant on the complete rows"
MODIFIERS = -1
"""This position holds a few functions of the given columns, along which a dependence may vary."""

_MOST_MODIFIERS, _MODIFIERS_PER_COLUMN = 24, {"ordered": 2, "category": 7}
_WORK_PER_VALUE, _WORK_PER_REGRESSED_VALUE = 2000, 10_000
"""A value costs about this many table look-ups, by which the backend is chosen."""
_VARIABLES_PER_PASS = 256
_ROWS_WORTH_THREADS = 20_000
_ROWS_TO_SEE_NESTING = 20_000
_VALUES_AT_ONCE = 2**22
"""The scores that are adjusted for each other's pasts take 32 MB at a time."""


@dataclass(frozen=True)
class Tables:
    """Where some subsets' scores are: in which table, and at which positions."""

    subsets: HostArray
    """Their positions among all that were asked for."""
    table: ScoreTable
    members: HostArray
    """Their members' positions in the table, of shape (subsets, order)."""
    modifiers: HostArray | None
    """In a conditional test, the position of each one's `MODIFIERS`, of shape (subsets,)."""


@dataclass(frozen=True)
class Adjusted:
    """The scores of a design's tested variables, by their positions."""

    design: Design
    table: ScoreTable
    lost: Mapping[int, str | TooFewRowsError]
    """It says why some variables have no scores."""
    roughness: Mapping[int, Roughness] = field(default_factory=dict)
    series: Mapping[int, Innovations] = field(default_factory=dict)
    is_nested: bool = False
    """Whether each level of some given category lies within one unit."""

    def tables(
        self, members: HostArray, delays: HostArray, pasts: Sequence[int]
    ) -> Iterator[Tables]:
        """Yield the scores of subsets whose members are taken so many steps earlier.

        Both arrays have the shape (subsets, order). In a conditional test of series, a subset is
        given its members' pasts, and those of the series in ``pasts``.
        """
        subsets, design = np.arange(len(members)), self.design
        if design.timeline is None:
            modifiers = np.full(len(members), MODIFIERS) if design.given else None
            yield Tables(subsets, self.table, members, modifiers)
        elif not design.is_conditional:
            yield Tables(subsets, self._at_all_delays, members * self._n_delays + delays, None)
        else:
            subsets = subsets[np.isin(members, list(self.series)).all(axis=1)]
            values = (5 * members.shape[1] + _MOST_MODIFIERS) * design.sample.n
            for some in spans(len(subsets), _VALUES_AT_ONCE // values):
                yield self._given_pasts(subsets[some], members, delays, pasts)

    @property
    def _n_delays(self) -> int:
        return (self.design.lags or 0) + 1

    @functools.cached_property
    def _at_all_delays(self) -> ScoreTable:
        """A table with each series at each delay, as views of one padded copy."""
        held, reach, xp = {}, self._n_delays - 1, self.table.backend.xp
        for m, series in self.series.items():
            padded = xp.concat([xp.zeros_like(series.values[:, :reach]), series.values], axis=1)
            for delay in range(reach + 1):
                values = padded[:, reach - delay : padded.shape[1] - delay]
                held[m * self._n_delays + delay] = series.scores, values
        return self._holding(held)

    def _given_pasts(
        self, subsets: HostArray, members: HostArray, delays: HostArray, pasts: Sequence[int]
    ) -> Tables:
        """Adjust each of some subsets for the pasts, and put them side by side in a new table."""
        backend, order = self.table.backend, members.shape[1]
        held: dict[int, tuple[Scores, Array]] = {}
        positions = np.arange(len(subsets) * (order + 1)).reshape(len(subsets), -1)
        for i, places in zip(subsets.tolist(), positions.tolist(), strict=True):
            moved = dict(zip(members[i].tolist(), delays[i].tolist(), strict=True))
            known = {m: 0 for m in pasts if m in self.series} | moved
            past = {m: delayed(self.series[m].past, delay) for m, delay in known.items()}
            stacked = backend.xp.concat(list(past.values()))
            series = [
                (self.series[m].scores, delayed(self.series[m].values, delay))
                for m, delay in moved.items()
            ]
            left = zip(places, given_pasts(series, stacked, backend), strict=False)
            held |= {place: found for place, found in left if found[0].rank}
            # A dependence may also vary with the members' last values and innovations.
            modifiers = backend.xp.concat(
                [
                    self._modifiers,
                    *(past[m][:1, :] for m in moved),
                    *(past[m][-1:, :] for m in moved),
                ]
            )
            metric = np.eye(modifiers.shape[0] - 1)
            held[places[-1]] = replace(self.table.scores[MODIFIERS], metric=metric), modifiers
        return Tables(subsets, self._holding(held), positions[:, :-1], positions[:, -1])

    @functools.cached_property
    def _modifiers(self) -> Array:
        return self.table.values([MODIFIERS])[0][MODIFIERS]

    def _holding(self, held: Mapping[int, tuple[Scores, Array]]) -> ScoreTable:
        key = self.design.sample.gathered().arrays[-1]
        return ScoreTable.holding(held, key, self.table.units, self.table.backend)


def adjust(design: Design, regressions: Regressions | None = None) -> Adjusted:
    """Fit and adjust the scores. ``regressions`` may hold earlier fits on the design's rows."""
    with collect_unreliable() as messages:
        adjusted = _adjust(design, regressions)
    # Each variable's fit may give the same warning, but for its number of rows.
    for message in {message.lstrip("0123456789,"): message for message in messages}.values():
        warn_unreliable(message)
    return adjusted


def adjust_within(adjusted: Adjusted) -> Adjusted | None:
    """Adjust the scores for an effect of each cluster too, unless a given category has done so.

    What does not vary within clusters simply drops out, so nothing here is worth a warning.
    """
    if adjusted.design.within is None or adjusted.is_nested:
        return None
    with collect_unreliable():
        return _adjust(adjusted.design.within, None)


def _adjust(design: Design, regressions: Regressions | None) -> Adjusted:
    sample, units = design.sample, design.units
    assert units is not None
    tested = [m for m in design.tested if not sample.variables[m].is_constant]
    per_value = _WORK_PER_REGRESSED_VALUE if design.is_conditional else _WORK_PER_VALUE
    backend = for_work(design.backend, per_value * sample.n * len(design.kernels))
    share_absorbed, is_nested = _fixed_effects(design, units)
    lost: dict[int, str | TooFewRowsError] = {}
    series: dict[int, Innovations] = {}
    if design.timeline is not None:
        series, lost = _adjust_each_series(design, tested, backend)
        scores = {m: found.scores for m, found in series.items()}
        roughness = {m: found.roughness for m, found in series.items() if found.roughness}
    elif design.given or design.fixed_effects:
        # With an effect for each cluster, or for finer levels, nothing is left between them.
        is_clustered = design.n_clusters is not None and not (is_nested or design.fixed_effects)
        effects = _design_effects(design, tested, units, backend) if is_clustered else {}
        if design.n_effective:
            effects = {m: effects.get(m, 1.0) * sample.n / design.n_effective for m in tested}
        fits, lost = _regress(design, tested, effects, backend, regressions)
        scores = {m: fit[0] for m, fit in fits.items()}
        roughness = {m: fit[1] for m, fit in fits.items() if design.given}
    else:
        scores, roughness = _plain_scores(design, tested, backend), {}
    for m, found in scores.items():
        scores[m] = replace(found, share_fitted=found.share_fitted + share_absorbed)
    series = {m: replace(found, scores=scores[m]) for m, found in series.items()}
    if design.given or (design.is_conditional and series):
        scores[MODIFIERS] = _fit_modifiers(design, backend)
    lost |= {m: CONSTANT for m in design.tested if m not in tested}
    table = ScoreTable(scores, sample, units, backend)
    return Adjusted(design, table, lost, roughness, series, is_nested)


def _plain_scores(
    design: Design, columns: Sequence[int], backend: ArrayBackend
) -> dict[int, Scores]:
    """Fit some variables' scores, which in a survey are orthonormal in its population."""
    sample, kernels = design.sample, {m: design.kernels[m] for m in columns}
    if not design.is_survey:
        return fit_scores(sample, kernels, design.seed, backend)
    scores: dict[int, Scores] = {}
    for alike in design.by_gaps([m for m in columns if sample.variables[m].n_missing < sample.n]):
        for some in (alike[run] for run in spans(len(alike), _VARIABLES_PER_PASS)):
            population = population_of(sample, some, complete_in=some[:1])
            scores |= fit_scores(population, {m: kernels[m] for m in some}, design.seed, backend)
    return {m: scores[m] for m in columns if m in scores}


def _adjust_each_series(
    design: Design, tested: Sequence[int], backend: ArrayBackend
) -> tuple[dict[int, Innovations], dict[int, str | TooFewRowsError]]:
    """Return the series' innovations, and the reasons why others have none."""
    runner = Runner()
    # The regressions have threads of their own, and their warnings belong to this one.
    if design.sample.n > _ROWS_WORTH_THREADS and not design.is_conditional:
        runner, backend = backend.runner, replace(backend, runner=Runner())

    assert design.timeline is not None
    series_filter = Filter(design.timeline, Effects.of(design.timeline), backend)
    why_empty = ABSORBED if design.timeline.n_series > 1 else PREDICTABLE
    why_empty = DETERMINED if design.given else why_empty

    def of_series(m: int) -> Innovations | str | TooFewRowsError:
        try:
            return adjust_series(design, m, series_filter) or why_empty
        except TooFewRowsError as error:
            return error

    found = dict(zip(tested, runner.map(of_series, tested, len(tested), "series"), strict=True))
    series = {m: outcome for m, outcome in found.items() if isinstance(outcome, Innovations)}
    return series, {m: why for m, why in found.items() if not isinstance(why, Innovations)}


def _regress(
    design: Design,
    tested: Sequence[int],
    effects: Mapping[int, float],
    backend: ArrayBackend,
    of_all_rows: Regressions | None,
) -> tuple[dict[int, tuple[Scores, Roughness]], dict[int, str | TooFewRowsError]]:
    """Adjust each variable on the rows where it is present, with any that have the same gaps."""
    fits: dict[int, tuple[Scores, Roughness]] = {}
    lost: dict[int, str | TooFewRowsError] = {}
    for some in design.by_gaps(tested):
        sample = design.sample.complete_in(some[:1])
        given = {j: design.is_category(j) for j in (*design.given, *design.fixed_effects)}
        varying = {j: kind for j, kind in given.items() if not sample.variables[j].is_constant}
        if sample.n < FEWEST_UNITS or not varying:
            name, count = sample.variables[some[0]].name, sample.n
            message = f"The {count} rows of {name!r} are too few to fit the given columns' effects."
            lost |= dict.fromkeys(some, TooFewRowsError(message, count))
            continue
        regressions = of_all_rows or Regressions(
            sample, design.seed, backend, design.fixed_effects, bool(design.given), design.is_survey
        )
        for run in spans(len(some), _VARIABLES_PER_PASS):
            kernels = {m: design.kernels[m] for m in some[run]}
            fits |= regressions.adjust(kernels, varying, effects, len(varying))
        lost |= {m: DETERMINED for m in some if m not in fits}
    return fits, lost


def _fixed_effects(design: Design, units: Units) -> tuple[float, bool]:
    """Return the share of the degrees of freedom that an absorbed category takes.

    A level that lies within one unit takes none, since the sandwich sees what centring does to its
    rows. Also say whether all the levels of some given category lie so.
    """
    if not (categories := list(filter(design.is_category, design.given))):
        return 0.0, False
    sample = design.sample
    rows = random_rows(stream(design.seed, "nesting"), sample.n, _ROWS_TO_SEE_NESTING)
    drawn = sample.at(rows).arrays
    codes = to_host(units.assign(drawn[-1])[0])
    shares_crossing = {}
    for m in categories:
        labels = to_host(drawn[m])[:, 0]
        both = np.column_stack([labels, codes])[labels == labels]
        n_rows = np.unique(both[:, 0], return_counts=True)[1]
        n_units = np.unique(np.unique(both, axis=0)[:, 0], return_counts=True)[1]
        shares_crossing[m] = float(np.sum(n_units > 1) / np.sum(n_rows > 1).clip(1))
    complete = design.complete_rows(categories)
    counts = [
        len(levels.counts) for levels in count_levels(complete, range(len(categories))).values()
    ]
    largest = int(np.argmax(counts))
    n_absorbed = counts[largest] if counts[largest] > LEVELS_TO_ABSORB else 0
    share = n_absorbed * shares_crossing[categories[largest]] / complete.n
    return share, min(shares_crossing.values()) == 0


def _design_effects(
    design: Design, tested: Sequence[int], units: Units, backend: ArrayBackend
) -> dict[int, float]:
    """Estimate how many rows tell as much about each variable's fit as one independent row.

    The regressions must know, or they would fit each cluster's mean.
    """
    scores = _plain_scores(design, [*tested, *design.given], backend)
    pairs = np.array([(m, j) for m in tested for j in design.given], dtype=int).reshape(-1, 2)
    effects = np.ones(len(pairs))
    for _, some, sums in ScoreTable(scores, design.sample, units, backend).sums(
        [Products(pairs, (1, 1))]
    ):
        tests = sandwich_tests(UnitSums.of(sums, units), ["ordered"] * 2, units, np.ones(len(some)))
        effects[some] = tests.design_effects
    return {m: float(effects[pairs[:, 0] == m].max()) for m in tested}


def _fit_modifiers(design: Design, backend: ArrayBackend) -> Scores:
    """Return the given columns' leading scores: all their first ones, then all their second."""
    scores = _plain_scores(design, design.given[:_MOST_MODIFIERS], backend)
    chosen = sorted(
        (k, j)
        for j, found in scores.items()
        for k in range(min(found.rank, _MODIFIERS_PER_COLUMN[found.kind]))
    )[:_MOST_MODIFIERS]

    def evaluate(block: Block) -> Array:
        xp, values = namespace(block[-1]), {j: found.evaluate(block) for j, found in scores.items()}
        ones = xp.ones_like(block[-1].T[:1, :], dtype=xp.float64)
        return xp.concat([ones, *(values[j][1 + k : 2 + k, :] for k, j in chosen)])

    return Scores(evaluate, np.eye(len(chosen)), "features", "given")
