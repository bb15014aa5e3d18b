"""The second step of `fit`: fills in what the user left open.

docs/solvers.md gives the reasons for these figures.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

from .. import solvers
from ..backends.fused_nodes import Fused
from ..backends.fusing import fuse
from ..data.augmentation import check_kinds
from ..io.model import Model
from ..nn.layers import Dense, GlobalAvgPool, Residual
from ..nn.network import Network
from ..solvers import KFAC, SOLVERS, AutoSolver, BatchNewton, Newton
from ..solvers.base import AnySolver, Solver
from ..solvers.batch_newton_pace import first_batch
from ..solvers.minibatch import MinibatchSolver
from ..support import checks
from ..support.parameters import is_auto
from . import calibration
from .options import Options
from .preparation import Prepared
from .recipe import Recipe
from .solver_choice import Situation, can_run, candidates

PRECISIONS = ("auto", "full")
_PAPERS_FEWEST_IMAGES = 2000  # simpleNN's demonstration
# A class's share of the gradient falls with the number of classes. Where the weight decay times
# that number passes the first of these, the network goes flat; the paper's ten classes reach 0.5.
_FLATTENING_DECAY = 0.6
_SAFE_DECAY = 0.12
_MOST_KFAC_DECAY = 1e-3
_FEWEST_KFAC_STEPS = 300
# Under global pooling BatchNewton may beat K-FAC, but in well over twice the time. K-FAC with so
# many times its epochs beats both.
_LONGER_WHEN_POOLED = 1.7
_SMOOTHING = 0.1
_BATCH_SIZES = {0: 32, 4096: 64, 8192: 128, 32768: 256}  # K-FAC's, from so many images on
_FEWEST_TO_SHRINK = 8192  # images
_MOST_SHRINKING = 0.025  # of the outputs
_NEWTON_SHRINKING = 2.8e-3  # likewise, over the root of BatchNewton's first batch
_FEWEST_TUNING_STEPS = 120
_LONG_EPOCHS = 4  # a long run has these and the steps below, which no default does
_LONG_STEPS = 200
_FEWEST_STAGES = 4  # a shallower network is tuned as a whole


def solver_of(options: Options) -> AnySolver | AutoSolver:
    return copy.copy(solvers.resolve(options.solver))


def loss_of(options: Options, earlier: Model | None = None) -> str:
    """`earlier` is the model that a warm start or a resumed run goes on from."""
    if options.loss is not None:
        return str(options.loss)
    if earlier:
        return "squared" if earlier.loss == "squared" else "cross_entropy"
    if options.pretrained is not None or options.takes_features:
        return "cross_entropy"
    return solver_of(options).default_loss


def checked_precision(options: Options) -> str:
    return checks.one_of("precision", options.precision, PRECISIONS)


def check_solver(options: Options) -> None:
    checked_precision(options)
    solver = solver_of(options)
    solver.check()
    if check_kinds(options.augment) and not solver.takes_batches:
        raise ValueError(
            "augment needs a mini-batch solver, such as solver='kfac'; Newton's objective is fixed"
        )


def _stages(net: Network) -> list[int]:
    """The layers at which the stages of a network for photos begin."""
    layers = enumerate(net.layers)
    stages = [k for k, layer in layers if isinstance(layer, Residual) and layer.shortcut]
    if stages or all(isinstance(node, Fused) for node in fuse(net).nodes):
        return stages
    shapes = {node.layer: node.out_shape for node in net.nodes}
    heights = pairwise(shape[0] for shape in (net.input_shape, *shapes.values()))
    steps_down = [
        layer
        for layer, (before, after) in zip(shapes, heights, strict=True)
        if after < before and not isinstance(net.layers[layer], GlobalAvgPool | Dense)
    ]
    if len(steps_down) < _FEWEST_STAGES:
        return []
    return [net.frozen_layers(len(net.layers) - layer) for layer in steps_down]


def frozen_layers(options: Options, net: Network, images: float) -> int:
    """Of a pretrained network in stages, "auto" trains the last stage, and in a long run the last
    two: one alone soon has no more to learn."""
    stages = _stages(net)
    if options.pretrained is None or options.trainable != "auto" or not stages:
        return net.frozen_layers(options.trainable)
    job = Situation(net, images, images, is_pretrained=True)
    solver = _recipe(_chosen(solver_of(options), job), job).solver
    is_long = (
        isinstance(solver, MinibatchSolver)
        and solver.iterations >= _LONG_EPOCHS
        and solver.iterations * images >= _LONG_STEPS * solver.images_a_step
    )
    return stages[-2:][0] if is_long else stages[-1]


# The parts that recipes share


def _for_steps(solver: KFAC, job: Situation, steps: int, least: int, most: int) -> KFAC:
    epochs = round(steps / math.ceil(job.images / solver.images_a_step))
    return solver.filled(epochs=max(least, min(most, epochs)))


def _centred(solver: KFAC, job: Situation, **settings: float) -> KFAC:
    filled = solver.filled(batch_size=32, factors="centred", **settings)
    return _for_steps(filled, job, _FEWEST_TUNING_STEPS, 2, 10)


def _with_patches(solver: KFAC, job: Situation) -> KFAC:
    if job.is_pooled and is_auto(solver.trust) and is_auto(solver.damping):
        solver = solver.filled(factors="calibrated")
    # Under global pooling, factors that are not calibrated understate the curvature.
    trust = 1e-4 if job.is_pooled and solver.factors != "calibrated" else 1e-3
    size = max(size for fewest, size in _BATCH_SIZES.items() if job.images >= fewest)
    if is_auto(solver.batch_size):
        trust *= max(1, size // 128)  # fewer steps have as far to go
    return _for_steps(solver.filled(batch_size=size, trust=trust), job, _FEWEST_KFAC_STEPS, 3, 30)


def _kept_from_flattening(C: float, job: Situation) -> float:
    classes = job.net.classes
    if job.task != "class" or classes / (C * job.total_weight) <= _FLATTENING_DECAY:
        return C
    return classes / (_SAFE_DECAY * job.total_weight)


def _on_batches(solver: KFAC | BatchNewton, job: Situation, of_outputs: float) -> Recipe:
    """Through the factors' inverse, the regulariser reaches only the flat directions. So on a large
    set the weights shrink instead, and a step takes `of_outputs` off the outputs, to which every
    layer adds."""
    C = max(solver.default_C, 1 / (_MOST_KFAC_DECAY * job.total_weight))
    C = _kept_from_flattening(C, job)
    if job.may_shrink and job.images >= _FEWEST_TO_SHRINK and solver.factors != "centred":
        solver = solver.filled(shrink=of_outputs / len(job.net.weighted))
        C = math.inf if solver.shrink else C
    return Recipe(solver, C, _SMOOTHING if job.is_augmented else 0.0)


# The recipes. A regulariser would pull pretrained weights to zero, so those have none.


def _head(solver: Newton, job: Situation) -> Recipe:
    filled = solver.filled(max_iter=20, sample=1.0, damping=0.0, gradient_tolerance=1e-3)
    return Recipe(filled, None)


def _fits_closely(solver: Newton, job: Situation) -> bool:
    is_whole = isinstance(solver.sample, float) and solver.sample == 1
    return job.is_small_regression and is_whole and bool(solver.setting("precondition"))


def _close_fit(solver: Newton, job: Situation) -> Recipe:
    filled = solver.filled(cg_max_iter=50, damping=1e-2, gradient_tolerance=1e-6)
    return Recipe(filled, None, measures_noise=True)


def _tuning_by_kfac(solver: KFAC, job: Situation) -> Recipe:
    if solver.factors not in ("auto", "centred"):
        return Recipe(_with_patches(solver, job), math.inf)
    tuning = _centred(solver, job, damping=5.0, trust=1.5e-2, momentum=0.8)
    return Recipe(tuning, math.inf, _SMOOTHING)


def _tuning_by_batch_newton(solver: BatchNewton, job: Situation) -> Recipe:
    smoothing = 0.0 if solver.factors == "patches" else _SMOOTHING
    return Recipe(solver.filled(factors="centred"), math.inf, smoothing)


def _tuning(solver: AnySolver, job: Situation) -> Recipe:
    return Recipe(solver, math.inf)


def _kfac(solver: KFAC, job: Situation) -> Recipe:
    """Shrinking is held to half of what a step may change the outputs by."""
    if solver.factors == "centred":
        filled = _centred(solver, job, damping=0.1, trust=3e-4)
    else:
        filled = _with_patches(solver, job)
    if job.is_pooled and not job.names_solver and is_auto(solver.epochs):
        filled.epochs = round(_LONGER_WHEN_POOLED * filled.iterations)
    return _on_batches(filled, job, min(math.sqrt(filled.setting("trust")) / 2, _MOST_SHRINKING))


def _batch_newton(solver: BatchNewton, job: Situation) -> Recipe:
    return _on_batches(solver, job, _NEWTON_SHRINKING * math.sqrt(first_batch(job.images)))


def _papers(solver: AnySolver, job: Situation) -> Recipe:
    """The weight decay is 1 / (C·images), so a fixed C would flatten the model of a small set."""
    C = solver.default_C * max(1, _PAPERS_FEWEST_IMAGES / job.total_weight) ** 1.5
    return Recipe(solver, _kept_from_flattening(C, job))


# The first row that fits gives the whole recipe: the kind of solver, when, and how.
_RECIPES: list[
    tuple[type, Callable[[Any, Situation], bool], Callable[[Any, Situation], Recipe]]
] = [
    (Newton, lambda solver, job: job.trains_a_head, _head),
    (Newton, _fits_closely, _close_fit),
    (KFAC, lambda solver, job: job.is_pretrained, _tuning_by_kfac),
    (BatchNewton, lambda solver, job: job.is_pretrained, _tuning_by_batch_newton),
    (Solver, lambda solver, job: job.is_pretrained, _tuning),
    (KFAC, lambda solver, job: True, _kfac),
    (BatchNewton, lambda solver, job: True, _batch_newton),
    (Solver, lambda solver, job: True, _papers),
]


def _recipe(solver: AnySolver, job: Situation) -> Recipe:
    rows = (make for kind, fits, make in _RECIPES if isinstance(solver, kind) and fits(solver, job))
    return next(rows)(solver, job)


def _chosen(asked: AnySolver | AutoSolver, job: Situation) -> AnySolver:
    return candidates(asked, job)[0] if isinstance(asked, AutoSolver) else asked


def from_scratch(asked: AnySolver | AutoSolver, net: Network, images: float) -> Recipe:
    """For classes, where there are sizes but no data."""
    job = Situation(net, images, images, names_solver=not isinstance(asked, AutoSolver))
    recipe = _recipe(_chosen(asked, job), job)
    return recipe._replace(solver=recipe.solver.filled(**recipe.solver.usual))


# From a run's options and data


def _situation(options: Options, data: Prepared, loss: str) -> tuple[Situation, int]:
    """And the number of frozen layers."""
    net = data.net
    weights = data.train.weights
    own_images = len(data.train.images) if weights is None else (weights > 0).sum()
    images = max(1, data.ranks.total(own_images))
    earlier = data.start.earlier.settings if data.start.earlier else {}
    if options.trainable == earlier.get("trainable") and "frozen layers" in earlier:
        frozen = earlier["frozen layers"]
    else:
        frozen = frozen_layers(options, net, images)
    is_pretrained = options.pretrained is not None
    limit = options.memory_limit
    job = Situation(
        net,
        images,
        # The regulariser counts an image of weight 2 twice, and so must its default.
        images if weights is None else data.ranks.total(float(weights.sum())),
        data.task.kind,
        is_augmented=bool(check_kinds(options.augment)),
        names_solver=not isinstance(solver_of(options), AutoSolver),
        is_pretrained=is_pretrained,
        trains_a_head=options.takes_features or (is_pretrained and net.leaves_only_head(frozen)),
        memory_limit=math.inf if limit is None else checks.byte_count("memory_limit", limit),
        # Shrinking would bias a regression.
        may_shrink=options.C is None and loss == "cross_entropy",
    )
    return job, frozen


def _solvers(options: Options, data: Prepared, job: Situation) -> list[AnySolver]:
    """The one that is named, or else those that suit, the best first. Under "auto", a checkpoint or
    a warm start goes on with the solver that it was made with."""
    asked = solver_of(options)
    if not isinstance(asked, AutoSolver):
        return [asked]
    suitable = candidates(asked, job)
    before = data.resumed or data.start.earlier
    if before is None:
        return suitable
    used = before.settings.get("solver", {"name": Newton.name, "settings": {}})
    kept = SOLVERS[used["name"]](**used["settings"])
    # Newton's kinds differ by their settings, and the others adapt theirs to the data anew.
    if not isinstance(kept, Newton) or job.trains_a_head:
        kept = next((each for each in suitable if each.name == kept.name), kept)
    return [kept.set_params(**asked.given)] if can_run(kept, asked, job) else suitable


def _as_it_began(
    recipe: Recipe, given: AnySolver, options: Options, began: dict[str, Any]
) -> Recipe:
    """What the user left open is what the run had, whatever the rules would say today."""
    if began["solver"] != given.name:
        return recipe
    settings = {
        name: began[f"solver setting {name}"]
        for name, value in given.get_params().items()
        if is_auto(value) and name not in given.extends_by
    }
    if options.trainable == "auto":
        recipe = recipe._replace(frozen_layers=began.get("frozen layers") or 0)
    return recipe._replace(
        solver=copy.copy(recipe.solver).set_params(**settings),
        C=began["C"],
        smoothing=began.get("label smoothing") or 0.0,
        precision=recipe.precision if began.get("precision") else "full",
        set_aside=began.get("images set aside") or 0,
    )


def _completed(recipe: Recipe, solver: AnySolver, options: Options, data: Prepared) -> Recipe:
    """`solver` is the recipe's, with what was left open still "auto"."""
    loss = recipe.loss
    if isinstance(solver, MinibatchSolver):
        recipe = recipe._replace(precision=options.precision)
    # Newton ends at the regularised optimum, whose probabilities are about right as they are.
    if solver.takes_batches and loss != "squared" and data.valid is None:
        images = data.ranks.total(len(data.train.images))
        recipe = recipe._replace(set_aside=calibration.images_to_set_aside(images))
    # The earlier weights have seen the images that a trial would hold out.
    if recipe.measures_noise and data.start.earlier:
        recipe = recipe._replace(C=data.start.earlier.settings.get("used C"))
    if data.resumed and data.resumed.run:
        recipe = _as_it_began(recipe, solver, options, data.resumed.run.identity)
    return recipe._replace(
        solver=recipe.solver.filled(**solver.usual),
        C=recipe.C if options.C is None else options.C,
        smoothing=recipe.smoothing if loss == "cross_entropy" else 0.0,
        augment=check_kinds(options.augment),
    )


def resolve(options: Options, data: Prepared) -> Recipe:
    """Of the best solver that fits in the memory limit. If none does, that is the best of all."""
    loss = data.task.loss(loss_of(options, data.resumed or data.start.earlier))
    job, frozen = _situation(options, data, loss)
    recipes = [
        _completed(
            _recipe(each, job)._replace(frozen_layers=frozen, loss=loss), each, options, data
        )
        for each in _solvers(options, data, job)
    ]
    if len(recipes) > 1:
        for recipe in recipes:
            with suppress(MemoryError):
                recipe.refuse_a_small_limit(data, options.memory_limit)
                return recipe
    return recipes[0]
