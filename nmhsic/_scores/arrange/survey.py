"""Make units of a survey's primary sampling units (PSUs), which are its clusters or its rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, upload
from nmhsic._common.warnings import warn_unreliable
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.levels import Levels, count_levels
from nmhsic._data.sample import Sample, Variable
from nmhsic._scores.arrange.clusters import ways_of
from nmhsic._scores.design import Design
from nmhsic._scores.structure import Structure
from nmhsic._scores.survey import FEWEST_DOF, Strata, sum_weights, weights_in, with_positive_weights
from nmhsic._scores.units import MOST_UNITS, Units, count_heaps

_FEWEST_UNITS_IN_A_STRATUM = 4
_FEWEST_EFFECTIVE_ROWS, _LARGEST_EFFECT_OF_WEIGHTS = 40, 3
"""Weights draw a warning if they leave fewer rows than this, and divide them by more than that."""


def in_survey(design: Design, structure: Structure, required: Sequence[int]) -> Design:
    """Complete a design whose sample ends with any clusters, strata and weights.

    The PSUs are counted before any row is dropped, so that they stay in the design.
    """
    first = len(design.kernels)
    at = {key.name: first + i for i, key in enumerate(structure.keys)}
    sample = design.sample.complete_in(list(at.values()))
    of_strata = sample.variables[at["strata"]] if "strata" in at else Variable.of_codes("", 1)
    has_clusters = "clusters" in at
    n_strata = len(count_levels(sample, [m])[m].counts) if (m := at.get("strata")) else 1
    per_stratum = max(count_heaps(sample) // n_strata, _FEWEST_UNITS_IN_A_STRATUM)
    if has_clusters:
        _check_one_way(sample, at["clusters"])
    else:
        sample = sample.dealt(sample.n if sample.n <= MOST_UNITS else per_stratum)
    largest = float(sample.variables[at["weights"]].high[0]) if "weights" in at else 1.0

    def labelled(arrays: list[Array]) -> list[Array]:
        """End the arrays with each row's stratum and PSU, and with its weight."""
        xp, psus = namespace(arrays[0]), as_float64(arrays[at.get("clusters", -1)])
        ones = xp.ones_like(psus[:, :1])
        strata = as_float64(arrays[at["strata"]]) if "strata" in at else ones
        weights = as_float64(arrays[at["weights"]]) / largest if "weights" in at else ones
        return [*arrays[:first], xp.concat([strata, psus], axis=1), weights]

    sample = sample.transformed(labelled)
    cells = count_levels(sample, [first])[first]
    numbers, strata = _units(cells, of_strata, per_stratum, has_clusters)
    code, of_cells = cells.coder(sample.like), upload(1.0 * numbers, sample.like)

    def keyed(arrays: list[Array]) -> list[Array]:
        xp = namespace(arrays[0])
        units = xp.take(of_cells, code(arrays[first]))[:, None]
        return [*arrays[:first], xp.concat([units, arrays[-1]], axis=1)]

    key = Variable("weights", np.zeros(2), np.ones(2), np.zeros(2), (None, None))
    sample = replace(sample.transformed(keyed), variables=(*sample.variables[:first], key))
    sample = with_positive_weights(sample).complete_in([m for m in required if m < first])
    if not sample.n:
        raise TooFewRowsError("No complete row has a weight above 0.")
    mean_weight, n_effective = sum_weights(sample)
    check_spread_of_weights(sample.n, n_effective)
    sizes = np.bincount(numbers, cells.counts) * sample.n / cells.counts.sum()
    mean_others = max(float(sizes @ sizes / sizes.sum()) - 1, 0.0)
    units = Units((len(sizes),), (mean_others,), mean_weight, _assign, strata)
    n_clusters = len(cells.counts) if has_clusters else None
    return replace(
        design, sample=sample, units=units, n_clusters=n_clusters, n_effective=n_effective
    )


def check_spread_of_weights(n: int, n_effective: float) -> None:
    if n_effective < min(_FEWEST_EFFECTIVE_ROWS, n / _LARGEST_EFFECT_OF_WEIGHTS):
        warn_unreliable(
            f"The weights are so uneven that the {n:,} rows are worth only {n_effective:.0f}. A "
            "few rows decide the result, so the p-value may be inaccurate. Check the largest ones."
        )


def _assign(key: Array) -> tuple[Array, Array]:
    return namespace(key).astype(key[:, 0], namespace(key).int64), weights_in([key])


def _check_one_way(sample: Sample, m: int) -> None:
    if sample.variables[m].width > 1:
        ways = ways_of(count_levels(sample, [m])[m], sample.variables[m])
        if len(ways) > 1:
            raise ValueError(
                "With `weights` or `strata`, `clusters` must be the primary sampling units, and "
                "not two crossed columns."
            )


def _units(
    cells: Levels, of_strata: Variable, per_stratum: int, are_clusters: bool
) -> tuple[HostArray, Strata]:
    """Number the units of some cells, which are the clusters or heaps of rows in each stratum."""
    labels, starts, strata = np.unique(
        cells.values[:, : of_strata.width], axis=0, return_index=True, return_inverse=True
    )
    strata, psus = strata.ravel(), np.ones(len(cells.counts)) if are_clusters else cells.counts
    totals, noun = np.bincount(strata, psus), "cluster" if are_clusters else "row"
    if len(totals) > 1 and len(lonely := labels[totals == 1]):
        values = zip(lonely[0] + of_strata.offset, of_strata.levels, strict=True)
        name = ", ".join(
            f"{v:.12g}" if levels is None else repr(levels[int(v)]) for v, levels in values
        )
        raise ValueError(
            f"Stratum {name}{f' and {len(lonely) - 1:,} more' if len(lonely) > 1 else ''} "
            f"{'have' if len(lonely) > 1 else 'has'} only one {noun}, which cannot show how much a "
            "stratum varies. Join it to a similar stratum. To analyse a part of a survey, keep "
            "the other rows and give them the weight 0."
        )
    if (dof := int(totals.sum()) - len(totals)) < FEWEST_DOF:
        raise ValueError(
            f"The design has {totals.sum():.0f} {noun}s in {len(totals)} "
            f"{'strata' if len(totals) > 1 else 'stratum'}, which leaves {dof} degrees of freedom. "
            f"The test needs at least {FEWEST_DOF}."
        )
    places = np.arange(len(strata)) - starts[strata]
    if len(strata) > MOST_UNITS:
        places %= per_stratum
    distinct, numbers = np.unique(strata * len(strata) + places, return_inverse=True)
    of_unit = distinct // len(strata)
    return numbers, Strata(of_unit, np.bincount(numbers, psus) / totals[of_unit], dof)
