"""A symmetric matrix over θ, which supplies its product and gets all else from here."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.operations import Trace
from ..support import checks, progress
from ..support.arrays import Array, as_real_array
from . import eigenpairs, krylov
from .feed import Batch
from .function import BatchFunction
from .inference import out_of_memory

T = TypeVar("T")


class Operator(ABC):
    """Its rows and columns are zero for the entries of θ that do not train."""

    def __init__(self, f: BatchFunction) -> None:
        self._f = f
        self._device = f.device
        self._passes = f.passes
        self.shape = f.net.size, f.net.size
        self.dtype = f.device.dtype

    @abstractmethod
    def _times(self, v: Array) -> Array:
        """The product with a vector of the device's."""

    def _holding(self, what: str, values: int) -> AbstractContextManager[None]:
        return self._f.holding(what, values, "gradient")

    def _by_columns(self, function: Callable[[Array], Array], name: str, values: Any) -> Array:
        """Lets a function of one vector like θ take the columns of a matrix too."""
        f, size = self._f, self._f.net.size
        values = as_real_array(name, values)
        if values.ndim != 2:
            return function(f.vector(name, values))
        if len(values) != size:
            raise ValueError(
                f"{name} must have shape ({size},), the network's size, or ({size}, k) for k "
                f"vectors, not {values.shape}"
            )
        count = values.shape[1]
        with self._holding(f"the results for {count:,} vectors", count * size):
            rows = f.algebra.empty(count, size)
            for k in range(count):
                f.algebra.assign(rows[k], function(f.device.asarray(values[:, k])))
        return rows.T

    def __matmul__(self, v: Any) -> Array:
        """The product with a vector like θ, or with the columns of a matrix of (net.size, k)."""
        return self._by_columns(self._times, "v", v)

    def solve(self, b: Any, damping: float = 0.0) -> Array:
        """(the matrix + damping·I)⁻¹·b, for a vector or a matrix's columns.

        The entries that do not train are zero. Where rounding keeps the residual above 1e-5 times b
        in float32, or 1e-11 in float64, a warning gives the residual that was reached.
        """
        f = self._f
        damping = checks.number("damping", damping, "[0, inf)")
        residuals = [0.0]

        def multiply(v: Array) -> Array:
            product = self._times(v)
            return f.algebra.combine(1.0, product, damping, v, product)

        def solve_one(vector: Array) -> Array:
            estimate = self._estimate(multiply, damping)
            trained = f.algebra.copy(vector)
            if f.first_trained:
                f.algebra.assign(trained[: f.first_trained])
            found = krylov.refined(f.algebra, multiply, estimate, trained)
            residuals.append(found.residual)
            return found.x

        with self._holding("solving", krylov.SOLVING_VECTORS * f.net.size):
            solutions = self._by_columns(solve_one, "b", b)
        krylov.warn_if_short(float(np.max(residuals)), self.dtype)
        return solutions

    def _estimate(self, multiply: krylov.Multiply, damping: float) -> krylov.Estimate:
        """Of the inverse of `multiply`, which is the product with the damped matrix."""
        return krylov.conjugate_gradients(self._f.algebra, multiply, self._f.net.size)

    def eigenpairs(self, k: int) -> tuple[Array, Array]:
        """The k largest eigenvalues, the largest first, and their vectors as columns."""
        f = self._f
        k = checks.integer("k", k, 1, f.net.size - f.first_trained)
        held = eigenpairs.values_held(f.net.size, k)
        with self._holding(f"the search for {k:,} eigenpairs", held):
            return eigenpairs.largest(f.device, self._times, k, f.first_trained, f.net.size)

    def as_linear_operator(self) -> Any:
        """For the solvers of `scipy.sparse.linalg`, or of `cupyx.scipy` on the GPU."""
        return self._f.algebra.linear_operator(self.shape[0], lambda v: self @ v.reshape(-1))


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

    def _give_up_sample(self) -> None:
        """Under a limit, for work that makes no products. The next one builds it again."""
        if self._f.memory.limit < math.inf:
            self._kept = None
