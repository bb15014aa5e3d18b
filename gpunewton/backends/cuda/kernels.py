"""The kernels in kernels/cuda: their sources, and the shapes of their launches."""

from __future__ import annotations

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from ...support import machine

OPTIONS = ("--std=c++17",)
THREADS = 256  # as in common.cuh
CLASS_TILE = 10  # as in hadamard.cu
WARP = 32
_MAX_GRID_Y = 65_535
_IMAGES_A_THREAD = 8
_BLOCKS_TO_FILL = 2048  # a large GPU, several times over
_C_TYPES = {"b1": "bool", "i1": "signed char", "u1": "unsigned char", "f4": "float", "f8": "double"}
for _size, _name in ((2, "short"), (4, "int"), (8, "long long")):
    _C_TYPES |= {f"i{_size}": _name, f"u{_size}": f"unsigned {_name}"}


class Grid(NamedTuple):
    blocks: tuple[int, ...]
    threads: tuple[int, ...] = (THREADS,)


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def image_grid(images: int, values: int) -> Grid:
    """One thread a value along x, and images along y. A narrow layer puts several in a block."""
    width = min(THREADS, max(WARP, 1 << (values - 1).bit_length()))
    height, across = THREADS // width, ceil_div(values, width)
    needed = ceil_div(images, height)
    down = max(ceil_div(needed, _IMAGES_A_THREAD), min(needed, ceil_div(_BLOCKS_TO_FILL, across)))
    return Grid((across, min(down, _MAX_GRID_Y)), (width, height))


def tally_grid(threads: int) -> Grid:
    """For a kernel that strides over its work: no more blocks than a tally has parts."""
    return Grid((min(ceil_div(threads, THREADS), THREADS),))


@cache
def files() -> dict[str, tuple[str, ...]]:
    """The kernels in each file."""
    declaration = re.compile(r"^KERNEL (\w+)\(", re.M)
    paths = sorted(machine.kernel_folder("cuda").glob("*.cu"))
    return {path.name: tuple(declaration.findall(path.read_text())) for path in paths}


def source(file: str, *types: np.dtype) -> str:
    """With `types` as T, and where the file needs them, Pixel and Wide."""
    folder, named = machine.kernel_folder("cuda"), zip(("T", "Pixel", "Wide"), types, strict=False)
    text = "".join(f"typedef {_C_TYPES[dtype.str[1:]]} {name};\n" for name, dtype in named)
    text += (folder / "common.cuh").read_text()
    return text + f'#line 1 "{file}"\n' + (folder / file).read_text()


def has_c_type(dtype: np.dtype) -> bool:
    return dtype.str[1:] in _C_TYPES
