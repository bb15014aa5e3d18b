import json

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.estimators import pretrained
from gpunewton.interop import hub
from tests.comparison import RESIDUAL
from tests.helpers import assert_close, from_the_hub, optional, python


@pytest.fixture
def resnets():
    optional("torch")
    from tests.interop import torch_resnets

    return torch_resnets


def by_torch(net, X):
    """The outputs as a function of θ."""
    import torch
    from torch.nn import functional as F

    def apply(layers, x, parameters):
        for layer in layers:
            if isinstance(layer, gn.Conv):
                weights, bias = next(parameters)
                x = F.conv2d(x, weights.movedim(3, 1), bias, layer.stride, layer.padding)
                x = F.max_pool2d(x.relu() if layer.relu else x, layer.pool)
            elif isinstance(layer, gn.Residual):
                x = (apply(layer.body, x, parameters) + apply(layer.shortcut, x, parameters)).relu()
            elif isinstance(layer, gn.MaxPool | gn.AvgPool):
                x = (F.max_pool2d if isinstance(layer, gn.MaxPool) else F.avg_pool2d)(
                    x, layer.size, layer.stride, layer.padding
                )
            else:
                x = (
                    F.linear(x, *next(parameters))
                    if isinstance(layer, gn.Dense)
                    else x.mean((2, 3))
                )
        return x

    def outputs(theta):
        shapes = [part.shape for pair in net.unpack(net.init()) for part in pair]
        parts = [
            own.view(shape)
            for own, shape in zip(
                theta.split([int(np.prod(s)) for s in shapes]), shapes, strict=True
            )
        ]
        return apply(
            net.layers,
            torch.tensor(X).movedim(3, 1).contiguous(),
            zip(parts[::2], parts[1::2], strict=True),
        )

    return outputs


@pytest.mark.parametrize("trainable", ["all", 4])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.sweep_with("cuda")
def test_against_autograd(backend, ties, trainable):
    torch, rng, net = optional("torch"), np.random.default_rng(0), RESIDUAL
    X, y, v = (
        rng.standard_normal((3, *net.input_shape)),
        np.arange(3),
        rng.standard_normal(net.size),
    )
    theta = net.init() + 0.1 * rng.standard_normal(net.size)
    if ties:  # up to the overlapping pool, where whole numbers are exact
        X, front = X.round(), net.parameters_before(2)
        theta[:front] = rng.choice([-1.0, 0, 0, 0, 1], front)
    mask = np.arange(net.size) >= net.parameters_before(net.frozen_layers(trainable))
    z, pull = torch.func.vjp(by_torch(net, X), torch.tensor(theta))
    jv = torch.func.jvp(by_torch(net, X), (torch.tensor(theta),), (torch.tensor(mask * v),))[1]
    f = gn.Objective(
        net, X, y, "squared", C=np.inf, backend=backend, dtype="float64", trainable=trainable
    )
    assert_close(f.outputs(theta), z.numpy(), 1e-9)
    assert_close(
        f.value_and_gradient(theta)[1], mask * pull(2 * (z - torch.eye(3)) / 3)[0].numpy(), 1e-9
    )
    for kind in "stored", "free":
        G = f.gauss_newton(theta, jacobian=kind)
        assert_close(G.jvp(v), jv.numpy(), 1e-9)
        assert_close(G @ v, mask * pull(2 * jv / 3)[0].numpy(), 1e-9)


def outputs_of(module, X):
    import torch

    with torch.no_grad():
        return module.eval()(torch.tensor(X).movedim(3, 1)).numpy()


def test_from_torch_leaves_the_module_as_it_was(resnets):
    module, X = resnets.small(), np.random.default_rng(0).standard_normal((4, 21, 18, 3))
    net, theta = gn.from_torch(module, X.shape[1:])
    assert module.training and [type(layer).__name__ for layer in net.layers][:3] == [
        "Block",
        "MaxPool",
        "Residual",
    ]
    assert_close(
        gn.Objective(net, X, [0] * 4, backend="numpy", dtype="float64").outputs(theta),
        outputs_of(module, X),
        1e-12,
    )


@pytest.fixture
def folder(resnets, tmp_path):
    from safetensors.torch import save_file

    save_file(resnets.small().float().state_dict(), tmp_path / "model.safetensors")
    own = {"input_size": [3, 16, 16], "mean": [0.5, 0.4, 0.3], "std": [0.2, 0.3, 0.4]}
    (tmp_path / "config.json").write_text(
        json.dumps({"architecture": "resnet18", "pretrained_cfg": own})
    )
    return tmp_path


def test_a_folder_in_timms_layout(resnets, folder):
    found, X = pretrained.fetch(folder), np.random.default_rng(0).integers(0, 256, (4, 16, 16, 3))
    inputs = found.preprocessing.apply(X.reshape(4, -1), np.dtype("f8")).reshape(X.shape)
    assert_close(inputs, (X / 255 - [0.5, 0.4, 0.3]) / [0.2, 0.3, 0.4], 1e-12)
    f = gn.Objective(found.network, inputs, [0] * 4, backend="numpy")
    assert_close(f.outputs(found.theta), outputs_of(resnets.small(), inputs), 1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("has_head", [True, False])
def test_a_folder_gives_the_network_of_its_module(resnets, folder, dtype, has_head):
    import torch
    from safetensors.torch import save_file

    module = resnets.small().to(getattr(torch, dtype))
    if not has_head:
        module.fc = torch.nn.Identity()
    save_file(module.state_dict(), folder / "model.safetensors")
    found = pretrained.fetch(folder)
    net, theta = gn.from_torch(module.eval(), (16, 16, 3))
    assert found.network == net
    assert np.array_equal(found.theta, theta)


def test_pretrained_needs_no_pytorch(folder):
    code = f"""
import sys, gpunewton as gn, numpy as np
sys.modules["torch"] = None
X = np.random.default_rng(0).integers(0, 256, (9, 20, 30, 3), np.uint8)
gn.Classifier(pretrained={str(folder)!r}, backend="numpy").fit(X, np.arange(9) % 3).predict(X)
"""
    python("-c", code)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda folder: (folder / "model.safetensors").rename(folder / "pytorch_model.bin"),
            "safetensors only",
        ),
        (
            lambda folder: (folder / "config.json").write_text('{"model_type": "vit"}'),
            "it is a vit",
        ),
        (lambda folder: (folder / "model.safetensors").write_bytes(b"junk"), "cannot be used"),
    ],
)
def test_what_is_no_plain_resnet_is_refused(folder, spoil, message):
    spoil(folder)
    with pytest.raises(ValueError, match=message):
        pretrained.fetch(folder)


def photos():
    from sklearn.datasets import load_sample_images

    return np.stack([image[100:324, 200:424] for image in load_sample_images().images])


@pytest.mark.sweep
def test_the_real_resnet18_by_both_ways_in(resnets):
    from safetensors.torch import load_file

    found, module = from_the_hub("resnet18"), resnets.ResNet(64, [64, 128, 256, 512], [2] * 4, 1000)
    module.load_state_dict(load_file(hub.download(hub.repository("resnet18"), "model.safetensors")))
    X = found.preprocessing.apply(photos().reshape(2, -1), np.dtype("f4")).reshape(2, 224, 224, 3)
    net, theta = gn.from_torch(module.eval(), X.shape[1:])
    assert net == found.network
    assert_close(theta, found.theta, 1e-6)
    f = gn.Objective(net, X, [0, 0], backend="cpu", trainable="head")
    assert_close(f.outputs(theta), outputs_of(module, X), 1e-4)
    code = "from gpunewton.estimators import pretrained; pretrained.fetch('resnet18')"
    python("-c", code, HF_HUB_OFFLINE="1")


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["timm/resnet50.a1_in1k", "microsoft/resnet-50"])
def test_the_real_resnet50s_give_pytorchs_outputs(resnets, name):
    """Microsoft's file holds timm's weights under other names."""
    from safetensors.torch import load_file

    found, _ = from_the_hub(name), from_the_hub("resnet50")
    module = resnets.ResNet(64, [256, 512, 1024, 2048], [3, 4, 6, 3], 1000, resnets.Bottleneck)
    module.load_state_dict(load_file(hub.download(hub.repository("resnet50"), "model.safetensors")))
    X = found.preprocessing.apply(photos().reshape(2, -1), np.dtype("f4")).reshape(2, 224, 224, 3)
    outputs = gn.Objective(found.network, X, [0, 0], backend="numpy").outputs(found.theta)
    assert_close(outputs, outputs_of(module, X), 1e-4)
