"""The picture of a test."""

import math
from typing import Any

from nmhsic._common.arrays import HostArray
from nmhsic._common.plots import ACCENT, FILL, LITERAL, MUTED, axes_or_new


def plot_null(
    ax: Any,
    title: str,
    statistic: float,
    critical_value: float,
    histogram: tuple[HostArray, HostArray] | None,
) -> Any:
    ax = axes_or_new(ax, (6, 3.5))
    position, label = statistic, f"observed, {statistic:.3g}"
    if histogram is not None:
        edges, density = histogram
        ax.stairs(density, edges, fill=True, color=FILL, label="under independence")
        if statistic > (limit := edges[-1] + 2 * (edges[-1] - edges[0])):
            position, label = limit, f"{label} (off the scale)"
    if math.isfinite(critical_value):
        ax.axvline(critical_value, color=MUTED, linestyle="--", label="critical value")
    ax.axvline(position, color=ACCENT, label=label)
    ax.set(xlabel="statistic", ylabel="density")
    ax.set_title(title, **LITERAL)
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3, frameon=False, fontsize="small"
    )
    return ax
