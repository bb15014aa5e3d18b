"""The first step of `fit`: from the user's arguments to checked data, a network and a device."""

from __future__ import annotations

import copy
import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import backends, solvers
from ..backends.device import Device
from ..backends.ledger import Ledger
from ..data.augmentation import check_kinds
from ..data.duplicates import warn_of_copies
from ..data.labels import check_labels, refuse_unknown, report_unknown
from ..data.preprocessing import CHOICES, Preprocessing, pixel_type_of
from ..data.reading import Reading
from ..data.sources import KnownWhite, randomness_of
from ..data.splitting import Split
from ..data.standardising import needs_float64, standardised
from ..data.tasks import Task
from ..data.torch_data import refuse_other_numbers
from ..data.torch_reading import is_torch_data
from ..data.views import check_views
from ..engine.ranks import Ranks, ranks_of
from ..io.atomic import PathLike
from ..io.model import Model
from ..io.record import PRECISIONS, STORED, Digests, Options, Recipe, Record
from ..io.resizing import Resized, reading_of
from ..nn.network import Network
from ..solvers.base import RUNNING
from ..support import checks, progress
from ..support.arrays import Array, at_home, float_type
from . import decision, feature_cache, holding_out, imported, pretrained
from .checkpoint import Checkpoint, fingerprint
from .coding import Coding, check_weights
from .examples import Examples
from .intake import Images, Intake, as_given, targets_and_weights
from .start import Start

FindCoding = Callable[[object, int, Ranks, np.ndarray | None], Coding]


class Job(NamedTuple):
    """The arguments of `fit`."""

    X: Any
    y: object
    sample_weight: object
    validation: Any
    checkpoint: PathLike | None
    resume: bool
    finished: Path | None = None  # a model to resume from, where there is no checkpoint
    removes_checkpoint: bool = False  # once the model is saved


@dataclass(frozen=True)
class Prepared:
    options: Options
    ranks: Ranks
    device: Device
    seed: int
    start: Start
    net: Network
    coding: Coding
    reading: Reading
    train: Examples
    valid: Examples | None
    checkpoint: Checkpoint | None
    split: Split | None  # that gave the validation set
    class_weights: np.ndarray | None
    recalls: dict[int, float]  # that are wanted, by the class's number
    is_augmented: bool = False  # by the option, or by a data set's random transforms

    @property
    def resumed(self) -> Model | None:
        return self.checkpoint.resumed if self.checkpoint else None

    @property
    def warm_from(self) -> Model | None:
        """A run that resumes without its pretrained network has an earlier model too."""
        return self.start.earlier if self.options.warm_start else None

    def trains_a_head(self, frozen_layers: int) -> bool:
        """Alone, on features: the user's own, or a pretrained network's."""
        is_pretrained = self.options.pretrained is not None
        only_head = self.net.leaves_only_head(frozen_layers)
        return self.start.takes_features or (is_pretrained and only_head)

    def first_model(self, recipe: Recipe) -> Model:
        stored = Options(**{name: getattr(self.options, name) for name in STORED})
        stored.network = stored.network if isinstance(stored.network, str) else []
        stored.pretrained = pretrained.described(self.options.pretrained)
        if self.resumed:
            stored.warm_start = self.resumed.record.options.warm_start
        coding = self.coding
        return Model(
            self.net,
            self.start.theta(self.net, self.seed, self.device.dtype),
            coding.classes,
            self.train.preprocessing,
            coding.loss,
            [],
            RUNNING,
            self.reading,
            Record(
                stored,
                recipe,
                self.start.takes_features,
                shifts=coding.shifts,
                origin=self.start.origin,
                is_imported=self.start.is_imported,
            ),
            task=coding.task,
            target_units=coding.units,
            has_flat_targets=coding.has_flat_targets,
        )

    def _starting_weights(self, theta: np.ndarray) -> str | None:
        """A warm start may find its own run's result in place of the weights that it began with."""
        earlier = self.start.earlier
        resumed = self.resumed
        if earlier and resumed and resumed.run and np.array_equal(earlier.theta, resumed.theta):
            return resumed.run.digests.starting_weights
        return hashlib.sha256(theta.data).hexdigest() if earlier or self.start.pretrained else None

    def digests(self, theta: np.ndarray) -> Digests:
        images, targets, weights, _ = self.train
        valid = self.valid
        return Digests(
            fingerprint(images, targets, self.ranks),
            fingerprint(valid.images, valid.targets, self.ranks) if valid else None,
            None if weights is None else fingerprint(weights, np.zeros(len(weights)), self.ranks),
            self._starting_weights(theta),
        )


def _unpacked(job: Job) -> tuple[Job, Reading, list[str] | None]:
    """Where X is what `read_dataset` gave: the arrays, how they were read, and y's columns."""
    data = job.X
    if not isinstance(getattr(data, "reading", None), Reading):
        return job, reading_of(data), None
    if job.y is not None:
        return job._replace(X=data.images), data.reading, None
    return job._replace(X=data.images, y=data.y), data.reading, data.columns


def _checked(given: Options, job: Job) -> Options:
    """The run's own copy, with a solver for its name and a list of the kinds of augmentation."""
    options = copy.copy(given)
    checks.flag("warm_start", options.warm_start)
    checks.one_of("preprocess", options.preprocess, CHOICES)
    checks.one_of("precision", options.precision, PRECISIONS)
    if options.pretrained is not None:
        feature_cache.bound()
    options.views = check_views(options.views)
    options.solver = copy.copy(solvers.resolve(options.solver))
    options.solver.check()
    options.class_weight = copy.copy(options.class_weight)
    options.recall = copy.copy(options.recall)
    options.augment = list(check_kinds(options.augment)) or None
    if options.augment and not options.solver.takes_batches:
        raise ValueError(
            "augment needs a mini-batch solver, such as solver='kfac'; Newton's objective is fixed"
        )
    if job.resume and job.checkpoint is None:
        raise ValueError("resume=True needs checkpoint=, the file to resume from")
    if options.patience is not None:
        checks.integer("patience", options.patience, 1)
        if job.validation is None:
            raise ValueError("patience needs a validation set: pass validation= to fit")
    is_pair = isinstance(job.validation, list | tuple) and len(job.validation) == 2
    is_pair |= is_torch_data(job.validation)
    if isinstance(job.validation, Real):
        checks.number("validation, as a share,", job.validation, "(0, 1)")
    elif job.validation is not None and not is_pair:
        raise ValueError("validation must be a pair (X, y), a data set, or a share of the images")
    return options


def _in_memory(images: Images, options: Options) -> Array:
    """Training reads each image many times, so it is resized once."""
    if not isinstance(images.pixels, Resized):
        return images.pixels
    return images.pixels.whole(math.inf if options.memory_limit is None else 0)


def _image_weights(given: object, images: int, ranks: Ranks) -> np.ndarray | None:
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
    start: Start, train: Examples, images: Images, device: Device, ranks: Ranks
) -> Preprocessing:
    options = start.options
    with progress.job("measuring the images"), at_home(train.images):
        if options.preprocess == "auto":
            white = images.pixel_range.white if images.pixel_range else None
            return standardised(train.images, train.weights, white, ranks.gather)
        if start.takes_features and options.preprocess == "paper":
            return Preprocessing.for_features(train.images, train.weights, ranks.total)
        return Preprocessing.fit(
            options.preprocess, train.images, train.weights, ranks.gather, device.stretched_sum
        )


def _validation_set(
    given: Any,
    options: Options,
    reading: Reading,
    train: Examples,
    coding: Coding,
    ranks: Ranks,
) -> Examples:
    """Its photos may be on another scale than the training set's."""
    X, y = (given, None) if is_torch_data(given) else given
    preprocessing = train.preprocessing
    with ranks.together():
        X = as_given("validation X", X)
        if y is None:
            refuse_other_numbers("the validation set", X, train.images)
    intake = Intake(train.images.shape[1:], reading, preprocessing, float_type(options.dtype))
    images = intake.checked("validation X", X, ranks)
    y, weights = targets_and_weights(images.pixels, y, None, coding.task == Task.CLASSIFY, ranks)
    with ranks.together():
        pixels = _in_memory(images, options)
        targets = coding.encode("validation y", y, len(pixels))
    if (count := ranks.total(len(pixels))) == 0:
        raise ValueError("the validation set holds no images")
    if coding.task == Task.CLASSIFY:
        own = check_labels("validation y", y, len(pixels))[targets < 0]
        unknown = np.concatenate(ranks.gather(own))
        report_unknown("the validation set", unknown, count, coding.classes)
    weights = _image_weights(weights, len(pixels), ranks)
    warn_of_copies("the validation set", pixels, train.images, ranks.gather)
    return Examples(pixels, targets, weights, images.preprocessed_by(preprocessing))


def _validation_split(
    examples: Examples, share: float, seed: int, ranks: Ranks, start: Start, resumed: Model | None
) -> tuple[Split, np.ndarray]:
    """With the mask of this rank's examples that it holds."""
    if resumed:  # files before version 4 have no split, as theirs was by row
        split = resumed.record.split or Split(share, seed)
        split = split if start.earlier else split._replace(share=share)
        return split, holding_out.held_by(split, examples.images, examples.strata, ranks)
    chosen = holding_out.choose(examples, share, seed, ranks, start.earlier, is_asked_for=True)
    assert chosen
    split = chosen[0]
    if not split.is_unseen and ranks.rank == 0:
        warnings.warn(
            "the model that this run goes on from held no image out, so the validation score is "
            "too high if it was trained on these; give a validation set of other images",
            stacklevel=2,
        )
    if split.share < share:
        progress.say(f"only the {split.share:.1%} that the earlier model held out can validate")
    return chosen


def _is_augmented(options: Options, images: Array, ranks: Ranks) -> bool:
    with ranks.together():
        randomness = randomness_of(images)
    if not any(ranks.gather(randomness)):
        return bool(options.augment)
    takes_batches = solvers.resolve(options.solver).takes_batches
    if not takes_batches and ranks.rank == 0:
        warnings.warn(
            "Newton's objective is fixed, so it sees one draw of the data set's random transforms; "
            "a mini-batch solver, such as solver='kfac', sees a new one in each epoch",
            stacklevel=2,
        )
    return takes_batches


def _shifts_for_weights(
    by_class: np.ndarray | None, coding: Coding, net: Network, resumed: Model | None
) -> tuple[float, ...] | None:
    """None where the weights must weigh the training: under the squared loss, which gives no
    probabilities, with no bias to hold a shift, and in a run that began so."""
    if by_class is None or coding.loss == "squared" or "bias" not in net.nodes[-1].uses:
        return None
    if resumed and resumed.record.shifts is None:
        return None
    return decision.shifts_for_weights(by_class)


def prepare(given: Options, job: Job, find_coding: FindCoding, earlier: Model | None) -> Prepared:
    """`earlier` is the model that a warm start goes on from."""
    ranks = ranks_of(given.comm)
    job, reading, columns = _unpacked(job)
    with ranks.together():
        options = _checked(given, job)
        dtype = float_type(options.dtype)
    checkpoint = None
    if job.checkpoint is not None:
        checkpoint = Checkpoint(
            job.checkpoint, job.resume, job.finished, ranks, job.removes_checkpoint
        )
    resumed = checkpoint.resumed if checkpoint else None
    with ranks.together():
        X = as_given("X", job.X)
        pixels = X.images if isinstance(X, KnownWhite) else X
        start = Start.of(options, X, earlier, resumed)
        shape = start.expected_shape(pixels)
    is_measured = options.preprocess == "auto" and options.pretrained is None
    if is_measured and any(ranks.gather(needs_float64(pixels))):
        dtype = np.dtype(np.float64)
    with ranks.together():
        device = backends.select(options.backend, dtype, ranks.seat, pixels)
    device.ledger = Ledger({})
    seed = resumed.record.recipe.seed if resumed and options.seed is None else options.seed
    seed = ranks.shared_seed(seed)
    if resumed and (options.preprocess == "auto" or start.earlier or start.pretrained):
        options.preprocess = resumed.record.options.preprocess

    intake = start.intake(shape, reading, resumed, dtype)
    images = intake.checked("X", X, ranks)
    count = len(images.pixels)
    earlier = start.earlier
    takes_classes = earlier.task == Task.CLASSIFY if earlier else find_coding != Coding.to_regress
    y, weights = targets_and_weights(images.pixels, job.y, job.sample_weight, takes_classes, ranks)
    job = job._replace(y=y)
    weights = _image_weights(weights, count, ranks)
    is_augmented = _is_augmented(options, images.pixels, ranks)
    if earlier and (earlier.status, earlier.task) == (imported.STATUS, Task.REGRESS):
        earlier = imported.in_units_near(earlier, find_coding(job.y, count, ranks, weights))
        start = replace(start, earlier=earlier)
    coding = Coding.of(earlier) if earlier else find_coding(job.y, count, ranks, weights)
    if columns and coding.task != Task.CLASSIFY and not earlier:
        coding = replace(coding, classes=np.array(columns))
    net = start.network(ranks.agree("the image size", images.pixels.shape[1:]), coding)
    check_views(options.views, net.input_shape)
    if checkpoint:
        checkpoint.claim_network(net)
    coding = coding.for_network(net, start.loss(resumed))
    if isinstance(images.pixels, Resized):
        _warn_if_cropped_twice(reading, pixels, net)
    with ranks.together():
        targets = coding.encode("y", job.y, count)
        afresh = (
            "give the module as pretrained=" if start.is_imported else "fit it without warm_start"
        )
        refuse_unknown("y", coding.unknown("y", job.y, targets), coding.classes, f"; {afresh}")
        train = Examples(_in_memory(images, options), targets, weights)

    valid = split = None
    if isinstance(job.validation, Real):
        split, held = _validation_split(train, float(job.validation), seed, ranks, start, resumed)
        began_with_all = resumed and resumed.record.split is None
        if coding.task == Task.REGRESS and not (earlier or began_with_all):
            # A wild target among the held-out ones must not set the units of training.
            left = np.where(held, 0, train.weights_or_ones)
            units = find_coding(job.y, count, ranks, left).units
            coding = replace(coding, units=units).for_network(net, coding.loss)
            train = train._replace(targets=coding.encode("y", job.y, count))
        train, valid = train.split(held)
    by_class = coding.class_weights(options.class_weight, train.targets, train.weights, ranks)
    coding = replace(coding, shifts=_shifts_for_weights(by_class, coding, net, resumed))
    if coding.shifts is None:
        train = train.weighted(by_class)
    recalls = decision.wanted_recalls(options.recall, coding)
    if recalls and "bias" not in net.nodes[-1].uses:
        raise ValueError("recall moves the output layer's bias, and this module's has none")

    if resumed:
        preprocessing = resumed.preprocessing
    elif brought := intake.preprocessing:
        if start.pretrained:
            brought = start.pretrained.preprocessing_for(net.input_shape)
        preprocessing = images.preprocessed_by(brought)
        if brought.pixel_type:
            pixel_type = pixel_type_of(train.images, ranks.gather)
            preprocessing = replace(preprocessing, pixel_type=pixel_type)
    else:
        preprocessing = _measured(start, train, images, device, ranks)
    train = train._replace(preprocessing=preprocessing)
    reading = resumed.reading if resumed else images.reading_of_model(preprocessing)
    if valid:
        valid = valid._replace(preprocessing=preprocessing)
    elif job.validation is not None:
        valid = _validation_set(job.validation, options, reading, train, coding, ranks)
    settled = options, ranks, device, seed, start, net, coding, reading
    return Prepared(*settled, train, valid, checkpoint, split, by_class, recalls, is_augmented)
