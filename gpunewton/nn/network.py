"""A network's layers, their shapes, and where their parameters lie in the flat vector θ."""

from __future__ import annotations

import copy
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..support import checks
from ..support.arrays import Array, as_real_array, at_home, namespace, to_host
from . import by_name
from .checks import check_keeps_images_apart, check_names
from .initial import draw
from .layers import (
    Activation,
    AvgPool,
    BatchNorm,
    Conv,
    Dense,
    Layer,
    MaxPool,
    Reshape,
    Scale,
    Whiten,
)
from .layers.batch_norm import FixedNorm
from .layout import Layout
from .lowering import Graph, WeightedLayer
from .names import Parameter
from .nodes import IMAGES, Node, PlainNode, Shape, Weights
from .presets import PRESETS
from .table import table

ENDINGS = "sigmoid", "softmax"


def image_shape(name: str, shape: Sequence[int]) -> Shape:
    """(height, width, channels), from that, from (height, width) or from (features,)."""
    is_array = getattr(shape, "ndim", 1) > 1  # such as an example image
    if is_array or not hasattr(shape, "__len__") or len(shape) not in (1, 2, 3):
        given = f"an array of shape {tuple(np.shape(shape))}" if is_array else f"{shape!r:.80}"
        raise ValueError(f"{name} must be (height, width, channels), not {given}")
    whole = (1, 1, *shape) if len(shape) == 1 else (*shape, 1)
    sizes = [checks.integer(f"each size in {name}", size, 1) for size in whole]
    return sizes[0], sizes[1], sizes[2]


def rewritten(layers: Any, change: Callable[[WeightedLayer], Layer]) -> Any:
    """With a change of each layer that has weights, in the order of their nodes."""
    if isinstance(layers, WeightedLayer):
        return change(layers) if layers.has_weights else layers
    if isinstance(layers, list | tuple):
        return tuple(rewritten(layer, change) for layer in layers)
    if not isinstance(layers, Layer):
        return layers
    layer: Any = layers
    own = {each.name: rewritten(getattr(layer, each.name), change) for each in fields(layer)}
    return replace(layer, **own)


def without_names(layers: Sequence[Layer]) -> Any:
    """The same layers, each with a weight and a bias of its own."""
    return rewritten(layers, lambda layer: replace(layer, names=None))


def _lower(layers: Sequence[Layer], input_shape: Shape) -> tuple[PlainNode, ...]:
    graph = Graph(input_shape)
    source = IMAGES
    is_flat = False
    for number, layer in enumerate(layers, 1):
        graph.layer = number - 1
        kind = type(layer).__name__
        if not isinstance(layer, Layer):
            raise ValueError(f"layer {number} must be a layer, such as a Conv, not {layer!r}")
        if is_flat and isinstance(layer, Conv | MaxPool | AvgPool):
            raise ValueError(f"layer {number} is a {kind} after a Dense; put every Dense after it")
        is_flat = isinstance(layer, Dense) or (is_flat and not isinstance(layer, Reshape))
        is_output = isinstance(layer, Dense) and number == len(layers)
        try:
            source = (replace(layer, relu=False) if is_output else layer).lower(graph, source)  # type: ignore[type-var]
        except ValueError as error:
            has_branches = any(hasattr(layer, name) for name in ("body", "branches"))
            raise ValueError(
                f"layer {number}, {f'a {kind}' if has_branches else layer}, {error}"
            ) from None
    if not layers or not isinstance(layers[-1], Dense):
        raise ValueError("the last layer must be a Dense with one unit a class")
    for node in graph.nodes:
        check_names(node)
        if not type(node).__module__.startswith(f"{__package__}."):  # ours have tests for it
            check_keeps_images_apart(node)
    return tuple(graph.nodes)


class Network:
    """The shape of a network, from `input_shape`, (height, width, channels), and a list of
    `layers` that ends in a `Dense`. Its weights are a separate flat vector θ of length `size`.

    θ holds the weight and then the bias of each layer that has them, in the order in which the
    layers are written. Filters are (out, height, width, in / groups). Dense weights are (out, in),
    over an input flattened as (height, width, channels). A norm has one weight for each channel.

    The θ of an imported network holds its module's `parameters`, each once. Those that do not
    train come first. `net.parameters(theta)` gives them by name. Its `ending` is the final sigmoid
    or softmax that the module has, and that is left to the loss.

    >>> import gpunewton as gn
    >>> net = gn.Network((28, 28, 1), [gn.Conv(32, 5, pool=2), gn.Dense(10)])
    >>> net.size, net.init(seed=0).shape
    (63562, (63562,))
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        layers: Sequence[Layer],
        parameters: Sequence[Parameter] = (),
        ending: str | None = None,
    ) -> None:
        if not isinstance(layers, list | tuple):
            raise ValueError(f"layers must be a list of layers, not {layers!r}")
        self.input_shape = image_shape("input_shape", input_shape)
        self.layers = tuple(layers)
        self.given = tuple(parameters)
        self.ending = ending and checks.one_of("ending", ending, ENDINGS)
        self.nodes = _lower(self.layers, self.input_shape)
        self.weighted = [node for node in self.nodes if node.parameter_count]
        self.layout = Layout(self.weighted, self.given)
        self.size = self.layout.size
        self.classes = self.nodes[-1].out_channels

    @property
    def group(self) -> int:
        """The images in a row whose outputs may depend on one another."""
        return math.lcm(*(node.group for node in self.nodes))

    def batch_norms(self, frozen_layers: int = 0) -> list[FixedNorm]:
        """Those after so many layers, unless one of those layers has the same statistics."""
        frozen = self.parameters_used_before(frozen_layers)
        norms = (node for node in self.nodes if isinstance(node, FixedNorm))
        return [norm for norm in norms if norm.uses["mean"].parameter.name not in frozen]

    def parameters_used_before(self, layer: int) -> set[str]:
        nodes = self.nodes[: self.nodes_before(layer)]
        return {use.parameter.name for node in nodes for use in node.uses.values()}

    def with_fixed_statistics(self) -> Network:
        """The same parameters, where each `BatchNorm` is a `Scale` that keeps its statistics. All
        layers get names, as an imported network's have."""
        if not self.batch_norms():
            return self
        nodes = iter(self.weighted[1:] if isinstance(self.layers[0], Whiten) else self.weighted)

        def named(layer: WeightedLayer) -> Layer:
            names = next(nodes).named
            return replace(Scale() if isinstance(layer, BatchNorm) else layer, names=names)

        return Network(self.input_shape, rewritten(self.layers, named), self.given, self.ending)

    def in_training(self, frozen_layers: int = 0, batch: int = 1) -> Network:
        """The same θ, where the norms after so many layers take the statistics of groups of images,
        as they do in a batch of that size."""
        norms = self.batch_norms(frozen_layers)
        return self.with_nodes(norm.in_training(batch) for norm in norms) if norms else self

    def with_nodes(self, nodes: Iterable[PlainNode]) -> Network:
        """The same θ, where these stand in for the nodes of their indices."""
        others = {node.index: node for node in nodes}
        net = copy.copy(self)
        net.nodes = tuple(others.get(node.index, node) for node in self.nodes)
        net.weighted = [node for node in net.nodes if node.parameter_count]
        return net

    def weights_of(self, node: Node, theta: Array) -> Weights:
        """What a node computes with. They are views of θ where θ holds them as they are."""
        own = {role: self.layout.values(use, theta) for role, use in node.uses.items()}
        xp = namespace(theta)
        weight = own["weight"] if "weight" in own else xp.ones(node.out_channels, theta.dtype)
        bias = own["bias"] if "bias" in own else xp.zeros(node.out_channels, theta.dtype)
        if "variance" in own:
            weight = weight / xp.sqrt(own["variance"] + node.named.epsilon)
        if "mean" in own:
            bias = bias - weight * own["mean"]
        return Weights(weight.reshape(node.weight_shape), bias)

    def head(self, theta: Array) -> Weights:
        """The output layer's weight and bias."""
        return self.weights_of(self.nodes[-1], theta)

    def for_real_targets(self) -> Network:
        """The same θ with the ending put back, since no loss of real targets stands for it."""
        if self.ending is None:
            return self
        if self.ending != "sigmoid":
            raise ValueError(
                f"the module ends in a {self.ending}, which suits classes and not real targets; "
                "import it without that"
            )
        graph = Graph(self.input_shape)
        graph.nodes = list(self.nodes)
        graph.layer = len(self.layers) - 1
        Activation("sigmoid").lower(graph, len(self.nodes) - 1)
        net = copy.copy(self)
        net.nodes = tuple(graph.nodes)
        return net

    def plain_outputs(self, theta: Array, images: Array) -> Array:
        """By the layers' own mathematics, with no backend. It is for checks, on a few images."""
        values = {IMAGES: images}
        for node in self.nodes:
            weights: Any = self.weights_of(node, theta) if node.parameter_count else None
            values[node.index] = node.forward(weights, [values[source] for source in node.reads])
        return values[node.index].reshape(len(images), -1)

    def __getstate__(self) -> dict[str, Any]:
        arguments = self.input_shape, self.layers, self.given, self.ending
        return dict(zip(("input_shape", "layers", "parameters", "ending"), arguments, strict=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        imported = state.get("parameters", ()), state.get("ending")
        Network.__init__(self, state["input_shape"], state["layers"], *imported)

    @classmethod
    def preset(cls, name: str, input_shape: Sequence[int], classes: int = 10) -> Network:
        """One of "cnn3", "cnn5", "cnn6", "airnet", "airnet-narrow", "vgg11" to "vgg19", "resnet9",
        "resnet18", "resnet34" and "resnet50", with an output layer for so many `classes`."""
        shape = image_shape("input_shape", input_shape)
        hidden = PRESETS[checks.one_of("the network's name", name, PRESETS)](shape)
        return cls(input_shape, [*hidden, Dense(checks.integer("classes", classes, 1))])

    def init(self, seed: int | None = 0) -> np.ndarray:
        """θ in float64: He-initialised weights, ones for the norms, and zero biases. Of an imported
        network it draws the frozen weights and the constants anew too."""
        return self.draw_weights(seed, np.float64)

    def draw_weights(self, seed: int | None, dtype: Any) -> np.ndarray:
        rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, 0))
        theta = np.zeros(self.size, dtype)
        draw(self.nodes, self.layout, rng, theta)
        return theta

    def _layers_of_head(self) -> int:
        """Where a module ends in a mean or a sigmoid, they go back to its last parameters."""
        uses = ((node, use) for node in self.weighted for use in node.uses.values())
        last = max((node.layer for node, use in uses if not use.parameter.is_constant), default=0)
        return max(1, len(self.layers) - 1 - last)

    def frozen_layers(self, trainable: object) -> int:
        """How many of the first layers do not train. A layer with no weights at the border
        counts as frozen."""
        if isinstance(trainable, str):
            name = checks.one_of("trainable, unless a count,", trainable, ("auto", "head", "all"))
            trainable = self._layers_of_head() if name == "head" else len(self.layers)
        count = checks.integer("trainable, as a count of layers,", trainable, 1, len(self.layers))
        if count == len(self.layers) and isinstance(self.layers[0], Whiten):
            return 0  # its outputs are larger than the images, and not worth keeping
        # The identity that stands in for a missing output layer does not count.
        skipped = 1 if self.weighted[-1].uses["weight"].parameter.is_constant else 0
        first_node = self.nodes_before(len(self.layers) - skipped - count)
        for place in self.layout.places.values():
            if place.first_node is not None and place.first_node >= first_node:
                return self.nodes[place.first_node].layer
        where = "the network" if count == len(self.layers) else "the layers that trainable names"
        raise ValueError(
            f"no parameter of {where} trains; call requires_grad_(True) on those that should, "
            "and import the module again"
        )

    def warn_if_only_the_head(self, trainable: object) -> None:
        """Layers without weights count too, so a count may reach less far than it seems to."""
        if isinstance(trainable, str):
            return
        first = self.parameters_before(self.frozen_layers(trainable))
        count = checks.integer("trainable", trainable, 1)
        head = self._layers_of_head()
        if count <= head or first != self.parameters_before(self.frozen_layers(head)):
            return
        for more in range(count + 1, len(self.layers) + 1):
            if self.parameters_before(self.frozen_layers(more)) < first:
                warnings.warn(
                    f"trainable={count} covers the output layer alone, as layers without weights, "
                    f"such as a pooling, count too; {more} reaches the next layer with weights",
                    stacklevel=3,
                )
                return

    def nodes_before(self, layer: int) -> int:
        return sum(node.layer < layer for node in self.nodes)

    def parameters_before(self, layer: int) -> int:
        """The entries of θ that do not train if so many layers are frozen."""
        return self.layout.first_trained(self.nodes_before(layer))

    def leaves_only_head(self, frozen_layers: int) -> bool:
        """Whether the output layer's are the only weights after so many layers."""
        return self.parameters_before(frozen_layers) == self.parameters_before(len(self.layers) - 1)

    def refuse_pytorchs_order(self, name: str, values: object) -> None:
        """No result here is a flat tensor, so one most likely comes from `parameters_to_vector`."""
        torch = sys.modules.get("torch")
        is_tensor = torch is not None and isinstance(values, torch.Tensor)
        if is_tensor and self.given and not self.layout.is_in_owners_order:
            raise ValueError(
                f"{name} is a PyTorch tensor, but θ has another order than parameters_to_vector. "
                "Give the values by name: net.with_parameters(theta, module.state_dict()) for "
                "weights, or net.direction({name: tensor}) for a direction. If they are in θ's "
                "order already, give them as a NumPy or CuPy array"
            )

    def check_vector(self, name: str, vector: Array) -> Array:
        self.refuse_pytorchs_order(name, vector)
        vector = as_real_array(name, vector)
        if vector.shape != (self.size,):
            raise ValueError(
                f"{name} must have shape ({self.size},), the network's size, not {vector.shape}"
            )
        return vector

    def parameters(self, theta: Array) -> dict[str, Array]:
        """θ, or any vector that is laid out like it, by name. Most of the arrays are views.

        For an imported module they are its whole `state_dict`, in PyTorch's own shapes.
        """
        arrays = self.layout.arrays(self.check_vector("theta", theta))
        return {shown: arrays[name] for shown, name in self.layout.state_names().items()}

    def with_parameters(self, theta: Array, parameters: Mapping[str, Array]) -> np.ndarray:
        """The reverse of `parameters`: a copy of θ, on the host, with these values by name.

        They may be a module's whole `state_dict`, or some of it. θ supplies the rest, such as the
        constants in the module's code, which no `state_dict` has.
        """
        theta = to_host(self.check_vector("theta", theta))
        copied = theta.astype(np.float32 if theta.dtype == np.float32 else np.float64)
        self.layout.write(copied, by_name.checked(self.layout, parameters))
        return copied

    def direction(self, parameters: Mapping[str, Array]) -> np.ndarray:
        """A vector like θ, in float64, with these values by name and zeros elsewhere. It is for
        products and solves, as a `state_dict` needs `with_parameters` to become weights."""
        return self.theta_of(by_name.checked(self.layout, parameters))

    def theta_of(self, arrays: Mapping[str, Array], dtype: Any = np.float64) -> np.ndarray:
        """θ from each parameter by its name, constants too. One that is not given is zero."""
        theta = np.zeros(self.size, dtype)
        self.layout.write(theta, arrays)
        return theta

    def unpack(self, theta: Array) -> list[tuple[Array, Array]]:
        """(weight, bias) for each layer that has them, as views of θ. An imported layer with no
        bias has zeros, and a norm with no weight has None."""
        theta = self.check_vector("theta", theta)

        def pair(node: Node) -> tuple[Array, Array]:
            own = {role: self.layout.values(use, theta) for role, use in node.uses.items()}
            weight = own["weight"].reshape(node.weight_shape) if "weight" in own else None
            if "bias" in own:
                return weight, own["bias"]
            return weight, namespace(theta).zeros(node.out_channels, theta.dtype)

        return list(map(pair, self.weighted))

    def pack(self, parameters: Sequence[tuple[Array, Array]]) -> Array:
        """θ from (weight, bias) for each layer that has them."""
        if isinstance(parameters, Mapping):
            raise ValueError(
                "pack takes (W, b) pairs; for values by name, such as a state_dict, call "
                "net.with_parameters(theta, parameters)"
            )
        uses = [node.uses.get(role) for node in self.weighted for role in ("weight", "bias")]
        whole = [use.parameter.name for use in uses if use and use.is_reordering]
        if sorted(whole) != sorted(self.layout.places) or len(whole) < sum(map(bool, uses)):
            raise ValueError(
                "this network's θ has statistics or shared weights, which (W, b) pairs do not "
                "give; write into a copy of θ through net.unpack"
            )
        parts = [as_real_array("parameters", part) for pair in parameters for part in pair]
        expected = [
            shape for node in self.weighted for shape in (node.weight_shape, (node.out_channels,))
        ]
        found = [part.shape for part in parts]
        if found != expected:
            raise ValueError(f"parameters must be (W, b) pairs of shapes {expected}, not {found}")
        named = {use.parameter.name: part for use, part in zip(uses, parts, strict=True) if use}
        in_order = [named[name].ravel() for name in self.layout.places]
        with at_home(parts[0]):
            return namespace(parts[0]).concatenate(in_order)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Network):
            return False
        return (self.nodes, self.layout.places) == (other.nodes, other.layout.places)

    def __hash__(self) -> int:
        return hash(self.nodes)

    def __repr__(self) -> str:
        return f"Network({self.input_shape}, {list(self.layers)})"

    def __str__(self) -> str:
        return table(self.nodes, self.size)
