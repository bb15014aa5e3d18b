"""Adam (Kingma and Ba 2015), as a baseline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from ..engine.objective import Objective
from ..support import checks
from .base import State
from .minibatch import Batch, MinibatchSolver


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

    def _prepare(self, f: Objective, state: State, seed: int) -> None:
        for name in ("mean", "square"):
            state.arrays[name] = f.algebra.zeros(len(state.theta))

    def _step(self, f: Objective, state: State, batch: Batch) -> Callable[[], float]:
        vectors = state.theta, state.arrays["mean"], state.arrays["square"], batch.gradient
        count = batch.step + 1
        rate, square_scale = self.lr / (1 - self.beta1**count), 1 / (1 - self.beta2**count)
        shares = 1 - self.beta1, 1 - self.beta2
        f.algebra.adam_step(*vectors, *shares, rate, square_scale, self.epsilon)
        return lambda: self.lr
