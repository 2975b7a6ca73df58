"""The HSIC of a few variables, from the sum over rows of the tensor product of their features."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import sum_products
from nmhsic._features.table import FeatureTable, Values
from nmhsic._features.variable import Coordinates

_PRODUCTS_WORTH_ROUNDING = 5e8
"""Fewer multiplications are quick in double precision too."""


@dataclass(frozen=True)
class Product:
    """The statistic n‖mean ⊗φ − ⊗μ‖², where each variable has the features φ = μ + f.

    It holds no rows, so it can be sent to workers.
    """

    means: Mapping[int, HostArray]
    """The mean μ of each variable whose features are coordinates.

    Unless there are two variables, it has one more entry than f, for its part outside f's
    directions.
    """
    shares: Mapping[int, HostArray]
    """The mean μ of each variable whose features are indicators, of shape (levels,)."""
    backend: ArrayBackend
    n: int
    is_single_precision: bool = False

    @classmethod
    def of(cls, table: FeatureTable) -> "Product":
        """Collect the means of all the table's variables."""
        features, means = table.features, {}
        for m, of_variable in features.items():
            if isinstance(of_variable, Coordinates) and len(features) == 2:
                means[m] = np.zeros(of_variable.rank)  # the means of a pair cancel
            elif isinstance(of_variable, Coordinates):
                means[m] = np.append(to_host(table.centring.means[m]), of_variable.rest)
        return cls(means, table.shares, table.problem.backend, table.problem.n)

    def in_single_if_large(self) -> "Product":
        """Multiply in single precision where that pays, as `Subsets.in_single_if_large` does."""
        is_large = len(self.means) > 2 and self.n * self.width > _PRODUCTS_WORTH_ROUNDING
        return replace(self, is_single_precision=is_large and not self.shares)

    @property
    def cells(self) -> int:
        """The number of combinations of the indicators' levels."""
        return math.prod(map(len, self.shares.values()))

    @property
    def width(self) -> int:
        """The number of entries in the tensor product of the coordinates."""
        return math.prod(map(len, self.means.values()))

    def summarise(self, values: Values, groups: Array | None) -> Sums:
        """Sum the tensor product of the features f, each with the constant 1, in each cell."""
        xp, factors = self.backend.xp, []
        dtype = xp.float32 if self.is_single_precision else xp.float64
        for m, mean in self.means.items():
            factor = values[m]
            if factor.shape[0] < len(mean):
                factor = self.backend.concat([factor, xp.ones_like(factor[:1, :, :])], dtype)
            factors.append(factor)
        codes = [(values[m], len(shares)) for m, shares in self.shares.items()]
        half = len(factors) // 2
        return {"product": sum_products(self.backend, factors[:half], factors[half:], codes)}

    def statistics(self, sums: Sums) -> HostArray:
        """Turn the sums into the statistic of each resample, of shape (batch,)."""
        cells, observed = sums["product"].occupied()
        observed = self._with_means(observed)
        mean: HostArray = np.ones(1)
        for marginal_mean in self.means.values():
            mean = np.outer(mean, marginal_mean).ravel()
        pairs = zip(self.shares.values(), sums["product"].codes_of(cells), strict=True)
        shares = math.prod(
            (level_shares[codes] for level_shares, codes in pairs), start=np.ones(len(cells))
        )
        expected = self.n * np.outer(shares, mean)
        difference = observed.reshape(len(observed), len(cells), -1) - expected
        total = np.einsum("bci,bci->b", difference, difference)
        if len(cells) < self.cells:
            in_empty_cells = (
                math.prod(level_shares @ level_shares for level_shares in self.shares.values())
                - shares @ shares
            )
            total += self.n**2 * max(in_empty_cells, 0.0) * (mean @ mean)
        return total / self.n

    def interactions(self, sums: Sums, members: HostArray, ranks: Mapping[int, int]) -> HostArray:
        """Return what `Subsets.statistics` would, for subsets of shape (subsets, order).

        The constants make the tensor hold every subset's sums. No variable may have indicators.
        """
        tensor = sums["product"].total().reshape(*map(len, self.means.values()))
        indices = (
            tuple(slice(ranks[m]) if m in subset else -1 for m in self.means)
            for subset in members.tolist()
        )
        return np.array([np.sum(tensor[index] ** 2) for index in indices]) / self.n

    def _with_means(self, sums: HostArray) -> HostArray:
        """Turn sums of shape (batch, cells, a, b) from those of (f, 1) into those of φ = μ + f."""
        if len(self.means) + len(self.shares) == 2:
            return sums
        tensor = sums.reshape(*sums.shape[:2], *map(len, self.means.values()))
        for mean in self.means.values():
            to_features = np.eye(len(mean))
            to_features[-1] = mean
            tensor = np.tensordot(tensor, to_features, axes=(2, 0))  # the axis moves to the end
        return tensor
