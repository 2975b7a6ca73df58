"""The primitives as fused Numba loops, for NumPy input."""

import math
from collections.abc import Sequence

import numpy as np

from nmhsic._backend import kernel_loops, resampling_loops
from nmhsic._backend.array import ArrayBackend
from nmhsic._common.arrays import Array, HostArray
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._radial import FittedRadial

_BYTES_IN_CACHE = 24 * 10**6
_EPSILON = float(np.finfo(np.float64).eps)


class FusedBackend(ArrayBackend):
    """Kernels are evaluated in float64; single precision applies to the tables that are kept."""

    def precise_gram(self, kernel: FittedKernel, left: Array, right: Array) -> Array:
        if not isinstance(kernel, FittedRadial):
            return np.ascontiguousarray(kernel.gram(left, right))
        if kernel.by_product(left.shape[1], _EPSILON):
            gram = left @ right.T
            norms = np.einsum("ij,ij->i", left, left), np.einsum("ij,ij->i", right, right)
            kernel_loops.radial_from_products(gram, *norms, _smoothness(kernel))
        else:
            gram = np.empty((len(left), len(right)))
            kernel_loops.radial_gram(*_laid_out(left, right), _smoothness(kernel), gram)
        return gram

    gram = precise_gram

    def prefers_tables(self, kernels: Sequence[FittedKernel], width: int, size: int) -> bool:
        # One exponential for all variables beats fetching a row for each from main memory.
        is_cheap = all(map(_is_gaussian, kernels)) and width <= 4 * len(kernels)
        is_uncached = size * self.itemsize > _BYTES_IN_CACHE
        return super().prefers_tables(kernels, width, size) and not (is_cheap and is_uncached)

    def product_sums(
        self, kernels: Sequence[FittedKernel], points: Sequence[Array], landmarks: Sequence[Array]
    ) -> Array:
        gaussians = {m: k for m, k in enumerate(kernels) if _is_gaussian(k)}
        if len(gaussians) > 1:
            # A product of Gaussians is one Gaussian on all their columns: one exponential.
            others = [m for m in range(len(kernels)) if m not in gaussians]
            kernels = [_merged(list(gaussians.values())), *(kernels[m] for m in others)]
            points, landmarks = (
                [np.hstack([arrays[m] for m in gaussians]), *(arrays[m] for m in others)]
                for arrays in (points, landmarks)
            )
        kernel, width = kernels[0], points[0].shape[1]
        if len(kernels) > 1 or not isinstance(kernel, FittedRadial):
            return super().product_sums(kernels, points, landmarks)
        if kernel.by_product(width, _EPSILON):
            return super().product_sums(kernels, points, landmarks)
        sums = np.zeros(len(landmarks[0]))
        kernel_loops.radial_sums(*_laid_out(points[0], landmarks[0]), _smoothness(kernel), sums)
        return sums

    def centre(self, features: Array, reference: Array) -> tuple[Array, Array, Array, Array]:
        features = np.ascontiguousarray(features, dtype=np.float64)
        sums = np.empty(len(features))
        norms = kernel_loops.centre(features, reference, sums)
        return features, sums, features @ norms, norms @ norms

    def pair_sums(
        self, kernels: Sequence[FittedKernel], left: Sequence[Array], right: Sequence[Array]
    ) -> tuple[Array, Array, Array, Array]:
        product = np.ones((len(left[0]), len(right[0])))
        squares = np.empty(len(kernels))
        rows = np.empty((len(kernels), len(left[0])))
        columns = np.zeros((len(kernels), len(right[0])))
        for m, kernel in enumerate(kernels):
            gram = self.gram(kernel, left[m], right[m])
            squares[m] = kernel_loops.fold_gram(gram, product, rows[m], columns[m])
        return product.sum(), squares, rows, columns

    def permuted_product_sums(self, tables: Array, orders: HostArray) -> Array:
        sums = np.zeros((len(orders), tables.shape[2]))
        resampling_loops.permuted_product_sums(tables, _unsigned(orders), sums)
        return sums

    def permuted_gram_sums(self, grams: Array, orders: HostArray) -> Array:
        sums = np.zeros(len(orders))
        resampling_loops.permuted_gram_sums(grams, _unsigned(orders), sums)
        return sums


def _is_gaussian(kernel: FittedKernel) -> bool:
    return isinstance(kernel, FittedRadial) and kernel.is_gaussian


def _merged(gaussians: Sequence[Array]) -> FittedRadial:
    """For points that are already encoded."""
    reach = math.hypot(*(kernel.reach / kernel.bandwidth for kernel in gaussians))
    return FittedRadial(math.inf, scale=1.0, centre=0.0, reach=reach)


def _smoothness(kernel: FittedRadial) -> float:
    return kernel_loops.GAUSSIAN if kernel.is_gaussian else float(kernel.smoothness)


def _laid_out(left: HostArray, right: HostArray) -> tuple[HostArray, HostArray]:
    return np.ascontiguousarray(left), np.ascontiguousarray(right.T)


def _unsigned(orders: HostArray) -> HostArray:
    return orders.astype(np.uint32, order="C")
