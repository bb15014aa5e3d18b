"""Batch normalisation's kernels beside the plain node, and how a fit launches them."""

import math

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda import notes
from gpunewton.backends.cuda.grouped_norm import CudaGroupedNorm
from gpunewton.backends.fusing import fuse
from gpunewton.backends.operations import Cotangents
from gpunewton.nn.layers.activation import FUNCTIONS
from gpunewton.nn.layers.batch_norm import GROUP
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
        (2 * GROUP + 3, (7, 5, 40), ["gelu"], "float32", 2),  # the last group lacks some parts
        (GROUP + 1, (2, 3, 37), ["relu"], "float64", 1),
        (GROUP + 2, (1, 1, 6), [], "float32", 1),
        (3, (29, 31, 1), ["tanh"], "float32", 2),
        (GROUP, (15, 13, 19), ["silu"], "float32", 2),  # with more parts than teams
    ],
)
def test_every_job_is_the_plain_nodes(card, count, shape, activation, dtype, launches):
    compare(dtype, images(count, shape), activation, TOLERANCE[dtype])
    assert card.kernels["grouped_norm_forward"] == launches
    assert not any(name.startswith("elementwise") for name in card.kernels)


def test_enough_groups_to_fill_the_gpu_take_one_launch(machine):
    machine.multiprocessors = 4
    compare("float32", images(2 * GROUP + 3, (7, 5, 40)), ["gelu"], TOLERANCE["float32"])
    assert machine.kernels["grouped_norm_forward"] == 1


def normalised(X):
    device, (_, norm, _) = operations("cuda", "float32", X.shape[1:], ["gelu"])
    weights = device.asarray(np.repeat([1, 40], X.shape[-1]))  # where GELU changes nothing
    output, _ = norm.apply(weights, [device.asarray(X.reshape(len(X), -1))], False, False)
    return to_host(output.values).reshape(X.shape) - 40


def test_a_mean_far_larger_than_the_spread_does_not_cancel(card):
    X = (1e4 + images(GROUP, (7, 5, 40))).astype(np.float32)
    X[..., 0] = 1e4 / 3
    X[0, 0, 0, 1] = 0
    variance = X.var(axis=(0, 1, 2), dtype=np.float64)
    found = normalised(X)
    spreads = found.std(axis=(0, 1, 2), dtype=np.float64)
    assert_close(spreads, np.sqrt(variance / (variance + 1e-3)), 1e-5)
    assert np.abs(found.mean(axis=(0, 1, 2))).max() < np.spacing(np.float32(1e4))


def test_a_nan_spoils_its_own_channel_and_group_alone(card):
    X = images(GROUP + 3, (7, 5, 40))
    X[GROUP + 1, 3, 2, 33] = np.nan
    expected = np.zeros(X.shape, bool)
    expected[GROUP:, ..., 33] = True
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
def test_every_activation_keeps_the_bound_that_scales_its_copy(name):
    """That of copying.cuh."""
    formula = gn.Network((1, 1, 1), [gn.Activation(name), gn.Dense(2)]).nodes[0].rule.formula
    for bound in np.geomspace(1e-6, 1e3, 50):
        sizes = np.abs(formula(np.linspace(-bound, bound, 2001))[0])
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


@pytest.mark.parametrize("trains", [True, False])
@pytest.mark.parametrize("size", [1, 1e-9, 1e6])
def test_the_copies_for_tensor_cores_are_what_a_conversion_gives(
    tuned_card, monkeypatch, trains, size
):
    """With gains and shifts of this size. The scales are powers of two, so both ways round all but
    the tiniest values alike."""
    theta = WIDE_NET.init(0)
    rng = np.random.default_rng(0)
    norm = WIDE_NET.batch_norms()[0]
    for role in "weight", "bias":
        WIDE_NET.layout.values(norm.uses[role], theta)[:] = size * rng.standard_normal(64)
    X = images(GROUP + 2, WIDE_NET.input_shape)

    def outputs():
        f = gn.Objective(WIDE_NET, X, np.arange(len(X)) % 3, backend=mixed())
        f = f.on_batches() if trains else f
        tuned_card.kernels.clear()
        return to_host(f.outputs(theta))

    found = outputs()
    assert tuned_card.kernels["tensor_forward"] == 3
    assert not tuned_card.kernels["to_halves"] and not tuned_card.kernels["find_peak"]
    monkeypatch.setattr(notes, "peak_to_fill", lambda _: None)
    assert_close(found, outputs(), 1e-5)
    assert tuned_card.kernels["to_halves"] == 3


def launches_of(card, job):
    if card.emulator:
        card.emulator.is_dry = True
    card.kernels.clear()
    job()
    return card.kernels


@pytest.mark.parametrize(("preset", "wide"), [("airnet", 6), ("airnet-narrow", 4)])
def test_what_an_airnet_launches(tuned_card, preset, wide):
    net = gn.Network.preset(preset, (16, 16, 3))
    f = gn.Objective(net, np.ones((GROUP, 16, 16, 3)), np.arange(GROUP) % 10, backend=mixed())
    theta = f.vector("theta", net.init(0))
    launches = launches_of(tuned_card, lambda: f.outputs(theta))
    # A fixed norm is folded into its convolution, or else shares its activation's launch.
    assert launches["channelwise_forward"] + launches["elementwise_forward"] == 7
    assert launches["tensor_forward"] == wide and not launches["to_halves"]

    f = f.on_batches()
    launches = launches_of(tuned_card, lambda: f.value_and_gradient(theta))
    assert launches["tensor_weight_gradient"] == launches["to_halves"] == wide
    assert launches["elementwise_forward"] == 1 and 6 <= launches["grouped_norm_forward"] <= 12
    assert not {"find_peak", "elementwise_transpose", "im2col", "gemm"} & set(launches)
    assert sum(isinstance(each, CudaGroupedNorm) for each in f.function.passes.operations) == 6


SMALL = gn.Network((4, 4, 1), [*block(4, pool=2), *block(4, "relu"), gn.Dense(3)])


SOLVERS = [
    gn.KFAC(2, batch_size=GROUP, refresh=100),
    gn.BatchNewton(3),
    gn.SGD(0.01, batch_size=GROUP, epochs=2),
    gn.Adam(0.01, batch_size=GROUP, epochs=2),
]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
def test_steps_are_replayed_as_graphs(card, solver):
    X = images(6 * GROUP, SMALL.input_shape)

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
        X = images(steps * GROUP, WIDE_NET.input_shape)
        f = gn.Objective(WIDE_NET, X, np.arange(len(X)) % 3, backend=mixed())
        state = solver.start(f, WIDE_NET.init(0), 0)
        with counted(tuned_machine) as during:
            next(solver.advance(f, state, 0))
        assert state.history[0].value < 2
        return during

    few, more = counts(4), counts(6)
    assert few["tensor_forward"] and few["graphs"] + 2 == more["graphs"]
    assert few["waits"] == more["waits"]


def test_measuring_downloads_once_for_each_norm(machine):
    X = images(3 * GROUP, SMALL.input_shape)
    f = gn.Objective(SMALL, X, np.arange(len(X)) % 3, backend="cuda")
    theta = f.vector("theta", SMALL.init(0))
    with f.active():
        f.measure_statistics(theta, np.random.default_rng(0))
        with counted(machine) as during:
            f.measure_statistics(theta, np.random.default_rng(0))
    assert during["waits"] == during["downloads"] == during["column_moments"] == 2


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
