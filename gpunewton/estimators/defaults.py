"""The second step of `fit`: fills in what the user left open."""

from __future__ import annotations

import copy
from itertools import pairwise

from .. import solvers
from ..backends.fused_nodes import Fused
from ..backends.fusing import fuse
from ..engine.account import byte_limit
from ..io.record import Options, Recipe
from ..nn.layers import Block, Concat, Dense, Flatten, GlobalAvgPool, Layer, Residual
from ..nn.lowering import describe_shape
from ..nn.network import Network
from ..solvers import AutoSolver, Newton
from ..solvers.base import AnySolver
from ..solvers.minibatch import MinibatchSolver
from ..support import progress
from ..support.parameters import is_auto
from . import checking, pretrained
from .preparation import Prepared
from .recipes import Situation, can_run, candidates, choice_for, recipe_for
from .staging import refuse_a_small_limit

_LONG_EPOCHS = 4  # a long run has these and the steps below, which no default does
_LONG_STEPS = 200
_FEWEST_STAGES = 4  # a shallower network is tuned as a whole


def from_scratch(asked: AnySolver | AutoSolver, net: Network, images: float) -> Recipe:
    """For classes, where there are sizes but no data."""
    job = Situation(net, images, images, names_solver=not isinstance(asked, AutoSolver))
    return recipe_for(candidates(asked, job)[0], job)


def _flattens(layer: Layer) -> bool:
    if isinstance(layer, Block):
        return any(map(_flattens, layer.body))
    if isinstance(layer, Concat):
        return any(_flattens(each) for branch in layer.branches for each in branch)
    return isinstance(layer, GlobalAvgPool | Flatten | Dense)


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
        if after < before and not _flattens(net.layers[layer])
    ]
    return steps_down if len(steps_down) >= _FEWEST_STAGES else []


def frozen_layers(options: Options, net: Network, images: float) -> int:
    """Of a pretrained network in stages, "auto" trains the last stage, and in a long run the last
    two: one alone soon has no more to learn."""
    if options.pretrained is None or options.trainable != "auto" or not (stages := _stages(net)):
        return net.frozen_layers(options.trainable)
    job = Situation(net, images, images, is_pretrained=True)
    solver = recipe_for(candidates(solvers.resolve(options.solver), job)[0], job).solver
    is_long = (
        isinstance(solver, MinibatchSolver)
        and solver.iterations >= _LONG_EPOCHS
        and solver.iterations * images >= _LONG_STEPS * solver.images_a_step
    )
    first_trained = stages[-2] if is_long and len(stages) > 1 else stages[-1]
    return net.frozen_layers(len(net.layers) - first_trained)


def _kept_frozen_layers(data: Prepared) -> int | None:
    trainable = data.options.trainable
    if data.resumed and trainable == "auto":
        return data.resumed.record.recipe.frozen_layers
    if (earlier := data.start.earlier) and trainable == earlier.record.options.trainable:
        return earlier.record.recipe.frozen_layers or None  # as the oldest files do not say
    return None


def _leaves_only_the_head(data: Prepared, images: float) -> bool:
    """Under pretrained="auto". Epochs, augmentation or a solver on batches ask for fine-tuning."""
    options = data.options
    if options.pretrained != pretrained.AUTO or options.trainable != "auto":
        return False
    job = Situation(
        data.net,
        images,
        images,
        is_augmented=data.is_augmented,
        is_pretrained=True,
        trains_a_head=True,
    )
    if candidates(solvers.resolve(options.solver), job)[0].takes_batches:
        return False
    names_newton = isinstance(options.solver, Newton)
    return names_newton or not choice_for(images, data.device.name == "cuda").tunes


def _situation(data: Prepared) -> Situation:
    options = data.options
    weights = data.train.weights
    own_images = len(data.train.images) if weights is None else (weights > 0).sum()
    images = max(1, data.ranks.total(own_images))
    if (frozen := _kept_frozen_layers(data)) is None:
        frozen = frozen_layers(options, data.net, images)
        if _leaves_only_the_head(data, images):
            frozen = data.net.frozen_layers("head")
    return Situation(
        data.net,
        images,
        # The regulariser counts an image of weight 2 twice, and so must its default.
        images if weights is None else data.ranks.total(float(weights.sum())),
        data.coding.task,
        names_solver=not isinstance(options.solver, AutoSolver),
        is_augmented=data.is_augmented,
        is_pretrained=options.pretrained is not None,
        frozen_layers=frozen,
        trains_a_head=data.trains_a_head(frozen),
        memory_limit=byte_limit(options.memory_limit),
        # Shrinking would bias a regression.
        may_shrink=options.C is None and data.coding.loss == "cross_entropy",
        earlier_C=data.start.earlier.record.recipe.C if data.start.earlier else None,
    )


def _solvers(data: Prepared, job: Situation) -> list[AnySolver]:
    """Under "auto", a checkpoint or a warm start goes on with the solver that it was made with."""
    asked = solvers.resolve(data.options.solver)
    suitable = candidates(asked, job)
    before = data.resumed or data.start.earlier
    if before is None or not isinstance(asked, AutoSolver):
        return suitable
    kept = copy.copy(before.record.recipe.solver)
    # Newton's kinds differ by their settings, and the others adapt theirs to the data anew.
    if not isinstance(kept, Newton) or job.trains_a_head:
        kept = next((each for each in suitable if each.name == kept.name), kept)
    return [kept.set_params(**asked.given)] if can_run(kept, asked, job) else suitable


def _recipe(given: AnySolver, data: Prepared, job: Situation) -> Recipe:
    """What the user names holds. The rest is the table's, or for a resumed run what it began
    with, whatever the table would say today."""
    options = data.options
    loss = data.coding.loss
    row = recipe_for(given, job)
    if data.resumed and data.resumed.record.recipe.solver.name == given.name:
        recipe = data.resumed.record.recipe
        named = [name for name, value in given.get_params().items() if not is_auto(value)]
        settings = {name: getattr(row.solver, name) for name in (*named, *given.extends_by)}
        recipe = recipe._replace(solver=copy.copy(recipe.solver).set_params(**settings))
    else:
        plan = checking.plan_for(data, row.solver, job.frozen_layers)
        # A module has no place for the temperature that would undo the smoothing.
        may_smooth = loss == "cross_entropy" and not data.start.is_imported
        recipe = row._replace(
            smoothing=row.smoothing if may_smooth else 0.0,
            precision="auto" if isinstance(given, MinibatchSolver) else "full",
            set_aside=plan.set_aside,
            trials=plan.trials,
        )
    return recipe._replace(
        C=recipe.C if options.C is None else options.C,
        precision=recipe.precision if options.precision == "auto" else options.precision,
        frozen_layers=job.frozen_layers,
        seed=data.seed,
    )


def _say_the_choice(data: Prepared, job: Situation, solver: AnySolver) -> None:
    name = str(data.start.origin).partition("@")[0]
    size = describe_shape(data.net.input_shape[:2])
    layers = len(data.net.layers) - job.frozen_layers
    stages = sum(first >= job.frozen_layers for first in _stages(data.net))
    length = f"for at most {solver.iterations} {solver.round}s"
    if job.trains_a_head:
        trained = "the output layer alone"
    elif data.options.trainable != "auto" or not stages:
        trained = f"its last {layers} layers, {length}"
    else:
        trained = f"its last {'stage' if stages == 1 else f'{stages} stages'}, {length}"
    where = "a GPU" if data.device.name == "cuda" else "the CPU"
    progress.say(
        f"for {job.images:,} photos on {where}, auto takes {name} at {size} and trains {trained}"
    )


def resolve(data: Prepared) -> Recipe:
    """Of the best solver that fits in the memory limit. If none does, the best one is refused."""
    job = _situation(data)
    if data.ranks.rank == 0:
        data.net.warn_if_only_the_head(data.options.trainable)
    refusals = []
    for solver in _solvers(data, job):
        recipe = _recipe(solver, data, job)
        try:
            refuse_a_small_limit(data, recipe)
        except MemoryError as refusal:
            refusals.append(str(refusal))
            continue
        if data.options.pretrained == pretrained.AUTO:
            _say_the_choice(data, job, recipe.solver)
        return recipe
    raise MemoryError(refusals[0])
