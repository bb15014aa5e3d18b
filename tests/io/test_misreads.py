"""Files that are easy to read wrongly with no error."""

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from sklearn.datasets import dump_svmlight_file

import gpunewton as gn
from tests.io import writers

RNG = np.random.default_rng(0)
GREY = RNG.integers(1, 256, (6, 5, 4), dtype=np.uint8)
DEEP = RNG.integers(0, 2**16, (7, 6, 4), dtype=np.uint16)
SIGNED = DEEP[..., :1].view(np.int16)
ROWS, Y = GREY.reshape(6, -1), np.array([0, 1, 2, 0, 1, 2], np.uint8)


def check(found):
    assert np.array_equal(found.X[..., 0], GREY) and np.array_equal(found.y, Y)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (DEEP[..., :3], {"photometric": "rgb"}, DEEP[..., :3] / 257),
        (
            DEEP[..., :3].transpose(2, 0, 1),
            {"photometric": "rgb", "planarconfig": "separate"},
            DEEP[..., :3] / 257,
        ),
        (DEEP, {"photometric": "minisblack", "planarconfig": "contig"}, DEEP / 257),
        (DEEP, {"photometric": "rgb", "extrasamples": ["unspecified"]}, DEEP / 257),
        (SIGNED[..., 0], {}, 255 * (SIGNED - float(SIGNED.min())) / np.ptp(SIGNED * 1.0)),
        (DEEP[..., 0], {"photometric": "miniswhite"}, 255 - DEEP[..., :1] / 257),
        (DEEP[..., 0], {"byteorder": ">", "compression": "lzw"}, DEEP[..., :1] / 257),
    ],
    ids=["colour", "planar", "bands", "rgb and infrared", "signed", "white is zero", "packed"],
)
def test_tiff_pixels(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    np.testing.assert_allclose(gn.read_dataset(tmp_path / "a.tif").X[0], expected, atol=1e-4)


def test_a_tiff_of_several_pages_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, photometric="minisblack")
    with pytest.raises(ValueError, match="several pages"):
        gn.read_dataset(tmp_path / "a.tif")


def test_deep_colour_keeps_its_precision(tmp_path):
    colour = DEEP[..., :3].copy()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(colour))
    (tmp_path / "b.ppm").write_bytes(b"P6 6 7 65535\n" + colour.astype(">u2").tobytes())
    np.testing.assert_allclose(gn.read_dataset(tmp_path).X, [colour / 257] * 2, atol=1e-4)


@pytest.mark.parametrize("kind", ["avif", "heif"])
def test_phone_photos(tmp_path, kind):
    import pillow_heif

    pillow_heif.register_heif_opener()
    image = np.full((32, 48, 3), (200, 90, 30), np.uint8)
    (tmp_path / "photo").write_bytes(writers.picture(image, kind, quality=95))
    np.testing.assert_allclose(gn.read_dataset(tmp_path / "photo").X[0], image, atol=4)


@pytest.mark.parametrize(("content", "name"), [(bytes(128) + b"DICM", "DICOM"), (b"%PDF-1", "PDF")])
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    (tmp_path / "scan").write_bytes(content)
    for path in (tmp_path, tmp_path / "scan"):
        with pytest.raises(ValueError, match=f"in {name} format"):
            gn.read_dataset(path)


def test_emnist_is_turned_upright(tmp_path):
    (tmp_path / "emnist-digits-train-images-idx3-ubyte").write_bytes(writers.idx(GREY.mT))
    (tmp_path / "emnist-digits-train-labels-idx1-ubyte").write_bytes(writers.idx(Y))
    check(gn.read_dataset(tmp_path))


def test_qmnist(tmp_path):
    (tmp_path / "qmnist-train-images-idx3-ubyte").write_bytes(writers.idx(GREY))
    labels = np.c_[Y, RNG.integers(99, size=(6, 7))].astype(np.int32)
    (tmp_path / "qmnist-train-labels-idx2-int").write_bytes(writers.idx(labels))
    check(gn.read_dataset(tmp_path))


def test_kmnist(tmp_path):
    for split, count in (("train", 6), ("test", 2)):
        np.savez(tmp_path / f"kmnist-{split}-imgs.npz", GREY[:count])
        np.savez(tmp_path / f"kmnist-{split}-labels.npz", Y[:count])
    check(gn.read_dataset(tmp_path))
    check(gn.read_dataset(tmp_path / "kmnist-train-imgs.npz"))


def test_images_along_the_last_axis(tmp_path):
    last = np.moveaxis(GREY, 0, -1)
    scipy.io.savemat(tmp_path / "a.mat", {"images": last, "labels": Y})
    writers.matlab73(tmp_path / "b.mat", X=last[:, :, None], y=Y[None])
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["X"], file["y"] = last, Y
    for path in tmp_path.iterdir():
        check(gn.read_dataset(path))


def test_an_ambiguous_axis_is_asked_for(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": GREY[:4], "y": Y[:4]})
    with pytest.raises(ValueError, match="give --image-axis"):
        gn.read_dataset(tmp_path / "a.mat")
    found = gn.read_dataset(tmp_path / "a.mat", image_axis="last")
    assert np.array_equal(found.X[..., 0], np.moveaxis(GREY[:4], -1, 0))


def test_hdf5_with_a_group_a_split(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for split, count in (("train", 3), ("valid", 6), ("test", 2)):
            file[f"{split}/images"], file[f"{split}/labels"] = GREY[:count], Y[:count]
    check(gn.read_dataset(tmp_path / "a.h5", "validation"))


@pytest.mark.parametrize("zero_based", [True, False])
def test_a_libsvm_file_takes_its_base_from_its_other_split(tmp_path, zero_based):
    blank_corners = ROWS * (np.arange(20) % 19 > 0)
    for name, rows in (("digits", ROWS), ("digits.t", blank_corners)):
        dump_svmlight_file(rows * 1.0, Y * 1.0, str(tmp_path / name), zero_based=zero_based)
    found = gn.read_dataset(tmp_path / "digits.t", shape=(5, 4, 1))
    assert np.array_equal(found.X.reshape(6, -1), blank_corners)


def test_libsvm_rows_are_not_padded_in_silence(tmp_path):
    (tmp_path / "rows").write_bytes(writers.libsvm(ROWS, Y))
    with pytest.warns(UserWarning, match="only 20 values, and are padded"):
        gn.read_dataset(tmp_path / "rows", shape=(6, 6, 1))


def table(path, header, rows):
    path.write_text("\n".join(",".join(map(str, row)) for row in [header, *rows]))
    return gn.read_dataset(path, shape=(5, 4, 1))


PIXELS = [f"p{k}" for k in range(20)]


@pytest.mark.parametrize(
    ("word", "values"),
    [
        ("Average", ROWS.mean(0).round(2)),
        ("Summe", ROWS.sum(0)),
        ("最大", ROWS.max(0)),
        (6, ROWS.sum(0)),
    ],
)
def test_a_closing_row_is_known_by_its_values(tmp_path, word, values):
    with pytest.raises(ValueError, match="line 8 is a row of"):
        table(tmp_path / "a.csv", ["label", *PIXELS], [*np.c_[Y, ROWS], [word, *values]])


def test_the_first_of_several_closing_rows_is_found(tmp_path):
    closing = [["Mean", *ROWS.mean(0).round(2)], ["Spread", *np.ptp(ROWS, axis=0)]]
    with pytest.raises(ValueError, match="line 8 is a row of averages"):
        table(tmp_path / "a.csv", ["label", *PIXELS], [*np.c_[Y, ROWS], *closing])


def test_a_class_may_be_called_total(tmp_path):
    rows = [[label, *row] for label, row in zip([*"ababa", "Total"], ROWS, strict=True)]
    assert table(tmp_path / "a.csv", ["label", *PIXELS], rows).y[-1] == "Total"


def test_a_further_text_column(tmp_path):
    rows = [[f"by {'xy'[k % 2]}", *row] for k, row in enumerate(np.c_[Y, ROWS])]
    check(table(tmp_path / "a.csv", ["note", "label", *PIXELS], rows))


def test_all_pixels_in_one_cell(tmp_path):
    rows = [[y, " ".join(map(str, row)), "Training"] for y, row in zip(Y, ROWS, strict=True)]
    check(
        table(
            tmp_path / "a.csv",
            ["emotion", "pixels", "Usage"],
            [*rows, [*rows[0][:2], "PublicTest"]],
        )
    )
