"""Train a model on a data set, and save it.

gpunewton train photos/ --pretrained resnet18 --out model.safetensors
gpunewton train cifar/ --net cnn5 --solver kfac --augment flip shift --out model.safetensors
gpunewton train mnist/ --test mnist/ --out model.safetensors --plot run.png
gpunewton train mnist-demo.mat --net cnn.config -C 0.01 -iter_max 40 --out model.safetensors
mpiexec -n 4 gpunewton train mnist/ --out model.safetensors --resume
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data import augmentation
from ..data.preprocessing import KINDS
from ..engine.ranks import Ranks, ranks_of
from ..estimators import pretrained
from ..estimators.base import Estimator, FitResult
from ..estimators.checkpoint import OtherRun
from ..estimators.classifier import Classifier
from ..estimators.loading import load
from ..estimators.regressor import Regressor
from ..estimators.tasks import Task
from ..io import model_file
from ..io.atomic import check_writable, remove_partial_files, write_atomically
from ..io.readers.base import TASKS, Dataset, Request
from ..nn.losses import CHOICES
from ..nn.network import Network
from ..solvers.base import Iteration
from ..support import checks, progress
from . import launcher, options, plot, solver_options, training_data
from .data import label_texts, request_for
from .options import UsageError
from .outputs import protect
from .training_data import Sets

_BREAKDOWNS = ("non_finite", "diverged", "cg_breakdown")
_PLOTTED_IMAGES = 2000  # of the training set, for its accuracy
_SHARED = (
    "C",
    "preprocess",
    "backend",
    "dtype",
    "seed",
    "patience",
    "memory_limit",
    "pretrained",
    "trainable",
    "augment",
)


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
    add(
        "--pretrained",
        metavar="NAME|PATH",
        help="start from resnet18, resnet50, a name on the hub, a folder or a model",
    )
    add("--warm-start", action="store_true", help="go on from the weights in MODEL, if that exists")
    add(
        "--augment",
        nargs="+",
        metavar="KIND",
        help=f"any of {', '.join(augmentation.KINDS)}; for mini-batch solvers",
    )
    add("--class-weight", metavar="balanced|CLASS=X,...", help="how much each class's images count")
    add("--task", choices=TASKS, help="(what the labels show)")
    add("--loss", choices=CHOICES, help="(the solver's own)")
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
        kinds = [kind for text in args.augment or () for kind in text.split(",")]
        args.augment = list(augmentation.check_kinds(kinds)) or None
    except ValueError as error:
        raise UsageError(error) from None
    if args.patience and args.valid is None:
        raise UsageError("--patience needs --valid")
    if args.augment and args.solver == "newton":
        raise UsageError("--augment needs a mini-batch solver, such as --solver kfac")
    if args.pretrained and args.net != "cnn3":
        raise UsageError("--pretrained brings its own network, so leave out --net")


def _protect_inputs(args: argparse.Namespace, checkpoint: Path, read: Iterable[Path] = ()) -> None:
    outputs = {
        "--out": args.out,
        "the checkpoint": checkpoint,
        "--log": args.log,
        "--plot": args.plot,
    }
    named = args.data, args.test, args.valid, args.labels, options.network_file(args)
    start = (
        Path(args.pretrained)
        if args.pretrained and args.pretrained not in pretrained.SHORT_NAMES
        else None
    )
    protect(outputs, [*named, start, *read])


def _check_outputs(args: argparse.Namespace) -> None:
    for path in filter(None, (args.out, args.log)):
        check_writable(path)
    remove_partial_files(args.out)
    if args.plot:
        plot.check(args.plot)


def _request(args: argparse.Namespace, net: str | Network, earlier: Estimator | None) -> Request:
    if earlier:
        return replace(request_for(earlier, args, labels=True), split="train")
    shape = net.input_shape if isinstance(net, Network) else None
    if args.pretrained:
        shape, args.resize = (
            pretrained.fetch(args.pretrained).network.input_shape,
            args.resize or "crop",
        )
    return replace(options.data_request(args, "train", shape), task=args.task)


def _class_weight(text: str | None, labels: np.ndarray) -> Any:
    if text in (None, "balanced"):
        return text
    classes = dict(zip(label_texts(labels), labels.tolist(), strict=True))
    try:
        pairs = (pair.rpartition("=") for pair in str(text).split(","))
        return {
            classes[name.strip()]: checks.number("", float(weight), "[0, inf)")
            for name, _, weight in pairs
        }
    except (KeyError, ValueError):
        example = f"{next(iter(classes))}=2"
        raise UsageError(
            f"--class-weight must be balanced, or classes with weights like {example}, not {text!r}"
        ) from None


def _estimator(
    args: argparse.Namespace,
    net: str | Network,
    sets: Sets,
    ranks: Ranks,
    earlier: Estimator | None,
) -> Estimator:
    settings = {name: getattr(args, name) for name in _SHARED} | {
        "comm": ranks,
        "input_shape": sets.train.X.shape[1:],
    }
    settings |= {
        "network": net,
        "solver": solver_options.build(args),
        "warm_start": earlier is not None,
    }
    if sets.task != "regress":
        classes = np.unique(np.concatenate(ranks.gather(np.unique(np.asarray(sets.train.y)))))
        settings |= {"loss": args.loss, "class_weight": _class_weight(args.class_weight, classes)}
    elif args.class_weight or args.loss == "cross_entropy":
        raise UsageError(
            f"--class-weight and --loss are for classes, and {args.data} has real targets"
        )
    return (earlier or (Regressor if sets.task == "regress" else Classifier)()).set_params(
        **settings
    )


def _fit(
    args: argparse.Namespace, checkpoint: Path, ranks: Ranks, fit: Callable[[bool], object]
) -> None:
    """From the checkpoint, or else from a finished model of the same run, or else afresh."""
    found = ranks.gather(checkpoint.exists())[0]
    if args.resume and not found and ranks.gather(ranks.rank == 0 and _can_go_on(args.out))[0]:
        with ranks.together():
            if ranks.rank == 0:
                write_atomically(checkpoint, args.out.read_bytes())
        try:
            fit(True)
            return
        except OtherRun:
            if ranks.rank == 0:
                checkpoint.unlink()
    if args.resume != found:
        note = "there is no {}" if args.resume else "{} exists, but --resume was not given"
        progress.say(f"{note.format(checkpoint)}; starting afresh")
    fit(args.resume and found)


def _can_go_on(path: Path) -> bool:
    try:
        return path.is_file() and model_file.read(path).run is not None
    except (ValueError, OSError):
        return False


def _spare_name(path: Path) -> Path:
    names = (Path(f"{path}.last-good{k or ''}") for k in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


class _Watcher:
    """Keeps the log, and the training scores that the plot shows."""

    def __init__(self, args: argparse.Namespace, train: Dataset) -> None:
        self._args, self._train, self._logged = args, train, 0
        self.scores: dict[int, float] = {}

    def log(self, history: list[Iteration]) -> None:
        if path := self._args.log:
            try:
                with path.open("a" if self._logged else "w") as file:
                    file.writelines(
                        json.dumps(asdict(each)) + "\n" for each in history[self._logged :]
                    )
            except OSError as error:
                raise type(error)(f"cannot write {path}: {error.strerror}") from None
            self._logged = len(history)

    def __call__(self, result: FitResult) -> None:
        self.log(result.history)
        X, y = self._train
        if self._args.plot and len(X):
            step = max(1, len(X) // _PLOTTED_IMAGES)
            self.scores[len(result.history)] = result.snapshot().score(X[::step], y[::step])


def _scores(model: Any, sets: Sets, ranks: Ranks) -> list[str]:
    form = "R2: {:.4f}" if sets.task == "regress" else "accuracy: {:.2%}"
    validated = [r.validation_accuracy for r in model.history_ if r.validation_accuracy is not None]
    lines = [f"validation {form.format(max(validated))}"] if validated else []
    if sets.test:
        (X, y), task = sets.test, Task.of(model.model_)
        with ranks.together():
            predicted = task.encode("the predictions", model.predict(X) if len(X) else y, len(X))
            true = task.encode("the test set's labels", y, len(X))
        lines.append(f"test {form.format(task.score(predicted, true, None, ranks))}")
    return lines


def run(args: argparse.Namespace) -> int:
    ranks, checkpoint = ranks_of(launcher.communicator()), Path(f"{args.out}.checkpoint")
    solver_options.build(args)  # for its errors, before any reading
    _check_usage(args)
    with ranks.together():
        net, args.model = options.network_of(args), args.out
        if ranks.rank == 0:
            _protect_inputs(args, checkpoint)
            _check_outputs(args)
        earlier = load(args.out) if args.warm_start and args.out.is_file() else None
        request = replace(_request(args, net, earlier), part=(ranks.rank, ranks.size))
    sets = training_data.read_sets(args, request, ranks)
    with ranks.together():
        if ranks.rank == 0:
            _protect_inputs(
                args, checkpoint, (p for data in sets[:3] if data for p in data.sources)
            )
    training_data.describe(args, sets, ranks)
    training_data.advise(args, sets, ranks)

    model, watcher = _estimator(args, net, sets, ranks, earlier), _Watcher(args, sets.train)
    job: dict[str, Any] = {
        "validation": tuple(sets.valid) if sets.valid else args.valid,
        "checkpoint": checkpoint,
    }
    job["callback"] = watcher if ranks.rank == 0 and (args.log or args.plot) else None
    _fit(args, checkpoint, ranks, lambda resume: model.fit(sets.train, resume=resume, **job))
    broke_down = model.status_ in _BREAKDOWNS
    out = ranks.gather(_spare_name(args.out) if broke_down and args.out.is_file() else args.out)[0]
    model.save(out)

    results = [f"saved {out} after {len(model.history_)} iterations ({model.status_})"]
    if broke_down:
        kept = f"; {args.out} is left as it was" if out != args.out else ""
        results.append(f"training broke down, and the last good weights are in {out}{kept}")
    results += _scores(model, sets, ranks)
    if ranks.rank == 0:
        print("\n".join(results))
        watcher.log(model.history_)
        if args.plot:
            plot.save(args.plot, model.history_, watcher.scores)
        checkpoint.unlink(missing_ok=True)
    return int(broke_down)
