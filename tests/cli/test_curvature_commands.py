"""`audit`, `explain`, and the probabilities that `evaluate` judges."""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.cli import metrics
from tests.cli.tables import SMALL, X, Y, rows_of, table

pytestmark = pytest.mark.usefixtures("files")
NAMES = np.array(["<b>flat", "=upright", "slant & co"])


def pictures(page):
    found = re.findall(r'src="data:image/\w+;base64,([^"]+)"', Path(page).read_text())
    return [Image.open(io.BytesIO(base64.b64decode(each))) for each in found]


def train_on(run, labels, images=X, options=""):
    table(["label"], [(k, [label]) for k, label in enumerate(labels)], images=images)
    run(f"train photos {SMALL} {options}")


def test_audit_lists_the_wrong_label_first_and_names_the_copy(run):
    labels, images = NAMES[Y], X.copy()
    labels[7] = NAMES[0]
    # A diagonal has 19 others like it. Two bars at one place may themselves pass for copies.
    images[41] = np.minimum(images[11], 250) + 2
    train_on(run, labels, images)
    rows = rows_of(run("audit model photos --report page.html").out)
    assert list(rows[0].values())[:3] == ["07.png", "<b>flat", "'=upright"]
    suspicions = [float(row["suspicion"]) for row in rows]
    assert len(rows) == 60 and suspicions == sorted(suspicions, reverse=True)
    assert {row["id"]: row["duplicate_of"] for row in rows}["41.png"] == "11.png"
    page = Path("page.html").read_text()
    assert "\\u003cb>flat" in page and "<b>flat" not in page
    assert "http" not in page.split("<style>")[1]
    assert np.array_equal(pictures("page.html")[0], images[7])
    assert "would overwrite" in run("audit model photos --report model", 2).err


def test_explain_blames_the_mislabelled_twin(run):
    labels = NAMES[Y]
    labels[7] = NAMES[0]
    train_on(run, labels, options="-C 0.3")
    Image.fromarray(X[7]).save("twin.png")
    Image.fromarray(X[2].astype(np.uint16) * 257).save("deep.png")
    rows = rows_of(run("explain model photos twin.png deep.png --report page.html").out)
    twin = [row for row in rows if row["photo"] == "twin.png"]
    assert max(twin, key=lambda row: abs(float(row["effect"])))["id"] == "07.png"
    assert next(row for row in rows if row["photo"] == "deep.png")["label"] == "slant & co"
    photo, heat, *_ = shown = pictures("page.html")
    assert len(shown) == 4 + len(rows) and np.array_equal(photo, X[7])
    red, green, _ = np.moveaxis(np.asarray(heat, int), 2, 0)
    assert (red - green).max() > 100


def test_explain_through_all_layers(run):
    train_on(run, NAMES[Y], options="-C 0.3")
    rows = rows_of(run("explain model photos photos/02.png --trainable all").out)
    model = gn.load("model")
    effects = gn.influence(model, X, NAMES[Y], X[2:3], model.predict(X[2:3]), "all")[0]
    assert len(rows) > 5
    for row in rows:
        assert float(row["effect"]) == pytest.approx(effects[int(row["id"][:2])], rel=0.01)


def test_values_are_audited_and_explained(run):
    sizes = np.random.default_rng(0).uniform(20, 100, len(X)).round(2)
    images = (X * sizes[:, None, None] / 100).astype(np.uint8)
    wrong = sizes.argmax()
    sizes[wrong] = 5.5
    train_on(run, sizes, images)
    assert rows_of(run("audit model photos --report page.html").out)[0]["id"] == f"{wrong:02}.png"
    assert len(rows_of(run("explain model photos photos/00.png --report page.html").out)) == 10


def test_features_are_audited_with_no_pictures(run):
    classes = np.arange(300) % 3
    features = np.random.default_rng(0).standard_normal((300, 6)) + 6 * np.eye(6)[classes]
    labels = np.where(np.arange(300) == 9, 1, classes)
    gn.Classifier().fit(features, labels).save("model")
    np.savez("features.npz", X=features, y=labels)
    assert rows_of(run("audit model features.npz --report page.html").out)[0]["id"] == "9"
    assert not pictures("page.html")
    np.savez("features.npz", X=features, y=labels + 1)
    assert "classes that model lacks" in run("audit model features.npz", 1).err


def test_evaluate_judges_the_probabilities(run):
    from sklearn.metrics import log_loss

    train_on(run, NAMES[Y], options="--epochs 2")
    summary = json.loads(run("evaluate model photos --json --report page.html").out)
    shares = gn.load("model").predict_proba(X)
    assert summary["log_loss"] == pytest.approx(log_loss(NAMES[Y], shares), rel=1e-4)
    assert Path("page.html").read_text().count("<circle") == len(summary["reliability"])
    assert "calibration error" in run("evaluate model photos").out


def test_the_calibration_error_weighs_each_bin_by_its_images():
    confidence = np.array([0.52, 0.58, 1.0, 0.92, 0.96])
    reliability = metrics.Reliability()
    reliability.add(confidence, confidence, np.array([1, 1, 1, 0, 1], bool))
    summary = reliability.summary()
    assert summary["calibration_error"] == pytest.approx((2 * 0.45 + 3 * (0.96 - 2 / 3)) / 5)


def test_explain_shows_each_answer_its_own_photos(run):
    """Badly fitted images move every answer, and must not fill every list."""
    rng, classes = np.random.default_rng(0), np.arange(140) % 3
    features = rng.standard_normal((140, 30)) + 3 * np.eye(30)[classes]
    labels = np.where(np.arange(120) == 0, 1, classes[:120])
    model = gn.Classifier(C=0.1).fit(features[:120], labels)
    model.save("model")
    np.savez("features.npz", X=features[:120], y=labels)
    np.savez("asked.npz", X=features[120:])
    rows = rows_of(run("explain model features.npz asked.npz").out)
    for row in rows:
        assert (float(row["effect"]) > 0) == (row["predicted"].split()[0] == row["label"])
    plain = gn.influence(
        model, features[:120], labels, features[120:], model.predict(features[120:])
    )
    strongest = np.argsort(-plain, axis=1)[:, :5]
    shown = {row["id"] for row in rows if float(row["effect"]) > 0}
    assert len(shown) > len(np.unique(strongest))
