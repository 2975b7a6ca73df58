"""A graph in the DOT language of Graphviz."""

from collections.abc import Sequence
from typing import TypeAlias

DrawnEdge: TypeAlias = tuple[int, int, bool, float | None]
"""These are the positions of an edge's two ends, whether it is unoriented, and its stability."""

_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "", "&": "&amp;"})


def dot(names: Sequence[str], edges: Sequence[DrawnEdge]) -> str:
    """Write the graph, with unoriented edges as dashed lines and stabilities as their labels."""
    lines = [f'  n{i} [label="{name.translate(_ESCAPES)}"];' for i, name in enumerate(names)]
    for parent, child, is_unoriented, stability in edges:
        style = ["style=dashed, dir=none"] if is_unoriented else []
        style += [] if stability is None else [f'label="{stability:.0%}"']
        attributes = f" [{', '.join(style)}]" if style else ""
        lines.append(f"  n{parent} -> n{child}{attributes};")
    return "\n".join(["digraph {", *lines, "}", ""])
