"""Spends an account on a network's passes: how large a chunk may be, and what the Gauss-Newton
matrix keeps of its sample.

No choice here depends on the number of threads, as chunks set the order of sums.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from ..backends.device import Device, Working
from ..support.checks import format_bytes
from .account import HEADROOM, Account
from .costs import BY_PARTS, Costs, ProductPlan
from .passes import Passes

MAX_CHUNK = 4096
_USEFUL_CHUNK = 16  # keeping less of the sample beats chunks smaller than this
_THREADS_SHARE = 0.25  # of a limit, for the working memory of threads
_PARTS_SHARE = 1 / 16  # of a usual chunk's bytes, since all of them are read again and again
_LEAST_PARTS_CHUNK = 32  # with fewer images, setting a pass up costs more than the cache saves


def shrinking(chunk: int, images: int, least: int = 1) -> Iterator[int]:
    """`chunk`, then ever smaller ones down to `least`, each of which cuts the images finer."""
    yield chunk
    chunk = min(chunk, images)
    while chunk > least:
        chunk = max(least, chunk // 4)
        yield chunk


class MemoryPlan(Account):
    def __init__(self, passes: Passes, device: Device, limit: float = math.inf) -> None:
        super().__init__(device, limit)
        self._passes = passes
        self.costs = Costs(passes, device)
        self.sampled_bytes = 0  # an image, for Kronecker factors
        self.sampled_images = 0  # for one estimate of them
        self._per_image: Counter[str] = Counter()  # bytes beyond the passes' own, by the work

    def share(self, other: MemoryPlan) -> None:
        """Takes over all that is held for other passes, with which its own take turns."""
        self.resident = other.resident
        self.sampled_bytes = other.sampled_bytes
        self.sampled_images = other.sampled_images

    def add_to_each_image(self, work: str, size: int) -> None:
        """So many bytes, from now on."""
        self._per_image[work] += size

    def _working(self, work: str) -> Working:
        own = self.costs.working(work)
        sampled = self.sampled_bytes if work == "factors" else 0
        return own._replace(per_image=own.per_image + sampled + self._per_image[work])

    def _least_working(self, work: str) -> int:
        fixed, per_image, per_thread = self._working(work)
        return fixed + per_thread + self._passes.group * per_image

    def working_bytes(self, work: str, chunk: int) -> int:
        """With as many threads as will run."""
        fixed, per_image, per_thread = self._working(work)
        threads = min(self.device.threads * per_thread, max(per_thread, self._thread_bytes))
        return int(fixed + threads + chunk * per_image)

    @property
    def _thread_bytes(self) -> float:
        return _THREADS_SHARE * (self.limit - self.least()) if self.limit < math.inf else math.inf

    def least(self) -> float:
        """The smallest limit that would do."""
        works = ["outputs", "gradient"] if self._passes.trained else ["outputs"]
        if self.sampled_bytes:
            works.append("factors")
        return (self.held + max(map(self._least_working, works))) / HEADROOM

    def enforce(self, what: str = "this network and solver, which need") -> None:
        if self.limit < (least := self.least()):
            least /= 1 - self.device.scratch_share / HEADROOM  # which grows with the limit
            unit = 1000 ** int(math.log(least, 1000)) / 10  # the last digit that is shown
            raise MemoryError(
                f"memory_limit={format_bytes(self.limit)} is too little for {what} "
                f"{format_bytes(math.ceil(least / unit) * unit)}; "
                "raise memory_limit, or use a smaller network or smaller images"
            )
        self.device.thread_bytes = self._thread_bytes

    @contextmanager
    def holding(self, what: str, size: int, work: str, per_image: int = 0) -> Iterator[None]:
        """Sets so many bytes aside beside a pass, and for each image of its chunks."""
        self._per_image[work] += per_image
        try:
            with self.set_aside(what, size, self._least_working(work)):
                yield
        finally:
            self._per_image[work] -= per_image

    def _fitting(self, work: str, kept: int = 0) -> int:
        """The largest chunk that fits, or 0. A power of two, so that it seldom varies."""
        fixed, per_image, per_thread = self._working(work)
        is_limited = per_thread and self.limit < math.inf
        threads = max(per_thread, self._thread_bytes) if is_limited else per_thread
        fitting = (self.spare() - kept - fixed - threads + 1) // per_image
        return self._preferred(work, fitting) if fitting >= self._passes.group else 0

    def _preferred(self, work: str, fitting: float = math.inf) -> int:
        fixed, per_image, _ = self._working(work)
        room = self.device.chunk_bytes
        if work in ("gradient", "jacobian"):  # which read all weights and sums once a chunk
            room = max(room, 2 * fixed)
        preferred = max(1, room // per_image)
        if work in BY_PARTS:
            cached = int(room * _PARTS_SHARE // max(1, self.costs.parts_bytes(work)))
            preferred = min(preferred, max(cached, _LEAST_PARTS_CHUNK))
        return 1 << int(min(fitting, preferred, MAX_CHUNK)).bit_length() - 1

    def chunk(self, work: str) -> int:
        """Where the machine itself seems too small, the allocator decides: the model is
        cautious."""
        chunk = self.device.ledger.get(self._key(work))
        if chunk and self._still_fits(work, chunk):
            return int(chunk)
        return max(1, self._fitting(work))

    def _estimating_bytes(self) -> int:
        return self.working_bytes("factors", min(self.chunk("factors"), self.sampled_images))

    def room_for_graph(self) -> float:
        """What a repeated step may hold while the factors are estimated between two steps."""
        if not self.sampled_bytes or self.limit == math.inf:
            return math.inf
        return HEADROOM * self.limit - self.held - self._estimating_bytes()

    # What the run chose before

    def _key(self, what: str) -> str:
        """A run may have several networks, such as its frozen layers and the rest."""
        passes = self._passes
        first = passes.operations[0].node
        return f"{what}; {len(passes.trained)} of {len(passes.operations)} nodes on {first.inputs}"

    def _still_fits(self, work: str, chunk: int, kept: int = 0) -> bool:
        fixed, per_image, per_thread = self._working(work)
        needed = self.held + kept + fixed + per_thread + chunk * per_image
        room = self.limit if self.device.reports_shortage else self.room()
        return needed <= HEADROOM * room + 1

    def record_chunk(self, work: str, chunk: int) -> None:
        self.device.ledger.record(self._key(work), chunk)

    def record_layout(self, name: str, layout: ProductPlan) -> None:
        self.device.ledger.record(self._key(name), list(layout))

    # The Gauss-Newton matrix

    def _planned_layouts(self, images: int, jacobian: str) -> Iterator[ProductPlan]:
        store = jacobian == "stored" or (jacobian == "auto" and self.costs.storing_pays())
        for kind in ["stored", "free"] if store else ["free"]:
            for keep in ("patches", "inputs") if self.device.keeps_patches else ("inputs",):
                layout = ProductPlan(kind, keep)
                chunk = self._fitting(layout.work, images * self.costs.kept_bytes(layout))
                if chunk >= max(1, min(images, _USEFUL_CHUNK, self._preferred(layout.work))):
                    for smaller in shrinking(chunk, images, _USEFUL_CHUNK):
                        yield layout._replace(chunk=smaller)
        for smaller in shrinking(self.chunk("gradient"), images):
            yield ProductPlan("free", "nothing", smaller)

    def layouts(self, images: int, jacobian: str, name: str = "") -> Iterator[ProductPlan]:
        """The ways to make products that should fit, down to the least there is. The one that was
        recorded under this name comes first, and then the fastest."""
        if recorded := self.device.ledger.get(self._key(name)):
            layout = ProductPlan(*recorded)
            kept = images * self.costs.kept_bytes(layout)
            if self._still_fits(layout.work, min(layout.chunk, images), kept):
                yield layout
        yield from self._planned_layouts(images, jacobian)

    def forecast(self, batch: int, sample: int = 0, jacobian: str = "free") -> dict[str, int]:
        """The bytes by purpose at the peak of a solver's step, which takes the gradient of a batch,
        and perhaps products on a sample. The passes take turns."""
        peaks = [self.working_bytes("gradient", min(batch, self.chunk("gradient")))]
        if self.sampled_bytes:
            peaks.append(self._estimating_bytes())
        kept = 0
        if sample:
            layout = next(self.layouts(sample, jacobian))
            chunk = min(layout.chunk, sample)
            kept_each = self.costs.kept_bytes(layout)
            kept = sample * kept_each
            # A chunk's patches are at work and kept at once.
            patches = max(0, kept_each - self.costs.kept_bytes(layout._replace(keep="inputs")))
            peaks.append(kept + self.working_bytes(layout.work, chunk) - chunk * patches)
        parts = self.resident | {"sample": kept, "chunks": max(peaks) - kept}
        return {purpose: size for purpose, size in parts.items() if size}
