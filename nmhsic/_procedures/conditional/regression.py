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
from nmhsic._procedures.conditional.design import Candidates, Design
from nmhsic._procedures.conditional.selection import LeastSquares, fit_selected

ROWS_PER_BLOCK = 1000
_ROWS_PER_ROOT = 200
"""The bias is a product of two errors of fit, so the fitted rows need only grow as √n."""
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Given:
    """The given columns, by their positions among the arrays. It holds no rows."""

    design: Design
    positions: Sequence[int]
    absorbed: tuple[int, Callable[[Array], Array]] | None
    """A large category and its coder. It is taken out exactly, by centring within its levels."""
    sizes: HostArray
    """Of those levels; without any, all rows are one."""

    def columns(self, arrays: Sequence[Array]) -> list[Array]:
        return [arrays[m][:, 0] for m in self.positions]

    def codes(self, arrays: Sequence[Array]) -> Array | None:
        return None if self.absorbed is None else self.absorbed[1](arrays[self.absorbed[0]])


@dataclass(frozen=True)
class CrossProducts:
    """Of some functions: the sums of their products, and their sums in each level."""

    gram: HostArray
    totals: HostArray

    def only(self, positions: HostArray) -> "CrossProducts":
        return CrossProducts(self.gram[np.ix_(positions, positions)], self.totals[:, positions])


@dataclass(frozen=True)
class Predictor:
    backend: ArrayBackend
    coefficients: Array
    intercepts: Array
    """With a column for each level."""

    @property
    def count(self) -> int:
        """Of the functions that it needs."""
        return self.coefficients.shape[1]

    def __call__(self, functions: Array, codes: Array | None) -> Array:
        gather = self.backend.gather_columns
        intercepts = self.intercepts if codes is None else gather(self.intercepts, codes)
        return self.coefficients @ functions[: self.count, :] + intercepts


class Regression:
    """The design's own products are summed once, in the first pass, whatever is regressed on it."""

    def __init__(self, problem: Problem, given: Given) -> None:
        self.problem, self.given = problem, given
        self.candidates = given.design.candidates
        wanted = int(_ROWS_PER_ROOT * problem.n**0.5)
        self.n = problem.n if given.absorbed or 2 * wanted > problem.n else wanted
        """The rows that are fitted."""
        self.sizes = given.sizes if given.absorbed else np.array([self.n])
        self.rows = self.n - len(given.sizes)
        """The degrees of freedom."""
        self._of_design: CrossProducts | None = None

    def products_with(
        self, evaluate: Callable[[list[Array], Array], Array], width: int
    ) -> CrossProducts:
        """Sum the products of the design and of more functions, which ``evaluate`` makes."""
        given, backend, is_first = self.given, self.problem.backend, self._of_design is None
        size = self.candidates.size + width
        needed = 8 * size * (8 * size + 6 * len(given.sizes))
        require_memory(self.problem, needed, "The regressions", "fewer given columns or levels")

        def summarise(arrays: list[Array], _: Array | None) -> Sums:
            design = given.design.evaluate(given.columns(arrays))
            levels = [(given.codes(arrays), len(given.sizes))]
            blocks = {"more": evaluate(arrays, design)} | ({"design": design} if is_first else {})
            sums: Sums = {"cross": sum_products(backend, [design], [blocks["more"]])}
            for name, block in blocks.items():
                sums[name, "gram"] = sum_products(backend, [block], [block])
                sums[name, "totals"] = sum_products(backend, [], [block], levels)
            return sums

        def read(name: str) -> CrossProducts:
            return CrossProducts(sums[name, "gram"].total(), sums[name, "totals"].whole()[:, 0])

        sums = add_sums(rows.sum_blocks(summarise, size, ROWS_PER_BLOCK) for rows in self._pieces())
        of_design = self._of_design = self._of_design or read("design")
        more, cross = read("more"), sums["cross"].total()
        gram = np.block([[of_design.gram, cross], [cross.T, more.gram]])
        return CrossProducts(gram, np.hstack([of_design.totals, more.totals]))

    def fit(
        self, products: CrossProducts, candidates: Candidates, widths: Sequence[int]
    ) -> tuple[LeastSquares, Predictor]:
        """The targets are the last functions of ``products``."""
        backend, means = self.problem.backend, products.totals / self.sizes[:, None]
        gram, scales = products.gram - means.T @ products.totals, np.diagonal(products.gram) ** 0.5
        fit = fit_selected(gram, scales, candidates, widths, self.rows)
        slopes = fit.coefficients
        intercepts = means[:, candidates.size :].T - slopes @ means[:, : slopes.shape[1]].T
        on_device = (backend.upload(np.ascontiguousarray(array)) for array in (slopes, intercepts))
        return fit, Predictor(backend, *on_device)

    def _pieces(self) -> Iterator[Problem]:
        """Yield all the rows, or a random one from each of equal runs."""
        problem, rng = self.problem, stream(self.problem.seed, "fitted rows")
        if self.n == problem.n:
            yield problem
            return
        for some in spans(self.n, _ROWS_AT_ONCE):
            edges = np.arange(some.start, some.stop + 1) * problem.n // self.n
            yield problem.restricted([rng.integers(edges[:-1], edges[1:])] * problem.n_variables)
