"""The adaptive test's blocks, from projections on the rows. It shares no code with the package."""

import numpy as np
from scipy import stats


def projection(scores, degree):
    """Onto the centred polynomials of the scores, or all their functions if ``degree`` is None."""
    distinct = np.unique(scores)
    if degree is None or degree >= len(distinct) - 1:
        same = scores[:, None] == scores
        return same / same.sum(axis=1) - 1 / len(scores)
    inside = np.interp(scores, distinct[[0, -1]], [-1, 1])
    basis = np.linalg.qr(np.polynomial.legendre.legvander(inside, degree))[0][:, 1:]
    return basis @ basis.T


def projections(codes, scores):
    """The six bases, for the rows' bins and the bins' value scores."""
    ranks, values = stats.rankdata(codes), scores[codes]
    pairs = [(ranks, 1), (ranks, 4), (ranks, 12), (values, 1), (values, 2), (codes, None)]
    return np.array([projection(*pair) for pair in pairs])


def statistics(x, y):
    """Of shape (6, 6), from two sides' `projections`."""
    return (x.shape[1] - 1) * np.einsum("aij,bij->ab", x, y)
