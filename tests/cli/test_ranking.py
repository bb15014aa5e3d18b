"""`evaluate`'s AUROC, average precision and curves, against scikit-learn."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest
from sklearn.metrics import average_precision_score, precision_recall_curve, roc_auc_score

import gpunewton as gn
from gpunewton.cli import report
from gpunewton.cli.ranking import Curve
from tests.io.writers import image_folder

pytestmark = pytest.mark.usefixtures("files")

RNG = np.random.default_rng(0)
X = RNG.integers(0, 4, (300, 2, 2)).astype("f4")  # so few images that many scores tie
SIGNAL = X.reshape(300, 4) + RNG.standard_normal((300, 4))
RARE = np.where(SIGNAL[:, 0] > 3.2, "<crack>", "sound")
MARKS = (SIGNAL[:, :3] > 2).astype(int)


def fitted(y, loss="cross_entropy", **settings):
    solver = gn.Newton(3, sample=1.0)
    return gn.Classifier([], solver, loss=loss, C=1, backend="numpy", **settings).fit(X, y)


def evaluated(run, model, images, y, options="--json"):
    model.save("model")
    np.savez("set.npz", X=images, y=y)
    out = run(f"evaluate model set.npz --backend numpy --report page.html {options}").out
    return json.loads(out) if "--json" in options else out


def figures(found):
    return found["auroc"], found["average_precision"]


def expected(is_true, scores):
    return pytest.approx((roc_auc_score(is_true, scores), average_precision_score(is_true, scores)))


@pytest.mark.parametrize("levels", [1, 2, 7, 10**9])
def test_a_curve_is_scikit_learns_with_any_ties(levels):
    rng = np.random.default_rng(levels)
    scores = rng.integers(0, levels, 200) / levels
    is_true = rng.random(200) < 0.05 + 0.4 * scores
    curve = Curve.of(scores, is_true)
    precision, recall, _ = precision_recall_curve(is_true, scores)
    assert curve.precision == pytest.approx(precision[-2::-1])
    assert curve.recall == pytest.approx(recall[-2::-1])
    assert (curve.auroc, curve.average_precision) == expected(is_true, scores)


@pytest.mark.parametrize("loss", ["cross_entropy", "squared"])
def test_two_classes_are_judged_by_the_rarer(run, loss):
    model = fitted(RARE, loss)
    found = evaluated(run, model, X, RARE)
    assert found["positive_class"] == "<crack>"
    assert figures(found) == expected(RARE == "<crack>", -model.decision_function(X))
    out = evaluated(run, model, X, RARE, "")
    assert f"average precision: {found['average_precision']:.2%}, for the class <crack>" in out
    assert "<crack>" not in Path("page.html").read_text()


@pytest.mark.parametrize("copies", [1, 3])
def test_the_accuracy_has_an_interval_that_copies_do_not_narrow(run, copies):
    photos = np.random.default_rng(1).integers(0, 256, (40, 8, 8), np.uint8)
    names = np.array(["a", "b"])[np.arange(40) % 2]
    model = gn.Classifier([], gn.Newton(1), C=0.01, backend="numpy").fit(photos[:20], names[:20])
    model.save("model")
    image_folder(Path("photos"), np.tile(photos, (copies, 1, 1)), np.tile(names, copies))
    low, high = binomtest(round(40 * model.score(photos, names)), 40).proportion_ci(method="wilson")
    line = "evaluate model photos --backend numpy"
    assert json.loads(run(f"{line} --json").out)["accuracy_interval"] == pytest.approx([low, high])
    assert f"(95% interval {low:.1%} to {high:.1%}), on {40 * copies} images" in run(line).out


@pytest.mark.filterwarnings("ignore:.*classes that the model lacks")
def test_classes_that_the_data_or_the_model_lacks_have_no_figures(run):
    y = SIGNAL.argmax(axis=1)
    model = fitted(y)
    given = np.where(y == 1, 9, y)
    found = evaluated(run, model, X, given)
    rows = {row["label"]: row for row in found["classes"]}
    assert figures(rows["1"]) == figures(rows["9"]) == (None, None)
    shares = model.predict_proba(X)
    for k in 0, 2, 3:
        assert figures(rows[str(k)]) == expected(given == k, shares[:, k])
    assert figures(found) == expected(given[:, None] == [0, 2, 3], shares[:, [0, 2, 3]])
    assert Path("page.html").read_text().count('class="curve"') == 3


def test_images_of_one_class_alone_have_no_ranking(run):
    model = fitted(RARE)
    sound = RARE == "sound"
    assert figures(evaluated(run, model, X[sound], RARE[sound])) == (None, None)
    assert "AUROC" not in evaluated(run, model, X[sound], RARE[sound], "")


def test_several_labels_are_each_ranked_also_through_a_file(run, monkeypatch):
    model = fitted(MARKS)
    monkeypatch.setattr("gpunewton.engine.account._PIECE_BYTES", 3000)
    found = evaluated(run, model, X, MARKS, "--json --memory-limit 50MB")
    assert figures(found) == expected(MARKS, model.predict_proba(X))


def test_the_decision_is_the_models_own_and_is_marked_on_the_curve(run):
    model = fitted(RARE, class_weight="balanced")
    claimed = model.predict(X) == "<crack>"
    assert claimed.sum() > (model.predict_proba(X)[:, 0] > 0.5).sum()
    found = evaluated(run, model, X, RARE)
    hits = (claimed & (RARE == "<crack>")).sum()
    recall, precision = hits / (RARE == "<crack>").sum(), hits / claimed.sum()
    assert (found["classes"][0]["recall"], found["classes"][0]["precision"]) == (recall, precision)
    page = Path("page.html").read_text()
    x, y = report._x(recall), report._y(precision)
    assert f'class="decision" d="M{x} {y}m' in page
    curve = re.search(r'class="curve" d="([^"]*)', page)[1]
    heights = list(map(float, re.findall(rf"V([\d.]+)H{x}", curve)))
    assert min(heights) <= y <= max(heights)


def test_a_curve_of_many_images_stays_short():
    scores = RNG.random(100_000)
    curve = Curve.of(scores, RNG.random(100_000) < scores)
    steps = np.array(re.findall(r"V([\d.]+)H([\d.]+)", report._steps(curve)), float)
    area = np.diff(steps[:, 1], prepend=report._x(0)) @ (report._y(0) - steps[:, 0])
    assert len(steps) < 600
    assert area / report._PLOT**2 == pytest.approx(curve.average_precision, abs=0.002)
