"""Rows that are copies of each other, as after a bad join. A test takes them for dependence."""

from collections.abc import Callable

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, namespace, spans, to_host
from nmhsic._common.warnings import warn
from nmhsic._data.sample import Sample, Sums

_ROWS = 2000
_ROWS_PER_BLOCK = 2**18
MOST_COLUMNS_COMPARED = 30
_SHARE_OF_COPIES = 0.2
_FEWEST_DISTINCT = 15
_NEARLY_ALL = 0.95
_STEPS_FOR_DENSITY = 10


def warn_of_repeated_rows(sample: Sample, some_rows: Callable[[int], Array]) -> None:
    """Warn only where two columns are so fine that no two rows would agree in both by chance.

    ``some_rows`` gives a fair sample of one variable's rows.
    """
    widths = [
        min(variable.width, MOST_COLUMNS_COMPARED)
        for variable in sample.variables[:MOST_COLUMNS_COMPARED]
    ]
    columns = [(m, j) for m, width in enumerate(widths) for j in range(width)][
        :MOST_COLUMNS_COMPARED
    ]
    heads = [
        to_host(some_rows(m)[: min(sample.n, 20), : widths[m]]) for m in range(columns[-1][0] + 1)
    ]
    fractional = [
        i
        for i, (m, j) in enumerate(columns)
        if heads[m].dtype.kind == "f" and (heads[m][:, j] % 1 > 0).any()
    ]
    if len(fractional) < 2:
        return
    m, j = key = columns[fractional[0]]
    xp = namespace(probe := some_rows(m)[:, j])
    values = xp.sort(probe[~xp.isnan(probe)])
    n_ties = to_host(xp.count_nonzero(values[1:] == values[:-1]))
    if values.shape[0] == sample.n and n_ties < _SHARE_OF_COPIES * (sample.n - 1):
        return  # the usual small sample, spared the rest
    rows = _band(sample, columns, key, to_host(values))
    if len(np.unique(rows[:, fractional[0]])) > (1 - _SHARE_OF_COPIES) * len(rows):
        return
    distinct = np.unique(np.nan_to_num(rows, nan=np.inf), axis=0)
    present = (column[np.isfinite(column)] for column in distinct[:, fractional].T)
    n_fine = sum(
        len(np.unique(column)) >= _NEARLY_ALL * max(len(column), _FEWEST_DISTINCT)
        for column in present
    )
    share = 1 - len(distinct) / len(rows)
    if n_fine > 1 and len(distinct) >= _FEWEST_DISTINCT and share >= _SHARE_OF_COPIES:
        warn(
            f"About {round(share, 1):.0%} of the rows repeat other rows, as after a bad join. The "
            "test takes copies for dependence, so drop them."
        )


def _band(
    sample: Sample, columns: list[tuple[int, int]], key: tuple[int, int], probe: HostArray
) -> HostArray:
    """Return some rows chosen by their values in ``key``, so that a row's copies come with it."""
    low, high, n = float(probe[0]), float(probe[-1]), sample.n
    if n > 2 * _ROWS and len(probe) > 2 * _STEPS_FOR_DENSITY:
        start, wanted = len(probe) // 3, len(probe) * _ROWS / n
        steps = max(int(wanted), _STEPS_FOR_DENSITY)
        low = float(probe[start])
        high = low + (float(probe[start + steps]) - low) * wanted / steps

    def pick(arrays: list[Array]) -> Sums:
        xp, values = namespace(arrays[0]), arrays[key[0]][:, key[1]]
        most, found = max(10 * _ROWS * values.shape[0] // n, 200), []
        for block in spans(values.shape[0], _ROWS_PER_BLOCK):
            inside = xp.nonzero((values[block] >= low) & (values[block] <= high))[0]
            found.append(inside[: min(inside.shape[0], most)] + block.start)
            if not (most := most - found[-1].shape[0]):
                break
        rows = xp.concat(found)
        picked = [as_float64(arrays[m][:, j][rows]) for m, j in columns]
        return {"rows": [to_host(xp.stack(picked, axis=1))]}

    return np.concatenate(sample.sum_partitions(pick)["rows"])
