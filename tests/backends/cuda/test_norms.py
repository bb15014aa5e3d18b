"""Batch normalisation's kernels beside the plain node, and how a fit launches them."""

import math
from contextlib import nullcontext

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda import candidates, notes, tensor_cores
from gpunewton.backends.fused_nodes import Affine
from gpunewton.backends.fusing import fuse
from gpunewton.backends.operations import Cotangents
from gpunewton.nn.layers.activation import FUNCTIONS
from gpunewton.nn.layers.batch_norm import LEAST_GROUP
from gpunewton.support.arrays import to_host
from tests.card import counted
from tests.helpers import TOLERANCE, assert_close


def operations(backend, dtype, shape, activation):
    """Of a norm in training and its activation, behind a node that takes its cotangent."""
    layers = [gn.Scale(), gn.BatchNorm(epsilon=1e-3), *map(gn.Activation, activation), gn.Dense(2)]
    device = gn.backends.select(backend, dtype)
    nodes = fuse(gn.Network(shape, layers).in_training(), mixes=device.mixes).nodes
    return device, device.compile(nodes[:-1], 0, 2)


def all_jobs(backend, dtype, X, activation):
    device, every = operations(backend, dtype, X.shape[1:], activation)
    _, norm, *rest = every
    rng = np.random.default_rng(1)
    x = device.asarray(X.reshape(len(X), -1))
    moved, cotangent = (device.asarray(each) for each in rng.standard_normal((2, *x.shape)))
    # They start where no pack is aligned.
    pair = rng.standard_normal((2, 1 + norm.node.parameter_count))
    weights, direction = (device.asarray(each)[1:] for each in pair)
    output, trace = norm.apply(weights, [x], True, False)
    tangents = [norm.push_forward(weights, trace, direction, [each]) for each in (moved, None)]
    waiting = Cotangents(every, {0, 1})
    for each in rest:
        output, own = each.apply(None, [output], True, False)
        tangents = [each.push_forward(None, own, None, [tangent]) for tangent in tangents]
        each.pull_back(None, own, cotangent, waiting, None)
        cotangent = waiting.take(1)
    totals = [device.algebra.zeros(norm.node.offset + len(weights)) for _ in range(2)]
    norm.pull_back(weights, trace, cotangent, waiting, totals[0])
    norm.pull_back(weights, trace, cotangent, Cotangents(every, ()), totals[1])
    results = output, *tangents, waiting.take(0), norm.image_gradients(trace, cotangent), *totals
    return [to_host(each).ravel() for each in results]


def compare(dtype, X, activation, tolerance):
    X = X.astype(dtype)
    found = all_jobs("cuda", dtype, X, activation)
    for own, right in zip(found, all_jobs("numpy", "float64", X, activation), strict=True):
        assert_close(own, right, tolerance)


def images(count, shape):
    rng = np.random.default_rng(0)
    return rng.standard_normal((count, *shape)) * rng.uniform(0.5, 2, (count, 1, 1, 1)) + 1


@pytest.mark.parametrize(
    ("count", "shape", "activation", "dtype", "launches"),
    [
        (2 * LEAST_GROUP + 3, (7, 5, 40), ["gelu"], "float32", 2),  # a last group lacks some parts
        (LEAST_GROUP + 1, (2, 3, 37), ["relu"], "float64", 1),
        (LEAST_GROUP + 2, (1, 1, 6), [], "float32", 1),
        (3, (29, 31, 1), ["tanh"], "float32", 2),
        (LEAST_GROUP, (15, 13, 19), ["silu"], "float32", 2),  # with more parts than teams
    ],
)
def test_every_job_is_the_plain_nodes(card, count, shape, activation, dtype, launches):
    compare(dtype, images(count, shape), activation, TOLERANCE[dtype])
    assert card.kernels["grouped_norm_forward"] == launches
    assert not any(name.startswith("elementwise") for name in card.kernels)


def test_enough_groups_to_fill_the_gpu_take_one_launch(machine):
    machine.multiprocessors = 4
    compare("float32", images(2 * LEAST_GROUP + 3, (7, 5, 40)), ["gelu"], TOLERANCE["float32"])
    assert machine.kernels["grouped_norm_forward"] == 1


def normalised(X):
    device, (_, norm, _) = operations("cuda", "float32", X.shape[1:], ["gelu"])
    weights = device.asarray(np.repeat([1, 40], X.shape[-1]))  # where GELU changes nothing
    output, _ = norm.apply(weights, [device.asarray(X.reshape(len(X), -1))], False, False)
    return to_host(output.values).reshape(X.shape) - 40


def test_a_mean_far_larger_than_the_spread_does_not_cancel(card):
    X = (1e4 + images(LEAST_GROUP, (7, 5, 40))).astype(np.float32)
    X[..., 0] = 1e4 / 3
    X[0, 0, 0, 1] = 0
    variance = X.var(axis=(0, 1, 2), dtype=np.float64)
    found = normalised(X)
    spreads = found.std(axis=(0, 1, 2), dtype=np.float64)
    assert_close(spreads, np.sqrt(variance / (variance + 1e-3)), 1e-5)
    assert np.abs(found.mean(axis=(0, 1, 2))).max() < np.spacing(np.float32(1e4))


def test_a_nan_spoils_its_own_channel_and_group_alone(card):
    X = images(LEAST_GROUP + 3, (7, 5, 40))
    X[LEAST_GROUP + 1, 3, 2, 33] = np.nan
    expected = np.zeros(X.shape, bool)
    expected[LEAST_GROUP:, ..., 33] = True
    assert np.array_equal(np.isnan(normalised(X)), expected)


@pytest.mark.parametrize("shape", [(1, 1), (131, 37), (40_000, 3)])
def test_the_moments_of_columns(card, shape):
    matrix = (1e4 + np.random.default_rng(0).standard_normal(shape)).astype(np.float32)
    device = gn.backends.select("cuda", "float32")
    counts, values = device.algebra.column_moments(device.asarray(matrix))
    runs = np.split(matrix.astype(np.float64), np.cumsum(counts)[:-1])
    means, variances = to_host(values).swapaxes(0, 1)
    np.testing.assert_allclose(means, [run.mean(axis=0) for run in runs], 1e-7)
    np.testing.assert_allclose(variances, [run.var(axis=0) for run in runs], 1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_activation_keeps_the_bounds_that_scale_the_copies(name):
    """Those of copying.cuh."""
    formula = gn.Network((1, 1, 1), [gn.Activation(name), gn.Dense(2)]).nodes[0].rule.formula
    for bound in np.geomspace(1e-6, 1e3, 50):
        sizes, slopes = np.abs(formula(np.linspace(-bound, bound, 2001)))
        assert slopes.max() <= 2
        assert sizes.max() <= max(sizes[0], sizes[-1], min(bound, 1))


def block(filters, activation="gelu", **more):
    return [gn.Conv(filters, 3, relu=False, **more), gn.BatchNorm(), gn.Activation(activation)]


# An airnet in small: each convolution after the first is wide.
WIDE = [gn.Whiten(), gn.Activation("gelu"), *block(64, pool=2), *block(64), *block(64, pool=2)]
WIDE_NET = gn.Network((5, 6, 2), [*WIDE, gn.MaxPool(1), gn.Dense(3)])


def mixed():
    device = gn.backends.select("cuda", "float32")
    device.precision = "auto"
    return device


def with_and_without_notes(card, monkeypatch, net, theta, job):
    """Both results, and what the first launched. The scales are powers of two, so both ways round
    all but the tiniest values alike."""
    X = images(LEAST_GROUP + 2, net.input_shape)

    def result():
        f = gn.Objective(net, X, np.arange(len(X)) % 3, "squared", backend=mixed())
        card.kernels.clear()
        return to_host(job(f, f.vector("theta", theta)))

    found, launches = result(), card.kernels.copy()
    monkeypatch.setattr(notes, "taken", lambda _: nullcontext())
    expected = result()
    assert card.kernels["find_peak"] > launches["find_peak"]
    return found, expected, launches


def with_gains_of(size, net=WIDE_NET):
    """In its first norm."""
    theta, rng = net.init(0), np.random.default_rng(0)
    for role in "weight", "bias":
        net.layout.values(net.batch_norms()[0].uses[role], theta)[:] = size * rng.normal(size=64)
    return theta


def gradient(f, theta):
    return f.on_batches().value_and_gradient(theta)[1]


def assert_close_in_each_weight(net, found, expected):
    """A bias before a norm has a gradient of zero, and so only rounding."""
    for node in net.weighted:
        if node.uses["weight"].parameter.trains:
            own = (net.layout.values(node.uses["weight"], each) for each in (found, expected))
            assert_close(*own, 1e-4)


@pytest.mark.parametrize("trains", [True, False])
@pytest.mark.parametrize("size", [1, 1e-9, 1e6])
def test_the_inputs_of_wide_layers_are_what_a_conversion_gives(
    tuned_card, monkeypatch, trains, size
):
    def outputs(f, theta):
        return (f.on_batches() if trains else f).outputs(theta)

    job = WIDE_NET, with_gains_of(size), outputs
    found, expected, launches = with_and_without_notes(tuned_card, monkeypatch, *job)
    assert launches["tensor_forward"] == 3 and not launches["to_halves"]
    assert_close(found, expected, 1e-5)


@pytest.mark.parametrize(("size", "dead_filters"), [(1e-3, 0), (1e6, 0), (1, 1)])
def test_their_responses_are_too(tuned_card, monkeypatch, size, dead_filters):
    """A dead filter's channel has hundreds of times the others' gain, and so sets the bound."""
    theta, second = with_gains_of(size), WIDE_NET.weighted[3]
    WIDE_NET.layout.values(second.uses["weight"], theta)[: dead_filters * second.depth] = 0
    job = WIDE_NET, theta, gradient
    found, expected, launches = with_and_without_notes(tuned_card, monkeypatch, *job)
    assert launches["tensor_weight_gradient"] == 3 and not launches["to_halves"]
    assert_close_in_each_weight(WIDE_NET, found, expected)


def test_so_they_are_after_a_relu_or_a_stride_and_where_branches_meet(tuned_card, monkeypatch):
    layers = [*WIDE[:2], gn.Conv(64, 3), *block(64)[1:], gn.Residual(block(64), relu=False)]
    layers += [*block(64, stride=2, padding=1), gn.MaxPool(1), gn.Dense(3)]
    net = gn.Network(WIDE_NET.input_shape, layers)
    job = net, with_gains_of(1, net), gradient
    found, expected, launches = with_and_without_notes(tuned_card, monkeypatch, *job)
    assert launches["to_halves"] < launches["tensor_weight_gradient"] == 3
    assert_close_in_each_weight(net, found, expected)


def test_a_pass_that_is_looked_into_writes_float32_too(tuned_card):
    f = gn.Objective(WIDE_NET, images(2, WIDE_NET.input_shape), [0, 1], backend=mixed())
    theta, seen = WIDE_NET.init(0), []
    with f.active():
        own = f.source.everything.own
        f.function.visit_with_inner_outputs(theta, own, 2, lambda *found: seen.append(found[-1]))
    whitening, activation = WIDE_NET.nodes[:2]
    whitened = whitening.forward(WIDE_NET.weights_of(whitening, theta), [images(2, (5, 6, 2))])
    assert_close(seen[0], activation.forward(None, [whitened]).reshape(2, -1), 1e-5)


@pytest.mark.parametrize(("preset", "wide"), [("airnet", 6), ("airnet-narrow", 4)])
def test_each_convolution_of_an_airnet_has_fast_kernels(cupy, preset, wide):
    device, role = mixed(), candidates.Role(True, True)
    nodes = fuse(gn.Network.preset(preset, (32, 32, 3)).in_training()).nodes
    whitening, *trained, _ = (node for node in nodes if isinstance(node, Affine))
    assert sum(node.pool == 2 for node in trained) == 3
    assert sum(tensor_cores.serves(node, role, device, device.gpu) for node in trained) == wide
    assert all(candidates.for_forward(node, device.dtype) for node in (whitening, *trained))
    assert all(candidates.for_derivatives(node, role, device.dtype) for node in trained)


def test_at_prediction_a_norm_has_no_launch_of_its_own(tuned_card):
    """It is folded into its convolution, or behind a pool shares its activation's."""
    f = gn.Objective(WIDE_NET, images(2, WIDE_NET.input_shape), [0, 1], backend=mixed())
    f.outputs(WIDE_NET.init(0))
    launches = tuned_card.kernels
    assert launches["channelwise_forward"] == launches["elementwise_forward"] == 2


SMALL = gn.Network((4, 4, 1), [*block(4, pool=2), *block(4, "relu"), gn.Dense(3)])


SOLVERS = [
    gn.KFAC(2, batch_size=LEAST_GROUP, refresh=100),
    gn.BatchNewton(3),
    gn.SGD(0.01, batch_size=LEAST_GROUP, epochs=2),
    gn.Adam(0.01, batch_size=LEAST_GROUP, epochs=2),
]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
def test_steps_are_replayed_as_graphs(card, solver):
    X = images(6 * LEAST_GROUP, SMALL.input_shape)

    def trained(backend):
        f = gn.Objective(SMALL, X, np.arange(len(X)) % 3, backend=backend, dtype="float64")
        return solver.minimize(f, SMALL.init(0))

    found = trained("cuda")
    assert card.counts["replayed"] > card.counts["built"] > card.counts["given up"] == 0
    assert_close(found.theta, trained("numpy").theta, 1e-6)


@pytest.mark.parametrize("solver", [SOLVERS[0], *SOLVERS[2:]], ids=lambda solver: solver.name)
def test_a_step_on_tensor_cores_is_one_graph_and_does_not_wait(tuned_machine, solver):
    """Its float16 copies lie in the graph's block."""

    def counts(steps):
        X = images(steps * LEAST_GROUP, WIDE_NET.input_shape)
        f = gn.Objective(WIDE_NET, X, np.arange(len(X)) % 3, backend=mixed())
        state = solver.start(f, WIDE_NET.init(0), 0)
        with counted(tuned_machine) as during:
            next(solver.advance(f, state, 0))
        assert state.history[0].value < 2
        return during

    few, more = counts(6), counts(12)  # both measure their statistics on six samples
    assert few["tensor_forward"] and few["graphs"] + 6 == more["graphs"]
    assert few["waits"] == more["waits"]


def test_measuring_downloads_once_for_each_norm_and_sample(machine):
    X = images(3 * LEAST_GROUP, SMALL.input_shape)
    f = gn.Objective(SMALL, X, np.arange(len(X)) % 3, backend="cuda")
    theta = f.vector("theta", SMALL.init(0))
    with f.active():
        f.measure_statistics(theta, np.random.default_rng(0))
        with counted(machine) as during:
            f.measure_statistics(theta, np.random.default_rng(0))
    assert during["waits"] == during["downloads"] == during["column_moments"] == 2 * 3


def test_a_graph_keeps_the_ones_that_it_reads(card):
    """The algebra replaces them when a longer row is asked for."""
    device = gn.backends.select("cuda", "float32")
    algebra = device.algebra
    with device.active():
        total = algebra.zeros(5)
        step = device.repeated(
            lambda: algebra.combine(1, total, 1, algebra.ones(5), total), math.inf
        )
        algebra.ones(5)
        for _ in range(4):
            step()
        algebra.ones(5000)
        _in_their_place = [device.asarray(np.zeros(5)) for _ in range(20)]
        step()
    assert card.counts["replayed"] and to_host(total).tolist() == [5] * 5
