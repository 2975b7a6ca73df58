"""A survey's strata and weights, as the sandwich and the scores need them.

The sample of a survey ends with a key of two columns: each row's unit, and its weight.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, to_host
from nmhsic._data.sample import MemorySample, Sample, Sums, surveyed

FEWEST_DOF = 7
_MOST_LEVERAGE = 0.75
_LEAST_SHARE_LEFT = 0.25
"""Whatever the strata explain, the guard against rare values keeps this much of its variance."""
_COPIES_OF_A_ROW, _MOST_COPIES = 16, 2**15
"""A population has so many rows for each in the sample, and at most as many as bins are cut on."""


@dataclass(frozen=True)
class Strata:
    """The strata of a survey's units, which are sorted by them."""

    of_unit: HostArray
    shares: HostArray
    """Each unit's share of the primary sampling units (PSUs) in its stratum."""
    dof: int
    """The design's degrees of freedom, which are its PSUs less its strata."""

    def contrasts(self, sums: HostArray) -> HostArray:
        """Centre sums of shape (subsets, units, products) within each stratum.

        The results' squares add up to the variance of the total (Cochran 1977, section 5.4). A unit
        without any of a subset's rows counts too, as in a domain analysis. Taking off the share s
        of a total leaves 1 − Σs² of the variance, which is (k − 1)/k for k equal units.
        """
        left = (1 - np.bincount(self.of_unit, self.shares**2))[self.of_unit]
        is_alone = left < 1e-9  # its PSUs were dealt into one unit, which is then not centred
        totals = np.add.reduceat(sums, self._starts, axis=1)[:, self.of_unit]
        centred = sums - (self.shares * ~is_alone)[:, None] * totals
        return centred / np.sqrt(np.where(is_alone, 1, left))[:, None]

    def count_free(self, contrasts: HostArray, masses: HostArray) -> HostArray:
        """Return the degrees of freedom of a variance. Both arrays have the shape (subsets, units).

        They are at most the contrasts that can vary. Uneven weights let a few of those dominate,
        and then Satterthwaite's (1946) rule gives fewer.
        """
        occupied = np.add.reduceat(1 * (masses > 0), self._starts, axis=1)
        most = np.minimum(occupied, (np.bincount(self.of_unit) - 1).clip(1)).sum(axis=1)
        squares = (contrasts / np.abs(contrasts).max(axis=1, keepdims=True).clip(1e-300)) ** 2
        # The rule is 2(Σv)²/Σ var(v), and a squared normal v has var(v) = 2E(v²)/3. Taking
        # E(v²) in its place errs towards fewer degrees of freedom.
        by_rule = 2 * squares.sum(axis=1) ** 2 / np.vecdot(squares, squares).clip(1)
        return np.minimum(most, by_rule.clip(FEWEST_DOF))

    def gains(self, sums: HostArray) -> HostArray:
        """Return the shares of the sums' variances that the strata leave, as (subsets, products).

        Each is raised by two of its standard errors, so that idle strata seldom seem to help.
        """
        count, n_strata = len(self.of_unit), len(self._starts)
        overall = count * sums.var(axis=1, ddof=1) + 1e-300
        error = np.sqrt(2 * (n_strata - 1) / (max(count - n_strata, 1) * count))
        shares = np.sum(self.contrasts(sums) ** 2, axis=1) / overall * (1 + 2 * error)
        return shares.clip(_LEAST_SHARE_LEFT, 1)

    @property
    def _starts(self) -> HostArray:
        return np.flatnonzero(np.diff(self.of_unit, prepend=-1))


def weights_in(arrays: Sequence[Array]) -> Array:
    """Return the weights in a block of a sample's arrays, whose last column holds them."""
    return as_float64(arrays[-1][:, -1])


def restoring(leverages: Array, mean: float) -> Array:
    """Return the factors that give products of residuals their rows' full weights back.

    A fit shrinks a row's product by its leverage, and so the heavy rows' most. Where the weights
    depend on both variables, that would bias the sum (MacKinnon and White 1985).
    """
    return (1 - min(mean, _MOST_LEVERAGE)) / (
        1 - namespace(leverages).clip(leverages, max=_MOST_LEVERAGE)
    )


def with_positive_weights(sample: Sample) -> Sample:
    return (
        sample.where(lambda arrays: weights_in(arrays) > 0)
        if not sample.variables[-1].low[-1]
        else sample
    )


def sum_weights(sample: Sample) -> tuple[float, float]:
    """Return the mean weight Σw²/Σw, and Kish's (1965) effective number of rows (Σw)²/Σw²."""
    unit = float(sample.variables[-1].high[-1])  # so that no square overflows

    def summarise(arrays: list[Array]) -> Sums:
        xp, weights = namespace(arrays[-1]), weights_in(arrays) / unit
        return {"total": float(xp.sum(weights)), "squares": float(xp.sum(weights * weights))}

    total, squares = sample.only([-1]).sum_partitions(summarise).values()
    return unit * squares / total, total**2 / squares


def population_of(
    sample: Sample, wanted: Collection[int], complete_in: Sequence[int] = ()
) -> MemorySample:
    """Repeat the rows in proportion to their weights, so that plain ranks become weighted ones.

    The rows are drawn at even steps of the cumulative weight. The variables that are not ``wanted``
    keep their positions, but lose their columns.
    """
    stored, counts = sample.only([*complete_in, -1]).distinct()
    weights = to_host(weights_in(stored.arrays)) * (1 if counts is None else counts)
    for array in stored.arrays[:-1]:
        weights = weights * ~np.isnan(to_host(as_float64(array[:, 0])))
    size = min(_COPIES_OF_A_ROW * int(np.count_nonzero(weights)), _MOST_COPIES)
    ends = np.cumsum(weights)
    # The offset is irrational, so that rounding never decides between equal weights.
    rows = ends.searchsorted((np.arange(size) + np.sqrt(0.2)) * (ends[-1] / size))
    narrow = sample.transformed(
        lambda old: [*(a if m in wanted else a[:, :0] for m, a in enumerate(old[:-1])), old[-1]]
    )
    population = narrow.at(rows if counts is None else np.cumsum(counts)[rows] - 1)
    variables = list(population.variables)
    for m in wanted:  # each keeps its range, which may hold values that were not drawn
        variables[m] = replace(
            variables[m], n_missing=surveyed(variables[m], population.arrays[m]).n_missing
        )
    return replace(population, variables=tuple(variables))
