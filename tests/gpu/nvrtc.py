"""Compiles CUDA source with the real NVRTC, through the real CuPy wheel. It needs no GPU."""

import re
from functools import cache
from typing import NamedTuple

# What CuPy adds to the options of a RawModule (cupy/cuda/compiler.py).
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Limits(NamedTuple):
    max_threads: int
    shared_bytes: int
    synchronises: bool  # by a barrier or a shuffle
    restricts: bool  # whether it promises that its arrays do not overlap


class Compiled(NamedTuple):
    ptx: str
    cubin: bytes
    log: str
    symbols: dict[str, str]


@cache
def compile_source(source, options, names, architecture):
    return compile_anew(source, options, architecture, names)


def compile_anew(source, options, architecture, names=()):
    from cupy.cuda import nvrtc

    added = (each for each in CUPY_OPTIONS if each not in options)
    options = (*options, *added, f"-arch=sm_{architecture}", "--ptxas-options=-v")
    if nvrtc.getVersion() >= (12, 9):
        # Where there is a driver, a cached result would come with no report from ptxas.
        options += ("--no-cache",)
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    try:
        for name in names:
            nvrtc.addNameExpression(program, name)
        try:
            nvrtc.compileProgram(program, options)
        except nvrtc.NVRTCError:
            raise AssertionError(nvrtc.getProgramLog(program)) from None
        ptx, log = nvrtc.getPTX(program), nvrtc.getProgramLog(program)
        assert "ptxas" in log, "NVRTC gave no report from ptxas"
        symbols = {name: nvrtc.getLoweredName(program, name) for name in names}
        text = ptx if isinstance(ptx, str) else ptx.decode()
        return Compiled(text, nvrtc.getCUBIN(program), log, symbols)
    finally:
        nvrtc.destroyProgram(program)


def limits(source, compiled, name):
    symbol = compiled.symbols.get(name, name)
    bounds, body = re.search(
        rf"\.entry {symbol}\(.*?\)(.*?)\{{(.*?)(\.entry |$)", compiled.ptx, re.S
    ).groups()[:2]
    threads = re.search(r"\.maxntid (\d+)", bounds)
    usage = re.search(rf"entry function '{symbol}'.*?(Used [^\n]*)", compiled.log, re.S)[1]
    shared = re.search(r"(\d+) bytes smem", usage)
    declared = re.search(rf"\b{name.split('<')[0]}\(([^)]*)\)\s*\{{", source)
    return Limits(
        int(threads[1]) if threads else 1024,
        int(shared[1]) if shared else 0,
        re.search(r"\b(bar|barrier|shfl)\.", compiled.ptx if "call" in body else body) is not None,
        "__restrict__" in declared[1],
    )
