"""Tables of labels as other programs export them: which table counts, and what each column is."""

import csv
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.data.labels import find_classes
from tests.io import writers

pytestmark = [pytest.mark.usefixtures("files"), pytest.mark.filterwarnings("error")]
NAMES = [f"p{k}.png" for k in range(8)]
SITES = [f"{'north' if k < 4 else 'south'}/{name}" for k, name in enumerate(NAMES)]
PETS = ["cat", "dog", "dog", "cat"] * 2
TAGS = [["cat"], ["dog"], ["cat", "dog"], []] * 2
MARKS = [[1, 0], [0, 1], [1, 1], [0, 0]] * 2


def photos(names):
    for k, name in enumerate(names):
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), k).save(f"set/{name}")


def table(columns, path="labels.csv", delimiter=",", encoding="utf-8"):
    Path("set", path).parent.mkdir(parents=True, exist_ok=True)
    with Path("set", path).open("w", newline="", encoding=encoding) as file:
        rows = zip(*columns.values(), strict=True)
        csv.writer(file, delimiter=delimiter).writerows([list(columns), *rows])


def labels(split="train", **options):
    found = gn.read_dataset("set", split, **options)
    return dict(zip(found.names, found.y.tolist(), strict=True))


def paired(names, values):
    return dict(zip(names, values, strict=True))


@pytest.mark.parametrize("name", ["label", "condition"])
@pytest.mark.parametrize("path", ["metadata.csv", "tables/all.tsv"])
def test_a_table_wins_over_folders_unless_they_are_asked_for(name, path):
    photos(SITES)
    table({"file_name": SITES, name: PETS, "width": [4, 5] * 4}, path)
    assert labels() == paired(SITES, PETS)
    assert labels(label_column="folder") == {name: name[:5] for name in SITES}


@pytest.mark.parametrize(
    "details",
    [{"width": [4, 5] * 4, "height": [5, 4] * 4}, {"text": [f"a photo {k}" for k in range(8)]}, {}],
)
def test_a_table_with_no_labels_leaves_them_to_the_folders(details):
    photos(SITES)
    table({"file": [*SITES[:-1], "gone.png"], **details})
    Path("set/north/boxes.txt").write_text("".join(f"{name} 1 {name[1]}\n" for name in NAMES[:4]))
    Path("set/numbers.txt").write_text("".join(f"{k} {name}\n" for k, name in enumerate(SITES, 1)))
    Path("set/notes.txt").write_text("Some notes\non this set:\np2.png was taken on two days\n")
    with pytest.warns(UserWarning, match=r"left out 1 files .* such as set/north/boxes.txt"):
        assert labels() == {name: name[:5] for name in SITES}


def test_folders_and_tables_that_leave_two_readings():
    photos(SITES)
    table({"file": SITES[:2], "label": PETS[:2]})
    with pytest.warns(UserWarning, match="lists too few of the images"):
        assert set(labels().values()) == {"north", "south"}
    table({"file": SITES, "pet": PETS, "mood": ["calm", "wild"] * 4})
    with pytest.raises(ValueError, match=r"pet, mood; give --label-column NAME.*column folder"):
        labels()
    Path("set/labels.csv").unlink()
    table({"file": SITES, "label": PETS}, "first.csv")
    table({"file": SITES, "label": PETS[::-1]}, "second.csv")
    with pytest.raises(ValueError, match=r"several tables .* give --labels"):
        labels()


@pytest.mark.parametrize("south", ["south", "south/monday"])
def test_a_table_in_each_subfolder(south):
    names = [f"{site}/{name}" for site in ("north", south) for name in NAMES[:4]]
    photos(names)
    table({"file_name": NAMES[:4], "pet": PETS[:4]}, "north/metadata.csv")
    table({"file_name": NAMES[:4], "pet": ["fox"] * 4}, f"{south}/metadata.csv")
    assert labels() == paired(names, PETS[:4] + ["fox"] * 4)
    table({"file_name": NAMES[:4], "pet": ["fox", "", "fox", "fox"]}, f"{south}/metadata.csv")
    with pytest.raises(ValueError, match=f"line 3 of set/{south}/metadata.csv has no label"):
        labels()


def test_of_several_label_columns_one_repeats_the_folders():
    photos(SITES)
    sites = [name[:5] for name in SITES]
    table({"path": SITES, "noisy_labels_50": ["north", "south"] * 4, "noisy_labels_0": sites})
    assert labels() == paired(SITES, sites)
    table({"path": SITES, "site": sites, "pet": PETS})
    with pytest.raises(ValueError, match="site, pet; give --label-column"):
        labels()


def test_measures_beside_class_folders_leave_two_readings():
    photos(SITES)
    latitudes = np.arange(8) + 40.5
    table({"file": SITES, "latitude": latitudes})
    with pytest.raises(ValueError, match=r"latitude; .* or --label-column folder"):
        labels()
    assert labels(task="regress") == paired(SITES, latitudes)


def test_a_coordinate_is_no_label():
    photos(NAMES)
    table({"Image": NAMES, "Finding Labels": PETS, "Spacing[x": [0.1] * 8, "y]": [0.1, 0.2] * 4})
    assert labels() == paired(NAMES, PETS)


@pytest.mark.parametrize("name", ["label", "target"])
def test_a_tag_with_the_name_of_a_label_drops_no_others(name):
    photos(NAMES)
    first, second = np.transpose(MARKS)
    table({"file": NAMES, "cap": first, name: second, "cork": first})
    with pytest.raises(ValueError, match=f"{name}, cap, cork; give --label-column"):
        labels()
    assert gn.read_dataset("set", task="multilabel").columns == ["cap", name, "cork"]
    assert labels(label_column=name) == paired(NAMES, second)


@pytest.mark.parametrize("task", [None, "multilabel"])
@pytest.mark.parametrize("words", [("-1", "1"), ("FALSCH", "WAHR"), ("FAUX", "VRAI")])
def test_other_ways_to_write_no_and_yes(words, task):
    photos(NAMES)
    rows = (f"{name} {words[a]} {words[b]}\n" for name, (a, b) in paired(NAMES, MARKS).items())
    Path("set/attributes.txt").write_text("8\nBald Young\n" + "".join(rows))
    found = gn.read_dataset("set", task=task)
    assert found.columns == ["Bald", "Young"] and found.y.tolist() == MARKS


def test_tables_as_r_writes_them():
    photos(NAMES)
    rows = [f'"{k + 1}" "{name}" "{PETS[k]}" {k % 3}\n' for k, name in enumerate(NAMES)]
    Path("set/pets.txt").write_text(text := '"file" "pet" "age"\n' + "".join(rows))
    assert labels(label_column="pet") == paired(NAMES, PETS)
    Path("set/pets.txt").write_text(text.replace('"dog"', '"NA"', 1))
    assert labels(label_column="pet")["p1.png"] == "NA"
    Path("set/pets.txt").write_text(text.replace('"dog"', "NA", 1))
    with pytest.raises(ValueError, match="line 3 has no label"):
        labels(label_column="pet")


@pytest.mark.parametrize("mark", [" ", ",", ", "])
def test_words_that_recombine_are_tags(mark):
    photos(NAMES[:4])
    tags = [["haze"], ["haze", "road"], ["road", "water"], ["haze", "water"]]
    cells, marks = list(map(mark.join, tags)), [[1, 0, 0], [1, 1, 0], [0, 1, 1], [1, 0, 1]]
    table({"image": NAMES[:4], "tags": cells})
    assert labels() == paired(NAMES[:4], marks)
    table({"image": NAMES[:4], "scene": cells})
    with pytest.raises(ValueError, match="give --task classify or multilabel"):
        labels()
    assert labels(task="classify") == paired(NAMES[:4], cells)


def test_label_studios_full_export():
    def task(k, tags):
        result = [{"id": f"r{k}", "value": {"choices": tags}, "type": "choices"}]
        data = {"image": f"/data/upload/1/0a1b2c3d-{NAMES[k]}"}
        return {"id": k, "annotations": [{"result": result}], "data": data, "updated_by": k % 2}

    photos(NAMES)
    for tags, expected in ([[pet] for pet in PETS], PETS), (TAGS, MARKS):
        Path("set/export.json").write_text(json.dumps(list(map(task, range(8), tags))))
        assert labels() == paired(NAMES, expected)


def test_json_that_maps_names_to_labels():
    photos(NAMES)
    Path("set/labels.json").write_text(json.dumps(paired(NAMES, PETS), indent=2))
    Path("set/settings.json").write_text(json.dumps({"size": 4, "classes": ["cat", "dog"]}))
    assert labels() == paired(NAMES, PETS)


def test_another_cell_tells_namesakes_apart():
    names = ["cat/1.png", "cat/2.png", "dog/1.png", "dog/3.png"]
    photos(names)
    table({"img": [name[4:] for name in names], "classname": [name[:3] for name in names]})
    assert labels() == {name: name[:3] for name in names}


@pytest.mark.parametrize("text", ["0 a\n1 b\n", "ClassId,Name\n0,stop\n1,go\n"])
def test_a_list_of_the_classes_labels_no_numbered_files(text):
    names = [f"{folder}/{k}.png" for folder in "ab" for k in range(2)]
    photos(names)
    Path("set/labels.txt").write_text(text)
    assert labels() == {name: name[0] for name in names}


def test_splits_inside_folders_hold_under_a_table():
    names = [
        f"{site}/{split}/{k}.png" for site in "ab" for split in ("train", "test") for k in "12"
    ]
    photos(names)
    table({"file": names, "label": PETS})
    assert labels() == {name: pet for name, pet in paired(names, PETS).items() if "train" in name}


@pytest.mark.parametrize("lists", [("train", "test"), ("test",)])
@pytest.mark.parametrize("by_table", [False, True])
def test_lists_of_splits(lists, by_table):
    stems = [f"{dish}/{k}" for dish in ("apple pie", "soup") for k in range(4)]
    photos(f"images/{stem}.jpg" for stem in stems)
    parts = {"test": stems[::4], "train": [stem for stem in stems if stem[-1] != "0"]}
    wanted = paired(stems, PETS if by_table else [stem[:-2] for stem in stems])
    table({"id": stems, "label": PETS} if by_table else {"apple pie": ["soup"]}, "meta/labels.txt")
    Path("set/meta/train.json").write_text(json.dumps({"soup": stems[4:]}))
    for split in lists:
        Path(f"set/meta/{split}.txt").write_text("\n".join(parts[split]))
    for split, own in parts.items():
        assert labels(split) == {f"images/{stem}.jpg": wanted[stem] for stem in own}


def test_a_list_of_training_and_validation_images_is_for_training():
    photos(SITES)
    Path("set/train_val_list.txt").write_text("\n".join(SITES[1:]))
    Path("set/test_list.txt").write_text(SITES[0])
    assert list(labels()) == SITES[1:]


def test_an_image_in_two_splits_is_refused():
    photos(SITES)
    Path("set/train.txt").write_text("\n".join(SITES))
    Path("set/val.txt").write_text(SITES[0])
    with pytest.raises(ValueError, match=r"val.txt: line 1: p0.png is in the train split too"):
        labels()


@pytest.mark.parametrize("folders", [("images", "images"), ("train_images", "test_images")])
def test_a_competition_with_a_test_set_that_has_no_labels(folders):
    names = [f"{folders[k > 5]}/{100 + k}.png" for k in range(8)]
    photos(names)
    table({"id_code": range(100, 106), "level": [0, 2, 1] * 2}, "train.csv")
    table({"id_code": [106, 107]}, "test.csv")
    table({"id_code": [106, 107], "level": [0, 0]}, "sample_submission.csv")
    assert list(labels().values()) == [0, 2, 1] * 2
    test = gn.read_dataset("set", "test")
    assert test.y is None and test.X[:, 0, 0, 0].tolist() == [6, 7]


@pytest.mark.parametrize("task", [None, "multilabel"])
@pytest.mark.parametrize("name", ["foot path", "chess set", "rare species", "photo id", "train"])
def test_no_word_in_its_name_drops_a_column_of_marks(name, task):
    photos(NAMES)
    first, second = np.transpose(MARKS)
    table({"filename": NAMES, f" {name}": first, " tree": second, " unused": [0] * 8})
    found = gn.read_dataset("set", task=task)
    assert found.columns == [name, "tree", "unused"] and found.y[:, :2].tolist() == MARKS


@pytest.mark.parametrize("names", [("x", "y"), ("path length", "index"), ("width", "species a")])
def test_no_word_in_its_name_drops_a_column_of_targets(names):
    photos(NAMES)
    values = np.arange(16).reshape(2, 8) + 0.5
    table({"": range(8), "image": NAMES, **paired(names, values)})
    for task in None, "regress":
        assert labels(task=task) == paired(NAMES, values.T.tolist())


@pytest.mark.parametrize(
    "more",
    [
        {"": [5, 3, 9, 0, 1, 7, 2, 4]},
        {"Unnamed: 0": range(8), "patient_id": [1, 1, 2, 2, 3, 3, 4, 4]},
        {"remarks": ["checked"] * 8, "empty": [""] * 8},
        {"taken": [f"2024-05-0{k + 1} 10:00" for k in range(8)], "fold": [0, 1, 2, 3] * 2},
        {"checked": ["x", "", "x", "x"] * 2},
        {"mask_path": NAMES[::-1]},
    ],
)
def test_columns_that_cannot_be_labels(more):
    photos(NAMES)
    table({**more, "image": NAMES, "pet": PETS})
    assert labels() == paired(NAMES, PETS)


def test_marks_of_one_class_a_row():
    photos(NAMES)
    marks = {pet: [own == pet for own in PETS] for pet in ("cat", "dog")}
    table({"image": NAMES, **marks})
    assert labels() == paired(NAMES, PETS)
    table({"image": NAMES, **marks, "grade": [1, 2, 3, 3] * 2})
    with pytest.raises(ValueError, match="cat, dog, grade; give --label-column"):
        labels()
    assert labels(label_column="cat,dog") == paired(NAMES, PETS)


def test_an_index_is_not_taken_for_numbered_files():
    photos(f"{k}.png" for k in range(8))
    ids = [3, 1, 0, 2, 7, 6, 4, 5]
    table({"": range(8), "photo": ids, "label": PETS})
    assert labels() == paired([f"{k}.png" for k in ids], PETS)
    table({"a": range(8), "b": ids, "label": PETS})
    with pytest.raises(
        ValueError, match=r"images may be in any of the columns a, b.*--label-column"
    ):
        labels()
    assert labels(label_column="a") == paired([f"{k}.png" for k in ids], range(8))


@pytest.mark.parametrize("path", ["export.csv", "export.json"])
@pytest.mark.parametrize(
    ("name", "url"),
    [
        ("{}.jpg", "/data/upload/3/0a1b2c3d-{}.jpg"),
        ("my pet ({}).jpg", "/data/upload/3/0a1b2c3d-my_pet_{}.jpg"),
        ("my pet {}.jpg", "/data/local-files/?d=my%20pet%20{}.jpg"),
        ("{}.jpg", "s3://bucket/pets/{}.jpg?version=2"),
    ],
)
def test_label_studio(path, name, url):
    numbers = [4, 8, 1, 3, 2, 7, 5, 6]
    photos(map(name.format, numbers))
    columns = {"annotation_id": range(11, 19), "annotator": [1, 2] * 4, "id": range(1, 9)}
    columns |= {"image": list(map(url.format, numbers)), "pet": PETS}
    columns |= {"lead_time": (np.arange(8) / 7).tolist()}
    table(columns, path)
    if path.endswith(".json"):
        records = [paired(columns, row) for row in zip(*columns.values(), strict=True)]
        Path("set", path).write_text(json.dumps(records, indent=2))
    assert labels() == paired(map(name.format, numbers), PETS)


def test_the_numbers_of_rows_do_not_stand_in_for_missing_files():
    photos(f"{k}.jpg" for k in range(8))
    table({"id": range(8), "image": [f"other{k}.jpg" for k in range(8)], "label": PETS})
    assert gn.read_dataset("set").y is None
    with pytest.raises(ValueError, match=r"no column of .* names its images"):
        labels(labels="set/labels.csv")


@pytest.mark.parametrize("task", [None, "multilabel"])
@pytest.mark.parametrize(
    "spell",
    [
        json.dumps,
        repr,
        tuple,
        np.array,
        lambda tags: f"[{', '.join(tags)}]",
        lambda tags: json.dumps({"choices": tags}) if len(tags) > 1 else "".join(tags),
    ],
)
def test_lists_in_cells(spell, task):
    photos(NAMES)
    table({"image": NAMES, "labels": list(map(spell, TAGS))})
    found = gn.read_dataset("set", task=task)
    assert found.columns == ["cat", "dog"] and found.y.tolist() == MARKS


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["['cat']", '["men\'s, \\u00e9"]'], ["cat", "men's, é"]),
        (["[unknown]", "cat (young)"], ["[unknown]", "cat (young)"]),
        (["sea lion", "sea\u00a0 lion\u200b", "cat"], ["sea lion", "sea lion", "cat"]),
        (["1", "2", "1,5", "2,5", "5"], [1, 2, 1.5, 2.5, 5]),
        (["lion", "sea lion", "sea otter"], ["lion", "sea lion", "sea otter"]),
        (["1", "1 2", "2 3", "1 3"], [[1, 0, 0], [1, 1, 0], [0, 1, 1], [1, 0, 1]]),
        (["[0, 1, 1]", "[1, 0, 0]"], [[0, 1, 1], [1, 0, 0]]),
        (["[0, 2]", "[1, 2]"], [[1, 0, 1], [0, 1, 1]]),
        (["[0.5, 2]", "[1, 2.5]"], [[0.5, 2], [1, 2.5]]),
    ],
)
def test_what_a_cell_means(cells, expected):
    photos(NAMES[: len(cells)])
    table({"image": NAMES[: len(cells)], "label": cells})
    assert list(labels().values()) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,label\np0.png,cat\np1.png,tench, Tinca\np2.png,cat", "line 3 has 3 cells"),
        ('image,label\np0.png,cat\np1.png,"dog\np2.png,cat', "line 3: a quote is opened"),
        ("image,label,label\np0.png,a,b\np1.png,b,a", "columns label; give --label-column"),
        ("image,a,b\np0.png,1,1\np1.png,0,-1", "have both 0 and -1"),
        ("image,label\np0.png,a\np1.png,#N/A", "line 3 has no label"),
        ("image,label\np0.png,1\np1.png,2\np2.png,NA", "line 4: .* a number, not 'NA'"),
        ("image,label\np0.png,1.5\np1.png,2\np2.png,c. 3", "line 4: .* a number, not 'c. 3'"),
        ("image,label\np0.png,a\np1.png,b\nTotal,2", "line 4: 'Total' is no image here"),
        ('image,label\np0.png,"[{""x"": 1, ""y"": 2}]"', "is no list of labels"),
        ("image,label\np0.png,a\np1.png,b".encode("utf-16-le"), "UTF-16 with no byte-order mark"),
        ("image,label\np0.png,a\né.png,b".encode("cp1252"), "line 3: .* as UTF-8"),
    ],
)
def test_an_error_names_the_cause(text, message):
    photos(NAMES[:3])
    Path("set/labels.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(ValueError, match=f"labels.csv: .*{message}"):
        labels()


def test_a_damaged_json_export_is_not_passed_over():
    photos(SITES)
    Path("set/export.json").write_text('// exported\n[{"image": "p0.png", "label": "cat"}]')
    with pytest.raises(ValueError, match=r"export.json: line 1 is not JSON"):
        labels()


def test_labels_that_differ_in_case_are_pointed_out():
    photos(NAMES[:4])
    table({"image": NAMES[:4], "label": ["cat", "Cat", "a", "A"]})
    X, y = gn.read_dataset("set")
    with pytest.warns(UserWarning, match="Cat, cat are two classes") as said:
        assert len(find_classes([y])) == len(X)
    assert len(said) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "head", ["", "sep=;\nBild;Größe\n", "Liste;\nvon;Ana\n\nBild;Größe\n", "Daten;Daten\nBild;kg\n"]
)
def test_a_european_spreadsheet(head, encoding):
    photos(["IMG 1.png", "IMG 2.png"])
    text = head + "IMG 1.png;1.250,5\n;\nIMG 2.png;3,25\n;\n"
    Path("set/labels.csv").write_text(text, encoding, newline="\r\n")
    assert labels(task="regress") == {"IMG 1.png": 1250.5, "IMG 2.png": 3.25}


def test_metadata_in_parquet():
    photos(SITES)
    pq.write_table(pa.table({"file_name": SITES, "label": PETS}), "set/metadata.parquet")
    assert labels() == paired(SITES, PETS)


@pytest.mark.parametrize("encoded", [True, False])
@pytest.mark.parametrize(
    ("values", "feature"),
    [
        (TAGS, None),
        ([[0], [1], [0, 1], []] * 2, {"feature": {"names": ["cat", "dog"]}}),
        ([[0], [1], [0, 1], []] * 2, [{"names": ["cat", "dog"]}]),
        (MARKS, None),
    ],
)
def test_lists_of_labels_in_parquet(values, feature, encoded):
    images = np.arange(8 * 16, dtype=np.uint8).reshape(8, 4, 4)
    cells = list(map(writers.picture, images)) if encoded else images.tolist()
    notes = {"huggingface": json.dumps({"info": {"features": {"seen": feature}}})}
    columns = {"id": range(8), "image": cells, "seen": values}
    pq.write_table(pa.table(columns).replace_schema_metadata(notes), "set.parquet")
    found = gn.read_dataset("set.parquet")
    assert np.array_equal(found.X[..., 0], images) and found.y.tolist() == MARKS
    assert found.columns == (["0", "1"] if values is MARKS else ["cat", "dog"])


def test_a_column_a_pixel_in_parquet():
    columns = {"id": [7, 8], "p10": [4, 8], "p1": [1, 5], "p2": [2, 6], "p3": [3, 7], "age": [9, 9]}
    pq.write_table(pa.table(columns), "set.parquet")
    X, y = gn.read_dataset("set.parquet", shape=(2, 2, 1))
    assert X.ravel().tolist() == list(range(1, 9)) and y.tolist() == [9, 9]
