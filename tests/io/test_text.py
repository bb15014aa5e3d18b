"""CSV files and network descriptions."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpunewton as gn
from gpunewton.io.model_file import describe_network
from gpunewton.io.network_file import parse_config, read_network_file
from gpunewton.io.readers import table
from tests.helpers import CONFIG, NET

PIXELS = np.random.default_rng(0).integers(0, 256, (9, 6))
LABELS = np.arange(9) % 3


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, shape=(2, 3, 1), **options):
        (tmp_path / "data.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return gn.read_dataset(tmp_path / "data.csv", shape=shape, **options)

    return write_and_read


@pytest.mark.filterwarnings("ignore:.*by its values")
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    header=st.sampled_from([None, "label", "Class", "species"]),
    first=st.booleans(),
    names=st.booleans(),
    fractions=st.booleans(),
    delimiter=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    quoted=st.booleans(),
    title=st.sampled_from([None, "Exported images", "Données, 2026", "sep=;"]),
    blank=st.sampled_from([None, "", " "]),
    padded=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_every_way_of_saving_gives_the_clean_result(
    read,
    header,
    first,
    names,
    fractions,
    delimiter,
    decimal,
    quoted,
    title,
    blank,
    padded,
    newline,
    encoding,
):
    pixels = PIXELS / 256 if fractions else PIXELS.astype(np.uint8)
    labels = np.array(["cat", "dog", "sea lion"])[LABELS] if names else LABELS
    rows = [([f"pixel{k}" for k in range(6)], header)] if header else []
    rows += [
        ([str(v).replace(".", decimal) for v in row], str(label))
        for row, label in zip(pixels, labels, strict=True)
    ]
    rows = [[label, *cells] if first else [*cells, label] for cells, label in rows]
    if blank is not None:
        rows[3:3], rows[len(rows) :] = [[blank]], [[blank]]
    rows = [[title], *rows] if title else rows
    rows = [row + [""] * (8 - len(row)) * padded for row in rows]
    lines = [
        delimiter.join(f'"{c}"' if quoted or delimiter in c else c for c in row) for row in rows
    ]
    X, y = read(newline.join(lines).encode(encoding))
    assert (
        X.dtype == pixels.dtype
        and np.array_equal(X.reshape(9, 6), pixels)
        and np.array_equal(y, labels)
    )


def test_no_labels_ids_and_shapes_in_headers(read):
    assert read("a,b,c,d,e,f\n1,2,3,4,5,6\n").y is None
    assert read("9,8,7,6,5,4\n").X.ravel().tolist() == [9, 8, 7, 6, 5, 4]
    X, y = read(",0,1,2,3,4,5,label\n0,9,8,7,6,5,4,007\n")
    assert (X.ravel().tolist(), y.tolist()) == ([9, 8, 7, 6, 5, 4], ["007"])
    assert read("p1,p10,p2,p3,p4,p5,y\n9,4,8,7,6,5,1\n").X.ravel().tolist() == [9, 8, 7, 6, 5, 4]
    assert read("label,1x1,1x2,2x1,2x2\n7,1,2,3,4\n", shape=None).X.shape == (1, 2, 2, 1)


def test_a_label_column_found_by_its_values_is_announced(read):
    text = "0,9,200,7,6,5,3\n0,8,100,6,5,4,7\n"
    with pytest.warns(UserWarning, match="taking the last column"):
        assert read(text).y.tolist() == [3, 7]
    assert read(text, label_column="first").y.tolist() == [0, 0]


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2,3,4,5,kind\n9,8,7,6,5,4,a\n",
        "label,400,450,500,550,600,650\na,9,8,7,6,5,4\n",
        "# label p0 p1 p2 p3 p4 p5\n  a   9 8 7 6 5 4 \n",
        'note,label,a,b,c,d,e,f\n"two\nlines", "a",9,8,7,6,5,4\n',
        'pixels;label\n"[[9 8 7]\n [6 5 4]]";a\n',
    ],
)
def test_headers_and_cells_as_programs_write_them(read, text):
    X, y = read(text)
    assert (X.ravel().tolist(), y.tolist()) == ([9, 8, 7, 6, 5, 4], ["a"])


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (",", ","), (" ", ".")])
def test_numpy_parses_pixels_as_the_plain_way_does(read, monkeypatch, delimiter, mark):
    def refuse(*_):
        raise ValueError

    pixels, labels = PIXELS / 8, [f"no. {k}, b" for k in LABELS]
    text = io.StringIO()
    rows = [[str(value).replace(".", mark) for value in row] for row in pixels]
    csv.writer(text, delimiter=delimiter).writerows(np.c_[rows, labels].tolist())
    monkeypatch.setattr(table, "_BLOCK_CELLS", 20)
    for unused in "_by_cell", "_by_numpy":
        with monkeypatch.context() as patch:
            patch.setattr(table, unused, refuse)
            X, y = read(text.getvalue())
        assert np.array_equal(X.reshape(9, 6), pixels) and y.tolist() == labels


GOOD = "label,a,b,c,d,e,f\n1,9,8,7,6,5,4\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GOOD, {"shape": None}, "give --shape"),
        (GOOD, {"shape": (1, 2, 3)}, "--channel-order"),
        (GOOD, {"shape": (2, 2)}, "7 columns"),
        ("1,9,8,7,6,5,2\n2,9,8,7,6,5,1\n", {}, "--label-column"),
        ("n/a,9,8,7,6,5,2\n70,9,8,7,6,5,1\n200,9,8,7,6,5,1\n", {}, "--label-column"),
        (GOOD + "Total,9,8,7,6,5,4\n", {}, "line 3 is a row of totals"),
        (GOOD + "1,9,8\n", {}, "line 3: its pixel must be a number, not ''"),
        (GOOD + "1,9,x,7,6,5,4\n", {}, "line 3: .* a number, not 'x'"),
        (GOOD + "1,9,,7,6,5,4\n", {}, "line 3: .* a number, not ''"),
        (GOOD + "1,9,nan,7,6,5,4\n", {}, "line 3: .* a number, not 'nan'"),
        (GOOD + ",9,8,7,6,5,4\n", {}, "line 3 has no label"),
        (GOOD + "1,9,8,7,6,5,4,3\n1,9,8,7,6,5,4\n", {}, "line 3 has 8 cells"),
        (GOOD.replace(",", ";") + "1;1,234;8;7;6;5;4\n", {}, "line 3: .*a decimal or thousands"),
        (GOOD.encode("utf-16-be"), {}, "UTF-16 with no byte-order mark"),
        ((GOOD + "кот,1,2,3,4,5,6\n" + GOOD * 99).encode("utf-16-le"), {}, "no byte-order mark"),
        ((GOOD + "é,9,8,7,6,5,4\n").encode("cp1252"), {}, "line 3: .*UTF-8"),
    ],
)
def test_bad_tables(read, text, options, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        read(text, **options)


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode(),
        CONFIG.replace("\n", "\r\n").encode("utf-16"),
        ("% réseau\n%{\nL = 9;\n%}\n" + CONFIG).encode("cp1252"),
        CONFIG.replace("[1,4,5]", "[ 1 4, ...\n 5 ]")
        .replace("[3]", "3")
        .replace("LC", "net_config.LC")
        .encode(),
        json.dumps(describe_network(NET)).encode("utf-8-sig"),
    ],
    ids=range(5),
)
def test_network_files(tmp_path, content):
    (tmp_path / "net").write_bytes(content)
    assert read_network_file(tmp_path / "net").network == NET


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("L = 3", "L = 4", r"L = 4, but LC \+ LF = 3"),
        ("strides = [1,1];", "", "lacks strides"),
        ("[3,3]", "[3]", "wd_filter has 1 values"),
        ("[3,3]", "system('ls')", "line 5: wd_filter must be a whole number"),
        ("strides", "!ls\nstrides", "line 6: expected"),
        ("[2,2]", "[4,4]", "to nothing"),
        ("[3];", "[2000000000];", "too large"),
    ],
)
def test_bad_configs(tmp_path, old, new, message):
    (tmp_path / "net.config").write_text(CONFIG.replace(old, new))
    with pytest.raises(ValueError, match=f"net.config: .*{message}"):
        read_network_file(tmp_path / "net.config")


@settings(max_examples=300)
@given(st.integers(0, len(CONFIG)), st.integers(0, 5), st.text("[];,=%.-0129 \nLx²", max_size=4))
def test_a_damaged_config_is_a_network_or_a_value_error(at, removed, inserted):
    try:
        assert parse_config(CONFIG[:at] + inserted + CONFIG[at + removed :]).size > 0
    except ValueError as error:
        assert "invalid literal" not in str(error)
