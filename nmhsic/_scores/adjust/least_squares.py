"""Least squares from cross-products, with forward selection among groups of functions.

Nothing is shrunk, and the test for a group is lenient. What is left out of two variables' fits
biases their residuals' product, whereas a needless function only costs a degree of freedom.
"""

import itertools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._scores.adjust.basis import Candidates
from nmhsic._scores.adjust.projection import COLLINEAR, Projection

_SHARE_TO_WASTE = 0.012
"""The test's level is set so that functions chosen by chance cost about this share of the rows."""
_CLEAR_Z = 4.0
"""A group with this z-value is needed beyond doubt."""
_MOST_ROUNDS = 3
"""A group is offered up to this many times, since it may help only once others are in the fit."""
_MOST_SHARE_OF_ROWS = 1 / 3
"""Selection stops before the rank exceeds this share of the rows, so that residuals remain."""


@dataclass(frozen=True)
class LeastSquares:
    """This is the fit of some targets on the ``chosen`` functions, of this ``rank``."""

    chosen: HostArray
    rank: int
    coefficients: HostArray
    """There is a row for each target, and a column for each candidate."""
    residual_products: HostArray
    """These are the sums of the residuals' products, of shape (targets, targets)."""
    is_cut_short: bool
    """This says whether some group was clearly needed, but the rows were too few."""
    best_z: float
    """This is the highest z-value of any group, beyond the functions that are always used."""
    finest_shares: HostArray
    """These are the shares that each of `Candidates.finest` explains, beyond chance.

    They are relative to the residual sum of squares.
    """

    @property
    def unexplained(self) -> HostArray:
        """Return the residual sums of squares, of shape (targets,)."""
        return np.diagonal(self.residual_products).clip(0)


def fit_selected(
    gram: HostArray,
    scales: HostArray,
    candidates: Candidates,
    dof: int,
    is_lenient: bool = True,
) -> LeastSquares:
    """Select groups of functions, and fit all the targets on them.

    ``gram`` is the square matrix of centred cross-products: of the candidates, and then of the
    targets. It has ``dof`` degrees of freedom.
    ``scales`` are the functions' norms before centring, by which rounding is told from variation.
    A test that is not lenient takes only the groups that are clearly needed.
    """
    first = candidates.size
    targets = np.arange(first, len(gram))
    units = np.append(scales[:first], np.ones(len(gram) - first))
    units = np.where(units > 0, units, 1.0)
    projection = Projection(gram / units / units[:, None])
    projection.add(candidates.always)
    is_cut_short, best_z = _select_forward(projection, candidates.groups, targets, dof, is_lenient)

    chosen = np.flatnonzero(projection.is_chosen)
    coefficients = (projection.coefficients(targets) / units)[:, :first]
    products = projection.residual_products(targets, targets)
    total = max(np.trace(products), 1e-300)
    shares = [
        projection.extra_sum_of_squares(group, targets) / total - len(group) / dof
        for group in (some[projection.is_chosen[some]] for some in candidates.finest)
    ]
    return LeastSquares(
        chosen,
        projection.rank,
        coefficients,
        products,
        is_cut_short,
        best_z,
        np.maximum(shares, 0),
    )


def _select_forward(
    projection: Projection,
    groups: list[HostArray],
    targets: HostArray,
    dof: int,
    is_lenient: bool,
) -> tuple[bool, float]:
    """Add the groups that help. Return whether the rows were too few for all, and the best z-value.

    Groups of one size are scored together, in a batch of shape (groups, size). The smallest go
    first, and the selection ends once every batch has been offered without a change.
    """
    batches = [np.array(list(same)) for _, same in itertools.groupby(sorted(groups, key=len), len)]
    n_functions = len(projection.gram) - len(targets)
    level = float(np.clip(_SHARE_TO_WASTE * dof / n_functions, 0.02, 0.5))
    least_z = -NormalDist().inv_cdf(level) if is_lenient else _CLEAR_Z
    unchanged, is_cut_short, best_z = 0, False, 0.0
    for batch in batches * _MOST_ROUNDS:
        if (unchanged := unchanged + 1) > len(batches):
            break
        if not len(batch := batch[~projection.is_chosen[batch].all(axis=1)]):
            continue
        z = _z_values(projection, batch, targets, dof)
        best_z = max(best_z, float(z.max()))
        helpful = batch[np.argsort(-z)[: np.count_nonzero(z > least_z)]]
        room = max(int(_MOST_SHARE_OF_ROWS * dof) - projection.rank, 0) // batch.shape[1]
        is_cut_short |= np.count_nonzero(z > _CLEAR_Z) > room
        if len(helpful[:room]):
            projection.add(np.unique(helpful[:room]))
            unchanged = 1
    return is_cut_short, best_z


def _z_values(projection: Projection, batch: HostArray, targets: HostArray, dof: int) -> HostArray:
    """Return a z-value for each group of a batch, of shape (groups,).

    It comes from the F ratio of adding the group.
    """
    within = projection.residual_products(batch, batch)
    cross = projection.residual_products(batch, targets)
    inverse = np.linalg.inv(within + 10 * COLLINEAR * np.eye(batch.shape[1]))
    group_dof = np.maximum((inverse * within).sum(axis=(1, 2)), 0.5)
    gain = np.sum(cross * (inverse @ cross), axis=(1, 2))
    left = projection.unexplained(targets) + 1e-13 * dof
    total, squares = left.sum(), left @ left
    ratio = gain / total * max(dof - projection.rank, 1) / group_dof
    # Wilson and Hilferty's cube root makes a chi-square about normal.
    variance = 2 / 9 / (group_dof * total**2 / squares)
    return (np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)
