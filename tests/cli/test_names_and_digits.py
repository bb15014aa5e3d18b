"""Any class name works everywhere, and no digit that matters is lost."""

import io
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import bars
from tests.io.writers import image_folder

pytestmark = pytest.mark.usefixtures("files")
X, Y = bars(12)
TRAIN = "train photos --max-iter 1 --backend numpy --out model"


def test_control_characters_do_not_reach_a_terminal(run, monkeypatch):
    image_folder(Path("photos"), X, np.array(["\x1b[2Jwipe", "two\nlines", "\u202eback"])[Y])
    Path("photos/two\nlines/\x1b]0;title\x07.txt").write_text("stray")
    said = [*run(TRAIN), *run("evaluate model photos"), *run(f"{TRAIN} --class-weight x=1", 2)]
    assert "\x1b[2Jwipe" in run("predict model photos").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = "".join([*said, run("predict model photos --top 3").out])
    assert not set(shown) & set("\x1b\x07\u202e") and r"\x1b[2Jwipe" in shown
    assert r"two\nlines (4)" in shown


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tench, Tinca=2", {"tench, Tinca": 2}),
        ("a=1,b=3, tench, Tinca=0.5", {"a=1,b": 3, "tench, Tinca": 0.5}),
        ("-1=4", {"-1": 4}),
    ],
)
def test_any_name_takes_a_weight(run, text, expected):
    image_folder(Path("photos"), X, np.array(["tench, Tinca", "a=1,b", "-1"])[Y])
    run(f"{TRAIN} --class-weight {shlex.quote(text)}")
    assert gn.load("model").class_weight == expected


@pytest.mark.parametrize("offset", [0, 48.8583, -1.7e9])
def test_predictions_keep_the_digits_that_tell_them_apart(run, offset):
    targets = offset + (1e-6 * abs(offset) or 1e-9) * X[:, 0, 0] / 90
    model = gn.Regressor([], gn.Newton(5, 1.0), C=100).fit(X, targets)
    model.save("model")
    np.save("images.npy", X)
    printed = [float(row.split(",")[1]) for row in run("predict model images.npy").out.split()[1:]]
    assert np.abs(printed - model.predict(X)).max() < 1e-6 * targets.std()


def test_probabilities_near_one_stay_apart(run):
    model = gn.Classifier([], gn.Newton(12, 1.0), loss="cross_entropy", C=1e6).fit(X, Y)
    model.save("model")
    np.save("images.npy", X)
    rows = [row.split(",")[2:] for row in run("predict model images.npy --proba").out.split()[1:]]
    assert np.array_equal(np.array(rows, np.float32), model.predict_proba(X))


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_shows_by_escapes_what_it_cannot_spell(run, monkeypatch, encoding):
    image_folder(Path("photos"), X, np.array(["猫", "dog", "Łoś"])[Y])

    def shown(line, is_terminal=True):
        console = io.TextIOWrapper(io.BytesIO(), encoding)
        console.isatty = lambda: is_terminal
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", console)
            run(line)
        return console.buffer.getvalue()

    assert rb"\u732b" in shown(f"{TRAIN} --loss cross_entropy --out 猫")
    for line in "evaluate", "predict --proba", "audit":
        assert rb"\u732b" in shown(f"{line} 猫 photos --backend numpy")
    assert rb"\u732b" in shown("explain 猫 photos photos/猫 --backend numpy")
    assert "猫".encode() in shown("predict 猫 photos --proba --backend numpy", is_terminal=False)
    matrix = shown("evaluate 猫 photos --backend numpy").splitlines()[-4:]
    assert len(set(map(len, matrix))) == 1
