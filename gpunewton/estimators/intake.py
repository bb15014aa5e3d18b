"""Lets a user's images in: checked, at the network's size, and with the range that they are on."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ..data.images import check_images
from ..data.pixel_range import BYTE, BYTES, UNIT, UNITS, Claim, Levels, PixelRange
from ..data.preprocessing import Preprocessing, pixel_type_of
from ..data.reading import Geometry, Reading
from ..data.sources import ImageSource, KnownWhite, levels_of
from ..data.torch_data import TorchImages, opened, paired
from ..data.trained_range import TrainedRange
from ..engine.ranks import Ranks
from ..io.model import Model
from ..io.resizing import ReadImages, Resized, resized
from ..nn.nodes import Shape
from ..support.arrays import Array, as_real_array, extremes


class Images(NamedTuple):
    """A user's images, checked."""

    pixels: Array  # or an `ImageSource` that resizes them
    pixel_range: PixelRange | None  # if they are known to be photos
    reading: Reading  # of the intake

    def preprocessed_by(self, preprocessing: Preprocessing) -> Preprocessing:
        if self.pixel_range is None or not preprocessing.takes_photos:
            return preprocessing
        return TrainedRange(preprocessing, self.reading).preprocessing_for(self.pixel_range)

    def reading_of_model(self, preprocessing: Preprocessing) -> Reading:
        """For a model that is trained on them, so that it reads files of the same photos alike."""
        reading = self.reading
        if not preprocessing.takes_photos:
            is_from_files = self.pixel_range is not None or reading.known_ranges
            is_raw = self.pixels.dtype.kind == "f" and not is_from_files
            return replace(reading, float_white=BYTE) if is_raw else reading
        own = self.pixel_range or PixelRange(0.0, preprocessing.scale)
        return replace(reading, black=own.black).knowing([own] if own != BYTES else [])


def as_given(name: str, X: Array) -> Array:
    """An array, unless X knows more of itself than an array does."""
    X = opened(name, X)
    return X if isinstance(X, KnownWhite | ImageSource | ReadImages) else as_real_array(name, X)


def _full_levels(pixels: Array) -> Levels:
    return pixels.levels if isinstance(pixels, TorchImages) else levels_of(pixels)


def _resized_item(
    values: np.ndarray, shape: Shape, geometry: Geometry, rounds_as_bytes: bool
) -> np.ndarray:
    """In its own type. A data set's images may differ in size, so each is resized as it is read,
    before the range of all is known."""
    own_range = UNITS if values.max() <= UNIT else BYTES
    found = resized(values, shape, geometry, own_range if rounds_as_bytes else None)
    if found.dtype.kind == "f" and values.dtype.kind != "f":
        return np.clip(np.rint(found), values.min(), values.max())
    return found


def targets_and_weights(
    pixels: Array, y: object, sample_weight: object, takes_classes: bool, ranks: Ranks
) -> tuple[Any, Any]:
    """As they are given, or else as a data set brings them. Its one-hot rows become classes, as a
    user could not easily take their argmax."""
    with ranks.together():
        brings_classes = takes_classes and y is None and isinstance(pixels, TorchImages)
        is_one_hot = brings_classes and (pixels.is_one_hot or not len(pixels))
    as_classes = all(ranks.gather(is_one_hot)) and len(pixels) > 0
    with ranks.together():
        return paired(pixels, y, sample_weight, as_classes)


def _levels(pixels: Array, claims: list[Claim], ranks: Ranks) -> Levels:
    """Their mean is taken only if it may decide."""
    with ranks.together():
        if isinstance(pixels, ImageSource) or not len(pixels):
            own = _full_levels(pixels)
        else:
            own = Levels(*extremes(pixels), pixels.dtype.kind != "f")
    levels = Levels.joined(ranks.gather(own))
    may_be_few = any(each.highest < levels.highest and each.highest_mean > -inf for each in claims)
    if levels.may_be_noisy_unit or may_be_few:
        return Levels.joined(ranks.gather(_full_levels(pixels)))
    return levels


class Intake(NamedTuple):
    """What a network takes. `fit`, its validation and `predict` all let images in through this."""

    shape: Shape | None
    reading: Reading
    preprocessing: Preprocessing | None  # None if it is yet to be measured
    dtype: np.dtype
    measures_range: bool = False  # of the first photos that a pretrained network is tuned on

    @classmethod
    def of(cls, model: Model) -> Intake:
        return cls(model.network.input_shape, model.reading, model.preprocessing, model.theta.dtype)

    def fitting(self, X: Array) -> Array:
        """A data set at the network's shape. Anything else stays as it is."""
        if not isinstance(X, TorchImages):
            return X
        resize = None
        if self.shape and (geometry := self.reading.geometry):
            are_photos = self.preprocessing is not None and self.preprocessing.takes_photos
            rounds = are_photos and not self.reading.decodes_plainly
            resize = partial(
                _resized_item, shape=self.shape, geometry=geometry, rounds_as_bytes=rounds
            )
        return X.taken_by(self.shape, self.dtype, resize)

    def checked(self, name: str, X: Array, ranks: Ranks) -> Images:
        pixel_range = None
        if isinstance(X, KnownWhite):
            pixel_range = PixelRange(X.black, X.white)
            X = X.images
        geometry = self.reading.geometry
        with ranks.together():
            X = self.fitting(X)
            pixels = check_images(name, X, self.shape, self.dtype, any_size=bool(geometry))
        if pixel_range is None:
            pixel_range = self._range_as_read(X, ranks) or self._range_of(name, pixels, ranks)
        if geometry and self.shape and pixels.shape[1:] != self.shape:
            rounded_on = None if self.reading.decodes_plainly else pixel_range
            with ranks.together():
                pixels = Resized(name, pixels, self.shape, geometry, rounded_on)
        return Images(pixels, pixel_range, self.reading)

    def _range_as_read(self, X: Array, ranks: Ranks) -> PixelRange | None:
        """For a trained model, where `read_dataset` has put files on the scale of 0 to 255."""
        if self.preprocessing is None or not self.preprocessing.takes_photos or self.measures_range:
            return None
        is_as_read = isinstance(X, ReadImages) and X.has_values_as_read and X.size > 0
        if not all(ranks.gather(is_as_read)):
            return None
        if X.measured is None or self.reading.decodes_plainly or self.reading.float_white:
            return BYTES
        trained = TrainedRange(self.preprocessing, self.reading)
        return trained.of_read_files(X.measured, _full_levels(np.asarray(X)))

    def _range_of(self, name: str, pixels: Array, ranks: Ranks) -> PixelRange | None:
        """One answer for the images of all the ranks."""
        if self.preprocessing is None or not self.preprocessing.takes_photos:
            return None
        pixel_type = pixel_type_of(pixels, ranks.gather)
        trained = TrainedRange(self.preprocessing, self.reading)
        claims = [] if self.measures_range else trained.claims(pixel_type)
        is_settled = claims and (claims[0].lowest, claims[0].highest) == (-inf, inf)
        if is_settled and pixel_type in ("uint8", "uint16"):  # which cannot have been normalised
            return claims[0].pixel_range
        if pixel_type == "uint8" and all(claim.pixel_range == BYTES for claim in claims):
            return BYTES
        levels = _levels(pixels, claims, ranks)
        found = levels.measured() if self.measures_range else levels.claimed(claims)
        is_centred = levels.lowest < -levels.highest / 2 < 0
        if is_centred and (self.measures_range or levels.lowest < found.black - found.span / 2):
            warnings.warn(
                f"{name} is taken for photos from {found.black:.4g} to {found.white:g}, but runs "
                f"from {levels.lowest:.4g} to {levels.highest:.4g}, as if they were normalised "
                "already; give the raw photos, or preprocess='none'",
                stacklevel=2,
            )
        return found
