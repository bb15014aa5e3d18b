"""Holds each layer's contest of kernels in the model, as the tuner would on a card."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from typing import Any
from unittest import mock

from gpunewton.backends.cuda import candidates

from .recording import Launch

Contest = tuple[str, str]  # a layer, and "forward" or "derivatives"
Passes = dict[str, list[Launch]]  # the loss, and the passes that take derivatives


@contextmanager
def taking(pick: Callable[[Contest, list[str]], str]) -> Iterator[None]:
    """Each contest has only the entrant that `pick` names."""

    def entrants(job: str, usual: Callable[..., list[Any]], node: Any, *more: Any) -> list[Any]:
        found = usual(node, *more)
        chosen = pick((node.name, job), [*(each.name for each in found), candidates.IM2COL])
        return [each for each in found if each.name == chosen]

    with ExitStack() as patches:
        for job in ("forward", "derivatives"):
            narrowed = partial(entrants, job, getattr(candidates, f"for_{job}"))
            patches.enter_context(mock.patch.object(candidates, f"for_{job}", narrowed))
        yield


def _seconds(passes: Passes) -> Counter[Contest]:
    seconds: Counter[Contest] = Counter()
    for name, launches in passes.items():
        for each in launches:
            own = each.busy + each.latency
            seconds[each.layer, "forward" if name == "loss" else "derivatives"] += own
            if name == "loss":  # which the gradient holds too
                seconds[each.layer, "derivatives"] -= own
    return seconds


def contests(record: Callable[[], Passes]) -> dict[Contest, dict[str, float]]:
    """The seconds of each entrant, in the order in which the library lists them."""
    results: dict[Contest, dict[str, float]] = defaultdict(dict)
    listed: dict[Contest, list[str]] = {}

    def at_place(place: int, contest: Contest, names: list[str]) -> str:
        listed[contest] = names
        return names[min(place, len(names) - 1)]

    for place in count():
        with taking(partial(at_place, place)):
            seconds = _seconds(record())
        for contest, names in listed.items():
            if place < len(names):
                results[contest][names[place]] = seconds[contest]
        if all(place + 1 >= len(names) for names in listed.values()):
            break
    return results


def winner(results: dict[Contest, dict[str, float]], contest: Contest, names: list[str]) -> str:
    """Without a result, the first."""
    return min(names, key=lambda name: results.get(contest, {}).get(name, 0))
