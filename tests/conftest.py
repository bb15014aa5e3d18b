import os
import shlex
from pathlib import Path

import numpy as np
import pytest

from gpunewton import backends
from gpunewton.backends.cuda import gpu_present
from gpunewton.cli import main
from tests.card import Card
from tests.gpu import emulator
from tests.helpers import CONFIG, bars, with_torchvision

# Timing would make a run's kernels a matter of chance. The tests of the tuner turn it on.
os.environ["GPUNEWTON_TUNE"] = "first"
# No test reads or fills the user's cache of features. Those of the cache have one of their own.
os.environ["GPUNEWTON_FEATURE_CACHE"] = "off"

# CuPy is bound to one driver on import, so a process has the real GPU or the emulated one.
REAL_GPU = gpu_present()
if not REAL_GPU and (emulator.available() or os.environ.get("GPUNEWTON_REQUIRE_EXTRAS")):
    # A cache would hide compilations, and mix the sanitizers' builds with the others.
    os.environ.pop("CUPY_CACHE_DIR", None)
    emulator.install().visible = []


# The emulator builds each kernel twice, so `make test` takes it through these files alone.
QUICK_ON_THE_EMULATOR = {"test_emulator", "test_reference", "test_classifier", "test_solvers"}


def _takes_a_card(item):
    """Whether it runs on a real GPU where there is one."""
    values = item.callspec.params.values() if hasattr(item, "callspec") else ()
    takes_cuda = "cuda" in map(str, values) or "cupy" in item.fixturenames
    return takes_cuda and "machine" not in item.fixturenames


def _is_slow_on_the_emulator(item):
    if REAL_GPU or item.path.stem in QUICK_ON_THE_EMULATOR:
        return False
    takes_gpu = _takes_a_card(item) or "machine" in item.fixturenames
    return takes_gpu or item.path.stem in ("test_backend", "test_long_runs", "test_tuning")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _takes_a_card(item):
            item.add_marker(pytest.mark.gpu)
        if _is_slow_on_the_emulator(item):
            item.add_marker(pytest.mark.sweep)
        for mark in item.iter_markers("sweep_with"):
            if all(value in item.callspec.params.values() for value in mark.args):
                item.add_marker(pytest.mark.sweep)


class _Module(pytest.Module):
    """A test file that imports a package which is not installed is skipped."""

    def collect(self):
        try:
            return super().collect()
        except pytest.Collector.CollectError as error:
            cause = error.__cause__
            is_missing = isinstance(cause, ModuleNotFoundError) and "." not in cause.name
            if not is_missing or os.environ.get("GPUNEWTON_REQUIRE_EXTRAS"):
                raise
            pytest.skip(f"{cause.name} is not installed", allow_module_level=True)


def pytest_pycollect_makemodule(module_path, parent):
    return _Module.from_parent(parent, path=module_path)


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
def card(cupy, monkeypatch):
    """The real GPU or else the emulated one, on the plain path."""
    monkeypatch.setenv("GPUNEWTON_TUNE", "off")
    return Card(cupy, monkeypatch, None if REAL_GPU else emulator.install())


@pytest.fixture
def tuned_card(card, monkeypatch):
    monkeypatch.setenv("GPUNEWTON_TUNE", "first")
    return card


@pytest.fixture
def machine(monkeypatch):
    """The emulated GPU, for its driver's counts and faults, on the plain path."""
    monkeypatch.setenv("GPUNEWTON_TUNE", "off")
    with _emulated() as emulated:
        yield emulated


@pytest.fixture
def tuned_machine(machine, monkeypatch):
    monkeypatch.setenv("GPUNEWTON_TUNE", "first")
    return machine


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, Y = bars()
    Path("net.config").write_text(CONFIG)
    np.savez("data.npz", x_train=X, y_train=Y, x_test=X[:10], y_test=Y[:10])


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        try:
            assert main(shlex.split(line)) == status, capsys.readouterr().err
        except SystemExit as stop:
            assert stop.code == status
        return capsys.readouterr()

    return command


@pytest.fixture
def timm():
    return with_torchvision("timm")
