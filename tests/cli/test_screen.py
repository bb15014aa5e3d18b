"""What a newcomer sees of `train` and `predict`."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli import plot
from gpunewton.support import display
from tests.cli.tables import TRAIN
from tests.helpers import bars
from tests.io.writers import image_folder

pytestmark = pytest.mark.usefixtures("files")


@pytest.mark.parametrize(("solver", "advises"), [("newton --max-iter 3", True), ("kfac", False)])
def test_a_long_run_names_the_faster_solver(run, monkeypatch, solver, advises):
    monkeypatch.setattr(display, "FIRST_SECONDS", 0)
    monkeypatch.setattr(display, "LONG_SECONDS", 0)
    assert run(f"{TRAIN} --solver {solver}").err.count("--solver kfac") == advises


def test_the_end_says_how_good_the_model_is(run):
    out = run(f"{TRAIN} --solver kfac --epochs 2 --loss squared").out
    accuracy = gn.load("model").score(*bars())
    assert out.startswith(
        f"saved model after 2 epochs (max_iter)\ntraining accuracy: {accuracy:.2%}"
    )
    score = r"accuracy: [\d.]+% \(95% interval [\d.]+% to [\d.]+%\), on"
    out = run(f"{TRAIN} --solver kfac --epochs 2").out
    assert re.search(f"cross-validated {score} 60 images, each left out of a trial run", out)
    X, y = bars(2000)
    np.savez("more.npz", X=X, y=y)
    out = run(TRAIN.replace("data", "more") + " --solver kfac --epochs 1").out
    assert re.search(rf"held-out {score} 1\d\d images that were set aside", out)


@pytest.mark.parametrize("validates", [False, True])
def test_the_plot_has_the_loss_and_accuracy_against_time(run, monkeypatch, validates):
    drawn = []
    panels = plot.panels
    monkeypatch.setattr(plot, "panels", lambda *own: drawn.append(panels(*own)) or drawn[-1])
    run(f"{TRAIN} --max-iter 3 --plot run.png" + " --valid data.npz" * validates)
    names = ["training", "validation"][: 1 + validates]
    assert {title: list(curves) for title, curves in drawn[0].items()} == {
        "loss": names,
        "accuracy": names,
    }
    model = gn.load("model")
    seconds, losses = zip(*drawn[0]["loss"]["training"], strict=True)
    assert seconds == pytest.approx(np.cumsum([record.seconds for record in model.history_]))
    if not validates:
        X, y = bars()
        errors = model.decision_function(X) - np.eye(3)[y]
        assert losses[-1] == pytest.approx(np.square(errors).sum(axis=1).mean(), rel=1e-5)
        assert drawn[0]["accuracy"]["training"][-1][1] == model.score(X, y)


def test_a_run_with_no_iteration_has_no_empty_panel(run):
    run(f"{TRAIN} --max-iter 0 --plot run.png")
    assert plot.panels([], {}, "accuracy") == {} and Path("run.png").exists()


def test_predict_takes_several_paths_and_keeps_them_as_given(run):
    image_folder(Path("photos"), *bars(9))
    run(f"{TRAIN} --max-iter 5 --sample 1.0")
    by_folder = dict(line.split(",") for line in run("predict model photos").out.splitlines()[1:])
    first, second, third = list(by_folder)[::3]
    inner = [name for name in by_folder if name.startswith("1/")]
    out = run(
        f"predict model ./photos/{third} photos/{first} photos/1/ photos//{second} data.npz"
    ).out
    ids, labels = zip(*(line.split(",") for line in out.splitlines()[1:]), strict=True)
    paths = [
        f"./photos/{third}",
        f"photos/{first}",
        *(f"photos/{name}" for name in inner),
        f"photos//{second}",
    ]
    assert list(ids) == paths + [f"data.npz:{k}" for k in range(10)]
    assert list(labels[:6]) == [by_folder[name] for name in (third, first, *inner, second)]
    failed = run(f"predict model photos/{first} missing.png", 1)
    assert "missing.png" in failed.err and failed.out.splitlines()[1:] == [
        f"photos/{first},{by_folder[first]}"
    ]


def test_help_has_the_common_options_first_and_a_group_for_each_solver(run):
    text = run("train --help").out
    marks = [
        "--pretrained",
        "--valid",
        "--warm-start",
        *(f"with --solver {name}:" for name in gn.solvers.SOLVERS),
    ]
    places = [text.index(mark) for mark in marks]
    assert places == sorted(places) and places[1] < 1200
    assert "--cg-max-iter" in text[places[3] : places[4]]
