"""Chooses a layer's C kernels, and their tile sizes, from its shape and the CPU's registers."""

from __future__ import annotations

from math import ceil
from typing import NamedTuple

from ...nn.network import Stage

_STAGED_BYTES = 24 * 1024  # three quarters of a first-level cache
_MIN_WINOGRAD_CHANNELS = 8  # with fewer, the transforms cost more than they save
_MIN_JACOBIAN_ROWS = 4  # with fewer, carrying each row back on its own is as fast

Choice = tuple[list[str], dict[str, int]]  # source files and constants


class Target(NamedTuple):
    real_bytes: int
    lanes: int
    registers: int
    permutes: bool  # whether one instruction permutes a vector by a variable index

    @property
    def constants(self) -> dict[str, int]:
        return {"REAL_BYTES": self.real_bytes, "LANES": self.lanes}


def _even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most` that cover `total`."""
    return ceil(total / ceil(total / most))


def _register_rows(total: int, most: int) -> int:
    """A tile height that wastes few rows of `total`; each tile costs about half a row more."""
    return min(range(1, most + 1), key=lambda rows: ceil(total / rows) * (rows + 0.5))


def _forward(stage: Stage, target: Target) -> Choice:
    vectors = _even_part(ceil(stage.filters / target.lanes), target.registers // 8)
    # The sums, one panel row of weights and one broadcast input must all stay in registers.
    rows = min((target.registers - vectors - 1) // vectors, 14)
    has_winograd = (stage.size, stage.stride) == (3, 1) and stage.pool <= 2
    if has_winograd and stage.channels >= _MIN_WINOGRAD_CHANNELS:
        rows = min(rows, 12) // 2 * 2
        tile = {"TILE_VECTORS": vectors, "TILE_ROWS": rows, "GROUP_TILES": ceil(24 / rows)}
        return ["winograd_forward.c"], tile
    rows = _register_rows(stage.out_width * stage.pool, rows)
    return ["direct_forward.c"], {"TILE_VECTORS": vectors, "TILE_ROWS": rows}


def _suits_lanes(stage: Stage, target: Target) -> bool:
    """Only a first layer does: the lane kernels have no input gradient."""
    last_candidate = (stage.pool - 1) * (stage.stride * stage.channels * stage.pool + 1)
    if stage.index > 0 or (
        stage.pool > 1 and not (target.permutes and last_candidate < target.lanes)
    ):
        return False
    return stage.channels < target.lanes / 2 or stage.channels <= 3


def _jacobian_tile(classes: int, vectors: int, target: Target) -> dict[str, int]:
    """Each vector takes a register for its patch, and one for each class's sum."""
    rows = _even_part(classes, (target.registers - 4) // 2)
    most = (target.registers - 2) // (rows + 1)
    return {"JACOBIAN_ROWS": rows, "JACOBIAN_VECTORS": _even_part(vectors, most)}


def _lanes(stage: Stage, classes: int, target: Target) -> Choice:
    vectors = min(2, ceil(stage.filters / target.lanes))
    row = stage.size * stage.channels
    most_taps = (target.registers - 2 * vectors - 2) // vectors
    kernels = ("layout", "respond", "weight_gradient", "explicit_jacobian")
    return [f"lanes_{kernel}.c" for kernel in kernels], {
        **_jacobian_tile(classes, stage.size * row, target),
        "LANE_VECTORS": vectors,
        "LANE_WINDOWS": _register_rows(stage.out_width, (target.registers - 4) // (2 * vectors)),
        "LANE_TAPS": max(taps for taps in range(1, most_taps + 1) if row % taps == 0),
    }


def _suits_grouping(stage: Stage, slab_vectors: int, target: Target) -> bool:
    """Whether enough slabs share the regrouping, and enough filters each position's stores.

    With more registers a slab of all filters is too large for the first-level cache.
    """
    slabs = ceil(stage.channels / (slab_vectors * target.lanes))
    in_registers = stage.size**2 * slab_vectors < target.registers <= 16
    return in_registers and slabs >= 3 and stage.filters >= 8 * stage.pool**2


def _sparse(stage: Stage, classes: int, target: Target) -> Choice:
    # A slab that overflows the registers a little is read from cache, which beats halving it.
    most_vectors = max(1, 27 // stage.size**2 if target.registers > 16 else 12 // stage.size**2)
    vectors = _even_part(ceil(stage.channels / target.lanes), most_vectors)
    pixels = _STAGED_BYTES // (vectors * target.lanes * target.real_bytes)

    def reach(windows: int) -> int:
        return (windows * stage.pool - 1) * stage.stride + stage.size

    def blocks(shape: tuple[int, int]) -> tuple[int, int]:
        count = ceil(stage.out_height / shape[0]) * ceil(stage.out_width / shape[1])
        return count, count * reach(shape[0]) * reach(shape[1])

    fitting = [
        (height, width)
        for height in range(1, min(stage.out_height, 64) + 1)
        for width in range(1, min(stage.out_width, 64) + 1)
        if reach(height) * reach(width) <= pixels
    ]
    height, width = min(fitting or [(1, 1)], key=blocks)
    kernels = ["layout", "respond", "weight_gradient", "explicit_jacobian"]
    grouped = _suits_grouping(stage, vectors, target)
    kernels.append("grouped_input_gradient" if grouped else "input_gradient")
    if stage.index > 0 and classes >= _MIN_JACOBIAN_ROWS:
        kernels.append("input_jacobian")
    tile = {"SLAB_VECTORS": vectors, "BLOCK_HEIGHT": height, "BLOCK_WIDTH": width}
    tile |= _jacobian_tile(classes, stage.size**2 * vectors, target)
    pixel_tile = _jacobian_tile(classes, ceil(stage.channels / target.lanes), target)
    tile["PIXEL_VECTORS"] = pixel_tile["JACOBIAN_VECTORS"]
    return [f"sparse_{kernel}.c" for kernel in kernels], tile


def choose(stage: Stage, classes: int, target: Target) -> Choice:
    geometry = "height width channels filters size stride pad pool out_height out_width relu"
    constants = {name.upper(): getattr(stage, name) for name in geometry.split()}
    constants |= target.constants | {"CLASSES": classes}
    if stage.dense:
        files = ["dense_layout.c", "dense_forward.c", "dense_backward.c", "hadamard.c"]
        return files, constants | {"DENSE_TILE": target.registers // 8}
    forward, forward_tile = _forward(stage, target)
    derivatives, tile = (_lanes if _suits_lanes(stage, target) else _sparse)(stage, classes, target)
    return [*forward, *derivatives, "hadamard.c"], constants | forward_tile | tile
