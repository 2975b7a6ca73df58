"""The projection behind the fits on given columns, and on the columns that a selection chooses."""

import numpy as np

from nmhsic._common.arrays import HostArray

COLLINEAR = 1e-9
"""A combination of unit functions with less than this left of its squared norm adds nothing."""


class Projection:
    """This is the orthogonal projection on a growing set of functions.

    It works on ``gram`` alone, the square matrix of inner products of all functions and targets.
    """

    def __init__(self, gram: HostArray) -> None:
        self.gram = gram
        self.loadings = np.empty((len(gram), 0))
        """These are all inner products with an orthonormal basis of the set, as (all, rank)."""
        self.basis = np.empty((len(gram), 0))
        """These are that basis's coefficients on the functions, in the same shape."""
        self.is_chosen = np.zeros(len(gram), dtype=bool)

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def residual_products(self, rows: HostArray, columns: HostArray) -> HostArray:
        """Return the inner products of two sets of functions, after the projection is removed.

        The positions have the shapes (..., a) and (..., b), and the result (..., a, b).
        """
        whole = self.gram[rows[..., :, None], columns[..., None, :]]
        return whole - self.loadings[rows] @ self.loadings[columns].swapaxes(-1, -2)

    def unexplained(self, positions: HostArray) -> HostArray:
        """Return the residual sum of squares of each of these functions or targets."""
        loadings = self.loadings[positions]
        return np.maximum(self.gram[positions, positions] - np.vecdot(loadings, loadings), 0)

    def coefficients(self, targets: HostArray) -> HostArray:
        """Return the least-squares coefficients, in the shape (targets, all)."""
        return self.loadings[targets] @ self.basis.T

    def lost_without(self, positions: HostArray) -> HostArray:
        """Return the directions that only these functions span, in the shape (rank, directions).

        Their rows of the inverse Gram matrix combine the set into what is orthogonal to the rest.
        """
        return np.linalg.qr(self.basis[positions].T)[0]

    def extra_sum_of_squares(self, positions: HostArray, targets: HostArray) -> float:
        """Return how much more of the targets would be unexplained without these functions."""
        if not len(positions):
            return 0.0
        return float(np.sum((self.loadings[targets] @ self.lost_without(positions)) ** 2))

    def widen(self, gram: HostArray) -> None:
        """Take a larger ``gram``, which begins with the present one. The set stays as it is."""
        old, added = len(self.gram), (0, len(gram) - len(self.gram))
        self.loadings = np.vstack([self.loadings, gram[old:, :old] @ self.basis])
        self.basis = np.pad(self.basis, [added, (0, 0)])
        self.gram, self.is_chosen = gram, np.pad(self.is_chosen, added)

    def add(self, positions: HostArray) -> None:
        """Extend the basis by what these functions add to it, a block step of Gram-Schmidt."""
        values, vectors = np.linalg.eigh(self.residual_products(positions, positions))
        keep = values > COLLINEAR * max(values.max(initial=0.0), 1.0)
        whitener = vectors[:, keep] / np.sqrt(values[keep])
        basis = -self.basis @ (self.loadings[positions].T @ whitener)
        basis[positions] += whitener
        loadings = (self.gram[:, positions] - self.loadings @ self.loadings[positions].T) @ whitener
        self.loadings = np.hstack([self.loadings, loadings])
        self.basis = np.hstack([self.basis, basis])
        self.is_chosen[positions] = True
