"""The memory and cost model, after the paper's section 5: how large a chunk may be, and what the
Gauss-Newton matrix keeps of its sample.

No choice here depends on the number of threads, as chunks set the order of sums.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..backends.device import Device, Working
from ..backends.operations import AffineOperation
from ..support.checks import format_bytes
from .passes import Passes

MAX_CHUNK = 4096
_USEFUL_CHUNK = 16  # keeping less of the sample beats chunks smaller than this
_TYPICAL_CG_STEPS = 50  # that share the cost of building the Jacobian
_HEADROOM = 0.85  # for the allocator, and for what the model leaves out
_THREADS_SHARE = 0.25  # of a limit, for the working memory of threads
_BOOKKEEPING = 2**18  # bytes of Python's own objects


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


class MemoryPlan:
    """A pass is named by its work: "outputs", "gradient", "factors" or "jacobian"."""

    def __init__(self, passes: Passes, device: Device, limit: float = math.inf) -> None:
        self._passes, self._device, self.limit = passes, device, limit
        self._real, self._classes = device.dtype.itemsize, passes.operations[-1].node.outputs
        self.resident: dict[
            str, int
        ] = {}  # bytes that are held all the while, by what they are for
        self.sampled_bytes = 0  # an image, for Kronecker factors

    # One pass

    def _temporaries(self, work: str) -> int:
        """For each image."""
        real, everything = self._real, self._passes.operations
        forks = any(each.node.addend is not None for each in everything)
        forward = max(
            (each.node.inputs * (1 + forks) + each.node.outputs * (1 + forks)) * real
            + each.footprint.patches
            + 2 * each.footprint.responses
            for each in everything
        )
        if work == "outputs":
            return forward
        rows, first = self._classes if work == "jacobian" else 1, self._passes.trained[0]
        tape = sum(
            each.node.inputs * real
            + 2 * each.node.outputs
            + each.footprint.patches
            + each.footprint.pattern
            for each in self._passes.trained
        )
        # With explicit patches, the first node's rows are spread one at a time, if at all.
        backward = max(
            (2 if each is first and each.footprint.patches else max(2, rows))
            * each.footprint.responses
            + rows * each.node.outputs * real * (1 + forks)
            + (each is not first)
            * (each.footprint.patches + rows * each.node.inputs * real * (1 + 2 * forks))
            for each in self._passes.trained
        )
        return tape + max(forward if first is not everything[0] else 0, backward)

    def _working(self, work: str) -> Working:
        fixed, per_image, per_thread = self._device.working_memory(
            self._passes.operations, self._temporaries(work)
        )
        per_image += self._classes * self._real * (2 * self._classes if work == "jacobian" else 8)
        per_image += self.sampled_bytes * (work == "factors")
        return Working(fixed + _BOOKKEEPING, per_image, per_thread)

    def working_bytes(self, work: str, chunk: int) -> int:
        """With as many threads as will run."""
        fixed, per_image, per_thread = self._working(work)
        threads = min(self._device.threads * per_thread, max(per_thread, self._thread_bytes))
        return int(fixed + threads + chunk * per_image)

    # The budget

    @property
    def _thread_bytes(self) -> float:
        return _THREADS_SHARE * (self.limit - self.least()) if self.limit < math.inf else math.inf

    def _works(self) -> list[str]:
        return (
            ["outputs"]
            + ["gradient"] * bool(self._passes.trained)
            + ["factors"] * bool(self.sampled_bytes)
        )

    def least(self) -> float:
        """The smallest limit that would do."""
        one_image = max(sum(self._working(work)) for work in self._works())
        return (sum(self.resident.values()) + one_image) / _HEADROOM

    def enforce(self) -> None:
        if self.limit < (least := self.least()):
            unit = 1000 ** int(math.log(least, 1000)) / 10  # the last digit that is shown
            raise MemoryError(
                f"memory_limit={format_bytes(self.limit)} is too little for this network and "
                "solver, "
                f"which need {format_bytes(math.ceil(least / unit) * unit)}; raise memory_limit, "
                "or use a smaller network or smaller images"
            )
        self._device.thread_bytes = self._thread_bytes

    def _fitting(self, work: str, kept: int = 0) -> int:
        """The largest chunk that fits, or 0. A power of two, so that it seldom varies."""
        fixed, per_image, per_thread = self._working(work)
        room = _HEADROOM * min(self.limit, self._device.memory_budget()) - sum(
            self.resident.values()
        )
        threads = (
            max(per_thread, self._thread_bytes)
            if per_thread and self.limit < math.inf
            else per_thread
        )
        fitting = (room - kept - fixed - threads + 1) // per_image
        return self._preferred(work, fitting) if fitting >= 1 else 0

    def _preferred(self, work: str, fitting: float = math.inf) -> int:
        fixed, per_image, _ = self._working(work)
        # Products read all weights and sums once a chunk, and a Jacobian's images are large.
        room = max(self._device.chunk_bytes, 2 * fixed * (work == "jacobian"))
        preferred = max(1, room // per_image)
        return 1 << int(min(fitting, preferred, MAX_CHUNK)).bit_length() - 1

    def chunk(self, work: str) -> int:
        """Where the machine itself seems too small, the allocator decides: the model is
        cautious."""
        return max(1, self._fitting(work))

    # The Gauss-Newton matrix

    @property
    def jacobian_bytes(self) -> int:
        return self._classes * sum(
            each.footprint.explicit_row if each.stores_explicitly else each.footprint.pooled_row
            for each in self._passes.storing
        )

    def kept_bytes(self, layout: Layout) -> int:
        """For each image of the sample."""
        if layout.keep == "nothing":
            return 0
        stored, total = layout.jacobian == "stored", self._classes * self._real
        for each in self._passes.trained:
            node, own = each.node, each.footprint
            if isinstance(each, AffineOperation):
                if stored and each.stores_explicitly and each in self._passes.storing:
                    continue
                total += node.inputs * self._real + own.patches * (layout.keep == "patches")
            elif stored:
                continue
            total += own.pattern or 2 * node.outputs
            total += 2 * node.outputs * bool(own.pattern and node.addend is not None and not stored)
        return total + self.jacobian_bytes * stored

    def multiply_adds(self, work: str) -> int:
        """For one image, counting each convolution as dense."""
        affines, first = (
            self._passes.affines,
            len(self._passes.operations) - len(self._passes.trained),
        )
        forward = sum(getattr(each.node, "multiply_adds", 0) for each in self._passes.operations)
        trained = sum(each.node.multiply_adds for each in affines)
        backward = sum(each.node.multiply_adds for each in affines if each.node.source >= first)
        explicit = sum(
            each.node.multiply_adds for each in self._passes.storing if each.stores_explicitly
        )
        row = sum(
            each.node.parameter_count if each.stores_explicitly else each.node.outputs
            for each in self._passes.storing
        )
        return {
            "value": forward,
            "gradient": forward + trained + backward,
            "jacobian": forward + self._classes * (backward + explicit),
            "stored": 2 * (trained - explicit + self._classes * row),
            "free": 2 * (trained + backward),
        }[work]

    def _storing_pays(self) -> bool:
        reading = self.jacobian_bytes * self._device.multiply_adds_per_byte
        building = self.multiply_adds("jacobian") / _TYPICAL_CG_STEPS
        return self.multiply_adds("stored") + reading + building < self.multiply_adds("free")

    def layouts(self, images: int, jacobian: str) -> Iterator[Layout]:
        """The ways to make products that should fit, fastest first, down to the least there is."""
        store = jacobian == "stored" or (jacobian == "auto" and self._storing_pays())
        for kind, work in [("stored", "jacobian")] * store + [("free", "gradient")]:
            for keep in ("patches", "inputs") if self._device.keeps_patches else ("inputs",):
                chunk = self._fitting(work, images * self.kept_bytes(Layout(kind, keep)))
                if chunk >= max(1, min(images, _USEFUL_CHUNK, self._preferred(work))):
                    for smaller in shrinking(min(chunk, max(images, 1)), _USEFUL_CHUNK):
                        yield Layout(kind, keep, smaller)
        for smaller in shrinking(self.chunk("gradient")):
            yield Layout("free", "nothing", smaller)
