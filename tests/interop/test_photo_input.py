"""The exports take a photo of any size and depth as `predict` does."""

from dataclasses import replace

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.data.reading import INTERPOLATIONS, Geometry, Reading
from gpunewton.interop.onnx_export import to_onnx
from gpunewton.io.resizing import resized
from tests.helpers import assert_close, optional
from tests.tiny_resnet import head

pytestmark = pytest.mark.usefixtures("files")
SIZES = [(6, 8), (3, 5), (61, 47), (6, 90), (1, 1), (40, 11), (300, 401)]
Y = np.arange(12) % 2


def photos(size, count=12):
    found = np.random.default_rng(0).integers(0, 150, (count, *size, 3), np.uint8)
    found[1::2, :, : size[1] // 2 + 1, 0] += 106
    return found


@pytest.fixture(params=["torch", "onnx"])
def export(request):
    """From a fitted estimator to a function of an array."""

    def by_torch(model):
        module = model.to_torch()
        return lambda images: module(torch.from_numpy(images)).detach().numpy()

    def by_onnx(model):
        graph = to_onnx(model.model_)
        onnx.checker.check_model(graph, full_check=True)
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1
        session = runtime.InferenceSession(graph, options)
        return lambda images: session.run(None, {"images": images.astype(np.float32)})[0]

    if request.param == "torch":
        torch = optional("torch")
        return by_torch
    onnx, runtime = optional("onnx"), optional("onnxruntime")
    return by_onnx


def showing_its_input(geometry):
    """A model whose outputs are the 6x8 pixels that its network gets."""
    model = gn.Classifier([], gn.Newton(0), preprocess="none", backend="numpy")
    model.fit(photos((6, 8), 144), np.arange(144))
    theta = np.r_[np.eye(144).ravel(), np.zeros(144)].astype(np.float32)
    model.model_ = replace(model.model_, theta=theta, reading=Reading().with_geometry(geometry))
    return model


@pytest.mark.parametrize(
    "geometry",
    [
        Geometry("stretch"),
        Geometry("crop"),
        Geometry("crop", None, "bicubic"),
        Geometry("stretch", 0.8, "bicubic"),
        *(Geometry("crop", 0.7, method) for method in INTERPOLATIONS),
    ],
    ids=str,
)
def test_the_pixels_are_pillows(export, geometry):
    exported = export(showing_its_input(geometry))
    for size in SIZES:
        whole = photos(size, 2)
        for images in whole, whole + np.float32(0.25):
            expected = np.stack([resized(image, (6, 8, 3), geometry) for image in images])
            gaps = np.abs(exported(images) - expected.reshape(2, -1))
            assert gaps.max() < 0.01, size


DEPTHS = {
    "bytes": lambda x: x,
    "bytes as floats": lambda x: x.astype("f4"),
    "unit": lambda x: x / np.float32(255),
    "noisy unit": lambda x: x / np.float32(240),
    "12 bits": lambda x: x.astype("u2") * 16,
    "16 bits": lambda x: x.astype("u2") * 257,
    "narrow": lambda x: 30000 + x.astype("u2") * 4,
}


@pytest.mark.parametrize("trained_on", ["bytes", "unit", "16 bits", "narrow"])
def test_a_tuned_model_answers_alike_at_every_size_and_depth(export, trained_on):
    model = head(backend="numpy").fit(DEPTHS[trained_on](photos((20, 30))), Y)
    exported = export(model)
    for size in (16, 16), (45, 70):
        bright = photos(size, 4)
        dark = DEPTHS[trained_on](bright // 20)
        for images in dark, *(depth(bright) for depth in DEPTHS.values()):
            outputs = exported(images)
            assert_close(outputs[:, 1] - outputs[:, 0], model.decision_function(images), 1e-4)


@pytest.mark.parametrize("trained_on", ["bytes", "unit", "12 bits"])
def test_a_model_from_scratch_answers_alike_at_every_depth(export, trained_on):
    images = photos((6, 8))
    model = gn.Classifier([], gn.Newton(2), backend="numpy").fit(DEPTHS[trained_on](images), Y)
    exported = export(model)
    for depth in "bytes", "unit", "12 bits", "16 bits":
        given = DEPTHS[depth](images)
        outputs = exported(given)
        assert_close(outputs[:, 1] - outputs[:, 0], model.decision_function(given), 1e-4)


def test_the_module_takes_either_layout_and_grey_and_has_a_gradient():
    torch = optional("torch")
    module = head(backend="numpy").fit(photos((20, 30)), Y).to_torch()
    grey = torch.from_numpy(photos((25, 40))[..., 0]).float().requires_grad_()
    colour = grey[..., None].expand(-1, -1, -1, 3)
    expected = module(colour)
    for images in grey, grey[..., None], grey[:, None], colour.permute(0, 3, 1, 2):
        assert_close(module(images).detach().numpy(), expected.detach().numpy(), 1e-5)
    expected[:, 0].sum().backward()
    assert grey.grad.abs().max() > 0
    assert module(colour[:0]).shape == (0, 2)
    with pytest.raises(ValueError, match="no batch axis"):
        module(colour[0])
    with pytest.raises(ValueError, match="images of 3 channels"):
        module(torch.zeros(1, 25, 40, 4))
