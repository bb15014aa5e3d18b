"""Train a model on a data set, and save it.

gpunewton train photos/ --shape 32 32 3 --valid 0.1 --solver kfac --out model.safetensors
gpunewton train mnist/ --test mnist/ --out model.safetensors --plot run.png
gpunewton train mnist-demo.mat --net cnn.config -C 0.01 -iter_max 40 --out model.safetensors
mpiexec -n 4 gpunewton train mnist/ --out model.safetensors --resume
"""

from __future__ import annotations

import argparse
import itertools
import math
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.labels import report_unknown
from ..data.preprocessing import KINDS
from ..engine.ranks import Team, team_of
from ..estimators.checkpoint import OtherRun
from ..estimators.classifier import Classifier
from ..estimators.training import Training
from ..io import model_file
from ..io.atomic import check_writable, remove_partial_files, write_atomically
from ..io.readers.base import Dataset
from ..io.readers.libsvm import ShiftedIndices
from ..nn.losses import LOSSES
from ..nn.network import Network
from ..solvers.base import Result
from ..support import checks
from . import launcher, options, plot, solver_options
from .data import label_texts, read_labelled
from .options import UsageError
from .outputs import protect
from .progress import Progress, write_log

_BREAKDOWNS = ("non_finite", "diverged", "cg_breakdown")
_LISTED_CLASSES = 20
_PLOTTED_IMAGES = 2000  # of the training set, for its accuracy


def _share_or_path(text: str) -> float | Path:
    try:
        return Path(text) if Path(text).exists() else float(text)
    except ValueError:
        return Path(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help="a folder or file of labelled images")
    add("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    add("--test", type=Path, metavar="DATA", help="report the accuracy on this at the end")
    add(
        "--valid",
        type=_share_or_path,
        metavar="DATA|SHARE",
        help="keep the iterate that is best on this",
    )
    add(
        "--patience",
        type=options.positive,
        metavar="N",
        help="stop after N iterations with none better",
    )
    options.add_network(parser)
    add("--loss", choices=LOSSES, help="(the solver's own)")
    add(
        "-C",
        "--C",
        type=float,
        metavar="X",
        help="larger regularises less; inf for none (the solver's own)",
    )
    add("--preprocess", default="paper", choices=KINDS)
    add("--seed", type=int, default=0, metavar="N", help="(0)")
    add("--resume", action="store_true", help="go on from MODEL.checkpoint, if that exists")
    add("--log", type=Path, metavar="FILE", help="write each iteration as a line of JSON")
    add("--plot", type=Path, metavar="FILE", help="draw objective, accuracy, damping and CG steps")
    options.add_data(parser)
    options.add_backend(parser)
    solver_options.add_arguments(parser)


def _check_usage(args: argparse.Namespace) -> None:
    try:
        checks.integer("--seed", args.seed, 0)
        if args.C is not None:
            checks.number("-C", args.C, "(0, inf]")
        if isinstance(args.valid, float):
            checks.number("--valid, as a share,", args.valid, "(0, 1)")
    except ValueError as error:
        raise UsageError(error) from None
    if args.patience and args.valid is None:
        raise UsageError("--patience needs --valid")


def _protect_inputs(args: argparse.Namespace, checkpoint: Path, read: Iterable[Path] = ()) -> None:
    outputs = {
        "--out": args.out,
        "the checkpoint": checkpoint,
        "--log": args.log,
        "--plot": args.plot,
    }
    named = args.data, args.test, args.valid, args.labels, options.network_file(args)
    protect(outputs, [*named, *read])


def _check_outputs(args: argparse.Namespace) -> None:
    for path in filter(None, (args.out, args.log)):
        check_writable(path)
    remove_partial_files(args.out)
    if args.plot:
        plot.check(args.plot)


def _start(
    args: argparse.Namespace, checkpoint: Path, team: Team, begin: Callable[[bool], Training]
) -> Training:
    """From the checkpoint, or else from a finished model of the same run, or else afresh."""
    found = team.gather(checkpoint.exists())[0]
    goes_on = args.resume and not found and team.gather(team.rank == 0 and _can_go_on(args.out))[0]
    if goes_on:
        with team.together():
            if team.rank == 0:
                write_atomically(checkpoint, args.out.read_bytes())
        try:
            return begin(True)
        except OtherRun:
            if team.rank == 0:
                checkpoint.unlink()
    if args.resume != found and team.rank == 0:
        note = "there is no {}" if args.resume else "{} exists, but --resume was not given"
        print(f"{note.format(checkpoint)}; starting afresh", file=sys.stderr)
    return begin(args.resume and found)


def _can_go_on(path: Path) -> bool:
    try:
        return path.is_file() and model_file.read(path).run is not None
    except (ValueError, OSError):
        return False


def _spare_name(path: Path) -> Path:
    names = (Path(f"{path}.last-good{k or ''}") for k in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


def _describe(role: str, path: Path, data: Dataset, team: Team) -> None:
    counts = sum(team.gather(Counter(label_texts(np.asarray(data.y)))), Counter[str]())
    names = sorted(
        counts, key=lambda name: (len(name), name) if name.isdecimal() else (math.inf, name)
    )
    classes = ", ".join(f"{name} ({counts[name]:,})" for name in names[:_LISTED_CLASSES])
    size = "x".join(map(str, data.X.shape[1:]))
    source = f"the {data.split} split of {path}" if data.split else f"all of {path}"
    if team.rank == 0:
        print(
            f"{role} on {source}: {counts.total():,} images of {size} in "
            f"{len(counts)} classes: {classes}{', ...' * (len(names) > _LISTED_CLASSES)}",
            file=sys.stderr,
        )


def _in_terms_of(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Another file's labels, spelt as the training set spells them. Unknown ones stay unknown."""
    spelling = dict(zip(label_texts(known), known.tolist(), strict=True))
    if known.dtype.kind == "U":
        return np.array([spelling.get(text, text) for text in label_texts(labels)], str)
    others = labels.tolist() if labels.dtype.kind in "iuf" else [-(2**62)] * len(labels)
    return np.array([spelling.get(*pair) for pair in zip(label_texts(labels), others, strict=True)])


def _read(
    args: argparse.Namespace, net: str | Network, team: Team
) -> tuple[Dataset, Dataset | None, Dataset | None]:
    """This rank's parts of the training, validation and test sets."""
    shape = net.input_shape if isinstance(net, Network) else None
    request = replace(options.data_request(args, "train", shape), part=(team.rank, team.size))
    with team.together():
        train, labels = read_labelled(args.data, request)
    known = np.unique(np.concatenate(team.gather(labels)))
    if len(known) < 2:
        raise ValueError(
            f"{args.data}: it has only one class, {known[0]}; training needs two or more"
        )
    request = replace(request, shape=train.X.shape[1:], earlier=train.reading)

    def other(path: object, split: str) -> Dataset | None:
        if not isinstance(path, Path):
            return None
        with team.together():
            table = args.labels if path == args.data else None
            found, given = read_labelled(path, replace(request, split=split, table=table))
        texts = np.array([text for part in team.gather(label_texts(given)) for text in part])
        unknown = texts[~np.isin(texts, label_texts(known))]
        if split == "test" or len(unknown) == len(texts):  # `fit` warns of the validation set's
            report_unknown(str(path), unknown, len(texts), known)
        return replace(found, y=_in_terms_of(known, given))

    try:
        return train, other(args.valid, "validation"), other(args.test, "test")
    except ShiftedIndices:
        args.index_base = 0
        return _read(args, net, team)


def _train(
    args: argparse.Namespace, training: Training, model: Classifier, team: Team
) -> dict[int, float]:
    """Fits `model`. Returns the training accuracy by iteration, if that is to be plotted."""
    accuracies: dict[int, float] = {}
    if team.rank > 0:
        model._run(training, None)
        return accuracies
    f, done = training.objective, training.history
    print(f"{f.net}\n{f.backend.name} backend", file=sys.stderr)
    if done:
        print(f"resuming after iteration {len(done)}", file=sys.stderr)
    if args.log:
        write_log(args.log, done, "w")
    rows = np.arange(0, len(f.labels), max(1, len(f.labels) // _PLOTTED_IMAGES))

    def watch(result: Result) -> None:
        if args.log:
            write_log(args.log, result.history[-1:], "a")
        if args.plot and len(rows):
            accuracies[len(result.history)] = f.count_correct(result.theta, f.labels, rows) / len(
                rows
            )
        progress.show(result.history[-1])

    with closing(Progress(training.solver.iterations, len(done))) as progress:
        model._run(training, watch)
    return accuracies


def run(args: argparse.Namespace) -> int:
    team = team_of(launcher.communicator())
    solver, checkpoint = solver_options.build(args), Path(f"{args.out}.checkpoint")
    _check_usage(args)
    with team.together():
        net = options.network_of(args)
        if team.rank == 0:
            _protect_inputs(args, checkpoint)
            _check_outputs(args)
    train, valid, test = sets = _read(args, net, team)
    with team.together():
        if team.rank == 0:
            _protect_inputs(args, checkpoint, (p for data in sets if data for p in data.sources))

    shared = ("loss", "C", "preprocess", "backend", "dtype", "seed", "patience", "memory_limit")
    settings = {name: getattr(args, name) for name in shared}
    model = Classifier(net, solver, input_shape=train.X.shape[1:], comm=team, **settings)
    validation = tuple(valid) if valid else args.valid
    training = _start(
        args,
        checkpoint,
        team,
        lambda resume: Training(
            model, train.X, train.y, validation, checkpoint, resume, train.reading
        ),
    )
    for role, path, data in zip(
        ("training", "validating", "testing"), (args.data, args.valid, args.test), sets, strict=True
    ):
        if data:
            _describe(role, path, data, team)
    accuracies = _train(args, training, model, team)
    broke_down = model.status_ in _BREAKDOWNS
    out = team.gather(_spare_name(args.out) if broke_down and args.out.is_file() else args.out)[0]
    model.save(out)

    results = [f"saved {out} after {len(model.history_)} iterations ({model.status_})"]
    if broke_down:
        kept = f"; {args.out} is left as it was" if out != args.out else ""
        results.append(f"training broke down, and the last good weights are in {out}{kept}")
    if validated := [
        r.validation_accuracy for r in model.history_ if r.validation_accuracy is not None
    ]:
        results.append(f"validation accuracy: {max(validated):.2%}")
    if test:
        count = len(test.X)
        hits, total = np.sum(team.gather((count and model.score(*test) * count, count)), axis=0)
        results.append(f"test accuracy: {hits / total:.2%}")
    if team.rank == 0:
        print("\n".join(results))
        if args.plot:
            plot.save(args.plot, model.history_, accuracies)
        checkpoint.unlink(missing_ok=True)
    return int(broke_down)
