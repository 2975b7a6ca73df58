"""Check that a matrix can be a Gram matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import (
    Array,
    as_float64,
    is_device_array,
    namespace,
    on_device_of,
    spans,
    take,
    to_host,
    upload,
)
from nmhsic._common.warnings import warn
from nmhsic._data.columns import Domain
from nmhsic._data.sample import Sample
from nmhsic._data.tables import has_dask, on_device_of_first

_ROWS_FOR_EIGENVALUES = 128
"""Definiteness is checked on this many evenly spaced rows, since its cost is cubic."""


def without_grams(
    named: Sequence[tuple[str, Any]], domains: Sequence[Domain]
) -> tuple[list[tuple[str, Any]], dict[int, Array]]:
    """Put row numbers in place of each precomputed matrix, and return the matrices by position."""
    named, grams = list(named), {}
    if "gram" in domains and has_dask(named):
        raise ValueError(
            "Precomputed kernels need all rows in one place, so they do not take Dask input. "
            "Call .compute() on it first."
        )
    for i, (name, value) in enumerate(named):
        if domains[i] == "gram":
            with on_device_of_first(named):
                grams[i] = _read_gram(name, value)
                named[i] = (name, upload(np.arange(grams[i].shape[0]), grams[i]))
    return named, grams


def with_grams(sample: Sample, grams: Mapping[int, Array]) -> Sample:
    """Give the variables that were read as row numbers their matrices back."""
    variables = list(sample.variables)
    for i, gram in grams.items():
        xp = namespace(gram)
        with on_device_of(gram):
            low, high = to_host(xp.min(gram))[None], to_host(xp.max(gram))[None]
        variables[i] = replace(variables[i], gram=gram, low=low, high=high)
    return replace(sample, variables=tuple(variables))


def _read_gram(name: str, value: Any) -> Array:
    """Return the user's precomputed matrix in float64, of shape (n, n), or refuse it."""
    subject = f"The precomputed matrix of variable {name!r}"
    if np.ma.is_masked(value):
        raise ValueError(f"{subject} has {np.ma.count_masked(value):,} masked entries.")
    matrix = value if is_device_array(value) else np.asarray(value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{subject} must be square, but has shape {tuple(matrix.shape)}.")
    if not namespace(matrix).isdtype(matrix.dtype, ("bool", "integral", "real floating")):
        raise ValueError(f"{subject} must hold real numbers, not {matrix.dtype}.")
    matrix = as_float64(matrix)
    check_gram(subject, matrix)
    return matrix


def exceeds_diagonal(matrix: Array) -> bool:
    """Say whether some entry of a square matrix is more negative than its diagonal is large.

    That is so for minus a distance, and for no positive semi-definite matrix.
    """
    xp = namespace(matrix)
    depth = -float(xp.min(matrix))
    return depth * (1 - 1e-4) > max(float(xp.max(xp.linalg.diagonal(matrix))), 0.0)


def check_gram(subject: str, matrix: Array) -> None:
    """Refuse a square matrix that is not finite, not symmetric, or looks like distances.

    Warn if it is not positive semi-definite. ``subject`` names it in the messages.
    """
    xp = namespace(matrix)
    n = matrix.shape[0]
    low, high = float(xp.min(matrix)), float(xp.max(matrix))
    if not np.isfinite([low, high]).all():
        count = int(xp.count_nonzero(~xp.isfinite(matrix)))
        raise ValueError(f"{subject} has {count:,} missing or infinite values.")
    tolerance = 1e-6 * max(-low, high)
    asymmetry = [xp.max(xp.abs(matrix[rows, :] - matrix[:, rows].T)) for rows in spans(n, 256)]
    if float(xp.max(xp.stack(asymmetry))) > tolerance:
        raise ValueError(f"{subject} is not symmetric.")
    if high > float(xp.max(xp.linalg.diagonal(matrix))) + 100 * tolerance:
        raise ValueError(
            f"{subject} looks like distances: its largest values are not on its diagonal. "
            "A kernel measures similarity, for instance exp(-distance**2)."
        )
    rows = np.unique(np.linspace(0, n - 1, _ROWS_FOR_EIGENVALUES).astype(int))
    some = to_host(take(take(matrix, rows), rows, axis=1))
    if exceeds_diagonal(some):  # minus a distance is a kernel once it is centred
        some = some - some.mean(axis=0) - some.mean(axis=1)[:, None] + some.mean()
    eigenvalues = np.linalg.eigvalsh(some)
    if eigenvalues[0] < -1e-3 * eigenvalues[-1]:
        warn(
            f"{subject} is not positive semi-definite. A permutation p-value is still valid, "
            "but the statistic may not measure dependence."
        )
