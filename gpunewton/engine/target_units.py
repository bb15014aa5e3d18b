"""A regressor's objective, for weights that give the targets in their own units.

Training sees each target as (target - zero) / unit, and its weight decay pulls the outputs towards
`zero`, not towards 0. This is that very function, in the other variables and times the mean of
unit². So it has the same minimum, and for one target its loss is the plain squared error.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..nn.losses import LOSSES, Loss
from ..nn.network import Network
from ..support.arrays import Array, namespace
from .feed import Batch
from .gauss_newton import GaussNewton
from .objective import Objective, Setup


class _WeightedSquares(Loss):
    def __init__(self, shares: np.ndarray) -> None:
        self._shares = shares

    def _weighted(self, rows: Array, power: float = 1.0) -> Array:
        return rows * namespace(rows).asarray(self._shares**power, rows.dtype)

    def values(self, outputs: Array, targets: Array) -> Array:
        return self._weighted(np.square(outputs - targets)).sum(axis=1)

    def derivative(self, outputs: Array, targets: Array) -> Array:
        return 2 * self._weighted(outputs - targets)

    def curvature(self, outputs: Array, targets: Array, tangent: Array) -> Array:
        return 2 * self._weighted(tangent)

    def curvature_root(self, outputs: Array, targets: Array, noise: Array) -> Array:
        return 2**0.5 * self._weighted(noise, 0.5)


class _GaussNewton(GaussNewton):
    _f: InTargetUnits

    def diagonal(self) -> Array:
        diagonal = super().diagonal()
        first = self._f.first_trained
        with self._device.active():
            diagonal[first:] += self._f.decays - self._f.weight_decay
        return diagonal


class InTargetUnits(Objective):
    """`units` has each output's zero and unit, and `setup` the targets as training saw them.

    Each trained weight has its own decay. `weight_decay` is the least of them, which is all that
    damping and Kronecker factors take into account.
    """

    def __init__(
        self, net: Network, X: Any, units: np.ndarray, C: float, setup: Setup, **settings: Any
    ) -> None:
        zero, unit = units
        factor = float(np.mean(unit**2))
        shares = factor / unit**2
        loss = LOSSES["squared"] if (unit == unit[0]).all() else _WeightedSquares(shares)
        assert setup.targets
        targets = setup.targets._replace(values=setup.targets.values * unit + zero)
        super().__init__(net, X, None, loss, C, setup=setup._replace(targets=targets), **settings)

        decays = np.full(net.size, factor)
        net.head(decays).weight[:] = shares[:, None]
        net.head(decays).bias[:] = shares
        decays = self.weight_decay * decays[self.first_trained :]
        centre = np.zeros(net.size)
        net.head(centre).bias[:] = zero
        self.weight_decay = float(decays.min())
        with self.device.active():
            self.decays = self.device.asarray(decays)
            self._centre = self.device.asarray(centre)
        self.memory.resident["decays"] = 4 * self._centre.nbytes  # with their temporaries

    def _decaying(self, theta: Array) -> Array:
        return theta - self._centre

    def _add_penalty(self, value: Array, theta: Array, share: float) -> None:
        offsets = self._decaying(theta)[self.first_trained :]
        self.algebra.add_dot(value[1], offsets, self.decays * offsets, share / 2)

    def regularised_mean(self, total: Array, images: int, vector: Array) -> Array:
        own = total[self.first_trained :]
        self.algebra.combine(1 / images, own, 1.0, self.decays * vector[self.first_trained :], own)
        return total

    def _gauss_newton(self, theta: Any, batch: Batch, jacobian: str) -> GaussNewton:
        return _GaussNewton(self, theta, batch, jacobian)
