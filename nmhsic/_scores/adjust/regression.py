"""Regressions on the given columns, from sums that stream over the rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, spans
from nmhsic._common.random import stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.blocks import sum_blocks
from nmhsic._data.sample import Sample, Sums, add_sums
from nmhsic._features.accumulator import sum_products
from nmhsic._scores.adjust.basis import Basis, Candidates
from nmhsic._scores.adjust.least_squares import LeastSquares, fit_selected
from nmhsic._scores.survey import weights_in

_ROWS_PER_BLOCK = 1000
"""Blocks have at least this many rows where memory allows, so that matrix products are efficient.
"""
_ROWS_PER_ROOT = 200
"""A large sample is fitted on this many times √n rows.

That suffices because the test's bias is the product of two errors of fit.
"""
_ROWS_AT_ONCE = 50_000
"""Those rows are collected in pieces of this size, which bounds the memory."""


@dataclass(frozen=True)
class Regressors:
    """What the given columns come to on a block of rows."""

    functions: Array
    """The basis's functions, of shape (functions, rows)."""
    levels: Array | None
    """Each row's absorbed level, of shape (rows,), if a category is absorbed."""
    weights: Array | None = None
    """In a survey, each row's weight."""


@dataclass(frozen=True)
class Given:
    """This describes the given columns, by their positions among the arrays. It holds no rows."""

    basis: Basis
    positions: Sequence[int]
    code: Callable[[Sequence[Array]], Array] | None
    """A category with many levels is absorbed as fixed effects, by centring within its levels.

    This finds the rows' levels in a block of all the arrays.
    """
    sizes: HostArray
    """This counts the rows in each absorbed level. Without any, all the rows form one level."""
    is_all_absorbed: bool = False
    """Whether nothing is given but the absorbed category."""
    is_survey: bool = False

    def evaluate(self, arrays: Sequence[Array], count: int | None = None) -> Regressors:
        """Evaluate the basis on a block of all the arrays, or at least its first functions."""
        columns = [as_float64(arrays[m][:, 0]) for m in self.positions]
        levels = None if self.code is None else self.code(arrays)
        weights = weights_in(arrays) if self.is_survey else None
        return Regressors(self.basis.evaluate(columns, count), levels, weights)


@dataclass(frozen=True)
class CrossProducts:
    """These are the sufficient statistics of least squares among some functions."""

    gram: HostArray
    """These are the sums of their products, not centred, of shape (functions, functions)."""
    totals: HostArray
    """These are their sums in each absorbed level, of shape (levels, functions)."""


@dataclass(frozen=True)
class Predictor:
    """A predictor computes a regression's fitted values on the device."""

    backend: ArrayBackend
    on_basis: Array
    """The coefficients of the basis's functions, up to the last in use: (targets, functions)."""
    on_others: Array
    """Those of any further regressors, of shape (targets, regressors)."""
    intercepts: Array
    """The shape is (targets, absorbed levels)."""

    @property
    def count(self) -> int:
        """Return how many of the basis's first functions the fit needs."""
        return self.on_basis.shape[1]

    def __call__(self, regressors: Regressors, others: Array | None = None) -> Array:
        """Return the fitted values, of shape (targets, rows)."""
        fitted = self.on_basis @ regressors.functions[: self.count, :]
        if others is not None:
            fitted = fitted + self.on_others @ others
        if regressors.levels is None:
            return fitted + self.intercepts
        return fitted + self.backend.gather_columns(self.intercepts, regressors.levels)


@dataclass(frozen=True)
class Leverages:
    """A row has its weight's share of a fit's rank, and of the mean of its absorbed level."""

    per_weight: Array
    """There is an entry for each absorbed level."""
    mean: float

    def __call__(self, regressors: Regressors) -> Array:
        levels, xp = regressors.levels, namespace(self.per_weight)
        return regressors.weights * (
            self.per_weight if levels is None else xp.take(self.per_weight, levels)
        )  # type: ignore[operator]


class Regression:
    """This regresses any targets on the basis of one set of given columns.

    The basis's own cross-products are summed only once, in the first pass over the rows.
    """

    def __init__(
        self,
        sample: Sample,
        given: Given,
        backend: ArrayBackend,
        seed: int,
        is_lenient: bool,
    ) -> None:
        self._is_lenient = is_lenient
        self.sample, self.given, self.backend, self.seed = sample, given, backend, seed
        self.candidates = given.basis.candidates
        wanted = int(_ROWS_PER_ROOT * sample.n**0.5)
        self.n = sample.n if given.code or 2 * wanted > sample.n else wanted
        """This many rows are fitted."""
        self._sizes = given.sizes if given.code else np.array([self.n])
        self._of_basis: CrossProducts | None = None
        self._scale = 1.0

    def dof(self, design_effect: float) -> int:
        """Return the degrees of freedom after the intercepts, if so many rows are worth one."""
        worth = min(self.n, self.sample.n / design_effect)
        return round(worth - len(self._sizes) / design_effect)

    def products_with(
        self, evaluate: Callable[[list[Array], Regressors], list[Array]], widths: Sequence[int]
    ) -> Iterator[CrossProducts]:
        """Yield the cross-products of the basis followed by each of some sets of functions.

        ``evaluate`` takes a block of all the arrays, and returns each set in the shape (width,
        rows). One pass over the rows serves them all.
        """
        given, backend, is_first = self.given, self.backend, self._of_basis is None
        size, n_levels = self.candidates.size, len(self._sizes)
        needed = 8 * (size + sum(widths)) * (8 * (size + max(widths)) + 6 * n_levels)
        subject = f"Fitting the regressions on {self.sample.n:,} rows"
        backend.require_memory(needed, subject, "fewer columns or levels")

        def summarise(arrays: list[Array]) -> Sums:
            regressors = given.evaluate(arrays)
            basis, sets = regressors.functions, evaluate(arrays, regressors)
            weights = regressors.weights

            def weighed(functions: Array) -> list[Array]:
                return [functions if weights is None else functions * weights]

            joined, levels = weighed(namespace(basis).concat(sets)), [(regressors.levels, n_levels)]
            sums: Sums = {i: sum_products(backend, [f], weighed(f)) for i, f in enumerate(sets)}
            sums["cross"] = sum_products(backend, [basis], joined)
            sums["totals"] = sum_products(backend, [], joined, levels)
            if is_first:
                sums["basis"] = sum_products(backend, [basis], weighed(basis))
                sums["basis totals"] = sum_products(backend, [], weighed(basis), levels)
                if weights is not None:
                    sums["masses"] = sum_products(backend, [], [weights[None, :]], levels)
            return sums

        width = size + sum(widths)
        sums = add_sums(
            sum_blocks(rows, backend, summarise, width, _ROWS_PER_BLOCK) for rows in self._pieces()
        )
        if "masses" in sums:  # the weights are scaled to add up to the number of rows
            masses = sums["masses"].whole()[:, 0, 0]
            self._scale = self.n / masses.sum()
            self._sizes = self._scale * masses
        if self._of_basis is None:
            self._of_basis = CrossProducts(
                sums["basis"].total(), sums["basis totals"].whole()[:, 0]
            )
        ends = np.cumsum(widths)[:-1]
        crosses = np.split(sums["cross"].total(), ends, axis=1)
        totals = np.split(sums["totals"].whole()[:, 0], ends, axis=1)
        for i, cross in enumerate(crosses):
            gram = np.block([[self._of_basis.gram, cross], [cross.T, sums[i].total()]])
            yield CrossProducts(
                self._scale * gram, self._scale * np.hstack([self._of_basis.totals, totals[i]])
            )

    def fit(
        self, products: CrossProducts, candidates: Candidates, design_effect: float
    ) -> tuple[LeastSquares, Predictor]:
        """Fit some targets by forward selection, with an intercept for each absorbed level.

        ``products`` covers the candidates, which start with the basis, and then the targets.
        """
        means = products.totals / self._sizes[:, None]
        gram, scales = products.gram - means.T @ products.totals, np.diagonal(products.gram) ** 0.5
        fit = fit_selected(gram, scales, candidates, self.dof(design_effect), self._is_lenient)
        slopes, size = fit.coefficients, self.candidates.size
        intercepts = means[:, candidates.size :].T - slopes @ means[:, : candidates.size].T
        count = fit.chosen[fit.chosen < size].max(initial=0) + 1
        arrays = slopes[:, :count], slopes[:, size:], intercepts
        on_device = (self.backend.upload(np.ascontiguousarray(array)) for array in arrays)
        return fit, Predictor(self.backend, *on_device)

    def leverages(self, rank: int) -> "Leverages":
        """Estimate the rows' leverages in a weighted fit of this rank."""
        per_weight = self.backend.upload(self._scale * (rank / self.n + 1 / self._sizes))
        return Leverages(per_weight, (rank + len(self._sizes)) / self.n)

    def _pieces(self) -> Iterator[Sample]:
        """Yield the fitted rows in pieces: all rows, or a random one from each of equal runs."""
        sample, rng = self.sample, stream(self.seed, "fitted rows")
        if self.n == sample.n:
            yield sample
            return
        for some in spans(self.n, _ROWS_AT_ONCE):
            edges = np.arange(some.start, some.stop + 1) * sample.n // self.n
            yield sample.collect([rng.integers(edges[:-1], edges[1:])] * len(sample.variables))
