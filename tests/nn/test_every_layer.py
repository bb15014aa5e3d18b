"""Takes each kind of layer in KINDS through every pass, solver, backend and file."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends import fusing
from gpunewton.interop.onnx_export import to_onnx
from gpunewton.nn.checks import check_keeps_images_apart
from gpunewton.nn.layers import KINDS, Layer
from gpunewton.nn.layers.activation import FUNCTIONS
from gpunewton.nn.nodes import PlainNode, Weights
from gpunewton.support.arrays import to_host
from tests import autograd
from tests.comparison import MODERN, compare, results
from tests.helpers import assert_close, optional

SQUEEZE = [gn.GlobalAvgPool(), gn.Dense(2), gn.Conv(6, 1, relu=False), gn.Activation("sigmoid")]
RESPONSE_SHARES = [gn.Reduce("norm", "pixels"), gn.Divide([gn.Reduce("mean", "channels")])]
# For inputs of 7x6x6. A kind that is missing here is tried with no arguments.
EXAMPLES = {
    "Activation": [
        *map(gn.Activation, FUNCTIONS),
        gn.Activation("leaky_relu", slope=-0.3),
        gn.Activation("softplus", beta=2.5, threshold=3),
        gn.Activation("prelu"),
        gn.Activation("prelu", slope=-0.5, per_channel=True),
    ],
    "AvgPool": [
        gn.AvgPool((3, 2), 2),
        gn.AvgPool(3, 2, 1, ceil_mode=True),
        gn.AvgPool((2, 3), (1, 2), 1, count_include_pad=False),
    ],
    "Block": [gn.Block([gn.Conv(4, 3, relu=False), gn.Activation("relu"), gn.MaxPool(2)])],
    "Concat": [gn.Concat([[], [gn.Conv(2, 3)], [gn.Concat([[gn.MaxPool(3, 1, 1)], []])]])],
    "Conv": [
        gn.Conv(4, 3, pool=2),
        gn.Conv(4, 2, pool=(2, 1), identity=True),
        gn.Conv(4, (1, 3), (2, 1), (0, (1, 2)), relu=False),
        gn.Conv(4, 3, dilation=2, groups=2),
        gn.Conv(12, 3, groups=6, pool=2),
        gn.Conv(6, 3, groups=6),
        gn.Conv(6, (5, 2), (2, 3), 2, groups=6, dilation=(1, 2), relu=False),
    ],
    "Dense": [gn.Dense(4), gn.Dense(4, relu=False)],
    "Divide": [
        gn.Divide([gn.Reduce("norm", "channels")], epsilon=0.5),
        gn.Divide([gn.Conv(6, 1, relu=False), gn.Activation("sigmoid")], epsilon=1),
    ],
    "Gate": [gn.Gate(SQUEEZE), gn.Gate([gn.Conv(1, 3)]), gn.Gate([gn.Activation("tanh")])],
    "GroupNorm": [gn.GroupNorm(1), gn.GroupNorm(3, epsilon=0.1), gn.GroupNorm(6)],
    "MaxPool": [gn.MaxPool((2, 3), 2), gn.MaxPool(2, ceil_mode=True), gn.MaxPool(3, (1, 2), 1)],
    "Reduce": [gn.Reduce("mean", "channels"), gn.Gate(RESPONSE_SHARES)],
    "Reshape": [gn.Reshape(3, 21, 4)],
    "Residual": [
        gn.Residual([gn.Conv(6, 3, relu=False)], relu=False),
        gn.Residual([gn.Scale()], [gn.Conv(6, 1)]),
        gn.Residual([gn.LayerNorm()], relu=False),
    ],
    "Softmax": [gn.Softmax(), gn.Block([gn.GlobalAvgPool(), gn.Softmax(log=True)])],
}
LAYERS = {
    f"{name}{number}": layer
    for name, kind in KINDS.items()
    for number, layer in enumerate(EXAMPLES.get(name) or [kind()])
}
every_layer = pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
SOLVERS = [
    gn.Newton(4, 1.0, 8),
    gn.BatchNewton(6, shrink=0),
    gn.KFAC(4, batch_size=6, shrink=0),
    gn.KFAC(4, batch_size=6, shrink=0, factors="centred"),
    gn.SGD(0.0005, epochs=4, batch_size=6),
    gn.Adam(0.002, epochs=4, batch_size=6),
]
RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((12, 7, 6, 2)), np.arange(12) % 3


def around(layer):
    layers = [gn.Conv(6, 1, relu=False), layer][:: -1 if isinstance(layer, gn.Whiten) else 1]
    net = gn.Network(X.shape[1:], [*layers, gn.Dense(3)])
    theta = net.init() + 0.2 * np.random.default_rng(1).standard_normal(net.size)
    theta[net.parameters_before(0) :][:12] *= 2  # so that inputs reach every piece of an activation
    return net, theta


def check_against_differences(net, theta, backend):
    """Only the layers' `forward` goes into the expected values."""
    images, labels = X[:3], Y[:3]
    steps = 1e-6 * np.eye(net.size)
    steps[: net.parameters_before(0)] = 0
    moved = ([net.plain_outputs(theta + sign * step, images) for step in steps] for sign in (1, -1))
    J = np.moveaxis(np.subtract(*moved), 0, -1).reshape(9, -1) / 2e-6
    outputs = net.plain_outputs(theta, images)
    f = gn.Objective(net, images, labels, "squared", np.inf, backend, "float64")
    assert_close(f.outputs(theta), outputs, 1e-12)
    residuals = (outputs - np.eye(3)[labels]).ravel()
    assert_close(f.value_and_gradient(theta)[1], 2 / 3 * residuals @ J, 1e-7)
    v = np.random.default_rng(2).standard_normal(net.size)
    for kind in "stored", "free":
        G = f.gauss_newton(theta, jacobian=kind)
        assert_close(G.jvp(v), (J @ v).reshape(3, 3), 1e-7)
        assert_close(G.vjp(outputs), outputs.ravel() @ J, 1e-7)
        assert_close(G @ v, 2 / 3 * (J @ v) @ J, 1e-7)
    assert_close(G.diagonal(), 2 / 3 * (J * J).sum(axis=0), 1e-7)
    each_image = 2 * (residuals[:, None] * J).reshape(3, 3, -1).sum(axis=1)
    assert_close(f.image_gradients(theta), each_image, 1e-7)


@every_layer
@pytest.mark.sweep_with("cpu")
@pytest.mark.sweep_with("cuda")
def test_derivatives_are_those_of_the_forward_function(layer, backend):
    check_against_differences(*around(layer), backend)


@every_layer
def test_the_hessian_is_autograds(layer):
    """Few weights follow the layer, as autograd takes a pass for each."""
    *front, _ = around(layer)[0].layers
    narrow = [] if isinstance(layer, gn.Dense) else [gn.Conv(1, 1, relu=False)]
    net = gn.Network(X.shape[1:], [*front, *narrow, gn.Dense(2)])
    theta = net.init() + 0.2 * np.random.default_rng(1).standard_normal(net.size)
    theta[net.parameters_before(0) :][:12] *= 2
    images, labels = X[:3], [0, 1, 0]
    expected = autograd.of_a_network(net, theta, images, autograd.cross_entropy(labels))
    f = gn.Objective(net, images, labels, backend="numpy", dtype="float64")
    vectors = np.random.default_rng(2).standard_normal((net.size, 2))
    assert_close(f.hessian(theta) @ vectors, expected @ vectors, 1e-11)


@every_layer
@pytest.mark.sweep
def test_the_hessians_kernels_agree_with_the_plain_nodes(layer, fast_backend, monkeypatch):
    net, theta = around(layer)

    def product(backend):
        f = gn.Objective(net, X[:3], Y[:3], "squared", np.inf, backend, "float64")
        return f.hessian(theta) @ np.random.default_rng(2).standard_normal(net.size)

    found = product(fast_backend)
    keep_nodes_plain(monkeypatch)
    assert_close(found, product("numpy"), 1e-11)


def keep_nodes_plain(monkeypatch):
    monkeypatch.setattr(fusing, "_alone", lambda node, mixes: node)


@every_layer
def test_fused_nodes_agree_with_the_plain_ones(layer, monkeypatch):
    net, theta = around(layer)
    fused = results(net, X, "numpy", "float64", theta, "cross_entropy")
    keep_nodes_plain(monkeypatch)
    plain = results(net, X, "numpy", "float64", theta, "cross_entropy")
    for found, expected in zip(fused, plain, strict=True):
        assert_close(found, expected, 1e-12)


def test_kernels_and_plain_nodes_in_one_pass(fast_backend):
    compare(MODERN, fast_backend, "float32", loss="cross_entropy")


@pytest.mark.sweep
@pytest.mark.parametrize("trainable", ["all", 6, 4])
def test_kernels_behind_frozen_layers(fast_backend, trainable):
    compare(MODERN, fast_backend, "float64", images=19, trainable=trainable)


@pytest.mark.sweep
def test_plain_nodes_alone_serve_every_backend(fast_backend, monkeypatch):
    keep_nodes_plain(monkeypatch)
    compare(MODERN, fast_backend, "float32")


def fitted(layers, solver, backend="numpy", images=X, C=10.0):
    model = gn.Classifier(layers, solver, C=C, preprocess="none", backend=backend, dtype="float64")
    return model.fit(images, Y)


def check_moves_downhill(net, solver, backend="numpy"):
    """With no decay of any kind, a weight moves only if its gradient arrives."""
    start = net.init()
    model = fitted(net, solver, backend, C=np.inf).model_
    f = gn.Objective(net, X, Y, model.loss, np.inf, "numpy", "float64")
    assert f.value(model.theta) < f.value(start), solver
    # Where the gradient is zero in truth, as for a bias before a norm, nothing need move.
    gradients = net.parameters(f.value_and_gradient(start)[1])
    for name, move in net.parameters(model.theta - start).items():
        assert move.any() or np.abs(gradients[name]).max() < 1e-12, (solver, name)


def test_a_gradient_that_does_not_arrive_is_noticed(monkeypatch):
    net, _ = around(Sine())
    gradients = net.parameters(gn.Objective(net, X, Y).value_and_gradient(net.init())[1])
    assert gradients["sine2.weight"].all()
    for solver in SOLVERS:
        start = net.init()
        with monkeypatch.context() as patch:
            lost = Weights(np.zeros(6), np.zeros(6))
            patch.setattr(Waves, "gradient", lambda *_, lost=lost: lost)
            patch.setattr(
                Waves, "image_gradients", lambda _, x, __: Weights(*np.zeros((2, len(x[0]), 6)))
            )
            moves = net.parameters(fitted(net, solver, C=np.inf).theta_ - start)
        assert not moves["sine2.weight"].any(), solver


@every_layer
def test_each_image_is_treated_alone(layer):
    for node in around(layer)[0].nodes:
        check_keeps_images_apart(node)


@every_layer
def test_every_solver_moves_every_weight_downhill(layer):
    for solver in SOLVERS:
        check_moves_downhill(around(layer)[0], solver)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.sweep_with("cuda")
def test_solvers_take_the_same_steps_on_every_backend(fast_backend, solver):
    images = np.random.default_rng(3).standard_normal((12, *MODERN.input_shape))
    found, expected = (fitted(MODERN, solver, each, images) for each in (fast_backend, "numpy"))
    assert_close(found.model_.theta, expected.model_.theta, 1e-6)


@every_layer
def test_files_keep_it(layer, tmp_path):
    net, _ = around(layer)
    model = fitted(net, gn.Newton(1, 1.0))
    model.save(tmp_path / "model")
    for again in gn.load(tmp_path / "model", "numpy"), pickle.loads(pickle.dumps(model)):
        assert again.model_.network.layers == net.layers
        assert np.array_equal(again.decision_function(X), model.decision_function(X))
    assert eval(repr(net), vars(gn)).layers == net.layers


@every_layer
def test_onnx_runtime_computes_the_same(layer):
    onnx, runtime = optional("onnx"), optional("onnxruntime")
    model = fitted(around(layer)[0], gn.Newton(1, 1.0))
    exported = to_onnx(model.model_)
    onnx.checker.check_model(exported, full_check=True)
    (found,) = runtime.InferenceSession(exported).run(None, {"images": np.float32(4 * X)})
    assert_close(found, model.decision_function(4 * X), 1e-5)


@every_layer
def test_pytorch_computes_the_same_and_gives_it_back(layer):
    torch = optional("torch")
    net, theta = around(layer)
    module = gn.to_torch(net, theta)
    assert_close(
        module(torch.tensor(X).permute(0, 3, 1, 2)).detach().numpy(),
        net.plain_outputs(theta, X),
        1e-12,
    )
    back, weights = gn.from_torch(module, net.input_shape)
    counts = [name for name in back.layout.places if name.endswith("num_batches_tracked")]
    counted = [back.layout.places[name].offset for name in counts]
    assert np.array_equal(np.delete(weights, counted), theta)
    assert back.size - back.parameters_before(0) == net.size - net.parameters_before(0)
    assert_close(back.plain_outputs(weights, X), net.plain_outputs(theta, X), 1e-12)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.sweep_with("cuda")
def test_activations_keep_their_precision_over_the_whole_range(function, fast_backend):
    x = np.float32([*np.linspace(-9, 9, 2001), 0, 3, -3, 6, 20, -20, 90, -90, 200, -200, 1e9, -1e9])
    net = gn.Network((1, 1, 1), [gn.Dense(1, relu=False), gn.Activation(function), gn.Dense(1)])
    theta, along_x = np.array([1.0, 0, 1, 0]), np.array([0.0, 1, 0, 0])
    found = []
    for backend, dtype in (fast_backend, "float32"), ("numpy", "float64"):
        f = gn.Objective(
            net, x.reshape(-1, 1, 1, 1), np.zeros(len(x), int), backend=backend, dtype=dtype
        )
        found.append(
            [to_host(each) for each in (f.outputs(theta), f.gauss_newton(theta).jvp(along_x))]
        )
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-6, equal_nan=False)


@dataclass(frozen=True, kw_only=True)
class Waves(PlainNode):
    """weight·sin(x) + bias, with nothing but the contract's four functions."""

    @property
    def weight_shape(self):
        return (self.out_channels,)

    def forward(self, weights, inputs):
        return weights.weight * np.sin(inputs[0]) + weights.bias

    def tangent(self, weights, inputs, direction, moved):
        result = self.forward(direction, inputs)
        return result + weights.weight * np.cos(inputs[0]) * moved[0] if moved else result

    def transpose(self, weights, inputs, cotangent):
        return [weights.weight * np.cos(inputs[0]) * cotangent]

    def image_gradients(self, inputs, cotangent):
        return Weights((cotangent * np.sin(inputs[0])).sum(axis=(1, 2)), cotangent.sum(axis=(1, 2)))


@dataclass(frozen=True)
class Sine(Layer):
    def lower(self, graph, source):
        return graph.add(Waves, "sine", source)


@pytest.mark.sweep_with("cuda")
def test_the_contract_alone_makes_a_layer_work(backend):
    net, theta = around(Sine())
    check_against_differences(net, theta, backend)
    for solver in SOLVERS:
        check_moves_downhill(net, solver, backend)


@dataclass(frozen=True, kw_only=True)
class Centred(Waves):
    def forward(self, weights, inputs):
        return super().forward(weights, [inputs[0] - inputs[0].mean(axis=0)])


@dataclass(frozen=True)
class Centre(Layer):
    def lower(self, graph, source):
        return graph.add(Centred, "centre", source)


def test_a_node_that_mixes_images_is_refused():
    with pytest.raises(ValueError, match="centre2 gives for an image depends on other images"):
        around(Centre())
