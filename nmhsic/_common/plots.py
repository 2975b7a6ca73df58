"""What all pictures share. Matplotlib is imported on first use."""

import importlib
from typing import Any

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
