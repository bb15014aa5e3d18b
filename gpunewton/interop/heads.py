"""The output layer of an imported network: the identity where it has none, or a new one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tasks import Task
from ..nn.layers import Block, Dense, Divide, Layer, Scale
from ..nn.names import Names, Parameter, Use
from ..nn.network import Network, without_names
from ..nn.nodes import Shape

_IDENTITY = "(identity)"
_MOST_FEATURES = 8192  # the identity is stored as a matrix


def identity(order: np.ndarray) -> tuple[Dense, dict[str, np.ndarray]]:
    """An output layer that only puts each of its inputs at its place in `order`, and its weight."""
    size = order.size
    if size > _MOST_FEATURES:
        raise ValueError(
            f"the module ends in {size:,} features; end it in a Linear layer, or pool them to at "
            f"most {_MOST_FEATURES:,}"
        )
    weight = np.zeros((size, size), bool)
    weight[order.ravel(), np.arange(size)] = True
    constant = Parameter(_IDENTITY, weight.shape, trains=False, is_constant=True)
    return Dense(size, relu=False, names=Names(Use(constant))), {_IDENTITY: weight}


def is_temperature(layer: Layer) -> bool:
    """Whether it divides by a parameter. That is the bias of a Scale whose weight is zero."""
    match layer:
        case Divide(body=[Scale(names=Names(weight=Use() as weight, bias=Use()))]):
            return weight.parameter.is_constant
    return False


def _is_factor(layer: Layer) -> bool:
    if is_temperature(layer):
        return True
    return isinstance(layer, Scale) and list((layer.names or Names()).uses) == ["weight"]


def place_of_head(net: Network) -> int | None:
    """Among the layers. A factor or a temperature may follow a head, and a backbone has none."""
    last = len(net.layers) - 1
    if net.nodes[-1].uses["weight"].parameter.name != _IDENTITY:
        return last
    match net.layers[-2:-1]:
        case [Block(body=[Dense(relu=False), factor])] if _is_factor(factor):
            return last - 1
    return None


def _with_rows(use: Use, old: int, new: int) -> Use:
    """Of a parameter whose rows are the outputs."""
    parameter = replace(use.parameter, shape=(new, *use.parameter.shape[1:]), trains=True)
    if use == Use(use.parameter):
        return Use(parameter)
    row = slice(1 if old > 1 else 0, None)  # a view has no axis of one value
    return Use(parameter, (new, *use.shape[row]), (use.size // old, *use.strides[row]))


def _is_by_rows(use: Use, rows: int) -> bool:
    is_flat = use == Use(use.parameter)
    leads = rows == 1 or is_flat or (use.shape[0], use.owners_axes[0]) == (rows, 0)
    return use.is_reordering and leads and use.parameter.shape[:1] == (rows,)


def with_new_head(net: Network, shape: Shape, outputs: int, task: Task = Task.CLASSIFY) -> Network:
    """The new head trains. It has the old one's names and shapes where it can."""
    place = place_of_head(net)
    if (task, outputs, net.classes) == (Task.CLASSIFY, 2, 1) and net.given and place is not None:
        outputs = 1  # one logit stands for two classes
    backbone = net.layers[: -1 if place is None else place]
    old = net.nodes[net.nodes_before(len(backbone))]
    plain = Network(shape, without_names([*backbone, Dense(outputs)]))
    if old.names is None:
        return plain
    depth = plain.nodes[-1].depth
    shared = net.parameters_used_before(len(backbone))
    is_alike = depth == old.depth and all(
        _is_by_rows(use, old.out_channels)
        and not (use.parameter.is_constant or use.parameter.name in shared)
        for use in old.uses.values()
    )
    if is_alike:
        uses = {role: _with_rows(use, old.out_channels, outputs) for role, use in old.uses.items()}
    else:
        shapes = {"weight": (outputs, depth), "bias": (outputs,)}
        roles = shapes if place is None else old.uses
        uses = {role: Use(Parameter(f"(head).{role}", shapes[role])) for role in roles}
    new = {use.parameter.name: use.parameter for use in uses.values()}
    head = Dense(outputs, relu=False, names=Names(uses["weight"], uses.get("bias")))
    parameters = [new.get(each.name, each) for each in net.given]
    ending = None if task == Task.REGRESS else net.ending
    return Network(shape, [*backbone, head], parameters, ending)
