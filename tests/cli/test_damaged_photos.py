"""`predict` labels what it can read, and names the rest."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from tests.helpers import bars

pytestmark = pytest.mark.usefixtures("files")
X, Y = bars(12)
NAMES = [f"{number:02}.png" for number in range(12)]


@pytest.fixture
def damaged(files):
    """The names of the photos in "new" that cannot be labelled."""
    gn.Classifier([], gn.Newton(5), loss="cross_entropy", backend="numpy").fit(X, Y).save("model")
    Path("new").mkdir()
    for name, image in zip(NAMES, X, strict=True):
        Image.fromarray(image).save(f"new/{name}")
    shutil.copytree("new", "sound")
    Path("new/00.png").write_bytes(b"")
    Path("new/04.png").write_bytes(Path("new/04.png").read_bytes()[:70])
    Path("new/05.png").write_text("<html>Not found</html>")
    Image.fromarray(np.zeros((5, 5), np.uint8)).save("new/08.png")
    Path("new/11.png").unlink()
    Path("new/11.png").symlink_to("gone.png")
    return ["00.png", "04.png", "05.png", "08.png", "11.png"]


@pytest.mark.parametrize("block_bytes", [1, 2**20])
@pytest.mark.parametrize("options", ["", "--proba --top 2"])
@pytest.mark.parametrize("form", ["folder", "list"])
def test_the_good_photos_keep_their_own_rows(run, monkeypatch, damaged, form, options, block_bytes):
    monkeypatch.setattr("gpunewton.engine.account._PIECE_BYTES", block_bytes)
    paths = "new" if form == "folder" else " ".join(f"new/{name}" for name in NAMES)
    out, err = run(f"predict model {paths} {options} --backend numpy", 1)
    whole = run(f"predict model sound {options} --backend numpy").out.splitlines()
    expected = [line.split(",")[:2] for line in whole if line.split(",")[0] not in damaged]
    assert [line.removeprefix("new/").split(",")[:2] for line in out.splitlines()] == expected
    assert [name for name in NAMES if name in err] == damaged
    assert "7 labelled, and 5 left out" in err


def test_a_path_that_is_missing_or_no_data_does_not_stop_the_others(run, damaged):
    Path("notes.txt").write_text("no photo")
    out, err = run("predict model absent.jpg sound notes.txt new/01.png --backend numpy", 1)
    assert len(out.splitlines()) == 14 and "absent.jpg" in err and "notes.txt" in err


def test_in_an_archive(run, damaged):
    Path("new/11.png").unlink()
    shutil.make_archive("new", "zip", "new")
    out, err = run("predict model new.zip --backend numpy", 1)
    assert len(out.splitlines()) == 8 and [name for name in NAMES if name in err] == damaged[:4]


def test_one_damaged_photo_gives_no_table(run, damaged):
    out, err = run("predict model new/04.png --backend numpy", 1)
    assert not out and "04.png: it is" in err


def test_evaluate_scores_no_part_of_a_set(run, damaged):
    Path("set").mkdir()
    Path("new").rename("set/0")
    Path("sound").rename("set/1")
    out, err = run("evaluate model set --backend numpy", 1)
    assert not out and "00.png" in err
