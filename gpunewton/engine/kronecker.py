"""The Gauss-Newton matrix as one Kronecker product a layer, A ⊗ S (Martens and Grosse 2015; Grosse
and Martens 2016).

A is the mean of patch·patchᵀ, with a 1 appended for the bias. S is the mean over images of the sum
over positions of δ·δᵀ, where δ is a random cotangent of covariance B carried back to the layer.
Factors and inverses are dicts of arrays, so that a checkpoint can hold them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..nn.network import Stage
from ..support.arrays import Array, spans
from .objective import Objective

Blocks = dict[str, Array]

SAMPLED_IMAGES = 128  # for one estimate
SAMPLED_PATCHES = 2048  # from them, in each layer
MAX_BLOCK = 1200  # a larger factor keeps only its diagonal blocks, as inverting costs size³

# Of a factor's trace. It outweighs the negative eigenvalues that float32 rounding leaves in a
# singular factor, and bounds the step along directions that the sample did not see.
_LEAST_DAMPING = 5e-7


def _size(stage: Stage, side: str) -> int:
    return stage.depth + 1 if side == "A" else stage.filters


def _blocks(stage: Stage, side: str) -> Iterator[tuple[str, slice]]:
    size = _size(stage, side)
    for span in spans(size, math.ceil(size / math.ceil(size / MAX_BLOCK))):
        yield f"{stage.name}.{side}.{span.start}", span


def estimate_factors(f: Objective, theta: Array, images: int, rng: np.random.Generator) -> Blocks:
    """From a random sample of about `images` images. All ranks draw the same numbers."""
    backend, stages = f.backend, f.net.stages
    sample = rng.choice(f.count, min(images, f.count), replace=False)
    own = (sample >= f.first) & (sample < f.first + len(f.images))
    noise = rng.choice([-1.0, 1.0], (len(sample), f.net.classes))[own]
    draws = [min(s.positions, math.ceil(SAMPLED_PATCHES / len(sample))) for s in stages]
    positions = [
        rng.integers(stage.positions, size=(len(sample), count))[own]
        for stage, count in zip(stages, draws, strict=True)
    ]
    rows, weights = f.own_rows(sample), f.passes.weights(theta)

    def add_chunk(factors: Blocks, span: slice) -> None:
        outputs, tape, choices = backend.run(
            lambda: f.passes.record(weights, f.images.take(rows[span]))
        )
        seed = backend.loss_root(f.loss, outputs, backend.asarray(noise[span]))
        cotangents = backend.run(f.passes.cotangents, weights, tape, seed)
        for m, stage in enumerate(stages):
            at, mean = positions[m][span], 1 / (len(sample) * draws[m])
            for side, values, scale in (
                ("A", backend.sample_patches(stage, tape[m].inputs, at), mean),
                (
                    "S",
                    backend.sample_responses(stage, cotangents[m], choices[m], at),
                    mean * stage.positions,
                ),
            ):
                for name, columns in _blocks(stage, side):
                    part = values[:, columns]
                    f.algebra.matmul(part.T, part, factors[name], scale, add=True)

    def sweep(chunk: int) -> Blocks:
        factors = {
            name: backend.xp.zeros((span.stop - span.start,) * 2, backend.dtype)
            for stage in stages
            for side in "AS"
            for name, span in _blocks(stage, side)
        }
        for span in spans(len(rows), chunk):
            add_chunk(factors, span)
        return factors

    with backend.phase("factors"):
        return {name: f.team.sum(block) for name, block in f.in_chunks(sweep).items()}


def invert_factors(f: Objective, factors: Blocks, damping: float) -> Blocks:
    """The inverses of A + π·√damping·I and S + √damping/π·I, where π balances their scales.

    `factors` is left as it is, so damping is never added twice.
    """
    inverses = {}
    for stage in f.net.stages:
        means = f.algebra.tallies(2)
        for mean, side in zip(means, "AS", strict=True):
            for name, _ in _blocks(stage, side):
                f.algebra.add_dot(mean, factors[name].diagonal(), scale=1 / _size(stage, side))
        for own, side in enumerate("AS"):
            least = _LEAST_DAMPING * _size(stage, side)
            for name, _ in _blocks(stage, side):
                inverses[name] = f.algebra.damped_inverse(
                    factors[name], means[own], means[1 - own], damping, least
                )
    return inverses


def precondition(f: Objective, inverses: Blocks, vector: Array) -> Array:
    """(A ⊗ S)⁻¹·vector, which for each layer is S⁻¹ [W b] A⁻¹."""
    algebra = f.algebra
    result = algebra.empty(len(vector))
    for stage in f.net.stages:
        weights, bias = stage.split(vector)
        joined, half = (algebra.empty(stage.filters, stage.depth + 1) for _ in range(2))
        algebra.copy(weights, joined[:, :-1])
        algebra.copy(bias[:, None], joined[:, -1:])
        for name, columns in _blocks(stage, "A"):
            algebra.matmul(joined[:, columns], inverses[name], half[:, columns])
        weights, bias = stage.split(result)
        for name, rows in _blocks(stage, "S"):
            algebra.matmul(inverses[name], half[rows, :-1], weights[rows])
            algebra.matmul(inverses[name], half[rows, -1:], bias[rows, None])
    return result
