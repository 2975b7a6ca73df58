"""The pictures of pairs whose test counted no table: of the columns, or of what is left of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace
from nmhsic._common.random import random_rows, stream
from nmhsic._data.sample import MemorySample, Sample, Variable, surveyed
from nmhsic._scores.adjust.adjusted import Adjusted
from nmhsic._scores.adjust.series import delayed
from nmhsic._scores.describe.cells import Cells, renumbered
from nmhsic._scores.design import Design
from nmhsic._scores.scores.bins import ROWS_FOR_CUTS, can_be_binned, fit_bins
from nmhsic._scores.sums.tables import in_batches, map_tables
from nmhsic._scores.survey import population_of


def pictures_of(
    design: Design, adjusted: Adjusted | None, pairs: HostArray, lags: HostArray
) -> dict[str, Any] | None:
    """Count the tables of pairs, of shape (pairs, 2), at their lags, and return `Cells.kept`."""
    backend = adjusted.table.backend if adjusted else design.backend
    lags = np.nan_to_num(lags).astype(int)
    delays = np.column_stack([lags.clip(0), (-lags).clip(0)])
    columns, positions = np.unique(
        np.c_[pairs.ravel(), delays.ravel()], axis=0, return_inverse=True
    )
    sample, wanted = design.sample, columns[:, 0].tolist()
    if design.is_survey:
        is_needed = range(len(sample.variables)) if design.given else set(wanted)
        sample = population_of(sample, is_needed)
    if adjusted and adjusted.series:
        sample = _innovations(adjusted, columns)
    elif adjusted and design.given:
        sample = _what_is_left(adjusted, sample, wanted)
    else:
        sample = sample.only(wanted)
    binned = [
        m for m, v in enumerate(sample.variables) if can_be_binned(v) and v.n_missing < sample.n
    ]
    counted = positions.reshape(-1, 2)
    if not len(counted := counted[np.isin(counted, binned).all(axis=1)]):
        return None
    bins = fit_bins(sample, binned, design.seed, backend)
    cells, batches = Cells(sample, bins, counted), in_batches(sample, bins, counted, backend)
    for _ in map_tables(
        lambda tables: cells.record(tables, backend), sample, bins, batches, backend
    ):
        pass
    if design.n_effective:
        cells.kept["worth"] = min(design.n_effective / sample.n, 1.0)
    return renumbered(cells.kept, columns[:, 0])


def _innovations(adjusted: Adjusted, columns: HostArray) -> Sample:
    """Return a sample of innovations. Each row of ``columns`` names a series and its delay."""
    variables, arrays = [], []
    for m, delay in columns.tolist():
        variable, rows = adjusted.series[m].shown
        arrays.append(delayed(rows.T, delay, np.nan).T)
        variables.append(replace(surveyed(variable, arrays[-1]), is_in_seconds=False))
    return MemorySample(tuple(variables), adjusted.design.sample.n, 0, arrays)


def _what_is_left(adjusted: Adjusted, sample: Sample, wanted: list[int]) -> Sample:
    """Return some random rows, with the adjusted rank in place of each column that has an order."""
    rows = random_rows(stream(adjusted.design.seed, "pictures"), sample.n, ROWS_FOR_CUTS)
    drawn = sample.at(rows)
    ordered = [m for m in wanted if m in adjusted.table.scores]
    ordered = [m for m in ordered if adjusted.table.scores[m].is_ordered]
    values = replace(adjusted.table, sample=drawn).values(ordered)[0] if ordered else {}
    variables, arrays = [], []
    for m in wanted:
        variable, array = drawn.variables[m], drawn.arrays[m]
        if m in values:
            rank = adjusted.table.backend.upload(adjusted.table.scores[m].by_degree[:, :1])
            variable, array = Variable.of_numbers(variable.name), _ranks(values[m], rank)
        arrays.append(array)
        variables.append(surveyed(variable, array) if m in values else _counted(variable, array))
    return MemorySample(tuple(variables), drawn.n, 0, arrays)


def _ranks(scores: Array, rank: Array) -> Array:
    """Combine scores of shape (1 + rank, rows) into one column, which is NaN in a missing row."""
    xp, column = namespace(scores), scores[1:, :].T @ rank
    return xp.where(scores[:1, :].T > 0, xp.round(column * 1e6) / 1e6, xp.nan)


def _counted(variable: Variable, rows: Array) -> Variable:
    """Count a variable's gaps in some of its rows. It keeps its range, and so all its levels."""
    return replace(variable, n_missing=surveyed(variable, rows).n_missing)
