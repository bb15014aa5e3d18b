"""The table of recipes: which solver suits a situation, and with which settings.

docs/solvers.md gives the measurements behind these figures.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..data.tasks import Task
from ..io.record import Recipe
from ..nn.layers import GlobalAvgPool
from ..nn.network import Network
from ..solvers import KFAC, Adam, AutoSolver, BatchNewton, Newton, takes
from ..solvers.base import AnySolver, Solver
from ..solvers.batch_newton_pace import first_batch
from ..support.parameters import is_auto

# Multiply-adds: of one pass over all the images, and of an exact solve.
_MOST_SMALL_WORK = 1e7
_MOST_EXACT_WORK = 6e9
_ROOM_FOR_EXACT = 100  # bytes for each entry of the matrix, of which it takes about a third
_PAPERS_FEWEST_IMAGES = 2000  # simpleNN's demonstration
# A class's share of the gradient falls with the number of classes. Where the weight decay times
# that number passes the first of these, the network goes flat; the paper's ten classes reach 0.5.
_FLATTENING_DECAY = 0.6
_SAFE_DECAY = 0.12
_MOST_KFAC_DECAY = 1e-3
_FEWEST_KFAC_STEPS = 300
_FEWEST_TUNING_STEPS = 120
# Under global pooling BatchNewton may beat K-FAC, but in well over twice the time. K-FAC with so
# many times its epochs beats both.
_LONGER_WHEN_POOLED = 1.7
_SMOOTHING = 0.1
_BATCH_SIZES = {0: 32, 4096: 64, 8192: 128, 32768: 256}  # K-FAC's, from so many images on
_FEWEST_TO_SHRINK = 8192  # images
_MOST_SHRINKING = 0.025  # of the outputs
_NEWTON_SHRINKING = 2.8e-3  # likewise, over the root of BatchNewton's first batch
_FEWEST_NORMALISED_STEPS = 600
_NORMALISED_MOMENTUM = 0.65
_NORMALISED_TRUST = 1.4e-4  # for each image of a batch
_LEAST_NORMALISED_TRUST = 0.015
_NORMALISED_SHRINKING = 0.048  # of the weights, over the root of the trust
_NORMALISED_NEWTON_SHRINKING = 1e-3  # of the weights, over the root of the first batch


@dataclass(frozen=True)
class Situation:
    """All that a recipe may depend on."""

    net: Network
    images: float  # of all ranks, without those of weight zero
    total_weight: float  # of those images
    task: Task = Task.CLASSIFY
    names_solver: bool = False  # in place of "auto"
    is_augmented: bool = False
    is_pretrained: bool = False
    frozen_layers: int = 0
    trains_a_head: bool = False  # alone, on features: the user's own, or a pretrained network's
    memory_limit: float = math.inf  # bytes
    may_shrink: bool = False  # the weights, in place of the regulariser
    earlier_C: float | None = None  # of the model that a warm start goes on from

    @property
    def is_pooled(self) -> bool:
        return any(isinstance(layer, GlobalAvgPool) for layer in self.net.layers)

    @property
    def is_normalised(self) -> bool:
        """By batches, in the layers that train."""
        return bool(self.net.batch_norms(self.frozen_layers))

    @property
    def suits_batch_newton(self) -> bool:
        """Elsewhere K-FAC ends ahead of it in less time."""
        is_plain = not (self.is_pretrained or self.is_pooled or self.is_normalised)
        return is_plain and self.task != Task.REGRESS

    @property
    def is_small_regression(self) -> bool:
        is_dense = all(node.positions == 1 for node in self.net.weighted if node.has_factors)
        is_small = self.images * self.net.size <= _MOST_SMALL_WORK
        return self.task == Task.REGRESS and is_dense and is_small and not self.is_pretrained


# The parts that recipes share


def _for_steps(solver: KFAC, job: Situation, steps: int, least: int, most: int) -> KFAC:
    epochs = round(steps / math.ceil(job.images / solver.images_a_step))
    return solver.filled(epochs=max(least, min(most, epochs)))


def _centred(solver: KFAC, job: Situation, **settings: float) -> KFAC:
    filled = solver.filled(batch_size=32, factors="centred", **settings)
    return _for_steps(filled, job, _FEWEST_TUNING_STEPS, 2, 10)


def _batch_size(job: Situation) -> int:
    return max(size for fewest, size in _BATCH_SIZES.items() if job.images >= fewest)


def _calibrated_if_pooled(solver: KFAC, job: Situation) -> KFAC:
    is_open = is_auto(solver.trust) and is_auto(solver.damping)
    return solver.filled(factors="calibrated") if job.is_pooled and is_open else solver


def _with_patches(solver: KFAC, job: Situation) -> KFAC:
    solver = _calibrated_if_pooled(solver, job)
    # Under global pooling, factors that are not calibrated understate the curvature.
    trust = 1e-4 if job.is_pooled and solver.factors != "calibrated" else 1e-3
    size = _batch_size(job)
    if is_auto(solver.batch_size):
        trust *= max(1, size // 128)  # fewer steps have as far to go
    return _for_steps(solver.filled(batch_size=size, trust=trust), job, _FEWEST_KFAC_STEPS, 3, 30)


def _kept_from_flattening(C: float, job: Situation) -> float:
    classes = job.net.classes
    if job.task != Task.CLASSIFY or classes / (C * job.total_weight) <= _FLATTENING_DECAY:
        return C
    return classes / (_SAFE_DECAY * job.total_weight)


def _on_batches(solver: KFAC | BatchNewton, job: Situation, of_outputs: float) -> Recipe:
    """Through the factors' inverse, the regulariser reaches only the flat directions. So on a large
    set the weights shrink instead, and a step takes `of_outputs` off the outputs, to which every
    layer adds."""
    C = max(solver.default_C, 1 / (_MOST_KFAC_DECAY * job.total_weight))
    C = _kept_from_flattening(C, job)
    if job.may_shrink and job.images >= _FEWEST_TO_SHRINK and solver.factors != "centred":
        solver = solver.filled(shrink=of_outputs / len(job.net.weighted))
        C = math.inf if solver.shrink else C
    return Recipe(solver, C, _SMOOTHING if job.is_augmented else 0.0)


# The recipes. A regulariser would pull pretrained weights to zero, so those have none.


def _head(solver: Newton, job: Situation) -> Recipe:
    filled = solver.filled(max_iter=20, sample=1.0, damping=0.0, gradient_tolerance=1e-3)
    return Recipe(filled, None)


def _close_fit(solver: Newton, job: Situation) -> Recipe:
    """On all the images, and preconditioned by the whole matrix where that is cheap enough. A warm
    start keeps its C, as its weights have seen the images that a trial would hold out."""
    size = job.net.size
    work = size**2 * (job.images * job.net.classes + size)
    is_cheap = work <= _MOST_EXACT_WORK and _ROOM_FOR_EXACT * size**2 <= job.memory_limit
    if not job.names_solver:
        solver = solver.filled(sample=1.0, precondition="exact" if is_cheap else True)
    is_whole = isinstance(solver.sample, float) and solver.sample == 1
    if not (is_whole and solver.setting("precondition")):
        return _papers(solver, job)
    filled = solver.filled(cg_max_iter=50, damping=1e-2, gradient_tolerance=1e-6)
    return Recipe(filled, job.earlier_C)


def _tuning_by_kfac(solver: KFAC, job: Situation) -> Recipe:
    if solver.factors not in ("auto", "centred"):
        return Recipe(_with_patches(solver, job), math.inf)
    tuning = _centred(solver, job, damping=5.0, trust=1.5e-2, momentum=0.8)
    return Recipe(tuning, math.inf, _SMOOTHING)


def _tuning_by_batch_newton(solver: BatchNewton, job: Situation) -> Recipe:
    smoothing = 0.0 if solver.factors == "patches" else _SMOOTHING
    return Recipe(solver.filled(factors="centred"), math.inf, smoothing)


def _tuning(solver: AnySolver, job: Situation) -> Recipe:
    return Recipe(solver, math.inf)


def _kfac(solver: KFAC, job: Situation) -> Recipe:
    """Shrinking is held to half of what a step may change the outputs by."""
    if solver.factors == "centred":
        filled = _centred(solver, job, damping=0.1, trust=3e-4)
    else:
        filled = _with_patches(solver, job)
    if job.is_pooled and not job.names_solver and is_auto(solver.epochs):
        filled.epochs = round(_LONGER_WHEN_POOLED * filled.iterations)
    return _on_batches(filled, job, min(math.sqrt(filled.setting("trust")) / 2, _MOST_SHRINKING))


def _under_norms(solver: KFAC | BatchNewton, job: Situation, shrink: float) -> Recipe:
    """A regulariser would only rescale the filters, so the weights shrink on a set of any size."""
    if not job.may_shrink or not (filled := solver.filled(shrink=shrink)).shrink:
        return _on_batches(solver, job, 0.0)
    return Recipe(filled, math.inf, _SMOOTHING)


def _normalised_kfac(solver: KFAC, job: Situation) -> Recipe:
    """Shrinking sets how fast the filters turn, and so it follows the step's length."""
    if solver.factors == "centred":
        return _kfac(solver, job)
    solver = _calibrated_if_pooled(solver, job)
    solver = solver.filled(batch_size=_batch_size(job), momentum=_NORMALISED_MOMENTUM, refresh=5)
    trust = max(_LEAST_NORMALISED_TRUST, _NORMALISED_TRUST * min(solver.images_a_step, job.images))
    solver = solver.filled(trust=trust)
    solver = _for_steps(solver, job, _FEWEST_NORMALISED_STEPS, 4, 200)
    shrink = _NORMALISED_SHRINKING * math.sqrt(solver.setting("trust"))
    return _under_norms(solver, job, min(shrink, _MOST_SHRINKING))


def _normalised_batch_newton(solver: BatchNewton, job: Situation) -> Recipe:
    shrink = _NORMALISED_NEWTON_SHRINKING * math.sqrt(first_batch(job.images))
    return _under_norms(solver, job, shrink)


def _batch_newton(solver: BatchNewton, job: Situation) -> Recipe:
    return _on_batches(solver, job, _NEWTON_SHRINKING * math.sqrt(first_batch(job.images)))


def _papers(solver: AnySolver, job: Situation) -> Recipe:
    """The weight decay is 1 / (C·images), so a fixed C would flatten the model of a small set."""
    C = solver.default_C * max(1, _PAPERS_FEWEST_IMAGES / job.total_weight) ** 1.5
    return Recipe(solver, _kept_from_flattening(C, job))


class _Row(NamedTuple):
    kind: type[Any]  # of solver
    fits: Callable[[Situation], bool]
    recipe: Callable[[Any, Situation], Recipe]
    is_offered: bool = True  # to solver="auto"


# A solver takes the first of its rows that fits. "auto" takes the first solver that is offered, or
# a later one that needs less memory: with thousands of classes, factors can outgrow the weights.
_TABLE = (
    _Row(Newton, lambda job: job.trains_a_head, _head),
    _Row(Newton, lambda job: job.is_small_regression, _close_fit),
    _Row(KFAC, lambda job: job.is_pretrained, _tuning_by_kfac),
    _Row(BatchNewton, lambda job: job.is_pretrained, _tuning_by_batch_newton, is_offered=False),
    _Row(Solver, lambda job: job.is_pretrained, _tuning, is_offered=False),
    _Row(KFAC, lambda job: job.is_normalised, _normalised_kfac),
    _Row(BatchNewton, lambda job: job.is_normalised, _normalised_batch_newton, is_offered=False),
    _Row(BatchNewton, lambda job: job.suits_batch_newton, _batch_newton),
    _Row(BatchNewton, lambda job: True, _batch_newton, is_offered=False),
    _Row(KFAC, lambda job: True, _kfac),
    _Row(Adam, lambda job: not job.is_pretrained, _papers),
    _Row(Solver, lambda job: True, _papers, is_offered=False),
)


class Choice(NamedTuple):
    """Of pretrained="auto". The solver and the length then follow from the table above."""

    fewest_photos: int
    needs_a_gpu: bool
    tunes: bool  # the last stage, and not only the output layer


# The first row that fits. docs/photos.md gives the measurements.
_CHOICES = (
    Choice(1000, needs_a_gpu=True, tunes=True),
    Choice(4000, needs_a_gpu=False, tunes=True),
    Choice(0, needs_a_gpu=False, tunes=False),
)


def choice_for(photos: float, has_a_gpu: bool) -> Choice:
    offered = (row for row in _CHOICES if has_a_gpu or not row.needs_a_gpu)
    return next(row for row in offered if photos >= row.fewest_photos)


def recipe_for(solver: AnySolver, job: Situation) -> Recipe:
    """Its solver has no setting left open."""
    row = next(row for row in _TABLE if isinstance(solver, row.kind) and row.fits(job))
    recipe = row.recipe(solver, job)
    return recipe._replace(solver=recipe.solver.filled(**solver.usual))


def can_run(solver: AnySolver, auto: AutoSolver, job: Situation) -> bool:
    """Whether it has the settings that were given, and can augment if it must."""
    return takes(solver, auto.given) and (solver.takes_batches or not job.is_augmented)


def candidates(asked: AnySolver | AutoSolver, job: Situation) -> list[AnySolver]:
    """The best first, with the settings that were given. K-FAC has them all, so there is one."""
    if not isinstance(asked, AutoSolver):
        return [asked]
    kinds = dict.fromkeys(row.kind for row in _TABLE if row.is_offered and row.fits(job))
    return [kind(**asked.given) for kind in kinds if can_run(kind(), asked, job)]
