"""The least-squares fit of the target's scores on the terms that have been chosen."""

import itertools
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, to_host
from nmhsic._common.whitening import gram_schmidt
from nmhsic._compute.array import ArrayBackend
from nmhsic._scores.adjust.projection import Projection
from nmhsic._scores.combine import smallest
from nmhsic._scores.nulls.sandwich import UnitSums, sandwich_tests
from nmhsic._scores.scores.fit import Scores
from nmhsic._scores.sums.by_unit import Products, ScoreTable
from nmhsic._scores.survey import restoring
from nmhsic._scores.units import Units

LEAST_VARIANCE_LEFT = 1e-4
"""A score with less than this share left is a copy of the terms, but for single precision."""
_RIDGE = 2e-5
"""This outweighs the products' rounding errors, and lets a copy take over from a dropped term."""
ROWS_PER_SUM = 2**13
"""Longer sums in single precision would lose too many digits."""
_BYTES_PER_VALUE = 10
"""The functions have single precision, and are copied whenever a term is added."""


@dataclass(frozen=True)
class Target:
    """The target's scores, on rows that fall into units."""

    scores: Array
    """They have the shape (scores, rows), and are scaled by how much they matter."""
    is_ordered: bool
    presence: Array
    """It is 0 in the rows without a target, and 1 elsewhere."""
    key: Array
    units: Units


@dataclass(frozen=True)
class Fit:
    """A fit on some of a model's functions. The arrays end with an axis over all of those."""

    basis: HostArray
    """Its rows combine the functions into orthonormal ones, which span all the model's terms."""
    removed: HostArray
    """In the same way, its rows span what this fit leaves out of that."""
    residuals: HostArray
    """Its rows combine the functions into the target's residuals."""
    covariance: HostArray
    """The residuals have this covariance."""
    dof: float
    """This is what the effective rows have left."""


class Model:
    """This holds the target's scores, a constant and the terms, with their weighted products."""

    def __init__(self, target: Target, backend: ArrayBackend) -> None:
        self.target, self.backend, xp = target, backend, backend.xp
        of_units = target.units.assign(target.key)[1]
        weights = target.presence if of_units is None else target.presence * of_units
        self.weights = weights / xp.sum(weights)
        self.n_effective = 1 / float(xp.sum(self.weights * self.weights))
        self._single_weights = xp.astype(self.weights, xp.float32)
        self.functions = xp.astype(target.scores[:0, :], xp.float32)
        self.gram, self._n_scores = np.empty((0, 0)), target.scores.shape[0]
        self._whole: Fit | None = None
        self.terms: dict[frozenset[int], range] = {}
        """Each term in use is known by its columns, and has these positions among the functions."""
        self._append(xp.astype(xp.concat([target.scores, target.presence[None, :]]), xp.float32))
        self._project_afresh()

    def add(self, columns: frozenset[int], functions: Array) -> None:
        """Add a term, whose functions have the shape (functions, rows)."""
        count = len(self.gram) + functions.shape[0]
        subject = f"Holding the chosen columns' {count:,} functions"
        needed = _BYTES_PER_VALUE * count * functions.shape[1]
        self.backend.require_memory(needed, subject, "fewer `n_features`")
        self.terms[columns] = range(len(self.gram), count)
        self._append(functions)
        self._projection.widen(self._ridged())
        self._projection.add(np.array(self.terms[columns]))
        self._whole = None

    def drop(self, column: int) -> None:
        self.terms = {key: some for key, some in self.terms.items() if column not in key}
        self._project_afresh()

    def weighted(self, functions: Array) -> Array:
        return functions * self._single_weights

    def combined(self, matrix: HostArray) -> Array:
        """Return the combinations of the functions that the rows of this matrix give."""
        return self.backend.upload(matrix.astype(np.float32)) @ self.functions

    def holding(self, columns: Iterable[int]) -> set[frozenset[int]]:
        """Return the terms that hold any of these columns."""
        return {key for column in columns for key in self.terms if column in key}

    def fit(self, without: Collection[frozenset[int]] = ()) -> Fit:
        """Fit the constant and the terms, except some."""
        projection, targets = self._projection, np.arange(self._n_scores)
        if self._whole is None:
            basis = projection.basis.T
            residuals = np.eye(self._n_scores, len(self.gram)) - projection.coefficients(targets)
            self._whole = self._fit_of(basis, basis[:0], residuals)
        if not without:
            return self._whole
        lost = projection.lost_without(np.array([i for key in without for i in self.terms[key]]))
        removed = lost.T @ self._whole.basis
        residuals = self._whole.residuals + projection.loadings[targets] @ lost @ removed
        return self._fit_of(self._whole.basis, removed, residuals)

    def _project_afresh(self) -> None:
        constant, self._projection = self._n_scores, Projection(self._ridged())
        self._projection.add(np.array([constant, *itertools.chain(*self.terms.values())]))
        self._whole = None

    def _ridged(self) -> HostArray:
        return self.gram + _RIDGE * np.eye(len(self.gram))

    def _fit_of(self, basis: HostArray, removed: HostArray, residuals: HostArray) -> Fit:
        # A function that the ridge alone keeps from being a copy takes no degree of freedom.
        kept, freed = (len(rows) - _RIDGE * np.vdot(rows, rows) for rows in (basis, removed))
        covariance = residuals @ self.gram @ residuals.T
        return Fit(basis, removed, residuals, covariance, float(self.n_effective - kept + freed))

    def test(self, functions: Array, fit: Fit) -> tuple[float, float]:
        """Test some functions against a fit's residuals. Return log p, and the design effect."""
        backend, xp, target = self.backend, self.backend.xp, self.target
        products, count = self._products(functions, self.functions), self.n_effective - fit.dof
        slopes = products @ fit.basis.T @ fit.basis - products @ fit.removed.T @ fit.removed
        left, held = functions - self.combined(slopes), {}
        covariance = self._products(left, left)
        roots = target.presence * restoring(count * self.weights, count / self.n_effective) ** 0.5
        for i, (values, spread) in enumerate(
            [(left, covariance), (self.combined(fit.residuals), fit.covariance)]
        ):
            if not len(whitener := gram_schmidt(spread, LEAST_VARIANCE_LEFT)):
                return 0.0, 1.0
            white = backend.upload(whitener) @ as_float64(values) * roots
            scores = Scores(xp.asarray, np.eye(len(whitener)), "features", "")
            held[i] = scores, xp.concat([target.presence[None, :], white])
        table = ScoreTable.holding(held, target.key, target.units, backend)
        ((_, _, sums),) = table.sums([Products(np.array([[0, 1]]), (np.inf, np.inf))])
        kinds = "features", "ordered" if target.is_ordered else "features"
        share_free = np.array([fit.dof / self.n_effective])
        tests = sandwich_tests(UnitSums.of(sums, target.units), kinds, target.units, share_free)
        return float(np.nan_to_num(smallest(tests.parts)[0])), float(tests.design_effects[0])

    def _append(self, functions: Array) -> None:
        self.functions = self.backend.xp.concat([self.functions, functions])
        products, old = self._products(functions, self.functions), len(self.gram)
        self.gram = np.block([[self.gram, products[:, :old].T], [products]])

    def _products(self, left: Array, right: Array) -> HostArray:
        """Return the weighted means of the products of two sets of functions."""
        left = self.weighted(left)
        blocks = spans(left.shape[1], ROWS_PER_SUM)
        return to_host(sum(as_float64(left[:, rows] @ right[:, rows].T) for rows in blocks))  # type: ignore[arg-type]
