"""Random flips, shifts and crops. An image's jitter says where each of its pixels is taken from.

It is (top, left, step down, step across). Pixel (y, x) is taken from (top + y·step down, left +
x·step across), bilinearly, and the image is mirrored at its edges.
"""

from __future__ import annotations

import numpy as np

from ..nn.nodes import Shape
from ..support import checks

KINDS = ("flip", "shift", "crop", "pan")
_MOVES = {"shift": 1 / 16, "pan": 1 / 8}  # the most, of each side
_LEAST_CROP = 0.6  # of each side
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # its fraction, in 64 bits


def check_kinds(augment: object) -> tuple[str, ...]:
    names = [] if augment is None else [augment] if isinstance(augment, str) else augment
    if not isinstance(names, list | tuple | set | frozenset):
        raise ValueError(
            f"augment must be a list of {', '.join(map(repr, KINDS))}, not {augment!r}"
        )
    given = {checks.one_of("each entry of augment", name, KINDS) for name in names}
    return tuple(kind for kind in KINDS if kind in given)


def _flipped(images: np.ndarray, epoch: int) -> np.ndarray:
    """Each image flips in every other epoch, which repeats fewer pictures than chance does (Jordan
    2024). A hash picks its epochs, as its number may go with its class."""
    return (images.astype(np.uint64) * _GOLDEN_RATIO >> np.uint64(63)) != epoch % 2


def draw_jitter(
    kinds: tuple[str, ...],
    shape: Shape,
    images: np.ndarray,
    epoch: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A row for each of the images with these numbers."""
    count = len(images)
    sides, corner, step = np.array(shape[:2]), np.zeros((count, 2)), np.ones((count, 2))
    if "crop" in kinds:
        step *= rng.uniform(_LEAST_CROP, 1, (count, 1))
        corner += rng.random((count, 2)) * (sides - 1) * (1 - step)
    for share in (_MOVES[kind] for kind in kinds if kind in _MOVES):
        most = np.ceil(share * sides).astype(int)
        corner += rng.integers(-most, most + 1, (count, 2))
    if "flip" in kinds:
        flipped = _flipped(images, epoch)
        corner[flipped, 1] += (sides[1] - 1) * step[flipped, 1]
        step[flipped, 1] *= -1
    return np.hstack([corner, step])


def reflected(places: np.ndarray, last: int) -> np.ndarray:
    """Those beyond 0 or `last` are mirrored there."""
    return np.asarray(np.maximum(last - np.abs(last - np.abs(places)), 0))


def apply_jitter(rows: np.ndarray, shape: Shape, jitter: np.ndarray) -> np.ndarray:
    """The plain form, for images as (images, values)."""
    images = rows.reshape(len(rows), *shape)
    for axis in (1, 2):
        last, other = shape[axis - 1] - 1, (3 - axis, 3)
        at = jitter[:, axis - 1, None] + jitter[:, axis + 1, None] * np.arange(
            last + 1, dtype=rows.dtype
        )
        at = np.expand_dims(reflected(at, last), other)
        before = at.astype(np.intp)
        low, high = (np.take_along_axis(images, np.minimum(before + k, last), axis) for k in (0, 1))
        images = low + (at - before).astype(rows.dtype) * (high - low)
    return images.reshape(rows.shape)
