"""The C kernels that serve nodes of any size, and the activations that convolutions apply."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cpu import tiling
from gpunewton.backends.fusing import activations_taken, fuse
from gpunewton.support import machine
from tests.comparison import POINTWISE, compare, compare_curvature, results
from tests.helpers import assert_close

# With more pixels than weights, so that Jacobians are explicit and a sum has several copies.
NARROW = gn.Network(
    (19, 17, 8),
    [
        gn.Conv(16, 1, relu=False),
        gn.Activation("tanh"),
        gn.Conv(21, 1),
        gn.Conv(5, 1, relu=False),
        gn.GlobalAvgPool(),
        gn.Dense(3),
    ],
)
NETS = pytest.mark.parametrize("net", [POINTWISE, NARROW], ids=["wide", "narrow"])


@pytest.fixture(params=[False, True], ids=["apart", "together"])
def together(request, monkeypatch):
    monkeypatch.setattr(tiling, "works_together", lambda _: request.param)


@NETS
@pytest.mark.sweep_with("float64")
def test_every_pass_agrees_with_numpy(net, dtype, together):
    compare(net, "cpu", dtype, images=7, spread=0.01)


def test_behind_frozen_layers():
    compare(POINTWISE, "cpu", "float32", images=2, trainable=4, spread=0.01)


def test_exact_curvature():
    compare_curvature(NARROW, "float32", images=3)


def test_sampled_factors_give_the_steps_of_numpy():
    X = np.random.default_rng(0).standard_normal((12, *NARROW.input_shape))

    def fitted(backend):
        solver = gn.KFAC(2, batch_size=6, shrink=0)
        model = gn.Classifier(NARROW, solver, C=10.0, preprocess="none", backend=backend)
        return model.fit(X, np.arange(12) % 3).theta_

    assert_close(fitted("cpu"), fitted("numpy"), 1e-4)


@NETS
def test_results_do_not_depend_on_the_number_of_threads(net, together, monkeypatch):
    X = np.random.default_rng(0).standard_normal((7, *net.input_shape))

    def on(threads):
        monkeypatch.setattr(machine, "thread_count", lambda _: threads)
        return results(net, X, "cpu", "float32", net.init(), "squared")

    for one, three in zip(on(1), on(3), strict=True):
        assert np.array_equal(one, three)


def test_layers_of_other_sizes_compile_nothing_new(monkeypatch):
    def network(side, width):
        squeeze = [gn.GlobalAvgPool(), gn.Conv(width, 1), gn.Activation("sigmoid")]
        layers = [gn.Conv(width, 1, relu=False), gn.Activation("silu"), gn.Gate(squeeze)]
        return gn.Network((side, side, width + 1), [*layers, gn.Dense(2)])

    device = gn.backends.select("cpu", "float32")
    build = device.compiler.build

    def sources(net):
        found = set()

        def noted(*source):
            found.add(repr(source))
            return build(*source)

        monkeypatch.setattr(device.compiler, "build", noted)
        device.compile(fuse(net).nodes[:-1], 0, 2)
        return found

    assert sources(network(4, 8)) == sources(network(9, 45)) != set()


def test_an_activation_is_taken_only_from_an_output_that_nothing_else_reads():
    layers = [
        gn.Conv(8, 1, relu=False),
        gn.Activation("gelu"),
        gn.Conv(8, 1),
        gn.Activation("tanh"),
        gn.Conv(8, 1, relu=False),
        gn.Gate([gn.Activation("sigmoid")]),
        gn.Dense(2),
    ]
    net = gn.Network((3, 3, 8), layers)
    taken = activations_taken(fuse(net).nodes, tiling.is_pointwise)
    assert {index: node.function for index, node in taken.items()} == {0: "gelu"}
    compare(net, "cpu", "float32", images=2)
