import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpunewton as gn
from tests.helpers import optional
from tests.io.writers import image_folder

GREY = np.random.default_rng(0).integers(0, 256, (6, 8), dtype=np.uint8)
COLOUR = np.stack([GREY, GREY[::-1], 255 - GREY], axis=2)


def save(path, image, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(path, **options)
    return path


def test_every_format_and_mode_among_strays(tmp_path):
    palette = Image.fromarray(np.arange(48, dtype=np.uint8).reshape(6, 8)).convert("P")
    palette.putpalette(COLOUR.tobytes())
    save(tmp_path / "chat/a.PNG", COLOUR)
    save(tmp_path / "chat/b.bmp", COLOUR)
    save(tmp_path / "chat/c.tiff", np.dstack([COLOUR, np.full((6, 8), 255, np.uint8)]))
    save(tmp_path / "chat/deeper/d.webp", COLOUR, lossless=True)
    save(tmp_path / "猫/no-ending", palette, format="PNG")
    save(tmp_path / "猫/x.png", GREY)
    save(tmp_path / "猫/y.png", GREY.astype(np.uint16) * 257)
    save(tmp_path / "猫/z.tif", GREY.astype(np.uint16) * 257)
    for stray in (".DS_Store", "chat/Thumbs.db", "chat/._a.png", "README.txt", "labels.csv"):
        (tmp_path / stray).write_bytes(b"stray")
    (tmp_path / "chat/loop").symlink_to(tmp_path)
    found = gn.read_dataset(tmp_path)
    assert found.y.tolist() == ["chat"] * 4 + ["猫"] * 4 and found.names[3] == "chat/deeper/d.webp"
    assert found.X.dtype == np.uint8
    assert (found.X[:5] == COLOUR).all() and (found.X[5:] == GREY[..., None]).all()


def test_sixteen_bits_are_kept_and_a_clear_picture_is_white(tmp_path):
    deep = GREY.astype(np.uint16) * 200 + 1
    assert np.allclose(gn.read_dataset(save(tmp_path / "a.png", deep)).X[0, ..., 0] * 257, deep)
    assert (gn.read_dataset(save(tmp_path / "b.png", np.zeros((2, 2, 4), np.uint8))).X == 255).all()


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
@pytest.mark.parametrize("suffix", ["png", "tif", "pgm"])
def test_fewer_bits_in_a_file_of_16_fill_the_range(tmp_path, suffix, bits):
    pair = np.stack([np.maximum(GREY, 255 * np.eye(6, 8)), GREY // 40])
    for name, image in zip("ab", pair, strict=True):
        save(tmp_path / f"{name}.{suffix}", np.rint(image / 255 * (2**bits - 1)).astype("u2"))
    assert np.abs(gn.read_dataset(tmp_path).X[..., 0] - pair).max() < 0.2


def test_each_kind_of_file_in_a_folder_has_its_own_range(tmp_path):
    save(tmp_path / "a.png", GREY)
    save(tmp_path / "b.png", np.rint(GREY * (4095 / 255)).astype("u2"))
    save(tmp_path / "c.tif", GREY / np.float32(255))
    assert np.abs(gn.read_dataset(tmp_path).X[..., 0] - GREY).max() < 0.1


def drawing(*colours):
    """A thin stroke of each colour, but for a blot of the first. What is clear hides noise."""
    image = np.random.default_rng(0).integers(0, 256, (24, 24, 4), np.uint8)
    image[..., 3] = 0
    image[12:23, 1:23] = *colours[0], 255
    for number, colour in enumerate(colours):
        image[1 + 3 * number, 2:20] = *colour, 255
    return image


WHITE, BLACK, MIDDLE = (255,) * 3, (0,) * 3, (128,) * 3


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("form", ["png", "webp", "tif", "palette", "16 bits", "floats"])
@pytest.mark.parametrize(
    "colours",
    [[WHITE], [BLACK], [MIDDLE], [(255, 255, 0)], [(0, 0, 255)], [BLACK, WHITE, MIDDLE]],
    ids=str,
)
def test_every_stroke_on_a_clear_ground_shows(tmp_path, colours, form, channels):
    image = drawing(*colours)
    if form == "palette":
        image[image[..., 3] == 0] = 0
        save(tmp_path / "a.png", Image.fromarray(image).quantize())
    elif form == "16 bits":
        (tmp_path / "a.png").write_bytes(optional("imagecodecs").png_encode(image * np.uint16(257)))
    elif form == "floats":
        unit = image / np.float32(255)
        tifffile.imwrite(tmp_path / "a.tif", unit, photometric="rgb", extrasamples=["unassalpha"])
    else:
        save(tmp_path / f"a.{form}", image, lossless=True)
    found = gn.read_dataset(tmp_path, shape=(24, 24, channels)).X[0].astype(float)
    ground = found[image[..., 3] == 0]
    assert np.ptp(ground) < 0.01
    assert np.abs(found[image[..., 3] > 0] - ground[0]).max(axis=1).min() > 30
    if colours == [BLACK]:
        assert ground.min() > 254.9


@pytest.mark.parametrize(
    "odd",
    [
        struct.pack("<HHI4s", 0x11B, 2, 4, b"300"),  # text for a number
        struct.pack("<HHII", 0x8769, 4, 1, 10**6),  # notes beyond the end
        struct.pack("<HHII", 0x131, 3, 1, 7),  # a number for text
    ],
)
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_an_odd_exif_entry_does_not_spoil_a_photo(tmp_path, suffix, odd):
    turned = struct.pack("<HHII", 0x112, 3, 1, 8)
    exif = b"Exif\0\0II*\0\x08\0\0\0\x02\0" + turned + odd + bytes(4)
    plain = gn.read_dataset(save(tmp_path / f"plain.{suffix}", COLOUR)).X[0]
    found = gn.read_dataset(save(tmp_path / f"odd.{suffix}", COLOUR, exif=exif)).X[0]
    assert np.array_equal(found, np.rot90(plain))


def test_notes_that_are_no_exif_at_all_are_passed_over(tmp_path):
    path = save(tmp_path / "a.png", COLOUR, exif=b"Exif\0\0nonsense")
    assert np.array_equal(gn.read_dataset(path).X[0], COLOUR)


def test_exif_rotation(tmp_path):
    upright = np.kron([[0, 255, 255], [0, 0, 0]], np.ones((8, 8))).astype(np.uint8)
    exif = Image.Exif()
    exif[0x0112] = 6
    X = gn.read_dataset(
        save(tmp_path / "a.JPG", np.rot90(upright).copy(), exif=exif, quality=100)
    ).X
    assert X.shape == (1, 16, 24, 1) and np.abs(X[0, ..., 0].astype(int) - upright).max() <= 2


def test_mixed_sizes_need_a_shape(tmp_path):
    save(tmp_path / "a/1.png", np.full((4, 4), 9, np.uint8))
    save(tmp_path / "b/2.png", np.full((9, 7, 3), 50, np.uint8))
    with pytest.raises(ValueError, match=r"1.png is 4x4 and .*2.png is 9x7; give --shape"):
        gn.read_dataset(tmp_path)
    X = gn.read_dataset(tmp_path, shape=(5, 6, 1)).X
    assert X.shape == (2, 5, 6, 1) and (X[0] == 9).all() and (X[1] == 50).all()


def test_splits_and_a_class_named_train(tmp_path):
    image_folder(tmp_path / "set/train", [GREY] * 3, "aab")
    image_folder(tmp_path / "set/test", [GREY] * 2, "ab")
    assert [len(gn.read_dataset(tmp_path / "set", split).X) for split in ("train", "test")] == [
        3,
        2,
    ]
    vehicles = image_folder(tmp_path / "vehicles", [GREY] * 2, ["bus", "train"])
    assert gn.read_dataset(vehicles).y.tolist() == ["bus", "train"]


def test_files_that_are_left_out_are_reported(tmp_path):
    image_folder(tmp_path, [GREY] * 2, "ab")
    (tmp_path / "a/scan").write_bytes(bytes(128) + b"DICM")
    with pytest.warns(UserWarning, match=r"left out 1 files.*scan, in DICOM format"):
        assert len(gn.read_dataset(tmp_path).X) == 2


def claiming(png, side):
    header = b"IHDR" + struct.pack(">2I", side, side) + png[24:29]
    return png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda png: png[:70], "truncated or corrupt"),
        (lambda png: b"", "truncated or corrupt"),
        (lambda png: claiming(png, 9000), "over the limit"),
        (lambda png: claiming(png, 10**6), "too large"),
    ],
)
def test_a_bad_image_is_named(tmp_path, damage, message):
    path = image_folder(tmp_path, [GREY] * 2, "ab") / "b/001.png"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"001.png: .*{message}"):
        gn.read_dataset(tmp_path)
