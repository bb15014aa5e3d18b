"""The cells of a table of labels are read as they were meant."""

import csv
import json
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.io.readers.files import File
from gpunewton.io.readers.image_names import Index

pytestmark = pytest.mark.usefixtures("files")


def table(cells, header="label", delimiter=",", folder="photos"):
    Path(folder).mkdir(exist_ok=True)
    with Path(folder, "labels.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(["image", *header.split()])
        for number, cell in enumerate(cells):
            Image.new("L", (8, 8), 20 * number).save(f"{folder}/p{number}.png")
            writer.writerow([f"p{number}.png", *([cell] if isinstance(cell, str) else cell)])
    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1,250", "980", "12,400"], ",", [1250, 980, 12400]),
        (["1,250", "1,250,000"], ";", [1250, 1250000]),
        (["1,250", "3.5"], ",", [1250, 3.5]),
        (["1,250", "3,5"], ",", [1.25, 3.5]),
        (["1,250", "2,125"], ";", [1.25, 2.125]),
        (["1.250", "3,5", "1.000.000"], ";", [1250, 3.5, 1e6]),
        (["1.250", "7"], ",", [1.25, 7]),
        (["1 250", "12\u00a0400,5", "1'000"], ";", [1250, 12400.5, 1000]),
        (["007", "−2", "1e3"], ",", [7, -2, 1000]),
    ],
)
def test_numbers(cells, delimiter, expected):
    assert gn.read_dataset(table(cells, delimiter=delimiter), task="regress").y.tolist() == expected


@pytest.mark.parametrize(
    ("cells", "delimiter", "message"),
    [
        (["1,250", "980"], ";", "line 2: '1,250' could be a decimal or thousands"),
        (["1.250", "980"], ";", "line 2: '1.250' could be"),
        (["1.5", "n/a"], ",", "line 3: its label must be a number, not 'n/a'; fill the value in"),
        (["1.5", "NaN"], ",", "line 3: .*'NaN'"),
        (["1.5", "2 kg"], ",", "line 3: .*'2 kg'; write the number alone"),
        (["cat", "dog"], ",", "line 2: .*'cat'; name another column"),
    ],
)
def test_an_error_names_the_line_and_the_cell(cells, delimiter, message):
    with pytest.raises(ValueError, match=message):
        gn.read_dataset(table(cells, delimiter=delimiter), task="regress")


def test_a_stray_word_neither_makes_classes_of_targets_nor_drops_their_column():
    cells = [str(number + 0.5) for number in range(12)]
    with pytest.raises(ValueError, match=r"line 14: .*'\?'"):
        gn.read_dataset(table([*cells, "?"]))
    with pytest.raises(ValueError, match=r"line 4: its width must be a number, not '-'"):
        gn.read_dataset(
            table([["1.5", "2"], ["2.5", "3"], ["1", "-"]], "height width"), task="regress"
        )


@pytest.mark.parametrize(
    ("cells", "task", "expected"),
    [
        (["1.1", "1.10", "1.2"], None, ["1.1", "1.10", "1.2"]),
        (["1.10", "1.2"], "classify", ["1.10", "1.2"]),
        (["1E2", "100"], None, ["1E2", "100"]),
        (["1", "1.0", "2"], None, [1, 1, 2]),
        (["café", unicodedata.normalize("NFD", "café"), "tea"], None, ["café", "café", "tea"]),
    ],
)
def test_text_stays_text(cells, task, expected):
    assert gn.read_dataset(table(cells), task=task).y.tolist() == expected


@pytest.mark.sweep
def test_later_tables_are_read_in_the_models_terms(run):
    def images_by_class(first, later):
        run(f"train {table(first * 2, folder='first')} --max-iter 1 --out model")
        rows = json.loads(run(f"evaluate model {table(later, folder='later')} --json").out)
        return {row["label"]: row["images"] for row in rows["classes"]}

    assert images_by_class(["2.0", "1.10", "1.1"], ["2.0", "2.0"]) == {
        "1.1": 0,
        "1.10": 0,
        "2.0": 2,
    }
    tags = ["red car|tench, Tinca", "red car"]
    assert images_by_class(tags, ["red car", "tench, Tinca"]) == {"red car": 1, "tench, Tinca": 1}


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_a_separator_of_tags_is_no_delimiter(delimiter):
    found = gn.read_dataset(table(["cat;dog", "dog;fox", "cat;fox"], delimiter=delimiter))
    assert found.columns == ["cat", "dog", "fox"] and found.y.tolist()[0] == [1, 1, 0]


@pytest.mark.parametrize("odd", ["", "tset"])
@pytest.mark.parametrize("form", ["files", "pixels", "parquet"])
def test_a_row_of_no_split_is_refused(form, odd):
    splits = ["train"] * 60 + [odd, "test"]
    if form == "files":
        path = table([["ab"[k % 2], split] for k, split in enumerate(splits[-12:])], "label split")
    elif form == "pixels":
        rows = (f"{split},{k % 2},{k},2,3,4\n" for k, split in enumerate(splits))
        path = Path("rows.csv")
        path.write_text("split,label,p0,p1,p2,p3\n" + "".join(rows))
    else:
        import pyarrow as pa
        import pyarrow.parquet as pq

        path = "rows.parquet"
        pq.write_table(pa.table({"image": [[1, 2, 3, 4]] * 62, "split": splits}), path)
    with pytest.raises(ValueError, match=r"(line 12|line 62|row 60): its split is (blank|'tset')"):
        gn.read_dataset(path, shape=(2, 2, 1))


def test_other_ways_to_mark_a_split():
    flags = table([["a", "False"], ["b", "False"], ["a", "True"]], "label is_valid")
    assert gn.read_dataset(flags).names == ["p0.png", "p1.png"]
    with pytest.warns(UserWarning, match="all rows are taken, as the column split has 0, 2"):
        gn.read_dataset(table([["a", "0"], ["b", "0"], ["a", "2"]], "label split"))


def test_finding_a_file_does_not_look_at_its_namesakes():
    class Counted(Path().__class__):
        looks = 0

        @property
        def name(self):
            Counted.looks += 1
            return super().name

    files = [File(Counted(f"set/case{number}/image.png")) for number in range(300)]
    index = Index(files)
    Counted.looks = 0
    assert [index.find(f"case{number}/image.png") for number in range(300)] == [[f] for f in files]
    assert Counted.looks == 0 and len(index.find("image.png")) == 300


@pytest.mark.parametrize("album", ["Driving test", "test", "Train ride"])
def test_loose_photos_beside_an_album_are_all_labelled(run, album):
    gn.Classifier([], gn.Newton(0)).fit(np.zeros((2, 8, 8)), [0, 1]).save("model")
    Path("new", album).mkdir(parents=True)
    for name in "a.png", "b.png", f"{album}/c.png":
        Image.new("L", (8, 8)).save(f"new/{name}")
    out, err = run("predict model new")
    assert len(out.splitlines()) == 4 and not err


def test_photos_beside_the_splits_are_reported():
    for name in "train/a/1.png", "train/b/2.png", "test/a/3.png", "4.png":
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8)).save(f"set/{name}")
    with pytest.warns(UserWarning, match="leaving out the 1 images beside it"):
        gn.read_dataset("set")
