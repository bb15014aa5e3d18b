"""Whether an image is of the kind that a model was trained on.

Layers that have learnt the labels make their training images look more typical than new ones. So
an image is described by a pretrained network's frozen layers, and otherwise by its pixels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backends.fusing import fuse
from ..data.preprocessing import Preprocessing
from ..data.sources import Subset
from ..data.splitting import folds_by_content
from ..engine.account import byte_limit, piece_bytes, pieces
from ..engine.feed import Feed, Selection
from ..engine.inference import Inference
from ..engine.ranks import Ranks
from ..io.model import Model
from ..io.reference import Reference
from ..nn.layers.activation import Elementwise
from ..nn.network import Network
from ..nn.nodes import Shape
from ..support import progress
from ..support.arrays import Array, on_device, to_host
from ..support.spill import large_array
from .prediction import Serving
from .preparation import Prepared
from .staging import Stage
from .strangeness import (
    SCALES,
    TINY,
    are_tame,
    axes_for,
    cloud_of,
    described,
    pooled,
    pooled_width,
    strangeness,
)

UNFAMILIAR = 0.05  # the familiarity below which an image is called so
FEWEST_IMAGES = 10  # different ones; the mean of fewer would show them
_MOST_IMAGES = 1000
_MOST_RUN = 400  # images, where the network must run for them
_SPARED_IMAGES = 50  # that no memory limit takes away
_FOLDS = 5
_FEW_IMAGES = 400  # they get twice the folds, as a cloud that lacks a fifth of them fits far worse
_LARGEST = 1e50  # value in a description, whose powers must not overflow
_MOST_QUANTILES = 199
_LEAST_DEPTH = 1 / 4  # of the nodes; earlier ones see little but colour and texture
_BYTES_A_VALUE = 32  # with the copies that describing makes of it
_MOST_PIECE_BYTES = 2**26  # as a limit, under which a piece stays in cache


def _shape_after(net: Network, layers: int) -> Shape:
    return net.nodes[net.nodes_before(layers) - 1].out_shape if layers else net.input_shape


def _pieces(count: int, shape: tuple[int, ...], limit: float) -> list[slice]:
    return pieces(count, _BYTES_A_VALUE * math.prod(shape), min(limit, _MOST_PIECE_BYTES))


def _describing_layers(model: Model) -> int:
    """The frozen ones if they are deep enough, and else the first half, which tuning moves little.
    Their outputs must be there in a pass of the whole network, so no kernel may span their end."""
    net = model.network
    if model.record.options.pretrained is None or model.record.is_imported:
        return 0
    layers = model.record.recipe.frozen_layers
    if net.nodes_before(layers) < _LEAST_DEPTH * len(net.nodes):
        layers = net.nodes[(len(net.nodes) - 1) // 2].layer

    def kernels(nodes: int) -> int:
        return len(fuse(net, nodes, None).nodes)

    def may_be_spanned(nodes: int) -> bool:
        return kernels(nodes + 1) == kernels(nodes) or isinstance(net.nodes[nodes], Elementwise)

    while (nodes := net.nodes_before(layers)) and may_be_spanned(nodes):
        layers += 1
    return layers if nodes else 0


def _visit_features(
    f: Inference,
    theta: Array,
    selection: Selection,
    layers: int,
    visit: Callable[[slice, Array, np.ndarray], None],
) -> None:
    """Shows each chunk's outputs, and those of the first `layers` layers, pooled."""
    shape = _shape_after(f.net, layers)

    def show(span: slice, outputs: Array, maps: Array) -> None:
        visit(span, outputs, pooled(to_host(maps).reshape(-1, *shape)))

    with f.holding("the features", 0, "outputs", math.prod(shape)):
        f.visit_with_inner_outputs(theta, selection, layers, show)


def _on_host(images: Array, rows: np.ndarray) -> np.ndarray:
    """From a GPU by slices, for which CuPy compiles no kernel."""
    chosen = Subset(images, rows)
    if not on_device(chosen.whole):
        return np.asarray(chosen[:])
    return np.stack([to_host(chosen.whole[row]) for row in chosen.rows.tolist()])


def _sampled_features(
    stage: Stage, model: Model, layers: int, rows: np.ndarray, limit: float
) -> np.ndarray:
    judge = stage.training
    features = np.empty((len(rows), pooled_width(_shape_after(model.network, layers))))

    def keep(span: slice, outputs: Array, own: np.ndarray) -> None:
        features[span] = own

    if further := layers - _cached_layers(stage, model):
        theta = stage.tail.theta_of(model.theta)
        _visit_features(judge.function, theta, judge.feed.select(rows), further, keep)
    else:
        for span in _pieces(len(rows), judge.examples.images.shape[1:], limit):
            features[span] = pooled(_on_host(judge.examples.images, rows[span]))
    return features


def _cached_layers(stage: Stage, model: Model) -> int:
    return len(model.network.layers) - len(stage.tail.network.layers)


def _sample(rows: np.ndarray, most: int, shape: Shape, limit: float, ranks: Ranks) -> np.ndarray:
    """Of this rank's `rows`. What describes an image has that `shape` before it is pooled."""
    room = max(_SPARED_IMAGES, int(piece_bytes(limit)) // (8 * (pooled_width(shape) + SCALES)))
    places = np.random.default_rng(0).permutation(ranks.total(len(rows)))
    return rows[places[ranks.before(len(rows)) :][: len(rows)] < min(most, room)]


def reference_of(descriptions: np.ndarray, folds: np.ndarray, layers: int) -> Reference | None:
    """Exact copies count once, and the order of the images does not matter."""
    sound = np.flatnonzero((abs(descriptions) < _LARGEST).all(axis=1))
    mixture = np.random.default_rng(0).standard_normal(descriptions.shape[1])
    rows = sound[np.unique((descriptions[sound] * mixture).sum(axis=1), return_index=True)[1]]
    if len(rows) < FEWEST_IMAGES:
        return None
    descriptions, folds = descriptions[rows], folds[rows]
    is_tame = are_tame(descriptions)
    if np.bincount(folds[is_tame]).max() > is_tame.sum() / 2:  # too few would be left without it
        folds = np.arange(len(rows)) % _FOLDS
    axes = axes_for(int(is_tame.sum()), descriptions.shape[1] - SCALES)
    cloud = cloud_of(descriptions[is_tame], axes)
    unseen = np.empty(len(rows))
    for fold in np.unique(folds):
        without = cloud_of(descriptions[is_tame & (folds != fold)], axes, like=cloud)
        unseen[folds == fold] = strangeness(without, descriptions[folds == fold])
    levels = _levels(min(len(rows), _MOST_QUANTILES))
    return Reference(layers, cloud, np.quantile(unseen, levels, method="weibull") + TINY)


def _reference(
    images: Array,
    rows: np.ndarray,
    preprocessing: Preprocessing,
    seed: int,
    limit: float,
    ranks: Ranks,
    layers: int = 0,
    features: np.ndarray | None = None,
) -> Reference | None:
    """From those `rows` of each rank's images, and their `features` after so many `layers`."""
    width = pooled_width(images.shape[1:]) if features is None else features.shape[1]
    descriptions = np.empty((len(rows), width + SCALES))
    with ranks.together(), progress.uncounted():
        for span in _pieces(len(rows), images.shape[1:], limit):
            own = None if features is None else features[span]
            descriptions[span] = described(_on_host(images, rows[span]), preprocessing, own)
    descriptions = np.concatenate(ranks.gather(descriptions))
    if len(descriptions) < FEWEST_IMAGES:
        return None
    count = 2 * _FOLDS if len(descriptions) < _FEW_IMAGES else _FOLDS
    folds = folds_by_content(Subset(images, rows), count, seed, gather=ranks.gather)
    with ranks.together():  # one rank for all, as their BLAS may round differently
        reference = reference_of(descriptions, folds, layers) if ranks.rank == 0 else None
    return ranks.gather(reference)[0]


def measured(data: Prepared, stage: Stage, model: Model) -> Model:
    """With its reference, from a sample of the images that it was trained on. All ranks call it."""
    ranks = data.ranks
    limit = byte_limit(data.options.memory_limit)
    layers = _describing_layers(model)
    most = _MOST_RUN if layers > _cached_layers(stage, model) else _MOST_IMAGES
    rows = np.flatnonzero(stage.training.examples.weights_or_ones)
    rows = _sample(rows, most, _shape_after(model.network, layers), limit, ranks)
    if ranks.total(len(rows)) < FEWEST_IMAGES:  # a warm start on so few keeps what it knew
        earlier = data.start.earlier
        return replace(model, reference=earlier.reference if earlier else None)
    with ranks.together(), progress.uncounted():
        features = _sampled_features(stage, model, layers, rows, limit) if layers else None
    sample = stage.training.pixels, rows, data.train.preprocessing
    seed = model.record.recipe.seed
    return replace(model, reference=_reference(*sample, seed, limit, ranks, layers, features))


def of_training_set(
    images: Array, preprocessing: Preprocessing, limit: float, ranks: Ranks
) -> Reference:
    """For a model that was trained elsewhere."""
    rows = _sample(np.arange(len(images)), _MOST_IMAGES, images.shape[1:], limit, ranks)
    if reference := _reference(images, rows, preprocessing, 0, limit, ranks):
        return reference
    raise ValueError(f"X must hold at least {FEWEST_IMAGES} different images")


def _levels(quantiles: int) -> np.ndarray:
    return np.arange(1, quantiles + 1) / (quantiles + 1)


def share_stranger(reference: Reference, found: np.ndarray) -> np.ndarray:
    """Past the last quantile it falls by a power law, so that it still ranks the images."""
    quantiles = np.append(0, reference.quantiles)
    shares = np.append(1, 1 - _levels(len(reference.quantiles)))
    beyond = np.square(quantiles[-1] / np.maximum(found, quantiles[-1]))
    return np.asarray(np.interp(found, quantiles, shares) * beyond)


def strangeness_limit(reference: Reference) -> float:
    """Past which an image is unfamiliar."""
    levels = _levels(len(reference.quantiles))
    if levels[-1] < 1 - UNFAMILIAR:
        return float(reference.quantiles[-1] * math.sqrt((1 - levels[-1]) / UNFAMILIAR))
    return float(np.interp(1 - UNFAMILIAR, levels, reference.quantiles))


def reference_in(model: Model) -> Reference:
    if model.reference is None and model.record.is_imported:
        raise ValueError(
            "this model came from from_torch, and has not seen its training images; give them to "
            "model.fit_familiarity(X) first, and for a command save the model after that"
        )
    if model.reference is None:
        raise ValueError(
            "this model does not know which images are familiar: fit measures that at its end, on "
            f"at least {FEWEST_IMAGES} different images, and earlier releases did not; train it "
            "again, for which a warm start will do"
        )
    return model.reference


def answers_and_strangeness(
    serving: Serving, model: Model, answer: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> tuple[np.ndarray, np.ndarray]:
    """`answer` of the outputs of the last node that is served, and from the same pass each image's
    strangeness. That is zero if the model has no reference."""
    reference = model.reference
    f = serving.inference
    limit = f.memory.limit
    width = f.passes.operations[-1].node.outputs
    example = answer(np.zeros((0, width), f.device.dtype))
    room = piece_bytes(limit) if limit < math.inf else limit
    answers = large_array((serving.count, *example.shape[1:]), example.dtype, room)
    found = np.zeros(serving.count)

    def visit(stretch: slice, feed: Feed) -> None:
        def keep(span: slice, outputs: Array, features: np.ndarray | None = None) -> None:
            answers[stretch][span] = answer(to_host(outputs).reshape(-1, width))
            if reference:
                own = of_pixels(reference, feed.pixels[span], feed.preprocessing, limit, features)
                found[stretch][span] = own

        if reference and reference.layers:
            _visit_features(f, serving.theta, feed.select(), reference.layers, keep)
        else:
            f.visit_outputs(serving.theta, feed.select(), keep)

    with progress.job("predicting", total=serving.count):
        serving.each_stretch(visit)
    return answers, found


def of_pixels(
    reference: Reference,
    pixels: Array,
    preprocessing: Preprocessing,
    limit: float,
    features: np.ndarray | None = None,
) -> np.ndarray:
    """Their strangeness."""
    found = np.empty(len(pixels))
    for span in _pieces(len(pixels), pixels.shape[1:], limit):
        own = None if features is None else features[span]
        descriptions = described(to_host(pixels[span]), preprocessing, own)
        found[span] = strangeness(reference.cloud, descriptions)
    return found
