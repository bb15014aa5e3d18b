"""Wrote this folder, with the last release of format version 3 on the path. Do not run it again."""

import csv
import json
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from PIL import Image

import gpunewton as gn
from tests.tiny_resnet import publish

HERE = Path(__file__).resolve().parent


def write_photos(rng):
    def blots(height, width):
        small = Image.fromarray(rng.integers(0, 256, (5, 7, 3), np.uint8))
        return small.resize((width, height), Image.Resampling.NEAREST)

    folder = HERE / "photos"
    folder.mkdir()
    blots(135, 190).save(folder / "0.jpg", quality=30)
    blots(40, 21).save(folder / "1.png")
    blots(16, 16).save(folder / "2.png")
    grey = np.asarray(blots(20, 24))[..., 0]
    Image.fromarray(grey * np.uint16(16)).save(folder / "3.png")
    Image.fromarray(np.dstack([np.full((20, 24, 3), 255, np.uint8), grey])).save(folder / "4.png")
    Image.fromarray(grey[:12, :12] / np.float32(255)).save(folder / "5.tif")


def write_models(rng):
    y = np.arange(24) % 2
    for number, label in enumerate(y):
        image = rng.integers(0, 150, (20, 30, 3), np.uint8)
        image[..., label] += 100
        Path(f"set/{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(f"set/{label}/{number}.png")
    publish(crop_pct=0.8, interpolation="bicubic")
    tuned = gn.Classifier(pretrained="./tiny", trainable="head", C=1)
    tuned.fit(gn.read_dataset("set")).save(HERE / "share.safetensors")
    for resize in "crop", "stretch":
        data = gn.read_dataset("set", shape=(16, 16, 3), resize=resize)
        tuned.fit(data).save(HERE / f"{resize}.safetensors")


def answers(name):
    line = "-m", "gpunewton", "predict", HERE / f"{name}.safetensors", HERE / "photos", "--proba"
    rows = csv.reader(subprocess.check_output([sys.executable, *line], text=True).splitlines()[1:])
    return [list(map(float, row[2:])) for row in rows]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_photos(np.random.default_rng(0))
        write_models(np.random.default_rng(1))
        expected = {name: answers(name) for name in ("share", "crop", "stretch")}
    (HERE / "expected.json").write_text(json.dumps(expected) + "\n")
