"""Checks the values that a user gives by the names of `net.parameters`."""

from __future__ import annotations

import difflib
from collections.abc import Mapping

import numpy as np

from ..support.arrays import as_real_array, to_host
from .layout import Layout


def checked(layout: Layout, given: object) -> dict[str, np.ndarray]:
    """On the host, by the names that θ knows them by. None, as a frozen parameter's gradient is,
    counts as not given."""
    if not isinstance(given, Mapping):
        raise ValueError(
            "parameters must be a dict of arrays by name, such as a state_dict, not a "
            f"{type(given).__name__}"
        )
    known = layout.state_names()
    shapes = {each.name: each.shape for each in layout.parameters}
    arrays: dict[str, np.ndarray] = {}
    for shown, values in given.items():
        if shown not in known:
            nearest = difflib.get_close_matches(str(shown), known, 1, cutoff=0)
            raise ValueError(
                f"parameters has {shown!r}, which the network lacks; the nearest is {nearest[0]!r}"
            )
        if values is None:
            continue
        name, array = known[shown], to_host(as_real_array(shown, values))
        if array.shape != shapes[name]:
            raise ValueError(f"{shown} must have shape {shapes[name]}, not {array.shape}")
        if not np.array_equal(arrays.setdefault(name, array), array, equal_nan=True):
            raise ValueError(f"{shown} is tied to another parameter, which was given other values")
    return arrays
