"""The subsampled Gauss-Newton matrix, as an operator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..backends.operations import GradientSum
from ..support.arrays import Array, as_real_array
from . import exact_moments
from .dense_inverse import dense_inverse
from .kronecker_operator import Kronecker
from .passes import AllWeights
from .sample_operator import Linearised, SampleOperator

_PRODUCTS_AN_OUTPUT = 4  # that take as long as the exact diagonal


class GaussNewton(SampleOperator):
    """G = I/(C·l) + the mean over the sample of JᵀBJ. `Objective.gauss_newton` makes one."""

    _is_semidefinite = True

    def _jvp(self, point: Linearised, direction: AllWeights) -> Array:
        if point.jacobian is None:
            return self._passes.tangent(self._weights, point.tape, direction)
        return self._passes.stored_jvp(self._weights, point.tape, point.jacobian, direction)

    def _vjp(self, cotangent_of: Callable[[slice, Linearised], Array]) -> Array:
        def add_chunk(span: slice, point: Linearised, total: GradientSum) -> None:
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
                tangents = algebra.empty(self._sample.own.count, self._f.net.classes)
                parts = self._each_chunk(lambda _, point: self._jvp(point, direction))
                for span, part in zip(self._spans(), parts, strict=True):
                    algebra.assign(tangents[span], part.reshape(len(part), -1))
                return tangents

            return self._within_memory(sweep)

    def vjp(self, u: Any) -> Array:
        """Jᵀu, summed over the sample, for u shaped as `jvp`'s result."""
        u, expected = as_real_array("u", u), (self._sample.own.count, self._f.net.classes)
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
                targets = self._sample.targets.take(span)
                return f.ends.loss_curvature(f.loss, point.outputs, targets, tangent)

            return f.penalty.mean_product(self._vjp(curved), self._sample.images, v)

    def diagonal(self) -> Array:
        """The exact diagonal, laid out as θ is. It takes a backward pass for each output."""
        self._give_up_sample()
        return exact_moments.diagonal(self._f, self._theta, self._weights, self._sample)

    def _cheap_diagonal(self, products: int) -> Array | None:
        net = self._f.net
        is_cheap = _PRODUCTS_AN_OUTPUT * net.classes <= products
        if is_cheap and net.group == 1 and not self._is_limited():
            return self.diagonal()
        return None

    def kronecker(self) -> Kronecker:
        """The approximation of G by one Kronecker product for each layer, as an operator."""
        self._give_up_sample()
        spectra = exact_moments.spectra(self._f, self._theta, self._weights, self._sample)
        return Kronecker(self._f, spectra)

    def dense_inverse(self, damping: float) -> Callable[[Array], Array]:
        """What gives (G + damping·I)⁻¹·v, to precondition with. It writes all of G out."""
        self._give_up_sample()
        return dense_inverse(self._f, self._theta, self._sample, damping)
