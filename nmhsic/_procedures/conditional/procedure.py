"""Conditional tests among the variables of one sample, which share all that they can."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._common.warnings import collect_doubts
from nmhsic._compute.problem import Problem
from nmhsic._data import with_groups
from nmhsic._data.levels import Levels, count_levels
from nmhsic._data.sample import Variable
from nmhsic._pairs.bins import can_be_binned
from nmhsic._procedures.conditional import doubts
from nmhsic._procedures.conditional.curves import SMALLEST_SPAN, Spread
from nmhsic._procedures.conditional.design import Design, Term, count_curves
from nmhsic._procedures.conditional.products import PAIRS, WEIGHTS, Measured, measure
from nmhsic._procedures.conditional.regression import Given, Regression
from nmhsic._procedures.conditional.residuals import Residual, Tested, find_residuals
from nmhsic._procedures.joint.findings import Finding
from nmhsic._procedures.joint.plan import MOST_ROWS_FOR_PERMUTATIONS
from nmhsic._procedures.joint.procedure import joint_test, with_findings
from nmhsic._procedures.options import EstimatorOptions, NullOptions
from nmhsic._procedures.reading import Inputs
from nmhsic._procedures.result import IndependenceResult
from nmhsic.kernels._discrete import FittedConstant, FittedDiscrete
from nmhsic.kernels._fitting import Pilot
from nmhsic.kernels._product import Default

_ROWS_FOR_NODES = 20_000
_ROWS_FOR_FEATURES = 2000
_FEW_VALUES = 10
_ROWS_PER_CELL = 10
_LEVELS_TO_ABSORB = 32
_DETERMINED = 1e-9
_SETS_KEPT = 64


class Conditioner:
    """Variables are known by their positions. Those that are given have one column each."""

    def __init__(self, inputs: Inputs, test: NullOptions, prefers_laws: bool = False) -> None:
        self.prefers_laws = prefers_laws
        """Whether to permute only where the spectral null is doubtful, however few the rows."""
        self.inputs, self.options, sample = inputs, test, inputs.sample
        self._tested = functools.cache(self._fit_tested)
        self._term = functools.cache(self._fit_term)
        self._levels = functools.cache(lambda m: count_levels(sample, [m])[m])
        self._regression = functools.lru_cache(_SETS_KEPT)(self._prepare_regression)

    @functools.cached_property
    def problem(self) -> Problem:
        return self.inputs.problem(work=10_000 * self.inputs.sample.n * len(self.inputs.fitted))

    @functools.cached_property
    def rows(self) -> list[Array]:
        """The same random rows of every variable."""
        sample = self.inputs.sample
        rows = random_rows(stream(self.inputs.seed, "nodes"), sample.n, _ROWS_FOR_NODES)
        return [as_float64(own) for own in sample.take([rows] * len(sample.variables))]

    def test(self, tested: Sequence[int], given: Sequence[int]) -> IndependenceResult:
        variables = self.inputs.sample.variables
        varying = tuple(m for m in given if not variables[m].is_constant)
        if sum(not variables[m].is_constant for m in tested) < 2:
            varying = ()
        if self._are_categories(varying):
            result = self._within_groups(tested, varying)
        else:
            for m in (*tested, *varying):
                _check_span(variables[m])
            result = self._by_regression(tested, varying)
        return replace(result, given=tuple(variables[m].name for m in given))

    def _are_categories(self, given: Sequence[int]) -> bool:
        """Numbers with a few values count too, where that leaves enough rows in each cell."""
        numeric = [m for m in given if not self._is_category(m)]
        if any(len(np.unique(to_host(self.rows[m])[:500])) > _FEW_VALUES for m in numeric):
            return False
        counts = {m: len(self._levels(m).counts) for m in given if numeric}
        return all(counts[m] <= _FEW_VALUES for m in numeric) and (
            not numeric or _ROWS_PER_CELL * math.prod(counts.values()) <= self.problem.n
        )

    def _is_category(self, m: int) -> bool:
        return isinstance(self.inputs.fitted[m], FittedDiscrete)

    def _within_groups(self, tested: Sequence[int], given: Sequence[int]) -> IndependenceResult:
        inputs = self.inputs
        sample = inputs.sample.regroup([[m] for m in tested] + [list(given)] * bool(given))
        if given:
            sample = with_groups(sample, "`given`")
            rows = [to_host(own) for own in self._few_rows()]
            for m in tested:
                doubts.about_groups(
                    inputs.sample.variables[m].name, rows[m], [rows[j] for j in given]
                )
        kernels, fitted = [inputs.kernels[m] for m in tested], [inputs.fitted[m] for m in tested]
        inputs = replace(
            inputs, sample=sample, kernels=kernels, fitted=fitted, pilot=Pilot(sample, inputs.seed)
        )
        inputs.warn_of_units()  # the regressions standardise, but this test does not
        options = EstimatorOptions("auto", None, None)
        # The adaptive test of a pair reaches below its permutations by itself.
        is_adaptive = kernels == [Default()] * 2 and all(map(can_be_binned, sample.variables))
        if self.prefers_laws and sample.n <= MOST_ROWS_FOR_PERMUTATIONS and not is_adaptive:
            with collect_doubts() as found:
                result = joint_test(inputs, options, replace(self.options, null="spectral"))
            if not found:
                return result
        return joint_test(inputs, options, self.options)

    def _by_regression(self, tested: Sequence[int], given: tuple[int, ...]) -> IndependenceResult:
        variables = self.inputs.sample.variables
        regression, known = self._regression(given)
        varying = [m for m in tested if not variables[m].is_constant]
        if new := [self._tested(m) for m in varying if m not in known]:
            found = find_residuals(regression, new, self._few_rows())
            known |= {own.position: own for own in found}
        # Rounding and the error of the fit are all that is left of a function of z.
        residuals = [known[m] for m in varying if known[m].share_left > _DETERMINED]
        measured: list[Measured] = []
        is_cut_short = False
        if len(residuals) > 1:
            measured, fit = measure(regression, residuals)
            is_cut_short = fit.is_cut_short
        doubts.about_fits(regression, [known[m] for m in varying], is_cut_short)
        for m in filter(self._is_category, regression.given.positions):
            doubts.about_levels(variables[m].name, len(self._levels(m).counts))
        names = [variables[own.position].name for own in residuals]
        return _combined(self._blank_result(tested), measured, names)

    def _prepare_regression(self, given: tuple[int, ...]) -> tuple[Regression, dict[int, Residual]]:
        """With room for the residuals of the variables that have been regressed on these."""
        problem, backend = self.problem, self.problem.backend
        levels: dict[int, Levels] = {m: self._levels(m) for m in given if self._is_category(m)}
        largest = max(levels, key=lambda m: len(levels[m].counts), default=None)
        absorbed, sizes = None, np.array([problem.n])
        if largest is not None and len(levels[largest].counts) > _LEVELS_TO_ABSORB:
            absorbed, sizes = (largest, levels[largest].coder(backend.like)), levels[largest].counts
            given = tuple(m for m in given if m != largest)
        rows, count = self._few_rows(), count_curves(problem.n, len(given))
        design = Design.of(
            backend,
            [self._term(m, count) for m in given],
            [rows[m][:, 0] for m in given],
            problem.n,
        )
        as_they_are = replace(problem, kernels=[FittedConstant()] * problem.n_variables)
        return Regression(as_they_are, Given(design, given, absorbed, sizes)), {}

    def _fit_term(self, m: int, count: int) -> Term:
        problem, variable = self.problem, self.inputs.sample.variables[m]
        if self._is_category(m):
            return Term.of_category(problem.backend, self._levels(m))
        spread = Spread(self._on_host(m)[:, 0], problem.n, variable.low[0], variable.high[0])
        return Term.of_numbers(problem.backend, spread, count)

    def _fit_tested(self, m: int) -> Tested:
        return Tested.of(
            self.problem, m, self._on_host(m), isinstance(self.inputs.kernels[m], Default)
        )

    def _on_host(self, m: int) -> HostArray:
        return to_host(self.rows[m])

    def _few_rows(self) -> list[Array]:
        return [own[: min(_ROWS_FOR_FEATURES, own.shape[0]), :] for own in self.rows]

    def _blank_result(self, tested: Sequence[int]) -> IndependenceResult:
        sample = self.inputs.sample
        return IndependenceResult._trivial(
            alpha=self.options.alpha,
            n=sample.n,
            n_dropped=sample.n_dropped,
            names=tuple(sample.variables[m].name for m in tested),
            estimator="residual features",
            null="spectral",
            kernels=tuple(self.inputs.fitted[m].label for m in tested),
            bandwidths=(None,) * len(tested),
            interactions=len(tested) > 2,
        )


def _combined(
    blank: IndependenceResult, measured: Sequence[Measured], names: Sequence[str]
) -> IndependenceResult:
    """By Bonferroni's rule, with weights fixed by the number of variables."""
    by_part = {part: own for part in WEIGHTS if (own := [m for m in measured if m.part == part])}
    if not by_part:
        return blank
    total = sum(WEIGHTS[part] for part in by_part)
    findings = []
    for part, own in by_part.items():
        log_pvalue, members = min((m.law.log_sf(m.statistic), m.members) for m in own)
        correction = math.log(len(own) * total / WEIGHTS[part])
        findings.append(Finding.of_log(part, members, log_pvalue + correction, "spectral"))
    pairs = by_part[PAIRS]
    critical_value = (
        pairs[0].law.isf(blank.alpha * WEIGHTS[PAIRS] / total) if len(pairs) == 1 else math.inf
    )
    result = replace(
        blank, statistic=sum(own.statistic for own in pairs), critical_value=critical_value
    )
    return with_findings(result, findings, names)


def _check_span(variable: Variable) -> None:
    if np.any((variable.low < variable.high) & (variable.high < variable.low + SMALLEST_SPAN)):
        raise ValueError(
            f"Variable {variable.name!r} varies by less than {SMALLEST_SPAN}, which is too little "
            "to fit a regression. Rescale it, or take its logarithm."
        )
