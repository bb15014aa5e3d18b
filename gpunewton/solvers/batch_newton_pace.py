"""What `BatchNewton` adapts as it goes: its batch, the length of its steps, and its damping.

The constants were chosen on held-out training images; docs/solvers.md gives the rules in words.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..support.arrays import Array
from ..support.vectors import Vectors
from .base import State
from .batch_newton_step import LONGEST_STEP, Findings, Rates
from .trust import LEAST_DAMPING

_FIRST_EPOCH_STEPS = 64
_FIRST_BATCHES = (32, 768)  # the least and the most
_SAMPLES = (32, 128)  # images in the Gauss-Newton matrix, likewise
_GROWTH = 3.0  # of the batch's square, in an epoch of pure noise
_LEAST_NOISE = 0.2  # so that every run ends
_USUAL_NOISINESS = 0.55
_TRUST = 3e-3  # as a share of the loss, over the root of the first batch
_NORMALISED_TRUST = 4.0  # times that
_NEWEST_BATCH = 0.3  # its share of a running mean
_AVERAGED_SHARE = 0.1  # of the steps so far

FIRST_DAMPING = 1e-2
_MOST_DAMPING = 1e12
_WANTED_RATIO = 0.78
_DAMPING_GAIN = 0.5
_MOST_BOOST = 1.5
# More steps fit the small sample more closely, which helps only while other images agree with it.
_CG_STEPS = (2, 5)
_DAMPING_FOR_MORE_CG = 1e-4
_DAMPING_FOR_LESS_CG = 1e-2


def first_batch(images: float) -> int:
    least, most = _FIRST_BATCHES
    return max(least, min(most, round(images / _FIRST_EPOCH_STEPS)))


def sample_size(images: int) -> int:
    least, most = _SAMPLES
    return max(least, min(most, first_batch(images) // 2))


def images_until(noise: float, images: int) -> float:
    """About how many a run takes, until it has seen so many epochs of pure noise."""
    epoch = max(images, _FIRST_EPOCH_STEPS * first_batch(images))
    return noise / math.sqrt(_USUAL_NOISINESS) * epoch


def reduction_ratio(found: Findings, damping: float) -> float:
    """Of the longest step: the reduction that other images' curvature leaves of it, over the one
    that the sample promised."""
    if not found.slope > 0:
        return _WANTED_RATIO
    own_curvature = max(0.0, found.slope - damping * found.length2)
    promised = found.slope - LONGEST_STEP / 2 * own_curvature
    return (found.slope - LONGEST_STEP / 2 * found.probed_curvature) / promised


@dataclass
class BatchNewtonState(State):
    """`theta` is the running average of `point`. A finished model keeps only the numbers."""

    point: Array = None
    velocity: Array = None
    factors: dict[str, Array] = field(default_factory=dict)
    images: int = 0
    steps: int = 0
    damping: float = FIRST_DAMPING
    cg_steps: int = _CG_STEPS[0]
    first_loss: float = 0.0  # or that of zero weights, if more; a rise past it lengthens no step
    loss: float = 0.0  # a running mean over the batches, without the regulariser
    noisiness: float = 0.5  # likewise, of the share of the gradient's square that is noise
    noise: float = 0.0  # epochs, each counted by the share of its gradients that was noise
    earlier_noise: float = 0.0  # of the run that a warm start goes on from
    is_compiled: bool = False  # whether this process has taken a step
    uncounted_seconds: float = 0.0  # of those first steps

    @property
    def counted_seconds(self) -> float:
        return self.seconds - self.uncounted_seconds

    def begin_at(self, point: Array, algebra: Vectors) -> None:
        self.point = algebra.copy(point)
        self.velocity = algebra.zeros(len(point))

    @property
    def growth(self) -> float:
        """Of the batch."""
        return math.sqrt(1 + _GROWTH * self.noise)

    def steps_of_epoch(self) -> int:
        return max(1, round(self.images / (first_batch(self.images) * self.growth)))

    def rates(self, shrink: float, is_normalised: bool = False) -> Rates:
        """A step may change the outputs by a share of the loss, so it has no scale to tune.

        Shrinking is there to undo noise. Where there is little, it would only keep the fit poor.
        """
        cooling = 1 / math.sqrt(self.growth)
        loss = min(abs(self.loss), abs(self.first_loss))  # a user's own may be negative
        trust = _TRUST * math.sqrt(first_batch(self.images)) * loss
        if is_normalised:
            trust *= _NORMALISED_TRUST
        return Rates(
            damping=self.damping,
            reach=cooling * math.sqrt(trust),
            shrink=cooling * shrink * min(1.0, self.noisiness / _USUAL_NOISINESS),
            newest=1 / (1 + _AVERAGED_SHARE * self.steps),
        )

    def learn_from(self, found: Findings) -> None:
        self.steps += 1
        self.loss += _NEWEST_BATCH * (found.loss - self.loss)
        self.noisiness += _NEWEST_BATCH * (found.noise_share**2 - self.noisiness)

        # An epoch of a small set has too few steps to count as a whole one.
        first_steps = max(self.images / first_batch(self.images), _FIRST_EPOCH_STEPS)
        self.noise += max(found.noise_share, _LEAST_NOISE) * self.growth / first_steps
        self._adapt_damping(found)

    def _adapt_damping(self, found: Findings) -> None:
        # Levenberg-Marquardt's rule, made smooth because the ratio is noisy.
        shortfall = _WANTED_RATIO - reduction_ratio(found, self.damping)
        factor = math.exp(min(_DAMPING_GAIN * shortfall, math.log(_MOST_BOOST)))
        self.damping = max(LEAST_DAMPING, min(_MOST_DAMPING, self.damping * factor))

        least, most = _CG_STEPS
        needs_more = self.damping < _DAMPING_FOR_MORE_CG and self.cg_steps < most
        needs_less = self.damping > _DAMPING_FOR_LESS_CG and self.cg_steps > least
        if needs_more or needs_less:
            self.cg_steps += 1 if needs_more else -1
            self.damping = math.sqrt(_DAMPING_FOR_MORE_CG * _DAMPING_FOR_LESS_CG)
