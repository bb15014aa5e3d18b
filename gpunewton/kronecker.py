"""The Gauss-Newton matrix as one Kronecker product a layer, A ⊗ S (Martens and Grosse 2015; Grosse
and Martens 2016).

A is the mean of patch·patchᵀ, with a 1 appended for the bias. S is the mean over images of the sum
over positions of δ·δᵀ, where δ is a random cotangent of covariance B carried back to the layer.
Factors and inverses are dicts of arrays, so that a checkpoint can hold them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from .arrays import Array, spans
from .backends import indices
from .network import Stage
from .objective import Objective

Blocks = dict[str, Array]

SAMPLED_IMAGES = 128  # for one estimate
SAMPLED_PATCHES = 2048  # from them, in each layer
MAX_BLOCK = 1200  # a larger factor keeps only its diagonal blocks, as inverting costs size³

# Of a factor's trace. It outweighs the negative eigenvalues that float32 rounding leaves in a
# singular factor, and bounds the step along directions that the sample did not see.
_LEAST_DAMPING = 5e-7

_patch_pixels = lru_cache(maxsize=64)(indices.patch_pixels)


def _blocks(stage: Stage, side: str) -> Iterator[tuple[str, slice]]:
    size = stage.depth + 1 if side == "A" else stage.filters
    for span in spans(size, math.ceil(size / math.ceil(size / MAX_BLOCK))):
        yield f"{stage.name}.{side}.{span.start}", span


def _patches(f: Objective, stage: Stage, inputs: Array, positions: np.ndarray) -> Array:
    """The patches at (images, samples) `positions`, each with a 1 appended."""
    xp, pixels = f.backend.xp, _patch_pixels(stage)[positions]
    zeros, ones = len(positions) * stage.height * stage.width + np.arange(2)
    rows = pixels + stage.height * stage.width * np.arange(len(positions))[:, None, None]
    rows[pixels == indices.PADDING] = zeros
    # The 1 comes from one more pixel, which saves a copy of all the patches.
    rows = np.pad(rows, ((0, 0), (0, 0), (0, 1)), constant_values=ones)
    constants = f.backend.asarray(np.repeat([[0], [1]], stage.channels, axis=1))
    padded = xp.concatenate([inputs.reshape(-1, stage.channels), constants])
    patches = xp.take(padded, f.backend.asarray(rows, np.int64), axis=0)
    return patches.reshape(-1, stage.depth + stage.channels)[:, : stage.depth + 1]


def _responses(
    f: Objective, stage: Stage, cotangent: Array, choice: Array, positions: np.ndarray
) -> Array:
    """δ at these positions: the pooled cotangent where a filter chose that place, else zero."""
    window, place = np.divmod(positions, stage.pool**2)
    rows = f.backend.asarray(window + stage.windows * np.arange(len(window))[:, None], np.int64)
    chosen = choice.reshape(-1, stage.filters)[rows] == f.backend.asarray(
        place[..., None], np.int16
    )
    return (cotangent.reshape(-1, stage.filters)[rows] * chosen).reshape(-1, stage.filters)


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
        seed = f.loss.curvature_root(outputs, backend.asarray(noise[span]))
        cotangents = backend.run(f.passes.cotangents, weights, tape, seed)
        for m, stage in enumerate(stages):
            at, mean = positions[m][span], 1 / (len(sample) * draws[m])
            for side, values, scale in (
                ("A", _patches(f, stage, tape[m].inputs, at), mean),
                ("S", _responses(f, stage, cotangents[m], choices[m], at), mean * stage.positions),
            ):
                for name, columns in _blocks(stage, side):
                    part = values[:, columns]
                    factors[name] += scale * (part.T @ part)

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
    xp = f.backend.xp
    inverses = {}
    for stage in f.net.stages:
        blocks: dict[str, Any] = {
            side: {
                name: factors[name].astype(np.float64, order="C")
                for name, _ in _blocks(stage, side)
            }
            for side in "AS"
        }
        trace = {side: sum(block.trace() for block in blocks[side].values()) for side in "AS"}
        # A's trace is at least the bias's 1, but S is zero where every unit is dead.
        balance = xp.sqrt(
            trace["A"] / (stage.depth + 1) / xp.maximum(trace["S"] / stage.filters, 1e-12)
        )
        for side, shift in (("A", damping**0.5 * balance), ("S", damping**0.5 / balance)):
            shift = shift + _LEAST_DAMPING * trace[side] + 1e-12
            for name, block in blocks[side].items():
                block.reshape(-1)[:: len(block) + 1] += shift
                inverses[name] = f.backend.asarray(f.backend.invert_positive(block))
    return inverses


def precondition(f: Objective, inverses: Blocks, vector: Array) -> Array:
    """(A ⊗ S)⁻¹·vector, which for each layer is S⁻¹ [W b] A⁻¹."""
    xp = f.backend.xp
    result = xp.empty_like(vector)
    for stage in f.net.stages:
        weights, bias = stage.split(vector)
        joined = xp.concatenate([weights, bias[:, None]], axis=1)
        for name, columns in _blocks(stage, "A"):
            joined[:, columns] = joined[:, columns] @ inverses[name]
        for name, rows in _blocks(stage, "S"):
            joined[rows] = inverses[name] @ joined[rows]
        weights, bias = stage.split(result)
        weights[...], bias[...] = joined[:, :-1], joined[:, -1]
    return result
