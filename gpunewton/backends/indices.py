"""The index tables that turn padding and patch extraction into gathers (the paper's section 4).

Filter positions are ordered by pooling window, then row-major within it. Positions outside every
window are never computed.
"""

from __future__ import annotations

import numpy as np

from .fused_nodes import Affine

PADDING = -1


def patch_pixels(node: Affine, positions: np.ndarray | None = None) -> np.ndarray:
    """(positions, taps): the input pixel under each tap of the filter, or PADDING."""
    positions = np.arange(node.positions, dtype=np.int32) if positions is None else positions
    window, place = np.divmod(positions[..., None], node.pool**2)
    taps = np.divmod(np.arange(node.size**2, dtype=np.int32), node.size)
    corners = np.divmod(window, node.out_width), np.divmod(place, node.pool)
    y, x = (
        (window * node.pool + within) * node.stride + tap - node.pad
        for window, within, tap in zip(*corners, taps, strict=True)
    )
    inside = (y >= 0) & (y < node.height) & (x >= 0) & (x < node.width)
    return np.where(inside, y * node.width + x, PADDING)


def patch_values(node: Affine) -> np.ndarray:
    """(positions, depth): the index in the flat input of each value of φ(pad(Z)), or PADDING."""
    pixels = patch_pixels(node)[:, :, None]
    values = np.where(
        pixels == PADDING,
        PADDING,
        pixels * node.channels + np.arange(node.channels, dtype=np.int32),
    )
    return values.reshape(node.positions, node.depth).astype(np.int32, copy=False)


def covering_positions(node: Affine) -> np.ndarray:
    """(pixels, taps): the position at which each tap lies on each input pixel, or PADDING."""
    pixels = patch_pixels(node)
    table = np.full((node.height * node.width, node.size**2), PADDING, np.int32)
    position, tap = np.nonzero(pixels != PADDING)
    table[pixels[position, tap], tap] = position
    return table
