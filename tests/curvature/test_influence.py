"""Influence against dense algebra, and against training again."""

from dataclasses import replace

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.curvature import head
from gpunewton.nn.losses import softmax
from gpunewton.nn.names import Names
from tests.helpers import assert_close
from tests.named import use

RNG = np.random.default_rng(0)
X = RNG.standard_normal((70, 5)) * [3, 2, 1, 1, 0.5] + 4
Y = (X[:, :3] / [3, 2, 1] + RNG.standard_normal((70, 3)) - [4 / 3, 2, 4]).argmax(axis=1)
VALUES = 100 + 10 * (X[:, 0] + RNG.standard_normal(70))
T, LABELS = X[60:], Y[60:]
X, Y, VALUES, T_VALUES = X[:60], Y[:60], VALUES[:60], VALUES[60:]
EXACT = {"dtype": "float64", "backend": "numpy"}


def fitted(kind=gn.Classifier, X=X, y=Y, **settings):
    solver = gn.Newton(30, gradient_tolerance=1e-8)
    return kind(solver=solver, **EXACT | {"C": 0.5} | settings).fit(X, y)


def with_ones(rows):
    return np.c_[rows, np.ones(len(rows))]


@pytest.mark.parametrize(("most_exact", "correlation"), [(head.MOST_EXACT, 0.999), (9, 0.95)])
def test_influence_is_close_to_training_again(backend, most_exact, correlation, monkeypatch):
    def losses(model):
        return -np.log(softmax(model.decision_function(T))[np.arange(10), LABELS])

    monkeypatch.setattr(head, "MOST_EXACT", most_exact)
    model = fitted(preprocess="none")
    left_out = range(0, 60, 4)
    without = (fitted(X=np.delete(X, k, 0), y=np.delete(Y, k), preprocess="none") for k in left_out)
    rises = np.transpose([losses(each) - losses(model) for each in without])
    found = gn.influence(model.set_params(backend=backend), X, Y, T, LABELS)
    assert found.shape == (10, 60)
    assert np.corrcoef(found[:, ::4].ravel(), rises.ravel())[0, 1] > correlation
    assert np.abs(found[:, ::4]).sum() == pytest.approx(np.abs(rises).sum(), rel=0.2)


def test_influence_on_least_squares_is_exact():
    """The targets' zero and unit would change with each image, unless they are held."""
    model = fitted(gn.Regressor, y=VALUES, preprocess="none")

    def losses(rows):
        A = with_ones(X[rows])
        weights = np.linalg.solve(A.T @ A + np.eye(6), A.T @ (VALUES[rows] - VALUES.mean()))
        return (with_ones(T) @ weights + VALUES.mean() - T_VALUES) ** 2

    rises = [losses(np.arange(60) != k) - losses(np.arange(60)) for k in range(60)]
    assert_close(gn.influence(model, X, VALUES, T, T_VALUES), np.transpose(rises), 1e-5)


@pytest.mark.parametrize("bias", [None, use("bias", 1, trains=False)])
def test_influence_moves_no_bias_that_the_output_layer_does_not_train(bias):
    net = gn.Network((1, 1, 5), [gn.Dense(1, relu=False, names=Names(use("weight", 1, 5), bias))])
    model = fitted(gn.Regressor, y=VALUES, preprocess="none")
    zero, unit = model.model_.target_units

    def weights(rows):
        return np.linalg.solve(X[rows].T @ X[rows] + np.eye(5), X[rows].T @ (VALUES[rows] - zero))

    def losses(rows):
        return (T @ weights(rows) + zero - T_VALUES) ** 2

    theta = np.zeros(net.size)
    net.head(theta).weight[:] = weights(np.arange(60)) / unit
    model.model_ = replace(model.model_, network=net, theta=theta)
    rises = [losses(np.arange(60) != k) - losses(np.arange(60)) for k in range(60)]
    assert_close(gn.influence(model, X, VALUES, T, T_VALUES), np.transpose(rises), 1e-5)
    wrong = np.where(np.arange(60) == 7, 600, VALUES)
    assert gn.audit(model, X, wrong).suspicion.argmax() == 7
