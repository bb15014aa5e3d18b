"""A network as it is printed: a row for each node."""

from __future__ import annotations

from collections.abc import Sequence

from .lowering import describe_shape
from .nodes import IMAGES, PlainNode


def _row(nodes: Sequence[PlainNode], node: PlainNode) -> tuple[str, str, str, str]:
    first, *others = ("input" if k == IMAGES else nodes[k].name for k in node.reads)
    details = [] if node.reads[0] == node.index - 1 else [f"of {first}"]
    details += node.details
    details += [f"{'plus' if node.is_sum else 'and'} {name}" for name in others]
    is_flat = node.out_shape[:2] == (1, 1)
    shape = describe_shape(node.out_shape[2:] if is_flat else node.out_shape)
    count = sum(min(use.size, use.parameter.size) for use in node.uses.values())
    return node.name, ", ".join(details), shape, f"{count:,}" if count else ""


def table(nodes: Sequence[PlainNode], size: int) -> str:
    rows = [("layer", "", "output", "parameters")]
    rows.append(("input", "", describe_shape(nodes[0].in_shapes[0]), ""))
    rows += [_row(nodes, node) for node in nodes]
    rows.append(("total", "", "", f"{size:,}"))
    names = max(9, *(len(row[0]) + 1 for row in rows))
    details = max(len(row[1]) for row in rows)
    return "\n".join(f"{a:<{names}}{b:<{details}}{c:>14}{d:>13}".rstrip() for a, b, c, d in rows)
