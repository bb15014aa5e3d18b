"""Turns a tree of layers into a list of nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .layers import AvgPool, Conv, Dense, GlobalAvgPool, Layer, Pool, Residual
from .nodes import IMAGES, Affine, Mixing, Node, Shape

MAX_ELEMENTS = 2**31 - 1  # of θ, and of any array that belongs to one image
_MAX_NESTING = 32


def describe_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def _out_sides(shape: Shape, size: int, stride: int, padding: int, pool: int = 1) -> dict[str, int]:
    height, width = (((side + padding - size) // stride + 1) // pool for side in shape[:2])
    if min(height, width) < 1:
        raise ValueError(
            f"shrinks its {shape[0]}x{shape[1]} input to nothing; "
            "use larger images, more padding, or less pooling and stride"
        )
    return {
        "size": size,
        "stride": stride,
        "pad": padding // 2,
        "out_height": height,
        "out_width": width,
    }


class _Lowering:
    def __init__(self, input_shape: Shape) -> None:
        self.nodes: list[Node] = []
        self.layer = 0
        self._input_shape, self._parameters = input_shape, 0
        self._counts = {Affine: 0, Mixing: 0}

    def _shape(self, source: int) -> Shape:
        return self._input_shape if source == IMAGES else self.nodes[source].out_shape

    def _append(self, kind: Any, word: str, source: int, **fields: Any) -> int:
        height, width, channels = self._shape(source)
        own = {"height": height, "width": width, "channels": channels, "filters": channels}
        own |= {"offset": self._parameters} if kind is Affine else {}
        self._counts[kind] += 1
        name, index = f"{word}{self._counts[kind]}", len(self.nodes)
        node = kind(name=name, index=index, layer=self.layer, source=source, **own | fields)
        largest = max(node.inputs, node.outputs)
        if kind is Affine:
            self._parameters += node.parameter_count
            largest = max(largest, self._parameters, node.positions * max(node.depth, node.filters))
        if largest > MAX_ELEMENTS:
            raise ValueError(
                f"is too large: the limit is {MAX_ELEMENTS:,} parameters in all, "
                "and as many values an image in any layer"
            )
        self.nodes.append(node)
        return index

    def dense(self, layer: Dense, source: int, relu: bool) -> int:
        flat = {"height": 1, "width": 1, "channels": math.prod(self._shape(source))}
        return self._append(
            Affine, "dense", source, filters=layer.units, dense=True, relu=relu, **flat
        )

    def spatial(self, layer: Layer, source: int, nesting: int = 0) -> int:
        shape = self._shape(source)
        if isinstance(layer, Conv):
            padding = layer.size - 1 if isinstance(layer.padding, str) else 2 * layer.padding
            sides = _out_sides(shape, layer.size, layer.stride, padding, layer.pool)
            own = {"filters": layer.filters, "pool": layer.pool, "relu": layer.relu}
            return self._append(Affine, "conv", source, **own, **sides)
        if isinstance(layer, Pool):
            sides = _out_sides(shape, layer.size, layer.stride or 1, 2 * layer.padding)
            mean = isinstance(layer, AvgPool)
            return self._append(Mixing, "pool", source, mean=mean, window_width=layer.size, **sides)
        if isinstance(layer, GlobalAvgPool):
            return self._append(
                Mixing, "pool", source, mean=True, size=shape[0], window_width=shape[1]
            )
        if not isinstance(layer, Residual):
            raise ValueError(f"holds {layer!r}, where only a Conv, a pool or a Residual can stand")
        if nesting == _MAX_NESTING:
            raise ValueError(f"is nested more than {_MAX_NESTING} deep")
        return self._residual(layer, source, nesting + 1)

    def _residual(self, layer: Residual, source: int, nesting: int) -> int:
        ends = [source, source]
        for side, branch in enumerate((layer.body, layer.shortcut)):
            for each in branch:
                ends[side] = self.spatial(each, ends[side], nesting)
        body, shortcut = ends
        if self._shape(body) != self._shape(shortcut):
            raise ValueError(
                f"adds a body of {describe_shape(self._shape(body))} to a shortcut of "
                f"{describe_shape(self._shape(shortcut))}; give it a shortcut of the body's shape"
            )
        last = self.nodes[body]
        if last.relu:
            out_height, out_width, _ = last.out_shape
            sides = {"out_height": out_height, "out_width": out_width}
            return self._append(Mixing, "add", body, addend=shortcut, relu=True, **sides)

        # The body's last node takes over the addition, so it moves behind the shortcut.
        def earlier(index: Any) -> Any:
            return index - 1 if index is not None and index > body else index

        self.nodes[body:] = [
            replace(
                node, index=node.index - 1, source=earlier(node.source), addend=earlier(node.addend)
            )
            for node in self.nodes[body + 1 :]
        ]
        self.nodes.append(replace(last, index=len(self.nodes), addend=earlier(shortcut), relu=True))
        return len(self.nodes) - 1


def lower(layers: Sequence[Layer], input_shape: Shape) -> tuple[Node, ...]:
    """Each node comes after those that it reads, and the last gives the outputs."""
    lowering, source = _Lowering(input_shape), IMAGES
    for number, layer in enumerate(layers, 1):
        lowering.layer = number - 1
        if not isinstance(layer, Layer):
            raise ValueError(
                f"layer {number} must be a Conv, Dense, pool or Residual, not {layer!r}"
            )
        if number > 1 and isinstance(layers[number - 2], Dense) and not isinstance(layer, Dense):
            kind = type(layer).__name__
            raise ValueError(f"layer {number} is a {kind} after a Dense; put every Dense last")
        try:
            if isinstance(layer, Dense):
                source = lowering.dense(layer, source, relu=number < len(layers))
            else:
                source = lowering.spatial(layer, source)
        except ValueError as error:
            named = "a Residual" if isinstance(layer, Residual) else layer
            raise ValueError(f"layer {number}, {named}, {error}") from None
    if not layers or not isinstance(layers[-1], Dense):
        raise ValueError("the last layer must be a Dense with one unit a class")
    return tuple(lowering.nodes)
