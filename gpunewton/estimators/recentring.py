"""Centres the features of a trial run on its own rows, as those of the model are on all of them.

Under the mean of all the rows, those that are left out lie on average opposite the trial's own. A
trial whose bias is regularised uses that direction to favour the larger class, and so scores all
the left-out rows too high for a rare one. A decision that is set on them then finds too few of it.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ..data.preprocessing import Preprocessing
from ..engine.feed import Feed
from ..support.arrays import at_home
from .preparation import Prepared


def on_rows(data: Prepared, feed: Feed, rows: np.ndarray) -> Feed:
    """`feed` itself, unless this run centred its features. All ranks must ask together."""
    given = data.train.preprocessing
    if not data.start.takes_features or data.start.earlier or given.mean is None:
        return feed
    taken = data.train.take(rows)
    with at_home(data.train.images):
        own = Preprocessing.for_features(taken.images, taken.weights, data.ranks.total)
    assert own.mean is not None
    centred = replace(given, mean=own.mean * own.scale / given.scale)
    twin = copy.copy(feed)  # which shares the features on the device
    with feed.device.active():
        twin.preprocessing = centred.placed(feed.device.asarray)
    return twin
