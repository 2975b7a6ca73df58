"""A variable's scores: a few uncorrelated functions with unit variance, the most telling first.

An ordered column gets polynomials of its rank, of which the first follows its value. With a kernel
that the user has named, it gets its rank and then that kernel's features. Any other variable gets
its kernel's leading features.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, to_host
from nmhsic._common.whitening import gram_schmidt
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem, refuse_indefinite_kernels
from nmhsic._data.sample import Sample, Variable
from nmhsic._features.table import Ranks, fit_features
from nmhsic._scores.scores.bin_features import fit_bin_features
from nmhsic._scores.scores.bins import Bins, can_be_binned, fit_bins, mid_ranks
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._discrete import FittedDiscrete
from nmhsic.kernels._fitting import Pilot, fit_kernels

_MOST_OF_A_COLUMN = 4
_RANKS = Ranks(share=0.99, scalar=_MOST_OF_A_COLUMN, wide=20, contrasts=20, indicators=False)
"""The covariance of the products is estimated from the units, so the scores must be few."""
LEAST_VARIANCE = 1e-3
"""A function that adds less than this share of the largest variance is mostly error."""


class Block(list[Array]):
    """A block of the rows of each variable, which keeps what several scores need of it."""

    def __init__(self, arrays: list[Array]) -> None:
        super().__init__(arrays)
        self._computed: dict[Callable[[Block], Any], Any] = {}

    def shared(self, function: Callable[["Block"], Any]) -> Any:
        """Return a function of this block, which is computed only once."""
        if function not in self._computed:
            self._computed[function] = function(self)
        return self._computed[function]


@dataclass(frozen=True)
class Scores:
    """One variable's scores, before or after an adjustment. They can be sent to Dask's workers."""

    evaluate: Callable[[Block], Array]
    """It gives the shape (1 + rank, rows), with the constant 1 first, and 0 in a missing row."""
    metric: HostArray
    """With this matrix M, of shape (rank, rank), fᵀMf′ approximates the variable's kernel."""
    kind: Literal["ordered", "category", "features"]
    label: str
    """This is the name of their kernel in a report."""
    share_fitted: float = 0.0
    """This share of the rows' degrees of freedom went into adjusting them."""
    width: int = 0
    """Evaluating them takes so many temporary values for each row."""
    polynomials: HostArray | None = None
    """Its columns express the plain polynomials of the rank in the scores, if those differ."""

    @property
    def rank(self) -> int:
        return len(self.metric)

    @property
    def is_ordered(self) -> bool:
        return self.kind == "ordered"

    def orthonormalised(self, covariance: HostArray, least: float) -> tuple[HostArray, "Scores"]:
        """Return the matrix that makes the scores orthonormal again, and their new description.

        An adjustment has left them with this ``covariance``. They keep their order, and one that
        adds no more variance than ``least`` is dropped.
        """
        matrix = gram_schmidt(covariance, least)
        loadings = matrix @ covariance  # the old scores are loadingsᵀ times the new ones
        polynomials = None if self.polynomials is None else loadings @ self.polynomials
        metric = loadings @ self.metric @ loadings.T
        return matrix, replace(self, metric=metric, polynomials=polynomials)

    @functools.cached_property
    def by_degree(self) -> HostArray:
        """The rotation whose columns make the rank and its higher polynomials of the scores."""
        if self.polynomials is None:
            return np.eye(self.rank)
        rotation, triangle = np.linalg.qr(self.polynomials)
        return rotation * np.where(np.diagonal(triangle) < 0, -1, 1)


def fit_scores(
    sample: Sample, kernels: Mapping[int, Kernel], seed: int, backend: ArrayBackend
) -> dict[int, Scores]:
    """Fit the scores of the variables that have these kernels. Constant ones get none."""
    varying = [m for m in kernels if not sample.variables[m].is_constant]
    ordered = [m for m in varying if _has_ranks(sample.variables[m], kernels[m])]
    bins = fit_bins(sample, ordered, seed, backend)
    fitted = {m: column.fitted(sample.variables[m], kernels[m]) for m, column in bins.items()}
    features = fit_bin_features(bins, fitted, backend)
    return {
        m: _of_bins(m, bins[m], fitted[m], features[m], backend)
        if m in bins
        else _of_kernel(m, sample.only([m]).complete_in([0]), kernels[m], seed, backend)
        for m in varying
    }


def on_present_rows(
    function: Callable[[Array, Block], Array], m: int, filler: Array
) -> Callable[[Block], Array]:
    """Return a `Scores.evaluate`, from a function of variable m's rows that cannot take NaN.

    ``filler``, of shape (1, columns), is any row that it can take.
    """

    def evaluate(block: Block) -> Array:
        xp, rows = namespace(block[m]), as_float64(block[m])
        is_missing = xp.isnan(rows[:, :1])
        presence = xp.astype(~is_missing, xp.float64).T
        return xp.concat([presence, function(xp.where(is_missing, filler, rows), block) * presence])

    return evaluate


def _has_ranks(variable: Variable, kernel: Kernel) -> bool:
    """Say whether the variable is one ordered or binary column, and its kernel keeps that order."""
    if not can_be_binned(variable) or kernel._domain not in ("auto", "numbers"):
        return False
    return variable.is_numeric or variable.is_ordered or variable.high[0] == 1


def _of_bins(
    m: int, bins: Bins, fitted: FittedKernel | None, features: HostArray, backend: ArrayBackend
) -> Scores:
    """Return the scores of an ordered column, which have one value in each of its bins."""
    shares, is_default = bins.shares, fitted is bins.kernel
    ranks = mid_ranks(shares)
    if is_default:
        table = backend.on_host.orthonormal_polynomials(
            shares[None], ranks[None], _MOST_OF_A_COLUMN
        )[0]
    else:
        # The kernel's first feature is nearly the rank again, so it comes last.
        table = np.vstack([ranks, features[1:], features[0]]) * (shares > 0)
        table -= (table @ shares)[:, None] * (shares > 0)
        table /= np.sqrt(table**2 @ shares).clip(1e-300)[:, None]
        table = gram_schmidt(table * shares @ table.T, LEAST_VARIANCE)[:_MOST_OF_A_COLUMN] @ table
    table, polynomials = table[table.any(axis=1)], None
    if is_default and bins.kernel is not None:
        # Ranks hide how large a shock was, and the large ones often carry a straight line.
        along = table * shares @ bins.values
        directions = np.vstack([along / np.linalg.norm(along), np.eye(len(table))[1:]])
        polynomials = gram_schmidt(directions @ directions.T, 0.0) @ directions
        table = polynomials @ table
    on_device, cuts = backend.upload(np.vstack([shares > 0, table])), backend.upload(bins.cuts)

    def evaluate(block: Block) -> Array:
        codes = backend.xp.astype(backend.assign_bins(block[m][:, 0], cuts), backend.xp.int64)
        return backend.gather_columns(on_device, codes)

    loadings = table * shares @ features.T
    return Scores(
        evaluate,
        loadings @ loadings.T,
        "ordered" if bins.is_ordered else "category",
        fitted.label if fitted else "discrete",
        polynomials=polynomials,
    )


def _of_kernel(m: int, alone: Sample, kernel: Kernel, seed: int, backend: ArrayBackend) -> Scores:
    """Whiten the leading features of variable m, which the sample holds ``alone``."""
    pilot = Pilot(alone, seed)
    (fitted,) = fit_kernels(pilot, [kernel])
    problem = Problem(alone, [kernel], [fitted], pilot, backend, seed)
    refuse_indefinite_kernels(problem)
    features = fit_features(problem, _RANKS)[0].evaluate
    values = to_host(features(fitted.encode(pilot[0])))
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(values, bias=True)))
    # The pilot may have missed a rare level, whose feature must not be scaled without bound.
    variances = variances.clip(LEAST_VARIANCE * variances[-1] or 1.0)
    whitener = backend.upload((vectors / np.sqrt(variances)).T[::-1].copy())
    means = backend.upload(values.mean(axis=1, keepdims=True))

    def whitened(rows: Array, _: Block) -> Array:
        return whitener @ (features(fitted.encode(rows)) - means)

    return Scores(
        on_present_rows(whitened, m, as_float64(pilot[0][:1, :])),
        np.diag(variances[::-1]),
        "category" if isinstance(fitted, FittedDiscrete) else "features",
        fitted.label,
    )
