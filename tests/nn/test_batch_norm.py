"""Batch normalisation in training, beside PyTorch's, and the statistics that a run ends with."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.engine.kronecker import PatchFactors
from gpunewton.engine.memory import MemoryPlan
from gpunewton.estimators import defaults
from gpunewton.nn.layers.batch_norm import LEAST_GROUP
from gpunewton.solvers import AutoSolver
from gpunewton.support import machine
from gpunewton.support.arrays import to_host
from tests.helpers import assert_close, bars, optional

RNG = np.random.default_rng(0)
IMAGES = 3 * LEAST_GROUP + 5
X = 3 + RNG.standard_normal((IMAGES, 8, 8, 2)) * RNG.uniform(0.5, 2, (IMAGES, 1, 1, 1))
Y = np.arange(IMAGES) % 3
X[np.arange(IMAGES), Y] += 2
NET = gn.Network(
    X.shape[1:],
    [
        *[gn.Conv(5, 3, pool=2, relu=False), gn.BatchNorm(), gn.Activation("gelu")],
        *[gn.Conv(4, 3, relu=False), gn.BatchNorm(epsilon=0.01), gn.Activation("relu")],
        *[gn.Dense(6, relu=False), gn.BatchNorm(), gn.Dense(3)],
    ],
)
THETA = NET.init() + 0.1 * RNG.standard_normal(NET.size)
ON_BATCHES = [
    gn.KFAC(3, batch_size=32),
    gn.BatchNewton(3),
    gn.SGD(0.01, batch_size=32, epochs=3),
    gn.Adam(0.01, batch_size=32, epochs=3),
]


def by_torch(theta, images, group=LEAST_GROUP):
    """The outputs in training mode, and each norm's inputs."""
    torch = optional("torch")
    F = torch.nn.functional
    own = {
        name: at.part_of(theta).view(at.parameter.shape) for name, at in NET.layout.places.items()
    }
    inputs = []

    def norm(x, name, epsilon=1e-5):
        inputs.append(x)
        gain, shift = own[f"{name}.weight"], own[f"{name}.bias"]
        groups = x.split(group)
        return torch.cat(
            [F.batch_norm(g, None, None, gain, shift, True, 0, epsilon) for g in groups]
        )

    def conv(x, name):
        return F.conv2d(
            x, own[f"{name}.weight"].permute(0, 3, 1, 2), own[f"{name}.bias"], padding=1
        )

    x = torch.tensor(images).permute(0, 3, 1, 2)
    x = F.gelu(norm(F.max_pool2d(conv(x, "conv1"), 2), "norm2"))
    x = F.relu(norm(conv(x, "conv3"), "norm4", 0.01)).permute(0, 2, 3, 1).flatten(1)
    x = norm(F.linear(x, own["dense5.weight"], own["dense5.bias"]), "norm6")
    return F.linear(x, own["dense7.weight"], own["dense7.bias"]), inputs


def objective(backend, dtype="float64", **settings):
    return gn.Objective(NET, X, Y, backend=backend, dtype=dtype, **settings)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 2e-4)])
def test_in_training_the_derivatives_are_pytorchs(backend, dtype, tolerance):
    torch = optional("torch")
    theta, v = torch.tensor(THETA, requires_grad=True), RNG.standard_normal(NET.size)

    def outputs(theta):
        return by_torch(theta, X)[0]

    loss = torch.nn.functional.cross_entropy(outputs(theta), torch.tensor(Y))
    (gradient,) = torch.autograd.grad(loss, theta)
    _, moved = torch.autograd.functional.jvp(outputs, theta, torch.tensor(v))

    f = objective(backend, dtype).on_batches()
    value, found = f.value_and_gradient(THETA)
    assert_close(value, loss.item(), tolerance)
    assert_close(found, gradient.numpy(), tolerance)
    assert_close(f.batch_gauss_newton(THETA, f.source.everything).jvp(v), moved.numpy(), tolerance)


@pytest.mark.parametrize(
    ("batch", "images", "group"), [(127, 127, 16), (500, 150, 32), (300, 300, 64), (600, 600, 64)]
)
def test_a_large_batch_has_large_groups(batch, images, group):
    torch = optional("torch")
    pixels, labels = np.resize(X, (images, *X.shape[1:])), np.resize(Y, images)
    f = gn.Objective(NET, pixels, labels, backend="numpy", dtype="float64")
    gn.SGD(0.01, batch_size=batch, epochs=1).minimize(f, THETA)
    expected, _ = by_torch(torch.tensor(THETA), pixels, group)
    assert_close(f.on_batches().outputs(THETA), expected.numpy(), 1e-10)


@pytest.mark.sweep
def test_large_groups_on_each_backend_and_any_number_of_threads(fast_backend, monkeypatch):
    def results(backend, threads=1):
        monkeypatch.setattr(machine, "thread_count", lambda _: threads)
        pixels, labels = np.resize(X, (150, *X.shape[1:])), np.resize(Y, 150)
        f = gn.Objective(NET, pixels, labels, backend=backend, dtype="float64").on_batches(256)
        return np.append(to_host(f.outputs(THETA)), to_host(f.value_and_gradient(THETA)[1]))

    found = results(fast_backend)
    assert_close(found, results("numpy"), 1e-10)
    assert np.array_equal(found, results(fast_backend, threads=7))


def test_fixed_statistics_treat_each_image_alone(backend):
    outputs = to_host(objective(backend).outputs(THETA))
    assert_close(outputs[7], NET.plain_outputs(THETA, X[7:8])[0], 1e-12)


def test_statistics_are_those_of_each_norms_inputs(backend):
    torch = optional("torch")
    images = X[:LEAST_GROUP]
    f = gn.Objective(NET, images, Y[:LEAST_GROUP], backend=backend, dtype="float64")
    theta = f.vector("theta", THETA.copy())
    with f.active():
        f.measure_statistics(theta, np.random.default_rng(0))
    expected, inputs = by_torch(torch.tensor(THETA), images)
    own = NET.parameters(to_host(theta))
    for name, x in zip(("norm2", "norm4", "norm6"), inputs, strict=True):
        rows = x.transpose(0, 1).flatten(1).numpy()
        assert_close(own[f"{name}.mean"], rows.mean(axis=1), 1e-10)
        assert_close(own[f"{name}.variance"], rows.var(axis=1), 1e-10)
    assert_close(f.outputs(theta), expected.numpy(), 1e-10)


def first_statistics(theta, images):
    """What the first norm should hold, which depends on no other norm."""
    conv, pool = NET.nodes[:2]
    x = pool.forward(None, [conv.forward(NET.weights_of(conv, theta), [images])])
    return x.mean(axis=(0, 1, 2)), x.var(axis=(0, 1, 2))


@pytest.mark.parametrize("solver", ON_BATCHES, ids=lambda solver: solver.name)
def test_a_run_ends_with_the_statistics_of_its_weights(solver):
    images, labels = X[: 3 * LEAST_GROUP], Y[: 3 * LEAST_GROUP]
    f = gn.Objective(NET, images, labels, backend="numpy", dtype="float64")
    result = solver.minimize(f, NET.init())
    own = NET.parameters(result.theta)
    mean, variance = first_statistics(result.theta, images)
    assert_close(own["norm2.mean"], mean, 1e-10)
    assert_close(own["norm2.variance"], variance, 1e-10)
    assert result.value < gn.KFAC(0).minimize(f, NET.init()).value


def test_newton_steps_with_the_statistics_that_it_measured_first():
    f = gn.Objective(
        NET, X[: 3 * LEAST_GROUP], Y[: 3 * LEAST_GROUP], backend="numpy", dtype="float64"
    )
    seen = []
    gn.Newton(3, 1.0).minimize(f, NET.init(), callback=seen.append)
    mean, _ = first_statistics(NET.init(), X[: 3 * LEAST_GROUP])
    assert_close(NET.parameters(seen[-1].theta)["norm2.mean"], mean, 1e-10)
    assert_close(f.value(seen[-1].theta), seen[-1].value, 1e-12)


@pytest.mark.parametrize("solver", ON_BATCHES[:2], ids=lambda solver: solver.name)
@pytest.mark.sweep_with("cuda")
def test_every_backend_takes_the_same_steps(fast_backend, solver):
    found, expected = (
        solver.minimize(objective(each), NET.init()) for each in (fast_backend, "numpy")
    )
    assert_close(found.theta, expected.theta, 1e-6)


def fitted(images=X, labels=Y, weights=None, solver=ON_BATCHES[0], fit=None, **settings):
    settings = {"preprocess": "none", "backend": "cpu", "dtype": "float64"} | settings
    return gn.Classifier(NET, solver, **settings).fit(images, labels, weights, **fit or {})


def test_chunks_do_not_change_the_result(monkeypatch):
    expected = fitted().theta_
    monkeypatch.setattr("gpunewton.engine.memory.MAX_CHUNK", 1)
    assert_close(fitted().theta_, expected, 1e-9)


@pytest.mark.parametrize("solver", ON_BATCHES, ids=lambda solver: solver.name)
def test_an_image_of_weight_zero_moves_no_statistic(solver):
    weights = np.arange(IMAGES) >= 4
    wild = np.where(weights[:, None, None, None], X, 1e3)
    fit = {"validation": (X[:9] + 0.1, Y[:9])}
    found, expected = (fitted(each, Y, weights, solver, fit).theta_ for each in (wild, X))
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("solver", ON_BATCHES, ids=lambda solver: solver.name)
def test_a_resumed_run_ends_with_the_same_bits(solver, tmp_path):
    def interrupt(result):
        raise KeyboardInterrupt

    path = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        fitted(solver=solver, fit={"checkpoint": path, "callback": interrupt})
    resumed = fitted(solver=solver, fit={"checkpoint": path, "resume": True})
    assert np.array_equal(resumed.theta_, fitted(solver=solver).theta_)


def test_a_frozen_norm_keeps_its_statistics_and_a_trained_one_reaches_the_model():
    model = fitted(warm_start=True)
    before = NET.parameters(model.theta_)
    after = NET.parameters(model.set_params(trainable=6).fit(X + 1, Y).theta_)
    assert np.array_equal(after["norm2.mean"], before["norm2.mean"])
    assert not np.allclose(after["norm4.mean"], before["norm4.mean"])


def test_the_default_is_kfac_with_larger_steps_and_shrinking():
    normalised, plain = (
        defaults.from_scratch(solver, gn.Network.preset(name, (32, 32, 3)), 50_000).solver
        for name, solver in [("airnet", AutoSolver()), ("cnn5", gn.KFAC())]
    )
    assert normalised.name == "kfac"
    assert normalised.trust > 10 * plain.trust
    model = gn.Classifier(NET, backend="numpy").set_params(solver__epochs=1).fit(X, Y)
    assert model.solver_.shrink > 0
    assert np.isinf(model.C_)


@pytest.mark.parametrize(
    "solver", [gn.KFAC(1, trust=1e-30, shrink=0.5), gn.BatchNewton(2, shrink=0.5)], ids=repr
)
@pytest.mark.sweep_with("cuda")
def test_filters_shrink_and_norms_do_not(solver, backend):
    result = solver.minimize(objective(backend), NET.init())
    before, after = NET.parameters(NET.init()), NET.parameters(to_host(result.theta))
    length = np.linalg.norm
    assert length(after["conv1.weight"]) < 0.7 * length(before["conv1.weight"])
    assert length(after["norm2.weight"]) > 0.9 * length(before["norm2.weight"])


def test_the_output_layer_takes_a_fifth_of_its_natural_step():
    f = objective("numpy").on_batches()
    steps = []
    for factors in f.kronecker({}, "patches"), PatchFactors(f.function, f.source, {}):
        factors.refresh(THETA, np.random.default_rng(0), 0.01)
        steps.append(NET.head(factors.solve(THETA, np.ones(NET.size))).weight)
    assert_close(steps[0], steps[1] / 5, 1e-10)


def test_a_wild_image_does_not_reach_the_fixed_statistics():
    images = RNG.standard_normal((6 * LEAST_GROUP, *X.shape[1:]))
    expected = first_statistics(THETA, images)[1]
    images[5] *= 300
    theta = THETA.copy()
    f = gn.Objective(NET, images, np.arange(len(images)) % 3, backend="numpy", dtype="float64")
    f.measure_statistics(theta, np.random.default_rng(0))
    np.testing.assert_allclose(NET.parameters(theta)["norm2.variance"], expected, rtol=0.2)


def test_a_run_builds_and_plans_for_one_size_of_group(monkeypatch):
    groups, enforce = set(), MemoryPlan.enforce
    monkeypatch.setattr(
        MemoryPlan, "enforce", lambda plan: groups.add(plan._passes.group) or enforce(plan)
    )
    model = gn.Classifier(NET.layers[:3], gn.Adam(epochs=1), backend="numpy", memory_limit="1GB")
    model.fit(*bars(140))
    assert groups == {1, 32}


@pytest.mark.parametrize("layers", [NET.layers[:3], [gn.Conv(4, 3, pool=2)]], ids=["norm", "plain"])
def test_what_images_of_weight_0_hold_changes_nothing(layers):
    images, labels = bars(120)
    weights = np.arange(120) % 4 > 0
    white = np.where(weights[:, None, None], images, 255).astype(np.uint8)
    found = [
        gn.Classifier(layers, gn.KFAC(2), backend="numpy").fit(*each, weights).predict_proba(images)
        for each in [(images, labels), (white, np.where(weights, labels, 0))]
    ]
    assert np.array_equal(*found)


def test_with_all_norms_frozen_the_plan_is_for_whole_factors():
    layers = [gn.Conv(64, 1, relu=False), gn.BatchNorm(), gn.Conv(2, 3), gn.Dense(3)]
    f = gn.Objective(gn.Network(X.shape[1:], layers), X, Y, backend="numpy", trainable=2)
    f.admit(gn.KFAC(), 0)
    arrays = {}
    f.on_batches().kronecker(arrays, "patches")
    assert f.function.memory.resident["factors"] >= sum(each.nbytes for each in arrays.values())


def test_a_batch_too_small_for_statistics_is_refused():
    with pytest.raises(ValueError, match="batch_size=2 gives norm6 too few values"):
        fitted(solver=gn.KFAC(batch_size=2))
