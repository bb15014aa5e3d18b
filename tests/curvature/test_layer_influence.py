"""Influence through several layers, against a dense EKFAC that autograd builds."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import gpunewton as gn
from gpunewton.curvature import layer_influence
from gpunewton.curvature.influence import leaving_out
from gpunewton.engine import memory
from tests.helpers import assert_close

SHAPE = (6, 4, 2)
RNG = np.random.default_rng(0)
X, T = RNG.standard_normal((9, *SHAPE)), RNG.standard_normal((3, *SHAPE))
WEIGHTS = np.resize([1, 0.5, 0, 3], 9)
C = 5.0
TARGETS = {
    "classes": np.arange(12) % 3,
    "labels": RNG.integers(2, size=(12, 3)),
    "values": RNG.standard_normal((12, 3)) * [1, 10, 0.1] + 4,
    "one value": RNG.standard_normal(12) * 7,
}


class Mixed(nn.Module):
    """Folded and lone norms, a depthwise, a shared and a frozen layer, and one with no bias."""

    def __init__(self, outputs):
        super().__init__()
        self.a, self.an = nn.Conv2d(2, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4)
        self.twice = nn.Conv2d(4, 4, 3, padding=1)
        self.depthwise = nn.Conv2d(4, 4, 3, padding=1, groups=4)
        self.frozen = nn.Conv2d(4, 4, 3, padding=1).requires_grad_(False)
        self.alone = nn.BatchNorm2d(4)
        self.out = nn.Linear(8, outputs)

    def forward(self, x):
        x = nn.functional.max_pool2d(self.an(self.a(x)).relu(), 2)
        x = self.twice(self.twice(x).relu()) + x
        x = nn.functional.max_pool2d(self.frozen(self.depthwise(x).relu()), 2, 1)
        return self.out(self.alone(x).flatten(1))


def module_with(outputs):
    torch.manual_seed(0)
    module = Mixed(outputs).double().eval()
    for norm in module.an, module.alone:
        norm.weight.data = torch.tensor([1.5, -0.7, 2, 0.4]).double()
        norm.bias.data.normal_(0.3, 0.2)
        norm.running_mean.normal_(0, 0.2)
        norm.running_var.uniform_(0.3, 2)
    return module


def model_of(module, y, backend, **settings):
    """With the module's own parameters, and for real targets their units."""
    kind = gn.Regressor if y.dtype.kind == "f" else partial(gn.Classifier, loss="cross_entropy")
    settings |= {"preprocess": "none", "dtype": "float64", "backend": "numpy", "C": C}
    model = kind([gn.Conv(4, 3)], gn.Adam(epochs=1), **settings)
    model.fit(X, y, WEIGHTS, validation=(T, y[:3]))
    net, theta = gn.from_torch(module, SHAPE)
    model.model_ = replace(model.model_, network=net, theta=theta.astype(np.float64))
    return model.set_params(backend=backend)


def channels_first(images):
    return torch.tensor(images).permute(0, 3, 1, 2)


def losses_of(task, outputs, targets):
    if task == "classes":
        return nn.functional.cross_entropy(outputs, targets, reduction="none")
    if task == "labels":
        return (nn.functional.softplus(outputs) - targets * outputs).sum(-1)
    return (outputs - targets).square().sum(-1)


class Dense:
    """The definition, with every matrix written out. A layer's weights are [W b], row by row."""

    def __init__(self, module, task, targets, layers):
        self._module = module
        self._layers = [getattr(module, name) for name in layers]
        uses = {layer: [] for layer in self._layers}
        hooks = [
            layer.register_forward_hook(lambda layer, x, z: uses[layer].append((x[0], z)))
            for layer in self._layers
        ]
        outputs = module(channels_first(X))
        for hook in hooks:
            hook.remove()
        weights = torch.tensor(WEIGHTS)
        self.gradients = self.jacobian(weights * losses_of(task, outputs, targets))
        pairs = zip(outputs.detach(), targets, strict=True)
        hessian = torch.autograd.functional.hessian
        B = torch.stack([hessian(lambda z, t=t: losses_of(task, z, t), z) for z, t in pairs])
        B *= weights[:, None, None]
        J = self.jacobian(outputs.flatten()).reshape(*outputs.shape, -1)
        G = torch.einsum("ika,ikl,ilb->ab", J, B, J)
        bases = [self._basis(layer, uses[layer], outputs, B) for layer in self._layers]
        basis = torch.block_diag(*bases)
        values = (basis.T @ G @ basis).diagonal().split([len(each) for each in bases])
        damped = torch.cat([each + layer_influence.DAMPING * each.mean() for each in values])
        self.inverse = basis / (damped + 1 / C) @ basis.T

    def jacobian(self, values):
        def row(value):
            own = [list(layer.parameters()) for layer in self._layers]
            found = [torch.autograd.grad(value, each, retain_graph=True) for each in own]
            blocks = [torch.hstack([g.reshape(len(g), -1) for g in each]) for each in found]
            return torch.cat([block.flatten() for block in blocks])

        return torch.stack([row(value) for value in values])

    def _basis(self, layer, uses, outputs, B):
        if isinstance(layer, nn.BatchNorm2d) or getattr(layer, "groups", 1) > 1:
            return torch.eye(sum(each.numel() for each in layer.parameters())).double()
        A = S = 0
        for x, z in uses:
            patches = x[..., None] if x.ndim == 2 else nn.functional.unfold(x, 3, padding=1)
            if layer.bias is not None:
                patches = torch.cat([patches, torch.ones_like(patches[:, :1])], dim=1)
            A += torch.einsum("i,iap,ibp->ab", torch.tensor(WEIGHTS), patches, patches)
            rows = [torch.autograd.grad(own.sum(), z, retain_graph=True)[0] for own in outputs.T]
            responses = torch.stack(rows).reshape(len(rows), *z.shape[:2], -1)
            S += torch.einsum("kiap,ikl,libp->ab", responses, B, responses)
        vectors = (torch.linalg.eigh(each.detach())[1].contiguous() for each in (S, A))
        return torch.kron(*vectors)

    def changes(self, measure):
        """In a function of the asked images' outputs, as each training image is left out."""
        values = measure(self._module(channels_first(T)))
        return values.detach()[:, None], self.jacobian(values) @ self.inverse @ self.gradients.T


ALL = ("a", "an", "twice", "depthwise", "alone", "out")


def by_definition(module, model, task, layers=ALL):
    targets = torch.tensor(TARGETS[task])
    units = model.model_.target_units
    zero, unit = torch.tensor([0.0, 1.0] if units is None else units)
    if "value" in task:
        targets = targets.reshape(12, -1)
    y, t = targets[:9], targets[9:]
    dense = Dense(module, task, (y - zero) / unit if "value" in task else y, layers)
    reach = (dense.gradients @ dense.inverse * dense.gradients).sum(1).sqrt()

    def losses(outputs):
        return losses_of(task, outputs / model._coding.temperature * unit + zero, t)

    if task == "classes":
        odds, changes = dense.changes(lambda outputs: losses(outputs).expm1().log())
        rises = (odds + changes).exp().log1p() - odds.exp().log1p()
    elif task == "one value":
        errors, changes = dense.changes(lambda outputs: (outputs * unit + zero - t)[:, 0])
        rises = (errors + changes) ** 2 - errors**2
    else:
        rises = dense.changes(losses)[1]
    return rises.numpy(), reach.numpy()


@pytest.fixture(autouse=True)
def several_chunks_and_bands(monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 2)
    monkeypatch.setattr(layer_influence, "MOST_BAND", 3)


def case(task, backend):
    y, t = np.split(TARGETS[task], [9])
    module = module_with(1 if task == "one value" else 3)
    return module, model_of(module, y, backend), y, t


def test_it_is_the_dense_ekfac(backend):
    module, model, y, t = case("classes", backend)
    rises, reach = by_definition(module, model, "classes")
    found = leaving_out(model, X, y, T, t, "all", WEIGHTS, is_explained=True)
    assert_close(found.rises, rises, 1e-6)
    assert_close(found.reach * np.linalg.norm(reach) / np.linalg.norm(found.reach), reach, 1e-6)
    assert not found.rises[:, WEIGHTS == 0].any()
    assert_close(gn.influence(model, X, y, T[1:2], t[1:2], "all", WEIGHTS), rises[1:2], 1e-6)


@pytest.mark.parametrize("task", ["labels", "values", "one value"])
def test_for_other_tasks(task):
    module, model, y, t = case(task, "numpy")
    expected, _ = by_definition(module, model, task)
    assert_close(gn.influence(model, X, y, T, t, "all", WEIGHTS), expected, 1e-6)
