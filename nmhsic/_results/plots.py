"""The picture of a test."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from nmhsic._common.arrays import HostArray
from nmhsic._common.plots import ACCENT, FILL, LITERAL, MUTED, axes_or_new
from nmhsic._common.text import format_pvalue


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


def plot_parts(
    ax: Any, title: str, labels: Sequence[str], log_pvalues: Sequence[float], alpha: float
) -> Any:
    ax = axes_or_new(ax, (7, 1.6 + 0.4 * len(labels)))
    lengths = [-log_pvalue / math.log(10) for log_pvalue in log_pvalues]
    bars = ax.barh(range(len(labels)), lengths, color=FILL)
    ax.bar_label(
        bars,
        [f"p = {format_pvalue(log_pvalue)}" for log_pvalue in log_pvalues],
        padding=3,
        fontsize="small",
    )
    ax.axvline(-math.log10(alpha), color=MUTED, linestyle="--")
    ax.set_yticks(range(len(labels)), [textwrap.fill(label, 32) for label in labels], **LITERAL)
    ax.set(xlim=(0, 1.3 * max(*lengths, 2 * -math.log10(alpha))), ylim=(len(labels) - 0.5, -0.5))
    ax.set_xlabel(f"−log₁₀ p, allowing for all parts (dashed: level {alpha:g})")
    ax.set_title(title, **LITERAL)
    return ax
