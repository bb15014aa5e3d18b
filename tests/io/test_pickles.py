"""Pickles of estimators. Those in stored/pickles are named for the commit that wrote them."""

import copy
import pickle
import pickletools
from dataclasses import dataclass
from datetime import date

import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import LAYERS, ROOT, assert_close

STORED = ROOT / "tests" / "stored"
with np.load(STORED / "v1/data.npz") as data:
    X, Y = data["X"], data["y"]


def stored(commit):
    return pickle.loads((STORED / f"pickles/{commit}.pickle").read_bytes())


def test_estimators_pickled_by_the_first_release_open():
    for model, outputs in stored("0366045"):
        assert_close(model.decision_function(X[:3]), outputs, 1e-5)
        assert model.get_params()["pretrained"] is None and len(model.fit(X, Y).history_) > 0


@pytest.mark.parametrize(
    "name",
    ["defaults", "kfac", "batch-newton", "checkpointed", "regressor", "features", "pretrained"],
)
def test_estimators_pickled_with_format_3_predict_and_save(name, tmp_path):
    model, outputs = stored("45526a0")["fitted"][name]
    images = X[:3].reshape(3, -1) / 255 if name == "features" else X[:3]
    model.save(tmp_path / "model")
    for each in model, gn.load(tmp_path / "model", "numpy"), pickle.loads(pickle.dumps(model)):
        answer = each.predict if name == "regressor" else each.decision_function
        assert_close(answer(images), outputs, 1e-9)
        assert each.solver_ == model.solver_


def test_a_pickle_with_format_3_is_fitted_again_as_it_was():
    held = stored("45526a0")
    model, _ = held["fitted"]["checkpointed"]
    assert_close(model.fit(X, Y).decision_function(X[:3]), held["refitted"]["checkpointed"], 1e-9)
    assert held["unfitted"].solver == gn.KFAC(batch_size=16, refresh=10)
    assert held["unfitted"].fit(X, Y).solver_.epochs > 3  # it was left open, and so is chosen


def test_a_posterior_pickled_with_format_3_opens():
    posterior, uncertainty = stored("45526a0")["posterior"]
    assert_close(posterior.uncertainty(X[:3]), uncertainty, 1e-9)


def test_an_old_pickle_keeps_the_solver_that_was_the_default():
    fitted = stored("45526a0")["fitted"]
    assert (fitted["defaults"][0].solver, fitted["defaults"][0].preprocess) == ("newton", "paper")
    assert fitted["batch-newton"][0].solver_.damping == 0.01


def test_a_pickle_holds_the_model_files_bytes(tmp_path):
    model = gn.Classifier(LAYERS, gn.KFAC(2), backend="numpy").fit(X, Y, validation=0.2)
    model.save(tmp_path / "model")
    pickled = pickle.dumps(model)
    (content,) = (held for _, held, _ in pickletools.genops(pickled) if isinstance(held, bytes))
    (tmp_path / "from the pickle").write_bytes(content)
    assert gn.load(tmp_path / "from the pickle").history_ == model.history_
    for twin in pickle.loads(pickled), copy.deepcopy(model):
        assert np.array_equal(twin.predict_proba(X), model.predict_proba(X))
        assert twin.get_params() == model.get_params() and twin.solver_ == model.solver_
    assert copy.copy(model).model_ is model.model_


def test_a_posterior_is_pickled_within_its_models_bytes():
    posterior = gn.Laplace(gn.Classifier(LAYERS, gn.KFAC(2), backend="numpy").fit(X, Y))
    assert pickle.loads(pickle.dumps(posterior)).fit(X, Y).prior_precision_ > 0
    pickled = pickle.dumps(posterior.fit(X, Y))
    assert b"gpunewton.io" not in pickled
    assert np.array_equal(pickle.loads(pickled).uncertainty(X), posterior.uncertainty(X))


@dataclass(frozen=True)
class OwnDense(gn.Dense):
    pass


@pytest.mark.parametrize(
    ("layers", "labels"),
    [([], np.array([date(2000, 1, len(name)) for name in Y])), ([OwnDense(3)], Y)],
    ids=["labels", "layer"],
)
def test_what_no_model_file_can_hold_is_still_pickled(layers, labels, tmp_path):
    model = gn.Classifier(layers, gn.Newton(2), backend="numpy").fit(X, labels)
    with pytest.raises(ValueError, match="cannot be stored in a model file"):
        model.save(tmp_path / "model")
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
