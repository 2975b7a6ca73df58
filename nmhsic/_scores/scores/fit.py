"""A variable's scores are a few functions of it, of about unit variance, that the tests multiply.

Under the default kernel, an ordered column gets polynomials of its mid-rank, as in the default test
of a pair. Any other variable gets its kernel's leading features.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._api.reading import refuse_indefinite_kernels
from nmhsic._common.arrays import Array, as_float64, namespace, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sample, Variable
from nmhsic._features.table import Ranks, fit_features
from nmhsic._scores.scores.bins import Bins, can_be_binned, fit_bins
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._fitting import Pilot, fit_kernels
from nmhsic.kernels._product import Default

_DEGREE = 4
_RANKS = Ranks(share=0.99, scalar=_DEGREE, wide=12, contrasts=12, indicators=False)
"""The covariance of the products is estimated from the clusters, so they must be few."""
_LEAST_VARIANCE = 1e-3
"""A feature with less than this share of the largest variance is not scaled all the way up."""


@dataclass(frozen=True)
class Scores:
    """One variable's scores. They hold no rows, so they can be sent to Dask's workers."""

    evaluate: Callable[[Array], Array]
    """It maps rows of shape (rows, columns) to an array of shape (1 + rank, rows).

    That starts with the constant 1, and is 0 throughout in a row where the variable is missing.
    """
    rank: int
    is_ordered: bool
    """This says whether the first score is a trend, and the second a U shape."""
    label: str
    """This is the name of their kernel in a report."""


def fit_scores(
    sample: Sample, kernels: Sequence[Kernel], seed: int, backend: ArrayBackend
) -> dict[int, Scores]:
    """Fit the scores of the first variables, one for each kernel. Constant ones get none."""
    variables = sample.variables[: len(kernels)]
    ordered = [m for m, variable in enumerate(variables) if _has_ranks(variable, kernels[m])]
    bins = fit_bins(sample, ordered, seed, backend.runner)
    return {
        m: _rank_polynomials(bins[m], backend)
        if m in bins
        else _kernel_features(sample.only([m]).complete_in([0]), kernels[m], seed, backend)
        for m, variable in enumerate(variables)
        if not variable.is_constant
    }


def _has_ranks(variable: Variable, kernel: Kernel) -> bool:
    """Say whether the variable is one ordered or binary column, with the default kernel."""
    if kernel != Default() or not can_be_binned(variable):
        return False
    return variable.is_numeric or variable.is_ordered or variable.high[0] == 1


def _rank_polynomials(bins: Bins, backend: ArrayBackend) -> Scores:
    """Return the orthonormal polynomials of the bins' mid-ranks, as scores."""
    ranks = 2 * np.cumsum(bins.shares) - bins.shares - 1
    polynomials = backend.orthonormal_polynomials(bins.shares[None], ranks[None], _DEGREE)[0]
    table = np.vstack([bins.shares > 0, polynomials[polynomials.any(axis=1)]])
    on_device, cuts = backend.upload(table), backend.upload(bins.cuts)

    def evaluate(rows: Array) -> Array:
        codes = backend.xp.astype(backend.assign_bins(rows[:, 0], cuts), backend.xp.int64)
        return backend.gather_columns(on_device, codes)

    label = "rank polynomial" if bins.is_ordered else "discrete"
    return Scores(evaluate, len(table) - 1, True, label)


def _kernel_features(alone: Sample, kernel: Kernel, seed: int, backend: ArrayBackend) -> Scores:
    """Whiten the leading features of a sample's only variable, on its pilot rows."""
    pilot = Pilot(alone, seed)
    (fitted,) = fit_kernels(pilot, [kernel])
    problem = Problem(alone, [kernel], [fitted], pilot, backend, seed)
    refuse_indefinite_kernels(problem)
    features, filler = fit_features(problem, _RANKS)[0].evaluate, as_float64(pilot[0][:1, :])
    values = to_host(features(fitted.encode(pilot[0])))
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(values)))
    variances = variances.clip(_LEAST_VARIANCE * variances[-1] or 1.0)
    whitener = backend.upload((vectors / np.sqrt(variances)).T[::-1].copy())
    means = backend.upload(values.mean(axis=1, keepdims=True))

    def evaluate(rows: Array) -> Array:
        xp, rows = namespace(rows), as_float64(rows)
        is_missing = xp.isnan(rows[:, :1])
        scores = whitener @ (features(fitted.encode(xp.where(is_missing, filler, rows))) - means)
        presence = xp.astype(~is_missing, xp.float64).T
        return xp.concat([presence, scores * presence])

    return Scores(evaluate, len(variances), problem.is_scalar(0), fitted.label)
