"""The Gauss-Newton method on batches that grow."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from ..support import checks, progress
from ..support.parameters import AUTO, Auto
from .base import Iteration, Solver
from .batch_newton_pace import (
    FIRST_DAMPING,
    BatchNewtonState,
    first_batch,
    images_until,
    reduction_ratio,
    sample_size,
)
from .batch_newton_start import start_from
from .batch_newton_step import AveragingStep, Findings, StepBatches, Trajectory, step_size
from .kfac_steps import refreshes_at
from .problem import Batch, Preconditioner, Problem
from .trust import LEAST_DAMPING

_PROBED_IMAGES = 32
_PASSES_A_STEP = 3  # the gradient, and the products and factors beside it
# Epochs of pure noise. Centred factors are for pretrained layers, which have less far to go.
_NOISE_TO_STOP = {"patches": 3.6, "centred": 1.2}
_FIRST_REFRESH_INTERVAL = 4  # steps
_FACTOR_MEMORY = 0.8
_MOST_FACTOR_DAMPING = 5e-3  # more would only blunt the preconditioner
_CENTRED_DAMPING = 5.0  # in those factors' own unit


@dataclass
class BatchNewton(Solver[BatchNewtonState]):
    """Gauss-Newton steps on batches that grow with the gradient's noise, with nothing to tune.

    Each step takes the gradient of a batch, and solves the exact, damped Gauss-Newton system of a
    sample by conjugate gradients, which Kronecker factors precondition. The damping adapts. The
    answer is a running average of the weights, so it is good whenever the run ends.

    epochs, max_seconds: the run ends at the first of these that it reaches, and a resumed run may
        raise either. With neither, it stops by itself. The seconds count from the end of the
        first step, which may have to compile kernels.
    damping: that of the first step.
    factors, shrink: as for `KFAC`. An estimator chooses both, and shows them in `solver_`.

    >>> import gpunewton as gn, numpy as np
    >>> net = gn.Network((1, 2, 1), [gn.Dense(2)])
    >>> f = gn.Objective(net, np.eye(2).reshape(2, 1, 2), [0, 1], "cross_entropy", C=100)
    >>> result = gn.BatchNewton(epochs=3).minimize(f, net.init())
    >>> result.status, len(result.history)
    ('max_iter', 3)
    """

    name = "batch-newton"
    default_loss = "cross_entropy"
    default_C = 0.04
    extends_by = ("epochs", "max_seconds")
    limits = ("max_iter", "max_seconds", "converged")
    resumes_from_theta = True
    takes_batches = True
    usual: ClassVar = {"damping": FIRST_DAMPING, "shrink": 0.0}
    state_type = BatchNewtonState

    epochs: int | None = None
    max_seconds: float | None = None
    _: KW_ONLY
    damping: float | Auto = AUTO
    factors: str = "auto"
    shrink: float | Auto = AUTO

    def check(self) -> None:
        if self.epochs is not None:
            checks.integer("epochs", self.epochs, 0)
        if self.max_seconds is not None:
            checks.number("max_seconds", self.max_seconds, "(0, inf)")
        checks.number("damping", self.setting("damping"), "[0, inf)")
        checks.one_of("factors", self.factors, ("auto", "patches", "centred"))
        checks.number("shrink", self.setting("shrink"), "[0, 1)")

    @property
    def iterations(self) -> int:
        return sys.maxsize if self.epochs is None else self.epochs

    @property
    def _kind_of_factors(self) -> str:
        return "centred" if self.factors == "centred" else "patches"

    @property
    def memory_needs(self) -> tuple[int, str | None]:
        return 16, self._kind_of_factors

    def first_batch(self, images: int) -> int:
        return min(first_batch(images), images)

    # When it ends

    @property
    def _stops_by_itself(self) -> bool:
        return self.epochs is None and self.max_seconds is None

    def _share_to_stop(self, state: BatchNewtonState) -> float:
        return (state.noise - state.earlier_noise) / _NOISE_TO_STOP[self._kind_of_factors]

    def _share_done(self, state: BatchNewtonState, epochs: float, seconds: float) -> float:
        if self._stops_by_itself:
            return min(1.0, self._share_to_stop(state))
        return min(1.0, max(epochs / self.iterations, seconds / (self.max_seconds or math.inf)))

    def _is_out_of_time(self, f: Problem, seconds: float) -> bool:
        limit = self.max_seconds
        return limit is not None and f.ranks.any_says(lambda: seconds >= limit)

    def _reached_limit(self, f: Problem, state: BatchNewtonState) -> str | None:
        if self._stops_by_itself and self._share_to_stop(state) >= 1:
            return "converged"
        if self._is_out_of_time(f, state.counted_seconds):
            return "max_seconds"
        return super()._reached_limit(f, state)

    def images_in_a_run(self, images: int) -> float:
        if self.max_seconds is not None:
            return math.inf
        if self.epochs is not None:
            return _PASSES_A_STEP * max(self.epochs, 1) * images
        return _PASSES_A_STEP * images_until(_NOISE_TO_STOP[self._kind_of_factors], images)

    def _counted(self, f: Problem, done: int | None) -> AbstractContextManager[None]:
        """The total is not known at the start, so each step estimates it anew."""
        return progress.uncounted() if done is None else nullcontext()

    def _count(self, state: BatchNewtonState, epochs: float, seconds: float) -> None:
        share = self._share_done(state, epochs, seconds)
        done = epochs * state.images
        progress.expect(done / share if share > 0 else None, done)

    # The run

    def _prepare(self, f: Problem, state: BatchNewtonState, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        images = rng.choice(f.count, min(f.count, sample_size(f.count)), replace=False)
        state.images = f.count
        state.damping = max(float(self.setting("damping")), LEAST_DAMPING)
        theta, blank_loss = start_from(f, state.theta, images)
        state.loss = f.batch_value(theta, images)
        state.first_loss = max(state.loss, blank_loss)
        state.begin_at(theta, f.algebra)

    def advance(self, f: Problem, state: BatchNewtonState, seed: int) -> Iterator[Iteration]:
        """The first step uses every kernel, so the clock of `max_seconds` starts after it. That
        leaves out all compiling, even CuPy's own, also where a run resumes on another machine."""
        state.is_compiled = False
        return super().advance(f, state, seed)

    def warm_start_state(self, state: BatchNewtonState) -> dict[str, float]:
        return replace(state, uncounted_seconds=0.0).stored()[0]

    def inherit(self, state: BatchNewtonState, earlier: dict[str, float]) -> None:
        """On as many images as before, the pace is kept: small batches would undo the last run."""
        if earlier.get("images") == state.images:
            state.restore(earlier, {})
            state.earlier_noise = state.noise

    def _batches(
        self, f: Problem, epoch: int, steps: int, rng: np.random.Generator
    ) -> Iterator[StepBatches]:
        """All steps of an epoch get as many, so a few images come twice. Any draw of a data set's
        transforms shows the curvature, so only the gradient's images are decoded anew."""

        def batches(size: int, count: int, anew: bool = False) -> Iterator[Batch]:
            size = f.source.whole_groups(size)
            own = rng.spawn(1)[0]
            order = f.source.epoch_order(np.arange(f.count), size, own)
            return f.source.batches(np.resize(order, size * count), size, epoch, own, anew)

        halves = batches(math.ceil(f.count / (2 * steps)), 2 * steps, anew=True)
        samples = batches(min(f.count, sample_size(f.count)), steps)
        probes = batches(min(f.count, _PROBED_IMAGES), steps)
        return map(StepBatches, halves, halves, samples, probes)

    def _refresh(
        self,
        f: Problem,
        state: BatchNewtonState,
        factors: Preconditioner,
        rng: np.random.Generator,
    ) -> None:
        damping = min(state.damping, _MOST_FACTOR_DAMPING) + f.penalty.weight_decay
        if self.factors == "centred":
            damping = _CENTRED_DAMPING
        factors.refresh(state.point, rng, damping, _FACTOR_MEMORY)

    def _iterate(
        self, f: Problem, state: BatchNewtonState, rng: np.random.Generator
    ) -> Iteration | None:
        began = time.perf_counter()

        def seconds() -> float:
            return state.counted_seconds + time.perf_counter() - began

        epoch = len(state.history)
        if state.point is None:
            state.begin_at(state.theta, f.algebra)
        needs_factors = not state.factors
        factors = f.kronecker(state.factors, self._kind_of_factors)
        average = f.algebra.copy(state.theta)
        step = AveragingStep(f, factors, Trajectory(state.point, state.velocity, average))
        queue = f.function.repeated(step.queue)
        steps = state.steps_of_epoch()
        findings: list[Findings] = []
        products = 0

        for done, batches in enumerate(self._batches(f, epoch, steps, rng)):
            rates = state.rates(self.setting("shrink"), f.is_normalised)
            with progress.uncounted():
                if needs_factors or refreshes_at(state.steps, _FIRST_REFRESH_INTERVAL):
                    self._refresh(f, state, factors, rng)
                    needs_factors = False
                found = step.wait(queue(batches, np.array(rates)[:, None], state.cg_steps))
            if not math.isfinite(sum(found)):
                state.status = "non_finite"
                return None
            findings.append(found)
            products += state.cg_steps
            state.learn_from(found)
            if not state.is_compiled:
                state.uncounted_seconds += time.perf_counter() - began
                state.is_compiled = True
            self._count(state, epoch + (done + 1) / steps, seconds())
            if self._is_out_of_time(f, seconds()):
                break

        state.theta = average
        state.value = sum(each.loss + each.penalty for each in findings) / len(findings)
        return Iteration(
            epoch + 1,
            state.value,
            math.sqrt(found.gradient2),
            float(step_size(found.slope, rates.reach)),
            products,
            rates.damping,
            reduction_ratio(found, rates.damping),
            steps=len(findings),
        )
