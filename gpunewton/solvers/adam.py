"""Adam (Kingma and Ba 2015), as a baseline."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from ..support import checks
from ..support.arrays import Array
from ..support.formulas import Number, Rule, Tally, Vector, sqrt
from .minibatch import MinibatchSolver, MinibatchState, Stepper, Turn
from .problem import Problem


@Rule
def adam_step(
    theta: Vector,
    mean: Vector,
    square: Vector,
    gradient: Vector,
    rate: Tally,
    square_scale: Tally,
    mean_share: Number,
    square_share: Number,
    epsilon: Number,
) -> tuple[Vector, ...]:
    """`rate` and `square_scale` are corrected for the means' start at zero."""
    mean = mean + mean_share * (gradient - mean)
    square = square + square_share * (gradient * gradient - square)
    return theta - rate * mean / (sqrt(square * square_scale) + epsilon), mean, square


@dataclass
class AdamState(MinibatchState):
    mean: Array = None  # of the gradient
    square: Array = None


@dataclass
class Adam(MinibatchSolver[AdamState]):
    """Adam at a constant rate, with PyTorch's meanings of `lr`, the betas and `epsilon`.

    It makes `epochs` passes over the images, in batches of `batch_size`.
    """

    name = "adam"
    extends_by = ("epochs",)
    state_type = AdamState

    lr: float = 1e-3
    _: KW_ONLY
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8
    batch_size: int = 128
    epochs: int = 10

    def check(self) -> None:
        super().check()
        checks.number("lr", self.lr, "(0, inf)")
        checks.number("beta1", self.beta1, "[0, 1)")
        checks.number("beta2", self.beta2, "[0, 1)")
        checks.number("epsilon", self.epsilon, "(0, inf)")

    @property
    def memory_needs(self) -> tuple[int, str | None]:
        return 8, None

    def _prepare(self, f: Problem, state: AdamState, seed: int) -> None:
        state.mean = f.algebra.zeros(len(state.theta))
        state.square = f.algebra.zeros(len(state.theta))

    def _stepper(self, f: Problem, state: AdamState) -> Stepper:
        def rates(turn: Turn) -> list[float]:
            count = turn.step + 1
            return [self.lr / (1 - self.beta1**count), 1 / (1 - self.beta2**count)]

        def apply(gradient: Array, rates: Array) -> None:
            vectors = state.theta, state.mean, state.square, gradient
            numbers = 1 - self.beta1, 1 - self.beta2, self.epsilon
            f.algebra.update(adam_step, *vectors, rates[0], rates[1], *numbers)

        return Stepper(rates, apply, size=lambda _: self.lr)
