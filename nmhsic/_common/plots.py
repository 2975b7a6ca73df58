"""What all pictures share. Matplotlib is imported on first use."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FILL, ACCENT, MUTED = "#9dbcd4", "#b2182b", "#555555"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Under these text options, a column name with a dollar sign is not read as mathematics."""


def optional_import(module: str, extra: str) -> ModuleType:
    """Import a module, or raise an error that names the package's extra which provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f"This needs {package}, which comes with the extra {extra!r}: pip install {package}"
        ) from error


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """Return ``ax``, or the axes of a new figure of this size in inches, in the common style."""
    if ax is None:
        pyplot = optional_import("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
