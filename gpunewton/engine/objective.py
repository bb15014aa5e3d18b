"""What is minimised: a function of θ and a batch, over a source of batches."""

from __future__ import annotations

import copy
import math
import warnings
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from .. import backends
from ..backends.device import Device
from ..data.images import check_images
from ..data.labels import check_numbers
from ..data.preprocessing import Preprocessing
from ..data.sources import ImageSource
from ..data.tasks import Task, task_of
from ..data.torch_data import TorchImages, opened, paired
from ..nn.losses import Loss, Targets
from ..nn.network import Network
from ..support import checks, progress
from ..support.arrays import Array, as_array, float_type, spans
from . import measuring, restating
from .centred_factors import CentredFactors
from .feed import Batch, Selection
from .function import BatchFunction
from .gauss_newton import GaussNewton
from .hessian import Hessian
from .image_parts import image_gradients
from .inference import Inference
from .kronecker import Factors, PatchFactors
from .normalised_factors import NormalisedFactors
from .penalty import Penalty
from .ranks import Ranks, ranks_of
from .source import Encode, GroupedSource, Source
from .targets import agreed_task, loss_of, targets_of

_FEWEST_TO_NORMALISE = 4  # values of a channel; two always come out as -1 and 1


class Setup(NamedTuple):
    """What an estimator adds to an objective."""

    preprocessing: Preprocessing = Preprocessing()
    targets: Targets | None = None  # checked, and in place of y
    augment: tuple[str, ...] = ()
    solver: Any = None  # whose memory is set aside from the start
    spare_bytes: int = 0  # and the estimator's own
    saves_state: bool = False  # in checkpoints, which copy it
    pixels: Array = None  # the images, where X is what frozen layers made of them
    encode: Encode | None = None  # for the targets of a data set's later draws


def as_stepped_on(net: Network, solver: Any, images: int, frozen_layers: int) -> Network:
    """What a solver runs on a set of that size."""
    if not solver.takes_batches:
        return net
    return net.in_training(frozen_layers, solver.first_batch(images))


def _factors(kind: str | None, is_normalised: bool) -> type[Factors]:
    if kind == "centred":
        return CentredFactors
    return NormalisedFactors if is_normalised else PatchFactors


def set_aside(
    f: Inference, solver: Any, images: int, setup: Setup | None, trains_norms: bool
) -> None:
    """Plans for what a solver holds; without one, for θ, a direction, a result and their copies."""
    vectors, kind = solver.memory_needs if solver else (5, None)
    real, setup = f.device.dtype.itemsize, setup or Setup()
    is_normalised = bool(solver and solver.takes_batches and trains_norms)
    if is_normalised:
        vectors += 1  # which says what shrinks
    f.memory.resident["vectors"] = vectors * f.net.size * real + setup.spare_bytes
    factors = _factors(kind, is_normalised)
    held = factors.memory(f.passes, real, images, setup.saves_state) if kind else (0, 0)
    f.memory.resident["factors"], f.memory.sampled_bytes = held
    f.memory.sampled_images = min(images, factors.sampled_images) if kind else 0
    f.replan()


def planned(
    net: Network,
    solver: Any,
    images: int,
    frozen_layers: int,
    device: Device,
    memory_limit: int | str | None,
    ranks: Ranks | None = None,
    setup: Setup | None = None,
) -> Inference:
    """What a solver steps on, with no data. Its limit must hold for fixed statistics too."""
    ranks = ranks or Ranks()
    frozen = net.nodes_before(frozen_layers)
    running = fixed = Inference(net, device, memory_limit, frozen=frozen, ranks=ranks)
    set_aside(fixed, solver, images, setup, bool(net.batch_norms(frozen_layers)))
    if (stepped_on := as_stepped_on(net, solver, images, frozen_layers)) is not net:
        running = Inference(stepped_on, device, memory_limit, frozen=frozen, ranks=ranks)
        running.memory.share(fixed.memory)
    with ranks.together():
        for plan in sorted((fixed.memory, running.memory), key=lambda own: -own.least()):
            plan.enforce()
    return running


class Objective:
    """f(θ) = θᵀθ / (2·C·l) + the mean loss over the l images.

    X is (l, height, width) or (l, height, width, channels) and is used as it is. y holds class
    numbers from 0, or a row of 0 and 1 for each image, or real targets. `task` is "classify",
    "multilabel" or "regress"; without it, whole numbers are classes. `loss` is "squared",
    "cross_entropy" or a `Loss` of your own; "auto" is the first for real targets, and else the
    second. With one output, labels of 0 and 1 under cross-entropy are logistic. There is no weight
    decay unless a finite `C` is given. `memory_limit`, in bytes or like "2GB", bounds what is
    allocated beyond X. With an MPI `comm`, each rank passes its own part of X and y.

    A PyTorch `Dataset` or `DataLoader` may stand for X and y, with its channels first. Values and
    matrices are those of one draw of its random transforms.

    >>> import gpunewton as gn, numpy as np
    >>> net = gn.Network((4, 4, 1), [gn.Conv(2, 3, pool=2), gn.Dense(2)])
    >>> f = gn.Objective(net, np.ones((3, 4, 4)), [0, 1, 0])
    >>> round(f.value(np.zeros(net.size)), 3)  # log 2
    0.693
    """

    def __init__(
        self,
        net: Network,
        X: Any,
        y: Any = None,
        loss: str | Loss = "auto",
        C: float = math.inf,
        backend: str | Device = "auto",
        dtype: Any = "float32",
        *,
        memory_limit: int | str | None = None,
        comm: Any = None,
        trainable: str | int = "all",
        task: str | None = None,
        setup: Setup | None = None,
    ) -> None:
        ranks = ranks_of(comm)
        self._setup = setup or Setup()
        with ranks.together():
            if not isinstance(net, Network):
                raise ValueError(f"net must be a Network, not {net!r}")
            weights = None
            if isinstance(X := opened("X", X), TorchImages) and not self._setup.targets:
                precision = backend.dtype if isinstance(backend, Device) else float_type(dtype)
                X = X.taken_by(net.input_shape, precision)
                y, weights = paired(X, y)
            shown = Task.CLASSIFY if self._setup.targets else task_of(y)
        task = agreed_task(task, ranks.gather(shown))
        is_weighted = any(ranks.gather(weights is not None))
        with ranks.together():
            loss = loss_of(loss, task, net.classes)
            if task == Task.REGRESS:
                net = net.for_real_targets()
            C = checks.number("C", C, "(0, inf]")
            frozen = net.frozen_layers(trainable)
            X = X if isinstance(X, ImageSource) else as_array("X", X)
            device = backends.select(backend, dtype, ranks.seat, X)
            pixels = check_images("X", X, net.input_shape, device.dtype)
            targets = self._setup.targets or targets_of(y, net.classes, task)
            if is_weighted:
                own = np.ones(len(pixels)) if weights is None else weights
                targets = targets._replace(weights=own)
            if len(targets.values) != len(pixels):
                raise ValueError(
                    f"X has {len(pixels)} images, but y has {len(targets.values)} labels"
                )
        shared = net, frozen, type(loss).__name__, task, C, device.dtype
        ranks.agree("the network, loss, C and dtype", shared)
        ranks.agree("the backend", device.name)
        ranks.share(device)
        if not ranks.total(len(pixels)):
            raise ValueError("X holds no images")
        function = BatchFunction(net, device, memory_limit, ranks, frozen, loss)
        if ranks.size > 1:  # all the images at once lie where they were given, and not by groups
            function.refuse_groups("training on several ranks")
        if device.xp is not np and targets.values.ndim == 2:
            function.memory.resident["targets"] = targets.values.size * device.dtype.itemsize
        self.count: int = ranks.total(len(pixels))
        with ranks.together():
            trains_norms = bool(function.batch_norms)
            set_aside(function, self._setup.solver, self.count, self._setup, trains_norms)
            feed = function.feed(pixels, self._setup.preprocessing)
        self.function = self._with_fixed_statistics = function
        originals = pixels if self._setup.pixels is None else self._setup.pixels
        encode = self._setup.encode or (lambda given: targets_of(given, net.classes, task).values)
        self.source = Source(feed, targets, ranks, self._setup.augment, originals, encode)
        self.penalty.weight_decay = 1 / (C * self.source.total_weight)
        self.net = net
        self.C = C
        self.ranks = ranks
        self.backend = self.device = device
        self.algebra = device.algebra
        self.first_trained = function.first_trained

    @property
    def penalty(self) -> Penalty:
        return self.function.penalty

    def outputs(self, theta: Any) -> Array:
        """The network's outputs, (images, classes)."""
        return self.function.outputs(self.function.weights(theta), self.source.feed.select())

    def value(self, theta: Any) -> float:
        """f(θ), over all the images."""
        return self.function.value(theta, self.source.everything)

    def value_and_gradient(self, theta: Any) -> tuple[float, Array]:
        """f(θ), and its gradient as an array of the backend's that is laid out as θ is."""
        with self.active():
            value = self.function.new_value()
            gradient = self.function.gradient(value, theta, self.source.everything)
            return self.function.read_value(value), gradient

    def gauss_newton(self, theta: Any, sample: Any = None, jacobian: str = "auto") -> GaussNewton:
        """G at θ, over the images with the indices in `sample`, or over all.

        `jacobian` is "stored", "free" (nothing as large as the Jacobian is kept) or "auto".
        """
        checks.one_of("jacobian", jacobian, ("auto", "stored", "free"))
        if self.net.group > 1:
            if jacobian == "stored":
                warnings.warn(
                    "a stored Jacobian needs a network that treats each image alone, so products "
                    "are made with jacobian='free'",
                    RuntimeWarning,
                    stacklevel=2,
                )
            jacobian = "free"
        return GaussNewton(self.function, theta, self._checked_sample(sample), jacobian)

    def hessian(self, theta: Any, sample: Any = None) -> Hessian:
        """The exact Hessian at θ, over the images with the indices in `sample`, or over all."""
        return Hessian(self.function, theta, self._checked_sample(sample))

    def image_gradients(self, theta: Any, sample: Any = None) -> Array:
        """The gradient of each image's own loss, without the regulariser, as (images, net.size).

        `sample` holds the images' indices, or is None for all. Under MPI a rank gets its own.
        """
        return image_gradients(
            self.function, self.vector("theta", theta), self._checked_sample(sample).own
        )

    def _checked_sample(self, sample: Any) -> Batch:
        given = np.arange(self.count) if sample is None else sample
        indices = check_numbers("sample", given, self.count, "image indices")
        if len(indices) == 0:
            raise ValueError("sample is empty; give at least one image index, or None for all")
        return self.source.batch_of(indices)

    # What else a solver needs

    def admit(self, solver: Any, seed: object) -> int:
        self.ranks.agree("the solver", solver)
        with self.ranks.together():
            trains_norms = bool(self._with_fixed_statistics.batch_norms)
            set_aside(self.function, solver, self.count, self._setup, trains_norms)
            self.function.memory.enforce()
        return self.ranks.shared_seed(seed)

    def on_batches(self, batch: int | None = None) -> Objective:
        """With its batch normalisation in training, as `BatchFunction.in_training` has it."""
        twin = copy.copy(self)
        twin.function = self._with_fixed_statistics.in_training(batch)
        if twin.function is not self.function:
            twin.source = GroupedSource.of(self.source, twin.function.net.group)
            with self.ranks.together():
                twin.function.memory.enforce()
        return twin

    def check_batch(self, images: int) -> None:
        """Refuses a batch that gives a norm too few values to take statistics of."""
        for norm in self._with_fixed_statistics.batch_norms:
            if images * norm.positions < _FEWEST_TO_NORMALISE:
                raise ValueError(
                    f"batch_size={images} gives {norm.name} too few values to take a mean and a "
                    "variance of; give 16 or more, or take LayerNorm for BatchNorm"
                )

    @property
    def is_normalised(self) -> bool:
        """By the images at hand."""
        return self.function is not self._with_fixed_statistics

    def shrinking(self) -> Array | None:
        """1 for each trained entry that shrinks, or None if all do. A norm's gain would not grow
        back as a filter does, and would leave its activation all but linear."""
        if not self.is_normalised:
            return None
        shrinks = np.ones(self.net.size)
        for norm in self._with_fixed_statistics.batch_norms:
            for use in norm.uses.values():
                self.net.layout.place_of(use).part_of(shrinks)[:] = 0
        return self.device.asarray(shrinks[self.penalty.trained])

    def _drawn_by_weight(self, count: int, rng: np.random.Generator) -> Selection:
        """Images that all count alike, and none of weight 0."""
        return GroupedSource.of(self.source, 1).draw(count, rng).batch.own

    def measure_what_is_fresh(self, theta: Array, rng: np.random.Generator) -> None:
        """In place. Filters or statistics that were measured before stay as they are."""
        if node := measuring.unmeasured_whitening(self.net, theta):
            images = self._drawn_by_weight(measuring.images_to_whiten_by(node), rng)
            with progress.uncounted():
                measuring.measure_whitening(self.function, theta, node, images)
        if measuring.has_unmeasured_statistics(self.net, theta, self.function.batch_norms):
            self.measure_statistics(theta, rng)

    def measure_statistics(self, theta: Array, rng: np.random.Generator) -> None:
        """In place, for the weights that θ has."""
        if norms := self._with_fixed_statistics.batch_norms:
            f = self.on_batches()
            count = min(self.count, measuring.images_for_statistics(self.count))
            size = f.source.whole_groups(math.ceil(count / measuring.SAMPLES))
            order = f.source.epoch_order(np.arange(self.count), size, rng)
            order = order[: f.source.whole_groups(count)]
            samples = (f.source.batch_of(order[span]).own for span in spans(len(order), size))
            with progress.uncounted():
                measuring.measure_statistics(f.function, theta, norms, samples)

    def restated(self, theta: Array, rng: np.random.Generator) -> Array:
        """With the same outputs, and norms whose statistics are those of their inputs."""
        if not self.function.batch_norms:
            return theta
        images = self._drawn_by_weight(measuring.images_for_statistics(self.count), rng)
        with self.active(), progress.uncounted():
            return restating.restated(self.function, self.vector("theta", theta), images)

    def active(self) -> AbstractContextManager[None]:
        return self.device.active()

    def vector(self, name: str, values: Any) -> Array:
        return self.function.vector(name, values)

    def batch_value(self, theta: Array, indices: np.ndarray) -> float:
        return self.function.value(theta, self.source.batch_of(indices))

    def batch_gauss_newton(self, theta: Array, batch: Batch) -> GaussNewton:
        """For a few products, which would not repay a stored Jacobian."""
        return GaussNewton(self.function, theta, batch, "free")

    def kronecker(self, arrays: dict[str, Array], kind: str) -> Factors:
        return _factors(kind, self.is_normalised)(self.function, self.source, arrays)

    def merit(self, theta: Array, indices: np.ndarray) -> float:
        """The weight of these images that is classed right, or with no classes their negated
        loss."""
        theta = self.algebra.copy(theta)
        self.measure_statistics(theta, np.random.default_rng(0))
        rows = self.source.own_rows(indices)
        images = self.source.feed.select(rows)
        outputs = self._with_fixed_statistics.answers(theta, images, np.asarray)
        values, weights, _ = self.source.targets.take(rows)
        if values.ndim == 1:
            each = outputs.argmax(axis=1) == values
        else:
            each = -self.function.loss.values(outputs, values)
        return float(self.ranks.total((each if weights is None else each * weights).sum()))
