"""Finds the entries of θ that a user names, as `net.parameters` does or by a module's prefix."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ..nn.layout import Layout, Place

_SHOWN_NAMES = 3


def trained_places(layout: Layout, first_trained: int) -> dict[str, Place]:
    """By every name that a user sees."""
    places = {shown: layout.places.get(name) for shown, name in layout.state_names().items()}
    return {shown: own for shown, own in places.items() if own and own.offset >= first_trained}


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, list(names)[:_SHOWN_NAMES]))


def _matching(name: str, known: Collection[str]) -> list[str]:
    if name in known:
        return [name]
    prefix = name.removesuffix(".") + "."
    if found := [each for each in known if each.startswith(prefix)]:
        return found
    modules = {each[:end] for each in known for end, sign in enumerate(each) if sign == "."}
    near = difflib.get_close_matches(name, [*known, *modules], _SHOWN_NAMES)
    hint = f"the nearest are {_listed(near)}" if near else f"it has {_listed(known)} and so on"
    raise ValueError(f"names has {name!r}, which is no parameter or module of the network; {hint}")


def chosen(names: object, layout: Layout, offered: Mapping[str, Place]) -> dict[str, Place]:
    """Those of the `offered` places that are named, in the order of the names, and each once."""
    given: list[Any] = (
        list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    )
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"names must be the name of a parameter or a module, such as {next(iter(offered))!r}, "
            f"or a list of such, not {names!r:.80}"
        )
    known = layout.state_names()
    by_offset: dict[int, str] = {}
    for name in given:
        for match in _matching(name, known):
            if match in offered:
                by_offset.setdefault(offered[match].offset, match)
    if not by_offset:
        raise ValueError(
            f"nothing in {_listed(given)} trains, so the block would be empty; what is frozen "
            "and a norm's statistics have no curvature"
        )
    return {name: offered[name] for name in by_offset.values()}


def indices_of(places: Iterable[Place]) -> np.ndarray:
    """In θ, of each parameter's values in turn, flattened as its owner has them."""
    return np.concatenate(
        [
            place.offset + place._replace(offset=0).read(np.arange(place.parameter.size)).ravel()
            for place in places
        ]
    )
