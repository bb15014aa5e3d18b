"""The trust tools and the files, on a network whose θ holds statistics and a whitening layer."""

import json

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.curvature.heat_map import heat_maps
from gpunewton.io.network_file import describe_network, read_network_file
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
X, Y = RNG.integers(0, 120, (48, 16, 16, 3), dtype=np.uint8), np.arange(48) % 3
for image, label in zip(X, Y, strict=True):
    image[4 * label + 2 : 4 * label + 6, 4:9] += 120
NOISE = RNG.integers(0, 255, (4, 16, 16, 3), dtype=np.uint8)


@pytest.fixture(scope="module")
def model():
    model = gn.Classifier("airnet-narrow", gn.KFAC(6, batch_size=16), backend="numpy")
    return model.fit(X, Y, validation=(X[:9] + 1, Y[:9]))


@pytest.mark.parametrize("trainable", ["head", 4, "all"])
def test_error_bars_are_wider_on_noise(model, trainable):
    posterior = gn.Laplace(model, trainable).fit(X, Y)
    assert posterior.uncertainty(NOISE).min() > np.median(posterior.uncertainty(X))


def test_an_answer_does_not_depend_on_the_other_images(model):
    def falls(images):
        return [each.falls for each in heat_maps(model, images, np.eye(3)[Y[: len(images)]])]

    for tool in model.predict_proba, model.embed, model.familiarity, falls:
        assert_close(tool(X[:1])[0], tool(np.concatenate([X[:1], NOISE[:2]]))[0], 1e-4)


def test_a_training_image_helps_its_own_answer(model):
    assert (np.diag(gn.influence(model, X, Y, X[:6], Y[:6])) > 0).all()


def test_the_audit_finds_a_wrong_label(model):
    labels = np.where(np.arange(len(Y)) == 7, 2, Y)
    assert gn.audit(model, X, labels).suspicion.argmax() == 7


def test_a_network_file_describes_it(model, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(describe_network(model.network_)))
    assert read_network_file(tmp_path / "net.json").network.layers == model.network_.layers
