"""Train a model on a data set, and save it.

gpunewton train photos/ --shape 32 32 3 --valid 0.1 --solver kfac --out model.safetensors
gpunewton train mnist/ --test mnist/ --out model.safetensors --plot run.png
gpunewton train mnist-demo.mat --net cnn.config -C 0.01 -iter_max 40 --out model.safetensors
mpiexec -n 4 gpunewton train mnist/ --out model.safetensors --resume
"""

from __future__ import annotations

import argparse
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import checks
from ..classifier import Classifier
from ..io.atomic import check_writable, remove_partial_files
from ..io.readers.base import Dataset
from ..losses import LOSSES
from ..network import Network
from ..preprocessing import KINDS
from ..solvers.base import Result
from ..team import Team, team_of
from ..training import Training
from . import launcher, options, plot, solver_options
from .data import label_texts, read_labelled
from .options import UsageError
from .progress import Progress, write_log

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
    inputs = (args.data, args.test, args.valid, Path(args.net))
    taken = {path.resolve() for path in inputs if isinstance(path, Path)}
    for option in ("out", "log", "plot"):
        if path := getattr(args, option):
            if path.resolve() in taken:
                raise UsageError(
                    f"--{option} {path} would overwrite another of the command's files"
                )
            taken.add(path.resolve())


def _check_outputs(args: argparse.Namespace, checkpoint: Path) -> None:
    for path in filter(None, (args.out, args.log)):
        check_writable(path)
    remove_partial_files(args.out)
    if args.plot:
        plot.check(args.plot)
    if args.resume != checkpoint.exists():
        note = "there is no {}" if args.resume else "{} exists, but --resume was not given"
        print(f"{note.format(checkpoint)}; starting afresh", file=sys.stderr)


def _in_terms_of(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Another file's labels, spelt as the training set spells them. Unknown ones stay unknown."""
    spelling = dict(zip(label_texts(known), known.tolist(), strict=True))
    unknown = "" if known.dtype.kind == "U" else -(2**62)
    return np.array([spelling.get(text, unknown) for text in label_texts(labels)])


def _read(
    args: argparse.Namespace, net: str | Network, team: Team
) -> tuple[Dataset, Dataset | None, Dataset | None]:
    """This rank's parts of the training, validation and test sets."""
    shape = net.input_shape if isinstance(net, Network) else None
    request = replace(
        options.data_request(args, "train", shape, False), part=(team.rank, team.size)
    )
    with team.together():
        train, labels = read_labelled(args.data, request)
    known = np.unique(np.concatenate(team.gather(labels)))
    if len(known) < 2:
        raise ValueError(
            f"{args.data}: it has only one class, {known[0]}; training needs two or more"
        )
    request = replace(request, split="test", shape=train.X.shape[1:])

    def other(path: object) -> Dataset | None:
        if not isinstance(path, Path):
            return None
        with team.together():
            found, given = read_labelled(path, request)
        return Dataset(found.X, _in_terms_of(known, given))

    return train, other(args.valid), other(args.test)


def _train(
    args: argparse.Namespace, training: Training, model: Classifier, team: Team
) -> dict[int, float]:
    """Fits `model`. Returns the training accuracy by iteration, if that is to be plotted."""
    accuracies: dict[int, float] = {}
    if team.rank > 0:
        model._run(training, None)
        return accuracies
    f, done = training.objective, training.history
    print(
        f"{f.net}\n{f.count:,} images, {f.net.classes} classes, {f.backend.name} backend",
        file=sys.stderr,
    )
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
            _check_outputs(args, checkpoint)
    train, valid, test = _read(args, net, team)

    shared = ("loss", "C", "preprocess", "backend", "dtype", "seed", "patience", "memory_limit")
    settings = {name: getattr(args, name) for name in shared}
    model = Classifier(net, solver, input_shape=train.X.shape[1:], comm=team, **settings)
    validation = tuple(valid) if valid else args.valid
    training = Training(model, train.X, train.y, validation, checkpoint, args.resume)
    training.resizes = bool(args.shape) and train.names is not None
    accuracies = _train(args, training, model, team)
    model.save(args.out)

    results = [f"saved {args.out} after {len(model.history_)} iterations ({model.status_})"]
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
    return int(model.status_ in ("non_finite", "cg_breakdown"))
