"""Compiles the kernels in kernels/cuda with NVRTC, and launches them."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ... import machine

FILES = {
    "im2col.cu": ("im2col",),
    "col2im.cu": ("col2im",),
    "bias_relu_pool.cu": ("bias_relu_pool",),
    "pool_select.cu": ("pool_select",),
    "pool_scatter.cu": ("pool_scatter",),
    "hadamard.cu": ("hadamard",),
    "hadamard_transpose.cu": ("hadamard_transpose",),
    "cg_step.cu": ("cg_curvature", "cg_advance", "cg_turn"),
}
OPTIONS = ("--std=c++17",)
THREADS = 256  # as in common.cuh
CLASS_TILE = 10  # as in hadamard.cu
_WARP = 32
_MAX_GRID_Y = 65_535
_IMAGES_A_THREAD = 8
_BLOCKS_TO_FILL = 2048  # a large GPU, several times over


class Grid(NamedTuple):
    blocks: tuple[int, ...]
    threads: tuple[int, ...] = (THREADS,)


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def image_grid(images: int, values: int) -> Grid:
    """One thread a value along x, and images along y. A narrow layer puts several in a block."""
    width = min(THREADS, max(_WARP, 1 << (values - 1).bit_length()))
    height, across = THREADS // width, ceil_div(values, width)
    needed = ceil_div(images, height)
    down = max(ceil_div(needed, _IMAGES_A_THREAD), min(needed, ceil_div(_BLOCKS_TO_FILL, across)))
    return Grid((across, min(down, _MAX_GRID_Y)), (width, height))


def source(file: str) -> str:
    folder = machine.kernel_folder("cuda")
    return (folder / "common.cuh").read_text() + f'#line 1 "{file}"\n' + (folder / file).read_text()


def instance(kernel: str, dtype: np.dtype) -> str:
    return f"{kernel}<{'float' if dtype == np.float32 else 'double'}>"


@cache
def _compiled(cupy: Any, device: int, dtype: np.dtype, kernel: str) -> Any:
    file = next(file for file, kernels in FILES.items() if kernel in kernels)
    names = [instance(name, dtype) for name in FILES[file]]
    module = cupy.RawModule(code=source(file), options=OPTIONS, name_expressions=names)
    return module.get_function(instance(kernel, dtype))


def launch(
    cupy: Any, device: int, dtype: np.dtype, kernel: str, grid: Grid, *arguments: Any
) -> None:
    """On the current stream. A Python int goes as `int`; other scalars must be NumPy's.

    CuPy checks nothing here: it would pass a Python int as 64 bits, and a strided view as if whole.
    """
    for argument in arguments:
        if isinstance(argument, cupy.ndarray) and not argument.flags.c_contiguous:
            raise RuntimeError(f"{kernel} was given an array that is not contiguous")
    typed = tuple(np.int32(value) if isinstance(value, int) else value for value in arguments)
    _compiled(cupy, device, dtype, kernel)(grid.blocks, grid.threads, typed)
