"""Additive regression on SciPy's cubic splines, with each term's smoothness chosen by GCV.

The cross-products of all columns' bases are summed once. After that, fitting any node on any
parents needs only small matrices, however many rows there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, optimize

from nmhsic._common.arrays import HostArray, spans
from nmhsic.causal._table import Table

_ROWS_PER_BLOCK = 10_000
_RIDGE = 1e-9
"""Keeps collinear parents solvable."""
_LOG_PENALTY_RANGE = (-25.0, 12.0)


@dataclass(frozen=True)
class _Term:
    """The functions of one column, orthonormal over the rows and sorted from smooth to rough."""

    evaluate: Callable[[slice, HostArray], HostArray]
    """From rows and coefficients to function values."""
    roughness: HostArray


class AdditiveSplines:
    def __init__(self, table: Table) -> None:
        self._table, n = table, table.n_fitted
        self._targets = [table.standardised(node) for node in range(len(table.nodes))]
        self._terms = [_term(table, node) for node in range(len(table.nodes))]
        sizes = [len(term.roughness) for term in self._terms]
        self._positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._gram = np.zeros((sum(sizes), sum(sizes)))
        self._moments = np.zeros((sum(sizes), len(sizes)))
        for rows in spans(table.n, _ROWS_PER_BLOCK):
            design = _design(self._terms, rows)[table.is_inlier[rows]]
            targets = np.stack([y[rows] for y in self._targets], 1)[table.is_inlier[rows]]
            self._gram += design.T @ design / n
            self._moments += design.T @ targets / n

    def fit(
        self, node: int, parents: Sequence[int]
    ) -> tuple[float, float, Callable[[], HostArray]]:
        """Return the share of variance left, the degrees of freedom, and a function for the
        residuals.

        Those are in standard deviations of the node.
        """
        terms = [self._terms[parent] for parent in parents]
        used = np.concatenate([self._positions[parent] for parent in parents])
        gram, moments = self._gram[np.ix_(used, used)], self._moments[used, node]
        beta, freedom = _fit_by_gcv(gram, moments, terms, self._table.n_fitted)

        def residuals() -> HostArray:
            pieces = np.split(beta, np.cumsum([len(term.roughness) for term in terms])[:-1])
            fitted = (
                term.evaluate(slice(None), piece) for term, piece in zip(terms, pieces, strict=True)
            )
            return self._targets[node] - sum(fitted)

        return float(1 - 2 * beta @ moments + beta @ gram @ beta), freedom, residuals

    def smoother(self, parents: Sequence[int]) -> "Smoother":
        terms = [self._terms[parent] for parent in parents]
        return Smoother(terms, _design(terms, slice(None)), self._table.is_inlier)


@dataclass(frozen=True)
class Smoother:
    """Weighted regressions of any values on some parents."""

    terms: Sequence[_Term]
    design: HostArray
    is_inlier: HostArray

    def __call__(
        self, values: HostArray, weights: HostArray | None = None, are_precisions: bool = False
    ) -> tuple[HostArray, float]:
        """Return the fitted values, and the degrees of freedom."""
        weights = self.is_inlier * (1.0 if weights is None else weights)
        n, shares = int(np.count_nonzero(weights)), weights / weights.sum()
        design, mean = self.design - shares @ self.design, shares @ values
        deviation = float(np.sqrt(shares @ (values - mean) ** 2)) or 1.0
        weighted = design.T * shares
        noise = n / weights.sum() / deviation**2 if are_precisions else None
        moments = weighted @ (values - mean) / deviation
        beta, freedom = _fit_by_gcv(weighted @ design, moments, self.terms, n, noise)
        return mean + deviation * (design @ beta), freedom


def _design(terms: Sequence[_Term], rows: slice) -> HostArray:
    return np.hstack([term.evaluate(rows, np.eye(len(term.roughness))) for term in terms])


def _fit_by_gcv(
    gram: HostArray, moments: HostArray, terms: Sequence[_Term], n: int, noise: float | None = None
) -> tuple[HostArray, float]:
    """Fit a response of unit variance by penalised least squares, and give its degrees of freedom.

    Where the ``noise`` variance is known, Mallows's criterion takes the place of GCV.
    """
    roughness = np.concatenate([term.roughness for term in terms])
    owner = np.repeat(np.arange(len(terms)), [len(term.roughness) for term in terms])

    def solve(log_penalties: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        penalty = np.exp(log_penalties)[owner] * roughness
        inverse = np.linalg.inv(gram + np.diag(penalty + _RIDGE))
        return penalty, inverse, inverse @ moments

    def score(log_penalties: HostArray) -> tuple[float, HostArray]:
        """Return n times the log of the GCV score, and its gradient."""
        penalty, inverse, beta = solve(log_penalties)
        influence = inverse @ gram
        error = max(1 - 2 * beta @ moments + beta @ gram @ beta, 1e-12)
        freedom = max(n - 1 - np.trace(influence), 1e-3)
        error_slope = 2 * (inverse @ (penalty * beta)) * penalty * beta
        freedom_slope = penalty * np.sum(influence * inverse, axis=1)
        if noise is not None:
            gradient = np.bincount(owner, n * error_slope / noise - 2 * freedom_slope)
            return n * error / noise + 2 * (n - freedom), gradient
        gradient = np.bincount(owner, error_slope / error - 2 * freedom_slope / freedom)
        return n * (np.log(error) - 2 * np.log(freedom / n)), n * gradient

    # Each term starts with about half of its functions smoothed away.
    middles = [np.median(roughness[owner == j]) for j in range(owner[-1] + 1)]
    start = -np.log([middle or 1.0 for middle in middles])
    bounds = start[:, None] + _LOG_PENALTY_RANGE
    best = optimize.minimize(
        score, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 1e-2, "ftol": 0}
    )
    _, inverse, beta = solve(best.x)
    return beta, float(np.sum(inverse * gram))


def _term(table: Table, node: int) -> _Term:
    if node in table.categorical:
        codes = table.columns[node].astype(np.intp)
        shares = np.bincount(codes, table.is_inlier) / table.n_fitted
        basis = _orthonormal(np.diag(shares), shares)
        return _Term(lambda rows, beta: (basis @ beta)[codes[rows]], np.zeros(basis.shape[1]))

    x, n = table.winsorised(table.standardised(node)), table.n_fitted
    knots = _knots(x[table.is_inlier])

    def spline(values_at_knots: HostArray) -> interpolate.CubicSpline:
        return interpolate.CubicSpline(knots, values_at_knots, bc_type="natural")

    cardinal = spline(np.eye(len(knots)))
    products, sums = np.zeros((len(knots), len(knots))), np.zeros(len(knots))
    for rows in spans(table.n, _ROWS_PER_BLOCK):
        design = cardinal(x[rows][table.is_inlier[rows]])
        products += design.T @ design
        sums += design.sum(axis=0)
    basis = _orthonormal(products / n, sums / n)
    # Second derivatives are linear between knots, so two Gauss points integrate their squares.
    widths = np.diff(knots)
    points = knots[:-1, None] + widths[:, None] * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
    curvature = (cardinal(points.ravel(), 2) @ basis) * np.sqrt(np.repeat(widths, 2) / 2)[:, None]
    _, roots, rotation = np.linalg.svd(curvature, full_matrices=False)
    basis = basis @ rotation[::-1].T
    roughness = np.append(0.0, roots[::-1][1:] ** 2)  # the first is the straight line
    return _Term(lambda rows, beta: spline(basis @ beta)(x[rows]), roughness)


def _knots(x: HostArray) -> HostArray:
    """More with more rows, so that a large sample does not reject a graph for a coarse fit."""
    values = np.unique(np.round(x, 9))
    count = int(np.clip(1.4 * len(x) ** (1 / 3), 10, 80))
    if len(values) <= count:
        return values
    # Quantiles that crowd towards both ends, or the sparse tails would get no knots.
    return np.quantile(values, (1 - np.cos(np.linspace(0, np.pi, count))) / 2)


def _orthonormal(products: HostArray, means: HostArray) -> HostArray:
    """Combine functions that add up to 1, into ones with mean 0 and unit covariance."""
    variances, directions = np.linalg.eigh(products - np.outer(means, means))
    keep = variances > 1e-12 * variances[-1]
    basis = directions[:, keep] / np.sqrt(variances[keep])
    return basis - means @ basis
