"""The passes over any module in PyTorch: channels-last, with batch normalisation and layer scales
folded into the weights before them, and one forward pass kept for all products."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn
from torch.fx.experimental.optimization import fuse

import gpunewton as gn
from gpunewton.support.arrays import to_host

from ..timing import Job
from .by_hand import channels_last, waiting

Tensors = tuple[torch.Tensor, ...]


class _Skip(nn.Sequential):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        inputs = x
        for part in self:
            x = part(x)
        return x + inputs


@torch.no_grad()
def _folded(module: nn.Module) -> nn.Module:
    module = copy.deepcopy(module)
    for name, block in list(module.named_modules()):
        if hasattr(block, "layer_scale"):  # a block of ConvNeXt
            *_, last = (part for part in block.block if isinstance(part, nn.Linear))
            last.weight *= block.layer_scale.view(-1, 1)
            last.bias *= block.layer_scale.view(-1)
            module.set_submodule(name, _Skip(*block.block))
    has_norms = any(isinstance(part, nn.BatchNorm2d) for part in module.modules())
    return fuse(module) if has_norms else module


class AutogradPeer:
    def __init__(self, module: nn.Module, device: str) -> None:
        self._device = device
        self._module = _folded(module).eval().requires_grad_()
        self._module.to(device, memory_format=torch.channels_last)
        self._named = dict(self._module.named_parameters())
        self._parameters = list(self._named.values())
        self._direction = {name: torch.randn_like(each) for name, each in self._named.items()}

    def _loss(self, x: torch.Tensor) -> Job:
        return torch.no_grad()(lambda: self._module(x).square().sum())

    def _gradient(self, x: torch.Tensor) -> Job:
        return lambda: torch.autograd.grad(self._module(x).square().sum(), self._parameters)

    def _back(self, outputs: torch.Tensor, moved: torch.Tensor) -> Tensors:
        return torch.autograd.grad(outputs, self._parameters, 2 * moved, retain_graph=True)

    def _forward_product(self, x: torch.Tensor) -> Job:
        outputs = self._module(x)
        fixed = {name: each.detach() for name, each in self._named.items()}

        def logits(parameters: dict[str, torch.Tensor]) -> torch.Tensor:
            return torch.func.functional_call(self._module, parameters, x)

        return lambda: self._back(outputs, torch.func.jvp(logits, (fixed,), (self._direction,))[1])

    def _backward_product(self, x: torch.Tensor) -> Job:
        outputs = self._module(x)
        unit = torch.zeros_like(outputs, requires_grad=True)
        pulled = torch.autograd.grad(outputs, self._parameters, unit, create_graph=True)
        direction = list(self._direction.values())

        def product() -> Tensors:
            (moved,) = torch.autograd.grad(pulled, unit, direction, retain_graph=True)
            return self._back(outputs, moved)

        return product

    def ways(self, X: np.ndarray, products: bool = True) -> Iterator[dict[str, Job]]:
        """With X as one batch. A product is by `torch.func`, or else by differentiating a kept
        backward pass."""
        x = channels_last(X, self._device)
        yield waiting({"loss": self._loss(x), "gradient": self._gradient(x)}, self._device)
        if not products:
            return
        yield waiting({"product": self._forward_product(x)}, self._device)
        jobs = {"product": self._backward_product(x)}
        try:
            jobs["product"]()
        except RuntimeError as error:
            if "not implemented" not in str(error):  # as hardsigmoid's second derivative is not
                raise
        else:
            yield waiting(jobs, self._device)

    def check_outputs(
        self, net: gn.Network, theta: np.ndarray, X: np.ndarray, backend: str
    ) -> None:
        """A time means nothing unless both sides compute the same."""
        outputs = gn.Objective(net, X, np.zeros(len(X), int), backend=backend).outputs(theta)
        _assert_agree(self._module(channels_last(X, self._device)), to_host(outputs))

    def check_product(self, net: gn.Network, X: np.ndarray, backend: str) -> None:
        """Folding keeps the outputs but not the parameters, so the product is compared with that of
        the folded module's import."""
        x = channels_last(X, self._device)
        labels = np.zeros(len(X), int)
        folded, weights = gn.from_torch(copy.deepcopy(self._module).cpu(), net.input_shape)
        v = folded.theta_of({name: each.cpu().numpy() for name, each in self._direction.items()})
        G = gn.Objective(folded, X, labels, "squared", np.inf, backend).gauss_newton(weights)
        ours = folded.parameters(len(X) * to_host(G @ v))
        theirs = torch.cat([part.flatten() for part in self._forward_product(x)()])
        _assert_agree(theirs, np.concatenate([ours[name].ravel() for name in self._named]))


def _assert_agree(theirs: torch.Tensor, ours: np.ndarray) -> None:
    tolerance = 2e-2 * np.abs(ours).max()  # rounding may switch a ReLU
    np.testing.assert_allclose(theirs.detach().cpu(), ours, atol=tolerance, equal_nan=False)
