"""Influence through several layers, against a dense EKFAC that autograd builds."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import gpunewton as gn
from gpunewton.curvature import layer_influence
from gpunewton.curvature.influence import leaving_out
from gpunewton.engine import corrected_factors, gradient_products, memory
from gpunewton.support import display, progress
from tests.card import counted
from tests.engine.measuring import peak_of
from tests.helpers import LAYERS, assert_close, bars
from tests.modules import tensor_of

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


def losses_of(task, outputs, targets):
    if task == "classes":
        return nn.functional.cross_entropy(outputs, targets, reduction="none")
    if task == "labels":
        return (nn.functional.softplus(outputs) - targets * outputs).sum(-1)
    return (outputs - targets).square().sum(-1)


class Dense:
    """The definition, with every matrix written out. A layer's weights are [W b], row by row."""

    def __init__(self, module, task, targets, layers, scale):
        self._module = module
        self._layers = [getattr(module, name) for name in layers]
        uses = {layer: [] for layer in self._layers}
        hooks = [
            layer.register_forward_hook(lambda layer, x, z: uses[layer].append((x[0], z)))
            for layer in self._layers
        ]
        outputs = module(tensor_of(X))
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
        damped = torch.cat([each + 0.1 * each.mean() for each in values])
        self.inverse = basis / (damped / scale + 1 / C) @ basis.T
        product = basis / damped @ basis.T @ G
        self.best_scale = float(product.trace() / (product @ product).trace())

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
        values = measure(self._module(tensor_of(T)))
        return values.detach()[:, None], self.jacobian(values) @ self.inverse @ self.gradients.T


ALL = ("a", "an", "twice", "depthwise", "alone", "out")


def by_definition(module, model, task, scale, layers=ALL):
    """The rises and the reach, with that scale, and the best scale."""
    targets = torch.tensor(TARGETS[task])
    units = model.model_.target_units
    zero, unit = torch.tensor([0.0, 1.0] if units is None else units)
    if "value" in task:
        targets = targets.reshape(12, -1)
    y, t = targets[:9], targets[9:]
    dense = Dense(module, task, (y - zero) / unit if "value" in task else y, layers, scale)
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
    return rises.numpy(), reach.numpy(), dense.best_scale


@pytest.fixture(autouse=True)
def several_chunks_and_bands(monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 2)
    monkeypatch.setattr(layer_influence, "MOST_BAND", 3)
    monkeypatch.setattr(corrected_factors, "PROBES", 2)
    monkeypatch.setattr(corrected_factors, "_FEWEST_IN_A_PROBE", 1)


@pytest.fixture
def scales(monkeypatch):
    """Those that were found, as they rest on random draws."""
    found = []
    measure = corrected_factors.CorrectedInverse._best_scale

    def noted(*arguments):
        found.append(measure(*arguments))
        return found[-1]

    monkeypatch.setattr(corrected_factors.CorrectedInverse, "_best_scale", noted)
    return found


def case(task, backend):
    y, t = np.split(TARGETS[task], [9])
    module = module_with(1 if task == "one value" else 3)
    return module, model_of(module, y, backend), y, t


def test_it_is_the_dense_ekfac(backend, scales, monkeypatch):
    module, model, y, t = case("classes", backend)
    monkeypatch.setattr(gradient_products, "tangents_pay", lambda _, count: count < 3)
    found = leaving_out(model, X, y, T, t, "all", WEIGHTS, is_explained=True)
    rises, reach, _ = by_definition(module, model, "classes", scales[0])
    assert model._coding.temperature != 1
    assert_close(found.rises, rises, 1e-6)
    assert_close(found.reach, reach, 1e-6)
    assert not found.rises[:, WEIGHTS == 0].any()
    assert_close(gn.influence(model, X, y, T[1:], t[1:], "all", WEIGHTS), rises[1:], 1e-6)


@pytest.mark.parametrize("task", ["labels", "values", "one value"])
def test_other_tasks(task, scales):
    module, model, y, t = case(task, "numpy")
    found = gn.influence(model, X, y, T, t, "all", WEIGHTS)
    assert_close(found, by_definition(module, model, task, scales[0])[0], 1e-6)


@pytest.fixture(scope="module")
def classes():
    return case("classes", "numpy")


def test_a_count_of_layers_in_groups_of_one_image(classes, scales, monkeypatch):
    module, model, y, t = classes
    monkeypatch.setattr(layer_influence, "_GROUP_SHARE", 0)
    layers = model.network_.layers
    count = len(layers) - max(k for k, own in enumerate(layers) if isinstance(own, gn.Scale))
    found = gn.influence(model, X, y, T, t, count, WEIGHTS)
    assert_close(found, by_definition(module, model, "classes", scales[0], ALL[-2:])[0], 1e-6)


def test_many_draws_come_near_the_exact_matrix_and_the_best_scale(classes, scales, monkeypatch):
    module, model, y, t = classes
    monkeypatch.setattr(memory, "MAX_CHUNK", 4096)
    monkeypatch.setattr(corrected_factors, "FEWEST_DRAWS", 1)
    monkeypatch.setattr(corrected_factors, "PROBES", 200)
    sample = corrected_factors._Sampler.sample
    monkeypatch.setattr(corrected_factors._Sampler, "sample", lambda own, _: sample(own, 8000))
    found = gn.influence(model, X, y, T, t, "all", WEIGHTS)
    rises, _, best_scale = by_definition(module, model, "classes", scales[0])
    assert 1e-4 < np.abs(found - rises).max() / np.abs(rises).max() < 0.03
    assert scales[0] == pytest.approx(best_scale, rel=0.15) and best_scale < 0.5


def test_loaders_stand_for_both_sets(classes):
    _, model, y, t = classes
    pairs = (
        TensorDataset(tensor_of(images), torch.tensor(own)) for images, own in ((X, y), (T, t))
    )
    train, test = (DataLoader(each, 4) for each in pairs)
    for trainable in "head", "all":
        expected = gn.influence(model, X, y, T, t, trainable, WEIGHTS)
        found = gn.influence(model, train, test, trainable=trainable, sample_weight=WEIGHTS)
        assert_close(found, expected, 1e-12)


BARS, KINDS = bars(90)


@pytest.fixture(scope="module")
def trained():
    return gn.Classifier(LAYERS, gn.KFAC(4), backend="numpy").fit(BARS, KINDS, validation=0.2)


def test_images_that_were_held_out_have_none_and_the_others_help_themselves(trained):
    found = gn.influence(trained, BARS, KINDS, BARS, KINDS, "all")
    is_trained_on = trained._trained_on(BARS, KINDS)
    assert not is_trained_on.all() and np.array_equal(found.any(axis=0), is_trained_on)
    assert (np.diag(found)[is_trained_on] > 0).all()


def test_one_layer_is_the_head(trained):
    found = [gn.influence(trained, BARS, KINDS, BARS[:2], KINDS[:2], own) for own in ("head", 1)]
    assert np.array_equal(*found)


def test_each_bar_runs_to_its_end(trained, monkeypatch):
    bars = []
    monkeypatch.setattr(corrected_factors, "FEWEST_DRAWS", 8)
    monkeypatch.setattr(display.Display, "begin", lambda *_: bars.append([]))
    monkeypatch.setattr(display.Display, "reach", lambda _, *place: bars[-1].append(place))
    monkeypatch.setattr(display.Display, "end", lambda _: None)
    with progress.shown_to(display.Display()):
        leaving_out(trained, BARS, KINDS, BARS[:2], KINDS[:2], "all", is_explained=True)
    assert len(bars) == 3
    assert all(len(bar) > 10 and bar[-1][0] == bar[-1][1] for bar in bars)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trainable": "most"}, "trainable"),
        ({"trainable": 4}, "count of layers"),
        ({"t": [0, 7]}, "t has a class"),
        ({"T": BARS[:0], "t": []}, "no images"),
        ({"T": None, "t": None}, "T is missing"),
        ({"sample_weight": np.ones(3)}, "sample_weight has shape"),
        ({"sample_weight": np.zeros(90)}, "weight above zero"),
    ],
)
def test_bad_requests_name_their_cause(trained, changes, message):
    arguments = {"T": BARS[:2], "t": KINDS[:2], "trainable": "all"}
    with pytest.raises(ValueError, match=message):
        gn.influence(trained, BARS, KINDS, **arguments | changes)


@pytest.mark.parametrize("asked", [1, 120])
def test_it_keeps_to_a_limit_that_no_matrix_of_gradients_fits(asked, monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 64)
    monkeypatch.setattr(layer_influence, "MOST_BAND", 64)
    rng = np.random.default_rng(0)
    rows, y = rng.standard_normal((200, 1, 1, 100), np.float32), np.arange(200) % 3
    layers = [gn.Dense(160), gn.Dense(100), gn.Dense(3)]
    model = gn.Classifier(layers, gn.Adam(epochs=1), backend="numpy")
    model.fit(rows, y, validation=(rows[:9] + 1, y[:9]))
    found = []

    def run(limit):
        model.set_params(memory_limit=limit)
        found.append(gn.influence(model, rows, y, rows[:asked], y[:asked], "all"))

    run(None)
    assert 2e6 < peak_of(lambda: run(8e6)) < 8e6 < 120 * model.theta_.nbytes / 1.5
    assert_close(*found, 2e-3)
    with pytest.raises(MemoryError, match="memory_limit is 2"):
        run(2e6)


def test_the_gpu_is_not_waited_for_more_often_in_smaller_chunks(machine, trained, monkeypatch):
    model = copy.copy(trained).set_params(backend="cuda")
    monkeypatch.setattr(corrected_factors, "FEWEST_DRAWS", 8)

    def waits(chunk, asked):
        monkeypatch.setattr(memory, "MAX_CHUNK", chunk)
        monkeypatch.setattr(layer_influence, "MOST_BAND", chunk)
        with counted(machine) as counts:
            leaving_out(model, BARS, KINDS, BARS[:asked], KINDS[:asked], "all", is_explained=True)
        return counts["waits"]

    for asked in 1, 20:
        waits(128, asked)  # which compiles
        assert waits(8, asked) == waits(128, asked)
