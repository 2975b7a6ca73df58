"""The dependence map on series and clustered rows.

The p-values come from the tests here. The usual procedure then describes each subset: for series,
their innovations, at the lag where the evidence is strongest.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace
from nmhsic._data.sample import MemorySample, Sample, surveyed
from nmhsic._data.skipping import Skip
from nmhsic._procedures.dependent_rows.subsets import DependentRowTests, strongest_lags
from nmhsic._procedures.map.procedure import MapProcedure
from nmhsic._scores.adjust.series import PREDICTABLE, find_innovations
from nmhsic._scores.by_tables import PairValues
from nmhsic._scores.design import ClusteredRows, DependentRows, Rows
from nmhsic.kernels._product import Default


def without_predictable(
    rows: DependentRows, skipped: dict[str, Skip]
) -> tuple[DependentRows, DependentRowTests]:
    """Prepare the tests, and move the series that have no innovations to ``skipped``."""
    if isinstance(rows, ClusteredRows):
        return rows, DependentRowTests.of(rows)
    found = find_innovations(rows.sample, rows.kernels, rows.timeline, rows.seed, rows.backend)
    for series in found:
        if series.scores is None:
            skipped[series.variable.name] = Skip(
                PREDICTABLE if series.is_predictable else "too broken by gaps"
            )
    kept = [m for m, series in enumerate(found) if series.scores]
    sample = rows.sample.only(kept).gathered()
    rows = replace(rows, sample=sample, kernels=[rows.kernels[m] for m in kept])
    return rows, DependentRowTests.of_innovations(rows, [found[m] for m in kept])


def map_dependent_rows(
    rows: Rows,
    tests: DependentRowTests,
    families: Sequence[HostArray],
    procedure: MapProcedure,
) -> tuple[HostArray, PairValues, dict[str, Any]]:
    """Return what `MapProcedure.run` does, with p-values that allow for the rows, and the lags.

    ``families`` holds the pairs, of shape (pairs, 2), and perhaps the triples, of shape (triples,
    3).
    """
    pairs, *triples = families
    by_lag, of_triples = tests.at_each_lag(pairs), [tests.at_same_step(some) for some in triples]
    best, lags = strongest_lags(by_lag.log_pvalues, tests.lags)
    log_pvalues = np.concatenate([by_lag.log_pvalues[best], *(t.log_pvalues for t in of_triples)])
    log_pvalues = np.minimum(log_pvalues, 0.0)

    procedure = replace(procedure, precision=replace(procedure.precision, n_resamples=0))
    if isinstance(rows, ClusteredRows):
        sample = rows.sample.only(range(len(rows.kernels)))
        members, values, cells = replace(procedure, sample=sample).run(families)
    else:
        members, values, cells = _describe_innovations(tests, families, lags, procedure)
        values["lag"] = np.append(lags, np.zeros(len(log_pvalues) - len(pairs)))
        is_unordered = np.array([not (v.is_numeric or v.is_ordered) for v in rows.variables])
        for name in ("correlation", "shape"):
            values[name][is_unordered[members[:, :2]].any(axis=1)] = np.nan
        values["lag"][np.isnan(log_pvalues)] = np.nan
    values["log_pvalue"] = log_pvalues
    _widen_intervals(values, by_lag.design_effects[best], procedure.alpha)
    return members, values, cells


def _describe_innovations(
    tests: DependentRowTests,
    families: Sequence[HostArray],
    lags: HostArray,
    procedure: MapProcedure,
) -> tuple[HostArray, PairValues, dict[str, Any]]:
    """Describe each pair's innovations at its lag. ``lags`` has the shape (pairs,).

    A second member that is shifted by a lag joins the sample as a further column.
    """
    (pairs, *triples), count = families, len(tests.innovations)
    moved, positions = np.unique(np.column_stack([pairs[:, 1], lags]), axis=0, return_inverse=True)
    sources = np.append(np.arange(count), moved[:, 0])
    sample = _shifted(tests, sources, np.append(np.zeros(count, int), moved[:, 1]))
    kernels = [Default()] * len(sources)
    procedure = replace(procedure, sample=sample, kernels=kernels, gaps=range(len(sources)))
    second = np.where(lags == 0, pairs[:, 1], count + positions.ravel())
    members, values, cells = procedure.run([np.column_stack([pairs[:, 0], second]), *triples])
    # A picture needs the bands of the very columns that were counted.
    cells |= {"counted": cells["pairs"], "pairs": sources[cells["pairs"]].astype(np.int32)}
    return np.where(members < 0, -1, sources[members]), values, cells


def _shifted(tests: DependentRowTests, sources: HostArray, leads: HostArray) -> Sample:
    """Return a sample whose variable i holds the innovations of ``sources[i]``, shifted.

    Each slot gets those of ``leads[i]`` steps later. Both arrays have the shape (variables,).
    """
    padded: dict[int, Array] = {}
    reach, length = tests.lags, tests.innovations[0].values.shape[0]
    for m, series in enumerate(tests.innovations):
        xp = namespace(series.values)
        empty = xp.full_like(series.values[:reach, :], xp.nan)
        padded[m] = xp.concat([empty, series.values, empty])
    arrays = [
        padded[m][reach + lead : reach + lead + length, :]
        for m, lead in zip(sources.tolist(), leads.tolist(), strict=True)
    ]
    variables = [
        surveyed(tests.innovations[m].variable, array) if lead else tests.innovations[m].variable
        for m, lead, array in zip(sources, leads, arrays, strict=True)
    ]
    return MemorySample(tuple(variables), length, 0, arrays)


def _widen_intervals(values: PairValues, design_effects: HostArray, alpha: float) -> None:
    """Widen the pairs' intervals, which took the rows for independent, in place.

    ``design_effects`` has the shape (pairs,). An interval starts at 0 unless its pair is
    significant.
    """
    pairs = slice(len(design_effects))
    strengths, is_found = values["strength"][pairs], values["log_pvalue"][pairs] <= np.log(alpha)
    for name in ("strength_low", "strength_high"):
        distances = (values[name][pairs] - strengths) * np.sqrt(design_effects)
        values[name][pairs] = (strengths + distances).clip(0, 1)
    values["strength_low"][pairs] *= is_found
