"""Vectors and matrices of a backend, as the engine and the solvers use them. This is the plain
form.

A tally is a sum in float64 that stays with the backend, so that adding to it needs no wait.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..support.arrays import Array, to_host

TINY = 1e-12  # stands in for a Kronecker factor's scale where every unit is dead


class Algebra:
    xp: Any = np
    tally_parts = 1

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    def empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, self.dtype)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, self.dtype)

    def ones(self, length: int) -> Array:
        """Not to be written to."""
        return np.ones(length, self.dtype)

    def combine(
        self, a: float, x: Array, b: float = 0.0, y: Array = None, out: Array = None
    ) -> Array:
        """a·x + b·y, for vectors or for matrices with contiguous rows. `out` may be x or y."""
        if y is None:
            return np.multiply(x, a, out)
        return np.add(x if a == 1 else a * x, y if b == 1 else b * y, out)

    def copy(self, x: Array, out: Array = None) -> Array:
        return self.combine(1.0, x, out=out)

    def matmul(
        self, left: Array, right: Array, out: Array = None, scale: float = 1.0, add: bool = False
    ) -> Array:
        """scale·left·right, written or added to `out`. Each may be a stack, or a view of a
        matrix."""
        product = np.matmul(left, right, None if add else out)
        if scale != 1:
            product *= scale
        return np.add(out, product, out) if add else product

    # Tallies

    def tallies(self, count: int) -> Array:
        """Zeros; each row is one tally."""
        return self.xp.zeros((count, self.tally_parts), np.float64)

    def add_dot(self, tally: Array, x: Array, y: Array = None, scale: float = 1.0) -> None:
        """Adds scale·xᵀy, or with no y the scaled sum of x. It wakes no BLAS threads."""
        tally += scale * (x if y is None else x * y).sum(dtype=np.float64)

    def read(self, tallies: Array) -> list[float]:
        """For one wait."""
        with np.errstate(all="ignore"):
            return list(map(float, to_host(tallies).sum(axis=1)))

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        tallies = self.tallies(len(pairs))
        for tally, (x, y) in zip(tallies, pairs, strict=True):
            self.add_dot(tally, x, y)
        return self.read(tallies)

    def is_finite(self, x: Array) -> bool:
        return self.dots((x, self.zeros(len(x))))[0] == 0

    # The solvers' updates, all in place

    def cg_advance(
        self,
        x: Array,
        residual: Array,
        search: Array,
        product: Array,
        fit: Array,
        curvature: Array,
        norm2: Array,
    ) -> None:
        """A step of fit / curvature along `search`, if that is positive and finite.

        The last three are tallies. The new ‖residual‖² is added to `norm2`.
        """
        step = float(fit[0] / curvature[0])
        if 0 < step < math.inf:
            x += step * search
            residual -= step * product
        self.add_dot(norm2, residual, residual)

    def cg_turn(self, search: Array, scaled: Array, fit: Array, old_fit: Array) -> None:
        search *= float(fit[0] / old_fit[0])
        search += scaled

    def momentum_step(
        self,
        theta: Array,
        velocity: Array,
        direction: Array,
        momentum: float,
        rate: float,
        length2: Array = None,
        least: float = 0.0,
    ) -> None:
        """Downhill at `rate`; with a tally `length2`, at rate / √max(length2, least)."""
        if length2 is not None:
            rate /= float(np.sqrt(np.maximum(length2[0], least)))
        velocity *= momentum
        velocity -= rate * direction
        theta += velocity

    def adam_step(
        self,
        theta: Array,
        mean: Array,
        square: Array,
        gradient: Array,
        mean_share: float,
        square_share: float,
        rate: float,
        square_scale: float,
        epsilon: float,
    ) -> None:
        mean += mean_share * (gradient - mean)
        square += square_share * (gradient * gradient - square)
        theta -= rate * mean / (np.sqrt(square * square_scale) + epsilon)

    # Kronecker factors

    def invert_positive(self, matrix: Array) -> Array:
        """The inverse of a symmetric positive definite matrix."""
        return self.xp.linalg.inv(matrix)

    def damped_inverse(
        self, factor: Array, own: Array, partner: Array, damping: float, least: float
    ) -> Array:
        """The inverse of factor + (√(damping·own/partner) + least·own)·I, taken in float64.

        `own` and `partner` are tallies of the mean diagonal of this factor and of the other one.
        """
        balance = np.maximum(own[0], TINY) / np.maximum(partner[0], TINY)
        damped = factor.astype(np.float64, order="C")
        damped.reshape(-1)[:: len(damped) + 1] += np.sqrt(damping * balance) + least * own[0] + TINY
        return np.ascontiguousarray(self.invert_positive(damped), self.dtype)
