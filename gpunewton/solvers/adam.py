"""Adam (Kingma and Ba 2015), as a baseline."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from ..support import checks
from ..support.arrays import Array
from .base import State
from .minibatch import MinibatchSolver, Turn, Update
from .problem import Problem


@dataclass
class Adam(MinibatchSolver):
    """Adam at a constant rate."""

    name = "adam"
    extends_by = "epochs"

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

    def _prepare(self, f: Problem, state: State, seed: int) -> None:
        for name in ("mean", "square"):
            state.arrays[name] = f.algebra.zeros(len(state.theta))

    def _update(self, f: Problem, state: State) -> Update:
        vectors = state.theta, state.arrays["mean"], state.arrays["square"]

        def rates(turn: Turn) -> list[float]:
            count = turn.step + 1
            return [self.lr / (1 - self.beta1**count), 1 / (1 - self.beta2**count)]

        def apply(gradient: Array, rates: Array) -> None:
            f.algebra.adam_step(
                *vectors, gradient, rates, 1 - self.beta1, 1 - self.beta2, self.epsilon
            )

        return Update(rates, apply, lambda _: self.lr)
