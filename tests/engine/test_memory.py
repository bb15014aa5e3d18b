"""What is allocated, counted exactly by tracemalloc or by the emulated GPU."""

import gc
import json
import tracemalloc

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda.algebra import CudaAlgebra
from gpunewton.cli import main
from gpunewton.engine.costs import ProductPlan
from tests.engine.measuring import least_limit, peak_of
from tests.helpers import NET, bars, classifier, problem

CNN3 = gn.Network.preset("cnn3", (28, 28, 1))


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
        ).function.memory
        assert next(model.layouts(10, "auto")).jacobian == expected


def test_the_jacobian_is_far_smaller_than_the_papers():
    f = gn.Objective(CNN3, *digits(1), backend="cpu")
    papers = 4 * 10 * (28 * 28 * 32 + 14 * 14 * 64 + 7 * 7 * 64)
    assert f.function.memory.costs.kept_bytes(ProductPlan("stored", "inputs")) < papers / 6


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


SOLVERS = {
    "newton": gn.Newton(1, 1.0, 2),
    "preconditioned": gn.Newton(1, 1.0, 2, precondition=True),
    "batch-newton": gn.BatchNewton(1),
    "kfac": gn.KFAC(1),
    "centred": gn.KFAC(1, factors="centred"),
    "sgd": gn.SGD(1e-3, epochs=1),
    "adam": gn.Adam(epochs=1),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["numpy", "cpu"])
@pytest.mark.sweep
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

    before = tuned_machine.used[0]
    fit(limit := least_limit(fit))
    assert limit / 10 < tuned_machine.most_used[0] - before < limit


@pytest.mark.parametrize("times", [1, 3, 10])
@pytest.mark.parametrize(
    "solver",
    [
        gn.Newton(2, 0.2, 4),
        gn.BatchNewton(1),
        gn.KFAC(1, batch_size=128, refresh=2),
        gn.Adam(epochs=1),
    ],
    ids=lambda solver: solver.name,
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.sweep
def test_the_limit_holds_for_all_that_the_driver_holds(tuned_machine, monkeypatch, solver, times):
    """With the graphs' memory, and what lies idle in CuPy's pool. The kernels are left out, so
    that real sizes are cheap, and every number that the host reads is 1."""

    def fit(limit):
        model = gn.Classifier("cnn3", solver, backend="cuda", memory_limit=limit)
        model.fit(*digits(1000), validation=0.2)

    limit = times * least_limit(fit)
    tuned_machine.is_dry = True
    monkeypatch.setattr(CudaAlgebra, "is_finite", lambda *_: True)
    monkeypatch.setattr(CudaAlgebra, "read", lambda _, tallies: [1.0] * len(tallies))
    before = tuned_machine.used[0]
    fit(limit)
    assert limit / 10 < tuned_machine.most_used[0] - before < limit
    assert tuned_machine.counts["graphs"] or times < 10


@pytest.mark.filterwarnings("ignore:the stored Jacobian")
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_the_limit_holds_for_a_stored_jacobian_of_many_classes(name):
    net = gn.Network.preset("cnn3", (28, 28, 1), 1000)
    f = gn.Objective(net, *digits(20), backend=name, memory_limit="50MB")
    theta = net.init().astype(np.float32)
    assert peak_of(lambda: f.gauss_newton(theta, jacobian="stored") @ theta) < 50e6


@pytest.mark.parametrize("name", ["numpy", pytest.param("cpu", marks=pytest.mark.thorough)])
def test_predicting_with_vgg11_takes_little_beyond_its_weights(name):
    X = np.random.default_rng(0).integers(0, 256, (2, 32, 32, 3), np.uint8)
    model = gn.Classifier("vgg11", gn.SGD(1.0, epochs=0), backend=name).fit(X, [0, 1])
    assert peak_of(lambda: model.predict(X[:1])) < model.theta_.nbytes
    limit = least_limit(lambda limit: model.set_params(memory_limit=limit).predict(X))
    assert peak_of(lambda: model.set_params(memory_limit=limit).predict(X)) < limit


def test_a_validation_share_copies_no_images(tmp_path):
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", "u1", (400, 128, 128, 3))
    model = gn.Classifier([gn.AvgPool(32)], gn.KFAC(1), memory_limit="8MB", backend="cpu")
    model.fit(X[:8], np.arange(8) % 2)  # so that imports and compiling are not counted
    assert peak_of(lambda: model.fit(X, np.arange(400) % 2, validation=0.2)) < 8e6 < X.nbytes / 2


def test_nor_does_it_on_the_gpu(machine):
    import cupy

    gn.backends.select("cuda", "float32")  # a process's first use keeps 4 MB, which is no image
    X, y = bars(3000)
    images = cupy.asarray(X.astype(np.float64))
    before = machine.used[0]
    settings = {"solver": gn.SGD(0.01, epochs=1, batch_size=500), "memory_limit": 1.2e6}
    found = gn.Classifier([], backend="cuda", **settings).fit(images, y, validation=0.2)
    assert machine.most_used[0] - before < 1.2e6 < images.nbytes
    expected = gn.Classifier([], backend="numpy", **settings).fit(X, y, validation=0.2)
    np.testing.assert_allclose(found.theta_, expected.theta_, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("solver", ["newton", "kfac"])
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_the_limit_holds_with_many_classes_and_validation(name, solver):
    X = np.random.default_rng(0).integers(0, 256, (6000, 2, 2), np.uint8)
    y = np.arange(6000) % 1000
    solver = gn.Newton(1, 50, 1) if solver == "newton" else gn.KFAC(1, batch_size=3000)
    model = gn.Classifier([], solver, loss="cross_entropy", backend=name, memory_limit="1kB")

    def job(limit):
        model.set_params(memory_limit=limit).fit(X, y, validation=0.5).score(X, y)

    job(limit := least_limit(job) + 4e6)
    assert peak_of(lambda: job(limit)) < limit


def test_a_limit_that_is_too_small_is_refused_before_the_memory_is_taken():
    model = gn.Classifier([gn.Dense(4000), gn.Dense(4000), gn.Dense(3)], memory_limit="20MB")

    def fit():
        with pytest.raises(MemoryError, match="which need"):
            model.fit(*bars())

    fit()
    assert peak_of(fit) < 2e6


def test_thousands_of_labels_an_image_keep_to_the_limit():
    """As float64 the targets alone would take twice the limit."""
    X = np.random.default_rng(0).integers(0, 255, (2500, 4, 4), np.uint8)
    y = np.eye(2500, 1000, dtype=np.uint8)
    y[::3, 0] = 1
    model = gn.Classifier([], gn.Adam(epochs=1), backend="numpy", memory_limit="10MB")
    tracemalloc.start()
    try:
        model.fit(X, y, validation=0.1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10e6
