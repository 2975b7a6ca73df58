"""The first regression: subtract a variable's mean given z, and find scores of what is left.

Here z stands for the given columns. Any function of z may be subtracted without changing the
hypothesis. This one leaves little to do for the second regression, in `given.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample, Sample, Variable, surveyed
from nmhsic._scores.adjust.least_squares import LeastSquares
from nmhsic._scores.adjust.regression import (
    CrossProducts,
    Leverages,
    Predictor,
    Regression,
    Regressors,
)
from nmhsic._scores.adjust.splines import Distribution, LinearSplines
from nmhsic._scores.scores.fit import Block, Scores, fit_scores
from nmhsic._scores.survey import restoring
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._product import Default

_FEWEST_VALUES = 8
"""A column with fewer distinct values than this counts as discrete."""
_LARGEST_ATOM = 1 / 3
"""A column also counts as discrete if one value holds more than this share of the rows."""
_MOST_INDEXES = 2
"""The fitted values of this many targets, the best explained, join the second regression."""
_SPLINES_OF_AN_INDEX = 16
"""Each such index enters that regression through this many splines, as in a single-index model."""
_LEAST_SHARE_LEFT = 1e-9
"""With no more of its variance left, a variable is a function of z but for rounding."""
_SHARE_TO_KEEP_LEVELS = 0.6
"""A variable with this share of its variance within its levels keeps their means, for now.

Its scores can then show a curve that differences would hide. The second regression centres them.
"""
_STEPS_PER_DEVIATION = 1e6
"""Residuals are rounded to such steps, so that rounding error cannot move one into another bin."""


@dataclass(frozen=True)
class Transformation:
    """This turns a variable's numeric ``columns`` into standard or normal scores."""

    splines: Sequence[LinearSplines]
    columns: Sequence[int]
    log_jacobians: HostArray
    """Each column's mean log slope makes the likelihoods of two transformations comparable."""

    def __call__(self, rows: Array) -> Array:
        """Map rows of shape (rows, width) to the transformed columns, of shape (columns, rows)."""
        pairs = zip(self.splines, self.columns, strict=True)
        return namespace(rows).concat([spline(rows[:, j]) for spline, j in pairs])

    def residual_rows(self, rows: Array, fitted: Array) -> Array:
        """Return the rows, with the numeric columns replaced by their residuals."""
        residuals = self(rows) - fitted
        if len(self.columns) == rows.shape[1]:
            return residuals.T
        columns = [rows[:, j] for j in range(rows.shape[1])]
        for i, j in enumerate(self.columns):
            columns[j] = residuals[i, :]
        return namespace(rows).stack(columns, axis=1)


@dataclass(frozen=True)
class Tested:
    """This is what is known of a tested variable before anything is given. It holds no rows.

    It has one or two transformations, of which the better is regressed. Where no mean can be
    subtracted it has none, and its scores are regressed instead.
    """

    position: int
    variable: Variable
    transformations: Sequence[Transformation] = ()
    scores: Scores | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        m: int,
        kernel: Kernel,
        rows: HostArray,
        n: int,
        seed: int,
        backend: ArrayBackend,
    ) -> "Tested":
        """Describe variable m from some random ``rows`` out of n, of shape (rows, width).

        A mean is subtracted only under the default kernel.
        """
        variable = sample.variables[m]
        columns = {
            j: Distribution(rows[:, j], n, variable.low[j], variable.high[j])
            for j, levels in enumerate(variable.levels)
            if levels is None and kernel == Default() and variable.low[j] < variable.high[j]
        }
        if not columns or (variable.width == 1 and is_nearly_discrete(columns[0].counts)):
            return cls(
                m, variable, scores=fit_scores(sample.only([m]), {0: kernel}, seed, backend)[0]
            )
        transformations = [_transformation(columns, Distribution.line, backend)]
        if not all(distribution.is_near_normal for distribution in columns.values()):
            transformations.append(_transformation(columns, Distribution.normal_scores, backend))
        return cls(m, variable, transformations)

    @property
    def widths(self) -> list[int]:
        """The number of targets in each of the `responses`."""
        if self.scores:
            return [self.scores.rank]
        return [len(transformation.columns) for transformation in self.transformations]

    def responses(self, rows: Array) -> list[Array]:
        """Return what may be regressed, on a block of its rows, each of shape (targets, rows)."""
        if self.scores:
            return [self.scores.evaluate(Block([rows]))[1:, :]]
        return [transformation(as_float64(rows)) for transformation in self.transformations]


@dataclass(frozen=True)
class Residual:
    """This is one variable's first regression, and its residuals' scores. It holds no rows."""

    fit: LeastSquares
    predictor: Predictor
    what_is_left: Callable[[Array, Array], Array]
    """It maps the variable's rows and their fitted values to the rows that are scored."""
    scores: Scores
    indexes: Sequence[tuple[int, LinearSplines]]
    """Each pairs a target with splines of its fitted values, on which the scores may depend."""
    share_left: float
    """This share of the response's variance is unexplained, adjusted for the degrees of freedom."""
    own_share: tuple[Leverages, Array] | None = None
    """In a survey, these are the fit's leverages, and the scores' mean slopes as a column.

    A heavy row pulls the fit towards itself, which bends its scores. So it is scored as if it had
    been left out. The straight part of that change is taken back, since the second fit covers it.
    """

    def evaluate(self, rows: Array, regressors: Regressors) -> tuple[Array, Array]:
        """Return the indexes' splines and the scores on some rows, both as (functions, rows)."""
        fitted = self.predictor(regressors)
        left = self.what_is_left(as_float64(rows), fitted)
        if self.own_share is None:
            scores = self.scores.evaluate(Block([left]))
        else:
            change = left * (restoring(self.own_share[0](regressors), 0.0) - 1)[:, None]
            scores = self.scores.evaluate(Block([left + change])) - self.own_share[1] * change.T
        splines = [basis(fitted[j, :]) for j, basis in self.indexes]
        return namespace(fitted).concat([fitted[:0, :], *splines]), scores[1:, :]


def find_residuals(
    regression: Regression,
    variables: Sequence[Tested],
    rows: list[Array],
    design_effects: Sequence[float],
) -> Iterator[Residual | None]:
    """Regress the variables in one pass. Yield None for one of which nothing is left.

    ``rows`` holds the same random rows of every array, to which the scores are fitted.
    """

    def responses(arrays: list[Array], _: Regressors) -> list[Array]:
        return [some for tested in variables for some in tested.responses(arrays[tested.position])]

    products = regression.products_with(responses, [w for t in variables for w in t.widths])
    regressors = regression.given.evaluate(rows)
    for tested, effect in zip(variables, design_effects, strict=True):
        choices = [next(products) for _ in tested.widths]
        yield _residual(regression, tested, choices, rows[tested.position], regressors, effect)


def _residual(
    regression: Regression,
    tested: Tested,
    choices: Sequence[CrossProducts],
    rows: Array,
    regressors: Regressors,
    design_effect: float,
) -> Residual | None:
    """Fit each of a variable's responses, and keep the likelier one."""
    backend, n, width = regression.backend, regression.n, tested.widths[0]
    fits = [regression.fit(products, regression.candidates, design_effect) for products in choices]
    # This is the deviance per row if the noise is normal, with Akaike's penalty.
    deviances = [
        np.sum(np.log(fit.unexplained + 1e-300) - 2 * response.log_jacobians + 2 * fit.rank / n)
        for response, (fit, _) in zip(tested.transformations, fits, strict=False)
    ]
    best = int(np.argmin(deviances)) if deviances else 0
    (fit, predictor), products = fits[best], choices[best]
    totals = products.totals[:, -width:].sum(axis=0)
    total_squares = np.diagonal(products.gram)[-width:] - totals**2 / n
    worth = min(n, regression.sample.n / design_effect)
    share_left = fit.unexplained.sum() / max(total_squares.sum(), 1e-300)
    share_left *= worth / max(regression.dof(design_effect) - fit.rank, 1)
    if share_left <= _LEAST_SHARE_LEFT:
        return None
    if regression.given.is_all_absorbed and share_left > _SHARE_TO_KEEP_LEVELS:
        predictor = replace(predictor, intercepts=0 * predictor.intercepts)
    fitted, scores, own_share = predictor(regressors), tested.scores, None
    what_is_left: Callable[[Array, Array], Array] = _as_they_are
    if scores is None:
        response = tested.transformations[best]
        what_is_left = _standardised(response, rows, fitted, backend)
        left = what_is_left(rows, fitted)
        alone: Sample = MemorySample((surveyed(tested.variable, left),), left.shape[0], 0, [left])
        # If these rows lack its rare values, only the whole variable can say how to score it.
        is_seen = not alone.variables[0].columns(np.array(response.columns)).is_constant
        if not is_seen:
            what_is_left, alone = _as_they_are, regression.sample.only([tested.position])
        if (scores := fit_scores(alone, {0: Default()}, regression.seed, backend).get(0)) is None:
            return None
        if is_seen and regression.given.is_survey and tested.variable.width == 1:
            own_share = regression.leverages(fit.rank), _mean_slopes(scores, left)
    # Splines of the levels' means would be absorbed too.
    indexes, count = [], 0 if regression.given.is_all_absorbed else _MOST_INDEXES
    for j in np.argsort(fit.unexplained - total_squares)[:count].tolist():
        # The targets are of size 1. Fitted values that tie but for rounding must share a node.
        distribution = Distribution(to_host(fitted[j, :]).round(9), regression.sample.n)
        indexes.append(
            (j, LinearSplines.through(backend, *distribution.basis(_SPLINES_OF_AN_INDEX)))
        )
    return Residual(fit, predictor, what_is_left, scores, indexes, share_left, own_share)


def _mean_slopes(scores: Scores, residuals: Array) -> Array:
    """Differentiate the scores' means by a shift of the residuals, in the shape (1 + rank, 1)."""
    step = _STEPS_PER_DEVIATION / 3
    after, before = (scores.evaluate(Block([residuals + shift])) for shift in (step, -step))
    return namespace(residuals).mean(after - before, axis=1, keepdims=True) / (2 * step)


def _as_they_are(rows: Array, fitted: Array) -> Array:
    return rows


def _standardised(
    transformation: Transformation, rows: Array, fitted: Array, backend: ArrayBackend
) -> Callable[[Array, Array], Array]:
    """Return a `Residual.what_is_left` under which each numeric column counts alike."""
    deviations = to_host(transformation.residual_rows(rows, fitted)).std(axis=0).clip(1e-9)
    factors = np.ones(len(deviations))
    factors[transformation.columns] = _STEPS_PER_DEVIATION / deviations[transformation.columns]
    on_device = backend.upload(factors)
    return lambda rows, fitted: backend.xp.round(
        transformation.residual_rows(rows, fitted) * on_device
    )


def is_nearly_discrete(counts: HostArray) -> bool:
    """Say, from the counts of its distinct values, whether a column must keep its mean.

    Subtracting a fit from a few common values would only turn them into functions of that fit.
    """
    return bool(len(counts) < _FEWEST_VALUES or counts.max() > _LARGEST_ATOM * counts.sum())


def _transformation(
    distributions: dict[int, Distribution],
    transform: Callable[[Distribution], tuple[HostArray, HostArray]],
    backend: ArrayBackend,
) -> Transformation:
    """Transform each column by ``transform``, which gives nodes and the values at them.

    The keys of ``distributions`` are the columns' positions in the variable.
    """
    splines, log_jacobians = [], []
    for distribution in distributions.values():
        nodes, values = transform(distribution)
        splines.append(LinearSplines.through(backend, nodes, values[None]))
        slopes = np.log(np.diff(values).clip(1e-9)) - np.log(np.diff(nodes))
        log_jacobians.append(slopes[np.searchsorted(nodes[1:-1], distribution.ordered)].mean())
    return Transformation(splines, list(distributions), np.array(log_jacobians))
