"""Maps that make some functions orthonormal, from their Gram or covariance matrix."""

import contextlib

import numpy as np

from nmhsic._common.arrays import HostArray


def whitener(gram: HostArray, cutoff: float) -> HostArray:
    """Return W, of shape (rank, landmarks), with WᵀW the pseudo-inverse of a Gram matrix.

    Eigenvalues below ``cutoff`` times the largest are dropped.
    """
    values, vectors = np.linalg.eigh(gram)
    # Negative eigenvalues measure the noise in a matrix that was rounded before it came here.
    keep = values > max(cutoff * values[-1], -2 * values[0], 0.0)
    return (vectors[:, keep] / np.sqrt(values[keep])).T


def inverse_cholesky(matrix: HostArray) -> HostArray:
    """Return the triangular W with WᵀW the inverse of a positive definite matrix."""
    from scipy.linalg import lapack

    return lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)[0]


def quick_whitener(gram: HostArray, cutoff: float) -> HostArray:
    """Return `whitener` up to a rotation, by a Cholesky factor if no eigenvalue is dropped."""
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(over="ignore"):
        found = inverse_cholesky(gram)
        # The product of these two traces bounds the condition number.
        if np.vdot(found, found) * np.trace(gram) * cutoff < 1:
            return found
    return whitener(gram, cutoff)


def gram_schmidt(covariance: HostArray, least_variance: float) -> HostArray:
    """Return the coefficients that make some functions orthonormal, in their order.

    The result has the shape (kept, functions). A function that adds less variance is left out.
    """
    bases, is_kept = sweep(covariance[None], np.eye(len(covariance)), least_variance)
    return bases[0, is_kept[0]]


def sweep(
    covariances: HostArray, values: HostArray, least: HostArray | float
) -> tuple[HostArray, HostArray]:
    """Run Gram-Schmidt on many sets of k functions at once, from their (sets, k, k) covariances.

    ``values``, of shape (sets, k, …), is linear in the functions. Return it for the new ones, and
    say which of those were kept for having more than the ``least`` variance left.
    """
    count, k, _ = covariances.shape
    left, least = np.moveaxis(covariances, 0, 2).copy(), np.broadcast_to(least, (count, k)).T
    matrices, is_kept = np.repeat(np.eye(k)[:, :, None], count, axis=2), np.zeros((k, count), bool)
    for i in range(k):
        is_kept[i] = left[i, i] > least[i]
        scales = is_kept[i] / np.sqrt(np.maximum(left[i, i], 1e-300))
        loadings = left[i + 1 :, i] * scales
        matrices[i] *= scales
        matrices[i + 1 :] -= loadings[:, None] * matrices[i]
        left[i + 1 :, i + 1 :] -= loadings[:, None] * loadings
    return np.ascontiguousarray(np.moveaxis(matrices, 2, 0)) @ values, is_kept.T
