"""Takes a data set a block of images at a time, since the scores of all its images for thousands of
classes may be more than memory holds."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import numpy as np

from ..data.sources import ImageSource, KnownWhite, Subset
from ..engine.account import byte_limit, pieces
from ..engine.ranks import Ranks
from ..estimators.base import Estimator
from ..estimators.intake import Intake
from ..io.readers.base import Dataset
from ..support.arrays import Array

_BYTES_A_SCORE = 48  # with the copies and the sorting that the commands make of it


def _part_of(images: Array, span: slice) -> Array:
    """Of what an estimator takes. Files stay undecoded."""
    if isinstance(images, KnownWhite):
        return images._replace(images=_part_of(images.images, span))
    if isinstance(images, ImageSource):
        return Subset(images, np.arange(span.start, span.stop))
    return images[span]


def outputs_in_blocks(model: Estimator, data: Dataset) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block's place and outputs. The model runs in what they leave of its memory limit.

    All the blocks are on the range of pixels that the whole set has.
    """
    images = data.images
    if found := Intake.of(model.model_).checked("X", images, Ranks()).pixel_range:
        images = KnownWhite(data.X, found.white, found.black)
    count = len(data.X)
    limit = byte_limit(model.memory_limit)
    image_bytes = _BYTES_A_SCORE * model.network_.classes
    blocks = pieces(count, image_bytes, limit, model.network_.group)
    if limit < math.inf and blocks and blocks[0].stop > 1:
        model = copy.copy(model).set_params(memory_limit=int(limit) - blocks[0].stop * image_bytes)
    for span in blocks:
        yield span, model._answers(_part_of(images, span), np.asarray)
