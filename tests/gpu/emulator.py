"""Builds CUDA source for emulator.h, and checks every launch before it runs."""

import ctypes
import hashlib
import math
import os
import pickle
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from . import nvrtc

HEADER = Path(__file__).with_name("emulator.h")
BUILD = Path(__file__).parents[2] / ".pytest_cache" / "emulator"
FORWARD, BACKWARD, SHUFFLED = ORDERS = range(3)
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
MAX_GRID, MAX_BLOCK, MAX_SHARED_BYTES = (2**31 - 1, 65535, 65535), (1024, 1024, 64), 48 * 1024


class LaunchError(AssertionError):
    """Not a RuntimeError, so that no handler in the product can take it for CuPy's."""


def _kept(recipe, make):
    """The file that `make` writes, shared with the other test processes."""
    path = BUILD / hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as work:
            make(Path(work, "new"))
            Path(work, "new").replace(path)
    return path


@cache
def _build(source, names):
    exports = "".join(f"EXPORT(launch_{k}, {name})\n" for k, name in enumerate(names))
    unit = f"{HEADER.read_text().replace('#pragma once', '')}\n{source}\n{exports}"
    sanitize = SANITIZERS if "asan" in os.environ.get("LD_PRELOAD", "") else []
    command = ["g++", "-std=c++17", "-O1", "-fPIC", "-shared", "-fcf-protection=none", *sanitize]

    def make(path):
        environment = os.environ | {"LD_PRELOAD": ""}
        subprocess.run(
            [*command, "-x", "c++", "-", "-o", path],
            input=unit.encode(),
            env=environment,
            check=True,
        )

    return ctypes.CDLL(str(_kept((unit, command), make)))


def _signature(source, options, names, name):
    def make(path):
        compiled = nvrtc.compile_source(source, options, names, 80)
        path.write_bytes(pickle.dumps(nvrtc.signature(compiled, name)))

    recipe = source, options, name, Path(nvrtc.__file__).read_text()
    return pickle.loads(_kept(recipe, make).read_bytes())


def _require(condition, message):
    if not condition:
        raise LaunchError(message)


class Kernel:
    def __init__(self, source, options, names, name):
        self.name = name
        self.signature = _signature(source, options, names, name)
        self._function = _build(source, names)[f"launch_{names.index(name)}"]
        self._function.restype = ctypes.c_char_p

    def _check_shape(self, grid, block):
        for shape, limits in ((grid, MAX_GRID), (block, MAX_BLOCK)):
            _require(type(shape) is tuple and 1 <= len(shape) <= 3, f"{shape} is no launch shape")
            within = all(1 <= size <= limit for size, limit in zip(shape, limits, strict=False))
            _require(within, f"{self.name}: {shape} is outside CUDA's limits")
        _require(math.prod(block) <= self.signature.max_threads, f"{self.name}: too many threads")
        _require(self.signature.shared_bytes <= MAX_SHARED_BYTES, "too much shared memory")

    def _check_arguments(self, arguments):
        parameters = self.signature.parameters
        _require(
            len(arguments) == len(parameters), f"{self.name} takes {len(parameters)} arguments"
        )
        arrays = []
        for place, (argument, parameter) in enumerate(zip(arguments, parameters, strict=True)):
            kind = np.ndarray if parameter.pointer else np.generic
            fits = isinstance(argument, kind) and argument.dtype == parameter.dtype
            _require(fits, f"{self.name}: argument {place} is {argument!r}, not {parameter}")
            if parameter.pointer:
                _require(argument.flags.c_contiguous, f"{self.name}: argument {place} is strided")
                for other, written in arrays:
                    clash = (written or parameter.written) and np.may_share_memory(argument, other)
                    _require(not clash, f"{self.name}: argument {place} breaks __restrict__")
                arrays.append((argument, parameter.written))

    def __call__(self, grid, block, arguments, order):
        self._check_shape(grid, block)
        self._check_arguments(arguments)
        values = [np.array(a.ctypes.data if isinstance(a, np.ndarray) else a) for a in arguments]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        shape = (ctypes.c_uint * 6)(*(*grid, 1, 1)[:3], *(*block, 1, 1)[:3])
        fault = self._function(shape, pointers, order, self.signature.synchronises)
        _require(fault is None, f"{self.name}: {fault}")
