"""Which training images an answer rests on."""

from __future__ import annotations

import numpy as np

from ..estimators.base import Estimator
from ..support import progress
from ..support.arrays import Array, like, to_host
from . import head
from .posteriors import head_evidence


def _rises(model: Estimator, training: head.Seen, asked: head.Seen) -> np.ndarray:
    place = head.Workplace(model)
    count, outputs = asked.outputs.shape
    images = len(training.features)
    place.require_values(f"the influence of {images:,} images on {count:,}", count * images)
    curvature = head.HeadCurvature(place, training)
    prior = 1 / model.C_
    if prior == 0:  # the model had no regulariser
        prior = head_evidence(model, training, curvature).prior_in_loss_units
    inverse = curvature.inverse(prior)
    del curvature
    pushes, _ = head.leaving_out(place, training, inverse)

    if model.model_.loss == "cross_entropy":  # without the smoothing of training
        asked = asked._replace(targets=np.eye(outputs)[asked.targets.argmax(axis=1)])
    # A regressor's loss is reported in the targets' own units.
    units = model.model_.target_units
    unit = np.ones(outputs) if units is None else units[1]
    before = asked.loss.values(asked.outputs * unit, asked.targets * unit)
    found = np.empty((count, images))
    xp = place.device.xp
    with place.active(), progress.job("weighing each image", total=images):
        components = place.phi(asked.features) @ inverse.basis
        start, targets, unit = map(place.device.asarray, (asked.outputs, asked.targets, unit))
        for span in place.chunks(images, (6 * count + 3 * len(inverse.basis)) * outputs):
            moved = start + components @ inverse.moves(place, training.features[span], pushes[span])
            rows = xp.tile(targets, (len(moved), 1))
            after = asked.loss.values(moved.reshape(rows.shape) * unit, rows * unit)
            found[:, span] = (to_host(after).reshape(-1, count) - before).T
    return found


def influence(model: Estimator, X: Array, y: object, T: Array, t: object) -> Array:
    """How much the loss of each image of T, with its label in t, would rise if one image were left
    out of the training set X, y. It is (len(T), len(X)), and positive where that image helps.

    Only the output layer is taken to change, by one Newton step. Where only that layer was
    trained, this is very close to training again.

    >>> import gpunewton as gn, numpy as np
    >>> X, y = np.array([[-2.0], [-1], [1], [2]]), ["left", "left", "right", "right"]
    >>> model = gn.Classifier(C=1).fit(X, y)
    >>> int(gn.influence(model, X, y, [[0.5]], ["right"]).argmax())
    2
    """
    with head.check_model(model)._shown():
        asked = head.seen_by(model, T, t, name="t")
        return like(X, _rises(model, head.seen_by(model, X, y), asked))
