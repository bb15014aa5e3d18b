"""The methods that G, H and K share, against the dense matrices of PyTorch's autograd."""

from collections import OrderedDict
from functools import cache

import numpy as np
import pytest
import torch
from torch import nn

import gpunewton as gn
from gpunewton.engine.operators import Operator
from gpunewton.support import display
from gpunewton.support.arrays import to_host
from tests.card import counted
from tests.engine.measuring import peak_of
from tests.helpers import SHAPE, assert_close

X = np.random.default_rng(0).standard_normal((6, *SHAPE))
Y = np.arange(6) % 3
DECAY = 0.01
MATRICES = {
    "G": lambda f, theta: f.gauss_newton(theta),
    "H": lambda f, theta: f.hessian(theta),
    "K": lambda f, theta: f.gauss_newton(theta).kronecker(),
}
BY_PRODUCTS = [kind for kind in MATRICES if kind != "K"]
every_matrix = pytest.mark.parametrize("kind", MATRICES)


@cache
def module():
    """One name is a prefix of another, and a frozen bias lies between trained weights."""
    torch.manual_seed(0)
    first = nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.MaxPool2d(2), nn.ReLU()
    second = nn.Conv2d(4, 5, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()
    parts = {"layer1": nn.Sequential(*first), "layer10": nn.Sequential(*second)}
    made = nn.Sequential(OrderedDict(parts, flat=nn.Flatten(), fc=nn.Linear(20, 3)))
    made.layer1[0].bias.requires_grad_(False)
    made.layer1[1].running_var.uniform_(0.1, 0.5)
    return made.double().eval()


@cache
def imported():
    return gn.from_torch(module(), SHAPE)


def trained():
    return {name: own.detach() for name, own in module().named_parameters() if own.requires_grad}


def operator(kind, backend="numpy", C=1 / (6 * DECAY), **settings):
    net, theta = imported()
    f = gn.Objective(net, X, Y, "cross_entropy", C, backend, "float64", **settings)
    return MATRICES[kind](f, theta)


@cache
def places():
    """In θ, of each trained parameter's values as PyTorch flattens them."""
    net, _ = imported()
    numbered = net.parameters(np.arange(net.size))
    return net.size, {name: numbered[name].ravel() for name in trained()}


def entries(names=None):
    return np.concatenate([places()[1][name] for name in names or trained()])


@cache
def dense(kind):
    """Laid out as θ is. K's products are tested against its definition elsewhere."""
    size, weights = places()[0], trained()
    if kind == "K":
        return operator("K") @ np.eye(size)

    def outputs(flat):
        parts = flat.split([own.numel() for own in weights.values()])
        named = {
            name: part.view_as(weights[name]) for name, part in zip(weights, parts, strict=True)
        }
        return torch.func.functional_call(module(), named, torch.tensor(X).permute(0, 3, 1, 2))

    def loss(z):
        return nn.functional.cross_entropy(z, torch.tensor(Y))

    flat = torch.cat([own.ravel() for own in weights.values()])
    if kind == "H":
        own = torch.autograd.functional.hessian(lambda flat: loss(outputs(flat)), flat)
    else:
        J = torch.autograd.functional.jacobian(outputs, flat).reshape(18, -1)
        own = J.T @ torch.autograd.functional.hessian(loss, outputs(flat)).reshape(18, 18) @ J
    matrix = np.zeros((size, size))
    matrix[np.ix_(entries(), entries())] = own.numpy() + DECAY * np.eye(len(own))
    return matrix


def square(kind, names=None):
    return dense(kind)[np.ix_(entries(names), entries(names))]


def assert_has_eigenpairs(found, matrix, spectrum, count=2):
    for which, expected in ("largest", spectrum[::-1]), ("smallest", spectrum):
        values, vectors = map(to_host, found.eigenpairs(count, which))
        assert_close(values, expected[:count], 1e-8)
        assert np.abs(matrix @ vectors - vectors * values).max() < 1e-8 * np.abs(spectrum).max()
        assert_close(vectors.T @ vectors, np.eye(count), 1e-10)


def assert_has_density(found, spectrum, tolerance, **settings):
    width = np.ptp(spectrum) / 10
    points, density = found.density(width=width, **settings)
    bumps = np.exp(-0.5 * ((points[:, None] - spectrum) / width) ** 2) / np.sqrt(2 * np.pi)
    assert_close(density, bumps.mean(axis=1) / width, tolerance)


@every_matrix
def test_both_ends_leave_out_the_zeros_of_what_is_frozen(kind, backend):
    spectrum = np.linalg.eigvalsh(square(kind))
    assert_has_eigenpairs(operator(kind, backend), dense(kind), spectrum)


def test_the_null_space_of_G_holds_nothing_frozen(backend):
    values, vectors = map(to_host, operator("G", backend, np.inf).eigenpairs(3, "smallest"))
    assert np.abs(values).max() < 1e-12
    assert_close(dense("G") @ vectors, DECAY * vectors, 1e-8)
    assert_close(vectors[entries()].T @ vectors[entries()], np.eye(3), 1e-10)


@every_matrix
def test_the_trace(kind, backend):
    found, expected = operator(kind, backend), np.trace(dense(kind))
    value, error = found.trace(10)
    if kind == "K":
        assert (value, error) == (pytest.approx(expected, 1e-12), 0)
        assert_close(found.diagonal(), np.diag(dense(kind)), 1e-12)
    else:
        of_six_probes = np.sqrt(2 / 6) * np.linalg.norm(dense(kind))
        assert abs(value - expected) < 4 * error and error < 2 * of_six_probes


def test_G_takes_its_exact_trace_where_that_is_cheaper_and_surely_fits(backend):
    expected = np.trace(dense("G"))
    assert operator("G", backend).trace() == (pytest.approx(expected, 1e-12), 0)
    value, error = operator("G", backend, memory_limit="1GB").trace(12)
    assert abs(value - expected) < 4 * error


def test_H_is_solved_only_where_it_is_positive_definite(backend):
    H, b = operator("H", backend), np.random.default_rng(0).standard_normal(len(dense("H")))
    least = np.linalg.eigvalsh(square("H"))[0]
    for each, right_side in (H, b), (H.block(["layer1", "fc"]), b[:107]):
        with pytest.raises(ValueError, match="not positive definite"):
            each.solve(right_side)
    with pytest.raises(ValueError, match="not positive definite"):
        H.solve(b, -0.99 * least)
    expected = np.linalg.solve(square("H") - 2 * least * np.eye(len(entries())), b[entries()])
    assert_close(to_host(H.solve(b, -2 * least))[entries()], expected, 1e-9)


@every_matrix
def test_the_density(kind, backend):
    found, spectrum = operator(kind, backend), np.linalg.eigvalsh(square(kind))
    assert_has_density(found, spectrum, 1e-4 if kind == "K" else 0.02, probes=2, steps=15)


BLOCKS = {
    "layer1": ["layer1.0.weight", "layer1.1.weight", "layer1.1.bias"],
    "layer10.0.weight": ["layer10.0.weight"],
    ("fc.bias", "layer10.", "layer10.0.bias"): ["fc.bias", "layer10.0.weight", "layer10.0.bias"],
    ("layer1.1.running_var", "layer1.1.bias", "fc"): ["layer1.1.bias", "fc.weight", "fc.bias"],
}


@every_matrix
@pytest.mark.parametrize("names", BLOCKS, ids=str)
def test_a_block_is_autograds_square_in_the_order_of_its_names(kind, names, backend):
    block, matrix = operator(kind, backend).block(names), square(kind, BLOCKS[names])
    assert list(block.names) == BLOCKS[names] and block.shape == matrix.shape
    assert np.array_equal(block.indices, entries(block.names))
    V = np.random.default_rng(0).standard_normal((len(matrix), 2))
    assert_close(block @ V, matrix @ V, 1e-12)
    assert_close(
        block.as_linear_operator() @ block._device.asarray(V[:, 0]), matrix @ V[:, 0], 1e-12
    )


@every_matrix
def test_a_block_has_every_method(kind, backend):
    outer = operator(kind, backend).block(["layer10.0.bias", "fc", "layer1.1"])
    block = outer.block(["fc.bias", "layer10", "layer1.1.weight"])
    assert block.names == ("fc.bias", "layer10.0.bias", "layer1.1.weight")
    matrix = square(kind, block.names)
    spectrum = np.linalg.eigvalsh(matrix)
    assert_has_eigenpairs(block, matrix, spectrum)
    assert_has_density(block, spectrum, 1e-4)
    assert block.trace() == (pytest.approx(np.trace(matrix), 1e-12), 0)
    assert_close(block.diagonal(), np.diag(matrix), 1e-12)
    b = np.arange(12.0)
    assert_close(block.solve(b, 2), np.linalg.solve(matrix + 2 * np.eye(12), b), 1e-10)
    assert block.parameters(b)["layer10.0.bias"].tolist() == [3, 4, 5, 6, 7]
    K = block if kind == "K" else block.kronecker()
    assert K.logdet() == pytest.approx(np.linalg.slogdet(square("K", block.names))[1], 1e-10)


def test_a_weight_without_its_bias_has_an_exact_spectrum_in_K(backend):
    block, matrix = operator("K", backend).block("fc.weight"), square("K", ["fc.weight"])
    assert_has_eigenpairs(block, matrix, np.linalg.eigvalsh(matrix), 5)
    assert block.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], 1e-10)
    assert block.parameters(np.arange(60))["fc.weight"][1, 2] == 22


@pytest.mark.parametrize("kind", BY_PRODUCTS)
def test_a_late_blocks_products_leave_the_early_layers_out(kind):
    v = np.arange(63.0)
    for limit, nodes in (None, 1), ("1GB", 3):
        block = operator(kind, memory_limit=limit).block("fc")
        assert len(block._passes.weighted) == nodes
        assert_close(block @ v, square(kind, block.names) @ v, 1e-12)


def test_tied_weights_are_one_block_under_either_name():
    tied = nn.Sequential(nn.Flatten(), nn.Linear(3, 3), nn.ReLU(), nn.Linear(3, 3))
    tied[3].weight = tied[1].weight
    net, theta = gn.from_torch(tied, (1, 1, 3))
    G = gn.Objective(net, X[:, :1, :3, 0, None].reshape(6, 1, 1, 3), Y, backend="numpy")
    G = G.gauss_newton(theta)
    block = G.block(["3", "1.weight"])
    assert block.names == ("3.weight", "3.bias")
    expected = (G @ np.eye(net.size))[np.ix_(block.indices, block.indices)]
    assert_close(block @ np.eye(12), expected, 1e-6)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda G: G.block("layer"), "'layer', which is no parameter .* 'layer1'"),
        (lambda G: G.block(["fc", "?"]), "no parameter .* it has 'layer1.0.weight'"),
        (lambda G: G.block("layer1.0.bias"), "nothing in 'layer1.0.bias' trains"),
        (lambda G: G.block("layer1.1.num_batches_tracked"), "would be empty"),
        (lambda G: operator("G", trainable="head").block("layer10"), "would be empty"),
        (lambda G: G.block([]), "names must be"),
        (lambda G: G.block(module().fc.parameters()), "names must be"),
        (lambda G: G.block(3), "names must be"),
        (lambda G: G.block("fc").block("layer10"), "outside this block"),
        (lambda G: G.block("fc") @ np.ones(G.shape[0]), r"\(63,\), the block's size"),
        (lambda G: G.block("fc").parameters(np.ones(3)), r"\(63,\), the block's size"),
        (lambda G: G.block("fc").eigenpairs(64), "from 1 to 63"),
    ],
)
def test_bad_names_say_what_is_wrong(job, message):
    with pytest.raises(ValueError, match=message):
        job(operator("G"))


JOBS = {
    "finding eigenpairs": lambda A, **settings: A.eigenpairs(2, "smallest", **settings),
    "finding the trace": lambda A, **settings: A.trace(10, **settings),
    "finding the density": lambda A, **settings: A.density(2, 5, **settings),
    "solving": lambda A, **settings: A.solve(np.ones(A.shape[0]), 5.0, **settings),
}


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["H", "K"])
@pytest.mark.parametrize("names", [None, ["conv2.weight", "dense4"]], ids=["whole", "block"])
def test_every_method_keeps_to_the_memory_limit(kind, names):
    """H's roomy basis alone would be above its limit. G's test is in test_curvature.py."""
    net = gn.Network.preset("cnn3", (28, 28, 1))
    images = np.random.default_rng(0).standard_normal((40, 28, 28, 1), np.float32)
    limit = {"H": 25e6, "K": 45e6}[kind]

    def run():
        f = gn.Objective(net, images, np.arange(40) % 10, backend="cpu", memory_limit=limit)
        whole = MATRICES[kind](f, net.init())
        found = whole.block(names) if names else whole
        found.eigenpairs(1, "smallest", tolerance=0.1)
        found.trace(30)
        found.density(1, 5)
        with pytest.raises(MemoryError, match="500 eigenpairs would take"):
            found.eigenpairs(500)

    run()  # so that imports and compiling are not counted
    assert peak_of(run) < limit


@pytest.fixture
def products(monkeypatch):
    made, times = [], Operator._counted_times
    monkeypatch.setattr(Operator, "_counted_times", lambda A, v: made.append(1) or times(A, v))
    return made


@pytest.mark.parametrize("job", JOBS)
def test_progress_counts_products_if_it_is_asked_for(job, products, capsys, monkeypatch):
    for seconds in "FIRST_SECONDS", "_PATIENCE_SECONDS":
        monkeypatch.setattr(display, seconds, 0)
    G = operator("G")
    JOBS[job](G)
    assert not capsys.readouterr().err
    reached, reach = [], display.Display.reach
    monkeypatch.setattr(
        display.Display, "reach", lambda *own: reached.append(own[1:]) or reach(*own)
    )
    products.clear()
    JOBS[job](G, verbose=True)
    assert capsys.readouterr().err.startswith(job)
    assert reached[-1] == (len(products), 10 if job.endswith(("trace", "density")) else None)


@pytest.mark.parametrize("names", [None, "layer10"])
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("kind", BY_PRODUCTS)
def test_a_gpu_waits_at_most_once_for_each_product(kind, job, names, products, machine):
    found = operator(kind, "cuda")
    found = found.block(names) if names else found
    to_host(found @ np.ones(found.shape[0]))  # the first product uploads tables
    with counted(machine) as counts:
        JOBS[job](found)
    checks_of_b_and_x = 4 if job == "solving" else 0
    assert 0 < counts["waits"] <= len(products) + checks_of_b_and_x
