"""Train a model on a data set, and save it.

gpunewton train photos/ --pretrained auto --out model.safetensors
gpunewton train cifar/ --net cnn5 --solver kfac --augment flip shift --out model.safetensors
gpunewton train mnist/ --test mnist/ --out model.safetensors --plot run.png
gpunewton train mnist-demo.mat --net cnn.config -C 0.01 -iter_max 40 --out model.safetensors
mpiexec -n 4 gpunewton train mnist/ --out model.safetensors --resume
"""

from __future__ import annotations

import argparse
import json
import shlex
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..data import augmentation, preprocessing, views
from ..data.reading import Reading
from ..data.tasks import TASKS, Task
from ..engine.ranks import Ranks, ranks_of
from ..estimators import pretrained
from ..estimators.base import Estimator
from ..estimators.checkpoint import OtherRun
from ..estimators.classifier import Classifier
from ..estimators.judging import Standing
from ..estimators.loading import load
from ..estimators.preparation import Job
from ..estimators.regressor import Regressor
from ..estimators.training import FitResult
from ..io import model_file
from ..io.atomic import check_writable, remove_partial_files, spare_name
from ..io.readers.base import Request
from ..io.record import PRECISIONS
from ..nn.losses import CHOICES
from ..nn.network import Network
from ..nn.nodes import Shape
from ..solvers import NAMES, AutoSolver
from ..solvers.base import AnySolver, Iteration
from ..support import checks, progress
from ..support.text import printable
from . import (
    class_weights,
    labelling,
    launcher,
    options,
    plot,
    solver_options,
    summary,
    training_data,
)
from .data import request_for
from .options import UsageError
from .outputs import protect
from .training_data import Sets

_BREAKDOWNS = ("non_finite", "diverged", "cg_breakdown")


def _share_or_path(text: str) -> float | Path:
    try:
        return Path(text) if Path(text).exists() else float(text)
    except ValueError:
        return Path(text)


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the common options").add_argument
    add("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    add(
        "--pretrained",
        metavar="NAME|PATH",
        help="for photos: auto, or start from resnet18, a name on the hub, a folder or a model",
    )
    add(
        "--solver",
        choices=NAMES,
        help="(auto: the one that suits the data and the network; with a .config, newton)",
    )
    add(
        "--valid",
        type=_share_or_path,
        metavar="DATA|SHARE",
        help="images to judge by, or a share like 0.1 to hold out; the best weights are kept",
    )
    add("--test", type=Path, metavar="DATA", help="report the accuracy on this at the end")
    add("--plot", type=Path, metavar="FILE", help="draw the loss and the accuracy against time")
    add("--resume", action="store_true", help="go on from MODEL.checkpoint, if that exists")


def _add_recipe(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the network and its training")
    options.add_network(group)
    add = group.add_argument
    kinds = ", ".join(augmentation.KINDS)
    add("--augment", nargs="+", metavar="KIND", help=f"any of {kinds}, or none; not for newton")
    add("--class-weight", metavar="balanced|CLASS=X,...", help="how much each class's images count")
    add(
        "--recall",
        metavar="CLASS=SHARE,...",
        help="move the decision until this share of the class's held-out images is found",
    )
    add(
        "--views",
        type=int,
        choices=views.COUNTS,
        help="predictions average the image and, with 2, its mirror image; 6 adds shifts (1)",
    )
    add("--task", choices=TASKS, help="(what the labels show)")
    add("--loss", choices=CHOICES, help="(the solver's own)")
    add(
        "-C",
        "--C",
        type=float,
        metavar="X",
        help="larger regularises less; inf for none (the solver's own)",
    )
    add("--preprocess", choices=preprocessing.CHOICES, help="(auto; with a .config, paper)")
    add("--precision", choices=PRECISIONS, help="full keeps a GPU's tensor cores out (auto)")
    add(
        "--patience",
        type=options.positive,
        metavar="N",
        help="stop after N iterations or epochs with no better --valid score",
    )
    add("--warm-start", action="store_true", help="go on from MODEL's weights and recipe")
    add("--seed", type=int, metavar="N", help="(0)")
    add("--verbose", action="store_true", help="show the layers and the solver's inner figures")
    add("--log", type=Path, metavar="FILE", help="write each iteration as a line of JSON")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "gpunewton train DATA --out MODEL [options]"
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="a folder or file of labelled images"
    )
    _add_common(parser)
    _add_recipe(parser)
    options.add_data(parser)
    options.add_backend(parser)
    solver_options.add_arguments(parser)
    parser.set_defaults(dtype=None, trainable=None)  # so that a warm start can tell what was given


def _check_usage(args: argparse.Namespace) -> None:
    try:
        checks.integer("--seed", args.seed or 0, 0)
        if args.C is not None:
            checks.number("-C", args.C, "(0, inf]")
        if isinstance(args.valid, float):
            checks.number("--valid, as a share,", args.valid, "(0, 1)")
        if args.augment:
            kinds = [kind for text in args.augment for kind in text.split(",")]
            args.augment = [] if kinds == ["none"] else list(augmentation.check_kinds(kinds))
    except ValueError as error:
        raise UsageError(error) from None
    if args.patience and args.valid is None:
        raise UsageError("--patience needs --valid")
    if args.augment and args.solver == "newton":
        raise UsageError("--augment needs a mini-batch solver, such as --solver kfac")
    if args.pretrained and args.net != "cnn3":
        raise UsageError("--pretrained brings its own network, so leave out --net")


def _protect_inputs(args: argparse.Namespace, read: Iterable[Path] = ()) -> None:
    outputs = {
        "--out": args.out,
        "the checkpoint": args.checkpoint,
        "--log": args.log,
        "--plot": args.plot,
    }
    named = args.data, args.test, args.valid, args.labels, options.network_file(args)
    is_path = args.pretrained and not pretrained.is_short_name(args.pretrained)
    start = Path(args.pretrained) if is_path else None
    protect(outputs, [*named, start, *read])


def _check_outputs(args: argparse.Namespace) -> None:
    other = None if args.resume else model_file.read_if_model(args.checkpoint)
    if other and (not other.run or other.run.is_final):
        raise UsageError(
            f"{args.checkpoint} is a finished model, which this run's checkpoint would overwrite; "
            "move it, or give another --out"
        )
    for path in filter(None, (args.out, args.log)):
        check_writable(path)
    remove_partial_files(args.out)
    if args.plot:
        plot.check(args.plot)


def _resumable(args: argparse.Namespace) -> tuple[Path, Reading, int] | None:
    """The checkpoint, or else the finished model, that --resume goes on from. With it come how its
    data was read, and its views."""
    if not args.resume:
        return None
    if args.checkpoint.exists():
        saved = model_file.read(args.checkpoint)
        return args.checkpoint, saved.reading, saved.record.options.views
    model = model_file.read_if_model(args.out)
    # Any other model is what a warm start begins with, and not its result.
    if model and (not args.warm_start or model.record.options.warm_start):
        return args.out, model.reading, model.record.options.views
    return None


def _request(
    args: argparse.Namespace, net: str | Network, earlier: Estimator | None, resumed: Reading | None
) -> Request:
    if earlier:
        return request_for(earlier, args, "train")
    shape: Shape | None
    if args.pretrained:
        shape = pretrained.input_shape(args.pretrained)
    else:
        shape = net.input_shape if isinstance(net, Network) else None
    request = options.data_request(args, "train", shape)
    given = request.given
    if args.pretrained:
        given = replace(given, resize=given.resize or "stretch")
    if resumed:  # whose images may have been read under other defaults
        geometry = resumed.geometry if args.resize in (None, resumed.resize) else given.geometry
        given = given.with_photos_as_in(resumed).with_geometry(geometry)
    return replace(request, given=given, task=args.task)


def _estimator(
    args: argparse.Namespace,
    net: str | Network,
    solver: AnySolver | AutoSolver,
    sets: Sets,
    ranks: Ranks,
    earlier: Estimator | None,
) -> Estimator:
    """An option sets the argument of its name. Without it, a warm start keeps the model's own."""
    regresses = sets.task == Task.REGRESS
    if regresses and (args.class_weight or args.recall or args.loss == "cross_entropy"):
        raise UsageError(
            f"--class-weight, --recall and --loss are for classes, and {args.data} has real targets"
        )
    model = earlier or (Regressor if regresses else Classifier)(net)
    given = {name: getattr(args, name, None) for name in model.get_params(deep=False)}
    model.set_params(**{name: value for name, value in given.items() if value is not None})
    model.set_params(comm=ranks, input_shape=sets.train.X.shape[1:], solver=solver)
    if args.valid is None:
        model.patience = None
    if not solver.takes_batches:
        model.augment = None
    if args.class_weight:
        model.class_weight = class_weights.parse(args.class_weight, np.unique(sets.labels))
    if args.recall:
        model.recall = class_weights.parse_recalls(args.recall, sets.classes)
    return model


def _fit(
    args: argparse.Namespace,
    model: Estimator,
    sets: Sets,
    source: Path | None,
    watcher: _Watcher | None,
) -> None:
    """From the `source` that --resume found, or else afresh."""
    validation = (sets.valid.images, sets.valid.y) if sets.valid else args.valid
    job = partial(Job, sets.train, None, None, validation, args.checkpoint, removes_checkpoint=True)
    if source == args.out:
        try:
            model._fit(job(resume=True, finished=source), watcher)
            return
        except OtherRun:
            if not args.warm_start:
                raise
        source = None
    if args.resume and not source:
        progress.say(f"there is no {args.checkpoint}; starting afresh")
    model._fit(job(resume=source is not None), watcher)


class _Watcher:
    """Keeps the log, and what the plot shows."""

    def __init__(self, log: Path | None) -> None:
        self._log = log
        self._logged = 0
        self.standings: dict[int, Standing] = {}

    def log(self, history: list[Iteration]) -> None:
        if path := self._log:
            try:
                with path.open("a" if self._logged else "w") as file:
                    for record in history[self._logged :]:
                        print(json.dumps(asdict(record)), file=file)
            except OSError as error:
                raise type(error)(f"cannot write {path}: {error.strerror}") from None
            self._logged = len(history)

    def __call__(self, result: FitResult) -> None:
        self.log(result.history)
        self.standings[len(result.history)] = result.standing


def run(args: argparse.Namespace) -> int:
    ranks = ranks_of(launcher.communicator())
    args.checkpoint = Path(f"{args.out}.checkpoint")
    args.model = args.out
    with ranks.together():
        earlier = load(args.out) if args.warm_start and args.out.is_file() else None
        net, is_simplenns = options.network_of(args)
    is_papers = is_simplenns and not earlier
    if is_papers and args.preprocess is None:
        args.preprocess = "paper"
    solver = solver_options.build(args, earlier.solver_ if earlier else None, is_papers)
    _check_usage(args)
    with ranks.together():
        resumable = None
        if ranks.rank == 0:
            _protect_inputs(args)
            _check_outputs(args)
            resumable = _resumable(args)
    source, resumed_reading, resumed_views = ranks.gather(resumable)[0] or (None, None, None)
    args.views = args.views or resumed_views
    with ranks.together():
        request = _request(args, net, earlier, resumed_reading)
    request = replace(request, part=(ranks.rank, ranks.size))
    classes = earlier.model_.classes if earlier else None
    sets = training_data.read_sets(args, request, ranks, classes)
    with ranks.together():
        if ranks.rank == 0:
            read = (path for data in sets[:3] if data for path in data.sources)
            _protect_inputs(args, read)
    training_data.describe(args, sets, ranks)
    training_data.advise(args, sets, ranks)

    labelled = labelling.of(args, sets.train, sets.task, ranks)
    model = _estimator(args, net, solver, sets, ranks, earlier)
    watcher = _Watcher(args.log)
    watches = ranks.rank == 0 and (args.log or args.plot)
    _fit(args, model, sets, source, watcher if watches else None)
    model.model_ = replace(model.model_, record=replace(model.model_.record, labelling=labelled))
    broke_down = model.status_ in _BREAKDOWNS
    spares_out = broke_down and args.out.is_file()
    out = ranks.gather(spare_name(f"{args.out}.last-good") if spares_out else args.out)[0]
    model.save(out)

    results = [summary.saved(model, out)]
    if broke_down:
        kept = f"; {args.out} is left as it was" if out != args.out else ""
        results.append(f"training broke down, and the last good weights are in {out}{kept}")
    results += summary.scores(model, sets, ranks)
    if ranks.rank == 0:
        print("\n".join(map(printable, results)), flush=True)
        watcher.log(model.history_)
        if args.plot:
            score = "R²" if sets.task == Task.REGRESS else "accuracy"
            plot.save(args.plot, model.history_, watcher.standings, score)
        if model.history_:  # else it was never written, and is another run's
            args.checkpoint.unlink(missing_ok=True)
        if not broke_down:
            progress.say(f"to use it: gpunewton predict {shlex.quote(str(out))} FOLDER_OR_IMAGES")
    return int(broke_down)
