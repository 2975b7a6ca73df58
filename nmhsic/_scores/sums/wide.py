"""The moments of some variables' features, from one matrix product for each block of rows."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, spans, to_host
from nmhsic._common.random import stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.blocks import sum_blocks
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import tensor_product
from nmhsic._features.marginals import PILOT_ROWS_FOR_SKEW, Marginal
from nmhsic._scores.scores.wide import WideFeatures, most_features, stack

_ROWS_PER_BLOCK = 3000
"""The product of a block's features then takes far longer than adding it to the others."""
_LEADING_FEATURES = {3: 10, 4: 5}
"""For three and for four variables, this many features of each enter the larger subsets."""
_VALUES_AT_ONCE = 2**16
"""A temporary of this size stays in the processor's cache."""


@dataclass(frozen=True)
class Moments:
    """These are the means, covariances and fourth moments of some variables' features."""

    n: int
    means: HostArray
    """These are the means of 1, of each variable's features f, and then of each one's ‖f‖².

    The shape is (size,), where size is 1 plus the sum of the ranks plus the number of variables.
    Here f is the features less their mean on the pilot rows, so that sums lose few digits.
    """
    covariances: HostArray
    """These are the covariances of all those, of shape (size, size)."""
    positions: dict[int, slice]
    """These are the positions of each variable's features among them."""

    @classmethod
    def of(cls, sums: Array, n: int, positions: dict[int, slice]) -> "Moments":
        """Centre n rows' sums of products, of shape (size, size), in place to save memory."""
        covariances = to_host(sums)
        covariances /= n
        means = covariances[0].copy()
        for rows in spans(len(means), _VALUES_AT_ONCE // len(means)):
            covariances[rows] -= np.outer(means[rows], means)
        return cls(n, means, covariances, positions)

    def mean(self, m: int) -> HostArray:
        """Return a variable's mean features less their pilot mean, of shape (rank,)."""
        return self.means[self.positions[m]]

    def covariance(self, a: int, b: int) -> HostArray:
        """Return two variables' cross-covariance, of shape (rank of a, rank of b)."""
        return self.covariances[self.positions[a], self.positions[b]]

    def marginal(self, m: int, pilot: HostArray) -> Marginal:
        """Summarise one variable, with the skew of its ``pilot`` features of shape (rank, rows)."""
        mean, covariance = self.mean(m), self.covariance(m, m)
        at_norm = list(self.positions).index(m) - len(self.positions)
        # ‖f − μ‖² is ‖f‖² − 2μ·f + ‖μ‖², so its variance follows from the covariances.
        variance_of_norm = self.covariances[at_norm, at_norm] + 4 * mean @ (
            covariance @ mean - self.covariances[at_norm, self.positions[m]]
        )
        # The rows' own products have the same eigenvalues, and may make the smaller matrix.
        has_few_rows = pilot.shape[1] == self.n < len(mean)
        square = as_float64(pilot.T @ pilot) / self.n if has_few_rows else covariance
        trace, some = np.trace(covariance), pilot[:, :PILOT_ROWS_FOR_SKEW]
        fourth = trace**2 + max(variance_of_norm, 0.0)
        return Marginal(
            traces=np.array([trace]),
            squares=np.array([np.vecdot(covariance, covariance).sum()]),
            fourths=np.array([fourth]),
            spectrum=np.linalg.eigvalsh(square).clip(0),
            kurtosis=float(fourth / max(trace**2, 1e-300)),
            skew=skew_between_rows(some.T @ some),
        )


def skew_between_rows(gram: HostArray) -> float:
    """Return the skewness of a centred Gram matrix's entries off its diagonal."""
    values = as_float64(gram)[~np.eye(len(gram), dtype=bool)]
    squares = values * values
    return float(squares @ values / len(values) / max(squares.mean(), 1e-100) ** 1.5)


@dataclass(frozen=True)
class LeadingFeatures:
    """These are a few principal components of each of three or four variables' features."""

    directions: dict[int, HostArray]
    """Each variable's are orthonormal, and have the shape (leading, rank)."""
    moments: Moments
    tensor: HostArray
    """This holds their mean products, with an axis of length 1 + leading for each variable.

    Along each axis come the constant 1, and then the centred leading features.
    """


def affordable_threads(problem: Problem) -> int:
    """Say how many threads can sum the moments within `max_memory`, which may be none.

    Each holds three matrices of all the features' products, and four more are shared.
    """
    size = sum(map(most_features, problem.sample.variables))
    return max((problem.backend.max_memory // (8 * size**2) - 4) // 3, 0)


def sum_moments(
    problem: Problem, features: Mapping[int, WideFeatures], with_leading: bool = False
) -> tuple[Moments, LeadingFeatures | None]:
    """Sum all the moments in one pass over the rows. Two variables have no `LeadingFeatures`."""
    backend, ranks = problem.backend, {m: fitted.rank for m, fitted in features.items()}
    size = 1 + sum(ranks.values()) + len(ranks)
    workers = min(backend.runner.workers, max(affordable_threads(problem), 1))
    problem = replace(
        problem, backend=replace(backend, runner=replace(backend.runner, workers=workers))
    )
    directions = {
        m: _leading_directions(fitted.pilot, _LEADING_FEATURES[len(features)], problem.seed)
        for m, fitted in features.items()
        if with_leading and len(features) > 2
    }
    xp, dtype = backend.xp, _common_type(backend, features.values())
    means = np.concatenate(
        [[0], *(fitted.pilot_mean for fitted in features.values()), [0] * len(ranks)]
    )
    shift = xp.astype(backend.upload(means[:, None]), dtype)
    on_device = {m: xp.astype(backend.upload(matrix), dtype) for m, matrix in directions.items()}
    positions = _positions(ranks)
    positions_of_leading = _positions({m: len(matrix) for m, matrix in directions.items()})

    def padded(pieces: list[Array]) -> Array:
        """Put the constant 1 before the pieces, and room for the squared norms after them."""
        ones = xp.ones_like(pieces[0][:1, :])
        return stack(backend, [ones, *pieces, *[ones] * len(ranks)], dtype)

    def summarise(arrays: list[Array]) -> Sums:
        block = padded([piece for m in features for piece in features[m].pieces(arrays[m])])
        block -= shift
        sums: Sums = {"all": _products(backend, block, positions)}
        if leading := [matrix @ block[positions[m], :] for m, matrix in on_device.items()]:
            sums["leading"] = _products(backend, padded(leading), positions_of_leading)
            sums["tensor"] = _tensor(backend, leading)
        return sums

    sums = sum_blocks(problem.sample, problem.backend, summarise, size, _ROWS_PER_BLOCK)
    moments = Moments.of(sums["all"], problem.n, positions)
    if not directions:
        return moments, None
    of_leading = Moments.of(sums["leading"], problem.n, positions_of_leading)
    tensor = to_host(sums["tensor"]).reshape([1 + len(d) for d in directions.values()]) / problem.n
    for axis, m in enumerate(directions):
        moved = np.moveaxis(tensor, axis, -1)
        moved[..., 1:] -= moved[..., :1] * of_leading.mean(m)
    return moments, LeadingFeatures(directions, of_leading, tensor)


def _common_type(backend: ArrayBackend, features: Iterable[WideFeatures]) -> Any:
    """Return the type in which some variables' features are multiplied: the least precise."""
    xp = backend.xp
    return xp.float32 if any(fitted.dtype == xp.float32 for fitted in features) else xp.float64


def _positions(ranks: Mapping[int, int]) -> dict[int, slice]:
    """Return each variable's slice of a block whose first row is the constant 1."""
    ends = itertools.pairwise(itertools.accumulate(ranks.values(), initial=1))
    return dict(zip(ranks, itertools.starmap(slice, ends), strict=True))


def _products(backend: ArrayBackend, block: Array, positions: Mapping[int, slice]) -> Array:
    """Write the squared norms at the end of a block of shape (size, rows), and sum its products."""
    for i, features in enumerate(positions.values()):
        block[i - len(positions), :] = backend.squared_norms(block[features, :])
    return as_float64(block @ block.T)


def _tensor(backend: ArrayBackend, blocks: Sequence[Array]) -> Array:
    """Sum over the rows the tensor product of the variables' [1, f], each f being (leading, rows).

    The result is unfolded into a matrix, with the first two variables along its first axis.
    """
    ones = backend.xp.ones_like(blocks[0][:1, :])
    factors = [backend.concat([ones, block], block.dtype)[:, None, :] for block in blocks]
    left, right = (functools.reduce(tensor_product, half) for half in (factors[:2], factors[2:]))
    return as_float64(left[:, 0, :] @ right[:, 0, :].T)


def _leading_directions(pilot: HostArray, count: int, seed: int) -> HostArray:
    """Approximate the principal directions of centred features, by subspace iteration.

    The ``pilot`` features have the shape (rank, rows), and the result (at most count, rank).
    """
    basis = stream(seed, "leading features").normal(size=(len(pilot), min(count, len(pilot))))
    for _ in range(4):
        basis = np.linalg.qr(as_float64(pilot @ (pilot.T @ basis.astype(pilot.dtype))))[0]
    return basis.T
