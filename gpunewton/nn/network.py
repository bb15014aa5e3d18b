"""A network's layers, their shapes, and where their parameters lie in the flat vector θ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support import checks
from ..support.arrays import Array, as_real_array, at_home, namespace

MAX_POOL = 181  # a pooling choice is stored in 16 bits
MAX_ELEMENTS = 2**31 - 1  # of θ, and of any array that belongs to one image


@dataclass(frozen=True)
class Conv:
    """Pad, convolve with `filters` square filters of `size`, ReLU, then max-pool by `pool`.

    `padding` is the zeros added on each side, or "same": size - 1 in all, the odd one last.
    """

    filters: int
    size: int
    stride: int = 1
    padding: int | str = "same"
    pool: int = 1

    def __post_init__(self) -> None:
        limits = {"filters": (1,), "size": (1,), "stride": (1,), "pool": (1, MAX_POOL)}
        if isinstance(self.padding, str):
            checks.one_of("Conv padding, unless an integer,", self.padding, ["same"])
        else:
            limits["padding"] = (0,)
        for name, limit in limits.items():
            value = checks.integer(f"Conv {name}", getattr(self, name), *limit)
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Dense:
    """A fully connected layer, with a ReLU unless it is the network's last."""

    units: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "units", checks.integer("Dense units", self.units, 1))


@dataclass(frozen=True)
class Stage:
    """A layer at its place in a network. A dense one is a 1x1 convolution of a 1x1 image."""

    index: int
    offset: int  # of its parameters in θ
    dense: bool
    channels: int
    filters: int
    height: int = 1
    width: int = 1
    size: int = 1
    stride: int = 1
    pad: int = 0  # above and to the left
    pool: int = 1
    out_height: int = 1
    out_width: int = 1
    relu: bool = True

    @property
    def name(self) -> str:
        return f"{'dense' if self.dense else 'conv'}{self.index + 1}"

    @property
    def inputs(self) -> int:
        return self.height * self.width * self.channels

    @property
    def windows(self) -> int:
        return self.out_height * self.out_width

    @property
    def positions(self) -> int:
        """The places of the filter that fall in some pooling window."""
        return self.windows * self.pool**2

    @property
    def outputs(self) -> int:
        return self.windows * self.filters

    @property
    def depth(self) -> int:
        """The values in one patch."""
        return self.size**2 * self.channels

    @property
    def multiply_adds(self) -> int:
        return self.positions * self.depth * self.filters

    @property
    def parameter_count(self) -> int:
        return self.filters * (self.depth + 1)

    def parameters(self, theta: Array) -> Array:
        return theta[self.offset : self.offset + self.parameter_count]

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Views of W, as (filters, depth), and of b."""
        own = self.parameters(theta)
        return own[: -self.filters].reshape(self.filters, self.depth), own[-self.filters :]


def _vgg(*repeats: int) -> list[Conv | Dense]:
    blocks = zip((64, 128, 256, 512, 512), repeats, strict=True)
    convs = [Conv(f, 3, pool=2 if k == n - 1 else 1) for f, n in blocks for k in range(n)]
    return [*convs, Dense(4096), Dense(4096)]


def _cnn(*convs: tuple[int, int, int]) -> list[Conv | Dense]:
    return [Conv(filters, size, pool=pool) for filters, size, pool in convs]


# Each without its output layer.
PRESETS = {
    "cnn3": _cnn((32, 5, 2), (64, 3, 2), (64, 3, 2)),
    "cnn5": _cnn((32, 5, 2), (32, 3, 1), (64, 3, 2), (64, 3, 1), (128, 3, 2)),
    "cnn6": _cnn((32, 5, 1), (32, 3, 2), (64, 3, 1), (64, 3, 2), (64, 3, 1), (128, 3, 2)),
    "vgg11": _vgg(1, 1, 2, 2, 2),
    "vgg13": _vgg(2, 2, 2, 2, 2),
    "vgg16": _vgg(2, 2, 3, 3, 3),
    "vgg19": _vgg(2, 2, 4, 4, 4),
}

Shape = tuple[int, int, int]


def image_shape(name: str, shape: Sequence[int]) -> Shape:
    """(height, width, channels), from that or from (height, width)."""
    if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
        raise ValueError(f"{name} must be (height, width, channels), not {shape!r}")
    sizes = [checks.integer(f"each size in {name}", size, 1) for size in (*shape, 1)]
    return sizes[0], sizes[1], sizes[2]


def _place_conv(layer: Conv, index: int, offset: int, shape: Shape) -> Stage:
    height, width, channels = shape
    padding = layer.size - 1 if isinstance(layer.padding, str) else 2 * layer.padding
    out_height, out_width = (
        ((side + padding - layer.size) // layer.stride + 1) // layer.pool for side in shape[:2]
    )
    if min(out_height, out_width) < 1:
        raise ValueError(
            f"layer {index + 1}, {layer}, shrinks its {height}x{width} input to nothing; "
            "use larger images, more padding, or less pooling and stride"
        )
    return Stage(
        index, offset, False, channels, layer.filters, height, width,
        layer.size, layer.stride, padding // 2, layer.pool, out_height, out_width,
    )  # fmt: skip


def _place(layers: Sequence[Conv | Dense], shape: Shape) -> tuple[Stage, ...]:
    stages: list[Stage] = []
    offset = 0
    for index, layer in enumerate(layers):
        if isinstance(layer, Dense):
            relu = index < len(layers) - 1
            stage = Stage(index, offset, True, math.prod(shape), layer.units, relu=relu)
        elif not isinstance(layer, Conv):
            raise ValueError(f"layer {index + 1} must be a Conv or a Dense, not {layer!r}")
        elif stages and stages[-1].dense:
            raise ValueError(f"layer {index + 1} is a Conv after a Dense; put every Conv first")
        else:
            stage = _place_conv(layer, index, offset, shape)
        offset += stage.parameter_count
        per_image = max(stage.inputs, stage.positions * max(stage.depth, stage.filters))
        if max(offset, per_image) > MAX_ELEMENTS:
            raise ValueError(
                f"layer {index + 1}, {layer}, is too large: the limit is {MAX_ELEMENTS:,} "
                "parameters in all, and as many values an image in any layer"
            )
        shape = (stage.out_height, stage.out_width, stage.filters)
        stages.append(stage)
    if not stages or not stages[-1].dense:
        raise ValueError("the last layer must be a Dense with one unit a class")
    return tuple(stages)


class Network:
    """The shape of a network; its weights are a separate flat vector θ.

    θ holds W and then b for each layer. Filters are (out, height, width, in); dense weights are
    (out, in), over an input flattened as (height, width, channels).

    >>> net = Network((28, 28, 1), [Conv(32, 5, pool=2), Dense(10)])
    >>> net.size, net.init(seed=0).shape
    (63562, (63562,))
    """

    def __init__(self, input_shape: Sequence[int], layers: Sequence[Conv | Dense]) -> None:
        if not isinstance(layers, list | tuple):
            raise ValueError(f"layers must be a list of Conv and Dense, not {layers!r}")
        self.input_shape = image_shape("input_shape", input_shape)
        self.layers = tuple(layers)
        self.stages = _place(self.layers, self.input_shape)
        self.size = sum(stage.parameter_count for stage in self.stages)
        self.classes = self.stages[-1].filters

    @classmethod
    def preset(cls, name: str, input_shape: Sequence[int], classes: int = 10) -> Network:
        """One of the paper's networks (cnn3, cnn5) or simpleNN's (cnn6, vgg11 to vgg19)."""
        hidden = PRESETS[checks.one_of("the network's name", name, PRESETS)]
        return cls(input_shape, [*hidden, Dense(checks.integer("classes", classes, 1))])

    def init(self, seed: int | None = 0) -> np.ndarray:
        """θ with He-initialised weights and zero biases, in float64."""
        rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, 0))
        theta = np.zeros(self.size)
        for stage in self.stages:
            weights, _ = stage.split(theta)
            weights[...] = rng.standard_normal(weights.shape) * math.sqrt(2 / stage.depth)
        return theta

    def _weight_shapes(self) -> list[tuple[int, ...]]:
        return [
            (s.filters, s.depth) if s.dense else (s.filters, s.size, s.size, s.channels)
            for s in self.stages
        ]

    def check_vector(self, name: str, vector: Array) -> Array:
        vector = as_real_array(name, vector)
        if vector.shape != (self.size,):
            raise ValueError(
                f"{name} must have shape ({self.size},), the network's size, not {vector.shape}"
            )
        return vector

    def unpack(self, theta: Array) -> list[tuple[Array, Array]]:
        """(W, b) for each layer, as views of θ."""
        theta = self.check_vector("theta", theta)
        parts = zip((s.split(theta) for s in self.stages), self._weight_shapes(), strict=True)
        return [(weights.reshape(shape), bias) for (weights, bias), shape in parts]

    def pack(self, parameters: Sequence[tuple[Array, Array]]) -> Array:
        """θ from (W, b) for each layer."""
        parts = [as_real_array("parameters", part) for pair in parameters for part in pair]
        expected = [shape for full in self._weight_shapes() for shape in (full, full[:1])]
        found = [part.shape for part in parts]
        if found != expected:
            raise ValueError(f"parameters must be (W, b) pairs of shapes {expected}, not {found}")
        with at_home(parts[0]):
            return namespace(parts[0]).concatenate([part.ravel() for part in parts])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and (self.input_shape, self.stages) == (
            other.input_shape,
            other.stages,
        )

    def __hash__(self) -> int:
        return hash(self.stages)

    def __repr__(self) -> str:
        return f"Network({self.input_shape}, {list(self.layers)})"

    def __str__(self) -> str:
        rows = [("layer", "", "output", "parameters")]
        rows.append(("input", "", "x".join(map(str, self.input_shape)), ""))
        for layer, s in zip(self.layers, self.stages, strict=True):
            detail, output = "", str(s.filters)
            if isinstance(layer, Conv):
                detail = f"{s.size}x{s.size}, stride {s.stride}, padding {layer.padding}"
                detail += f", pool {s.pool}" if s.pool > 1 else ""
                output = f"{s.out_height}x{s.out_width}x{s.filters}"
            rows.append((s.name, detail, output, f"{s.parameter_count:,}"))
        rows.append(("total", "", "", f"{self.size:,}"))
        wide = max(len(row[1]) for row in rows)
        return "\n".join(f"{a:<9}{b:<{wide}}{c:>14}{d:>13}".rstrip() for a, b, c, d in rows)
