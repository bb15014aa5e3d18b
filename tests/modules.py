"""Small PyTorch modules on the images of bars, with each kind of end."""

import copy
import functools

import numpy as np

from tests.helpers import SHAPE, bars, optional

torch = optional("torch")
nn = torch.nn
_PIXELS, Y = bars()
X = (_PIXELS.reshape(-1, *SHAPE) - 60.0) / 60  # on no scale that photos have


def _linear(outputs=3, bias=True):
    return [nn.Flatten(), nn.Dropout(), nn.Linear(20, outputs, bias)]


HEADS = {
    "linear": _linear,
    "no bias": lambda: _linear(bias=False),
    "softmax": lambda: [*_linear(), nn.Softmax(1)],
    "log_softmax": lambda: [*_linear(), nn.LogSoftmax(1)],
    "sigmoids": lambda: [*_linear(), nn.Sigmoid()],
    "sigmoid": lambda: [*_linear(1), nn.Sigmoid(), nn.Flatten(0)],
    "mean": lambda: [nn.Conv2d(5, 3, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten()],
}


def tensor_of(images):
    return torch.tensor(images.astype(np.float64)).permute(0, 3, 1, 2)


def module_with(head, seed=0):
    torch.manual_seed(seed)
    first = nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(4, 5, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
    module = nn.Sequential(*first, *second, *HEADS[head]()).double()
    with torch.no_grad():
        module(tensor_of(X))  # for running statistics
    return module.eval()


@functools.cache
def _trained(head):
    module = module_with(head)
    adam = torch.optim.Adam(module.parameters(), 0.02)
    for _ in range(15):
        adam.zero_grad()
        nn.functional.cross_entropy(module(tensor_of(X)), torch.tensor(Y)).backward()
        adam.step()
    adam.zero_grad()
    return module


def trained(head="linear"):
    return copy.deepcopy(_trained(head))


def answers(module, images=X):
    dtype = next(module.parameters()).dtype
    with torch.no_grad():
        return copy.deepcopy(module).eval()(tensor_of(images).to(dtype)).numpy()
