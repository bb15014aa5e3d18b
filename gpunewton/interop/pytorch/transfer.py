"""Takes a module's weights or gives it ours, and then checks that both compute the same."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ...nn.network import Network
from ...nn.nodes import Shape
from .nesting import nest
from .reading import Ending, read_steps
from .tracing import Trace, place, run, trace
from .weights import Slot, Writer, storage_of

_ROUNDING = 10  # times the root of the module's precision, which also covers a GPU's TF32


@dataclass(frozen=True)
class _Translation:
    trace: Trace
    net: Network
    slots: list[Slot]
    ending: Ending

    def check(self, theta: np.ndarray, outputs: torch.Tensor) -> None:
        """That the module's `outputs` are the network's, for the first of the traced images."""
        height, width, channels = self.net.input_shape
        image = self.trace.images[:1].double().cpu().reshape(1, channels, height, width)
        logits = self.net.plain_outputs(theta, image.permute(0, 2, 3, 1).numpy())
        ours = self.ending(torch.tensor(logits))
        theirs = outputs[:1].double().cpu().reshape(1, -1)
        difference = float((ours - theirs).abs().max())
        allowed = _ROUNDING * torch.finfo(outputs.dtype).eps ** 0.5 * float(theirs.abs().max())
        if not difference <= allowed:
            raise ValueError(
                f"the module and the network differ by {difference:.3g} on a random image"
            )


def _translate(module: Any, shape: Shape) -> _Translation:
    traced = trace(module, shape)
    with torch.enable_grad():  # by which parameters are told from other constants
        steps, last, ending = read_steps(traced, shape)
    return _Translation(traced, *nest(steps, last, shape), ending)


def _tied(slots: list[Slot]) -> Iterator[tuple[Slot, Slot]]:
    seen: dict[tuple[int, int], Slot] = {}
    for slot in slots:
        for tensor in slot.weight, slot.bias:
            if tensor is not None:
                first = seen.setdefault((storage_of(tensor), int(tensor.storage_offset())), slot)
                if first is not slot:
                    yield first, slot


def _check_ties(module: Any, slots: list[Slot]) -> None:
    for first, second in _tied(slots):
        if module.get_submodule(first.path) is module.get_submodule(second.path):
            raise ValueError(
                f"cannot take {place(module, second.path)}: it is used twice, and a network "
                "shares no weights between its layers"
            )
    for first, second in dict.fromkeys(_tied(slots)):
        warnings.warn(
            f"{place(module, first.path)} and {place(module, second.path)} share weights; the "
            "network has a copy for each, and they will train apart",
            stacklevel=4,
        )


def import_module(module: Any, shape: Shape) -> tuple[Network, np.ndarray]:
    translation = _translate(module, shape)
    _check_ties(module, translation.slots)
    parts = (part.ravel() for slot in translation.slots for part in slot.read())
    theta = np.concatenate(list(parts))
    if not np.isfinite(theta).all():
        raise ValueError("the module has weights that are not finite")
    translation.check(theta, translation.trace.outputs)
    return translation.net, theta


def _weight_shapes(net: Network) -> list[tuple[int, int]]:
    return [(node.out_channels, node.depth) for node in net.weighted]


def _rows(net: Network, node: Any, theta: np.ndarray) -> tuple[Any, Any]:
    weight, bias = net.weights_of(node, theta)
    return weight.reshape(len(bias), -1), bias


def put_back(net: Network, theta: np.ndarray, module: Any) -> None:
    translation = _translate(module, net.input_shape)
    if _weight_shapes(translation.net) != _weight_shapes(net):
        raise ValueError(
            f"the module is not the one that this network came from: its {translation.net.size:,} "
            f"weights are laid out unlike the network's {net.size:,}. If the number of classes "
            "has changed, give it an output layer of the new size first"
        )
    theta = theta.astype(np.float64)
    writer = Writer(module)
    try:
        for node, slot in zip(net.weighted, translation.slots, strict=True):
            try:
                writer.write(slot, *_rows(net, node, theta))
            except ValueError as error:
                raise ValueError(f"{place(module, slot.path)}: {error}") from None
        for first, second in _tied(translation.slots):
            nodes = (net.weighted[translation.slots.index(slot)] for slot in (first, second))
            if not np.array_equal(*(_rows(net, node, theta)[0] for node in nodes)):
                raise ValueError(f"{place(module, second.path)} shares weights that now differ")
        given = _Translation(translation.trace, net, translation.slots, translation.ending)
        given.check(theta, run(module, translation.trace.images))
    except ValueError as error:
        writer.undo()
        raise ValueError(f"cannot put the weights back, and nothing was changed: {error}") from None
    except BaseException:
        writer.undo()
        raise
    if writer.added:
        names = ", ".join(f"{path}.{name}" for path, name in writer.added)
        warnings.warn(f"the module was given the parameters that it lacked: {names}", stacklevel=3)
