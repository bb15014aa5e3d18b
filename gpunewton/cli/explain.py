"""Show the training images that most helped and most hurt an answer, and where the model looked.

gpunewton explain model.safetensors photos/ new-photo.jpg --report why.html
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..curvature.heat_map import HeatMap, heat_maps
from ..curvature.influence import leaving_out
from ..data.tasks import Task
from ..estimators.base import Estimator
from ..estimators.coding import Coding
from ..io import datasets
from ..io.readers.base import Dataset
from . import csv_output, labelling, options, pages, predict, texts
from .data import read_training_set, request_for

_SHOWN = 5  # training images of each kind
_BY_REACH = 0.75  # the power; at 1, images come first that have next to no effect
_MOST_PHOTOS = 200
_HEAT_SIDE = 160
_HOT = 255, 60, 0


class Answer(NamedTuple):
    name: str
    pixels: np.ndarray
    target: object  # whose loss the training images are judged by
    text: str
    heat: HeatMap | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_model_and_data(parser, "the model's training set")
    parser.add_argument("photos", type=Path, nargs="+", metavar="PHOTO", help="or a folder of them")
    parser.add_argument(
        "--trainable",
        type=options.count_or_name,
        default="head",
        metavar="WHICH",
        help="the layers that an image is taken to move: head, all, or a count from the end",
    )
    pages.add_argument(parser, "the pictures")


def _directions(coding: Coding, decided: np.ndarray) -> np.ndarray:
    """Along which the outputs speak for each answer."""
    if coding.task == Task.CLASSIFY:
        marks = decided[:, None] == np.arange(len(coding.classes))
        return (marks - 1 / len(coding.classes))[:, -coding.outputs :]
    if coding.task == Task.MULTILABEL:
        return np.where(decided.any(axis=1, keepdims=True), decided, -1.0)
    return np.sign(decided)


def _answers(model: Estimator, path: Path, photos: Dataset) -> Iterator[Answer]:
    coding = model._coding
    outputs = model._answers(photos.images, np.asarray)
    decided = coding.decide(outputs)
    shown = texts.of_images(model.model_, coding.decode(decided))
    if coding.task == Task.CLASSIFY and coding.loss != "squared":
        confidence = coding.probabilities(outputs)[np.arange(len(decided)), decided]
        shown = [f"{text} ({own:.0%})" for text, own in zip(shown, confidence, strict=True)]
    directions = _directions(coding, decided)
    maps = heat_maps(model, photos.images, directions)
    # A value's own loss is least at the answer, so every image would help it. Measured from a
    # target that lies farther out, those images help that pull the answer away from the mean.
    targets = coding.decode(decided + directions if coding.task == Task.REGRESS else decided)
    for k, target in enumerate(targets):
        name = str(path) if len(targets) == 1 else f"{path}: {pages.name_of(photos, k)}"
        yield Answer(name, pages.pixels_of(photos, k), target, shown[k], maps[k] if maps else None)


def _with_heat(pixels: np.ndarray, heat: HeatMap) -> np.ndarray:
    """The photo in grey, and red where it spoke for the answer."""
    from PIL import Image

    zoom = _HEAT_SIDE / max(pixels.shape[:2])
    size = max(1, round(pixels.shape[1] * zoom)), max(1, round(pixels.shape[0] * zoom))
    grey = np.asarray(Image.fromarray(pages.as_bytes(pixels)).convert("L").resize(size))
    support = np.maximum(heat.over(*grey.shape), 0)
    cover = 0.75 * support[..., None] / (support.max() or 1)
    return np.asarray((1 - cover) * grey[..., None] + cover * _HOT, np.uint8)


class Reasons(NamedTuple):
    effects: np.ndarray  # of every training image
    helped: np.ndarray  # the numbers of a few of them
    hurt: np.ndarray


def _strongest(strengths: np.ndarray) -> np.ndarray:
    order = np.argsort(-strengths, kind="stable")[:_SHOWN]
    return order[strengths[order] > 0]


def _reasons(
    task: Task, answer: Answer, y: np.ndarray, rises: np.ndarray, reach: np.ndarray
) -> Reasons:
    """A badly fitted image moves every answer, so each effect is set against the image's reach.
    Through the many features that they share, an image also nudges
    answers against its own label, which explains nothing to a reader."""
    strengths = np.divide(rises, reach**_BY_REACH, out=np.zeros_like(rises), where=reach > 0)
    helps, hurts = strengths, -strengths
    if task != Task.REGRESS:
        agrees = (y == answer.target).reshape(len(y), -1).all(axis=1)
        hurts = np.where(agrees, 0, hurts)
        if task == Task.CLASSIFY:
            helps = np.where(agrees, helps, 0)
    chosen = _strongest(helps), _strongest(hurts)
    return Reasons(rises, *(own[np.argsort(-np.abs(rises[own]))] for own in chosen))


def _section(answer: Answer, reasons: Reasons, data: Dataset, labels: list[str]) -> list[str]:
    effects = reasons.effects

    def gallery(images: np.ndarray) -> str:
        return pages.gallery(
            pages.figure_of(data, k, {"labelled": labels[k], "effect": f"{effects[k]:+.2g}"})
            for k in images
        )

    own = [pages.figure(answer.pixels, answer.name, {"predicted": answer.text})]
    if answer.heat is not None:
        own.append(pages.figure(_with_heat(answer.pixels, answer.heat), "where it looked", {}))
    return [
        f"<h2>{pages.text(answer.name)}</h2>",
        pages.gallery(own),
        "<h3>Training images that most helped this answer</h3>",
        gallery(reasons.helped),
        "<h3>Those that most hurt it</h3>",
        gallery(reasons.hurt),
    ]


def run(args: argparse.Namespace) -> None:
    model = predict.load_model(args)
    request = replace(request_for(model, args), labels=False, table=None)
    sets = [datasets.read(path, request) for path in args.photos]
    if (count := sum(len(each.X) for each in sets)) > _MOST_PHOTOS:
        raise ValueError(f"there are {count:,} photos to explain; give at most {_MOST_PHOTOS}")
    data = read_training_set(model, args, labelling.check_for_explain)
    pages.check(args, [data, *sets], args.photos)

    pairs = zip(args.photos, sets, strict=True)
    answers = [answer for path, photos in pairs for answer in _answers(model, path, photos)]
    targets = np.array([each.target for each in answers])
    white = sets[0].white if all(each.white for each in sets) else None
    asked = Dataset(np.concatenate([each.X for each in sets]), white=white)
    rises, reach = leaving_out(
        model, data.images, data.y, asked.images, targets, args.trainable, is_explained=True
    )
    y = np.asarray(data.y)
    task = model.model_.task
    reasons = [
        _reasons(task, answer, y, own, reach) for answer, own in zip(answers, rises, strict=True)
    ]
    labels = texts.of_images(model.model_, y)
    if args.report:
        parts = ["<p>An image's effect is how much the answer's loss would rise without it.</p>"]
        for answer, own in zip(answers, reasons, strict=True):
            parts += _section(answer, own, data, labels)
        pages.write(args.report, f"Why {args.model.name} answered so", parts)
    ids = csv_output.ids_of(data)
    rows = [
        (answer.name, answer.text, ids[image], labels[image], f"{own.effects[image]:.3g}")
        for answer, own in zip(answers, reasons, strict=True)
        for image in (*own.helped, *own.hurt)
    ]
    csv_output.write(("photo", "predicted", "id", "label", "effect"), rows)
