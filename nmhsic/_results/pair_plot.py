"""The picture of where one pair departs from independence."""

import datetime
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class PairPicture:
    """This is all that Python or R needs to draw a pair. Each list has an entry for each axis."""

    ratios: HostArray
    """Each cell's rows over those expected, as a base-2 logarithm, of shape (across, upwards)."""
    is_notable: HostArray
    limit: float
    """The colours are at their strongest for this ratio."""
    names: list[str]
    ticks: list[HostArray]
    labels: list[tuple[str, ...]]
    title: str

    @classmethod
    def of(
        cls,
        observed: HostArray,
        expected: HostArray,
        axes: Sequence[dict[str, Any]],
        names: Sequence[str],
        title: str,
    ) -> "PairPicture":
        """Lay out what `stored_cells` returns. The ratios are a scale that n does not change."""
        most_bands = max(3, round(math.sqrt(observed.sum() / _ROWS_PER_CELL)))
        sides = [_ticks(axes[k], observed.sum(axis=1 - k), most_bands) for k in (0, 1)]
        for k, (starts, _, _) in enumerate(sides):
            observed, expected = (
                np.add.reduceat(cells, starts, k) for cells in (observed, expected)
            )
        # One more row in each count keeps the ratio of a nearly empty cell moderate.
        ratios = np.log2((observed + 1) / (expected + 1))
        # The cube root of a Poisson count's square is nearly normal, even when the count is small.
        residuals = (
            1.5 * (observed ** (2 / 3) - expected ** (2 / 3)) / np.maximum(expected, 1) ** (1 / 6)
        )
        is_notable = np.abs(residuals) > _NOTABLE
        limit = np.clip(np.abs(ratios[is_notable]).max() if is_notable.any() else 1.0, 0.02, 3)
        return cls(
            ratios,
            is_notable,
            float(limit),
            [shortened(name, 60) for name in names],
            [ticks for _, ticks, _ in sides],
            [tuple(labels) for _, _, labels in sides],
            f"{title}\nDots: over {_NOTABLE} standard deviations from the expected",
        )

    def draw(self, ax: Any) -> Any:
        ax, ratios, limit = axes_or_new(ax, (7, 5.5)), self.ratios, self.limit
        for k, axis in enumerate((ax.xaxis, ax.yaxis)):
            is_crowded = k == 0 and sum(map(len, self.labels[k])) > 50
            style = {"rotation": 90 * is_crowded, "fontsize": "small"} | LITERAL
            axis.set_ticks(self.ticks[k], self.labels[k], **style)
            axis.set_label_text(self.names[k], **LITERAL)
        mesh = ax.pcolormesh(ratios.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
        dots = np.where(np.abs(ratios[self.is_notable]) > 0.6 * limit, "white", "black").tolist()
        ax.scatter(*(np.argwhere(self.is_notable).T + 0.5), s=5, c=dots, alpha=0.7, linewidths=0)
        ticker = optional_import("matplotlib.ticker", "plot")
        as_ratio = ticker.FuncFormatter(lambda exponent, _: f"{2**exponent:.3g}×")
        steps = ticker.MaxNLocator(6, integer=limit >= 1)
        label = "rows, over those expected under independence"
        ax.figure.colorbar(mesh, ax=ax, label=label, format=as_ratio, ticks=steps)
        ax.set_title(self.title, fontsize="medium", **LITERAL)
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
    as_times = functools.partial(_as_times, is_date=axis["is_date"]) if "is_date" in axis else None
    if edges is not None:
        starts = np.arange(len(edges) - 1)
        if len(starts) > most_bands:  # few rows: wider bands, with about as many in each
            before = (np.cumsum(counts) - counts / 2)[starts] / counts.sum()
            starts = np.unique((before * most_bands).astype(int), return_index=True)[1]
        ticks = np.unique(np.linspace(0, len(starts), _MOST_TICKS).round().astype(int))
        return starts, ticks, (as_times or _formatted)(np.append(edges[starts], edges[-1])[ticks])
    labels = axis.get("labels") or (
        as_times(values) if as_times else [f"{value:,.12g}" for value in values]
    )
    starts = np.arange(len(labels))
    return starts, starts + 0.5, [shortened(label, 24) for label in labels]


def _as_times(seconds: HostArray, is_date: bool) -> list[str]:
    """Write rising dates or durations. Dates get the coarsest unit that tells them apart."""
    if not is_date:
        places = 0 if np.ptp(seconds) > 60 else 6
        return [str(datetime.timedelta(seconds=round(value, places))) for value in seconds.tolist()]
    for unit, factor in [("D", 1 / 86_400), ("m", 1 / 60), ("s", 1), ("ms", 1000)]:
        texts = np.floor(seconds * factor + 1e-6).astype(np.int64).astype(f"M8[{unit}]").astype(str)
        if len(set(texts)) == len(set(seconds)):
            break
    return [text.replace("T", " ") for text in texts.tolist()]


def _formatted(values: HostArray) -> list[str]:
    """Round rising values to about a tenth of their distance from their neighbours."""
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:]).clip(1e-300, 1e300)
    places = (1 - np.floor(np.log10(nearest))).astype(int).tolist()
    rounded = (
        round(value, place) + 0.0 for value, place in zip(values.tolist(), places, strict=True)
    )
    return [f"{value:,.15g}" for value in rounded]
