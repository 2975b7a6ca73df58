"""All variables' features side by side, centred within each group."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, spans, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import sum_products
from nmhsic._features.quadrature import Quadrature, suits_quadrature
from nmhsic._features.variable import (
    Coordinates,
    Directions,
    Indicators,
    PilotRows,
    VariableFeatures,
    as_coordinates,
    indicators,
)
from nmhsic.kernels._discrete import FittedDiscrete

Values: TypeAlias = Mapping[int, Array]
"""By variable, centred features of shape (rank, batch, rows) or codes of shape (batch, rows)."""

Summarise: TypeAlias = Callable[[Values, Array | None], Sums]
"""From values and their rows' groups, of shape (batch, rows), to sums over those rows."""

MOST_SUMS = 2**24
"""Ranks are lowered until the sums of all groups, or of all cells, fit in about 128 MB."""
FEWEST_FEATURES = 3
"""However costly features are, a variable keeps enough to show a trend, a bend and a wiggle."""
_MOST_RANK_IN_GROUPS = 32
"""A pair's pooled null decomposes a matrix whose side is the product of the two ranks."""
ROWS_PER_BLOCK = 3600
"""A block takes many small steps, so it pays to let it outgrow the cache.

The strides of a power of two would make the features collide there.
"""


@dataclass(frozen=True)
class Ranks:
    """The rules for how many features each variable keeps."""

    share: float
    """The features hold this share of the variance, unless a limit below is reached first."""
    scalar: int
    """The most features of a scalar."""
    wide: int
    """The most features of any other variable that is not a category."""
    contrasts: int
    """A category with no more contrasts than this gets them as coordinates."""
    trim: Callable[[dict[int, HostArray], int], dict[int, int]] | None = None
    """It lowers the ranks, given the features' variances and the categories' count of cells."""
    indicators: bool = True
    """Whether larger categories get indicators, or else share that many coordinates."""
    most_span: float = math.inf
    """A scalar that occupies more bandwidths than this counts as any other variable."""

    @property
    def n_landmarks(self) -> int:
        """The number of landmarks from which a wide variable's features are chosen."""
        return max(2 * self.wide, 256)

    def of(self, directions: Directions, is_scalar: bool) -> int:
        """Say how many of a variable's directions to keep."""
        return min(directions.rank_for(self.share), self.scalar if is_scalar else self.wide)


RANKS = Ranks(share=0.99, scalar=16, wide=64, contrasts=7)
"""The ranks for tests of subsets."""


@dataclass(frozen=True)
class Mode:
    """The one value that most of a variable's rows take."""

    point: Array
    """The value as its kernel encodes it, of shape (1, columns)."""
    n_unusual: int
    """The number of rows that differ from it."""


@dataclass(frozen=True)
class Centring:
    """The features and their means, with which a worker turns points into `Values`.

    It holds no rows, so it can be sent to workers.
    """

    backend: ArrayBackend
    features: dict[int, VariableFeatures]
    means: dict[int, Array]
    """The coordinates' means, of shape (rank, groups)."""
    centred: dict[int, Callable[[Array], Array]] = field(default_factory=dict)
    """Interpolation tables of features, from which the mean has been taken already."""

    def values(self, points: Mapping[int, Array], groups: Array | None, batch: int = 1) -> Values:
        """Return the centred features or codes of points of shape (batch·rows, columns).

        ``groups`` has the shape (batch·rows,).
        """
        xp, values = self.backend.xp, {}
        for m, block in points.items():
            value = self.centred.get(m, self.features[m].evaluate)(block)
            if m in self.means and m not in self.centred:
                value -= (
                    self.means[m]
                    if groups is None
                    else self.backend.gather_columns(self.means[m], groups)
                )
            values[m] = xp.reshape(value, (*value.shape[:-1], batch, -1))
        return values


@dataclass(frozen=True)
class FeatureTable:
    """A problem's rows as centred features, which are evaluated anew in each pass."""

    problem: Problem
    centring: Centring
    modes: dict[int, Mode]
    """Only the variables that mostly take one value have one."""
    quadratures: dict[int, tuple[HostArray, HostArray]]
    """Centred features of shape (rank, nodes), and weights with which they stand for all rows."""

    @property
    def features(self) -> dict[int, VariableFeatures]:
        """The features of each variable that is not constant."""
        return self.centring.features

    def width(self, variables: Iterable[int]) -> int:
        """Count the values in one row of these variables. A code counts as one."""
        return sum(getattr(self.features[m], "rank", 1) for m in variables)

    @property
    def ranks(self) -> dict[int, int]:
        """The number of features of each variable whose features are coordinates."""
        return {
            m: features.rank
            for m, features in self.features.items()
            if isinstance(features, Coordinates)
        }

    @property
    def shares(self) -> dict[int, HostArray]:
        """The share of the rows at each level, for each variable whose features are indicators."""
        return {
            m: features.shares
            for m, features in self.features.items()
            if isinstance(features, Indicators)
        }

    @property
    def low_ranks(self) -> dict[int, int]:
        """The smaller numbers of features that count in triples, and within single groups."""
        return {
            m: min(rank, FEWEST_FEATURES if self.problem.is_scalar(m) else RANKS.contrasts)
            for m, rank in self.ranks.items()
        }

    def collected_if_it_fits(self) -> "FeatureTable":
        return replace(self, problem=self.problem.collected_if_it_fits())

    def rarest(self, members: HostArray) -> HostArray:
        """Return the member with the fewest unusual rows, for subsets of shape (subsets, order)."""
        unusual = np.full(self.problem.n_variables, np.inf)
        unusual[list(self.modes)] = [mode.n_unusual for mode in self.modes.values()]
        return members[np.arange(len(members)), unusual[members].argmin(axis=1)]

    def sum(self, summarise: Summarise, variables: Iterable[int] | None = None) -> Sums:
        """Make one pass over the rows, with the values of some variables or of all."""
        centring, wanted = self.centring, list(self.features if variables is None else variables)

        def of_block(points: list[Array], groups: Array | None) -> Sums:
            values = centring.values({m: points[m] for m in wanted}, groups)
            return summarise(values, None if groups is None else groups[None, :])

        return self.problem.sum_blocks(of_block, self.width(wanted), ROWS_PER_BLOCK)

    def held(self, variables: Sequence[int]) -> tuple[Values, Array | None]:
        """Return the values of all rows as a batch of one, and their groups of shape (1, n)."""
        problem, backend = self.problem, self.problem.backend
        points, groups = problem.all_points(), problem.all_groups()
        codes = None if groups is None else backend.upload(groups)

        def of(m: int) -> Array:
            pieces = [
                self.centring.values(
                    {m: points[m][rows, :]}, None if codes is None else codes[rows]
                )[m]
                for rows in spans(problem.n, max(backend.tile // self.width([m]), 1024))
            ]
            return pieces[0] if len(pieces) == 1 else backend.xp.concat(pieces, axis=-1)

        return {m: of(m) for m in variables}, None if codes is None else codes[None, :]


def build_table(problem: Problem, ranks: Ranks) -> FeatureTable:
    """Fit the features. Then find their means, and count the unusual rows, in one pass."""
    backend, sizes = problem.backend, problem.group_sizes
    features = fit_features(problem, ranks)
    maps = {m: found for m, found in features.items() if isinstance(found, Coordinates)}
    if problem.sample.is_grouped:
        needed = 4 * 8 * len(sizes) * sum(found.rank**2 for found in maps.values())
        require_memory(problem, needed, f"Working with {len(sizes):,} groups", "fewer groups")
    tables = {
        m: found.tabulated for m, found in maps.items() if found.tabulated and len(sizes) == 1
    }
    # A mean comes from weights on an interpolation table's nodes, or else from every row.
    by_nodes = [m for m in tables if suits_quadrature(problem, m, maps[m], tables[m])]
    by_rows = [m for m in maps if m not in by_nodes]
    pilots = {m: PilotRows(problem, m) for m in features}
    usual = {m: rows.usual_point for m, rows in pilots.items() if rows.usual_point is not None}

    def summarise(points: list[Array], groups: Array | None) -> Sums:
        xp, codes = backend.xp, [(groups, len(sizes))]
        sums: Sums = {m: Quadrature.of(tables[m], points[m]) for m in by_nodes}
        for m in by_rows:
            sums[m] = sum_products(backend, [], [maps[m].evaluate(points[m])], codes)
        for m, point in usual.items():
            sums["unusual", m] = xp.count_nonzero(xp.any(points[m] != point, axis=1))
        return sums

    width = 4 * max((maps[m].rank for m in by_rows), default=1)
    sums = problem.sum_blocks(summarise, width, ROWS_PER_BLOCK) if maps or usual else {}
    means, quadratures = {}, {}
    for m in by_nodes:
        values, weights = sums[m].values_and_weights()
        means[m] = values @ weights[:, None] / problem.n
        quadratures[m] = values - means[m], weights
    for m in by_rows:
        by_group = sums[m].whole()[:, 0].T / np.maximum(sizes, 1)
        means[m] = backend.upload(np.ascontiguousarray(by_group))
    modes = {m: Mode(point, int(to_host(sums["unusual", m]))) for m, point in usual.items()}
    centred: dict[int, Any] = {m: table.less(means[m]) for m, table in tables.items()}
    return FeatureTable(problem, Centring(backend, features, means, centred), modes, quadratures)


def fit_features(problem: Problem, ranks: Ranks) -> dict[int, VariableFeatures]:
    """Choose and fit the features of each variable that is not constant."""
    varying = [m for m, variable in enumerate(problem.sample.variables) if not variable.is_constant]
    categorical = [m for m in varying if isinstance(problem.kernels[m], FittedDiscrete)]
    # Under groups, each group has its own covariance of each variable's features.
    per_variable = MOST_SUMS / len(problem.group_sizes) / len(varying)
    in_groups = int(np.clip(per_variable**0.5, FEWEST_FEATURES, _MOST_RANK_IN_GROUPS))
    is_grouped = problem.sample.is_grouped

    features: dict[int, VariableFeatures] = {}
    cells = 1
    for m, levels in count_levels(problem.sample, categorical).items():
        features[m] = category = indicators(problem, levels)
        if is_grouped or not ranks.indicators or len(category.shares) <= ranks.contrasts + 1:
            most = in_groups if is_grouped and ranks.indicators else ranks.contrasts
            features[m] = as_coordinates(problem, category, most)
        else:
            cells *= len(category.shares)

    numeric = sorted(set(varying) - set(categorical))
    pilots = {m: PilotRows(problem, m, ranks.most_span) for m in numeric}
    directions = {m: pilots[m].directions(ranks.n_landmarks) for m in numeric}
    kept = {m: ranks.of(directions[m], pilots[m].is_scalar) for m in numeric}
    if is_grouped:
        kept = {m: min(rank, in_groups) for m, rank in kept.items()}
    if ranks.trim is not None:
        variances = {m: principal.variances[: kept[m]] for m, principal in directions.items()}
        kept = ranks.trim(variances, min(cells, problem.n))
    for m in numeric:
        features[m] = pilots[m].coordinates(directions[m], kept[m], problem.n)
    return dict(sorted(features.items()))
