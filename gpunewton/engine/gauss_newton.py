"""The subsampled Gauss-Newton matrix, as an operator."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.operations import Trace
from ..support import checks, progress
from ..support.arrays import Array, as_real_array, spans
from . import eigenpairs, exact_moments, krylov
from .columns import by_columns, column_count
from .dense_inverse import dense_inverse
from .feed import Batch
from .inference import out_of_memory
from .kronecker_operator import Kronecker, spectra
from .training_set import TrainingSet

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

    def __init__(self, f: TrainingSet, theta: Any, sample: Batch, jacobian: str) -> None:
        self._f, self._device, self._passes = f, f.device, f.passes
        assert sample.own.targets
        self._batch = sample
        self._sample = sample.own
        self._targets = sample.own.targets
        self._asked = jacobian
        self.shape, self.dtype = (f.net.size, f.net.size), f.device.dtype
        self._name = f"{jacobian} products"
        self._kept: list[Linearised | None] | None = None
        with f.device.active():
            # A copy, so that G stays at this point whatever becomes of the caller's θ.
            self._theta = f.algebra.copy(f.vector("theta", theta))
            self._weights = self._passes.weights(self._theta)
            self._plan()
            self._within_memory(lambda: None)

    def _plan(self) -> None:
        self._layouts = self._f.memory.layouts(self._sample.count, self._asked, self._name)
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
        return spans(self._sample.count, self._layout.chunk)

    def _identities(self, images: int) -> Array:
        classes, algebra = self._f.net.classes, self._f.algebra
        identity = self._device.asarray(np.eye(classes, dtype=self.dtype).reshape(1, -1))
        copies = algebra.copy(algebra.xp.broadcast_to(identity, (images, classes**2)))
        return copies.reshape(images, classes, classes)

    def _linearise(self, span: slice) -> Linearised:
        outputs, tape = self._passes.record(self._weights, self._f.images.load(self._sample, span))
        jacobian = None
        if self.jacobian == "stored":
            jacobian, tape = self._passes.jacobian(
                self._weights, tape, self._identities(len(outputs))
            )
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

    def _jvp(self, point: Linearised, direction: list[Any]) -> Array:
        if point.jacobian is None:
            return self._passes.tangent(self._weights, point.tape, direction)
        return self._passes.stored_jvp(self._weights, point.tape, point.jacobian, direction)

    def _vjp(self, cotangent_of: Callable[[slice, Linearised], Array]) -> Array:
        def add_chunk(span: slice, point: Linearised, total: Any) -> None:
            cotangent = cotangent_of(span, point)
            if point.jacobian is None:
                self._passes.backward(self._weights, point.tape, cotangent, total)
            else:
                self._passes.stored_vjp(self._weights, point.tape, point.jacobian, cotangent, total)

        def sweep() -> Array:
            total = self._passes.new_sum()
            self._each_chunk(lambda span, point: add_chunk(span, point, total))
            return self._passes.finish_sum(self._theta, total)

        return self._f.ranks.sum(self._within_memory(sweep))

    def jvp(self, v: Any) -> Array:
        """J v, as (images of the sample on this rank, classes)."""
        algebra = self._device.algebra
        with self._device.phase("product"):
            direction = self._passes.direction(self._theta, self._f.vector("v", v))

            def sweep() -> Array:
                tangents = algebra.empty(self._sample.count, self._f.net.classes)
                parts = self._each_chunk(lambda _, point: self._jvp(point, direction))
                for span, part in zip(self._spans(), parts, strict=True):
                    algebra.assign(tangents[span], part.reshape(len(part), -1))
                return tangents

            return self._within_memory(sweep)

    def vjp(self, u: Any) -> Array:
        """Jᵀu, summed over the sample, for u shaped as `jvp`'s result."""
        u, expected = as_real_array("u", u), (self._sample.count, self._f.net.classes)
        if u.shape != expected:
            raise ValueError(f"u must have shape {expected}, (sample, classes), not {u.shape}")
        with self._device.phase("product"):
            cotangent = self._device.asarray(u)
            return self._vjp(lambda span, _: cotangent[span])

    def _times(self, v: Array) -> Array:
        f = self._f
        with self._device.phase("product"):
            direction = self._passes.direction(self._theta, v)

            def curved(span: slice, point: Linearised) -> Array:
                tangent = self._jvp(point, direction)
                targets = self._targets.take(span)
                return f.ends.loss_curvature(f.loss, point.outputs, targets, tangent)

            return f.regularised_mean(self._vjp(curved), self._batch.images, v)

    @contextmanager
    def _holding(self, what: str, values: int) -> Iterator[None]:
        """Under a limit, less of the sample may be kept beside so many values."""
        with self._f.holding(what, values, "gradient"):
            if self._f.memory.limit < math.inf:
                earlier = self._layout
                self._plan()
                if self._layout != earlier:
                    self._kept = None
            yield

    def _give_up_sample(self) -> None:
        """Under a limit, for work that makes no products. The next one builds it again."""
        if self._f.memory.limit < math.inf:
            self._kept = None

    def __matmul__(self, v: Any) -> Array:
        """G·v, for a vector like θ, or for the columns of a matrix of (net.size, k)."""
        net = self._f.net
        count = column_count("v", v, net)
        if count is None:
            return self._times(self._f.vector("v", v))
        with self._holding(f"the products of {count:,} vectors", count * net.size):
            return by_columns(self._times, "v", v, net, self._device)

    def diagonal(self) -> Array:
        """The exact diagonal, laid out as θ is. It takes a backward pass for each output."""
        self._give_up_sample()
        return exact_moments.diagonal(self._f, self._weights, self._batch)

    def kronecker(self) -> Kronecker:
        """The approximation of G by one Kronecker product for each layer, as an operator."""
        f = self._f
        self._give_up_sample()
        found = spectra(f, self._weights, self._batch)
        return Kronecker(f.net, self._device, found, f.weight_decay)

    def eigenpairs(self, k: int) -> tuple[Array, Array]:
        """The k largest eigenvalues, the largest first, and their vectors as columns."""
        f = self._f
        k = checks.integer("k", k, 1, f.net.size - f.first_trained)
        held = eigenpairs.values_held(f.net.size, k)
        with self._holding(f"the search for {k:,} eigenpairs", held):
            return eigenpairs.largest(self._device, self._times, k, f.first_trained, f.net.size)

    def solve(self, b: Any, damping: float = 0.0) -> Array:
        """(G + damping·I)⁻¹·b by conjugate gradients, for a vector or a matrix's columns.

        The entries of frozen layers are zero.
        """
        f = self._f
        damping = checks.number("damping", damping, "[0, inf)")

        def multiply(v: Array) -> Array:
            product = self._times(v)
            return f.algebra.combine(1.0, product, damping, v, product)

        def solve(vector: Array) -> Array:
            trained = f.algebra.copy(vector)
            if f.first_trained:
                f.algebra.assign(trained[: f.first_trained])
            return krylov.solution(f.algebra, multiply, trained)

        count = column_count("b", b, f.net) or 0
        with self._holding("solving", (count + krylov.SOLVING_VECTORS) * f.net.size):
            return by_columns(solve, "b", b, f.net, self._device)

    def dense_inverse(self, damping: float) -> Callable[[Array], Array]:
        """What gives (G + damping·I)⁻¹·v, to precondition with. It writes all of G out."""
        self._give_up_sample()
        return dense_inverse(self._f, self._theta, self._sample, self._batch.images, damping)

    def as_linear_operator(self) -> Any:
        """G for the solvers of `scipy.sparse.linalg`, or of `cupyx.scipy` on the GPU."""

        def multiply(v: Array) -> Array:
            return self @ v.reshape(-1)

        return self._f.algebra.linear_operator(self.shape[0], multiply)
