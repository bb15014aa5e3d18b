"""Tells whether a command is given the labels that a model was trained on.

A model holds nothing of any one image, and no path. So it has only sums of digests over the whole
set, which depend neither on the images' order nor on the folders that they lie in.
"""

from __future__ import annotations

import argparse
import hashlib
import warnings
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

import numpy as np

from ..data.labels import label_text, label_texts
from ..data.tasks import Task
from ..engine.ranks import Ranks
from ..io.model import Model
from ..io.readers import label_table
from ..io.readers.base import Dataset
from ..io.record import Labelling

_DIGEST_BYTES = 16
_SAMPLED_BYTES = 4096  # of a file, as a camera may give all its photos one size, and reuse names


def _term(name: str, content: bytes) -> int:
    last_part = label_text(name.rpartition("/")[2]).encode(errors="surrogatepass")
    digest = hashlib.blake2b(last_part + b"\0" + content, digest_size=_DIGEST_BYTES)
    return int.from_bytes(digest.digest())


def _digest(total: int) -> str:
    return f"{total % 256**_DIGEST_BYTES:0{2 * _DIGEST_BYTES}x}"


def _terms_of_files(args: argparse.Namespace, data: Dataset) -> list[int]:
    """In the order in which the files came to lie where they are."""
    paths = set(data.sources) - {args.labels}
    paths = {path for path in paths if not path.name.endswith(label_table.SUFFIXES)} or paths
    files = []
    for path in filter(Path.is_file, paths):  # a pipe has been read already
        with suppress(OSError), path.open("rb") as file:  # a dropped one need not be readable
            status = path.stat()
            file.seek(status.st_size // 2)
            content = f"{status.st_size} ".encode() + file.read(_SAMPLED_BYTES)
            files.append((status.st_ctime_ns, _term(path.name, content)))
    return [term for _, term in sorted(files)]


def _of_labels(data: Dataset, task: Task, ranks: Ranks) -> str:
    labels = np.asarray(data.y)
    first = ranks.before(len(labels))
    names = data.names or map(str, range(first, first + len(labels)))
    if task == Task.CLASSIFY:
        contents = (text.encode(errors="surrogatepass") for text in label_texts(labels))
    else:  # adding zero takes the sign off -0.0, which the audit's table does not keep
        contents = (np.asarray(row + 0.0, "<f8").tobytes() for row in labels)
    return _digest(ranks.total(sum(map(_term, names, contents))))


def of(args: argparse.Namespace, data: Dataset, task: Task, ranks: Ranks) -> Labelling:
    """All ranks must ask together."""
    files = _digest(sum(_terms_of_files(args, data)))
    return Labelling(args.labels is not None, files, _of_labels(data, task, ranks))


def _if_other(model: Model, data: Dataset) -> Labelling | None:
    """The model's, if it has one that these labels do not fit."""
    known = model.record.labelling
    return known if known and known.labels != _of_labels(data, model.task, Ranks()) else None


def _without_its_table(args: argparse.Namespace) -> str:
    return f"{args.model} was trained with --labels, and {args.data} has other labels without it"


def check_for_explain(args: argparse.Namespace, model: Model, data: Dataset) -> None:
    """Where no table is involved, files may have been renamed, and only their number can tell."""
    if not (known := _if_other(model, data)):
        return
    if known.has_table and not args.labels:
        raise ValueError(f"{_without_its_table(args)}; give the same table as --labels FILE")
    has_its_files = known.files == _digest(sum(_terms_of_files(args, data)))
    if not (has_its_files or args.labels):
        return
    if not has_its_files:
        remedy = "give the training set as it was, with the same --labels or none"
    elif known.has_table:
        remedy = "give the table that it was trained with as --labels"
    else:
        remedy = "leave out --labels" if args.labels else "give them as they were"
    given = f"{args.data} with {args.labels}" if args.labels else args.data
    raise ValueError(
        f"the labels of {given} are not those that {args.model} was trained on; {remedy}, or train "
        "again"
    )


def check_for_audit(args: argparse.Namespace, model: Model, data: Dataset) -> None:
    """Other photos may be audited, and other labels that are asked for. The training photos without
    their table would be flagged for what is mended already, also where more have come since."""
    if args.labels or args.label_column:
        return
    if not (known := _if_other(model, data)) or not known.has_table:
        return
    advice = "give that table or a newer one as --labels FILE"
    if known.files in map(_digest, accumulate(_terms_of_files(args, data))):
        instead = ", or --label-column folder to audit the folders" if args.data.is_dir() else ""
        raise ValueError(f"{_without_its_table(args)}; {advice}{instead}")
    warnings.warn(
        f"{args.model} was trained with --labels; if {args.data} has some of its images, {advice}",
        stacklevel=1,
    )
