"""The coarser tables of counts that a map keeps, so that it can draw any pair without the rows."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import Sample, Variable
from nmhsic._scores.scores.bins import MOST_LEVELS, Bins
from nmhsic._scores.scores.margins import reciprocal
from nmhsic._scores.sums.tables import Tables

_BYTES_KEPT = 2**26
"""The tables add about 64 MB to a result at most, unless the pairs are millions."""
_FEWEST_BANDS, _MOST_BANDS = 3, 32
"""Fewer bands could not show a curve, and more could not be told apart in a picture."""


class Cells:
    """The pairs' tables with their bins merged into bands. More pairs get fewer bands."""

    def __init__(self, sample: Sample, bins: Mapping[int, Bins], pairs: HostArray) -> None:
        dtype = np.min_scalar_type(sample.n)
        per_cell = max(len(pairs), 1) * (dtype.itemsize + 4 * sample.is_grouped)
        count = min(max(math.isqrt(_BYTES_KEPT // per_cell), _FEWEST_BANDS), _MOST_BANDS)
        self._bands, axes = np.zeros((len(sample.variables), MOST_LEVELS + 1), int), {}
        for m, column in bins.items():
            self._bands[m, : column.count], axes[m] = _bands(sample.variables[m], column, count)
        shape = (len(pairs), count, count)
        self.kept: dict[str, Any] = {
            "pairs": pairs.astype(np.int32),
            "observed": np.zeros(shape, dtype),
            "expected": np.zeros(shape, np.float32) if sample.n_groups > 1 else None,
            "axes": axes,
        }
        """The result stores this, so it holds only plain types that any release can unpickle.

        The counts have the shape (pairs, bands, bands). Each column's axis has ``labels``,
        ``values`` or ``edges``. Times also have ``is_date``, and a category may be
        ``is_unordered``. In a survey, each counted row is ``worth`` so many effective ones.
        """

    def record(self, tables: Tables, backend: ArrayBackend) -> None:
        """Keep a batch's counts, and with groups those expected under independence."""
        batch, counts = tables.batch, tables.counts
        of_x, of_y = (self._bands[batch.pairs[:, k], : batch.shape[1 + k]] for k in (0, 1))
        size, observed = self.kept["observed"].shape[1], counts[:, 0, :, :]
        if counts.shape[1] > 1:
            rows, columns = (side.counts[side.of_pair] for side in (tables.x, tables.y))
            expected = rows.mT @ (columns * reciprocal(columns.sum(axis=2, keepdims=True)))
            self.kept["expected"][batch.positions] = backend.on_host.merge_cells(
                expected, of_x, of_y, size
            )
            observed = backend.xp.sum(counts, axis=1, dtype=backend.xp.float64)
        self.kept["observed"][batch.positions] = to_host(
            backend.merge_cells(observed, of_x, of_y, size)
        )
        self.kept["pairs"][batch.positions] = batch.pairs[:, ::-1]  # merging transposes a table


def renumbered(kept: dict[str, Any], numbers: HostArray) -> dict[str, Any]:
    """Give the pairs of `Cells.kept` new numbers. ``counted`` then says where their axes are."""
    pairs = numbers[kept["pairs"]].astype(np.int32)
    return {"counted": kept["pairs"]} | kept | {"pairs": pairs}


def stored_cells(
    kept: list[dict[str, Any]] | dict[str, Any] | None, pair: list[int]
) -> tuple[HostArray, HostArray, list[dict[str, Any]]] | None:
    """Return a pair's observed and expected counts, of shape (bands, bands), and its two axes.

    ``kept`` has a `Cells.kept` for each batch of pairs, or in a stored map may be just one. Return
    None if none of the pair's rows were counted.
    """
    if isinstance(kept, list):
        return next(filter(None, (stored_cells(batch, pair) for batch in kept)), None)
    if kept is None or not (is_pair := np.isin(kept["pairs"], pair).all(axis=1)).any():
        return None
    i = int(is_pair.argmax())
    if not (observed := kept["observed"][i] * kept.get("worth", 1.0)).any():
        return None
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / observed.sum()
    if kept["expected"] is not None:
        expected = kept["expected"][i]
    axes = [kept["axes"][m] for m in kept.get("counted", kept["pairs"])[i].tolist()]
    if kept["pairs"][i, 0] != pair[0]:
        return observed.T, expected.T, axes[::-1]
    return observed, expected, axes


@functools.cache
def _evenly(n_bins: int, count: int) -> tuple[HostArray, HostArray]:
    """Deal bins out into so many bands. Return each bin's band, and each band's first bin."""
    bands = np.arange(n_bins) * count // n_bins
    return bands, np.searchsorted(bands, np.arange(count))


def _bands(variable: Variable, bins: Bins, most: int) -> tuple[HostArray, dict[str, Any]]:
    """Return each bin's band, of shape (bins,), and the axis that says what the bands stand for."""
    count, levels = min(bins.count, most), variable.levels[0]
    bands, starts = _evenly(bins.count, count)
    unit = {"is_date": not variable.is_duration} if variable.is_in_seconds else {}
    if levels is None and (count < bins.count or bins.ranges.any()):
        edges = np.concatenate([variable.low, bins.cuts[starts[1:] - 1], variable.high])
        return bands, {"edges": edges + variable.offset} | unit
    if levels is None:
        return bands, {"values": bins.means[:count] + variable.offset} | unit
    if bins.is_ordered:
        ends = np.append(starts[1:], bins.count) - 1
        limits = (
            dict.fromkeys([str(levels[a]), str(levels[b])])
            for a, b in zip(starts, ends, strict=True)
        )
        return bands, {"labels": [" to ".join(limit) for limit in limits]}
    order = np.argsort(-bins.shares[: bins.count], kind="stable")
    labels = [str(levels[code]) for code in order[:count]]
    if count < bins.count:
        labels[-1] = f"{bins.count - count + 1} others"
    return np.argsort(order).clip(None, count - 1), {"labels": labels, "is_unordered": True}
