"""The passes over one of our presets in PyTorch, written out by hand: channels-last, pooling before
ReLU, and one forward pass kept for all products."""

from __future__ import annotations

import numpy as np
import torch
import torch._dynamo
import torch._functorch.config
from torch.nn import functional

import gpunewton as gn
from gpunewton.backends.fused_nodes import Affine
from gpunewton.backends.fusing import fuse
from gpunewton.nn.nodes import IMAGES, Node

from ..problems import random_images
from ..timing import Job


def batch_sizes(device: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    if shape[0] * shape[1] > 100**2:
        return (4, 16) if device == "cpu" else (32, 128)
    return (50, 125, 500) if device == "cpu" else (500, 3000)


def channels_last(X: np.ndarray, device: str) -> torch.Tensor:
    return torch.tensor(X, dtype=torch.float32, device=device).movedim(3, 1)


def waiting(jobs: dict[str, Job], device: str) -> dict[str, Job]:
    """The same jobs, which then end only when a GPU has done their work."""
    wait = torch.cuda.synchronize if device == "cuda" else lambda: None
    return {name: lambda job=job: (job(), wait())[0] for name, job in jobs.items()}


def _tensors(net: gn.Network, vector: np.ndarray, device: str) -> list[list[torch.Tensor]]:
    layers = [
        [torch.tensor(part, dtype=torch.float32, device=device) for part in pair]
        for pair in net.unpack(vector)
    ]
    return [[w.movedim(3, 1) if w.ndim == 4 else w, b] for w, b in layers]


def _affine(
    node: Affine, x: torch.Tensor, weights: torch.Tensor, bias: torch.Tensor | None = None
) -> torch.Tensor:
    if not node.dense:
        return functional.conv2d(x, weights, bias, node.stride, node.pad)
    return functional.linear(x.movedim(1, 3).flatten(1) if x.ndim == 4 else x, weights, bias)


def _mean(node: Node, x: torch.Tensor) -> torch.Tensor:
    if node.windows == 1 and node.size == node.height:
        return x.mean((2, 3), keepdim=True)
    return functional.avg_pool2d(x, node.size, node.stride, node.pad)


def _at(places: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    """Gathered in channels-last order, which keeps that layout for the next convolution."""
    count, channels, height, width = places.shape
    rows = [t.movedim(1, 3).reshape(count, -1, channels) for t in (x, places)]
    return torch.gather(rows[0], 1, rows[1]).view(count, height, width, channels).movedim(3, 1)


class HandPeer:
    def __init__(
        self, net: gn.Network, theta: np.ndarray, device: str = "cpu", tf32: bool = False
    ) -> None:
        torch.backends.cudnn.benchmark = True
        torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = tf32
        self.net, self.device = net, device
        schedule = fuse(net)
        self._nodes = schedule.nodes
        self._weighted = [origin.node.index for origin in schedule.origins]  # in the order of θ
        self._last_reader = {source: node.index for node in self._nodes for source in node.reads}
        self.layers = _tensors(net, theta, device)
        self.parameters = [part.requires_grad_() for pair in self.layers for part in pair]

    def compiled(self, backend: str = "inductor") -> HandPeer:
        torch._dynamo.reset()
        torch._functorch.config.donated_buffer = False  # as products go back through one graph
        self.forward = torch.compile(self.forward, dynamic=False, backend=backend)
        self._jvp = torch.compile(self._jvp, dynamic=False, backend=backend)
        return self

    def _by_node(self, layers: list[list[torch.Tensor]]) -> dict[int, list[torch.Tensor]]:
        return dict(zip(self._weighted, layers, strict=True))

    def _forget(self, values: dict[int, torch.Tensor], node: Node) -> None:
        for source in node.reads:
            if self._last_reader[source] == node.index:
                values.pop(source, None)

    def forward(self, x: torch.Tensor, kept: list | None = None) -> torch.Tensor:
        values, layers = {IMAGES: x}, self._by_node(self.layers)
        for node in self._nodes:
            x, places, window = values[node.source], None, None
            inputs = x.detach()
            if isinstance(node, Affine):
                x = _affine(node, x, *layers[node.index])
                window = (node.pool,) if node.pool > 1 else None
            elif node.mean:
                x = _mean(node, x)
            else:
                window = node.size, node.stride, node.pad
            if window:
                x, places = functional.max_pool2d(x, *window, return_indices=True)
            x = x if node.addend is None else x.add_(values[node.addend])
            if kept is not None:
                kept.append((inputs, places, x > 0 if node.relu else None))
            self._forget(values, node)
            values[node.index] = x = x.relu_() if node.relu else x
        return x

    @torch.no_grad()
    def _jvp(self, kept: list, direction: list[list[torch.Tensor]]) -> torch.Tensor:
        tangents, layers, steps = {}, self._by_node(self.layers), self._by_node(direction)
        for node, (inputs, places, live) in zip(self._nodes, kept, strict=True):
            moved = tangents.get(node.source)
            if isinstance(node, Affine):
                own = _affine(node, inputs, *steps[node.index])
                moved = (
                    own if moved is None else own.add_(_affine(node, moved, layers[node.index][0]))
                )
            elif node.mean:
                moved = _mean(node, moved)
            moved = moved if places is None else _at(places, moved)
            moved = moved.add_(tangents[node.addend]) if node.addend in tangents else moved
            self._forget(tangents, node)
            tangents[node.index] = moved = moved if live is None else moved.mul_(live)
        return moved

    def queued_jobs(self, X: np.ndarray, v: np.ndarray, batch_size: int) -> dict[str, Job]:
        """They do not wait for a GPU."""
        batches = channels_last(X, self.device).split(batch_size)
        direction = _tensors(self.net, v, self.device)
        tapes: list[list] = [[] for _ in batches]
        outputs = [self.forward(x, tape) for x, tape in zip(batches, tapes, strict=True)]

        @torch.no_grad()
        def loss() -> list:
            return [self.forward(x).square().sum() for x in batches]

        def gradient() -> list:
            return [
                torch.autograd.grad(self.forward(x).square().sum(), self.parameters)
                for x in batches
            ]

        def product() -> list:
            return [
                torch.autograd.grad(
                    z, self.parameters, 2 * self._jvp(tape, direction), retain_graph=True
                )
                for z, tape in zip(outputs, tapes, strict=True)
            ]

        return {job.__name__: job for job in (loss, gradient, product)}

    def jobs(self, X: np.ndarray, v: np.ndarray, batch_size: int) -> dict[str, Job]:
        return waiting(self.queued_jobs(X, v, batch_size), self.device)


def check_agreement(net: gn.Network, device: str) -> None:
    """A time means nothing unless both sides compute the same product."""
    X, theta, v = random_images(net.input_shape, 2), net.init(0), net.init(1)
    ours = gn.Objective(net, X, [0, 1], "squared", backend="numpy").gauss_newton(theta) @ v
    (parts,) = HandPeer(net, theta, device).jobs(X, v, len(X))["product"]()
    flat = [(part.movedim(1, 3) if part.ndim == 4 else part).flatten() for part in parts]
    theirs = torch.cat(flat).cpu().numpy() / len(X)
    np.testing.assert_allclose(theirs, ours, atol=1e-3 * np.abs(ours).max(), equal_nan=False)
