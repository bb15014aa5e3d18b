"""A long run ends well: its memory stays flat, and a shortage or a fault does no harm."""

import gc
import warnings
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda.graphs import Repeated
from gpunewton.cli import main
from gpunewton.support.arrays import to_host
from tests.card import counted
from tests.gpu import emulator
from tests.gpu.machine import ILLEGAL_ADDRESS, OUT_OF_MEMORY
from tests.helpers import CONFIG, NET, assert_close, bars, classifier, interrupt_after, problem

THETA, V = NET.init(0), NET.init(1)
SOLVERS = {
    "newton": gn.Newton(6, 1.0, 4, cg_tolerance=0),
    "kfac": gn.KFAC(6, batch_size=3),
    "adam": gn.Adam(epochs=6, batch_size=3),
}


def briefly(name):
    solver = SOLVERS[name]
    length = "max_iter" if name == "newton" else "epochs"
    return type(solver)(**solver.get_params() | {length: 1})


@pytest.mark.parametrize("name", SOLVERS)
def test_memory_is_flat_over_iterations_and_is_given_back(tuned_card, name):
    before = tuned_card.held_bytes()
    held = []
    model = classifier(solver=SOLVERS[name], backend="cuda")
    model.fit(*bars(12), callback=lambda _: held.append(tuned_card.pool.total_bytes()))
    assert tuned_card.counts["replayed"] >= 12
    assert max(held[3:]) <= max(held[:3])
    assert tuned_card.held_bytes() == before


def test_a_graph_that_leaks_fails_its_test(machine):
    import cupy

    before = emulator.held_bytes(machine)
    pool = cupy.cuda.MemoryPool()
    pool.malloc(1024)
    assert emulator.leaked_bytes(machine, before) == {0: 1024}
    pool.free_all_blocks()


@pytest.mark.parametrize("name", SOLVERS)
def test_memory_may_run_short_at_each_size_while_a_graph_is_made(tuned_card, name, monkeypatch):
    """From the moment that the graph is begun, the card has only so many bytes to spare."""
    f = problem("cuda")
    expected = to_host(briefly(name).minimize(f, THETA).theta)
    capture = Repeated._capture
    outcomes = set()

    def short_capture(*arguments):
        with tuned_card.with_only(spare):
            return capture(*arguments)

    monkeypatch.setattr(Repeated, "_capture", short_capture)
    with pytest.warns(UserWarning, match="graph was given up .*memory ran short") as said:
        for spare in (0, *(512 * 8**power for power in range(7))):  # noqa: B007
            with counted(tuned_card) as counts:
                assert np.array_equal(to_host(briefly(name).minimize(f, THETA).theta), expected)
            outcomes.add((counts["built"], counts["replayed"] > 0, counts["given up"]))
    assert outcomes == {(0, False, 1), (1, True, 0)} and len(said) == 1


@pytest.mark.filterwarnings("ignore:a CUDA graph was given up")
@pytest.mark.parametrize("name", ["newton", pytest.param("kfac", marks=pytest.mark.sweep)])
def test_memory_may_run_short_at_each_call_of_a_capture(tuned_machine, name):
    f = problem("cuda", count=9)
    expected = to_host(briefly(name).minimize(f, THETA).theta)
    tuned_machine.calls = []
    briefly(name).minimize(f, THETA)
    calls, tuned_machine.calls = tuned_machine.calls, None
    first, last = calls.index("cudaStreamBeginCapture") - 1, calls.index("cudaGraphLaunch")
    allocating = ("cudaStreamCreate", "cudaStreamBegin", "cuLaunch", "cudaGraph")
    places = [at for at in range(first, last + 1) if calls[at].startswith(allocating)]
    assert len(places) > 10
    for at in places:
        tuned_machine.refusals = {calls[at]: [0] * calls[:at].count(calls[at]) + [OUT_OF_MEMORY]}
        graphs = tuned_machine.counts["graphs"]
        assert np.array_equal(to_host(briefly(name).minimize(f, THETA).theta), expected)
        assert tuned_machine.counts["graphs"] == graphs and not tuned_machine.refusals[calls[at]]


def heal(machine):
    machine.calls = machine.fails_at = None
    for stream in machine.all_streams():
        stream.pending.clear()
        stream.capture = None


@pytest.mark.timeout(120)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["newton", "kfac"])
def test_a_fault_at_any_driver_call_reaches_the_user(tuned_machine, name):
    """At the first and the last call of each kind. As on a card, every later call fails too."""

    def fit():
        classifier(solver=briefly(name), backend="cuda").fit(*bars(12), validation=0.25)

    fit()
    gc.collect()
    emulator.held_bytes(tuned_machine)
    tuned_machine.calls = calls = []
    fit()
    kinds = set(calls)
    assert {"cudaStreamQuery", "cudaGraphLaunch", "cudaMalloc", "cuLaunchKernel"} <= kinds
    places = {calls.index(kind) for kind in kinds}
    places |= {len(calls) - 1 - calls[::-1].index(kind) for kind in kinds}
    for place in sorted(places):
        heal(tuned_machine)
        gc.collect(1)
        emulator.held_bytes(tuned_machine)
        tuned_machine.calls, tuned_machine.fails_at = [], place
        try:
            fit()
        except (RuntimeError, OSError) as error:
            assert "IllegalAddress" in str(error) or "EXECUTION_FAILED" in str(error)
        else:
            assert len(tuned_machine.calls) <= place, f"{calls[place]} failed unseen"
    heal(tuned_machine)


@pytest.mark.timeout(60)
def test_a_fault_that_only_a_query_reports_ends_the_wait(machine):
    f = problem("cuda")
    machine.refusals["cudaStreamQuery"] = [ILLEGAL_ADDRESS] * 10**6
    with pytest.raises(RuntimeError, match=r"GPU 0 .*status 700.*cudaErrorIllegalAddress"):
        f.value(THETA)
    assert len(machine.refusals["cudaStreamQuery"]) == 10**6 - 1


@pytest.mark.timeout(60)
def test_train_ends_with_status_1_and_a_whole_checkpoint(
    tuned_machine, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    X, y = bars(12)
    np.savez("data.npz", X=X, y=y)
    Path("net").write_text(CONFIG)
    line = "train data.npz --net net --max-iter 3 --cg-max-iter 3 --backend cuda --out"

    def fail_once_saved(*_):
        if Path("model.checkpoint").exists() and tuned_machine.calls is None:
            tuned_machine.calls, tuned_machine.fails_at = [], 0

    tuned_machine.observer = fail_once_saved
    assert main([*line.split(), "model"]) == 1
    said = capsys.readouterr().err
    assert "cudaErrorIllegalAddress" in said and "--resume" in said
    tuned_machine.observer = None
    heal(tuned_machine)
    assert len(gn.load("model.checkpoint").history_) == 1
    assert main([*line.split(), "model", "--resume"]) == main([*line.split(), "unbroken"]) == 0
    assert np.array_equal(gn.load("model").theta_, gn.load("unbroken").theta_)


def shifted(cupy, values, shift):
    """A contiguous view that starts so many bytes into its allocation."""
    block = cupy.empty(values.nbytes + shift, np.uint8)
    view = cupy.ndarray(values.shape, values.dtype, block.data + shift)
    view.set(np.ascontiguousarray(values))
    return view


@pytest.mark.parametrize("shift", [1, 4, 8])
@pytest.mark.parametrize("tuning", ["off", "first"])
def test_a_users_array_may_start_anywhere(cupy, monkeypatch, tuning, shift):
    monkeypatch.setenv("GPUNEWTON_TUNE", tuning)
    net = gn.Network((4, 4, 4), [gn.Conv(4, 3, pool=2), gn.Dense(24)])
    rng = np.random.default_rng(0)
    X, u = rng.random((5, 4, 4, 4), "f4"), rng.random((5, 24), "f4")
    given = X, np.arange(5, dtype="i4"), net.init(0).astype("f4"), net.init(1).astype("f4"), u

    def results(backend, X, y, theta, v, u):
        f = gn.Objective(net, X, y, backend=backend)
        found = [f.outputs(theta), f.value_and_gradient(theta)[1]]
        for kind in ("stored", "free"):
            G = f.gauss_newton(theta, y, kind)
            found += [G.jvp(v), G.vjp(u), G @ v, G.as_linear_operator().matvec(v)]
        found.append(gn.SGD(0.01, epochs=1, batch_size=2).minimize(f, theta).theta)
        for preprocess in ("none", "paper"):
            model = gn.Classifier(
                net.layers[:1], gn.Newton(1, 1.0, 1), preprocess=preprocess, backend=backend
            )
            found.append(model.fit(X, y, u[0, :5]).decision_function(X))
        return found

    found = results("cuda", *(shifted(cupy, array, shift) for array in given))
    for own, expected in zip(found, results("numpy", *given), strict=True):
        assert_close(own, expected, 1e-4)


def fit_with_free(card, free, **job):
    with card.with_only(free):
        return classifier(solver=gn.Newton(3, 0.5, 3), backend="cuda").fit(*bars(96), **job).theta_


@pytest.mark.parametrize(("then", "now"), [(1e9, 2.5e6), (6e5, 1e9)])
def test_resuming_is_exact_when_the_free_memory_has_changed(card, tmp_path, then, now):
    with pytest.raises(KeyboardInterrupt):
        fit_with_free(card, then, checkpoint=tmp_path / "state", callback=interrupt_after(1))
    with warnings.catch_warnings(action="error"):
        resumed = fit_with_free(card, now, checkpoint=tmp_path / "state", resume=True)
    assert np.array_equal(resumed, fit_with_free(card, then))
    assert now < then or not np.array_equal(resumed, fit_with_free(card, now))


def test_chunks_that_no_longer_fit_give_way_with_one_warning(card, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit_with_free(card, 1e9, checkpoint=tmp_path / "state", callback=interrupt_after(1))
    with pytest.warns(RuntimeWarning, match="rounding will differ") as said:
        resumed = fit_with_free(card, 3e5, checkpoint=tmp_path / "state", resume=True)
    assert len(said) == 1
    assert_close(resumed, fit_with_free(card, 1e9), 1e-3)
