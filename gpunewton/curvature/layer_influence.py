"""Influence through several layers (Koh and Liang 2017; Grosse and others 2023).

Without image i the weights move by G⁻¹·gᵢ/l, where gᵢ is the gradient of its weighted
loss. The inverse is applied to the images that are asked about, and the training set streams by.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engine.blocks import EntryGradients
from ..engine.corrected_factors import CorrectedInverse
from ..engine.eigenbasis import Lengths
from ..engine.feed import Feed, Selection
from ..engine.gradient_products import MOST_BAND, gradient_products, passes_for
from ..engine.image_parts import loss_derivative, read, rows_of
from ..engine.ranks import Ranks
from ..estimators import prediction
from ..estimators.base import Estimator
from ..estimators.coding import check_weights
from ..nn.losses import Loss, Targets
from ..support import progress
from ..support.arrays import Array, even_part, spans, to_host
from .effects import Effects, log_odds, rises_by_odds

_ARRAYS_OF_RISES = 4  # for each asked image of a group
_ARRAYS_OF_OUTPUTS = 8
_GROUP_SHARE = 0.5  # of the spare memory, for the asked images
_BAND_SHARE = 0.125  # and for the gradients of training images


class _AllLengths(Lengths):
    """Keeps those of one seed in `found`, on the device."""

    found: Array

    def end_chunk(self, outputs: Array) -> None:
        self._algebra.assign(self.found[self._span], self.lengths[0])


class _Asked(NamedTuple):
    """In the terms that a user would measure: at the temperature, or in the targets' units."""

    loss: Loss
    outputs: np.ndarray
    targets: np.ndarray
    has_odds: bool

    def slopes(self) -> np.ndarray:
        """By the outputs, of the one number for each image that is taken to move linearly."""
        if self.has_odds:
            return log_odds(self.outputs, self.targets)[1]
        if self.outputs.shape[1] == 1:
            return np.ones_like(self.outputs)
        return np.asarray(self.loss.derivative(self.outputs, self.targets))

    def rises(self, changes: np.ndarray) -> np.ndarray:
        """From a row of changes in that number."""
        if self.has_odds:
            return rises_by_odds(log_odds(self.outputs, self.targets)[0], changes)
        if self.outputs.shape[1] > 1:
            return changes
        # With one output, the losses' sum over the second axis adds nothing up.
        after = self.loss.values((self.outputs + changes)[:, None], self.targets[:, None])
        return np.asarray(after - self.loss.values(self.outputs, self.targets)[:, None])


class Layers:
    """A model's training set, as the layers that `trainable` names meet it."""

    def __init__(
        self, model: Estimator, X: Array, y: object, sample_weight: object, trainable: str | int
    ) -> None:
        is_trained_on = model._trained_on(X, y)
        given = check_weights(sample_weight, len(is_trained_on))
        weights = np.where(is_trained_on, 1.0 if given is None else given, 0.0)
        if not weights.any():
            raise ValueError(
                "X has no image that the model was trained on with a weight above zero; give its "
                "training set"
            )
        objective = model._objective(X, y, Ranks(), trainable, False, weights)
        self._model = model
        self._source = objective.source
        self._f = f = objective.function
        f.refuse_groups("influence through several layers")
        self._theta = f.vector("theta", model.model_.theta)
        self._weights = f.weights(self._theta)
        self.rows = np.flatnonzero(self._source.targets.weights)  # of the images that count
        self._wide = 8 // f.device.dtype.itemsize  # values that a float64 of the host's counts as
        units = model.model_.target_units
        self._units = np.ones(f.net.classes) if units is None else units[1]
        self._scale = self._units / model._coding.temperature

    def _asked(self, feed: Feed, targets: Targets) -> _Asked:
        f = self._f
        outputs = to_host(f.outputs(self._weights, feed.select())) * self._scale
        rows = targets._replace(smoothing=0.0).as_rows(f.net.classes, outputs.dtype) * self._units
        return _Asked(f.loss, outputs, rows, self._model.model_.loss == "cross_entropy")

    def _training_set(self) -> Selection:
        """Smoothed labels leave a well-fitted image a gradient that is only noise."""
        images = self._source.batch_of(self.rows).own
        assert images.targets
        return images._replace(targets=images.targets._replace(smoothing=0.0))

    def _directions(
        self, inverse: CorrectedInverse, images: Selection, slopes: np.ndarray
    ) -> Array:
        """G⁻¹·Jᵀ·slopes for each image, as a row among the folded weights."""
        f = self._f
        directions = f.algebra.empty(images.count, f.passes.folding.size)
        cotangents = f.device.asarray(slopes * self._scale)
        gradients = rows_of(f, self._theta, images, lambda _, span: cotangents[span])
        for gradient, row in zip(gradients, directions, strict=True):
            f.algebra.assign(row, f.passes.folding.push(self._theta, inverse @ gradient))
        return directions

    def _reach(self, inverse: CorrectedInverse) -> np.ndarray:
        f, source, images = self._f, self._source, self._training_set()
        spectra = inverse.spectra()
        lengths = _AllLengths(f, self._theta, spectra, 1)
        lengths.found = f.algebra.empty(images.count)
        entries = [block.entries for block in spectra if not block.nodes]
        rest = EntryGradients(f, self._theta, self._weights, entries, lengths.add_entries)
        holding = f.holding(
            "the reach", f.net.size + rest.values, "variances", rest.values_an_image
        )
        with holding, progress.job("measuring each image's reach", total=images.count):
            read(f, self._weights, images, [lengths, rest], loss_derivative(f, images), "variances")
        return np.asarray(np.sqrt(to_host(lengths.found) * source.total_weight) / source.count)

    def _weigh(
        self, inverse: CorrectedInverse, feed: Feed, asked: _Asked, rises: np.ndarray
    ) -> None:
        f, images = self._f, self._training_set()
        real = f.device.dtype.itemsize
        width = max(f.net.size, f.passes.folding.size)
        spare = f.memory.spare() - f.memory.working_bytes("parts", 1)
        each = width + _ARRAYS_OF_RISES * images.count * self._wide
        group = even_part(len(rises), max(1, int(_GROUP_SHARE * spare / real / (each + width))))
        band = max(1, min(MOST_BAND, images.count, int(_BAND_SHARE * spare / real / width)))
        groups = spans(len(rises), group)
        slopes = asked.slopes()
        passes = sum(passes_for(f, span.stop - span.start) for span in groups)
        job = progress.job("weighing each image", total=len(rises) + passes * images.count)
        with job, f.holding(f"the directions of {group:,} images", group * each, "parts"):
            for span in groups:
                own = feed.select(np.arange(span.start, span.stop))
                directions = self._directions(inverse, own, slopes[span])
                products = gradient_products(f, self._weights, images, directions, band)
                del directions  # to make room for the next
                changes = to_host(products).T / np.float64(self._source.count)
                part = asked._replace(outputs=asked.outputs[span], targets=asked.targets[span])
                rises[span, self.rows] = part.rises(changes)

    def effects(self, T: Array, t: object, with_reach: bool) -> Effects:
        """The reach takes a pass of its own, and is otherwise left at 0."""
        model, f = self._model, self._f
        pixels, preprocessing = prediction.admitted(model.model_, model._checked(T))
        count, images = len(pixels), self._source.count
        if not count:
            raise ValueError("T holds no images")
        targets = model._targets("t", t, count, Ranks())
        values = count * (images + _ARRAYS_OF_OUTPUTS * f.net.classes) * self._wide
        with f.holding(f"the influence of {images:,} images on {count:,}", values, "parts"):
            found = Effects(np.zeros((count, images)), np.zeros(images))
            feed = f.feed(pixels, preprocessing)
            asked = self._asked(feed, targets)
            if asked.has_odds and f.net.classes == 1:  # the only class has no loss
                return found
            inverse = CorrectedInverse(f, self._theta, self._weights, self._source)
            with f.holding("the curvature", inverse.values, "parts"):
                self._weigh(inverse, feed, asked, found.rises)
                if with_reach:
                    found.reach[self.rows] = self._reach(inverse)
        return found
