"""The pictures of pairs on dependent rows: of the columns themselves, or of their innovations."""

from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._data.sample import MemorySample, Sample, surveyed
from nmhsic._scores.adjust.adjusted import Adjusted
from nmhsic._scores.adjust.series import delayed
from nmhsic._scores.describe.cells import Cells, renumbered
from nmhsic._scores.scores.bins import can_be_binned, fit_bins
from nmhsic._scores.sums.tables import in_batches, map_tables
from nmhsic._scores.survey import population_of


def pictures_of(adjusted: Adjusted, pairs: HostArray, lags: HostArray) -> dict[str, Any] | None:
    """Count the tables of pairs, of shape (pairs, 2), at their lags, and return `Cells.kept`.

    A conditional map has no pictures.
    """
    design, backend = adjusted.design, adjusted.table.backend
    if design.is_conditional:
        return None
    lags = np.nan_to_num(lags).astype(int)
    delays = np.column_stack([lags.clip(0), (-lags).clip(0)])
    columns, positions = np.unique(
        np.c_[pairs.ravel(), delays.ravel()], axis=0, return_inverse=True
    )
    sample = population_of(design.sample, set(columns[:, 0])) if design.is_survey else design.sample
    sample = _shown(adjusted, columns) if adjusted.series else sample.only(columns[:, 0])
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
        cells.kept["worth"] = design.n_effective / sample.n
    return renumbered(cells.kept, columns[:, 0])


def _shown(adjusted: Adjusted, columns: HostArray) -> Sample:
    """Return a sample of innovations. Each row of ``columns`` names a series and its delay."""
    variables, arrays = [], []
    for m, delay in columns.tolist():
        variable, rows = adjusted.series[m].shown
        arrays.append(delayed(rows.T, delay, np.nan).T)
        variables.append(surveyed(variable, arrays[-1]) if delay else variable)
    return MemorySample(tuple(variables), adjusted.design.sample.n, 0, arrays)
