"""Small data, under the names by which the manual's examples look for a user's."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.io import savemat

import gpunewton as gn
from gpunewton.cli.demo import DATA
from tests.helpers import ROOT, bars
from tests.io.writers import image_folder

MATERIALS = "cardboard", "glass", "metal", "paper", "plastic", "trash"
PRETRAINED = "pretrained.safetensors"


def _demo(split, count):
    X, y = gn.read_dataset(DATA, split)
    return X[:count, :, :, 0], y[:count]


def demo_file():
    (X, y), (T, t) = _demo("train", 200), _demo("test", 100)
    path = DATA.relative_to(ROOT)
    path.parent.mkdir(parents=True)
    np.savez(path, x_train=X, y_train=y, x_test=T, y_test=t)


def photos_of_bars():
    """And a model of them."""
    X, y = bars(15)
    image_folder(Path("photos"), X, y)
    Image.fromarray(X[0]).save("new-photo.jpg")
    gn.Classifier([], gn.Newton(0), backend="numpy").fit(X, y).save("model.safetensors")


def _save(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)


def photos_of_materials():
    """Each is a kind of garment. A new photo is named for its class."""
    X, y = _demo("train", 400)
    for label, name in zip((0, 1, 5, 7, 8, 4), MATERIALS, strict=True):
        for number, image in enumerate(X[y == label][:13]):
            folder = Path("photos", name) if number < 10 else Path("held-out", name)
            _save(image, (folder if number < 12 else Path("new-photos")) / f"{name}{number}.jpg")
    _save(np.full_like(X[0], 255), Path("new-photos/leaf.jpg"))
    _save(X[y == 1][13], Path("new-photos/glass102.jpg"))
    reviewed = (f"{name}/{name}{number}.jpg,{name}\n" for name in MATERIALS for number in range(9))
    Path("reviewed.csv").write_text("image,label\n" + "".join(reviewed))


def photos_with_tables():
    """And a tiny network to start from."""
    X, y = bars(30)
    image_folder(Path("held-out-photos"), X[15:], y[15:])
    for folder in "faces", "scenes", "new-photos":
        for number, image in enumerate(X):
            _save(image, Path(folder, f"{number}.png"))
    ages = (f"{number}.png,{20.5 + 10 * label}\n" for number, label in enumerate(y))
    Path("ages.csv").write_text("file,age\n" + "".join(ages))
    tags = (f"{number}.png,{label % 2},{min(label, 1)}\n" for number, label in enumerate(y))
    Path("tags.csv").write_text("file,sea,sky\n" + "".join(tags))
    gn.Classifier([gn.Conv(4, 3, pool=2)], gn.KFAC(1), backend="numpy").fit(X, y).save(PRETRAINED)


def mnist():
    """As a folder, and in the layout of simpleNN's demo."""
    for split, file in ("train", "mnist-demo.mat"), ("test", "mnist-demo.t.mat"):
        X, y = _demo(split, 40)
        image_folder(Path("MNIST_FOLDER", split), X, y)
        savemat(file, {"Z": X.reshape(len(X), -1), "y": y[:, None]})
