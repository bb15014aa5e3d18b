"""A default does not flatten a model, and a model that has learnt nothing is reported."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli.demo import DATA
from tests.helpers import LAYERS, assert_close, bars, classifier

X, Y = bars()


@pytest.mark.filterwarnings("error")
@pytest.mark.sweep
def test_the_default_c_does_not_flatten_many_classes():
    images, kinds = gn.read_dataset(DATA)
    small = images[:, 2:26, 2:26, 0].reshape(-1, 8, 3, 8, 3).mean(axis=(2, 4))
    pairs = np.concatenate([small[:2500], small[2500:]], axis=2)
    classes = 10 * kinds[:2500] + kinds[2500:]
    pairs, classes = pairs[classes < 30], classes[classes < 30]
    model = gn.Classifier(solver=gn.Newton(25), preprocess="paper", backend="cpu")
    model.fit(pairs, classes)
    assert model.score(pairs, classes) > 0.7


@pytest.mark.parametrize(
    ("classes", "images", "expected"),
    [(10, 2000, 0.01), (2, 500, 0.08), (26, 20000, 0.01), (30, 2000, 30 / 240)],
)
def test_the_default_c_changes_only_where_it_would_flatten(classes, images, expected):
    model = gn.Classifier([], gn.Newton(0), backend="numpy")
    assert expected == model.fit(np.zeros((images, 1, 2)), np.arange(images) % classes).C_


def test_a_flat_model_is_reported(backend):
    with pytest.warns(UserWarning, match=r"next to nothing.*chance gives 33%.*larger C than 1e-06"):
        classifier(C=1e-6, backend=backend).fit(X, Y)


def test_a_flat_regression_is_reported():
    with pytest.warns(UserWarning, match="R² on its training images is"):
        gn.Regressor(LAYERS[:-1], gn.Newton(5), C=1e-6).fit(X, Y)


def test_a_class_that_is_never_predicted_is_named():
    labels = np.where(np.arange(300) == 0, "rare\x1b", np.array(["a", "b", "c"])[bars(300)[1]])
    model = gn.Classifier(LAYERS[:-1], gn.Newton(10), C=0.1)
    with pytest.warns(UserWarning, match=r"never predicts rare\\x1b.*class_weight='balanced'"):
        model.fit(bars(300)[0], labels)


@pytest.mark.filterwarnings("error")
def test_a_good_model_and_a_class_of_no_weight_are_not():
    classifier(10).fit(X, Y)
    classifier(10).fit(X, Y, sample_weight=Y > 0)


@pytest.mark.parametrize("preprocess", ["paper", "scale"])
def test_the_preprocessing_and_the_default_c_follow_the_weights(backend, preprocess):
    images = X[:18] // 2
    images[12:15, 0] = 255
    counts = np.repeat([1, 2, 0, 3], [6, 6, 3, 3])
    settings = {"solver": gn.Newton(2, 1.0, 3), "C": None, "dtype": "float64"}
    weighted = classifier(backend=backend, preprocess=preprocess, **settings)
    repeated = classifier(backend="numpy", preprocess=preprocess, **settings)
    weighted.fit(images, Y[:18], counts)
    repeated.fit(images.repeat(counts, 0), Y[:18].repeat(counts))
    assert_close(weighted.decision_function(X), repeated.decision_function(X), 1e-9)


def test_validation_images_that_are_training_images_are_reported():
    with pytest.warns(UserWarning, match="2 of the 22 images of the validation set are exact"):
        classifier(3).fit(X[:40], Y[:40], validation=(X[38:].astype(float), Y[38:]))


def test_what_adapts_is_printed_as_auto_and_the_fitted_model_shows_the_choice():
    solver = gn.KFAC(batch_size=20)
    assert repr(solver).startswith("KFAC(epochs='auto', batch_size=20, momentum='auto'")
    assert solver.epochs == "auto" and repr(eval(f"gn.{solver!r}")) == repr(solver)
    model = classifier(solver=solver).fit(X, Y)
    assert model.solver_.epochs == len(model.history_) == 30 and "epochs=30" in repr(model.solver_)
    assert "epochs='auto'" in repr(model.solver)
