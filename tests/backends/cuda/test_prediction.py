"""A fitted model stays on the GPU."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.engine import memory
from gpunewton.estimators import prediction
from tests.card import counted
from tests.helpers import LAYERS, assert_close, bars

X, Y = bars(40)
WIDE = [gn.Conv(8, 3), gn.Conv(64, 3), gn.Conv(64, 3, pool=2)]


def fitted(layers=LAYERS, **settings):
    model = gn.Classifier(layers, gn.KFAC(1), backend="numpy", **settings).fit(X, Y)
    expected = model.decision_function(X)
    return model.set_params(backend="cuda"), expected


@pytest.mark.parametrize("method", ["predict", "predict_proba", "embed"])
@pytest.mark.parametrize("limit", [None, "100MB"])
@pytest.mark.parametrize("layers", [LAYERS, WIDE], ids=["narrow", "wide"])
def test_a_second_call_uploads_its_images_alone_and_waits_once(
    tuned_machine, monkeypatch, layers, limit, method
):
    monkeypatch.setattr(memory, "MAX_CHUNK", 2)
    model = fitted(layers, memory_limit=limit)[0]
    getattr(model, method)(X[:1])
    for images in X[1:2], X[2:3], X[:5]:
        with counted(tuned_machine) as counts:
            getattr(model, method)(images)
        assert (counts["uploads"], counts["bytes of uploads"]) == (1, images.nbytes)
        assert (counts["waits"], counts["downloads"], counts["weights_to_halves"]) == (1, 1, 0)


@pytest.mark.parametrize(("layers", "tolerance"), [(LAYERS, 1e-5), (WIDE, 2**-9)])
def test_calls_of_one_size_are_replayed_and_give_each_image_its_answer(
    tuned_card, layers, tolerance
):
    model, expected = fitted(layers)
    found = [model.decision_function(X[k : k + 2]) for k in range(0, 12, 2)]
    assert tuned_card.counts["replayed"] >= 3
    assert_close(np.concatenate(found), expected[:12], tolerance)
    assert_close(model.decision_function(X[:3] / 255), expected[:3], tolerance)
    assert model.predict(X[:0]).shape == (0,)


@pytest.mark.parametrize("stretch_bytes", [700, 100], ids=["all outputs fit", "they do not"])
def test_many_images_go_a_stretch_at_a_time(tuned_card, monkeypatch, stretch_bytes):
    monkeypatch.setattr("gpunewton.engine.account._PIECE_BYTES", stretch_bytes)
    monkeypatch.setattr(prediction, "_FEW_BYTES", 0)
    model, expected = fitted()
    for _ in "12":
        assert_close(model.decision_function(X), expected, 1e-5)


def test_its_memory_goes_with_the_model_and_not_into_a_pickle(tuned_card):
    before = tuned_card.held_bytes()
    model = fitted()[0]
    clean = pickle.dumps(model)
    for _ in range(4):
        model.predict(X[:1]), model.embed(X[:1])
    assert tuned_card.held_bytes() > before and len(pickle.dumps(model)) == len(clean)
    del model
    assert tuned_card.pool.used_bytes() <= before


def test_a_model_that_is_fitted_again_answers_with_its_new_weights(tuned_card):
    model = fitted()[0]
    model.predict(X)
    model.set_params(backend="numpy").fit(X, (Y + 1) % 3)
    expected = model.decision_function(X)
    assert_close(model.set_params(backend="cuda").decision_function(X), expected, 1e-5)


def test_changing_the_array_that_theta_gave_changes_no_backends_answers(tuned_card):
    model = gn.Classifier(LAYERS, gn.Newton(1), backend="numpy").fit(X, Y)
    expected = model.set_params(backend="cuda").decision_function(X)
    model.theta_[:] = 0
    assert_close(model.set_params(backend="numpy").decision_function(X), expected, 1e-5)


def test_threads_may_share_a_model(tuned_card):
    model, expected = fitted()
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(model.decision_function, X[:, None]))
    assert_close(np.concatenate(found), expected, 1e-5)
