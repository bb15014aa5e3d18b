"""Chooses C by trials on some of the training images."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np

from ..engine.objective import Objective
from ..solvers import Newton
from ..solvers.base import AnySolver
from ..support import progress
from ..support.arrays import to_host

HEAD_SOLVER = Newton(max_iter=4, sample=1.0, cg_max_iter=20, damping=0.0)
_HEAD_FOLDS = 4
_MOST_IMAGES = 4000  # with more, one fold is held out
_WEIGHT_DECAYS = [0.1 / 3**k for k in range(10)]
_STRONG_DECAYS = [0.1 * 3**k for k in range(1, 7)]  # for many features on few images
_NOISE_FOLDS = 5
_MOST_ITERATIONS = 40
_PATIENCE = 8  # iterations

ObjectiveOf = Callable[[np.ndarray | None], Objective]  # this rank's rows, or all; with no decay


def _without(held: np.ndarray, whole: Objective, objective_of: ObjectiveOf) -> Objective:
    return objective_of(whole.source.own_rows(np.setdiff1d(np.arange(whole.count), held)))


def cross_validated_C(objective_of: ObjectiveOf, theta: np.ndarray, seed: int) -> float:
    """For an output layer alone, whose problem is convex and small. Each fit starts from the one
    before, and the search ends when the held-out loss rises."""
    whole = objective_of(None)
    folds = whole.source.folds(min(_HEAD_FOLDS, whole.count), seed)
    folds = folds if whole.count <= _MOST_IMAGES else folds[:1]
    fits = [_without(held, whole, objective_of) for held in folds]
    losses: dict[float, float] = {}

    def search(decays: list[float]) -> None:
        thetas = [theta] * len(folds)
        for decay in decays:
            with progress.uncounted():
                for k, f in enumerate(fits):
                    f.penalty.weight_decay = decay
                    thetas[k] = HEAD_SOLVER.minimize(f, thetas[k], seed).theta
                losses[decay] = sum(map(whole.batch_value, thetas, folds))
            progress.advance(1)
            if losses[decay] > min(losses.values()):
                return

    with progress.job("choosing C", total=len(_WEIGHT_DECAYS), unit="decays"):
        search(_WEIGHT_DECAYS)
        if min(losses, key=losses.__getitem__) == _WEIGHT_DECAYS[0]:
            search(_STRONG_DECAYS)
    return 1 / (min(losses, key=losses.__getitem__) * whole.source.total_weight)


def C_for_the_noise(
    objective_of: ObjectiveOf, theta: np.ndarray, seed: int, solver: AnySolver
) -> float:
    """For a small regression, which Newton would otherwise fit noise and all.

    A trial with no regulariser finds the least error on held-out images, and half of that is
    taken for the noise's variance. Under a Gaussian prior as wide as the trial's weights, C is
    their mean square over twice the variance. Where the error falls to the end, there is no noise.
    """
    whole = objective_of(None)
    if whole.count < _NOISE_FOLDS:
        return math.inf
    held = whole.source.folds(_NOISE_FOLDS, seed)[0]
    rest = _without(held, whole, objective_of)
    trial = copy.copy(solver).set_params(max_iter=_MOST_ITERATIONS)
    with progress.job("measuring the noise"):
        state = trial.start(rest, theta, seed)
        least, best, best_iteration = math.inf, state.theta, 0
        for record in trial.advance(rest, state, seed):
            with progress.uncounted():
                error = whole.batch_value(state.theta, held)
            if error < least:
                least, best, best_iteration = error, state.theta, record.iteration
            if record.iteration - best_iteration >= _PATIENCE:
                break
    if state.status == "max_iter" or not 0 < least < math.inf:
        return math.inf
    mean_square = float(np.square(to_host(best)[whole.first_trained :]).mean())
    # Weights that are below 1 on average cannot be counts of images.
    return mean_square * whole.net.classes / least * max(1, whole.count / whole.source.total_weight)
