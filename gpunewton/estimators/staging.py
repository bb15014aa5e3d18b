"""The third step of `fit`: all that comes between the recipe and the first iteration."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.augmentation import check_kinds
from ..data.sources import Subset
from ..data.splitting import Split
from ..engine.objective import Objective, Setup, as_stepped_on, planned
from ..io.model import Model
from ..io.record import Recipe
from ..nn.losses import LOSSES
from ..nn.network import Network
from ..nn.tail import Tail
from ..support import progress
from ..support.arrays import to_host
from . import frozen, holding_out, restraint, trials
from .examples import Examples
from .judging import Judge
from .preparation import Prepared

_FIRST_IMAGES = 1000  # that a new output layer is first fitted on
_FIRST_OF_A_CLASS = 20
_FIRST_DECAY = 1e-3  # in units of the total variance of its inputs


class Stage(NamedTuple):
    model: Model  # with the weights to start from
    tail: Tail  # the layers that the solver runs
    objective: Objective
    training: Judge
    held_out: Judge | None  # of the validation set, or else of the images that were set aside
    first_theta: Callable[[np.ndarray], np.ndarray]  # of the tail, for a run on these rows alone


def cached_layers(data: Prepared, frozen_layers: int) -> int:
    """Frozen layers run once, unless an image's outputs vary with its view or its group."""
    return 0 if data.is_augmented or data.net.group > 1 else frozen_layers


def _setup(data: Prepared, recipe: Recipe, examples: Examples) -> Setup:
    saves = data.checkpoint is not None
    # The start, the best θ and the model's; and the solver's and the model's in a checkpoint's
    # bytes. A GPU holds only the best.
    copies_on_host = 11 if saves else 3
    copies = copies_on_host if data.device.xp is np else 1
    return Setup(
        examples.preprocessing,
        data.coding.targets(examples.targets, examples.weights, recipe.smoothing),
        check_kinds(data.options.augment),
        recipe.solver,
        copies * data.net.size * data.device.dtype.itemsize,
        saves,
        encode=data.coding.drawn_anew,
    )


def refuse_a_small_limit(data: Prepared, recipe: Recipe) -> None:
    """By a MemoryError on all ranks, before the weights take any memory."""
    if (limit := data.options.memory_limit) is None:
        return
    data.device.precision = recipe.precision
    cached = cached_layers(data, recipe.frozen_layers)
    net = Tail(data.net, cached).network
    images = data.ranks.total(len(data.train.images))
    frozen_layers = recipe.frozen_layers - cached
    setup = _setup(data, recipe, data.train)
    planned(net, recipe.solver, images, frozen_layers, data.device, limit, data.ranks, setup)


def _objective(
    data: Prepared, net: Network, examples: Examples, setup: Setup, C: float, trainable: int
) -> Objective:
    return Objective(
        net,
        examples.images,
        None,
        LOSSES[data.coding.loss],
        C,
        data.device,
        data.device.dtype,
        memory_limit=data.options.memory_limit,
        comm=data.ranks,
        trainable=trainable,
        setup=setup,
    )


def _split(data: Prepared, recipe: Recipe) -> tuple[Split | None, Examples, Examples | None]:
    """With the images to train on, and those to judge by."""
    train = data.train
    ranks = data.ranks
    chosen = None
    if recipe.set_aside and data.resumed:
        split = holding_out.split_of(data.resumed, np.concatenate(ranks.gather(train.strata)))
        if split:
            chosen = split, holding_out.held_by(split, train.images, train.strata, ranks)
    elif recipe.set_aside:
        share = recipe.set_aside / ranks.total(np.count_nonzero(train.weights_or_ones))
        earlier = data.start.earlier
        chosen = holding_out.choose(train, share, recipe.seed, ranks, earlier, is_asked_for=False)
    if chosen is None:
        return data.split, train, data.valid
    split, held = chosen
    progress.say(f"{ranks.total(int(held.sum())):,} images are set aside, to judge the model by")
    return split, *train.split(held)


def _first_head(
    data: Prepared, recipe: Recipe, net: Network, theta: np.ndarray, train: Examples
) -> np.ndarray:
    """Under an output layer near zero, any change of the outputs would take a huge one of the
    layers below, and undo their training. A close fit would leave them little to learn from."""
    ranks = data.ranks
    own = len(train.images)
    places = np.random.default_rng(0).permutation(ranks.total(own))[ranks.before(own) :][:own]
    rows = np.flatnonzero(places < max(_FIRST_IMAGES, _FIRST_OF_A_CLASS * net.classes))
    below = len(net.layers) - 1
    with progress.job("fitting the output layer"):
        sample = frozen.features(data, net, theta, below, train.take(rows))
    head = Tail(net, below).network
    setup = Setup(targets=data.coding.targets(sample.targets, sample.weights, recipe.smoothing))
    f = _objective(data, head, sample, setup, C=1.0, trainable=1)
    inputs = sample.images.whole if isinstance(sample.images, Subset) else sample.images
    inputs = to_host(inputs).reshape(len(rows), math.prod(head.input_shape)).astype(np.float64)
    mean = ranks.total(inputs.sum(axis=0)) / f.count
    variance = ranks.total(np.square(inputs - mean).sum()) / f.count
    f.penalty.weight_decay = _FIRST_DECAY * (variance or 1.0)
    return to_host(trials.HEAD_SOLVER.minimize(f, np.zeros(head.size), recipe.seed).theta)


def stage(data: Prepared, recipe: Recipe) -> Stage:
    net = data.net
    device = data.device
    device.precision = recipe.precision
    model = data.first_model(recipe)
    if data.checkpoint:
        data.checkpoint.claim(model, data.digests(model.theta), device)
    images = data.ranks.total(len(data.train.images))
    running = as_stepped_on(net, recipe.solver, images, recipe.frozen_layers)
    frozen_nodes = net.nodes_before(recipe.frozen_layers)
    device.foresee(net, None, frozen_nodes, data.train.images.dtype, running)
    trained = net.size - net.parameters_before(recipe.frozen_layers)
    progress.say(f"{recipe.solver.name} trains {trained:,} weights on the {device.name} backend")
    progress.say(f"{net}\n{recipe.solver}", detail=True)

    split, train, judged = _split(data, recipe)
    pixels = train.images
    cached = cached_layers(data, recipe.frozen_layers)
    tail = Tail(net, cached)
    train = frozen.features(data, net, model.theta, cached, train)
    given = model.theta
    fits_a_head_first = data.start.pretrained and not net.leaves_only_head(recipe.frozen_layers)

    def first_theta(rows: np.ndarray) -> np.ndarray:
        theta = tail.theta_of(given)
        if not fits_a_head_first:
            return theta
        head = _first_head(data, recipe, tail.network, theta, train.take(rows))
        return np.concatenate([theta[: -len(head)], head])

    if fits_a_head_first and not data.resumed:
        head = _first_head(data, recipe, tail.network, tail.theta_of(given), train)
        given[-len(head) :] = head

    def objective_of(rows: np.ndarray | None, C: float = math.inf) -> Objective:
        taken = train if rows is None else train.take(rows)
        setup = _setup(data, recipe, taken)
        setup = setup._replace(pixels=pixels if rows is None else Subset(pixels, rows))
        trainable = len(net.layers) - recipe.frozen_layers
        return _objective(data, tail.network, taken, setup, C, trainable)

    C = recipe.C
    if C is None and data.trains_a_head(recipe.frozen_layers):
        C = trials.cross_validated_C(objective_of, tail.theta_of(model.theta), recipe.seed)
        progress.say(f"cross-validation chose C = {C:.3g}")
    elif C is None:
        theta = tail.theta_of(model.theta)
        C = trials.C_for_the_noise(objective_of, theta, recipe.seed, recipe.solver)
        progress.say(f"the noise on held-out images gives C = {C:.3g}")
    f = objective_of(None, C)
    images = data.ranks.total(int(np.count_nonzero(train.weights_or_ones)))
    record = replace(model.record, recipe=recipe._replace(C=f.C), split=split)
    model = replace(model, record=replace(record, trained_images=images))

    held_out = None
    if judged:
        inputs = frozen.features(data, net, model.theta, cached, judged)
        with data.ranks.together():
            feed = f.function.feed(inputs.images, inputs.preprocessing)
        held_out = Judge(f.function, feed, inputs, data.coding, judged.images)
    training = Judge(f.function, f.source.feed, train, data.coding, pixels)
    if restraint.applies(data):
        if data.resumed:
            share = data.resumed.record.kept_share
        else:
            share = restraint.kept_share(data, recipe, f, training, tail.theta_of(given))
        model = replace(model, record=replace(model.record, kept_share=share))
    return Stage(model, tail, f, training, held_out, first_theta)
