"""An image's answer depends neither on the others that come with it, nor on how they were read."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from tests.helpers import assert_close, optional

Y = np.arange(60) % 2
# The second class is the brighter.
LEVELS = np.random.default_rng(0).random((60, 8, 8)) * 60 + 40 + 130 * Y[:, None, None]


def fitted(*data):
    return gn.Classifier([gn.Conv(4, 3, pool=2)], gn.KFAC(2), backend="numpy").fit(*data)


def write(folder, images):
    for number, (image, label) in enumerate(zip(images, Y, strict=False)):
        Path(folder, f"c{label}").mkdir(parents=True, exist_ok=True)
        ending = "tif" if image.dtype.kind == "f" else "png"
        Image.fromarray(image).save(Path(folder, f"c{label}", f"{number:02}.{ending}"))
    return folder


@pytest.mark.parametrize(
    ("images", "bright"),
    [
        ((16 * LEVELS).astype("u2"), 65535),
        (LEVELS.astype("u2"), 1000),
        (LEVELS.astype("i8"), 600),
        (LEVELS / 255, 20),
        (LEVELS, 5000),
    ],
    ids=["12 bits", "bytes in 16 bits", "counts", "floats to 1", "floats to 255"],
)
def test_one_bright_pixel_changes_no_other_answer(images, bright):
    model = fitted(images, Y)
    spotted = images.copy()
    spotted[0, 0, 0] = bright
    assert_close(model.decision_function(spotted)[1:], model.decision_function(images)[1:], 1e-6)


def test_nor_does_it_for_a_model_of_files(tmp_path):
    images = (16 * LEVELS).astype("u2")
    model = fitted(gn.read_dataset(write(tmp_path / "train", images)))
    expected = model.decision_function(images)
    images[0, 0, 0] = 65535
    assert_close(model.decision_function(images)[1:], expected[1:], 1e-6)
    files = gn.read_dataset(write(tmp_path / "new", images[:1]), like=model).X
    assert_close(model.decision_function(files), model.decision_function(images)[:1], 1e-4)
    torch = optional("torch")
    exported = model.to_torch()(torch.tensor(images.astype("f4"))).detach().numpy()
    assert_close(exported[1:, 1] - exported[1:, 0], expected[1:], 1e-4)


@pytest.mark.parametrize(
    "images",
    [
        (LEVELS + 29000).astype("u2"),
        (LEVELS / 10 + 290).astype("f4"),
        (8 * LEVELS - 990).astype("f4"),
    ],
    ids=["thermal", "kelvin", "signed"],
)
@pytest.mark.parametrize("how", [{}, {"shape": (8, 8, 1)}], ids=["plainly", "at its size"])
def test_a_folder_of_deep_files_is_not_judged_by_its_own_range(tmp_path, images, how):
    folder = write(tmp_path, images)
    data = gn.read_dataset(folder, **how)
    model = fitted(data)
    for name in ("c0", "c1"):
        expected = model.decision_function(data.X[data.y == name])
        for options in how, {"like": model}:
            found = model.decision_function(gn.read_dataset(folder / name, **options).X)
            assert_close(found, expected, 1e-3)


def test_files_that_are_warmer_than_the_training_ones_stay_on_its_scale(tmp_path):
    images = (LEVELS + 29000).astype("u2")
    train = gn.read_dataset(write(tmp_path / "train", images))
    images[0, 0, 0] += 400
    new = write(tmp_path / "new", images)
    model = fitted(*train)
    expected = model.decision_function(train.X)[1:]
    for options in {}, {"like": model}:
        assert_close(model.decision_function(gn.read_dataset(new, **options).X)[1:], expected, 1e-3)
    validated = model.fit(*train, validation=tuple(gn.read_dataset(new)))
    assert validated.history_[-1].validation_accuracy > 0.95


def test_read_photos_that_were_divided_by_255_are_taken_as_such(tmp_path):
    X, y = gn.read_dataset(write(tmp_path, LEVELS.astype("u1")), shape=(8, 8, 1))
    model = fitted(X, y)
    in_place = X.astype(float)
    in_place /= 255
    for divided in X / 255, in_place:
        assert_close(model.decision_function(divided), model.decision_function(X), 1e-5)


def test_normalised_photos_of_the_training_type_are_noticed():
    model = fitted(LEVELS / 255, Y)
    with pytest.warns(UserWarning, match="as if they were normalised"):
        model.predict((LEVELS - LEVELS.mean()) / LEVELS.std())
