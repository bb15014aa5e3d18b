"""An operator that is a mean over a sample of images, and what it keeps of them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.operations import Trace
from ..nn.layout import Place
from ..support import progress
from ..support.arrays import Array
from .feed import Batch
from .function import BatchFunction
from .inference import out_of_memory
from .operators import Operator

T = TypeVar("T")


class Linearised(NamedTuple):
    """The network around θ, on one chunk of the sample."""

    outputs: Array
    tape: list[Trace]
    jacobian: list[Array] | None


class SampleOperator(Operator):
    """A mean over a sample at θ, which keeps the sample's forward pass between its products.

    Out of memory, it takes smaller chunks, then keeps less of the sample, and only then fails.
    """

    def __init__(self, f: BatchFunction, theta: Any, sample: Batch, jacobian: str) -> None:
        super().__init__(f)
        self._sample = sample
        self._asked = jacobian
        self._name = f"{jacobian} products"
        self._kept: list[Linearised | None] | None = None
        with f.device.active():
            # A copy, so that the matrix stays at this point whatever becomes of the caller's θ.
            self._theta = f.algebra.copy(f.vector("theta", theta))
            self._weights = self._passes.weights(self._theta)
            self._plan()
            self._within_memory(lambda: None)

    def _plan(self) -> None:
        self._layouts = self._f.memory.layouts(self._sample.own.count, self._asked, self._name)
        self._layout = next(self._layouts)

    @property
    def jacobian(self) -> str:
        """The kind of product in use: "stored" or "free"."""
        return self._layout.jacobian

    def _within_memory(self, job: Callable[[], T]) -> T:
        while True:
            try:
                if self._kept is None:
                    self._kept = self._linearise_sample()
                result = job()
                break
            except MemoryError:
                self._kept = None
            # Outside the handler, so that the failed attempt's arrays are freed.
            smaller = next(self._layouts, None)
            if smaller is None:
                raise out_of_memory(self._device)
            self._layout = smaller
        self._f.memory.record_layout(self._name, self._layout)
        if self._asked == "stored" != self.jacobian:
            self._asked = "auto"
            warnings.warn(
                "the stored Jacobian does not fit in memory, so products are made with "
                "jacobian='free'; a smaller sample would fit",
                RuntimeWarning,
                stacklevel=3,
            )
        return result

    def _spans(self) -> list[slice]:
        return self._f.spans(self._sample.own.count, self._layout.chunk)

    def _identities(self, images: int) -> Array:
        classes, algebra = self._f.net.classes, self._f.algebra
        identity = self._device.asarray(np.eye(classes, dtype=self.dtype).reshape(1, -1))
        copies = algebra.copy(algebra.xp.broadcast_to(identity, (images, classes**2)))
        return copies.reshape(images, classes, classes)

    def _linearise(self, span: slice) -> Linearised:
        outputs, tape = self._passes.record(self._weights, self._sample.own.load(span))
        jacobian = None
        if self.jacobian == "stored":
            jacobian, tape = self._passes.jacobian(
                self._weights, tape, self._identities(len(outputs))
            )
        return self._to_keep(outputs, tape, jacobian)

    def _to_keep(
        self, outputs: Array, tape: list[Trace], jacobian: list[Array] | None = None
    ) -> Linearised:
        spare = "patches" if self._layout.keep == "inputs" else "inputs"
        return Linearised(outputs, [trace._replace(**{spare: None}) for trace in tape], jacobian)

    def _linearise_sample(self) -> list[Linearised | None]:
        if self._layout.keep == "nothing":
            return [None for _ in self._spans()]
        with self._device.phase("jacobian"):
            return [
                self._device.run(self._linearise, span) for span in progress.through(self._spans())
            ]

    def _each_chunk(self, chunk_pass: Callable[[slice, Linearised], T]) -> list[T]:
        def prepared_pass(span: slice, kept: Linearised | None) -> T:
            point = kept or self._linearise(span)
            return chunk_pass(span, point._replace(tape=self._passes.with_patches(point.tape)))

        chunks = zip(progress.through(self._spans()), self._kept or [], strict=True)
        return [self._device.run(prepared_pass, span, kept) for span, kept in chunks]

    @contextmanager
    def _holding(self, what: str, values: int) -> Iterator[None]:
        """Under a limit, less of the sample may be kept beside so many values."""
        with super()._holding(what, values):
            if self._f.memory.limit < math.inf:
                earlier = self._layout
                self._plan()
                if self._layout != earlier:
                    self._kept = None
            yield

    def _over(self, f: BatchFunction) -> SampleOperator:
        return type(self)(f, self._theta, self._sample, self._asked)

    def _narrowed(self, places: Collection[Place]) -> Operator:
        """The layers before the first of them are frozen, so products leave those out. Under a
        limit there is room for only one forward pass of the sample, and so this one serves."""
        f = self._f
        layers = f.net.nodes[min(place.first_node or 0 for place in places)].layer
        if f.net.parameters_before(layers) == f.first_trained or self._is_limited():
            return self
        later = f.twin(f.net, layers)
        later.penalty = f.penalty
        return self._over(later)

    def _give_up_sample(self) -> None:
        """Under a limit, for work that makes no products. The next one builds it again."""
        if self._f.memory.limit < math.inf:
            self._kept = None
