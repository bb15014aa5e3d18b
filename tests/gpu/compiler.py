"""Builds CUDA source for emulator.h in NVRTC's place, and checks every launch before it is queued.

Source that CuPy did not generate also goes through the real NVRTC, which gives its limits.
"""

import ctypes
import hashlib
import json
import math
import os
import platform
import re
import shutil
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from tests.gpu import nvrtc
from tests.gpu.machine import require

HEADER = Path(__file__).with_name("emulator.h")
BUILD = Path(__file__).resolve().parents[2] / ".pytest_cache" / "emulator"
FORWARD, BACKWARD, SHUFFLED = ORDERS = range(3)
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
MAX_GRID, MAX_BLOCK, MAX_SHARED_BYTES = (2**31 - 1, 65535, 65535), (1024, 1024, 64), 48 * 1024
_FLAGS = ["-std=c++17", "-O1", "-fPIC", "-fcf-protection=none", "-fno-strict-aliasing", "-w"]
_FLAGS += ["-fsanitize=alignment"]  # emulator.h has its handler
_FLAGS += ["-fno-gnu-unique"]  # with -Bsymbolic, no two modules share a __shared__ array
_LINKING = ["-shared", "-Wl,-Bsymbolic", *["-fuse-ld=gold"] * bool(shutil.which("ld.gold"))]
_HALF_FLOATS = ["-mf16c"] * (platform.machine() == "x86_64")
_ASSEMBLY = re.compile(r'\basm(?: volatile)?\("([^"]*)"([^;]*)\);')

# The RawKernel that this thread is calling and its arguments, which the driver never sees.
calling = threading.local()


def kept(recipe, make, suffix=""):
    """The file that `make` writes, shared with the other test processes."""
    path = BUILD / (hashlib.sha256(repr(recipe).encode()).hexdigest()[:24] + suffix)
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as work:
            make(Path(work, "new"))
            Path(work, "new").replace(path)
    return path


def _limits(source, options, names, expressions):
    def make(path):
        compiled = nvrtc.compile_source(source, options, expressions, 80)
        path.write_text(json.dumps([nvrtc.limits(source, compiled, name) for name in names]))

    recipe = source, options, names, Path(nvrtc.__file__).read_text()
    return json.loads(kept(recipe, make).read_text())


def _as_call(statement):
    """Of instructions.h, for a statement of inline assembly. It takes as many lines."""
    name, _, rest = statement[1].rstrip(";").partition(" ")
    given = re.findall(r'"[=+]?\w"\(((?:[^()]|\([^()]*\))*)\)', statement[2])
    words = re.findall(r"%?\d+", rest)
    operands = [given[int(word[1:])] if word[0] == "%" else word for word in words]
    call = f"ptx::{name.replace('.', '_')}({', '.join(['__LINE__', *operands])});"
    return call + "\n" * statement[0].count("\n")


def _built(text, flags, subject, suffix=""):
    def make(path):
        path.with_name("unit").write_text(text)
        done = subprocess.run(
            ["g++", *flags, "unit", "-o", path],
            cwd=path.parent,
            env=os.environ | {"LD_PRELOAD": ""},
            capture_output=True,
            text=True,
        )
        require(done.returncode == 0, f"g++ cannot build {subject}:\n{done.stderr[:3000]}")

    return kept((text, flags), make, suffix)


def _precompiled(headers, flags):
    """What -include takes. Reading the headers anew is nearly half of a small module's build."""
    text = "\n".join(header.read_text() for header in headers)
    return _built(text, [*flags, "-x", "c++-header"], HEADER.name, ".gch").with_suffix("")


def compile_module(source, options, name_expressions):
    """Returns the image that `load` takes, and each name expression's symbol."""
    expressions = tuple(name_expressions or ())
    plain = re.findall(r'(?m)^\s*(?:\w*KERNEL|extern "C"\s+__global__\s+void)\s+(\w+)\(', source)
    names = (*expressions, *plain)
    # An environment that links to the same CuPy shares the builds.
    options = tuple(
        f"-I{Path(option[2:]).resolve()}" if option.startswith("-I") else option
        for option in options
        if option not in nvrtc.CUPY_OPTIONS
    )
    if "#include <cupy/carray.cuh>" in source:
        synchronises = re.search("__syncthreads|__shfl|__syncwarp", source) is not None
        limits = [nvrtc.Limits(1024, 0, synchronises, False)] * len(names)
    else:
        limits = _limits(source, options, names, expressions)
    # Its complex numbers, atomics and half floats need CUDA's own headers.
    source = re.sub(r"#include [<\"]cupy/(complex|atomics|float16|bfloat16)\.cuh[>\"]", "", source)
    exports = "".join(f"EXPORT({k}, {name})\n" for k, name in enumerate(names))
    source, assembled = _ASSEMBLY.subn(_as_call, source)
    headers = [HEADER, *[HEADER.with_name("instructions.h")] * bool(assembled)]
    flags = _FLAGS + _HALF_FLOATS * bool(assembled)
    flags += SANITIZERS if "asan" in os.environ.get("LD_PRELOAD", "") else []
    flags += ["-include", str(_precompiled(headers, flags))]
    flags += [each for each in options if each.startswith("-D") or each.endswith("_core/include")]
    library = _built(f"{source}\n{exports}", [*flags, *_LINKING, "-x", "c++"], names)
    image = {"path": str(library), "names": names, "limits": limits}
    return json.dumps(image).encode() + b"\0", {name: name for name in expressions}


@cache
def load(image):
    module = json.loads(image)
    library = ctypes.CDLL(module["path"])
    pairs = enumerate(zip(module["names"], module["limits"], strict=True))
    return {name: Kernel(library, k, name, nvrtc.Limits(*limits)) for k, (name, limits) in pairs}


class Parameter(ctypes.Structure):
    """As emulator.h describes one."""

    _fields_ = [(name, ctypes.c_int) for name in ("size", "pointer", "written", "kind", "item")]

    @property
    def dtype(self):
        return np.dtype(f"{chr(self.kind)}{self.item}") if self.kind else None


@dataclass
class Launch:
    kernel: "Kernel"
    shape: list
    values: list
    reads: list
    writes: list

    def run(self, order):
        pointers = (ctypes.c_void_p * len(self.values))(*map(ctypes.addressof, self.values))
        shape = (ctypes.c_uint * 6)(*self.shape)
        fault = self.kernel.function(shape, pointers, order, self.kernel.synchronises)
        require(fault is None, f"{self.kernel.name}: {fault and fault.decode()}")


class Kernel:
    def __init__(self, library, index, name, limits):
        self.name = name
        self.max_threads, self.shared_bytes, self.synchronises, self.restricts = limits
        self.function = library[f"launch_{index}"]
        self.function.restype = ctypes.c_char_p
        described = (Parameter * 64)()
        self.parameters = described[: library[f"parameters_{index}"](described)]

    def _check_types(self, arguments):
        """CuPy checks none of this."""
        count = len(self.parameters)
        require(len(arguments) == count, f"{self.name} takes {count} arguments")
        arrays = []
        for place, (argument, parameter) in enumerate(zip(arguments, self.parameters, strict=True)):
            if parameter.dtype is None or (argument is None and parameter.pointer):
                continue
            is_array = hasattr(argument, "__cuda_array_interface__")
            dtype = argument.dtype if is_array else np.asarray(argument).dtype
            require(
                (is_array, dtype) == (parameter.pointer, parameter.dtype),
                f"{self.name}: argument {place} is {type(argument).__name__} of {dtype}, "
                f"not {parameter.dtype}{'*' * parameter.pointer}",
            )
            if is_array:
                require(argument.flags.c_contiguous, f"{self.name}: argument {place} is strided")
                start, end = argument.data.ptr, argument.data.ptr + argument.nbytes
                for other_start, other_end, written in arrays:
                    clash = (
                        (written or parameter.written) and start < other_end and other_start < end
                    )
                    require(
                        not (clash and self.restricts),
                        f"{self.name}: argument {place} breaks __restrict__",
                    )
                arrays.append((start, end, parameter.written))

    def prepare(self, grid, block, shared_bytes, arguments):
        """Copies the arguments, as the driver does."""
        for shape, limits in ((grid, MAX_GRID), (block, MAX_BLOCK)):
            within = all(1 <= size <= limit for size, limit in zip(shape, limits, strict=True))
            require(within, f"{self.name}: {shape} is outside CUDA's limits")
        require(math.prod(block) <= self.max_threads, f"{self.name}: too many threads")
        require(self.shared_bytes + shared_bytes <= MAX_SHARED_BYTES, "too much shared memory")
        if getattr(calling, "arguments", None) is not None:
            self._check_types(calling.arguments)
        addresses = (ctypes.c_void_p * len(self.parameters)).from_address(arguments or 1)
        launch = Launch(self, [*grid, *block], [], [], [])
        for address, parameter in zip(addresses, self.parameters, strict=True):
            value = ctypes.string_at(address, parameter.size)
            launch.values.append(ctypes.create_string_buffer(value, parameter.size))
            if parameter.pointer and (start := int.from_bytes(value[:8], "little")):
                (launch.writes if parameter.written else launch.reads).append(start)
        return launch
