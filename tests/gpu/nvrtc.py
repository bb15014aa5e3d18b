"""Compiles CUDA source with the real NVRTC, through the real CuPy wheel. It needs no GPU."""

import ctypes
import re
from functools import cache
from typing import NamedTuple

import cupy
import numpy as np

# What CuPy adds to the options of a RawModule (cupy/cuda/compiler.py).
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")
C_TYPES = {
    "float": np.float32,
    "double": np.float64,
    "short": np.int16,
    "int": np.int32,
    "long long": np.int64,
}
cupy.cuda.nvrtc.getVersion()  # loads the library now, while `import cupy` still gives the real one


class Parameter(NamedTuple):
    dtype: np.dtype
    pointer: bool
    written: bool


class Signature(NamedTuple):
    parameters: list[Parameter]
    max_threads: int
    shared_bytes: int
    synchronises: bool  # by a barrier or a shuffle, in any kernel of its file


class Compiled(NamedTuple):
    ptx: str
    log: str
    symbols: dict[str, str]


@cache
def compile_source(source, options, names, architecture):
    nvrtc = cupy.cuda.nvrtc
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    try:
        for name in names:
            nvrtc.addNameExpression(program, name)
        report = "--ptxas-options=-v"
        try:
            nvrtc.compileProgram(
                program, (*options, *CUPY_OPTIONS, f"-arch=sm_{architecture}", report)
            )
        except nvrtc.NVRTCError:
            raise AssertionError(nvrtc.getProgramLog(program)) from None
        assert nvrtc.getCUBIN(program)
        ptx = nvrtc.getPTX(program)
        symbols = {name: nvrtc.getLoweredName(program, name) for name in names}
        return Compiled(
            ptx if isinstance(ptx, str) else ptx.decode(), nvrtc.getProgramLog(program), symbols
        )
    finally:
        nvrtc.destroyProgram(program)


def _demangle(symbol):
    demangle = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
    demangle.restype = ctypes.c_char_p
    return demangle(symbol.encode(), None, None, None).decode()


def signature(compiled, name):
    """Types from the compiled symbol, checked against the widths in the PTX."""
    symbol = compiled.symbols[name]
    parameters = []
    for text in re.search(r"\((.*)\)", _demangle(symbol))[1].split(", "):
        dtype = np.dtype(C_TYPES[text.removesuffix("*").removesuffix(" const")])
        parameters.append(Parameter(dtype, text.endswith("*"), not text.endswith("const*")))
    declared, bounds = re.search(rf"\.entry {symbol}\((.*?)\)(.*?)\{{", compiled.ptx, re.S).groups()
    widths = [int(bits) // 8 for bits in re.findall(r"\.param \.[a-z](\d+)", declared)]
    assert widths == [8 if p.pointer else p.dtype.itemsize for p in parameters]
    threads = re.search(r"\.maxntid (\d+)", bounds)
    usage = re.search(rf"entry function '{symbol}'.*?(Used [^\n]*)", compiled.log, re.S)[1]
    synchronises = re.search(r"\b(bar|barrier|shfl)\.", compiled.ptx) is not None
    shared = re.search(r"(\d+) bytes smem", usage)
    return Signature(
        parameters,
        int(threads[1]) if threads else 1024,
        int(shared[1]) if shared else 0,
        synchronises,
    )
