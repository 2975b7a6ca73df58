"""The residuals of the conditional test's regressions, as scores on dependent rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from nmhsic._api.reading import refuse_indefinite_kernels
from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, spans, take, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import MemorySample, Sample
from nmhsic._hsic.options import Options
from nmhsic._procedures.conditional.second_regression import ResidualFeatures
from nmhsic._procedures.conditional.strength import Basis
from nmhsic._procedures.dependent_rows.subsets import DependentRowTests
from nmhsic._scores.adjust.given import Conditioner
from nmhsic._scores.adjust.innovations import Series
from nmhsic._scores.adjust.roughness import PRIOR_IF_ROUGH
from nmhsic._scores.adjust.series import (
    independent_stretches,
    scored_series,
    whitened_innovations,
)
from nmhsic._scores.design import ClusteredRows, Rows, SeriesRows
from nmhsic._scores.nulls.sandwich import centred_products
from nmhsic._scores.refine.check import (
    Check,
    check_pairs,
    leading_directions,
    stride_within,
)
from nmhsic._scores.sums.by_unit import ScoredRows, ScoreSummary
from nmhsic.kernels import Discrete
from nmhsic.kernels._base import Kernel
from nmhsic.kernels._fitting import Pilot, fit_kernels
from nmhsic.kernels._product import Default

_MOST_WEIGHTS = 12
_ROWS_PER_BLOCK = 2000

Evaluate: TypeAlias = Callable[[Sequence[Array]], dict[int, Array]]
"""It maps a block of all the arrays to scores by position, each of shape (rank, rows)."""


@dataclass(frozen=True)
class ResidualScores:
    """The scores of the tested variables, by their positions. This object holds no rows."""

    features: ResidualFeatures
    bases: Mapping[int, Basis]
    coefficients: Sequence[Array]
    """These are the bases' coefficients on the device, each of shape (rank, features)."""

    @classmethod
    def of(cls, features: ResidualFeatures, backend: ArrayBackend) -> "ResidualScores":
        pairs = zip(features.residuals, features.covariances, strict=True)
        bases = {r.position: Basis.of(r.features, covariance) for r, covariance in pairs}
        return cls(
            features, bases, [backend.upload(basis.coefficients) for basis in bases.values()]
        )

    def evaluate(self, arrays: Sequence[Array]) -> dict[int, Array]:
        """Return the scores on a block of all the arrays, each of shape (rank, rows)."""
        found = zip(self.bases, self.coefficients, self.features.evaluate(arrays), strict=True)
        return {m: matrix @ values for m, matrix, values in found if matrix.shape[0]}

    def with_given(self, conditioner: Conditioner, count: int) -> Evaluate:
        """Extend `evaluate` by two entries after the ``count`` tested variables.

        The first holds the design's weights, along which the dependence may vary. The second holds
        the given columns, which the finer fit needs.
        """
        given = self.features.given
        deviations = to_host(given.design.weights(given.columns(conditioner.rows))).std(axis=1)
        scales = given.design.backend.upload(1 / deviations[:_MOST_WEIGHTS, None].clip(0.03))

        def evaluate(arrays: Sequence[Array]) -> dict[int, Array]:
            weights = given.design.weights(given.columns(arrays))[: scales.shape[0], :] * scales
            columns = [as_float64(arrays[m][:, 0]) for m in given.all_positions]
            return self.evaluate(arrays) | {
                count: weights,
                count + 1: namespace(weights).stack(columns),
            }

        return evaluate


@dataclass(frozen=True)
class ResidualRows:
    """The scores of `ResidualScores.with_given`, ready to be summed within clusters."""

    scored: ScoredRows
    scores: ResidualScores
    rows: Rows
    count: int
    """This is the number of tested variables."""

    def cross(self) -> HostArray:
        """Return the correlations of the first two variables' scores, of shape (rank, rank).

        The matrix is empty if either has no scores.
        """
        for _, sums in self.scored.sums(np.array([[0, 1]])):
            total = sums[:, :, 0, 0].sum(axis=1)
            products = centred_products(sums, total, self.scored.clustering)[0]
            return products.sum(axis=1).reshape(sums.shape[2] - 1, -1) / total
        return np.empty((0, 0))

    def check(self, members: Sequence[int], is_rough: bool) -> Check:
        """Check the finding of one subset against the finer fit.

        ``is_rough`` says whether the smooth fit has already failed another check.
        """
        scored, features, wanted = self.scored, self.scores.features, [*members, self.count + 1]
        n_values = sum(scored.variables[m].rank for m in wanted)
        stride = stride_within(scored.backend.max_memory, self.rows.sample.n, n_values)
        collected, clusters = scored.collect(wanted, stride)
        is_complete = np.all([values[0] > 0 for values in collected], axis=0)
        *factors, given = (values[1:, is_complete] for values in collected)
        axes = [operand for i, factor in enumerate(factors) for operand in (factor, [i + 1, 0])]
        directions = leading_directions(np.einsum(*axes, list(range(1, len(factors) + 1))))
        x, y, *others = map(np.matmul, directions, factors)
        roughnesses = dict(zip(self.scores.bases, features.roughnesses, strict=True))
        return check_pairs(
            np.array([math.prod(others, start=x), y]),
            list(zip(given, features.given.are_categories, strict=True)),
            [
                PRIOR_IF_ROUGH
                if is_rough
                else roughnesses[members[0]].prior_with(roughnesses[members[1]])
            ],
            self.rows.seed,
            scored.backend.runner,
            clusters[is_complete],
        )[0]


def residuals_in_clusters(rows: ClusteredRows, count: int) -> ResidualRows | None:
    """Regress the first ``count`` variables on the others. Return None if nothing is left."""
    design_effect, nested = clustering_of_fits(rows, count)
    conditioner = conditioner_of(rows.sample, [*rows.kernels, Discrete()], rows, design_effect)
    features = conditioner.residual_features(range(count), range(count, len(rows.kernels)))
    if features is None:
        return None
    scores, absorbed = ResidualScores.of(features, rows.backend), features.given.absorbed
    n_fitted = count_fitted(features, design_effect, bool(absorbed and absorbed[0] in nested))
    evaluate = scores.with_given(conditioner, count)
    variables = {
        m: ScoreSummary(
            values.shape[0], m < count and scores.bases[m].is_ordered, n_fitted / rows.sample.n
        )
        for m, values in evaluate([array[:1, :] for array in conditioner.rows]).items()
    }

    def with_constant(arrays: list[Array], _: Sequence[int]) -> dict[int, Array]:
        xp = namespace(arrays[0])
        found = evaluate(arrays).items()
        return {m: xp.concat([xp.ones_like(values[:1, :]), values]) for m, values in found}

    scored = rows.clusters.scored_rows(
        conditioner.problem, variables, with_constant, features.width
    )
    return ResidualRows(scored, scores, rows, count)


def residuals_in_time(
    rows: SeriesRows, table: MemorySample, kernels: Sequence[Kernel], slots: HostArray, count: int
) -> ResidualRows | None:
    """Regress the first ``count`` variables of a table, whose rows lie in these ``slots``.

    The scores are filtered like those of any series, which removes seasons in their spread.
    """
    timeline, backend = rows.timeline, rows.backend
    conditioner = conditioner_of(table, kernels, rows)
    given, n_named = range(count, len(kernels)), len(rows.kernels)
    if (features := conditioner.residual_features(range(count), given, n_named)) is None:
        return None
    scores, found = ResidualScores.of(features, backend), {}
    evaluate = scores.with_given(conditioner, count)
    for m, series in on_slots(evaluate, features, table, slots, len(timeline)).items():
        if filtered := whitened_innovations(series, timeline, backend) if m < count else series:
            found[m] = filtered, m < count and scores.bases[m].is_ordered
    scored = scored_series(found, 0, independent_stretches(timeline), backend)
    return ResidualRows(scored, scores, rows, count)


def on_slots(
    evaluate: Evaluate,
    features: ResidualFeatures,
    table: MemorySample,
    slots: HostArray,
    length: int,
) -> dict[int, Series]:
    """Evaluate scores on a table's rows, and lay them out as series of ``length`` slots.

    ``slots``, of shape (rows,), says where each row goes.
    """
    backend = features.predictor.backend
    blocks = spans(table.n, _ROWS_PER_BLOCK if backend.is_host else backend.tile // features.width)

    def of_block(some: slice) -> dict[int, Array]:
        return evaluate([array[some, :] for array in table.arrays])

    pieces = list(backend.runner.map(of_block, blocks, len(blocks), "residuals"))
    is_present, sources = np.zeros(length, dtype=bool), np.zeros(length, np.int64)
    is_present[slots], sources[slots] = True, np.arange(len(slots))
    found = {}
    for m in pieces[0]:
        values = backend.xp.concat([piece[m] for piece in pieces], axis=1)
        values = take(values, sources, axis=1) * backend.upload(1.0 * is_present)
        found[m] = Series(values, is_present, features.fit.rank)
    return found


def clustering_of_fits(rows: ClusteredRows, count: int) -> tuple[float, list[int]]:
    """Return the regressions' design effect, and the given categories nested in clusters."""
    given = list(range(count, len(rows.kernels)))
    alone = rows.sample.only([*given, -1])
    conditioner = conditioner_of(alone, [*rows.kernels[count:], Discrete()], rows)
    nested = [m for m in given if _is_nested(conditioner, m - count)]
    # With an effect for each cluster, or for finer levels, nothing is left between the clusters.
    return 1.0 if nested else _design_effect(rows, count), nested


def count_fitted(features: ResidualFeatures, design_effect: float, is_nested: bool) -> int:
    """Count the degrees of freedom that a fit took, in rows.

    Fixed effects that are nested in the clusters cost the test none.
    """
    absorbed = len(features.given.sizes) if features.given.absorbed and not is_nested else 0
    return round(features.fit.rank * design_effect) + absorbed


def conditioner_of(
    sample: Sample, kernels: Sequence[Kernel], rows: Rows, design_effect: float = 1.0
) -> Conditioner:
    """Prepare the regressions on a sample, with the seed and the backend of ``rows``."""
    pilot = Pilot(sample, rows.seed)
    problem = Problem(sample, kernels, fit_kernels(pilot, kernels), pilot, rows.backend, rows.seed)
    refuse_indefinite_kernels(problem)
    return Conditioner(problem, Options(), design_effect)


def _is_nested(conditioner: Conditioner, m: int) -> bool:
    """Say whether variable m is a category whose every level lies in one cluster."""
    if not conditioner.is_category(m):
        return False
    both = np.hstack([to_host(conditioner.rows[m]), to_host(conditioner.rows[-1])])
    return len(np.unique(both, axis=0)) == len(np.unique(both[:, 0]))


def _design_effect(rows: ClusteredRows, count: int) -> float:
    """Estimate how many rows tell as much about the given columns' effects as one independent row.

    The regressions must know, or they would fit each cluster's mean.
    """
    plain = replace(rows, kernels=[Default()] * len(rows.kernels))
    pairs = np.array([(m, j) for m in range(count) for j in range(count, len(rows.kernels))])
    effects = DependentRowTests.of(plain).at_same_step(pairs).design_effects.reshape(count, -1)
    # A pair's products are harmed only by what both of its fits take up.
    return float(np.sort(effects, axis=0)[-2].max())
