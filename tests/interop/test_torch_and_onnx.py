import json
from dataclasses import replace

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli import main
from gpunewton.interop.onnx_export import to_onnx
from tests.comparison import RESIDUAL
from tests.helpers import NET, assert_close, bars, classifier, optional
from tests.named import NAMED, SHAPE, theta_of

X = np.random.default_rng(0).integers(0, 256, (12, 13, 11, 2), dtype=np.uint8)
X[0] = 5
NETWORKS = [
    [gn.Conv(3, 4, pool=2), gn.Conv(4, 3, stride=2, padding=2), gn.Dense(5), gn.Dense(3)],
    [gn.Dense(3)],
    [gn.Conv(3, 1), *RESIDUAL.layers],
]


@pytest.fixture(params=[(0, "paper"), (0, "scale"), (1, "none"), (2, "paper")])
def model(request):
    network, kind = request.param
    return gn.Classifier(NETWORKS[network], gn.Newton(1), preprocess=kind, backend="numpy").fit(
        X, list("abc") * 4
    )


@pytest.fixture
def torch():
    return optional("torch")


def test_to_torch(model, torch):
    module, images = model.to_torch(), torch.from_numpy(X)
    for given in (images, images.flatten(1), images.permute(0, 3, 1, 2).float()):
        assert_close(module(given).detach().numpy(), model.decision_function(X), 1e-5)


def test_from_torch_has_the_same_outputs_and_gradient(torch):
    nn, relu = torch.nn, torch.nn.ReLU()
    features = nn.Sequential(
        nn.Conv2d(2, 3, 3, padding="same"),
        nn.MaxPool2d(2),
        relu,
        nn.Conv2d(3, 4, 2, 2, 1, bias=False),
        relu,
    )
    module = (
        nn.Sequential(features, nn.Flatten(), nn.Dropout(), nn.Linear(48, 5), relu, nn.Linear(5, 3))
        .double()
        .eval()
    )
    net, theta = gn.from_torch(module, (13, 11, 2))
    images, y = X[1:] / 255, np.arange(11) % 3
    f = gn.Objective(net, images, y, "cross_entropy", np.inf, "numpy", "float64")
    outputs = module(torch.tensor(images).permute(0, 3, 1, 2))
    nn.functional.cross_entropy(outputs, torch.tensor(y)).backward()
    assert_close(f.outputs(theta), outputs.detach().numpy(), 1e-12)
    assert_close(
        net.unpack(f.value_and_gradient(theta)[1])[0][0],
        features[0].weight.grad.permute(0, 2, 3, 1).numpy(),
        1e-12,
    )


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (lambda nn: [nn.Conv2d(1, 2, 3), nn.ReLU(), nn.Linear(6, 2)], "Flatten"),
        (lambda nn: [nn.Flatten(), nn.Linear(63, 2)], "layer 1, Linear.*input_shape"),
    ],
)
def test_from_torch_names_what_it_cannot_take(torch, layers, message):
    with pytest.raises(ValueError, match=message):
        gn.from_torch(torch.nn.Sequential(*layers(torch.nn)), (8, 8, 1))


@pytest.mark.parametrize("name", NAMED)
def test_a_network_with_names_is_exported(name, torch):
    runtime = optional("onnxruntime")
    net, images = NAMED[name], np.random.default_rng(0).standard_normal((3, *SHAPE), np.float32)
    theta = theta_of(net)
    model = gn.Classifier([], gn.Newton(0), preprocess="none", backend="numpy").fit(
        images, [0, 1, 2]
    )
    model.model_ = replace(model.model_, network=net, theta=theta)
    expected = net.plain_outputs(theta, images)
    assert_close(model.to_torch()(torch.tensor(images)).detach().numpy(), expected, 1e-12)
    session = runtime.InferenceSession(to_onnx(model.model_))
    assert_close(session.run(None, {"images": images})[0], expected, 1e-5)


def test_tensors_are_taken_without_a_copy(torch):
    images, labels = map(torch.tensor, bars())
    images = images.float().requires_grad_()
    f = gn.Objective(NET, images, labels, "squared", C=np.inf, backend="cpu")
    with torch.no_grad():
        images.zero_()
    assert f.value(torch.tensor(NET.init())) == 1
    assert isinstance(classifier(1).fit(images, labels).predict(images), torch.Tensor)


def test_onnx_export(model, tmp_path):
    onnx, runtime = optional("onnx"), optional("onnxruntime")
    model.save(tmp_path / "model")
    assert main(["export", str(tmp_path / "model"), str(tmp_path / "out.onnx")]) == 0
    onnx.checker.check_model(tmp_path / "out.onnx", full_check=True)
    session = runtime.InferenceSession(tmp_path / "out.onnx")
    assert_close(
        session.run(None, {"images": X.astype(np.float32)})[0], model.decision_function(X), 1e-5
    )
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == ["a", "b", "c"]
