"""A source of batches: the images of all ranks, with their targets, weights, order and jitter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from ..data.augmentation import draw_jitter
from ..data.labels import strata_of
from ..data.sources import Redrawn, Subset
from ..data.splitting import folds_by_content
from ..nn.losses import Targets
from ..support.arrays import Array, row_major, spans, to_host
from ..support.spill import large_array
from .account import piece_bytes
from .feed import Batch, Feed, Selection
from .ranks import Ranks

_TARGETS_SHARE = 1 / 64  # of a memory limit, past which a copy of them is kept in a file

Encode = Callable[[np.ndarray], np.ndarray]  # from targets as a user gives them to `Targets.values`


def _stored(values: np.ndarray, dtype: np.dtype, limit: float) -> np.ndarray:
    """As the losses take them."""
    if values.ndim == 1:
        return row_major(values, np.int32)
    if values.dtype == dtype:
        return row_major(values)
    rows = large_array(values.shape, dtype, limit * _TARGETS_SHARE)
    rows[:] = values
    return rows


class Draw(NamedTuple):
    """A random sample, which is the same on all ranks."""

    batch: Batch
    own: np.ndarray  # whether each of its images is this rank's
    weights: np.ndarray | None  # of those that are, on the host


class Source:
    """Images are numbered over all ranks, in the ranks' order. A weight of 2 counts as the image
    given twice, and weights are kept with a mean of 1."""

    def __init__(
        self,
        feed: Feed,
        targets: Targets,
        ranks: Ranks,
        augment: tuple[str, ...],
        pixels: Array,
        encode: Encode | None = None,
    ) -> None:
        """Folds go by the content of the `pixels`. `encode` is for targets that are drawn anew."""
        self._encode = encode
        self.feed = feed
        self._pixels = pixels
        self._ranks = ranks
        self._augment = augment
        values, weights, smoothing = targets
        self.count = ranks.total(len(values))
        self._first = ranks.before(len(values))
        self.total_weight = self.count if weights is None else ranks.total(float(weights.sum()))
        device = feed.device
        with ranks.together():
            if weights is not None:
                weights = row_major(weights * (self.count / self.total_weight), device.dtype)
            values = _stored(values, device.dtype, device.memory_limit)
            self.targets = Targets(values, weights, smoothing)
            self.everything = self._placed(feed.select(), self.targets, self.count)

    def _placed(self, images: Selection, targets: Targets, count: int) -> Batch:
        device = self.feed.device
        with device.active():
            values, weights = (
                None if own is None else device.asarray(own, own.dtype) for own in targets[:2]
            )
        placed = Targets(values, weights, targets.smoothing)
        return Batch(images._replace(targets=placed), count, 1.0)

    def _owns(self, indices: np.ndarray) -> np.ndarray:
        return (indices >= self._first) & (indices < self._first + len(self.targets.values))

    def own_rows(self, indices: np.ndarray) -> np.ndarray:
        """This rank's part of these images, by its own numbering."""
        return indices[self._owns(indices)] - self._first

    def _own_targets(self, rows: np.ndarray, targets: Targets, fresh: Redrawn | None) -> Targets:
        own = targets.take(rows)
        if fresh is None or fresh.targets is None or self._encode is None or not len(rows):
            return own
        values = self._encode(fresh.targets)
        return own._replace(values=_stored(values, self.feed.device.dtype, math.inf))

    def _dealt(
        self, indices: np.ndarray, targets: Targets, fresh: Redrawn | None = None
    ) -> tuple[np.ndarray, Selection]:
        """Whether this rank runs each of these images, and those that it does. `fresh` has the ones
        that it owns, if they were drawn anew."""
        rows = self.own_rows(indices)
        images = self.feed.gather(rows) if fresh is None else Selection(self.feed, fresh.pixels)
        own = self._own_targets(rows, targets, fresh)
        return self._owns(indices), images._replace(targets=own)

    def _redrawn(self, batches: list[np.ndarray], draw: int) -> Iterator[Redrawn | None]:
        """This rank's part of each batch, if its source draws it anew."""
        epoch = None
        with self._ranks.together():
            if (source := self.feed.source) is not None:
                limit = piece_bytes(self.feed.device.memory_limit)
                epoch = source.epoch(list(map(self.own_rows, batches)), draw, limit)
        may_fail = any(self._ranks.gather(epoch is not None))
        for _ in batches:
            with self._ranks.together() if may_fail else nullcontext():
                fresh = next(epoch) if epoch else None
            yield fresh

    def batch_of(self, indices: np.ndarray) -> Batch:
        """With no jitter."""
        rows = self.own_rows(indices)
        return self._placed(self.feed.select(rows), self.targets.take(rows), len(indices))

    def draw(self, count: int, rng: np.random.Generator) -> Draw:
        """Of the images that have any weight, as the others would still shape the factors."""
        counted = np.flatnonzero(self._have_weight())
        indices = rng.choice(counted, min(count, len(counted)), replace=False)
        rows = self.own_rows(indices)
        targets = self.targets.take(rows)
        if targets.weights is not None:
            targets = targets._replace(weights=targets.weights * (len(counted) / self.count))
        batch = self._placed(self.feed.select(rows), targets, len(indices))
        return Draw(batch, self._owns(indices), targets.weights)

    def whole_groups(self, images: int) -> int:
        """The size of a batch of at least so many that has no short group."""
        return images

    def _draws_by_weight(self, batch_size: int) -> bool:
        """Scaling would make a batch with a rare, heavy image noisy, and K-FAC's trust region would
        then undo the weight."""
        return self.targets.weights is not None and batch_size < self.count

    def _all_weights(self) -> np.ndarray:
        return np.concatenate(self._ranks.gather(self.targets.weights))

    def _have_weight(self) -> np.ndarray:
        """For each image of all ranks."""
        if self.targets.weights is None:
            return np.ones(self.count, bool)
        return self._all_weights() > 0

    def epoch_order(
        self, indices: np.ndarray, batch_size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """As many as `indices`, where each comes as often as its weight says, rounded."""
        order = rng.permutation(indices)
        if not self._draws_by_weight(batch_size):
            return order
        ends = np.cumsum(self._all_weights()[order], dtype=np.float64)
        marks = (np.arange(len(order)) + rng.random()) * (ends[-1] / len(order))
        return rng.permutation(order[np.searchsorted(ends[:-1], marks, side="right")])

    def batches(
        self, order: np.ndarray, size: int, epoch: int, rng: np.random.Generator, anew: bool = True
    ) -> Iterator[Batch]:
        """An image's jitter does not depend on the rank that it is on. A data set's random
        transforms are drawn `anew`, or else are those that it holds."""
        jitter = None
        if self._augment:
            jitter = draw_jitter(self._augment, self.feed.shape, order, epoch, rng)
            jitter = jitter.astype(self.feed.device.dtype)
        targets = self.targets
        if self._draws_by_weight(size):
            targets = targets._replace(weights=None)
        parts = spans(len(order), size)
        draw = int(rng.integers(1, 2**62))
        redrawn = (
            self._redrawn([order[span] for span in parts], draw) if anew else [None] * len(parts)
        )
        for span, fresh in zip(parts, redrawn, strict=True):
            indices = order[span]
            runs, own = self._dealt(indices, targets, fresh)
            own = own._replace(jitter=None if jitter is None else jitter[span][runs])
            yield Batch(own, len(indices), len(indices) / len(order))

    def folds(self, count: int, seed: int) -> list[np.ndarray]:
        """Images of weight 0 are dealt out by their places, so that they move no other."""
        have_weight = self._have_weight()
        rows = self.own_rows(np.flatnonzero(have_weight))
        pixels = self._pixels if have_weight.all() else Subset(self._pixels, rows)
        strata = strata_of(self.targets.values[rows])
        folds = np.empty(self.count, np.intp)
        folds[have_weight] = folds_by_content(pixels, count, seed, strata, self._ranks.gather)
        folds[~have_weight] = np.arange(have_weight.sum(), self.count) % count
        return [np.flatnonzero(folds == fold) for fold in range(count)]

    def served_by(self, feed: Feed) -> Source:
        """The same images under another preprocessing."""
        if feed is self.feed:
            return self
        return Source(feed, self.targets, self._ranks, self._augment, self._pixels, self._encode)

    def without(self, indices: np.ndarray) -> Source | None:
        """Those images have weight 0 in it. None if no other has any."""
        values, weights, smoothing = self.targets
        weights = np.ones(len(values)) if weights is None else weights.astype(np.float64)
        weights[self.own_rows(indices)] = 0
        if not self._ranks.total(weights.sum()):
            return None
        targets = Targets(values, weights, smoothing)
        return Source(self.feed, targets, self._ranks, self._augment, self._pixels, self._encode)


class GroupedSource(Source):
    """For a network whose images share statistics in groups.

    All the images of a batch count alike, since one of weight 0 would still move the statistics.
    So they are drawn by their weights. Each rank gets whole groups, from wherever they lie.
    """

    _group: int

    @classmethod
    def of(cls, source: Source, group: int) -> GroupedSource:
        twin = object.__new__(cls)
        vars(twin).update(vars(source), _group=group)
        return twin

    def _draws_by_weight(self, batch_size: int) -> bool:
        return self.targets.weights is not None

    def whole_groups(self, images: int) -> int:
        return self._group * math.ceil(images / self._group)

    def epoch_order(
        self, indices: np.ndarray, batch_size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The first images come again to fill the last group, whose statistics would be poor."""
        order = super().epoch_order(indices, batch_size, rng)
        in_last_batch = len(order) % batch_size
        filled = min(batch_size, self.whole_groups(in_last_batch))
        return np.resize(order, len(order) + filled - in_last_batch)

    def _dealt(
        self, indices: np.ndarray, targets: Targets, fresh: Redrawn | None = None
    ) -> tuple[np.ndarray, Selection]:
        ranks = self._ranks
        if ranks.size == 1:
            return super()._dealt(indices, targets, fresh)
        groups = np.arange(len(indices)) // self._group
        runners = groups * ranks.size // (groups[-1] + 1)
        owned = np.flatnonzero(self._owns(indices))
        rows = self.own_rows(indices)
        own_values = self._own_targets(rows, targets, fresh).values

        def parcel(rank: int) -> tuple[np.ndarray, ...]:
            sent = runners[owned] == rank
            pixels = self.feed.pixels_of(rows[sent]) if fresh is None else fresh.pixels[sent]
            return owned[sent], to_host(pixels), own_values[sent]

        with self.feed.device.active():
            parcels = ranks.exchange(list(map(parcel, range(ranks.size))))
        places, pixels, values = map(np.concatenate, zip(*parcels, strict=True))
        order = np.argsort(places)
        own = targets._replace(values=values[order])
        return runners == ranks.rank, Selection(self.feed, pixels[order], targets=own)

    def _drawn(self, indices: np.ndarray) -> Draw:
        runs, own = self._dealt(indices, self.targets._replace(weights=None))
        assert own.targets
        return Draw(self._placed(own, own.targets, len(indices)), runs, None)

    def batch_of(self, indices: np.ndarray) -> Batch:
        """Of those that have any weight."""
        if self.targets.weights is not None:
            has_weight = self._have_weight()[indices]
            indices = indices[has_weight] if has_weight.any() else indices
        return self._drawn(indices).batch

    def draw(self, count: int, rng: np.random.Generator) -> Draw:
        count = self.whole_groups(min(count, self.count))
        return self._drawn(self.epoch_order(np.arange(self.count), count, rng)[:count])
