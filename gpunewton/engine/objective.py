"""The function that is minimised: its value, its gradient and its Gauss-Newton matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import backends
from ..backends.device import Backend, Rows
from ..data.images import check_images
from ..data.preprocessing import Preprocessing
from ..nn.losses import LOSSES
from ..nn.network import Network
from ..support import checks
from ..support.arrays import Array, as_array, spans, to_host
from .gauss_newton import GaussNewton
from .inference import Evaluator
from .ranks import team_of


def _indices(name: str, values: Any, limit: int, meaning: str) -> np.ndarray:
    """Checked on the host, as CuPy wraps an index that is out of range."""
    array = to_host(as_array(name, values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a list of {meaning}, not of shape {array.shape} and "
            f"dtype {array.dtype}"
        )
    wrong = ~((array >= 0) & (array < limit) & (array == np.floor(array)))
    if wrong.any():
        raise ValueError(f"{name} must hold {meaning} from 0 to {limit - 1}, not {array[wrong][0]}")
    return array.astype(np.int64)


class Objective(Evaluator):
    """f(θ) = θᵀθ / (2·C·l) + the mean loss over the l images.

    X is (l, height, width) or (l, height, width, channels) and is used as it is; y holds class
    numbers from 0. `C=inf` turns the regulariser off. `memory_limit`, in bytes or like "2GB",
    bounds what is allocated beyond X. With an MPI `comm`, each rank passes its own part of X and y.

    >>> import gpunewton as gn, numpy as np
    >>> net = gn.Network((4, 4, 1), [gn.Conv(2, 3, pool=2), gn.Dense(2)])
    >>> f = gn.Objective(net, np.ones((3, 4, 4)), [0, 1, 0])
    >>> f.value(np.zeros(net.size))
    1.0
    """

    def __init__(
        self,
        net: Network,
        X: Any,
        y: Any,
        loss: str = "squared",
        C: float = 0.01,
        backend: str | Backend = "auto",
        dtype: Any = "float32",
        *,
        memory_limit: int | str | None = None,
        comm: Any = None,
        _preprocessing: Preprocessing | None = None,
    ) -> None:
        self.team = team = team_of(comm)
        with team.together():
            if not isinstance(net, Network):
                raise ValueError(f"net must be a Network, not {net!r}")
            self.loss = LOSSES[checks.one_of("loss", loss, LOSSES)]
            self.C = checks.number("C", C, "(0, inf]")
            X = as_array("X", X)
            chosen = backends.select(backend, dtype, team, X)
            pixels = check_images("X", X, net.input_shape, chosen.dtype)
            self.labels = _indices("y", y, net.classes, "class numbers").astype(np.int32)
            if len(self.labels) != len(pixels):
                raise ValueError(f"X has {len(pixels)} images, but y has {len(self.labels)} labels")
        team.agree("the network, loss, C and dtype", (net, loss, self.C, chosen.dtype))
        team.agree("the backend", chosen.name)
        chosen.share_memory(team)
        with team.together(), chosen.active():
            super().__init__(net, pixels, _preprocessing or Preprocessing(), chosen, memory_limit)
            self._placed_labels = chosen.asarray(self.labels, np.int32)
        self.algebra = chosen.algebra
        counts = team.gather(len(pixels))
        # The images of all ranks are numbered in the ranks' order.
        self.count, self.first = sum(counts), sum(counts[: team.rank])
        if self.count == 0:
            raise ValueError("X holds no images")
        self.weight_decay = 1 / (self.C * self.count)

    def own_rows(self, indices: np.ndarray) -> np.ndarray:
        """This rank's part of these images, by its own numbering."""
        rows = indices - self.first
        return rows[(rows >= 0) & (rows < len(self.images))]

    def new_value(self) -> Array:
        """Tallies that `add_estimate` adds to, and `read_value` reads: the loss, and the
        penalty."""
        return self.algebra.tallies(2)

    def read_value(self, tallies: Array) -> float:
        loss, penalty = self.algebra.read(tallies)
        return sum(self.team.gather(loss)) + penalty

    def _add_penalty(self, value: Array, theta: Array, share: float) -> None:
        if self.weight_decay:
            self.algebra.add_dot(value[1], theta, theta, share * self.weight_decay / 2)

    def _labels(self, rows: Rows) -> Array:
        if isinstance(rows, slice):
            return self._placed_labels[rows]
        return self.backend.asarray(self.labels[rows], np.int32)

    def value(self, theta: Any) -> float:
        return self.batch_value(theta, None)

    def batch_value(self, theta: Any, batch: np.ndarray | None) -> float:
        """With the mean taken over a batch, or all."""
        own = None if batch is None else self.own_rows(batch)
        count = self.count if batch is None else len(batch)
        with self.backend.phase("value"):
            theta = self.vector("theta", theta)
            weights = self.passes.weights(theta)

            def sweep(chunk: int) -> Array:
                value = self.new_value()
                for span in spans(len(self.images if own is None else own), chunk):
                    rows = span if own is None else own[span]
                    outputs, labels = self.chunk_outputs(weights, rows), self._labels(rows)
                    self.backend.add_loss(value[0], self.loss, outputs, labels, 1 / count)
                return value

            value = self.in_chunks(sweep)
            self._add_penalty(value, theta, 1.0)
            return self.read_value(value)

    def value_and_gradient(self, theta: Any) -> tuple[float, Array]:
        with self.backend.active():
            value = self.new_value()
            gradient = self.add_estimate(value, theta, None, 1.0)
            return self.read_value(value), gradient

    def add_estimate(
        self, value: Array, theta: Any, batch: np.ndarray | None, share: float
    ) -> Array:
        """The gradient with the mean taken over a batch, or all. That `share` of the value is
        added to `value`. Nothing waits for either."""
        backend, stages = self.backend, self.net.stages
        own = None if batch is None else self.own_rows(batch)
        count = self.count if batch is None else len(batch)
        with backend.phase("gradient"):
            theta = self.vector("theta", theta)
            weights = self.passes.weights(theta)

            def chunk_pass(rows: Rows, labels: Array, total: Any) -> Array:
                outputs, tape, _ = self.passes.record(weights, self.images.take(rows))
                derivative = backend.loss_derivative(self.loss, outputs, labels)
                self.passes.backward(weights, tape, derivative, total)
                return outputs

            # A sweep starts again if memory runs out, and must not count a loss twice.
            counted = 0

            def sweep(chunk: int) -> Array:
                nonlocal counted
                total = backend.new_sum(stages)
                for span in spans(len(self.images if own is None else own), chunk):
                    rows = span if own is None else own[span]
                    labels = self._labels(rows)
                    outputs = backend.run(chunk_pass, rows, labels, total)
                    if span.stop > counted:
                        new = slice(counted - span.start, None)
                        backend.add_loss(
                            value[0], self.loss, outputs[new], labels[new], share / count
                        )
                        counted = span.stop
                return backend.finish_sum(stages, total)

            gradient = self.team.sum(self.in_chunks(sweep))
            self._add_penalty(value, theta, share)
            return self.algebra.combine(1 / count, gradient, self.weight_decay, theta, gradient)

    def gauss_newton(self, theta: Any, sample: Any = None, jacobian: str = "auto") -> GaussNewton:
        """G at θ, over the images with the indices in `sample`, or over all.

        `jacobian` is "stored", "free" (nothing as large as the Jacobian is kept) or "auto".
        """
        checks.one_of("jacobian", jacobian, ("auto", "stored", "free"))
        if sample is None:
            sample = np.arange(self.count)
        sample = _indices("sample", sample, self.count, "image indices")
        if len(sample) == 0:
            raise ValueError("sample is empty; give at least one image index, or None for all")
        return GaussNewton(self, theta, sample, jacobian)
