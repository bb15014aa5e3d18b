"""The fast backends against `numpy`."""

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import gpunewton as gn
from gpunewton import backends
from gpunewton.backends.algebra import Damping
from gpunewton.backends.cpu import tiling
from gpunewton.backends.fusing import fuse
from gpunewton.nn.losses import LOSSES, Targets
from gpunewton.solvers.adam import adam_step
from gpunewton.solvers.kfac_steps import trusted_step
from gpunewton.solvers.sgd import momentum_step
from gpunewton.support.arrays import to_host
from gpunewton.support.cg_recurrence import cg_advance, cg_turn
from tests.comparison import (
    COVERING,
    RESIDUAL,
    WIDE,
    compare,
    compare_covering,
    compare_curvature,
    compare_kronecker_solvers,
)
from tests.helpers import NET, assert_close, problem

WIDTHS = st.sampled_from([3, 17, 1, 8, 5, 16, 33])
CONVS = st.builds(
    gn.Conv,
    filters=WIDTHS,
    size=st.sampled_from([3, 2, 5, 1]),
    stride=st.sampled_from([1, 1, 2, 3]),
    padding=st.sampled_from(["same", 0, 1, 3]),
    pool=st.sampled_from([2, 1, 3]),
)


@st.composite
def networks(draw):
    shape = draw(st.integers(4, 13)), draw(st.integers(4, 13)), draw(WIDTHS)
    convs = draw(st.lists(CONVS, min_size=1, max_size=2))
    try:
        return gn.Network(
            shape, [*convs, *map(gn.Dense, draw(st.lists(WIDTHS, min_size=1, max_size=2)))]
        )
    except ValueError:
        assume(False)


@pytest.mark.sweep_with("cuda")
@pytest.mark.sweep_with("float64")
@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(net=networks(), seed=st.integers(0, 99))
@pytest.mark.sweep
def test_random_networks(fast_backend, dtype, net, seed):
    compare(
        net,
        fast_backend,
        dtype,
        images=3,
        seed=seed,
        loss="cross_entropy" if net.classes > 1 else "squared",
    )
    compare(net, fast_backend, dtype, images=2, seed=seed, ties=True)


def test_networks_that_reach_every_kernel(fast_backend):
    compare_covering(fast_backend, images=27 if fast_backend == "cpu" else 2)


def test_ties_go_to_the_first_of_the_window(backend):
    compare(COVERING["float32"], backend, "float32", images=2, ties=True)
    net = gn.Network((2, 2, 2), [gn.Conv(1, 1, pool=2), gn.Dense(1)])
    image = np.array([[[0, 0], [3, 1]], [[1, 3], [2, 2]]])
    f = gn.Objective(net, [image], [1], "squared", C=np.inf, backend=backend)
    assert to_host(f.value_and_gradient([1, 1, 0, 1, 0])[1]).tolist() == [18, 6, 6, 24, 6]


def test_no_convolution(fast_backend):
    compare(gn.Network((5, 7, 2), [gn.Dense(21), gn.Dense(2)]), fast_backend, "float32", images=31)


def test_nan_weights_are_not_hidden_by_relu_or_pooling(backend):
    theta = NET.init()
    theta[0] = np.nan
    assert np.isnan(problem(backend, C=np.inf).value(theta))


def algebra_results(name, dtype, length):
    backend, rng = backends.select(name, dtype), np.random.default_rng(0)
    algebra = backend.algebra
    with backend.active():
        x, r, p, q, s = (backend.asarray(vector) for vector in rng.random((5, length)))
        fit, curvature, norm2, total = tallies = algebra.tallies(4)
        algebra.add_dot(fit, r, r, 0.5), algebra.add_dot(curvature, p, q)
        algebra.add_dot(total, s[::3]), algebra.add_dot(total, s)
        algebra.update(cg_advance, x, r, p, q, fit, curvature)
        algebra.add_dot(norm2, r, r)
        algebra.update(cg_turn, p, r, norm2, fit)
        first, second = backend.asarray(np.array([[0.3], [1.5]]), np.float64)
        for least, nesterov in (0.0, 0.0), (1e9, 1.0):
            algebra.update(trusted_step, x, q, r, first, second, fit, least, 0.9, nesterov)
        algebra.update(momentum_step, x, q, r, first, 0.9)
        algebra.update(adam_step, x, q, s, r, first, second, 0.2, 0.3, 0.01)
        return [x, r, p, q, s, algebra.combine(2.0, x, -3.0, s), *algebra.read(tallies)]


@pytest.mark.parametrize("length", [1, 255, 70_000])
def test_vector_operations(fast_backend, dtype, length):
    results = (algebra_results(name, dtype, length) for name in (fast_backend, "numpy"))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("inner", [1, 3])
@pytest.mark.parametrize("columns", [1, 5])
def test_products_of_parts_of_matrices(backend, rows, inner, columns):
    chosen, host = backends.select(backend, "float64"), np.random.default_rng(0).random((3, 7, 6))
    for turn in (lambda a: a, lambda a: a.T):
        placed = chosen.asarray(host.copy())
        left, right = (
            turn(placed[0])[1 : 1 + rows, :inner],
            turn(placed[1])[:inner, 1 : 1 + columns],
        )
        expected = host.copy()
        expected[2, 2 : 2 + rows, :columns] += 2 * to_host(left) @ to_host(right)
        chosen.algebra.matmul(left, right, placed[2, 2 : 2 + rows, :columns], 2.0, add=True)
        assert_close(placed, expected, 1e-15)


@pytest.mark.parametrize("curvature", [-1.0, 0.0, np.nan, np.inf])
def test_cg_leaves_x_at_a_breakdown(backend, curvature):
    chosen = backends.select(backend, "float32")
    x, residual, search, product = (chosen.asarray(np.full(3, v)) for v in (2, 1, 1, curvature))
    with chosen.active():
        tallies = chosen.algebra.tallies(3)
        chosen.algebra.add_dot(tallies[0], residual, residual)
        chosen.algebra.add_dot(tallies[1], search, product)
        chosen.algebra.update(cg_advance, x, residual, search, product, *tallies[:2])
    assert to_host(x).tolist() == [2, 2, 2] and to_host(residual).tolist() == [1, 1, 1]


@pytest.mark.parametrize("classes", [2, 70])
@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_loss_kernels_on_the_gpu(cupy, loss, classes):
    gpu, rng = backends.select("cuda", "float64"), np.random.default_rng(0)
    (z, t), y = 3 * rng.standard_normal((2, 2100, classes)), rng.integers(classes, size=2100)
    weights, results = rng.random(2100), []
    for device in gpu, backends.select("numpy", "float64"):
        outputs, tangent, own = map(device.asarray, (z, t, weights))
        ends, tally = device.ends(), device.algebra.tallies(1)
        found = [
            ends.loss_curvature(loss, outputs, Targets(tangent, own), tangent),
            ends.loss_root(loss, outputs, Targets(tangent), tangent),
        ]
        shares = device.asarray(gn.nn.losses.softmax(t))
        for targets in Targets(device.asarray(y, np.int32), own, 0.1), Targets(shares):
            ends.add_loss(tally[0], loss, outputs, targets, 0.5)
            found += [*device.algebra.read(tally), ends.loss_derivative(loss, outputs, targets)]
        results.append(found)
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected, 1e-13)


@pytest.mark.parametrize("trainable", ["all", 4])
def test_a_residual_network(fast_backend, dtype, trainable):
    compare(RESIDUAL, fast_backend, dtype, images=3, trainable=trainable)


@pytest.mark.parametrize(
    ("dtype", "trainable"), [("float32", "all"), ("float64", "all"), ("float32", 3)]
)
@pytest.mark.sweep
def test_the_cpu_kernels_of_large_networks(monkeypatch, dtype, trainable):
    monkeypatch.setattr(tiling, "works_together", lambda _: True)
    compare(WIDE, "cpu", dtype, images=5, trainable=trainable)


@pytest.mark.sweep
@pytest.mark.parametrize(("pool", "padding"), [(1, 1), (2, 1), (2, 0), (1, 2)])
def test_weights_that_are_spread_late_in_several_stretches_and_groups(monkeypatch, pool, padding):
    monkeypatch.setattr(tiling, "works_together", lambda _: True)
    monkeypatch.setattr(tiling, "_SPREAD_BYTES", 0)
    layers = [gn.Conv(75, 1), gn.Conv(69, 3, padding=padding, pool=pool), gn.Dense(2)]
    net = gn.Network((14 + padding, 18, 1), layers)
    target = gn.backends.select("cpu", "float64").target
    _, sizes = tiling.choose(fuse(net).nodes[1], tiling.Demands(2, True, True, True), target)[-1]
    assert sizes["SPREADS_LATE"] and sizes["STRETCH_VECTORS"] * target.lanes < 69
    compare(net, "cpu", "float64", images=5)


def test_the_larger_square_leaves_the_units_on_a_blank_background_dead(monkeypatch):
    monkeypatch.setattr(tiling, "works_together", lambda _: True)
    net = gn.Network((12, 11, 19), [gn.Conv(9, 3), gn.Dense(2)])
    target = gn.backends.select("cpu", "float32").target
    assert (
        tiling.choose(fuse(net).nodes[0], tiling.Demands(2, True, False, True), target)[0][1][
            "SQUARE"
        ]
        == 4
    )
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3, 12, 11, 19)) * (rng.random((3, 12, 11, 19)) < 0.005)
    assert not net.unpack(net.init())[0][1].any()
    found, expected = (
        gn.Objective(net, X, [0, 1, 0], backend=name).value_and_gradient(net.init())[1]
        for name in ("cpu", "numpy")
    )
    assert_close(found, expected, 1e-5)


def test_the_cpu_kernels_of_exact_curvature(dtype):
    compare_curvature(COVERING[dtype], dtype, images=11)


@pytest.mark.sweep
def test_the_exact_curvature_of_large_networks(monkeypatch):
    monkeypatch.setattr(tiling, "works_together", lambda _: True)
    layers = [gn.Conv(19, 5), gn.Conv(170, 3, pool=2), gn.Conv(7, 1, 2, 0), gn.Dense(3)]
    compare_curvature(gn.Network((17, 15, 3), layers), "float64")


@pytest.mark.sweep
def test_explicit_jacobians_of_large_networks_in_several_strips(monkeypatch):
    monkeypatch.setattr(tiling, "works_together", lambda _: True)
    layers = [gn.Conv(9, 3), gn.Conv(131, 3, pool=2), gn.Conv(5, 1), gn.Conv(2, 3), gn.Dense(3)]
    net = gn.Network((15, 14, 2), layers)
    operations = gn.backends.select("cpu", "float64").compile(fuse(net).nodes, 0, 3)
    assert [each.stores_explicitly for each in operations[:3]] == [True, True, False]
    target = gn.backends.select("cpu", "float64").target
    _, sizes = tiling.choose(fuse(net).nodes[1], tiling.Demands(3, True, True, True), target)[1]
    assert sizes["STRIP"] < sizes["SUM_FILTERS"] and sizes["COPIES"] > 1
    compare(net, "cpu", "float64", images=3)


@pytest.mark.sweep
def test_a_winograd_weight_gradient_in_several_blocks_and_groups():
    layers = [gn.Conv(67, 1), gn.Conv(259, 3), gn.Conv(1, 1), gn.Dense(2)]
    net = gn.Network((11, 12, 1), layers)
    target = gn.backends.select("cpu", "float32").target
    _, sizes = tiling.choose(fuse(net).nodes[1], tiling.Demands(2, True, True, False), target)[1]
    assert sizes["SUM_FILTERS"] < 259 and sizes["SUM_VECTORS"] * target.lanes < 67
    compare(net, "cpu", "float32", images=9)


@pytest.mark.parametrize(
    ("shape", "layer"),
    [
        ((9, 31, 1), gn.Conv(17, 3)),
        ((8, 7, 2), gn.Conv(3, 4, padding=0)),
        ((45, 150, 3), gn.Conv(5, 5, pool=2)),
        ((7, 9, 9), gn.Conv(33, 6, padding=4, pool=2)),
        ((5, 3, 2), gn.Conv(2, 7)),
    ],
)
def test_first_layers_by_pairs_of_rows(shape, layer):
    net = gn.Network(shape, [layer, gn.Dense(2)])
    device = gn.backends.select("cpu", "float32")
    assert (
        tiling.choose(fuse(net).nodes[0], tiling.Demands(2, True, False, False), device.target)[0][
            0
        ][0]
        == "rows_forward.c"
    )
    compare(net, "cpu", "float32", images=2, ties=True)


def test_flat_images_tie_exactly_whatever_the_weights():
    """Then the first place wins, so the pixels that only later places see get no gradient."""
    layers = [gn.Conv(1, 1, relu=False), gn.Conv(4, 5, padding=0, pool=2, relu=False), gn.Dense(1)]
    net, image = gn.Network((6, 6, 2), layers), np.full((1, 6, 6, 2), 0.7)
    image[..., 1] = np.pad(np.zeros((5, 5)), (0, 1), constant_values=1)
    theta = net.init()
    theta[1] = 0  # the second channel shows where the gradient goes, and changes no value
    gradient = gn.Objective(net, image, [0], C=np.inf, backend="cpu").value_and_gradient(theta)[1]
    assert gradient[0] != 0 and gradient[1] == 0


@pytest.mark.sweep_with("float64")
def test_kronecker_products(fast_backend, dtype):
    compare_kronecker_solvers(fast_backend, dtype)


@pytest.mark.parametrize(("damping", "tolerance"), [(1e-2, 1e-5), (1e-10, 2e-7)])
def test_damped_inverses_stay_accurate_in_float32(fast_backend, damping, tolerance):
    """The factor is singular, so with little damping the work must be done in float64."""
    rows, results = np.random.default_rng(0).random((20, 37), np.float32) - 0.3, []
    factor = rows.T @ rows / 20
    for device in backends.select(fast_backend, "float32"), backends.select("numpy", "float64"):
        with device.active():
            algebra, placed = device.algebra, device.asarray(factor)
            mean, inverse = algebra.tallies(1)[0], algebra.empty(37, 37)
            algebra.add_dot(mean, placed.diagonal(), scale=1 / 37)
            algebra.damped_inverses([Damping(placed, mean, mean, damping, 0.0, inverse)])
            results.append(inverse)
    assert_close(*results, tolerance)


@pytest.mark.thorough
def test_resnet9(fast_backend):
    net = gn.Network.preset("resnet9", (16, 16, 3), classes=2)
    X = np.random.default_rng(0).integers(256, size=(2, *net.input_shape), dtype=np.uint8)
    steps = [
        gn.Classifier(
            "resnet9", gn.KFAC(1), augment=["flip", "shift"], backend=name, dtype="float64"
        )
        .fit(X, [0, 1])
        .theta_
        - net.init()
        for name in (fast_backend, "numpy")
    ]
    assert np.abs(steps[1]).max() > 1e-6
    assert_close(*steps, 1e-7)


def test_a_filter_512_wide(fast_backend):
    net = gn.Network((512, 513, 1), [gn.Conv(1, 512, padding=0), gn.Dense(2)])
    compare(net, fast_backend, "float64", images=2)
