"""Pictures of a dependence map."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.plots import ACCENT, LITERAL, MUTED, axes_or_new, optional_import
from nmhsic._scores.describe.shape import SHAPES

_GREY, _BLUE, _GREEN = "#e3e3e3", "#2166ac", "#41ab5d"
_UNSIGNED, _UNFOUND = "other shapes, and categories", "not significant"
_COLOURS = {"rising": ACCENT, "falling": _BLUE, _UNSIGNED: _GREEN, _UNFOUND: "#c8c8c8"}
_LONGEST_LABEL = 28
"""A longer name is shortened to this many characters."""
_MOST_LABELS = 200
"""A heat map of more variables labels only some of them, and is ordered more roughly."""
_MOST_NUMBERED, _MOST_MARKED = 12, 40
"""Up to so many variables, the cells have room for their strengths, and for their marks."""
_MARKS = "↗↘∪◇∗⊙"
"""There is one mark for each of `SHAPES`."""


def clustered_order(strengths: HostArray) -> HostArray:
    """Return an order of the variables in which the dependent ones are neighbours.

    ``strengths`` has the shape (variables, variables). The order comes from average linkage.
    """
    from scipy.cluster import hierarchy

    distances = 1 - np.nan_to_num(strengths)[np.triu_indices(len(strengths), 1)]
    is_small = len(strengths) <= _MOST_LABELS
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=is_small))


def plot_matrix(
    ax: Any,
    names: Sequence[str],
    strengths: HostArray,
    shapes: HostArray,
    is_significant: HostArray,
    lags: HostArray,
    is_suspect: HostArray,
    level: str,
    reorder: bool,
) -> Any:
    """Draw the pairs' values, each of shape (variables, variables), as one heat map.

    ``shapes`` holds positions in `SHAPES`. It and ``lags`` are NaN where a pair has none.
    """
    count, labels = len(names), [shortened(name) for name in names]
    side = float(np.clip(2.5 + 0.25 * count, 4.5, 16))
    font = min(10.0, 0.9 * 72 * side / min(count, _MOST_LABELS))
    margin = max(map(len, labels)) * font / 120
    ax = axes_or_new(ax, (side + margin + 1.2, side + margin))
    order = clustered_order(np.where(is_significant, strengths, 0)) if reorder else np.arange(count)
    lags = np.nan_to_num(lags) * is_significant
    strengths, shapes, is_significant, lags, is_suspect = (
        matrix[np.ix_(order, order)]
        for matrix in (strengths, shapes, is_significant, lags, is_suspect)
    )
    is_tested = ~np.isnan(strengths) & ~np.eye(count, dtype=bool)
    _colour_cells(ax, is_tested, np.where(is_significant, strengths, np.nan), shapes)
    ticks = np.arange(0, count, -(-count // _MOST_LABELS))
    shown = [labels[m] for m in order[ticks]]
    ax.set_xticks(ticks, shown, rotation=90, fontsize=font, **LITERAL)
    ax.set_yticks(ticks, shown, fontsize=font, **LITERAL)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    title = f"Grey: not significant at {level}"
    if count <= _MOST_MARKED:
        for i, j in np.argwhere(is_tested):
            marks = "" if np.isnan(shapes[i, j]) else _MARKS[int(shapes[i, j])]
            if lags[i, j]:
                marks += f"{lags[i, j]:+.0f}"
            if is_suspect[i, j]:
                marks += "?"
            lines = [marks] if marks else []
            if count <= _MOST_NUMBERED:
                lines.append(f"{strengths[i, j]:.2f}")
            colour = "white" if strengths[i, j] > 0.55 else "black"
            style = {"color": colour if is_significant[i, j] else "#888888", "fontsize": 8}
            ax.text(j, i, "\n".join(lines), ha="center", va="center", **style)
        found = np.unique(shapes[~np.isnan(shapes)]).astype(int)
        title += "\n" + "   ".join(f"{_MARKS[k]} {SHAPES[k]}" for k in found)
        if lags.any():
            title += "\n+k: the row leads the column by k steps"
        if is_suspect.any():
            title += "\n?: suspect"
    ax.set_title(title.strip(), fontsize="medium", **LITERAL)
    return ax


def _colour_cells(ax: Any, is_tested: HostArray, strengths: HostArray, shapes: HostArray) -> None:
    """Colour rising pairs red, falling ones blue, and the other significant ones green.

    The arrays have the shape (variables, variables). A pair that was tested is grey if its strength
    is NaN.
    """
    colours = optional_import("matplotlib.colors", "plot")
    grey, scale = colours.ListedColormap([_GREY]), colours.LinearSegmentedColormap.from_list
    signs = np.select(
        [shapes == SHAPES.index("rising"), shapes == SHAPES.index("falling")], [1, -1], np.nan
    )
    # Both scales start from a tint, so that a weak finding does not look like none.
    steps = [
        (0, "#053061"),
        (0.25, "#4393c3"),
        (0.5, "#cfe4f5"),
        (0.5, "#fdd9c4"),
        (0.75, "#d6604d"),
        (1, "#67001f"),
    ]
    ax.imshow(np.where(is_tested, 1.0, np.nan), grey, interpolation="nearest")
    layers = [
        (
            strengths,
            scale("other", ["#d3eecd", _GREEN, "#00441b"]),
            0,
            _UNSIGNED,
        ),
        (signs * strengths.clip(1e-2), scale("signed", steps), -1, "falling ← strength → rising"),
    ]
    for (values, colour_map, lowest, label), bottom in zip(layers, (0.0, 0.5), strict=True):
        image = ax.imshow(values, colour_map, vmin=lowest, vmax=1, interpolation="nearest")
        bar = ax.figure.colorbar(image, ax.inset_axes([1.03, bottom + 0.03, 0.03, 0.44]))
        bar.set_ticks(ticks := np.arange(lowest, 1.1, 0.5), labels=[f"{abs(t):g}" for t in ticks])
        bar.set_label(label, fontsize="small")


def plot_bars(
    ax: Any,
    labels: Sequence[str],
    strengths: HostArray,
    shapes: HostArray,
    is_significant: HostArray,
    title: str,
    level: str,
) -> Any:
    """Draw a bar for each of the strongest subsets that hold the target.

    ``strengths`` has the shape (3, bars), with the intervals' two ends. ``shapes`` holds names.
    """
    ax, places = axes_or_new(ax, (7, 2.2 + 0.25 * len(labels))), np.arange(len(labels))
    directions = np.where(is_significant, [_direction(shape) for shape in shapes], _UNFOUND)
    ax.barh(places, strengths[0], color=[_COLOURS[direction] for direction in directions])
    ax.hlines(places, *strengths[1:], color="black", linewidth=1)
    for place, end, shape in zip(places, np.fmax(strengths[0], strengths[2]), shapes, strict=True):
        if shape:
            placing = {"textcoords": "offset points", "va": "center"}
            ax.annotate(shape, (end, place), (4, 0), fontsize="small", **placing)
    ax.margins(x=0.12)
    ax.set_yticks(places, [shortened(label, 2 * _LONGEST_LABEL) for label in labels], **LITERAL)
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"strength and its interval, at {level}")
    ax.set_title(title, **LITERAL)
    _add_key(ax, directions, 3.5)
    return ax


def _direction(shape: str | None) -> str:
    return shape if shape in ("rising", "falling") else _UNSIGNED


def _add_key(ax: Any, directions: Collection[str], offset: float) -> None:
    """Explain the colours that are in use, so many lines of text from the bottom of the axes."""
    patch = optional_import("matplotlib.patches", "plot").Patch
    if keys := [patch(color=_COLOURS[key], label=key) for key in _COLOURS if key in directions]:
        placing = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": offset}
        ax.legend(handles=keys, ncols=2 + len(keys) % 2, frameon=False, **placing)


def plot_graph(
    ax: Any,
    names: Sequence[str],
    subsets: Sequence[Sequence[int]],
    strengths: HostArray,
    shapes: HostArray,
    lags: HostArray,
    title: str,
) -> Any:
    """Draw the variables on a circle. Among many, those without a line are left out.

    The arrays have the shape (subsets,). A pair has the colour of its direction, and with a lag it
    gets an arrow from the series that leads.
    """
    linked = sorted({m for members in subsets for m in members})
    shown = list(range(len(names))) if len(names) <= 30 else linked
    closeness = np.zeros((len(shown), len(shown)))
    for members, strength in zip(subsets, strengths, strict=True):
        block = np.ix_(*[np.searchsorted(shown, members)] * 2)
        closeness[block] = np.maximum(closeness[block], strength)
    order = [shown[i] for i in clustered_order(closeness)] if shown else []
    angles = dict(zip(order, np.linspace(0, 2 * np.pi, len(order), endpoint=False), strict=True))
    at = {m: np.array([np.cos(angle), np.sin(angle)]) for m, angle in angles.items()}

    ax = axes_or_new(ax, (8, 8))
    path, patches = (
        optional_import(f"matplotlib.{module}", "plot") for module in ("path", "patches")
    )
    directions = [_direction(shape) for shape in shapes]
    lines = list(zip(subsets, strengths, directions, lags, strict=True))
    for members, strength, direction, lag in reversed(lines):
        points, width = np.array([at[m] for m in members]), 0.6 + 5 * strength
        if len(members) == 2:  # bowed inwards, so that neighbours' lines do not hide in the circle
            curve = path.Path([points[0], 0.4 * points.mean(axis=0), points[1]], [1, 3, 3])
            colour = _COLOURS[direction]
            ax.add_patch(patches.PathPatch(curve, fill=False, color=colour, lw=width, alpha=0.6))
            if lag:
                _mark_lead(ax, points[:: int(np.sign(lag))], abs(lag), colour)
            continue
        centre = 0.7 * points.mean(axis=0)
        for point in points:
            ax.plot(
                *np.transpose([centre, point]), color=MUTED, lw=width / 2 + 0.5, ls="--", alpha=0.7
            )
        ax.plot(*centre, "^", color=MUTED, markersize=10, markeredgecolor="white", zorder=4)
    font, labels = min(10, 600 / max(len(order), 1)), {m: shortened(names[m]) for m in order}
    for m, angle in angles.items():
        is_left = np.cos(angle) < 0
        ax.plot(*at[m], "o", color=MUTED, zorder=3)
        rotation = np.degrees(angle) - 180 * is_left if len(order) > 8 else 0
        placing = {"ha": "right" if is_left else "left", "va": "center", "rotation_mode": "anchor"}
        ax.text(*1.06 * at[m], labels[m], rotation=rotation, fontsize=font, **placing, **LITERAL)
    reach = 1.1 / (1 - max(map(len, labels.values()), default=0) * font / 460)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    key = "lines: pairs"
    if any(len(members) == 3 for members in subsets):
        key += "; triangles: three-way interactions"
    if lags.any():
        key += "; arrows: leads, in steps"
    ax.set_title(f"{title}\n{key if subsets else 'nothing'}", fontsize="medium", **LITERAL)
    _add_key(ax, {direction for members, _, direction, _ in lines if len(members) == 2}, 0)
    return ax


def _mark_lead(ax: Any, ends: HostArray, steps: float, colour: str) -> None:
    """Put an arrow on the middle of the bowed line between ``ends``, of shape (2, 2)."""
    middle, along = 0.7 * ends.mean(axis=0), ends[1] - ends[0]
    along = 0.06 * along / np.linalg.norm(along)
    arrow = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 22}
    ax.annotate("", middle + along, middle - along, arrowprops=arrow)
    ax.annotate(f"{steps:.0f}", middle, (6, 8), textcoords="offset points", color=colour)


def shortened(label: str, most: int = _LONGEST_LABEL) -> str:
    """Cut the middle out of a long label, since long names tend to differ at their ends."""
    return label if len(label) <= most else f"{label[: most // 2 - 1]}…{label[-most // 2 :]}"
