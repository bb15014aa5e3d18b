"""A symmetric matrix over θ, which supplies its product and gets all else from here."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from ..nn.layout import Place
from ..support import checks, progress
from ..support.arrays import Array, as_real_array
from ..support.display import Display
from . import density, eigenpairs, krylov, named_entries, quadrature, trace_estimate
from .density import Density
from .eigenpairs import Eigenpairs, Request
from .function import BatchFunction
from .lanczos import Implicit
from .quadrature import Quadrature
from .trace_estimate import TraceEstimate

_SPARE_SHARE = 0.25  # of the memory, for vectors that only make a method better
_LEAST_POINTS = 16


class Operator(ABC):
    """Its rows and columns are zero for the entries of θ that do not train.

    What is drawn at random follows the `seed`, and None draws one. Under MPI all ranks call a
    method together, and get the same result. `verbose` shows progress on standard error.
    """

    _is_semidefinite = False
    _size_name = "the network's size"

    def __init__(self, f: BatchFunction) -> None:
        self._f = f
        self._device = f.device
        self._passes = f.passes
        self._first = f.first_trained
        self.shape = f.net.size, f.net.size
        self.dtype = f.device.dtype

    @abstractmethod
    def _times(self, v: Array) -> Array:
        """The product with a vector of the device's."""

    def _holding(self, what: str, values: int) -> AbstractContextManager[None]:
        return self._f.holding(what, values, "gradient")

    def _is_limited(self) -> bool:
        return any(self._f.ranks.gather(self._f.memory.limit < math.inf))

    def _spare_values(self) -> float:
        """The same on all ranks, as they must make the same products."""
        memory = self._f.memory
        spare = min(self._f.ranks.gather(memory.room() - memory.least()))
        return _SPARE_SHARE * spare / self.dtype.itemsize

    def _rng(self, seed: int | None) -> np.random.Generator:
        return np.random.default_rng(self._f.ranks.shared_seed(seed))

    @contextmanager
    def _job(self, name: str, verbose: bool, products: int | None = None) -> Iterator[None]:
        shows = checks.flag("verbose", verbose) and self._f.ranks.rank == 0
        with (
            progress.shown_to(Display() if shows else None),
            progress.job(name, total=products, unit="products"),
        ):
            yield

    def _counted_times(self, v: Array) -> Array:
        with progress.counted_as(1):
            return self._times(v)

    @property
    def _implicit(self) -> Implicit:
        return Implicit(self._device, self._counted_times, self._first, self.shape[0])

    # Products and solutions

    def _check_order(self, name: str, values: object) -> None:
        self._f.net.refuse_pytorchs_order(name, values)

    def _by_columns(self, function: Callable[[Array], Array], name: str, values: Any) -> Array:
        """Lets a function of one vector take the columns of a matrix too."""
        device, size = self._device, self.shape[0]
        self._check_order(name, values)
        values = as_real_array(name, values)
        if values.shape == (size,):
            with device.active():
                return function(device.asarray(values))
        if values.ndim != 2 or len(values) != size:
            raise ValueError(
                f"{name} must have shape ({size},), {self._size_name}, or ({size}, k) for k "
                f"vectors, not {values.shape}"
            )
        count = values.shape[1]
        with self._holding(f"the results for {count:,} vectors", count * size):
            rows = device.algebra.empty(count, size)
            for k in range(count):
                device.algebra.assign(rows[k], function(device.asarray(values[:, k])))
        return rows.T

    def __matmul__(self, v: Any) -> Array:
        """The product with a vector, or with each column of a matrix."""
        return self._by_columns(self._times, "v", v)

    def as_linear_operator(self) -> Any:
        """For the solvers of `scipy.sparse.linalg`, or of `cupyx.scipy` on the GPU."""
        return self._f.algebra.linear_operator(self.shape[0], lambda v: self @ v.reshape(-1))

    def solve(self, b: Any, damping: float = 0.0, *, verbose: bool = False) -> Array:
        """(the matrix + damping·I)⁻¹·b, for a vector or a matrix's columns.

        The entries that do not train are zero. Where rounding keeps the residual above 1e-5 times b
        in float32, or 1e-11 in float64, a warning gives the residual that was reached. A Hessian
        that turns out not to be positive definite with this damping raises a ValueError.
        """
        algebra = self._f.algebra
        damping = checks.number("damping", damping, "[0, inf)")
        residuals = [0.0]

        def multiply(v: Array) -> Array:
            product = self._counted_times(v)
            return algebra.combine(1.0, product, damping, v, product)

        def solve_one(vector: Array) -> Array:
            estimate = self._estimate(multiply, damping)
            trained = algebra.copy(vector)
            if self._first:
                algebra.assign(trained[: self._first])
            found = krylov.refined(algebra, multiply, estimate, trained)
            residuals.append(found.residual)
            return found.x

        held = krylov.SOLVING_VECTORS * self.shape[0]
        with self._holding("solving", held), self._job("solving", verbose):
            solutions = self._by_columns(solve_one, "b", b)
        krylov.warn_if_short(float(np.max(residuals)), self.dtype)
        return solutions

    def _estimate(self, multiply: krylov.Multiply, damping: float) -> krylov.Estimate:
        """Of the inverse of `multiply`, which is the product with the damped matrix."""
        algebra = self._f.algebra
        return krylov.conjugate_gradients(algebra, multiply, self.shape[0], self._is_semidefinite)

    # The spectrum

    def eigenpairs(
        self,
        k: int,
        which: str = "largest",
        *,
        tolerance: float | str = "auto",
        seed: int | None = 0,
        verbose: bool = False,
    ) -> tuple[Array, Array]:
        """The k "largest" or "smallest" eigenvalues, with their signs and the outermost first, and
        their vectors as columns.

        A residual is at most `tolerance` times its eigenvalue, or else a warning says so. "auto" is
        1e-4 in float32 and 1e-9 in float64. Among the smallest, an eigenvalue counts as at least a
        hundredth of the matrix's norm.
        """
        k = checks.integer("k", k, 1, self._implicit.dimensions)
        checks.one_of("which", which, eigenpairs.ENDS)
        if tolerance == "auto":
            tolerance = eigenpairs.TOLERANCES[self.dtype.itemsize]
        tolerance = checks.number("tolerance", tolerance, "(0, 1)")
        with self._job("finding eigenpairs", verbose), self._device.active():
            found = self._eigenpairs(Request(k, which, tolerance, self._is_semidefinite), seed)
            values = self._device.asarray(found.values)
        eigenpairs.warn_if_short(found)
        return values, found.rows.T

    def _eigenpairs(self, request: Request, seed: int | None) -> Eigenpairs:
        matrix, rng = self._implicit, self._rng(seed)
        capacity = eigenpairs.capacity_for(matrix, request.k, self._spare_values())
        held = eigenpairs.values_held(matrix, request.k, capacity)
        with self._holding(f"the search for {request.k:,} eigenpairs", held):
            return eigenpairs.extreme(matrix, request, capacity, rng)

    def _known_eigenvalues(self) -> np.ndarray | None:
        """All of them, if they take no products."""
        return None

    def _cheap_diagonal(self, products: int) -> Array | None:
        """The exact diagonal, if it takes less time than so many products."""
        return None

    def trace(
        self, products: int = 100, *, seed: int | None = 0, verbose: bool = False
    ) -> TraceEstimate:
        """An unbiased estimate from so many products, as `(value, standard_error)`. Where the
        exact trace costs no more, it is that, with an error of 0."""
        products = checks.integer("products", products, trace_estimate.LEAST_PRODUCTS)
        matrix = self._implicit
        with self._job("finding the trace", verbose, min(products, matrix.dimensions)):
            with progress.uncounted(), self._device.active():
                if (diagonal := self._cheap_diagonal(products)) is not None:
                    return TraceEstimate(self._f.algebra.dots((diagonal, None))[0], 0.0)
            rng = self._rng(seed)
            capacity = trace_estimate.capacity_for(matrix, products, self._spare_values())
            with self._holding("the trace", trace_estimate.values_held(matrix, capacity)):
                return trace_estimate.estimate(matrix, products, capacity, rng)

    def density(
        self,
        probes: int = 4,
        steps: int = 100,
        *,
        points: int = 4096,
        width: float | str = "auto",
        seed: int | None = 0,
        verbose: bool = False,
    ) -> Density:
        """Evenly spaced `points` and the eigenvalues' density there, as NumPy arrays. It integrates
        to 1 over the entries that train.

        Each random probe takes so many of Lanczos's steps, and each step one product. `width` is
        the standard deviation of the Gaussian that smooths it. "auto" follows the resolution.
        """
        probes = checks.integer("probes", probes, 1)
        steps = checks.integer("steps", steps, 1)
        points = checks.integer("points", points, _LEAST_POINTS)
        fixed = None if width == "auto" else checks.number("width", width, "(0, inf)")
        matrix, held = self._implicit, density.VALUES_A_POINT * points
        if (known := self._known_eigenvalues()) is not None:
            with self._holding("the density", held + density.VALUES_A_NODE * len(known)):
                return density.smoothed([Quadrature.exact(known)], len(known), points, fixed)
        rng = self._rng(seed)
        is_small = quadrature.is_worth_writing_out(matrix, probes * steps, self._spare_values())
        side, products = (matrix.dimensions,) * 2 if is_small else (steps, probes * steps)
        with (
            self._holding("the density", held + quadrature.values_held(matrix, side)),
            self._job("finding the density", verbose, products),
        ):
            if is_small:
                rules = [quadrature.written_out(matrix)]
            else:
                rules = [quadrature.of_a_probe(matrix, steps, rng) for _ in range(probes)]
            return density.smoothed(rules, matrix.dimensions, points, fixed)

    # Blocks

    def block(self, names: str | Iterable[str]) -> Block:
        """The rows and columns of these parameters, by the names of `net.parameters`. A module's
        name, such as "layer4", stands for all of its own. What does not train is left out."""
        layout = self._f.net.layout
        offered = named_entries.trained_places(layout, self._first)
        return self._block_of(named_entries.chosen(names, layout, offered))

    def _block_of(self, places: Mapping[str, Place]) -> Block:
        return Block(self._narrowed(places.values()), places)

    def _narrowed(self, places: Collection[Place]) -> Operator:
        """A matrix over θ that has the same block for these parameters, and may cost less."""
        return self


class Block(Operator):
    """The square of a matrix for some parameters, and no larger. `G.block(names)` makes one.

    Its vectors hold the parameters in the order of `names`, each flattened as `net.parameters`
    gives it. `indices` has those entries' places in θ.
    """

    _size_name = "the block's size"

    def __init__(self, whole: Any, places: Mapping[str, Place]) -> None:
        super().__init__(whole._f)
        self._whole = whole
        self._places = places
        self._is_semidefinite = whole._is_semidefinite
        self._first = 0
        size = sum(place.parameter.size for place in places.values())
        self.shape = size, size
        self.names = tuple(places)
        self.indices = named_entries.indices_of(places.values())
        with self._device.active():
            self._indices = self._device.asarray(self.indices, np.int64)

    @contextmanager
    def _holding(self, what: str, values: int) -> Iterator[None]:
        indices = self.shape[0] * 8 // self.dtype.itemsize
        with self._whole._holding(what, values + indices + 2 * self._whole.shape[0]):
            yield

    def _check_order(self, name: str, values: object) -> None:
        """Its order is PyTorch's own."""

    def _through(self, function: Callable[[Array], Array], v: Array) -> Array:
        """Applies a function of vectors like θ."""
        spread = self._f.algebra.zeros(self._whole.shape[0])
        spread[self._indices] = v
        return function(spread).take(self._indices)

    def _times(self, v: Array) -> Array:
        return self._through(self._whole._times, v)

    def _cheap_diagonal(self, products: int) -> Array | None:
        diagonal = self._whole._cheap_diagonal(products)
        return None if diagonal is None else diagonal.take(self._indices)

    def diagonal(self, *arguments: Any, **settings: Any) -> Array:
        """As the whole matrix finds it."""
        with self._device.active():
            return self._whole.diagonal(*arguments, **settings).take(self._indices)

    def kronecker(self) -> Block:
        """The same block of the whole matrix's Kronecker approximation."""
        approximation: Operator = self._whole.kronecker()
        return approximation._block_of(self._places)

    def block(self, names: str | Iterable[str]) -> Block:
        layout, offsets = self._f.net.layout, {place.offset for place in self._places.values()}
        places = named_entries.chosen(names, layout, named_entries.trained_places(layout, 0))
        inside = {name: place for name, place in places.items() if place.offset in offsets}
        if not inside:
            raise ValueError(
                f"names has only what lies outside this block, such as {next(iter(places))!r}; "
                "the block's own are in its `names`"
            )
        whole: Operator = self._whole
        return whole._block_of(inside)

    def parameters(self, vector: Any) -> dict[str, Array]:
        """Views of one of its vectors, by name and in the shapes of `net.parameters`."""
        vector = as_real_array("vector", vector)
        if vector.shape != self.shape[:1]:
            raise ValueError(
                f"vector must have shape {self.shape[:1]}, {self._size_name}, not {vector.shape}"
            )
        arrays, start = {}, 0
        for name, (parameter, *_) in self._places.items():
            arrays[name] = vector[start : start + parameter.size].reshape(parameter.shape)
            start += parameter.size
        return arrays
