"""The table that the audit's page saves, also as a spreadsheet or a user may leave it."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.io import datasets
from gpunewton.io.readers.base import Request

pytestmark = pytest.mark.filterwarnings("error")
TABLE = """image,audit_verdict,label
cat/1.png,changed,dog
cat/2.png,dropped,cat
dog/1.png,,dog
dog/2.png,kept,'=bird
gone.png,dropped,
"""
KEPT = {"cat/1.png": "dog", "dog/1.png": "dog", "dog/2.png": "=bird"}
ALL = ["cat/1.png", "cat/2.png", "dog/1.png", "dog/2.png"]


def write_photos(folder):
    for level, name in enumerate(ALL):
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), level).save(Path(folder, name))


@pytest.fixture(autouse=True)
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_photos("photos")


def read(text, path="photos", **options):
    Path("reviewed.csv").write_bytes(text.encode())
    return gn.read_dataset(path, labels="reviewed.csv", **options)


def by_name(data):
    return dict(zip(data.names, data.y.tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace("audit_verdict", "Audit Verdict"),
        TABLE.replace("\n", ",note\n").replace(",", ", ").replace("image", "Image") + " \n",
        "\n".join("\t".join(line.split(",")[::-1]) for line in TABLE.splitlines()),
        "\ufeff" + TABLE.replace(",", ";").replace("\n", "\r\n") + ";;\r\n",
        "\n".join('"' + line.replace(",", '","') + '"' for line in TABLE.splitlines()),
    ],
)
@pytest.mark.parametrize("label_column", [None, "folder", "species"])
def test_it_overrules_the_folders_and_leaves_dropped_photos_unopened(text, label_column):
    Path("photos/cat/2.png").write_text("damaged")
    data = read(text, label_column=label_column)
    assert by_name(data) == KEPT
    assert data.X[:, 0, 0, 0].tolist() == [0, 2, 3]


def test_a_test_split_keeps_its_own_labels():
    write_photos("set/train")
    write_photos("set/test")
    assert by_name(read(TABLE, "set")) == by_name(read(TABLE, "set/train", split="test")) == KEPT
    assert read(TABLE, "set", split="test").y.tolist() == ["cat", "cat", "dog", "dog"]


def test_arrays_go_by_their_rows_also_across_ranks():
    np.savez("d.npz", X=np.arange(5)[:, None, None] * np.ones((5, 6, 6)), y=[0, 1, 0, 1, 0])
    data = read("image,audit_verdict,label\n4,,0\n0,,0\n1,dropped,1\n2,changed,-1\n3,,1\n", "d.npz")
    assert by_name(data) == {"0": 0, "2": -1, "3": 1, "4": 0}
    second = datasets.read("d.npz", Request(table=Path("reviewed.csv"), part=(1, 2)))
    assert (second.X[:, 0, 0, 0].tolist(), second.y.tolist()) == ([3, 4], [1, 0])


def test_each_rank_takes_its_part_of_the_photos():
    read(TABLE)
    parts = [Request(table=Path("reviewed.csv"), part=(rank, 2)) for rank in (0, 1)]
    first, second = (by_name(datasets.read("photos", part)) for part in parts)
    assert (len(first), first | second) == (1, KEPT)


def test_an_accent_may_be_spelt_in_either_way():
    Path("photos/dog/1.png").rename("photos/dog/e\u0301.png")
    assert by_name(read(TABLE.replace("dog/1", "dog/\u00e9")))["dog/e\u0301.png"] == "dog"


def test_another_table_with_a_column_of_reviews_is_read_as_usual():
    text = "image,review,label\n" + "".join(f"{name},fine,{name[-5]}\n" for name in ALL)
    assert read(text).y.tolist() == [1, 2, 1, 2]


def add_photos(*names):
    for name in names:
        Path("photos", name).parent.mkdir(exist_ok=True)
        Image.new("L", (4, 4)).save(Path("photos", name))


def test_photos_that_came_since_take_their_folders_labels():
    add_photos("cat/0.png", "fox/1.png")
    expected = {"cat/0.png": "cat", "dog/2.png": "dog", "fox/1.png": "fox"}
    assert by_name(read(TABLE.replace("'=bird", "dog"))) == KEPT | expected
    parts = [Request(table=Path("reviewed.csv"), part=(rank, 2)) for rank in (0, 1)]
    first, second = (by_name(datasets.read("photos", part)) for part in parts)
    assert first | second == KEPT | expected


def test_photos_that_came_since_take_their_tables_labels_but_not_from_another_split():
    add_photos("cat/3.png", "cat/4.png")
    rows = [f"{name},train,{k}.5,0.5\n" for k, name in enumerate([*ALL, "cat/3.png"])]
    Path("photos/sizes.csv").write_text(f"file,split,a,b\n{''.join(rows)}cat/4.png,test,9.5,1.5\n")
    rows = [f"{name},,0.5,{k}.5\n" for k, name in enumerate(ALL)]
    with pytest.warns(UserWarning, match="left out 1 images that reviewed.csv lacks.* cat/4.png"):
        found = by_name(read("image,audit_verdict,value:b,value:a\n" + "".join(rows)))
    assert (len(found), found["cat/3.png"]) == (5, [0.5, 4.5])


def test_folders_that_are_not_its_classes_label_nothing():
    add_photos("dog/3.png")
    with pytest.warns(UserWarning, match="left out 1 images that reviewed.csv lacks.* dog/3.png"):
        assert set(read(TABLE.replace(",dog", ",young")).y) == {"young", "=bird"}


def test_rows_that_came_since_keep_their_labels():
    np.savez("d.npz", X=np.ones((4, 6, 6)), y=[0, 1, 0, 1])
    data = read("image,audit_verdict,label\n0,,0\n1,dropped,1\n2,changed,1\n", "d.npz")
    assert by_name(data) == {"0": 0, "2": 1, "3": 1}


@pytest.mark.parametrize(
    ("cell", "label"),
    [("'=bird ", "=bird"), ("'=bird '", "=bird "), ("'a '' ", "a '"), ("''a'", "'a'")],
)
def test_a_space_at_the_end_counts_only_before_an_apostrophe(cell, label):
    assert by_name(read(TABLE.replace("'=bird", cell)))["dog/2.png"] == label


def test_it_counts_only_when_it_is_asked_for():
    Path("photos/reviewed.csv").write_text(TABLE)
    with pytest.warns(UserWarning) as told:
        assert gn.read_dataset("photos").names == ALL
    assert "is from an audit" in str(told[0].message)
    assert by_name(gn.read_dataset("photos", labels="photos/reviewed.csv")) == KEPT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE + "lost.png,,cat", "line 7 of reviewed.csv: 'lost.png' is no image here"),
        (TABLE + "dog/1.png,,cat", "lines 4 and 7 both name 'dog/1.png'"),
        ("Checked on Monday\n" + TABLE, "restore that header"),
        (TABLE + "x.png,cat", "line 7 has 2 cells"),
        (TABLE.replace("kept", "drop"), "line 5: its verdict is 'drop'"),
        (TABLE.replace(",,dog", ",,"), "line 4 has no label"),
        (TABLE.replace("label", "value:age"), "line 2: its age must be a number"),
        (TABLE.replace("label", "tag:a").replace(",dog", ",2").replace("'=bird", "1"), "0 or 1"),
        ("image,audit_verdict,label\ncat/1.png,dropped,cat", "leaves no image"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
