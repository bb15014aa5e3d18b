"""The C kernels under other builds, and how they are compiled, cached and threaded."""

import multiprocessing
import os
import platform
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import gpunewton as gn
from gpunewton.backends.cpu.library import Kernel
from gpunewton.backends.cpu.planning import Buffer, Kind, PlannedCall, plan
from gpunewton.backends.cpu.recycling import Recycler
from gpunewton.backends.cpu.signatures import BY_KERNEL
from gpunewton.backends.fusing import fuse
from gpunewton.solvers.adam import adam_step
from gpunewton.solvers.sgd import momentum_step
from gpunewton.support import machine
from tests.comparison import compare
from tests.helpers import NET, assert_close, optional, problem, python, sanitized

x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 CPU")
LINEAR = """
import gpunewton as gn, numpy as np, sys
net = gn.Network((1, 2, 1), [gn.Dense(2)])
for _ in range(2):
    f = gn.Objective(net, np.ones((1, 1, 2)), [0], "squared", backend=sys.argv[1])
print(f.backend.name, f.value(np.ones(6)))
"""


@pytest.mark.sweep
def test_under_address_and_undefined_behaviour_sanitizers():
    flags = "-march=native -O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
    python("-m", "tests.comparison", "cpu", "wide", CC="gcc", GPUNEWTON_CFLAGS=flags, **sanitized())


@pytest.mark.sweep
@pytest.mark.parametrize("aligns", [False, True])
def test_the_sanitizer_sees_a_planted_overrun_once_the_buffers_lose_their_margin(aligns):
    """The kernel is told of one pixel more than the result has room for."""
    code = f"""
import numpy as np, gpunewton as gn
from gpunewton.backends import cpu
cpu.library.aligns_buffers = {aligns}
device = gn.backends.select("cpu", "float32")
node = gn.Network((1, 4, 1), [gn.Activation("tanh"), gn.Dense(1)]).nodes[0]
(operation,) = device.compile([node], 0, 1)
device.result = lambda *shape: cpu.Deferred((1, 3), np.float32)
device.run(lambda: operation.apply(None, [np.ones((1, 4), np.float32)], False, False))"""
    flags = "-O1 -fsanitize=address"
    done = python("-c", code, check=False, CC="gcc", GPUNEWTON_CFLAGS=flags, **sanitized())
    assert ("heap-buffer-overflow" in done.stderr) == (not aligns), done.stderr
    assert (done.returncode == 0) == aligns


@x86
def test_subnormals_are_zero_in_the_kernels_alone(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    net, theta = gn.Network((1, 1, 1), [gn.Dense(2)]), np.float32([1e-40, 1e-37, 0, 0])
    f = gn.Objective(net, np.full((500, 1, 1), 1e30), [0] * 500, backend="cpu")
    np.testing.assert_allclose(f.outputs(theta), [[0, 1e-7]] * 500, rtol=1e-6)
    assert theta[0] * np.float32(1e30) == pytest.approx(1e-10, rel=1e-3, abs=0)


@x86
@pytest.mark.parametrize(("target", "bits"), [("x86-64-v3", 256), ("x86-64", 128)])
@pytest.mark.sweep
def test_built_for_older_cpus(target, bits):
    if bits == 256 and "avx2" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("this CPU has no AVX2")
    assert (
        f"{bits}-bit"
        in python("-m", "tests.comparison", "cpu", GPUNEWTON_CFLAGS=f"-march={target}").stdout
    )


@x86
@pytest.mark.sweep
def test_grouped_input_gradient_over_several_blocks():
    code = """
import gpunewton as gn
from gpunewton.backends.cpu import tiling
from gpunewton.backends.fusing import fuse
from tests.comparison import compare
net = gn.Network((45, 50, 2), [gn.Conv(19, 1), gn.Conv(83, 3, stride=2, pool=2), gn.Dense(3)])
role = tiling.Demands(3, True, True, False)
((files, sizes),) = tiling.choose(fuse(net).nodes[1], role, tiling.Target(4, 4, 16, False))
assert "sparse_grouped_input_gradient.c" in files
assert sizes["BLOCK_HEIGHT"] * sizes["BLOCK_WIDTH"] < sizes["OUT_HEIGHT"] * sizes["OUT_WIDTH"]
compare(net, "cpu", "float32", images=3)
"""
    python("-c", code, GPUNEWTON_CFLAGS="-march=x86-64")


@pytest.mark.sweep
def test_one_network_built_by_zigs_clang():
    optional("ziglang")
    program = """
from tests.comparison import POINTWISE, compare, gn
compare(POINTWISE, "cpu", "float32", 3, spread=0.01)
print(gn.backends.select("cpu", "float32").describe())
"""
    assert "zig" in python("-c", program, PATH="", CC="").stdout


@pytest.mark.thorough
def test_every_kernel_built_by_zigs_clang():
    optional("ziglang")
    assert "zig" in python("-m", "tests.comparison", "cpu", PATH="", CC="").stdout


def test_without_a_compiler_auto_warns_once_and_cpu_fails():
    done = python(
        "-W", "always", "-c", LINEAR, "auto", CC="no-such-compiler", CUDA_VISIBLE_DEVICES=""
    )
    assert done.stdout == "numpy 13.0\n"
    assert done.stderr.count("using the numpy backend") == 1 and "install gcc" in done.stderr
    done = python("-c", LINEAR, "cpu", check=False, CC="no-such-compiler")
    assert done.returncode == 1 and "needs a C compiler" in done.stderr


@pytest.mark.sweep
def test_cache_survives_two_first_uses_and_damage(tmp_path):
    def use(_=None):
        return python("-c", LINEAR, "cpu", GPUNEWTON_CACHE=str(tmp_path)).stdout

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(use, range(2))) == ["cpu 13.0\n"] * 2
    first, *others = sorted(tmp_path.glob("*.so"))
    stamps = [path.stat().st_mtime_ns for path in others]
    first.write_bytes(first.read_bytes()[:5000])
    assert use() == "cpu 13.0\n"
    assert others and stamps == [path.stat().st_mtime_ns for path in others]


def gradient_and_product():
    f = problem("cpu", "float32", count=500)
    return np.concatenate(
        [f.value_and_gradient(NET.init())[1], f.gauss_newton(NET.init()) @ NET.init(1)]
    )


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    results = []
    for threads in (1, 2, 7):
        monkeypatch.setattr(machine, "thread_count", lambda _, count=threads: count)
        results.append(gradient_and_product())
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])


def test_one_objective_serves_several_python_threads():
    f = problem("cpu", count=300)
    points = [NET.init(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(f.value_and_gradient, points))
    assert all(
        np.array_equal(g, f.value_and_gradient(p)[1])
        for p, (_, g) in zip(points, found, strict=True)
    )


def test_works_after_a_fork():
    expected = gradient_and_product()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(gradient_and_product).get(60), expected)


@pytest.mark.parametrize(
    ("allowed", "variable", "ranks", "expected"),
    [
        (8, "", 1, 8),
        (3, "", 1, 3),
        (8, "2", 1, 2),
        (2, "6", 1, 2),
        (8, "4,2", 1, 4),
        (8, "x", 1, 8),
        (8, "", 4, 2),
    ],
)
def test_thread_count(monkeypatch, allowed, variable, ranks, expected):
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(allowed)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert machine.thread_count(ranks) == expected


def test_a_solver_holds_blas_to_one_thread_and_gives_it_back():
    """In a new process, where NumPy's is the only BLAS."""
    if not ThreadpoolController().select(user_api="blas").info():
        pytest.skip("this BLAS has no thread pool to control")
    code = """
import gpunewton as gn, numpy as np
from threadpoolctl import ThreadpoolController
blas = ThreadpoolController().select(user_api="blas")
blas.limit(limits=2)
seen = []
def look():
    seen.append({pool["num_threads"] for pool in blas.info()})
net = gn.Network((1, 2, 1), [gn.Dense(2)])
f = gn.Objective(net, np.eye(2).reshape(2, 1, 2), [0, 1], backend="cpu")
class Watched(gn.Newton):
    def _iterate(self, *arguments):
        look()
        return super()._iterate(*arguments)
Watched(max_iter=1).minimize(f, net.init())
look()
assert seen == [{1}, {2}], seen
"""
    python("-c", code)


@pytest.mark.parametrize("classes", [2, 15])
def test_explicit_jacobian_with_tiles_that_overhang(classes):
    net = gn.Network((24, 23, 1), [gn.Conv(33, 5), gn.Conv(3, 2), gn.Dense(classes)])
    backend = gn.backends.select("cpu", "float64")
    assert all(each.stores_explicitly for each in backend.compile(fuse(net).nodes, 0, classes)[:2])
    compare(net, "cpu", "float64", images=2)


def test_the_memory_plan_knows_every_kernel_with_scratch():
    sources = "".join(file.read_text() for file in machine.kernel_folder("cpu").glob("*.[ch]"))
    assert set(re.findall(r"^SCRATCH\((\w+)", sources, re.MULTILINE)) <= set(BY_KERNEL)


@pytest.mark.parametrize("target", [(32, 16), (64, 32)], ids=["AVX2", "AVX-512"])
@pytest.mark.sweep
def test_several_blocks_and_slabs_in_the_tiles_of_any_cpu(target):
    """The compiler splits vectors that are wider than this CPU's."""
    code = f"""
import gpunewton as gn
from gpunewton.backends.cpu import find_compiler
from gpunewton.backends.fusing import fuse
from gpunewton.backends.cpu import tiling
from tests.comparison import compare
compiler = find_compiler()
compiler.vector_bytes, compiler.registers = {target}
gn.support.machine.first_cache_bytes = lambda: 2**15
net = gn.Network((29, 31, 1), [gn.Conv(67, 1), gn.Conv(5, 3, stride=2, pool=2), gn.Dense(7)])
target = gn.backends.select("cpu", "float32").target
((_, sizes),) = tiling.choose(fuse(net).nodes[1], tiling.Demands(7, True, True, False), target)
assert 4 * target.lanes == compiler.vector_bytes and sizes["SLAB_VECTORS"] * target.lanes < 67
assert sizes["BLOCK_HEIGHT"] * sizes["BLOCK_WIDTH"] < sizes["OUT_HEIGHT"] * sizes["OUT_WIDTH"]
assert -(-67 // target.lanes) % sizes["PIXEL_VECTORS"]
compare(net, "cpu", "float32", images=3)
"""
    python("-c", code)


def test_a_block_is_lent_again_only_when_its_last_view_is_gone():
    recycler = Recycler()
    view = recycler.empty(1000, "float32").reshape(10, -1)[2:].T
    other = recycler.empty(1000, "float32")
    assert not np.shares_memory(view, other)
    place = view.ctypes.data - 800
    del view
    assert recycler.empty(1000, "float32").ctypes.data == place


def test_long_vectors_in_parts_match_the_plain_form_on_any_threads(monkeypatch):
    def results(name, threads):
        monkeypatch.setattr(machine, "thread_count", lambda _: threads)
        algebra = gn.backends.select(name, "float64").algebra
        x, y, z, square = np.random.default_rng(0).random((4, 1500 * 1501))
        algebra.combine(2.0, x, -3.0, y, x)
        algebra.update(momentum_step, x, y, z, np.array([0.1]), 0.9)
        algebra.update(adam_step, x, y, square, z, *np.array([[0.1], [2.0]]), 0.1, 0.01, 1e-8)
        algebra.subtract_outer(x.reshape(1500, -1), y[:1500], z[:1501])
        return x, y, square, np.array(algebra.dots((x, z)))

    for one, three, plain in zip(
        results("cpu", 1), results("cpu", 3), results("numpy", 1), strict=True
    ):
        assert np.array_equal(one, three)
        assert_close(one, plain, 1e-12)


def test_jacobians_are_read_side_by_side_and_no_result_is_overwritten_meanwhile():
    calls = {
        "respond": (0, 1),
        "hadamard": (1, 2),
        "respond_2": (0, 3),
        "hadamard_2": (3, 2),
        "squared_curvature": (2, 4),
        "hadamard_transpose": (4, 5),
        "weight_gradient": (0, 5),
        "hadamard_transpose_2": (4, 6),
        "weight_gradient_2": (0, 6),
    }
    found = plan(
        tuple(
            PlannedCall(Kernel(name.removesuffix("_2"), 0, 0, False), 0, own)
            for name, own in calls.items()
        ),
        (Buffer(Kind.GIVEN, 64), *[Buffer(Kind.PRIVATE, 64)] * 6),
        8,
        0,
        False,
    )
    assert found.order == [0, 2, 1, 3, 4, 5, 7, 6, 8]
    assert found.steps[:, 3].tolist() == [0, 0, 5, 0, 0, 0, 0, 0, 0]
    assert len(set(found.blocks[:, 0])) == 6
