"""How a run trains, and the memory that it sets aside for that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engine.inference import Inference
from ..engine.objective import Setup, set_aside
from ..nn.losses import Targets
from ..nn.tail import Tail
from ..solvers.base import AnySolver
from .examples import Examples
from .preparation import Prepared


class Recipe(NamedTuple):
    """Nothing is left open but a C that trials are to choose."""

    solver: AnySolver
    C: float | None
    smoothing: float = 0.0
    loss: str = ""
    frozen_layers: int = 0
    augment: tuple[str, ...] = ()
    precision: str = "full"
    measures_noise: bool = False  # to choose C, in place of cross-validation
    set_aside: int = 0  # training images, to calibrate the probabilities on

    @property
    def cached_layers(self) -> int:
        """Without augmentation the frozen layers run once, and the objective has the others."""
        return 0 if self.augment else self.frozen_layers

    def setup(self, data: Prepared, examples: Examples) -> Setup:
        saves = data.checkpoint is not None
        # The start, the best θ and the model's; and the solver's and the model's in a checkpoint's
        # bytes. A GPU holds only the best.
        copies = 3 + 8 * saves if data.device.xp is np else 1
        return Setup(
            examples.preprocessing,
            Targets(examples.targets, examples.weights, self.smoothing),
            self.augment,
            self.solver,
            copies * data.net.size * data.device.dtype.itemsize,
            saves,
        )

    def refuse_a_small_limit(self, data: Prepared, limit: int | str | None) -> None:
        """By a MemoryError on all ranks, before the weights take any memory."""
        if limit is None:
            return
        data.device.precision = self.precision
        net = Tail(data.net, self.cached_layers).network
        first_trained = net.nodes_before(self.frozen_layers - self.cached_layers)
        trial = Inference(net, data.device, limit, frozen=first_trained, ranks=data.ranks)
        images = data.ranks.total(len(data.train.images))
        set_aside(trial, self.solver, images, self.setup(data, data.train))
        with data.ranks.together():
            trial.memory.enforce()
