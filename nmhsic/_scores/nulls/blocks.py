"""The statistics of a table of counts, and their null distributions.

Let F and G be orthonormal bases for the two margins of a table T of n rows. Under independence the
entries of Z = FᵀTG·√(n − 1)/n are nearly independent standard normals. A block's statistic is the
sum of Z² over one basis of each side, as in the smooth tests of Kallenberg and Ledwina (1999). The
first block is Spearman's test, and the last is Pearson's chi-square test.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._inference.asymptotic.saddlepoint import (
    chi_square_deviance,
    log_chi_square_tail,
    poisson_deviance,
)
from nmhsic._scores.scores.margins import ALL_BINS, IN_BASIS, Margin, reciprocal

_SHARES_IN_ONE_CELL = np.array([0.35, 0.7, 1.0])[:, None]
"""One cell may hold any share of a statistic's excess. The likeliest of these shares counts."""
_FEWEST_CORNERS = 3
"""A block of polynomials peaks in the table's corners, so it has several such cells."""
_ROUNDING = 1e-6
"""A statistic with a smaller variance is constant but for rounding."""
SLIGHT_DEPARTURE = 0.15
"""No block that `BlockNulls.may_depart` clears has a larger departure."""
_IN_BLOCK = np.kron(IN_BASIS, IN_BASIS).T
"""It marks the entries of Z that belong to each block of two polynomial bases."""


@dataclass(frozen=True)
class Components:
    """The entries of Z for each pair and group. Every array starts with those two axes.

    The contrasts of a side are given as one entry for each bin.
    """

    smooth: HostArray
    """The entries of polynomials against polynomials, of shape (..., 14, 14)."""
    by_x_bin: HostArray
    """These set y's polynomials, or only its first, against x's bins: (..., polynomials, bins)."""
    by_y_bin: HostArray
    """These set x's polynomials against y's bins, in the same way."""
    pearson: HostArray
    """The sum of squares of bins against bins, of shape (pairs, groups)."""

    @classmethod
    def of(cls, tables: Array, x: Margin, y: Margin, backend: ArrayBackend) -> "Components":
        """Find each group's Z, from tables of shape (pairs, groups, bins of x, bins of y)."""
        sums = backend.decompose_tables(tables, x.functions, y.functions, (x.depth, y.depth))
        smooth, rows, columns, squares = map(to_host, sums)
        # The indicators also span the constant, whose entry of Z is √(n − 1).
        return cls(smooth, rows, columns, squares - np.maximum(x.sizes - 1, 0))

    def pooled(self, tables: Array, x: Margin, y: Margin) -> "Components":
        """Return what the groups have in common: a weighted sum of their Z, as one group.

        The tables have the shape (pairs, groups, bins of x, bins of y).
        """
        if tables.shape[1] == 1:
            return self
        weights = np.sqrt(pooling_weights(x, y))[..., None, None]
        sums = [
            np.sum(weights * part, axis=1, keepdims=True)
            for part in (self.smooth, self.by_x_bin, self.by_y_bin)
        ]
        n = x.sizes[..., None]
        factors = weights[..., 0] * np.sqrt(np.maximum(n - 1, 0))
        left, right = factors * np.sqrt(reciprocal(x.counts)), np.sqrt(reciprocal(y.counts))
        observed = np.einsum("...gab,...ga,...gb->...ab", to_host(tables), left, right)
        expected = (left * x.counts * reciprocal(n)).mT @ (right * y.counts)
        pearson = np.sum((observed - expected) ** 2, axis=(1, 2))
        return Components(sums[0], sums[1], sums[2], pearson[:, None])

    def statistics(self) -> HostArray:
        """Return the sums of Z² over all groups, of shape (pairs, 6 bases of x, 6 bases of y)."""
        found = np.empty((len(self.pearson), ALL_BINS + 1, ALL_BINS + 1))
        by_group = np.square(self.smooth).reshape(-1, len(_IN_BLOCK)) @ _IN_BLOCK
        found[:, :-1, :-1] = by_group.reshape(len(found), -1, ALL_BINS, ALL_BINS).sum(axis=1)
        for edge, sums in [(found[:, -1, :-1], self.by_x_bin), (found[:, :-1, -1], self.by_y_bin)]:
            edge[:] = np.einsum("pgkb,pgkb->pk", sums, sums) @ IN_BASIS.T[: sums.shape[2]]
        found[:, -1, -1] = self.pearson.sum(axis=1)
        return found


@dataclass(frozen=True)
class BlockNulls:
    """The distributions of some statistics over all tables with the same margins.

    Every array has the shape (pairs, blocks).
    """

    means: HostArray
    variances: HostArray
    scales: HostArray
    """The largest variance of any one entry of Z, or of any unit combination of them."""
    coincidences: HostArray
    """The rows expected in a cell where the two most skewed functions of a block peak together."""
    corners: HostArray
    """The number of such cells."""
    steps: HostArray
    """In a 2×2 table one row moves Z this far, for Yates's correction. Elsewhere it is 0."""

    @classmethod
    def of(cls, x: Margin, y: Margin, bases: tuple[HostArray, ...]) -> "BlockNulls":
        """Return the nulls of the blocks whose bases on the two sides are ``bases[0]`` and ``[1]``.

        With groups, the blocks come twice: first pooled, and then as sums of the groups' own.
        """

        def product(of_side: Callable[[Margin], HostArray]) -> HostArray:
            return of_side(x)[..., bases[0]] * of_side(y)[..., bases[1]]

        n = x.sizes[..., None]
        means = product(lambda side: side.dimensions)
        # The exact variance of a permuted quadratic form (Kazi-Aoual and others 1995).
        normal = product(lambda side: side.dimensions * (n - 1 - side.dimensions))
        excess = product(
            lambda side: (
                (n + 1) * side.fourth_moments - (n - 1) * side.dimensions * (side.dimensions + 2)
            )
        )
        variances = 2 * normal + excess * ((n - 1) * reciprocal(n * (n - 3)))
        variances = (variances * reciprocal((n + 1) * (n - 2))).clip(0)
        squared_skews = product(lambda side: side.squared_skews) * reciprocal(n)
        squared_skews *= variances > _ROUNDING
        rarest = (
            np.outer(side.rarest_bins.max(axis=1), basis == ALL_BINS)
            for side, basis in zip((x, y), bases, strict=True)
        )
        corners = np.maximum(*rarest).clip(_FEWEST_CORNERS)
        if means.shape[1] == 1:
            is_two_by_two = (x.dimensions * y.dimensions)[..., ALL_BINS:] == 1
            steps = np.sqrt(product(lambda side: side.fourth_moments + 3) * reciprocal(n))
            coincidences, steps = 1 / (squared_skews[:, 0] + 1e-12), (steps * is_two_by_two)[:, 0]
            return cls(
                means[:, 0],
                variances[:, 0],
                np.ones(coincidences.shape),
                coincidences,
                corners,
                steps,
            )

        weights = pooling_weights(x, y)[..., None]
        scales = _largest_variances(x, y)[:, bases[0], bases[1]]
        mean = np.sum(weights * means, axis=1)
        variance = 2 * scales * mean + np.sum(weights**2 * (variances - 2 * means), axis=1)
        third_moment = np.sum(weights**1.5 * np.sqrt(squared_skews), axis=1)
        squared_skew = third_moment**2 * reciprocal(scales**3)
        return cls(
            np.hstack([mean, means.sum(axis=1)]),
            np.hstack([variance.clip(0), variances.sum(axis=1)]),
            np.hstack([scales, np.ones(scales.shape)]),
            1 / (np.hstack([squared_skew, squared_skews.max(axis=1)]) + 1e-12),
            np.hstack([corners, corners]),
            np.zeros((len(mean), 2 * mean.shape[1])),
        )

    def __getitem__(self, index: Any) -> "BlockNulls":
        return BlockNulls(*(array[index] for array in vars(self).values()))

    @property
    def varies(self) -> HostArray:
        """Whether any permutation can change the statistic, by more than rounding."""
        return self.variances > _ROUNDING

    def log_tails(self, statistics: HostArray) -> HostArray:
        """Approximate the log p-values of statistics of shape (tables, blocks).

        The bulk is a shifted and scaled chi-square with the exact mean and variance. Far out, the
        likelier way to a large statistic is a few rows that coincide in one extreme cell. Their
        count is Poisson, so what its tail has beyond a normal tail is added. Where the rows are
        few, that errs on the large side.
        """
        varies = self.varies
        scales = np.where(varies, self.scales, 1.0)
        mean = np.where(varies, self.means / scales, 1.0)
        variance = np.where(varies, self.variances / scales**2, 2.0)
        # Less than the usual variance means a light tail, unless coincidences drive the statistic.
        unit = np.maximum(variance / (2 * mean), 1 / (1 + self.coincidences))
        dof = np.maximum(variance / (2 * unit**2), 1.0)
        unit = np.sqrt(variance / (2 * dof))
        corrected = (np.sqrt(statistics.clip(0)) - self.steps / 2).clip(0) ** 2  # as Yates did
        excess = np.where(varies, corrected / scales - mean, 0.0)
        found = log_chi_square_tail(excess / unit, dof)

        is_far = excess > np.sqrt(variance)
        cells = np.maximum(self.coincidences * (variance - 2 * mean), self.corners)
        excess, unit, dof, coincidences, cells = (
            np.broadcast_to(array, found.shape)[is_far]
            for array in (excess, unit, dof, self.coincidences, cells)
        )
        # One cell takes a share of the excess, and the bulk takes the rest. A count whose deviance
        # is D has the tail exp(−D/2)/√D, roughly, against exp(−z²/2)/z for a normal one. The square
        # below makes the addition vanish where the two agree. The 8 is a rule of thumb, set on the
        # benchmark of the pairs' level.
        squared = _SHARES_IN_ONE_CELL * excess
        deviance = poisson_deviance(squared, coincidences)
        log_poisson = np.log(np.expm1((deviance - squared) / 2) ** 2 / (1 + np.sqrt(deviance)))
        log_poisson -= (deviance + chi_square_deviance((excess - squared) / unit, dof)) / 2
        found[is_far] = np.logaddexp(found[is_far], log_poisson.max(axis=0) + np.log(cells / 8))
        return np.minimum(found, 0.0)

    def may_depart(self) -> HostArray:
        """Screen the blocks quickly. Where this is false, the `departures` are only slight."""
        usual = 2 * self.scales * self.means
        return (self.coincidences < 60) | (np.abs(self.variances - usual) >= 0.02 * usual)

    def departures(self, n_groups: HostArray) -> HostArray:
        """Measure from 0 to 1 how far each tail is from its large-sample form, near p = 0.002.

        ``n_groups`` has the shape (pairs,). The more groups a pair has, the better the mean and
        variance alone describe its sums.
        """
        dof = np.where(self.varies, self.means * reciprocal(self.scales), 1.0)
        point = dof * (1 - 2 / (9 * dof) + 2.88 * np.sqrt(2 / (9 * dof))) ** 3  # Wilson-Hilferty
        limit, smooth = log_chi_square_tail(point - dof, dof), replace(self, steps=0 * self.steps)
        if (n_groups > 1).any():
            in_bulk = replace(smooth, coincidences=self.coincidences + 1e12).log_tails(
                point * self.scales
            )
            limit += (in_bulk - limit) * (1 - n_groups[:, None].clip(1) ** -0.5)
        return -np.expm1(-np.abs(smooth.log_tails(point * self.scales) - limit))


def degrees_of_freedom(x: Margin, y: Margin) -> HostArray:
    """Return each group's rows less one, or 0 where a side is constant: (pairs, groups)."""
    return (x.dimensions[..., ALL_BINS] * y.dimensions[..., ALL_BINS] > 0) * (x.sizes - 1)


def pooling_weights(x: Margin, y: Margin) -> HostArray:
    """Return each group's share of its pair's degrees of freedom, of shape (pairs, groups)."""
    dof = degrees_of_freedom(x, y)
    return dof * reciprocal(dof.sum(axis=1, keepdims=True))


def _largest_variances(x: Margin, y: Margin) -> HostArray:
    """Bound the `BlockNulls.scales` of the pooled blocks, in the shape (pairs, 6, 6).

    A bin gets variance only from the groups in which it has rows.
    """
    weights = pooling_weights(x, y)[..., None]
    in_x, in_y = weights * (x.counts > 0), 1.0 * (y.counts > 0)
    largest = np.ones((len(weights), ALL_BINS + 1, ALL_BINS + 1))
    largest[:, -1, :] = in_x.sum(axis=1).max(axis=1)[:, None]
    largest[:, :, -1] = (weights * in_y).sum(axis=1).max(axis=1)[:, None]
    largest[:, -1, -1] = (in_x.mT @ in_y).max(axis=(1, 2))
    return largest
