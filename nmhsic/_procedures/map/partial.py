"""The partial map: every pair of columns, adjusted for the same given ones.

The residuals' scores are tested like those of clustered rows, which allows for spreads that change
with the given columns. Independent rows are dealt out into clusters in turn.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._common.warnings import collect_unreliable, warn_unreliable
from nmhsic._data.skipping import Skip
from nmhsic._procedures.conditional.kernels import is_category
from nmhsic._procedures.conditional.strength import describe_pairs
from nmhsic._procedures.dependent_rows.subsets import (
    DependentRowTests,
    lags_and_weights,
    strongest_lags,
)
from nmhsic._procedures.map.residual_columns import ResidualColumn, regress_columns
from nmhsic._scores.adjust.series import (
    ClusteredSlots,
    independent_stretches,
    lagged,
    laid_out,
    scored_series,
)
from nmhsic._scores.by_tables import PairValues
from nmhsic._scores.describe.tables import strength_interval
from nmhsic._scores.design import (
    FEWEST_STEPS,
    ClusteredRows,
    DependentRows,
    Rows,
    SeriesRows,
    in_one_place,
)
from nmhsic._scores.nulls.sandwich import Clustering, centred_products
from nmhsic._scores.refine.check import Check, leading_directions, stride_within
from nmhsic._scores.refine.grids import FinerFit
from nmhsic._scores.units import MOST_CLUSTERS, weigh

_CLUSTERS_OF_INDEPENDENT_ROWS = 512
"""So many clusters estimate a covariance well, and bound the sums that each pair needs."""
_DESCRIPTIONS = ("strength", "strength_low", "strength_high", "correlation", "shape")
_GUIDES_PER_COLUMN = 2
"""The finer fit's grids are chosen to suit this many of each column's first scores."""


@dataclass(frozen=True)
class PartialMap:
    """This holds the residuals of a map's columns, ready for any of their pairs to be tested.

    The variables of ``rows`` are the tested columns that are left, numbered anew, and then the
    given ones.
    """

    rows: Rows
    columns: list[ResidualColumn]
    tests: DependentRowTests

    @classmethod
    def of(cls, rows: Rows, gaps: Sequence[Hashable], skipped: dict[str, Skip]) -> "PartialMap":
        """Regress the tested columns, and add those that cannot be tested to ``skipped``.

        ``gaps`` has an entry for each tested column, which is equal for columns that are missing in
        the same rows.
        """
        if rows.sample.n < FEWEST_STEPS:
            raise ValueError(f"With `given`, a map needs {FEWEST_STEPS} rows; got {rows.sample.n}.")
        if not isinstance(rows, SeriesRows):
            rows = replace(rows, sample=in_one_place(rows.sample, rows.backend.max_memory, "given"))
        with collect_unreliable() as messages:
            found = regress_columns(rows, gaps)
        lost = [
            variable.name
            for m, variable in enumerate(rows.variables[: len(gaps)])
            if m not in found
        ]
        skipped |= dict.fromkeys(
            lost, Skip("determined by the given columns, or nearly all missing")
        )
        for message in dict.fromkeys(messages):
            if not any(repr(name) in message for name in lost):
                warn_unreliable(message)

        kept = [*found, *range(len(gaps), len(rows.sample.variables))]
        kernels = [rows.kernels[m] for m in kept if m < len(rows.kernels)]
        rows = replace(rows, sample=rows.sample.only(kept), kernels=kernels)
        columns, lags = list(found.values()), rows.lags or 0
        series = {m: (column.series, column.basis.is_ordered) for m, column in enumerate(columns)}
        scored = scored_series(series, lags, _clustered_slots(rows), rows.backend)
        return cls(rows, columns, DependentRowTests(scored, lags, [], []))

    def run(self, pairs: HostArray, alpha: float, refines: bool) -> PairValues:
        """Test and describe pairs of shape (pairs, 2), and perhaps check those that stand out.

        ``suspect`` marks those that the finer fit leaves in doubt.
        """
        by_lag = self.tests.at_each_lag(pairs)
        best, lags = strongest_lags(by_lag.log_pvalues, self.tests.lags)
        members = lagged(pairs, np.outer(lags, [0, -1]), self.tests.lags)
        values, correlations = self._describe(pairs, members, alpha)
        values["log_pvalue"] = np.minimum(by_lag.log_pvalues[best], 0.0)
        values["statistic"] = values["n"] * by_lag.mean_squares[best]
        values["suspect"] = np.zeros(len(pairs), dtype=bool)
        if self.rows.lags is not None:
            values["lag"] = np.where(np.isnan(values["log_pvalue"]), np.nan, lags)

        shares = lags_and_weights(self.tests.lags)[1][best[1]]
        found = np.flatnonzero(refines & (values["log_pvalue"] <= math.log(alpha))).tolist()
        checks = self._check(pairs[found], members[found], [correlations[i] for i in found])
        for i, check in zip(found, checks, strict=True):
            values["log_pvalue"][i] = check.log_pvalue(values["log_pvalue"][i], shares[i])
            values["suspect"][i] = check.is_in_doubt
            for name in ("strength", "strength_low", "correlation"):
                values[name][i] *= check.share_left
        values["strength_low"] *= values["log_pvalue"] <= math.log(alpha)
        for name in _DESCRIPTIONS:
            values[name][np.isnan(values["log_pvalue"])] = np.nan
        return values

    def _describe(
        self, pairs: HostArray, members: HostArray, alpha: float
    ) -> tuple[PairValues, dict[int, HostArray]]:
        """Return the pairs' descriptions, and by position each pair's correlations of scores.

        ``pairs`` has the shape (pairs, 2). So has ``members``, which numbers the same columns at
        the pair's lag. A matrix of correlations has the shape (scores of x, scores of y).
        """
        scored, correlations = self.tests.scored, dict[int, HostArray]()
        values = {name: np.full(len(pairs), np.nan) for name in _DESCRIPTIONS}
        values["n"] = self._count_rows(pairs, members)
        for some, sums in scored.sums(members):
            n, masses = values["n"][some].clip(1), sums[:, :, 0, 0]
            total = masses.sum(axis=1).clip(1e-300)
            products = centred_products(sums, total, scored.clustering)[0] / total[:, None, None]
            cross = products.sum(axis=1).reshape(len(some), sums.shape[2] - 1, -1)
            bases = [(self.columns[a].basis, self.columns[b].basis) for a, b in pairs[some]]
            found = describe_pairs(cross, n, bases)
            # The delta method gives the variance of the squared strength, from the clusters.
            influences = np.vecdot(products, found.pop("gradient").reshape(len(some), 1, -1))
            influences -= influences.sum(axis=1, keepdims=True) * masses / total[:, None]
            squared = found["strength"] ** 2
            growth = np.sum(influences**2, axis=1) / (squared + 1 / n)
            low, high = strength_interval(squared, growth, 2 / n**2, alpha)
            found |= {"strength_low": np.minimum(low, squared) ** 0.5, "strength_high": high**0.5}
            for name in _DESCRIPTIONS:
                values[name][some] = found[name]
            correlations |= dict(zip(some.tolist(), cross, strict=True))
        return values, correlations

    def _count_rows(self, pairs: HostArray, members: HostArray) -> HostArray:
        """Count the rows or steps at which both members of each pair are present, at its lag."""
        presence = [column.series.is_present for column in self.columns]
        if all(mask.all() for mask in presence):
            return np.full(len(pairs), len(presence[0]))
        leads = lagged(pairs[:, 1], 0, self.tests.lags) - members[:, 1]
        padded = [np.pad(mask, self.tests.lags) for mask in presence]
        moved = zip(pairs.tolist(), leads.tolist(), strict=True)
        return np.array(
            [np.count_nonzero(padded[a] & np.roll(padded[b], -k)) for (a, b), k in moved]
        )

    def _check(
        self, pairs: HostArray, members: HostArray, correlations: list[HostArray]
    ) -> list[Check]:
        """Check some pairs against one finer fit of all their scores.

        The arguments are as in `_describe`.
        """
        if not len(pairs):
            return []
        rows, scored, wanted = self.rows, self.tests.scored, np.unique(members).tolist()
        ends = np.cumsum([scored.variables[m].rank for m in wanted])
        runs = dict(zip(wanted, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        given = _given_columns(rows, len(self.columns))
        stride = stride_within(rows.backend.max_memory // 2, rows.sample.n, ends[-1] + len(given))
        collected, clusters = scored.collect(wanted, 1)
        values = np.vstack([scores[1:, ::stride] for scores in collected])
        priors = [self.columns[a].roughness.prior_with(self.columns[b].roughness) for a, b in pairs]
        fit = FinerFit.of(
            values,
            [i for run in runs.values() for i in run[:_GUIDES_PER_COLUMN]],
            [(column[::stride], has_levels) for column, has_levels in given],
            max(priors) > 0,
            rows.seed,
            rows.backend.runner,
        )
        codes, checks = clusters[::stride] if isinstance(rows, DependentRows) else None, []
        for (a, b), cross, prior in zip(members.tolist(), correlations, priors, strict=True):
            x, y = np.zeros((2, len(values)))
            x[runs[a]], y[runs[b]] = leading_directions(cross)
            checks.append(Check.of(fit, (x, y), prior, len(given), codes))
        return checks


def _clustered_slots(rows: Rows) -> ClusteredSlots:
    """Assign the rows to clusters: stretches of time, the user's clusters, or else in turn."""
    if isinstance(rows, SeriesRows):
        return independent_stretches(rows.timeline)
    if isinstance(rows, ClusteredRows):
        codes = to_host(rows.clusters.code(rows.sample.gathered().arrays[-1]))
        weights, clustering = weigh(rows.clusters.sizes)
        return ClusteredSlots(codes % MOST_CLUSTERS, clustering, weights[codes])
    n = rows.sample.n
    count = min(n, _CLUSTERS_OF_INDEPENDENT_ROWS)
    return ClusteredSlots(np.arange(n) % count, Clustering(count, n / count - 1))


def _given_columns(rows: Rows, count: int) -> list[tuple[HostArray, bool]]:
    """Return the columns after the first ``count``, each with whether it is a category.

    They are vectors on the host. A series has an entry for every step, which is 0 in a gap.
    """
    positions = range(count, len(rows.kernels))
    sample = rows.sample.only(positions).gathered()
    arrays = laid_out(sample, rows.timeline) if isinstance(rows, SeriesRows) else sample.arrays
    return [
        (np.nan_to_num(to_host(array)[:, 0]), is_category(rows.sample, rows.kernels, m))
        for m, array in zip(positions, arrays, strict=True)
    ]
