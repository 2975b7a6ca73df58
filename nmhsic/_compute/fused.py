"""The primitives as fused Numba loops, for NumPy input."""

# Its methods take only NumPy arrays, which is narrower than those that they override.
# mypy: disable-error-code="override"

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans
from nmhsic._compute import (
    basis_loops,
    column_loops,
    count_loops,
    feature_loops,
    kernel_loops,
    resampling_loops,
    table_loops,
)
from nmhsic._compute.array import LEAST_NORM, ArrayBackend, Indexed
from nmhsic._compute.lanes import LANES
from nmhsic._compute.tabulated import Tabulated
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._discrete import FittedConstant, FittedDiscrete
from nmhsic.kernels._product import FittedProduct
from nmhsic.kernels._radial import FittedRadial

_BYTES_IN_CACHE = 24 * 10**6
"""Beyond this size, kernel values are computed anew as quickly as they are fetched from memory."""
_GATHERS_WORTH_AN_EXPONENTIAL = 600
"""With fewer look-ups than this for each row, the Gram matrices stay in the cache and are kept."""
_WIDEST_LOOP = 16
"""With more columns than this, distances from a matrix product are faster than the fused loop."""
_EPSILON = float(np.finfo(np.float64).eps)


class _Factor(NamedTuple):
    """This is one factor of a product kernel, with its own columns of two sets of points."""

    kernel: FittedKernel
    left: HostArray
    right: HostArray


class FusedBackend(ArrayBackend):
    """Each method computes what `ArrayBackend` describes under the same name.

    Kernels are evaluated in float64. Single precision applies only to the tables that are kept.
    """

    def precise_gram(self, kernel: FittedKernel, left: HostArray, right: HostArray) -> HostArray:
        if isinstance(kernel, FittedDiscrete):
            gram = np.ones((len(left), len(right)))
            kernel_loops.keep_matches(*_laid_out(left, right), gram)
            return gram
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

    def gram(self, kernel: FittedKernel, left: HostArray, right: HostArray) -> HostArray:
        return self.precise_gram(kernel, left, right)

    def prefers_tables(self, kernels: Sequence[FittedKernel], width: int, size: int) -> bool:
        is_slower = _is_cheap(kernels, width) and size * self.itemsize > _BYTES_IN_CACHE
        return super().prefers_tables(kernels, width, size) and not is_slower

    def product_sums(
        self,
        kernels: Sequence[FittedKernel],
        points: Sequence[HostArray],
        landmarks: Sequence[HostArray],
    ) -> HostArray:
        factors = [
            factor
            for whole in zip(kernels, points, landmarks, strict=True)
            for factor in _factors(*whole)
        ]
        labels = [factor for factor in factors if isinstance(factor.kernel, FittedDiscrete)]
        gaussians = [factor for factor in factors if factor.kernel.is_gaussian]
        others = [factor for factor in factors if not _is_fusable(factor.kernel)]
        if gaussians or not others:
            # A product of Gaussians is one Gaussian on all their columns: one exponential.
            merged = _merged([cast(FittedRadial, factor.kernel) for factor in gaussians])
            others.append(_Factor(merged, *_side_by_side(gaussians, points[0], landmarks[0], 1)))
        kernel, left, right = others[0]
        coded = _side_by_side(labels, left, right, 0)
        sums = np.zeros(len(right))
        if len(others) > 1 or not isinstance(kernel, FittedRadial) or left.shape[1] > _WIDEST_LOOP:
            for rows in spans(len(left), self.tile // len(right)):
                gram, *more = (self.gram(k, z, x[rows]) for k, x, z in others)
                for factor in more:
                    gram *= factor
                kernel_loops.keep_matches(*_laid_out(coded[1], coded[0][rows]), gram)
                sums += gram.sum(axis=1)
            return sums
        kernel_loops.radial_sums(
            *_laid_out(left, right), *_laid_out(*coded), _smoothness(kernel), sums
        )
        return sums

    def tabulate(
        self, function: Callable[[HostArray], HostArray], low: float, high: float, n: int
    ) -> Tabulated | None:
        return Tabulated.of(function, low, high, n)

    def piecewise_linear(
        self, nodes: HostArray, table: HostArray, slopes: HostArray, values: HostArray
    ) -> HostArray:
        return feature_loops.piecewise_linear(nodes, table, slopes, np.array(values))

    def outer_sums(
        self, codes: HostArray, count: int, left: HostArray, right: HostArray
    ) -> HostArray:
        width = len(right)
        padding = -width % LANES if width > LANES // 2 else 0
        sums = np.zeros((count, len(left), width + padding))
        feature_loops.outer_sums(
            *(np.require(array, None, ["C", "W"]) for array in (codes, left, right)), sums
        )
        return sums[:, :, :width]

    def gather_columns(self, table: HostArray, indices: HostArray) -> HostArray:
        if table.ndim == 1:
            return table[indices]
        picked = np.empty((len(table), indices.size))
        feature_loops.gather_columns(
            np.ascontiguousarray(table), _unsigned(indices).ravel(), picked
        )
        return picked.reshape(len(table), *indices.shape)

    def centre(
        self, features: HostArray, reference: HostArray
    ) -> tuple[HostArray, HostArray, HostArray, HostArray]:
        features = np.ascontiguousarray(features, dtype=np.float64)
        sums = np.empty(len(features))
        norms = kernel_loops.centre(features, reference, sums)
        return features, sums, features @ norms, norms @ norms

    def median_distances(self, columns: Sequence[HostArray]) -> list[tuple[float, bool]]:
        ends = np.cumsum([len(column) for column in columns])
        gaps, are_tied = column_loops.median_gaps(np.concatenate(columns) / 4, ends)  # no overflow
        return list(zip((4 * gaps).tolist(), are_tied.tolist(), strict=True))

    def principal_axes(self, matrices: HostArray) -> tuple[HostArray, HostArray]:
        return column_loops.principal_axes(np.ascontiguousarray(matrices))

    def assign_bins(self, values: HostArray, cuts: HostArray) -> HostArray:
        codes = np.empty(len(values), np.uint8)
        count_loops.assign_bins(_read_only(values, np.float64), cuts, codes)
        return codes

    def bytes_per_count(self, n: int) -> int:
        return 2 if n < 2**16 else 8

    def count_cells(
        self,
        codes: HostArray,
        groups: HostArray | None,
        pairs: HostArray,
        shape: tuple[int, int, int],
    ) -> HostArray:
        is_short = self.bytes_per_count(codes.shape[1]) == 2
        tables = np.empty((len(pairs), *shape), np.uint16 if is_short else np.uint32)
        groups = _read_only(np.empty(0) if groups is None else groups, np.int64)
        count_loops.count_cells(codes, groups, _read_only(pairs, np.int64), tables)
        return tables if is_short else tables.astype(np.float64)

    def orthonormal_polynomials(
        self, shares: HostArray, scores: HostArray, degree: int
    ) -> HostArray:
        flat = _stacked(shares, 1), _stacked(scores, 1)
        bases = basis_loops.orthonormal_polynomials(*flat, degree, LEAST_NORM)
        return bases.reshape(*shares.shape[:-1], degree + 1, -1)[..., 1:, :]

    def basis_moments(
        self, shares: HostArray, functions: HostArray, is_member: HostArray
    ) -> HostArray:
        moments = basis_loops.basis_moments(_stacked(shares, 1), _stacked(functions, 2), is_member)
        return moments.reshape(4, *shares.shape[:-1], -1)

    def scatter_matrices(self, functions: HostArray, counts: HostArray) -> HostArray:
        sums = basis_loops.scatter_matrices(_stacked(functions, 2), _stacked(counts, 1))
        return sums.reshape(*counts.shape[:-1], *sums.shape[1:])

    def quadratic_forms(self, functions: HostArray, matrices: HostArray) -> HostArray:
        matrices = np.broadcast_to(matrices, (*functions.shape[:-2], *matrices.shape[-2:]))
        forms = basis_loops.quadratic_forms(_stacked(functions, 2), _stacked(matrices, 2))
        return forms.reshape(*functions.shape[:-2], -1)

    def merge_cells(
        self, tables: HostArray, rows: HostArray, columns: HostArray, size: int
    ) -> Array:
        if not _fills_lanes(tables):
            return super().merge_cells(tables, rows, columns, size)
        numbers = (_read_only(array, np.int64) for array in (rows, columns))
        return table_loops.merge_cells(np.ascontiguousarray(tables), *numbers, size)

    def project_tables(self, tables: HostArray, left: Indexed, right: Indexed) -> Array:
        if not _fills_lanes(tables):
            return super().project_tables(tables, left, right)
        sides = *_indexed(left, tables), *_indexed(right, tables)
        return table_loops.project_tables(np.ascontiguousarray(tables), *sides)

    def decompose_tables(
        self, tables: HostArray, left: Indexed, right: Indexed, depths: tuple[int, int]
    ) -> tuple[Array, Array, Array, Array]:
        if not _fills_lanes(tables):
            return super().decompose_tables(tables, left, right, depths)
        sides = *_indexed(left, tables), *_indexed(right, tables)
        return table_loops.decompose_tables(np.ascontiguousarray(tables), *sides, *depths)

    def sums_of_squares(
        self, tables: HostArray, left: Indexed, middle: HostArray, right: Indexed
    ) -> Array:
        if not _fills_lanes(tables):
            return super().sums_of_squares(tables, left, middle, right)
        tables, middle = np.ascontiguousarray(tables), _read_only(middle, np.float64)
        return table_loops.sums_of_squares(
            tables, *_indexed(left, tables), middle, *_indexed(right, tables)
        )

    def pair_sums(
        self, kernels: Sequence[FittedKernel], left: Sequence[HostArray], right: Sequence[HostArray]
    ) -> tuple[HostArray, HostArray, HostArray, HostArray]:
        product = np.ones((len(left[0]), len(right[0])))
        squares = np.empty(len(kernels))
        rows = np.empty((len(kernels), len(left[0])))
        columns = np.zeros((len(kernels), len(right[0])))
        for m, kernel in enumerate(kernels):
            gram = self.gram(kernel, left[m], right[m])
            squares[m] = kernel_loops.fold_gram(gram, product, rows[m], columns[m])
        return product.sum(), squares, rows, columns

    def product_summer(self, tables: HostArray) -> Callable[[HostArray], HostArray]:
        strips, width = resampling_loops.in_strips(tables), tables.shape[2]

        def sums(orders: HostArray) -> HostArray:
            padded = resampling_loops.permuted_product_sums(strips, _unsigned(orders))
            return padded[:, :width]

        return sums

    def gram_summer(
        self, kernels: Sequence[FittedKernel], points: Sequence[HostArray]
    ) -> Callable[[HostArray], Array]:
        if not _is_cheap(kernels, sum(block.shape[1] for block in points)) or (
            len(points[0]) * (len(points) - 1) < _GATHERS_WORTH_AN_EXPONENTIAL
        ):
            return super().gram_summer(kernels, points)

        def total(order: HostArray) -> float:
            moved = [
                points[0],
                *(block[rows] for block, rows in zip(points[1:], order, strict=True)),
            ]
            factors = list(map(_Factor, kernels, moved, moved))
            numbers = [factor for factor in factors if factor.kernel.is_gaussian]
            labels = [factor for factor in factors if not factor.kernel.is_gaussian]
            return kernel_loops.gaussian_total(
                *_laid_out(*_side_by_side(numbers, points[0], points[0], 1)),
                *_laid_out(*_side_by_side(labels, points[0], points[0], 0)),
            )

        return lambda orders: np.array([total(order) for order in orders])

    def permuted_gram_sums(self, grams: HostArray, orders: HostArray) -> HostArray:
        sums = np.zeros(len(orders))
        resampling_loops.permuted_gram_sums(grams, _unsigned(orders), sums)
        return sums


def _is_fusable(kernel: FittedKernel) -> bool:
    """Say whether the kernel can share one loop with other Gaussian and discrete kernels."""
    return kernel.is_gaussian or isinstance(kernel, FittedDiscrete)


def _is_cheap(kernels: Sequence[FittedKernel], width: int) -> bool:
    """Say whether one exponential for all variables beats fetching a value for each from memory."""
    return all(map(_is_fusable, kernels)) and width <= 4 * len(kernels)


def _factors(kernel: FittedKernel, left: Array, right: Array) -> list[_Factor]:
    """Return the kernels of which this one is the product, each with its own columns."""
    if isinstance(kernel, FittedConstant):
        return []
    if not isinstance(kernel, FittedProduct):
        return [_Factor(kernel, np.asarray(left), np.asarray(right))]
    parts = zip(kernel.factors, kernel.split(left), kernel.split(right), strict=True)
    return [factor for part in parts for factor in _factors(*part)]


def _side_by_side(
    factors: list[_Factor], left: HostArray, right: HostArray, fewest: int
) -> tuple[HostArray, HostArray]:
    """Join the factors' left columns, and their right columns.

    Without factors, return ``fewest`` columns of zeros, as long as ``left`` and ``right``.
    """
    if not factors:
        return np.zeros((len(left), fewest)), np.zeros((len(right), fewest))
    _, lefts, rights = zip(*factors, strict=True)
    return np.hstack(lefts), np.hstack(rights)


def _merged(gaussians: Sequence[FittedRadial]) -> FittedRadial:
    """Return one kernel for all the factors' points, which are already encoded."""
    reach = math.hypot(*(kernel.reach / kernel.bandwidth for kernel in gaussians))
    return FittedRadial.unit_gaussian(reach)


def _smoothness(kernel: FittedRadial) -> float:
    """Return Matérn's ν in the form that the loops take."""
    return kernel_loops.GAUSSIAN if kernel.is_gaussian else float(kernel.smoothness)


def _laid_out(left: HostArray, right: HostArray) -> tuple[HostArray, HostArray]:
    """Return two sets of points in the loops' layout: (rows, width) and (width, rows)."""
    return np.ascontiguousarray(left), np.ascontiguousarray(right.T)


def _fills_lanes(tables: HostArray) -> bool:
    """Say whether the tables' rows are whole SIMD vectors, as `table_loops` requires."""
    return tables.shape[-1] % LANES == 0


def _indexed(side: Indexed, tables: HostArray) -> tuple[HostArray, HostArray]:
    """Return a side's functions for every group, and a position among them for every table."""
    shape = (len(side.functions), tables.shape[1], *side.functions.shape[2:])
    functions = _read_only(np.broadcast_to(side.functions, shape), np.float64)
    return functions, _read_only(np.broadcast_to(side.of_table, len(tables)), np.int64)


def _stacked(array: HostArray, kept_axes: int) -> HostArray:
    """Join all but the last ``kept_axes`` axes into one, since the loops take one batch axis."""
    return _read_only(array, np.float64).reshape(-1, *array.shape[-kept_axes:])


def _read_only(array: HostArray, dtype: type) -> HostArray:
    """Return a contiguous view of one type, so that a loop is compiled only once."""
    view: HostArray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def _unsigned(orders: HostArray) -> HostArray:
    return orders.astype(np.uint32, order="C")
