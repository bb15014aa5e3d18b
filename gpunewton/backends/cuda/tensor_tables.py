"""Where the tensor cores' kernels find each part of a patch.

Their operands are copied to float16 inside a frame of zeros. So an address is the sum of two
indices, one for the row and one for the column, with no test. Indices count chunks of eight values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ..fused_nodes import Affine
from .kernels import ceil_div

CHUNK_VALUES = 8


class Frame(NamedTuple):
    """The arguments of to_halves.cu, for one image."""

    height: int
    width: int
    channels: int
    pool: int
    top: int
    left: int
    frame_height: int
    frame_width: int

    @property
    def pixel_chunks(self) -> int:
        return ceil_div(self.channels, CHUNK_VALUES)

    @property
    def chunks(self) -> int:
        return self.frame_height * self.frame_width * self.pixel_chunks

    def chunk_at(self, y: Array, x: Array) -> Array:
        """From the frame's own corner."""
        return (y * self.frame_width + x) * self.pixel_chunks


class PatchTables(NamedTuple):
    corners: Array  # of each position's patch in the input
    taps: Array  # each chunk of a patch, from its corner
    spots: Array  # of each position in the responses


class Reach(NamedTuple):
    """The input pixels on which the same taps fall; see tensor_input_gradient.cu."""

    corners: Array
    pixels: Array
    taps: Array  # these two end in one entry more, so that they are never empty
    weight_starts: Array


class Placing(NamedTuple):
    """Of an image in its frame, for the kernel that makes the image; see copying.cuh."""

    spots: Array  # of each pixel and each place of its window, or -1 where no patch reaches
    border: Array  # the chunks that stay zero


def input_frame(node: Affine) -> Frame:
    height, width = (
        (windows * node.pool - 1) * node.stride + node.size for windows in node.out_shape[:2]
    )
    return Frame(node.height, node.width, node.channels, 1, node.pad, node.pad, height, width)


def weight_chunks(node: Affine) -> int:
    return node.filters * node.size**2 * input_frame(node).pixel_chunks


def placing(frame: Frame) -> Placing:
    pool = frame.pool
    top, left, down, across = np.indices((frame.height, frame.width, pool, pool)).reshape(4, -1)
    y = frame.top + top * pool + down
    x = frame.left + left * pool + across
    is_in_frame = (y < frame.frame_height) & (x < frame.frame_width)
    spots = frame.chunk_at(y, x)
    covered = spots[is_in_frame, None] + np.arange(frame.pixel_chunks)
    return Placing(np.where(is_in_frame, spots, -1), np.setdiff1d(np.arange(frame.chunks), covered))


def response_frame(node: Affine) -> Frame:
    before = max(0, (node.size - 1 - node.pad) // node.stride)
    height, width = (
        before + max(windows * node.pool, (pixels - 1 + node.pad) // node.stride + 1)
        for windows, pixels in ((node.out_height, node.height), (node.out_width, node.width))
    )
    return Frame(*node.out_shape, node.pool, before, before, height, width)


def patches(node: Affine) -> PatchTables:
    inputs = input_frame(node)
    responses = response_frame(node)
    # By pooling window, then row-major within it.
    top, left, down, across = np.indices((*node.out_shape[:2], node.pool, node.pool)).reshape(4, -1)
    y = top * node.pool + down
    x = left * node.pool + across
    tap_y, tap_x, chunk = np.indices((node.size, node.size, inputs.pixel_chunks)).reshape(3, -1)
    return PatchTables(
        inputs.chunk_at(y * node.stride, x * node.stride),
        inputs.chunk_at(tap_y, tap_x) + chunk,
        responses.chunk_at(y + responses.top, x + responses.left),
    )


def reaches(node: Affine) -> list[Reach]:
    responses = response_frame(node)
    pixel_chunks = input_frame(node).pixel_chunks
    y, x = np.indices((node.height, node.width)).reshape(2, -1) + node.pad
    corners = responses.chunk_at(
        y // node.stride + responses.top, x // node.stride + responses.left
    )
    tap_y, tap_x, chunk = np.indices((node.size, node.size, responses.pixel_chunks)).reshape(3, -1)
    taps = chunk - responses.chunk_at(tap_y // node.stride, tap_x // node.stride)
    starts = ((chunk * CHUNK_VALUES * node.size + tap_y) * node.size + tap_x) * pixel_chunks
    found = []
    for down, across in np.ndindex(node.stride, node.stride):
        pixels = np.flatnonzero((y % node.stride == down) & (x % node.stride == across))
        falls = (tap_y % node.stride == down) & (tap_x % node.stride == across)
        if len(pixels):
            inner = np.append(taps[falls], 0), np.append(starts[falls], 0)
            found.append(Reach(corners[pixels], pixels, *inner))
    return found
