"""Familiarity against fresh images, strangers and dense algebra."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.data.preprocessing import Preprocessing
from gpunewton.engine.passes import Passes
from gpunewton.estimators import familiarity, strangeness
from tests import tiny_resnet
from tests.cli.tables import rows_of
from tests.helpers import LAYERS, assert_close, bars

with np.load(DATA) as file:
    CLOTHES = file["x_train"].reshape(-1, 28, 28)
NOISE = np.random.default_rng(0).integers(0, 256, (20, 28, 28), dtype=np.uint8)


def untrained(X, kind=gn.Classifier, sample_weight=None, **settings):
    network = "cnn3" if X.ndim == 2 else []
    model = kind(network, gn.Newton(0), C=1, backend="numpy", **settings)
    return model.fit(X, np.arange(len(X)) % 2, sample_weight)


def photos(images):
    small = np.stack([Image.fromarray(image).resize((16, 16)) for image in images])
    return np.repeat(small[..., None], 3, axis=3)


@pytest.mark.parametrize("kind", ["pixels", "features", "few features", "copies", "outlier"])
def test_one_in_twenty_of_its_own_kind_is_unfamiliar(kind):
    rng = np.random.default_rng(1)
    X = {
        "features": CLOTHES[:, ::2, ::2].reshape(len(CLOTHES), -1).astype(np.float32),
        "few features": rng.standard_normal((2000, 4)) * [1, 100, 0.01, 0] + 7,
        "outlier": rng.standard_normal((2000, 60)),
    }.get(kind, CLOTHES)
    found = []
    for start in range(0, 800, 100):
        own = X[start : start + 100].copy()
        if kind == "copies":
            own = np.concatenate([own, own, own | 1])
        if kind == "outlier":
            own[0] *= 1000
        found.append(untrained(own).familiarity(X[1000:1600]))
    assert 0.03 < np.mean(np.less(found, 0.05)) < 0.07
    assert 0.42 < np.mean(np.less(found, 0.5)) < 0.58


@pytest.mark.parametrize("kind", [gn.Classifier, gn.Regressor])
def test_noise_and_blank_frames_are_unfamiliar(kind):
    blank = np.stack([0 * CLOTHES[0], 0 * CLOTHES[0] + 255, CLOTHES[0] // 30])
    assert (untrained(CLOTHES[:300], kind).familiarity(np.concatenate([NOISE, blank])) < 0.02).all()


@pytest.mark.parametrize("width", [3, 60])
def test_it_ranks_images_beyond_the_strangest_that_it_saw(width):
    X = np.random.default_rng(0).standard_normal((100, width))
    found = untrained(X).familiarity(X[0] * np.logspace(1, 12, 12)[:, None])
    assert found[0] < 0.05 and (np.diff(found) < 0).all() and found[-1] > 0


def test_strangeness_is_the_mahalanobis_distance_where_the_axes_are_enough():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((90, 5)) @ rng.standard_normal((5, 5)) + 3
    descriptions = strangeness.described(rows[:, None, None], Preprocessing(), None)
    found = strangeness.strangeness(strangeness.cloud_of(descriptions[:80], 4), descriptions[80:])
    centred = rows[80:] - rows[:80].mean(axis=0)
    expected = (centred @ np.linalg.inv(np.cov(rows[:80].T, ddof=0)) * centred).sum(axis=1)
    assert_close(found, expected / 5, 1e-5)


def test_a_wild_image_leaves_no_trace():
    X = np.random.default_rng(0).standard_normal((100, 60)) + 1
    X[0] = 50 * np.eye(60)[7]
    model = untrained(X)
    axes = model.model_.reference.cloud.axes
    assert len(axes) == 12 and np.linalg.norm(axes[:, 7]) < 0.8
    assert model.familiarity(X[:1]) < 0.02


def test_images_of_weight_zero_play_no_part():
    weights = np.repeat([0, 1], [20, 100])
    weighted = untrained(np.concatenate([NOISE, CLOTHES[:100]]), sample_weight=weights)
    T = np.concatenate([NOISE, CLOTHES[100:120]])
    assert_close(weighted.familiarity(T), untrained(CLOTHES[:100]).familiarity(T), 1e-9)


def test_it_is_kept_in_files_and_pickles_and_follows_a_warm_start(tmp_path):
    model = untrained(CLOTHES[:100], warm_start=True)
    expected = model.familiarity(CLOTHES[100:120])
    model.save(tmp_path / "model")
    for twin in gn.load(tmp_path / "model", "numpy"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(twin.familiarity(CLOTHES[100:120]), expected)
    model.fit(CLOTHES[:4], np.arange(4) % 2)
    assert np.array_equal(model.familiarity(CLOTHES[100:120]), expected)
    model.fit(255 - CLOTHES[:100], np.arange(100) % 2)
    assert np.median(model.familiarity(255 - CLOTHES[100:120])) > 0.2
    assert model.familiarity(CLOTHES[100:120]).max() < 0.05
    assert model.familiarity(CLOTHES[:0]).shape == (0,)


def test_a_model_with_no_reference_says_why():
    older = gn.load(Path(__file__).parents[1] / "stored/v3/model.safetensors", "numpy")
    for model in older, untrained(np.tile(CLOTHES[:4], (5, 1, 1))):
        with pytest.raises(ValueError, match="10 different images, and earlier releases"):
            model.familiarity(np.zeros((1, *model.network_.input_shape)))


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("settings", [{}, {"augment": ["flip"], "solver": gn.Adam(epochs=1)}])
def test_a_pretrained_network_describes_images_by_its_frozen_layers(backend, settings):
    X, T = photos(CLOTHES[:16]), photos([*CLOTHES[16:20], NOISE[0]])
    settings = {"solver": gn.Newton(0)} | settings
    model = tiny_resnet.head(backend=backend, **settings).fit(X, np.arange(16) % 2)
    reference = model.model_.reference

    def descriptions(images):
        return strangeness.described(images, model.model_.preprocessing, model.embed(images))

    expected = strangeness.strangeness(strangeness.cloud_of(descriptions(X), 2), descriptions(T))
    assert_close(model._strangeness(T), expected, 1e-3)
    outputs, found = familiarity.answers_and_strangeness(model._serving(T), model.model_)
    assert_close(found, expected, 1e-3)
    assert_close(outputs, model._answers(T, np.asarray), 1e-6)
    limit = familiarity.strangeness_limit(reference)
    assert familiarity.share_stranger(reference, np.array([limit])) == pytest.approx(0.05)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("trainable", ["all", 2])
def test_inner_outputs_are_those_of_a_shorter_pass(backend, trainable):
    """A ReLU of its own joins the kernel of the layer before it, and a sum reads an earlier one."""
    X, y = bars(12)
    block = gn.Residual([gn.Conv(4, 3, relu=False)])
    layers = [gn.Conv(4, 3, relu=False), gn.Activation("relu"), block, block, LAYERS[-1]]
    gn.Classifier(layers, gn.Newton(0), backend="numpy").fit(X, y).save("first")
    model = gn.Classifier(solver=gn.Adam(epochs=1), pretrained="./first", trainable=trainable)
    model.set_params(backend=backend).fit(X, y)
    assert model.model_.reference.layers > 1
    _, found = familiarity.answers_and_strangeness(model._serving(X), model.model_)
    assert_close(found, model._strangeness(X), 1e-4)
    assert 0.3 < np.median(found) < 1.5


@pytest.mark.usefixtures("files")
def test_predict_counts_and_rejects_strangers_in_one_pass(run, monkeypatch):
    model = tiny_resnet.head(backend="numpy").fit(photos(CLOTHES[:60]), np.arange(60) % 2)
    model.save("model")
    T = photos([*CLOTHES[60:90], 0 * NOISE[0], NOISE[1]])
    np.save("new.npy", T)
    expected = model.familiarity(T)
    count = (expected < 0.05).sum()
    plain = run("predict model new.npy --top 2 --backend numpy")
    assert f"{count} of 32 images are unfamiliar" in plain.err and "--reject 0.05" in plain.err

    passed = []
    forward = Passes._forward

    def counted(self, weights, x, *others, **named):
        passed.append(len(x))
        return forward(self, weights, x, *others, **named)

    monkeypatch.setattr(Passes, "_forward", counted)
    out, err = run("predict model new.npy --top 2 --backend numpy --reject 0.05")
    assert sum(passed) == 32 and f"{count} of 32 images are unfamiliar and got no label" in err
    rows = rows_of(out)
    assert_close(np.array([float(row.pop("familiarity")) for row in rows]), expected, 1e-5)
    assert rows[-1]["label"] == rows[-2]["label"] == ""
    for row, before, share in zip(rows, rows_of(plain.out), expected, strict=True):
        assert row == (before if share >= 0.05 else dict.fromkeys(row, "") | {"id": before["id"]})
    assert "share from 0" in run("predict model new.npy --reject 5", 2).err


def test_only_reject_needs_a_reference(run):
    stored = Path(__file__).parents[1] / "stored/v3"
    command = f"predict {stored}/model.safetensors {stored}/data.npz --backend numpy"
    assert "unfamiliar" not in run(command).err
    refused = run(f"{command} --reject 0.05", 1)
    assert "train it again" in refused.err and not refused.out
