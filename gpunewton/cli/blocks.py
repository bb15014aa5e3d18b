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


def blocks_of(model: Estimator, data: Dataset) -> Iterator[tuple[slice, Estimator, Array]]:
    """Each block's place, the model with what the blocks leave of its memory limit, and the images.

    All the blocks are on the range of pixels that the whole set has.
    """
    photos = Intake.of(model.model_).checked("X", data.images, Ranks()).pixel_range
    limit = byte_limit(model.memory_limit)
    image_bytes = _BYTES_A_SCORE * model.network_.classes
    blocks = pieces(len(data.X), image_bytes, limit, model.network_.group)
    if limit < math.inf and blocks and blocks[0].stop > 1:
        model = copy.copy(model).set_params(memory_limit=int(limit) - blocks[0].stop * image_bytes)
    is_undecoded = isinstance(data.X, ImageSource)  # and stays so, until the model takes it
    for span in blocks:
        part = Subset(data.X, np.arange(span.start, span.stop)) if is_undecoded else data.X[span]
        yield span, model, KnownWhite(part, photos.white, photos.black) if photos else part


def outputs_in_blocks(model: Estimator, data: Dataset) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block's place and outputs."""
    for span, limited, images in blocks_of(model, data):
        yield span, limited._answers(images, np.asarray)
