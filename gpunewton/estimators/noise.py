"""Chooses C for a small regression, which Newton would otherwise fit noise and all."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np

from ..engine.objective import Objective
from ..solvers.base import AnySolver
from ..support import progress
from ..support.arrays import to_host

_FOLDS = 5
_MOST_ITERATIONS = 40
_PATIENCE = 8  # iterations


def choose_C(
    objective_of: Callable[[np.ndarray | None, float], Objective],
    theta: np.ndarray,
    seed: int,
    solver: AnySolver,
) -> float:
    """A trial with no regulariser finds the least error on held-out images, and half of that is
    taken for the noise's variance. Under a Gaussian prior as wide as the trial's weights, C is
    their mean square over twice the variance. Where the error falls to the end, there is no noise.

    `objective_of(this rank's rows or None for all, C)`.
    """
    whole = objective_of(None, math.inf)
    if whole.count < _FOLDS:
        return math.inf
    held = whole.folds(_FOLDS, seed)[0]
    rest = objective_of(whole.own_rows(np.setdiff1d(np.arange(whole.count), held)), math.inf)
    trial = copy.copy(solver).set_params(max_iter=_MOST_ITERATIONS)
    with progress.job("measuring the noise"):
        state = trial.start(rest, theta, seed)
        least, best, best_iteration = math.inf, state.theta, 0
        for record in trial.advance(rest, state, seed):
            with progress.part(0, 0):
                error = whole.batch_value(state.theta, held)
            if error < least:
                least, best, best_iteration = error, state.theta, record.iteration
            if record.iteration - best_iteration >= _PATIENCE:
                break
    if state.status == "max_iter" or not 0 < least < math.inf:
        return math.inf
    mean_square = float(np.square(to_host(best)[whole.first_trained :]).mean())
    return mean_square * whole.net.classes / least
