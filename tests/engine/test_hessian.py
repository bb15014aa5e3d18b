"""The Hessian, against autograd's. tests/nn/test_every_layer.py takes each layer through it."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import gpunewton as gn
from gpunewton.backends.bends import PlainBend
from gpunewton.backends.cpu import tiling
from gpunewton.backends.plain_operation import PlainOperation
from gpunewton.engine import hessian, memory
from gpunewton.engine.costs import ProductPlan
from gpunewton.engine.objective import Setup
from gpunewton.nn.losses import Targets
from gpunewton.nn.lowering import Layer
from gpunewton.nn.nodes import PlainNode, Pulled, Weights
from gpunewton.support import checks, display
from gpunewton.support.arrays import namespace, to_host
from tests import autograd
from tests.card import counted
from tests.comparison import COVERING, MODERN, POINTWISE, RESIDUAL, WIDE
from tests.engine.measuring import generic_point, peak_of
from tests.helpers import NET, SHAPE, TOLERANCE, assert_close
from tests.named import NAMED, theta_of
from tests.named import SHAPE as NAMED_SHAPE

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((7, *SHAPE)), np.arange(7) % 3
CNN3 = gn.Network.preset("cnn3", (28, 28, 1))
SMOOTH = gn.Network(
    SHAPE,
    [
        *[gn.Conv(2, 3, pool=2, relu=False), gn.Activation("gelu"), gn.LayerNorm()],
        *[gn.Conv(2, 3, pool=2), gn.Dense(3)],
    ],
)


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 4)


def objective(net, backend="numpy", images=X, y=Y, dtype="float64", **settings):
    return gn.Objective(net, images, y, backend=backend, dtype=dtype, **settings)


def written_out(H):
    return to_host(H @ np.eye(H.shape[0]))


@cache
def expected_of(net):
    return autograd.of_a_network(net, generic_point(net), X, autograd.cross_entropy(Y))


def check_products(H, expected, tolerance=1e-12):
    vectors = np.random.default_rng(1).standard_normal((len(expected), 2))
    assert_close(H @ vectors, expected @ vectors, tolerance)


def differenced(f, theta, v, step=1e-6):
    """Of the library's own gradients, which other tests check."""
    v = np.where(np.arange(len(v)) < f.first_trained, 0, v)
    ahead, behind = (to_host(f.value_and_gradient(theta + sign * step * v)[1]) for sign in (1, -1))
    return (ahead - behind) / (2 * step)


def check_against_differences(f, theta):
    v = np.random.default_rng(2).standard_normal(f.net.size)
    assert_close(f.hessian(theta) @ v, differenced(f, theta, v), 1e-7)


def test_a_network_of_relus(backend, dtype):
    f, theta = objective(NET, backend, dtype=dtype), generic_point(NET)
    check_products(f.hessian(theta), expected_of(NET), TOLERANCE[dtype])


def test_it_is_not_the_gauss_newton_matrix():
    f, theta = objective(SMOOTH), generic_point(SMOOTH)
    H = written_out(f.hessian(theta))
    assert_close(H, expected_of(SMOOTH), 1e-12)
    assert np.linalg.eigvalsh(H)[0] < -0.01


def test_the_penalty_and_a_sample():
    theta, sample = generic_point(NET), [5, 0, 0, 2]
    expected = autograd.of_a_network(NET, theta, X[sample], autograd.cross_entropy(Y[sample]))
    H = objective(NET, C=0.5).hessian(theta, sample)
    check_products(H, expected + np.eye(NET.size) / (0.5 * len(X)))


class Poisson(gn.Loss):
    def values(self, outputs, targets):
        return (np.exp(outputs) - targets * outputs).sum(axis=1)

    def derivative(self, outputs, targets):
        return np.exp(outputs) - targets

    def curvature(self, outputs, targets, tangent):
        return np.exp(outputs) * tangent


REAL, LABELS = RNG.uniform(0, 2, (7, 3)), RNG.integers(0, 2, (7, 3))
LOSSES = {
    "squared": ("squared", REAL, "regress", lambda z, y: (z - y) ** 2),
    "logistic": (
        "cross_entropy",
        LABELS,
        "multilabel",
        lambda z, y: functional.softplus(z) - y * z,
    ),
    "own": (Poisson(), REAL, "regress", lambda z, y: z.exp() - y * z),
}


@pytest.mark.parametrize("name", LOSSES)
def test_each_loss(name, backend):
    loss, y, task, each = LOSSES[name]
    theta = generic_point(NET)
    expected = autograd.of_a_network(NET, theta, X, lambda z: each(z, torch.tensor(y)).sum() / 7)
    check_products(objective(NET, backend, y=y, loss=loss, task=task).hessian(theta), expected)


def test_weighted_images_and_smoothed_labels(backend):
    theta, weights = generic_point(NET), np.array([0, 2, 1, 0.5, 0.5, 1, 2])

    def loss(outputs):
        settings = {"reduction": "none", "label_smoothing": 0.2}
        each = functional.cross_entropy(outputs, torch.tensor(Y), **settings)
        return (each * torch.tensor(weights)).mean()

    f = objective(NET, backend, setup=Setup(targets=Targets(np.int32(Y), weights, 0.2)))
    check_products(f.hessian(theta), autograd.of_a_network(NET, theta, X, loss))


@pytest.mark.parametrize("kind", [gn.Classifier, gn.Regressor])
def test_an_estimators_own_objective(kind):
    """With class weights, or with a decay for each weight."""
    settings = {"class_weight": {0: 3, 1: 1, 2: 0.5}} if kind is gn.Classifier else {}
    y = Y if kind is gn.Classifier else 5 * REAL
    model = kind(SMOOTH, gn.Newton(1, 1.0), C=0.5, backend="numpy", dtype="float64", **settings)
    check_against_differences(model.fit(X, y).objective(X, y), model.theta_)


class Imported(nn.Module):
    """Norms that are folded and one that is not, a layer that is used twice, and frozen parts."""

    def __init__(self, activation):
        super().__init__()
        self.activation = activation
        self.first = nn.Sequential(nn.Conv2d(1, 2, 3, 2, bias=False), nn.BatchNorm2d(2))
        self.twice = nn.Sequential(nn.Conv2d(2, 2, 3, padding=1), nn.BatchNorm2d(2))
        self.last = nn.Sequential(nn.Conv2d(2, 2, 1), nn.BatchNorm2d(2))
        self.still = nn.Conv2d(2, 2, 1).requires_grad_(False)
        self.alone = nn.BatchNorm2d(2)
        self.head = nn.Linear(18, 3)
        self.last[0].bias.requires_grad_(False)

    def forward(self, x):
        x = self.activation(self.first(x))
        x = self.activation(x + self.twice(self.activation(self.twice(x))))
        x = self.alone(self.activation(self.last(self.still(x))))
        return self.head(x.flatten(1))


@cache
def imported(activation):
    torch.manual_seed(0)
    module = Imported(activation()).double().eval()
    for part in module.modules():
        if isinstance(part, nn.BatchNorm2d):
            for values in part.weight, part.bias, part.running_mean:
                values.data.normal_(0.3, 1)
            part.running_var.uniform_(0.3, 3)
    net, theta = gn.from_torch(module, SHAPE)
    return net, theta, autograd.of_a_module(module, net, theta, X, autograd.cross_entropy(Y))


@pytest.mark.parametrize("activation", [nn.ReLU, nn.SiLU])
@pytest.mark.sweep_with("cpu")
def test_a_module_in_its_own_parameters(activation, backend):
    net, theta, expected = imported(activation)
    H = objective(net, backend).hessian(theta)
    check_products(H, expected)
    if backend == "numpy":
        assert_close(written_out(H), expected, 1e-12)


@pytest.mark.parametrize("name", NAMED)
def test_frozen_and_shared_parameters(name, backend):
    images = np.random.default_rng(0).standard_normal((7, *NAMED_SHAPE))
    check_against_differences(objective(NAMED[name], backend, images), theta_of(NAMED[name]))


@pytest.mark.parametrize("trainable", [1, 2, 3, 4])
def test_frozen_layers_have_zeros(trainable):
    f = objective(SMOOTH, trainable=trainable, C=1 / 7)
    expected = expected_of(SMOOTH) + np.eye(SMOOTH.size)
    expected[: f.first_trained] = expected[:, : f.first_trained] = 0
    check_products(f.hessian(generic_point(SMOOTH)), expected)


POOLED = [gn.Conv(27, 1), gn.Conv(33, 3, pool=2, relu=False), gn.Conv(2, 1), gn.Dense(3)]
BY_KERNELS = {
    "lanes, sparse and Winograd": (COVERING["float32"], False),
    "pointwise": (POINTWISE, False),
    "chosen": (gn.Network((7, 9, 1), POOLED), False),
    "residual": pytest.param(RESIDUAL, False, marks=pytest.mark.sweep),
    "wide": pytest.param(WIDE, True, marks=pytest.mark.sweep),
}


@pytest.mark.parametrize(("net", "together"), BY_KERNELS.values(), ids=BY_KERNELS)
def test_each_weight_gradient_of_the_cpu_leaves_the_biases_out(net, together, monkeypatch):
    monkeypatch.setattr(tiling, "works_together", lambda _: together)
    rng = np.random.default_rng(0)
    images, v = rng.standard_normal((7, *net.input_shape)), rng.standard_normal(net.size)
    theta = net.init() + 0.01 * rng.standard_normal(net.size)
    found, expected = (
        net.parameters(objective(net, name, images, dtype=dtype).hessian(theta) @ v)
        for name, dtype in (("cpu", "float32"), ("numpy", "float64"))
    )
    for name in expected:
        assert_close(found[name], expected[name], 1e-4)


def test_smooth_layers_run_in_kernels(fast_backend):
    images, theta = RNG.standard_normal((7, *MODERN.input_shape)), generic_point(MODERN)
    H = objective(MODERN, fast_backend, images, dtype="float32").hessian(theta)
    v = np.random.default_rng(1).standard_normal(MODERN.size)
    assert_close(H @ v, objective(MODERN, "numpy", images).hessian(theta) @ v, 1e-4)
    for index, bend in H._second.bends.items():
        has_no_kernels = isinstance(H._passes.operations[index], PlainOperation)
        assert isinstance(bend, PlainBend) == has_no_kernels


@pytest.mark.sweep_with("cpu")
def test_a_norm_over_the_images_at_hand(backend):
    layers = [gn.Conv(4, 3, pool=2, relu=False), gn.BatchNorm(), gn.Activation("relu"), gn.Dense(3)]
    net = gn.Network(SHAPE, layers)
    f = objective(net, backend, RNG.standard_normal((21, *SHAPE)), np.arange(21) % 3)
    check_against_differences(f.on_batches(), generic_point(net))


def test_wide_layers_on_tensor_cores(cupy):
    """With no ReLU, which the least rounding could switch."""
    wide = gn.Conv(64, 3, relu=False)
    net = gn.Network((6, 5, 8), [wide, gn.Activation("tanh"), wide, gn.Dense(3)])
    images, theta, v = RNG.standard_normal((7, 6, 5, 8)), net.init(), net.init(1) + 0.01
    device = gn.backends.select("cuda", "float32")
    device.precision = "auto"
    found, expected = (
        net.parameters(to_host(objective(net, each, images).hessian(theta) @ v))
        for each in (device, "numpy")
    )
    assert "tensor" in str(device.choices)
    for name in expected:
        assert_close(found[name], expected[name], 5e-3)


def test_it_stays_at_its_point_and_scales_with_the_vector():
    theta = generic_point(NET).astype(np.float32)
    H = objective(NET, "cpu", dtype="float32").hessian(theta)
    theta[:] = 0
    v = NET.init(1)
    assert_close(H @ (1e-20 * v), 1e-20 * expected_of(NET) @ v, 1e-4)


# Layers of the user's


@dataclass(frozen=True, kw_only=True)
class Ripple(PlainNode):
    """weight·x² + sin(x) + bias, with nothing but the contract's four functions."""

    @property
    def weight_shape(self):
        return (self.out_channels,)

    def forward(self, weights, inputs):
        return weights.weight * inputs[0] ** 2 + np.sin(inputs[0]) + weights.bias

    def tangent(self, weights, inputs, direction, moved):
        result = direction.weight * inputs[0] ** 2 + direction.bias
        return result + self.transpose(weights, inputs, moved[0])[0] if moved else result

    def transpose(self, weights, inputs, cotangent):
        slopes = np.cos(inputs[0])
        slopes += 2 * weights.weight * inputs[0]
        return [slopes * cotangent]

    def image_gradients(self, inputs, cotangent):
        return Weights((cotangent * inputs[0] ** 2).sum(axis=(1, 2)), cotangent.sum(axis=(1, 2)))


@dataclass(frozen=True, kw_only=True)
class Assigning(Ripple):
    def transpose(self, weights, inputs, cotangent):
        result = namespace(cotangent).empty(cotangent.shape, cotangent.dtype)
        result[...] = super().transpose(weights, inputs, cotangent)[0]
        return [result]


@dataclass(frozen=True, kw_only=True)
class ThroughAView(Ripple):
    def transpose(self, weights, inputs, cotangent):
        result = np.zeros_like(cotangent)
        view = result[:]
        view += super().transpose(weights, inputs, cotangent)[0]
        return [result]


@dataclass(frozen=True, kw_only=True)
class WithTheFifth(Assigning):
    def second_derivative(self, weights, inputs, cotangent, direction, moved):
        x, change = inputs[0], moved[0] if moved else 0
        slopes = 2 * direction.weight * x + (2 * weights.weight - np.sin(x)) * change
        weight = (2 * x * change * cotangent).sum(axis=(0, 1, 2))
        return Pulled([slopes * cotangent], Weights(weight, 0 * weights.bias))


@dataclass(frozen=True)
class Own(Layer):
    kind: type

    def lower(self, graph, source):
        return graph.add(self.kind, "own", source)


def with_own(kind):
    return gn.Network(SHAPE, [Own(kind), NET.layers[0], Own(kind), *NET.layers[1:]])


@pytest.mark.parametrize("kind", [Ripple, WithTheFifth])
@pytest.mark.sweep_with("cpu")
def test_a_layer_of_the_users(kind, backend):
    net = with_own(kind)
    check_against_differences(objective(net, backend), generic_point(net))


@pytest.mark.parametrize("kind", [Assigning, ThroughAView])
def test_a_second_derivative_that_cannot_be_found_is_asked_for(kind):
    net = with_own(kind)
    f = objective(net)
    assert np.isfinite(f.gauss_newton(net.init()) @ net.init()).all()
    with pytest.raises(ValueError, match=rf"own1.*give {kind.__name__} a method second_derivative"):
        f.hessian(net.init())


# G's other methods


def test_the_diagonal_of_relus_takes_no_products(monkeypatch):
    H = objective(NET, C=1 / 7).hessian(generic_point(NET))
    monkeypatch.setattr(H, "_summed", None)
    assert_close(H.diagonal(), np.diag(expected_of(NET)) + 1, 1e-12)


@pytest.mark.parametrize("activation", [nn.ReLU, nn.SiLU])
def test_the_diagonal_with_shared_weights_and_smooth_layers(activation):
    net, theta, expected = imported(activation)
    f = objective(net)
    assert_close(f.hessian(theta).diagonal(), np.diag(expected), 1e-12)
    assert np.abs(f.gauss_newton(theta).diagonal() - np.diag(expected)).max() > 1e-4


def test_the_diagonal_by_probes(backend, monkeypatch):
    f, theta = objective(SMOOTH, backend), generic_point(SMOOTH)
    H, expected = f.hessian(theta), expected_of(SMOOTH)
    bent = hessian._bent_entries(SMOOTH, 0)
    assert np.array_equal(bent, np.arange(24))
    signs = np.random.default_rng(3).choice([-1, 1], (2, 24))
    G = written_out(objective(SMOOTH).gauss_newton(theta))
    estimate = np.diag(G).copy()
    estimate[bent] += (signs @ (expected - G)[:24, :24] * signs).mean(axis=0)
    assert_close(H.diagonal(probes=2, seed=3), estimate, 1e-12)
    with pytest.raises(ValueError, match="probes"):
        H.diagonal(probes=0)


def test_a_long_exact_diagonal_warns_before_it_starts(monkeypatch):
    monkeypatch.setattr(hessian, "_MANY_PRODUCTS", 23)
    H = objective(SMOOTH).hessian(generic_point(SMOOTH))
    with pytest.warns(RuntimeWarning, match="takes 24 products"):
        assert_close(H.diagonal(), np.diag(expected_of(SMOOTH)), 1e-12)


def test_the_diagonal_shows_its_progress(capsys, monkeypatch):
    for seconds in "FIRST_SECONDS", "_PATIENCE_SECONDS":
        monkeypatch.setattr(display, seconds, 0)
    objective(SMOOTH).hessian(generic_point(SMOOTH)).diagonal(verbose=True)
    assert "diagonal" in capsys.readouterr().err


def test_the_trace_is_exact_only_where_the_diagonal_is_that_of_g():
    exact = objective(NET).hessian(generic_point(NET)).trace()
    assert exact == (pytest.approx(np.trace(expected_of(NET)), rel=1e-12), 0)
    value, error = objective(SMOOTH).hessian(generic_point(SMOOTH)).trace(40)
    assert 0 < abs(value - np.trace(expected_of(SMOOTH))) < 4 * error


@pytest.mark.parametrize("names", ["twice", ["last", "head.bias"]], ids=str)
def test_a_block_of_a_module(names):
    net, theta, expected = imported(nn.SiLU)
    block = objective(net).hessian(theta).block(names)
    own = expected[np.ix_(block.indices, block.indices)]
    assert_close(written_out(block), own, 1e-12)
    assert_close(block.diagonal(), np.diag(own), 1e-12)


def test_the_jacobian_and_the_kronecker_factors_are_those_of_g():
    f, theta, v = objective(SMOOTH), generic_point(SMOOTH), SMOOTH.init(1)
    H, G = f.hessian(theta), f.gauss_newton(theta)
    assert_close(H.jvp(v), G.jvp(v), 1e-12)
    assert_close(H.vjp(REAL), G.vjp(REAL), 1e-12)
    assert_close(H.kronecker() @ v, G.kronecker() @ v, 1e-12)


# Memory and waits


@pytest.mark.sweep_with("cpu")
def test_products_with_nothing_kept(backend, monkeypatch):
    nothing = ProductPlan("free", "nothing", 3)
    monkeypatch.setattr(memory.MemoryPlan, "layouts", lambda *_: iter([nothing]))
    net, theta, expected = imported(nn.SiLU)
    H = objective(net, backend).hessian(theta)
    assert H._kept == [None] * 3
    check_products(H, expected)


@pytest.mark.parametrize(
    ("name", "net", "count"),
    [("numpy", CNN3, 16), ("numpy", MODERN, 24), ("cpu", CNN3, 200), ("cpu", MODERN, 200)],
    ids=["numpy-relus", "numpy-smooth", "cpu-relus", "cpu-smooth"],
)
def test_the_memory_limit_holds(name, net, count, monkeypatch):
    monkeypatch.undo()
    images, theta = np.float32(RNG.standard_normal((count, *net.input_shape))), net.init()
    y = np.arange(count) % 3
    found = {}

    def multiply(limit):
        f = objective(net, name, images, y, "float32", memory_limit=limit)
        f.hessian(theta, [0])  # so that nothing is compiled below
        return peak_of(lambda: found.update({limit: f.hessian(theta) @ theta}))

    with pytest.raises(MemoryError, match="which need") as refusal:
        multiply("1kB")
    least = checks.byte_count("", re.search(r"which need ([^;]*)", str(refusal.value))[1])
    with pytest.raises(MemoryError, match="too little for this network's Hessian") as refusal:
        multiply(least)
    least = checks.byte_count("", re.search(r"which needs ([^;]*)", str(refusal.value))[1])
    unlimited = multiply(None)
    assert unlimited > least
    for limit in least, int(0.8 * unlimited), 2 * unlimited:
        assert multiply(limit) < limit
        assert_close(found[limit], found[None], 1e-4)


@pytest.mark.parametrize("activation", [nn.ReLU, nn.SiLU])
def test_a_product_does_not_wait(machine, activation):
    net, theta, _ = imported(activation)
    f = objective(net, "cuda")
    H, v = f.hessian(theta), f.vector("v", theta)
    H @ v
    with counted(machine) as counts:
        H @ v
    assert (counts["waits"], counts["uploads"]) == (0, 0) and counts["im2col"]
