"""Keeps the frozen layers' outputs on disk, under a digest of all that they depend on."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..data.sources import ImageSource
from ..engine.account import pieces
from ..engine.inference import Inference
from ..nn.network import Network
from ..support import checks, progress
from ..support.arrays import Array, on_device, spans, to_host
from ..support.cache import cache_folder
from ..support.private_store import PrivateStore
from ..support.threads import lazy

FOLDER = "frozen-outputs"
_VARIABLE = "GPUNEWTON_FEATURE_CACHE"
_DEFAULT_BOUND = "4GB"
_FEWEST_IMAGES = 8  # for fewer, the digest of the weights takes about as long as they do
_FILE_BYTES = 250_000  # as many are hashed in the time that it takes to make a file
# Multiply-adds for each byte that is hashed or stored, below which an image is simply run again.
_LEAST_WORK_ON_THE_HOST = 100
_LEAST_WORK_ON_A_GPU = 1000
# BLAS and cuBLAS round by the shape of a product. In batches of one size, an image's outputs do not
# depend on which others the cache lacked. The kernels in C treat each image alike in any batch.
_FIXED_BATCHES = {"numpy": 1, "cuda": 32}


def bound() -> int:
    """In bytes. Ask for it before any slow work, as it refuses a bad value."""
    given = os.environ.get(_VARIABLE) or _DEFAULT_BOUND
    if given.strip().lower() in ("off", "0"):
        return 0
    return checks.byte_count(f"{_VARIABLE}, unless it is 'off',", given)


def pays(net: Network, nodes: int, images: int, device: Device) -> bool:
    """Whether to use the cache for the outputs of the first `nodes` nodes."""
    if not nodes or net.group > 1 or images < _FEWEST_IMAGES:
        return False
    work = sum(node.multiply_adds for node in net.nodes[:nodes])
    moved = math.prod(net.input_shape) + net.nodes[nodes - 1].outputs * device.dtype.itemsize
    least = _LEAST_WORK_ON_THE_HOST if device.xp is np else _LEAST_WORK_ON_A_GPU
    return work >= least * (moved + _FILE_BYTES) and bound() > 0


def _digest(*parts: np.ndarray | str) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            digest.update(f"{len(part)} {part}".encode())
        else:
            digest.update(f"{part.dtype.str} {part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


class CachedLayers:
    """The first `nodes` nodes, which `front` runs on those images that the cache lacks."""

    def __init__(
        self, front: Inference, nodes: int, theta: np.ndarray, preprocessing: Preprocessing
    ) -> None:
        self._front = front
        self._nodes = front.net.nodes[:nodes]
        self._theta = theta
        self._preprocessing = preprocessing
        front.memory.enforce()
        self._weights = front.weights(theta)
        self.reused = 0  # images

    def _run(self, pixels: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        """Fills those rows of `out`."""
        front = self._front
        held = front.memory.resident.get("images", 0)
        feed = front.feed(pixels, self._preprocessing)
        batch = _FIXED_BATCHES.get(front.device.name, len(rows))
        for span in spans(len(rows), batch):
            own = rows[span]
            with progress.counted_as(len(own)):
                outputs = front.outputs(self._weights, feed.select(np.resize(own, batch)))
            out[own] = to_host(outputs)[: len(own)]
        front.memory.resident["images"] = held

    def _probe(self) -> np.ndarray:
        """The outputs for a fixed image. They tell apart all that changes the rounding or the
        mathematics: the release, the kernels, the hardware, the precision, a user's own layer."""
        front = self._front
        image = np.random.default_rng(0).integers(0, 256, (1, *front.net.input_shape), np.uint8)
        outputs = np.empty((1, self._nodes[-1].outputs), front.device.dtype)
        with progress.uncounted():
            self._run(image, np.arange(1), outputs)
        return outputs

    @lazy
    def _identity(self) -> str:
        """A digest of all that the outputs depend on, but for the image."""
        device = self._front.device
        uses = (use for node in self._nodes for use in node.uses.values())
        places = map(self._front.net.layout.place_of, uses)
        own = self._preprocessing
        shifts = (
            "" if each is None else each.astype(device.dtype) for each in (own.mean, own.gain)
        )
        return _digest(
            repr((device.name, self._nodes, own.kind, float(own.scale))),
            *shifts,
            *(place.part_of(self._theta) for place in places),
            self._probe(),
        )

    def _outputs(self, pixels: np.ndarray, store: PrivateStore) -> np.ndarray:
        outputs = np.empty((len(pixels), self._nodes[-1].outputs), self._front.device.dtype)
        lacking: dict[str, list[int]] = {}  # the rows of an image and of its copies, by its key
        for row, image in enumerate(pixels):
            key = _digest(self._identity, image)
            if store.read(key, outputs[row]):
                self.reused += 1
            else:
                lacking.setdefault(key, []).append(row)
        progress.advance(len(pixels) - len(lacking))
        if lacking:
            self._run(pixels, np.array([rows[0] for rows in lacking.values()]), outputs)
        for key, (first, *copies) in lacking.items():
            outputs[copies] = outputs[first]
            store.write(key, outputs[first])
        return outputs

    def stretches(self, images: Array) -> Iterator[tuple[slice, np.ndarray]]:
        """The outputs of a few images at a time, as (images, values) on the host."""
        memory = self._front.memory
        device = self._front.device
        size = self._nodes[-1].outputs * device.dtype.itemsize
        image_bytes = math.prod(images.shape[1:]) * images.dtype.itemsize
        is_copied = isinstance(images, ImageSource) or on_device(images)
        # The outputs are held as they are computed, as they are shown, and by whoever saw the last.
        held = 3 * size + (image_bytes if is_copied else 0)
        padding = _FIXED_BATCHES.get(device.name, 0) * size
        store = PrivateStore(cache_folder() / FOLDER, bound(), len(images), size)
        with closing(store):
            for span in pieces(len(images), image_bytes + 3 * size, memory.limit):
                memory.resident["images"] = held * (span.stop - span.start) + padding
                with progress.uncounted():
                    pixels = to_host(images[span])
                outputs = self._outputs(pixels, store)
                del pixels  # before the next stretch is made
                yield span, outputs
