"""Warn of rows that are copies of each other, since a test takes them for dependence."""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, spans, to_host
from nmhsic._common.warnings import warn
from nmhsic._data.sample import Sample, Sums

_ROWS_COMPARED = 2000
"""About this many rows are compared, which is enough to estimate the share of copies."""
_ROWS_PER_BLOCK = 2**18
"""The search for those rows makes masks of this length, which bounds its memory."""
MOST_COLUMNS_COMPARED = 30
"""Rows that agree in this many columns are taken for copies, without a look at the rest."""
_SHARE_OF_COPIES = 0.2
"""A smaller share of copies draws no warning."""
_FEWEST_DISTINCT = 15
"""Fewer distinct rows than this may be the levels of a design, and not copies."""
NEARLY_ALL = 0.95
"""A column is continuous if its values tell this share of the distinct rows apart."""
_MOST_BANDS = 2
_FEWEST_TURNS = 0.35
"""Unrelated values change direction at two steps in three, and a smooth function seldom does."""
_STEPS_FOR_DENSITY = 10
"""The width of a band is estimated from at least this many gaps between sampled values."""

_Column: TypeAlias = tuple[int, int]
"""A column is known by its variable's position, and its own position in that variable."""


def warn_of_repeated_rows(sample: Sample, some_rows: Callable[[int], Array]) -> None:
    """Warn if many rows are copies of others, in all their columns or in some.

    Discrete rows agree by chance, so this warns only where at least two columns are continuous.
    ``some_rows(m)`` gives a fair sample of variable m's rows, of shape (rows, width).
    """
    columns = _first_columns(sample)
    fractional = _with_fractions(columns, some_rows)
    if len(fractional) < 2:
        return
    if (found := _with_copies(sample, columns, fractional, some_rows)) is None:
        return
    repeating, rows = found
    distinct = np.unique(np.nan_to_num(rows, nan=np.inf), axis=0)
    share = 1 - len(distinct) / len(rows)
    if share >= _SHARE_OF_COPIES and len(_continuous(distinct, fractional)) > 1:
        warn(
            f"About {round(share, 1):.0%} of the rows repeat other rows, as after a bad join. The "
            "test takes copies for dependence, so drop them, or pass `clusters`."
        )
        return
    # The columns of one variable may depend on each other as they like.
    others = [i for i in fractional if columns[i][0] != columns[repeating][0]]
    if not sample.is_grouped and (other := _constant_in_units(rows, repeating, others)) is not None:
        first, second = (sample.variables[columns[i][0]].name for i in (repeating, other))
        warn(
            f"Variables {first!r} and {second!r} repeat their values together, as if they "
            "described units with several rows each. The test takes that for dependence. Pass the "
            "units as `clusters`."
        )


def _with_copies(
    sample: Sample, columns: list[_Column], fractional: list[int], some_rows: Callable[[int], Array]
) -> tuple[int, HostArray] | None:
    """Find a column with many repeats. Return its position, and the rows in a band of it."""
    n_bands = 0
    for i in fractional[:-1]:
        m, j = columns[i]
        xp = namespace(probe := some_rows(m)[:, j])
        values = xp.sort(probe[~xp.isnan(probe)])
        n_ties = int(xp.count_nonzero(values[1:] == values[:-1]))
        if values.shape[0] == sample.n and n_ties < _SHARE_OF_COPIES * (sample.n - 1):
            continue  # the usual small sample, spared the rest
        # A band costs a pass, so after the first column it is sought only where ties have shown.
        if (n_bands and not n_ties) or (n_bands := n_bands + 1) > _MOST_BANDS:
            continue
        rows = _rows_in_a_band(sample, columns, (m, j), to_host(values))
        if _FEWEST_DISTINCT <= len(np.unique(rows[:, i])) <= (1 - _SHARE_OF_COPIES) * len(rows):
            return i, rows
    return None


def _continuous(distinct: HostArray, fractional: list[int]) -> list[int]:
    """Return those of the ``fractional`` columns that tell nearly all the distinct rows apart.

    ``distinct`` has the shape (rows, columns).
    """
    present = {i: distinct[np.isfinite(distinct[:, i]), i] for i in fractional}
    return [
        i
        for i, column in present.items()
        if len(np.unique(column)) >= NEARLY_ALL * max(len(column), _FEWEST_DISTINCT)
    ]


def _constant_in_units(rows: HostArray, repeating: int, fractional: list[int]) -> int | None:
    """Return a continuous column that ``repeating`` determines, though not as a smooth function.

    ``rows`` has the shape (rows, columns), and the columns are known by their positions in it.
    """
    _, firsts, codes = np.unique(rows[:, repeating], return_index=True, return_inverse=True)
    for i in _continuous(rows[firsts], fractional):
        steps = np.sign(np.diff(rows[firsts, i]))
        is_erratic = np.mean(steps[1:] != steps[:-1]) > _FEWEST_TURNS
        if is_erratic and np.array_equal(rows[firsts, i][codes], rows[:, i]):
            return i
    return None


def _first_columns(sample: Sample) -> list[_Column]:
    """Return the columns in which rows are compared."""
    every = ((m, j) for m, variable in enumerate(sample.variables) for j in range(variable.width))
    return list(itertools.islice(every, MOST_COLUMNS_COMPARED))


def _with_fractions(columns: list[_Column], some_rows: Callable[[int], Array]) -> list[int]:
    """Return the positions of those columns whose first 20 sampled values are not all whole."""
    heads = {}
    for m, width in Counter(m for m, _ in columns).items():
        rows = some_rows(m)
        heads[m] = to_host(rows[: min(rows.shape[0], 20), :width])
    return [
        i
        for i, (m, j) in enumerate(columns)
        if heads[m].dtype.kind == "f" and (heads[m][:, j] % 1 > 0).any()
    ]


def _rows_in_a_band(
    sample: Sample, columns: list[_Column], repeating: _Column, probe: HostArray
) -> HostArray:
    """Return the rows in which one column lies in a narrow band, of shape (rows, columns).

    Random rows would seldom include a row together with its copies, but a band always does.
    ``probe`` is a sorted sample of the ``repeating`` column's values, by which the band is sized.
    """
    low, high, n = float(probe[0]), float(probe[-1]), sample.n
    if n > 2 * _ROWS_COMPARED and len(probe) > 2 * _STEPS_FOR_DENSITY:
        start, wanted = len(probe) // 3, len(probe) * _ROWS_COMPARED / n
        steps = max(int(wanted), _STEPS_FOR_DENSITY)
        low = float(probe[start])
        high = low + (float(probe[start + steps]) - low) * wanted / steps

    def pick(arrays: list[Array]) -> Sums:
        xp, values = namespace(arrays[0]), arrays[repeating[0]][:, repeating[1]]
        most, found = max(10 * _ROWS_COMPARED * values.shape[0] // n, 200), []
        for block in spans(values.shape[0], _ROWS_PER_BLOCK):
            inside = xp.nonzero((values[block] >= low) & (values[block] <= high))[0]
            found.append(inside[: min(inside.shape[0], most)] + block.start)
            if not (most := most - found[-1].shape[0]):
                break
        rows = xp.concat(found)
        picked = [as_float64(arrays[m][:, j][rows]) for m, j in columns]
        return {"rows": [to_host(xp.stack(picked, axis=1))]}

    return np.concatenate(sample.sum_partitions(pick)["rows"])
