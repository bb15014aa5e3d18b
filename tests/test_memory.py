"""What is allocated, counted exactly by tracemalloc or by the emulated GPU."""

import gc
import json
import re
import tracemalloc

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli import main
from gpunewton.engine.memory import Layout
from gpunewton.support import checks

from .helpers import NET, bars, classifier, problem

CNN3 = gn.Network.preset("cnn3", (28, 28, 1))


def peak_of(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def digits(count):
    return np.random.default_rng(0).integers(0, 256, (count, 28, 28), dtype=np.uint8), np.arange(
        count
    ) % 10


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_working_memory_does_not_grow_with_the_data(name):
    peaks = []
    for count in (5000, 20000):
        f = problem(name, count=count)
        peaks.append(peak_of(lambda f=f: f.value_and_gradient(NET.init())))
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(("name", "limit"), [("cpu", 20e6), ("cpu", 40e6), ("numpy", 20e6)])
def test_memory_limit_holds(name, limit):
    X, y = digits(300 if name == "cpu" else 60)
    model = gn.Classifier("cnn3", gn.Newton(1, 1.0, 1), backend=name, memory_limit=limit)
    assert peak_of(lambda: model.fit(X, y)) < limit
    assert peak_of(lambda: model.set_params(memory_limit=None).fit(X, y)) > limit


def test_a_hopeless_limit_says_what_is_needed():
    with pytest.raises(MemoryError, match=r"memory_limit=1.0 kB is too little.*which need"):
        problem(memory_limit="1kB")


def test_stored_gives_way_to_free_with_a_warning():
    f = gn.Objective(CNN3, *digits(300), backend="cpu", memory_limit="40MB")
    with pytest.warns(RuntimeWarning, match="does not fit"):
        assert f.gauss_newton(CNN3.init(), jacobian="stored").jacobian == "free"


def test_auto_stores_for_few_classes_and_not_for_many():
    for classes, expected in ((10, "stored"), (1000, "free")):
        model = gn.Objective(
            gn.Network.preset("cnn3", (28, 28, 1), classes), *digits(1), backend="numpy"
        ).memory
        assert next(model.layouts(10, "auto")).jacobian == expected


def test_the_jacobian_is_far_smaller_than_the_papers():
    f = gn.Objective(CNN3, *digits(1), backend="cpu")
    papers = 4 * 10 * (28 * 28 * 32 + 14 * 14 * 64 + 7 * 7 * 64)
    assert f.memory.kept_bytes(Layout("stored", "inputs")) < papers / 6


@pytest.mark.parametrize("count", ["arrays", "everything"])
def test_memory_is_flat_across_iterations(count):
    """Python's free lists fill for a while, and a collection empties them. Arrays are counted
    without one, so that any held by a cycle still show."""
    X, y = bars(600)
    held, of_numpy = [], [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)]

    def look(_):
        if count == "arrays":
            traces = tracemalloc.take_snapshot().filter_traces(of_numpy).traces
            held.append(sum(each.size for each in traces))
        else:
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])

    peak_of(lambda: classifier(8).fit(X, y, callback=look))
    assert held[1] > 0 and held[-1] - held[1] < 50_000


def test_mapped_bytes_are_not_copied(tmp_path):
    X, y = bars(3)
    np.save(tmp_path / "X.npy", np.tile(X, (100_000, 1, 1)))
    X, y = np.load(tmp_path / "X.npy", mmap_mode="r"), np.tile(y, 100_000).astype(np.uint8)
    model = classifier(solver=gn.Newton(1, 50, 2))
    assert peak_of(lambda: model.fit(X, y)) < X.nbytes


def planned(capsys, *arguments):
    assert main(["plan", "--json", *arguments]) == 0
    return json.loads(capsys.readouterr().out)["bytes"]


@pytest.mark.parametrize("jacobian", ["stored", "free"])
@pytest.mark.parametrize(("name", "count"), [("numpy", 100), ("cpu", 1000)])
def test_plan_is_within_a_quarter_of_the_peak(capsys, name, count, jacobian):
    parts = planned(
        capsys,
        "--images",
        str(count),
        "--sample",
        "0.75",
        "--backend",
        name,
        "--jacobian",
        jacobian,
    )
    model = gn.Classifier("cnn3", gn.Newton(1, 0.75, 1, jacobian=jacobian), backend=name)
    peak = peak_of(lambda: model.fit(*digits(count)))
    assert sum(parts.values()) - parts["already in use"] == pytest.approx(peak, rel=0.25)


@pytest.mark.parametrize("jacobian", ["stored", "free"])
def test_plan_is_within_a_quarter_of_the_peak_on_the_gpu(capsys, machine, jacobian):
    parts = planned(
        capsys, "--images", "24", "--sample", "16", "--backend", "cuda", "--jacobian", jacobian
    )
    gn.Classifier("cnn3", gn.Newton(1, 16, 1, jacobian=jacobian), backend="cuda").fit(*digits(24))
    assert sum(parts.values()) == pytest.approx(machine.peak, rel=0.25)


def least_limit(job):
    with pytest.raises(MemoryError, match="which need") as refusal:
        job("1kB")
    return checks.byte_count("", re.search(r"which need ([^;]*)", str(refusal.value))[1])


SOLVERS = {
    "newton": gn.Newton(1, 1.0, 2),
    "preconditioned": gn.Newton(1, 1.0, 2, precondition=True),
    "kfac": gn.KFAC(1),
    "centred": gn.KFAC(1, factors="centred"),
    "sgd": gn.SGD(1e-3, epochs=1),
    "adam": gn.Adam(epochs=1),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_the_least_limit_that_is_named_holds_for_every_solver(name, solver, tmp_path):
    X = np.random.default_rng(0).integers(0, 256, (12, 96, 96, 3), np.uint8)

    def fit(limit):
        model = gn.Classifier("cnn3", SOLVERS[solver], backend=name, memory_limit=limit)
        return model.fit(X, np.arange(12) % 3, checkpoint=tmp_path / "state")

    fit(limit := least_limit(fit))  # so that imports and compiling are not counted
    assert limit / 4 < peak_of(lambda: fit(limit)) < limit


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.sweep
def test_the_least_limit_holds_on_the_gpu(tuned_machine, solver):
    def fit(limit):
        gn.Classifier("cnn3", SOLVERS[solver], backend="cuda", memory_limit=limit).fit(*digits(6))

    fit(limit := 2 * least_limit(fit))
    assert limit / 10 < tuned_machine.peak < limit


@pytest.mark.filterwarnings("ignore:the stored Jacobian")
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_the_limit_holds_for_a_stored_jacobian_of_many_classes(name):
    net = gn.Network.preset("cnn3", (28, 28, 1), 1000)
    f = gn.Objective(net, *digits(20), backend=name, memory_limit="50MB")
    theta = net.init().astype(np.float32)
    assert peak_of(lambda: f.gauss_newton(theta, jacobian="stored") @ theta) < 50e6


@pytest.mark.parametrize("name", ["numpy", pytest.param("cpu", marks=pytest.mark.sweep)])
def test_predicting_with_vgg11_takes_little_beyond_its_weights(name):
    X = np.random.default_rng(0).integers(0, 256, (2, 32, 32, 3), np.uint8)
    model = gn.Classifier("vgg11", gn.SGD(1.0, epochs=0), backend=name).fit(X, [0, 1])
    assert peak_of(lambda: model.predict(X[:1])) < model.theta_.nbytes
    limit = least_limit(lambda limit: model.set_params(memory_limit=limit).predict(X))
    assert peak_of(lambda: model.set_params(memory_limit=limit).predict(X)) < limit
