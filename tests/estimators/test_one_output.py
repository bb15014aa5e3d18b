"""What targets are taken for, and one output for two classes."""

import csv

import numpy as np
import pytest
from scipy.special import expit

import gpunewton as gn
from gpunewton.data.tasks import Task, task_of
from tests.helpers import LAYERS, assert_close, bars

X, NUMBERS = bars()
MARKS = (NUMBERS == 1).astype(int)
NAMES = np.array(["other", "upright"])[MARKS]
FRACTIONS = MARKS + 0.5
ONE = gn.Network((8, 8, 1), [gn.Dense(1)])


@pytest.mark.parametrize(
    ("y", "task"),
    [
        (["a", "b"], Task.CLASSIFY),
        ([0.0, 3.0], Task.CLASSIFY),
        ([True, False], Task.CLASSIFY),
        ([[0], [1]], Task.CLASSIFY),
        ([[0, 1], [1, 0]], Task.CLASSIFY),
        ([[1, 1], [1, 0]], Task.MULTILABEL),
        ([[2, 1], [1, 0]], Task.REGRESS),
        ([0.5, 1.5], Task.REGRESS),
        ([-0.5, 1], Task.REGRESS),
    ],
)
def test_the_task_that_targets_show(y, task):
    assert task_of(y) == task


def test_fractions_are_real_targets_everywhere_unless_the_task_is_named(files, run):
    value = gn.Objective(ONE, X, FRACTIONS).value(np.zeros(ONE.size))
    assert value == pytest.approx(np.square(FRACTIONS).mean())
    np.savez("fractions.npz", X=X, y=FRACTIONS)
    train = "train fractions.npz --out model --max-iter 1 --backend numpy"
    assert "give --task classify" in run(train).err
    assert isinstance(gn.load("model"), gn.Regressor)
    assert "--task" not in run(f"{train} --task classify").err
    assert gn.load("model").classes_.tolist() == [0.5, 1.5]


@pytest.mark.parametrize("loss", ["auto", "cross_entropy"])
@pytest.mark.parametrize("y", [MARKS, MARKS[:, None], MARKS * 1.0, MARKS == 1, 0 * MARKS])
def test_one_output_with_labels_0_and_1_is_logistic(backend, loss, y):
    theta = ONE.init(0)
    rows = np.c_[X.reshape(len(X), -1) / 255, np.ones(len(X))]
    outputs = rows @ theta
    f = gn.Objective(ONE, X / 255, y, loss, backend=backend, dtype="float64")
    value, gradient = f.value_and_gradient(theta)
    assert value == pytest.approx(np.mean(np.logaddexp(0, outputs) - y.ravel() * outputs))
    assert_close(gradient, (expit(outputs) - y.ravel()) @ rows / len(X), 1e-9)


def test_one_output_has_no_third_class():
    with pytest.raises(ValueError, match="from 0 to 1, not 2"):
        gn.Objective(ONE, X, NUMBERS)
    with pytest.raises(ValueError, match="ends in 1 units, but y has 3 classes"):
        gn.Classifier(ONE).fit(X, NUMBERS)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_a_classifier_with_one_unit_is_logistic_regression(class_weight):
    linear_model = pytest.importorskip("sklearn.linear_model")
    rows = np.c_[X.reshape(len(X), -1) / 255, np.ones(len(X))]
    peer = linear_model.LogisticRegression(fit_intercept=False, tol=1e-10, max_iter=1000)
    peer.fit(rows, NAMES)
    counts = np.unique(NAMES, return_counts=True)[1]
    shift = np.log(counts[0] / counts[1]) if class_weight else 0
    margins = peer.decision_function(rows) + shift
    model = gn.Classifier(
        ONE, gn.Newton(30, 1.0), loss="cross_entropy", C=1, preprocess="none", dtype="float64"
    )
    model.set_params(backend="numpy", class_weight=class_weight).fit(X / 255, NAMES)
    assert_close(model.predict_proba(X / 255), peer.predict_proba(rows), 1e-4)
    assert_close(model.decision_function(X / 255), margins, 1e-4)
    assert np.array_equal(model.predict(X / 255) == peer.classes_[1], margins > 0)


@pytest.mark.parametrize("loss", ["cross_entropy", "squared"])
def test_the_tools_and_commands_take_one_unit(files, run, loss):
    solver = gn.KFAC(15, batch_size=16)
    model = gn.Classifier([*LAYERS[:-1], gn.Dense(1)], solver, loss=loss, backend="numpy")
    assert model.fit(X, NAMES, validation=0.2).score(X, NAMES) > 0.9
    model.fit(X, NAMES).save("model")
    assert gn.load("model").score(X, NAMES) == 1
    assert np.array_equal(model.decision_function(X) > 0, model.predict(X) == "upright")
    assert np.array_equal(gn.Laplace(model).fit(X, NAMES).predict(X), model.predict(X))
    wrong = np.r_[["upright"], NAMES[1:]]
    found = gn.audit(model, X, wrong)
    assert (found.suspicion.argmax(), found.suggested[0]) == (0, "other")
    assert gn.influence(model, X, NAMES, X[:1], NAMES[:1])[0, 0] > 0
    np.savez("names.npz", X=X, y=NAMES)
    np.savez("one.npz", X=X[1:2])
    rows = csv.DictReader(run("predict model names.npz --top 2").out.splitlines())
    assert [row["label"] for row in rows] == model.predict(X).tolist()
    assert "upright" in run("explain model names.npz one.npz --report page.html").out
