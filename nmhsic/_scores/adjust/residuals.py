"""The first regression: subtract each variable's mean given z, and find features of the rest.

Here z stands for the given columns. Any function of z may be subtracted without changing the
hypothesis. This one leaves little to do for `second_regression.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, to_host
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Variable
from nmhsic._procedures.conditional.features import (
    TestedFeatures,
    features_of_residuals,
    features_of_values,
)
from nmhsic._scores.adjust.regression import CrossProducts, Predictor, Regression
from nmhsic._scores.adjust.selection import LeastSquares
from nmhsic._scores.adjust.splines import Distribution, LinearSplines

_FEWEST_VALUES = 8
"""A column with fewer distinct values than this counts as discrete."""
_LARGEST_ATOM = 1 / 3
"""A column also counts as discrete if one value holds more than this share of the rows."""
_MOST_INDEXES = 2
"""The fitted values of this many targets, the best explained, join the second regression."""
_SPLINES_OF_AN_INDEX = 16
"""Each such index enters that regression through this many splines, as in a single-index model."""


@dataclass(frozen=True)
class Transformation:
    """This response is the numeric ``columns``, standardised or turned into normal scores."""

    splines: Sequence[LinearSplines]
    columns: Sequence[int]
    log_jacobians: HostArray
    """Each column's mean log slope makes the likelihoods of two transformations comparable."""

    def __call__(self, rows: Array) -> Array:
        """Map rows of shape (rows, width) to the transformed columns, of shape (columns, rows)."""
        pairs = zip(self.splines, self.columns, strict=True)
        return namespace(rows).concat([spline(rows[:, j]) for spline, j in pairs])


Response: TypeAlias = Transformation | TestedFeatures
"""A response maps a variable's rows, of shape (rows, width), to an array (targets, rows)."""


@dataclass(frozen=True)
class Tested:
    """This is what is known of a tested variable before anything is given. It holds no rows."""

    position: int
    variable: Variable
    responses: Sequence[Response]
    """One of these is regressed: a transformation, or features if no mean can be subtracted."""
    width: int
    """Each response has this many targets."""

    @classmethod
    def of(cls, problem: Problem, m: int, rows: HostArray, is_default: bool) -> "Tested":
        """Choose the responses of variable m from some random ``rows``, of shape (rows, width).

        A mean is subtracted only under the default kernel, which ``is_default`` tells.
        """
        variable = problem.sample.variables[m]
        numeric = [j for j, levels in enumerate(variable.levels) if levels is None and is_default]
        distributions = {
            j: Distribution(rows[:, j], problem.n, variable.low[j], variable.high[j])
            for j in numeric
            if variable.low[j] < variable.high[j]
        }
        if not distributions or (
            variable.width == 1 and is_nearly_discrete(distributions[0].counts)
        ):
            features = features_of_values(problem.select([m]), rows, is_default)
            return cls(m, variable, [features], features.rank)
        responses = [_transformation(problem, distributions, Distribution.line)]
        if not all(distribution.is_near_normal for distribution in distributions.values()):
            responses.append(_transformation(problem, distributions, Distribution.normal_scores))
        return cls(m, variable, responses, len(distributions))


@dataclass(frozen=True)
class Residual:
    """This is one variable's first regression, and its residuals' features. It holds no rows."""

    position: int
    response: Response
    fit: LeastSquares
    predictor: Predictor
    features: TestedFeatures
    indexes: Sequence[tuple[int, LinearSplines]]
    """Each pairs a target with splines of its fitted values, on which the features may depend."""
    share_left: float
    """This share of the response's variance is unexplained, adjusted for the degrees of freedom."""

    def evaluate(
        self, arrays: Sequence[Array], design: Array, codes: Array | None
    ) -> tuple[list[Array], Array]:
        """Return each index's splines, and the features, on a block of rows.

        These and the ``design`` have the shape (functions, rows). ``codes`` are the absorbed
        levels.
        """
        fitted = self.predictor(design, codes)
        residuals = _residual_rows(self.response, arrays[self.position], fitted)
        features = self.features(residuals)
        return [splines(fitted[j, :]) for j, splines in self.indexes], features


class Residuals:
    """This keeps the residuals of one regression, so that each variable is fitted only once."""

    def __init__(self, regression: Regression, rows: list[Array]) -> None:
        self.regression, self._rows = regression, rows
        self._found: dict[int, Residual] = {}

    def of(self, variables: Sequence[Tested]) -> list[Residual]:
        """Return the variables' residuals, fitting all the new ones in one pass."""
        if new := [tested for tested in variables if tested.position not in self._found]:
            for residual in _find_residuals(self.regression, new, self._rows):
                self._found[residual.position] = residual
        return [self._found[tested.position] for tested in variables]


def _find_residuals(
    regression: Regression, variables: Sequence[Tested], rows: list[Array]
) -> list[Residual]:
    """Regress the variables in one pass. ``rows`` holds the same random rows of every array."""
    given, size = regression.given, regression.candidates.size

    def targets(arrays: list[Array], design: Array) -> Array:
        responses = [
            response(arrays[tested.position])
            for tested in variables
            for response in tested.responses
        ]
        return namespace(design).concat(responses)

    widths = [tested.width for tested in variables for _ in tested.responses]
    products = regression.products_with(targets, sum(widths))
    pieces = iter(np.split(size + np.arange(sum(widths)), np.cumsum(widths)[:-1]))
    design, codes = given.design.evaluate(given.columns(rows)), given.codes(rows)
    found = []
    for tested in variables:
        per_response = [
            products.only(np.append(np.arange(size), next(pieces))) for _ in tested.responses
        ]
        found.append(
            _residual(regression, tested, per_response, rows[tested.position], design, codes)
        )
    return found


def _residual(
    regression: Regression,
    tested: Tested,
    per_response: Sequence[CrossProducts],
    rows: Array,
    design: Array,
    codes: Array | None,
) -> Residual:
    """Fit each of a variable's responses, and keep the one with the least deviance.

    The variable's ``rows``, of shape (rows, width), the ``design``, of shape (functions, rows), and
    the ``codes`` belong to the same random rows. The features and the indexes are fitted to those.
    """
    problem, width, n = regression.problem, tested.width, regression.n
    fits = [regression.fit(some, regression.candidates, [width]) for some in per_response]
    best = min(range(len(fits)), key=lambda i: _deviance(tested.responses[i], fits[i][0], n))
    response, products = tested.responses[best], per_response[best]
    fit, predictor = fits[best]

    fitted = predictor(design, codes)
    if isinstance(response, Transformation):
        residuals = _residual_rows(response, rows, fitted)
        features = features_of_residuals(problem, tested.variable, residuals, response.columns)
    else:
        features = response

    sums = products.totals[:, -width:].sum(axis=0)
    total_squares = np.diagonal(products.gram)[-width:] - sums**2 / n
    best_explained = np.argsort(fit.unexplained - total_squares)[:_MOST_INDEXES].tolist()
    indexes = [(j, _index_splines(problem, fitted[j, :])) for j in best_explained]
    raw_share = fit.unexplained.sum() / max(total_squares.sum(), 1e-300)
    share_left = (
        raw_share * min(n, problem.n / regression.design_effect) / max(regression.dof - fit.rank, 1)
    )
    return Residual(tested.position, response, fit, predictor, features, indexes, share_left)


def _index_splines(problem: Problem, fitted: Array) -> LinearSplines:
    """Return a spline basis for one target's fitted values, of shape (rows,)."""
    distribution = Distribution(to_host(fitted), problem.n)
    return LinearSplines.through(problem.backend, *distribution.basis(_SPLINES_OF_AN_INDEX))


def _deviance(response: Response, fit: LeastSquares, n: int) -> float:
    """Return the deviance per row, with Akaike's penalty, if this response has normal noise."""
    slopes = response.log_jacobians if isinstance(response, Transformation) else 0.0
    return float(np.sum(np.log(fit.unexplained + 1e-300) - 2 * slopes + 2 * fit.rank / n))


def _residual_rows(response: Response, rows: Array, fitted: Array) -> Array:
    """Return the variable's rows, with the numeric columns replaced by their residuals.

    ``rows`` and the result have the shape (rows, width), and ``fitted`` the shape (targets, rows).
    """
    if not isinstance(response, Transformation):
        return rows
    residuals = response(rows) - fitted
    if len(response.columns) == rows.shape[1]:
        return residuals.T
    columns = [rows[:, j] for j in range(rows.shape[1])]
    for i, j in enumerate(response.columns):
        columns[j] = residuals[i, :]
    return namespace(rows).stack(columns, axis=1)


def is_nearly_discrete(counts: HostArray) -> bool:
    """Say, from the counts of its distinct values, whether a column must keep its mean.

    Subtracting a fit from a few common values would only turn them into functions of that fit.
    """
    return bool(len(counts) < _FEWEST_VALUES or counts.max() > _LARGEST_ATOM * counts.sum())


def _transformation(
    problem: Problem,
    distributions: dict[int, Distribution],
    transform: Callable[[Distribution], tuple[HostArray, HostArray]],
) -> Transformation:
    """Transform each column by ``transform``, which gives nodes and the values at them.

    The keys of ``distributions`` are the columns' positions in the variable.
    """
    splines, log_jacobians = [], []
    for distribution in distributions.values():
        nodes, values = transform(distribution)
        splines.append(LinearSplines.through(problem.backend, nodes, values[None]))
        slopes = np.log(np.diff(values).clip(1e-9)) - np.log(np.diff(nodes))
        log_jacobians.append(slopes[np.searchsorted(nodes[1:-1], distribution.ordered)].mean())
    return Transformation(splines, list(distributions), np.array(log_jacobians))
