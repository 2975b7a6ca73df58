"""How often a search finds each edge again in random halves of the rows."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from nmhsic._common.random import random_rows, stream
from nmhsic._common.runner import with_progress
from nmhsic._common.warnings import collect_unreliable
from nmhsic.causal._table import Table

_MOST_TRIES = 100


def edge_stability(
    table: Table,
    search: Callable[[Table], Iterable[tuple[int, int]]],
    count: int,
    seed: int,
    progress: bool | None,
) -> dict[tuple[Hashable, Hashable], float]:
    """Search random halves, because the repeated rows of a bootstrap make the splines overfit."""
    rng, found = stream(seed, "subsamples"), Counter[tuple[int, int]]()
    for _ in with_progress(range(count), count, "subsampling", progress):
        with collect_unreliable():
            found.update(search(_half(table, rng)))
    return {
        (table.nodes[a], table.nodes[b]): times / count for (a, b), times in found.most_common()
    }


def _half(table: Table, rng: np.random.Generator) -> Table:
    for _ in range(_MOST_TRIES):
        if (half := table.only(random_rows(rng, table.n, (table.n + 1) // 2))).can_be_fitted():
            return half
    raise ValueError(
        "Some column is constant in nearly every half of the rows. Omit `n_subsamples`."
    )
