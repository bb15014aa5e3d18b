"""An inverse of the Gauss-Newton matrix G, by the eigenbasis of its Kronecker factors and G's own
diagonal in that basis (EKFAC; George and others 2018).

A small set is measured exactly. Of a larger one, some images are drawn, each with one random sum of
the columns of L, where L·Lᵀ is the loss's curvature B.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends.algebra import TINY
from ..backends.operations import GradientSum
from ..nn.losses import softmax
from ..support import progress
from ..support.arrays import Array, spans, to_host
from .account import pieces
from .blocks import EntryGradients, blocks_of
from .eigenbasis import Spectra, TurnedSquares
from .exact_moments import Spectrum, spectra
from .feed import Batch
from .function import BatchFunction
from .image_parts import Seed, read, root_columns
from .kronecker_operator import Kronecker
from .passes import AllWeights
from .source import Source

DAMPING = 0.1  # of each block's mean eigenvalue
PROBES = 8  # for the scale
FEWEST_DRAWS = 512  # and so the most backward passes that are spent on being exact
MOST_DRAWS = 2048
_DRAWS_AN_OUTPUT = 16  # where that is more
_PATCHES_A_ROW = 4  # of A, for its eigenvectors
_FEWEST_IN_A_PROBE = 32  # images
_VECTORS = 6  # like θ, that the inverse takes while it is applied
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

    def sample(self, count: int) -> _Sample:
        """So many draws, unless it is exact."""
        if not self.is_exact:
            return _Sample(*self.draw(count))
        whole = self._batch(slice(None), self._shares * self.images)
        return _Sample(whole, root_columns(self._f, whole.own))

    def draw(self, count: int) -> tuple[Batch, Seed]:
        f = self._f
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

        return batch, seed


def _corrected(
    f: BatchFunction, theta: Array, weights: AllWeights, bases: Spectra, sample: _Sample
) -> Spectra:
    batch, seeds = sample
    squares = TurnedSquares(f, theta, bases, 1 if callable(seeds) else len(seeds))
    rest = EntryGradients(f, theta, weights, [block.entries for block in bases if not block.nodes])
    values = _values_in(bases) + f.net.size + rest.values
    an_image = squares.values_an_image + rest.values_an_image
    holding = f.holding("the corrected eigenvalues", values, "parts", an_image)
    with holding, f.device.phase("factors"):
        read(f, weights, batch.own, [squares, rest], seeds, "parts")
        found = {}
        for block, basis in bases.items():
            start = np.searchsorted(rest.entries, block.entries.start)
            sums = squares.sums.get(block, rest.sums[start : start + len(block.entries)])
            found[block] = Spectrum(f.algebra.combine(1 / batch.images, sums), *basis[1:])
    return found


def _values_in(found: Spectra) -> int:
    return sum(array.size for own in found.values() for array in own if array is not None)


def _draws_for_bases(f: BatchFunction) -> int:
    """A rough basis does little harm, since the eigenvalues are measured in it. A convolution has
    many patches in each image, so few images give one."""
    factored = (block for block in blocks_of(f, f.first_trained) if block.nodes)
    sides = (max(b.width, b.nodes[0].out_channels) / b.nodes[0].positions for b in factored)
    return max(math.ceil(_PATCHES_A_ROW * max(sides, default=0)), FEWEST_DRAWS)


def _pulled_back(
    f: BatchFunction, theta: Array, weights: AllWeights, batch: Batch, seed: Seed
) -> Array:
    """Σ Jᵀ·seed."""
    passes = f.passes

    def chunk_pass(span: slice, total: GradientSum) -> None:
        outputs, tape = passes.record(weights, batch.own.load(span))
        passes.backward(weights, tape, seed(outputs, span), total)

    def sweep(chunk: int) -> Array:
        total = passes.new_sum()
        for span in spans(batch.images, chunk):
            f.device.run(chunk_pass, span, total)
        return passes.finish_sum(theta, total)

    return f.in_chunks("gradient", batch.images, sweep)


class _Inverting(Kronecker):
    def inverse_times(self, vector: Array, with_penalty: bool = True) -> Array:
        """`solve` would wait for the device, to check its residual."""
        return self._power(-1, 0.0 if with_penalty else -self._weight_decay, vector)


class CorrectedInverse:
    """(K/scale + the regulariser)⁻¹, where K is the corrected matrix with its damping. It is for a
    source on one rank, and takes so many `values` of memory.

    Each of K's blocks acts as if the other layers stood still, so together they overshoot, often
    tenfold. The scale is the multiple of K⁻¹ that is nearest to G⁻¹, in G's norm, for vectors that
    are distributed as the gradients are.
    """

    def __init__(self, f: BatchFunction, theta: Array, weights: AllWeights, source: Source) -> None:
        self._f = f
        sampler = _Sampler(f, source)
        most = max(MOST_DRAWS, _DRAWS_AN_OUTPUT * f.net.classes)
        draws = min(max(sampler.images, FEWEST_DRAWS), most)
        for_bases = min(_draws_for_bases(f), draws)
        # Two such draws share a few images, whose own large terms then count as they should.
        in_a_probe = max(_FEWEST_IN_A_PROBE, math.ceil(2 * math.sqrt(sampler.images)))
        total = sampler.images + (sampler.images if sampler.is_exact else for_bases + draws)
        job = progress.job("measuring the curvature", total=total + PROBES * in_a_probe)
        with job, f.device.active():
            if not sampler.is_exact:
                sampler.look_at_outputs(weights)
            found = spectra(f, theta, weights, *sampler.sample(for_bases))
            found = _corrected(f, theta, weights, found, sampler.sample(draws))
            self.values = _values_in(found) + _VECTORS * f.net.size
            for values, _, _ in found.values():
                values += DAMPING * values.mean() + TINY
            self._spectra = found
            self._K = _Inverting(f, found)
            with f.holding("the curvature", self.values, "gradient"):
                scale = self._best_scale(theta, weights, sampler, in_a_probe)
            for values, _, _ in found.values():
                values /= scale

    def _best_scale(
        self, theta: Array, weights: AllWeights, sampler: _Sampler, count: int
    ) -> float:
        """zᵀv / vᵀGv, where v = K⁻¹z, and the covariance of z is a multiple of G."""
        f, algebra = self._f, self._f.algebra
        sums = algebra.tallies(2)
        for _ in range(PROBES):
            probe = _pulled_back(f, theta, weights, *sampler.draw(count))
            step = self._K.inverse_times(probe, with_penalty=False)
            algebra.add_dot(sums[0], probe[f.first_trained :], step[f.first_trained :])
            sums[1:] += f.curvature_along(theta, step, sampler.draw(count)[0])
            progress.advance(count)
        descent, curvature = algebra.read(sums)
        return descent / curvature if 0 < descent < curvature else 1.0

    def __matmul__(self, vector: Array) -> Array:
        return self._K.inverse_times(vector)

    def spectra(self) -> Spectra:
        decay = self._f.penalty.weight_decay
        return {
            block: own._replace(values=1 / (own.values + decay))
            for block, own in self._spectra.items()
        }
