"""One step of `BatchNewton`. All its work is queued at once, and waited for once."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.cg_recurrence import Recurrence
from ..support.formulas import Number, Rule, Tally, Vector, maximum, sqrt
from .problem import Batch, Preconditioner, Problem
from .trust import moved, trusted_size

LONGEST_STEP = 0.5  # as a share of CG's solution; the momentum adds to it
_MOMENTUM = 0.8
_NORMALISED_MOMENTUM = 0.6
_TINY = 1e-300


class StepBatches(NamedTuple):
    first_half: Batch  # of the gradient's images
    second_half: Batch
    sample: Batch  # for the Gauss-Newton matrix
    probe: Batch  # to check the sample's curvature on


class Trajectory(NamedTuple):
    point: Array
    velocity: Array
    average: Array


class Rates(NamedTuple):
    damping: float
    reach: float  # the most that the step may measure in the curvature's norm
    shrink: float  # the share of the weights that a step of full reach takes off
    newest: float  # the new point's share of the average


class Findings(NamedTuple):
    loss: float  # of the batch, before the step
    penalty: float
    gradient2: float  # gᵀg
    fit: float  # gᵀF⁻¹g, for the factors F
    noise: float  # the part of `fit` that is expected of the batch's noise alone
    slope: float  # -gᵀd, which is also dᵀ(G + damping·I)d
    length2: float  # dᵀd
    probed_curvature: float  # dᵀGd on the probe

    @property
    def noise_share(self) -> float:
        """Of the gradient's length."""
        return math.sqrt(max(self.noise, 0.0) / self.fit) if abs(self.noise) < self.fit else 1.0


def step_size(slope: Tally, reach: Tally) -> Tally:
    """Along CG's solution."""
    least = reach / LONGEST_STEP
    return trusted_size(reach, slope, least * least + _TINY)


@Rule
def add_damping(product: Vector, search: Vector, damping: Tally) -> tuple[Vector, ...]:
    return (product + damping * search,)


@Rule
def averaged_step(
    point: Vector,
    velocity: Vector,
    average: Vector,
    direction: Vector,
    slope: Tally,
    reach: Tally,
    shrink: Tally,
    newest: Tally,
    momentum: Number,
) -> tuple[Vector, ...]:
    """A short step shrinks less, or shrinking would outweigh it."""
    size = step_size(slope, reach)
    kept = 1 - shrink * size * sqrt(maximum(slope, 0.0)) / (reach + _TINY)
    move = size * direction
    velocity = momentum * velocity + move
    point = moved(point, velocity, move, kept, momentum, 1.0)
    return point, velocity, average + newest * (point - average)


@Rule
def averaged_step_sparing_some(
    point: Vector,
    velocity: Vector,
    average: Vector,
    direction: Vector,
    slope: Tally,
    reach: Tally,
    shrink: Tally,
    newest: Tally,
    momentum: Number,
    shrinks: Vector,
) -> tuple[Vector, ...]:
    vectors = point, velocity, average, direction
    return averaged_step.formula(*vectors, slope, reach, shrinks * shrink, newest, momentum)


class AveragingStep:
    """It changes the weights in place."""

    def __init__(self, f: Problem, factors: Preconditioner, trajectory: Trajectory) -> None:
        self._f = f
        self._factors = factors
        self._trajectory = trajectory
        self._momentum = _NORMALISED_MOMENTUM if f.is_normalised else _MOMENTUM
        self._shrinks = f.shrinking()

    def queue(self, batches: StepBatches, rates: Array, cg_steps: int) -> Array:
        """The `Rates` come as a matrix of one column. It returns the `Findings`, as tallies."""
        f = self._f
        algebra = f.algebra
        tallies = algebra.tallies(len(Findings._fields))
        found = Findings(*tallies)
        given = Rates(*rates)
        gradient = self._gradient(batches, tallies[:2], found.noise)
        cg = self._recurrence(gradient, batches.sample, given.damping)
        algebra.assign(found.fit, cg.fit)
        direction = cg.after(cg_steps)
        del cg  # with the sample, before the probe needs memory
        algebra.add_dot(found.gradient2, gradient, gradient)
        algebra.add_dot(found.slope, gradient, direction, -1.0)
        algebra.add_dot(found.length2, direction, direction)
        probed = f.function.curvature_along(self._trajectory.point, direction, batches.probe)
        algebra.assign(found.probed_curvature, probed[0])

        trained = f.penalty.trained
        vectors = [vector[trained] for vector in (*self._trajectory, direction)]
        scalars = found.slope, given.reach, given.shrink, given.newest, self._momentum
        if self._shrinks is None:
            algebra.update(averaged_step, *vectors, *scalars)
        else:
            algebra.update(averaged_step_sparing_some, *vectors, *scalars, self._shrinks)
        return tallies

    def wait(self, tallies: Array) -> Findings:
        f = self._f
        found = Findings(*f.algebra.read(tallies))
        loss, probed = f.ranks.total(np.array([found.loss, found.probed_curvature])).tolist()
        return found._replace(
            loss=loss, probed_curvature=probed + f.penalty.weight_decay * found.length2
        )

    def _gradient(self, batches: StepBatches, value: Array, noise: Array) -> Array:
        """Half the difference of the two halves' gradients is as noisy as their mean, and holds
        nothing else."""
        algebra = self._f.algebra
        point = self._trajectory.point
        first = self._f.function.gradient(value, point, batches.first_half._replace(share=0.5))
        second = self._f.function.gradient(value, point, batches.second_half._replace(share=0.5))
        difference = algebra.combine(0.5, first, -0.5, second)
        algebra.add_dot(noise, difference, self._factors.solve(point, difference))
        return algebra.combine(0.5, first, 0.5, second, first)

    def _recurrence(self, gradient: Array, sample: Batch, damping: Array) -> Recurrence:
        algebra = self._f.algebra
        G = self._f.batch_gauss_newton(self._trajectory.point, sample)

        def multiply(vector: Array) -> Array:
            product = G @ vector
            algebra.update(add_damping, product, vector, damping)
            return product

        return Recurrence(
            algebra, multiply, gradient, partial(self._factors.solve, self._trajectory.point)
        )
