"""Show the training images that most helped and most hurt an answer, and where the model looked.

gpunewton explain model.safetensors photos/ new-photo.jpg --report why.html
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..curvature.heat_map import heat_maps
from ..curvature.influence import influence
from ..data.tasks import Task
from ..io import datasets
from ..io.readers.base import Dataset
from . import csv_output, labelled, pages, predict
from .data import request_for

_SHOWN = 5  # training images of each kind
_MOST_PHOTOS = 200
_HEAT_SIDE = 160
_HOT = 255, 60, 0


class Answer(NamedTuple):
    name: str
    pixels: np.ndarray
    label: Any
    text: str
    heat: np.ndarray | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_model_and_data(parser, "the model's training set")
    parser.add_argument("photos", type=Path, nargs="+", metavar="PHOTO", help="or a folder of them")
    parser.add_argument(
        "--report", type=Path, metavar="FILE", help="write an HTML page with the pictures"
    )


def _directions(model: Any, labels: np.ndarray) -> np.ndarray:
    """Along which the outputs speak for each answer."""
    task = model.model_.task
    if task == Task.CLASSIFY:
        marks = labels[:, None] == model.classes_
        return np.asarray(marks - 1 / marks.shape[1])[:, -model.network_.classes :]
    rows = labels.reshape(len(labels), -1)
    if task == Task.MULTILABEL:
        return np.where(rows.any(axis=1, keepdims=True), rows, -1.0)
    return np.asarray(np.sign(rows - model.model_.target_units[0]))


def _answers(model: Any, path: Path, photos: Dataset) -> Iterator[Answer]:
    labels = model.predict(photos.images)
    texts = labelled.texts(model, labels)
    if model.model_.task == Task.CLASSIFY and hasattr(model, "predict_proba"):
        confidence = model.predict_proba(photos.images).max(axis=1)
        texts = [f"{text} ({own:.0%})" for text, own in zip(texts, confidence, strict=True)]
    maps = heat_maps(model, photos.images, _directions(model, labels))
    for k, label in enumerate(labels):
        name = str(path) if len(labels) == 1 else f"{path}: {pages.name_of(photos, k)}"
        yield Answer(name, pages.pixels_of(photos, k), label, texts[k], maps[k] if maps else None)


def _with_heat(pixels: np.ndarray, heat: np.ndarray) -> np.ndarray:
    """The photo in grey, and red where it spoke for the answer."""
    from PIL import Image

    zoom = _HEAT_SIDE / max(pixels.shape[:2])
    size = max(1, round(pixels.shape[1] * zoom)), max(1, round(pixels.shape[0] * zoom))
    grey = np.asarray(Image.fromarray(pages.as_bytes(pixels)).convert("L").resize(size))
    shares = np.maximum(heat, 0) / (max(heat.max(), 0) or 1)
    smooth = Image.fromarray(shares.astype(np.float32)).resize(size, Image.Resampling.BILINEAR)
    cover = 0.75 * np.asarray(smooth)[..., None]
    return np.asarray((1 - cover) * grey[..., None] + cover * _HOT, np.uint8)


def _strongest(effects: np.ndarray) -> np.ndarray:
    order = np.argsort(-effects, kind="stable")[:_SHOWN]
    return order[effects[order] > 0]


def _section(answer: Answer, effects: np.ndarray, data: Dataset, labels: list[str]) -> list[str]:
    def gallery(images: np.ndarray) -> str:
        return pages.gallery(
            pages.figure(
                pages.pixels_of(data, image),
                pages.name_of(data, image),
                {"labelled": labels[image], "effect": f"{effects[image]:+.2g}"},
            )
            for image in images
        )

    own = [pages.figure(answer.pixels, answer.name, {"predicted": answer.text})]
    if answer.heat is not None:
        own.append(pages.figure(_with_heat(answer.pixels, answer.heat), "where it looked", {}))
    return [
        f"<h2>{pages.text(answer.name)}</h2>",
        pages.gallery(own),
        "<h3>Training images that most helped this answer</h3>",
        gallery(_strongest(effects)),
        "<h3>Those that most hurt it</h3>",
        gallery(_strongest(-effects)),
    ]


def _effects(model: Any, data: Dataset, photos: Dataset, labels: np.ndarray) -> np.ndarray:
    if model.model_.task != Task.REGRESS:
        return np.asarray(influence(model, data.images, data.y, photos.images, labels))
    # A value's own loss is least at the answer, so every image would help it. Measured from a
    # target that lies farther out, those images help that pull the answer away from the mean.
    zero, unit = model.model_.target_units
    rows = labels.reshape(len(labels), -1)
    beyond = rows + np.sign(rows - zero) * unit
    return np.asarray(influence(model, data.images, data.y, photos.images, beyond))


def run(args: argparse.Namespace) -> None:
    model = predict.load_model(args)
    request = request_for(model, args, labels=False)
    sets = [datasets.read(path, replace(request, table=None)) for path in args.photos]
    if (count := sum(len(each.X) for each in sets)) > _MOST_PHOTOS:
        raise ValueError(f"there are {count:,} photos to explain; give at most {_MOST_PHOTOS}")
    data = labelled.read(model, args)
    if args.report:
        sources = [path for each in (data, *sets) for path in each.sources]
        pages.check(args.report, [args.model, args.data, args.labels, *args.photos, *sources])

    pairs = zip(args.photos, sets, strict=True)
    answers = [answer for path, photos in pairs for answer in _answers(model, path, photos)]
    effects = _effects(model, data, _joined(sets), np.array([each.label for each in answers]))
    labels = labelled.texts(model, data.y)
    if args.report:
        parts = ["<p>An image's effect is how much the answer's loss would rise without it.</p>"]
        for answer, own in zip(answers, effects, strict=True):
            parts += _section(answer, own, data, labels)
        pages.write(args.report, f"Why {args.model.name} answered so", parts)
    ids = csv_output.ids_of(data)
    rows = [
        (answer.name, answer.text, ids[image], labels[image], f"{own[image]:.3g}")
        for answer, own in zip(answers, effects, strict=True)
        for image in (*_strongest(own), *_strongest(-own))
    ]
    csv_output.write(("photo", "predicted", "id", "label", "effect"), rows)


def _joined(sets: list[Dataset]) -> Dataset:
    white = sets[0].white if all(each.white for each in sets) else None
    return Dataset(np.concatenate([each.X for each in sets]), white=white)
