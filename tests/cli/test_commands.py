import csv
import json
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.cli import metrics
from gpunewton.cli.ranking import Ranking
from gpunewton.io.network_file import describe_network
from tests.cli.tables import TRAIN
from tests.helpers import NET, bars, python
from tests.io.writers import image_folder

pytestmark = pytest.mark.usefixtures("files")
X, Y = bars()


def test_train_predict_evaluate(run):
    out, err = run(
        f"{TRAIN} --max-iter 8 --sample 0.5 --valid 0.2 --test data.npz --log log --plot run.png"
    )
    assert "test accuracy: " in out and "iteration 8 of 8" not in out and "damping" not in err
    assert re.search(r"iteration 8 of 8, loss [\d.]+, accuracy [\d.]+%, validation [\d.]+%", err)
    assert err.endswith("to use it: gpunewton predict model FOLDER_OR_IMAGES\n")
    log = [json.loads(line) for line in Path("log").read_text().splitlines()]
    model = gn.load("model")
    assert [record["value"] for record in log] == [record.value for record in model.history_]
    assert log[0]["steps"] is None
    assert Image.open("run.png").width > 500 and not Path("model.checkpoint").exists()

    predicted = model.predict(X[:10])
    assert run("predict model data.npz").out.splitlines() == ["id,label"] + [
        f"{k},{p}" for k, p in enumerate(predicted)
    ]
    summary = json.loads(run("evaluate model data.npz --json").out)
    assert summary["accuracy"] == (predicted == Y[:10]).mean() > 0.7
    assert np.sum(summary["confusion"], axis=1).tolist() == [4, 3, 3]
    assert "confusion matrix" in run("evaluate model data.npz").out


def test_figures_for_each_class():
    true, predicted = np.array([[0, 0, 1, 3], [0, 1, 1, 1]])
    ranking = Ranking(4, 3, np.dtype(float), np.inf, lambda number: true == number)
    ranking.add(slice(4), np.eye(3)[predicted])
    summary = metrics.of_classes(["a", "b", "c", "z"], true, predicted, ranking, np.arange(4))
    assert summary["accuracy"] == 0.5 and next(summary["confusion"].rows()) == [1, 1, 0, 0]
    assert summary["classes"][1] == {
        "label": "b",
        "images": 1,
        "precision": 1 / 3,
        "recall": 1,
        "f1": 0.5,
        "auroc": pytest.approx(2 / 3),
        "average_precision": 1 / 3,
    }
    assert summary["classes"][2]["recall"] is None


def test_folders_names_and_formulas(run):
    image_folder(Path("photos"), X, np.array(["=1+1", "-1", "é;@x"])[Y])
    run(TRAIN.replace("data.npz", "photos") + " --max-iter 8 --sample 0.5 --shape 8 8 1")
    Path("new").mkdir()
    for name, image in zip(["+a.png", "b,c.png", "d.png"], X, strict=False):
        Image.fromarray(np.kron(image, np.ones((3, 3), np.uint8))).convert("RGB").save(
            f"new/{name}"
        )
    rows = list(csv.reader(run("predict model new").out.splitlines()))
    assert rows[1:] == [["'+a.png", "'=1+1"], ["b,c.png", "-1"], ["d.png", "é;@x"]]


def test_folder_names_match_numeric_labels_and_a_class_may_be_absent(run):
    image_folder(Path("photos"), X[Y > 0], Y[Y > 0])
    out = run(f"{TRAIN} --solver kfac --epochs 6 --batch-size 10 --test photos --valid photos").out
    accuracy = json.loads(run("evaluate model photos --json").out)["accuracy"]
    assert accuracy > 0.7 and f"test accuracy: {accuracy:.2%}" in out


def test_simplenn_options_are_aliases(run):
    run(
        f"{TRAIN} -GNsize 7 -iter_max 1 -xi 0.2 -CGmax 3 -lambda 2 -drop 0.5 -boost 4 "
        "-eta 0.01 --no-adapt-damping"
    )
    expected = gn.Newton(
        1, 7, 3, 2, cg_tolerance=0.2, drop=0.5, boost=4, eta=0.01, adapt_damping=False
    )
    assert gn.load("model").solver == expected.filled(**expected.usual)


@pytest.mark.parametrize(
    ("options", "solver", "preprocess"),
    [
        ("--net net.config --damping 1", "newton", "paper"),
        ("--net net.config --solver kfac", "kfac", "paper"),
        ("--net net.config --preprocess auto", "newton", "auto"),
        ("--net net.config --solver auto --preprocess scale", None, "scale"),
        ("--net net.json", None, "auto"),
    ],
)
def test_a_file_of_simplenns_implies_the_papers_method(run, options, solver, preprocess):
    """None stands for what the estimator chooses."""
    Path("net.json").write_text(json.dumps(describe_network(NET)))
    run(f"train data.npz --out model --backend cpu {options}")
    model = gn.load("model")
    chosen = gn.Classifier(NET, solver or "auto", preprocess=preprocess, backend="cpu").fit(X, Y)
    assert (model.solver_.name, model.preprocess) == (chosen.solver_.name, preprocess)
    assert np.array_equal(model.theta_, chosen.theta_)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"{TRAIN} --out no/model", 1, "cannot write no/model"),
        (f"{TRAIN} --log no/log", 1, "cannot write no/log"),
        (f"{TRAIN} --out data.npz", 2, "would overwrite"),
        (f"{TRAIN} --test missing", 1, "cannot read missing"),
        (f"{TRAIN} --test wide.npz", 1, "wide.npz: X has images of 8x9x1"),
        (
            f"{TRAIN} --solver newton --epochs 2",
            2,
            "--epochs is a setting of --solver batch-newton or kfac",
        ),
        (f"{TRAIN} --sample 1.5", 2, "--sample"),
        (f"{TRAIN} --valid 2", 2, "--valid"),
        (f"{TRAIN} --net cnn9", 2, "--net cnn9"),
        (f"{TRAIN} --net vgg11", 1, "to nothing"),
        (f"{TRAIN} --plot run.txt", 2, "--plot"),
        ("train wide.npz --out model", 1, "wide.npz: it has only one class"),
        ("train bare.npz --out model", 1, "bare.npz: it has no labels"),
        ("predict data.npz data.npz", 1, "data.npz is not a model file"),
        ("predict missing data.npz", 1, "cannot read missing"),
    ],
)
def test_errors_are_one_line_and_come_before_training(run, line, status, message):
    np.savez("wide.npz", X=np.zeros((2, 8, 9)), y=[1, 1])
    np.savez("bare.npz", X=X)
    out, err = run(line, status)
    (error,) = (line for line in err.splitlines() if not line.startswith("training on"))
    assert out == "" and message in error and not Path("model").exists()


def test_an_image_of_the_wrong_size_is_refused_unless_resizing_is_asked_for(run):
    run(f"{TRAIN} --max-iter 0")
    Image.new("L", (9, 9)).save("big.png")
    assert "big.png is 9x9, but the network takes 8x8" in run("predict model big.png", 1).err
    assert run("predict model big.png --shape 8 8 1").out.startswith("id,label\nbig.png,")


def test_every_example_in_the_help_parses(run):
    for command in ("train", "predict", "evaluate", "export", "demo", "doctor", "profile", "plan"):
        examples = run(f"{command} --help").out.split("examples:\n")[1].strip().splitlines()
        for example in examples:
            words = shlex.split(example.split("gpunewton ")[1].split(">")[0])
            assert gn.cli.build_parser().parse_args(words).command == command


def start(line, **streams):
    return subprocess.Popen(
        [sys.executable, "-m", "gpunewton", *line.split()], text=True, **streams
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.sweep_with(signal.SIGTERM)
@pytest.mark.sweep_with(signal.SIGKILL)
def test_resuming_after_a_signal_gives_the_unbroken_weights(run, number):
    line = f"{TRAIN} --solver adam --epochs 40 --batch-size 4 --log log --verbose"
    with start(line, stderr=subprocess.PIPE) as process:
        next(text for text in process.stderr if text.startswith("iter   2"))
        process.send_signal(number)
        rest = process.stderr.read()
    assert process.returncode == (-9 if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in rest and not Path("model").exists()
    assert "other seed" in run(f"{line} --resume --seed 5", 1).err
    assert "resuming after iteration" in run(f"{line} --resume").err
    assert [json.loads(text)["iteration"] for text in Path("log").read_text().splitlines()] == list(
        range(1, 41)
    )
    run(f"{line} --out unbroken")
    assert np.array_equal(gn.load("model").theta_, gn.load("unbroken").theta_)


def test_a_terminal_gets_one_bar():
    import termios

    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    assert start(f"{TRAIN} --max-iter 2", stderr=terminal).wait() == 0
    os.write(terminal, b"the end")
    shown = b""
    while b"the end" not in shown:
        shown += os.read(reader, 10_000)
    assert re.search(rb"\r +\d+%\|.{12,40}\| iteration 1 of 2, loss [\d.]+, accuracy", shown)
    assert b"training: " not in shown


@pytest.mark.sweep
def test_the_demo_learns(run):
    out = run("demo --max-iter 3").out
    assert float(out.split("test accuracy: ")[1].split("%")[0]) > 50


def test_importing_loads_no_optional_package():
    loaded = set(python("-c", "import sys, gpunewton.cli; print(*sys.modules)").stdout.split())
    assert not loaded & {
        "cupy",
        "torch",
        "sklearn",
        "scipy",
        "mpi4py",
        "matplotlib",
        "onnx",
        "h5py",
        "PIL",
        "tqdm",
    }
