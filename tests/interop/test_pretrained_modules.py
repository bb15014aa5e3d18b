"""A module as `pretrained=`: its new head, its photos, and the way back into it."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.interop.heads import with_new_head
from gpunewton.interop.onnx_export import to_onnx
from tests.helpers import assert_close, optional, python
from tests.named import NAMED

torch = optional("torch")
nn = torch.nn
SHAPE = (8, 8, 3)
IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def coloured(count, side):
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 150, (count, side, side, 3), dtype=np.uint8), np.arange(count) % 3
    X[np.arange(count), :, :, y] += 100
    return X, y


X, Y = coloured(30, 8)


class Net(nn.Module):
    """Its head has the name that a layer of our own would get in its place."""

    def __init__(self, outputs=3, bias=True, factor=1.0):
        super().__init__()
        torch.manual_seed(0)
        self.features = nn.Sequential(
            nn.Conv2d(3, 4, 3, bias=False),
            nn.BatchNorm2d(4),
            nn.ReLU(),
            nn.Conv2d(4, 5, 3, 2),
            nn.Tanh(),
            nn.Flatten(),
        )
        self.features(torch.randn(8, 3, 8, 8))  # for its running statistics
        self.dense4 = nn.Linear(20, outputs, bias) if outputs else nn.Identity()
        self.factor = factor
        for parameter in self.double().parameters():
            parameter.data /= 3  # so that float32 does not hold it

    def forward(self, x):
        return self.dense4(self.features(x)) * self.factor


class Tempered(Net):
    def __init__(self):
        super().__init__()
        self.temperature = nn.Parameter(torch.tensor(1.5, dtype=torch.float64))

    def forward(self, x):
        return super().forward(x) / self.temperature


def frozen(module, name=""):
    module.get_submodule(name).requires_grad_(False)
    return module


def outputs_of(module, images=X, statistics=IMAGENET):
    mean, deviation = statistics
    inputs = torch.tensor((images / 255 - mean) / deviation).permute(0, 3, 1, 2)
    return module.eval()(inputs).detach().numpy()


def fitted(module, kind=gn.Classifier, y=Y, **settings):
    return kind(pretrained=module, input_shape=SHAPE, backend="numpy", **settings).fit(X, y)


def put_back(model, module):
    """The names of the entries that change."""
    before = {name: tensor.clone() for name, tensor in module.state_dict().items()}
    gn.to_torch(model.network_, model.theta_, into=module)
    assert list(module.state_dict()) == list(before)
    return {name for name, tensor in module.state_dict().items() if not tensor.equal(before[name])}


HEAD = {"dense4.weight", "dense4.bias"}
FIRST = {"features.0.weight", "features.1.weight", "features.1.bias"}
SECOND = {"features.3.weight", "features.3.bias"}


@pytest.mark.parametrize(
    ("make", "trainable", "trained"),
    [
        (Net, "all", FIRST | SECOND | HEAD),
        (Net, "head", HEAD),
        (Net, 3, SECOND | HEAD),
        (lambda: Net(bias=False), "all", FIRST | SECOND | {"dense4.weight"}),
        (lambda: Net(bias=False), "head", {"dense4.weight"}),
        (lambda: Net(factor=0.125), "head", HEAD),
        (Tempered, "head", HEAD),
        (lambda: frozen(Net(), "features.3"), "auto", FIRST | HEAD),
        (lambda: frozen(Net(), "dense4"), "auto", FIRST | SECOND | HEAD),
        (lambda: frozen(Net()), "auto", HEAD),
    ],
)
def test_just_what_trained_goes_back_from_a_file(make, trainable, trained, tmp_path):
    module = make()
    fitted(module, trainable=trainable).save(tmp_path / "model")
    model = gn.load(tmp_path / "model", "numpy")
    assert model.score(X, Y) > 0.9
    assert list(model.network_.parameters(model.theta_)) == list(module.state_dict())
    assert put_back(model, module) == trained
    fresh = make()
    fresh.load_state_dict(module.state_dict())
    assert_close(outputs_of(fresh), model.decision_function(X), 1e-4)


@pytest.mark.parametrize("bias", [True, False])
def test_a_regressors_module_gives_the_targets_own_units(bias):
    module, targets = Net(1, bias), 500 + 100.0 * Y
    with nullcontext() if bias else pytest.warns(UserWarning, match="has no bias"):
        model = fitted(module, gn.Regressor, targets, trainable="head")
    put_back(model, module)
    assert_close(outputs_of(module)[:, 0], model.predict(X), 1e-4)
    assert abs(model.predict(X).mean() - 600) < 20


@pytest.mark.parametrize(("outputs", "bias"), [(7, True), (7, False), (1, True), (0, True)])
def test_another_number_of_classes_needs_a_head_of_that_size(outputs, bias):
    module = Net(outputs, bias)
    model = fitted(module, trainable="head")
    if outputs:
        assert model.network_.parameters(model.theta_)["dense4.weight"].shape == (3, 20)
        with pytest.raises(ValueError, match="give it an output layer of the new size"):
            put_back(model, module)
    module.dense4 = nn.Linear(20, 3).double()
    assert put_back(model, module) == HEAD
    assert_close(outputs_of(module), model.decision_function(X), 1e-4)


@pytest.mark.parametrize("name", NAMED)
def test_any_network_with_names_gets_a_head_of_its_own(name):
    old = NAMED[name]
    net = with_new_head(old, old.input_shape, 2)
    theta = np.zeros(net.size)
    net.head(theta).weight[:] = 1
    assert net.classes == 2 and net.nodes[-1].uses.keys() == old.nodes[-1].uses.keys()
    assert theta[net.parameters_before(len(net.layers) - 1) :].sum() == 2 * old.nodes[-1].depth


def test_one_logit_stays_one_for_two_classes(tmp_path):
    module = nn.Sequential(Net(1), nn.Sigmoid())
    fitted(module, y=Y == 0, trainable="head").save(tmp_path / "model")
    model = gn.load(tmp_path / "model", "numpy")
    put_back(model, module)
    assert_close(outputs_of(module)[:, 0], model.predict_proba(X)[:, 1], 1e-4)
    assert model.score(X, Y == 0) > 0.9


@pytest.mark.parametrize(
    ("last", "kind", "cause"),
    [
        (nn.Sigmoid, gn.Regressor, "ends in a sigmoid"),
        (lambda: nn.BatchNorm1d(3).double(), gn.Classifier, r"add a Linear\(3, 3\)"),
    ],
)
def test_a_module_that_would_answer_otherwise_takes_no_weights(last, kind, cause):
    module = nn.Sequential(Net(), last())
    model = fitted(module, kind, np.eye(3)[Y] if kind is gn.Regressor else Y, trainable="head")
    with pytest.raises(ValueError, match=cause):
        put_back(model, module)


def test_the_head_is_found_before_a_factor():
    net, theta = gn.from_torch(Net(factor=0.5), SHAPE)
    f = gn.Objective(net, X / 255, Y, backend="numpy", trainable="head")
    gradient = net.parameters(f.value_and_gradient(theta)[1])
    assert {name for name, part in gradient.items() if part.any()} == HEAD


def test_from_fresh_weights_it_keeps_its_parameters_or_is_refused():
    net, _ = gn.from_torch(Net(bias=False), SHAPE)
    model = gn.Classifier(net, backend="numpy").fit(X, Y)
    assert model.network_ == net
    assert model.score(X, Y) > 0.9
    for given in gn.from_torch(frozen(Net(), "features.3"), SHAPE)[0], Net():
        with pytest.raises(ValueError, match="as pretrained="):
            gn.Classifier(given, backend="numpy").fit(X, Y)


def test_a_wrapper_does_not_hide_its_configuration():
    module = Net()
    module.pretrained_cfg = {"input_size": (3, 8, 8), "mean": (0.5,) * 3, "std": (0.25,) * 3}
    wrapped = nn.DataParallel(module)
    model = gn.Classifier(pretrained=wrapped, trainable="head", backend="numpy").fit(X, Y)
    put_back(model, wrapped)
    assert_close(outputs_of(module, X, (0.5, 0.25)), model.decision_function(X), 1e-4)


def test_a_backbone_takes_all_but_the_head():
    module = Net(0)
    model = fitted(module, trainable="all")
    assert put_back(model, module) == FIRST | SECOND
    channels_last = outputs_of(module).reshape(-1, 5, 4).transpose(0, 2, 1).reshape(-1, 20)
    assert_close(channels_last, model.embed(X), 1e-4)


@pytest.mark.parametrize(
    ("preprocess", "statistics"), [("auto", IMAGENET), ("scale", (0, 1)), ("none", (0, 1 / 255))]
)
def test_its_preprocessing(preprocess, statistics):
    module = Net()
    model = fitted(module, trainable="head", preprocess=preprocess)
    put_back(model, module)
    assert_close(outputs_of(module, X, statistics), model.decision_function(X), 1e-4)


def test_its_model_needs_no_pytorch(tmp_path):
    model = fitted(Net(), trainable="head")
    model.save(tmp_path / "model")
    np.save(tmp_path / "X.npy", X)
    program = f"""
import os, sys; sys.modules["torch"] = None
import numpy, gpunewton
os.chdir({str(tmp_path)!r})
print(*gpunewton.load("model", "numpy").predict(numpy.load("X.npy")))"""
    assert python("-c", program).stdout.split() == list(map(str, model.predict(X)))


def test_an_exported_program_is_a_pretrained_network_too():
    program = torch.export.export(Net().eval(), (torch.zeros(1, 3, 8, 8, dtype=torch.float64),))
    found, expected = (fitted(each, trainable="head") for each in (program, Net()))
    assert_close(found.decision_function(X), expected.decision_function(X), 1e-6)


def test_its_own_configuration_holds_for_arrays_files_and_exports(tmp_path):
    runtime = optional("onnxruntime")
    module, statistics = Net(), ((0.5, 0.4, 0.3), (0.5, 0.3, 0.2))
    module.pretrained_cfg = dict(zip(("mean", "std"), statistics, strict=True))
    module.pretrained_cfg |= {"input_size": (3, 8, 8), "interpolation": "bicubic", "crop_pct": 0.8}
    photos, labels = coloured(12, 21)
    model = gn.Classifier(pretrained=module, trainable="head", backend="numpy")
    model.fit(photos, labels).save(tmp_path / "model")
    model = gn.load(tmp_path / "model", "numpy")
    put_back(model, module)
    pictures = list(map(Image.fromarray, photos))
    small = np.stack([picture.resize((8, 8), Image.Resampling.BICUBIC) for picture in pictures])
    (tmp_path / "photos").mkdir()
    for number, picture in enumerate(pictures):
        picture.save(tmp_path / f"photos/{number:02}.png")
    session = runtime.InferenceSession(to_onnx(model.model_))
    for found in (
        model.decision_function(photos),
        model.decision_function(gn.read_dataset(tmp_path / "photos", like=model).X),
        model.to_torch()(torch.tensor(photos)).detach().numpy(),
        session.run(None, {"images": np.float32(photos)})[0],
    ):
        assert_close(found, outputs_of(module, small, statistics), 1e-4)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"interpolation": "random"}, "interpolation of pretrained_cfg"),
        ({"std": (1, 0, 1)}, "cannot normalise 3 channels"),
        ({"mean": (0.5, 0.5)}, "cannot normalise 3 channels"),
    ],
)
def test_an_unusable_configuration_is_refused(own, message):
    module = Net()
    module.pretrained_cfg = own
    with pytest.raises(ValueError, match=message):
        fitted(module)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name",
    [
        "mobilenetv3_small_050",
        "convnext_atto",
        pytest.param("resnet10t", marks=pytest.mark.thorough),
    ],
)
def test_the_default_recipe_tunes_any_of_timms_networks(name, timm, tmp_path):
    torch.manual_seed(0)
    module = timm.create_model(name, num_classes=5)
    module(torch.randn(16, 3, 64, 64))  # for its running statistics
    timm.models._hub.save_for_hf(module, tmp_path, safe_serialization=True)
    assert json.loads((tmp_path / "config.json").read_text())["architecture"] == name
    X, y = coloured(90, 64)
    model = gn.Classifier(pretrained=tmp_path, input_shape=(64, 64, 3), backend="cpu")
    model.fit(X[:60], y[:60])
    assert model.score(X[60:], y[60:]) > 0.9
    net, theta = gn.from_torch(module, (64, 64, 3))
    frozen = net.parameters_before(model.model_.record.recipe.frozen_layers)
    assert net.parameters_before(0) < frozen < net.parameters_before(len(net.layers) - 1)
    first = next(iter(module.state_dict()))
    assert_close(model.network_.parameters(model.theta_)[first], net.parameters(theta)[first], 1e-6)


def test_timms_names_lead_to_its_repositories(timm):
    from gpunewton.interop import timm_models

    assert timm_models.hub_name("convnext_tiny.fb_in1k") == "timm/convnext_tiny.fb_in1k"
    assert timm_models.hub_name("mobilenetv3_small_100").startswith("timm/mobilenetv3_small_100.")
    assert timm_models.hub_name("convnext_tiny.nothing") is timm_models.hub_name("nothing") is None
