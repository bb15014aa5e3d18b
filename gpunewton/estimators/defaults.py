"""Fills in what the user left open. docs/solvers.md gives the reasons for these figures."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

from .. import solvers
from ..data.augmentation import check_kinds
from ..nn.layers import GlobalAvgPool, Residual
from ..nn.network import Network
from ..solvers import KFAC, Newton
from ..solvers.base import Solver
from ..solvers.minibatch import MinibatchSolver
from ..support.parameters import Unset
from .options import Options

_PAPERS_FEWEST_IMAGES = 2000  # simpleNN's demonstration
_KFAC_WEIGHT_DECAY, _KFAC_STEPS = 1e-3, 300  # the most, and the fewest
_SMOOTHING = 0.1
_BATCH_SIZES = {0: 32, 4096: 64, 8192: 128, 32768: 256}  # K-FAC's, from so many images on
_FEWEST_TO_SHRINK, _MOST_SHRINKING = 8192, 0.025  # images, and a share of the outputs
_TUNING_STEPS = 120  # the fewest
_LONG_EPOCHS, _LONG_STEPS = 4, 200  # a long run has both, which no default does


class Recipe(NamedTuple):
    solver: Solver
    C: float | None  # None: by cross-validation
    smoothing: float = 0.0


def default_solver(pretrained: object, trainable: object) -> str:
    return "newton" if pretrained is None or trainable in ("head", 1) else "kfac"


def solver_of(options: Options) -> Solver:
    given = options.solver
    return copy.copy(
        solvers.resolve(
            default_solver(options.pretrained, options.trainable) if given is None else given
        )
    )


def loss_of(options: Options) -> str:
    own = solver_of(options).default_loss if options.pretrained is None else "cross_entropy"
    return str(own if options.loss is None else options.loss)


def frozen_layers(options: Options, net: Network, images: float) -> int:
    """Of a pretrained residual network, "auto" trains the last stage, and in a long run the last
    two: one alone soon has no more to learn."""
    stages = [
        k for k, layer in enumerate(net.layers) if isinstance(layer, Residual) and layer.shortcut
    ]
    if options.pretrained is None or options.trainable != "auto" or not stages:
        return net.frozen_layers(options.trainable)
    solver = _from_pretrained(solver_of(options), net, images, only_head=False).solver
    is_long = (
        isinstance(solver, MinibatchSolver)
        and solver.epochs >= _LONG_EPOCHS
        and solver.epochs * images >= _LONG_STEPS * solver.batch_size
    )
    return stages[-2:][0] if is_long else stages[-1]


def _filled(solver: Solver, **settings: Any) -> Solver:
    unset = {
        name: value for name, value in settings.items() if isinstance(getattr(solver, name), Unset)
    }
    return copy.copy(solver).set_params(**unset)


def _epochs(solver: Any, images: float, steps: int, least: int, most: int) -> int:
    return max(least, min(most, round(steps / math.ceil(images / solver.batch_size))))


def _centred(solver: KFAC, images: float, **settings: float) -> Solver:
    filled = _filled(solver, batch_size=32, **settings).set_params(factors="centred")
    return _filled(filled, epochs=_epochs(filled, images, _TUNING_STEPS, 2, 10))


def from_scratch(solver: Solver, net: Network, images: float) -> Recipe:
    """The weight decay is 1 / (C·images), so a fixed C would flatten the model of a small set."""
    if not isinstance(solver, KFAC):
        return Recipe(solver, solver.default_C * max(1, _PAPERS_FEWEST_IMAGES / images) ** 1.5)
    C = max(solver.default_C, 1 / (_KFAC_WEIGHT_DECAY * images))
    if solver.factors == "centred":
        return Recipe(_centred(solver, images, damping=0.1, trust=3e-4), C)
    # Under global pooling, the factors understate the curvature.
    trust = 1e-4 if any(isinstance(layer, GlobalAvgPool) for layer in net.layers) else 1e-3
    size = max(size for fewest, size in _BATCH_SIZES.items() if images >= fewest)
    if isinstance(solver.batch_size, Unset):
        trust *= max(1, size // 128)  # fewer steps have as far to go
    filled = _filled(solver, batch_size=size, trust=trust)
    return Recipe(_filled(filled, epochs=_epochs(filled, images, _KFAC_STEPS, 3, 30)), C)


def _shrinking(recipe: Recipe, net: Network, images: float) -> Recipe:
    """In place of the regulariser, which through K-FAC's inverse reaches only the flat directions.

    Every layer's shrinking adds to that of the outputs, which is held to half of what a step may
    change them by. That would bias a regression, so it is for classes alone.
    """
    solver = recipe.solver
    if not isinstance(solver, KFAC) or solver.factors == "centred" or images < _FEWEST_TO_SHRINK:
        return recipe
    shrink = min(math.sqrt(solver.trust) / 2, _MOST_SHRINKING) / len(net.affines)
    filled = _filled(solver, shrink=shrink)
    return recipe._replace(solver=filled, C=math.inf if filled.get_params()["shrink"] else recipe.C)


def _from_pretrained(solver: Solver, net: Network, images: float, only_head: bool) -> Recipe:
    """A regulariser would pull pretrained weights to zero."""
    if isinstance(solver, Newton) and only_head:
        return Recipe(
            _filled(solver, max_iter=20, sample=1.0, damping=0.0, gradient_tolerance=1e-3), None
        )
    if isinstance(solver, KFAC) and solver.factors != "patches":
        tuning = _centred(solver, images, damping=5.0, trust=1.5e-2, momentum=0.8)
        return Recipe(tuning, math.inf, _SMOOTHING)
    return Recipe(from_scratch(solver, net, images).solver, math.inf)


def complete(
    options: Options,
    net: Network,
    loss: str,
    images: float,
    only_head: bool,
    resumed: dict[str, Any],
) -> Recipe:
    """`resumed` is the identity of the run that goes on, if any."""
    solver = solver_of(options)
    if isinstance(solver, KFAC) and resumed.get("solver setting batch_size") == 128:
        solver = _filled(solver, batch_size=128)  # the most that earlier releases chose
    if resumed and "augment" not in resumed:  # of the first release, whose defaults were fixed
        recipe = Recipe(solver, solver.default_C)
    elif options.pretrained is None:
        recipe = from_scratch(solver, net, images)
        if isinstance(solver, KFAC) and check_kinds(options.augment):
            smoothing = (resumed["label smoothing"] or 0.0) if resumed else _SMOOTHING
            recipe = recipe._replace(smoothing=smoothing)
        began_without = resumed and not resumed.get("solver setting shrink")
        if options.C is None and loss == "cross_entropy" and not began_without:
            recipe = _shrinking(recipe, net, images)
    else:
        recipe = _from_pretrained(solver, net, images, only_head)
    return recipe if options.C is None else recipe._replace(C=options.C)
