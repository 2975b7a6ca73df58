"""The first regression: take each variable's mean given z off it, and find features of the rest.

Any function of z may be subtracted without changing the hypothesis. This one leaves the second
regression little to do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, to_host
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import MemorySample, Variable
from nmhsic._features.table import Ranks, fit_features
from nmhsic._procedures.conditional.curves import Curves, Spread
from nmhsic._procedures.conditional.regression import Predictor, Products, Regression
from nmhsic._procedures.conditional.selection import Fit
from nmhsic.kernels._fitting import Pilot, fit_kernels
from nmhsic.kernels._product import Default

_RANKS = Ranks(share=0.999, scalar=4, wide=32, contrasts=31, indicators=False)
_WIDENING = 2.0
"""Of the median bandwidth. A few features then favour means and variances."""
_FEWEST_VALUES = 8
_LARGEST_ATOM = 1 / 3
_MOST_INDEXES = 2
_CURVES_OF_AN_INDEX = 16

Features = Callable[[Array], Array]
"""From a variable's rows to an array of shape (rank, rows)."""


@dataclass(frozen=True)
class Scale:
    """A standardised form of some numeric columns."""

    curves: Sequence[Curves]
    columns: Sequence[int]
    log_slopes: HostArray
    """Each column's mean, which makes the likelihoods of two forms comparable."""

    def __call__(self, rows: Array) -> Array:
        pairs = zip(self.curves, self.columns, strict=True)
        return namespace(rows).concat([curve(rows[:, j]) for curve, j in pairs])


@dataclass(frozen=True)
class Tested:
    """What is known of a variable before anything is given. It holds no rows."""

    position: int
    variable: Variable
    forms: Sequence[Features]
    """What may be regressed: its columns' scales, or its features if nothing can be taken off."""
    width: int

    @classmethod
    def of(cls, problem: Problem, m: int, rows: HostArray, is_default: bool) -> "Tested":
        variable = problem.sample.variables[m]
        numeric = [j for j, levels in enumerate(variable.levels) if levels is None and is_default]
        spreads = {
            j: Spread(rows[:, j], problem.n, variable.low[j], variable.high[j])
            for j in numeric
            if variable.low[j] < variable.high[j]
        }
        # Subtracting from a few common values would only turn them into functions of z.
        if not spreads or (variable.width == 1 and _is_lumpy(spreads[0])):
            sample = problem.sample.regroup([[m]])
            alone = replace(
                problem,
                sample=sample,
                kernels=[problem.kernels[m]],
                pilot=Pilot(sample, problem.seed),
            )
            features, rank = _features(alone)
            return cls(m, variable, [features], rank)
        forms = [_scale(problem, spreads, Spread.line)]
        if not all(own.is_bell_like for own in spreads.values()):
            forms.append(_scale(problem, spreads, Spread.normal_scores))
        return cls(m, variable, forms, len(spreads))


@dataclass(frozen=True)
class Residual:
    """It holds no rows."""

    position: int
    form: Features
    fit: Fit
    predictor: Predictor
    features: Features
    rank: int
    indexes: Sequence[tuple[int, Curves]]
    """Curves of some fitted values, on which the features' means may still depend."""
    share_left: float

    def evaluate(
        self, arrays: Sequence[Array], design: Array, codes: Array | None
    ) -> tuple[list[Array], Array]:
        """The indexes' curves, and the features."""
        fitted = self.predictor(design, codes)
        features = self.features(_less(self.form, arrays[self.position], fitted))
        return [curves(fitted[j, :]) for j, curves in self.indexes], features


def find_residuals(
    regression: Regression, variables: Sequence[Tested], rows: list[Array]
) -> list[Residual]:
    """One pass. ``rows`` holds some random rows of every array."""
    given, size = regression.given, regression.candidates.size

    def targets(arrays: list[Array], design: Array) -> Array:
        forms = [form(arrays[own.position]) for own in variables for form in own.forms]
        return namespace(design).concat(forms)

    widths = [own.width for own in variables for _ in own.forms]
    products = regression.products_with(targets, sum(widths))
    pieces = iter(np.split(size + np.arange(sum(widths)), np.cumsum(widths)[:-1]))
    design, codes = given.design.evaluate(given.columns(rows)), given.codes(rows)
    found = []
    for own in variables:
        options = [products.only(np.append(np.arange(size), next(pieces))) for _ in own.forms]
        found.append(_residual(regression, own, options, rows[own.position], design, codes))
    return found


def _residual(
    regression: Regression,
    tested: Tested,
    options: Sequence[Products],
    rows: Array,
    design: Array,
    codes: Array | None,
) -> Residual:
    problem, width = regression.problem, tested.width
    fits = [regression.fit(own, regression.candidates, [width]) for own in options]
    best = min(range(len(fits)), key=lambda i: _deviance(tested.forms[i], fits[i][0], regression.n))
    form, (fit, predictor), products = tested.forms[best], fits[best], options[best]
    totals = (
        np.diagonal(products.gram)[-width:]
        - products.totals[:, -width:].sum(axis=0) ** 2 / regression.n
    )
    fitted = predictor(design, codes)
    features, rank = form, width
    if isinstance(form, Scale):
        features, rank = _residual_features(
            problem, tested.variable, _less(form, rows, fitted), form
        )
    indexes = [
        (
            j,
            Curves.through(
                problem.backend,
                *Spread(to_host(fitted[j, :]), problem.n).basis(_CURVES_OF_AN_INDEX),
            ),
        )
        for j in np.argsort(fit.unexplained - totals)[:_MOST_INDEXES].tolist()
    ]
    share_left = (
        fit.unexplained.sum()
        / max(totals.sum(), 1e-300)
        * regression.n
        / max(regression.rows - fit.rank, 1)
    )
    return Residual(tested.position, form, fit, predictor, features, rank, indexes, share_left)


def _deviance(form: Features, fit: Fit, n: int) -> float:
    """Per row, under normal noise on this scale."""
    slopes = form.log_slopes if isinstance(form, Scale) else 0.0
    return float(np.sum(np.log(fit.unexplained + 1e-300) - 2 * slopes + 2 * fit.rank / n))


def _less(form: Features, rows: Array, fitted: Array) -> Array:
    """The variable's rows, with the numeric columns replaced by their residuals."""
    if not isinstance(form, Scale):
        return rows
    residuals = form(rows) - fitted
    if len(form.columns) == rows.shape[1]:
        return residuals.T
    columns = [rows[:, j] for j in range(rows.shape[1])]
    for i, j in enumerate(form.columns):
        columns[j] = residuals[i, :]
    return namespace(rows).stack(columns, axis=1)


def _residual_features(
    problem: Problem, variable: Variable, rows: Array, form: Scale
) -> tuple[Features, int]:
    """Every column counts alike, whatever its units."""
    values, units = to_host(rows), np.ones(rows.shape[1])
    units[form.columns] = values[:, form.columns].std(axis=0).clip(1e-9)
    values, on_device = values / units, problem.backend.upload(units)
    low, high = values.min(axis=0), values.max(axis=0)
    variable = replace(variable, low=low, high=np.where(low < high, high, high + 1))
    sample = MemorySample((variable,), len(values), 0, [rows / on_device])
    pilot = Pilot(sample, problem.seed)
    kernels = [own.rescaled(_WIDENING) for own in fit_kernels(pilot, [Default()])]
    features, rank = _features(replace(problem, sample=sample, kernels=kernels, pilot=pilot))
    return (lambda own: features(own / on_device)), rank


def _features(alone: Problem) -> tuple[Features, int]:
    """Scaled to a total variance of about 1."""
    found: Array = fit_features(alone, _RANKS)[0]
    kernel, unit = alone.kernels[0], math.sqrt(found.variances.sum()) or 1.0
    return (lambda rows: found.evaluate(kernel.encode(rows)) / unit), found.rank


def _is_lumpy(spread: Spread) -> bool:
    return (
        len(spread.distinct) < _FEWEST_VALUES
        or spread.counts.max() > _LARGEST_ATOM * spread.counts.sum()
    )


def _scale(
    problem: Problem,
    spreads: dict[int, Spread],
    shape: Callable[[Spread], tuple[HostArray, HostArray]],
) -> Scale:
    curves, log_slopes = [], []
    for spread in spreads.values():
        nodes, values = shape(spread)
        curves.append(Curves.through(problem.backend, nodes, values[None]))
        slopes = np.log(np.diff(values).clip(1e-9)) - np.log(np.diff(nodes))
        log_slopes.append(slopes[np.searchsorted(nodes[1:-1], spread.ordered)].mean())
    return Scale(curves, list(spreads), np.array(log_slopes))
