"""The scores of many single columns at once, when a gap is information and not a row to leave out.

Each column is kept as a byte for every row, and its scores as a small table over those bytes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, to_host
from nmhsic._common.whitening import sweep
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample
from nmhsic._scores.scores.bins import MOST_LEVELS, can_be_binned, fit_bins, mid_ranks
from nmhsic._scores.scores.margins import reciprocal

MOST_STACKED = 32
_STACKED_RANKS = (1, 2, 3, 4, 6, 8, 16, MOST_STACKED)


def stacked_rank(needed: int) -> int:
    """Round a column's number of functions up to one of a few, so that many can be stacked."""
    return next((rank for rank in _STACKED_RANKS if rank >= needed), MOST_STACKED)


@dataclass(frozen=True)
class Coded:
    """One column's bins. The last of its ``width`` codes stands for a missing value."""

    codes: Array
    width: int
    values: HostArray | None
    """An ordered column has a bounded measure of each bin's value."""


def code_columns(
    sample: MemorySample, columns: Sequence[int], seed: int, backend: ArrayBackend
) -> dict[int, Coded]:
    """Cut single columns into fine bins, so that even near copies can be told apart."""
    variables, coded = sample.variables, {}
    ordered = [m for m in columns if variables[m].is_numeric or variables[m].is_ordered]
    binned = [m for m in ordered if can_be_binned(variables[m])]
    for m, bins in fit_bins(sample, binned, seed, backend, MOST_LEVELS).items():
        codes = backend.assign_bins(sample.arrays[m][:, 0], backend.upload(bins.cuts))
        coded[m] = Coded(codes, bins.width, bins.values)
    for m in (m for m in columns if m not in coded):
        levels = np.nan_to_num(to_host(as_float64(sample.arrays[m][:, 0])), nan=-1).astype(int)
        counts = np.bincount(levels[levels >= 0], minlength=1)
        places = np.argsort(np.argsort(-counts, kind="stable")).clip(None, MOST_STACKED - 1)
        width = 1 << (int(places.max()) + 1).bit_length()
        codes = np.append(places, width - 1).astype(np.uint8)[levels]  # rare levels are joined
        coded[m] = Coded(backend.upload(codes), width, None)
    return coded


def shares_in_bins(
    coded: Mapping[int, Coded], weights: Array, backend: ArrayBackend
) -> Iterator[tuple[int, HostArray]]:
    """Yield the weight in each bin of each column."""
    xp, numbers = backend.xp, list(coded)
    for run in spans(len(numbers), backend.tile // weights.shape[0]):
        ends = np.cumsum([coded[j].width for j in numbers[run]])
        codes = xp.astype(xp.stack([coded[j].codes for j in numbers[run]]), xp.int64)
        codes += backend.upload(np.append(0, ends[:-1])[:, None])
        flat = (xp.reshape(some, (-1,)) for some in xp.broadcast_arrays(codes, weights))
        shares = to_host(backend.tally(next(flat), int(ends[-1]), next(flat)))
        yield from (
            (j, shares[end - coded[j].width : end])
            for j, end in zip(numbers[run], ends.tolist(), strict=True)
        )


def scores_in_bins(
    coded: Mapping[int, Coded], shares: Mapping[int, HostArray], degree: int, backend: ArrayBackend
) -> dict[int, HostArray]:
    """Return each column's scores in its bins, in the shape (rank, width).

    An ordered column has polynomials of its rank, with its value after the first two. A category
    has its levels. Being missing is one more level, which comes before the value. Zeros pad the
    scores to at least two.
    """
    alike: dict[tuple[int, bool], list[int]] = {}
    for j, column in coded.items():
        alike.setdefault((column.width, column.values is not None), []).append(j)
    tables = {}
    for (width, is_ordered), some in alike.items():
        weights = np.array([shares[j] for j in some])
        functions: Any = np.broadcast_to(np.eye(width), (len(some), width, width))
        if is_ordered:
            present = weights * (np.arange(width) < width - 1)
            present *= reciprocal(present.sum(axis=1, keepdims=True))
            polynomials = backend.orthonormal_polynomials(present, mid_ranks(present), degree)
            values = np.array([coded[j].values for j in some])[:, None]
            pieces = polynomials[:, :2], functions[:, -1:], values, polynomials[:, 2:]
            functions = np.concatenate(pieces, axis=1)
        functions, counts = _orthonormal(functions, weights)
        most = degree + 1 if is_ordered else MOST_STACKED
        functions = np.pad(functions, [(0, 0), (0, max(most - functions.shape[1], 0)), (0, 0)])
        for j, table, count in zip(some, functions, counts.clip(2).tolist(), strict=True):
            tables[j] = table[: min(stacked_rank(count), most)]
    return tables


def _orthonormal(functions: HostArray, shares: HostArray) -> tuple[HostArray, HostArray]:
    """Centre and orthonormalise functions of shape (columns, functions, bins), in their order.

    Those that add nothing become zero and go last. Also count the others.
    """
    centred = functions - functions @ shares[:, :, None]
    covariances = centred * shares[:, None, :] @ centred.mT
    found, is_kept = sweep(covariances, centred, 1e-9 + 1e-5 * np.diagonal(covariances, 0, 1, 2))
    order = np.argsort(~is_kept, axis=1, kind="stable")
    return found[np.arange(len(found))[:, None], order], is_kept.sum(axis=1)
