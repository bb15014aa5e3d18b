"""The CUDA sources: through the real compiler, under sanitizers, and with their bodies removed."""

import re
from pathlib import Path

import cupy as real_cupy
import numpy as np
import pytest

import gpunewton as gn
from gpunewton import machine as host
from gpunewton.backends.cuda import kernels
from gpunewton.cli import doctor

from ..comparison import results
from ..helpers import NET, problem, python, sanitized
from . import emulator, nvrtc

KERNELS = [kernel for names in kernels.FILES.values() for kernel in names]


def test_every_kernel_on_disk_is_listed():
    found = {
        path.name: tuple(re.findall(r"^KERNEL (\w+)", path.read_text(), re.M))
        for path in host.kernel_folder("cuda").glob("*.cu")
    }
    assert found == kernels.FILES


def test_constants_agree_with_the_sources():
    assert f"THREADS = {kernels.THREADS}," in kernels.source("hadamard.cu")
    assert f"CLASS_TILE = {kernels.CLASS_TILE};" in kernels.source("hadamard.cu")
    compiler = Path(real_cupy.cuda.compiler.__file__).read_text()
    assert all(option in compiler for option in nvrtc.CUPY_OPTIONS)


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("file", kernels.FILES)
def test_compiles_without_spills_or_atomics(file, architecture, dtype):
    names = tuple(kernels.instance(kernel, np.dtype(dtype)) for kernel in kernels.FILES[file])
    compiled = nvrtc.compile_source(kernels.source(file), kernels.OPTIONS, names, architecture)
    usage = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", compiled.log
    )
    assert len(usage) >= len(names) and set(usage) == {("0", "0", "0")}
    assert "warning" not in compiled.log
    assert not re.search(r"\b(atom|red)\.", compiled.ptx)


def test_under_address_and_undefined_behaviour_sanitizers():
    python("-m", "tests.comparison", "cuda", **sanitized())


def test_results_are_the_same_in_every_order_of_threads(machine):
    net = gn.Network((12, 10, 3), [gn.Conv(13, 3, pool=2), gn.Conv(14, 3), gn.Dense(11)])
    X, outcomes = np.random.default_rng(0).standard_normal((3, 12, 10, 3)), []
    for machine.order in emulator.ORDERS:
        found = results(net, X, "cuda", "float32", net.init(), "squared")
        found.append(gn.Newton(1, 1.0, 3).minimize(problem("cuda", "float32"), NET.init()).theta)
        outcomes.append(np.concatenate([gn.arrays.to_host(part).ravel() for part in found]))
    assert all(np.array_equal(outcome, outcomes[0]) for outcome in outcomes)
    assert all(machine.counts[f"{kernel}<float>"] for kernel in KERNELS)


@pytest.mark.parametrize("kernel", KERNELS)
def test_an_empty_kernel_is_noticed(machine, monkeypatch, kernel):
    expected = doctor._results("numpy", "float64")
    assert doctor._largest_error("cuda", "float32", expected) < 1e-4
    launch = kernels.launch
    monkeypatch.setattr(kernels, "launch", lambda *call: call[3] == kernel or launch(*call))
    try:
        error = doctor._largest_error("cuda", "float32", expected)
    except ValueError:  # the objective is NaN
        error = np.nan
    assert not error < 1e-2


@pytest.mark.parametrize("images", [1, 9, 4096, 10**7, 2**33])
@pytest.mark.parametrize("values", [1, 33, 256, 70_000, 2**31 - 1])
def test_grids_stay_within_cudas_limits(images, values):
    (across, down), (width, height) = kernels.image_grid(images, values)
    assert 1 <= down <= 65_535 and width * height == kernels.THREADS and width % 32 == 0
    assert values <= across * width < values + width < 2**32


def test_images_past_two_to_the_31_elements(tmp_path):
    """The last of many large images, in a sparse file; a grid of one block takes one column."""
    images, inputs = 5, 2**29 + 8
    source = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=(images, inputs))
    source[:, -1] = np.arange(1, 6)
    table, patches = np.array([inputs - 1, -1], np.int32), np.full((images, 2), np.nan, np.float32)
    name = "im2col<float>"
    kernel = emulator.Kernel(kernels.source("im2col.cu"), kernels.OPTIONS, (name,), name)
    kernel(
        (1, 1),
        (32, 2),
        (source, table, patches, np.int64(images), np.int32(2), np.int32(inputs)),
        0,
    )
    assert patches.tolist() == [[k, 0] for k in range(1, 6)]
