"""Runs a fitted model over any number of images, a stretch of them at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import backends
from ..backends.device import Device, Seat
from ..data.preprocessing import Preprocessing
from ..data.sources import ImageSource, KnownWhite, host_chunks
from ..engine.account import piece_bytes, pieces
from ..engine.feed import Feed
from ..engine.inference import Inference
from ..engine.ranks import Ranks
from ..io.model import Model
from ..io.record import Options
from ..nn.tail import Tail
from ..support import progress
from ..support.arrays import Array, to_host
from . import feature_cache, resident
from .intake import Intake

_FEW_BYTES = 2**22

Answer = Callable[[np.ndarray], Array]  # from the outputs of some images, a row for each


def admitted(model: Model, X: Any) -> tuple[Array, Preprocessing]:
    """A user's images, checked, and how the model is to preprocess them."""
    images = Intake.of(model).checked("X", X, Ranks())
    return images.pixels, images.preprocessed_by(model.preprocessing)


def _device_for(model: Model, options: Options, seat: Seat, X: Any) -> Device:
    given = X.images if isinstance(X, KnownWhite) else X
    return backends.select(options.backend, model.theta.dtype, seat, given)


class Serving:
    """A model and some images, on a device. `nodes` and `frozen` are as for `Inference`."""

    def __init__(
        self,
        model: Model,
        options: Options,
        seat: Seat,
        X: Any,
        nodes: int | None = None,
        frozen: int | None = None,
        precision: str = "full",
        views: int = 1,
    ) -> None:
        device = _device_for(model, options, seat, X)
        self._pixels, self._preprocessing = admitted(model, X)
        self.count = len(self._pixels)
        self._model = model
        limit = options.memory_limit
        self._purpose = resident.Purpose(
            options.backend, device.index, precision, limit, nodes, frozen, views
        )
        self._resident = resident.borrow(model, self._purpose, device, self._pixels.dtype)
        self.inference = self._resident.inference
        self.theta = self._resident.theta
        self._image_bytes = math.prod(self._pixels.shape[1:]) * self._pixels.dtype.itemsize

    def each_stretch(self, visit: Callable[[slice, Feed], object]) -> None:
        pixels = self._pixels
        preprocessing = self._resident.placed(self._preprocessing)
        memory = self.inference.memory
        made = self._image_bytes if isinstance(pixels, ImageSource) else 0
        for span in pieces(self.count, self._image_bytes, memory.limit, self._model.network.group):
            memory.resident["images"] = made * (span.stop - span.start)
            with progress.uncounted():
                feed = self.inference.feed(pixels[span], preprocessing)
            visit(span, feed)
            del feed  # before the next stretch is made

    def _outputs_on_the_gpu(self) -> Array:
        """The host so prepares each stretch of images while the GPU is busy with the last."""
        are_few = 0 < self.count * self._image_bytes <= _FEW_BYTES
        if are_few and self._purpose.memory_limit is None:
            self._pixels = self._pixels[: self.count]
            if isinstance(self._pixels, np.ndarray):
                return self._resident.outputs_of_few(self._pixels, self._preprocessing)
        outputs = self.inference.new_outputs(self.count)

        def keep(span: slice, feed: Feed) -> None:
            self.inference.outputs(self._resident.weights, feed.select(), outputs[span])

        self.each_stretch(keep)
        return outputs

    def _answers_by_chunks(self, answer: Answer, width: int) -> np.ndarray:
        inference = self.inference
        example = answer(np.zeros((0, width), inference.device.dtype))
        found = np.empty((self.count, *example.shape[1:]), example.dtype)

        def keep(span: slice, feed: Feed) -> None:
            found[span] = inference.answers(self.theta, feed.select(), answer)

        self.each_stretch(keep)
        return found

    def answers(self, answer: Answer) -> np.ndarray:
        """`answer` of the last node's outputs, which are in the terms of training."""
        device = self.inference.device
        width = self.inference.passes.operations[-1].node.outputs
        all_fit = self.count * width * device.dtype.itemsize <= piece_bytes(
            self.inference.memory.limit
        )
        with progress.job("predicting", total=self.count):
            if device.index is not None and all_fit:
                found = answer(to_host(self._outputs_on_the_gpu()))
            else:
                found = self._answers_by_chunks(answer, width)
        resident.give_back(self._model, self._purpose, self._resident)
        return found


def _through_trained_layers(model: Model, front: Inference, nodes: int, answer: Answer) -> Answer:
    """From the frozen layers' outputs, which `front` gives, to `answer` of a later node's."""
    net = model.network
    layers = model.record.recipe.frozen_layers
    tail = Tail(net, layers)
    limit = None if front.memory.limit == math.inf else int(front.memory.limit)
    rest = Inference(tail.network, front.device, limit, nodes=nodes - net.nodes_before(layers))
    theta = rest.vector("theta", tail.theta_of(model.theta))
    front.memory.resident["trained layers"] = rest.memory.held + theta.nbytes

    def answer_of_frozen(outputs: np.ndarray) -> np.ndarray:
        rest.memory.resident = dict(front.memory.resident)
        with progress.uncounted():
            feed = rest.feed(outputs.reshape(-1, *tail.network.input_shape), Preprocessing())
            return rest.answers(theta, feed.select(), answer)

    return answer_of_frozen


def cached_answers(
    model: Model, options: Options, seat: Seat, X: Any, nodes: int, precision: str, answer: Answer
) -> np.ndarray:
    """As `Serving.answers` of the first `nodes` nodes, for a training set. The outputs of the
    frozen layers are taken from the disk, and written to it, where that pays. They then have the
    `precision` of training, whose entries would otherwise not serve."""
    net = model.network
    frozen = min(nodes, net.nodes_before(model.record.recipe.frozen_layers))
    device = _device_for(model, options, seat, X)
    count = len(X.images if isinstance(X, KnownWhite) else X)
    if not feature_cache.pays(net, frozen, count, device):
        return Serving(model, options, seat, X, nodes).answers(answer)
    pixels, preprocessing = admitted(model, X)
    example = answer(np.zeros((0, net.nodes[nodes - 1].outputs), device.dtype))
    found = np.empty((count, *example.shape[1:]), example.dtype)
    device.precision = precision
    device.foresee(net, nodes, None, pixels.dtype)
    front = Inference(net, device, options.memory_limit, nodes=frozen)
    if frozen < nodes:
        answer = _through_trained_layers(model, front, nodes, answer)
    with progress.job("running the frozen layers", total=count):
        cached = feature_cache.CachedLayers(front, frozen, model.theta, preprocessing)
        for span, outputs in cached.stretches(pixels):
            found[span] = answer(outputs)
    return found


def inputs(model: Model, X: Any) -> np.ndarray:
    """What the network's first layer gets, a row an image."""
    pixels, preprocessing = admitted(model, X)
    found = np.empty((len(pixels), math.prod(pixels.shape[1:])), model.theta.dtype)
    for span, chunk in host_chunks(pixels):
        found[span] = preprocessing.apply(chunk.reshape(len(chunk), -1), found.dtype)
    return found
