"""The fixed views of an image whose outputs a prediction averages (Jordan 2024).

They are taken at the network's size, and each is preprocessed as an image of its own would be.
"""

from __future__ import annotations

from numbers import Integral
from typing import NamedTuple

import numpy as np

from ..nn.nodes import Shape
from .augmentation import reflected

COUNTS = (1, 2, 6)
_SHIFT = 1 / 32  # of each side, to the nearest pixel, and at least one


class View(NamedTuple):
    weight: float  # those of all views add up to 1
    jitter: tuple[int, int, int, int]

    def places(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The image's row for each row of the view, and likewise its columns."""
        top, left, down, across = self.jitter
        height, width, _ = shape
        rows = reflected(top + down * np.arange(height), height - 1)
        return rows, reflected(left + across * np.arange(width), width - 1)


def check_views(views: object, shape: Shape | None = None) -> int:
    """`shape` is that of the network's input, once it is known."""
    if isinstance(views, bool) or not isinstance(views, Integral) or int(views) not in COUNTS:
        raise ValueError(
            f"views must be 1, 2 to add the mirror image, or 6 to add shifts too, not {views!r}"
        )
    if views != 1 and shape is not None and shape[:2] == (1, 1):
        raise ValueError(
            f"views={views} mirrors images, but this model takes rows of {shape[2]} features; "
            "leave views at 1, or give input_shape= if the rows are images"
        )
    return int(views)


def views_of(count: int, shape: Shape) -> list[View]:
    """The first is the image itself."""
    if check_views(count, shape) == 1:
        return [View(1.0, (0, 0, 1, 1))]

    def pair(weight: float, top: int, left: int) -> list[View]:
        mirrored = top, left + shape[1] - 1, 1, -1
        return [View(weight / 2, (top, left, 1, 1)), View(weight / 2, mirrored)]

    if count == 2:
        return pair(1.0, 0, 0)
    down, across = (max(1, int(_SHIFT * side + 0.5)) for side in shape[:2])
    return [*pair(0.5, 0, 0), *pair(0.25, -down, -across), *pair(0.25, down, across)]
