"""The first step of `fit`: from the user's arguments to checked data, a network and a device."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .. import backends
from ..backends.device import Device
from ..backends.ledger import Ledger
from ..data.duplicates import warn_of_copies
from ..data.preprocessing import CHOICES, Preprocessing, pixel_type_of
from ..data.reading import Reading
from ..data.sources import KnownWhite
from ..data.standardising import needs_float64, standardised
from ..engine.ranks import Ranks, ranks_of
from ..io.model import Model
from ..io.resizing import Resized, reading_of
from ..nn.network import Network
from ..support import checks, progress
from ..support.arrays import Array, at_home, float_type
from . import examples, pretrained
from .checkpoint import Checkpoint
from .examples import Examples
from .intake import Images, Intake, as_given
from .options import Job, Options
from .start import Start
from .tasks import Task, check_weights

FindTask = Callable[[Any, int, Ranks, np.ndarray | None], Task]


@dataclass(frozen=True)
class Prepared:
    ranks: Ranks
    device: Device
    seed: int
    start: Start
    net: Network
    task: Task
    reading: Reading
    train: Examples
    valid: Examples | None
    checkpoint: Checkpoint | None

    @property
    def resumed(self) -> Model | None:
        return self.checkpoint.resumed if self.checkpoint else None


def _unpacked(job: Job) -> tuple[Job, Reading, list[str] | None]:
    """Where X is what `read_dataset` gave: the arrays, how they were read, and y's columns."""
    data = job.X
    if not isinstance(getattr(data, "reading", None), Reading):
        return job, reading_of(data), None
    if job.y is not None:
        return replace(job, X=data.images), data.reading, None
    return replace(job, X=data.images, y=data.y), data.reading, data.columns


def _check(options: Options, job: Job) -> None:
    checks.flag("warm_start", options.warm_start)
    checks.one_of("preprocess", options.preprocess, CHOICES)
    if job.resume and job.checkpoint is None:
        raise ValueError("resume=True needs checkpoint=, the file to resume from")
    examples.check_validation(job.validation, options.patience)


def _in_memory(images: Images, options: Options) -> Array:
    """Training reads each image many times, so it is resized once."""
    if not isinstance(images.pixels, Resized):
        return images.pixels
    return images.pixels.whole(math.inf if options.memory_limit is None else 0)


def _image_weights(given: Any, images: int, ranks: Ranks) -> np.ndarray | None:
    with ranks.together():
        weights = check_weights(given, images)
    if not any(ranks.gather(weights is not None)):
        return None
    weights = np.ones(images) if weights is None else weights
    if not ranks.total(weights.sum()):
        raise ValueError("sample_weight must not be zero for every image")
    return weights


def _warn_if_cropped_twice(reading: Reading, given: Array, net: Network) -> None:
    height, width, _ = net.input_shape
    if reading.resize == "crop" and given.shape[1] * width != given.shape[2] * height:
        warnings.warn(
            f"the photos were cropped to {given.shape[1]}x{given.shape[2]} and are now cropped to "
            f"{height}x{width}, but later ones will be cropped only once; read them at that size",
            stacklevel=2,
        )


def _measured(
    options: Options, train: Examples, white: float | None, device: Device, ranks: Ranks
) -> Preprocessing:
    with progress.job("measuring the images"), at_home(train.images):
        if options.preprocess == "auto":
            return standardised(train.images, train.weights, white, ranks.gather)
        if options.takes_features and options.preprocess == "paper":
            return Preprocessing.for_features(train.images, train.weights, ranks.total)
        return Preprocessing.fit(
            options.preprocess, train.images, train.weights, ranks.gather, device.stretched_sum
        )


def _validation_set(
    pair: tuple[Any, Any],
    options: Options,
    reading: Reading,
    train: Examples,
    task: Task,
    ranks: Ranks,
) -> Examples:
    """Its photos may be on another scale than the training set's."""
    X, y = pair
    preprocessing = train.preprocessing
    with ranks.together():
        X = as_given("validation X", X)
    intake = Intake(train.images.shape[1:], reading, preprocessing, float_type(options.dtype))
    images = intake.checked("validation X", X, ranks)
    valid = examples.given_set(_in_memory(images, options), y, task, ranks)
    warn_of_copies("the validation set", valid.images, train.images, ranks.gather)
    return valid._replace(preprocessing=images.preprocessed_by(preprocessing))


def _names_no_source(source: object, resumed: Model) -> bool:
    """A checkpoint keeps only words, like "a ResNet module", of a local pretrained network. It has
    all the weights, so an estimator that was loaded from it goes on without that network."""
    is_words = isinstance(source, str) and source.startswith("a ")
    return is_words and source == resumed.settings.get("pretrained")


def prepare(options: Options, job: Job, find_task: FindTask, earlier: Model | None) -> Prepared:
    """`earlier` is the model that a warm start goes on from."""
    ranks = ranks_of(options.comm)
    job, reading, columns = _unpacked(job)
    with ranks.together():
        _check(options, job)
        dtype = float_type(options.dtype)
    checkpoint = None if job.checkpoint is None else Checkpoint(job, ranks)
    resumed = checkpoint.resumed if checkpoint else None
    if resumed and _names_no_source(options.pretrained, resumed):
        earlier = resumed
    with ranks.together():
        start = Start(options, earlier, None if earlier else pretrained.of(options))
        X = as_given("X", job.X)
        given = X.images if isinstance(X, KnownWhite) else X
        shape = start.expected_shape(given)
    is_measured = options.preprocess == "auto" and not start.pretrained
    if is_measured and any(ranks.gather(needs_float64(given))):
        dtype = np.dtype(np.float64)
    with ranks.together():
        device = backends.select(options.backend, dtype, ranks.seat, given)
    device.ledger = Ledger({})
    seed = ranks.shared_seed(
        checkpoint.seed if checkpoint and options.seed is None else options.seed
    )

    images = start.intake(shape, reading, resumed, dtype).checked("X", X, ranks)
    count = len(images.pixels)
    weights = _image_weights(job.sample_weight, count, ranks)
    task = Task.of(earlier) if earlier else find_task(job.y, count, ranks, weights)
    if columns and task.kind != "class" and not earlier:
        task = replace(task, classes=np.array(columns))
    net = start.network(ranks.agree("the image size", images.pixels.shape[1:]), len(task.classes))
    if isinstance(images.pixels, Resized):
        _warn_if_cropped_twice(reading, given, net)
    with ranks.together():
        targets = task.encode("y", job.y, count)
        if task.kind == "class" and (targets < 0).any():
            raise ValueError("y has a class that the model lacks; fit it without warm_start")
        train = Examples(_in_memory(images, options), targets, weights)

    valid = None
    if isinstance(job.validation, Real):
        held = examples.held_out(train, float(job.validation), seed, ranks)
        valid = train.take(np.flatnonzero(held))
        train = train.take(np.flatnonzero(~held))
    by_class = task.class_weights(options.class_weight, train.targets, train.weights, ranks)
    train = train.weighted(by_class)

    if resumed and resumed.network == net:
        preprocessing = resumed.preprocessing
    elif brought := start.preprocessing(net.input_shape):
        preprocessing = images.preprocessed_by(brought)
        if brought.pixel_type:
            pixel_type = pixel_type_of(train.images, ranks.gather)
            preprocessing = replace(preprocessing, pixel_type=pixel_type)
    else:
        preprocessing = _measured(options, train, images.white, device, ranks)
    train = train._replace(preprocessing=preprocessing)
    reading = resumed.reading if resumed else images.reading_of_model(preprocessing)
    if valid:
        valid = valid._replace(preprocessing=preprocessing)
    elif job.validation is not None:
        valid = _validation_set(job.validation, options, reading, train, task, ranks)
    valid = valid and valid.weighted(by_class)
    return Prepared(ranks, device, seed, start, net, task, reading, train, valid, checkpoint)
