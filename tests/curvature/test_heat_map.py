import numpy as np
import pytest

import gpunewton as gn
from gpunewton.curvature.heat_map import heat_maps
from tests.helpers import bars


def test_the_heat_map_before_global_pooling_is_the_class_activation_map(backend):
    images, y = bars(6)
    layers = [gn.Conv(4, 3), gn.GlobalAvgPool()]
    model = gn.Classifier(layers, gn.Newton(0), preprocess="none", backend=backend).fit(images, y)
    (filters, bias), (weights, _) = model.network_.unpack(model.theta_)
    padded = np.pad(images[1], 1)
    patches = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
    activations = np.maximum(np.einsum("yxab,fab->yxf", patches, filters[..., 0]) + bias, 0)
    (found,) = heat_maps(model, images[1:2], np.eye(3)[2:])
    np.testing.assert_allclose(found.falls, activations @ weights[2] / 64, atol=1e-3)
    rows = np.eye(6)
    assert heat_maps(gn.Classifier(C=1).fit(rows, y), rows[:1], np.eye(3)[:1]) is None


@pytest.mark.parametrize(
    "layers",
    [
        [gn.Conv(1, 5, padding=0), gn.AvgPool(2), gn.Conv(1, 5, padding=0)],
        [gn.Conv(1, 3, stride=2), gn.Conv(1, 3, stride=2)],
        [gn.Conv(1, (7, 3), padding=0, dilation=2), gn.AvgPool((3, 5))],
        [gn.Conv(1, 5, stride=3, padding=0), gn.Residual([gn.Conv(1, 3)])],
    ],
)
def test_the_heat_lies_on_the_spot_that_caused_it(layers):
    spots = [(22, 21), (24, 44), (38, 25), (36, 47)]
    images = np.zeros((4, 60, 72), np.float32)
    for image, (y, x) in zip(images, spots, strict=True):
        image[y - 3 : y + 3, x - 3 : x + 3] = 1
    network = [*layers, gn.GlobalAvgPool()]
    model = gn.Regressor(network, gn.Newton(0), preprocess="none", backend="numpy")
    model.fit(images, np.arange(4.0))
    for weight, bias in model.network_.unpack(model.model_.theta):
        weight[...] = 1
        bias[...] = 0
    for spot, found in zip(spots, heat_maps(model, images, np.ones((4, 1))), strict=True):
        heat = found.over(120, 144)
        places = (np.indices(heat.shape) + 0.5) / 2
        np.testing.assert_allclose((places * heat).sum(axis=(1, 2)) / heat.sum(), spot, atol=0.6)
