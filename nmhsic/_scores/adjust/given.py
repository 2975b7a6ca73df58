"""Conditional tests among the variables of one sample, which share all that they can."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._api.named import joint_test
from nmhsic._api.reading import check_units
from nmhsic._common.arrays import Array, HostArray, as_float64, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.problem import Problem
from nmhsic._data import with_groups
from nmhsic._data.levels import Levels, count_levels
from nmhsic._data.sample import Variable
from nmhsic._hsic.options import Options
from nmhsic._procedures.conditional.judge import judge
from nmhsic._procedures.conditional.kernels import is_category
from nmhsic._procedures.conditional.second_regression import ResidualFeatures
from nmhsic._procedures.map.procedure import strength_of_pair
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import empty_result
from nmhsic._scores.adjust import diagnostics
from nmhsic._scores.adjust.basis import Design, Term, count_splines
from nmhsic._scores.adjust.regression import Given, Regression
from nmhsic._scores.adjust.residuals import Residual, Residuals, Tested
from nmhsic._scores.adjust.splines import SMALLEST_SPAN, Distribution
from nmhsic.kernels._discrete import FittedConstant
from nmhsic.kernels._product import Default

_ROWS_FOR_NODES = 20_000
"""The splines' nodes are placed at the quantiles of this many random rows."""
_ROWS_FOR_FEATURES = 2000
"""The design's landmarks and the residuals' features are fitted to this many of those."""
_FEW_VALUES = 10
"""A given column of numbers can form groups if it has at most this many values."""
_ROWS_PER_CELL = 10
"""It does so only if there are this many rows for each combination of the given values."""
_LEVELS_TO_ABSORB = 32
"""The largest given category is absorbed as fixed effects if it has more levels than this."""
_LEAST_SHARE_LEFT = 1e-9
"""A variable with no more of its variance left by the first regression is left out."""
_LEAST_VARIANCE_LEFT = 1e-5
"""So is one whose features have no more variance after the second.

The features are of size 1, and rounding leaves about a hundredth of this.
"""
_SETS_KEPT = 64
"""The regressions on this many sets of given columns are kept, for a search to use again."""
_WORK_PER_VALUE = 10_000
"""Regressing one value costs about so many table look-ups, by which the backend is chosen."""


class Conditioner:
    """This runs conditional tests on one problem, and keeps the fits that they can share.

    Variables are known by their positions. Those that are given have one column each.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        design_effect: float = 1.0,
        describes_groups: bool = False,
    ) -> None:
        """Prepare the caches, without reading any rows.

        ``design_effect`` rows are worth one independent row. ``describes_groups`` asks for a pair's
        strength even where only categories are given.
        """
        self.problem = problem.for_work(_WORK_PER_VALUE * problem.n * problem.n_variables)
        self.options, sample = options, problem.sample
        self._design_effect, self._describes_groups = design_effect, describes_groups
        self.is_category = functools.cache(lambda m: is_category(sample, problem.requested, m))
        self._tested = functools.cache(self._fit_tested)
        self._term = functools.cache(self._fit_term)
        self._levels = functools.cache(lambda m: count_levels(sample, [m])[m])
        self._residuals = functools.lru_cache(_SETS_KEPT)(self._prepare_regression)

    @functools.cached_property
    def rows(self) -> list[Array]:
        """The same random rows of every variable, each in the shape (rows, width)."""
        sample = self.problem.sample
        rows = random_rows(stream(self.problem.seed, "nodes"), sample.n, _ROWS_FOR_NODES)
        return [as_float64(array) for array in sample.take([rows] * len(sample.variables))]

    def test(self, tested: Sequence[int], given: Sequence[int]) -> IndependenceResult:
        """Test within groups if only categories are given, and otherwise by regression."""
        variables = self.problem.sample.variables
        varying = self._varying(given) if len(self._varying(tested)) > 1 else ()
        if self._are_categories(varying):
            result = self._within_groups(tested, varying)
        else:
            result = self._by_regression(tested, varying)
        return replace(result, given=tuple(variables[m].name for m in given))

    def _are_categories(self, given: Sequence[int]) -> bool:
        """Say whether all the given columns can form groups, which is true if there are none.

        Numbers with a few values count too, where that leaves enough rows in each cell.
        """
        numeric = [m for m in given if not self.is_category(m)]
        if any(len(np.unique(to_host(self.rows[m])[:500])) > _FEW_VALUES for m in numeric):
            return False
        counts = {m: len(self._levels(m).counts) for m in given if numeric}
        return all(counts[m] <= _FEW_VALUES for m in numeric) and (
            not numeric or _ROWS_PER_CELL * math.prod(counts.values()) <= self.problem.n
        )

    def _within_groups(self, tested: Sequence[int], given: Sequence[int]) -> IndependenceResult:
        """Run the joint test, within the groups that any given columns form."""
        whole = self.problem.sample
        sample = whole.regroup([[m] for m in tested] + [list(given)] * bool(given))
        if given:
            sample = with_groups(sample, "`given`")
            rows = [to_host(column) for column in self._few_rows()]
            for m in tested:
                diagnostics.check_groups(whole.variables[m].name, rows[m], [rows[j] for j in given])
        problem = self.problem.select(tested, sample)
        check_units(problem)  # the regressions standardise, but this test does not
        result = joint_test(problem, self.options)
        if given and len(tested) == 2 and self._describes_groups:
            return replace(result, strength=strength_of_pair(problem))
        return result

    def _by_regression(self, tested: Sequence[int], given: tuple[int, ...]) -> IndependenceResult:
        """Test the products of residual features. If nothing is left to test, p is 1."""
        alpha = self.options.alpha
        result = empty_result(
            self.problem.select(tested),
            alpha,
            estimator="residual features",
            null="spectral",
            bandwidths=(None,) * len(tested),
            interactions=len(tested) > 2,
        )
        if (features := self.residual_features(tested, given)) is None:
            return result
        positions = [tested.index(residual.position) for residual in features.residuals]
        regression = self._residuals(given).regression
        return judge(result, regression, features, positions, self.options.refine)

    def residual_features(
        self, tested: Sequence[int], given: Sequence[int], n_given: int | None = None
    ) -> ResidualFeatures | None:
        """Run both regressions, and warn if they may be unreliable.

        Return None unless something is left of two variables. ``n_given`` replaces the number of
        given columns in the check for too few rows, so that a series' lags can count as one.
        """
        if len(self._varying(tested)) < 2:
            return None
        left = self._first_residuals(tested, given)
        while len(left) > 1:
            features = self._second_regression(left, given, n_given)
            if len(left := self._undetermined(features)) == len(features.residuals):
                return features
        return None

    def features_of_each(
        self, tested: Sequence[int], given: Sequence[int], n_given: int | None = None
    ) -> dict[int, ResidualFeatures]:
        """Return the `residual_features` of each variable by itself, by its position.

        A variable of which nothing is left has no entry.
        """
        found = {
            residual.position: self._second_regression([residual], given, n_given)
            for residual in self._first_residuals(tested, given)
        }
        return {m: features for m, features in found.items() if self._undetermined(features)}

    def _undetermined(self, features: ResidualFeatures) -> list[Residual]:
        """Return the residuals of whose features something is left, and warn of the others.

        The second regression can follow a jump, such as "z is 0", that the first could not.
        """
        left = []
        for residual, covariance in zip(features.residuals, features.covariances, strict=True):
            # A variable whose rank is a function of z is one itself.
            variance = covariance[0, 0] if residual.features.is_ordered else np.trace(covariance)
            if variance > _LEAST_VARIANCE_LEFT:
                left.append(residual)
            else:
                diagnostics.warn_of_function(self.problem.sample.variables[residual.position].name)
        return left

    def _varying(self, positions: Sequence[int]) -> tuple[int, ...]:
        """Keep the positions of the variables that are not constant."""
        return tuple(m for m in positions if not self.problem.sample.variables[m].is_constant)

    def _first_residuals(self, tested: Sequence[int], given: Sequence[int]) -> list[Residual]:
        """Run the first regression, and return the residuals of which something is left."""
        variables = self.problem.sample.variables
        tested, given = self._varying(tested), self._varying(given)
        if not (tested and given):
            return []
        for m in (*tested, *given):
            _check_span(variables[m])
        fits = self._residuals(given)
        residuals = fits.of([self._tested(m) for m in tested])
        for residual in residuals:
            diagnostics.check_residual_variance(variables[residual.position].name, residual)
        for m in filter(self.is_category, fits.regression.given.positions):
            diagnostics.check_levels(variables[m].name, len(self._levels(m).counts))
        # Rounding and the error of the fit are all that is left of a function of z.
        return [residual for residual in residuals if residual.share_left > _LEAST_SHARE_LEFT]

    def _second_regression(
        self, residuals: Sequence[Residual], given: Sequence[int], n_given: int | None
    ) -> ResidualFeatures:
        """Regress the residuals' features, and warn if the rows are too few for that."""
        regression = self._residuals(self._varying(given)).regression
        features = ResidualFeatures.of(regression, residuals)
        count = n_given or len(regression.given.positions)
        diagnostics.check_rows(regression, features.fit.is_cut_short, count)
        return features

    def _prepare_regression(self, given: tuple[int, ...]) -> Residuals:
        """Build the design of some given columns, with no variable regressed on it yet."""
        problem, backend = self.problem, self.problem.backend
        levels: dict[int, Levels] = {m: self._levels(m) for m in given if self.is_category(m)}
        largest = max(levels, key=lambda m: len(levels[m].counts), default=None)
        absorbed, sizes = None, np.array([problem.n])
        if largest is not None and len(levels[largest].counts) > _LEVELS_TO_ABSORB:
            absorbed, sizes = (largest, levels[largest].coder(backend.like)), levels[largest].counts
            given = tuple(m for m in given if m != largest)
        rows, count = self._few_rows(), count_splines(problem.n, len(given))
        design = Design.of(
            backend,
            [self._term(m, count) for m in given],
            [rows[m][:, 0] for m in given],
            problem.n,
        )
        # The regressions take the rows as they were read, so no kernel may encode them.
        unencoded = replace(problem, kernels=[FittedConstant()] * problem.n_variables)
        columns = Given(design, given, absorbed, sizes)
        return Residuals(Regression(unencoded, columns, self._design_effect), rows)

    def _fit_term(self, m: int, count: int) -> Term:
        """Return the indicators of given column m, or up to ``count`` splines of it."""
        problem, variable = self.problem, self.problem.sample.variables[m]
        if self.is_category(m):
            return Term.of_category(problem.backend, self._levels(m))
        distribution = Distribution(
            self._on_host(m)[:, 0], problem.n, variable.low[0], variable.high[0]
        )
        return Term.of_numbers(problem.backend, distribution, count)

    def _fit_tested(self, m: int) -> Tested:
        """Choose the responses by which tested variable m is regressed."""
        return Tested.of(
            self.problem, m, self._on_host(m), isinstance(self.problem.requested[m], Default)
        )

    def _on_host(self, m: int) -> HostArray:
        """Return variable m's `rows` on the host, in the shape (rows, width)."""
        return to_host(self.rows[m])

    def _few_rows(self) -> list[Array]:
        """Return the first `_ROWS_FOR_FEATURES` of every variable's `rows`."""
        return [array[: min(_ROWS_FOR_FEATURES, array.shape[0]), :] for array in self.rows]


def _check_span(variable: Variable) -> None:
    """Refuse a variable with a column whose range is too small for a spline."""
    if np.any((variable.low < variable.high) & (variable.high < variable.low + SMALLEST_SPAN)):
        raise ValueError(
            f"Variable {variable.name!r} varies by less than {SMALLEST_SPAN}, which is too little "
            "to fit a regression. Rescale it, or take its logarithm."
        )
