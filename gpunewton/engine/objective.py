"""The function that is minimised: its value, its gradient and its curvature."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .. import backends
from ..backends.device import Device
from ..data.augmentation import draw_views
from ..data.images import check_images
from ..data.labels import check_numbers, stratified_order
from ..data.preprocessing import Preprocessing
from ..data.sources import ImageSource
from ..nn.losses import Loss, Targets
from ..nn.network import Network
from ..support import checks, progress
from ..support.arrays import Array, as_array, spans
from .centred_factors import CentredFactors
from .feed import Batch
from .gauss_newton import GaussNewton
from .image_parts import image_gradients
from .inference import Inference
from .kronecker import Factors, PatchFactors
from .ranks import ranks_of
from .targets import agreed_task, loss_of, targets_of, task_shown_by
from .training_set import TrainingSet

T = TypeVar("T")
FACTORS: dict[str, type[Factors]] = {"patches": PatchFactors, "centred": CentredFactors}


class Setup(NamedTuple):
    """What an estimator adds to an objective."""

    preprocessing: Preprocessing = Preprocessing()
    targets: Targets | None = None  # checked, and in place of y
    augment: tuple[str, ...] = ()
    solver: Any = None  # whose memory is set aside from the start
    spare_bytes: int = 0  # and the estimator's own
    saves_state: bool = False  # in checkpoints, which copy it


def set_aside(f: Inference, solver: Any, images: int, setup: Setup | None = None) -> None:
    """Plans for what a solver holds; without one, for θ, a direction, a result and their copies."""
    vectors, kind = solver.memory_needs if solver else (5, None)
    real, setup = f.device.dtype.itemsize, setup or Setup()
    f.memory.resident["vectors"] = vectors * f.net.size * real + setup.spare_bytes
    factors = FACTORS[kind].memory(f.passes, real, images, setup.saves_state) if kind else (0, 0)
    f.memory.resident["factors"], f.memory.sampled_bytes = factors
    f.memory.sampled_images = min(images, FACTORS[kind].sampled_images) if kind else 0


class Objective(TrainingSet):
    """f(θ) = θᵀθ / (2·C·l) + the mean loss over the l images.

    X is (l, height, width) or (l, height, width, channels) and is used as it is. y holds class
    numbers from 0, or a row of 0 and 1 for each image, or real targets. `task` is "classify",
    "multilabel" or "regress"; without it, whole numbers are classes. `loss` is "squared",
    "cross_entropy" or a `Loss` of your own; "auto" is the first for real targets, and else the
    second. There is no weight decay unless a finite `C` is given. `memory_limit`, in bytes or like
    "2GB", bounds what is allocated beyond X. With an MPI `comm`, each rank passes its own part of X
    and y.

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
        y: Any,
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
            shown = "classify" if self._setup.targets else task_shown_by(y, net.classes)
        task = agreed_task(task, ranks.gather(shown))
        with ranks.together():
            loss = loss_of(loss, task, net.classes)
            C = checks.number("C", C, "(0, inf]")
            frozen = net.frozen_layers(trainable)
            X = X if isinstance(X, ImageSource) else as_array("X", X)
            device = backends.select(backend, dtype, ranks.seat, X)
            pixels = check_images("X", X, net.input_shape, device.dtype)
            targets = self._setup.targets or targets_of(y, net.classes, task)
            if len(targets.values) != len(pixels):
                raise ValueError(
                    f"X has {len(pixels)} images, but y has {len(targets.values)} labels"
                )
        shared = net, frozen, type(loss).__name__, task, C, device.dtype
        ranks.agree("the network, loss, C and dtype", shared)
        ranks.agree("the backend", device.name)
        ranks.share(device)
        super().__init__(net, device, memory_limit, ranks, frozen, loss, C, targets)
        with ranks.together():
            self._set_aside(self._setup.solver)
            self.images = self.feed(pixels, self._setup.preprocessing)
            self._all = self.images.select()._replace(targets=self.place(self.targets))

    @property
    def backend(self) -> Device:
        return self.device

    def outputs(self, theta: Any) -> Array:
        """The network's outputs, (images, classes)."""
        return self.outputs_of(theta, self.images)

    # Values and gradients

    def new_value(self) -> Array:
        """Tallies that `batch_gradient` adds to, and `read_value` reads: the loss and the
        penalty."""
        return self.algebra.tallies(2)

    def read_value(self, tallies: Array) -> float:
        loss, penalty = self.algebra.read(tallies)
        return float(self.ranks.total(loss) + penalty)

    def _decaying(self, theta: Array) -> Array:
        """What the weight decay pulls towards 0."""
        return theta

    def _add_penalty(self, value: Array, theta: Array, share: float) -> None:
        if self.weight_decay:
            trained = theta[self.first_trained :]
            self.algebra.add_dot(value[1], trained, trained, share * self.weight_decay / 2)

    def value(self, theta: Any) -> float:
        """f(θ), over all the images."""
        return self._value(theta, Batch(self._all, self.count, 1.0))

    def batch_value(self, theta: Any, images: np.ndarray) -> float:
        """With the mean taken over these images."""
        return self._value(theta, self.batch_of(images))

    def _value(self, theta: Any, batch: Batch) -> float:
        own, targets = batch.own, batch.own.targets
        assert targets
        with self.device.phase("value"):
            theta = self.vector("theta", theta)
            weights = self.passes.weights(theta)

            def sweep(chunk: int) -> Array:
                value = self.new_value()
                for span in progress.through(spans(own.count, chunk)):
                    outputs = self.chunk_outputs(weights, self.images, own, span)
                    self.ends.add_loss(
                        value[0], self.loss, outputs, targets.take(span), 1 / batch.images
                    )
                return value

            # In the gradient's chunks, for the same bits.
            value = self.in_chunks("gradient", own.count, sweep)
            self._add_penalty(value, theta, 1.0)
            return self.read_value(value)

    def value_and_gradient(self, theta: Any) -> tuple[float, Array]:
        """f(θ), and its gradient as an array of the backend's that is laid out as θ is."""
        with self.device.active():
            value = self.new_value()
            gradient = self.batch_gradient(value, theta, Batch(self._all, self.count, 1.0))
            return self.read_value(value), gradient

    def batch_gradient(self, value: Array, theta: Any, batch: Batch) -> Array:
        """The batch's share of the value is added to `value`. Nothing waits for either."""
        device, passes, own, targets = self.device, self.passes, batch.own, batch.own.targets
        assert targets
        with device.phase("gradient"):
            theta = self.vector("theta", theta)
            weights = passes.weights(theta)

            def chunk_pass(span: slice, total: Any) -> Array:
                outputs, tape = passes.record(weights, self.images.load(own, span))
                derivative = self.ends.loss_derivative(self.loss, outputs, targets.take(span))
                passes.backward(weights, tape, derivative, total)
                return outputs

            # A sweep starts again if memory runs out, and must not count a loss twice.
            counted = 0

            def sweep(chunk: int) -> Array:
                nonlocal counted
                total = passes.new_sum()
                for span in progress.through(spans(own.count, chunk)):
                    outputs = device.run(chunk_pass, span, total)
                    if span.stop > counted:
                        new = (
                            outputs[counted - span.start :],
                            targets.take(slice(counted, span.stop)),
                        )
                        self.ends.add_loss(value[0], self.loss, *new, batch.share / batch.images)
                        counted = span.stop
                return passes.finish_sum(theta, total)

            gradient = self.ranks.sum(self.in_chunks("gradient", own.count, sweep))
            self._add_penalty(value, theta, batch.share)
            return self.regularised_mean(gradient, batch.images, self._decaying(theta))

    def _draws_by_weight(self, batch_size: int) -> bool:
        """Scaling would make a batch with a rare, heavy image noisy, and K-FAC's trust region would
        then undo the weight."""
        return self.targets.weights is not None and batch_size < self.count

    def epoch_order(
        self, images: np.ndarray, batch_size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """As many as `images`, where each comes as often as its weight says, rounded up or down."""
        order = rng.permutation(images)
        if not self._draws_by_weight(batch_size):
            return order
        ends = np.cumsum(
            np.concatenate(self.ranks.gather(self.targets.weights))[order], dtype=np.float64
        )
        marks = (np.arange(len(order)) + rng.random()) * (ends[-1] / len(order))
        return rng.permutation(order[np.searchsorted(ends[:-1], marks, side="right")])

    def batches(
        self, order: np.ndarray, size: int, epoch: int, rng: np.random.Generator
    ) -> Iterator[Batch]:
        """An image's view does not depend on the rank that it is on."""
        kinds, targets = self._setup.augment, self.targets
        views = (
            draw_views(kinds, self.net.input_shape, order, epoch, rng).astype(self.device.dtype)
            if kinds
            else None
        )
        targets = targets._replace(weights=None) if self._draws_by_weight(size) else targets
        for span in spans(len(order), size):
            rows, images = self.own_rows(order[span]), span.stop - span.start
            own_views = None if views is None else views[span][self.owns(order[span])]
            own = self.images.gather(rows)._replace(views=own_views, targets=targets.take(rows))
            yield Batch(own, images, images / len(order))

    # Curvature

    def gauss_newton(self, theta: Any, sample: Any = None, jacobian: str = "auto") -> GaussNewton:
        """G at θ, over the images with the indices in `sample`, or over all.

        `jacobian` is "stored", "free" (nothing as large as the Jacobian is kept) or "auto".
        """
        checks.one_of("jacobian", jacobian, ("auto", "stored", "free"))
        return self._gauss_newton(theta, self._checked_sample(sample), jacobian)

    def _gauss_newton(self, theta: Any, batch: Batch, jacobian: str) -> GaussNewton:
        return GaussNewton(self, theta, batch, jacobian)

    def _checked_sample(self, sample: Any) -> Batch:
        given = np.arange(self.count) if sample is None else sample
        indices = check_numbers("sample", given, self.count, "image indices")
        if len(indices) == 0:
            raise ValueError("sample is empty; give at least one image index, or None for all")
        return self.batch_of(indices)

    def image_gradients(self, theta: Any, sample: Any = None) -> Array:
        """The gradient of each image's own loss, without the regulariser, as (images, net.size).

        `sample` holds the images' indices, or is None for all. Under MPI a rank gets its own.
        """
        return image_gradients(self, self.vector("theta", theta), self._checked_sample(sample).own)

    def batch_gauss_newton(self, theta: Array, batch: Batch) -> GaussNewton:
        """For a few products, which would not repay a stored Jacobian."""
        return self._gauss_newton(theta, batch, "free")

    def kronecker(self, arrays: dict[str, Array], kind: str) -> Factors:
        return FACTORS[kind](self, arrays)

    def curvature_along(self, theta: Array, direction: Array, images: np.ndarray) -> float:
        """directionᵀ·G·direction over these images, without the regulariser, from one Jv."""
        with self.device.active():
            own = self.batch_curvature(theta, direction, self.batch_of(images))
            return self.total(self.algebra.read(own)[0])

    def batch_curvature(self, theta: Array, direction: Array, batch: Batch) -> Array:
        """This rank's part of the same, as the only row of some tallies."""
        passes = self.passes
        own = batch.own
        assert own.targets
        targets = own.targets
        with self.device.phase("product"):
            point = passes.weights(theta)
            step = passes.direction(theta, direction)

            def chunk_pass(span: slice) -> tuple[Array, Array]:
                outputs, tape = passes.record(point, self.images.load(own, span))
                moved = passes.tangent(point, tape, step)
                curved = self.ends.loss_curvature(self.loss, outputs, targets.take(span), moved)
                return moved, curved

            def sweep(chunk: int) -> Array:
                total = self.algebra.tallies(1)
                for span in spans(own.count, chunk):
                    moved, curved = self.device.run(chunk_pass, span)
                    pair = moved.reshape(-1), curved.reshape(-1)
                    self.algebra.add_dot(total[0], *pair, 1 / batch.images)
                return total

            return self.in_chunks("gradient", own.count, sweep)

    def sample_gradient(self, theta: Array, images: np.ndarray) -> Array:
        return self.batch_gradient(self.new_value(), theta, self.batch_of(images))

    # What else a solver needs

    def _set_aside(self, solver: Any) -> None:
        set_aside(self, solver, self.count, self._setup)
        self._chunks.clear()

    def admit(self, solver: Any, seed: object) -> int:
        self.ranks.agree("the solver", solver)
        with self.ranks.together():
            self._set_aside(solver)
            self.memory.enforce()
        return self.ranks.shared_seed(seed)

    def active(self) -> AbstractContextManager[None]:
        return self.device.active()

    def repeated(self, step: Callable[..., T]) -> Callable[..., T]:
        room = self.memory.room_for_graph() if self.ranks.size == 1 else 0
        return self.device.repeated(step, room)

    def any_says(self, ask: Callable[[], object]) -> bool:
        with self.ranks.together():
            answer = bool(ask())
        return any(self.ranks.gather(answer))

    def total(self, own: T) -> T:
        return cast(T, self.ranks.total(own))

    def folds(self, count: int, seed: int) -> list[np.ndarray]:
        values = np.concatenate(self.ranks.gather(self.targets.values))
        order = stratified_order(values if values.ndim == 1 else np.zeros(len(values), int), seed)
        return [order[fold::count] for fold in range(count)]

    def merit(self, theta: Array, images: np.ndarray) -> float:
        """The weight of these images that is classed right, or with no classes their negated
        loss."""
        rows = self.own_rows(images)
        outputs = self.answers(theta, self.images, self.images.select(rows), np.asarray)
        values, weights, _ = self.targets.take(rows)
        each = (
            outputs.argmax(axis=1) == values
            if values.ndim == 1
            else -self.loss.values(outputs, values)
        )
        return float(self.ranks.total((each if weights is None else each * weights).sum()))
