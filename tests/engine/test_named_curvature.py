"""Curvature is in a network's own parameters, whatever is folded below them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.engine import memory
from gpunewton.nn.names import Names
from gpunewton.nn.network import without_names
from gpunewton.nn.nodes import IMAGES
from gpunewton.support.arrays import to_host
from tests.engine.measuring import differences, least_limit, peak_of
from tests.helpers import assert_close
from tests.named import NAMED, SHAPE, batch_norm, conv, dense, theta_of, use

TWICE = conv("twice", 4, 4, bias=True)
NETS = NAMED | {
    "only norms": gn.Network(
        SHAPE,
        [conv("a", 4, 2, trains=False), batch_norm("an", 4), dense("out", 3, 96, trains=False)],
    ),
    "two sizes": gn.Network(
        SHAPE,
        [conv("a", 4, 2), TWICE, batch_norm("n", 4), gn.MaxPool(2), TWICE, dense("out", 3, 24)],
    ),
}
# The parameters of each block that is a Kronecker product.
FACTORED = {
    "norms": [["a.weight"], ["b.weight", "b.bias"], ["out.weight"]],
    "frozen": [["c.weight"]],
    "shared": [["a.weight", "a.bias"], ["shared.weight"]],
    "only norms": [],
    "two sizes": [["a.weight"], ["twice.weight", "twice.bias"], ["out.weight", "out.bias"]],
}
every_network = pytest.mark.parametrize("name", NETS)
X = np.random.default_rng(0).standard_normal((5, *SHAPE))
Y = np.arange(5) % 3
DECAY = 0.1


def objective(name, backend, C=1 / (5 * DECAY), **settings):
    return gn.Objective(NETS[name], X, Y, "squared", C, backend, "float64", **settings)


def trained(net):
    own = (each for each in net.layout.parameters if each.trains)
    return net.theta_of({each.name: np.ones(each.shape) for each in own})


def jacobian_at(net, theta, images=X):
    return differences(lambda theta: net.plain_outputs(theta, images), theta) * trained(net)


@cache
def jacobian(name):
    return jacobian_at(NETS[name], theta_of(NETS[name]))


def plain_values(net, theta, bumped=None, bump=0.0):
    values = {IMAGES: X}
    for node in net.nodes:
        weights = net.weights_of(node, theta) if node.parameter_count else None
        values[node.index] = node.forward(weights, [values[source] for source in node.reads])
        if node == bumped:
            values[node.index] = values[node.index] + bump.reshape(node.out_shape)
    return values


def kronecker_by_definition(name, theta):
    """Without the regulariser, from the plain nodes."""
    net = NETS[name]
    matrix = np.diag(2 / 5 * np.square(jacobian_at(net, theta)).sum(axis=(0, 1)))
    values = plain_values(net, theta)
    for names in FACTORED[name]:
        nodes = [n for n in net.weighted if n.has_factors]
        nodes = [n for n in nodes if n.uses["weight"].parameter.name == names[0]]
        patches = np.concatenate([n.patches([values[n.reads[0]]]) for n in nodes], axis=1)
        patches = patches.reshape(-1, nodes[0].depth)
        patches = np.c_[patches, np.ones((len(patches), len(names) - 1))]
        S = 0
        for node in nodes:
            responses = differences(
                lambda bump, node=node: plain_values(net, theta, node, bump)[net.nodes[-1].index],
                np.zeros(node.outputs),
            ).reshape(-1, node.out_channels)
            S += 2 / 5 * responses.T @ responses
        uses = list(nodes[0].uses.values())[: len(names)]
        places = [net.layout.values(use, np.arange(net.size)).reshape(len(S), -1) for use in uses]
        entries = np.hstack(places).ravel()
        matrix[np.ix_(entries, entries)] = np.kron(S, patches.T @ patches / len(patches))
    return matrix


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 4)


@every_network
def test_each_images_gradient(name, backend):
    net = NETS[name]
    theta = theta_of(net)
    derivatives = 2 * (net.plain_outputs(theta, X) - np.eye(3)[Y])
    expected = np.einsum("ik,ika->ia", derivatives, jacobian(name))
    assert_close(objective(name, backend).image_gradients(theta), expected, 1e-7)


@every_network
def test_the_diagonal(name, backend):
    net = NETS[name]
    expected = 2 / 5 * np.square(jacobian(name)).sum(axis=(0, 1)) + DECAY * trained(net)
    found = to_host(objective(name, backend).gauss_newton(theta_of(net)).diagonal())
    np.testing.assert_allclose(found, expected, 1e-6, equal_nan=False)


@every_network
def test_frozen_layers_have_no_diagonal(name):
    net = NETS[name]
    theta = theta_of(net)
    G = objective(name, "cpu", trainable=len(net.layers) - 1).gauss_newton(theta)
    np.testing.assert_allclose(G.diagonal(), np.diag(G @ np.eye(net.size)), 1e-10, equal_nan=False)


@every_network
@pytest.mark.sweep_with("cuda")
def test_eigenpairs_and_solutions(name, backend):
    net = NETS[name]
    J = jacobian(name).reshape(15, -1)
    matrix = 2 / 5 * J.T @ J + DECAY * np.diag(trained(net))
    f = objective(name, backend)
    G = f.gauss_newton(theta_of(net))
    values, vectors = map(to_host, G.eigenpairs(2))
    assert_close(values, np.linalg.eigvalsh(matrix)[:-3:-1], 1e-7)
    assert_close(matrix @ vectors, vectors * values, 1e-7)
    v = np.random.default_rng(1).standard_normal(net.size)
    expected = np.linalg.solve(matrix + np.eye(net.size), v) * trained(net)
    assert_close(G.solve(v, 1.0), expected, 1e-6)
    with f.active():
        assert_close(G.dense_inverse(1.0)(f.vector("v", v * trained(net))), expected, 1e-6)


@every_network
def test_kronecker_blocks_are_those_of_the_definition(name, backend):
    net = NETS[name]
    theta = theta_of(net)
    trains = trained(net) == 1
    matrix = kronecker_by_definition(name, theta) + DECAY * np.diag(trains)
    K = objective(name, backend).gauss_newton(theta).kronecker()
    v = np.random.default_rng(1).standard_normal(net.size)
    np.testing.assert_allclose(to_host(K @ v), matrix @ v, 1e-5, equal_nan=False)
    assert_close(K.solve(v, 0.5), np.linalg.solve(matrix + np.eye(net.size) / 2, v) * trains, 1e-6)
    assert K.logdet() == pytest.approx(np.linalg.slogdet(matrix[trains][:, trains])[1], 1e-7)
    assert_close(K.eigenpairs(1)[0], np.linalg.eigvalsh(matrix)[-1:], 1e-7)


SOLVERS = {
    "patches": gn.KFAC(8, factors="patches"),
    "centred": gn.KFAC(8, factors="centred", trust=0.03),
    "batch newton": gn.BatchNewton(8),
    "newton": gn.Newton(4, 1.0, 5, precondition=True),
}


@every_network
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.sweep_with("cuda")
def test_preconditioned_solvers_go_downhill_and_move_what_trains(name, solver, backend):
    net = NETS[name]
    start = theta_of(net)
    f = objective(name, backend, np.inf)
    theta = to_host(SOLVERS[solver].minimize(f, start).theta)
    assert f.value(theta) < 0.9 * f.value(start)
    moves = net.layout.arrays(theta != start)
    for each in net.layout.parameters:
        assert moves[each.name].any() == each.trains, each.name


@pytest.mark.parametrize("kind", ["patches", "centred"])
@pytest.mark.parametrize("frozen", ["bias", "weight"])
def test_a_weight_or_a_bias_that_moves_alone_takes_no_long_step(kind, frozen, backend):
    """For least squares, the right step along the mean input is known."""
    rows = 5 + np.random.default_rng(0).standard_normal((32, 1, 1, 40))
    weight = use("weight", 1, 40, trains=frozen != "weight")
    bias = use("bias", 1, trains=frozen != "bias")
    net = gn.Network((1, 1, 40), [gn.Dense(1, names=Names(weight, bias))])
    f = gn.Objective(net, rows, np.zeros(32), "squared", np.inf, backend, "float64", task="regress")
    v = trained(net)
    with f.active():
        theta = f.vector("theta", net.init())
        factors = f.kronecker({}, kind)
        factors.refresh(theta, np.random.default_rng(0), 1e-6)
        step = to_host(factors.solve(theta, f.gauss_newton(theta) @ v))
    assert step.sum() == pytest.approx(v.sum(), 0.1)


def fitted(net, images):
    settings = {"loss": "squared", "preprocess": "none", "dtype": "float64", "backend": "numpy"}
    own = gn.Network(net.input_shape, without_names(net.layers))
    model = gn.Classifier(own, gn.Adam(epochs=1), **settings).fit(images, Y)
    model.model_ = replace(model.model_, network=net, theta=theta_of(net))
    return model


@every_network
def test_a_posteriors_variances_are_those_of_the_definition(name, backend, tmp_path):
    net = NETS[name]
    model = fitted(net, X)
    theta = theta_of(net)
    posterior = gn.Laplace(model.set_params(backend=backend), "all").fit(X, Y)
    numbers = posterior._posterior.numbers
    precision = 5 * kronecker_by_definition(name, theta) / numbers["loss_unit"]
    precision += posterior.prior_precision_ * np.eye(net.size)
    J = jacobian_at(net, theta, 2 * X)
    variances = np.einsum("ika,ab,ikb->ik", J, np.linalg.inv(precision), J, optimize=True)
    posterior.save(tmp_path / "posterior")
    for each in posterior, gn.load(tmp_path / "posterior", backend):
        assert_close(each.uncertainty(2 * X), np.sqrt(variances.mean(axis=1)), 1e-5)


def test_an_output_layer_with_no_bias_has_a_posterior_over_its_weight_alone():
    """For least squares, the Kronecker product is exact."""
    net = gn.Network((1, 1, 4), [dense("out", 3, 4, bias=False)])
    rows = X[:, :1, :, :1].reshape(5, 1, 1, 4)
    posterior = gn.Laplace(fitted(net, rows)).fit(rows, Y)
    features = rows.reshape(5, 4)
    precision = 2 * features.T @ features / posterior._posterior.numbers["loss_unit"]
    precision += posterior.prior_precision_ * np.eye(4)
    variances = (features @ np.linalg.inv(precision) * features).sum(axis=1)
    assert_close(posterior.uncertainty(rows), np.sqrt(variances), 1e-9)


def test_the_arrays_of_a_posterior_have_the_names_that_earlier_files_gave_them():
    layers = [gn.Conv(4, 3), gn.LayerNorm(), gn.Conv(4, 3, groups=2)]
    model = gn.Classifier(layers, gn.Adam(epochs=1), backend="numpy").fit(X, Y)
    arrays = gn.Laplace(model, "all").fit(X, Y)._posterior.arrays
    assert {name: array.shape for name, array in arrays.items()} == {
        "conv1.values": (4, 19),
        "conv1.patch_vectors": (19, 19),
        "conv1.response_vectors": (4, 4),
        "norm2.values": (8,),
        "conv3.values": (76,),
        "dense4.values": (3, 97),
        "dense4.patch_vectors": (97, 97),
        "dense4.response_vectors": (3, 3),
    }


JOBS = {
    "gradients": lambda f, theta: f.image_gradients(theta, range(8)),
    "diagonal": lambda f, theta: f.gauss_newton(theta).diagonal(),
    "kronecker": lambda f, theta: f.gauss_newton(theta).kronecker(),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("spare", [1.02, 2])
def test_gains_and_shared_weights_keep_to_the_memory_limit(job, spare, monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 64)
    shared = conv("shared", 32, 32)
    layers = [conv("a", 32, 2), batch_norm("an", 32), shared, batch_norm("n", 32), shared]
    net = gn.Network((24, 24, 2), [*layers, gn.GlobalAvgPool(), dense("out", 3, 32)])
    images = np.random.default_rng(0).standard_normal((40, 24, 24, 2), np.float32)
    theta = theta_of(net).astype(np.float32)

    def run(limit):
        f = gn.Objective(net, images, np.arange(40) % 3, backend="cpu", memory_limit=limit)
        return JOBS[job](f, theta)

    with pytest.raises(MemoryError, match="MB in all") as refusal:
        run(least_limit(run))
    limit = spare * 1e6 * float(str(refusal.value).split(" and ")[1].split()[0])
    run(limit)  # so that imports and compiling are not counted
    assert limit / 10 < peak_of(lambda: run(limit)) < limit
