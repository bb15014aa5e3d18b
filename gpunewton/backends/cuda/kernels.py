"""The kernels in kernels/cuda: their sources, and the shapes of their launches."""

from __future__ import annotations

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from ...support import machine
from ...support.arrays import Array
from ...support.formulas import Rule
from ..fused_nodes import Fused

OPTIONS = ("--std=c++17",)
THREADS = 256  # as in common.cuh
WARP = 32
CLASS_TILE = 10  # as in node.cuh
PACK_BYTES = 16  # that a kernel may load at once
_MAX_GRID_Y = 65_535
_IMAGES_A_THREAD = 8
_BLOCKS_TO_FILL = 2048  # a large GPU, several times over
_C_TYPES = {"b1": "bool", "i1": "signed char", "u1": "unsigned char", "f4": "float", "f8": "double"}
for _size, _name in ((2, "short"), (4, "int"), (8, "long long")):
    _C_TYPES |= {f"i{_size}": _name, f"u{_size}": f"unsigned {_name}"}

Argument = Array  # of a kernel: an array, None for null, a Python int for `int`, or a NumPy scalar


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
def _text(file: str) -> str:
    return f'#line 1 "{file}"\n' + (machine.kernel_folder("cuda") / file).read_text()


class Module(NamedTuple):
    """Files that are compiled as one, with `types` as T, and where they need them, Pixel and
    Wide."""

    files: tuple[str, ...]
    types: tuple[np.dtype, ...]
    constants: tuple[tuple[str, int], ...] = ()
    generated: str = ""  # code that may use formulas.cuh, and that the files may use

    def source(self) -> str:
        named = zip(("T", "Pixel", "Wide"), self.types, strict=False)
        text = "".join(f"typedef {_C_TYPES[dtype.str[1:]]} {name};\n" for name, dtype in named)
        text += "".join(f"#define {name} {int(value)}\n" for name, value in self.constants)
        text += _text("common.cuh")
        if self.generated:
            text += _text("formulas.cuh") + self.generated
        return text + "".join(map(_text, self.files))


@cache
def kernels_in(module: Module) -> list[str]:
    return re.findall(r"(?m)^\w*KERNEL (\w+)\(", module.source())


def vector_module(dtype: np.dtype) -> Module:
    """It is kept small, as a device tries it before anything else can be compiled."""
    return Module(("vectors.cu",), (dtype,))


def shared_module(dtype: np.dtype) -> Module:
    """The other kernels that are the same for every network."""
    names = "damp_factor loss augment add_parts kronecker_product column_moments"
    return Module(tuple(f"{name}.cu" for name in names.split()), (dtype,))


def gap_module(dtype: np.dtype) -> Module:
    return Module(("largest_gap.cu",), (dtype,))


def folding_module(dtype: np.dtype) -> Module:
    return Module(("folding.cu",), (dtype,))


def loading_module(dtype: np.dtype, pixels: np.dtype) -> Module:
    return Module(("load_images.cu",), (dtype, pixels, np.promote_types(pixels, dtype)))


def _update_kernel(rule: Rule) -> str:
    """It takes the rule's arguments, with a length after each tally and one at the end."""
    parameters, tallies = "", ""
    for place, kind in enumerate(rule.kinds):
        if kind == "Vector":
            parameters += f"{'' if place < rule.result_count else 'const '}T* a{place}, "
        elif kind == "Number":
            parameters += f"double a{place}, "
        else:
            parameters += f"const double* tally{place}, int parts{place}, "
            tallies += f"    const double a{place} = value_of(tally{place}, parts{place});\n"
    formula = f"namespace of_{rule.name} {{\n{rule.c_function}}}\n"
    head = f"KERNEL {rule.name}({parameters}index_t length)"
    loop = f"    FOR_EACH_ELEMENT(i, length) of_{rule.name}::{rule.c_call()}\n"
    return f"{formula}{head} {{\n{tallies}{loop}}}\n"


@cache
def updates_module(dtype: np.dtype) -> Module:
    """All the library's updates in one, so that it can be compiled before a solver asks."""
    rules = sorted(Rule.updates, key=lambda rule: rule.name)
    return Module((), (dtype,), generated="".join(map(_update_kernel, rules)))


@cache
def update_module(rule: Rule, dtype: np.dtype) -> Module:
    together = updates_module(dtype)
    kernel = _update_kernel(rule)
    return together if kernel in together.generated else Module((), (dtype,), generated=kernel)


def class_grid(images: int, classes: int) -> Grid:
    """A block for each image and tile of classes."""
    return Grid((images, ceil_div(classes, CLASS_TILE)))


def node_module(node: Fused, dtype: np.dtype, files: str, **sizes: int) -> Module:
    constants = node.constants() | sizes
    names = (name if "." in name else f"{name}.cu" for name in files.split())
    return Module(("node.cuh", *names), (dtype,), tuple(constants.items()))


def widest(length: int, dtype: np.dtype) -> int:
    """As in common.cuh."""
    return next(count for count in (PACK_BYTES // dtype.itemsize, 2, 1) if length % count == 0)


def has_c_type(dtype: np.dtype) -> bool:
    return dtype.str[1:] in _C_TYPES
