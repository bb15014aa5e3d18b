"""A posterior's probabilities and error bars, against fresh images."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli.demo import DATA
from tests import tiny_resnet
from tests.helpers import LAYERS, assert_close, bars

with np.load(DATA) as file:
    CLOTHES = file["x_train"].reshape(-1, 28, 28)[:, ::2, ::2]
    KINDS = file["y_train"] % 3
NOISE = np.random.default_rng(0).integers(0, 256, (20, 14, 14), dtype=np.uint8)


def two_targets(count, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count, 6))
    return X, 10 * (X[:, :2] + rng.standard_normal((count, 2)) * [0.02, 1])


def coverage(posterior, T, t):
    values, spreads = posterior.predict(T, return_std=True)
    return (abs(values - t) < 1.96 * spreads).mean(axis=0)


def with_none_held_out(model):
    record = replace(model.model_.record, held_out=None)
    return model._with_model(replace(model.model_, record=record))


@pytest.fixture(scope="module")
def classifier():
    return gn.Classifier(LAYERS, gn.KFAC(10), backend="numpy").fit(CLOTHES[:200], KINDS[:200])


@pytest.mark.parametrize("trainable", ["head", 2, "all"])
def test_probabilities_stay_calibrated_and_are_less_sure_of_strangers(classifier, trainable):
    posterior = gn.Laplace(classifier, trainable).fit(CLOTHES[:200], KINDS[:200])
    T, t = CLOTHES[1000:1500], KINDS[1000:1500]
    own, found = (
        -np.log(m.predict_proba(T)[range(500), t]).mean() for m in (classifier, posterior)
    )
    assert found < 1.05 * own
    strangers = np.concatenate([NOISE, 0 * T[:1], T[:5] // 30])
    sure, less_sure = (m.predict_proba(strangers).max(axis=1) for m in (classifier, posterior))
    assert (less_sure < sure).all()
    assert posterior.uncertainty(strangers).min() > np.quantile(posterior.uncertainty(T), 0.9)


@pytest.mark.parametrize("knows_its_errors", [True, False])
def test_each_target_has_its_own_noise(knows_its_errors):
    X, Y = two_targets(500, 0)
    Y[0, 1] += 300
    model = gn.Regressor(backend="numpy").fit(X, Y)
    posterior = gn.Laplace(model if knows_its_errors else with_none_held_out(model)).fit(X, Y)
    assert np.allclose(posterior.noise_, [0.2, 10], rtol=0.2)
    assert (abs(coverage(posterior, *two_targets(2000, 1)) - 0.94) < 0.04).all()


@pytest.mark.parametrize("knows_its_errors", [True, False])
def test_error_bars_hold_for_a_network_that_learnt_the_noise(knows_its_errors):
    (X, Y), (T, t) = two_targets(150, 2), two_targets(2000, 3)
    model = gn.Regressor([gn.Dense(60), gn.Dense(1)], gn.Newton(15, 1.0), C=100, backend="numpy")
    model.fit(X, Y[:, 1])
    assert model.score(X, Y[:, 1]) > 0.9 > 0.5 > model.score(T, t[:, 1])
    posterior = gn.Laplace(model if knows_its_errors else with_none_held_out(model))
    assert 0.9 < coverage(posterior.fit(X, Y[:, 1]), T, t[:, 1]) < 0.99


def test_error_bars_of_a_tiny_set_hold_on_average():
    T, t = two_targets(500, 0)
    found = []
    for seed in range(1, 9):
        X, Y = two_targets(14, seed)
        posterior = gn.Laplace(gn.Regressor(C=10, backend="numpy").fit(X, Y)).fit(X, Y)
        found.append(coverage(posterior, T, t))
    assert 0.9 < np.mean(found) < 0.99


@pytest.mark.usefixtures("files")
def test_it_warns_where_a_tuned_networks_errors_cannot_be_measured():
    tiny_resnet.publish()
    X = np.random.default_rng(0).integers(0, 256, (12, 16, 16, 3), dtype=np.uint8)
    model = gn.Regressor(solver=gn.KFAC(1), pretrained="./tiny", backend="numpy")
    with pytest.warns(UserWarning, match="too narrow"):
        gn.Laplace(model.fit(X, X[:, 0, 0, 0] / 9)).fit(X, X[:, 0, 0, 0] / 9)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("trainable", ["head", "all"])
def test_images_that_the_model_resizes_serve_too(trainable):
    model = tiny_resnet.head(backend="numpy").fit(CLOTHES[:30], KINDS[:30])
    posterior = gn.Laplace(model, trainable).fit(CLOTHES[:30], KINDS[:30])
    assert posterior.uncertainty(0 * CLOTHES[:1]) > posterior.uncertainty(CLOTHES[30:50]).max()


@pytest.mark.parametrize("trainable", ["head", "all"])
def test_weights_count_as_copies_and_held_out_images_not_at_all(backend, trainable):
    X, y = bars(30)
    settings = {"dtype": "float64", "backend": "numpy"}
    model = gn.Classifier(LAYERS, gn.KFAC(1), **settings).fit(X, y, validation=0.3)
    weights = np.arange(30) % 3
    found = gn.Laplace(model.set_params(backend=backend), trainable).fit(X, y, weights)
    is_trained_on = model._trained_on(X, y)
    assert weights[~is_trained_on].any()
    rows = np.repeat(np.arange(30), weights * is_trained_on)
    record = replace(model.model_.record, split=None)
    whole = model._with_model(replace(model.model_, record=record)).set_params(backend="numpy")
    expected = gn.Laplace(whole, trainable).fit(X[rows], y[rows])
    assert found.log_evidence_ == pytest.approx(expected.log_evidence_, rel=1e-6)
    familiar = X[model.familiarity(X) > 0.05][:4]
    assert_close(found.uncertainty(familiar), expected.uncertainty(familiar), 1e-5)


def test_its_decisions_follow_the_models_class_weights():
    X, Y = two_targets(300, 0)
    y = Y[:, 1] > 15
    model = gn.Classifier(class_weight="balanced", backend="numpy").fit(X, y)
    posterior = gn.Laplace(model).fit(X, y)
    assert np.array_equal(posterior.predict(X), model.predict(X))
    assert posterior.predict(X).sum() > 1.5 * posterior.predict_proba(X).argmax(axis=1).sum()


@pytest.mark.sweep
def test_features_beyond_the_memory_limit_are_no_obstacle():
    X, y = bars(6000)
    model = gn.Classifier([gn.Conv(16, 3, pool=2)], gn.KFAC(1), backend="cpu").fit(X[:40], y[:40])
    X, y = np.tile(X, (4, 1, 1)), np.tile(y, 4)
    limit = 20_000_000
    assert len(X) * model.embed(X[:1]).nbytes > limit
    gn.Laplace(model).fit(X[:40], y[:40])  # for its imports
    tracemalloc.start()
    try:
        gn.Laplace(model.set_params(memory_limit=limit)).fit(X, y).uncertainty(X)
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()
