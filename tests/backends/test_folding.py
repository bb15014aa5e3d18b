"""Derivatives are in a network's own parameters, whatever is fused and folded below them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.fused_nodes import Affine
from gpunewton.backends.fusing import fuse
from gpunewton.io.network_file import build_network, describe_network
from gpunewton.nn.names import Names, Parameter, Use
from gpunewton.nn.tail import Tail
from gpunewton.support.arrays import to_host
from tests.helpers import NET, assert_close
from tests.named import NAMED, SHAPE, batch_norm, conv, dense, theta_of

every_network = pytest.mark.parametrize("net", NAMED.values(), ids=NAMED)
X = np.random.default_rng(0).standard_normal((5, *SHAPE))
Y = np.arange(5) % 3


def objective(net, backend="numpy", **settings):
    return gn.Objective(net, X, Y, "squared", backend=backend, dtype="float64", **settings)


def jacobian(net, theta, trained):
    """By differences of the plain nodes' forward function."""
    steps = 1e-6 * np.diag(trained)
    moved = ([net.plain_outputs(theta + sign * step, X) for step in steps] for sign in (1, -1))
    return np.moveaxis(np.subtract(*moved), 0, -1).reshape(15, -1) / 2e-6


def trained_entries(net, frozen_layers=0):
    in_front = net.nodes[: net.nodes_before(frozen_layers)]
    frozen = {use.parameter.name for node in in_front for use in node.uses.values()}
    trained = [each for each in net.layout.parameters if each.trains and each.name not in frozen]
    return net.theta_of({each.name: np.ones(each.shape) for each in trained})


@every_network
@pytest.mark.parametrize("frozen_layers", [0, 2])
def test_derivatives_are_those_of_what_trains(net, frozen_layers, backend):
    theta = theta_of(net)
    J = jacobian(net, theta, trained_entries(net, frozen_layers))
    outputs = net.plain_outputs(theta, X)
    f = objective(net, backend, trainable=len(net.layers) - frozen_layers)
    assert_close(f.outputs(theta), outputs, 1e-12)
    assert_close(f.value_and_gradient(theta)[1], 2 / 5 * (outputs - np.eye(3)[Y]).ravel() @ J, 1e-7)
    v = np.random.default_rng(2).standard_normal(net.size)
    for kind in "stored", "free":
        G = f.gauss_newton(theta, jacobian=kind)
        assert_close(G.jvp(v), (J @ v).reshape(5, 3), 1e-7)
        assert_close(G @ v, 2 / 5 * (J @ v) @ J, 1e-7)


@every_network
def test_kernels_agree_with_the_plain_form(net, fast_backend):
    theta = theta_of(net)
    found = []
    for f in objective(net, fast_backend), objective(net):
        rng = np.random.default_rng(1)
        folding = f.function.passes.folding
        with f.active():
            point, vectors, folded = map(
                f.device.asarray,
                (theta, rng.standard_normal((3, net.size)), rng.standard_normal((3, folding.size))),
            )
            forth = (each(point, vectors) for each in (folding.push, folding.fold_gradient))
            back = (each(point, folded) for each in (folding.pull, folding.unfold_step))
            found.append(list(map(to_host, (folding.weights(point), *forth, *back))))
    for own, right in zip(*found, strict=True):
        assert_close(own, right, 1e-12)


@every_network
def test_each_map_back_is_the_transpose_of_its_map_forth(net):
    theta = theta_of(net)
    folding = objective(net).function.passes.folding
    for forth, back in (folding.push, folding.pull), (folding.fold_gradient, folding.unfold_step):
        assert_close(forth(theta, np.eye(net.size)).T, back(theta, np.eye(folding.size)), 1e-12)


def test_an_unfolded_step_moves_the_folded_weights_by_that_step():
    net = gn.Network(SHAPE, [conv("a", 4, 2, bias=True), batch_norm("an", 4), dense("out", 3, 96)])
    theta = theta_of(net)
    folding = objective(net).function.passes.folding
    step = np.random.default_rng(1).standard_normal(folding.size)
    unfolded = folding.unfold_step(theta, step)
    assert_close(folding.push(theta, unfolded), step, 1e-3)
    assert net.parameters(unfolded)["an.weight"].all()
    net.parameters(theta)["an.weight"][:] = 0, 1e-9, 1e-3, 1e-2
    assert np.abs(folding.unfold_step(theta, step)).max() < 1e3


def test_norms_and_pools_of_an_imported_network_cost_no_node():
    first, second, *_ = fuse(NAMED["norms"]).nodes
    assert isinstance(first, Affine) and first.relu and first.pool == 2
    assert isinstance(second, Affine) and second.relu and second.addend == first.index


def test_our_own_layers_need_no_folding():
    assert objective(
        gn.Network(SHAPE, [gn.Conv(2, 3), gn.Scale(), gn.Dense(3)])
    ).function.passes.folding.is_identity


@every_network
def test_a_tail_trains_what_the_whole_would(net):
    theta = theta_of(net)
    tail = Tail(net, 2)
    whole = objective(net, trainable=len(net.layers) - 2)
    front = gn.engine.inference.Inference(net, whole.device, None, nodes=net.nodes_before(2))
    features = front.outputs(front.weights(theta), whole.source.feed.select()).reshape(
        5, *tail.network.input_shape
    )
    f = gn.Objective(tail.network, features, Y, "squared", backend="numpy", dtype="float64")
    gradient = f.value_and_gradient(tail.theta_of(theta))[1][f.first_trained :]
    assert_close(gradient, whole.value_and_gradient(theta)[1][whole.first_trained :], 1e-12)


@every_network
def test_descriptions_keep_the_names(net):
    assert build_network(describe_network(net)) == net
    assert pickle.loads(pickle.dumps(net)) == net


def test_parameters_come_by_name_in_their_owners_shapes():
    weight = np.arange(72.0).reshape(4, 2, 3, 3)
    aliased = replace(conv("a", 4, 2).names.weight.parameter, aliases=("again",))
    net = gn.Network(SHAPE, NAMED["norms"].layers, [aliased])
    theta = net.theta_of({"a.weight": weight})
    assert np.array_equal(net.unpack(theta)[0][0], weight.transpose(0, 2, 3, 1))
    assert np.array_equal(net.parameters(theta)["again"], weight)
    assert "constant" not in NAMED["frozen"].parameters(theta_of(NAMED["frozen"]))
    own = NET.parameters(NET.init())
    assert np.array_equal(np.concatenate([each.ravel() for each in own.values()]), NET.init())


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (lambda: Names(Use(Parameter("w", (3, 47)))), "has 144 values"),
        (lambda: Names(Use(Parameter("w", (3, 48)), (3, 48), (49, 1))), "reaches beyond"),
        (lambda: Names(), "names no weight"),
    ],
)
def test_names_that_do_not_fit_are_refused(names, cause):
    with pytest.raises(ValueError, match=cause):
        gn.Network(SHAPE, [gn.Dense(3, names=names())])


def test_pairs_go_back_only_where_they_hold_all_of_theta():
    net = gn.Network(SHAPE, [conv("a", 4, 2, bias=True, trains=False), dense("out", 3, 96, False)])
    theta = theta_of(net)
    assert np.array_equal(net.pack(net.unpack(theta)), theta)
    with pytest.raises(ValueError, match="statistics or shared weights"):
        NAMED["norms"].pack(NAMED["norms"].unpack(theta_of(NAMED["norms"])))
