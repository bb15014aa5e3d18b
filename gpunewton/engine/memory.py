"""The memory and cost model, after the paper's section 5: how large a chunk may be, and what the
Gauss-Newton matrix keeps of its sample.

No choice here depends on the number of threads, as chunks set the order of sums.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..backends.device import Device, Working
from ..backends.fused import FusedOperation
from ..backends.operations import Operation
from ..backends.plain import PlainOperation
from ..nn.nodes import PlainNode
from ..support.checks import format_bytes
from ..support.threads import lazy
from .passes import Passes

MAX_CHUNK = 4096
_USEFUL_CHUNK = 16  # keeping less of the sample beats chunks smaller than this
_TYPICAL_CG_STEPS = 50  # that share the cost of building the Jacobian
_HEADROOM = 0.85  # for the allocator, and for what the model leaves out
_THREADS_SHARE = 0.25  # of a limit, for the working memory of threads
_BY_PARTS = ("parts", "variances")
_PARTS_SHARE = 1 / 16  # of a usual chunk's bytes, since all of them are read again and again
_LEAST_PARTS_CHUNK = 32  # with fewer images, setting a pass up costs more than the cache saves
_BOOKKEEPING = 2**18  # bytes of Python's own objects


class Layout(NamedTuple):
    """How products are made, and what of the forward pass stays in memory between them."""

    jacobian: str  # "stored" or "free"
    keep: str  # "patches", "inputs" or "nothing"
    chunk: int = 0

    @property
    def work(self) -> str:
        """The pass that takes the most memory."""
        return "jacobian" if self.jacobian == "stored" else "gradient"


def shrinking(chunk: int, images: int, least: int = 1) -> Iterator[int]:
    """`chunk`, then ever smaller ones down to `least`, each of which cuts the images finer."""
    yield chunk
    chunk = min(chunk, images)
    while chunk > least:
        chunk = max(least, chunk // 4)
        yield chunk


def _choices(operation: Operation) -> int:
    """The bytes of a fused node's pooling choices."""
    return 2 * operation.node.outputs if isinstance(operation, FusedOperation) else 0


class MemoryPlan:
    """A pass is named by its work: "outputs", "gradient", "factors" or "jacobian"; or "parts"
    for those of `image_parts.py`, and "variances" where they are also turned and multiplied."""

    def __init__(self, passes: Passes, device: Device, limit: float = math.inf) -> None:
        self._passes, self._device, self.limit = passes, device, limit
        self._real, self._classes = device.dtype.itemsize, passes.operations[-1].node.outputs
        self.resident: dict[
            str, int
        ] = {}  # bytes that are held all the while, by what they are for
        self.sampled_bytes = 0  # an image, for Kronecker factors
        self.sampled_images = 0  # for one estimate of them

    # One pass

    @lazy
    def _bypassing(self) -> int:
        """The most values an image that wait for a later node, beyond one branch's."""
        nodes = [each.node for each in self._passes.operations]
        waiting: dict[int, int] = {}
        most = 0
        for node in nodes:
            waiting = {
                k: size for k, size in waiting.items() if self._passes.last_reader[k] > node.index
            }
            most = max(most, sum(sorted(waiting.values())[:-1]))
            if node.index in self._passes.last_reader:
                waiting[node.index] = node.outputs
        return most

    def _temporaries(self, work: str) -> int:
        """For each image."""
        real = self._real
        everything = self._passes.operations
        forks = any(len(each.node.reads) > 1 for each in everything)
        forward = self._bypassing * real + max(
            (each.node.inputs + each.node.outputs) * (1 + forks) * real
            + each.footprint.patches
            + 2 * each.footprint.responses
            for each in everything
        )
        if work == "outputs":
            return forward
        rows = self._classes if work == "jacobian" else 1
        first = self._passes.trained[0]
        tape = sum(
            each.footprint.inputs + each.footprint.patches + each.footprint.pattern + _choices(each)
            for each in self._passes.trained
        )

        def backward(each: Operation) -> int:
            # With explicit patches, the first node's rows are spread one at a time, if at all. So
            # are those of a plain node.
            is_by_row = isinstance(each, PlainOperation) or (
                each is first and each.footprint.patches
            )
            size = (2 if is_by_row else max(2, rows)) * each.footprint.responses
            size += rows * each.node.outputs * real * (1 + forks)
            if each is not first:
                size += each.footprint.patches + rows * each.node.inputs * real * (1 + 2 * forks)
            return size + rows * self._bypassing * real

        # A node that keeps no input and saves nothing as large, such as a pool, still holds it.
        held = max(
            each.node.inputs * real * (not each.footprint.inputs) for each in self._passes.trained
        )
        frozen = forward if first is not everything[0] else 0
        if work == "parts":
            kernels = self._passes.curvature_kernels.values()
            held += real * max((each.gradient_values for each in kernels), default=0)
        return tape + held + max(frozen, *map(backward, self._passes.trained))

    def _parts_bytes(self, work: str) -> int:
        """Of one image in `image_parts.py`: the parts that are written out, and a copy of one."""
        left_out = self._passes.curvature_kernels if work == "parts" else {}
        nodes = [each.node for each in self._passes.weighted if each.node not in left_out]
        parts = [
            node.positions * (node.depth + node.out_channels + 2)
            if node.has_factors
            else node.parameter_count
            for node in nodes
        ]
        return (sum(parts) + max(parts, default=0)) * self._real

    @lazy
    def _parts_tape_bytes(self) -> int:
        return self.kept_bytes(Layout("free", "patches")) + sum(map(_choices, self._passes.trained))

    def _working(self, work: str) -> Working:
        fixed, per_image, per_thread = self._device.working_memory(
            self._passes.operations, self._temporaries(work)
        )
        per_image += self._classes * self._real * (2 * self._classes if work == "jacobian" else 8)
        per_image += self.sampled_bytes * (work == "factors")
        if work in _BY_PARTS:
            per_image += self._parts_tape_bytes + self._parts_bytes(work)
        if work == "variances":
            largest = max(each.node.parameter_count for each in self._passes.weighted)
            per_image += self._parts_tape_bytes + self._parts_bytes(work) + 2 * largest * self._real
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
            least /= 1 - self._device.scratch_share / _HEADROOM  # which grows with the limit
            unit = 1000 ** int(math.log(least, 1000)) / 10  # the last digit that is shown
            raise MemoryError(
                f"memory_limit={format_bytes(self.limit)} is too little for this network and "
                "solver, "
                f"which need {format_bytes(math.ceil(least / unit) * unit)}; raise memory_limit, "
                "or use a smaller network or smaller images"
            )
        self._device.thread_bytes = self._thread_bytes

    @contextmanager
    def holding(self, what: str, size: int, work: str) -> Iterator[None]:
        """Sets so many bytes aside beside a pass, or refuses at once if they cannot fit."""
        needed = (sum(self.resident.values()) + sum(self._working(work)) + size) / _HEADROOM
        budget = self._device.memory_budget()
        if needed > min(self.limit, budget):
            room = "memory_limit is" if self.limit <= budget else "the memory that is free is"
            raise MemoryError(
                f"{what} would take {format_bytes(size)}, and {format_bytes(needed)} in all, but "
                f"{room} {format_bytes(min(self.limit, budget))}; ask for less at a time, "
                "or make fewer layers trainable"
            )
        self.resident[what] = size
        try:
            yield
        finally:
            del self.resident[what]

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
        # Derivatives read all weights and sums once a chunk.
        room: float = max(self._device.chunk_bytes, 2 * fixed * (work in ("gradient", "jacobian")))
        preferred = max(1, room // per_image)
        if work in _BY_PARTS:
            cached = room * _PARTS_SHARE // max(1, self._parts_bytes(work))
            preferred = min(preferred, max(cached, _LEAST_PARTS_CHUNK))
        return 1 << int(min(fitting, preferred, MAX_CHUNK)).bit_length() - 1

    def chunk(self, work: str) -> int:
        """Where the machine itself seems too small, the allocator decides: the model is
        cautious."""
        chunk = self._device.ledger.get(self._key(work))
        if chunk and self._still_fits(work, chunk):
            return int(chunk)
        return max(1, self._fitting(work))

    def room_for_graph(self) -> float:
        """What a repeated step may hold while the factors are estimated between two steps."""
        if not self.sampled_bytes or self.limit == math.inf:
            return math.inf
        estimating = self.working_bytes("factors", min(self.chunk("factors"), self.sampled_images))
        return _HEADROOM * self.limit - sum(self.resident.values()) - estimating

    # What the run chose before

    def _key(self, what: str) -> str:
        """A run may have several networks, such as its frozen layers and the rest."""
        passes = self._passes
        first = passes.operations[0].node
        return f"{what}; {len(passes.trained)} of {len(passes.operations)} nodes on {first.inputs}"

    def _still_fits(self, work: str, chunk: int, kept: int = 0) -> bool:
        budget = math.inf if self._device.reports_shortage else self._device.memory_budget()
        fixed, per_image, per_thread = self._working(work)
        needed = sum(self.resident.values()) + kept + fixed + per_thread + chunk * per_image
        return needed <= _HEADROOM * min(self.limit, budget) + 1

    def record_chunk(self, work: str, chunk: int) -> None:
        self._device.ledger.record(self._key(work), chunk)

    def record_layout(self, name: str, layout: Layout) -> None:
        self._device.ledger.record(self._key(name), list(layout))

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
        stored = layout.jacobian == "stored"
        explicit = {each for each in self._passes.storing if each.stores_explicitly}
        total = self._classes * self._real
        for each in self._passes.trained:
            if stored and (each in explicit or not each.node.parameter_count):
                continue
            own = each.footprint
            total += own.inputs + own.patches * (layout.keep == "patches")
            total += own.pattern or _choices(each)
            total += _choices(each) * bool(own.pattern and each.node.is_sum and not stored)
        return total + self.jacobian_bytes * stored

    def multiply_adds(self, work: str) -> int:
        """For one image, counting each convolution as dense."""
        weighted = [each.node for each in self._passes.weighted]
        first = len(self._passes.operations) - len(self._passes.trained)
        forward = sum(each.node.multiply_adds for each in self._passes.operations)
        trained = sum(node.multiply_adds for node in weighted)
        backward = sum(node.multiply_adds for node in weighted if node.reads[0] >= first)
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
        """Activations, norms and the like cost what they read and write, and not what they add."""
        nodes = (each.node for each in self._passes.trained)
        values = sum(
            2 * node.inputs + node.outputs for node in nodes if isinstance(node, PlainNode)
        )
        per_byte = self._device.multiply_adds_per_byte
        each_pass = values * self._device.dtype.itemsize * per_byte
        building = self.multiply_adds("jacobian") + self._classes * each_pass
        stored = self.multiply_adds("stored") + self.jacobian_bytes * per_byte
        return stored + building / _TYPICAL_CG_STEPS < self.multiply_adds("free") + 2 * each_pass

    def _planned_layouts(self, images: int, jacobian: str) -> Iterator[Layout]:
        store = jacobian == "stored" or (jacobian == "auto" and self._storing_pays())
        for kind in ["stored", "free"] if store else ["free"]:
            for keep in ("patches", "inputs") if self._device.keeps_patches else ("inputs",):
                layout = Layout(kind, keep)
                chunk = self._fitting(layout.work, images * self.kept_bytes(layout))
                if chunk >= max(1, min(images, _USEFUL_CHUNK, self._preferred(layout.work))):
                    for smaller in shrinking(chunk, images, _USEFUL_CHUNK):
                        yield layout._replace(chunk=smaller)
        for smaller in shrinking(self.chunk("gradient"), images):
            yield Layout("free", "nothing", smaller)

    def layouts(self, images: int, jacobian: str, name: str = "") -> Iterator[Layout]:
        """The ways to make products that should fit, down to the least there is. The one that was
        recorded under this name comes first, and then the fastest."""
        if recorded := self._device.ledger.get(self._key(name)):
            layout = Layout(*recorded)
            kept = images * self.kept_bytes(layout)
            if self._still_fits(layout.work, min(layout.chunk, images), kept):
                yield layout
        yield from self._planned_layouts(images, jacobian)
