"""Least squares from sums of products, on those groups of functions that explain something.

Nothing is shrunk, and the test for a group is lenient. What is left out of two variables' fits
biases their residuals' product, whereas a needless function only costs a degree of freedom.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._procedures.conditional.design import Candidates

_SHARE_TO_WASTE = 0.012
"""Of the rows, on functions that each variable picks by chance."""
_COLLINEAR = 1e-9
_MOST_ROUNDS = 3
_MOST_SHARE_OF_ROWS = 1 / 3


@dataclass(frozen=True)
class LeastSquares:
    chosen: HostArray
    rank: int
    coefficients: HostArray
    """With a row for each target, and a column for each function up to the last chosen."""
    unexplained: HostArray
    """Each target's residual sum of squares."""
    is_cut_short: bool
    """Whether some group would have helped, but the rows were too few."""
    fine_shares: HostArray
    """What each of the finest groups explains beyond chance, relative to what is unexplained."""


class _Projection:
    """On a growing set of functions."""

    def __init__(self, gram: HostArray) -> None:
        self.gram = gram
        self.loadings = np.empty((len(gram), 0))
        """Everything's products with an orthonormal basis of the set."""
        self.basis = np.empty((len(gram), 0))
        self.is_chosen = np.zeros(len(gram), dtype=bool)

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def left(self, rows: HostArray, columns: HostArray) -> HostArray:
        """Return products of residuals, for one set of positions or a batch of them."""
        whole = self.gram[rows[..., :, None], columns[..., None, :]]
        return whole - self.loadings[rows] @ self.loadings[columns].swapaxes(-1, -2)

    def unexplained(self, positions: HostArray) -> HostArray:
        loadings = self.loadings[positions]
        return np.maximum(self.gram[positions, positions] - np.vecdot(loadings, loadings), 0)

    def needs(self, positions: HostArray, targets: HostArray) -> float:
        """Return how much more would be unexplained without these functions."""
        if not len(positions):
            return 0.0
        return float(
            np.sum((self.loadings[targets] @ np.linalg.qr(self.basis[positions].T)[0]) ** 2)
        )

    def add(self, positions: HostArray) -> None:
        values, vectors = np.linalg.eigh(self.left(positions, positions))
        keep = values > _COLLINEAR * max(values.max(initial=0.0), 1.0)
        turn = vectors[:, keep] / np.sqrt(values[keep])
        basis = -self.basis @ (self.loadings[positions].T @ turn)
        basis[positions] += turn
        loadings = (self.gram[:, positions] - self.loadings @ self.loadings[positions].T) @ turn
        self.loadings, self.basis = (
            np.hstack([self.loadings, loadings]),
            np.hstack([self.basis, basis]),
        )
        self.is_chosen[positions] = True


def fit_selected(
    gram: HostArray,
    scales: HostArray,
    candidates: Candidates,
    widths: Sequence[int],
    rows: int,
) -> LeastSquares:
    """``gram`` holds centred functions, then the targets, which form variables of these ``widths``.

    ``scales`` are the functions' norms before centring, by which rounding is told from variation.
    """
    first = len(gram) - sum(widths)
    targets, units = np.arange(first, len(gram)), np.append(scales[:first], np.ones(sum(widths)))
    units = np.where(units > 0, units, 1.0)
    projection, is_cut_short = _Projection(gram / units / units[:, None]), False
    projection.add(candidates.always)
    tiers = [
        np.array(list(alike))
        for _, alike in itertools.groupby(sorted(candidates.groups, key=len), len)
    ]
    chance = float(np.clip(_SHARE_TO_WASTE * rows / first, 0.02, 0.5))
    least_score, unchanged = -NormalDist().inv_cdf(chance), 0
    for tier in tiers * _MOST_ROUNDS:
        if (unchanged := unchanged + 1) > len(tiers):
            break
        if not len(tier := tier[~projection.is_chosen[tier].all(axis=1)]):
            continue
        scores = _scores(projection, tier, targets, widths, rows)
        helpful = tier[np.argsort(-scores)[: np.count_nonzero(scores > least_score)]]
        room = max(int(_MOST_SHARE_OF_ROWS * rows) - projection.rank, 0) // tier.shape[1]
        is_cut_short |= len(helpful) > room
        if len(helpful[:room]):
            projection.add(np.unique(helpful[:room]))
            unchanged = 1
    chosen = np.flatnonzero(projection.is_chosen)
    coefficients = (projection.loadings[targets] @ projection.basis.T / units)[
        :, : chosen.max(initial=0) + 1
    ]
    unexplained = projection.unexplained(targets)
    shares = [
        projection.needs(group, targets) / max(unexplained.sum(), 1e-300) - len(group) / rows
        for group in (some[projection.is_chosen[some]] for some in candidates.finest)
    ]
    return LeastSquares(
        chosen, projection.rank, coefficients, unexplained, is_cut_short, np.maximum(shares, 0)
    )


def _scores(
    projection: _Projection, tier: HostArray, targets: HostArray, widths: Sequence[int], rows: int
) -> HostArray:
    """Score how far beyond chance each group explains the variable that it explains best."""
    within, cross = projection.left(tier, tier), projection.left(tier, targets)
    inverse = np.linalg.inv(within + 10 * _COLLINEAR * np.eye(tier.shape[1]))
    freedom = np.maximum((inverse * within).sum(axis=(1, 2))[:, None], 0.5)
    starts = np.cumsum(widths) - widths
    gain = np.add.reduceat(np.sum(cross * (inverse @ cross), axis=1), starts, axis=1)
    left = projection.unexplained(targets) + 1e-13 * rows
    total, squares = np.add.reduceat(left, starts), np.add.reduceat(left**2, starts)
    ratio = gain / total * max(rows - projection.rank, 1) / freedom
    # Wilson and Hilferty's cube root makes a chi-square about normal.
    variance = 2 / 9 / (freedom * total**2 / squares)
    return np.max((np.cbrt(ratio) - 1 + variance) / np.sqrt(variance), axis=1)
