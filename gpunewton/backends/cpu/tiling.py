"""Chooses a node's C kernels, and their tile sizes, from its shape and the CPU's registers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from math import ceil, gcd
from typing import NamedTuple

from ...nn.layers.batch_norm import LEAST_GROUP
from ...nn.nodes import Node
from ...support.arrays import even_part
from ..fused_nodes import Affine, Fused, Mixing

_MIN_WINOGRAD_CHANNELS = 8  # with fewer, the transforms cost more than they save
_LEAST_CHAINS = 8  # of multiply-adds, that keep a processor busy
_MIN_JACOBIAN_ROWS = 4  # with fewer, carrying each row back on its own is as fast
_LARGEST_SMALL_FILTER = 11  # the sparse kernels keep a filter in registers, or near them
_CACHED_WEIGHTS = 600_000  # of all convolutions
_STREAMED_BYTES = 2**18  # of a node's packed weights, from which they are fetched ahead
_CACHED_PLANE_BYTES = 2**20  # the same for weights in Winograd's planes
_SPREAD_BYTES = 2**22  # of such planes, past which they are made anew for each group of squares
_WIDE_PARTS = 16  # that a dense weight gradient offers to the threads, at least
_POINTWISE_ROWS = 6  # of a tile, each of which takes a register for its address
_POINTWISE_STRETCH = 384  # of the depth, that a tile is summed over at a time
_SUMMED_WINDOWS = 40  # of pooling, whose pixels stay in the first-level cache for all filters
_SPREAD_WINDOWS = 128  # that repay fetching a run of filters into that cache
_PLANE_COSTS = {4: 1.0, 5: 1.15, 6: 1.25, 7: 1.4, 8: 1.5, 9: 1.65}  # by the pixels of a side
_GRAM_SQUARE = 160  # the most values of a row that one part of a Gram matrix takes
_ON_ANY_SUM = ("hadamard.c", "image_gradients.c", "sample.c")  # for every layout of a sum
_FORWARD, _RESPOND, _TRANSPOSE = range(3)  # as in convolve.h

Build = tuple[list[str], dict[str, int]]  # source files and constants


class Target(NamedTuple):
    real_bytes: int
    lanes: int
    registers: int
    permutes: bool  # whether one instruction permutes a vector by a variable index
    first_cache_bytes: int = 32 * 1024

    @property
    def staged_bytes(self) -> int:
        """Of an image's pixels, that stay in the first-level cache while weights go by."""
        return 3 * self.first_cache_bytes // 4

    @property
    def constants(self) -> dict[str, int]:
        return {"REAL_BYTES": self.real_bytes, "LANES": self.lanes}


class Demands(NamedTuple):
    """What is asked of a node."""

    classes: int
    trains: bool
    passes_back: bool  # whether a node before it trains too
    together: bool
    exact: bool = True  # whether equal patches must tie, and blank ones give zero, to the bit


def works_together(nodes: Sequence[Node]) -> bool:
    """Whether the threads had better share each call, as they do where the weights are many.

    Apart, each thread reads all of them for every few images, and adds to a gradient of its own.
    A thread apart also takes whole groups of images, and a batch has few large ones.
    """
    if any(node.group > LEAST_GROUP for node in nodes):
        return True
    affines = [node for node in nodes if isinstance(node, Affine)]
    filters = sum(node.parameter_count for node in affines if not node.dense)
    weights = sum(node.parameter_count for node in affines)
    work = sum(node.multiply_adds for node in affines)
    return filters > _CACHED_WEIGHTS or weights > max(4 * _CACHED_WEIGHTS, work / 4)


def is_pointwise(node: Node) -> bool:
    """Whether it is a plain product of matrices. Very few channels have faster kernels."""
    if not isinstance(node, Affine) or node.dense:
        return False
    is_thin = node.channels < _MIN_WINOGRAD_CHANNELS and node.positions > 1
    keeps_pixels = (node.out_height, node.out_width) == (node.height, node.width)
    return (
        (node.size, node.stride, node.pad) == (1, 1, 0)
        and keeps_pixels
        and node.pool == 1
        and not is_thin
    )


def _is_global_mean(node: Node) -> bool:
    return isinstance(node, Mixing) and node.is_global_mean


def serves_any_size(node: Node) -> bool:
    """Whether its kernels take their sizes from the call, and so are compiled once for all such
    nodes. They note choices only for a ReLU."""
    return is_pointwise(node) or _is_global_mean(node)


def _register_rows(total: int, most: int) -> int:
    """A tile height that wastes few rows of `total`; each tile costs about half a row more."""
    return min(range(1, most + 1), key=lambda rows: ceil(total / rows) * (rows + 0.5))


def _register_tile(depth: int, target: Target) -> tuple[int, int]:
    """The rows and vectors of a dense product's tile, for a target of this depth."""
    vectors = even_part(ceil(depth / target.lanes), target.registers // 8)
    # The sums, one panel row of weights and one broadcast input must all stay in registers.
    return min((target.registers - vectors - 1) // vectors, 14), vectors


def _has_winograd(node: Affine) -> bool:
    """On an image of one pixel it saves more to leave out the taps that meet only padding."""
    is_3x3 = (node.size, node.stride) == (3, 1) and node.pool <= 2
    return is_3x3 and node.height * node.width > 1 and node.channels >= _MIN_WINOGRAD_CHANNELS


def _square_cost(node: Affine, side: int) -> float:
    rows, columns = (ceil(each * node.pool / side) for each in node.out_shape[:2])
    span = side + node.size - 1
    return rows * columns * span**2 * _PLANE_COSTS[span]


def _square(node: Affine, demands: Demands) -> int:
    """A larger one of Winograd's squares takes fewer multiplications, unless it overhangs much. But
    its transforms cost more, and it rounds more."""
    if not _has_winograd(node):
        return 0
    sides = (2, 4) if demands.exact else range(2, 8, node.pool)
    return min(sides, key=partial(_square_cost, node))


def _square_of_2x2(node: Affine, demands: Demands) -> int:
    """Such filters gain only from the large squares, which are not exact."""
    if demands.exact or node.size != 2 or not _suits_chosen(node):
        return 0
    side = min((4, 6), key=partial(_square_cost, node))
    return side if _square_cost(node, side) < node.positions * node.size**2 else 0


def _convolve(node: Affine, direction: int, square: int, demands: Demands, target: Target) -> Build:
    """A `square` of 0 takes patches instead."""
    source, depth = node.channels, node.filters
    if direction == _TRANSPOSE:
        source, depth = depth, source
    rows, vectors = _register_tile(depth, target)
    rows = min(rows, 12) // 2 * 2
    tap_bytes = node.channels * node.filters * target.real_bytes
    sizes = {"DIRECTION": direction, "TILE_VECTORS": vectors, "TILE_ROWS": rows}
    if not square:
        streams = node.size**2 * tap_bytes >= _STREAMED_BYTES
        group = rows * ceil(96 / rows)
        return ["patches_convolve.c"], sizes | {"GROUP": group, "STREAMS": streams}

    plane_bytes = (square + node.size - 1) ** 2 * tap_bytes
    late = plane_bytes > _SPREAD_BYTES
    streams = _CACHED_PLANE_BYTES < plane_bytes <= _SPREAD_BYTES
    group = 64 if late else 24 if square == 2 or streams else 12
    panel = vectors * target.lanes
    most_panels = 5 if plane_bytes >= _STREAMED_BYTES and not late else 1
    block = max(count for count in range(1, most_panels + 1) if ceil(depth / panel) % count == 0)
    # A stretch of one panel takes half a first-level cache, or a quarter if it is spread late.
    stretch = (2**13 if late else 2**14) // (panel * target.real_bytes)
    stretch = min(stretch, 64) if late else stretch
    return ["winograd_convolve.c"], sizes | {
        "SQUARE": square,
        "GROUP": rows * ceil(group / rows),
        "BLOCK_PANELS": block,
        "STRETCH_VECTORS": even_part(ceil(source / target.lanes), stretch // target.lanes),
        "STREAMS": streams,
        "SPREADS_LATE": late,
        "FETCHES": demands.together,
        "CLEARS_BLANKS": direction == _FORWARD and square > 2 and demands.exact,
    }


def _forward(node: Affine, demands: Demands, target: Target) -> Build:
    if _has_winograd(node):
        exact = demands.exact and (node.pool > 1 or not demands.together)
        return _convolve(node, _FORWARD, 2 if exact else _square(node, demands), demands, target)
    if square := _square_of_2x2(node, demands):
        return _convolve(node, _FORWARD, square, demands, target)
    if node.size > _LARGEST_SMALL_FILTER or (demands.together and node.channels > 2 * target.lanes):
        return _convolve(node, _FORWARD, 0, demands, target)
    row_bytes = node.width * node.channels * node.stride * target.real_bytes
    run = target.registers - node.size - 1
    if node.stride == 1 and node.pool <= 2 and node.size >= 3 and run >= _LEAST_CHAINS:
        band = even_part(
            ceil(node.out_height * node.pool / 2), max(1, target.staged_bytes // (2 * row_bytes))
        )
        return ["rows_forward.c"], {"RUN": even_part(node.out_width * node.pool, run), "BAND": band}
    rows, vectors = _register_tile(node.filters, target)
    band = even_part(node.out_height, max(1, target.staged_bytes // (row_bytes * node.pool)))
    rows = _register_rows(node.out_width * node.pool, rows)
    return ["direct_forward.c"], {"TILE_VECTORS": vectors, "TILE_ROWS": rows, "BAND": band}


def _copies(node: Node, together: bool, blocks: int) -> int:
    """Of a sum that is cut into so many blocks."""
    return min(ceil(_WIDE_PARTS / blocks), ceil(node.positions / 64)) if together else 1


def pointwise_copies(node: Node, together: bool) -> int:
    """Its blocks shrink as the threads grow, which is cheap down to about this size."""
    return _copies(node, together, ceil(node.out_channels / 96) * ceil(node.depth / 512))


def _pointwise(node: Fused, target: Target) -> list[Build]:
    tile = {"TILE_ROWS": _POINTWISE_ROWS, "TILE_VECTORS": target.registers // 8}
    products = (
        ["pointwise_convolve.c", "pointwise_gradients.c"],
        tile | {"STRETCH": _POINTWISE_STRETCH},
    )
    return [products, (["pointwise_live.c"], {})] if node.relu else [products]


def _direct_sum(node: Affine, demands: Demands, target: Target) -> Build:
    rows, vectors = _register_tile(node.filters, target)
    return ["direct_weight_gradient.c", "wide_weight_gradient.c", *_ON_ANY_SUM], {
        "DIRECTION": _RESPOND,
        "TILE_ROWS": _register_rows(node.size * node.channels, rows),
        "TILE_VECTORS": vectors,
        "COPIES": _copies(node, demands.together, ceil(node.filters / (vectors * target.lanes))),
    }


def _wide_sum(node: Affine, demands: Demands, target: Target) -> Build:
    square = _square(node, demands)
    values, most_values, most_filters = (
        (node.channels, 64, 256) if square else (node.depth, 256, 128)
    )
    rows, vectors = _register_tile(values, target)
    panel = vectors * target.lanes
    panels = even_part(ceil(values / panel), max(1, most_values // panel))
    strip = target.lanes * ceil(min(max(16, 2 * rows), node.filters) / target.lanes)
    filters = strip * even_part(ceil(node.filters / strip), most_filters // strip)
    blocks = ceil(node.filters / filters) * ceil(values / panel / panels)
    blockwise = "winograd_weight_gradient.c" if square else "patches_weight_gradient.c"
    return [blockwise, "wide_weight_gradient.c", *_ON_ANY_SUM], {
        "DIRECTION": _RESPOND,
        "SQUARE": square,
        "TILE_ROWS": rows,
        "TILE_VECTORS": vectors,
        "STRIP": strip,
        "SUM_FILTERS": filters,
        "SUM_VECTORS": panels * vectors,
        "SUM_GROUP": 128 if square <= 2 else 64 if node.filters > 64 else 32,
        "FETCHES": demands.together,
        "COPIES": _copies(node, demands.together, blocks),
    }


def _suits_chosen(node: Affine) -> bool:
    """With no ReLU one unit in four is live, in every window alike."""
    is_small = node.size in (2, 3) and node.stride == 1
    return is_small and node.channels >= _MIN_WINOGRAD_CHANNELS and node.pool == 2 and not node.relu


def _chosen_sum(node: Affine, demands: Demands, target: Target) -> Build:
    filters = target.lanes * even_part(ceil(node.filters / target.lanes), 128 // target.lanes)
    vectors = even_part(ceil(node.channels / target.lanes), 64 // target.lanes)
    blocks = ceil(node.filters / filters) * ceil(node.channels / (vectors * target.lanes))
    return ["chosen_weight_gradient.c", "wide_weight_gradient.c", *_ON_ANY_SUM], {
        "DIRECTION": _RESPOND,
        "TILE_ROWS": gcd(target.lanes, target.registers // (16 if node.size == 3 else 8)),
        "TILE_VECTORS": 1,
        "SUM_FILTERS": filters,
        "SUM_VECTORS": vectors,
        "SUM_GROUP": ceil(_SUMMED_WINDOWS / node.out_width),
        "COPIES": _copies(node, demands.together, blocks),
    }


def _chosen(node: Affine, demands: Demands, target: Target) -> list[Build]:
    square = _square(node, demands) or _square_of_2x2(node, demands)
    respond = _convolve(node, _RESPOND, square, demands, target)
    builds = [_chosen_sum(node, demands, target), respond]
    if demands.passes_back:
        sizes = {"DIRECTION": _TRANSPOSE, "TILE_ROWS": 1, "TILE_VECTORS": 1}
        sizes["GROUP"] = ceil(_SPREAD_WINDOWS / node.windows)
        builds.append((["chosen_input_gradient.c"], sizes))
    return builds


def _wide(node: Affine, demands: Demands, target: Target) -> list[Build]:
    """Dense derivatives. Each has its own tile under the same names, so each is a library."""
    directions = [_RESPOND, _TRANSPOSE] if demands.passes_back else [_RESPOND]
    convolutions = [
        _convolve(node, direction, _square(node, demands), demands, target)
        for direction in directions
    ]
    is_thin = node.channels < _MIN_WINOGRAD_CHANNELS and 1 < node.size <= _LARGEST_SMALL_FILTER
    return [(_direct_sum if is_thin else _wide_sum)(node, demands, target), *convolutions]


def _suits_lanes(node: Affine, target: Target) -> bool:
    last_candidate = (node.pool - 1) * (node.stride * node.channels * node.pool + 1)
    if node.pool > 1 and not (target.permutes and last_candidate < target.lanes):
        return False
    return node.channels < target.lanes / 2 or node.channels <= 3


def _jacobian_tile(classes: int, vectors: int, target: Target) -> dict[str, int]:
    """Each vector takes a register for its patch, and one for each class's sum."""
    rows = even_part(classes, (target.registers - 4) // 2)
    most = (target.registers - 2) // (rows + 1)
    return {"JACOBIAN_ROWS": rows, "JACOBIAN_VECTORS": even_part(vectors, most)}


def _lanes(node: Affine, classes: int, target: Target) -> Build:
    vectors = min(2, ceil(node.filters / target.lanes))
    row = node.size * node.channels
    most_taps = (target.registers - 2 * vectors - 2) // vectors
    files = "lanes_layout.c lanes_respond.c lanes_weight_gradient.c lanes_explicit_jacobian.c"
    return files.split(), {
        **_jacobian_tile(classes, node.size * row, target),
        "LANE_VECTORS": vectors,
        "LANE_WINDOWS": _register_rows(node.out_width, (target.registers - 4) // (2 * vectors)),
        "LANE_TAPS": max(taps for taps in range(1, most_taps + 1) if row % taps == 0),
    }


def _suits_grouping(node: Affine, slab_vectors: int, target: Target) -> bool:
    """Whether a patch's sum fits the registers, and enough filters share each position's stores."""
    return node.size**2 * slab_vectors < target.registers and node.filters >= 8 * node.pool**2


def _suits_dense(node: Affine) -> bool:
    """Without pooling, Winograd's squares save more than leaving out the dead units does."""
    return _has_winograd(node) and node.pool == 1 and node.filters >= _MIN_WINOGRAD_CHANNELS


def _sparse(node: Affine, demands: Demands, target: Target) -> Build:
    classes = demands.classes
    # A slab that overflows the registers a little is read from cache, which beats halving it.
    most_vectors = max(1, 27 // node.size**2 if target.registers > 16 else 12 // node.size**2)
    vectors = even_part(ceil(node.channels / target.lanes), most_vectors)
    pixels = target.staged_bytes // (vectors * target.lanes * target.real_bytes)

    def reach(windows: int) -> int:
        return (windows * node.pool - 1) * node.stride + node.size

    def blocks(shape: tuple[int, int]) -> tuple[int, int]:
        count = ceil(node.out_height / shape[0]) * ceil(node.out_width / shape[1])
        return count, count * reach(shape[0]) * reach(shape[1])

    fitting = [
        (height, width)
        for height in range(1, min(node.out_height, 64) + 1)
        for width in range(1, min(node.out_width, 64) + 1)
        if reach(height) * reach(width) <= pixels
    ]
    height, width = min(fitting or [(1, 1)], key=blocks)
    files = ["sparse_layout.c", "sparse_respond.c", "sparse_weight_gradient.c"]
    files.append("sparse_explicit_jacobian.c")
    grouped = demands.passes_back and _suits_grouping(node, vectors, target)
    if demands.passes_back:
        files.append("sparse_grouped_input_gradient.c" if grouped else "sparse_input_gradient.c")
    if demands.passes_back and classes >= _MIN_JACOBIAN_ROWS:
        files.append("sparse_input_jacobian.c")
    tile = {
        "GROUPED": int(grouped),
        "SLAB_VECTORS": vectors,
        "BLOCK_HEIGHT": height,
        "BLOCK_WIDTH": width,
    }
    tile |= _jacobian_tile(classes, node.size**2 * vectors, target)
    pixel_tile = _jacobian_tile(classes, ceil(node.channels / target.lanes), target)
    tile["PIXEL_VECTORS"] = pixel_tile["JACOBIAN_VECTORS"]
    return files, tile


def _affine(node: Affine, demands: Demands, target: Target) -> list[Build]:
    if node.dense:
        files = (
            ["dense_layout.c", "dense_backward.c", "hadamard.c", "sample.c"]
            if demands.trains
            else []
        )
        return [(["dense_forward.c", *files], {"DENSE_TILE": target.registers // 8})]
    files, sizes = forward = _forward(node, demands, target)
    if not demands.trains:
        return [forward]
    if _suits_chosen(node):
        return [forward, *_chosen(node, demands, target)]
    if demands.together or _suits_dense(node) or node.size > _LARGEST_SMALL_FILTER:
        return [forward, *_wide(node, demands, target)]
    # The lane kernels have no input gradient.
    if not demands.passes_back and _suits_lanes(node, target):
        derivatives, tile = _lanes(node, demands.classes, target)
    else:
        derivatives, tile = _sparse(node, demands, target)
    return [([*files, *derivatives, *_ON_ANY_SUM], sizes | tile)]


def products(target: Target) -> Build:
    """Of matrices whose sizes are not known yet."""
    rows, vectors = _register_tile(target.registers * target.lanes, target)
    return ["products.c"], target.constants | {
        "TILE_ROWS": rows,
        "TILE_VECTORS": vectors,
        "MOST_DEPTH": 640,
    }


def gram(node: Fused, of_patches: bool, target: Target) -> Build:
    length = ceil((node.depth + 1 if of_patches else node.filters) / target.lanes)
    vectors = min(length, 2)
    panels = even_part(ceil(length / vectors), _GRAM_SQUARE // (vectors * target.lanes))
    tile = {
        "OF_PATCHES": of_patches,
        "TILE_VECTORS": vectors,
        "TILE_ROWS": gcd(vectors * target.lanes, target.registers // 2 // vectors),
        "SQUARE_VECTORS": panels * vectors,
    }
    return ["gram.c"], node.constants() | tile


def choose(node: Fused, demands: Demands, target: Target) -> list[Build]:
    """One for each library."""
    if is_pointwise(node):
        return _pointwise(node, target)
    if _is_global_mean(node):
        return [(["global_mean.c"], {})]
    builds = _affine(node, demands, target) if isinstance(node, Affine) else [(["mixing.c"], {})]
    shared = node.constants()
    return [
        (files, shared | sizes | ({"CLASSES": demands.classes} if "hadamard.c" in files else {}))
        for files, sizes in builds
    ]
