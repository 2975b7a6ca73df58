"""A kernel's features on a column's bins, and what an interval needs to know of their errors."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._scores.scores.bins import Bins, ByColumn
from nmhsic.kernels._base import FittedKernel

_SHARE_OF_VARIANCE = 0.9995
"""The features that are dropped then hardly change a strength."""
_STEP = 0.1
"""This is the step in the log bandwidth, for derivatives by differences."""


@dataclass(frozen=True)
class BinFeatures:
    """One column's kernel features f, with a value for each of its bins."""

    values: HostArray
    """The leading features at the bins' means, of shape (features, width)."""
    share_between: float
    """The share of their variance that lies between the bins, and not within them."""
    derivative: HostArray
    """With this matrix W, the kernel's derivative by the log bandwidth is fᵀWf′.

    It is square, but padded with zeros to the shape (features, width).
    """
    bandwidth_influence: HostArray
    """The influence of a row in each bin on the log bandwidth, of shape (width,)."""

    @classmethod
    def of(cls, bins: Bins, kernel: FittedKernel | None) -> "BinFeatures":
        """Return a kernel's features. Without a kernel they are the bins' indicators."""
        count, influence = bins.count, np.zeros(bins.width)
        is_default = kernel is bins.kernel
        if kernel is None:
            return cls(np.eye(count, bins.width), 1.0, np.zeros((count, bins.width)), influence)
        means, shares = bins.means[:count], bins.shares[:count]
        points, roots = kernel.encode(means[:, None]), np.sqrt(shares)
        centring = roots[:, None] * (np.eye(count) - shares)
        gram = to_host(kernel.gram(points, points))
        variances, vectors = np.linalg.eigh(centring @ gram @ centring.T)
        is_leading = np.cumsum(variances) >= (1 - _SHARE_OF_VARIANCE) * variances.sum()
        variances, vectors = variances[is_leading].clip(1e-300), vectors[:, is_leading]
        leading = (vectors * np.sqrt(variances)).T / roots

        # Sheppard's correction: a feature that changes by d across a bin varies by d²/12 within it.
        filled = np.minimum(bins.ranges[:count] / np.gradient(means), 1)
        within = variances @ (np.gradient(leading, axis=1) * filled) ** 2 @ shares / 12
        share_between = 1 / (1 + within / max(variances @ variances, 1e-300))

        derivative = np.zeros((len(leading), bins.width))
        if is_default:  # its bandwidth was estimated
            dual = centring.T @ vectors / np.sqrt(variances)
            derivative[:, : len(leading)] = dual.T @ (-2 * gram * np.log(gram.clip(1e-300))) @ dual
            quantiles = kernel.encode(bins.quantiles)[:, 0]
            influence[:count] = _influence_on_bandwidth(points[:, 0], quantiles, shares)
        return cls(leading @ np.eye(count, bins.width), share_between, derivative, influence)


@dataclass(frozen=True)
class FeatureStacks:
    """The fields of all columns' `BinFeatures`, ready to be picked for a side of a batch."""

    values: ByColumn
    share_between: ByColumn
    derivative: ByColumn
    bandwidth_influence: ByColumn

    @classmethod
    def of(cls, features: Mapping[int, BinFeatures]) -> "FeatureStacks":
        """Stack the features of some columns, whose positions are the keys."""
        widths = {m: len(column.bandwidth_influence) for m, column in features.items()}
        arrays = (
            {m: np.atleast_1d(getattr(column, field.name)) for m, column in features.items()}
            for field in fields(cls)
        )
        return cls(*(ByColumn(by_column, widths) for by_column in arrays))


def _influence_on_bandwidth(
    points: HostArray, quantiles: HostArray, shares: HostArray
) -> HostArray:
    """Return the influence function of the log median gap between rows, of shape (bins,).

    The bins' means and the column's quantiles are in bandwidths, so the median gap is √2. A row
    raises it if few others lie that near.
    """
    radii = np.array([0, *(2**0.5 * np.exp([-_STEP, 0, _STEP]))])[:, None]
    ends = quantiles.searchsorted(points + radii, "right") - quantiles.searchsorted(points - radii)
    tied, narrower, within, wider = ends / len(quantiles)
    if tied @ shares > 0.5:  # the median is then that of the gaps which are not zero
        within = within - tied / 2
    density = (wider - narrower) @ shares / (2 * _STEP)
    return -2 * (within - within @ shares) / max(density, 0.05)
