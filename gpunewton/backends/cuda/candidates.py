"""The kernels that could serve an affine node, each with its tile sizes. The likeliest comes
first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import gcd
from typing import NamedTuple

import numpy as np

from ...support.arrays import even_part
from ..fused_nodes import Affine
from .kernels import PACK_BYTES, THREADS, WARP, Module, ceil_div, node_module, widest

IM2COL = "im2col + cuBLAS"  # the name of what each candidate must beat
CARRYING_WARPS, _FILTER_CHUNK = 4, 16  # as in sparse_input_gradient.cu
_GROUP = 8  # lanes, as in gathered_products.cu
_SHARED_BYTES = 44 * 1024  # of a block's 48 KB
_MOST_DENSE_UNITS = 20
TYPICAL_CLASSES = 10  # every trial has so many, so that another number tunes nothing again
_MOST_SPARSE_CHANNELS = 256
_MOST_THIN_DEPTH = 80
_ROWS_BYTES = 20  # of one pixel's sums, where a warp carries several of a Jacobian's rows back


class Role(NamedTuple):
    trains: bool
    passes_back: bool


@dataclass(frozen=True)
class Candidate:
    name: str
    kind: str  # "tiled", "winograd", "dense", "thin", "sparse", "gathered" or "tensor"
    module: Module
    more_modules: tuple[Module, ...] = ()  # for tiles, the input's gradient of one row and of many

    @property
    def modules(self) -> tuple[Module, ...]:
        return self.module, *self.more_modules

    def __getitem__(self, constant: str) -> int:
        return dict(self.module.constants)[constant]


def _small_dense(node: Affine, dtype: np.dtype) -> list[Candidate]:
    if node.filters > _MOST_DENSE_UNITS:
        return []
    return [Candidate("small dense", "dense", node_module(node, dtype, "small_dense"))]


def stand_in(node: Affine) -> Affine:
    """The node whose trial decides for this one. A small dense layer's units are mostly classes."""
    is_small = node.dense and node.filters <= _MOST_DENSE_UNITS
    return replace(node, filters=TYPICAL_CLASSES) if is_small else node


def _tiled(node: Affine, dtype: np.dtype, most_filters: int) -> Iterator[Candidate]:
    """`most_filters` is for a thread; its sums take up to 64 registers."""
    side, pack, real = max(node.pool, 2), widest(node.filters, dtype), dtype.itemsize
    room = 256 // real // side**2
    packs = max(1, min(most_filters, room, ceil_div(node.filters, 4)) // pack)
    lanes = 8 if node.filters > 4 * packs * pack else 4
    squares = max(1, min(2, room // (packs * pack)))
    filters, slots = lanes * packs * pack, squares * THREADS // lanes
    strip = even_part(ceil_div(node.out_width * node.pool, side), 16)
    reach = (side - 1) * node.stride + node.size
    pixels = slots // strip * reach * ((strip - 1) * side * node.stride + reach)
    a_channel = real * (node.size**2 * (filters + 11) + pixels + 11)
    channel_pack = widest(node.channels, dtype)
    chunk = min(
        node.channels,
        8 if node.size > 1 else 16,
        (_SHARED_BYTES - 4 * pixels) // a_channel // channel_pack * channel_pack,
    )
    if chunk < 1 or slots * node.inputs >= 2**31:
        return
    sizes = {"OWN_SQUARES": squares, "OWN_PACKS": packs, "LANES": lanes}
    sizes |= {"STRIP": strip, "STRIPS": slots // strip, "CHUNK": chunk}
    name = f"direct {slots}x{filters}"
    yield Candidate(name, "tiled", node_module(node, dtype, "tiled_forward", **sizes))


def for_forward(node: Affine, dtype: np.dtype) -> list[Candidate]:
    if node.dense:
        return _small_dense(node, dtype)
    if node.pool > 3 or node.size > 7 or node.stride > 2:
        return []
    found = [*_tiled(node, dtype, 8), *_tiled(node, dtype, 16)]
    if (node.size, node.stride) == (3, 1) and node.pool <= 2 and node.channels >= 8:
        squares = 1 if dtype.itemsize == 8 else 2
        module = node_module(node, dtype, "winograd_forward", OWN_SQUARES=squares)
        found.insert(0, Candidate("winograd", "winograd", module))
    return list({each.name: each for each in found}.values())[:2]


def _window_tile(
    node: Affine, real: int, slab: int, filters: int, room: int
) -> dict[str, int] | None:
    """The one that stages the least, and has the fewest windows that overhang."""
    step, reach = node.pool * node.stride, (node.pool - 1) * node.stride + node.size
    tiles = []
    for high in {even_part(node.out_height, most) for most in range(1, 33)}:
        for wide in {even_part(node.out_width, most) for most in range(1, 33)}:
            rows, row = (high - 1) * step + reach, ((wide - 1) * step + reach) * slab
            gap = 0 if slab * real % (4 * WARP) == 0 else _row_gap(node, row, slab)
            units = high * wide * filters
            size = real * (rows * (row + gap) + max(units, THREADS)) + units
            if size <= room:
                count = ceil_div(node.out_height, high) * ceil_div(node.out_width, wide)
                tiles.append((count * (size + 4096), high, wide, gap))
    if not tiles:
        return None
    sizes = dict(zip(("TILE_HEIGHT", "TILE_WIDTH", "ROW_GAP"), min(tiles)[1:], strict=True))
    return sizes | {"SLAB": slab, "BLOCK_FILTERS": filters}


def _row_gap(node: Affine, row: int, slab: int) -> int:
    """The least that starts a window's patches in as many banks as can be."""

    def banks(gap: int) -> int:
        places = np.ndindex(node.pool, node.pool)
        return len({(y * (row + gap) + x * slab) * node.stride % WARP for y, x in places})

    return max(range(0, WARP, gcd(slab, 4)), key=banks)


def _thin(node: Affine, role: Role, dtype: np.dtype) -> Iterator[Candidate]:
    if role.passes_back or node.depth > _MOST_THIN_DEPTH or node.channels >= 16 or node.pool > 4:
        return
    room = _SHARED_BYTES - WARP * (node.depth + 1) * dtype.itemsize
    slab = 4 if node.channels == 3 else node.channels
    if sizes := _window_tile(node, dtype.itemsize, slab, WARP, room):
        sizes["RESIDENT_BLOCKS"] = 2 if node.depth * dtype.itemsize < 200 else 1
        files = "tiles.cuh thin_products explicit_products"
        yield Candidate("thin", "thin", node_module(node, dtype, files, **sizes))


def _patch(node: Affine, real: int, rows: int) -> tuple[int, int, int] | None:
    """The rows, and the input pixels, whose sums a warp holds: the fewest branches an image that
    fit."""
    step, reach = node.pool * node.stride, (node.pool - 1) * node.stride + node.size

    def extents(pixels: int, windows: int) -> Iterator[tuple[int, int]]:
        yield pixels, min(windows, (pixels - 1 + node.pad) // step + 1)
        for extent in range(step, min(pixels, 17), step):
            yield extent, (extent - 1 + node.pad) // step + (reach - 1 - node.pad) // step + 1

    fitting = []
    for high, down in extents(node.height, node.out_height):
        for wide, across in extents(node.width, node.out_width):
            windows = down * across
            staged = CARRYING_WARPS * rows * windows * _FILTER_CHUNK * real
            if rows * high * wide * real <= 512 and windows <= 160 and staged <= 48 * 1024:
                count = ceil_div(node.height, high) * ceil_div(node.width, wide)
                fitting.append((count * (windows + high * wide / step**2 + 4), high, wide))
    return (rows, *min(fitting)[1:]) if fitting else None


def _with_input_gradient(
    node: Affine, role: Role, dtype: np.dtype, kind: str, sizes: dict[str, int]
) -> Iterator[Candidate]:
    real = dtype.itemsize
    if not (patch := _patch(node, real, 1)):
        return
    files = f"tiles.cuh {kind}_products explicit_products"
    module = node_module(node, dtype, files, **sizes)
    carrying = []
    if role.passes_back:
        for rows in patch, _patch(node, real, _ROWS_BYTES // real) or patch:
            extents = dict(zip(("ROWS", "HIGH", "WIDE"), rows, strict=True))
            carrying.append(node_module(node, dtype, "sparse_input_gradient", **extents))
    name = f"{kind} {sizes['SLAB']}x{sizes['BLOCK_FILTERS']}"
    yield Candidate(name, kind, module, tuple(carrying))


def _longest_run(sizes: dict[str, int], most: int) -> int:
    return max(run for run in range(1, most + 1) if sizes["TILE_WIDTH"] % run == 0)


def _sparse(
    node: Affine, role: Role, dtype: np.dtype, channels: int, filters: int
) -> Iterator[Candidate]:
    """`channels` are a lane's, and `filters` a warp's."""
    real = dtype.itemsize
    reach = (node.pool - 1) * node.stride + node.size
    sizes = _window_tile(node, real, WARP * channels, THREADS // WARP * filters, _SHARED_BYTES)
    registers = (filters * node.size**2 + reach**2) * channels * real // 4
    if not sizes or registers > 190:
        return
    sizes["OWN_CHANNELS"] = channels
    sizes["OWN_FILTERS"] = filters
    sizes["RESIDENT_BLOCKS"] = 2 if registers <= 64 else 1
    sizes["RUN"] = _longest_run(sizes, 8 // node.pool)
    yield from _with_input_gradient(node, role, dtype, "sparse", sizes)


def _gathered(node: Affine, role: Role, dtype: np.dtype) -> Iterator[Candidate]:
    slab = _GROUP * PACK_BYTES // dtype.itemsize
    sizes = _window_tile(node, dtype.itemsize, slab, THREADS // _GROUP, _SHARED_BYTES)
    if not sizes or node.size > 3 or node.pool == 1:
        return
    sizes["RESIDENT_BLOCKS"] = 3  # which hide each other's staging, at the price of a few spills
    sizes["RUN"] = _longest_run(sizes, _GROUP)
    yield from _with_input_gradient(node, role, dtype, "gathered", sizes)


def for_derivatives(node: Affine, role: Role, dtype: np.dtype) -> list[Candidate]:
    if node.dense:
        return _small_dense(node, dtype)
    if thin := list(_thin(node, role, dtype)):
        return thin
    if node.pool > 2 or node.size > 5 or node.channels > _MOST_SPARSE_CHANNELS:
        return []
    # A lane's channels and a warp's filters, in the order that the model of an A100 gives them.
    if node.channels <= WARP:
        shapes = [(1, 4), (1, 8)] if node.filters > 32 else [(1, 4)]
    elif node.filters > 32:
        shapes = [(2, 8), (2, 4), (1, 8)]
    else:
        shapes = [(2, 4), (1, 4)]
    sparse = [each for shape in shapes for each in _sparse(node, role, dtype, *shape)]
    return [*_gathered(node, role, dtype), *sparse[:2]]
