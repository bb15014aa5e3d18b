import csv
import json

import numpy as np
import pytest
from scipy.special import softmax

import gpunewton as gn
from gpunewton.cli import main
from gpunewton.interop.onnx_export import to_onnx
from tests.helpers import assert_close, optional


def parts(count, seed, rare=0.1):
    """A defect shifts the first feature by two standard deviations."""
    rng = np.random.default_rng(seed)
    is_defect = rng.random(count) < rare
    X = rng.standard_normal((count, 4)) + np.outer(is_defect, [2, 0, 0, 0])
    return X.astype("f4"), np.where(is_defect, "defect", "sound")


X, Y = parts(1500, 0)
T, TRUE = parts(20000, 1)


def classifier(**settings):
    return gn.Classifier(**{"backend": "numpy"} | settings)


def test_class_weights_move_the_decision_and_not_the_probabilities():
    plain = classifier().fit(X, Y)
    model = classifier(class_weight={"defect": 9}).fit(X, Y)
    probabilities = model.predict_proba(T)
    assert np.array_equal(probabilities, plain.predict_proba(T))
    is_clear = abs(probabilities[:, 0] - 0.1) > 1e-4
    is_called = model.predict(T) == "defect"
    assert np.array_equal(is_called[is_clear], probabilities[is_clear, 0] > 0.1)
    assert np.array_equal(is_called, model.decision_function(T) < 0)


def test_a_class_of_weight_zero_is_never_the_answer():
    assert set(classifier(class_weight={"sound": 0}).fit(X, Y).predict(T)) == {"defect"}


@pytest.mark.parametrize("share", [0.3, 0.95])
def test_a_recall_holds_on_new_images_and_its_cost_is_told(share, tmp_path):
    classifier(recall={"defect": share}).fit(X, Y).save(tmp_path / "model")
    model = gn.load(tmp_path / "model", "numpy")
    is_called = model.predict(T) == "defect"
    (said,) = model.model_.record.held_out.recalls
    assert said.low < is_called[TRUE == "defect"].mean() < said.high
    assert share <= said.share < share + 0.02
    assert is_called[TRUE == "sound"].mean() == pytest.approx(said.false_alarms, abs=0.03)
    assert said.false_alarms_low < is_called[TRUE == "sound"].mean() < said.false_alarms_high
    # Two standard errors of a share of 1,000 images are at most 0.032.
    assert said.false_alarms < said.false_alarms_high < said.false_alarms + 0.035
    assert np.array_equal(model.predict_proba(T), classifier().fit(X, Y).predict_proba(T))


def test_one_of_several_labels_has_its_own_recall():
    def marks(images, labels):
        return np.column_stack([labels == "defect", images[:, 1] > 0]).astype(int)

    called = classifier(recall={0: 0.9}).fit(X, marks(X, Y)).predict(T)
    assert called[TRUE == "defect", 0].mean() == pytest.approx(0.9, abs=0.05)
    assert np.mean(called[:, 1] == (T[:, 1] > 0)) > 0.98


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_exports_decide_alike(outputs):
    onnx, runtime, torch = map(optional, ("onnx", "onnxruntime", "torch"))
    settings = {"input_shape": (1, 1, 4), "recall": {"defect": 0.9}, "backend": "numpy"}
    model = gn.Classifier([gn.Dense(outputs)], gn.KFAC(1), **settings).fit(X, Y)
    images = T[:500].reshape(-1, 1, 1, 4)
    graph = to_onnx(model.model_)
    (found,) = runtime.InferenceSession(graph).run(None, {"images": images})
    assert_close(model.to_torch()(torch.tensor(images)).detach().numpy(), found, 1e-5)
    found = found if outputs == 2 else np.hstack([0 * found, found])
    assert np.array_equal(model.classes_[found.argmax(axis=1)], model.predict(images))
    notes = {each.key: each.value for each in onnx.load_from_string(graph).metadata_props}
    probabilities = softmax(found - json.loads(notes["shifts"]), axis=1)
    assert_close(probabilities, model.predict_proba(images), 1e-5)


@pytest.mark.parametrize(
    ("recall", "cause"),
    [
        ({"crack": 0.9}, "none of the classes"),
        ({"defect": 95}, r"recall\['defect'\]"),
        (0.9, "must be a dict"),
        ({"defect": 0.9, "sound": 0.9}, "every class"),
    ],
)
def test_a_bad_recall_is_refused_with_its_cause(recall, cause):
    with pytest.raises(ValueError, match=cause):
        classifier(recall=recall).fit(X, Y)


def test_too_few_images_for_a_recall_are_told():
    with pytest.warns(UserWarning, match="takes 99 held-out images of defect"):
        classifier(recall={"defect": 0.99}).fit(X[:200], Y[:200])


def test_copies_are_said_to_count_once():
    rows = [*np.flatnonzero(Y == "sound")[:60], *np.flatnonzero(Y == "defect")[:10].repeat(2)]
    with pytest.warns(UserWarning, match=r"with \d+ \(of 20, as copies count once\)"):
        classifier(recall={"defect": 0.95}).fit(X[rows], Y[rows])


def test_few_rows_of_many_features_bias_neither_the_recall_nor_the_false_alarms():
    """Each trial must be centred on its own rows."""
    rng = np.random.default_rng(0)
    y = (np.arange(2080) % 4 == 0).astype(int)
    found = []
    for _ in range(12):
        rows = rng.standard_normal((len(y), 100)) + 0.3 * y[:, None]
        model = classifier(recall={1: 0.9}, C=0.05).fit(rows[:80], y[:80])
        called = model.predict(rows[80:])
        said = model.model_.record.held_out.recalls[0].false_alarms
        found.append((called[y[80:] == 1].mean(), called[y[80:] == 0].mean() - said))
    recall, excess = np.mean(found, axis=0)
    assert recall > 0.87 and abs(excess) < 0.05


def test_train_sets_a_recall_and_says_its_cost(tmp_path, capsys):
    np.savez(tmp_path / "parts.npz", X=X.reshape(-1, 2, 2).repeat(4, 1).repeat(4, 2), y=Y)
    options = ["--recall", "defect=90%", "--solver", "kfac", "--epochs", "1", "--backend", "numpy"]
    assert main(["train", str(tmp_path / "parts.npz"), "--out", str(tmp_path / "m"), *options]) == 0
    said = capsys.readouterr().out
    assert (
        "held-out images of defect (95% interval" in said and "of the others (95% interval" in said
    )
    assert gn.load(tmp_path / "m").recall == {"defect": 0.9}
    main(["predict", str(tmp_path / "m"), str(tmp_path / "parts.npz"), "--top", "2", "--proba"])
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert all(row["probability"] == row[f"p({row['label']})"] for row in rows)
    assert any(float(row["probability"]) < 0.5 for row in rows)


def test_a_stopped_run_says_that_its_recall_is_not_set():
    with pytest.warns(UserWarning, match="recall is not set"):
        classifier(recall={"defect": 0.9}).fit(X, Y, callback=lambda result: True)


def test_recalls_that_contradict_each_other_leave_the_other_classes_their_images():
    rng = np.random.default_rng(0)
    y = np.arange(900) % 3
    features = rng.standard_normal((900, 2)) + np.array([[0, 0], [1, 0], [0, 8]])[y]
    with pytest.warns(UserWarning, match="cannot all be met"):
        model = classifier(recall={0: 0.95, 1: 0.95}).fit(features, y)
    assert np.mean(model.predict(features)[y == 2] == 2) > 0.95
    model = classifier(recall={0: 0.6, 1: 0.6}).fit(features, y)
    assert all(each.share >= 0.6 for each in model.model_.record.held_out.recalls)
