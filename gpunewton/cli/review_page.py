"""The audit's page, on which a user mends labels. web/review.js gives it its behaviour."""

from __future__ import annotations

import argparse
import hashlib
import json
import shlex
from collections import defaultdict
from string import Template

import numpy as np

from ..curvature.audit import Audit
from ..data.labels import label_texts
from ..data.tasks import Task
from ..io.model import Model
from ..io.readers import review
from ..io.readers.base import Dataset
from ..io.readers.pictures import PictureFiles
from ..support import progress
from ..support.text import printable
from . import csv_output, pages, texts

_LEAST_SUSPECTS = 60
_MOST_SUSPECTS = 400
_MOST_DUPLICATES = 200
_MOST_OF_A_GROUP = 24
_SIDE = 640  # of a photo, which the page can enlarge

# A class; or the numbers of an image's tags; or its real targets.
Label = str | list[int] | list[float]


def _labels(model: Model, labels: np.ndarray) -> list[Label]:
    if model.task == Task.CLASSIFY:
        return [*label_texts(labels)]
    if model.task == Task.MULTILABEL:
        return [np.flatnonzero(marks).tolist() for marks in labels]
    return labels.reshape(len(labels), -1).tolist()


def _suggestions(model: Model, found: Audit) -> list[Label]:
    if model.task != Task.REGRESS:
        return _labels(model, found.suggested)
    rounded = texts.of_targets(model, found.suggested, digits=3)
    return _labels(model, np.array(rounded, float).T)


def _groups(found: Audit, labels: list[Label]) -> list[list[int]]:
    """Those whose labels disagree come first, and so do the members that disagree."""
    copies = defaultdict(list)
    for image in np.flatnonzero(found.duplicate_of >= 0).tolist():
        copies[int(found.duplicate_of[image])].append(image)
    groups = [
        [first, *sorted(others, key=lambda image: labels[image] == labels[first])]
        for first, others in sorted(copies.items())
    ]
    return sorted(groups, key=lambda group: labels[group[0]] == labels[group[1]])


def _card(data: Dataset, found: Audit, image: int) -> str:
    if isinstance(data.X, PictureFiles):
        pixels = data.X.whole(image, _SIDE)
    else:
        pixels = pages.pixels_of(data, image)
    progress.advance(1)
    flag = '<span class="flag">flagged</span>' if found.flagged[image] else ""
    return (
        f'<figure data-image="{image}" tabindex="0">{pages.picture(pixels, _SIDE)}<figcaption>'
        f"<small>{pages.text(pages.name_of(data, image))}</small>"
        f'<small class="suspicion">suspicion {found.suspicion[image]:.2f}{flag}</small>'
        "</figcaption></figure>"
    )


def _shown_of(shown: int, count: int) -> str:
    return f" The first {shown:,} are shown." if shown < count else ""


def _as_script_data(content: object) -> str:
    """With no `<`, no name can end the element."""
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def write(args: argparse.Namespace, model: Model, data: Dataset, found: Audit) -> None:
    labels = _labels(model, np.asarray(data.y))
    flagged = int(found.flagged.sum())
    ranking = np.argsort(-found.suspicion, kind="stable")
    suspects = ranking[: np.clip(flagged, _LEAST_SUSPECTS, _MOST_SUSPECTS)].tolist()
    groups = _groups(found, labels)
    ends = np.cumsum([min(len(group), _MOST_OF_A_GROUP) for group in groups])
    shown_groups = [
        group[:_MOST_OF_A_GROUP] for group in groups[: (ends <= _MOST_DUPLICATES).sum()]
    ]
    shown = set(suspects).union(*shown_groups)
    with progress.job("making the page", total=len(shown)), progress.counted_as(len(shown)):
        cards = {image: _card(data, found, image) for image in shown}

    def gallery(images: list[int]) -> str:
        return pages.gallery(cards[image] for image in images)

    table = {
        "task": model.task,
        "outputs": label_texts(model.classes),
        "names": list(map(printable, csv_output.ids_of(data))),
        "labels": labels,
    }
    earlier = review.read(args.labels)
    suggestions = _suggestions(model, found)
    # The browser keeps the edits under its digest, so they outlast a new page of the same data.
    identity = _as_script_data([str(args.data.resolve()), table])
    details = {
        "key": hashlib.sha256(identity.encode()).hexdigest(),
        "droppedBefore": earlier.dropped if earlier else [],
        "suggestions": {image: suggestions[image] for image in shown},
        "groups": groups,
    }
    body = Template(pages.asset("review.html")).substitute(
        command=pages.text(shlex.join(["gpunewton", "train", str(args.data), "--labels"])),
        flagged=f"{flagged:,} of {len(labels):,}",
        flagged_shown=_shown_of(len(suspects), flagged),
        flagged_cards=gallery(suspects[:flagged]),
        other_cards=gallery(suspects[flagged:]),
        copies=f"{(found.duplicate_of >= 0).sum():,}",
        groups=f"{len(groups):,}",
        groups_shown=_shown_of(len(shown_groups), len(groups)),
        group_cards="\n".join(
            f'<section data-group="{number}">{gallery(group)}</section>'
            for number, group in enumerate(shown_groups)
        ),
        data=_as_script_data(table | details),
    )
    title = f"Audit of {args.data}"
    pages.write(args.report, title, [body], pages.asset("review.css"), pages.asset("review.js"))
