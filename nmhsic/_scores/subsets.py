"""Which subsets of the columns a map tests, and which of them share their complete rows."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from nmhsic._common.arrays import HostArray

_LAG = "lag "
_MOST_SUBSETS = {2: 5_000_000, 3: 200_000}
"""A map keeps a row for each pair or triple, so more would take too much memory and time."""


def check_count_of_subsets(n_columns: int, order: int, has_target: bool) -> None:
    """Refuse a map with too many subsets, before any work is done."""
    count = math.comb(n_columns - has_target, order - has_target)
    if count > _MOST_SUBSETS[order]:
        remedy = "Pass fewer columns" + ("" if has_target else ", or screen them with `target`")
        if order == 2:
            remedy = "Pass `top`, as in top=1000, to keep only the strongest"
        raise ValueError(
            f"{n_columns:,} columns make {count:,} {'pairs' if order == 2 else 'triples'}, more "
            f"than the {_MOST_SUBSETS[order]:,} that a map takes. {remedy}."
        )


def all_subsets(n_columns: int, order: int, target: int | None) -> HostArray:
    """List the subsets, in the shape (subsets, order). Any target comes first in each."""
    others = np.delete(np.arange(n_columns), [] if target is None else target)
    size = order - (target is not None)
    if size == 2:
        positions = np.column_stack(np.triu_indices(len(others), 1))
    else:
        positions = np.array(list(itertools.combinations(range(len(others)), size)), dtype=int)
    members = others[positions.reshape(-1, size)]
    return members if target is None else np.insert(members, 0, target, axis=1)


def padded_to_triples(members: HostArray) -> HostArray:
    """Give pairs the third member −1, so that they stack with triples."""
    return np.pad(members, [(0, 0), (0, 3 - members.shape[1])], constant_values=-1)


def by_complete_rows(members: HostArray, gaps: Sequence[Hashable]) -> Iterator[HostArray]:
    """Yield the positions of each set of subsets whose members are missing in the same rows.

    ``members`` has the shape (subsets, order), and ``gaps`` identifies each column's missing rows.
    """
    numbers: dict[Hashable, int] = {}
    kinds = np.array([numbers.setdefault(pattern, len(numbers)) for pattern in gaps])
    keys = np.ravel_multi_index(
        tuple(np.sort(kinds[members], axis=1).T), (len(numbers),) * members.shape[1]
    )
    order = np.argsort(keys, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else [])


def name_of_lag(lag: int) -> str:
    """Name the part of a test that looks at one lag."""
    return f"{_LAG}{lag}"


def lag_of(part: str) -> int | None:
    """Return the lag that a part looks at, if it looks at one."""
    return int(part.removeprefix(_LAG)) if part.startswith(_LAG) else None
