"""Tails of many chi-square mixtures at once, to within about a tenth of each probability.

This is the saddlepoint approximation of Kuonen (1999).
"""

import numpy as np

from nmhsic._common.arrays import HostArray

_STEPS = 7
_TOLERANCE = 1e-7


def log_tails(weights: HostArray, dof: HostArray, excess: HostArray) -> HostArray:
    """Return log P(Q ≥ mean + excess·sd), for the mixture Q in each column of ``weights`` and
    ``dof``.
    """
    from scipy.special import log_ndtr

    weights = weights / weights.max(axis=0)
    masses, dof = weights * dof, np.ascontiguousarray(dof)
    mean, spread = masses.sum(axis=0), np.sqrt(2 * np.sum(masses * weights, axis=0))
    excess = np.where(np.abs(excess) < 1e-3, 1e-3, excess)  # the formula is 0/0 at the mean
    x = np.maximum(mean + excess * spread, 1e-12 * mean)
    poles = 1 / np.maximum(weights, 1e-100)
    # Newton's method on 1/K′, from where the largest term alone would reach x.
    saddle = (1 - np.max(masses * (weights == 1), axis=0) / x) / 2
    for step in range(_STEPS + 1):
        inverse = 1 / (poles - 2 * saddle)
        first, second = (
            np.einsum("ij,ij->j", dof, inverse),
            2 * np.einsum("ij,ij->j", dof, inverse**2),
        )
        gap = 1 - first / x
        if step == _STEPS or np.abs(gap).max() < _TOLERANCE:
            break
        saddle = saddle + first * gap / second
    deviance = 2 * saddle * first - np.einsum("ij,ij->j", dof, np.log(inverse * poles))
    root = np.sign(saddle) * np.sqrt(deviance)
    return log_ndtr(-root - np.log(saddle * np.sqrt(second) / root) / root)
