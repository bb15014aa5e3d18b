"""Rewrites a network's plain nodes as the nodes that run.

A convolution or a dense layer takes in what follows it: a rescaling, pooling, an addition and a
ReLU. A pool takes in the last two. Each node that runs has one weight and one bias, side by side in
the vector of folded weights, which folding.py makes from θ.

Any other activation stays a node, as its derivatives are its own. But the kernel before it may do
its forward pass, which saves a trip through memory.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..nn.layers.activation import Elementwise
from ..nn.layers.conv import Convolution
from ..nn.layers.dense import Linear
from ..nn.layers.norms import Channelwise
from ..nn.layers.pools import Pooling
from ..nn.layers.residual import Sum
from ..nn.names import Names, Use
from ..nn.network import Network
from ..nn.nodes import IMAGES, Node, PlainNode
from ..nn.windows import Windows
from .fused_nodes import Affine, Fused, Mixing


class Origin(NamedTuple):
    """The parameters that a running node's weight and bias are made of."""

    node: Node
    own: Names
    rescaling: Names


class Schedule(NamedTuple):
    nodes: list[Node]
    origins: list[Origin]  # of those with weights, in the order of their offsets
    first_trained: int  # of the entries of θ
    trained: frozenset[int]  # the nodes whose weights depend on those that train

    @property
    def frozen(self) -> int:
        """The count of the first nodes, which take no part in derivatives."""
        return min(self.trained, default=len(self.nodes))


@dataclass
class _Run:
    """Plain nodes that run as one. It reads plain nodes, and stands in the place of its last."""

    node: Node
    first: PlainNode
    last: int
    own: Names
    rescaling: Names = field(default_factory=Names)


@dataclass(frozen=True, kw_only=True)
class Unfused(Elementwise):
    """An activation whose input is needed, so that the kernel before it must not apply it."""


def _is_relu(node: Node) -> bool:
    return isinstance(node, Elementwise) and node.function == "relu"


def _fused(kind: type[Fused], node: PlainNode, windows: Windows, **fields: Any) -> Fused:
    height, width, channels = node.in_shapes[0]
    sizes = {"height": height, "width": width, "channels": channels, "filters": node.out_channels}
    sizes |= {"size": windows.size[0], "stride": windows.stride[0], "pad": windows.before[0]}
    sizes["out_height"], sizes["out_width"] = windows.counts
    place = {"name": node.name, "index": node.index, "layer": node.layer}
    return kind(source=node.reads[0], **place | sizes | fields)  # type: ignore[arg-type]


def _has_pool_kernels(pool: Pooling) -> bool:
    windows = pool.windows
    has_whole_windows = not windows.rounds_up and (pool.counts_padding or windows.before == (0, 0))
    return has_whole_windows and len(set(windows.stride)) == len(set(windows.before)) == 1


def _alone(node: PlainNode, mixes: bool) -> Node:
    if isinstance(node, Linear):
        flat = {"height": 1, "width": 1, "channels": node.inputs}
        return _fused(Affine, node, Windows((1, 1), (1, 1), (1, 1)), dense=True, **flat)
    if isinstance(node, Convolution) and node.windows.is_square and node.groups == 1:
        return _fused(Affine, node, node.windows)
    if mixes and isinstance(node, Pooling) and _has_pool_kernels(node):
        return _fused(Mixing, node, node.windows, mean=node.mean, window_width=node.windows.size[1])
    if mixes and isinstance(node, Sum):
        pixels = Windows(node.out_shape[:2], (1, 1), (1, 1))
        return _fused(Mixing, node, pixels, addend=node.reads[1])
    return replace(node, names=None)


def _tile_side(node: Node) -> int | None:
    """Of a maximum over squares that lie edge to edge."""
    if not isinstance(node, Pooling) or node.mean:
        return None
    tile = node.windows.size[0], node.windows.size[0]
    return tile[0] if node.windows == Windows(node.windows.sides, tile, tile) else None


def _joined(run: _Run, follower: PlainNode) -> Fused | None:
    """The run's node with the follower taken in, if its kernels can do that."""
    node = run.node
    if not isinstance(node, Fused):
        return None
    if _is_relu(follower):
        return replace(node, relu=True)
    if node.addend is not None or (isinstance(node, Affine) and node.dense):
        return None
    if isinstance(follower, Sum) and not node.relu:
        return replace(node, addend=follower.reads[1])
    side = _tile_side(follower)
    # A ReLU may trade places with a maximum.
    if side and isinstance(run.first, Convolution) and run.first.takes_pool:
        assert isinstance(node, Affine)
        height, width, _ = follower.out_shape
        pooled = replace(node, pool=side, out_height=height, out_width=width)
        return pooled if node.pool == 1 else None
    return None


def _folds(run: _Run, follower: PlainNode, trains: Callable[[Use | None], bool]) -> bool:
    """A Scale of our own has a diagonal of its own in the solvers, and so stays a node. So does
    one that trains behind a frozen weight, whose gradient would be found for nothing."""
    is_next_to_weights = isinstance(run.first, Convolution | Linear) and run.last == run.first.index
    is_rescaling = isinstance(follower, Channelwise) and follower.is_rescaling
    is_own_scale = follower.names is None and not follower.named.has_statistics
    if not (is_next_to_weights and is_rescaling) or is_own_scale:
        return False
    return trains(run.own.weight) or not any(map(trains, follower.uses.values()))


def _start(node: PlainNode, mixes: bool) -> _Run:
    names = node.named
    if names.has_statistics:
        return _Run(_alone(node, mixes), node, node.index, Names(), names)
    return _Run(_alone(node, mixes), node, node.index, names)


def _readers(nodes: Sequence[Node]) -> Counter[int]:
    return Counter(source for node in nodes for source in node.reads)


def _runs(
    nodes: tuple[PlainNode, ...], trains: Callable[[Use | None], bool], mixes: bool
) -> list[_Run]:
    readers = _readers(nodes)
    ending_at: dict[int, _Run] = {}
    for node in nodes:
        source = node.reads[0]
        run = ending_at.get(source) if readers[source] == 1 else None
        if run and _folds(run, node, trains):
            run.rescaling = node.named
        elif run and (joined := _joined(run, node)):
            run.node = joined
        else:
            ending_at[node.index] = _start(node, mixes)
            continue
        run.last = node.index
        ending_at[node.index] = ending_at.pop(source)
    return list(ending_at.values())


def fuse(
    net: Network, nodes: int | None = None, frozen: int | None = 0, mixes: bool = True
) -> Schedule:
    """Of the first `nodes` plain nodes, or of all. The first `frozen` do not train, and with None
    none does. Pools and additions by themselves stay plain, unless the backend `mixes`."""
    own = net.nodes[:nodes]
    first_trained = net.layout.first_trained(len(net.nodes) if frozen is None else frozen)

    def trains(use: Use | None) -> bool:
        return use is not None and net.layout.place_of(use).offset >= first_trained

    runs = _runs(own, trains, mixes)
    numbers = {IMAGES: IMAGES}
    for number, run in enumerate(runs):
        numbers[run.first.index] = numbers[run.last] = number
    running = [run.node.renumbered(numbers.__getitem__) for run in runs]
    origins = []
    offset = 0
    for run in sorted(runs, key=lambda run: run.first.index):
        if run.node.parameter_count:
            number = numbers[run.last]
            running[number] = replace(running[number], offset=offset)
            origins.append(Origin(running[number], run.own, run.rescaling))
            offset += run.node.parameter_count
    trained = frozenset(
        node.index
        for node, *parts in origins
        if any(trains(use) for names in parts for use in names.uses.values())
    )
    return Schedule(running, origins, first_trained, trained)


def activations_taken(
    nodes: Sequence[Node], takes: Callable[[Node], bool]
) -> dict[int, Elementwise]:
    """By the index of the node that applies each. `takes` says whether a node's kernel can."""
    readers = _readers(nodes)
    able = {
        node.index for node in nodes if takes(node) and not (isinstance(node, Fused) and node.relu)
    }
    return {
        node.reads[0]: node
        for node in nodes
        if isinstance(node, Elementwise) and not isinstance(node, Unfused)
        if node.reads[0] in able and readers[node.reads[0]] == 1
    }
