"""Make units of clusters, in one way or in two, and prepare the comparison within them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, upload
from nmhsic._common.warnings import warn
from nmhsic._data.levels import Levels, count_levels
from nmhsic._data.sample import Variable
from nmhsic._scores.design import Design
from nmhsic._scores.units import FEWEST_UNITS, units_of_clusters
from nmhsic.kernels import Discrete


def in_clusters(design: Design) -> Design:
    """Complete a design whose sample ends with the clusters' labels."""
    sample, last = design.sample, len(design.sample.variables) - 1
    cells = count_levels(sample, [last])[last]
    ways = ways_of(cells, sample.variables[last])
    design = replace(design, units=units_of_clusters(cells, ways, sample.like))
    design = with_counts(design, ways)
    return replace(design, within=_within(design, cells, ways))


def ways_of(cells: Levels, key: Variable) -> list[HostArray]:
    """Number the cluster of each combination of labels, once for each way of clustering.

    Two crossed columns, such as firm and year, are two ways. Otherwise each combination is a
    cluster. A column that follows from another one, as a state from its counties, adds nothing.
    """
    ways: dict[int, HostArray] = {}
    columns = [np.unique(column, return_inverse=True)[1] for column in cells.values.T]
    for j in np.argsort([-codes.max() for codes in columns], kind="stable").tolist():
        if columns[j].any() and not any(_follows(columns[j], finer) for finer in ways.values()):
            ways[j] = columns[j]
    if len(ways) == 2 and min(codes.max() + 1 for codes in ways.values()) >= FEWEST_UNITS:
        return list(ways.values())
    if len(ways) > 1:
        largest, *others = (repr(key.labels[j]) if key.labels else f"column {j}" for j in ways)
        warn(
            f"Clustering both ways takes two columns with at least {FEWEST_UNITS} labels each, so "
            "here each combination of labels counts as a cluster. If rows that share only one "
            f"label are alike too, pass {largest} as `clusters`, and {' and '.join(others)} as "
            "`groups`."
        )
    return [np.arange(len(cells.counts))]


def _follows(coarse: HostArray, fine: HostArray) -> bool:
    """Say whether each of the fine codes occurs with only one of the coarse ones."""
    of_fine = np.zeros(fine.max() + 1, coarse.dtype)
    of_fine[fine] = coarse
    return np.array_equal(of_fine[fine], coarse)


def with_counts(design: Design, ways: Sequence[HostArray]) -> Design:
    """Note the number of clusters. Of two ways, the one with fewer limits the evidence."""
    first, *second = (int(codes.max()) + 1 for codes in ways)
    crossed = (first, second[0]) if second else None
    return replace(design, n_clusters=min([first, *second]), crossed=crossed)


def _within(design: Design, cells: Levels, ways: Sequence[HostArray]) -> Design | None:
    """Return the design with fixed effects, for which each way's clusters become a variable."""
    sample, count = design.sample, len(design.sample.variables) - 1
    n_effects = sum(int(codes.max()) + 1 for codes in ways)
    if sample.n - n_effects < FEWEST_UNITS:
        return None
    code, tables = cells.coder(sample.like), [upload(codes, sample.like) for codes in ways]

    def with_effects(arrays: list[Array]) -> list[Array]:
        xp, positions = namespace(arrays[-1]), code(arrays[-1])
        return [*arrays[:-1], *(xp.take(table, positions)[:, None] for table in tables), arrays[-1]]

    effects = [Variable.of_codes("clusters", int(codes.max()) + 1) for codes in ways]
    variables = (*sample.variables[:-1], *effects, sample.variables[-1])
    return replace(
        design,
        sample=replace(sample.transformed(with_effects), variables=variables),
        kernels=[*design.kernels, *(Discrete() for _ in ways)],
        fixed_effects=tuple(range(count, count + len(ways))),
    )
