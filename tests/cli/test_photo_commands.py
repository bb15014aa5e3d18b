"""The commands on folders of images: tables of labels, advice, probabilities and the report."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.support import display
from tests.cli.tables import SMALL, TRAIN, X, Y, rows_of, table
from tests.helpers import bars
from tests.io.writers import image_folder

pytestmark = pytest.mark.usefixtures("files")


@pytest.mark.parametrize(
    ("header", "options"), [(["size"], ""), (["size", "twice"], ""), (["age"], "--task regress")]
)
def test_regression_from_a_table(run, header, options):
    size = np.random.default_rng(0).uniform(20, 100, len(X))
    targets = np.outer(size.round(0 if options else 2), [1, 2][: len(header)])
    table(header, enumerate(targets), images=(X * size[:, None, None] / 100).astype(np.uint8))
    out, err = run(f"train photos {SMALL} --test photos {options}")
    assert "real target" in err and float(out.split("test R2: ")[1].split()[0]) > 0.9
    predicted = [list(row.values())[1:] for row in rows_of(run("predict model photos").out)]
    assert np.abs(np.array(predicted, float) / targets - 1).mean() < 0.1
    assert json.loads(run("evaluate model photos --json --report page.html").out)["r2"] > 0.9
    assert "classifiers" in run("predict model photos --top 2", 2).err


@pytest.mark.parametrize("form", ["columns", "bars", "spaces", "rows"])
def test_several_labels_from_a_table(run, form):
    tags = [[["across"], ["down"], ["across", "down"]][kind] for kind in Y]
    if form == "columns":
        table(
            ["down", "across"],
            [(k, [int(name in own) for name in ("down", "across")]) for k, own in enumerate(tags)],
        )
    elif form == "rows":
        table(["tag"], [(k, [tag]) for k, own in enumerate(tags) for tag in own])
    else:
        table(
            ["tags"],
            [(k, [("|" if form == "bars" else " ").join(own)]) for k, own in enumerate(tags)],
        )
    run(f"train photos {SMALL}" + " --task multilabel" * (form in ("spaces", "rows")))
    assert [
        sorted(row["label"].split("|")) for row in rows_of(run("predict model photos").out)
    ] == tags
    assert json.loads(run("evaluate model photos --json --report page.html").out)["accuracy"] == 1


def test_labels_that_are_read_like_a_models_have_its_order():
    marks = np.c_[Y == 0, Y < 2].astype(int)
    table(["down", "across"], enumerate(marks))
    model = gn.Classifier([], gn.Newton(0), backend="numpy").fit(gn.read_dataset("photos"))
    table(["across", "down"], enumerate(marks[:, ::-1]))
    for task in None, "multilabel":
        found = gn.read_dataset("photos", like=model, task=task)
        assert found.columns == ["down", "across"] and np.array_equal(found.y, marks)
    with pytest.raises(ValueError, match="like must be a fitted"):
        gn.read_dataset("photos", like=gn.Classifier())


def test_probabilities_and_the_likeliest(run):
    run(f"{TRAIN} --solver kfac --epochs 2")
    shares, rows = (
        gn.load("model").predict_proba(X[:10]),
        rows_of(run("predict model data.npz --proba --top 2").out),
    )
    np.testing.assert_allclose(
        [[float(row[f"p({k})"]) for k in range(3)] for row in rows], shares, rtol=1e-5
    )
    assert [[int(row["label"]), int(row["label_2"])] for row in rows] == np.argsort(-shares)[
        :, :2
    ].tolist()
    np.testing.assert_allclose(
        [float(row["probability"]) for row in rows], shares.max(axis=1), rtol=1e-5
    )
    run(f"{TRAIN} --max-iter 1")
    assert "cross_entropy" in run("predict model data.npz --proba", 2).err
    assert "score_2" in run("predict model data.npz --top 2").out


def test_the_report_is_one_page_in_which_names_stay_text(run):
    names = np.array(["<script>alert(1)<", 'a"&amp;', "plain"])
    image_folder(Path("photos"), X, names[Y])
    run(f"train photos {SMALL}")
    Path("photos/plain/002.png").rename(Path("photos", names[0], '"><img src=x onerror=y>.png'))
    summary = json.loads(run("evaluate model photos --report page.html --json").out)
    assert summary["balanced_accuracy"] == pytest.approx((2 + 20 / 21) / 3)
    parser, tags, texts = HTMLParser(), [], []
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed(Path("page.html").read_text())
    (source,) = (dict(own)["src"] for tag, own in tags if tag == "img")
    assert source.startswith("data:image/") and not {"script", "link", "a"} & {
        tag for tag, _ in tags
    }
    assert set(names) <= set(texts) and any("onerror=y" in text for text in texts)
    assert "overwrite" in run("evaluate model photos --report model", 2).err


RARE_NUMBERS = {
    "the class 1 has only 3": (np.arange(60) < 3).astype(float),
    "the class 24 has only 1": np.r_[np.zeros(35, int), 1:25, 19],
    "the label 1 has only 3": np.c_[np.arange(60) % 2, np.arange(60) < 3],
}


@pytest.mark.parametrize("said", RARE_NUMBERS)
def test_a_rare_class_is_named_where_the_labels_are_numbers(run, said):
    np.savez("uneven.npz", X=X, y=RARE_NUMBERS[said])
    err = run("train uneven.npz --out model --max-iter 0 --backend numpy").err
    assert f"{said} images, against" in err and "try --recall" in err


def test_advice(run):
    np.savez("uneven.npz", X=X, y=np.arange(60) < 3)
    line = "train uneven.npz --out model --max-iter 0 --backend numpy"
    assert "only 3 images, against 57" in run(line).err
    assert "--class-weight" not in run(f"{line} --class-weight balanced").err
    run(f"{line} --class-weight True=5")
    assert "like False=2" in run(f"{line} --class-weight cat=5", 2).err
    np.savez("large.npz", X=np.zeros((4, 128, 128), np.uint8), y=[0, 1, 0, 1])
    assert "try --pretrained" in run(line.replace("uneven", "large")).err


def test_warm_start_augment_and_pretrained(run):
    run(f"{TRAIN} --solver kfac --epochs 5 --augment flip,shift --warm-start")
    first = gn.load("model")
    run(f"{TRAIN} --solver kfac --epochs 0 --warm-start")
    assert first.augment == ["flip", "shift"] and np.array_equal(
        gn.load("model").theta_, first.theta_
    )
    image_folder(Path("photos"), np.pad(X, [(0, 0), (0, 0), (2, 2)]), Y == 0)
    assert (
        "cross-validation chose C"
        in run("train photos --pretrained model --trainable head --out new").err
    )
    assert json.loads(run("evaluate new photos --json").out)["accuracy"] > 0.9
    assert "overwrite" in run("train photos --pretrained model --out model", 2).err


def test_progress_comes_while_reading_and_inside_an_iteration(run, monkeypatch):
    monkeypatch.setattr(display, "FIRST_SECONDS", 0)
    image_folder(Path("photos"), *bars(300))
    err = run("train photos --net net.config --max-iter 1 --out model").err
    assert re.search(
        r"reading images: \d+%, about \d+ s left.*training: \d+%, about.*iteration 1 of 1",
        err,
        re.S,
    )
