"""The tuned kernels, and how the GPU chooses among them."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda import candidates, kernels, tuner
from gpunewton.backends.fusing import fuse
from tests.card import counted
from tests.comparison import ODD_NODES, check_candidates, compare
from tests.helpers import (
    NET,
    assert_close,
    bars,
    classifier,
    interrupt_after,
    problem,
)

THETA, V = NET.init(0), NET.init(1)


@pytest.fixture
def tuning(card, monkeypatch, tmp_path):
    """The clock runs backwards through the candidates, so the last right one wins."""
    monkeypatch.setenv("GPUNEWTON_TUNE", "on")
    monkeypatch.setenv("GPUNEWTON_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(tuner, "_announced", set())
    timed = []
    monkeypatch.setattr(tuner.Trial, "seconds", lambda *_: (timed.append(1), 1 / len(timed))[1])
    return timed


@pytest.mark.parametrize(
    ("index", "dtype"),
    [
        pytest.param(k, dtype, marks=pytest.mark.sweep if k > 1 or dtype == "float64" else ())
        for k in range(len(ODD_NODES))
        for dtype in ("float32", "float64")
    ],
)
def test_every_candidate_on_odd_shapes(cupy, index, dtype):
    assert check_candidates(ODD_NODES[index], dtype) >= 2


@pytest.mark.sweep
def test_im2col_and_the_presets(cupy, monkeypatch):
    compare(gn.Network.preset("cnn3", (28, 28, 1)), "cuda", "float32", images=2)
    monkeypatch.setenv("GPUNEWTON_TUNE", "off")
    compare(gn.Network.preset("cnn3", (28, 28, 1)), "cuda", "float32", images=2)


def test_choices_are_announced_timed_once_and_kept(tuning, capsys):
    first = problem("cuda")
    assert (
        "tuning kernels" in capsys.readouterr().err
        and candidates.IM2COL not in first.backend.choices.values()
    )
    count, second = len(tuning), problem("cuda")
    assert len(tuning) == count >= 12 and second.backend.choices == first.backend.choices
    assert_close(second.gauss_newton(THETA) @ V, problem().gauss_newton(THETA) @ V, 1e-12)
    problem("cuda", "float32")
    assert len(tuning) > count


@pytest.mark.parametrize("classes", [7, 23])
def test_another_number_of_classes_tunes_nothing_and_compiles_only_the_output_layer(
    tuning, monkeypatch, classes
):
    monkeypatch.setattr(gn.backends.cuda.gpu, "_compiled", compiled := {})

    def modules_for(outputs):
        earlier = {module for _, module, _ in compiled}
        net = gn.Network(NET.input_shape, [*NET.layers[:-1], gn.Dense(outputs)])
        X, y = bars(outputs)[0] / 255, np.arange(outputs)
        found, right = (
            gn.Objective(net, X, y, backend=backend, dtype="float64").gauss_newton(
                net.init(0), jacobian="stored"
            )
            @ net.init(1)
            for backend in ("cuda", "numpy")
        )
        assert_close(found, right, 1e-12)
        return {module for _, module, _ in compiled} - earlier

    modules_for(3)
    timed = len(tuning)
    new_modules = modules_for(classes)
    assert len(tuning) == timed
    assert {dict(each.constants)["FILTERS"] for each in new_modules} == {classes}


def test_the_tuner_compares_on_the_device(tuning, card):
    with counted(card) as counts:
        problem("cuda")
    assert counts["largest_gap"] > 12 and counts["largest_gap_of_choices"] > 0
    if card.emulator:
        comparisons = counts["largest_gap"] + counts["largest_gap_of_choices"]
        assert counts["bytes of downloads"] <= (comparisons + 1) * 16 * kernels.THREADS


@pytest.mark.parametrize("spoilt", [np.nan, np.inf, 3.5])
@pytest.mark.parametrize("place", [0, 69_999])
def test_one_wrong_value_among_many_is_a_gap(backend, spoilt, place):
    device = gn.backends.select(backend, "float32")
    values = np.random.default_rng(0).integers(-2, 3, 70_000).astype(float)
    with device.active():
        right = device.asarray(values)
        assert device.algebra.largest_gap(right, right) == (0, 2)
        values[place] = spoilt
        gap, size = device.algebra.largest_gap(device.asarray(values), right)
    assert gap >= 1.5 and size == 2


def test_with_the_real_clock(card, monkeypatch, tmp_path):
    monkeypatch.setenv("GPUNEWTON_TUNE", "on")
    monkeypatch.setenv("GPUNEWTON_CACHE", str(tmp_path))
    assert_close(
        problem("cuda").value_and_gradient(THETA)[1], problem().value_and_gradient(THETA)[1], 1e-12
    )
    assert len(list(tmp_path.glob("*.choice"))) == 6


@pytest.mark.parametrize(
    ("file", "old", "new", "job", "message"),
    [
        ("tiled_forward.cu", "ky * SIZE + kx", "kx * SIZE + ky", "forward", "wrong results"),
        (
            "sparse_input_gradient.cu",
            "spread(1, 0)",
            "spread(0, 1)",
            "derivatives",
            "wrong results",
        ),
        ("explicit_products.cu", "constexpr int", "nonsense int", "derivatives", "do not compile"),
    ],
)
def test_a_planted_fault_is_dropped(tuning, monkeypatch, file, old, new, job, message):
    text, source = kernels._text, kernels._text(file)
    assert old in source
    monkeypatch.setattr(
        kernels, "_text", lambda name: source.replace(old, new) if name == file else text(name)
    )
    monkeypatch.setattr(gn.backends.cuda.gpu, "_compiled", {})
    with pytest.warns(
        RuntimeWarning, match=f"for the {job} of conv. are not used: they .*{message}"
    ):
        f = problem("cuda")
    assert f"{job} by {candidates.IM2COL}" in f.function.passes.operations[1].common.label
    assert_close(f.value_and_gradient(THETA)[1], problem().value_and_gradient(THETA)[1], 1e-12)


def test_a_resumed_run_keeps_its_kernels(tuned_card, monkeypatch, tmp_path):
    def fit(**job):
        return (
            classifier(solver=gn.KFAC(2, batch_size=8), backend="cuda").fit(*bars(24), **job).theta_
        )

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "state", callback=interrupt_after(1))
    unbroken = fit()
    monkeypatch.setenv("GPUNEWTON_TUNE", "off")
    assert np.array_equal(fit(checkpoint=tmp_path / "state", resume=True), unbroken)
    assert not np.array_equal(fit(), unbroken)


@pytest.mark.parametrize(
    "solver",
    [
        gn.Newton(1, 1.0, 7, cg_tolerance=0),
        gn.Newton(1, 1.0, 7, cg_tolerance=0, precondition=True),
        gn.KFAC(1, batch_size=2, refresh=3),
        gn.Adam(epochs=1, batch_size=2),
    ],
    ids=["cg", "preconditioned", "kfac", "adam"],
)
def test_steps_are_replayed_as_graphs(tuned_card, solver):
    f = problem("cuda", count=14)
    with counted(tuned_card) as counts:
        found = solver.minimize(f, THETA)
    assert counts["replayed"] >= 5 and counts["im2col"] == 0
    if emulator := tuned_card.emulator:
        assert counts["waits"] <= (14 if solver.name == "newton" else 7)
        assert not any("cupy" in name for name in emulator.kernels) or solver.name != "adam"
    assert_close(found.theta, solver.minimize(problem(count=14), THETA).theta, 1e-8)


@pytest.mark.parametrize("factors", ["patches", "centred"])
def test_a_batch_newton_step_is_one_graph_and_waits_once(tuned_card, factors):
    """The longer run also refreshes its factors once more."""
    solver = gn.BatchNewton(1, factors=factors)
    waits = []
    for count in (64, 160):
        f = problem("cuda", count=count)
        with counted(tuned_card) as counts:
            found = solver.minimize(f, THETA)
        waits.append(counts["waits"])
    assert found.history[0].steps == 5
    assert counts["replayed"] >= 3
    if tuned_card.emulator:
        assert waits[1] - waits[0] == 5 - 2
    assert_close(found.theta, solver.minimize(problem(count=160), THETA).theta, 1e-8)


def test_tf32_is_an_option_and_leaves_cupys_handle_as_it_was(machine, monkeypatch):
    import cupy

    def error():
        return np.abs(
            problem("cuda", "float32").outputs(THETA).get() - problem().outputs(THETA)
        ).max()

    exact = error()
    monkeypatch.setenv("GPUNEWTON_TF32", "1")
    assert exact < 1e-5 < error() < 3e-2
    assert cupy.cuda.cublas.getMathMode(cupy.cuda.get_cublas_handle()) == 0


def test_the_profile_names_the_candidates(tuned_card):
    f = problem("cuda")
    with gn.profile() as recording:
        f.value_and_gradient(THETA)
    assert "conv1: forward by direct" in str(recording) and "derivatives by gathered" in str(
        recording
    )
    assert all(row["candidate"] for row in recording.rows if row["layer"])


@pytest.mark.parametrize(
    "solver", [gn.KFAC(1, batch_size=2), gn.KFAC(1, batch_size=2, factors="centred")], ids=repr
)
def test_a_step_with_cublas_and_plain_nodes_is_one_graph(card, solver):
    branches = gn.Concat(
        [
            [gn.Conv(4, (1, 3), groups=2)],
            [gn.AvgPool(2, 1, (0, 1)), gn.Conv(3, (1, 2), padding=((1, 0), (0, 0)))],
        ]
    )
    net = gn.Network(
        (4, 5, 2), [gn.Conv(2, 3), branches, gn.AvgPool(3, 2, ceil_mode=True), gn.Dense(3)]
    )
    X = np.random.default_rng(0).standard_normal((14, 4, 5, 2))

    def minimized(backend):
        f = gn.Objective(
            net, X, np.arange(14) % 3, "squared", C=1, backend=backend, dtype="float64"
        )
        return solver.minimize(f, net.init(0)).theta

    with counted(card) as counts:
        found = minimized("cuda")
    assert counts["replayed"] >= 5 and counts["gemm"] > 20
    assert_close(found, minimized("numpy"), 1e-8)


def test_a_loss_of_the_users_is_called_at_every_step(tuned_card):
    calls = []

    class Own(gn.nn.losses.Loss):
        values = gn.nn.losses.Squared.values
        curvature = gn.nn.losses.Squared.curvature

        def derivative(self, outputs, targets):
            calls.append(len(outputs))
            return 2 * (outputs - targets)

    gn.Adam(epochs=1, batch_size=2).minimize(problem("cuda", loss=Own()), THETA)
    assert calls.count(2) >= 6 and tuned_card.counts["built"] == 0


def test_frozen_features_stay_on_the_device(tuned_card):
    def fit(backend):
        settings = {"solver": gn.KFAC(2, batch_size=8), "trainable": 2, "dtype": "float64"}
        return classifier(backend=backend, **settings).fit(*bars(200), validation=0.1).theta_

    found = fit("cuda")
    feature_bytes = 180 * 8 * fuse(problem().net).nodes[0].outputs
    if tuned_card.emulator:
        assert tuned_card.counts["bytes of downloads"] < feature_bytes
    assert_close(found, fit("numpy"), 1e-8)
