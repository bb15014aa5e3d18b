"""The subsampled Gauss-Newton matrix, as an operator."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from ..support.arrays import Array, as_real_array, spans
from .inference import out_of_memory
from .passes import Trace

if TYPE_CHECKING:
    from .objective import Objective

T = TypeVar("T")


class Linearised(NamedTuple):
    """The network around θ, on one chunk of the sample."""

    outputs: Array
    tape: list[Trace]
    jacobian: list[Any] | None


class GaussNewton:
    """G = I/(C·l) + the mean over the sample of JᵀBJ. `Objective.gauss_newton` makes one.

    Out of memory, it takes smaller chunks, then keeps less of the sample, and only then fails.
    """

    def __init__(self, objective: Objective, theta: Any, sample: np.ndarray, jacobian: str) -> None:
        self._objective, self._backend, self._passes = (
            objective,
            objective.backend,
            objective.passes,
        )
        self._count, self._rows = len(sample), objective.own_rows(sample)
        self._asked = jacobian
        self.shape = (objective.net.size, objective.net.size)
        self.dtype = self._backend.dtype
        self._kept: list[Linearised | None] | None = None
        with self._backend.active():
            # A copy, so that G stays at this point whatever becomes of the caller's θ.
            self._weights = self._passes.weights(
                objective.algebra.copy(objective.vector("theta", theta))
            )
            self._layouts = objective.memory.layouts(len(self._rows), jacobian)
            self._layout = next(self._layouts)
            self._within_memory(lambda: None)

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
                raise out_of_memory(self._backend)
            self._layout = smaller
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
        return spans(len(self._rows), self._layout.chunk)

    def _linearise(self, span: slice) -> Linearised:
        rows, classes = self._rows[span], self._objective.net.classes
        outputs, tape, _ = self._passes.record(self._weights, self._objective.images.take(rows))
        jacobian = None
        if self.jacobian == "stored":
            identity = self._backend.asarray(np.eye(classes).reshape(1, -1))
            copies = self._backend.xp.broadcast_to(identity, (len(rows), classes**2))
            seeds = self._backend.algebra.empty(len(rows), classes, classes)
            self._backend.algebra.copy(copies, seeds.reshape(copies.shape))
            jacobian, tape = self._passes.jacobian(self._weights, tape, seeds)
        spare = "patches" if self._layout.keep == "inputs" else "inputs"
        return Linearised(outputs, [trace._replace(**{spare: None}) for trace in tape], jacobian)

    def _linearise_sample(self) -> list[Linearised | None]:
        if self._layout.keep == "nothing":
            return [None for _ in self._spans()]
        with self._backend.phase("jacobian"):
            return [self._backend.run(self._linearise, span) for span in self._spans()]

    def _each_chunk(self, chunk_pass: Callable[[slice, Linearised], T]) -> list[T]:
        def prepared_pass(span: slice, kept: Linearised | None) -> T:
            point = kept or self._linearise(span)
            return chunk_pass(span, point._replace(tape=self._passes.with_patches(point.tape)))

        chunks = zip(self._spans(), self._kept or [], strict=True)
        return [self._backend.run(prepared_pass, span, kept) for span, kept in chunks]

    def _jvp(self, point: Linearised, direction: list[Any]) -> Array:
        if point.jacobian is None:
            return self._passes.tangent(self._weights, point.tape, direction)
        return self._passes.stored_jvp(point.tape, point.jacobian, direction)

    def _vjp(self, cotangent_of: Callable[[slice, Linearised], Array]) -> Array:
        stages = self._objective.net.stages

        def add_chunk(span: slice, point: Linearised, total: Any) -> None:
            cotangent = cotangent_of(span, point)
            if point.jacobian is None:
                self._passes.backward(self._weights, point.tape, cotangent, total)
            else:
                self._passes.stored_vjp(point.tape, point.jacobian, cotangent, total)

        def sweep() -> Array:
            total = self._backend.new_sum(stages)
            self._each_chunk(lambda span, point: add_chunk(span, point, total))
            return self._backend.finish_sum(stages, total)

        return self._objective.team.sum(self._within_memory(sweep))

    def jvp(self, v: Any) -> Array:
        """J v, as (images of the sample on this rank, classes)."""
        algebra = self._backend.algebra
        with self._backend.phase("product"):
            direction = self._passes.weights(self._objective.vector("v", v))

            def sweep() -> Array:
                tangents = algebra.empty(len(self._rows), self._objective.net.classes)
                parts = self._each_chunk(lambda _, point: self._jvp(point, direction))
                for span, part in zip(self._spans(), parts, strict=True):
                    algebra.copy(part, tangents[span])
                return tangents

            return self._within_memory(sweep)

    def vjp(self, u: Any) -> Array:
        """Jᵀu, summed over the sample, for u shaped as `jvp`'s result."""
        u, expected = as_real_array("u", u), (len(self._rows), self._objective.net.classes)
        if u.shape != expected:
            raise ValueError(f"u must have shape {expected}, (sample, classes), not {u.shape}")
        with self._backend.phase("product"):
            cotangent = self._backend.asarray(u)
            return self._vjp(lambda span, _: cotangent[span])

    def __matmul__(self, v: Any) -> Array:
        objective, backend = self._objective, self._backend
        with backend.phase("product"):
            v = objective.vector("v", v)
            direction = self._passes.weights(v)
            product = self._vjp(
                lambda _, point: backend.loss_curvature(
                    objective.loss, point.outputs, self._jvp(point, direction)
                )
            )
            scale = 1 / self._count
            return backend.algebra.combine(scale, product, objective.weight_decay, v, product)

    def as_linear_operator(self) -> Any:
        """G for the solvers of `scipy.sparse.linalg`, or of `cupyx.scipy` on the GPU."""

        def multiply(v: Array) -> Array:
            return self @ v.reshape(-1)

        return self._backend.linear_operator(self.shape, multiply)
