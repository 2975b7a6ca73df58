"""The model of a graph: its nodes' fits, its penalised likelihood and its test.

Each node is a function of its parents plus independent noise (Peters and others 2014). A graph is
tested by the joint independence of its residuals (Pfister and others 2018).
"""

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._api.independence import IndependenceResult, independence_test
from nmhsic._common.arrays import HostArray
from nmhsic._common.blas import one_blas_thread
from nmhsic._common.checks import check_choice
from nmhsic._common.random import stream
from nmhsic._data.tables import Separate
from nmhsic.causal import _noise
from nmhsic.causal._dags import Edges, parents_of
from nmhsic.causal._density import look_normal, robust_weights
from nmhsic.causal._noise import Fit
from nmhsic.causal._results import Graph
from nmhsic.causal._screening import DETERMINED
from nmhsic.causal._table import Table, deviation, warn_of_function

_LEVEL_OF_SCREENING = 0.01
"""A new parent is fitted only if its score test rejects at this level. An edge needs far more."""
_RESIDUALS_KEPT = 64
"""Each vector of residuals is as long as the table, so only this many are cached."""
_FREEDOM_PER_PARENT = 4
"""A user's regressor does not report its degrees of freedom, so they are guessed to be these."""


class NoiseModel:
    """This fits any node on any parents, and remembers the fits, which graphs share.

    With ``is_search`` it keeps only the latest fits whole, and cross-validates a user's regressor.
    """

    def __init__(
        self,
        table: Table,
        regressor: object,
        noise: str = "additive",
        seed: int = 0,
        is_search: bool = False,
    ) -> None:
        from nmhsic.causal._splines import AdditiveSplines  # SciPy is slow to import

        check_choice("noise", noise, _noise.NOISES)
        self.table, self.noise, self.seed, self.is_search = table, noise, seed, is_search
        self._regressor = None if regressor is None else _noise.Regressor(table, regressor)
        with one_blas_thread():
            self._splines = AdditiveSplines(table)
        self._fit = functools.lru_cache(_RESIDUALS_KEPT if is_search else None)(self._fit_anew)
        self._likelihood = functools.cache(self._likelihood_anew)
        self._residuals = functools.lru_cache(_RESIDUALS_KEPT)(self._residuals_anew)
        self._candidate_parents = functools.cache(self._screen)
        self._rounding = functools.cache(
            lambda node: table.rounding(node, stream(seed, f"rounding {node}"))
        )
        self._has_warned = False

    def likelihood(self, node: int, parents: Collection[int]) -> tuple[float, float]:
        """Return a node's log-likelihood given its parents, and the fit's degrees of freedom."""
        return self._likelihood(node, tuple(sorted(parents)))

    def score(self, node: int, parents: Collection[int]) -> float:
        """Return the penalised log-likelihood of a node given its parents.

        Each edge costs the penalty of BIC, plus the log of the number of possible parents. A degree
        of freedom costs only 1/2, because the true direction often needs a more flexible fit than
        the reverse does.
        """
        log_likelihood, freedom = self.likelihood(node, parents)
        per_edge = math.log(math.sqrt(self.table.n_fitted) * (len(self.table.nodes) - 1))
        return log_likelihood - freedom / 2 - per_edge * len(parents)

    def graph_score(self, edges: Edges) -> float:
        """Return the penalised log-likelihood of a graph, which is the sum over its nodes."""
        return sum(
            self.score(node, parents_of(node, edges)) for node in range(len(self.table.nodes))
        )

    def gain(self, before: Edges, after: Edges) -> float:
        """Return the change in score between two graphs, from the nodes whose parents differ."""
        return sum(
            self.score(node, parents_of(node, after)) - self.score(node, parents_of(node, before))
            for node in {child for _, child in before ^ after}
        )

    def log_likelihoods(self, node: int, parents: Collection[int]) -> HostArray:
        """Return the terms of a node's log-likelihood given its parents, of shape (inliers,)."""
        return self._fit(node, tuple(sorted(parents))).log_likelihoods()

    def may_gain_from(self, node: int, parents: frozenset[int], other: int) -> bool:
        """Say whether a quick test finds the other node worth a fit as one more parent."""
        return other in self._candidate_parents(node, parents)

    def residuals(self, node: int, parents: Collection[int]) -> HostArray | None:
        """Return a node's residuals, of shape (n,), or None if the parents determine it."""
        return self._residuals(node, tuple(sorted(parents)))

    def has_normal_noise(self, edges: Edges) -> bool:
        """Say whether the residuals of all of a graph's numbers look normal."""
        table = self.table
        numbers = (node for node in range(len(table.nodes)) if node not in table.levels)
        residuals = (self._centred_residuals(node, parents_of(node, edges)) for node in numbers)
        return all(look_normal(noise[table.is_inlier]) for noise in residuals if noise is not None)

    def residuals_and_kernels(self, edges: Edges) -> tuple[dict[str, HostArray], dict[str, str]]:
        """Return a graph's residuals by name, each of shape (n,), and any discrete kernels."""
        table, residuals, kernels = self.table, {}, {}
        for node in range(len(table.nodes)):
            parents = parents_of(node, edges)
            if (found := self.residuals(node, parents)) is not None:
                residuals[table.name(node)] = found
            if node in table.categorical and not parents:
                kernels[table.name(node)] = "discrete"
        return residuals, kernels

    def test_graph(self, edges: Edges, **options: Any) -> Graph:
        """Test the graph's residuals for joint independence, with `independence_test`'s options."""
        residuals, kernels = self.residuals_and_kernels(edges)
        if len(residuals) > 1:
            test = independence_test(Separate(residuals), kernel=kernels, time=False, **options)
        else:
            test = _nothing_to_test(self.table, tuple(residuals), options.get("alpha", 0.05))
        return Graph._of(self.table, edges, test, self.graph_score(edges), self.noise)

    def _likelihood_anew(self, node: int, parents: tuple[int, ...]) -> tuple[float, float]:
        fit = self._fit(node, parents)
        return fit.log_likelihood, fit.freedom

    def _residuals_anew(self, node: int, parents: tuple[int, ...]) -> HostArray | None:
        residuals = self._fit(node, parents).residuals
        return None if residuals is None else residuals()

    def _centred_residuals(self, node: int, parents: Collection[int]) -> HostArray | None:
        """Return a number's residuals less their median, on a scale at which squares are safe."""
        if (residuals := self.residuals(node, parents)) is None:
            return None
        residuals = residuals - np.median(residuals)
        return residuals / (np.abs(residuals[self.table.is_inlier]).max() or 1)

    def _screen(self, node: int, parents: frozenset[int]) -> Collection[int]:
        """Return the nodes that may be worth a fit as one more parent."""
        table = self.table
        if node in table.levels or self._regressor is not None:
            return range(len(table.nodes))
        if (residuals := self._centred_residuals(node, parents)) is None:
            return ()
        scores = [residuals, residuals * robust_weights(residuals, table.is_inlier)]
        if self.noise == "location-scale":
            scores.append(np.abs(scores[1]))
        with one_blas_thread():
            return self._splines.screen(parents, np.column_stack(scores), _LEVEL_OF_SCREENING)

    def _fit_anew(self, node: int, parents: tuple[int, ...]) -> Fit:
        """Fit a node on its parents, by the model that suits it, without any cache."""
        table = self.table
        with one_blas_thread():
            if node in table.levels:
                jitter = stream(self.seed, f"jitter {node}").random(table.n)
                smooth = self._splines.smoother(parents) if parents else None
                return _noise.fit_category(table, node, smooth, jitter)
            if not parents:
                fit = _noise.fit_additive(table, table.standardised(node), 0, self._rounding(node))
                return replace(fit, residuals=lambda: table.columns[node])
            if (determined := self._by_relation(node, parents)) is not None:
                return determined
            if self._regressor is not None:
                return self._by_regressor(self._regressor, node, parents)
            return self._by_splines(node, parents)

    def _by_relation(self, node: int, parents: Sequence[int]) -> Fit | None:
        """Return a fit without residuals if a known exact relation ties the node to its parents."""
        for relation in self.table.relations:
            if node in relation.weights and relation.weights.keys() <= {node, *parents}:
                variance = relation.variance / relation.weights[node] ** 2
                return _noise.fit_determined(self.table, variance, len(parents))
        return None

    def _by_regressor(self, regressor: _noise.Regressor, node: int, parents: Sequence[int]) -> Fit:
        """Fit the node's mean with the user's regressor, and any scale with splines."""
        table, residuals = self.table, functools.cache(lambda: regressor.errors(node, parents))
        if self.is_search and regressor.predicts:
            errors = regressor.held_out_errors(node, parents, stream(self.seed, "folds"))
            freedom = len(parents)
        else:
            errors, freedom = residuals(), _FREEDOM_PER_PARENT * len(parents)
        errors = errors / deviation(table.columns[node][table.is_inlier])
        if self.noise == "location-scale":
            smooth, rounding = self._splines.smoother(parents), self._rounding(node)
            return _noise.fit_location_scale(table, smooth, lambda _: (errors, freedom), rounding)
        fit = _noise.fit_additive(table, errors, freedom, self._rounding(node))
        return replace(fit, residuals=residuals)

    def _by_splines(self, node: int, parents: Sequence[int]) -> Fit:
        """Fit straight lines, curves, and perhaps a scale too, and keep the simplest that fits."""
        table, rounding = self.table, self._rounding(node)
        curves = self._splines.fits(node, parents)
        errors, freedom = curves[-1]
        # Few rows can be interpolated, without being determined.
        if errors[table.is_inlier].var() <= DETERMINED and 2 * freedom <= table.n_fitted:
            if not self._has_warned:
                warn_of_function(table, node, parents)
            self._has_warned = True  # every larger set of parents would warn again
            return _noise.fit_determined(table, DETERMINED, freedom)
        lines = self._splines.fits(node, parents, is_straight=True)
        fits = [_noise.fit_additive(table, *found, rounding) for found in (*lines, *curves)]
        if self.noise == "location-scale":
            target, smooth = table.standardised(node), self._splines.smoother(parents)

            def locate(weights: HostArray) -> tuple[HostArray, float]:
                fitted, freedom = smooth(target, weights)
                return target - fitted, freedom

            fits.append(_noise.fit_location_scale(table, smooth, locate, rounding))
        return _noise.simplest(table, fits)


def _nothing_to_test(table: Table, names: tuple[str, ...], alpha: float) -> IndependenceResult:
    """Return the result, with p-value 1, for a graph that leaves fewer than two residuals."""
    return IndependenceResult._trivial(
        alpha=alpha,
        n=table.n,
        n_dropped=0,
        names=names,
        estimator="no",
        null="no",
        kernels=(),
        bandwidths=(),
    )
