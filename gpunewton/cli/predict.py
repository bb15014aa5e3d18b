"""Write a model's prediction for each image, as CSV with the columns id and label.

gpunewton predict model.safetensors new-photos/ > labels.csv
gpunewton predict model.safetensors *.jpg --top 3
gpunewton predict model.safetensors test.csv --proba
gpunewton predict model.safetensors new-photos/ --reject 0.05
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import compress, groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..estimators import familiarity
from ..estimators.base import Estimator
from ..estimators.loading import load
from ..io import datasets
from ..io.readers.base import Dataset, Request
from ..io.record import PRECISIONS
from ..support import progress
from ..support.arrays import Array
from ..support.text import printable
from . import csv_output, options, texts
from .blocks import blocks_of
from .data import request_for
from .options import UsageError

_FLOAT_DIGITS = 8


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(
        f"must be a share from 0 to below 1, such as 0.05, not {text!r}"
    )


def add_model_and_data(
    parser: argparse.ArgumentParser, data: str = "a folder or file of images", several: bool = False
) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file that train wrote")
    how: dict[str, Any] = {"nargs": "+"} if several else {"type": Path}
    parser.add_argument("data", metavar="DATA", help=data, **how)
    options.add_data(parser)
    options.add_backend(parser, dtype=False)
    parser.add_argument(
        "--precision", choices=PRECISIONS, help="full keeps a GPU's tensor cores out (the model's)"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_and_data(parser, "a folder or file of images, or several", several=True)
    parser.add_argument(
        "--proba", action="store_true", help="add a column of probabilities for each class"
    )
    parser.add_argument(
        "--top",
        type=options.positive,
        metavar="K",
        help="the K likeliest classes, with their probabilities",
    )
    parser.add_argument(
        "--reject",
        type=_share,
        metavar="SHARE",
        help="give no label where the familiarity is below this, such as 0.05, and add its column",
    )


def load_model(args: argparse.Namespace) -> Estimator:
    model = load(args.model, args.backend).set_params(memory_limit=args.memory_limit)
    return model.set_params(precision=args.precision or model.precision)


def _numbers(values: np.ndarray) -> list[str]:
    """With the fewest digits that tell each from every other number of its type."""
    return [str(value).removesuffix(".0") for value in values]


def _table(
    model: Estimator, ids: list[str], outputs: np.ndarray, args: argparse.Namespace
) -> tuple[list[str], Iterator[Sequence[str]]]:
    """The header, and a row for each image. Those of --proba become text only a row at a time."""
    coding = model._coding
    names = label_texts(coding.classes)
    labels = coding.decode(coding.decide(outputs))
    if coding.task == Task.REGRESS:
        values = texts.of_targets(model.model_, labels, _FLOAT_DIGITS)
        return ["id", *(names if len(names) > 1 else ["label"])], zip(ids, *values, strict=True)
    columns = {"id": ids, "label": texts.of_images(model.model_, labels)}
    if args.top:
        scores = coding.scores(outputs)
        kind = "score" if coding.loss == "squared" else "probability"
        # As the decision is made, which may be moved. And probabilities may round to a tie.
        ranking = np.argsort(-coding.margins(outputs), axis=1, kind="stable").T[: args.top]
        for rank, numbers in enumerate(ranking, 1):
            suffix = "" if rank == 1 and coding.task == Task.CLASSIFY else f"_{rank}"
            columns.setdefault(f"label{suffix}", [names[number] for number in numbers])
            columns[kind + suffix] = _numbers(scores[np.arange(len(scores)), numbers])
    rows = zip(*columns.values(), strict=True)
    if not args.proba:
        return list(columns), rows
    pairs = zip(rows, coding.scores(outputs), strict=True)
    header = [*columns, *(f"p({name})" for name in names)]
    return header, ([*cells, *_numbers(shares)] for cells, shares in pairs)


def _outputs_and_familiarity(model: Estimator, images: Array) -> tuple[np.ndarray, np.ndarray]:
    """From one pass. To a model that has no reference, all images are familiar."""
    if (reference := model.model_.reference) is None:
        outputs = model._answers(images, np.asarray)
        return outputs, np.ones(len(outputs))
    serving = model._predicting(images)
    outputs, strangeness = familiarity.answers_and_strangeness(serving, model.model_)
    return outputs, familiarity.share_stranger(reference, strangeness)


def _rejecting(
    rows: Iterator[Sequence[str]], shares: np.ndarray, least: float
) -> Iterator[Sequence[str]]:
    """A rejected image keeps only its id, as its probabilities would name a label too."""
    texts = _numbers(shares.astype(np.float32))
    for (name, *answers), share, text in zip(rows, shares, texts, strict=True):
        yield [name, *([""] * len(answers) if share < least else answers), text]


def _tell_of_strangers(unfamiliar: int, images: int, reject: float | None) -> None:
    least = familiarity.UNFAMILIAR if reject is None else reject
    count = f"{unfamiliar:,} of {images:,} images {'is' if unfamiliar == 1 else 'are'} unfamiliar"
    usual = f"of the model's own kind, about {100 * least:g}% would be"
    way_out = f"; --reject {least:g} gives them no label" if reject is None else ""
    outcome = count if reject is None else f"{count} and got no label"
    print(f"gpunewton: {outcome} ({usual}){way_out}", file=sys.stderr)


def _is_picture(path: str) -> bool:
    try:
        return datasets.is_picture(Path(path))
    except (ValueError, OSError):  # which reading it reports
        return False


def _named_sets(
    paths: list[str], request: Request, problems: list[str]
) -> Iterator[tuple[list[str], Dataset]]:
    """With several paths, each id begins with its own, and a bad one only adds to `problems`."""
    if len(paths) == 1:
        found = datasets.read(paths[0], request)
        yield csv_output.ids_of(found), found
        return
    for are_pictures, group in groupby(paths, _is_picture):
        alike = list(group)
        runs = [alike] if are_pictures else [[path] for path in alike]
        for run in runs:  # image files in a row are read together
            try:
                if are_pictures:
                    found = datasets.read_pictures(run, request)
                    start = ""
                else:
                    found = datasets.read(run[0], request)
                    start = run[0].rstrip("/") + ("/" if found.names else ":")
            except (ValueError, OSError) as error:
                problems.append(str(error))
            else:
                yield [start + name for name in csv_output.ids_of(found)], found


def run(args: argparse.Namespace) -> int:
    model = load_model(args)
    if model.model_.task == Task.REGRESS and (args.proba or args.top):
        raise UsageError(
            f"--proba and --top are for classifiers, and {args.model} predicts real values"
        )
    if args.proba and not hasattr(model, "predict_proba"):
        raise UsageError(
            "--proba needs a model trained with --loss cross_entropy; --top ranks the outputs of "
            "any"
        )
    if args.reject is not None:
        familiarity.reference_in(model.model_)
    least = familiarity.UNFAMILIAR if args.reject is None else args.reject
    request = replace(request_for(model, args), labels=False, streams=True, spares_damaged=True)
    labelled = unfamiliar = 0
    problems: list[str] = []
    for ids, found in _named_sets(args.data, request, problems):
        # On a terminal, one bar for all the blocks would stand among their rows.
        with nullcontext() if sys.stdout.isatty() else progress.job("predicting", total=len(ids)):
            for span, limited, images in blocks_of(model, found):
                outputs, shares = _outputs_and_familiarity(limited, images)
                header, rows = _table(model, ids[span], outputs, args)
                if args.reject is not None:
                    header, rows = [*header, "familiarity"], _rejecting(rows, shares, least)
                is_sound = [image not in found.damaged for image in range(span.start, span.stop)]
                is_first = any(is_sound) and not labelled
                csv_output.write(header if is_first else None, compress(rows, is_sound))
                labelled += is_sound.count(True)
                unfamiliar += int((shares[is_sound] < least).sum())
        problems += [problem for _, problem in sorted(found.damaged.items())]
    sys.stdout.flush()
    if unfamiliar:
        _tell_of_strangers(unfamiliar, labelled, args.reject)
    for problem in problems:
        print(f"gpunewton: error: {printable(problem)}", file=sys.stderr)
    if problems:
        counts = f"{labelled:,} labelled, and {len(problems):,} left out"
        print(f"gpunewton: {counts}", file=sys.stderr)
    return int(bool(problems))
