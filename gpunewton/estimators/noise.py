"""Chooses C for a small regression, which Newton would otherwise fit noise and all."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np

from ..engine.objective import Objective
from ..solvers.base import AnySolver, Result
from ..support import progress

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
    errors: list[float] = []
    squares: list[float] = []

    def has_stalled(so_far: Result) -> bool:
        errors.append(whole.batch_value(so_far.theta, held))
        with whole.active():
            trained = so_far.theta[whole.first_trained :]
            squares.append(whole.algebra.dots((trained, trained))[0] / len(trained))
        return len(errors) - 1 - int(np.argmin(errors)) >= _PATIENCE

    trial = copy.copy(solver).set_params(max_iter=_MOST_ITERATIONS)
    with progress.job("measuring the noise"):
        status = trial.minimize(rest, theta, seed, has_stalled).status
    if status == "max_iter" or not errors or not min(errors) > 0:
        return math.inf
    best = int(np.argmin(errors))
    return squares[best] * whole.net.classes / errors[best]
