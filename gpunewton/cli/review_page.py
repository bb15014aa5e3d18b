"""The audit's page, on which a user mends labels. web/review.js gives it its behaviour."""

from __future__ import annotations

import argparse
import hashlib
import json
import math
import re
import shlex
from collections import defaultdict
from string import Template

import numpy as np

from ..curvature.audit import Audit
from ..data.labels import label_texts
from ..data.tasks import Task
from ..io.model import Model
from ..io.readers.base import Dataset
from ..io.readers.pictures import PictureFiles
from ..io.readers.review import Review
from ..support import progress
from ..support.text import printable
from . import csv_output, pages, texts

_LEAST_SUSPECTS = 60
_MOST_SUSPECTS = 400
_MOST_DUPLICATES = 200
_MOST_OF_A_GROUP = 24
_SIDE = 640  # of a photo, which the page can enlarge
# What file managers add to the name of a copy.
_OF_A_COPY = re.compile(
    r"(?<![a-z])(copy|copie|copia|cópia|kopie|dup(licate)?)(?![a-z])|\(\d+\)", re.I
)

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


def _size(data: Dataset, image: int) -> tuple[int, ...]:
    """Only files have sizes of their own."""
    return data.X.own_size(image) if isinstance(data.X, PictureFiles) else ()


def _groups(data: Dataset, found: Audit) -> list[list[int]]:
    """Each from its best copy to its worst."""

    def rank(image: int) -> tuple[int, bool, int, int]:
        name = data.names[image].rpartition("/")[2] if data.names else ""
        return -math.prod(_size(data, image)), bool(_OF_A_COPY.search(name)), len(name), image

    copies = defaultdict(list)
    for image in np.flatnonzero(found.duplicate_of >= 0).tolist():
        copies[int(found.duplicate_of[image])].append(image)
    return [sorted([first, *others], key=rank) for first, others in sorted(copies.items())]


def _shown_groups(groups: list[list[int]], labels: list[Label]) -> list[list[int]]:
    """Those whose labels disagree come first, and so do the members that disagree with the best."""
    groups = [
        [best, *sorted(others, key=lambda image: labels[image] == labels[best])][:_MOST_OF_A_GROUP]
        for best, *others in groups
    ]
    groups.sort(key=lambda group: labels[group[0]] == labels[group[1]])
    return groups[: (np.cumsum(list(map(len, groups))) <= _MOST_DUPLICATES).sum()]


def _card(data: Dataset, found: Audit, image: int, earlier_verdict: str | None) -> str:
    if isinstance(data.X, PictureFiles):
        pixels = data.X.whole(image, _SIDE)
    else:
        pixels = pages.pixels_of(data, image)
    progress.advance(1)
    flag = '<span class="flag">flagged</span>' if found.flagged[image] else ""
    if earlier_verdict:
        flag = f'<span class="earlier">{earlier_verdict} before</span>'
    return (
        f'<figure data-image="{image}" tabindex="0">{pages.picture(pixels, _SIDE)}<figcaption>'
        f"<small>{pages.text(pages.name_of(data, image))}</small>"
        f'<small class="size">{" &times; ".join(map(str, _size(data, image)))}</small>'
        f'<small class="suspicion">suspicion {found.suspicion[image]:.2f}{flag}</small>'
        "</figcaption></figure>"
    )


def _dropped_before(model: Model, data: Dataset, earlier: Review | None) -> list[list[str]]:
    """Each one's name and cells. With no row, an image that a table left out would seem new."""
    outputs = label_texts(model.classes)
    dropped: dict[str, dict[str, str]] = {printable(name): {} for name in data.passed_over}
    dropped |= earlier.dropped if earlier else {}
    if model.task == Task.CLASSIFY:
        return [[name, next(iter(cells.values()), "")] for name, cells in dropped.items()]
    return [[name, *(cells.get(each, "") for each in outputs)] for name, cells in dropped.items()]


def _shown_of(shown: int, count: int) -> str:
    return f" The first {shown:,} are shown." if shown < count else ""


def _as_script_data(content: object) -> str:
    """With no `<`, no name can end the element."""
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def write(
    args: argparse.Namespace, model: Model, data: Dataset, found: Audit, earlier: Review | None
) -> None:
    """`earlier` is the table of the round before."""
    labels = _labels(model, np.asarray(data.y))
    ids = csv_output.ids_of(data)
    verdicts = earlier.verdicts_of(ids) if earlier else {}
    ranking = np.argsort(-found.suspicion, kind="stable").tolist()
    settled = [image for image in ranking if image in verdicts and found.flagged[image]]
    flagged = int(found.flagged.sum()) - len(settled)
    settled = settled[:_LEAST_SUSPECTS]
    suspects = [image for image in ranking if image not in verdicts]
    suspects = suspects[: np.clip(flagged, _LEAST_SUSPECTS, _MOST_SUSPECTS)]
    groups = _groups(data, found)
    shown_groups = _shown_groups(groups, labels)
    shown = set(suspects).union(settled, *shown_groups)
    with progress.job("making the page", total=len(shown)), progress.counted_as(len(shown)):
        cards = {image: _card(data, found, image, verdicts.get(image)) for image in shown}

    def gallery(images: list[int]) -> str:
        return pages.gallery(cards[image] for image in images)

    table = {
        "task": model.task,
        "outputs": label_texts(model.classes),
        "names": list(map(printable, ids)),
        "labels": labels,
        "verdictsBefore": verdicts,
    }
    suggestions = _suggestions(model, found)
    # The browser keeps the edits under its digest, so they outlast a new page of the same data.
    identity = _as_script_data([str(args.data.resolve()), table])
    details = {
        "key": hashlib.sha256(identity.encode()).hexdigest(),
        "droppedBefore": _dropped_before(model, data, earlier),
        "suggestions": {image: suggestions[image] for image in shown},
        "groups": groups,
    }
    body = Template(pages.asset("review.html")).substitute(
        command=pages.text(shlex.join(["gpunewton", "train", str(args.data), "--labels"])),
        flagged=f"{flagged:,} of {len(labels):,}",
        flagged_shown=_shown_of(len(suspects), flagged),
        flagged_cards=gallery(suspects[:flagged]),
        other_cards=gallery(suspects[flagged:]),
        settled_hidden="" if settled else "hidden",
        settled_cards=gallery(settled),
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
