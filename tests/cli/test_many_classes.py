"""With thousands of classes, the commands keep to their memory limit and to their answers."""

import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli import main
from tests.helpers import bars

pytestmark = pytest.mark.usefixtures("files")


def peak_of(line, monkeypatch):
    with Path("out").open("w") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        tracemalloc.start()
        try:
            assert main(line.split()) == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize(
    "command",
    [
        "evaluate model many.npz",
        "evaluate model many.npz --json",
        "predict model many.npz --top 3",
        "predict model few.npz --proba",
        "train many.npz --net net.json --solver newton --max-iter 1 --test many.npz --out new",
    ],
)
def test_the_memory_limit_holds(monkeypatch, command):
    """The scores of all the images take 8 MB, and so does the confusion matrix."""
    X, y = np.random.default_rng(0).integers(0, 255, (2000, 2, 2), np.uint8), np.arange(2000) % 1000
    np.savez("many.npz", X=X, y=y)
    np.savez("few.npz", X=X[:150])
    Path("net.json").write_text('{"input_shape": [2, 2, 1], "dense": [1000]}')
    gn.Classifier([], gn.Newton(0), loss="cross_entropy", backend="numpy").fit(X, y).save("model")
    assert peak_of(f"{command} --backend numpy --memory-limit 5MB", monkeypatch) < 5e6


@pytest.mark.parametrize("labels", ["one", "several"])
def test_the_figures_do_not_depend_on_the_blocks(run, monkeypatch, labels):
    X, y = bars()
    X = X / np.where(np.arange(60) < 3, 400, 1)[:, None, None]  # alone, they would seem to end at 1
    y = y if labels == "one" else np.c_[y == 0, y < 2].astype(int)
    model = gn.Classifier([], gn.Newton(2), loss="cross_entropy", backend="numpy")
    model.fit(bars()[0], y).save("model")
    np.savez("set.npz", X=X, y=y)
    monkeypatch.setattr("gpunewton.engine.account._PIECE_BYTES", 300)
    found = json.loads(run("evaluate model set.npz --json --backend numpy").out)
    shares = model.predict_proba(X)
    given = shares[np.arange(60), y] if labels == "one" else np.where(y, shares, 1 - shares)
    assert found["accuracy"] == model.score(X, y)
    assert found["log_loss"] == pytest.approx(-np.log(given).mean(), 1e-5)
    if labels == "one":
        matrix = np.histogram2d(y, model.predict(X), [np.arange(4)] * 2)[0]
        assert found["confusion"] == matrix.tolist()


def test_a_matrix_too_large_to_read_gives_way_to_its_largest_entries(run):
    X, y = np.eye(121).reshape(121, 11, 11), np.arange(121)
    model = gn.Classifier([], gn.Newton(0), preprocess="none", backend="numpy").fit(X, y)
    model.model_.theta[:] = np.r_[X.ravel(), np.zeros(121)]
    model.save("model")
    np.savez("set.npz", X=X[[7, 7, 7, 8, 9]], y=[50, 50, 7, 60, 9])
    out = run("evaluate model set.npz --backend numpy --report page.html").out
    listed = [line.split() for line in out.split("confusions")[1].splitlines()[2:]]
    assert listed == [["50", "7", "2"], ["60", "8", "1"]]
    assert "Commonest confusions" in Path("page.html").read_text()
