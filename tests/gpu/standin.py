"""A strict stand-in for `cupy` whose RawKernels run on the emulator.

It offers only names and keywords that the installed CuPy has, and counts what the host asks for.
"""

import importlib
import sys
import time
import types
from contextlib import contextmanager
from functools import cache, partial

import cupy as real_cupy
import numpy as np

from . import emulator
from .arrays import (
    Device,
    check_keywords,
    compute,
    machine,
    ndarray,
    new_array,
    on_current_device,
    unwrap,
)

_ON_DEVICE_ARRAYS = (
    "ascontiguousarray broadcast_to concatenate copyto exp "
    "isfinite log maximum sqrt stack take zeros_like"
)
_CREATORS = "arange eye ones zeros"


def asarray(a, dtype=None, blocking=False):
    if isinstance(a, ndarray) and a.device.id == machine.device:
        return a if dtype is None else a.astype(dtype, copy=False)
    if isinstance(a, ndarray):
        return new_array(np.asarray(a.emulated, dtype))
    values = np.asarray(a, dtype)
    machine.upload(values)
    machine.counts["waits"] += blocking
    return new_array(values)


def empty(shape, dtype=float):
    """Full of values that spoil any result that reads them."""
    return new_array(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 119, dtype))


def empty_pinned(shape, dtype=float):
    machine.pinned.append(np.empty(shape, dtype))
    return machine.pinned[-1]


_kernel = cache(emulator.Kernel)


class RawModule:
    def __init__(self, code, options, name_expressions):
        self._recipe = code, options, tuple(name_expressions)

    def get_function(self, name):
        kernel, device = _kernel(*self._recipe, name), machine.device

        def launch(grid, block, args):
            assert machine.device == device, "the kernel was loaded on another device"
            arrays = []
            args = unwrap(args, arrays)
            on_current_device(arrays)
            machine.launch()
            machine.counts[name] += 1
            turn = machine.counts[name] % len(emulator.ORDERS)
            kernel(grid, block, args, turn if machine.order is None else machine.order)

        return launch


class Stream:
    ptr = 0

    def __enter__(self):
        self._outer, machine.stream = machine.stream, self
        return self

    def __exit__(self, *error):
        machine.stream = self._outer

    def synchronize(self):
        machine.counts["waits"] += 1


class Event:
    def record(self):
        machine.counts["events"] += 1
        self.time, self.done = time.perf_counter(), False

    def synchronize(self):
        machine.counts["waits"] += 1
        self.done = True


def get_elapsed_time(start_event, end_event):
    assert end_event.done, "cudaErrorNotReady"
    return 1e3 * (end_event.time - start_event.time)


class MemoryPool:
    def free_bytes(self):
        return 0

    def get_limit(self):
        return 0

    def used_bytes(self):
        return machine.used


class LinearOperator:
    def __init__(self, shape, matvec, rmatvec, dtype):
        self.shape, self.matvec, self.rmatvec, self.dtype = shape, matvec, rmatvec, dtype


def _checked(real, own):
    if own in (ndarray, Device) or not callable(own):
        return own

    def call(*arguments, **keywords):
        check_keywords(real, keywords)
        return own(*arguments, **keywords)

    return call


def _module(name, **members):
    """Fails unless the installed CuPy has every member."""
    real, module = importlib.import_module(name), types.ModuleType(name)
    for key, own in members.items():
        setattr(module, key, _checked(getattr(real, key), own))
    return module


def _needing_device_arrays(name):
    def call(first, *arguments, **keywords):
        parts = first if isinstance(first, list | tuple) else [first]
        if not all(isinstance(part, ndarray) for part in parts):
            raise TypeError(f"cupy.{name} was given {type(first)}")
        return compute(getattr(np, name), first, *arguments, **keywords)

    return call


@cache
def modules():
    for own, real in [
        (Device, real_cupy.cuda.Device),
        (Event, real_cupy.cuda.Event),
        (MemoryPool, real_cupy.cuda.MemoryPool),
        (RawModule, real_cupy.RawModule),
    ]:
        assert all(hasattr(real, name) for name in vars(own) if not name.startswith("_"))
    runtime = _module(
        "cupy.cuda.runtime",
        getDeviceProperties=lambda device: {"name": b"emulated"},
        getDeviceCount=lambda: machine.device_count,
        memGetInfo=lambda: (
            machine.claimed_free or machine.capacity - machine.used,
            machine.capacity,
        ),
    )
    nvtx = _module(
        "cupy.cuda.nvtx",
        available=True,
        RangePush=lambda message: machine.ranges.append(message),
        RangePop=lambda: machine.ranges.append(None),
    )
    cuda = _module(
        "cupy.cuda",
        Device=Device,
        Event=Event,
        Stream=Stream,
        get_current_stream=lambda: machine.stream or Stream(),
        get_elapsed_time=get_elapsed_time,
        runtime=runtime,
        nvtx=nvtx,
    )
    cupy = _module(
        "cupy",
        __version__=real_cupy.__version__,
        ndarray=ndarray,
        RawModule=RawModule,
        asarray=asarray,
        empty=empty,
        empty_like=lambda prototype: empty(prototype.shape, prototype.dtype),
        from_dlpack=lambda x: x.exported,
        get_default_memory_pool=MemoryPool,
        cuda=cuda,
        linalg=_module("cupy.linalg", inv=partial(compute, np.linalg.inv)),
        **{name: partial(compute, getattr(np, name)) for name in _CREATORS.split()},
        **{name: _needing_device_arrays(name) for name in _ON_DEVICE_ARRAYS.split()},
    )
    cupyx = _module("cupyx", empty_pinned=empty_pinned)
    # The real one cannot be imported without cuBLAS; test_standin.py reads its source instead.
    operators = types.ModuleType("cupyx.scipy.sparse.linalg")
    operators.LinearOperator = LinearOperator
    return {module.__name__: module for module in (cupy, cuda, nvtx, runtime, cupyx, operators)}


@contextmanager
def installed():
    """`import cupy` gives the stand-in inside the block."""
    own = modules()
    real = {name: sys.modules[name] for name in own if name in sys.modules}
    machine.reset()
    sys.modules.update(own)
    try:
        yield machine
    finally:
        for name in own:
            del sys.modules[name]
        sys.modules.update(real)
