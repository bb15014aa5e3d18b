"""The memory and cost model, after the paper's section 5: how large a chunk may be, and what the
Gauss-Newton matrix keeps of its sample."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..backends.device import Backend
from ..nn.network import Network
from ..support.checks import format_bytes

MAX_CHUNK = 4096  # also bounds the wait after Ctrl-C
_USEFUL_CHUNK = 16  # keeping less of the sample beats chunks smaller than this
_SOLVER_VECTORS = 10  # θ, the gradient, CG's vectors, a trial point and their temporaries
_TYPICAL_CG_STEPS = 50  # that share the cost of building the Jacobian
_HEADROOM = 0.85  # for the allocator, and for what the model leaves out


class Layout(NamedTuple):
    """How products are made, and what of the forward pass stays in memory between them."""

    jacobian: str  # "stored" or "free"
    keep: str  # "patches", "inputs" or "nothing"
    chunk: int = 0


def shrinking(chunk: int, least: int = 1) -> Iterator[int]:
    """`chunk`, then ever smaller ones down to `least`."""
    yield chunk
    while chunk > least:
        chunk = max(least, chunk // 4)
        yield chunk


class MemoryModel:
    def __init__(self, net: Network, backend: Backend, limit: float = math.inf) -> None:
        self.net, self.backend, self.limit = net, backend, limit
        self._real = backend.dtype.itemsize
        self._layers = [(stage, backend.footprint(stage)) for stage in net.stages]
        self._explicit = [stage for stage in net.stages if backend.stores_explicitly(stage)]
        self.vector_bytes = _SOLVER_VECTORS * net.size * self._real

    def budget(self) -> float:
        return _HEADROOM * min(self.limit, self.backend.memory_budget()) - self.vector_bytes

    def kept_bytes(self, layout: Layout) -> int:
        """For each image of the sample."""
        if layout.keep == "nothing":
            return 0
        total = self.net.classes * self._real
        for stage, footprint in self._layers:
            if layout.jacobian == "stored" and stage in self._explicit:
                continue
            inputs = stage.inputs * self._real
            total += (footprint.patches or inputs) if layout.keep == "patches" else inputs
            total += footprint.pattern or 2 * stage.outputs
        return total + (self.jacobian_bytes if layout.jacobian == "stored" else 0)

    @property
    def jacobian_bytes(self) -> int:
        return self.net.classes * sum(
            footprint.explicit_row if stage in self._explicit else footprint.pooled_row
            for stage, footprint in self._layers[:-1]
        )

    def _temporaries(self, rows: int) -> int:
        """For each image of a pass that records a tape and carries `rows` cotangents back."""
        tape = sum(
            stage.inputs * self._real + 2 * stage.outputs + footprint.patches + footprint.pattern
            for stage, footprint in self._layers
        )
        return tape + max(
            2 * footprint.responses
            if stage.index == 0
            else footprint.patches
            + max(2, rows) * footprint.responses
            + rows * (stage.inputs + stage.outputs) * self._real
            for stage, footprint in self._layers
        )

    def _working(self, jacobian: str) -> tuple[int, int]:
        rows = self.net.classes if jacobian == "stored" else 1
        return self.backend.working_memory(self.net.stages, self._temporaries(rows))

    def working_bytes(self, layout: Layout) -> int:
        fixed, per_image = self._working(layout.jacobian)
        if layout.keep == "patches":  # the chunk's tape is then counted among what is kept
            per_image -= (
                self.kept_bytes(layout) - (layout.jacobian == "stored") * self.jacobian_bytes
            )
        return fixed + layout.chunk * per_image

    def _chunk(self, jacobian: str, room: float) -> int:
        """The largest that fits, or 0. A power of two, so that it seldom varies between runs."""
        fixed, per_image = self._working(jacobian)
        fitting = (room - fixed) // per_image
        if fitting < 1:
            return 0
        preferred = max(1, self.backend.chunk_bytes // per_image)
        return 1 << int(min(fitting, preferred, MAX_CHUNK)).bit_length() - 1

    def gradient_chunk(self) -> int:
        chunk = self._chunk("free", self.budget())
        if chunk:
            return chunk
        if self.limit >= self.backend.memory_budget():
            return 1  # the model is cautious, so let the allocator decide
        needed = (self.working_bytes(Layout("free", "nothing", 1)) + self.vector_bytes) / _HEADROOM
        raise MemoryError(
            f"memory_limit={format_bytes(self.limit)} is too little for this network, which needs "
            f"{format_bytes(needed)}; raise memory_limit or use a smaller network"
        )

    def multiply_adds(self, work: str) -> int:
        """For one image, counting each convolution as dense."""
        stages = self.net.stages
        forward = sum(stage.multiply_adds for stage in stages)
        backward = forward - stages[0].multiply_adds
        explicit = sum(stage.multiply_adds for stage in self._explicit)
        row = sum(s.parameter_count if s in self._explicit else s.outputs for s in stages[:-1])
        return {
            "value": forward,
            "gradient": 2 * forward + backward,
            "jacobian": forward + self.net.classes * (backward + explicit),
            "stored": 2 * (forward - explicit + self.net.classes * row),
            "free": 2 * (forward + backward),
        }[work]

    def _storing_pays(self) -> bool:
        reading = self.jacobian_bytes * self.backend.multiply_adds_per_byte
        building = self.multiply_adds("jacobian") / _TYPICAL_CG_STEPS
        return self.multiply_adds("stored") + reading + building < self.multiply_adds("free")

    def layouts(self, images: int, jacobian: str) -> Iterator[Layout]:
        """The ways to make products that should fit, fastest first, down to the least there is."""
        store = jacobian == "stored" or (jacobian == "auto" and self._storing_pays())
        for kind in ("stored", "free") if store else ("free",):
            for keep in ("patches", "inputs") if self.backend.keeps_patches else ("inputs",):
                room = self.budget() - images * self.kept_bytes(Layout(kind, keep))
                chunk = self._chunk(kind, room)
                if chunk >= max(1, min(images, _USEFUL_CHUNK, self._chunk(kind, 2**62))):
                    for smaller in shrinking(min(chunk, max(images, 1)), _USEFUL_CHUNK):
                        yield Layout(kind, keep, smaller)
        for smaller in shrinking(self.gradient_chunk()):
            yield Layout("free", "nothing", smaller)
