"""ConvNeXts and EfficientNets from their files, against timm."""

import json
import sys

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.estimators import pretrained
from gpunewton.interop import hub, timm_models
from tests.helpers import assert_close, from_the_hub, optional, python
from tests.tiny_efficientnet import stand_in_for_auto

SMALL_CONVNEXT = {"depths": (1, 2, 1, 1), "dims": (4, 8, 12, 16)}


def publish(timm, folder, kind, classes=3, **arguments):
    """A module, whose gains and statistics are random too. Its files are in the folder."""
    import torch

    torch.manual_seed(0)
    module = timm.create_model(kind, num_classes=classes, **arguments).eval()
    for tensor in module.state_dict().values():
        if tensor.ndim == 1:
            tensor.uniform_(0.5, 1.5)
    timm.models._hub.save_for_hf(module, folder, model_args=arguments, safe_serialization=True)
    return module


def outputs_of(module, X):
    import torch

    with torch.no_grad():
        return module(torch.tensor(X).movedim(3, 1)).numpy()


@pytest.mark.parametrize(
    ("kind", "classes", "arguments"),
    [
        ("convnext_tiny", 3, SMALL_CONVNEXT),
        ("convnext_atto", 0, SMALL_CONVNEXT),
        ("convnextv2_atto", 3, SMALL_CONVNEXT),
        ("convnextv2_tiny", 0, SMALL_CONVNEXT),
        ("efficientnet_b0", 3, {}),
        pytest.param("tf_efficientnet_b1", 0, {}, marks=pytest.mark.sweep),
        ("tf_efficientnetv2_b0", 3, {}),
    ],
)
def test_a_folder_gives_timms_outputs(timm, tmp_path, monkeypatch, kind, classes, arguments):
    """TensorFlow pads an odd side otherwise than an even one."""
    module = publish(timm, tmp_path, kind, classes, **arguments).double()
    monkeypatch.setattr(timm_models, "is_installed", lambda: False)
    X = np.random.default_rng(0).standard_normal((2, 66, 37, 3))
    found = pretrained.fetch(tmp_path, X.shape[1:])
    outputs = found.network.plain_outputs(found.theta.astype(np.float64), X)
    assert_close(outputs, outputs_of(module, X), 1e-9)
    assert list(found.network.parameters(found.theta)) == list(module.state_dict())


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("convnext_tiny", SMALL_CONVNEXT),
        ("convnextv2_atto", SMALL_CONVNEXT),
        pytest.param("efficientnet_b0", {}, marks=pytest.mark.sweep),
    ],
)
def test_a_folder_gives_the_network_of_its_module(timm, tmp_path, kind, arguments):
    net, theta = gn.from_torch(publish(timm, tmp_path, kind, **arguments), (32, 32, 3))
    found = pretrained.fetch(tmp_path, (32, 32, 3))
    assert found.network == net
    assert np.array_equal(found.theta, theta)


def test_a_convnext_trains_with_no_pytorch(timm, tmp_path):
    publish(timm, tmp_path, "convnext_tiny", **SMALL_CONVNEXT)
    code = f"""
import sys
sys.modules["torch"] = sys.modules["timm"] = None
import gpunewton as gn, numpy as np
X = np.random.default_rng(0).integers(0, 256, (6, 32, 32, 3), np.uint8)
settings = dict(input_shape=(32, 32, 3), trainable="head", C=1, backend="numpy")
gn.Classifier(pretrained={str(tmp_path)!r}, **settings).fit(X, np.arange(6) % 2).predict(X)
"""
    python("-c", code)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"architecture": "convnext_tiny_hnf"}, "no plain ResNet, ConvNeXt or EfficientNet"),
        ({"architecture": "efficientnet_blur_b0"}, "no plain ResNet, ConvNeXt or EfficientNet"),
        ({"architecture": "convnext_tiny", "model_args": {"norm_eps": 0.1}}, "no plain ConvNeXt"),
        ({"architecture": "efficientnet_b0", "model_args": {"act_layer": "relu"}}, "act_layer"),
    ],
)
def test_a_variant_needs_timm(tmp_path, monkeypatch, config, message):
    monkeypatch.setattr(timm_models, "is_installed", lambda: False)
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match=f"{message}.*need PyTorch"):
        pretrained.fetch(tmp_path)


@pytest.mark.parametrize(
    ("text", "name", "revision"),
    [
        ("resnet18", "timm/resnet18.a1_in1k", hub.PINNED["timm/resnet18.a1_in1k"]),
        ("microsoft/resnet-50", "microsoft/resnet-50", hub.PINNED["microsoft/resnet-50"]),
        ("efficientnet_b0@main", "timm/efficientnet_b0.ra_in1k", "main"),
        ("resnet18@491b427", "timm/resnet18.a1_in1k", hub.PINNED["timm/resnet18.a1_in1k"]),
        ("resnet18@491b428", "timm/resnet18.a1_in1k", "491b428"),
        ("convnext_base.fb_in22k", "timm/convnext_base.fb_in22k", None),
        ("some/name@refs/pr/1", "some/name", "refs/pr/1"),
    ],
)
def test_the_revision_that_is_asked_for(monkeypatch, text, name, revision):
    client = optional("huggingface_hub")
    asked = []

    def download(name, _file, revision, force_download):
        asked.append((name, revision))
        raise ConnectionError("there is no connection")

    monkeypatch.setattr(timm_models, "is_installed", lambda: False)
    monkeypatch.setattr(client, "try_to_load_from_cache", lambda *_, **__: None)
    monkeypatch.setattr(client, "hf_hub_download", download)
    with pytest.raises(OSError, match=f"cannot get config.json of {name}.*no connection"):
        pretrained.fetch(text)
    assert asked == [(name, revision)]
    assert pretrained.described(text) == text


def test_a_branch_is_recorded_as_its_commit(tmp_path, monkeypatch):
    commit = "0123456789" * 4
    stand_in_for_auto(monkeypatch, tmp_path / commit)
    assert pretrained.fetch("some/name@main").origin == f"some/name@{commit}"
    assert pretrained.fetch("some/name").origin == f"some/name@{commit}"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("atuo", r"did you mean auto\?.*timm.*cannot be imported \(RuntimeError: no such op\)"),
        ("efficientnet-b0@main", r"did you mean efficientnet_b0\?"),
        ("auto@main", "takes no other; give auto, or timm/tf_efficientnetv2_s.in21k@main"),
        ("./other", "no plain ResNet.*cannot be imported"),
    ],
)
def test_a_wrong_name_gets_one_line_also_beside_a_broken_timm(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "timm.py").write_text("raise RuntimeError('no such\\nop')")
    (tmp_path / "other").mkdir()
    (tmp_path / "other/config.json").write_text('{"architecture": "regnety_002"}')
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "timm", raising=False)
    with pytest.raises(ValueError, match=message):
        pretrained.input_shape(name)


def test_a_short_name_means_what_it_does_in_timm(timm):
    for name in "convnext_tiny", "efficientnet_b0":
        assert hub.SHORT_NAMES[name] == timm_models.hub_name(name)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["convnext_tiny.fb_in22k", "efficientnet_b0", "tf_efficientnetv2_s.in21k"]
)
def test_the_real_weights_give_timms_outputs(timm, name):
    from safetensors.torch import load_file
    from sklearn.datasets import load_sample_images

    found = from_the_hub(name)
    side = found.network.input_shape[0]
    module = timm.create_model(name, num_classes=found.network.classes).eval()
    module.load_state_dict(load_file(hub.download(hub.repository(name), "model.safetensors")))
    photo = load_sample_images().images[0][:side, :side]
    X = found.preprocessing.apply(photo.reshape(1, -1), np.dtype("f4")).reshape(1, side, side, 3)
    assert_close(found.network.plain_outputs(found.theta, X), outputs_of(module, X), 1e-4)
