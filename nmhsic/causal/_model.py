"""The additive noise model: residuals of regressions, and the test of a graph."""

import copy
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from nmhsic._api import independence_test
from nmhsic._common.arrays import HostArray
from nmhsic._common.runner import one_blas_thread
from nmhsic.causal._dags import Edges
from nmhsic.causal._results import Graph
from nmhsic.causal._table import Table

SMALL_SAMPLE = 2000
"""Up to here the default test permutes, which gives p-values too coarse to rank."""


class NoiseModel:
    def __init__(self, table: Table, regressor: Any) -> None:
        self.table = table
        if regressor is None:
            from nmhsic.causal._splines import AdditiveSplines  # SciPy is slow to import

            with one_blas_thread():
                self._fit = AdditiveSplines(table).residuals
        elif isinstance(regressor, type) or not all(
            hasattr(regressor, a) for a in ("fit", "predict")
        ):
            raise TypeError("`regressor` must be an object with fit(X, y) and predict(X).")
        else:
            self._regressor = regressor
            self._fit = self._fit_regressor
        self._residuals: dict[tuple[int, tuple[int, ...]], HostArray] = {}

    def residuals(self, node: int, parents: Collection[int]) -> HostArray:
        """Each regression is fitted once, until `forget` is called."""
        key = (node, tuple(sorted(parents)))
        if not parents:
            return self.table.columns[node]
        if key not in self._residuals:
            with one_blas_thread():
                self._residuals[key] = self._fit(*key)
        return self._residuals[key]

    def forget(self) -> None:
        self._residuals.clear()

    def test_graph(self, edges: Edges, **options: Any) -> Graph:
        table = self.table
        residuals = {
            table.name(node): self.residuals(node, [a for a, b in edges if b == node])
            for node in range(len(table.nodes))
        }
        kernels = {table.name(node): "discrete" for node in table.categorical}
        test = independence_test(residuals, kernel=kernels, **options)
        return Graph._of(table, edges, test)

    def _fit_regressor(self, node: int, parents: Sequence[int]) -> HostArray:
        table = self.table
        inputs = np.column_stack(
            [table.indicators(p) if p in table.categorical else table.columns[p] for p in parents]
        )
        regressor = copy.deepcopy(self._regressor)
        regressor.fit(inputs.copy(), table.columns[node].copy())
        fitted = np.ravel(regressor.predict(inputs))
        if len(fitted) != table.n or not np.isfinite(fitted).all():
            raise ValueError(
                f"`regressor` must predict one finite number for each row, "
                f"and did not for {table.name(node)!r}."
            )
        return table.columns[node] - fitted
