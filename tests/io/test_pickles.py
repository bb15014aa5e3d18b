"""Pickles of estimators. Those in stored/pickles are named for the commit that wrote them."""

import pickle

import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import ROOT, assert_close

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
    assert held["unfitted"].solver == gn.KFAC(batch_size=16)
    assert held["unfitted"].fit(X, Y).solver_.epochs > 3  # it was left open, and so is chosen


def test_a_posterior_pickled_with_format_3_opens():
    posterior, uncertainty = stored("45526a0")["posterior"]
    assert_close(posterior.uncertainty(X[:3]), uncertainty, 1e-9)
