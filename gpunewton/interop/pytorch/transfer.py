"""Describes a module as a network, and gives it a network's weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ...nn.layers import Conv, Dense, Layer
from ...nn.network import Network
from ...nn.nodes import Node, Shape
from .. import heads
from .nesting import nest
from .reading import Description, describe
from .tracing import Trace, trace

_ROUNDING = 10  # times the root of the module's precision, which also covers a GPU's TF32
_MOST_ROUNDING = 0.15  # of the largest output; it binds for 16 bits
_SINGLE_ROUNDING = 1e-3  # likewise, between networks of which one went through float32


def _head(last: Layer | None, found: Description) -> Dense | None:
    """A convolution is a dense layer if its one window is its whole input."""
    if not isinstance(last, Conv | Dense) or last.relu:
        return None
    if isinstance(last, Dense):
        return last
    windows = last.windows(found.steps[found.last.step].in_shape)
    is_whole = windows.size == windows.sides == windows.padded_sides and last.groups == 1
    return Dense(last.filters, relu=False, names=last.names) if is_whole else None


def _network(found: Description, shape: Shape) -> tuple[Network, np.ndarray]:
    layers = nest(found.steps, found.last.step)
    values = dict(found.state.values)
    if head := _head(layers[-1] if layers else None, found):
        layers[-1] = head
    else:
        head, constant = heads.identity(found.last.places().numpy())
        layers.append(head)
        values |= constant
    net = Network(shape, layers, found.state.parameters)
    used = {use.parameter.name for node in net.weighted for use in node.uses.values()}
    for name in net.layout.places:
        if not (is_finite := np.isfinite(values[name])).all():
            if name in used:
                raise ValueError(f"the module has weights that are not finite, in {name}")
            values[name] = np.where(is_finite, values[name], 0)
    return net, net.theta_of(values)


def _image(traced: Trace, shape: Shape) -> np.ndarray:
    height, width, channels = shape
    image = traced.images[:1].double().cpu().reshape(1, channels, height, width)
    return image.permute(0, 2, 3, 1).numpy()


def _check_outputs(ours: np.ndarray, theirs: np.ndarray, share: float) -> None:
    difference = abs(ours - theirs).max()
    if not difference <= share * abs(theirs).max():
        raise ValueError(f"the module and the network differ by {difference:.3g} on a random image")


def import_module(module: Any, shape: Shape) -> tuple[Network, np.ndarray]:
    traced = trace(module, shape)
    found = describe(traced, shape)
    net, theta = _network(found, shape)
    ours = found.ending(torch.tensor(net.plain_outputs(theta, _image(traced, shape))))
    theirs = traced.outputs[:1].double().cpu().reshape(1, -1)
    share = min(_ROUNDING * torch.finfo(traced.outputs.dtype).eps ** 0.5, _MOST_ROUNDING)
    _check_outputs(ours.numpy(), theirs.numpy(), share)
    return net, theta


def _take(own: Network, moved: np.ndarray, same: Node, trained: dict[str, np.ndarray]) -> None:
    """Writes a node's trained values, by their roles, to the same node of the module's θ."""
    for role in trained.keys() & same.uses.keys():
        use = same.uses[role]
        if use.parameter.is_constant:
            continue
        indices = own.layout.indices(use)
        if indices is None:
            own.layout.place_of(use).part_of(moved)[:] = trained[role]
        else:
            moved[indices] = trained[role]


def _moved(
    net: Network, theta: np.ndarray, own: Network, start: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """The θ of a module's `own` network that gives the outputs of `net`. Nodes are paired by their
    order, so that layers of our own and a replaced head need no names."""
    ours, theirs = net.weighted, own.weighted
    place = heads.place_of_head(own)
    has_new_head = heads.place_of_head(net) == len(net.layers) - 1
    lacks_head = has_new_head and place is None
    factor = np.ones(1)
    if lacks_head:
        ours, theirs = ours[:-1], theirs[:-1]
    elif has_new_head and place != len(own.layers) - 1:
        factor = own.weights_of(theirs[-2], start).weight
        theirs = theirs[:-2]
    if [(x.out_channels, x.depth) for x in ours] != [(x.out_channels, x.depth) for x in theirs]:
        raise ValueError(
            "the module is not the one that this network came from, as its layers have other "
            "sizes. If the number of classes has changed, give it an output layer of the new size "
            "first"
        )
    moved = start.copy()
    for node, same in zip(ours, theirs, strict=True):
        divisor = factor[:, None] if node is net.nodes[-1] else 1
        trained = {
            role: (net.layout.values(use, theta).reshape(node.out_channels, -1) / divisor).ravel()
            for role, use in node.uses.items()
            if net.layout.place_of(use).parameter.trains
        }
        _take(own, moved, same, trained)
    outputs = own.plain_outputs(moved, image)
    if lacks_head:
        weight, bias = net.head(theta)
        outputs = outputs @ own.head(moved).weight @ weight.T + bias
    try:
        _check_outputs(outputs, net.plain_outputs(theta, image), _SINGLE_ROUNDING)
    except ValueError as error:
        raise ValueError(
            f"{error}. Only what trains is written, so the module must have the layers, the "
            "sharing, the frozen weights and the buffers that it was imported with"
        ) from None
    return moved


def put_back(net: Network, theta: np.ndarray, module: Any) -> None:
    traced = trace(module, net.input_shape)
    own, start = _network(describe(traced, net.input_shape), net.input_shape)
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
