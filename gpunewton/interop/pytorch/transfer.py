"""Describes a module as a network, and gives it a network's weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from ...nn.layers import Conv, Dense, Layer, Softmax
from ...nn.layers.batch_norm import FixedNorm
from ...nn.layers.whiten import Whitening
from ...nn.network import Network
from ...nn.nodes import Node, Shape
from .. import heads
from .nesting import nest
from .reading import Description, describe
from .tracing import TracedModule, trace

_ROUNDING = 10  # times the root of the module's precision, which also covers a GPU's TF32
_MOST_ROUNDING = 0.15  # which binds for 16 bits
_SINGLE_ROUNDING = 1e-3  # between networks of which one went through float32
_MEASURED: dict[type, tuple[str, ...]] = {
    FixedNorm: ("mean", "variance"),
    Whitening: ("weight", "bias"),
}


def _head(last: Layer | None, found: Description) -> Dense | None:
    """A convolution is a dense layer if its one window is its whole input."""
    if not isinstance(last, Conv | Dense) or last.relu:
        return None
    if isinstance(last, Dense):
        return last
    windows = last.windows(found.steps[found.last.step].in_shape)
    is_whole = windows.size == windows.sides == windows.padded_sides and last.groups == 1
    return Dense(last.filters, relu=False, names=last.names) if is_whole else None


def _network(
    found: Description, shape: Shape, keeps_ending: bool = False
) -> tuple[Network, np.ndarray]:
    """An ending that is kept is a layer, and else it is left to the loss."""
    layers = nest(found.steps, found.last.step)
    ending = None
    if found.ending and keeps_ending:
        layers.append(found.ending)
    elif found.ending:
        ending = "softmax" if isinstance(found.ending, Softmax) else "sigmoid"
    values = dict(found.state.values)
    if head := _head(layers[-1] if layers else None, found):
        layers[-1] = head
    else:
        head, constant = heads.identity(found.last.places().numpy())
        layers.append(head)
        values |= constant
    net = Network(shape, layers, found.state.parameters, ending)
    used = {use.parameter.name for node in net.weighted for use in node.uses.values()}
    for name in net.layout.places:
        if not (is_finite := np.isfinite(values[name])).all():
            if name in used:
                raise ValueError(f"the module has weights that are not finite, in {name}")
            values[name] = np.where(is_finite, values[name], 0)
    return net, net.theta_of(values)


def _image(traced: TracedModule, shape: Shape) -> np.ndarray:
    height, width, channels = shape
    image = traced.images[:1].double().cpu().reshape(1, channels, height, width)
    return image.permute(0, 2, 3, 1).numpy()


def _gap(found: np.ndarray, expected: np.ndarray) -> float:
    """As a share of the largest value."""
    return float(abs(found - expected).max() / max(abs(expected).max(), 1e-30))


def _ended(logits: torch.Tensor, ending: Layer | None) -> torch.Tensor:
    if isinstance(ending, Softmax):
        return logits.log_softmax(1) if ending.log else logits.softmax(1)
    return logits.sigmoid()


class ImportedModule(NamedTuple):
    network: Network
    theta: np.ndarray
    dtype: str  # the narrower of ours that holds its outputs
    is_flat: bool  # it gives one number an image, with no axis for it


def import_module(module: Any, shape: Shape, keeps_ending: bool = False) -> ImportedModule:
    traced = trace(module, shape)
    found = describe(traced, shape)
    net, theta = _network(found, shape, keeps_ending)
    outputs = torch.tensor(net.plain_outputs(theta, _image(traced, shape)))
    ours = _ended(outputs, found.ending) if net.ending else outputs
    theirs = traced.outputs[:1].double().cpu().reshape(1, -1)
    share = min(_ROUNDING * torch.finfo(traced.outputs.dtype).eps ** 0.5, _MOST_ROUNDING)
    if not (gap := _gap(ours.numpy(), theirs.numpy())) <= share:
        raise ValueError(f"the module and the network differ by {gap:.1%} on a random image")
    dtype = "float64" if traced.outputs.dtype == torch.float64 else "float32"
    return ImportedModule(net, theta, dtype, traced.outputs.ndim == 1)


def _trained_values(net: Network, theta: np.ndarray, node: Node) -> dict[str, np.ndarray]:
    """And those that a run measures. By their roles, with a row for each channel."""
    measured = _MEASURED.get(type(node), ())
    return {
        role: net.layout.values(use, theta).reshape(node.out_channels, -1)
        for role, use in node.uses.items()
        if net.layout.place_of(use).parameter.trains or role in measured
    }


def _write(net: Network, theta: np.ndarray, node: Node, values: dict[str, np.ndarray]) -> None:
    for role in values.keys() & node.uses.keys():
        use = node.uses[role]
        if not use.parameter.is_constant:
            place, indices = net.layout.place_of(use), net.layout.indices(use)
            together = slice(place.offset, place.offset + use.size)
            theta[together if indices is None else indices] = values[role].ravel()


def _moved(
    net: Network, theta: np.ndarray, own: Network, start: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """The θ of a module's `own` network that gives the outputs of `net`. Nodes are paired by their
    order, so that layers of our own and a replaced head need no names."""
    ours, theirs = net.weighted, own.weighted
    values = [_trained_values(net, theta, node) for node in ours]
    if "bias" not in ours[-1].uses:  # a head of the new size may have one
        values[-1]["bias"] = np.zeros((net.classes, 1))
    has_plain_head = heads.place_of_head(net) == len(net.layers) - 1
    lacks_head = has_plain_head and heads.place_of_head(own) is None
    if net.given and own.ending and not net.ending:
        raise ValueError(
            f"the module ends in a {own.ending}, and the network's outputs are meant as they are, "
            "as a regressor's are; take that off the module"
        )
    if lacks_head and own.classes == net.classes:
        raise ValueError(
            "the module does not end in a Linear layer, so the network has one more on top of it; "
            f"add a Linear({net.classes}, {net.classes}) to the module's end"
        )
    gains = np.ones(1)
    if lacks_head:
        ours, theirs = ours[:-1], theirs[:-1]
    elif has_plain_head and heads.place_of_head(own) == len(own.layers) - 2:
        *theirs, factor, _ = theirs
        weight, temperature = own.weights_of(factor, start)
        gains = (1 / temperature if "bias" in factor.uses else weight)[:, None]
    if [(x.out_channels, x.depth) for x in ours] != [(x.out_channels, x.depth) for x in theirs]:
        raise ValueError(
            "the module is not the one that this network came from, as its layers have other "
            "sizes. If the number of classes has changed, give it an output layer of the new size "
            "first"
        )
    values[-1] = {role: each / gains for role, each in values[-1].items()}
    moved = start.copy()
    for node, its_values in zip(theirs, values, strict=False):
        _write(own, moved, node, its_values)
    outputs = own.plain_outputs(moved, image)
    if lacks_head:
        weight, bias = net.head(theta)
        outputs = outputs @ own.head(moved).weight @ weight.T + bias
    if not _gap(outputs, net.plain_outputs(theta, image)) <= _SINGLE_ROUNDING:
        raise ValueError(
            "the module would not give the network's outputs. Only what trains or is measured is "
            "written, so it must have the layers, the sharing, the frozen weights and the buffers "
            "that it was imported with"
        )
    return moved


def put_back(net: Network, theta: np.ndarray, module: Any) -> None:
    traced = trace(module, net.input_shape)
    found = describe(traced, net.input_shape)
    keeps_ending = heads.place_of_head(net) is None and net.layers[-2:-1] == (found.ending,)
    own, start = _network(found, net.input_shape, keeps_ending)
    try:
        moved = _moved(net, theta.astype(np.float64), own, start, _image(traced, net.input_shape))
        before = own.layout.arrays(start)
        changed = {
            name: torch.tensor(values).to(traced.state[name])
            for name, values in own.layout.arrays(moved).items()
            # What only went through float32 has not trained.
            if not any(np.array_equal(values, before[name].astype(kind)) for kind in "df")
        }
        for name, values in changed.items():
            if not values.isfinite().all():
                raise ValueError(f"{name} would not be finite in {values.dtype}")
    except ValueError as error:
        raise ValueError(f"cannot put the weights back, and nothing was changed: {error}") from None
    for name, values in changed.items():
        traced.state[name].detach().copy_(values)
