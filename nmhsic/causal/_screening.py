"""What would mislead the fits: outliers, and columns that are functions of others."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import HostArray

DETERMINED = 1e-6
"""Of a column's variance. What is left below this is rounding, or the error of a spline."""
_MOST_ROUNDING = 0.01
_SHARE_OF_A_TAIL, _ROWS_OF_A_TAIL = 0.01, 3
_WILD = 3.0
"""In widths of the bulk, beyond its ends."""
_MANY_VALUES = 20


@dataclass(frozen=True)
class Relation:
    """Σ weights·standardised columns is zero but for this variance."""

    weights: dict[int, float]
    variance: float

    @property
    def derived(self) -> int:
        """A sum varies more than its terms do. Of two copies it is the later."""
        if len(self.weights) == 2:
            return max(self.weights)
        return max(self.weights, key=lambda node: abs(self.weights[node]))

    @property
    def sources(self) -> list[int]:
        return sorted(self.weights.keys() - {self.derived})


def find_outliers(column: HostArray) -> HostArray:
    ordered = np.sort(column)
    tail = min(max(int(_SHARE_OF_A_TAIL * len(column)), _ROWS_OF_A_TAIL), len(column) // 10)
    low, high = ordered[tail], ordered[-1 - tail]
    if len(np.unique(ordered[tail : len(column) - tail])) < 3:  # the rest are events, not errors
        return np.zeros(len(column), dtype=bool)
    return (column < low - _WILD * (high - low)) | (column > high + _WILD * (high - low))


def find_relations(
    columns: dict[int, HostArray], standardised: dict[int, HostArray]
) -> list[Relation]:
    """Exact sums, to within the columns' rounding, and columns that rise or fall together."""
    many = {node for node, column in columns.items() if len(np.unique(column)) >= _MANY_VALUES}
    order = sorted(columns, key=many.__contains__)
    relations: list[Relation] = []
    free: list[int] = []
    for node in order:
        relation = None
        if node in many and free and len(columns[node]) > 3 * len(columns):
            relation = _sum_of(node, free, standardised)
            rounding = sum(
                (
                    weight
                    * _step(columns[other])
                    * np.ptp(standardised[other])
                    / np.ptp(columns[other])
                )
                ** 2
                / 12
                for other, weight in relation.weights.items()
                if other in many and relation.variance < _MOST_ROUNDING
            )
            relation = relation if relation.variance <= max(DETERMINED, 1.5 * rounding) else None
        if relation is None:
            free.append(node)
        else:
            relations.append(relation)
    ranks = {
        node: np.unique(columns[node], return_inverse=True)[1] for node in free if node in many
    }
    for a, b in itertools.combinations(ranks, 2):
        if np.array_equal(ranks[a], ranks[b]) or not np.ptp(ranks[a] + ranks[b]):
            relations.append(Relation({a: 1.0, b: 1.0}, DETERMINED))
    return relations


def _sum_of(node: int, others: Sequence[int], standardised: dict[int, HostArray]) -> Relation:
    """Fit by least squares, on those of the others that clearly count."""
    target = standardised[node]
    for _ in range(2):
        design = np.column_stack([standardised[other] for other in others])
        inverse = np.linalg.pinv(design.T @ design, hermitian=True)
        slopes = inverse @ (design.T @ target)
        variance = max(float(np.mean((target - design @ slopes) ** 2)), 1e-14)
        weights = dict(zip(others, slopes.tolist(), strict=True))
        counts = slopes**2 > 25 * variance * np.diagonal(inverse)
        if counts.all() or not counts.any() or variance > _MOST_ROUNDING:
            break
        others = np.array(others)[counts].tolist()
    return Relation(weights | {node: -1.0}, variance)


def _step(column: HostArray) -> float:
    """Return the decimal place to which the column is rounded, or 0."""
    for step in 10.0 ** np.arange(3, -7, -1):
        if (
            np.abs(column).max() < 1e9 * step
            and np.abs(column / step - np.round(column / step)).max() < 1e-6
        ):
            return float(step)
    return 0.0
