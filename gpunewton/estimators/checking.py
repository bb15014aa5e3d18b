"""The end of `fit`: judges the model on images that it was not trained on.

A large set can spare some. A small one cannot, but is quick to train on. There the model gets all
the images, and trial runs that each leave a fold out are judged in its place.
"""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.tasks import Task
from ..engine.account import byte_limit, piece_bytes
from ..io.record import HeldOut, Record
from ..solvers import AutoSolver, Newton
from ..solvers.base import AnySolver, State
from ..support import intervals, progress
from ..support.arrays import Array
from . import calibration, decision, holding_out, recentring, verdict, viewing
from .judging import Judge
from .preparation import Prepared
from .staging import Stage, cached_layers
from .verdict import Answers

_FOLDS = 4
_FOLDS_OF_MANY = 10  # images, so that a trial is more like the model
_WANTED_IMAGES = 140  # they put the accuracy, and so the confidence, within about three points
_WANTED_OF_A_HEAD = 1000  # whose trials are cheap
_WANTED_UNUSUAL = 30  # images outside the largest class; only they can show too much confidence
_WANTED_OF_A_CLASS = 60  # to set its recall by
_FEWEST_IMAGES = 50  # to judge by. A named solver on fewer is only being tried out
_FEWEST_BY_DEFAULT = 16
_FEWEST_FOR_A_HEAD = 20
_MOST_FOR_TRIALS = 2000  # images
_TRIALS_WORK = 1.5e12  # multiply-adds, of all trials together
_MOST_WORK = 2e13  # of a trial that takes the place of too few images
_FEWEST_TO_TUNE_ON = 400  # and set some aside; under smoothing the temperature is nearly known
_PASSES = 3  # forward, and back to the inputs and the weights
_SHARE = 0.05
_LARGEST_SHARE = 0.1
_MOST_SET_ASIDE = 500
_MOST_OUTPUTS = 2**20  # that are kept of a validation set or a fold
_FEWEST_KEPT = 50  # images, however many outputs they have
_BREAKDOWNS = ("non_finite", "diverged")


class Plan(NamedTuple):
    set_aside: int = 0  # images
    trials: int = 0  # at most


def _images_to_set_aside(images: int) -> int:
    least = min(_WANTED_IMAGES, _LARGEST_SHARE * images)
    return int(max(least, min(_SHARE * images, _MOST_SET_ASIDE)))


def _unusual(encoded: np.ndarray) -> int:
    """How many images are outside the largest class."""
    return len(encoded) - int(np.unique(encoded, return_counts=True)[1].max())


def _is_lopsided(data: Prepared) -> bool:
    """So that the images which could be set aside would be nearly all of one class."""
    if data.coding.task != Task.CLASSIFY:
        return False
    encoded = np.concatenate(data.ranks.gather(data.train.targets[data.train.weights_or_ones > 0]))
    unusual = _unusual(encoded) / len(encoded) * _images_to_set_aside(len(encoded))
    return len(encoded) >= _MOST_FOR_TRIALS and unusual < _WANTED_UNUSUAL / 2


def _is_convex(data: Prepared, solver: AnySolver, frozen_layers: int) -> bool:
    """And solved, so that a trial from zero ends as it would from a warm start's weights."""
    return data.net.leaves_only_head(frozen_layers) and isinstance(solver, Newton)


def _usual_plan(data: Prepared, solver: AnySolver, frozen_layers: int, images: int) -> Plan:
    if data.coding.loss == "squared" and data.coding.task != Task.REGRESS:
        return Plan()  # it has no probabilities to calibrate
    if _is_convex(data, solver, frozen_layers):
        return Plan(trials=_FOLDS if images >= _FEWEST_FOR_A_HEAD else 0)
    is_chosen = isinstance(data.options.solver, AutoSolver)
    if images < (_FEWEST_BY_DEFAULT if is_chosen else _FEWEST_IMAGES):
        return Plan()
    if earlier := data.start.earlier:
        return Plan(_images_to_set_aside(images) if holding_out.unseen_split(earlier) else 0)
    nodes = data.net.nodes[data.net.nodes_before(cached_layers(data, frozen_layers)) :]
    work = _PASSES * solver.images_in_a_run(images) * sum(node.multiply_adds for node in nodes)
    is_papers = isinstance(solver, Newton) and data.coding.loss == "squared"
    trials = min(_FOLDS, int(_TRIALS_WORK / max(work, 1)))
    if is_papers:
        return Plan(trials=trials)
    can_spare = _FEWEST_TO_TUNE_ON if data.start.pretrained else _WANTED_IMAGES / _LARGEST_SHARE
    if images < can_spare and work <= _MOST_WORK:
        least = 1 if data.start.pretrained else math.ceil(_FOLDS * _FEWEST_IMAGES / images)
        trials = max(trials, min(least, _FOLDS))
    if trials and (images < _MOST_FOR_TRIALS or _is_lopsided(data)):
        return Plan(trials=trials)
    return Plan(set_aside=_images_to_set_aside(images))


def plan_for(data: Prepared, solver: AnySolver, frozen_layers: int) -> Plan:
    weights = data.train.weights_or_ones
    images = data.ranks.total(np.count_nonzero(weights))
    plan = Plan() if data.valid else _usual_plan(data, solver, frozen_layers, images)
    if not data.recalls:
        return plan
    is_fresh = not data.start.earlier or _is_convex(data, solver, frozen_layers)
    is_validated = data.valid and (data.split is None or data.split.is_unseen)
    if not (is_validated or plan.set_aside or (is_fresh and not data.valid)):
        raise ValueError(
            "recall is set on images that were not trained on, and the model of this warm start "
            "held none out; give a validation set of other images"
        )
    judged = data.valid or data.train
    counts = []
    for number in data.recalls:
        has = decision.belongs(judged.targets, number) & (judged.weights_or_ones > 0)
        counts.append(data.ranks.total(np.count_nonzero(has)))
        if not counts[-1]:
            name = data.coding.classes[number]
            raise ValueError(f"there is no image of {name} to hold out and set its recall by")
    has_enough = min(counts) * plan.set_aside / images >= _WANTED_OF_A_CLASS
    return plan if data.valid or has_enough or not is_fresh else Plan(trials=_FOLDS)


def _affordable(data: Prepared, judge: Judge, rows: np.ndarray) -> np.ndarray:
    """Of these rows of this rank's, as many as the outputs are kept of."""
    room = piece_bytes(byte_limit(data.options.memory_limit)) / data.device.dtype.itemsize
    most = max(_FEWEST_KEPT, min(_MOST_OUTPUTS, room) // data.net.classes)
    numbers = data.ranks.before(len(rows)) + np.arange(len(rows))
    is_taken = numbers % max(1, math.ceil(data.ranks.total(len(rows)) / most)) == 0
    for number in data.recalls:
        is_taken |= decision.belongs(judge.examples.targets[rows], number)
    return rows[is_taken]


def _are_enough(answers: Answers, wanted: int, data: Prepared) -> bool:
    groups = answers.groups()
    of_classes = (groups[decision.belongs(answers.targets, number)] for number in data.recalls)
    has_each = all(len(np.unique(own)) >= _WANTED_OF_A_CLASS for own in of_classes)
    if _is_lopsided(data):
        has_each &= _unusual(answers.targets) >= _WANTED_UNUSUAL
    return has_each and intervals.independent_images(answers.weights, groups) >= wanted


def _folds(data: Prepared) -> int:
    """A recall may need every image of its class, and so may a rare class's probabilities."""
    images = data.ranks.total(len(data.train.targets))
    needs_all = images < _MOST_FOR_TRIALS or data.recalls or _is_lopsided(data)
    return min(_FOLDS, images) if needs_all else _FOLDS_OF_MANY


def _of_trials(data: Prepared, stage: Stage, record: Record) -> Answers | None:
    recipe = record.recipe
    solver = recipe.solver
    is_convex = _is_convex(data, solver, recipe.frozen_layers)
    if data.start.earlier and not is_convex:
        return None  # its first weights have seen the images
    whole = stage.objective
    folds = whole.source.folds(_folds(data), recipe.seed)
    judge = viewing.with_views(data, stage, stage.training, data.train.preprocessing)
    parts = []
    for number, held in enumerate(folds[: recipe.trials], 1):
        if (source := whole.source.without(held)) is None:
            continue
        rows = whole.source.own_rows(held)
        others = np.setdiff1d(np.arange(len(stage.training.examples.targets)), rows)
        feed = recentring.on_rows(data, source.feed, others)
        f = copy.copy(whole)
        f.source = source.served_by(feed)
        theta = stage.first_theta(others)
        if is_convex:
            theta = np.concatenate([theta[: f.first_trained], 0 * theta[f.first_trained :]])
        with progress.job(f"cross-validating, fold {number}"):
            state = solver.start(f, theta, recipe.seed)
            for _ in solver.advance(f, state, recipe.seed):
                pass
        if state.status in _BREAKDOWNS:
            continue
        rows = _affordable(data, judge, rows)
        parts.append(judge._replace(feed=feed).answers(state.theta, data.ranks, rows))
        wanted = _WANTED_OF_A_HEAD if is_convex else _WANTED_IMAGES
        if len(parts[-1].targets) and _are_enough(Answers.joined(parts), wanted, data):
            break
    return Answers.joined(parts) if parts else None


def _answers(
    data: Prepared, stage: Stage, record: Record, state: State, best: Array
) -> Answers | None:
    if record.split and not record.split.is_unseen:
        return None
    if judge := stage.held_out:
        rows = _affordable(data, judge, np.arange(len(judge.examples.targets)))
        return judge.answers(best, data.ranks, rows)
    if record.recipe.trials and state.history and state.status not in ("stopped", *_BREAKDOWNS):
        return _of_trials(data, stage, record)
    return None


def _has_own_temperature(data: Prepared, record: Record) -> bool:
    """A head with a given C is plain logistic regression, unless it has a validation set. An
    imported module keeps its outputs as they are."""
    if record.is_imported:
        return False
    recipe = record.recipe
    is_plain = _is_convex(data, recipe.solver, recipe.frozen_layers) and data.options.C is not None
    return data.coding.loss != "squared" and (not is_plain or data.valid is not None)


def _for_all_the_images(found: HeldOut, task: Task, folds: int) -> HeldOut:
    """The model has more images than a trial had. Its errors seldom fall faster than their root."""
    fall = math.sqrt(1 - 1 / folds)
    left = (1 - found.high) * fall
    high = 1 - left if task == Task.REGRESS else found.high / (found.high + left)
    recalls = []
    for each in found.recalls:
        low = each.false_alarms_low
        recalls.append(each._replace(false_alarms_low=low * fall / (low * fall + 1 - low)))
    return found._replace(high=high, recalls=tuple(recalls))


def checked(data: Prepared, stage: Stage, record: Record, state: State, best: Array) -> Record:
    """With its temperature, its decision and its held-out score, all for the model's views."""
    earlier = data.warm_from
    calibrates = _has_own_temperature(data, record)
    temperature = 1.0
    if earlier and (calibrates or not state.history):
        temperature = earlier.record.temperature
    elif calibrates and state.history:
        temperature = calibration.expected_temperature(record.recipe.smoothing)
    if stage.held_out:
        preprocessing = (data.valid or data.train).preprocessing
        viewed = viewing.with_views(data, stage, stage.held_out, preprocessing)
        stage = stage._replace(held_out=viewed)
    answers = _answers(data, stage, record, state, best)
    if answers is None or not len(answers.targets) or not np.isfinite(answers.outputs).all():
        if data.recalls and data.ranks.rank == 0:
            warnings.warn(
                "this run judged no held-out image, so its recall is not set", stacklevel=2
            )
        return replace(record, temperature=temperature)

    groups = answers.groups()
    if calibrates and state.history:
        recipe = record.recipe
        is_small = recipe.trials > 0 and not _is_convex(data, recipe.solver, recipe.frozen_layers)
        expected = calibration.expected_temperature(recipe.smoothing, learns_by_heart=is_small)
        temperature = verdict.temperature(answers, groups, data.coding, expected)
    coding = replace(data.coding, temperature=temperature)
    coding = verdict.with_decision(answers, groups, coding, data.recalls)
    how = "validation" if data.valid else "set aside" if stage.held_out else "cross-validation"
    decided = coding.decide(answers.outputs)
    held_out = verdict.scored(
        decided, answers.targets, answers.weights, groups, coding, how, list(data.recalls)
    )
    if not stage.held_out:
        held_out = _for_all_the_images(held_out, coding.task, _folds(data))
    if (judge := stage.held_out) and coding.task != Task.REGRESS:
        images = data.ranks.total(np.count_nonzero(judge.examples.weights_or_ones))
        if images > held_out.images:  # the outputs of only some were kept
            score = judge._replace(coding=coding).grade(best, data.ranks).score
            low, high = intervals.of_share(score, images)
            held_out = held_out._replace(score=score, low=low, high=high, images=images)
    return replace(record, temperature=temperature, shifts=coding.shifts, held_out=held_out)
