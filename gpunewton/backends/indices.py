"""The index tables that turn padding and patch extraction into gathers (the paper's section 4).

Filter positions are ordered by pooling window, then row-major within it. Positions outside every
window are never computed.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..nn.network import Stage

PADDING = -1


@lru_cache(maxsize=64)
def patch_pixels(stage: Stage) -> np.ndarray:
    """(positions, taps): the input pixel under each tap of the filter, or PADDING."""
    grid = np.ix_(
        *map(range, (stage.out_height, stage.out_width) + (stage.pool,) * 2 + (stage.size,) * 2)
    )
    y, x = (
        (window * stage.pool + within) * stage.stride + tap - stage.pad
        for window, within, tap in (grid[0::2], grid[1::2])
    )
    inside = (y >= 0) & (y < stage.height) & (x >= 0) & (x < stage.width)
    return np.where(inside, y * stage.width + x, PADDING).reshape(stage.positions, -1)


def patch_values(stage: Stage) -> np.ndarray:
    """(positions, depth): the index in the flat input of each value of φ(pad(Z)), or PADDING."""
    pixels = patch_pixels(stage)[:, :, None]
    values = np.where(
        pixels == PADDING, PADDING, pixels * stage.channels + np.arange(stage.channels)
    )
    return values.reshape(stage.positions, stage.depth).astype(np.int32)


def covering_positions(stage: Stage) -> np.ndarray:
    """(pixels, taps): the position at which each tap lies on each input pixel, or PADDING."""
    pixels = patch_pixels(stage)
    table = np.full((stage.height * stage.width, stage.size**2), PADDING, np.int32)
    position, tap = np.nonzero(pixels != PADDING)
    table[pixels[position, tap], tap] = position
    return table
