"""Sums over all pairs of rows, streamed in tiles so that no Gram matrix is stored."""

import math
from dataclasses import dataclass
from functools import cached_property

from nmhsic._common.arrays import Array, HostArray, spans, to_host
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sums, add_sums


@dataclass(frozen=True)
class PairMeans:
    """The means of M Gram matrices from which the exact statistic and its gamma null are made."""

    joint: float
    """The mean of the product of the Gram matrices."""
    squares: HostArray
    """The mean of each Gram matrix's squares, of shape (M,)."""
    rows: HostArray
    """Each Gram matrix's row means, of shape (M, n)."""
    diagonals: HostArray
    """Each Gram matrix's diagonal, of shape (M, n)."""

    @cached_property
    def means(self) -> HostArray:
        """Each Gram matrix's mean, of shape (M,)."""
        return self.rows.sum(axis=1) / self.rows.shape[1]

    @cached_property
    def diagonal_means(self) -> HostArray:
        return self.diagonals.sum(axis=1) / self.rows.shape[1]

    def terms(self) -> tuple[float, float, float]:
        """Return the joint, the marginal and the cross term of the V-statistic."""
        cross = self.rows.prod(axis=0).sum() / self.rows.shape[1]
        return self.joint, float(self.means.prod()), float(cross)


def pair_means(problem: Problem) -> PairMeans:
    """Find the means in time quadratic in the rows, from the lower half of each Gram matrix."""
    backend, kernels, n = problem.backend, problem.kernels, problem.n
    xp = backend.xp
    points = problem.all_points()
    strips = spans(n, math.isqrt(backend.tile // 2))

    def at(rows: slice) -> list[Array]:
        return [block[rows, :] for block in points]

    def zeros(length: int) -> Array:
        return xp.zeros((len(kernels), length), dtype=xp.float64, device=backend.like.device)

    def sum_strip(index: int) -> Sums:
        """Sum one strip's diagonal tile, the tiles left of it, and their mirror images."""
        rows = strips[index]
        joint, squares, row_sums, _ = backend.pair_sums(kernels, at(rows), at(rows))
        mirrored = []
        for columns in strips[:index]:
            tile = backend.pair_sums(kernels, at(rows), at(columns))
            joint, squares = joint + 2 * tile[0], squares + 2 * tile[1]
            row_sums = row_sums + tile[2]
            mirrored.append(tile[3])
        after = zeros(n - rows.stop)
        return {
            "joint": joint,
            "squares": squares,
            "rows": xp.concat([*mirrored, row_sums, after], axis=1),
        }

    sums = add_sums(backend.runner.map(sum_strip, range(len(strips)), len(strips), "summing pairs"))
    diagonals = [kernel.diagonal(block) for kernel, block in zip(kernels, points, strict=True)]
    return PairMeans(
        joint=float(to_host(sums["joint"])) / n**2,
        squares=to_host(sums["squares"]) / n**2,
        rows=to_host(sums["rows"]) / n,
        diagonals=to_host(xp.stack(diagonals)),
    )
