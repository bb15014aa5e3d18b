"""The regulariser, which is quadratic in the trained entries of θ."""

from __future__ import annotations

from dataclasses import dataclass

from ..backends.algebra import Algebra
from ..support.arrays import Array


@dataclass
class Penalty:
    """weight_decay·θᵀθ/2. Each `total` is a sum over so many images, and is overwritten."""

    algebra: Algebra
    trained: slice  # of θ
    weight_decay: float

    def add_value(self, tally: Array, theta: Array, share: float) -> None:
        if self.weight_decay:
            own = theta[self.trained]
            self.algebra.add_dot(tally, own, own, share * self.weight_decay / 2)

    def mean_gradient(self, total: Array, images: int, theta: Array) -> Array:
        return self.mean_product(total, images, theta)

    def mean_product(self, total: Array, images: int, vector: Array) -> Array:
        own = total[self.trained]
        self.algebra.combine(1 / images, own, self.weight_decay, vector[self.trained], own)
        return total

    def add_diagonal(self, diagonal: Array) -> None:
        diagonal[self.trained] += self.weight_decay


@dataclass
class UnevenPenalty(Penalty):
    """Each trained weight has its own decay, towards `centre`. `weight_decay` is the least of them,
    which is all that damping and Kronecker factors take into account."""

    decays: Array
    centre: Array

    def add_value(self, tally: Array, theta: Array, share: float) -> None:
        offsets = (theta - self.centre)[self.trained]
        self.algebra.add_dot(tally, offsets, self.decays * offsets, share / 2)

    def mean_gradient(self, total: Array, images: int, theta: Array) -> Array:
        return self.mean_product(total, images, theta - self.centre)

    def mean_product(self, total: Array, images: int, vector: Array) -> Array:
        own = total[self.trained]
        self.algebra.combine(1 / images, own, 1.0, self.decays * vector[self.trained], own)
        return total

    def add_diagonal(self, diagonal: Array) -> None:
        diagonal[self.trained] += self.decays
