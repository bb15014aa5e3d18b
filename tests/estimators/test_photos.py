"""A photo means the same at every depth, and is resized alike wherever it comes in."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpunewton as gn
from gpunewton.engine import account
from gpunewton.estimators import pretrained
from gpunewton.interop import hub, timm_models
from tests.helpers import ROOT, assert_close, optional
from tests.tiny_resnet import head, publish

pytestmark = pytest.mark.usefixtures("files")
RNG = np.random.default_rng(0)
Y = np.arange(24) % 2
X = RNG.integers(0, 150, (24, 20, 30, 3)).astype(np.uint8)
X[Y == 1, :, :, 0] += 105
DEPTHS = {
    "unit": lambda x: x / 255,
    "noisy unit": lambda x: np.where(np.arange(3) + x == 255, 1.04, x / 255).astype("f4"),
    "16 bits": lambda x: x.astype("u2") * 257,
    "16 bits as floats": lambda x: x * 257.0,
    "12 bits": lambda x: np.rint(x * (4095 / 255)).astype("u2"),
    "12 bits as floats": lambda x: x * np.float32(4095 / 255),
    "wide integers": lambda x: x.astype("i8"),
    "floats": lambda x: x.astype("f4"),
}


def write_folder(images, name="photos", suffix="png"):
    for number, image in enumerate(images):
        path = Path(name, f"c{Y[number]}", f"{number:02}.{suffix}")
        path.parent.mkdir(parents=True, exist_ok=True)
        if suffix == "tif":
            tifffile.imwrite(path, image, photometric="rgb")
        else:
            Image.fromarray(image).save(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("depth", DEPTHS)
def test_every_depth_is_the_same_photo_at_fit_and_at_predict(depth):
    deep = DEPTHS[depth](X)
    expected = head(backend="cpu").fit(X, Y).predict_proba(X)
    for trained_on, given in (X, deep), (deep, X), (deep, deep):
        found = head(backend="cpu").fit(trained_on, Y).predict_proba(given)
        assert np.abs(found - expected).max() < 0.02


RANGES = {
    "10 bits": lambda x: np.rint(x * (1023 / 255)).astype("u2"),
    "12 bits": DEPTHS["12 bits"],
    "14 bits": lambda x: np.rint(x * (16383 / 255)).astype("u2"),
    "16 bits": DEPTHS["16 bits"],
    "a thermal camera's": lambda x: 29000 + x.astype("u2") * 8,
    "signed": lambda x: x.astype("i2") * 200 - 25500,
    "24 bits": lambda x: x.astype("u4") * 65793,
    "faint floats": lambda x: x / np.float32(1e5),
    "reflectances": lambda x: x * np.float32(10000 / 255),
    "kelvins": lambda x: 290 + x / np.float32(16),
}


def probabilities(run, arguments):
    rows = [line.split(",") for line in run(f"predict {arguments} --proba").out.splitlines()[1:]]
    rows.sort(key=lambda row: Path(row[0]).name)
    return np.array(rows)[:, 2:].astype(float)


@pytest.mark.filterwarnings("ignore:.*normalised already")
@pytest.mark.parametrize("source", ["files", "an array", "what read_dataset gave"])
@pytest.mark.parametrize("depth", RANGES)
def test_any_range_trains_as_bytes_do_and_a_dark_photo_alone_stays_dark(run, depth, source):
    photos = X.copy()
    photos[0] //= 20
    photos[1, :2, :2] = 255
    deep = RANGES[depth](photos)
    write_folder(deep, suffix="tif")
    if source == "an array":
        model = head().fit(deep, Y)
    else:
        data = gn.read_dataset("photos")
        model = head().fit(data) if source == "files" else head().fit(data.X, data.y)
    model.save("model")
    model = gn.load("model")
    expected = head().fit(photos, Y).predict_proba(photos)
    alone = gn.read_dataset("photos/c0/00.tif", like=model)
    answers = [
        probabilities(run, "model photos"),
        probabilities(run, "model photos/c0/00.tif"),
        model.predict_proba(deep),
        model.predict_proba(photos),
        model.predict_proba(alone.X),
    ]
    if deep.dtype.kind != "f" or deep[0].max() > 255 or deep.max() < 255 or source == "an array":
        answers.append(model.predict_proba(deep[:1]))
    for found in answers:
        assert np.abs(found - expected[: len(found)]).max() < 0.02


@pytest.mark.parametrize("depth", ["unit", "12 bits", "16 bits"])
def test_a_network_from_scratch_takes_its_photos_as_files_too(run, depth):
    deep = DEPTHS[depth](X)
    write_folder(deep, suffix="tif")
    write_folder(X, "bytes")
    model = gn.Classifier([gn.AvgPool(10)], gn.Newton(3), loss="cross_entropy", backend="numpy")
    model.fit(deep, Y).save("model")
    for folder in "photos", "bytes":
        found = probabilities(run, f"model {folder}")
        assert np.abs(found - model.predict_proba(deep)).max() < 0.01


def test_floats_that_are_no_photos_are_read_from_files_as_they_are(run):
    values = (X - np.float32(128)) * 1000
    write_folder(values, suffix="tif")
    model = gn.Classifier([gn.AvgPool(10)], gn.Newton(3), loss="cross_entropy", backend="numpy")
    model.fit(values, Y).save("model")
    assert_close(probabilities(run, "model photos"), model.predict_proba(values), 1e-6)


@pytest.mark.parametrize("resize", [None, "crop"])
@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_files_and_arrays_of_any_size_get_one_answer(run, suffix, resize):
    write_folder(X.repeat(5, axis=1).repeat(7, axis=2), suffix=suffix)
    publish(crop_pct=0.8, interpolation="bicubic")
    option = f"--resize {resize}" if resize else ""
    run(f"train photos --pretrained ./tiny --trainable head -C 1 --out model {option}")
    model = gn.load("model")
    expected = probabilities(run, "model photos")[np.argsort(Y, kind="stable")]
    for how in {}, {"shape": (16, 16, 3), "resize": resize}, {"like": model}:
        assert_close(model.predict_proba(gn.read_dataset("photos", **how).X), expected, 1e-6)


@pytest.mark.parametrize("turned", [False, True])
def test_a_new_model_sees_the_ends_of_a_long_photo(turned):
    photos = np.random.default_rng(0).integers(100, 120, (48, 16, 64, 3), np.uint8)
    labels = np.arange(48) % 2
    photos[np.arange(48), :, :8, labels] = 255
    photos = photos.swapaxes(1, 2) if turned else photos
    assert head().fit(photos[:24], labels[:24]).score(photos[24:], labels[24:]) == 1


@pytest.mark.parametrize("form", ["absolute", "like a hub's name", "a Path", "bare", "a model"])
def test_a_model_file_keeps_no_path(form):
    head().fit(X, Y).save("secret.safetensors")
    Path("secret").mkdir()
    Path("secret/net").symlink_to(Path("tiny").resolve())
    Path("secret-net").symlink_to("tiny")
    source = {
        "absolute": str(Path("secret/net").absolute()),
        "like a hub's name": "secret/net",
        "a Path": Path("secret/net"),
        "bare": "secret-net",
        "a model": "secret.safetensors",
    }[form]
    head().set_params(pretrained=source).fit(X, Y).save("model")
    gn.load("model").set_params(warm_start=True).fit(X, Y).save("again")
    for name in "model", "again":
        content = Path(name).read_bytes()
        assert b"secret" not in content and bytes(Path.cwd()) not in content
    with pytest.raises(ValueError, match="set pretrained= again"):
        gn.load("model").fit(X, Y)


def test_a_published_name_is_kept():
    for name in "resnet18", "timm/resnet50.a1_in1k", "convnext_tiny.fb_in1k":
        assert pretrained.described(name) == name


@pytest.mark.parametrize("depth", ["unit", "floats", "12 bits", "16 bits"])
def test_a_photo_that_was_bytes_once_is_resized_as_they_are(run, depth):
    model = head().fit(X, Y)
    model.save("model")
    write_folder(DEPTHS[depth](X), suffix="tif")
    for found in model.predict_proba(DEPTHS[depth](X)), probabilities(run, "model photos"):
        assert_close(found, model.predict_proba(X), 1e-5)


def test_the_range_is_decided_on_the_gpu_too(cupy):
    model = head(backend="cuda").fit(X[:8, :16, :16], Y[:8])
    on_device = cupy.asarray(X[:, :16, :16] / 255)
    assert_close(model.predict_proba(on_device), model.predict_proba(X[:, :16, :16]), 1e-5)


def test_the_validation_set_has_a_range_of_its_own():
    def scores(images):
        model = head().fit(X[:12], Y[:12], validation=(images, Y[12:]))
        return [record.validation_accuracy for record in model.history_]

    assert scores(X[12:] / 255) == scores(X[12:]) and max(scores(X[12:])) == 1


def test_photos_that_are_normalised_already_are_reported():
    normalised = (X / 255 - 0.5) / 0.2
    with pytest.warns(UserWarning, match="normalised already"):
        head().fit(normalised, Y)
    with pytest.warns(UserWarning, match="normalised already"):
        head().fit(X, Y).predict(normalised)


def test_with_no_preprocessing_the_values_are_used_as_they_are():
    model = head(preprocess="none", dtype="float64").fit(X[:, :16, :16] / 100, Y)
    f = gn.Objective(model.network_, X[:, :16, :16] / 100, Y, dtype="float64", backend="numpy")
    outputs = f.outputs(model.theta_)
    assert_close(model.decision_function(X[:, :16, :16] / 100), outputs[:, 1] - outputs[:, 0], 1e-9)


def test_files_of_floats_are_scaled_once_for_the_set(run):
    noisy = X / np.float32(255)
    noisy[3, 0, 0] = 1.1
    write_folder(noisy, "floats", "tif")
    write_folder(X)
    assert np.abs(gn.read_dataset("floats").X - gn.read_dataset("photos").X)[:, 1:].max() < 1e-4
    write_folder(X.astype("f4"), "to-255", "tif")
    assert np.array_equal(gn.read_dataset("to-255").X, gn.read_dataset("photos").X)
    publish()
    run("train photos --pretrained ./tiny --trainable head --out model")
    for folder in "floats", "to-255":
        assert json.loads(run(f"evaluate model {folder} --json").out)["accuracy"] == 1


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("bands", [1, 3])
def test_a_deep_png_is_turned_as_a_shallow_one_is(orientation, bands):
    import struct
    import zlib

    imagecodecs = optional("imagecodecs")
    exif = Image.Exif()
    exif[0x0112] = orientation
    chunk = b"eXIf" + exif.tobytes()[6:]
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    image = X[0, :, :, :bands]
    for name, pixels in ("8.png", image), ("16.png", image.astype("u2") * 257):
        encoded = imagecodecs.png_encode(np.ascontiguousarray(pixels.squeeze()))
        Path(name).write_bytes(encoded[:33] + chunk + encoded[33:])
    assert np.array_equal(gn.read_dataset("16.png").X, gn.read_dataset("8.png").X)
    assert gn.read_dataset("8.png").X.shape[1] == (30 if orientation > 4 else 20)


@pytest.mark.parametrize("shape", [(16, 16, 3), (20, 30, 3), (20, 30, 1), (20, 30, 4)])
def test_one_photo_is_not_a_batch_of_rows(shape):
    with pytest.raises(ValueError, match=r"one image with no batch axis; pass X\[None\]"):
        head().fit(X, Y).predict(np.zeros(shape, np.uint8))


@pytest.mark.parametrize("resize", ["stretch", "crop"])
def test_a_model_resizes_as_its_training_photos_were(run, resize):
    write_folder(X)
    images, labels = gn.read_dataset("photos", shape=(16, 16, 3), resize=resize)
    model = head().fit(images[::-1] / 255, labels[::-1])
    model.save("model")
    rows = [line.split(",") for line in run("predict model photos --proba").out.splitlines()[1:]]
    assert_close(np.array(rows)[:, 2:].astype(float), model.predict_proba(images), 1e-6)
    assert_close(
        model.predict_proba(X[np.argsort(Y, kind="stable")]), model.predict_proba(images), 1e-6
    )
    assert type(images.mean()) is np.float64


@pytest.mark.parametrize(
    ("config", "inputs", "message"),
    [
        ({"model_args": {"output_stride": 8}}, {}, "output_stride=8"),
        ({"global_pool": "catavgmax"}, {}, "global_pool='catavgmax'"),
    ],
)
def test_what_a_config_says_is_not_ignored(monkeypatch, config, inputs, message):
    monkeypatch.setattr(timm_models, "is_installed", lambda: False)
    publish(config, **inputs)
    with pytest.raises(ValueError, match=message):
        pretrained.fetch("./tiny")


def test_a_damaged_download_is_fetched_again_or_named(monkeypatch):
    publish()
    whole = Path("tiny/model.safetensors").read_bytes()
    is_online = False

    def download(_name, file, again=False):
        if again and not is_online:
            raise OSError("there is no connection")
        if again:
            Path("tiny", file).write_bytes(whole)
        return Path("tiny", file)

    monkeypatch.setattr(hub, "download", download)
    Path("tiny/model.safetensors").write_bytes(whole[:-9])
    with pytest.raises(OSError, match=r"tiny/model.safetensors is damaged.*remove it"):
        pretrained.fetch("some/name")
    is_online = True
    assert pretrained.fetch("some/name").network.size > 0


@pytest.mark.parametrize("name", ["share", "crop", "stretch"])
def test_a_stored_model_reads_photos_as_its_release_did(run, name):
    """The photos are large JPEGs, deep files, and white strokes on a clear ground."""
    optional("imagecodecs")
    stored = ROOT / "tests/stored/v3-photos"
    expected = np.array(json.loads((stored / "expected.json").read_text())[name])
    model = gn.load(stored / f"{name}.safetensors")
    model.save("again")
    assert_close(probabilities(run, f"again {stored}/photos"), expected, 1e-5)
    images = gn.read_dataset(stored / "photos", like=model).X
    assert_close(model.predict_proba(images), expected, 1e-5)


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_the_commands_stream_their_photos(run, monkeypatch, command):
    monkeypatch.setattr(account, "_PIECE_BYTES", 2**20)
    photos = RNG.integers(0, 256, (2, 96, 96, 3), np.uint8)
    gn.Classifier([gn.AvgPool(24)], gn.Newton(0)).fit(photos, ["c0", "c1"]).save("model")
    peaks = []
    for count in (20, 20, 200):
        folder = Path(f"set{len(peaks)}")
        write_folder(photos, folder)
        for number in range(2, count):
            (folder / f"c0/{number}.png").hardlink_to(folder / "c0/00.png")
        tracemalloc.start()
        run(f"{command} model {folder}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 180 * photos[0].nbytes / 4
