"""Keeps a default run from making a trained module worse.

A few new images are soon learnt by heart, at the cost of all that the module knew. So the model
takes only a share of the run's change in the weights, which trial runs choose on held-out images.
A share serves better than a shorter run, as one epoch may already be too long.
"""

from __future__ import annotations

import copy

import numpy as np

from ..engine.objective import Objective
from ..io.record import Recipe
from ..solvers import AutoSolver
from ..support import progress
from .judging import Judge
from .preparation import Prepared

UNCHANGED = "unchanged"  # the status where the share is 0

_SHARES = np.array([0, 1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8, 1])
_FOLDS = 4
_WANTED_IMAGES = 200  # held out, after which no more folds are run
_MOST_JUDGED = 1000  # images of a fold


def applies(data: Prepared) -> bool:
    """Not where the user has named a solver or a length, or has a validation set to choose by."""
    solver = data.options.solver
    is_default = isinstance(solver, AutoSolver) and "epochs" not in solver.given
    return data.start.is_imported and is_default and data.valid is None


def surest_gain(losses: np.ndarray, weights: np.ndarray) -> int:
    """Of `losses`, (images, candidates), the column whose mean gain on the first is largest after
    one standard error is taken off. Without that, chance would often choose among a few images."""
    if np.count_nonzero(weights) < 2:
        return 0
    losses, weights = losses[weights > 0], weights[weights > 0] / weights.sum()
    with np.errstate(all="ignore"):  # a trial may have broken down
        gains = losses[:, :1] - losses
        mean = weights @ gains
        error = np.sqrt(weights**2 @ (gains - mean) ** 2 / (1 - weights @ weights))
        sure = mean - error
    return int(np.argmax(np.where(np.isfinite(sure), sure, -np.inf)))


def kept_share(
    data: Prepared, recipe: Recipe, whole: Objective, judge: Judge, theta: np.ndarray
) -> float:
    """For a run on `whole` from `theta`. All ranks must ask together."""
    solver, seed, ranks = recipe.solver, recipe.seed, data.ranks
    losses, weights = np.empty((0, len(_SHARES), 2)), np.empty(0)
    for number, held in enumerate(whole.source.folds(min(_FOLDS, whole.count), seed), 1):
        if not len(held) or (source := whole.source.without(held)) is None:
            continue
        f = copy.copy(whole)
        f.source = source
        with progress.job(f"trying further training, fold {number}"):
            state = solver.start(f, theta, seed)
            first = state.theta
            for _ in solver.advance(f, state, seed):
                pass
        rows = whole.source.own_rows(held[:: 1 + len(held) // _MOST_JUDGED])
        own = np.empty((len(rows), len(_SHARES), 2))
        for column, share in enumerate(_SHARES.tolist()):
            with f.active():
                between = f.algebra.combine(1 - share, first, share, state.theta)
            own[:, column] = judge.errors(between, rows)
        del state, first, between  # before the next trial needs their memory
        losses = np.concatenate([losses, *ranks.gather(own)])
        weights = np.concatenate([weights, *ranks.gather(judge.examples.weights_or_ones[rows])])
        if np.count_nonzero(weights) >= _WANTED_IMAGES:
            break
    # The log loss notices a few answers that were badly wrong, but a few confident mistakes make it
    # hold back a change that mends most. The Brier score does the reverse, so either may speak.
    share = float(_SHARES[max(surest_gain(losses[..., kind], weights) for kind in range(2))])
    progress.say(f"held-out images keep {share:.0%} of the change that training makes")
    return share
