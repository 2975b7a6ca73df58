"""A graph in the DOT language of Graphviz."""

from collections.abc import Sequence

_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "", "&": "&amp;"})


def dot(names: Sequence[str], edges: Sequence[tuple[int, int, bool, float | None]]) -> str:
    """An edge has its two ends, whether it is unoriented, and its stability."""
    lines = [f'  n{i} [label="{name.translate(_ESCAPES)}"];' for i, name in enumerate(names)]
    for parent, child, is_unoriented, stability in edges:
        style = ["style=dashed"] * is_unoriented
        style += [] if stability is None else [f'label="{stability:.0%}"']
        attributes = f" [{', '.join(style)}]" if style else ""
        lines.append(f"  n{parent} -> n{child}{attributes};")
    return "\n".join(["digraph {", *lines, "}", ""])
