"""A node that mixes the images of fixed groups, through chunks of every size."""

from dataclasses import dataclass

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.engine.memory import MemoryPlan
from gpunewton.engine.passes import Passes
from gpunewton.engine.ranks import Ranks
from gpunewton.nn.lowering import Layer
from gpunewton.nn.nodes import PlainNode
from gpunewton.support.arrays import namespace, to_host
from tests.helpers import SHAPE, assert_close, bars

GROUP = 4


def centred(rows):
    groups = [rows[start : start + GROUP] for start in range(0, len(rows), GROUP)]
    return namespace(rows).concatenate([each - each.mean(axis=0) for each in groups])


@dataclass(frozen=True, kw_only=True)
class Centring(PlainNode):
    @property
    def group(self):
        return GROUP

    def forward(self, weights, inputs):
        return centred(inputs[0])

    def tangent(self, weights, inputs, direction, moved):
        return centred(moved[0])

    def transpose(self, weights, inputs, cotangent):
        return [centred(cotangent)]


@dataclass(frozen=True)
class Centre(Layer):
    def lower(self, graph, source):
        return graph.add(Centring, "centre", source)


FRONT = gn.Conv(4, 3, pool=2)
NET = gn.Network(SHAPE, [FRONT, Centre(), gn.Dense(3)])
THETA = NET.init().astype(np.float64)
X, Y = bars(23)  # so the last group is short
SAMPLE = np.array([20, 3, 7, 1, 15, 2, 9, 22, 4, 11])
DIRECTION = np.random.default_rng(0).standard_normal(NET.size)


def objective(backend="numpy", **settings):
    return gn.Objective(NET, X / 255, Y, "squared", backend=backend, dtype="float64", **settings)


def outputs(theta, rows=slice(None)):
    """By a network without the node, whose output layer passes the features on."""
    width = NET.weighted[-1].depth
    front = gn.Network(SHAPE, [FRONT, gn.Dense(width)])
    own = front.pack([NET.unpack(theta)[0], (np.eye(width), np.zeros(width))])
    f = gn.Objective(front, X[rows] / 255, Y[rows], backend="numpy", dtype="float64")
    weight, bias = NET.head(theta)
    return centred(f.outputs(own)) @ weight.T + bias


@pytest.fixture(scope="module")
def expected():
    """With the Jacobians by central differences."""

    def jacobian(rows):
        steps = 1e-6 * np.eye(NET.size)
        columns = [outputs(THETA + step, rows) - outputs(THETA - step, rows) for step in steps]
        return np.reshape(columns, (NET.size, -1)).T / 2e-6

    errors = (outputs(THETA) - np.eye(3)[Y]).ravel()
    gradient = 2 * errors @ jacobian(slice(None)) / len(X)
    sampled = jacobian(SAMPLE)
    product = 2 * sampled.T @ (sampled @ DIRECTION) / len(SAMPLE)
    return outputs(THETA), errors @ errors / len(X), gradient, product


def assert_right(f, expected):
    found_outputs, value, gradient, product = expected
    assert_close(f.outputs(THETA), found_outputs, 1e-12)
    assert f.value(THETA) == pytest.approx(value, rel=1e-12)
    both = f.value_and_gradient(THETA)
    assert both[0] == pytest.approx(value, rel=1e-12)
    assert_close(both[1], gradient, 1e-7)
    assert_close(f.gauss_newton(THETA, SAMPLE) @ DIRECTION, product, 1e-7)


@pytest.mark.parametrize("chunk", [1, 6, 8, 64])
def test_results_do_not_depend_on_the_chunk(backend, chunk, expected, monkeypatch):
    monkeypatch.setattr(MemoryPlan, "_preferred", lambda *_: chunk)
    assert_right(objective(backend), expected)


@pytest.mark.parametrize("threads", ["1", "3"])
def test_results_do_not_depend_on_the_threads(threads, expected, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    assert_right(objective("cpu"), expected)


def short_of_memory(monkeypatch, most):
    forward = Passes._forward

    def failing(passes, weights, inputs, *more):
        if len(inputs) > most:
            raise MemoryError
        return forward(passes, weights, inputs, *more)

    monkeypatch.setattr(Passes, "_forward", failing)


def test_groups_stay_whole_when_memory_runs_short(expected, monkeypatch):
    short_of_memory(monkeypatch, GROUP + 1)
    assert_right(objective(), expected)


def test_less_memory_than_a_group_needs_is_an_error(monkeypatch):
    short_of_memory(monkeypatch, GROUP - 1)
    with pytest.raises(MemoryError, match="ran out of memory"):
        objective().value(THETA)


def test_a_stored_jacobian_gives_way(expected):
    with pytest.warns(RuntimeWarning, match="treats each image alone"):
        G = objective().gauss_newton(THETA, SAMPLE, "stored")
    assert G.jacobian == "free"
    assert_close(G @ DIRECTION, expected[-1], 1e-7)


class TwoRanks(Ranks):
    size = 2


@pytest.mark.parametrize(
    "ask",
    [
        lambda: objective().image_gradients(THETA),
        lambda: objective().gauss_newton(THETA).diagonal(),
        lambda: objective().gauss_newton(THETA).kronecker(),
        lambda: gn.Newton(1, precondition="exact").minimize(objective(), THETA),
        lambda: objective(comm=TwoRanks()),
    ],
)
def test_what_needs_each_image_alone_is_refused(ask):
    with pytest.raises(ValueError, match="centre1 mixes groups of 4"):
        ask()


@pytest.mark.parametrize(
    "solver", [gn.Newton(3, 1.0, 5), gn.KFAC(3, batch_size=8), gn.BatchNewton(3), gn.Adam(0.01)]
)
def test_solvers_descend_alike_in_chunks_of_one_group(solver, monkeypatch):
    whole = solver.minimize(objective(), THETA)
    assert whole.value < objective().value(THETA)
    monkeypatch.setattr(MemoryPlan, "_preferred", lambda *_: 1)
    assert_close(solver.minimize(objective("cpu"), THETA).theta, to_host(whole.theta), 1e-6)
