"""The picture of a test, and what all pictures share. Matplotlib is imported on first use."""

import importlib
import math
from typing import Any

import numpy as np

from nmhsic._arrays import HostArray
from nmhsic._mixture import ChiSquareMixture

FILL, ACCENT, MUTED = "#9dbcd4", "#b2182b", "#555555"
LITERAL = {"parse_math": False, "usetex": False}
"""Text options under which a column name with a dollar sign stays text."""


def optional_import(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the extra {extra!r}: pip install {package}"
        ) from error


def axes_or_new(ax: Any, size: tuple[float, float]) -> Any:
    if ax is None:
        pyplot = optional_import("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def null_density(law: ChiSquareMixture) -> tuple[HostArray, HostArray]:
    """Bin edges over the bulk of a law, and its mean density in each bin."""
    low = max(law.offset, law.mean - 4 * math.sqrt(law.variance))
    edges = np.linspace(low, law.isf(0.001), 81)
    return edges, -np.diff(np.exp([law.log_sf(x) for x in edges])) / np.diff(edges)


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
