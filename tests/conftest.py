import pytest

from gpunewton import backends
from gpunewton.backends.base import BackendUnavailable
from gpunewton.backends.cuda import driver_present

from .helpers import emulated_gpu


def _real_gpu():
    if not driver_present():
        pytest.skip("no NVIDIA GPU")
    try:
        backends.select("cuda", "float32")
    except BackendUnavailable as reason:
        pytest.skip(str(reason))


def _open(kind):
    if kind == "emulated":
        with emulated_gpu():
            yield "cuda"
        return
    if kind == "gpu":
        _real_gpu()
    yield "cuda" if kind == "gpu" else kind


@pytest.fixture(params=["numpy", "cpu", "emulated", "gpu"])
def backend(request):
    yield from _open(request.param)


@pytest.fixture(params=["cpu", "emulated", "gpu"])
def fast_backend(request):
    yield from _open(request.param)


@pytest.fixture(params=["emulated", "gpu"])
def cupy(request):
    for _ in _open(request.param):
        import cupy

        yield cupy


@pytest.fixture
def machine():
    """The emulated GPU, with its counters."""
    with emulated_gpu() as emulated:
        yield emulated


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param
