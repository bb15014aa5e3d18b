"""Mini-batch steps under a Kronecker-factored Gauss-Newton matrix."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

from ..support import checks
from ..support.arrays import Array
from .base import State
from .minibatch import MinibatchSolver, Turn, Update
from .problem import Problem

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

    @property
    def memory_needs(self) -> tuple[int, bool]:
        return 8, True

    def _prepare(self, f: Problem, state: State, seed: int) -> None:
        state.arrays["velocity"] = f.algebra.zeros(len(state.theta))

    def _refreshes_at(self, step: int) -> bool:
        doublings = (1 + step // (_REFRESHES_TO_DOUBLE * self.refresh)).bit_length() - 1
        return step % (self.refresh << min(doublings, _DOUBLINGS)) == 0

    def _update(self, f: Problem, state: State) -> Update:
        factors, length2 = f.kronecker(state.arrays), f.algebra.tallies(1)
        least = self.trust / self.max_step**2

        def rates(turn: Turn) -> list[float]:
            if self._refreshes_at(turn.step):
                factors.refresh(
                    state.theta, turn.rng, self.damping + f.weight_decay, _FACTOR_MEMORY
                )
            # A short last batch is noisier, so it counts for its share of a full one.
            weight = turn.images / min(self.batch_size, f.count) * (1 - turn.step / turn.steps)
            return [weight * math.sqrt(self.trust)]

        def apply(gradient: Array, rates: Array) -> None:
            direction, velocity = factors.solve(gradient), state.arrays["velocity"]
            f.algebra.assign(length2)
            f.algebra.add_dot(length2[0], gradient, direction)
            f.algebra.momentum_step(
                state.theta, velocity, direction, self.momentum, rates, length2[0], least
            )

        return Update(
            rates, apply, lambda rates: rates[0] / math.sqrt(max(f.algebra.read(length2)[0], least))
        )
