"""Regressions on the given columns, from sums that stream over the rows."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans, to_host
from nmhsic._common.random import stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._data.sample import Sums, add_sums
from nmhsic._features.cells import cell_sums
from nmhsic._procedures.conditional.design import Candidates, Design
from nmhsic._procedures.conditional.selection import Fit, fit_selected

_ROWS_PER_BLOCK = 1000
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
class Products:
    """Of some functions: the sums of their products, and their sums in each level."""

    gram: HostArray
    totals: HostArray

    def only(self, positions: HostArray) -> "Products":
        return Products(self.gram[np.ix_(positions, positions)], self.totals[:, positions])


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


def sum_rows(problem: Problem, summarise: Callable[[list[Array]], Sums], width: int) -> Sums:
    affordable = problem.backend.max_memory // (8 * 16 * width)
    fewest = max(min(_ROWS_PER_BLOCK, affordable), 64)
    return problem.sum_blocks(lambda arrays, _: summarise(arrays), width, fewest)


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
        self._of_design: Products | None = None

    def products_with(
        self, evaluate: Callable[[list[Array], Array], Array], width: int
    ) -> Products:
        """Of the design and more functions, which ``evaluate`` makes of the arrays and it."""
        given, backend, is_first = self.given, self.problem.backend, self._of_design is None
        size = self.candidates.size + width
        needed = 8 * size * (8 * size + 6 * len(given.sizes))
        require_memory(self.problem, needed, "The regressions", "fewer given columns or levels")

        def summarise(arrays: list[Array]) -> Sums:
            design, codes = given.design.evaluate(given.columns(arrays)), given.codes(arrays)
            more = evaluate(arrays, design)
            total = functools.partial(_totals, backend, codes, len(given.sizes))
            sums: Sums = {"cross": design @ more.T, "more": more @ more.T, "totals": total(more)}
            return sums | (
                {"design": design @ design.T, "design totals": total(design)} if is_first else {}
            )

        sums = add_sums(sum_rows(piece, summarise, size) for piece in self._pieces())
        of_design = self._of_design = self._of_design or Products(
            to_host(sums["design"]), sums["design totals"].whole()[:, 0]
        )
        cross = to_host(sums["cross"])
        gram = np.block([[of_design.gram, cross], [cross.T, to_host(sums["more"])]])
        return Products(gram, np.hstack([of_design.totals, sums["totals"].whole()[:, 0]]))

    def fit(
        self, products: Products, candidates: Candidates, widths: Sequence[int]
    ) -> tuple[Fit, Predictor]:
        """The targets are the last functions of ``products``."""
        backend, means = self.problem.backend, products.totals / self.sizes[:, None]
        gram, scales = products.gram - means.T @ products.totals, np.diagonal(products.gram) ** 0.5
        fit = fit_selected(gram, scales, candidates, widths, self.rows)
        slopes = fit.coefficients
        intercepts = means[:, candidates.size :].T - slopes @ means[:, : slopes.shape[1]].T
        on_device = (backend.upload(np.ascontiguousarray(array)) for array in (slopes, intercepts))
        return fit, Predictor(backend, *on_device)

    def _pieces(self) -> Iterator[Problem]:
        """All rows, or a random one from each of equal runs."""
        problem, rng = self.problem, stream(self.problem.seed, "fitted rows")
        if self.n == problem.n:
            yield problem
            return
        for some in spans(self.n, _ROWS_AT_ONCE):
            edges = np.arange(some.start, some.stop + 1) * problem.n // self.n
            yield problem.restricted([rng.integers(edges[:-1], edges[1:])] * problem.n_variables)


def _totals(backend: ArrayBackend, codes: Array | None, count: int, values: Array) -> Array:
    levels = [] if codes is None else [(codes[None, :], count)]
    return cell_sums(backend, levels, [], [values[:, None, :]])
