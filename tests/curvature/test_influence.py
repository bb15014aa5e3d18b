"""Influence against dense algebra, and against training again."""

import tracemalloc
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.curvature import head, head_hessian
from gpunewton.engine.ranks import Ranks
from gpunewton.estimators.checking import Plan
from gpunewton.nn.losses import softmax
from gpunewton.nn.names import Names
from tests.curvature.rows import EXACT, LABELS, T_VALUES, VALUES, T, X, Y, fitted
from tests.helpers import assert_close
from tests.named import use


def with_ones(rows):
    return np.c_[rows, np.ones(len(rows))]


def log_losses(model, T, t):
    shares = model.predict_proba(T)
    if t.ndim == 2:
        return -np.log(np.where(t, shares, 1 - shares)).sum(axis=1)
    return -np.log(shares[np.arange(len(t)), t])


def assert_like_training_again(found, X, y, T, t, correlation, weights=None, **settings):
    """For the images that are said to matter most, and a few others."""
    weights = np.ones(len(X)) if weights is None else weights

    def losses(weights):
        solver = gn.Newton(60, 1.0, damping=0.0, gradient_tolerance=1e-8)
        model = gn.Classifier(solver=solver, preprocess="none", **EXACT | settings)
        with unchecked():
            return log_losses(model.fit(X, y, weights), T, t)

    left_out = [*np.argsort(-np.linalg.norm(found, axis=0))[:3], 1, 2]
    without = [losses(np.where(np.arange(len(X)) == k, 0, weights)) for k in left_out]
    rises = np.transpose(without - losses(weights))
    assert np.corrcoef(found[:, left_out].ravel(), rises.ravel())[0, 1] > correlation
    assert np.linalg.norm(found[:, left_out]) == pytest.approx(np.linalg.norm(rises), rel=0.2)


def unchecked():
    return mock.patch("gpunewton.estimators.checking.plan_for", lambda *_: Plan())


def clusters(count, width, classes, apart):
    rng, y = np.random.default_rng(1), np.arange(count + 20) % classes
    means = rng.standard_normal((classes, width)) * apart / width**0.5
    rows = means[y] + rng.standard_normal((len(y), width))
    return rows[:count], y[:count], rows[count:], y[count:]


def test_influence_is_close_to_training_again(backend):
    model = fitted(preprocess="none").set_params(backend=backend)
    found = gn.influence(model, X, Y, T, LABELS)
    assert found.shape == (10, 60)
    assert_like_training_again(found, X, Y, T, LABELS, 0.99, C=0.5)


@pytest.mark.parametrize(
    ("sizes", "C"),
    [((150, 40, 30, 4), 0.3), ((40, 100, 2, 2), 0.1), ((60, 30, 3, 9), 300)],
    ids=["many classes", "more features than images", "far from the optimum"],
)
def test_influence_holds_for_heads_of_any_shape(sizes, C):
    data = clusters(*sizes)
    model = gn.Classifier(C=C, preprocess="none", **EXACT).fit(*data[:2])
    assert_like_training_again(gn.influence(model, *data), *data, 0.97, C=C)


def test_influence_with_several_labels(backend):
    tags, asked = (np.c_[each[:, 0] > 4, each[:, 1] > each[:, 2]].astype(int) for each in (X, T))
    model = fitted(y=tags, preprocess="none").set_params(backend=backend)
    assert_like_training_again(
        gn.influence(model, X, tags, T, asked), X, tags, T, asked, 0.99, C=0.5
    )


def test_a_wild_image_is_really_left_out():
    rows, y, asked, t = clusters(100, 20, 5, 3)
    rows[1] *= -50
    model = gn.Classifier(C=1, preprocess="none", **EXACT).fit(rows, y)
    found = gn.influence(model, rows, y, asked, t)
    others = np.arange(100) != 1
    whole, without = (
        fitted(X=rows[k], y=y[k], C=1, preprocess="none") for k in (slice(None), others)
    )
    assert_close(found[:, 1], log_losses(without, asked, t) - log_losses(whole, asked, t), 1e-2)


def test_an_image_counts_by_its_weight():
    weights = np.resize([0, 0.5, 1, 3], 60)
    model = gn.Classifier(C=0.5, preprocess="none", **EXACT).fit(X, Y, weights)
    found = gn.influence(model, X, Y, T, LABELS, sample_weight=weights)
    assert np.array_equal(found.any(axis=0), weights > 0)
    assert_like_training_again(found, X, Y, T, LABELS, 0.99, weights, C=0.5)


def test_images_that_were_held_out_have_no_influence():
    model = gn.Classifier(C=0.5, preprocess="none", **EXACT).fit(X, Y, validation=0.3)
    found = gn.influence(model, X, Y, T, LABELS)
    is_trained = found.any(axis=0)
    assert (~is_trained).sum() == model.model_.record.held_out.images
    assert_like_training_again(found, X, Y, T, LABELS, 0.99, is_trained.astype(float), C=0.5)


@pytest.mark.parametrize("exact_images", [1, 700])
def test_the_hessian_solves_as_the_dense_one_does(exact_images, monkeypatch):
    monkeypatch.setattr(head_hessian, "_EXACT_IMAGES", exact_images)
    monkeypatch.setattr(head_hessian, "_FEWEST_EXACT_IMAGES", 1)
    monkeypatch.setattr(head_hessian, "_TOLERANCE", 1e-10)
    model = fitted()
    place, seen = head.Workplace(model), head.seen_by(model, X, Y)
    phi = with_ones(seen.features)
    pairs = zip(softmax(seen.outputs), phi, strict=True)
    H = sum(np.kron(np.diag(p) - np.outer(p, p), np.outer(z, z)) for p, z in pairs)
    vector = np.outer([1, -3, 2], phi[0])
    found = head_hessian.HeadHessian(place, phi, seen, 0.7).solve(vector[:, None])
    assert_close(found.ravel(), np.linalg.solve(H + 0.7 * np.eye(18), vector.ravel()), 1e-8)


@pytest.mark.parametrize("tool", ["influence", "audit"])
def test_the_tools_keep_to_a_memory_limit(tool):
    rows, y, asked, t = clusters(1500, 200, 10, 4)
    model = gn.Classifier(solver=gn.Newton(2), C=0.01, backend="numpy").fit(rows[:200], y[:200])
    arguments = (rows, y, asked, t) if tool == "influence" else (rows, y)
    getattr(gn, tool)(model, *(each[:50] for each in arguments))  # for its imports
    tracemalloc.start()
    try:
        getattr(gn, tool)(model.set_params(memory_limit="14MB"), *arguments)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 14e6
    with pytest.raises(MemoryError, match="memory_limit is 3"):
        getattr(gn, tool)(model.set_params(memory_limit="3MB"), *arguments)


def test_the_tools_refuse_a_rank_s_part():
    ranks = Ranks()
    ranks.size = 2
    model = fitted().set_params(comm=ranks)
    with pytest.raises(ValueError, match="influence needs all the images in one process"):
        gn.influence(model, X, Y, T, LABELS)
    with pytest.raises(ValueError, match="audit needs all the images in one process"):
        gn.audit(model, X, Y)


@pytest.mark.parametrize(
    ("t", "weights", "message"),
    [
        (LABELS + 5, None, "t has a class"),
        (LABELS, np.ones(59), "sample_weight has shape"),
        (LABELS, np.zeros(60), "weight above zero"),
    ],
)
def test_bad_requests_name_their_cause(t, weights, message):
    with pytest.raises(ValueError, match=message):
        gn.influence(fitted(), X, Y, T, t, sample_weight=weights)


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
