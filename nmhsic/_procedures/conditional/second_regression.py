"""The second regression: take the means given z off the features of the first residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace
from nmhsic._scores.adjust.basis import NO_CANDIDATES, Candidates
from nmhsic._scores.adjust.regression import Given, Predictor, Regression
from nmhsic._scores.adjust.residuals import Residual
from nmhsic._scores.adjust.roughness import Roughness
from nmhsic._scores.adjust.selection import LeastSquares


@dataclass(frozen=True)
class ResidualFeatures:
    """Some variables' features, each with mean zero given z. This holds no rows."""

    given: Given
    residuals: Sequence[Residual]
    fit: LeastSquares
    predictor: Predictor
    n_splines: int
    """This counts the splines of the fitted values, which precede the design as regressors."""
    covariances: list[HostArray]
    """Each variable's features have a covariance after the fit, of shape (rank, rank)."""
    roughnesses: list[Roughness]

    @classmethod
    def of(cls, regression: Regression, residuals: Sequence[Residual]) -> "ResidualFeatures":
        """Fit the regression in one pass over the rows."""
        given, widths = regression.given, [residual.features.rank for residual in residuals]

        def evaluate(arrays: list[Array], design: Array) -> Array:
            splines, features = _splines_and_features(given, residuals, arrays, design)
            return namespace(design).concat([*splines, features])

        # The splines come first, so that the design's unused last functions need no evaluating.
        of_design, size = regression.candidates, regression.candidates.size
        bases = (basis for residual in residuals for _, basis in residual.indexes)
        splines = sum((Candidates.doubling(len(basis), 2) for basis in bases), NO_CANDIDATES)
        used = np.unique(np.concatenate([residual.fit.chosen for residual in residuals]))
        candidates = splines + Candidates(size, used, of_design.groups)
        targets = candidates.size + np.arange(sum(widths))
        order = np.concatenate([size + np.arange(splines.size), np.arange(size), targets])
        products = regression.products_with(evaluate, splines.size + sum(widths)).only(order)
        fit, predictor = regression.fit(products, candidates, widths)
        runs = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        covariances = [fit.residual_products[np.ix_(run, run)] / regression.n for run in runs]
        roughnesses = [Roughness.of(regression, residual) for residual in residuals]
        return cls(given, residuals, fit, predictor, splines.size, covariances, roughnesses)

    @property
    def width(self) -> int:
        """The most functions that are evaluated on a row."""
        return self.predictor.count + sum(map(len, self.covariances))

    def evaluate(self, arrays: Sequence[Array]) -> list[Array]:
        """Return each variable's features on a block of all the arrays, of shape (rank, rows)."""
        given = self.given
        design = given.design.evaluate(given.columns(arrays), self.predictor.count - self.n_splines)
        splines, features = _splines_and_features(given, self.residuals, arrays, design)
        regressors = namespace(design).concat([*splines, design])
        left = features - self.predictor(regressors, given.codes(arrays))
        ends = np.cumsum(list(map(len, self.covariances))).tolist()
        return [left[start:end, :] for start, end in zip([0, *ends], ends, strict=False)]


def _splines_and_features(
    given: Given, residuals: Sequence[Residual], arrays: Sequence[Array], design: Array
) -> tuple[list[Array], Array]:
    """Return the splines of all the fitted values, and all the features one above another.

    These and the ``design`` have the shape (functions, rows).
    """
    found = [residual.evaluate(arrays, design, given.codes(arrays)) for residual in residuals]
    splines = [basis for some, _ in found for basis in some]
    return splines, namespace(design).concat([features for _, features in found])
