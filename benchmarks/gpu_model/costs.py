"""From launches to seconds; and the same for an idealised PyTorch."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import gpunewton as gn
from gpunewton.backends.fusing import fuse

from .cards import GAP_SECONDS, HOST_SECONDS, Card
from .recording import Launch


def device_seconds(launches: list[Launch]) -> float:
    """Work on other streams than the default one overlaps while it waits, but not while it is
    busy."""
    total = 0.0
    for _, stretch in groupby(launches, lambda each: each.stream != 0):
        by_stream: Counter[int] = Counter()
        busy = 0.0
        for each in stretch:
            by_stream[each.stream] += each.busy + each.latency
            busy += each.busy
        total += max(busy, *by_stream.values())
    return total


def totals(launches: list[Launch], images: float, host_calls: int | None = None) -> dict[str, Any]:
    """In microseconds an image. The host queues work while the device does it, so the slower of
    the two sets the pace."""
    ours = device_seconds([each for each in launches if each.replayed])
    device = device_seconds(launches)
    host = HOST_SECONDS * (len(launches) if host_calls is None else host_calls)
    parts = {"kernels": ours, "libraries": device - ours, "host": host, "all": max(device, host)}
    return {
        "launches": len(launches),
        "bytes_per_image": sum(each.traffic for each in launches) / images,
        "microseconds_per_image": {name: 1e6 * own / images for name, own in parts.items()},
    }


def _replayed_facts(launches: list[Launch]) -> dict[str, Any]:
    counts: Counter[str] = sum((each.replayed for each in launches), Counter())
    slots = 4 * counts["cycles"]
    first = launches[0].replayed
    arithmetic = counts["multiply_adds"] + counts["matrix_products"]
    return {
        **{name: first[name] for name in ("registers", "spilled_bytes", "resident_blocks")},
        "sector_use": counts["bytes_used"] / max(counts["bytes_touched"], 1),
        "bank_conflicts": counts["conflicts"] / max(counts["shared_wavefronts"], 1),
        "issue_slots": {
            "multiply-adds": arithmetic / slots,
            "others": (counts["instructions"] - arithmetic) / slots,
            **{name: count / slots for name, count in counts.items() if name.startswith("idle")},
        },
    }


def by_kernel(launches: list[Launch], images: float) -> list[dict[str, Any]]:
    groups = defaultdict(list)
    for each in launches:
        groups[each.layer, each.kernel].append(each)
    return [
        {"layer": layer, "kernel": kernel}
        | totals(own, images, host_calls=0)
        | (_replayed_facts(own) if own[0].replayed else {})
        for (layer, kernel), own in groups.items()
    ]


def _pytorch_launches(net: gn.Network, operation: str) -> Iterator[tuple[float, float]]:
    """Values moved and multiply-adds, for one image of a chain. Each convolution is one implicit
    GEMM. ReLU, pooling and their derivatives are passes over memory, with 64-bit indices."""
    for node in fuse(net).nodes:
        positions = math.ceil(node.height / node.stride) * math.ceil(node.width / node.stride)
        responses = positions * node.filters
        convolution = node.inputs + responses, responses * node.depth
        pooling = responses + 3 * node.outputs, 0
        masking = 3 * responses, 0
        is_product = operation == "product"
        yield convolution
        if is_product and node.index > 0:
            # The second convolution, of the input's tangent, adds to the first.
            yield node.inputs + 2 * responses, responses * node.depth
        if node.relu:
            yield masking if is_product else (2 * responses, 0)
        if node.pool > 1:
            yield (4 * node.outputs, 0) if is_product else pooling
        if operation == "loss":
            continue
        if node.pool > 1:
            yield pooling
        if node.relu:
            yield masking
        yield convolution
        if node.index > 0:
            yield convolution


def pytorch_microseconds(net: gn.Network, operation: str, images: int, card: Card) -> float:
    """An image, with TF32 where the card has it."""
    seconds = sum(
        max(card.memory_seconds(4 * images * values), 2 * images * work / card.tf32_gemm)
        + GAP_SECONDS
        for values, work in _pytorch_launches(net, operation)
    )
    return 1e6 * seconds / images
