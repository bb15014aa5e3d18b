"""Mini-batch steps under a Kronecker-factored Gauss-Newton matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from ..engine import kronecker
from ..engine.objective import Objective
from ..support import checks
from .base import State
from .minibatch import Batch, MinibatchSolver

_FACTOR_MEMORY = 0.8  # the weight of the old factors at each refresh
# The factors settle as training goes on, and a refresh costs several steps. So the interval
# doubles after about every ten refreshes, twice.
_REFRESHES_TO_DOUBLE = 10
_DOUBLINGS = 2


@dataclass
class KFAC(MinibatchSolver):
    """K-FAC with momentum, and a step that a trust region sets and that falls linearly to zero.

    The step along F⁻¹g is min(max_step, sqrt(trust / gᵀF⁻¹g)), so it has no scale to tune.
    """

    name = "kfac"
    default_loss = "cross_entropy"
    default_C = 0.04

    epochs: int = 3
    _: KW_ONLY
    batch_size: int = 128
    momentum: float = 0.9
    damping: float = 1e-2
    trust: float = 1e-3
    max_step: float = 0.1
    refresh: int = 10

    def check(self) -> None:
        super().check()
        checks.number("momentum", self.momentum, "[0, 1)")
        checks.number("damping", self.damping, "[0, inf)")
        checks.number("trust", self.trust, "(0, inf)")
        checks.number("max_step", self.max_step, "(0, inf)")
        checks.integer("refresh", self.refresh, 1)

    def _reported_damping(self) -> float:
        return self.damping

    def _prepare(self, f: Objective, state: State, seed: int) -> None:
        state.arrays["velocity"] = f.algebra.zeros(len(state.theta))

    def _refreshes_at(self, step: int) -> bool:
        doublings = (1 + step // (_REFRESHES_TO_DOUBLE * self.refresh)).bit_length() - 1
        return step % (self.refresh << min(doublings, _DOUBLINGS)) == 0

    def _refresh_factors(self, f: Objective, state: State, batch: Batch) -> None:
        factors = kronecker.estimate_factors(f, state.theta, kronecker.SAMPLED_IMAGES, batch.rng)
        for name, new in factors.items():
            if (old := state.arrays.get(f"factor.{name}")) is not None:
                f.algebra.combine(1 - _FACTOR_MEMORY, new, _FACTOR_MEMORY, old, new)
            state.arrays[f"factor.{name}"] = new
        state.arrays |= kronecker.invert_factors(f, factors, self.damping + f.weight_decay)

    def _step(self, f: Objective, state: State, batch: Batch) -> Callable[[], float]:
        if self._refreshes_at(batch.step):
            self._refresh_factors(f, state, batch)
        direction = kronecker.precondition(f, state.arrays, batch.gradient)
        length2 = f.algebra.tallies(1)
        f.algebra.add_dot(length2[0], batch.gradient, direction)
        # A short last batch is noisier, so it counts for its share of a full one.
        weight = batch.images / min(self.batch_size, f.count) * (1 - batch.step / batch.steps)
        rate, least = weight * math.sqrt(self.trust), self.trust / self.max_step**2
        f.algebra.momentum_step(
            state.theta, state.arrays["velocity"], direction, self.momentum, rate, length2[0], least
        )
        return lambda: rate / math.sqrt(max(f.algebra.read(length2)[0], least))
