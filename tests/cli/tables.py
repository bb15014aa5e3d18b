"""What the tests of commands share."""

import csv
from pathlib import Path

from PIL import Image

from tests.helpers import bars

X, Y = bars()
TRAIN = "train data.npz --net net.config --out model --backend cpu -C 1"
SMALL = "--out model --backend cpu --solver kfac --preprocess scale"


def table(header, rows, name="labels.csv", images=X):
    Path("photos").mkdir(exist_ok=True)
    for k, image in enumerate(images):
        Image.fromarray(image).save(f"photos/{k:02}.png")
    with Path("photos", name).open("w", newline="") as file:
        csv.writer(file).writerows([["file", *header], *([f"{k:02}.png", *row] for k, row in rows)])


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))
