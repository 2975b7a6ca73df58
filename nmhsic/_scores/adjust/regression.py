"""Regressions on the given columns, from sums that stream over the rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans
from nmhsic._common.random import stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._data.sample import Sums, add_sums
from nmhsic._features.accumulator import sum_products
from nmhsic._scores.adjust.basis import Candidates, Design
from nmhsic._scores.adjust.selection import LeastSquares, fit_selected

ROWS_PER_BLOCK = 1000
"""Blocks have at least this many rows where memory allows, so that matrix products are efficient.
"""
_ROWS_PER_ROOT = 200
"""A large sample is fitted on this many times √n rows.

That suffices because the test's bias is the product of two errors of fit.
"""
_ROWS_AT_ONCE = 50_000
"""Those rows are collected in pieces of this size, which bounds the memory."""


@dataclass(frozen=True)
class Given:
    """This describes the given columns, by their positions among the arrays. It holds no rows."""

    design: Design
    positions: Sequence[int]
    absorbed: tuple[int, Callable[[Array], Array]] | None
    """A category with many levels is absorbed as fixed effects, by centring within its levels.

    This holds its position, and the function from its rows to their codes.
    """
    sizes: HostArray
    """This counts the rows in each absorbed level. Without any, all the rows form one level."""

    @property
    def all_positions(self) -> list[int]:
        """Return the positions of the design's columns, and then of any absorbed category."""
        return [*self.positions, *([self.absorbed[0]] if self.absorbed else [])]

    @property
    def are_categories(self) -> list[bool]:
        """Say for each of `all_positions` whether it is a category."""
        return [term.is_category for term in self.design.terms] + [True] * bool(self.absorbed)

    def columns(self, arrays: Sequence[Array]) -> list[Array]:
        """Pick the design's columns out of all the arrays, each with the shape (rows,)."""
        return [arrays[m][:, 0] for m in self.positions]

    def codes(self, arrays: Sequence[Array]) -> Array | None:
        """Return each row's absorbed level, of shape (rows,), or None if nothing is absorbed."""
        return None if self.absorbed is None else self.absorbed[1](arrays[self.absorbed[0]])


@dataclass(frozen=True)
class CrossProducts:
    """These are the sufficient statistics of least squares among some functions."""

    gram: HostArray
    """These are the sums of their products, not centred, of shape (functions, functions)."""
    totals: HostArray
    """These are their sums in each absorbed level, of shape (levels, functions)."""

    def only(self, positions: HostArray) -> "CrossProducts":
        """Keep the functions at these positions, in this order."""
        return CrossProducts(self.gram[np.ix_(positions, positions)], self.totals[:, positions])


@dataclass(frozen=True)
class Predictor:
    """A predictor computes a regression's fitted values on the device."""

    backend: ArrayBackend
    coefficients: Array
    """The shape is (targets, functions)."""
    intercepts: Array
    """The shape is (targets, absorbed levels)."""

    @property
    def count(self) -> int:
        """Return how many of the first functions the fit needs."""
        return self.coefficients.shape[1]

    def __call__(self, functions: Array, codes: Array | None) -> Array:
        """Map functions of shape (functions, rows) to fitted values of shape (targets, rows)."""
        gather = self.backend.gather_columns
        intercepts = self.intercepts if codes is None else gather(self.intercepts, codes)
        return self.coefficients @ functions[: self.count, :] + intercepts


class Regression:
    """This regresses any targets on the design of one set of given columns.

    The design's own cross-products are summed only once, in the first pass over the rows.
    """

    def __init__(self, problem: Problem, given: Given, design_effect: float = 1.0) -> None:
        self.problem, self.given = problem, given
        self.design_effect = design_effect
        """This many rows are worth one independent row."""
        self.candidates = given.design.candidates
        wanted = int(_ROWS_PER_ROOT * problem.n**0.5)
        self.n = problem.n if given.absorbed or 2 * wanted > problem.n else wanted
        """This many rows are fitted."""
        self.sizes = given.sizes if given.absorbed else np.array([self.n])
        self.dof = round(min(self.n, problem.n / design_effect) - len(given.sizes) / design_effect)
        """This many degrees of freedom are left after the intercepts."""
        self._of_design: CrossProducts | None = None

    def products_with(
        self, evaluate: Callable[[list[Array], Array], Array], width: int
    ) -> CrossProducts:
        """Sum the cross-products of the design's functions, followed by ``width`` more.

        ``evaluate`` takes a block's arrays and its design, of shape (functions, rows), and returns
        the further functions in the shape (width, rows).
        """
        given, backend, is_first = self.given, self.problem.backend, self._of_design is None
        size = self.candidates.size + width
        needed = 8 * size * (8 * size + 6 * len(given.sizes))
        require_memory(self.problem, needed, "Fitting the regressions", "fewer columns or levels")

        def summarise(arrays: list[Array], _: Array | None) -> Sums:
            design = given.design.evaluate(given.columns(arrays))
            levels = [(given.codes(arrays), len(given.sizes))]
            blocks = {"extra": evaluate(arrays, design)} | ({"design": design} if is_first else {})
            sums: Sums = {"cross": sum_products(backend, [design], [blocks["extra"]])}
            for name, block in blocks.items():
                sums[name, "gram"] = sum_products(backend, [block], [block])
                sums[name, "totals"] = sum_products(backend, [], [block], levels)
            return sums

        def read(name: str) -> CrossProducts:
            return CrossProducts(sums[name, "gram"].total(), sums[name, "totals"].whole()[:, 0])

        sums = add_sums(rows.sum_blocks(summarise, size, ROWS_PER_BLOCK) for rows in self._pieces())
        of_design = self._of_design = self._of_design or read("design")
        extra, cross = read("extra"), sums["cross"].total()
        gram = np.block([[of_design.gram, cross], [cross.T, extra.gram]])
        return CrossProducts(gram, np.hstack([of_design.totals, extra.totals]))

    def fit(
        self, products: CrossProducts, candidates: Candidates, widths: Sequence[int]
    ) -> tuple[LeastSquares, Predictor]:
        """Fit the targets by forward selection among the candidates, with an intercept per level.

        ``products`` covers the candidates and then the targets, which form variables of these
        ``widths``.
        """
        backend, means = self.problem.backend, products.totals / self.sizes[:, None]
        gram, scales = products.gram - means.T @ products.totals, np.diagonal(products.gram) ** 0.5
        fit = fit_selected(gram, scales, candidates, widths, self.dof)
        slopes = fit.coefficients
        intercepts = means[:, candidates.size :].T - slopes @ means[:, : slopes.shape[1]].T
        on_device = (backend.upload(np.ascontiguousarray(array)) for array in (slopes, intercepts))
        return fit, Predictor(backend, *on_device)

    def _pieces(self) -> Iterator[Problem]:
        """Yield the fitted rows in pieces: all rows, or a random one from each of equal runs."""
        problem, rng = self.problem, stream(self.problem.seed, "fitted rows")
        if self.n == problem.n:
            yield problem
            return
        for some in spans(self.n, _ROWS_AT_ONCE):
            edges = np.arange(some.start, some.stop + 1) * problem.n // self.n
            yield problem.restricted([rng.integers(edges[:-1], edges[1:])] * problem.n_variables)
