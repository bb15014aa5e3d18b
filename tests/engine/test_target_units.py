"""A regressor's objective is that of its training, in the targets' own units."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.support.arrays import to_host
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 3))
NOISY = X[:, :2] + 0.5 * RNG.standard_normal((40, 2))
TARGETS = {"one": 2000 + 3 * NOISY[:, 0], "two": [2000, -5] + NOISY * [30, 0.1]}


def fitted(y, hidden):
    layers = [*hidden, gn.Dense(y[0].size)]
    solver = gn.Newton(300, 1.0, cg_tolerance=1e-3, gradient_tolerance=1e-7)
    settings = {"input_shape": (1, 1, 3), "backend": "numpy", "dtype": "float64"}
    return gn.Regressor(layers, solver, C=0.2, **settings).fit(X, y)


SMOOTH = [gn.Dense(2, relu=False), gn.Activation("tanh")]


@pytest.mark.parametrize("hidden", [[], SMOOTH], ids=["linear", "smooth"])
@pytest.mark.parametrize("targets", TARGETS)
def test_the_minimum_is_at_theta(backend, targets, hidden):
    y = TARGETS[targets]
    model = fitted(y, hidden)
    f = model.set_params(backend=backend).objective(X, y)
    assert_close(f.outputs(model.theta_), model.predict(X).reshape(len(X), -1), 1e-12)
    value, gradient = f.value_and_gradient(model.theta_)
    assert value == pytest.approx(np.mean(y.var(axis=0)) * model.history_[-1].value)
    elsewhere = f.value_and_gradient(1.001 * model.theta_)[1]
    assert np.abs(to_host(gradient)).max() < 1e-6 * np.abs(to_host(elsewhere)).max()


@pytest.mark.parametrize("targets", TARGETS)
def test_gradient_and_curvature_are_those_of_the_value(backend, targets):
    """With a linear network the value is quadratic, so central differences are exact."""
    y = TARGETS[targets]
    model = fitted(y, [])
    f = model.set_params(backend=backend).objective(X, y)
    theta = model.theta_ + 1
    steps = np.eye(len(theta))

    def slopes(function):
        return np.array([(function(theta + step) - function(theta - step)) / 2 for step in steps])

    def gradient(point):
        return to_host(f.value_and_gradient(point)[1])

    assert_close(gradient(theta), slopes(f.value), 1e-9)
    G = f.gauss_newton(theta)
    assert_close(G @ steps, slopes(gradient), 1e-9)
    assert_close(G.diagonal(), np.diag(slopes(gradient)), 1e-9)


@pytest.mark.parametrize(
    "solver", [gn.Newton(10, 1.0), gn.KFAC(2, batch_size=40)], ids=["newton", "kfac"]
)
def test_minimising_from_theta_leaves_the_model_as_good(backend, solver):
    y = TARGETS["one"]
    model = fitted(y, [])
    f = model.set_params(backend=backend).objective(X, y)
    assert_close(f.outputs(solver.minimize(f, model.theta_).theta), model.predict(X)[:, None], 1e-6)
