"""A network's layers, their shapes, and where their parameters lie in the flat vector θ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support import checks
from ..support.arrays import Array, as_real_array, at_home, namespace, spans
from .layers import Dense, Layer
from .lowering import describe_shape, lower
from .nodes import Affine, Mixing, Node, Shape
from .presets import PRESETS

_DRAWN_AT_ONCE = 2**16


def image_shape(name: str, shape: Sequence[int]) -> Shape:
    """(height, width, channels), from that or from (height, width)."""
    if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
        raise ValueError(f"{name} must be (height, width, channels), not {shape!r}")
    sizes = [checks.integer(f"each size in {name}", size, 1) for size in (*shape, 1)]
    return sizes[0], sizes[1], sizes[2]


class Network:
    """The shape of a network; its weights are a separate flat vector θ.

    θ holds W and then b for each layer, a Residual's body before its shortcut. Filters are (out,
    height, width, in); dense weights are (out, in), over an input flattened as (height, width,
    channels).

    >>> import gpunewton as gn
    >>> net = gn.Network((28, 28, 1), [gn.Conv(32, 5, pool=2), gn.Dense(10)])
    >>> net.size, net.init(seed=0).shape
    (63562, (63562,))
    """

    def __init__(self, input_shape: Sequence[int], layers: Sequence[Layer]) -> None:
        if not isinstance(layers, list | tuple):
            raise ValueError(f"layers must be a list of layers, not {layers!r}")
        self.input_shape = image_shape("input_shape", input_shape)
        self.layers = tuple(layers)
        self.nodes = lower(self.layers, self.input_shape)
        affines = (node for node in self.nodes if isinstance(node, Affine))
        self.affines = sorted(affines, key=lambda node: node.offset)
        self.size = sum(node.parameter_count for node in self.affines)
        self.classes = self.nodes[-1].filters

    def __getstate__(self) -> dict[str, Any]:
        return {"input_shape": self.input_shape, "layers": self.layers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Network.__init__(self, state["input_shape"], state["layers"])

    @classmethod
    def preset(cls, name: str, input_shape: Sequence[int], classes: int = 10) -> Network:
        """A network by its name; docs/api.md lists them."""
        hidden = PRESETS[checks.one_of("the network's name", name, PRESETS)]
        return cls(input_shape, [*hidden, Dense(checks.integer("classes", classes, 1))])

    def init(self, seed: int | None = 0) -> np.ndarray:
        """θ with He-initialised weights and zero biases, in float64."""
        return self.draw_weights(seed, np.float64)

    def draw_weights(self, seed: int | None, dtype: Any) -> np.ndarray:
        """With no normalisation, each Residual would double the variance. So its body starts
        small: all of them together add about as much as one would."""
        rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, 0))
        theta, sums = np.zeros(self.size, dtype), [n for n in self.nodes if n.addend is not None]
        body_ends = set()
        for node in sums:
            while (
                isinstance(node, Mixing)
                and self.nodes[node.source].layer == node.layer
                and node.source >= 0
            ):
                node = self.nodes[node.source]
            body_ends.add(node)
        for node in self.affines:
            weights = node.split(theta)[0].reshape(-1)
            variance = 2 / node.depth / (2 * len(sums) if node in body_ends else 1)
            for span in spans(len(weights), _DRAWN_AT_ONCE):
                weights[span] = rng.standard_normal(span.stop - span.start) * math.sqrt(variance)
        return theta

    def frozen_layers(self, trainable: object) -> int:
        """How many of the first layers do not train. A pool at the border counts as frozen."""
        if isinstance(trainable, str):
            name = checks.one_of("trainable, unless a count,", trainable, ("auto", "head", "all"))
            trainable = 1 if name == "head" else len(self.layers)
        count = checks.integer("trainable, as a count of layers,", trainable, 1, len(self.layers))
        return min(node.layer for node in self.affines if node.layer >= len(self.layers) - count)

    def nodes_before(self, layer: int) -> int:
        return sum(node.layer < layer for node in self.nodes)

    def parameters_before(self, layer: int) -> int:
        return sum(node.parameter_count for node in self.affines if node.layer < layer)

    def check_vector(self, name: str, vector: Array) -> Array:
        vector = as_real_array(name, vector)
        if vector.shape != (self.size,):
            raise ValueError(
                f"{name} must have shape ({self.size},), the network's size, not {vector.shape}"
            )
        return vector

    def unpack(self, theta: Array) -> list[tuple[Array, Array]]:
        """(W, b) for each Conv and Dense, as views of θ."""
        theta = self.check_vector("theta", theta)
        parts = ((node, *node.split(theta)) for node in self.affines)
        return [(weights.reshape(node.weight_shape), bias) for node, weights, bias in parts]

    def pack(self, parameters: Sequence[tuple[Array, Array]]) -> Array:
        """θ from (W, b) for each Conv and Dense."""
        parts = [as_real_array("parameters", part) for pair in parameters for part in pair]
        expected = [
            shape for node in self.affines for shape in (node.weight_shape, (node.filters,))
        ]
        found = [part.shape for part in parts]
        if found != expected:
            raise ValueError(f"parameters must be (W, b) pairs of shapes {expected}, not {found}")
        with at_home(parts[0]):
            return namespace(parts[0]).concatenate([part.ravel() for part in parts])

    def __eq__(self, other: object) -> bool:
        own = self.input_shape, self.nodes
        return isinstance(other, Network) and own == (other.input_shape, other.nodes)

    def __hash__(self) -> int:
        return hash(self.nodes)

    def __repr__(self) -> str:
        return f"Network({self.input_shape}, {list(self.layers)})"

    def _details(self, node: Node) -> str:
        names = [each.name for each in self.nodes] + ["input"]
        parts = [f"of {names[node.source]}"] * (node.source != node.index - 1)
        if isinstance(node, Mixing) and node.size * node.window_width > 1:
            parts.append(f"{'mean' if node.mean else 'max'} of {node.size}x{node.window_width}")
        elif isinstance(node, Affine) and not node.dense:
            parts.append(f"{node.size}x{node.size}")
        parts += [f"stride {node.stride}"] * (node.stride > 1) + [f"padding {node.pad}"] * (
            node.pad > 0
        )
        if isinstance(node, Affine) and not node.dense:
            parts += [f"pool {node.pool}"] * (node.pool > 1) + ["no ReLU"] * (not node.relu)
        return ", ".join(parts + ([] if node.addend is None else [f"plus {names[node.addend]}"]))

    def __str__(self) -> str:
        rows = [
            ("layer", "", "output", "parameters"),
            ("input", "", describe_shape(self.input_shape), ""),
        ]
        for node in self.nodes:
            shape, count = node.out_shape[:], ""
            if isinstance(node, Affine):
                count = f"{node.parameter_count:,}"
            flat = isinstance(node, Affine) and node.dense
            rows.append((node.name, self._details(node), describe_shape(shape[2 * flat :]), count))
        rows.append(("total", "", "", f"{self.size:,}"))
        wide = max(len(row[1]) for row in rows)
        return "\n".join(f"{a:<9}{b:<{wide}}{c:>14}{d:>13}".rstrip() for a, b, c, d in rows)
