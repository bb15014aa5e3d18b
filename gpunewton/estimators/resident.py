"""Keeps a fitted model on its GPU between predictions, for as long as the model lives."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..engine.feed import Feed
from ..engine.inference import Inference
from ..io.model import Model
from ..support.arrays import Array
from ..support.threads import lazy

_GRAPH_BYTES = 2**27  # that a model may hold to replay its prediction of a few images


class Purpose(NamedTuple):
    """All that a model's passes depend on. `nodes` and `frozen` are as for `Inference`."""

    backend: str | Device
    gpu: int | None
    precision: str
    memory_limit: int | str | None
    nodes: int | None
    frozen: int | None
    views: int


def _outputs(
    inference: Inference, weights: list[Any], pixels: Array, preprocessing: Preprocessing
) -> Array:
    return inference.outputs(weights, Feed(pixels, preprocessing, inference.device, 0).select())


def _are_same(first: Preprocessing, second: Preprocessing) -> bool:
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return all(a is b or (np.isscalar(a) and np.isscalar(b) and a == b) for a, b in pairs)


class Resident:
    """A model's passes, with its weights on their device. It serves one call at a time."""

    def __init__(self, inference: Inference, theta: Array) -> None:
        self.inference = inference
        self.theta = theta
        self._preprocessing: tuple[Preprocessing, Preprocessing] | None = None  # given and placed

    @lazy
    def weights(self) -> list[Any]:
        return self.inference.weights(self.theta)

    def placed(self, preprocessing: Preprocessing) -> Preprocessing:
        device = self.inference.device
        if not (self._preprocessing and _are_same(self._preprocessing[0], preprocessing)):
            with device.active():
                self._preprocessing = preprocessing, preprocessing.placed(device.asarray)
        return self._preprocessing[1]

    @lazy
    def _step(self) -> Any:
        step = partial(_outputs, self.inference, self.weights)
        return self.inference.device.repeated(step, _GRAPH_BYTES)

    def outputs_of_few(self, pixels: np.ndarray, preprocessing: Preprocessing) -> Array:
        """The host would take longer to launch their kernels than the GPU to run them. So calls
        of one size are replayed as a graph, and the next overwrites this result."""
        with self.inference.device.active():
            return self._step(pixels, self.placed(preprocessing))


@dataclass
class _Holdings:
    thetas: dict[int, Array] = field(default_factory=dict)  # by GPU
    idle: dict[Purpose, Resident] = field(default_factory=dict)


_holdings: WeakKeyDictionary[Model, _Holdings] = WeakKeyDictionary()


def borrow(model: Model, purpose: Purpose, device: Device, pixels: np.dtype) -> Resident:
    """No other thread gets it until it is given back. One that never is, is made anew."""
    held = _holdings.get(model, _Holdings())
    if found := held.idle.pop(purpose, None):
        return found
    device.precision = purpose.precision
    device.foresee(model.network, purpose.nodes, purpose.frozen, pixels)
    limit = purpose.memory_limit
    inference = Inference(model.network, device, limit, nodes=purpose.nodes, frozen=purpose.frozen)
    inference = inference.with_views(purpose.views)
    inference.memory.enforce()
    theta = None if purpose.gpu is None else held.thetas.get(purpose.gpu)
    return Resident(inference, inference.vector("theta", model.theta) if theta is None else theta)


def give_back(model: Model, purpose: Purpose, resident: Resident) -> None:
    """On the host nothing is kept, as there is nothing to upload."""
    if purpose.gpu is not None:
        held = _holdings.setdefault(model, _Holdings())
        held.thetas[purpose.gpu] = resident.theta
        held.idle[purpose] = resident
