"""A pool that ends in a ReLU, and frozen weights between and after those that train."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda import candidates, tuned
from gpunewton.backends.fused_nodes import Mixing
from gpunewton.backends.fusing import fuse
from gpunewton.support.arrays import to_host
from tests.card import counted
from tests.comparison import compare, compare_folding
from tests.helpers import assert_close
from tests.named import NAMED, RELU, conv, dense, theta_of

# The first pool reads the images.
POOLS = gn.Network(
    (9, 8, 2),
    [
        gn.Block([gn.AvgPool(2, 1), RELU]),
        gn.Conv(5, 3, relu=False),
        gn.Block([gn.MaxPool(3, 2, 1), RELU]),
        gn.Conv(4, 1, relu=False),
        gn.Block([gn.AvgPool(3, 1, 1), RELU]),
        gn.Conv(3, 1, relu=False),
        gn.Block([gn.GlobalAvgPool(), RELU]),
        gn.Dense(3),
    ],
)
# Its layers b, c and d suit the tensor cores.
FROZEN = gn.Network(
    (4, 4, 2),
    [
        gn.Block([conv("a", 8, 2, bias=True), RELU]),
        conv("b", 64, 8, trains=False),
        gn.Block([gn.MaxPool(3, 2, 1), RELU]),
        gn.Block([conv("c", 64, 64, 1, bias=True), RELU]),
        gn.Residual([conv("d", 64, 64, 1, trains=False)]),
        dense("out", 3, 256, trains=False),
    ],
)
NETS = {"pools": POOLS, "frozen between": FROZEN}


def objective(net, backend, dtype="float64", X=None):
    X = np.random.default_rng(0).standard_normal((14, *net.input_shape)) if X is None else X
    return gn.Objective(net, X, np.arange(len(X)) % 3, "squared", 1.0, backend, dtype)


def on_tensor_cores():
    device = gn.backends.select("cuda", "float32")
    device.precision = "auto"
    return device


def test_the_networks_have_those_nodes():
    pools = [node for node in fuse(POOLS).nodes if isinstance(node, Mixing)]
    assert [(node.relu, node.addend) for node in pools] == [(True, None)] * 4
    passes = objective(FROZEN, "numpy").function.passes
    with_weights = [each.node.index for each in passes.trained if each.node.parameter_count]
    assert with_weights == [0, 1, 4, 5, 6]
    assert [each.node.index for each in passes.weighted] == [0, 4]


@pytest.mark.parametrize("net", NETS.values(), ids=NETS)
def test_every_pass(net, fast_backend):
    compare(net, fast_backend, "float64", seed=1)


@pytest.mark.parametrize("net", NETS.values(), ids=NETS)
def test_every_pass_by_im2col(net, card):
    compare(net, "cuda", "float64", seed=1)


def test_tensor_cores_are_exact_on_small_whole_numbers(tuned_card):
    rng = np.random.default_rng(0)
    theta, v = rng.choice([-1.0, 0, 1], (2, FROZEN.size), p=[0.05, 0.9, 0.05])
    X = rng.integers(-2, 3, (3, *FROZEN.input_shape))
    shares = rng.integers(-2, 3, (3, 3))

    def results(f):
        G = f.gauss_newton(theta, jacobian="free")
        return map(to_host, (f.outputs(theta), G.jvp(v), G.vjp(shares)))

    found = results(objective(FROZEN, on_tensor_cores(), "float32", X))
    for own, right in zip(found, results(objective(FROZEN, "numpy", X=X)), strict=True):
        assert right.any() and np.array_equal(own, right)
    assert tuned_card.kernels["tensor_input_gradient"] == 3
    assert tuned_card.kernels["tensor_weight_gradient"] == 1


def kfac_move(f):
    theta = theta_of(f.net)
    return to_host(gn.KFAC(1, batch_size=2).minimize(f, theta).theta) - theta


@pytest.mark.parametrize("net", (NAMED | NETS).values(), ids=NAMED | NETS)
def test_kfac_steps_on_the_cpu(net):
    assert_close(kfac_move(objective(net, "cpu")), kfac_move(objective(net, "numpy")), 1e-8)


@pytest.mark.parametrize("net", (NAMED | NETS).values(), ids=NAMED | NETS)
def test_kfac_steps_in_a_graph(net, tuned_card):
    with counted(tuned_card) as counts:
        found = kfac_move(objective(net, "cuda"))
    assert counts["replayed"] >= 5 and not counts["given up"]
    assert (counts["fold_forth"] > 0) == (net is not POOLS)
    assert_close(found, kfac_move(objective(net, "numpy")), 1e-8)


def test_a_graph_with_tensor_cores_and_folding_repeats_the_launches(tuned_card):
    with counted(tuned_card) as counts:
        found = kfac_move(objective(FROZEN, on_tensor_cores(), "float32"))
    assert counts["replayed"] >= 5 and counts["tensor_forward"] and counts["fold_back"]
    with gn.profile(), counted(tuned_card) as counts:  # which launches them one by one
        launched = kfac_move(objective(FROZEN, on_tensor_cores(), "float32"))
    assert not counts["replayed"]
    assert found.any() and np.array_equal(found, launched)


def test_folding_of_long_filters(fast_backend, dtype):
    compare_folding(fast_backend, dtype)


def test_patches_that_only_the_forward_kernel_writes_are_not_kept(card):
    device = gn.backends.select("cuda", "float64")
    node = fuse(POOLS).nodes[1]
    derivatives = candidates.for_derivatives(node, candidates.Role(True, False), device.dtype)[0]
    operation = tuned.assemble(node, device, derivatives=derivatives)
    weights = operation.weights(device.asarray(POOLS.init(0)))
    inputs = [device.asarray(np.ones((50, node.inputs)))]
    operation.apply(weights, inputs, False, False)  # uploads its table
    before = card.pool.used_bytes()
    output, trace = operation.apply(weights, inputs, True, False)
    assert card.kernels["im2col"] == 2 and operation.footprint.patches == 0
    assert card.pool.used_bytes() - before <= output.nbytes + trace.pattern.nbytes + 1024
