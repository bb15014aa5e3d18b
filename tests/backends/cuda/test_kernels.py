"""The CUDA sources: through the real compiler, under sanitizers, and with their bodies removed."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda import candidates, gpu, kernels, tensor_cores
from gpunewton.backends.fused_nodes import Affine
from gpunewton.backends.fusing import fuse
from gpunewton.cli import doctor, doctor_checks
from gpunewton.support import machine as host
from gpunewton.support.arrays import to_host
from tests.comparison import MODERN
from tests.gpu import compiler, nvrtc
from tests.helpers import EMULATED, python, sanitized

FLOAT = np.dtype("float32")
SOURCES = "".join(file.read_text() for file in host.kernel_folder("cuda").glob("*.cu"))
KERNELS = sorted(set(re.findall(r"(?m)^\w*KERNEL (\w+)\(", SOURCES)))


def modules_of(net, dtype, monkeypatch):
    """Those that a job on this network compiles."""
    modules = []
    monkeypatch.setattr(gpu.Gpu, "compile", lambda _, own, threads: modules.extend(own))
    gn.backends.select("cuda", dtype).foresee(net, None, 0, np.dtype("uint8"), net.in_training())
    assert modules
    return modules


def test_constants_agree_with_the_sources(machine):
    import cupy

    assert f"CLASS_TILE = {kernels.CLASS_TILE};" in kernels._text("node.cuh")
    assert f"THREADS = {kernels.THREADS}," in kernels.shared_module(FLOAT).source()
    assert f"enum : int {{ {', '.join(gn.nn.losses.LOSSES).upper()} }}" in SOURCES
    text = Path(cupy.cuda.compiler.__file__).read_text()
    assert all(option in text for option in nvrtc.CUPY_OPTIONS)


def test_the_report_of_ptxas_is_not_lost_to_nvrtcs_cache(machine, monkeypatch):
    """NVRTC caches only where there is a driver, so its empty log is put on here."""
    import cupy

    library, asked = cupy.cuda.nvrtc, []
    compile_program, log = library.compileProgram, library.getProgramLog
    monkeypatch.setattr(
        library, "compileProgram", lambda p, o: (asked.extend(o), compile_program(p, o))
    )
    cached = lambda: library.getVersion() >= (12, 9) and "--no-cache" not in asked  # noqa: E731
    monkeypatch.setattr(library, "getProgramLog", lambda program: "" if cached() else log(program))
    assert "spill" in nvrtc.compile_source('extern "C" __global__ void none() {}', (), (), 80).log


@pytest.mark.parametrize(
    ("dtype", "architecture"),
    [
        ("float32", 80),
        ("float64", 80),
        *(pytest.param("float32", each, marks=pytest.mark.sweep) for each in (75, 90, 120)),
        *(pytest.param("float64", each, marks=pytest.mark.thorough) for each in (75, 90, 120)),
    ],
)
def test_compiles_without_spills_or_atomics(tuned_machine, monkeypatch, architecture, dtype):
    real = np.dtype(dtype)
    layers = [gn.Conv(32, 5, pool=2), gn.MaxPool(3, 1, 1), gn.Conv(64, 3, pool=2), gn.Dense(10)]
    modules = [kernels.vector_module(real), kernels.gap_module(real), kernels.folding_module(real)]
    normalised = [gn.BatchNorm(), gn.Activation("gelu"), gn.Dense(10)]
    for net in gn.Network((14, 14, 1), layers), gn.Network((15, 15, 64), normalised), MODERN:
        modules += modules_of(net, dtype, monkeypatch)
    if dtype == "float32":
        wide = gn.Network((8, 8, 96), [gn.Conv(96, 1), gn.Conv(128, 3, pool=2), gn.Dense(2)])
        card = SimpleNamespace(architecture=architecture)
        checks = tensor_cores.checks(fuse(wide).nodes[1], candidates.Role(True, True), card)
        modules += [module for each in checks for module in each.modules]
    for module in dict.fromkeys(modules):
        compiled = nvrtc.compile_source(module.source(), kernels.OPTIONS, (), architecture)
        usage = re.findall(
            r"for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill", compiled.log
        )
        assert usage
        for name, *sizes in usage:
            # These give up a few registers for a third resident block.
            assert max(map(int, sizes)) <= (64 if name.startswith("gathered") else 0), compiled.log
        assert "warning" not in compiled.log
        assert not re.search(r"\b(atom|red)\.", compiled.ptx)


@pytest.mark.sweep
def test_under_address_and_undefined_behaviour_sanitizers(machine):
    python(*EMULATED, "-m", "tests.comparison", "cuda", **sanitized())


def test_results_repeat_exactly(card):
    checks = doctor_checks.checks("cuda", "float32").values()
    first, second = ([to_host(check()) for check in checks] for _ in "12")
    assert all(map(np.array_equal, first, second))


def test_results_are_the_same_in_every_order_of_threads(machine):
    outcomes = []
    for machine.order in compiler.ORDERS:
        found = [check() for check in doctor_checks.checks("cuda", "float32").values()]
        outcomes.append(np.concatenate([to_host(part).ravel() for part in found]))
    assert all(np.array_equal(outcome, outcomes[0]) for outcome in outcomes)
    assert not [kernel for kernel in KERNELS if not machine.kernels[kernel]]


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore")
def test_doctor_notices_any_empty_kernel(machine, monkeypatch):
    expected = {
        name: to_host(job()) for name, job in doctor_checks.checks("numpy", "float64").items()
    }
    checks, launch, users = doctor_checks.checks("cuda", "float32"), gpu.Gpu.launch, {}
    for name, check in checks.items():
        before = machine.kernels.copy()
        check()
        users[name] = machine.kernels - before
    for kernel in KERNELS:
        monkeypatch.setattr(
            gpu.Gpu, "launch", lambda *call, kernel=kernel: call[2] == kernel or launch(*call)
        )
        results = (
            doctor._result(checks[n], expected[n], 1e-2) for n in checks if kernel in users[n]
        )
        assert not all(result["passed"] for result in results), kernel


@pytest.mark.parametrize("images", [1, 9, 4096, 10**7, 2**33])
@pytest.mark.parametrize("values", [1, 33, 256, 70_000, 2**31 - 1])
def test_grids_stay_within_cudas_limits(images, values):
    (across, down), (width, height) = kernels.image_grid(images, values)
    assert 1 <= down <= 65_535 and width * height == kernels.THREADS and width % 32 == 0
    assert values <= across * width < values + width < 2**32


def test_images_past_two_to_the_31_elements(machine, monkeypatch, tmp_path):
    """The last of many large images, in a sparse file; a grid of one block takes one column."""
    import cupy

    images, inputs = 5, 2**29 + 8
    source = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=(images, inputs))
    source[:, -1] = np.arange(1, 6)
    monkeypatch.setattr(machine, "operand", lambda *_: (0, 0))
    memory = cupy.cuda.UnownedMemory(source.ctypes.data, source.nbytes, source, 0)
    placed = cupy.ndarray(source.shape, FLOAT, cupy.cuda.MemoryPointer(memory, 0))
    table, patches = cupy.array([inputs - 1, -1], np.int32), cupy.empty((images, 2), FLOAT)
    node = Affine(
        name="",
        index=0,
        layer=0,
        source=-1,
        offset=0,
        width=inputs,
        channels=1,
        filters=1,
        out_width=2,
    )
    module, grid = kernels.node_module(node, FLOAT, "im2col"), kernels.Grid((1, 1), (32, 2))
    gpu.Gpu(cupy, 0).launch(module, "im2col", grid, placed, table, patches, np.int64(images))
    assert patches.tolist() == [[k, 0] for k in range(1, 6)]
