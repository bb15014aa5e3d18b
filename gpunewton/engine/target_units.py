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
from .objective import Objective, Setup
from .penalty import UnevenPenalty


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


def in_target_units(
    net: Network, X: Any, units: np.ndarray, C: float, setup: Setup, **settings: Any
) -> Objective:
    """`units` has each output's zero and unit, and `setup` the targets as training saw them."""
    zero, unit = units
    factor = float(np.mean(unit**2))
    shares = factor / unit**2
    loss = LOSSES["squared"] if (unit == unit[0]).all() else _WeightedSquares(shares)
    assert setup.targets
    targets = setup.targets._replace(values=setup.targets.values * unit + zero)
    if encode := setup.encode:
        setup = setup._replace(encode=lambda given: encode(given) * unit + zero)
    f = Objective(net, X, None, loss, C, setup=setup._replace(targets=targets), **settings)

    decays = np.full(net.size, factor)
    net.head(decays).weight[:] = shares[:, None]
    net.head(decays).bias[:] = shares
    decays = f.penalty.weight_decay * decays[f.penalty.trained]
    centre = np.zeros(net.size)
    net.head(centre).bias[:] = zero
    with f.active():
        placed = f.device.asarray(decays), f.device.asarray(centre)
    f.function.penalty = UnevenPenalty(f.algebra, f.penalty.trained, float(decays.min()), *placed)
    f.function.memory.resident["decays"] = 4 * placed[1].nbytes  # with their temporaries
    return f
