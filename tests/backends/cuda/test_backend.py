"""What the `cuda` backend promises beyond right numbers."""

import gc
import json
import re
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends import cuda
from gpunewton.cli import main
from gpunewton.engine import memory
from tests.card import counted
from tests.helpers import (
    EMULATED,
    NET,
    SHARED,
    assert_close,
    bars,
    classifier,
    on_gpu,
    problem,
    python,
)

THETA, V = NET.init(0), NET.init(1)


@contextmanager
def only_free(cupy, size, backend):
    """Takes memory away behind the planner's back."""
    gc.collect()
    backend.memory_budget = lambda: 2**30
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + size)
    try:
        yield
    finally:
        pool.set_limit(0)


def test_cupy_in_gives_cupy_out(cupy):
    X, y = bars(30)
    model = classifier(2, backend="auto", loss="cross_entropy").fit(
        cupy.asarray(X), cupy.asarray(y), validation=0.2
    )
    for method in (model.predict, model.decision_function, model.predict_proba):
        assert isinstance(method(cupy.asarray(X)), cupy.ndarray) and isinstance(
            method(X), np.ndarray
        )
        assert_close(method(cupy.asarray(X)), method(X), 1e-6)
    f = problem("cuda")
    G = f.gauss_newton(THETA)
    answers = (
        f.outputs(THETA),
        f.value_and_gradient(THETA)[1],
        G @ V,
        gn.Newton(1).minimize(f, THETA).theta,
    )
    assert all(isinstance(answer, cupy.ndarray) for answer in answers)
    assert_close(G.as_linear_operator().matvec(cupy.asarray(V)), G @ V, 1e-15)


def test_device_input_is_used_in_place_even_through_dlpack(cupy):
    class Tensor:
        exported = cupy.ones((500, 8, 8), np.float32)

        def __dlpack_device__(self):
            return 2, 0

        def __dlpack__(self, **options):
            return self.exported.__dlpack__(**options)

    for X in (Tensor.exported, Tensor()):
        used = cupy.get_default_memory_pool().used_bytes()
        f = gn.Objective(NET, X, np.arange(500) % 3)
        assert f.backend.name == "cuda"
        assert f.backend.memory_in_use() - used < Tensor.exported.nbytes / 8


def test_a_value_or_gradient_waits_once_however_many_chunks(machine, monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 2)
    f = problem("cuda")
    theta = f.vector("theta", THETA)
    f.value_and_gradient(theta), f.gauss_newton(theta)
    for job in (f.value, f.value_and_gradient):
        with counted(machine) as counts:
            job(theta)
        assert (counts["waits"], counts["uploads"], counts["im2col"]) == (1, 0, 2 * 6)
    with counted(machine) as counts:
        f.gauss_newton(theta) @ theta
    assert counts["waits"] == 0


@pytest.mark.parametrize("precondition", [False, True])
def test_a_cg_step_waits_once_and_copies_nothing_else(machine, precondition):
    f, runs = problem("cuda"), []
    gn.Newton(1, 1.0, 1).minimize(f, THETA)
    for steps in (2, 7):
        with counted(machine) as counts:
            result = gn.Newton(
                1, 1.0, steps, 10.0, cg_tolerance=0, precondition=precondition
            ).minimize(f, THETA)
        assert (result.history[0].cg_iterations, result.history[0].step_size) == (steps, 1)
        runs.append(counts)
    assert runs[1]["waits"] - runs[0]["waits"] == 5 and runs[1]["uploads"] == runs[0]["uploads"]


@pytest.mark.parametrize("kind", [gn.KFAC, gn.Adam])
def test_mini_batches_do_not_wait(machine, kind):
    f, waits = problem("cuda"), []
    f.value_and_gradient(THETA)
    for size in (12, 2):
        with counted(machine) as counts:
            kind(epochs=1, batch_size=size).minimize(f, THETA)
        waits.append(counts["waits"])
    assert waits[0] == waits[1]


@pytest.mark.parametrize("kind", ["stored", "free"])
def test_launches_do_not_grow_with_images_or_classes(card, kind):
    launches = set()
    for images, classes in ((2, 2), (40, 2), (2, 25)):
        net = gn.Network(NET.input_shape, [*NET.layers[:-1], gn.Dense(classes)])
        f = gn.Objective(net, bars(images)[0], np.arange(images) % 2, backend="cuda")
        G, v = f.gauss_newton(net.init(), jacobian=kind), f.vector("v", net.init(1))
        G @ v
        card.kernels.clear()
        G @ v
        launches.add(card.kernels.total())
        assert card.kernels["im2col"] == (0 if kind == "stored" else 1)  # the sample's are kept
    assert len(launches) == 1


def test_large_data_streams_from_pinned_memory(machine):
    X, y = np.random.default_rng(0).standard_normal((700, 8, 8)), np.arange(700) % 3
    expected = gn.Objective(NET, X, y, backend="numpy", dtype="float64")
    machine.capacity = machine.used[0] + X.nbytes - 1
    f = gn.Objective(NET, X, y, backend="cuda", dtype="float64")
    theta = f.vector("theta", THETA)
    f.value_and_gradient(theta)
    with counted(machine) as counts:
        gradient = f.value_and_gradient(theta)[1]
    assert counts["waits"] == 1 and counts["pinned uploads"] == counts["uploads"] > 1
    assert counts["out of memory"] == 0
    assert_close(gradient, expected.value_and_gradient(THETA)[1], 1e-12)
    assert_close(
        f.gauss_newton(THETA, [5, 600]) @ V, expected.gauss_newton(THETA, [5, 600]) @ V, 1e-12
    )


@pytest.mark.parametrize(
    ("tuning", "free", "kind"),
    [
        ("off", 2_000_000, "stored"),
        ("off", 600_000, "free"),
        ("off", 90_000, "free"),
        ("first", 90_000, "free"),
    ],
)
def test_running_out_of_memory_shrinks_the_chunk_and_then_the_layout(
    cupy, monkeypatch, tuning, free, kind
):
    monkeypatch.setenv("GPUNEWTON_TUNE", tuning)
    f, expected = problem("cuda", count=256), problem(count=256)
    f.function.memory.costs.storing_pays = lambda: True
    with only_free(cupy, free, f.backend):
        assert_close(f.value_and_gradient(THETA)[1], expected.value_and_gradient(THETA)[1], 1e-12)
        G = f.gauss_newton(THETA)
        assert_close(G @ V, expected.gauss_newton(THETA) @ V, 1e-12)
    assert G.jacobian == kind and G._layout.chunk < 256


def test_memory_can_run_out_between_products(cupy):
    f = problem("cuda", count=128)
    G = f.gauss_newton(THETA, jacobian="free")
    expected = G @ V
    layout = G._layout
    with only_free(cupy, 40_000, f.backend):
        assert_close(G @ V, expected, 1e-12)
    assert G._layout != layout


def test_with_no_memory_at_all_it_says_what_to_lower(cupy):
    f = problem("cuda")
    with (
        only_free(cupy, 9_000, f.backend),
        pytest.raises(MemoryError, match="lower the image size"),
    ):
        f.value_and_gradient(THETA)


def test_the_device_can_be_chosen_and_the_current_stream_is_used(machine):
    import cupy

    X, y = bars(12)
    with cupy.cuda.Device(1):
        on_second = cupy.asarray(X.astype(np.float32))
    classifier(1, backend="cuda:1").fit(X, y)  # opens the device
    machine.streams_used.clear()
    streams = []
    for device in (1, 0):
        cupy.cuda.Device(device).use()
        streams.append(cupy.cuda.Stream(non_blocking=True).use())
    try:
        for images, name, device in (
            (X, "cuda:1", 1),
            (on_second, "auto", 1),
            (on_second, "cuda:0", 0),
        ):
            f = gn.Objective(NET, images, y, backend=name)
            assert gn.KFAC(1).minimize(f, THETA).theta.device.id == device
            model = classifier(1, backend=name).fit(images, y, validation=0.25)
            assert model.predict(on_second).device.id == 1
        kept = cuda.libraries._kept.things.items()
        lanes = {stream.ptr for (kind, *_), stream in kept if kind == "stream"}
        assert machine.streams_used - lanes == {stream.ptr for stream in streams}
        assert cupy.cuda.Device().id == 0
    finally:
        for device in (1, 0):
            cupy.cuda.Device(device).use()
            cupy.cuda.Stream.null.use()
    with pytest.raises(OSError, match="no GPU number 2; CUDA sees 2"):
        problem("cuda:2")


def counts_of(code, *options):
    """Of a fresh process, and what else it wrote on standard error."""
    start = (
        "import cupy, numpy as np, gpunewton as gn; from tests.helpers import *; X, y = bars()\n"
        "import warnings; warnings.simplefilter('ignore', UserWarning)\n"  # the fits are short
    )
    *said, counts = python(*EMULATED, "--counts", *options, "-c", start + code).stderr.splitlines()
    return json.loads(counts), said


def test_no_other_gpu_is_touched(machine):
    code = """
from concurrent.futures import ThreadPoolExecutor
model = classifier(solver=gn.KFAC(1), backend="cuda:1").fit(X, y, validation=0.2)
gradient = problem("cuda:1").value_and_gradient(NET.init())[1]
with ThreadPoolExecutor(1) as pool, gn.profile() as recording:
    pool.submit(model.predict, X).result()
    problem("cuda:1").value(gradient)
with ThreadPoolExecutor(1) as pool:
    pool.submit(NET.pack, NET.unpack(gradient)).result()
recording.save_trace("/dev/null")
"""
    assert counts_of(code)[0]["devices"] == [1]


@pytest.mark.parametrize("solver", ["newton", "kfac", "adam"])
@pytest.mark.parametrize("images", ["X", "cupy.asarray(X / 255)"], ids=["host", "device"])
def test_a_first_fit_compiles_few_kernels_and_says_so(machine, solver, images):
    length = "max_iter" if solver == "newton" else "epochs"
    code = f"""
model = gn.Classifier(LAYERS, "{solver}").set_params(solver__{length}=2)
model.fit({images}, y).predict({images})
"""
    counts, said = counts_of(code)
    kernels = set(counts["kernels"]) - {"gemm", "potrf", "potri"}
    assert len(kernels) <= 20 and counts["compilations"] <= 20
    assert said == ["gpunewton: compiling GPU kernels; later runs reuse them"]
    if images == "X":  # so that CUB, which is off here, has nothing to compile either
        assert all(
            name.startswith(("cupy_copy", "cupy_fill")) for name in kernels if "cupy" in name
        )


def test_a_later_run_compiles_nothing_and_is_silent(machine, monkeypatch, tmp_path):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    (first, said), (later, silence) = (
        counts_of("classifier(1, backend='cuda').fit(X, y)") for _ in "12"
    )
    assert first["compilations"] > 0 and said and "compilations" not in later and not silence


def test_a_later_run_on_a_card_is_silent(cupy, tmp_path):
    code = "from tests.helpers import *; problem('cuda').value(NET.init())"
    caches = {"CUPY_CACHE_DIR": str(tmp_path / "cupy"), "GPUNEWTON_CACHE": str(tmp_path / "own")}
    first, later = (python(*on_gpu(), "-c", code, **caches, GPUNEWTON_TUNE="on") for _ in "12")
    assert "compiling GPU kernels" in first.stderr and "tuning kernels" in first.stderr
    assert "gpunewton" not in later.stderr


def test_images_past_the_memory_limit_stream_from_the_host(card):
    X, y = np.random.default_rng(0).standard_normal((1100, 8, 8)), np.arange(1100) % 3
    solver = gn.Adam(epochs=1, batch_size=400)
    expected = solver.minimize(gn.Objective(NET, X, y, backend="numpy", dtype="float64"), THETA)
    f = gn.Objective(NET, X, y, backend="cuda", dtype="float64", memory_limit=2 * X.nbytes)
    assert isinstance(f.source.feed.pixels, np.ndarray)
    assert_close(solver.minimize(f, THETA).theta, expected.theta, 1e-9)


def test_work_goes_on_the_current_stream(card, cupy):
    """The stream does not wait for the default one, so work on the wrong one would race."""
    expected = gn.KFAC(2, batch_size=3).minimize(problem(), THETA).theta
    with cupy.cuda.Stream(non_blocking=True):
        found = gn.KFAC(2, batch_size=3).minimize(problem("cuda"), THETA).theta.get()
    assert card.counts["replayed"] > 0
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize(
    ("architecture", "mebibytes"), [(75, 4), (89, 4), (90, 32), (103, 32), (110, 4), (120, 32)]
)
def test_cublas_gets_the_workspace_that_its_manual_asks_for(
    machine, monkeypatch, architecture, mebibytes
):
    device = gn.backends.select("cuda", "float32")
    vars(device.gpu)["architecture"] = architecture
    sizes = []
    monkeypatch.setattr(
        "nvmath.bindings.cublas.set_workspace", lambda _handle, _start, size: sizes.append(size)
    )
    square = device.asarray(np.eye(3))
    device.algebra.matmul(square, square)
    assert sizes == [mebibytes * 2**20]


@pytest.mark.parametrize("may_pin", [True, False])
def test_pinned_memory_is_exact_is_given_back_and_may_be_refused(machine, may_pin):
    X, y = np.random.default_rng(0).standard_normal((1100, 8, 8)), np.arange(1100) % 3
    solver, before = gn.Adam(epochs=1, batch_size=400), machine.used[None]
    expected = solver.minimize(gn.Objective(NET, X, y, backend="numpy", dtype="float64"), THETA)
    machine.pinnable = 2**62 if may_pin else before
    f = gn.Objective(NET, X, y, backend="cuda", dtype="float64", memory_limit=2 * X.nbytes)
    found = solver.minimize(f, THETA)
    assert_close(found.theta, expected.theta, 1e-9)
    assert_close(found.value, expected.value, 1e-9)
    assert machine.used[None] - before == may_pin * X.nbytes
    del f
    gc.collect()
    assert machine.used[None] == before


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize(
    ("call", "status"), [("cublasDgemm", 3), ("cuModuleLoadData", 2), ("cuLaunchKernel", 2)]
)
def test_memory_may_run_out_outside_the_pool(machine, monkeypatch, call, status, times):
    """Once, the pool's idle memory is given back. Twice, the chunk shrinks too."""
    import cupy

    f, expected = problem("cuda", count=40), problem(count=40)
    G, chunk = f.gauss_newton(THETA), f.function.memory.chunk("gradient")
    if call == "cuModuleLoadData":
        monkeypatch.setattr(
            cuda.gpu, "_compiled", {k: v for k, v in cuda.gpu._compiled.items() if k[2] != "im2col"}
        )
        cupy.clear_memo()
    machine.refusals[call] = [status] * times
    assert_close(f.value_and_gradient(THETA)[1], expected.value_and_gradient(THETA)[1], 1e-12)
    assert not machine.refusals[call] and (f.function._chunks["gradient"] < chunk) == (times == 2)
    if call == "cublasDgemm":
        machine.refusals[call] = [status] * times
        assert_close(G @ V, expected.gauss_newton(THETA) @ V, 1e-12)
        machine.refusals[call] = [status] * 1000
        with pytest.raises(MemoryError, match="lower the image size"):
            f.value(THETA)


def test_cusolver_may_run_out_of_memory(machine):
    machine.refusals["cusolverDnDpotrf"] = [2]
    found, expected = (gn.KFAC(1).minimize(problem(name), THETA) for name in ("cuda", "numpy"))
    assert_close(found.theta, expected.theta, 1e-9)


@pytest.mark.parametrize(
    ("call", "status", "message"),
    [
        ("cudaGetDeviceCount", 803, "driver does not start.*SystemDriverMismatch"),
        ("cudaMalloc", 214, "GPU 0 cannot run a kernel.*ECC"),
        ("cublasSgemm", 13, "GPU 0 cannot run a kernel.*EXECUTION_FAILED"),
    ],
)
def test_a_broken_gpu_fails_and_auto_goes_on(machine, monkeypatch, capsys, call, status, message):
    machine.refusals[call] = [status] * 99
    monkeypatch.setattr(gn.backends, "_warned", set())
    monkeypatch.setattr(cuda, "_working", set())
    with pytest.raises(OSError, match=message):
        problem("cuda", "float32")
    with pytest.warns(RuntimeWarning, match=f"is not used: .*{message}"):
        assert problem("auto", "float32").backend.name == "cpu"
    assert main(["doctor"]) == 1 and re.match(f"cuda   FAILS: .*{message}", capsys.readouterr().out)


def test_a_broken_driver_fails_the_gpu_tests_and_doctor(machine, tmp_path):
    """A driver library of our own, whose start fails as after an upgrade with no reboot."""
    source = b"int cuInit(unsigned flags) { return 803; }"
    build = ["gcc", "-shared", "-fPIC", "-x", "c", "-", "-o", tmp_path / "libcuda.so.1"]
    subprocess.run(build, input=source, check=True)
    broken = {"check": False, "LD_LIBRARY_PATH": str(tmp_path)}
    tests = python("-m", "pytest", "-q", "-p", "no:xdist", __file__, "-k", "cupy_out", **broken)
    assert tests.returncode == 1 and "driver does not start" in tests.stdout
    doctor = python("-m", "gpunewton", "doctor", "--json", **broken)
    assert (
        doctor.returncode == 1
        and json.loads(doctor.stdout)["backends"]["cuda"]["status"] == "broken"
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("tuning", "kernels"),
    [
        ("off", {"im2col", "pool_scatter", "hadamard"}),
        ("first", {"winograd_forward", "gathered_respond", "gathered_weight_gradient"}),
    ],
)
def test_the_profile_command(cupy, tuning, kernels):
    command = "-m", "gpunewton", "profile", "--images", 4, "--json"
    done = python(*on_gpu(), *command, GPUNEWTON_TUNE=tuning)
    rows = json.loads(done.stdout)
    assert {row["backend"] for row in rows} == {"cuda"} and all(r["gflops"] >= 0 for r in rows)
    assert kernels <= {row["kernel"] for row in rows}


@pytest.mark.sweep
@pytest.mark.parametrize(
    "solver",
    [
        pytest.param("--max-iter 3 --cg-max-iter 5 --preprocess paper", marks=pytest.mark.thorough),
        "--solver kfac --epochs 2",
    ],
    ids=["newton", "kfac"],
)
def test_training_on_real_images_follows_numpy(cupy, tmp_path, solver):
    data = SHARED / "data/simplenn/mnist-demo.mat"
    data = data if data.exists() else gn.cli.demo.DATA
    convs = [
        {"filters": 4, "size": 3, "stride": 2, "pool": 2},
        {"filters": 8, "size": 3, "pool": 2},
    ]
    (tmp_path / "net").write_text(
        json.dumps({"input_shape": [28, 28, 1], "conv": convs, "dense": [10]})
    )
    values = []
    for name in ("cuda", "numpy"):
        options = f"--shape 28 28 1 --backend {name} --net {tmp_path}/net {solver} --dtype float64"
        python(
            *on_gpu(), "-m", "gpunewton", "train", data, *options.split(), "--out", tmp_path / name
        )
        values.append([record.value for record in gn.load(tmp_path / name).history_])
    assert_close(*values, 1e-8)
    assert values[0][-1] < values[0][0]
