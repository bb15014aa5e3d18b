"""Puts the real CuPy wheel on the emulated machine. `install` must come before `import cupy`.

The hooks are private to CuPy, so its version is pinned.
"""

import ctypes
import gc
import importlib
import importlib.metadata
import os
import sys
from contextlib import contextmanager

from tests.gpu import capsules, compiler, nvrtc
from tests.gpu.driver import Driver
from tests.gpu.libraries import Cublas, Cusolver
from tests.gpu.machine import POISON, Machine

WHEEL, VERSION = "cupy-cuda12x", "14.3.0"
_machine = None


def available():
    try:
        return sys.platform == "linux" and importlib.metadata.version(WHEEL) == VERSION
    except importlib.metadata.PackageNotFoundError:
        return False


def _hook_compiler(cupy, machine):
    from cupy.cuda import _compiler_cache

    def compile_source(source, options, _arch, _file, expressions, log, *_):
        machine.counts["compilations"] += 1
        if log is not None:
            log.write("")
        return compiler.compile_module(source, options, expressions)

    class NoCache(_compiler_cache.KernelCacheBackend):
        def load(self, name):
            return None

        def save(self, name, cubin, source):
            pass

    cupy.cuda.compiler._compile_using_nvrtc_no_warning = compile_source
    cupy.cuda.compiler._preprocess = lambda *_: "emulated"
    # Never the cache of real kernels. With none, every process is a first use.
    folder = os.environ.get("CUPY_CACHE_DIR")
    cupy.cuda.compiler._set_kernel_cache_backend(
        _compiler_cache.DiskKernelCacheBackend(f"{folder}/emulated") if folder else NoCache()
    )


def _show_arguments_to_the_driver(cupy):
    class RawKernel(cupy.RawKernel):
        def __call__(self, grid, block, args, **options):
            # CuPy would raise an empty grid to one block.
            assert min(*grid, *block) > 0, f"{self.name}: an empty launch"
            compiler.calling.kernel = self
            compiler.calling.arguments = args
            try:
                super().__call__(grid, block, args, **options)
            finally:
                compiler.calling.arguments = None

    cupy.RawKernel = RawKernel


def _absent(_name):
    return 0


def install(devices=2, capacity=2**32):
    """The machine of this process, which the first call makes."""
    global _machine
    if _machine:
        return _machine
    assert available(), f"the emulator needs {WHEEL}=={VERSION} on Linux: the 'no-gpu' extra"
    assert "cupy" not in sys.modules, "CuPy was imported before the emulator was installed"
    driver = Driver(machine := Machine(devices, capacity))
    capsules.replace(machine, "cuda.bindings.cyruntime", driver, "cuda")
    capsules.replace(machine, "cuda.bindings.cydriver", driver, "cu")
    for module, library, prefix in (
        ("cycublas", Cublas, "cublas"),
        ("cycusolverDn", Cusolver, "cus"),
    ):
        capsules.replace(
            machine, f"nvmath.bindings.{module}", library(driver), prefix, library.FAULT
        )
    # An error of nvmath's asks NVIDIA's library for its text, unless that seems to have none.
    importlib.import_module("nvmath.bindings._internal.cublas")._inspect_function_pointer = _absent
    # CUB's reductions are machine code in the wheel, or need headers that g++ cannot read.
    os.environ["CUPY_ACCELERATORS"] = ""
    import cupy

    for name in ("cublas", "cusolver", "cusparse"):  # directly, or CuPy looks for NVIDIA's files
        importlib.import_module(f"cupy_backends.cuda.libs.{name}")
    _hook_compiler(cupy, machine)
    _show_arguments_to_the_driver(cupy)
    cupy.cuda.nvtx.RangePush = lambda message: machine.ranges.append(message)
    cupy.cuda.nvtx.RangePop = lambda: machine.ranges.append(None)
    machine.driver = driver
    # For a program that looks into the machine, and imports nothing from here.
    machine.calling = compiler.calling
    machine.compile_for_a_card = nvrtc.compile_anew
    cupy.emulated_machine = machine
    _machine = machine
    return machine


@contextmanager
def watching_the_pool(machine):
    """Spoils what the pool hands out, as that may hold right values from its last use."""
    import cupy

    class Hook(cupy.cuda.MemoryHook):
        def malloc_postprocess(self, mem_ptr, mem_size, **_):
            if mem_ptr and not machine.is_dry:
                machine.peak = max(machine.peak, cupy.get_default_memory_pool().used_bytes())
                stream = machine.driver.stream(cupy.cuda.get_current_stream().ptr)
                spoil = lambda: ctypes.memset(mem_ptr, POISON, mem_size)  # noqa: E731
                with capsules.LOCK:
                    machine.queue(stream, "an allocation", spoil)

    machine.peak = 0
    with Hook():
        yield


def held_bytes(machine):
    """What the driver holds once CuPy's own pools have given back all that is idle."""
    import cupy

    visible, machine.visible = machine.visible, list(range(machine.installed))
    for device in reversed(machine.visible):
        cupy.cuda.Device(device).use()
        cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    machine.visible = visible
    return +machine.used


def leaked_bytes(machine, before):
    """A full collection is slow, so it is made only where memory is still held."""
    for generation in (1, 2):
        gc.collect(generation)
        if not (leaked := held_bytes(machine) - before):
            break
    return leaked


@contextmanager
def plugged_in():
    """A fresh machine for one test. Outside it there is no device, so "auto" takes the CPU."""
    machine = install()
    before = held_bytes(machine)
    machine.reset()
    try:
        with watching_the_pool(machine):
            yield machine
        machine.finish_all()
        assert not machine.faults, machine.faults[0]
    finally:
        for stream in machine.all_streams():
            stream.pending.clear()
        machine.reset()
        leaked = leaked_bytes(machine, before)
        machine.visible = []
    assert not leaked, f"the driver still holds {dict(leaked)} bytes, by device"
