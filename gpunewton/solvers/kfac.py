"""Mini-batch steps under a Kronecker-factored Gauss-Newton matrix."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

from ..support import checks
from ..support.arrays import Array
from ..support.parameters import UnsetCount, UnsetNumber
from .base import State
from .minibatch import MinibatchSolver, Turn, Update
from .problem import Preconditioner, Problem

_FACTOR_MEMORY = 0.8  # the weight of the old factors at each refresh
# The factors settle as training goes on, and a refresh costs several steps. So the interval
# doubles after about every ten refreshes, twice.
_REFRESHES_TO_DOUBLE = 10
_DOUBLINGS = 2
_LEAST_DAMPING = 1e-5  # below it, singular factors throw a run off in float32
# With centred factors. A pretrained network's factors change fast at first.
_CENTRED_MEMORY, _EARLY_REFRESHES, _PROBED_IMAGES = 0.6, (3, 12), 24
_SCALE, _TINY = "exact over factored curvature", 1e-30
# Kept in the state, so that a checkpoint from before Nesterov's rule goes on as it began.
_NESTEROV = "nesterov"


@dataclass
class KFAC(MinibatchSolver):
    """K-FAC with momentum, and a step that a trust region sets and that falls linearly to zero.

    The step along F⁻¹g is min(max_step, sqrt(trust / gᵀF⁻¹g)), so it has no scale to tune.
    `shrink` is a decay of the weights that, unlike the regulariser's, does not pass through F⁻¹.
    """

    name = "kfac"
    default_loss = "cross_entropy"
    default_C = 0.04

    epochs: int = UnsetCount(3)
    _: KW_ONLY
    batch_size: int = UnsetCount(128)
    momentum: float = UnsetNumber(0.9)
    damping: float = UnsetNumber(1e-2)
    trust: float = UnsetNumber(1e-3)
    max_step: float = 0.1
    refresh: int = 10
    factors: str = "auto"
    shrink: float = UnsetNumber(0.0)

    def check(self) -> None:
        super().check()
        checks.number("momentum", self.momentum, "[0, 1)")
        checks.number("damping", self.damping, "[0, inf)")
        checks.number("trust", self.trust, "(0, inf)")
        checks.number("max_step", self.max_step, "(0, inf)")
        checks.number("shrink", self.shrink, "[0, 1)")
        checks.integer("refresh", self.refresh, 1)
        checks.one_of("factors", self.factors, ("auto", "patches", "centred"))

    def _reported_damping(self) -> float:
        return self.damping

    @property
    def memory_needs(self) -> tuple[int, str | None]:
        return (9, "centred") if self.factors == "centred" else (8, "patches")

    def _prepare(self, f: Problem, state: State, seed: int) -> None:
        state.arrays["velocity"] = f.algebra.zeros(len(state.theta))
        if self.factors != "centred":
            state.numbers[_NESTEROV] = 1.0

    def _refreshes_at(self, step: int) -> bool:
        doublings = (1 + step // (_REFRESHES_TO_DOUBLE * self.refresh)).bit_length() - 1
        return step % (self.refresh << min(doublings, _DOUBLINGS)) == 0

    def _calibrate(self, f: Problem, state: State, factors: Preconditioner, turn: Turn) -> None:
        """Under global pooling, factors understate the curvature along a step hundreds of times."""
        batch, others = (
            turn.rng.choice(f.count, min(size, f.count), replace=False)
            for size in (self.batch_size, _PROBED_IMAGES)
        )
        direction = factors.solve(gradient := f.sample_gradient(state.theta, batch))
        (assumed,), exact = (
            f.algebra.dots((gradient, direction)),
            f.curvature_along(state.theta, direction, others),
        )
        if 0 < assumed < math.inf and 0 < exact < math.inf:
            state.numbers[_SCALE] = math.sqrt(
                exact / assumed * state.numbers.get(_SCALE, exact / assumed)
            )

    def _update(self, f: Problem, state: State) -> Update:
        is_centred = self.factors == "centred"
        factors, length2 = (
            f.kronecker(state.arrays, str(self.memory_needs[1])),
            f.algebra.tallies(1),
        )
        least = _TINY if is_centred else self.trust / self.max_step**2
        nesterov = _NESTEROV in state.numbers

        def rates(turn: Turn) -> list[float]:
            if is_centred and (
                turn.step % (self.refresh << _DOUBLINGS) == 0 or turn.step in _EARLY_REFRESHES
            ):
                factors.refresh(state.theta, turn.rng, self.damping, _CENTRED_MEMORY)
                self._calibrate(f, state, factors, turn)
            elif not is_centred and self._refreshes_at(turn.step):
                factors.refresh(
                    state.theta,
                    turn.rng,
                    max(self.damping + f.weight_decay, _LEAST_DAMPING),
                    _FACTOR_MEMORY,
                )
            # A short last batch is noisier, so it counts for its share of a full one.
            weight = turn.images / min(self.batch_size, f.count) * (1 - turn.step / turn.steps)
            reach = math.sqrt(self.trust / state.numbers.get(_SCALE, 1.0))
            return [weight * reach, 1 - weight * self.shrink]

        def apply(gradient: Array, rates: Array) -> None:
            direction = factors.solve(gradient)
            f.algebra.assign(length2)
            f.algebra.add_dot(length2[0], gradient, direction)
            vectors = state.theta, state.arrays["velocity"], direction
            trained = (own[f.first_trained :] for own in vectors)
            f.algebra.momentum_step(
                *trained, self.momentum, rates, length2[0], least, nesterov, rates[1:]
            )

        return Update(
            rates, apply, lambda rates: rates[0] / math.sqrt(max(f.algebra.read(length2)[0], least))
        )
