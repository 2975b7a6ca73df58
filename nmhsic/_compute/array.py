"""The primitives, on the array API: the reference, and the path that runs on a GPU."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from nmhsic._common.arrays import (
    Array,
    ArrayOrNumber,
    HostArray,
    as_float64,
    namespace,
    spans,
    to_host,
    upload,
)
from nmhsic._common.checks import require_memory
from nmhsic._common.runner import Runner
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._distances import median_distance
from nmhsic.kernels._radial import FittedRadial

if TYPE_CHECKING:  # it loads Numba
    from nmhsic._compute.tabulated import Tabulated

ROUNDING = 1e-13
"""The relative error of a long sum in float64 stays below this."""
LEAST_NORM = 1e-9
"""A polynomial of bounded scores that adds less than this to the earlier ones is only rounding."""

_ELEMENTS_IN_CACHE = 2**17
_LIVE_TILES = 16
"""The memory budget allows for this many temporaries at once."""
_SINGLE_PRECISION_REACH = 1e4
"""Points more than this many bandwidths from the centre would lose their distances in float32."""


@dataclass(frozen=True)
class Indexed:
    """These are functions of the bins of one margin of each table, stored once for each margin."""

    functions: HostArray
    """The shape is (distinct margins, groups, functions, bins)."""
    of_table: HostArray
    """This holds each table's position among the margins, or one position for all tables."""

    def gathered(self) -> HostArray:
        """Return each table's functions, of shape (tables, groups, functions, bins)."""
        return self.functions[self.of_table]

    def __getitem__(self, tables: HostArray | slice) -> "Indexed":
        return Indexed(self.functions, self.of_table[tables])


@dataclass(frozen=True)
class ArrayBackend:
    """The backend has the loops that take a call's time. A faster one overrides some of them.

    No method here waits for the device or copies from it. Below, M is the number of variables, and
    points have the shape (rows, width).
    """

    like: Array
    """This empty array stands for the library and the device."""
    runner: Runner
    max_memory: int
    single_precision: bool
    host: "ArrayBackend | None" = None
    """A device may have a quicker backend for the small arrays that stay on the host."""

    @property
    def on_host(self) -> "ArrayBackend":
        return self if self.is_host else self.host or replace(self, like=np.empty(0))

    @property
    def xp(self) -> ModuleType:
        return namespace(self.like)

    @property
    def is_host(self) -> bool:
        return isinstance(self.like, np.ndarray)

    @property
    def dtype(self) -> Any:
        return self.xp.float32 if self.single_precision else self.xp.float64

    @property
    def itemsize(self) -> int:
        return 4 if self.single_precision else 8

    @property
    def rounding(self) -> float:
        """Return the bound on the relative error of a long sum, in the working precision."""
        return 1e-6 if self.single_precision else ROUNDING

    @property
    def cutoff(self) -> float:
        """Return the share of a Gram matrix's largest eigenvalue below which one counts as zero."""
        return 1e-8 if self.single_precision else 1e-10

    @property
    def largest_tile(self) -> int:
        """Return how many float64 values one temporary may hold within `max_memory`."""
        return self.max_memory // (8 * _LIVE_TILES)

    @property
    def tile(self) -> int:
        """Return the best size of a temporary: what fits a CPU's cache, or a GPU's budget."""
        affordable = max(1024, self.largest_tile)
        return min(affordable, _ELEMENTS_IN_CACHE) if self.is_host else affordable

    def require_memory(self, needed: float, subject: str, instead: str) -> None:
        """Refuse ``subject`` if it needs more bytes than allowed, and say what to use instead."""
        require_memory(needed, self.max_memory, subject, instead)

    def upload(self, values: HostArray) -> Array:
        return upload(values, self.like)

    def working(self, array: Array) -> Array:
        """Convert to the working precision, which is the user's ``dtype``."""
        return array if array.dtype == (dtype := self.dtype) else self.xp.astype(array, dtype)

    def concat(self, arrays: Sequence[Array], dtype: Any) -> Array:
        """Join arrays along their first axis, into an array of this type."""
        if len(arrays) > 1 and self.is_host:
            # No copy in between, and the layout that matrix products need before NumPy 2.3.
            shape = (sum(array.shape[0] for array in arrays), *arrays[0].shape[1:])
            return np.concatenate([to_host(array) for array in arrays], out=np.empty(shape, dtype))
        joined = self.xp.concat(arrays) if len(arrays) > 1 else arrays[0]
        return self.xp.astype(joined, dtype, copy=False)

    def squared_norms(self, features: Array) -> Array:
        """Return each row's squared norm, for features of shape (rank, rows)."""
        if isinstance(features, np.ndarray):  # quick in either layout, and without a temporary
            return np.einsum("ij,ij->j", features, features)
        return self.xp.sum(features * features, axis=0)

    def precise_gram(self, kernel: FittedKernel, left: Array, right: Array) -> Array:
        """Return `gram` in float64, whatever the working precision."""
        return kernel.gram(left, right)

    def gram(self, kernel: FittedKernel, left: Array, right: Array) -> Array:
        """Return the kernel's values in the working precision, of shape (left, right rows)."""
        if (
            isinstance(kernel, FittedRadial)
            and kernel.reach < _SINGLE_PRECISION_REACH * kernel.bandwidth
        ):
            left, right = self.working(left), self.working(right)
        return self.working(kernel.gram(left, right))

    def prefers_tables(self, kernels: Sequence[FittedKernel], width: int, size: int) -> bool:
        """Say whether to keep ``size`` kernel values of ``width`` columns, or compute them anew."""
        return size * self.itemsize <= self.max_memory / 4

    def tables(
        self, kernels: Sequence[FittedKernel], left: Sequence[Array], right: Sequence[Array]
    ) -> Array:
        """Return all variables' Gram matrices, of shape (M, left rows, right rows).

        They are filled a strip at a time, so that no temporary is large.
        """
        shape = (len(kernels), left[0].shape[0], right[0].shape[0])
        tables = self.xp.empty(shape, dtype=self.dtype, device=self.like.device)

        def fill(rows: slice) -> None:
            for m, kernel in enumerate(kernels):
                tables[m, rows, :] = self.working(self.gram(kernel, left[m][rows, :], right[m]))

        strips = spans(shape[1], self.tile // shape[2])
        for _ in self.runner.map(fill, strips, len(strips), "kernel values"):
            pass
        return tables

    def product_sums(
        self, kernels: Sequence[FittedKernel], points: Sequence[Array], landmarks: Sequence[Array]
    ) -> Array:
        """Return Σ_i Π_m k_m(x_mi, z_mj) for every landmark z_j, of shape (landmarks,).

        The sum runs over the points x_i, and the product over the variables m.
        """
        total: ArrayOrNumber = 0.0
        for rows in spans(points[0].shape[0], self.tile // landmarks[0].shape[0]):
            factors = zip(kernels, points, landmarks, strict=True)
            product: ArrayOrNumber = math.prod(self.gram(k, z, x[rows, :]) for k, x, z in factors)
            total = total + self.xp.sum(product, axis=1, dtype=self.xp.float64)
        return total

    def centre(self, features: Array, reference: Array) -> tuple[Array, Array, Array, Array]:
        """Subtract ``reference`` from each column of ``features``, perhaps in place.

        The shapes are (rank,) and (rank, rows). Return the centred columns f in float64, and then
        the sums over them of f and of ‖f‖²·f, each of shape (rank,), and of ‖f‖⁴.
        """
        xp = self.xp
        centred = as_float64(features) - reference[:, None]
        norms = xp.sum(centred * centred, axis=0)
        return centred, xp.sum(centred, axis=1), centred @ norms, xp.sum(norms * norms)

    def tabulate(
        self, function: Callable[[Array], Array], low: float, high: float, n: int
    ) -> "Tabulated | None":
        """Return a look-up table for a Gaussian kernel's features of ``n`` scalars, or None.

        ``function`` computes the features, and the points lie between ``low`` and ``high``. Only
        compiled loops gain from a table, so this backend makes none.
        """
        return None

    def piecewise_linear(self, nodes: Array, table: Array, slopes: Array, values: Array) -> Array:
        """Interpolate each row of ``table`` linearly, and keep it constant beyond the nodes.

        ``table`` and ``slopes`` have the shape (functions, nodes), ``values`` (rows,), and the
        result (functions, rows).
        """
        xp = self.xp
        values = xp.minimum(xp.maximum(values, nodes[:1]), nodes[-1:])
        pieces = xp.searchsorted(nodes, values, side="right") - 1
        steps = values - xp.take(nodes, pieces)
        return self.gather_columns(table, pieces) + self.gather_columns(slopes, pieces) * steps

    def outer_sums(self, codes: Array, count: int, left: Array, right: Array) -> Array:
        """Sum left[:, i] ⊗ right[:, i] over the rows i that have each of ``count`` codes.

        The shapes are (rows,), (a, rows) and (b, rows), and that of the result is (count, a, b).
        """
        xp = self.xp
        order = xp.argsort(codes)
        bounds = xp.arange(count + 1, dtype=codes.dtype, device=self.like.device)
        starts = xp.searchsorted(xp.take(codes, order), bounds)
        left, right = xp.take(left, order, axis=1), xp.take(right, order, axis=1)
        sums = []
        for some in spans(left.shape[0], self.tile // max(math.prod(right.shape), 1)):
            running = xp.cumulative_sum(left[some, None, :] * right, axis=2, include_initial=True)
            ends = xp.take(running, starts, axis=2)
            sums.append(ends[..., 1:] - ends[..., :-1])
        return xp.permute_dims(xp.concat(sums), (2, 0, 1))

    def sums_by_code(self, codes: Array, count: int, values: Array) -> Array:
        """Sum ``values``, of shape (features, rows), by code into the shape (count, features)."""
        return self.outer_sums(codes, count, self.xp.ones_like(values[:1, :]), values)[:, 0, :]

    def median_distances(self, columns: Sequence[HostArray]) -> list[tuple[float, bool]]:
        """Return `median_distance` for each of some sorted and centred vectors, on the host."""
        return [median_distance(column[:, None]) for column in columns]

    def principal_axes(self, matrices: HostArray) -> tuple[HostArray, HostArray]:
        """Return the eigenvalues and eigenvectors of a stack of covariance matrices, on the host.

        The largest value comes first, and the vectors are rows. Those whose values are rounding
        error may be zero.
        """
        values, vectors = np.linalg.eigh(matrices)
        return values[:, ::-1], vectors.mT[:, ::-1]

    def assign_bins(self, values: Array, cuts: Array) -> Array:
        """Return the bin of each value, as a byte: the number of ``cuts`` that lie below it.

        Both are vectors, and the cuts are sorted. NaN gets the last bin, ``len(cuts)``.
        """
        xp = self.xp
        values = xp.astype(values, xp.float64)  # a copy, since PyTorch wants it contiguous
        codes = xp.searchsorted(cuts, values)
        codes = xp.where(xp.isnan(values), xp.full_like(codes, cuts.shape[0]), codes)
        return xp.astype(codes, xp.uint8)

    def bytes_per_count(self, n: int) -> int:
        """Say how much a cell takes in the tables that `count_cells` makes of n rows."""
        return 8

    def count_cells(
        self, codes: Array, groups: Array | None, pairs: HostArray, shape: tuple[int, int, int]
    ) -> Array:
        """Cross-tabulate pairs of variables within each group.

        ``codes`` holds the bins, of shape (variables, rows), and ``pairs`` has the shape
        (pairs, 2). With ``shape`` (groups, bins of x, bins of y), the result has the shape
        (pairs, *shape).
        """
        xp, size = self.xp, len(pairs) * math.prod(shape)
        first, second = self.upload(pairs[:, 0]), self.upload(pairs[:, 1])
        table = math.prod(shape[1:])
        starts = self.upload(shape[0] * table * np.arange(len(pairs))[:, None])
        total: ArrayOrNumber = 0
        for rows in spans(codes.shape[1], max(self.tile, size) // len(pairs)):
            cells = xp.astype(xp.take(codes[:, rows], first, axis=0), xp.int64)
            cells *= shape[2]
            cells += xp.take(codes[:, rows], second, axis=0)
            cells += starts if groups is None else starts + table * groups[rows]
            total = total + self.tally(xp.reshape(cells, (-1,)), size)
        return xp.reshape(xp.astype(total, xp.float64, copy=False), (len(pairs), *shape))

    def tally(self, cells: Array, size: int, weights: Array | None = None) -> Array:
        """Count how often each number below ``size`` occurs in a vector, or add up its weights."""
        xp = self.xp
        if weights is None and not self.is_host:
            # Without weights, CuPy gives every block of threads a whole histogram of its own.
            weights = xp.ones_like(cells, dtype=xp.float64)
        if hasattr(xp, "bincount"):  # nearly every library has it, though the standard does not
            return xp.bincount(cells, weights=weights, minlength=size)
        assert weights is not None
        return self.sums_by_code(cells, size, weights[None, :])[:, 0]

    def orthonormal_polynomials(
        self, shares: HostArray, scores: HostArray, degree: int
    ) -> HostArray:
        """Return polynomials of ``scores``, of degrees 1 and up, orthonormal under ``shares``.

        Both have the shape (..., bins), and the result (..., degree, bins). They are on the host.
        Polynomials are zero in empty bins, and where there are too few distinct scores for them.
        """
        bases = np.zeros((*shares.shape[:-1], degree + 1, shares.shape[-1]))
        bases[..., 0, :] = shares > 0
        for k in range(1, min(degree + 1, shares.shape[-1])):
            new, earlier = (scores * bases[..., k - 1, :])[..., None, :], bases[..., :k, :]
            for _ in range(2):  # a second sweep removes what rounding left of the first
                new -= ((new * shares[..., None, :]) @ earlier.mT) @ earlier
            norms = np.sqrt(new**2 @ shares[..., None])[..., 0]
            np.divide(new[..., 0, :], norms, out=bases[..., k, :], where=norms > LEAST_NORM)
        return bases[..., 1:, :]

    def basis_moments(
        self, shares: HostArray, functions: HostArray, is_member: HostArray
    ) -> HostArray:
        """Return four moments of each basis f of orthonormal functions, on the host.

        They are E‖f‖², E‖f‖⁴, and the skewness and kurtosis of the combination that peaks in the
        bin where ‖f‖ is largest. The functions have the shape (..., functions, bins), and
        ``is_member`` (bases, functions) picks those of each basis. The result is (4, ..., bases).
        """
        norms = is_member @ functions**2
        # A symmetric margin has two such bins, and rounding must not choose between them.
        extremes = np.argmax(norms >= (1 - 1e-9) * norms.max(axis=-1, keepdims=True), axis=-1)
        heights = is_member * np.take_along_axis(functions, extremes[..., None, :], axis=-1).mT
        peaks = heights @ functions / np.linalg.norm(heights, axis=-1, keepdims=True).clip(1e-15)
        squares = peaks**2
        powers = np.stack([norms, norms**2, squares * peaks, squares**2])
        return (powers @ shares[..., None])[..., 0]

    def scatter_matrices(self, functions: HostArray, counts: HostArray) -> HostArray:
        """Sum f·fᵀ over the bins, weighted by ``counts`` of shape (..., bins).

        The ``functions`` f have the shape (..., k, bins), and the result (..., k, k).
        """
        return (functions * counts[..., None, :]) @ functions.mT

    def quadratic_forms(self, functions: HostArray, matrices: HostArray) -> HostArray:
        """Return fᵀ·A·f in each bin, of shape (..., bins).

        The ``functions`` f have the shape (..., k, bins), and the symmetric ``matrices`` A the
        shape (..., k, k).
        """
        return np.einsum("...kb,...kb->...b", matrices @ functions, functions)

    def merge_cells(self, tables: Array, rows: HostArray, columns: HostArray, size: int) -> Array:
        """Coarsen and transpose tables of shape (pairs, height, width), into (pairs, size, size).

        ``rows`` and ``columns``, of shapes (pairs, height) and (pairs, width), give the new number
        of each old row and column.
        """
        left, right = (
            self.gather(self.upload(np.eye(size)), self.upload(n)) for n in (rows, columns)
        )
        return right.mT @ as_float64(tables).mT @ left  # type: ignore[attr-defined]

    def project_tables(self, tables: Array, left: Indexed, right: Indexed) -> Array:
        """Return L·T·Rᵀ for every table T, where L and R are the functions of its two margins.

        ``tables`` has the shape (pairs, groups, rows, columns), and the result (pairs, groups, left
        functions, right functions).
        """
        return self._of_tables(left) @ as_float64(tables) @ self._of_tables(right).mT

    def decompose_tables(
        self, tables: Array, left: Indexed, right: Indexed, depths: tuple[int, int]
    ) -> tuple[Array, Array, Array, Array]:
        """Project tables as `project_tables` does, and on each side's bins as well.

        The last function of each side, u or v, gives the height of each bin's indicator. With the
        other functions L and R, this returns L·T·Rᵀ, then u·(R·Tᵀ) and v·(L·T) for as many of the
        first functions as the ``depths`` say, and then the sum of (u·T·v)² over the cells.
        """
        tables, x, y = as_float64(tables), self._of_tables(left), self._of_tables(right)
        half, u, v = x[..., :-1, :] @ tables, x[..., -1:, :], y[..., -1:, :]
        return (
            half @ y[..., :-1, :].mT,
            u * (y[..., : depths[0], :] @ tables.mT),  # type: ignore[attr-defined]
            v * half[..., : depths[1], :],
            (u**2 @ tables**2 @ v.mT**2)[..., 0, 0],
        )

    def sums_of_squares(
        self, tables: Array, left: Indexed, middle: HostArray, right: Indexed
    ) -> Array:
        """Return the sum of T·(Lᵀ·A·R)² over each pair's groups and cells, of shape (pairs,).

        T, L and R are as in `project_tables`. ``middle`` holds A, in the shape of that method's
        result. The square and the product with T are taken cell by cell.
        """
        cells = self._of_tables(left).mT @ self.upload(middle) @ self._of_tables(right)
        return self.xp.sum(as_float64(tables) * cells * cells, axis=(1, 2, 3))

    def _of_tables(self, side: Indexed) -> Any:
        """Return each table's functions, of shape (tables, groups, functions, bins)."""
        return self.xp.take(self.upload(side.functions), self.upload(side.of_table), axis=0)

    def pair_sums(
        self, kernels: Sequence[FittedKernel], left: Sequence[Array], right: Sequence[Array]
    ) -> tuple[Array, Array, Array, Array]:
        """Return the sums that the exact statistic needs from one tile of the Gram matrices.

        They are the sum of the matrices' elementwise product, and then each variable's sum of
        squares, row sums and column sums, of shapes (M,), (M, left rows) and (M, right rows).
        """
        xp = self.xp
        product: Array | None = None
        squares, rows, columns = [], [], []
        across, down = (xp.ones_like(as_float64(side[0][:, 0])) for side in (right, left))
        for kernel, a, b in zip(kernels, left, right, strict=True):
            # The statistic is a small difference of these sums, so they need float64.
            gram = as_float64(self.gram(kernel, a, b))
            product, flat = gram if product is None else product * gram, xp.reshape(gram, (-1,))
            # Products with vectors of ones are several times as quick as sums along an axis.
            squares.append(flat @ flat)
            rows.append(gram @ across)
            columns.append(down @ gram)
        return down @ product @ across, xp.stack(squares), xp.stack(rows), xp.stack(columns)

    def product_summer(self, tables: Array) -> Callable[[HostArray], Array]:
        """Return a function that gives `product_sums` for each of a batch of resamples.

        ``tables`` holds the kernel values T, of shape (M, n, landmarks). The function takes the
        orders of all variables but the first, of shape (resamples, M − 1, n). It returns Σ_i T_0[i,
        j] Π_m T_m[orders[b, m − 1, i], j], of shape (resamples, landmarks).
        """
        return functools.partial(self._permuted_product_sums, tables)

    def _permuted_product_sums(self, tables: Array, orders: HostArray) -> Array:
        xp = self.xp
        count, n, width = tables.shape
        indices = self.upload(orders)
        sums = []
        for batch in spans(len(orders), self.tile // (n * width)):
            total: ArrayOrNumber = 0.0
            for rows in spans(n, self.tile // width):
                product = tables[0, rows, :]
                for m in range(1, count):
                    product = product * self.gather(tables[m, :, :], indices[batch, m - 1, rows])
                total = total + xp.sum(product, axis=1, dtype=xp.float64)
            sums.append(total)
        return xp.concat(sums)

    def gram_summer(
        self, kernels: Sequence[FittedKernel], points: Sequence[Array]
    ) -> Callable[[HostArray], Array]:
        """Return `permuted_gram_sums` for these points, as a function of the orders."""
        return functools.partial(self.permuted_gram_sums, self.tables(kernels, points, points))

    def permuted_gram_sums(self, grams: Array, orders: HostArray) -> Array:
        """Return Σ_ij K_0[i, j] Π_m K_m[orders[b, m − 1, i], orders[b, m − 1, j]], for every b.

        ``grams`` holds the K_m, of shape (M, n, n). ``orders`` has the shape (resamples, M − 1, n),
        and the result (resamples,).
        """
        xp = self.xp
        n = grams.shape[1]
        indices = self.upload(orders)
        if not self.is_host and n * n <= self.tile:
            batches = spans(len(orders), self.tile // (n * n))
            return xp.concat([self._gram_sums_at_once(grams, indices[b, :, :]) for b in batches])
        return xp.stack([self._gram_sum(grams, indices[b, :, :]) for b in range(len(orders))])

    def gather(self, table: Array, indices: Array) -> Array:
        """Return ``table[indices]``, for indices of any shape."""
        picked = self.xp.take(table, self.xp.reshape(indices, (-1,)), axis=0)
        return self.xp.reshape(picked, (*indices.shape, *table.shape[1:]))

    def gather_columns(self, table: Array, indices: Array) -> Array:
        """Return ``table[..., indices]``, for a vector or a matrix and indices of any shape."""
        picked = self.xp.take(table, self.xp.reshape(indices, (-1,)), axis=table.ndim - 1)
        return self.xp.reshape(picked, (*table.shape[:-1], *indices.shape))

    def _gram_sum(self, grams: Array, order: Array) -> Array:
        """Return the sum for one ``order``, of shape (M − 1, n), a strip of rows at a time."""
        xp = self.xp
        n = grams.shape[1]
        total: ArrayOrNumber = 0.0
        for rows in spans(n, self.tile // n):
            product = grams[0, rows, :]
            for m in range(1, grams.shape[0]):
                strip = xp.take(grams[m, :, :], order[m - 1, rows], axis=0)
                factor = xp.take(strip, order[m - 1, :], axis=1)
                factor *= product
                product = factor
            total = total + xp.sum(product, dtype=xp.float64)
        return total

    def _gram_sums_at_once(self, grams: Array, orders: Array) -> Array:
        """Return the sums for a batch of orders in a few large operations, which suits a GPU."""
        xp = self.xp
        product = grams[0, :, :]
        for m in range(1, grams.shape[0]):
            order = orders[:, m - 1, :]
            positions = order[:, :, None] * grams.shape[1] + order[:, None, :]
            product = product * self.gather(xp.reshape(grams[m, :, :], (-1,)), positions)
        return xp.sum(product, axis=(1, 2), dtype=xp.float64)
