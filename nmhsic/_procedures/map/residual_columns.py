"""Regress each column of a partial map once, and keep the scores of what is left."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.sample import MemorySample
from nmhsic._procedures.conditional.second_regression import ResidualFeatures
from nmhsic._procedures.conditional.strength import Basis
from nmhsic._procedures.dependent_rows.pasts import Pasts
from nmhsic._procedures.dependent_rows.residual_scores import (
    ResidualScores,
    clustering_of_fits,
    conditioner_of,
    count_fitted,
    on_slots,
)
from nmhsic._scores.adjust.innovations import Series
from nmhsic._scores.adjust.roughness import Roughness
from nmhsic._scores.adjust.series import whitened_innovations
from nmhsic._scores.design import FEWEST_STEPS, ClusteredRows, Rows, SeriesRows


@dataclass(frozen=True)
class ResidualColumn:
    """This holds the scores of one column's residuals, and what is known of its fit."""

    series: Series
    basis: Basis
    roughness: Roughness


def regress_columns(rows: Rows, gaps: Sequence[Hashable]) -> dict[int, ResidualColumn]:
    """Regress the tested variables on the given ones, and return the residuals by position.

    The tested ones come first, and each has an entry in ``gaps``. Those with equal entries are
    missing in the same rows, and share their design. A column of which nothing is left, or which
    has too few rows, is left out.
    """
    if isinstance(rows, SeriesRows):
        found = {m: _regress_series(rows, m, len(gaps)) for m in range(len(gaps))}
        return {m: column for m, column in found.items() if column}
    sample, count, columns = rows.sample.gathered(), len(gaps), {}
    design_effect, nested = 1.0, list[int]()
    if isinstance(rows, ClusteredRows):
        design_effect, nested = clustering_of_fits(rows, count)
    for pattern in dict.fromkeys(gaps):
        tested = [m for m in range(count) if gaps[m] == pattern]
        used = [*tested, *range(count, len(rows.kernels))]
        table = sample.only(used).complete_in([0]).gathered()
        if table.n < FEWEST_STEPS:
            continue
        slots = np.flatnonzero(~np.isnan(to_host(sample.arrays[tested[0]][:, 0])))
        conditioner = conditioner_of(table, [rows.kernels[m] for m in used], rows, design_effect)
        fits = conditioner.features_of_each(range(len(tested)), range(len(tested), len(used)))
        for i, features in fits.items():
            absorbed = features.given.absorbed
            is_nested = bool(absorbed and used[absorbed[0]] in nested)
            n_fitted = count_fitted(features, design_effect, is_nested)
            if column := _residual_column(features, table, slots, sample.n):
                columns[used[i]] = replace(column, series=replace(column.series, n_fitted=n_fitted))
    return dict(sorted(columns.items()))


def _regress_series(rows: SeriesRows, m: int, count: int) -> ResidualColumn | None:
    """Regress series m on its past, and on the given series as far back as any lag needs.

    The given series follow the first ``count``. Return None if nothing is left to test.
    """
    used = [m, *range(count, len(rows.kernels))]
    sample = rows.sample.only(used).gathered()
    alone = replace(rows, sample=sample, kernels=[rows.kernels[j] for j in used])
    if sample.n - sample.variables[0].n_missing < FEWEST_STEPS:
        return None
    try:
        table, kernels, slots = Pasts.of(alone, 1).table(None, rows.lags)
    except TooFewRowsError:
        return None
    conditioner = conditioner_of(table, kernels, rows)
    fits = conditioner.features_of_each([0], range(1, len(kernels)), len(used))
    if not fits or not (column := _residual_column(fits[0], table, slots, len(rows.timeline))):
        return None
    if not (filtered := whitened_innovations(column.series, rows.timeline, rows.backend)):
        return None
    return replace(column, series=filtered, basis=column.basis.leading(filtered.values.shape[0]))


def _residual_column(
    features: ResidualFeatures, table: MemorySample, slots: HostArray, length: int
) -> ResidualColumn | None:
    """Score one variable's residuals on a table, or return None if it has no scores.

    ``slots``, of shape (rows,), gives the position of each row among ``length`` rows or steps.
    """
    scores = ResidualScores.of(features, features.predictor.backend)
    for m, series in on_slots(scores.evaluate, features, table, slots, length).items():
        return ResidualColumn(series, scores.bases[m], features.roughnesses[0])
    return None
