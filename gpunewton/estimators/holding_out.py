"""Which of its images a run holds out, to validate on or to be judged by."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ..data.labels import hold_out_mask
from ..data.sources import is_split_by_index, randomness_of
from ..data.splitting import Split, keys_of
from ..engine.ranks import Ranks
from ..io.model import Model
from ..support.arrays import Array
from .examples import Examples

_FEWEST_OF_A_CLASS = 10  # a rarer class keeps all its images
_FEWEST_TO_SPARE = 5  # where most classes are that rare


def _of_all_ranks(values: np.ndarray, ranks: Ranks) -> np.ndarray:
    return np.concatenate(ranks.gather(values))


def _own(values: np.ndarray, count: int, ranks: Ranks) -> np.ndarray:
    return values[ranks.before(count) :][:count]


def _keys(images: Array, seed: int, is_by_row: bool, ranks: Ranks) -> np.ndarray:
    if not is_by_row and randomness_of(images):
        warnings.warn(
            "the model knows the images that it held out by their content, which random transforms "
            "change, so others are taken for them; give the data set without those transforms",
            stacklevel=2,
        )
    return _of_all_ranks(np.zeros(len(images)) if is_by_row else keys_of(images, seed), ranks)


def held_by(split: Split, images: Array, strata: np.ndarray, ranks: Ranks) -> np.ndarray:
    """A mask of this rank's images."""
    keys = _keys(images, split.seed, split.period is None, ranks)
    return _own(split.holds(keys, _of_all_ranks(strata, ranks)), len(strata), ranks)


def _rarer_than(fewest: int, strata: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.bincount(strata) < fewest).tolist())


def split_of(model: Model, strata: np.ndarray) -> Split | None:
    """Files before version 4 say only how many images they set aside, which was by row."""
    recipe = model.record.recipe
    if model.record.split or not recipe.set_aside:
        return model.record.split
    if np.median(np.unique(strata, return_counts=True)[1]) < _FEWEST_OF_A_CLASS:
        return None
    rare = _rarer_than(_FEWEST_OF_A_CLASS, strata)
    return Split(min(recipe.set_aside / len(strata), 1), recipe.seed, kept_classes=rare)


def unseen_split(earlier: Model) -> Split | None:
    """Of the images that a model was never trained on, if it can tell them among others."""
    split = earlier.record.split
    return split if split and split.is_unseen and split.period is not None else None


def _by_index(share: float, seed: int, rows: int, earlier: Model | None) -> Split:
    """A warm start on as many images holds the same ones out again."""
    before = earlier.record.split if earlier else None
    if before and before.rows == rows:
        return before
    return Split(share, seed, rows=rows, is_unseen=earlier is None)


def choose(
    examples: Examples,
    share: float,
    seed: int,
    ranks: Ranks,
    earlier: Model | None,
    is_asked_for: bool,
) -> tuple[Split, np.ndarray] | None:
    """With the mask of this rank's examples that it holds. `earlier` is what a warm start goes on
    from. Only a split that the user did not ask for may come to nothing."""
    inherited = unseen_split(earlier) if earlier else None
    own = len(examples.targets)
    is_by_index = any(ranks.gather(is_split_by_index(examples.images))) and not inherited
    keys = _keys(examples.images, inherited.seed if inherited else seed, is_by_index, ranks)
    strata = _of_all_ranks(examples.strata, ranks)
    counts = _of_all_ranks(examples.weights_or_ones, ranks) > 0
    if inherited:
        split = inherited._replace(share=min(share, inherited.share))
    elif is_by_index:
        split = _by_index(share, seed, len(keys), earlier)
        if not is_asked_for and not hold_out_mask(strata, split.share, split.seed).any():
            return None
    else:
        values = math.prod(examples.images.shape[1:])
        split = Split.by_content(share, seed, keys[counts], strata[counts], values)
        split = split._replace(is_unseen=earlier is None)

    kept = set(split.kept_classes)
    if not is_asked_for:
        is_ample = np.median(np.unique(strata, return_counts=True)[1]) >= _FEWEST_OF_A_CLASS
        kept.update(_rarer_than(_FEWEST_OF_A_CLASS if is_ample else _FEWEST_TO_SPARE, strata))
    left = strata[counts & ~split.holds(keys, strata)]
    kept.update(np.setdiff1d(strata, left).tolist())
    split = split._replace(kept_classes=tuple(sorted(kept)))
    if (split.holds(keys, strata) & counts).any():
        return split, _own(split.holds(keys, strata), own, ranks)
    if not is_asked_for:
        return None
    split = Split(share, seed, rows=len(keys), is_unseen=earlier is None)
    held = split.holds(keys, strata)
    if ranks.rank == 0:
        warnings.warn(
            "the images are too few or too alike to be split by their content, so the validation "
            "set is taken by row; copies of its images may be trained on, and flatter its score",
            stacklevel=2,
        )
    return split, _own(held, own, ranks)
