"""The Gauss-Newton matrix in the eigenbasis of its Kronecker factors, with its own diagonal there
in place of their eigenvalues (EKFAC; George and others 2018).

A small set is measured exactly. Of a larger one, some images are drawn, each with one random sum of
the columns of L, where L·Lᵀ is the loss's curvature B.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..nn.losses import softmax
from ..support import progress
from ..support.arrays import Array, to_host
from .account import pieces
from .blocks import EntryGradients, blocks_of
from .eigenbasis import Spectra, TurnedSquares
from .exact_moments import Spectrum, spectra
from .feed import Batch
from .function import BatchFunction
from .image_parts import Seed, read, root_columns
from .passes import AllWeights
from .source import Source

FEWEST_DRAWS = 512  # and so the most backward passes that are spent on being exact
MOST_DRAWS = 2048
_DRAWS_AN_OUTPUT = 16  # where that is more
_PATCHES_A_ROW = 4  # of A, for its eigenvectors
_ARRAYS_OF_OUTPUTS = 6  # of float64, for the traces of B


class _Sample(NamedTuple):
    batch: Batch  # whose weighted mean stands for the whole set's
    seeds: Seed | list[Seed]


def _traces(f: BatchFunction, weights: AllWeights, source: Source, rows: np.ndarray) -> np.ndarray:
    """Of each image's B."""
    traces = np.empty(len(rows))
    for span in pieces(len(rows), _ARRAYS_OF_OUTPUTS * 8 * f.net.classes, f.memory.limit):
        outputs = to_host(f.outputs(weights, source.feed.select(rows[span]))).astype(np.float64)
        if getattr(f.loss, "name", None) == "cross_entropy":
            shares = softmax(outputs)
            diagonals = shares * (1 - shares)
        else:
            targets = source.targets.take(rows[span]).as_rows(f.net.classes, outputs.dtype)
            diagonals = f.loss.curvature(outputs, targets, np.ones_like(outputs))
        traces[span] = diagonals.sum(axis=1)
    return traces


class _Sampler:
    """A trained classifier has most of its curvature in a few images. So half of the draws go by
    the trace of B, and the rest by the weights alone."""

    def __init__(self, f: BatchFunction, source: Source) -> None:
        self._f = f
        self._source = source
        given = source.targets.weights
        shares = (np.ones(source.count) if given is None else given) / np.float64(source.count)
        self._rows = np.flatnonzero(shares)
        self._shares = self._chances = shares[self._rows]
        self._rng = np.random.default_rng(0)
        self.images = len(self._rows)
        self.is_exact = self.images * f.net.classes <= FEWEST_DRAWS

    def look_at_outputs(self, weights: AllWeights) -> None:
        curved = self._shares * _traces(self._f, weights, self._source, self._rows)
        if 0 < curved.sum() < math.inf:
            self._chances = (self._shares + curved / curved.sum()) / 2

    def _batch(self, chosen: np.ndarray | slice, weights: np.ndarray) -> Batch:
        batch = self._source.batch_of(self._rows[chosen])
        targets = batch.targets._replace(weights=self._f.device.asarray(weights))
        return batch._replace(own=batch.own._replace(targets=targets))

    def draw(self, count: int) -> _Sample:
        f = self._f
        if self.is_exact:
            whole = self._batch(slice(None), self._shares * self.images)
            return _Sample(whole, root_columns(f, whole.own))
        # Even steps along a shuffled order take each image as often as it is due, but for rounding.
        order = self._rng.permutation(self.images)
        ends = np.cumsum(self._chances[order])
        marks = (np.arange(count) + self._rng.random()) * (ends[-1] / count)
        chosen = np.sort(order[np.searchsorted(ends[:-1], marks, side="right")])
        weights = self._shares[chosen] / self._chances[chosen]
        batch = self._batch(chosen, weights)
        is_up = self._rng.integers(2, size=(count, f.net.classes), dtype=bool)

        def seed(outputs: Array, span: slice) -> Array:
            noise = np.where(is_up[span], 1.0, -1.0) * np.sqrt(weights[span, None])
            targets = batch.targets.take(span)
            return f.ends.loss_root(f.loss, outputs, targets, f.device.asarray(noise))

        return _Sample(batch, seed)


def _corrected(
    f: BatchFunction, theta: Array, weights: AllWeights, bases: Spectra, sample: _Sample
) -> Spectra:
    batch, seeds = sample
    squares = TurnedSquares(f, theta, bases, 1 if callable(seeds) else len(seeds))
    rest = EntryGradients(f, theta, weights, [block.entries for block in bases if not block.nodes])
    values = values_in(bases) + f.net.size + rest.values
    holding = f.holding("the corrected eigenvalues", values, "variances", rest.values_an_image)
    with holding, f.device.phase("factors"):
        read(f, weights, batch.own, [squares, rest], seeds, "variances")
        found = {}
        for block, basis in bases.items():
            start = np.searchsorted(rest.entries, block.entries.start)
            sums = squares.sums.get(block, rest.sums[start : start + len(block.entries)])
            found[block] = Spectrum(f.algebra.combine(1 / batch.images, sums), *basis[1:])
    return found


def values_in(found: Spectra) -> int:
    return sum(array.size for own in found.values() for array in own if array is not None)


def corrected_spectra(
    f: BatchFunction, theta: Array, weights: AllWeights, source: Source
) -> Spectra:
    """Of each block, without the regulariser, for a source on one rank."""
    sampler = _Sampler(f, source)
    most = max(MOST_DRAWS, _DRAWS_AN_OUTPUT * f.net.classes)
    draws = min(max(sampler.images, FEWEST_DRAWS), most)
    # A rough basis costs little, since the eigenvalues are measured in it. A convolution has many
    # patches in each image, so few images give one.
    factored = (block for block in blocks_of(f, f.first_trained) if block.nodes)
    sides = (max(b.width, b.nodes[0].out_channels) / b.nodes[0].positions for b in factored)
    for_bases = min(max(math.ceil(_PATCHES_A_ROW * max(sides, default=0)), FEWEST_DRAWS), draws)
    total = 2 * sampler.images if sampler.is_exact else sampler.images + for_bases + draws
    with progress.job("measuring the curvature", total=total), f.device.active():
        if not sampler.is_exact:
            sampler.look_at_outputs(weights)
        bases = spectra(f, theta, weights, *sampler.draw(for_bases))
        return _corrected(f, theta, weights, bases, sampler.draw(draws))
