"""`explain` and `audit` notice labels that the model was not trained on."""

import json
import shutil
from pathlib import Path

import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.io import model_file
from tests.cli.tables import X, Y, rows_of

TRAIN = "train photos --net head.json --out model -C 1 --backend numpy --solver newton "
TRAIN += "--preprocess scale"
NAMES = [f"{'abc'[label]}/{number}.png" for number, label in enumerate(Y[:18])]
EXPLAIN = f"explain model photos photos/{NAMES[3]} --backend numpy"
AUDIT = "audit model photos --backend numpy"


def write_photos(folder, images):
    for name, image in zip(NAMES, images, strict=False):
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path(folder, name))


def write_table(file, changes):
    rows = (f"{name},{changes.get(k, f',{name[0]}')}\n" for k, name in enumerate(NAMES))
    Path(file).write_text("image,audit_verdict,label\n" + "".join(rows))


@pytest.fixture(autouse=True)
def photos(files):
    net = {"input_shape": [*X.shape[1:3], 1], "layers": [{"type": "Dense", "units": 3}]}
    Path("head.json").write_text(json.dumps(net))
    write_photos("photos", X)
    write_table("swapped.csv", {0: f"changed,{NAMES[1][0]}", 1: f"changed,{NAMES[0][0]}"})
    write_table("dropped.csv", {0: "dropped,"})


@pytest.mark.parametrize(("table", "other"), [("swapped", "dropped"), ("dropped", "swapped")])
def test_a_model_asks_for_its_table(run, table, other):
    run(f"{TRAIN} --labels {table}.csv")
    described = model_file.describe(gn.load("model").model_)
    assert ".csv" not in described and ".png" not in described
    for command in EXPLAIN, AUDIT:
        assert "as --labels FILE" in run(command, 1).err
    assert "the table that it was trained with" in run(f"{EXPLAIN} --labels {other}.csv", 1).err
    header, *rows = Path(f"{table}.csv").read_text().splitlines(keepends=True)
    Path("sorted.csv").write_text(header + "".join(rows[::-1]))
    run(f"{EXPLAIN} --labels sorted.csv")
    run(f"{AUDIT} --labels {other}.csv")
    run(f"{AUDIT} --label-column folder")
    write_photos("others", X[18:])  # under the same names
    assert len(rows_of(run("audit model others --backend numpy").out)) == len(NAMES)


def test_a_folder_that_has_grown_is_still_known_and_is_trained_on(run):
    run(f"{TRAIN} --labels dropped.csv")
    Image.fromarray(X[20]).save("photos/a/new.png")
    assert "as --labels FILE" in run(AUDIT, 1).err
    assert "the training set as it was" in run(f"{EXPLAIN} --labels dropped.csv", 1).err
    labels = {row["id"]: row["label"] for row in rows_of(run(f"{AUDIT} --labels dropped.csv").out)}
    assert labels["a/new.png"] == "a"
    said = run(f"{TRAIN} --labels dropped.csv").err
    assert "1 images that dropped.csv lacks keep their own labels" in said and "18 images" in said


def test_folders_that_were_mended_to_match_the_table_need_none(run):
    run(f"{TRAIN} --labels dropped.csv")
    Path("photos", NAMES[0]).unlink()
    run(EXPLAIN)
    assert "warning" not in run(AUDIT).err


def test_a_model_of_the_folders_is_not_explained_by_other_labels(run):
    run(TRAIN)
    assert "leave out --labels" in run(f"{EXPLAIN} --labels swapped.csv", 1).err
    shutil.move(f"photos/{NAMES[0]}", f"photos/{NAMES[1][0]}")
    assert "give them as they were" in run(EXPLAIN, 1).err
    run(AUDIT)
