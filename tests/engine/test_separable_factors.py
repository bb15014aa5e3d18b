"""Factors whose A is split into taps and channels, beside the dense matrix that they stand for."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.engine import kronecker, separable_factors
from gpunewton.engine.kronecker import PatchFactors
from gpunewton.engine.separable_factors import SeparableFactors
from gpunewton.nn.names import Names, Parameter, Use
from gpunewton.support.arrays import to_host
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
TAPS, CHANNELS, FILTERS, DAMPING = 9, 4, 5, 0.01
X = 1 + RNG.standard_normal((20, 6, 6, CHANNELS)).cumsum(axis=1) @ RNG.random((CHANNELS,) * 2)
Y = np.arange(len(X)) % 3


def refreshed(kind, net, backend, dtype="float64", images=X):
    f = gn.Objective(net, images, Y, backend=backend, dtype=dtype)
    arrays = {}
    with f.active():
        theta = f.vector("theta", net.init())
        factors = kind(f.function, f.source, arrays)
        factors.refresh(theta, np.random.default_rng(0), DAMPING)

    def solve(vector):
        with f.active():
            return to_host(factors.solve(theta, f.vector("vector", vector)))

    return solve, arrays


def network(has_bias=True):
    weight = Use(Parameter("weight", (FILTERS, 3, 3, CHANNELS)))
    first = gn.Conv(FILTERS, 3, pool=2, names=None if has_bias else Names(weight))
    return gn.Network(X.shape[1:], [first, gn.Dense(3)])


def dense_step(A, S, gradient, is_centred):
    """From the whole factors, for [W b]."""
    mean = A[-1, :-1] * is_centred
    covariance = (A[:-1, :-1] - 0.999 * np.outer(mean, mean)).reshape((TAPS, CHANNELS) * 2)
    T, C = np.einsum("sctc->st", covariance) / CHANNELS, np.einsum("tatb->ab", covariance) / TAPS
    unit, of_responses = C.diagonal().mean(), S.diagonal().mean()
    shift = np.sqrt(DAMPING * unit / of_responses)
    damped = np.kron(T + shift * np.eye(TAPS), C + shift * np.eye(CHANNELS)) / (unit + shift)
    A = np.block([[damped + np.outer(mean, mean), mean[:, None]], [mean, np.ones(1)]])
    S = S + np.sqrt(DAMPING * of_responses / unit) * np.eye(FILTERS)
    return np.linalg.solve(S, gradient) @ np.linalg.inv(A)


@pytest.fixture(autouse=True)
def short_patches_are_split(monkeypatch):
    monkeypatch.setattr(separable_factors, "_LONGEST_WHOLE", 8)


@pytest.mark.parametrize("has_bias", [True, False])
def test_a_step_is_that_of_the_dense_matrix(backend, has_bias, monkeypatch):
    for module in kronecker, separable_factors:
        monkeypatch.setattr(module, "LEAST_DAMPING", 0)
    net, weights = network(has_bias), FILTERS * TAPS * CHANNELS
    whole = refreshed(PatchFactors, net, "numpy")[1]
    vector = np.random.default_rng(1).standard_normal(net.size)
    step = refreshed(SeparableFactors, net, backend)[0](vector)

    def with_bias(values):
        bias = values[weights : weights + FILTERS] * has_bias
        return np.column_stack([values[:weights].reshape(FILTERS, -1), bias])

    A, S = whole["factor.conv1.A.0"], whole["factor.conv1.S.0"]
    assert_close(with_bias(step), dense_step(A, S, with_bias(vector), has_bias), 1e-8)


@pytest.mark.parametrize("by_cublas", [False, True])
def test_a_run_on_the_gpu_follows_numpy(card, by_cublas, monkeypatch):
    if by_cublas:
        monkeypatch.setattr("gpunewton.backends.cuda.algebra._MOST_WORK_IN_TWO_LAUNCHES", 0)
    net = gn.Network(X.shape[1:], [gn.Conv(FILTERS, 3, pool=2), gn.BatchNorm(), gn.Dense(3)])

    def trained(backend):
        f = gn.Objective(net, np.tile(X, (4, 1, 1, 1)), np.tile(Y, 4), backend=backend, dtype="f8")
        return to_host(gn.KFAC(2, batch_size=16, refresh=4).minimize(f, net.init()).theta)

    assert_close(trained("cuda"), trained("numpy"), 1e-8)


@pytest.mark.parametrize("level", [0.0, 300.0])
def test_images_that_are_all_alike_give_a_step_downhill(level):
    net = network()
    vector = np.random.default_rng(1).standard_normal(net.size)
    solve, _ = refreshed(SeparableFactors, net, "cpu", "float32", np.full_like(X, level))
    assert 0 < vector @ solve(vector) < np.inf
