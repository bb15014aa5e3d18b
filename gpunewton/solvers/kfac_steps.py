"""K-FAC's steps: under the factors of whole patches, calibrated or not, and under centred ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..support.arrays import Array
from ..support.formulas import Number, Rule, Tally, Vector
from .minibatch import MinibatchState, Turn
from .problem import Problem
from .trust import LEAST_DAMPING, moved, trusted_size

# The factors settle as training goes on, and a refresh costs several steps. So the interval
# doubles after about every ten refreshes, twice.
_REFRESHES_TO_DOUBLE = 10
_DOUBLINGS = 2
_EARLY_REFRESHES = (3, 12)  # of centred factors, as a pretrained network's change fast at first
_PATCH_MEMORY = 0.8  # the weight of the old factors at each refresh
_NORMALISED_MEMORY = 0.5  # where the filters turn faster
_CENTRED_MEMORY = 0.6
_PROBED_IMAGES = 24
_USUAL_RATIO = 20.0  # of curvatures, in networks with no global pooling, which the defaults suit


class Settings(NamedTuple):
    """As `KFAC` describes them, with none left "auto"."""

    batch_size: int
    momentum: float
    damping: float
    trust: float
    max_step: float
    refresh: int
    factors: str
    shrink: float


@dataclass
class KFACState(MinibatchState):
    velocity: Array = None
    nesterov: bool = False
    factors: dict[str, Array] = field(default_factory=dict)
    curvature_ratio: float | None = None  # of the exact curvature along a step to the factors'


@Rule
def trusted_step(
    theta: Vector,
    velocity: Vector,
    direction: Vector,
    reach: Tally,
    kept: Tally,
    length2: Tally,
    least: Number,
    momentum: Number,
    ahead: Number,
) -> tuple[Vector, ...]:
    size = trusted_size(reach, length2, least)
    velocity = momentum * velocity - size * direction
    return moved(theta, velocity, -(size * direction), kept, momentum, ahead), velocity


@Rule
def trusted_step_sparing_some(
    theta: Vector,
    velocity: Vector,
    direction: Vector,
    reach: Tally,
    kept: Tally,
    length2: Tally,
    least: Number,
    momentum: Number,
    ahead: Number,
    shrinks: Vector,
) -> tuple[Vector, ...]:
    own_kept = 1 - shrinks * (1 - kept)
    return trusted_step.formula(
        theta, velocity, direction, reach, own_kept, length2, least, momentum, ahead
    )


def refreshes_at(step: int, first_interval: int) -> bool:
    doublings = (1 + step // (_REFRESHES_TO_DOUBLE * first_interval)).bit_length() - 1
    return step % (first_interval << min(doublings, _DOUBLINGS)) == 0


class FactoredStepper:
    def __init__(self, settings: Settings, f: Problem, state: KFACState) -> None:
        self._settings = settings
        self._f = f
        self._state = state
        self._shrinks = f.shrinking()
        self._length2 = f.algebra.tallies(1)  # gᵀF⁻¹g
        self._is_centred = settings.factors == "centred"
        self._factors = f.kronecker(state.factors, "centred" if self._is_centred else "patches")
        self._least_length2 = 1e-30 if self._is_centred else settings.trust / settings.max_step**2

    def _refresh_patches(self, turn: Turn) -> None:
        """Where calibrated factors understate the curvature more than is usual, the trust falls by
        that ratio, and the damping, which would outweigh such small factors, by its square."""
        state = self._state
        if not refreshes_at(turn.step, self._settings.refresh):
            return
        damping = self._settings.damping / (state.curvature_ratio or 1.0) ** 2
        damping = max(damping + self._f.penalty.weight_decay, LEAST_DAMPING)
        memory = _NORMALISED_MEMORY if self._f.is_normalised else _PATCH_MEMORY
        self._factors.refresh(state.theta, turn.rng, damping, memory)
        if self._settings.factors == "calibrated":
            self._calibrate(turn, _USUAL_RATIO)
            state.curvature_ratio = max(1.0, state.curvature_ratio or 1.0)

    def _refresh_centred(self, turn: Turn) -> None:
        settings = self._settings
        if turn.step % (settings.refresh << _DOUBLINGS) == 0 or turn.step in _EARLY_REFRESHES:
            self._factors.refresh(self._state.theta, turn.rng, settings.damping, _CENTRED_MEMORY)
            self._calibrate(turn)

    def _calibrate(self, turn: Turn, usual: float = 1.0) -> None:
        """Under global pooling, factors understate the curvature along a step hundreds of times."""
        f = self._f
        state = self._state
        batch = f.source.draw(self._settings.batch_size, turn.rng).batch
        others = f.source.draw(_PROBED_IMAGES, turn.rng).batch
        gradient = f.function.gradient(f.function.new_value(), state.theta, batch)
        direction = self._factors.solve(state.theta, gradient)
        (assumed,) = f.algebra.dots((gradient, direction))
        own = f.function.curvature_along(state.theta, direction, others)
        exact = f.ranks.total(f.algebra.read(own)[0])
        if 0 < assumed < math.inf and 0 < exact < math.inf:
            ratio = exact / assumed / usual
            state.curvature_ratio = math.sqrt(ratio * (state.curvature_ratio or ratio))

    def rates(self, turn: Turn) -> list[float]:
        settings = self._settings
        refresh_if_due = self._refresh_centred if self._is_centred else self._refresh_patches
        refresh_if_due(turn)
        # A short last batch is noisier, so it counts for its share of a full one.
        weight = min(1.0, turn.images / min(settings.batch_size, self._f.count))
        weight *= 1 - turn.step / turn.steps
        reach = math.sqrt(settings.trust / (self._state.curvature_ratio or 1.0))
        return [weight * reach, 1 - weight * settings.shrink]

    def apply(self, gradient: Array, rates: Array) -> None:
        algebra = self._f.algebra
        state = self._state
        direction = self._factors.solve(state.theta, gradient)
        algebra.assign(self._length2)
        algebra.add_dot(self._length2[0], gradient, direction)
        trained = self._f.penalty.trained
        vectors = state.theta[trained], state.velocity[trained], direction[trained]
        tallies = rates[0], rates[1], self._length2[0]
        numbers = self._least_length2, self._settings.momentum, float(state.nesterov)
        if self._shrinks is None:
            algebra.update(trusted_step, *vectors, *tallies, *numbers)
        else:
            algebra.update(trusted_step_sparing_some, *vectors, *tallies, *numbers, self._shrinks)

    def size(self, rates: list[float]) -> float:
        (length2,) = self._f.algebra.read(self._length2)
        return float(trusted_size(rates[0], length2, self._least_length2))
