"""The product of each image's gradient with some directions in θ, without keeping the gradients."""

from __future__ import annotations

from ..support import progress
from ..support.arrays import Array, spans
from .feed import Selection
from .function import BatchFunction
from .image_parts import Rows, loss_derivative, read
from .passes import AllWeights

MOST_BAND = 64  # images, which share one reading of the directions
# The time that a weight takes for one image, in multiply-adds of a convolution, as on the CPU.
_IN_A_PASS = 3
_WRITTEN = 60  # into the image's gradient
_MULTIPLIED = 1.4  # by each direction


def tangents_pay(f: BatchFunction, directions: int) -> bool:
    """A pass for each direction, or one that writes the gradients out. Only wide dense layers make
    the first the faster for more than one direction."""
    weights = sum(each.node.parameter_count for each in f.passes.weighted)
    one_pass = f.memory.costs.multiply_adds("value") + _IN_A_PASS * weights
    return directions * one_pass < one_pass + (_WRITTEN + _MULTIPLIED * directions) * weights


def _by_tangents(
    f: BatchFunction, weights: AllWeights, images: Selection, direction: Array
) -> Array:
    """J·direction, dotted with the loss's derivative, as a column."""
    out = f.algebra.empty(images.count, 1)
    passes = f.passes
    step = f.device.weights(passes.operations, direction)
    derivative = loss_derivative(f, images)

    def chunk_pass(span: slice) -> tuple[Array, Array]:
        outputs, tape = passes.record(weights, images.load(span))
        return passes.tangent(weights, tape, step), derivative(outputs, span)

    def sweep(chunk: int) -> None:
        for span in progress.through(spans(images.count, chunk)):
            moved, slopes = f.device.run(chunk_pass, span)
            pair = moved.reshape(len(moved), 1, -1), slopes.reshape(len(moved), -1, 1)
            f.algebra.matmul(*pair, out[span, :, None])

    f.in_chunks("gradient", images.count, sweep)
    return out


def _by_gradients(
    f: BatchFunction,
    weights: AllWeights,
    images: Selection,
    directions: Array,
    out: Array,
    band: int,
) -> None:
    assert images.targets
    trained = slice(min(each.node.offset for each in f.passes.weighted), None)
    with f.holding(f"the gradients of {band} images", band * directions.shape[1], "parts"):
        rows = f.algebra.zeros(band, directions.shape[1])
        for span in spans(images.count, band):
            own = images._replace(rows=images.rows[span], targets=images.targets.take(span))
            read(f, weights, own, [Rows(f, rows)], loss_derivative(f, own), "parts")
            f.algebra.matmul(rows[: own.count, trained], directions[:, trained].T, out[span])


def gradient_products(
    f: BatchFunction, weights: AllWeights, images: Selection, directions: Array, band: int
) -> Array:
    """(images, directions), for a selection by rows. The directions are rows among the folded
    weights. At most a `band` of the images' gradients is held at once."""
    out = f.algebra.empty(images.count, len(directions))
    with f.device.phase("product"):
        if not tangents_pay(f, len(directions)):
            _by_gradients(f, weights, images, directions, out, band)
            return out
        for k, direction in enumerate(directions):
            f.algebra.copy(_by_tangents(f, weights, images, direction), out[:, k : k + 1])
    return out


def passes_for(f: BatchFunction, directions: int) -> int:
    """Over the images, for a count of progress."""
    return directions if tangents_pay(f, directions) else 1
