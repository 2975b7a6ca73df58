"""The picture of where one pair departs from independence."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.plots import LITERAL, axes_or_new, optional_import
from nmhsic._results.map_plots import shortened

_ROWS_PER_CELL = 6
"""Bands of numbers are merged until a cell holds about this many rows on average."""
_MOST_TICKS, _MOST_SINGLE_VALUES = 9, 12
"""An axis of intervals gets at most 9 ticks, and up to 12 values always get a band each."""
_NOTABLE = 2.5
"""A cell gets a dot if its count is this many standard deviations from the expected one."""


def plot_cells(
    ax: Any,
    observed: HostArray,
    expected: HostArray,
    axes: Sequence[dict[str, Any]],
    names: Sequence[str],
    title: str,
) -> Any:
    """Colour each cell by its rows over those expected, which is a scale that n does not change.

    The counts have the shape (bands, bands), and come with their ``axes`` from `stored_cells`.
    """
    ax = axes_or_new(ax, (7, 5.5))
    most_bands = max(3, round(math.sqrt(observed.sum() / _ROWS_PER_CELL)))
    for side, (axis, name, drawn_axis) in enumerate(
        zip(axes, names, (ax.xaxis, ax.yaxis), strict=True)
    ):
        starts, ticks, labels = _ticks(axis, observed.sum(axis=1 - side), most_bands)
        observed, expected = (
            np.add.reduceat(cells, starts, side) for cells in (observed, expected)
        )
        is_crowded = side == 0 and sum(map(len, labels)) > 50
        drawn_axis.set_ticks(ticks, labels, rotation=90 * is_crowded, fontsize="small", **LITERAL)
        drawn_axis.set_label_text(shortened(name, 60), **LITERAL)

    # One more row in each count keeps the ratio of a nearly empty cell moderate.
    ratios = np.log2((observed + 1) / (expected + 1))
    # The cube root of a Poisson count's square is nearly normal, even when the count is small.
    residuals = (
        1.5 * (observed ** (2 / 3) - expected ** (2 / 3)) / np.maximum(expected, 1) ** (1 / 6)
    )
    is_notable = np.abs(residuals) > _NOTABLE
    limit = np.clip(np.abs(ratios[is_notable]).max() if is_notable.any() else 1.0, 0.02, 3)
    mesh = ax.pcolormesh(ratios.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
    dots = np.where(np.abs(ratios[is_notable]) > 0.6 * limit, "white", "black")
    ax.scatter(*(np.argwhere(is_notable).T + 0.5), s=5, c=dots.tolist(), alpha=0.7, linewidths=0)
    ticker = optional_import("matplotlib.ticker", "plot")
    as_ratio = ticker.FuncFormatter(lambda exponent, _: f"{2**exponent:.3g}×")
    steps = ticker.MaxNLocator(6, integer=bool(limit >= 1))
    label = "rows, over those expected under independence"
    ax.figure.colorbar(mesh, ax=ax, label=label, format=as_ratio, ticks=steps)
    ax.set_title(
        f"{title}\nDots: over {_NOTABLE} standard deviations from the expected", fontsize="medium"
    )
    return ax


def _ticks(
    axis: dict[str, Any], counts: HostArray, most_bands: int
) -> tuple[HostArray, HostArray, list[str]]:
    """Return the first stored band of each band that is drawn, and the ticks with their labels.

    ``counts`` has the rows in each stored band, in the shape (bands,).
    """
    edges, values = axis.get("edges"), axis.get("values", ())
    if len(values) > max(most_bands, _MOST_SINGLE_VALUES):
        edges = np.concatenate([values[:1], (values[:-1] + values[1:]) / 2, values[-1:]])
    if edges is not None:
        starts = np.arange(len(edges) - 1)
        if len(starts) > most_bands:  # few rows: wider bands, with about as many in each
            before = (np.cumsum(counts) - counts / 2)[starts] / counts.sum()
            starts = np.unique((before * most_bands).astype(int), return_index=True)[1]
        ticks = np.unique(np.linspace(0, len(starts), _MOST_TICKS).round().astype(int))
        return starts, ticks, _formatted(np.append(edges[starts], edges[-1])[ticks])
    labels = axis.get("labels") or [f"{value:,.12g}" for value in values]
    starts = np.arange(len(labels))
    return starts, starts + 0.5, [shortened(label, 20) for label in labels]


def _formatted(values: HostArray) -> list[str]:
    """Round rising values to about a tenth of their distance from their neighbours."""
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:]).clip(1e-300, 1e300)
    places = (1 - np.floor(np.log10(nearest))).astype(int).tolist()
    rounded = (
        round(value, place) + 0.0 for value, place in zip(values.tolist(), places, strict=True)
    )
    return [f"{value:,.15g}" for value in rounded]
