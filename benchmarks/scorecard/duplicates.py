"""The audit's duplicates, beside planted copies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gpunewton as gn

from .check import Check, under
from .data import inputs_of, saved_anew
from .jobs import Job
from .trial import Trial

_GROUP_SIZES = np.array([2, 2, 3, 5, 12, 50])


class Grouping(NamedTuple):
    """Of each row."""

    groups: np.ndarray  # as the audit has them
    origins: np.ndarray  # as they are
    kinds: np.ndarray  # "exact" or "resaved" for a planted copy


def _grouping(trial: Trial) -> Grouping:
    data, rng = trial.data, trial.rng()
    originals = np.unique(data.origins[data.counted])[1:]  # the first may be the outlier
    chosen = rng.choice(originals, (2, len(_GROUP_SIZES)), replace=False)
    exact, resaved = np.repeat(chosen, _GROUP_SIZES - 1, axis=1)
    resaved_inputs = inputs_of(trial.job, saved_anew(data.images[resaved], rng))
    X = np.concatenate([data.X, data.X[exact], resaved_inputs])
    origins = np.concatenate([data.origins, exact, resaved])
    kinds = np.repeat(["", "exact", "resaved"], [len(data.y), len(exact), len(resaved)])

    weighting = {name: weights[origins] for name, weights in data.weighting.items()}
    first = gn.audit(trial.model, X, data.y[origins], **weighting).duplicate_of
    copies = np.flatnonzero(first >= 0)
    links = coo_array((np.ones(len(copies)), (copies, first[copies])), shape=(len(X), len(X)))
    return Grouping(connected_components(links, directed=False)[1], origins, kinds)


def _found(trial: Trial, kind: str) -> float:
    groups, origins, kinds = trial.once(_grouping)
    return np.mean((groups == groups[origins])[kinds == kind])


def _joined(trial: Trial) -> float:
    """The share of the different images that are in a group with an earlier one."""
    groups, origins, _ = trial.once(_grouping)
    earliest = np.full(groups.max() + 1, len(origins))
    np.minimum.at(earliest, groups, origins)
    return len(np.unique(origins[earliest[groups] != origins])) / len(np.unique(origins))


def checks(job: Job) -> list[Check]:
    return [
        Check("exact found", lambda trial: _found(trial, "exact"), least=0.95),
        Check("resaved found", lambda trial: _found(trial, "resaved"), least=0.95),
        Check("joined", _joined, most=under(0.01)),
    ]
