"""The dense Hessian of a PyTorch module's loss, by autograd."""

import copy

import numpy as np

import gpunewton as gn
from tests.helpers import optional


def _twice_differentiable(module):
    """PyTorch's hardsigmoid has no second derivative."""
    nn = optional("torch").nn
    module = copy.deepcopy(module).double().eval()
    for part in module.modules():
        if isinstance(part, nn.Hardsigmoid):
            part.forward = lambda x: (x / 6 + 0.5).clamp(0, 1)
    return module


def dense_hessian(module, entries, theta, X, loss):
    """`entries` has the places in θ of each parameter that trains. `loss` takes the outputs."""
    torch = optional("torch")
    module = _twice_differentiable(module)
    images = (
        torch.tensor(X, dtype=torch.float64)
        .permute(0, 3, 1, 2)
        .clone(memory_format=torch.contiguous_format)
    )

    def value(theta):
        own = {
            name: theta[torch.as_tensor(places).long().flatten()].view(places.shape)
            for name, places in entries.items()
        }
        return loss(torch.func.functional_call(module, own, images))

    point = torch.tensor(theta, dtype=torch.float64)
    return torch.autograd.functional.hessian(value, point).numpy()


def of_a_module(module, net, theta, X, loss):
    """`net` and θ are its import."""
    places = net.parameters(np.arange(net.size))
    trained = (name for name, each in module.named_parameters() if each.requires_grad)
    return dense_hessian(module, {name: places[name].copy() for name in trained}, theta, X, loss)


def of_a_network(net, theta, X, loss):
    """Of our own layers, whose θ `to_torch` only rearranges."""
    places = gn.to_torch(net, np.arange(net.size, dtype=np.float64)).named_parameters()
    first = net.parameters_before(0)
    entries = {name: each.detach() for name, each in places if each.min() >= first}
    return dense_hessian(gn.to_torch(net, theta), entries, theta, X, loss)


def cross_entropy(y):
    torch = optional("torch")
    return lambda outputs: torch.nn.functional.cross_entropy(outputs, torch.as_tensor(y))
