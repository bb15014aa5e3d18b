import os

import pytest

from gpunewton import backends
from gpunewton.backends.cuda import gpu_present

from .gpu import emulator

# CuPy is bound to one driver on import, so a process has the real GPU or the emulated one.
REAL_GPU = gpu_present()
if not REAL_GPU and (emulator.available() or os.environ.get("GPUNEWTON_REQUIRE_EXTRAS")):
    emulator.install().visible = []


def _emulated():
    if REAL_GPU or not emulator.available():
        pytest.skip(f"the emulator needs Linux, no GPU, and {emulator.WHEEL}=={emulator.VERSION}")
    return emulator.plugged_in()


def _open(name):
    if name == "cuda" and not REAL_GPU:
        with _emulated():
            yield name
        return
    backends.select(name, "float32")  # a GPU that is there but broken fails here, and says why
    yield name


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    yield from _open(request.param)


@pytest.fixture(params=["cpu", "cuda"])
def fast_backend(request):
    yield from _open(request.param)


@pytest.fixture
def cupy():
    for _ in _open("cuda"):
        import cupy

        yield cupy


@pytest.fixture
def machine():
    """The emulated GPU, with its counters."""
    with _emulated() as emulated:
        yield emulated


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param
