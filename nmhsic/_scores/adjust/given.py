"""Adjust variables for given columns z, by two regressions.

The first takes a variable's mean off its values, and the second takes the means off the scores of
what is left. Then every score has mean zero at every z, and so has the product of two if their
variables are independent given z. With one score each, that is the generalised covariance measure
of Shah and Peters (2020).

Each variable is fitted by itself, so a pair's test does not depend on the other columns.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, as_float64, namespace, to_host
from nmhsic._common.random import FIXED_SEED, random_rows, stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.levels import Levels, count_levels
from nmhsic._data.sample import Sample, Variable
from nmhsic._scores.adjust import diagnostics
from nmhsic._scores.adjust.basis import Basis, Candidates, Term, count_splines
from nmhsic._scores.adjust.least_squares import LeastSquares
from nmhsic._scores.adjust.regression import Given, Predictor, Regression, Regressors
from nmhsic._scores.adjust.residuals import Residual, Tested, find_residuals
from nmhsic._scores.adjust.roughness import Roughness
from nmhsic._scores.adjust.splines import SMALLEST_SPAN, Distribution
from nmhsic._scores.scores.fit import LEAST_VARIANCE, Block, Scores, on_present_rows
from nmhsic._scores.survey import population_of, restoring
from nmhsic.kernels._base import Kernel

LEVELS_TO_ABSORB = 32
"""The largest given category is absorbed as fixed effects if it has more levels than this."""
_ROWS_FOR_NODES = 20_000
"""The splines' nodes are placed at the quantiles of this many random rows."""
_ROWS_FOR_SCORES = 2000
"""The basis's landmarks and the residuals' scores are fitted to this many of those."""
_LEAST_VARIANCE_LEFT = 1e-5
"""A variable whose scores have no more variance after the second regression is a function of z.

The scores are of size 1, and rounding leaves about a hundredth of this.
"""
_SETS_KEPT = 64
"""The regressions on this many sets of given columns are kept, for a search to use again."""


@dataclass(frozen=True)
class _Fit:
    """Both regressions of one variable."""

    first: Residual
    second: LeastSquares
    predictor: Predictor


class Regressions:
    """This adjusts the variables of one sample, and keeps the fits that tests can share.

    Variables are known by their positions, and must have no gaps if they are used.
    """

    def __init__(
        self,
        sample: Sample,
        seed: int,
        backend: ArrayBackend,
        fixed_effects: Sequence[int] = (),
        is_lenient: bool = True,
        is_survey: bool = False,
    ) -> None:
        """The first of any ``fixed_effects`` is the category to absorb, however few its levels.

        ``is_lenient`` says whether a curve is fitted on slight evidence.
        """
        self.sample, self.seed, self.backend = sample, seed, backend
        self._fixed_effects, self._is_lenient = fixed_effects, is_lenient
        self._is_survey = is_survey
        self._tested: dict[int, Tested] = {}
        self._term = functools.cache(self._fit_term)
        self._levels = functools.cache(lambda m: count_levels(sample, [m])[m])
        self._regression = functools.lru_cache(_SETS_KEPT)(self._prepare)

    def adjust(
        self,
        kernels: Mapping[int, Kernel],
        given: Mapping[int, bool],
        design_effects: Mapping[int, float],
        n_named: int,
    ) -> dict[int, tuple[Scores, Roughness]]:
        """Adjust the variables that have these kernels, leaving out any of which nothing is left.

        ``given`` says whether each given column is a category. For each variable, as many rows as
        its design effect, or else 1, are worth one independent row. ``n_named`` counts the given
        columns for the warning of too few rows, in which all the lags of a series count as one.
        """
        variables = self.sample.variables
        for m in (*kernels, *given):
            _check_span(variables[m])
        regression, fits = self._regression(tuple(given.items()))
        effects = {m: design_effects.get(m, 1.0) for m in kernels}
        if new := [self._describe(m, kernels[m]) for m in kernels if m not in fits]:
            fits |= self._fit(regression, new, effects)
        kept = {m: fit for m in kernels if (fit := fits[m])}
        for m, fit in kept.items():
            diagnostics.check_residual_variance(variables[m].name, fit.first)
        if kept:
            is_cut_short = any(fit.second.is_cut_short for fit in kept.values())
            diagnostics.check_rows(regression, min(effects.values()), is_cut_short, n_named)
        counts = [max(fit.first.predictor.count, fit.predictor.count) for fit in kept.values()]
        regressors = functools.partial(regression.given.evaluate, count=max(counts, default=1))
        return {
            m: (
                self._scores(m, fit, regression, regressors, effects[m]),
                Roughness.of(regression, fit.first, effects[m]),
            )
            for m, fit in kept.items()
        }

    @functools.cached_property
    def _rows(self) -> list[Array]:
        """The same random rows of every variable, each in the shape (rows, width)."""
        sample = self._population
        rows = random_rows(stream(FIXED_SEED, "nodes"), sample.n, _ROWS_FOR_NODES)
        return list(map(as_float64, sample.take([rows] * len(sample.variables))))

    @functools.cached_property
    def _population(self) -> Sample:
        every = range(len(self.sample.variables))
        return population_of(self.sample, every) if self._is_survey else self.sample

    def _few_rows(self) -> list[Array]:
        return [array[: min(_ROWS_FOR_SCORES, array.shape[0]), :] for array in self._rows]

    def _describe(self, m: int, kernel: Kernel) -> Tested:
        if m not in self._tested:
            rows = to_host(self._rows[m])
            self._tested[m] = Tested.of(
                self._population, m, kernel, rows, self.sample.n, self.seed, self.backend
            )
        return self._tested[m]

    def _prepare(
        self, given: tuple[tuple[int, bool], ...]
    ) -> tuple[Regression, dict[int, _Fit | None]]:
        """Build the basis of some given columns, with no variable regressed on it yet."""
        levels: dict[int, Levels] = {m: self._levels(m) for m, is_category in given if is_category}
        large = [m for m in levels if len(levels[m].counts) > LEVELS_TO_ABSORB]
        large.sort(key=lambda m: -len(levels[m].counts))
        absorbed = next((m for m in (*self._fixed_effects, *large) if m in levels), None)
        code, sizes = None, np.array([self.sample.n])
        positions = [m for m, _ in given if m != absorbed]
        for m in levels.keys() - {absorbed}:
            diagnostics.check_levels(self.sample.variables[m].name, len(levels[m].counts))
        is_all_absorbed = not positions
        rows, count = self._few_rows(), count_splines(self.sample.n, len(positions) or 1)
        terms = [self._term(m, m in levels, count) for m in positions]
        if absorbed is not None:
            code, sizes = _coder(levels[absorbed], absorbed, self.backend), levels[absorbed].counts
            if is_all_absorbed:  # a basis needs a column, though this one explains nothing more
                positions, terms = [absorbed], [Term.of_category(self.backend, levels[absorbed], 1)]
        basis = Basis.of(self.backend, terms, [rows[m][:, 0] for m in positions], self.sample.n)
        columns = Given(basis, positions, code, sizes, is_all_absorbed, self._is_survey)
        return Regression(self.sample, columns, self.backend, self.seed, self._is_lenient), {}

    def _fit_term(self, m: int, is_category: bool, count: int) -> Term:
        """Return the indicators of given column m, or up to ``count`` splines of it."""
        if is_category:
            return Term.of_category(self.backend, self._levels(m))
        variable, values = self.sample.variables[m], to_host(self._rows[m])[:, 0]
        distribution = Distribution(values, self.sample.n, variable.low[0], variable.high[0])
        return Term.of_numbers(self.backend, distribution, count)

    def _fit(
        self, regression: Regression, variables: Sequence[Tested], effects: Mapping[int, float]
    ) -> dict[int, _Fit | None]:
        """Run both regressions, in one pass each. A function of z gets None."""
        positions = [tested.position for tested in variables]
        found = find_residuals(
            regression, variables, self._few_rows(), [effects.get(m, 1.0) for m in positions]
        )
        residuals = {m: first for m, first in zip(positions, found, strict=True) if first}
        fits: dict[int, _Fit | None] = dict.fromkeys(positions)
        if not residuals:
            return fits

        def splines_and_scores(arrays: list[Array], regressors: Regressors) -> list[Array]:
            xp = namespace(regressors.functions)
            return [
                xp.concat(first.evaluate(arrays[m], regressors)) for m, first in residuals.items()
            ]

        candidates = [_second_candidates(regression, first) for first in residuals.values()]
        widths = [
            some.size - regression.candidates.size + first.scores.rank
            for some, first in zip(candidates, residuals.values(), strict=True)
        ]
        sums = regression.products_with(splines_and_scores, widths)
        for (m, first), some, products in zip(residuals.items(), candidates, sums, strict=True):
            second, predictor = regression.fit(products, some, effects[m])
            # This fit can follow a jump, such as "z is 0", that the first could not. A variable
            # whose rank is then a function of z is one itself.
            left = second.unexplained[: 1 if first.scores.is_ordered else None].sum() / regression.n
            fits[m] = _Fit(first, second, predictor) if left > _LEAST_VARIANCE_LEFT else None
        return fits

    def _scores(
        self,
        m: int,
        fit: _Fit,
        regression: Regression,
        regressors: Callable[[Block], Regressors],
        design_effect: float,
    ) -> Scores:
        """Return variable m's adjusted scores, which are orthonormal again."""
        covariance = fit.second.residual_products / regression.n
        least = LEAST_VARIANCE * np.diagonal(covariance).max()
        matrix, scores = fit.first.scores.orthonormalised(covariance, least)
        on_device = self.backend.upload(matrix)

        leverages = regression.leverages(fit.second.rank) if self._is_survey else None

        def adjusted(rows: Array, block: Block) -> Array:
            splines, values = fit.first.evaluate(rows, block.shared(regressors))
            scores = on_device @ (values - fit.predictor(block.shared(regressors), splines))
            if leverages is None:
                return scores
            return scores * restoring(leverages(block.shared(regressors)), leverages.mean) ** 0.5

        return replace(
            scores,
            evaluate=on_present_rows(adjusted, m, self._rows[m][:1, :]),
            label="residual",
            share_fitted=fit.second.rank * design_effect / self.sample.n,
            width=regression.candidates.size,
        )


def _second_candidates(regression: Regression, first: Residual) -> Candidates:
    """Offer the basis, keeping what the first fit used, and then the splines of its indexes."""
    candidates = replace(regression.candidates, always=first.fit.chosen, finest=())
    for _, splines in first.indexes:
        candidates += Candidates.doubling(len(splines), 2)
    return candidates


def _coder(levels: Levels, m: int, backend: ArrayBackend) -> Callable[[Sequence[Array]], Array]:
    """Return a `Given.code`. A level that the fit never saw is only that of rows with a gap."""
    code, last = levels.coder(backend.like), backend.upload(np.array([len(levels.counts) - 1]))
    return lambda arrays: backend.xp.minimum(code(arrays[m]), last)


def _check_span(variable: Variable) -> None:
    """Refuse a variable with a column whose range is too small for a spline."""
    if np.any((variable.low < variable.high) & (variable.high < variable.low + SMALLEST_SPAN)):
        raise ValueError(
            f"Variable {variable.name!r} varies by less than {SMALLEST_SPAN}, which is too little "
            "to fit a regression. Rescale it, or take its logarithm."
        )
