"""The first regression: take each variable's mean given z off it, and find features of the rest.

Any function of z may be subtracted without changing the hypothesis. This one leaves the second
regression little to do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, take, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Variable
from nmhsic._features.feature_map import FeatureMap
from nmhsic._features.table import Ranks, fit_features
from nmhsic._features.variable import Coordinates, PilotRows
from nmhsic._procedures.conditional.regression import CrossProducts, Predictor, Regression
from nmhsic._procedures.conditional.selection import LeastSquares
from nmhsic._procedures.conditional.splines import Distribution, LinearSplines
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._fitting import ROWS_FOR_FITTING
from nmhsic.kernels._product import Default

_RANKS = Ranks(share=0.999, scalar=4, wide=32, contrasts=31, indicators=False)
_WIDENING = 2.0
"""Of the median bandwidth. A few features then favour means and variances."""
_FEWEST_VALUES = 8
_LARGEST_ATOM = 1 / 3
_MOST_INDEXES = 2
_SPLINES_OF_AN_INDEX = 16

Form = Callable[[Array], Array]
"""From a variable's rows to the targets of the regression, of shape (targets, rows)."""


@dataclass(frozen=True)
class Scale:
    """A standardised form of some numeric columns."""

    splines: Sequence[LinearSplines]
    columns: Sequence[int]
    log_slopes: HostArray
    """Each column's mean, which makes the likelihoods of two forms comparable."""

    def __call__(self, rows: Array) -> Array:
        pairs = zip(self.splines, self.columns, strict=True)
        return namespace(rows).concat([spline(rows[:, j]) for spline, j in pairs])


@dataclass(frozen=True)
class Tested:
    """What is known of a variable before anything is given. It holds no rows."""

    position: int
    variable: Variable
    forms: Sequence[Form]
    """What may be regressed: its columns' scales, or its features if nothing can be taken off."""
    width: int

    @classmethod
    def of(cls, problem: Problem, m: int, rows: HostArray, is_default: bool) -> "Tested":
        variable = problem.sample.variables[m]
        numeric = [j for j, levels in enumerate(variable.levels) if levels is None and is_default]
        distributions = {
            j: Distribution(rows[:, j], problem.n, variable.low[j], variable.high[j])
            for j in numeric
            if variable.low[j] < variable.high[j]
        }
        # Subtracting from a few common values would only turn them into functions of z.
        if not distributions or (variable.width == 1 and _is_lumpy(distributions[0])):
            alone = problem.select([m])
            coordinates = fit_features(alone, _RANKS)[0]
            assert isinstance(coordinates, Coordinates)  # these ranks allow no indicators
            features = _of_unit_variance(coordinates, alone.kernels[0])
            return cls(m, variable, [features.evaluate], features.rank)
        forms = [_scale(problem, distributions, Distribution.line)]
        if not all(distribution.is_bell_like for distribution in distributions.values()):
            forms.append(_scale(problem, distributions, Distribution.normal_scores))
        return cls(m, variable, forms, len(distributions))


@dataclass(frozen=True)
class Residual:
    """It holds no rows."""

    position: int
    form: Form
    fit: LeastSquares
    predictor: Predictor
    features: FeatureMap
    indexes: Sequence[tuple[int, LinearSplines]]
    """Spline bases of some fitted values, on which the features' means may still depend."""
    share_left: float

    def evaluate(
        self, arrays: Sequence[Array], design: Array, codes: Array | None
    ) -> tuple[list[Array], Array]:
        """Return the spline bases of the fitted values, and the features."""
        fitted = self.predictor(design, codes)
        features = self.features.evaluate(_less(self.form, arrays[self.position], fitted))
        return [splines(fitted[j, :]) for j, splines in self.indexes], features


class Residuals:
    """The residuals of one regression, which are found once for each variable that is asked for."""

    def __init__(self, regression: Regression, rows: list[Array]) -> None:
        self.regression, self._rows = regression, rows
        self._found: dict[int, Residual] = {}

    def of(self, variables: Sequence[Tested]) -> list[Residual]:
        if new := [tested for tested in variables if tested.position not in self._found]:
            for residual in find_residuals(self.regression, new, self._rows):
                self._found[residual.position] = residual
        return [self._found[tested.position] for tested in variables]


def find_residuals(
    regression: Regression, variables: Sequence[Tested], rows: list[Array]
) -> list[Residual]:
    """Regress the variables in one pass. ``rows`` holds some random rows of every array."""
    given, size = regression.given, regression.candidates.size

    def targets(arrays: list[Array], design: Array) -> Array:
        forms = [form(arrays[tested.position]) for tested in variables for form in tested.forms]
        return namespace(design).concat(forms)

    widths = [tested.width for tested in variables for _ in tested.forms]
    products = regression.products_with(targets, sum(widths))
    pieces = iter(np.split(size + np.arange(sum(widths)), np.cumsum(widths)[:-1]))
    design, codes = given.design.evaluate(given.columns(rows)), given.codes(rows)
    found = []
    for tested in variables:
        options = [products.only(np.append(np.arange(size), next(pieces))) for _ in tested.forms]
        found.append(_residual(regression, tested, options, rows[tested.position], design, codes))
    return found


def _residual(
    regression: Regression,
    tested: Tested,
    options: Sequence[CrossProducts],
    rows: Array,
    design: Array,
    codes: Array | None,
) -> Residual:
    problem, width = regression.problem, tested.width
    fits = [regression.fit(option, regression.candidates, [width]) for option in options]
    best = min(range(len(fits)), key=lambda i: _deviance(tested.forms[i], fits[i][0], regression.n))
    form, (fit, predictor), products = tested.forms[best], fits[best], options[best]
    totals = (
        np.diagonal(products.gram)[-width:]
        - products.totals[:, -width:].sum(axis=0) ** 2 / regression.n
    )
    fitted = predictor(design, codes)
    features = FeatureMap(form, width)
    if isinstance(form, Scale):
        features = _residual_features(problem, tested.variable, _less(form, rows, fitted), form)
    indexes = [
        (
            j,
            LinearSplines.through(
                problem.backend,
                *Distribution(to_host(fitted[j, :]), problem.n).basis(_SPLINES_OF_AN_INDEX),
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
    return Residual(tested.position, form, fit, predictor, features, indexes, share_left)


def _deviance(form: Form, fit: LeastSquares, n: int) -> float:
    """Return the deviance per row, under normal noise on this scale."""
    slopes = form.log_slopes if isinstance(form, Scale) else 0.0
    return float(np.sum(np.log(fit.unexplained + 1e-300) - 2 * slopes + 2 * fit.rank / n))


def _less(form: Form, rows: Array, fitted: Array) -> Array:
    """Return the variable's rows, with the numeric columns replaced by their residuals."""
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
) -> FeatureMap:
    """LeastSquares features to some rows of residuals, in which every column counts alike."""
    values, units = to_host(rows), np.ones(rows.shape[1])
    units[form.columns] = values[:, form.columns].std(axis=0).clip(1e-9)
    values, on_device = values / units, problem.backend.upload(units)
    low, high = values.min(axis=0), values.max(axis=0)
    variable = replace(variable, low=low, high=np.where(low < high, high, high + 1))
    drawn = random_rows(stream(problem.seed, "bandwidths"), len(values), ROWS_FOR_FITTING)
    scaled = take(rows / on_device, drawn)
    kernel = Default()._fit(variable, scaled)
    pilot = PilotRows(scaled, variable, kernel.rescaled(_WIDENING), problem.backend)
    directions = pilot.directions(_RANKS.n_landmarks)
    coordinates = pilot.coordinates(directions, _RANKS.of(directions, pilot.is_scalar), len(values))
    features = _of_unit_variance(coordinates, pilot.kernel)
    return FeatureMap(lambda block: features.evaluate(block / on_device), features.rank)


def _of_unit_variance(features: Coordinates, kernel: FittedKernel) -> FeatureMap:
    """Return a map from rows, rather than encoded points, with a total variance of about 1."""
    unit = math.sqrt(features.variances.sum()) or 1.0
    return FeatureMap(lambda rows: features.evaluate(kernel.encode(rows)) / unit, features.rank)


def _is_lumpy(distribution: Distribution) -> bool:
    return (
        len(distribution.distinct) < _FEWEST_VALUES
        or distribution.counts.max() > _LARGEST_ATOM * distribution.counts.sum()
    )


def _scale(
    problem: Problem,
    distributions: dict[int, Distribution],
    shape: Callable[[Distribution], tuple[HostArray, HostArray]],
) -> Scale:
    splines, log_slopes = [], []
    for distribution in distributions.values():
        nodes, values = shape(distribution)
        splines.append(LinearSplines.through(problem.backend, nodes, values[None]))
        slopes = np.log(np.diff(values).clip(1e-9)) - np.log(np.diff(nodes))
        log_slopes.append(slopes[np.searchsorted(nodes[1:-1], distribution.ordered)].mean())
    return Scale(splines, list(distributions), np.array(log_slopes))
