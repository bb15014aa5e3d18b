"""What the `cuda` backend promises beyond right numbers."""

import gc
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest

import gpunewton as gn
from gpunewton import memory
from gpunewton.backends import cuda
from gpunewton.cli import main

from ..helpers import NET, assert_close, bars, classifier, problem
from . import standin
from .arrays import machine as emulated

THETA, V = NET.init(0), NET.init(1)


@contextmanager
def counted(machine):
    before, during = machine.counts.copy(), Counter()
    yield during
    during.update(machine.counts - before)


@contextmanager
def only_free(cupy, size, backend):
    """Takes memory away behind the planner's back."""
    gc.collect()
    backend.memory_budget = lambda: 2**30
    pool = cupy.get_default_memory_pool()
    if cupy is standin.modules()["cupy"]:
        emulated.capacity = emulated.used + size
        yield
        return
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


def test_device_input_is_used_in_place_even_through_dlpack(machine):
    import cupy

    class Tensor:
        exported = cupy.ones((500, 8, 8), np.float32)

        def __dlpack_device__(self):
            return 2, 0

    for X in (Tensor.exported, Tensor()):
        used = machine.used
        f = gn.Objective(NET, X, np.arange(500) % 3)
        assert f.backend.name == "cuda" and machine.used - used < Tensor.exported.nbytes / 8


def test_a_value_or_gradient_waits_once_however_many_chunks(machine, monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 2)
    f = problem("cuda")
    theta = f.vector("theta", THETA)
    for job in (f.value, f.value_and_gradient):
        with counted(machine) as counts:
            job(theta)
        assert (counts["waits"], counts["uploads"], counts["im2col<double>"]) == (1, 0, 2 * 6)
    with counted(machine) as counts:
        f.gauss_newton(theta) @ theta
    assert counts["waits"] == 0


@pytest.mark.parametrize("precondition", [False, True])
def test_a_cg_step_waits_once_and_copies_nothing_else(machine, precondition):
    f, runs = problem("cuda"), []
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
    for size in (12, 2):
        with counted(machine) as counts:
            kind(epochs=1, batch_size=size).minimize(f, THETA)
        waits.append(counts["waits"])
    assert waits[0] == waits[1]


@pytest.mark.parametrize("kind", ["stored", "free"])
def test_launches_do_not_grow_with_images_or_classes(machine, kind):
    launches = set()
    for images, classes in ((2, 2), (40, 2), (2, 25)):
        net = gn.Network(NET.input_shape, [*NET.layers[:-1], gn.Dense(classes)])
        f = gn.Objective(net, bars(images)[0], np.arange(images) % 2, backend="cuda")
        G, v = f.gauss_newton(net.init(), jacobian=kind), f.vector("v", net.init(1))
        with counted(machine) as counts:
            G @ v
        launches.add(counts["launches"])
        assert counts["im2col<float>"] == (0 if kind == "stored" else 1)  # the sample's are kept
    assert len(launches) == 1


def test_large_data_streams_from_pinned_memory(machine):
    X, y = np.random.default_rng(0).standard_normal((700, 8, 8)), np.arange(700) % 3
    expected = gn.Objective(NET, X, y, backend="numpy", dtype="float64")
    machine.capacity = machine.used + X.nbytes - 1
    f = gn.Objective(NET, X, y, backend="cuda", dtype="float64")
    theta = f.vector("theta", THETA)
    with counted(machine) as counts:
        gradient = f.value_and_gradient(theta)[1]
    assert counts["waits"] == 1 and counts["pinned uploads"] == counts["uploads"] > 1
    assert counts["out of memory"] == 0
    assert_close(gradient, expected.value_and_gradient(THETA)[1], 1e-12)
    assert_close(
        f.gauss_newton(THETA, [5, 600]) @ V, expected.gauss_newton(THETA, [5, 600]) @ V, 1e-12
    )


@pytest.mark.parametrize(
    ("free", "kind"), [(2_600_000, "stored"), (600_000, "free"), (90_000, "free")]
)
def test_running_out_of_memory_shrinks_the_chunk_and_then_the_layout(cupy, free, kind):
    f, expected = problem("cuda", count=256), problem(count=256)
    f.memory._storing_pays = lambda: True
    with only_free(cupy, free, f.backend):
        assert_close(f.value_and_gradient(THETA)[1], expected.value_and_gradient(THETA)[1], 1e-12)
        G = f.gauss_newton(THETA)
        assert_close(G @ V, expected.gauss_newton(THETA) @ V, 1e-12)
    assert G.jacobian == kind and G._layout.chunk < 256


def test_memory_can_run_out_between_products(cupy):
    f = problem("cuda", count=128)
    G = f.gauss_newton(THETA, jacobian="free")
    expected = G @ V
    with only_free(cupy, 20_000, f.backend):
        assert_close(G @ V, expected, 1e-12)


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
    machine.streams.clear()
    with cupy.cuda.Stream() as stream:
        for images, name, device in (
            (X, "cuda:1", 1),
            (on_second, "auto", 1),
            (on_second, "cuda:0", 0),
        ):
            f = gn.Objective(NET, images, y, backend=name)
            assert gn.KFAC(1).minimize(f, THETA).theta.device.id == device
            model = classifier(1, backend=name).fit(images, y, validation=0.25)
            assert model.predict(on_second).device.id == 1
    assert machine.streams - {None} == {stream} and machine.device == 0
    with pytest.raises(OSError, match="no GPU number 2; CUDA sees 2"):
        problem("cuda:2")


def test_a_driver_without_cublas_is_reported_and_auto_goes_on(machine, monkeypatch, capsys):
    def missing(*_):
        raise ImportError("libcublas.so.13: cannot open shared object file")

    monkeypatch.setattr(standin.ndarray, "__matmul__", missing)
    monkeypatch.setattr(cuda, "driver_present", lambda: True)
    monkeypatch.setattr(gn.backends, "_warned", set())
    cuda._probe.cache_clear()
    with pytest.raises(OSError, match=r"libcublas.*'cuda13' extra"):
        problem("cuda")
    with pytest.warns(RuntimeWarning, match="GPU is not used"):
        assert problem("auto").backend.name == "cpu"
    assert main(["doctor"]) == 0 and "cuda   unavailable: GPU 0 cannot" in capsys.readouterr().out


def test_doctor_confirms_a_gpu_and_catches_a_wrong_one(cupy, monkeypatch, capsys):
    assert main(["doctor"]) == 0
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()[:3]] == [
        [name, "works:"] for name in ("cuda", "cpu", "numpy")
    ]
    monkeypatch.setattr(cuda.CudaBackend, "_hadamard", lambda *_: None)
    assert main(["doctor"]) == 1 and "cuda   GIVES WRONG RESULTS" in capsys.readouterr().out
